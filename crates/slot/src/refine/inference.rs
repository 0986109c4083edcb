//! The pilots' and the prior's part of the loop: from resource elements in white noise to the users' paths.

use qchest_core::{
    Complex32, Result,
    internal::{Table, odds, simd},
};
use qchest_wideband::{PilotSymbols, Posterior, Precision, evidence::CHANCE_ERRORS};
use rayon::prelude::*;

use super::{
    elements::{Elements, shrinkage},
    group::Group,
    plan::{Plan, Window},
    spectrum::{Spectrum, joint_spectrum},
};
use crate::read::Slot;

/// A weak stream gets at least this share of its user's spectrum. Scaling by the seen share is worth 0.5 dB for
/// moving users.
const LEAST_SEEN_SHARE: f32 = 0.05;
/// A path this far above the noise passes the filter whole, so from here on its energy counts by its root. Single precision
/// would otherwise mix the strongest paths into the variances of the weakest.
const KNEE: f32 = 2e3;
/// A network's variances are calibrated on streams of up to about so many dimensions. A wider window only adds empty ones.
const MOST_CALIBRATED_DIMENSIONS: usize = 130;
/// Noise that changes along the band passes so many messages with the prior. More gain under 0.1 dB.
const ROUNDS_ALONG_BAND: usize = 4;
/// The covariance along the band is itself an estimate, so this share of the gain in dB that it promises is not had. Chosen
/// for true variances beside simulated interferers.
const UNMET_SHARE_OF_GAIN: f32 = 0.35;
/// Each of those messages replaces this share of the one before.
const SHARE_ALONG_BAND: f32 = 0.7;

/// So many values show whether anything is sent on elements without a pilot.
const LEAST_SHOWING_VALUES: usize = 32;

/// What is found of one group.
pub(super) struct Found {
    /// The (N, rows) observation.
    pub(super) rows: Table,
    pub(super) posterior: Posterior,
    /// The true error over that which the spectrum implies.
    pub(super) variance_factor: f32,
}

impl Found {
    /// What the paths leave of the (N, rows) observation.
    pub(super) fn left(&self, group: &Group) -> Table {
        let mut left = group.dictionary.synthesise(&self.posterior.paths);
        left.combine(-1.0, 1.0, &self.rows);
        left
    }

    /// The error on the rows, over the noise variance.
    pub(super) fn freedom(&self) -> f32 {
        self.variance_factor * self.posterior.freedom()
    }
}

/// What is found of one window, where its noise is white.
pub(crate) struct Solution {
    pub(super) groups: Vec<Found>,
    pub(super) noise: f32,
    /// The true error over that which this noise implies.
    pub(super) understatement: f32,
}

impl Solution {
    /// The error in all dimensions, over the noise variance.
    fn freedom(&self) -> f32 {
        self.groups.iter().map(Found::freedom).sum()
    }
}

/// A slot's plan, with each user's expected power.
pub(crate) struct Inference {
    pub(crate) plan: Plan,
    pub(super) powers: Vec<f32>,
    /// The powers that a prior that does not adapt is scaled to.
    pub(super) prior_powers: Vec<f32>,
    /// The true error over that which the prior reports.
    pub(super) variance_scale: f32,
    pub(super) antennas: usize,
    precision: Precision,
    pub(super) is_unquantized: bool,
    /// The elements' noise that the plan's levels include. A window keeps what it has beyond that.
    pub(super) base_noise: f32,
}

impl Inference {
    pub(crate) fn new(
        plan: Plan,
        powers: Vec<f32>,
        [base_noise, variance_scale]: [f32; 2],
        slot: &Slot,
    ) -> Self {
        Self {
            plan,
            prior_powers: powers.clone(),
            variance_scale,
            powers,
            antennas: slot.antennas,
            is_unquantized: slot.quantizer().is_unquantized(),
            precision: if slot.link.config.skip_below > 0.0 {
                Precision::USUAL
            } else {
                Precision::FULL
            },
            base_noise,
        }
    }

