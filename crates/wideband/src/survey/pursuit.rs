//! Finding the paths of a region by orthogonal least squares.
//!
//! Antennas and bursts share the delays, and each has gains of its own. Every step takes the atom that explains most of what
//! is left. The paths that are kept are those with the most evidence: their gain in likelihood, less the cost of naming them.

use std::ops::Range;

use qchest_core::{
    Complex64, Matrix,
    internal::{Table, linalg, simd, widen},
};

use super::{atoms::Atoms, candidates::least_energy};
use crate::{
    evidence::SURE_EVIDENCE,
    pivots::{Line, Pivots},
};

/// The most paths that are sought. The time grows with their square.
pub(super) const MOST_PATHS: usize = 160;
/// An atom is new if this share of its energy is. With less, rounding would grow.
const LEAST_NEW_SHARE: f64 = 1e-5;
/// In nats, for a path next to a known one. It kept the noise's estimate nearest to the truth on simulated slots.
pub(super) const COST_OF_A_PATH: f64 = 2.0;
/// At least one in so many dimensions is left to show the noise.
const SPARE_ONE_IN: f64 = 8.0;

/// A path that was found.
#[derive(Clone, Copy)]
pub(super) struct Choice {
    /// Among the region's users.
    pub(super) user: usize,
    pub(super) step: i64,
    /// How far the peak lies from that step.
    pub(super) fraction: f64,
    /// What it explains, over so many values.
    pub(super) energy: f64,
    pub(super) values: f64,
    /// In nats.
    pub(super) evidence: f64,
    /// Its place among the candidates.
    place: usize,
}

/// The search in one class of bursts. A *snapshot* is one antenna in one burst.
struct Search {
    /// The stretches of candidates whose steps follow each other.
    runs: Vec<Range<usize>>,
    pivots: Pivots,
    /// The path that each of those is. Others were nothing new here.
    paths: Vec<usize>,
    /// For each snapshot, the inner product of each candidate with what is left.
    products: Vec<Line>,
    /// The sum of their squares.
    powers: Vec<f64>,
    /// Each candidate is nothing new once less than this of its energy is.
    least_norms: Vec<f64>,
    /// For each pivot, the snapshots' coordinates.
    coordinates: Vec<Complex64>,
}

/// The K dimensions that the paths take up in each burst of a class.
pub(super) struct Basis {
    /// (K, snapshots). Their noise is white.
    pub(super) coordinates: Matrix,
    /// The (paths, K) map from those to the paths' gains.
    pub(super) to_gains: Matrix,
}

/// The paths, in the order of finding.
pub(super) struct Pursuit {
    pub(super) choices: Vec<Choice>,
    pub(super) bases: Vec<Basis>,
    /// The antennas count as this share of their number, since what is left is correlated over them.
    pub(super) independence: f64,
}

/// What no path explains yet.
struct Rest {
    /// (N, N).
    scatter: Matrix,
    values: f64,
    least_level: f64,
}

impl Rest {
    fn level(&self) -> f64 {
        (self.scatter.trace() / self.values).max(self.least_level)
    }

    fn independence(&self) -> f64 {
        let (antennas, trace) = (self.scatter.rows() as f64, self.scatter.trace());
        let likeness =
            linalg::inner(&self.scatter, &self.scatter) / (trace * trace) - antennas / self.values;
        if likeness > antennas.recip() { (antennas * likeness.min(1.0)).recip() } else { 1.0 }
    }

    /// Takes out one dimension of a burst, with its coordinate at each antenna.
    fn remove(&mut self, coordinates: &[Complex64]) {
        for (line, a) in
            self.scatter.as_mut_slice().chunks_exact_mut(coordinates.len()).zip(coordinates)
        {
            line.iter_mut().zip(coordinates).for_each(|(sum, b)| *sum -= a * b.conj());
        }
        self.values -= coordinates.len() as f64;
    }
}

