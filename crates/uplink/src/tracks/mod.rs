//! A user's several vectors under the prior of one.
//!
//! A user's covariance lasts far longer than its fading. So its vectors share one draw of whatever the prior leaves open, such as
//! a mixture's component, and differ as a [`Motion`] says. The estimate is the mean over all motions, by their likelihood.

mod motion;

use std::sync::Arc;

use motion::Motion;
use qchest_core::{
    Complex32, Denoiser, DenoiserKernel, Result, Samples,
    internal::{Buffer, Lhs, Product, padded, row_power, simd},
};
use qchest_quant::internal::{Average, shuffled};

use crate::Vectors;

/// A mode counts as noise if all the energy that it can have is below this share of one entry's noise.
const BURIED_SHARE: f32 = 0.05;
/// A motion with less than this share of the largest weight is left out. That costs under 0.01 dB.
const LEAST_WEIGHT: f32 = 0.01;
/// Users in a rehearsal have Doppler shifts of up to so many turns a snapshot, unless one is told.
const REHEARSED_DOPPLER: f64 = 0.1;
/// Along a user's array, its paths turn by up to this much: half a wavelength's worth.
const REHEARSED_TURNS_AN_ANTENNA: f64 = 0.5;
/// They share so many shifts.
const REHEARSED_SHIFTS: usize = 8;

/// The denoiser. Its kernel takes the vectors that are seen, under the mean of their noise variances, and gives all vectors with a
/// variance for each.
pub(crate) struct Tracks {
    prior: Arc<dyn Denoiser>,
    motions: Arc<[Motion]>,
    counts: [usize; 2],
}

impl Tracks {
    /// What makes one for these vectors of any prior. With a single vector, the prior stays as it is.
    pub(crate) fn for_any(
        vectors: Vectors,
    ) -> Result<impl Fn(Arc<dyn Denoiser>) -> Arc<dyn Denoiser>> {
        let counts = vectors.counts();
        let motions: Arc<[Motion]> =
            if counts == [1, 1] { [].into() } else { Motion::all(vectors)?.into() };
        Ok(move |prior| -> Arc<dyn Denoiser> {
            if motions.is_empty() {
                prior
            } else {
                Arc::new(Self { prior, motions: motions.clone(), counts })
            }
        })
    }
}

/// So many rows of all users' vectors that are seen. Each user has rows of as many `draws` of its prior, which are taken for the
/// modes of its motion. Not part of the public interface.
pub fn rehearsed(draws: &[&Samples], rows: usize, vectors: Vectors) -> Result<Samples> {
    let (size, draws) = (draws[0].width(), shuffled(draws, rows)?);
    let (seen, doppler, most) = match vectors {
        Vectors::One => return Ok(draws),
        Vectors::Snapshots { seen, doppler, .. } => (seen, doppler, REHEARSED_DOPPLER),
        Vectors::Antennas(count) => (count, None, REHEARSED_TURNS_AN_ANTENNA),
    };
    let usual = |at: usize| most * (at as f64 + 0.5) / REHEARSED_SHIFTS as f64;
    let motion = |at| Motion::clarke([seen; 2], doppler.unwrap_or(usual(at)));
    let motions = (0..REHEARSED_SHIFTS).map(motion).collect::<Result<Vec<_>>>()?;
    let (antennas, mut values) = (size / seen, vec![Complex32::ZERO; draws.as_slice().len()]);
    let users = draws.width() / size;
    let tracks = values.chunks_exact_mut(size).zip(draws.as_slice().chunks_exact(size));
    for (at, (track, draws)) in tracks.enumerate() {
        let motion = &motions[(at / users + at % users) % REHEARSED_SHIFTS];
        for (s, vector) in track.chunks_exact_mut(antennas).enumerate() {
            for (&factor, draw) in motion.factors(s).iter().zip(draws.chunks_exact(antennas)) {
                simd::add_turned(vector, factor.into(), draw);
            }
        }
    }
    Samples::new(values, draws.width())
}

impl Denoiser for Tracks {
    fn antennas(&self) -> usize {
        self.prior.antennas()
    }

    fn power(&self) -> f64 {
        self.prior.power()
    }

    fn kernel(&self) -> Box<dyn DenoiserKernel + '_> {
        let ([seen, all], stride) = (self.counts, padded(2 * self.antennas()));
        Box::new(TracksKernel {
            tracks: self,
            prior: self.prior.kernel(),
            stride,
            seen: Buffer::zeros(seen * stride),
            product: Buffer::zeros(all * stride),
            draws: Vec::new(),
            noises: Vec::new(),
        })
    }
}

struct TracksKernel<'a> {
    tracks: &'a Tracks,
    prior: Box<dyn DenoiserKernel + 'a>,
    /// The distance between the rows of the next two.
    stride: usize,
    seen: Buffer,
    product: Buffer,
    /// Under the motion last analysed: the draws that are not buried, in these noises.
    draws: Vec<Complex32>,
    noises: Vec<f32>,
}

/// One user's vectors, in white noise.
#[derive(Clone, Copy)]
struct Track {
    noise: f32,
    /// Per entry, with the noise.
    power: f64,
}