    /// Each window's solution.
    pub(crate) fn run(&self, pilots: &PilotSymbols, elements: &Elements) -> Result<Vec<Solution>> {
        self.plan
            .windows
            .par_iter()
            .map(|window| self.in_window(pilots, window, elements))
            .collect()
    }

    /// A window's (M, N) observations, without what leaks into them.
    pub(super) fn observed(&self, window: &Window, elements: &Elements) -> Table {
        let mut values = elements.values.pick(&window.elements);
        self.plan
            .findings
            .leaks
            .iter()
            .for_each(|leaks| values.combine(1.0, -1.0, &leaks.pick(&window.elements)));
        values
    }

    /// Noise that changes along the band is one more part that passes messages: it turns the observations and the prior's
    /// guess into the signal in white noise.
    fn in_window(
        &self,
        pilots: &PilotSymbols,
        window: &Window,
        elements: &Elements,
    ) -> Result<Solution> {
        let level = elements.noise + (window.noise.level - self.base_noise).max(0.0);
        let observed = window.noise.whiten(self.observed(window, elements));
        let mut solution = self.solve(window, &observed, level)?;
        if !window.noise.changes_along_band() {
            return Ok(solution);
        }
        let subcarriers: Vec<usize> =
            window.elements.iter().map(|&element| pilots.subcarrier(element)).collect();
        let mut message = observed.clone();
        for _ in 0..ROUNDS_ALONG_BAND {
            let slope = solution.freedom() / (observed.rows() * observed.columns()) as f32;
            let odds = odds(slope);
            let mut guess = Table::zeros(observed.rows(), observed.columns());
            add_paths(window, &solution, |posterior| posterior.paths.clone(), &mut guess);
            guess.combine(1.0 + odds, -odds, &message);
            let mut news = observed.clone();
            news.combine(1.0, -1.0, &guess);
            let noise =
                level * window.noise.weigh(&mut news, &subcarriers, odds * solution.noise / level);
            news.combine(1.0, 1.0, &guess);
            message.combine(1.0 - SHARE_ALONG_BAND, SHARE_ALONG_BAND, &news);
            let deviation =
                (1.0 - SHARE_ALONG_BAND) * solution.noise.sqrt() + SHARE_ALONG_BAND * noise.sqrt();
            solution = self.solve(window, &message, deviation * deviation)?;
        }
        Ok(Solution {
            understatement: (level / solution.noise).max(1.0).powf(UNMET_SHARE_OF_GAIN),
            ..solution
        })
    }

