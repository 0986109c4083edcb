//! The pilots' and the prior's part of the loop: from resource elements in white noise to the users' paths.

use qchest_core::{
    Complex32, Result,
    internal::{Table, simd},
};
use qchest_quant::internal::{Fit, Precision, Solver, WidebandPrior};

use super::plan::{Element, Group, Stream, Window};

/// The delays that together hold less than this share of the mean power are rare.
const RARE: f64 = 0.01;
/// An energy that is so many standard errors from that of the noise is no chance.
pub(super) const CHANCE: f32 = 3.0;

/// The resource elements of the symbols with pilots, as (symbols, antennas, FFT bins), in white noise.
pub(super) struct Elements {
    pub(super) values: Vec<Complex32>,
    pub(super) antennas: usize,
    pub(super) bins: usize,
    pub(super) noise: f32,
}

impl Elements {
    /// An element's values at all antennas.
    pub(super) fn at(&self, (symbol, bin): Element) -> impl Iterator<Item = &Complex32> {
        self.values[symbol * self.antennas * self.bins + bin..]
            .iter()
            .step_by(self.bins)
            .take(self.antennas)
    }

    pub(super) fn at_mut(
        &mut self,
        (symbol, bin): Element,
    ) -> impl Iterator<Item = &mut Complex32> {
        self.values[symbol * self.antennas * self.bins + bin..]
            .iter_mut()
            .step_by(self.bins)
            .take(self.antennas)
    }

    fn gather(&self, elements: &[Element]) -> Table {
        Table::from_fn(self.antennas, elements.len(), |n, m| {
            self.values[(elements[m].0 * self.antennas + n) * self.bins + elements[m].1]
        })
    }

    /// Adds (antennas, elements) values.
    pub(super) fn add(&mut self, elements: &[Element], values: &Table) {
        for n in 0..self.antennas {
            for (&(symbol, bin), value) in elements.iter().zip(values.row(n)) {
                self.values[(symbol * self.antennas + n) * self.bins + bin] += value;
            }
        }
    }
}

/// What is found of one group.
pub(super) struct Posterior {
    /// The (N, K) observation.
    pub(super) seen: Table,
    pub(super) fit: Fit,
    solver: Solver,
    /// The true error over that which the spectrum implies.
    variance_factor: f32,
}

impl Posterior {
    /// The error in all dimensions, over the noise variance.
    pub(super) fn freedom(&self) -> f32 {
        self.variance_factor * self.solver.freedom()
    }
}

/// How the pilots' energy above the noise is spread.
#[derive(Debug, Clone, Copy, Default)]
pub struct Misfit {
    /// All of it.
    pub signal: f64,
    /// What lies outside the prior's delays, or at rare ones.
    pub stray: f64,
    /// The energy of noise and distortion on the same elements.
    pub noise: f64,
    /// The number of values that these are sums of.
    pub values: f64,
}

/// A prior, with each user's expected power in one row.
pub(super) struct Inference<'a> {
    pub(super) prior: &'a dyn WidebandPrior,
    pub(super) precision: Precision,
    pub(super) powers: Vec<f32>,
    /// The share of each user's power that no estimate can hold.
    pub(super) unseen: f32,
}

