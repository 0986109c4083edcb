//! The pilots' and the prior's part of the loop: from resource elements in white noise to the users' paths.

use qchest_core::{
    Complex32, Result,
    internal::{Table, simd},
};
use qchest_wideband::{Fit, Precision, Solver, WidebandPrior};

use super::{
    elements::{CHANCE_ERRORS, Elements},
    plan::{Group, Plan, Stream, Window},
};

/// A weak stream gets at least this share of its user's spectrum. Scaling by the seen share is worth 0.5 dB for
/// moving users.
const LEAST_SEEN_SHARE: f32 = 0.05;

/// One user's expected energy in each direction and delay.
#[derive(Clone, Default)]
struct Spectrum {
    /// (A, D), per unit of its pilots' energy.
    cells: Vec<f32>,
    /// The share of that which the observation bears out. Training fixes a spectrum only where it is near the noise, so
    /// its peaks may be too high for a weaker stream of the same user.
    seen_share: f32,
}

/// What is found of one group.
pub(crate) struct Posterior {
    /// The (N, K) observation.
    seen: Table,
    fit: Fit,
    solver: Solver,
    /// The true error over that which the spectrum implies.
    variance_factor: f32,
}

impl Posterior {
    /// The error in all dimensions, over the noise variance.
    fn freedom(&self) -> f32 {
        self.variance_factor * self.solver.freedom()
    }
}

/// A prior, with each user's expected power in one row.
pub(crate) struct Inference<'a> {
    pub(super) prior: &'a dyn WidebandPrior,
    pub(super) windows: &'a [Window],
    precision: Precision,
    powers: Vec<f32>,
}

impl<'a> Inference<'a> {
    pub(crate) fn new(plan: &'a Plan, has_shortcuts: bool) -> Self {
        let precision = if has_shortcuts { Precision::USUAL } else { Precision::FULL };
        Self { prior: &*plan.prior, windows: &plan.windows, precision, powers: Vec::new() }
    }

    /// Takes a row's powers.
    pub(crate) fn start(&mut self, powers: &[f32]) {
        self.powers = powers.into();
    }

    fn noise(&self, group: &Group, elements: &Elements) -> f32 {
        elements.noise + simd::dot(&group.collisions, &self.powers)
    }

    /// The (A, D) periodogram of a group's stream, without what is likely to be an alias.
    pub(super) fn periodogram(
        &self,
        group: &Group,
        (index, shares): (usize, &[f32]),
        seen: &Table,
    ) -> Vec<f32> {
        let count = shares.len();
        let mut cells = group.dictionary.periodogram(
            seen,
            self.prior.directions(),
            index * count..(index + 1) * count,
        );
        for row in cells.chunks_exact_mut(count) {
            row.iter_mut().zip(shares).for_each(|(cell, share)| *cell *= share * share);
        }
        cells
    }

    /// The energy of which a periodogram's cells hold this sum.
    pub(super) fn energy(&self, sum: f32) -> f32 {
        let directions = self.prior.directions();
        sum * directions.rows() as f32 / (2 * directions.columns()) as f32
    }

    /// A user's spectrum, from the stream that holds its first course.
    fn spectrum(
        &self,
        group: &Group,
        (index, shares): (usize, &[f32]),
        seen: &Table,
        noise: f32,
    ) -> Spectrum {
        let Stream { user, strength, .. } = group.streams[index];
        let usual = self.powers[user] * seen.rows() as f32;
        if !self.prior.adapts() {
            return Spectrum { cells: self.prior.spectrum(&[], noise, usual), seen_share: 1.0 };
        }
        let periodogram = self.periodogram(group, (index, shares), seen);
        let mut cells = self.prior.spectrum(&periodogram, noise, usual * strength);
        let above_noise = self.energy(simd::sum(&periodogram) - noise * periodogram.len() as f32);
        let spread_of_noise = noise * ((seen.rows() * seen.columns()) as f32).sqrt();
        let is_buried =
            usual * strength < spread_of_noise && above_noise < CHANCE_ERRORS * spread_of_noise;
        let mut energy = simd::sum(&cells);
        let mut scale = strength.recip();
        if is_buried {
            // A network sees only ratios to the noise, so here the usual energy is all that there is to go by.
            let most = usual * strength / self.prior.variance_factor(0.0);
            scale *= (most / energy).min(1.0);
            energy = energy.min(most);
        }
        cells.iter_mut().for_each(|cell| *cell *= scale);
        Spectrum { cells, seen_share: (above_noise / energy).clamp(LEAST_SEEN_SHARE, 1.0) }
    }

    /// Each window's posteriors.
    pub(crate) fn run(&self, elements: &Elements) -> Result<Vec<Vec<Posterior>>> {
        self.windows.iter().map(|window| self.in_window(window, elements)).collect()
    }

    /// The posterior mean of the noiseless elements, and its error over the noise variance. What no pilot explains is
    /// taken to be Gaussian, with the power that it shows.
    pub(crate) fn explain(
        &self,
        elements: &Elements,
        posteriors: &[Vec<Posterior>],
    ) -> (Vec<Complex32>, f32) {
        let (mut mean, antennas) = (elements.clone(), elements.antennas as f32);
        let mut freedom: f32 = posteriors.iter().flatten().map(Posterior::freedom).sum();
        for &(element, _) in &elements.free {
            freedom += mean.shrink(&[element], antennas, 0.0);
        }
        for (window, posteriors) in self.windows.iter().zip(posteriors) {
            let mut outside = window.elements.len();
            for (group, posterior) in window.groups.iter().zip(posteriors) {
                let mut inside = group.dictionary.expand(&posterior.seen);
                inside.weigh(&vec![-1.0; group.elements.len()]);
                mean.add(&group.elements, &inside);
                outside = outside.saturating_sub(posterior.seen.columns());
            }
            freedom +=
                mean.shrink(&window.elements, outside.max(1) as f32 * antennas, CHANCE_ERRORS);
            for (group, posterior) in window.groups.iter().zip(posteriors) {
                mean.add(&group.elements, &group.dictionary.expand(&posterior.fit.coordinates));
            }
        }
        (mean.values, freedom)
    }