    /// From (M, N) values in white noise.
    fn solve(&self, window: &Window, values: &Table, noise: f32) -> Result<Solution> {
        let look = |group: &Group| {
            let rows = group.combiner.gather(values).transposed();
            (group.dictionary.correlate(&rows), rows)
        };
        let (seen, rows): (Vec<Table>, Vec<Table>) = window.groups.par_iter().map(look).unzip();
        let all = window
            .groups
            .iter()
            .enumerate()
            .flat_map(|(g, group)| (0..group.streams.len()).map(move |index| (g, index)));
        let firsts: Vec<(usize, usize)> =
            all.filter(|&(g, index)| window.groups[g].streams[index].is_first).collect();
        let telling: Vec<Table> = firsts
            .iter()
            .map(|&(g, index)| seen[g].part(window.groups[g].dictionary.columns(index)))
            .collect();
        let directions = window.prior.directions(
            &Vec::from_iter(firsts.iter().map(|&(g, _)| &seen[g])),
            window.noise.shape.as_ref().map(|shape| &shape.whitening),
        )?;
        // A profile of a whole site has long, faint tails, which add up.
        let serves_any_delay = window.prior.adapts() && window.prior.delays().is_none();
        let precision =
            if serves_any_delay { self.precision } else { self.precision.with_all_delays() };
        let solve_all = |telling: &[Table]| {
            let mut spectra = vec![Spectrum::default(); window.members.len()];
            for (&(g, index), own) in firsts.iter().zip(telling) {
                let group = &window.groups[g];
                spectra[group.streams[index].member] =
                    self.spectrum(window, (group, index), (own, &directions), noise);
            }
            let solve = |(group, seen): (&Group, &Table)| {
                let (mut joint, noise) = (
                    joint_spectrum(
                        group,
                        &spectra,
                        (&directions, window.prior.fits_directions().then_some((seen, noise))),
                    ),
                    with_floors(window, group, noise),
                );
                if window.prior.adapts() {
                    let knee = KNEE * noise;
                    joint
                        .iter_mut()
                        .filter(|energy| **energy > knee)
                        .for_each(|energy| *energy = energy.sqrt() * knee.sqrt());
                }
                Posterior::new(&group.dictionary, (seen, noise), (&directions, &joint), precision)
            };
            window.groups.par_iter().zip(&seen).map(solve).collect::<Result<Vec<_>>>()
        };
        let mut posteriors = solve_all(&telling)?;
        // With no profile to say whose a delay is, each user is seen again without the others in its group.
        let is_shared = |group: &Group| {
            group.streams.iter().any(|stream| stream.member != group.streams[0].member)
        };
        if serves_any_delay && window.groups.iter().any(is_shared) {
            let own = |&(g, index): &(usize, usize)| {
                without_others(&window.groups[g], index, &rows[g], &posteriors[g])
            };
            posteriors = solve_all(&Vec::from_iter(firsts.iter().map(own)))?;
        }
        let found = |((group, rows), posterior): ((&Group, Table), Posterior)| {
            let share = posterior.freedom()
                / (rows.rows()
                    * group
                        .dictionary
                        .dimensions()
                        .min(MOST_CALIBRATED_DIMENSIONS * group.streams.len()))
                    as f32;
            Found { rows, posterior, variance_factor: window.prior.variance_factor(share) }
        };
        let groups = window.groups.iter().zip(rows).zip(posteriors).map(found).collect();
        Ok(Solution { groups, noise, understatement: 1.0 })
    }

    /// A user's spectrum, from the (N, D) inner products with the stream that holds its first course.
    fn spectrum(
        &self,
        window: &Window,
        (group, index): (&Group, usize),
        (seen, directions): (&Table, &Table),
        noise: f32,
    ) -> Spectrum {
        let (prior, stream, noise) =
            (&window.prior, &group.streams[index], with_floors(window, group, noise));
        let member = &window.members[stream.member];
        let usual = self.prior_powers[member.user] * seen.rows() as f32;
        if !prior.adapts() {
            return Spectrum {
                cells: prior.spectrum(&Table::zeros(0, 0), &[], noise, usual),
                seen_share: 1.0,
                periodogram: Vec::new(),
            };
        }
        let mut products = directions.adjoint().times(&seen.factor());
        if !member.own_shares.is_empty() {
            products.weigh(&member.own_shares);
        }
        let loudness =
            window.noise.shape.as_ref().map_or(Vec::new(), |shape| shape.loudness(directions));
        let mut cells = prior.spectrum(&products, &loudness, noise, usual * stream.strength);
        // Both grids are finer than what they resolve.
        let oversampling = (2 * directions.columns()) as f32 / directions.rows() as f32;
        let above_noise = (products.dot(&products) - noise * cells.len() as f32) / oversampling;
        let spread_of_noise = noise * ((seen.rows() * group.dictionary.dimensions()) as f32).sqrt();
        let is_buried = usual * stream.strength < spread_of_noise
            && above_noise < CHANCE_ERRORS as f32 * spread_of_noise;
        let mut energy = simd::sum(&cells);
        let mut scale = stream.strength.recip();
        if is_buried {
            // A network sees only ratios to the noise, so here the usual energy is all that there is to go by.
            let most = usual * stream.strength / prior.variance_factor(0.0);
            scale *= (most / energy).min(1.0);
            energy = energy.min(most);
        }
        cells.iter_mut().for_each(|cell| *cell *= scale);
        let powers = if prior.fits_directions() { products.powers() } else { Vec::new() };
        let periodogram =
            powers.into_iter().map(|power| (power - noise) / stream.strength).collect();
        Spectrum {
            cells,
            seen_share: (above_noise / energy).clamp(LEAST_SEEN_SHARE, 1.0),
            periodogram,
        }
    }

