//! Inference when each observation comes with a stationary covariance of its own: from a network,
//! or from a genie.

use qchest_core::{
    Complex32, Complex64, Geometry, Matrix, Result,
    internal::{Dft, check, linalg, narrow, simd, widen},
};

use super::rehearsal::blend;
use crate::{
    Bussgang, Method,
    ep::{Ep, LowRank},
    linear::bussgang::LinearModel,
    linear::circulant::CirculantModel,
    linear::levinson::Levinson,
    moments::output::OutputLaw,
    receiver::link::Link,
};

/// Estimates one observation at a time, in the units of a [`Link`].
pub struct AdaptiveInference<'a> {
    link: &'a Link,
    array: Geometry,
    circulant: CirculantModel<'a>,
    dft: Dft<f32>,
    transformed: Vec<Complex32>,
    law: OutputLaw<'a>,
    levinson: Levinson,
    doubled_dft: Dft<f64>,
    /// Two vectors on the doubled grid.
    work: [Vec<Complex64>; 2],
    ep: Option<(Ep<'a>, LowRank)>,
    /// EP's estimate, and how far the linear one moves towards it.
    refined: Vec<Complex32>,
    ep_share: f32,
}

impl<'a> AdaptiveInference<'a> {
    /// Checks that every thread can have one. `is_toeplitz` says which of the two covariances it will meet.
    pub fn check_memory(link: &Link, array: Geometry, is_toeplitz: bool) -> Result<()> {
        let (antennas, pilots) = (array.antennas() as f64, link.pilots() as f64);
        let circulant = 16.0 * pilots * pilots * antennas;
        let dense = if is_toeplitz { 48.0 * (pilots * antennas).powi(2) } else { 0.0 };
        let ep = if link.config.method == Method::Ep { 80.0 * antennas * antennas } else { 0.0 };
        let threads = rayon::current_num_threads() as f64;
        check::memory("a covariance for each observation", threads * (circulant + dense + ep))
    }

    /// Sets up plans and scratch memory.
    pub fn new(link: &'a Link, array: Geometry) -> Self {
        let antennas = array.antennas();
        Self {
            link,
            array,
            circulant: CirculantModel::new(link, array),
            dft: Dft::new(array),
            transformed: vec![Complex32::ZERO; antennas * link.pilots()],
            law: OutputLaw::new(link.receiver.quantizer(), link.config.moments, link.pilots()),
            levinson: Levinson::new(array),
            doubled_dft: Dft::new(array.doubled()),
            work: std::array::from_fn(|_| vec![Complex64::ZERO; array.doubled().antennas()]),
            ep: (link.config.method == Method::Ep)
                .then(|| (Ep::new(link, antennas), LowRank::with_room(antennas))),
            refined: vec![Complex32::ZERO; antennas],
            ep_share: 1.0,
        }
    }

    /// The same, but only this share of EP's correction is applied.
    pub fn with_ep_share(self, ep_share: f32) -> Self {
        Self { ep_share, ..self }
    }

    /// Moves a linear estimate towards EP's, if that has settled and given its variance as `refined`.
    fn correct(
        &self,
        refined: Option<f32>,
        estimate: &mut [Complex32],
        variance: Option<&mut f32>,
    ) {
        if let Some(refined) = refined {
            let variance = variance.map_or(&mut [][..], std::slice::from_mut);
            blend((estimate, variance), (&self.refined, &[refined]), self.ep_share);
        }
    }

    /// Estimates under the circulant covariance with these eigenvalues.
    pub fn circulant(
        &mut self,
        spectrum: &[f64],
        observation: &[Complex32],
        estimate: &mut [Complex32],
        mut variance: Option<&mut f32>,
    ) {
        self.circulant.set(spectrum);
        let bins = estimate.len();
        self.transformed.copy_from_slice(observation);
        self.dft.forward(&mut self.transformed);
        estimate.fill(Complex32::ZERO);
        let (scale, filter) = ((bins as f64).recip(), self.circulant.filter());
        simd::run(
            #[inline(always)]
            || {
                for (filter, block) in
                    filter.chunks_exact(bins).zip(self.transformed.chunks_exact(bins))
                {
                    for ((h, w), r) in estimate.iter_mut().zip(filter).zip(block) {
                        *h += narrow(w * scale) * r;
                    }
                }
            },
        );
        self.dft.inverse(estimate);
        let refined = self.ep.as_mut().and_then(|(ep, prior)| {
            let white = spectrum.iter().copied().fold(f64::INFINITY, f64::min);
            prior.set_stationary(
                (self.array, self.array),
                self.circulant.channel_lags(),
                white,
                self.link,
            );
            ep.observe(observation);
            ep.refine(prior, &mut self.refined)
        });
        if let Some(variance) = &mut variance {
            **variance = self.circulant.error_variance(spectrum) as f32;
        }
        self.correct(refined, estimate, variance);
    }

