//! How a comb's channel goes from burst to burst: a common turn, and Clarke's spectrum for what else changes.
//!
//! Without that turn, polynomials in time take the bursts to *terms*: their mean, their slope, and so on. Each term is filtered
//! alone. The conditional mean then gives each a *course* over the slot's symbols.

use std::f32::consts::TAU;

use qchest_core::{
    Complex32,
    internal::{refill, restart},
};
use qchest_wideband::{
    Hint, MOST_BURSTS, USUAL_DOPPLER,
    evidence::{CHANCE_ERRORS, NOISE_UNCERTAINTY, evident},
};

/// This share of the change between bursts is taken to be rough, so that the courses pass through all of them.
const ROUGH_SHARE: f64 = 0.005;
/// Less change than this is beyond single precision.
const LEAST_CHANGE: f32 = 1e-6;
/// With this much change, a common turn between two bursts is as likely to be chance.
const CHANGE_OF_FADING: f32 = 0.1;
/// Change that the noise hides counts by this share of its standard error.
const HIDDEN_SHARE: f32 = 0.3;

/// Across pauses the spectrum is sought at these multiples of its measured width, and moved by these.
const WIDTHS: [f32; 6] = [1.0, 1.07, 1.15, 1.25, 1.4, 1.6];
const MOVES: [f32; 9] = [0.0, -0.05, 0.05, -0.1, 0.1, -0.2, 0.2, -0.35, 0.35];

/// The noise in a burst's energy on its paths, in units of its variance.
#[derive(Clone, Copy)]
pub(super) struct Chance {
    /// The independent values that lie there.
    pub(super) cells: f32,
    /// With what the extension has carried on of them.
    pub(super) energy: f32,
    pub(super) deviation: f32,
}

impl Chance {
    /// For so many `cells` on each antenna, of which so much is `carried` on. That lies in few values.
    pub(super) fn new(cells: f32, carried: f32, antennas: usize) -> Self {
        let [cells, carried] = [cells, carried].map(|own| own * antennas as f32);
        Self {
            cells,
            energy: cells + carried,
            deviation: (cells + 0.5 * carried * carried / antennas as f32).sqrt(),
        }
    }
}

/// Frequencies are in turns a symbol.
#[derive(Default)]
pub(super) struct Motion {
    pub(super) offset: f32,
    pub(super) doppler: f32,
    /// Whether the channel changes beyond doubt.
    pub(super) is_evident: bool,
    /// The Doppler shift that it has beyond doubt.
    pub(super) least_doppler: f32,
    /// The one that the courses allow for.
    shift: f32,
    times: Vec<f32>,
    /// The usual time between bursts, and the rough share of the channel.
    lag: f64,
    rough: f64,
    /// (terms, bursts), and Cholesky's factor of the bursts' correlation.
    basis: Vec<f64>,
    factor: Vec<f64>,
}

impl Motion {
    /// From the bursts' `times` and their `gram` matrix, in units of the `noise`. A Doppler shift may be `told`.
    pub(super) fn fit(
        &mut self,
        times: impl Iterator<Item = f32>,
        (gram, noise): (&[Complex32], Chance),
        hint: Option<Hint>,
        told: Option<f64>,
        has_pauses: bool,
    ) {
        [&mut self.basis, &mut self.factor]
            .into_iter()
            .for_each(|own| restart(own, MOST_BURSTS * MOST_BURSTS));
        restart(&mut self.times, MOST_BURSTS);
        self.times.extend(times);
        (self.offset, self.doppler, self.least_doppler) =
            (hint.map_or(0.0, |hint| hint.offset as f32), 0.0, 0.0);
        (self.lag, self.rough, self.is_evident) = (1.0, 0.0, false);
        let is_offset_told = hint.is_some_and(|hint| hint.deviation == 0.0);
        let is_sought = has_pauses && self.times.len() > 2;
        if self.times.len() > 1 {
            self.measure((gram, noise), is_offset_told, is_sought);
        }
        self.doppler = told.map_or(self.doppler, |own| own as f32);
        self.shift = self.doppler;
        if is_sought {
            let widths = if told.is_some() { &WIDTHS[..1] } else { &WIDTHS };
            self.cover_rays(
                (gram, noise),
                widths,
                if is_offset_told { &MOVES[..1] } else { &MOVES },
            );
        }
        self.find_basis();
        self.factorise(0.0);
    }

    /// The channel's in a burst.
    fn energy(&self, (gram, noise): (&[Complex32], Chance)) -> f32 {
        let count = self.times.len();
        let all = gram.iter().step_by(count + 1).map(|own| own.re).sum::<f32>() / count as f32;
        (all - noise.energy).max(noise.deviation)
    }