impl Pursuit {
    /// Among these `candidates`, for what is `observed` on the rows that have a say, down to noise of `least_level`.
    /// With all (P·F, N) observations as `exact`, their products are taken anew in double precision.
    pub(super) fn new(
        atoms: &Atoms,
        candidates: &[(usize, i64)],
        (observed, exact): (&Table, Option<&Table>),
        least_level: f64,
    ) -> Self {
        let (region, antennas) = (atoms.region, observed.columns());
        let mut searches: Vec<Search> = (0..atoms.classes.len())
            .map(|class| Search::new((atoms, class), candidates, exact))
            .collect();
        let rows = observed.rows();
        let all = (antennas * rows) as f64;
        let mut rest = Rest { scatter: observed.scatter(), values: all, least_level };

        // A path is the likelier the nearer it is to a known one, or at first to zero.
        let (per_tap, anywhere) = (atoms.steps_per_tap(), (region.band.len() as f64).ln());
        let cost =
            |steps: usize| COST_OF_A_PATH + (2.0 * (steps as f64 / per_tap).ln_1p()).min(anywhere);
        let is_near = |&own: &f64| own < COST_OF_A_PATH + anywhere;
        let by_distance: Vec<f64> = (0..=atoms.size).map(cost).take_while(is_near).collect();
        let cost_between = |a: i64, b: i64| {
            by_distance.get(a.abs_diff(b) as usize).copied().unwrap_or(COST_OF_A_PATH + anywhere)
        };
        let mut costs: Vec<f64> =
            candidates.iter().map(|&(_, step)| cost_between(step, 0)).collect();

        let mut found =
            Self { choices: Vec::new(), bases: Vec::new(), independence: rest.independence() };
        let (mut evidence, mut best, mut kept, mut independence) =
            (0.0, 0.0, 0, found.independence);
        while found.choices.len() < MOST_PATHS
            && evidence > best - SURE_EVIDENCE
            && rest.level() > least_level
        {
            let Some(mut choice) =
                Self::choose(&searches, candidates, &costs, (rest.level(), independence))
            else {
                break;
            };
            if rest.values - choice.values
                < (all / SPARE_ONE_IN).max((2.0 * choice.values).min(0.5 * all))
            {
                break;
            }
            let before = rest.values * rest.level().ln();
            for (class, search) in searches.iter_mut().enumerate() {
                if let Some(coordinates) =
                    search.add((atoms, class, candidates), (found.choices.len(), choice))
                {
                    coordinates.chunks_exact(antennas).for_each(|burst| rest.remove(burst));
                }
            }
            independence = rest.independence();
            let own = choice.energy / choice.values;
            let gain = before - choice.values * own.ln() - rest.values * rest.level().ln();
            choice.evidence =
                if own > rest.level() { independence * gain } else { 0.0 } - costs[choice.place];

            let is_first = found.choices.iter().all(|other| other.user != choice.user);
            let reach = if is_first { atoms.size } else { by_distance.len() } as i64;
            let [first, end] = [choice.step - reach, choice.step + reach + 1]
                .map(|edge| candidates.partition_point(|&other| other < (choice.user, edge)));
            for (cost, &(_, step)) in costs[first..end].iter_mut().zip(&candidates[first..]) {
                let new = cost_between(step, choice.step);
                *cost = if is_first { new } else { cost.min(new) };
            }
            found.choices.push(choice);
            evidence += choice.evidence;
            if evidence > best {
                (best, kept, found.independence) = (evidence, found.choices.len(), independence);
            }
        }
        found.choices.truncate(kept);
        found.bases = searches.iter().map(|search| search.basis(kept)).collect();
        found
    }

    /// The candidate whose energy is furthest above what noise of this level would give at its cost.
    fn choose(
        searches: &[Search],
        candidates: &[(usize, i64)],
        costs: &[f64],
        (level, independence): (f64, f64),
    ) -> Option<Choice> {
        let count = candidates.len();
        let mut room = vec![0.0; 3 * count];
        let (energies, rest) = room.split_at_mut(count);
        let (counts, excesses) = rest.split_at_mut(count);
        simd::run(
            #[inline(always)]
            || {
                for search in searches {
                    let (norms, least, powers) = (
                        &search.pivots.norms[..count],
                        &search.least_norms[..count],
                        &search.powers[..count],
                    );
                    let snapshots = search.products.len() as f64;
                    for place in 0..count {
                        let (is_new, energy) =
                            (norms[place] > least[place], powers[place] / norms[place]);
                        energies[place] += if is_new { energy } else { 0.0 };
                        counts[place] += if is_new { snapshots } else { 0.0 };
                    }
                }
                let (costs, excesses, dependence) =
                    (&costs[..count], &mut excesses[..count], independence.recip());
                for place in 0..count {
                    let excess = energies[place]
                        - level * least_energy(counts[place], costs[place] * dependence);
                    excesses[place] = if energies[place] > 0.0 { excess } else { f64::MIN };
                }
            },
        );
        let place = simd::place_of_largest(excesses).filter(|&place| energies[place] > 0.0)?;
        let ((user, step), energy) = (candidates[place], energies[place]);
        let mut fraction = 0.0;
        if place > 0
            && candidates[place - 1] == (user, step - 1)
            && candidates.get(place + 1) == Some(&(user, step + 1))
        {
            // The top of a parabola through three amplitudes.
            let [before, own, after] = [place - 1, place, place + 1].map(|at| energies[at].sqrt());
            fraction = (0.5 * (after - before) / (2.0 * own - before - after).max(1e-9 * own))
                .clamp(-0.5, 0.5);
        }
        Some(Choice { user, step, fraction, energy, values: counts[place], evidence: 0.0, place })
    }
}