impl TracksKernel<'_> {
    fn analyse(&mut self, motion: &Motion, track: Track) {
        let (antennas, seen) = (self.tracks.antennas(), self.tracks.counts[0]);
        let least = BURIED_SHARE * track.noise / (antennas as f32 * (track.power as f32).max(1.0));
        let modes = motion.powers.partition_point(|&power| power > least).max(1);
        let (lhs, rhs) = (Lhs::Rows(&motion.analysis, seen), (&*self.seen, self.stride));
        Product { rows: modes, columns: self.stride, depth: seen, lhs, rhs }
            .write(&mut self.product);
        self.draws.clear();
        for row in self.product.chunks_exact(self.stride).take(modes) {
            self.draws.extend_from_slice(bytemuck::cast_slice(&row[..2 * antennas]));
        }
        self.noises =
            Vec::from_iter(motion.powers[..modes].iter().map(|power| track.noise / power));
    }

    /// The log of a motion's weight, but for a constant.
    fn weigh(&mut self, motion: &Motion, track: Track) -> f64 {
        self.analyse(motion, track);
        let (antennas, seen) = (self.tracks.antennas(), self.tracks.counts[0]);
        let noise = f64::from(track.noise);
        let modes = || self.draws.chunks_exact(antennas).map(row_power).zip(&self.noises);
        // A prior that has no likelihood counts as white, at the power that the track shows.
        let white = |(power, &own): (f64, &f32)| {
            let variance = (track.power - noise).max(0.0) + f64::from(own);
            -(antennas as f64) * (variance.ln() + power / variance)
        };
        let of_modes = self.prior.evidence(&self.draws, &self.noises);
        let of_modes = of_modes.unwrap_or_else(|| modes().map(white).sum());
        // All else is noise, and each draw counts in the units of the track.
        let rest = seen as f64 * track.power / noise
            + modes()
                .map(|(power, &own)| -power / f64::from(own) - f64::from(own).ln())
                .sum::<f64>();
        f64::from(motion.log_prior) + of_modes - antennas as f64 * rest
    }

    /// Leaves the estimate under one motion as the product, and gives its variances.
    fn estimate(&mut self, motion: &Motion, track: Track) -> Result<Vec<f32>> {
        self.analyse(motion, track);
        let (antennas, modes, all) =
            (self.tracks.antennas(), self.noises.len(), self.tracks.counts[1]);
        let (mut means, mut errors) = (self.draws.clone(), self.noises.clone());
        self.prior.run_together(&self.draws, &self.noises, &mut means, &mut errors)?;
        let mut found = Buffer::zeros(modes * self.stride);
        for (to, from) in found.chunks_exact_mut(self.stride).zip(means.chunks_exact(antennas)) {
            to[..2 * antennas].copy_from_slice(bytemuck::cast_slice(from));
        }
        let (lhs, rhs) =
            (Lhs::Rows(&motion.synthesis, motion.powers.len()), (&*found, self.stride));
        Product { rows: all, columns: self.stride, depth: modes, lhs, rhs }
            .write(&mut self.product);
        // What the modes leave open has the power of a draw.
        let power = row_power(&means) as f32 + simd::sum(&errors) / modes as f32;
        let variance = |s: usize| {
            let factors = &motion.factors(s)[..modes];
            let known: f32 = factors.iter().zip(&errors).map(|(b, error)| b * b * error).sum();
            known + power * (1.0 - simd::dot(factors, factors)).max(0.0)
        };
        Ok((0..all).map(variance).collect())
    }
}

impl DenoiserKernel for TracksKernel<'_> {
    fn run(
        &mut self,
        noisy: &[Complex32],
        noise: &[f32],
        means: &mut [Complex32],
        variances: &mut [f32],
    ) -> Result<()> {
        let (Tracks { motions, counts: [seen, all], .. }, antennas) =
            (self.tracks, self.tracks.antennas());
        let each = noise.len() / (variances.len() / all);
        let inputs = noisy.chunks_exact(seen * antennas).zip(noise.chunks_exact(each));
        let outputs = means.chunks_exact_mut(all * antennas).zip(variances.chunks_exact_mut(*all));
        for ((noisy, noise), (means, variances)) in inputs.zip(outputs) {
            for (to, from) in
                self.seen.chunks_exact_mut(self.stride).zip(noisy.chunks_exact(antennas))
            {
                to[..2 * antennas].copy_from_slice(bytemuck::cast_slice(from));
            }
            let track = Track { noise: simd::sum(noise) / each as f32, power: row_power(noisy) };
            let logs = Vec::from_iter(motions.iter().map(|motion| self.weigh(motion, track)));
            let top = logs.iter().copied().fold(f64::MIN, f64::max);
            let mut averages = vec![Average::default(); *all];
            means.fill(Complex32::ZERO);
            for (motion, log) in motions.iter().zip(logs) {
                let weight = (log - top).exp() as f32;
                if weight < LEAST_WEIGHT {
                    continue;
                }
                let errors = self.estimate(motion, track)?;
                let vectors = means
                    .chunks_exact_mut(antennas)
                    .zip(self.product.chunks_exact_mut(self.stride));
                for ((mean, own), (average, error)) in vectors.zip(averages.iter_mut().zip(errors))
                {
                    average.add(
                        bytemuck::cast_slice_mut(mean),
                        &mut own[..2 * antennas],
                        weight,
                        error,
                    );
                }
            }
            variances.iter_mut().zip(averages).for_each(|(to, from)| *to = from.variance());
        }
        Ok(())
    }
}