    /// The posterior mean of the noiseless elements, and its error over the noise variance. What no pilot explains is
    /// taken to be Gaussian, with the power that it shows. The noise must be white.
    pub(crate) fn explain(&self, elements: &Elements, solutions: &[Solution]) -> (Table, f32) {
        let (mut mean, antennas) = (elements.values.clone(), elements.values.columns() as f32);
        let mut freedom: f32 = solutions.iter().map(Solution::freedom).sum();
        for some in elements.free.chunks(LEAST_SHOWING_VALUES.div_ceil(mean.columns())) {
            let shrunk = |some: &[usize], chance: f32| {
                let values = some.iter().flat_map(|&element| elements.values.row(element));
                let (energy, noise) =
                    (values.map(Complex32::norm_sqr).sum(), elements.noise / elements.overstated);
                shrinkage(energy, noise, some.len() as f32 * antennas, chance)
            };
            let is_empty = shrunk(some, CHANCE_ERRORS as f32).0 == 0.0;
            // Behind signs, a power for each element would let the data's strong ones take the pilots' share.
            for alike in some.chunks(if elements.are_of_signs { some.len() } else { 1 }) {
                let (factor, error) = if is_empty { (0.0, 0.0) } else { shrunk(alike, 0.0) };
                alike.iter().for_each(|&element| {
                    mean.row_mut(element).iter_mut().for_each(|y| *y *= factor)
                });
                freedom += error;
            }
        }
        for (window, solution) in self.plan.windows.iter().zip(solutions) {
            let observed = self.observed(window, elements);
            let mut own = Table::zeros(observed.rows(), observed.columns());
            add_paths(
                window,
                solution,
                |posterior| posterior.subspace.paths(&posterior.seen),
                &mut own,
            );
            own.combine(-1.0, 1.0, &observed);
            let outside = window.elements.len().saturating_sub(
                solution.groups.iter().map(|group| group.posterior.seen.columns()).sum(),
            );
            let (factor, error) = shrinkage(
                own.dot(&own),
                elements.noise,
                outside.max(1) as f32 * antennas,
                CHANCE_ERRORS as f32,
            );
            own.combine(factor, -1.0, &observed);
            add_paths(window, solution, |posterior| posterior.paths.clone(), &mut own);
            for (m, &element) in window.elements.iter().enumerate() {
                mean.row_mut(element)
                    .iter_mut()
                    .zip(own.row(m))
                    .for_each(|(y, change)| *y += change);
            }
            freedom += error;
        }
        (mean, freedom)
    }
}

/// The noise on a group's rows, with its users' floors.
pub(super) fn with_floors(window: &Window, group: &Group, noise: f32) -> f32 {
    let floors = group
        .streams
        .iter()
        .map(|stream| window.members[stream.member].profile.floor * stream.strength);
    noise + floors.sum::<f32>() / group.combiner.subcarriers.len() as f32
}

/// The (N, D) inner products of one stream with a group's `rows`, without the paths of all others.
fn without_others(group: &Group, index: usize, rows: &Table, posterior: &Posterior) -> Table {
    let (columns, mut others) = (group.dictionary.columns(index), posterior.paths.clone());
    (0..others.rows()).for_each(|n| others.row_mut(n)[columns.clone()].fill(Complex32::ZERO));
    let mut own = group.dictionary.synthesise(&others);
    own.combine(-1.0, 1.0, rows);
    group.dictionary.correlate(&own).part(columns)
}

/// Adds to a window's (M, N) values what some `paths` of each group put there.
fn add_paths(
    window: &Window,
    solution: &Solution,
    paths: fn(&Posterior) -> Table,
    values: &mut Table,
) {
    for (group, found) in window.groups.iter().zip(&solution.groups) {
        group.combiner.add_to(
            values,
            1.0,
            &group.dictionary.synthesise(&paths(&found.posterior)).transposed(),
        );
    }
}
