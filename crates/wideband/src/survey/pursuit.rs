//! Finding the paths of a region by orthogonal least squares.
//!
//! Antennas and bursts share the delays, and each has gains of its own. Every step takes the atom that explains most of what
//! is left. The paths that are kept are those with the most evidence: their gain in likelihood, less the cost of naming them.

use qchest_core::{
    Complex64, Matrix,
    internal::{Table, linalg, simd, widen},
};

use super::atoms::Atoms;

/// The most paths that are sought. The time grows with their square.
pub(super) const MOST_PATHS: usize = 160;
/// An atom is new if this share of its energy is. With less, rounding would grow.
const LEAST_NEW_SHARE: f64 = 1e-5;
/// Each atom counts as having this share of its energy in a dimension of its own. Close paths would otherwise get huge
/// gains that cancel, and rounding would rule.
pub(super) const RIDGE: f64 = 1e-7;
/// In nats, for a path next to a known one. It kept the noise's estimate nearest to the truth on simulated slots.
const COST_OF_A_PATH: f64 = 2.0;
/// The search ends once the evidence is so many nats below its best.
const PATIENCE: f64 = 10.0;
/// Dense paths show only once most are found. So with at most so many pilots in a burst, where that is cheap, the
/// search goes on to the end.
const MOST_SEARCHED_WHOLE: f64 = 64.0;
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
pub(super) struct Basis {
    /// Of each candidate, the energy outside the paths so far.
    norms: Vec<f64>,
    /// For each snapshot, the inner product of each candidate with what is left.
    products: Vec<Vec<Complex64>>,
    /// The paths that were new here, with each candidate's inner product with their orthonormal vector.
    columns: Vec<(usize, Vec<Complex64>)>,
    /// For each of those, the snapshots' coordinates.
    coordinates: Vec<Vec<Complex64>>,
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
    /// In (P·F, N) observations, down to noise of `least_level`.
    pub(super) fn new(atoms: &mut Atoms, values: &Table, least_level: f64) -> Self {
        let (region, antennas) = (atoms.region, values.columns());
        let zones = atoms.zones.iter().enumerate();
        let candidates: Vec<(usize, i64)> =
            zones.flat_map(|(user, zone)| zone.clone().map(move |step| (user, step))).collect();
        let bases = (0..atoms.classes.len())
            .map(|class| Basis::new(atoms, class, &candidates, values))
            .collect();
        let rows: Vec<usize> =
            (0..region.elements.len()).filter(|&row| atoms.counts(row)).collect();
        let observed = Matrix::from_fn(antennas, rows.len(), |n, m| {
            widen(values.row(region.elements[rows[m]])[n])
        });
        let all = (antennas * rows.len()) as f64;
        let mut rest = Rest {
            scatter: linalg::product(&observed, &linalg::adjoint(&observed)),
            values: all,
            least_level,
        };

        // A path is the likelier the nearer it is to a known one, or at first to zero.
        let (per_tap, anywhere) = (atoms.steps_per_tap(), (region.band.len() as f64).ln());
        let cost =
            |steps: usize| COST_OF_A_PATH + (2.0 * (steps as f64 / per_tap).ln_1p()).min(anywhere);
        let by_distance: Vec<f64> = (0..=atoms.size).map(cost).collect();
        let cost_between = |a: i64, b: i64| by_distance[(a.abs_diff(b) as usize).min(atoms.size)];
        let mut costs: Vec<f64> =
            candidates.iter().map(|&(_, step)| cost_between(step, 0)).collect();

        let is_small = rows.len() as f64
            <= MOST_SEARCHED_WHOLE
                * atoms.classes.iter().map(|class| class.bursts.len()).sum::<usize>() as f64;
        let mut found = Self { choices: Vec::new(), bases, independence: rest.independence() };
        let (mut evidence, mut best, mut kept, mut independence) =
            (0.0, 0.0, 0, found.independence);
        while found.choices.len() < MOST_PATHS
            && (is_small || evidence > best - PATIENCE)
            && rest.level() > least_level
        {
            let Some(mut choice) =
                found.choose(atoms, &candidates, &costs, (rest.level(), independence))
            else {
                break;
            };
            if rest.values - choice.values
                < (all / SPARE_ONE_IN).max((2.0 * choice.values).min(0.5 * all))
            {
                break;
            }
            let before = rest.values * rest.level().ln();
            for (class, basis) in found.bases.iter_mut().enumerate() {
                if let Some(coordinates) = basis.add(atoms, class, (found.choices.len(), choice)) {
                    coordinates.chunks_exact(antennas).for_each(|burst| rest.remove(burst));
                }
            }
            independence = rest.independence();
            let own = choice.energy / choice.values;
            let gain = before - choice.values * own.ln() - rest.values * rest.level().ln();
            choice.evidence =
                if own > rest.level() { independence * gain } else { 0.0 } - costs[choice.place];

            let is_first = found.choices.iter().all(|other| other.user != choice.user);
            for (cost, &(_, step)) in
                costs.iter_mut().zip(&candidates).filter(|(_, (user, _))| *user == choice.user)
            {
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
        found.bases.iter_mut().for_each(|basis| basis.columns.retain(|(path, _)| *path < kept));
        found
    }

    /// The candidate whose energy is furthest above what noise of this level would give at its cost.
    fn choose(
        &self,
        atoms: &Atoms,
        candidates: &[(usize, i64)],
        costs: &[f64],
        (level, independence): (f64, f64),
    ) -> Option<Choice> {
        let (mut energies, mut counts) = (vec![0.0; candidates.len()], vec![0.0; candidates.len()]);
        for (class, basis) in self.bases.iter().enumerate() {
            let mut powers = vec![0.0; candidates.len()];
            simd::run(
                #[inline(always)]
                || {
                    for products in &basis.products {
                        powers
                            .iter_mut()
                            .zip(products)
                            .for_each(|(sum, product)| *sum += product.norm_sqr());
                    }
                },
            );
            let least: Vec<f64> = (0..atoms.zones.len())
                .map(|user| LEAST_NEW_SHARE * atoms.energy(class, user))
                .collect();
            for (place, &(user, _)) in candidates.iter().enumerate() {
                if basis.norms[place] > least[user] {
                    energies[place] += powers[place] / basis.norms[place];
                    counts[place] += basis.products.len() as f64;
                }
            }
        }
        let excess = |place: usize| {
            let (count, cost) = (counts[place], costs[place] / independence);
            (place, energies[place] - level * (count + cost + (2.0 * count * cost).sqrt()))
        };
        let open = (0..candidates.len()).filter(|&place| energies[place] > 0.0);
        let (place, _) = open.map(excess).max_by(|a, b| a.1.total_cmp(&b.1))?;
        let ((user, step), energy) = (candidates[place], energies[place]);
        let mut fraction = 0.0;
        if atoms.zones[user].contains(&(step - 1)) && atoms.zones[user].contains(&(step + 1)) {
            // The top of a parabola through three amplitudes.
            let [before, own, after] = [place - 1, place, place + 1].map(|at| energies[at].sqrt());
            fraction = (0.5 * (after - before) / (2.0 * own - before - after).max(1e-9 * own))
                .clamp(-0.5, 0.5);
        }
        Some(Choice { user, step, fraction, energy, values: counts[place], evidence: 0.0, place })
    }
}

impl Basis {
    fn new(atoms: &mut Atoms, class: usize, candidates: &[(usize, i64)], values: &Table) -> Self {
        let mut products = Vec::new();
        for burst in atoms.classes[class].bursts.clone() {
            for n in 0..values.columns() {
                let mut own = Vec::with_capacity(candidates.len());
                for user in 0..atoms.zones.len() {
                    let all = atoms.products(user, &burst, |element| widen(values.row(element)[n]));
                    own.extend(around(
                        &all,
                        atoms.index(atoms.zones[user].start),
                        atoms.zones[user].clone().count(),
                    ));
                }
                products.push(own);
            }
        }
        let norms =
            candidates.iter().map(|&(user, _)| (1.0 + RIDGE) * atoms.energy(class, user)).collect();
        Self { norms, products, columns: Vec::new(), coordinates: Vec::new() }
    }

    /// One step of a Cholesky factorisation. Returns the snapshots' new coordinates, unless the path is nothing new here.
    fn add(
        &mut self,
        atoms: &Atoms,
        class: usize,
        (path, choice): (usize, Choice),
    ) -> Option<&[Complex64]> {
        let Choice { user, step, place, .. } = choice;
        if self.norms[place] <= LEAST_NEW_SHARE * atoms.energy(class, user) {
            return None;
        }
        let mut column = Vec::with_capacity(self.norms.len());
        for (other, zone) in atoms.zones.iter().enumerate() {
            column.extend(around(
                atoms.gram(class, other, user),
                atoms.index(zone.start - step),
                zone.clone().count(),
            ));
        }
        column[place] += RIDGE * atoms.energy(class, user);
        let scale = self.norms[place].sqrt().recip();
        let coordinates: Vec<Complex64> =
            self.products.iter().map(|products| products[place] * scale).collect();
        simd::run(
            #[inline(always)]
            || {
                for (_, earlier) in &self.columns {
                    subtract(&mut column, earlier[place].conj(), earlier);
                }
                for (entry, norm) in column.iter_mut().zip(&mut self.norms) {
                    *entry *= scale;
                    *norm -= entry.norm_sqr();
                }
                for (products, &coordinate) in self.products.iter_mut().zip(&coordinates) {
                    subtract(products, coordinate, &column);
                }
            },
        );
        self.columns.push((path, column));
        self.coordinates.push(coordinates);
        self.coordinates.last().map(Vec::as_slice)
    }

    /// The number of dimensions that the paths take up in each burst, K.
    pub(super) fn dimensions(&self) -> usize {
        self.columns.len()
    }

    /// The (K, snapshots) coordinates. Their noise is white.
    pub(super) fn coordinates(&self) -> Matrix {
        Matrix::from_fn(self.dimensions(), self.products.len(), |k, snapshot| {
            self.coordinates[k][snapshot]
        })
    }

    /// The (paths, K) map from coordinates to the paths' gains, by back substitution.
    pub(super) fn to_gains(&self, choices: &[Choice]) -> Matrix {
        let mut map = linalg::zeros(choices.len(), self.dimensions());
        for (k, (path, column)) in self.columns.iter().enumerate().rev() {
            let mut row = vec![Complex64::ZERO; self.dimensions()];
            row[k] = Complex64::ONE;
            for (later, _) in &self.columns[k + 1..] {
                subtract(
                    &mut row,
                    column[choices[*later].place].conj(),
                    &map.as_slice()[later * self.dimensions()..],
                );
            }
            let pivot = column[choices[*path].place].re;
            row.iter().enumerate().for_each(|(j, entry)| map[(*path, j)] = entry / pivot);
        }
        map
    }
}

/// So many values of a circle, from the `first` on.
fn around(circle: &[Complex64], first: usize, count: usize) -> impl Iterator<Item = Complex64> {
    circle[first..].iter().chain(circle).take(count).copied()
}

/// from ← from − factor·values.
#[inline(always)]
fn subtract(from: &mut [Complex64], factor: Complex64, values: &[Complex64]) {
    from.iter_mut().zip(values).for_each(|(from, value)| *from -= factor * value);
}