    /// Writes the (U, snapshots, F, N) channels at a power of one, and their variances if there is room for them.
    pub(crate) fn write(
        &self,
        posteriors: &[Vec<Posterior>],
        means: &mut [Complex32],
        variances: &mut [f32],
    ) {
        let size = means.len() / self.powers.len();
        let mut variances = variances.chunks_mut(size / self.prior.directions().rows());
        for (user, means) in means.chunks_mut(size).enumerate() {
            let variances = variances.next().unwrap_or_default();
            for (window, posteriors) in self.windows.iter().zip(posteriors) {
                self.write_window((window, posteriors), user, means, variances);
            }
        }
    }

    /// Each group's posterior.
    fn in_window(&self, window: &Window, elements: &Elements) -> Result<Vec<Posterior>> {
        let seen: Vec<Table> = window
            .groups
            .iter()
            .map(|group| group.dictionary.project(&elements.gather(&group.elements)))
            .collect();
        let mut spectra = vec![Spectrum::default(); self.powers.len()];
        for (group, seen) in window.groups.iter().zip(&seen) {
            for (index, stream) in group.streams.iter().enumerate() {
                if let Some(shares) = &stream.shares {
                    spectra[stream.user] =
                        self.spectrum(group, (index, shares), seen, self.noise(group, elements));
                }
            }
        }
        let (directions, count) = (self.prior.directions(), self.prior.delays().count());
        let solve = |(group, seen): (&Group, Table)| {
            let mut joint = Vec::with_capacity(directions.columns() * group.streams.len() * count);
            for direction in 0..directions.columns() {
                for stream in &group.streams {
                    let Spectrum { cells, seen_share } = &spectra[stream.user];
                    let factor =
                        stream.strength * if stream.shares.is_some() { 1.0 } else { *seen_share };
                    joint.extend(
                        cells[direction * count..][..count].iter().map(|energy| energy * factor),
                    );
                }
            }
            let mut solver = Solver::new(
                directions,
                group.dictionary.responses(),
                joint,
                self.noise(group, elements),
            )?;
            let fit = solver.fit(&seen, self.precision);
            let variance_factor = self
                .prior
                .variance_factor(solver.freedom() / (seen.rows() * seen.columns()) as f32);
            Ok(Posterior { seen, fit, solver, variance_factor })
        };
        window.groups.iter().zip(seen).map(solve).collect()
    }

    /// Writes a window's part of one user's (snapshots, F, N) channel, and of its (snapshots, F) variances if
    /// there is room for them.
    fn write_window(
        &self,
        (window, posteriors): (&Window, &[Posterior]),
        user: usize,
        means: &mut [Complex32],
        variances: &mut [f32],
    ) {
        let (antennas, count) = (self.prior.directions().rows(), self.prior.delays().count());
        let subcarriers = self.prior.delays().subcarriers();
        let mut parts = Vec::new();
        for (group, posterior) in window.groups.iter().zip(posteriors) {
            for (index, stream) in
                group.streams.iter().enumerate().filter(|(_, stream)| stream.user == user)
            {
                let scale = (stream.strength * self.powers[user]).sqrt().recip();
                let paths = Table::from_fn(count, antennas, |d, n| {
                    posterior.fit.paths.row(n)[index * count + d] * scale
                });
                let mut errors = Vec::new();
                if !variances.is_empty() {
                    let per_entry = |[noisy, hidden]: [f32; 2]| {
                        (posterior.variance_factor * noisy + hidden) * scale * scale
                            / antennas as f32
                    };
                    errors.extend(
                        posterior
                            .solver
                            .errors(&window.responses, index * count)
                            .into_iter()
                            .map(per_entry),
                    );
                }
                parts.push((stream, window.responses.times(&paths.factor()), errors));
            }
        }
        // The power in this window, from the first course.
        let width = window.band.len() as f32;
        let power = parts
            .iter()
            .find(|(stream, ..)| stream.shares.is_some())
            .map_or(1.0, |(_, mean, errors)| {
                (mean.dot(mean) / antennas as f32 + simd::sum(errors)) / width
            });
        simd::run(
            #[inline(always)]
            || {
                for (s, channel) in means.chunks_exact_mut(subcarriers * antennas).enumerate() {
                    let rows = channel
                        .chunks_exact_mut(antennas)
                        .skip(window.band.start)
                        .take(window.band.len());
                    for (f, row) in rows.enumerate() {
                        row.fill(Complex32::ZERO);
                        for (stream, mean, _) in &parts {
                            simd::add_scaled(
                                bytemuck::cast_slice_mut(row),
                                stream.course[s],
                                bytemuck::cast_slice(mean.row(f)),
                            );
                        }
                    }
                }
            },
        );
        for (s, variances) in variances.chunks_exact_mut(subcarriers).enumerate() {
            let decided: f32 = parts.iter().map(|(stream, ..)| stream.course[s].powi(2)).sum();
            let variances = &mut variances[window.band.clone()];
            variances.fill(power * ((1.0 - decided).max(0.0) + self.prior.outside()));
            parts.iter().for_each(|(stream, _, errors)| {
                simd::add_scaled(variances, stream.course[s].powi(2), errors)
            });
        }
    }
}