    /// Estimates under the Toeplitz covariance with these lags on the doubled grid. `white` is a
    /// known lower bound on its eigenvalues.
    pub fn toeplitz(
        &mut self,
        (lags, white): (&[Complex64], f64),
        observation: &[Complex32],
        estimate: &mut [Complex32],
        mut variance: Option<&mut f32>,
    ) -> Result<()> {
        let refined = self.ep.as_mut().and_then(|(ep, prior)| {
            prior.set_stationary((self.array, self.array.doubled()), lags, white, self.link);
            ep.observe(observation);
            ep.refine(prior, &mut self.refined)
        });
        if let Some(refined) = refined.filter(|_| self.ep_share == 1.0) {
            estimate.copy_from_slice(&self.refined);
            if let Some(variance) = variance {
                *variance = refined;
            }
            return Ok(());
        }
        self.law.set_variances(self.link.receiver.input_variances(lags[0].re));
        let single_line = self.link.pilots() == 1 && self.array.is_linear();
        if !(single_line && variance.is_none() && self.by_levinson(lags, observation, estimate)) {
            self.by_cholesky(lags, observation, estimate, variance.as_deref_mut())?;
        }
        self.correct(refined, estimate, variance);
        Ok(())
    }

    /// The linear estimate for one pilot on a line, where C_r is Toeplitz. Returns whether it
    /// worked.
    fn by_levinson(
        &mut self,
        lags: &[Complex64],
        observation: &[Complex32],
        estimate: &mut [Complex32],
    ) -> bool {
        let [solved, other] = &mut self.work;
        self.law.block_lags(&self.link.receiver, (0, 0), lags, other);
        if !self.levinson.factor(other) {
            return false;
        }
        solved.fill(Complex64::ZERO);
        solved.iter_mut().zip(observation).for_each(|(to, &from)| *to = widen(from));
        self.doubled_dft.forward(solved);
        self.levinson.solve(solved);
        other.copy_from_slice(lags);
        self.doubled_dft.forward(other);
        solved.iter_mut().zip(other.iter()).for_each(|(x, power)| *x *= power);
        self.doubled_dft.inverse(solved);
        let factor =
            self.link.receiver.pilots().symbols()[0].conj() * self.law.gain(0) / lags.len() as f64;
        estimate.iter_mut().zip(solved.iter()).for_each(|(h, x)| *h = narrow(x * factor));
        true
    }

    fn by_cholesky(
        &mut self,
        lags: &[Complex64],
        observation: &[Complex32],
        estimate: &mut [Complex32],
        variance: Option<&mut f32>,
    ) -> Result<()> {
        let (array, grid, receiver) = (self.array, self.array.doubled(), &self.link.receiver);
        let (antennas, size) = (estimate.len(), observation.len());
        // Only the lower triangle is filled in, and only that is read.
        let mut covariance = linalg::zeros(size, size);
        for p in 0..self.link.pilots() {
            for q in 0..=p {
                self.law.block_lags(receiver, (p, q), lags, &mut self.work[0]);
                for i in 0..antennas {
                    let row =
                        &mut covariance.as_mut_slice()[(p * antennas + i) * size + q * antennas..];
                    (0..antennas).for_each(|j| row[j] = self.work[0][array.lag(grid, i, j)]);
                }
            }
        }
        let gains = (0..size).map(|i| self.law.gain(i / antennas)).collect();
        let (bussgang, channel) =
            (Bussgang { gains, covariance }, linalg::from_lags(array, grid, lags));
        let factor = match variance {
            None => linalg::Cholesky::new(&bussgang.covariance)?,
            Some(variance) => {
                let model = LinearModel::from_parts(&channel, receiver, &bussgang)?;
                *variance = model.error_variance as f32;
                model.factor
            }
        };
        let solved = factor.solve(&Matrix::from_fn(size, 1, |i, _| widen(observation[i])));
        let conjugate = linalg::product(
            &linalg::adjoint(&solved),
            &bussgang.cross_covariance(&channel, receiver),
        );
        estimate.iter_mut().zip(conjugate.as_slice()).for_each(|(h, x)| *h = narrow(x.conj()));
        Ok(())
    }
}