    /// A prediction fails on rays beyond its spectrum, which neighbouring bursts do not show. This takes the spectrum under
    /// which all bursts are likeliest.
    fn cover_rays(&mut self, (gram, noise): (&[Complex32], Chance), widths: &[f32], moves: &[f32]) {
        let (count, energy) = (self.times.len(), self.energy((gram, noise)));
        let mut best = (f64::MAX, self.offset, self.shift);
        for width in widths {
            self.shift = self.doppler * width;
            self.factorise((noise.energy / energy).into());
            let volume: f64 = self.factor.iter().step_by(count + 1).map(|own| 2.0 * own.ln()).sum();
            for offset in moves.iter().map(|own| self.offset + own * self.doppler) {
                let mut cost = volume;
                for (i, row) in gram.chunks_exact(count).enumerate() {
                    let mut column = [0.0; MOST_BURSTS];
                    for ((value, inner), time) in column.iter_mut().zip(row).zip(&self.times) {
                        let back = Complex32::cis(-TAU * offset * (self.times[i] - time));
                        *value = f64::from((inner * back).re / energy);
                    }
                    self.solve(&mut column[..count]);
                    cost += column[i];
                }
                if cost < best.0 {
                    best = (cost, offset, self.shift);
                }
            }
        }
        (_, self.offset, self.shift) = best;
    }

    /// From neighbouring bursts, which confuse a turn with fading. That is allowed for, unless the spectrum `is_sought` after this.
    fn measure(
        &mut self,
        (gram, noise): (&[Complex32], Chance),
        is_offset_told: bool,
        is_sought: bool,
    ) {
        let confusion = f32::from(!is_sought);
        let (times, count, cells) = (&self.times, self.times.len(), noise.energy);
        let energy = self.energy((gram, noise));
        // Each pair of neighbours, with the time between them, their inner product and their mean energy.
        let pairs = || {
            (1..count).map(|b| {
                let energies = gram[b * (count + 1)].re.midpoint(gram[(b - 1) * (count + 1)].re);
                ((times[b] - times[b - 1]).max(0.5), gram[b * count + b - 1], energies)
            })
        };
        let [squares, fourths] =
            [2, 4].map(|power| pairs().map(|(lag, ..)| lag.powi(power)).sum::<f32>());
        let back = |offset: f32, lag: f32| Complex32::cis(-TAU * offset * lag);
        let change = |offset: f32| {
            let each = pairs().map(|(lag, inner, energies)| {
                lag * lag * (energies - cells - (inner * back(offset, lag)).re)
            });
            each.sum::<f32>() / (squares * energy)
        };
        let (lag, centre) = ((fourths / squares).sqrt(), self.offset);
        let error = (noise.deviation * fourths.sqrt() / squares + NOISE_UNCERTAINTY as f32 * cells)
            / energy;

        if !is_offset_told {
            // The nearest bursts have no aliases, and the others are more exact.
            let deviation = ((1.0 + 0.5 * cells / energy) / energy).sqrt();
            let least = pairs().map(|(lag, ..)| lag).fold(f32::MAX, f32::min);
            let nearest: Complex32 = pairs()
                .filter(|own| own.0 == least)
                .map(|(lag, inner, _)| inner * back(centre, lag))
                .sum();
            let rough = centre + evident(nearest.arg(), 2.0 * deviation) / (TAU * least);
            let fine = rough
                + pairs()
                    .map(|(lag, inner, _)| lag * (inner * back(rough, lag)).arg())
                    .sum::<f32>()
                    / (TAU * squares);
            let (chance, fading) = (
                deviation / (TAU * squares.sqrt()),
                evident(change(fine).max(0.0), 2.0 * error) / CHANGE_OF_FADING,
            );
            let doubt = confusion * (fading * fading / (count - 1) as f32).powi(2);
            self.offset = centre + evident(fine - centre, 2.0 * chance) / (1.0 + doubt);
            self.is_evident = fine.abs() > 2.0 * CHANCE_ERRORS as f32 * chance;
        }
        let found = change(self.offset).max(0.0);
        let usual = (0.5 * TAU * HIDDEN_SHARE * USUAL_DOPPLER as f32 * lag).powi(2);
        // A large turn may hide a part of the fading.
        let hidden = 1.0
            + confusion * (TAU * (self.offset - centre) * lag).powi(2)
                / (1.0 + found / CHANGE_OF_FADING).powi(2);
        let likely = evident(found, 2.0 * error) * hidden + (HIDDEN_SHARE * error).min(usual);
        // The inverse of 1 − J₀, up to its first peak.
        let shift = |change: f32| {
            2.0 * change.sqrt() * (1.0 + change / 8.0 + 0.078 * change * change) / (TAU * lag)
        };
        self.doppler = shift(likely.clamp(LEAST_CHANGE, 1.3));
        self.least_doppler = shift((found - CHANCE_ERRORS as f32 * error).clamp(0.0, 1.3));
        self.is_evident |= self.least_doppler > 0.0;
        (self.lag, self.rough) =
            (lag.into(), ROUGH_SHARE * f64::from(likely.clamp(LEAST_CHANGE, 1.0)));
    }