impl Search {
    fn new(
        (atoms, class): (&Atoms, usize),
        candidates: &[(usize, i64)],
        exact: Option<&Table>,
    ) -> Self {
        let places: Vec<(usize, usize)> =
            candidates.iter().map(|&(user, step)| (user, atoms.index(step))).collect();
        let (mut products, mut powers) = (Vec::new(), vec![0.0; places.len()]);
        for burst in &atoms.classes[class].bursts {
            for n in 0..burst.products[0].rows() {
                let line = match exact {
                    Some(values) => {
                        let of_user = |user: usize| atoms.exact_products(user, burst, (values, n));
                        let rows = Vec::from_iter((0..burst.products.len()).map(of_user));
                        Line::from_fn(places.len(), |at| rows[places[at].0][places[at].1])
                    }
                    None => {
                        let rows =
                            Vec::from_iter(burst.products.iter().map(|products| products.row(n)));
                        Line::from_fn(places.len(), |at| widen(rows[places[at].0][places[at].1]))
                    }
                };
                line.add_powers(1.0, &mut powers);
                products.push(line);
            }
        }
        let energies =
            |share: f64| candidates.iter().map(move |&(user, _)| share * atoms.energy(class, user));
        let mut end = 0;
        let runs = candidates.chunk_by(|a, b| (a.0, a.1 + 1) == *b).map(|run| {
            end += run.len();
            end - run.len()..end
        });
        Self {
            runs: runs.collect(),
            pivots: Pivots::new(energies(1.0)),
            least_norms: energies(LEAST_NEW_SHARE).collect(),
            paths: Vec::new(),
            products,
            powers,
            coordinates: Vec::new(),
        }
    }

    /// Returns the snapshots' new coordinates, unless the path is nothing new here.
    fn add(
        &mut self,
        (atoms, class, candidates): (&Atoms, usize, &[(usize, i64)]),
        (path, choice): (usize, Choice),
    ) -> Option<&[Complex64]> {
        let Choice { user, step, place, .. } = choice;
        if self.pivots.norms[place] <= self.least_norms[place] {
            return None;
        }
        let (scale, known) = (self.pivots.norms[place].sqrt().recip(), self.coordinates.len());
        let mut line = Line::zeros(candidates.len());
        for run in &self.runs {
            let (other, first) = candidates[run.start];
            // A run may pass the end of the circle, once.
            let (behind, ahead) =
                atoms.gram(class, other, user).split_at(atoms.index(first - step));
            let middle = run.end.min(run.start + ahead.len());
            line.set(run.start..middle, ahead);
            line.set(middle..run.end, behind);
        }
        let line = self.pivots.add(place, line);
        self.coordinates.extend(self.products.iter().map(|products| products.get(place) * scale));
        self.powers.fill(0.0);
        simd::run(
            #[inline(always)]
            || {
                for (products, &coordinate) in
                    self.products.iter_mut().zip(&self.coordinates[known..])
                {
                    products.subtract([(coordinate, line)]);
                    products.add_powers(1.0, &mut self.powers);
                }
            },
        );
        self.paths.push(path);
        Some(&self.coordinates[known..])
    }

    /// That of the first so many paths.
    fn basis(&self, paths: usize) -> Basis {
        let (size, snapshots) =
            (self.paths.partition_point(|&path| path < paths), self.products.len());
        let own = linalg::solve_adjoint(
            &self.pivots.factor(size),
            &linalg::zeros(size, size).shifted(1.0),
        );
        let mut to_gains = linalg::zeros(paths, size);
        for (k, path) in self.paths[..size].iter().enumerate() {
            to_gains.as_mut_slice()[path * size..][..size]
                .copy_from_slice(&own.as_slice()[k * size..][..size]);
        }
        Basis {
            coordinates: Matrix::from_fn(size, snapshots, |k, snapshot| {
                self.coordinates[k * snapshots + snapshot]
            }),
            to_gains,
        }
    }
}