impl Inference<'_> {
    fn noise(&self, group: &Group, elements: &Elements) -> f32 {
        elements.noise + simd::dot(&group.collisions, &self.powers)
    }

    /// The (A, D) periodogram of a group's stream, without what is likely to be an alias.
    fn periodogram(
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
    fn energy(&self, sum: f32) -> f32 {
        let directions = self.prior.directions();
        sum * directions.rows() as f32 / (2 * directions.columns()) as f32
    }

    /// A user's spectrum per unit of its pilots' energy, and the factor that gives it the energy that is seen.
    fn spectrum(
        &self,
        group: &Group,
        (index, shares): (usize, &[f32]),
        seen: &Table,
        noise: f32,
    ) -> (Vec<f32>, f32) {
        let Stream { user, strength, .. } = group.streams[index];
        let usual = self.powers[user] * seen.rows() as f32;
        if !self.prior.adapts() {
            return (self.prior.spectrum(&[], noise, usual), 1.0);
        }
        let periodogram = self.periodogram(group, (index, shares), seen);
        let mut spectrum = self.prior.spectrum(&periodogram, noise, usual * strength);
        let above_noise = self.energy(simd::sum(&periodogram) - noise * periodogram.len() as f32);
        // A network sees only ratios to the noise. If neither a usual channel nor this one stands out from the
        // noise's own spread, the usual energy is all that there is to go by.
        let spread = noise * ((seen.rows() * seen.columns()) as f32).sqrt();
        if usual * strength < spread && above_noise < CHANCE * spread {
            let factor =
                (usual * strength / self.prior.variance_factor(0.0) / simd::sum(&spectrum))
                    .min(1.0);
            spectrum.iter_mut().for_each(|energy| *energy *= factor);
        }
        let trust = (above_noise / simd::sum(&spectrum)).clamp(0.05, 1.0);
        // What an alias hides is taken to be as strong as usual.
        for row in spectrum.chunks_exact_mut(shares.len()) {
            let total = trust * simd::sum(row);
            for ((energy, share), usual) in
                row.iter_mut().zip(shares).zip(self.prior.delays().profile())
            {
                *energy = (*energy + (1.0 - share) * total * *usual as f32) / strength;
            }
        }
        (spectrum, trust)
    }

    /// Each group's posterior.
    pub(super) fn run(&self, window: &Window, elements: &Elements) -> Result<Vec<Posterior>> {
        let seen: Vec<Table> = window
            .groups
            .iter()
            .map(|group| group.dictionary.project(&elements.gather(&group.elements)))
            .collect();
        let mut spectra = vec![(Vec::new(), 1.0); self.powers.len()];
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
                    // Training fixes a spectrum only where it is near the noise, and a weaker stream needs its peaks too.
                    let (spectrum, trust) = &spectra[stream.user];
                    let factor =
                        stream.strength * if stream.shares.is_some() { 1.0 } else { *trust };
                    joint.extend(
                        spectrum[direction * count..][..count].iter().map(|energy| energy * factor),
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
    pub(super) fn write(
        &self,
        (window, posteriors): (&Window, &[Posterior]),
        (user, subcarriers): (usize, usize),
        means: &mut [Complex32],
        variances: &mut [f32],
    ) {
        let (antennas, count) = (self.prior.directions().rows(), self.prior.delays().count());
        let mut parts = Vec::new();
        for (group, posterior) in window.groups.iter().zip(posteriors) {
            for (index, stream) in
                group.streams.iter().enumerate().filter(|(_, stream)| stream.user == user)
            {
                let scale = stream.strength.sqrt().recip();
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
            .map_or(self.powers[user], |(_, mean, errors)| {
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
            variances.fill(power * ((1.0 - decided).max(0.0) + self.unseen));
            parts.iter().for_each(|(stream, _, errors)| {
                simd::add_scaled(variances, stream.course[s].powi(2), errors)
            });
        }
    }

    /// Adds what these elements show of a window.
    pub(super) fn add_misfit(&self, window: &Window, elements: &Elements, misfit: &mut Misfit) {
        let profile = self.prior.delays().profile();
        let near =
            |d: usize| profile[d.saturating_sub(4)..profile.len().min(d + 5)].iter().sum::<f64>();
        let is_rare = |d: usize| {
            (0..profile.len())
                .filter(|&other| near(other) <= near(d))
                .map(|other| profile[other])
                .sum::<f64>()
                < RARE
        };
        let rare: Vec<usize> = (0..profile.len()).filter(|&d| is_rare(d)).collect();
        let excess = |values: &Table| {
            values.dot(values) - elements.noise * (values.rows() * values.columns()) as f32
        };
        let signal = excess(&elements.gather(&window.elements));
        let mut stray = signal;
        for group in &window.groups {
            let seen = group.dictionary.project(&elements.gather(&group.elements));
            stray -= excess(&seen);
            for (index, stream) in group.streams.iter().enumerate() {
                let Some(shares) = &stream.shares else { continue };
                for row in
                    self.periodogram(group, (index, shares), &seen).chunks_exact(shares.len())
                {
                    stray += self.energy(
                        rare.iter().map(|&d| row[d] - elements.noise * shares[d].powi(2)).sum(),
                    );
                }
            }
        }
        let values = (elements.antennas * window.elements.len()) as f64;
        misfit.signal += f64::from(signal);
        misfit.stray += f64::from(stray);
        misfit.noise += f64::from(elements.noise) * values;
        misfit.values += values;
    }
}