    /// Orthonormal polynomials at the bursts' times. Each is the one before times the time, without all earlier ones.
    fn find_basis(&mut self) {
        let Self { times, basis, .. } = self;
        let count = times.len();
        refill(basis, std::iter::repeat_n((count as f64).sqrt().recip(), count * count));
        for term in 1..count {
            let (earlier, own) = basis[..(term + 1) * count].split_at_mut(term * count);
            for (b, value) in own.iter_mut().enumerate() {
                // Bursts of one time would give no new polynomial.
                *value = earlier[(term - 1) * count + b]
                    * (f64::from(times[b] - times[count / 2]) + 1e-3 * b as f64);
            }
            for other in earlier.chunks_exact(count).chain(earlier.chunks_exact(count)) {
                let part = dot(own, other);
                own.iter_mut().zip(other).for_each(|(value, other)| *value -= part * other);
            }
            let size = dot(own, own).sqrt();
            own.iter_mut().for_each(|value| *value /= size);
        }
    }

    fn correlation(&self, lag: f32) -> f64 {
        let smooth = libm::j0(std::f64::consts::TAU * f64::from(self.shift) * f64::from(lag));
        smooth + self.rough * ((-f64::from(lag.abs()) / self.lag).exp() - smooth)
    }

    /// With so much `noise` on each burst.
    fn factorise(&mut self, noise: f64) {
        let count = self.times.len();
        refill(&mut self.factor, std::iter::repeat_n(0.0, count * count));
        for i in 0..count {
            for j in 0..=i {
                let [own, other] = [i, j].map(|row| &self.factor[row * count..][..j]);
                let left = self.correlation(self.times[i] - self.times[j]) - dot(own, other);
                self.factor[i * count + j] = if i == j {
                    (left + noise).max(1e-13).sqrt()
                } else {
                    left / self.factor[j * (count + 1)]
                };
            }
        }
    }

    /// Applies the inverse of the bursts' correlation, and gives the product of the `values` with the result.
    fn solve(&self, values: &mut [f64]) -> f64 {
        let count = values.len();
        let diagonal = |i: usize| self.factor[i * (count + 1)];
        for i in 0..count {
            values[i] = (values[i] - dot(&self.factor[i * count..][..i], values)) / diagonal(i);
        }
        let product = dot(values, values);
        for i in (0..count).rev() {
            let known: f64 = (i + 1..count).map(|j| self.factor[j * count + i] * values[j]).sum();
            values[i] = (values[i] - known) / diagonal(i);
        }
        product
    }

    /// The factor on each burst that gives a term.
    pub(super) fn weights(&self, term: usize) -> impl Iterator<Item = Complex32> + Clone {
        let own = self.basis[term * self.times.len()..].iter().zip(&self.times);
        own.map(|(&weight, time)| Complex32::from_polar(weight as f32, -TAU * self.offset * time))
    }

    /// Writes each term's factor at a `time`, and gives the share of the channel there that the bursts do not decide.
    pub(super) fn courses(&self, time: f32, courses: &mut [Complex32]) -> f32 {
        let (count, mut weights) = (self.times.len(), [0.0; MOST_BURSTS]);
        let weights = &mut weights[..count];
        for (weight, burst) in weights.iter_mut().zip(&self.times) {
            *weight = self.correlation(time - burst);
        }
        let decided = self.solve(weights);
        let turn = Complex32::cis(TAU * self.offset * time);
        courses
            .iter_mut()
            .zip(self.basis.chunks_exact(count))
            .for_each(|(course, term)| *course = turn * dot(term, weights) as f32);
        (1.0 - decided).max(0.0) as f32
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_offset_and_the_shift_are_found_and_the_courses_follow_a_ray() {
        let (times, offset, shift) = ([2.0, 5.0, 8.0, 11.0f32], 0.02, 0.015);
        let entry = |at: usize| {
            let lag = times[at / 4] - times[at % 4];
            Complex32::from_polar(1e6 * libm::j0f(TAU * shift * lag), TAU * offset * lag)
                + f32::from(lag == 0.0)
        };
        let mut motion = Motion::default();
        motion.fit(
            times.into_iter(),
            (&Vec::from_iter((0..16).map(entry)), Chance::new(1.0, 0.0, 1)),
            None,
            None,
            false,
        );
        assert!(
            (motion.offset - offset).abs() < 1e-4
                && (motion.doppler / shift - 1.0).abs() < 0.1
                && motion.is_evident
        );

        let ray = |time: f32| Complex32::cis(TAU * (offset + 0.7 * shift) * time);
        let term = |index: usize| {
            motion
                .weights(index)
                .zip(times)
                .map(|(weight, time)| weight * ray(time))
                .sum::<Complex32>()
        };
        for s in 0..14 {
            let mut courses = [Complex32::ZERO; 4];
            let open = motion.courses(s as f32, &mut courses);
            let found: Complex32 =
                courses.iter().enumerate().map(|(index, course)| course * term(index)).sum();
            assert!((found - ray(s as f32)).norm_sqr() < open + 1e-8 && open < 2e-3, "{s}: {open}");
        }
    }
}
