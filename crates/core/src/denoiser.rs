//! A prior as a denoiser of white noise.

use rayon::prelude::*;

use crate::{Complex32, Error, Estimates, Result, Samples, estimator::TILE, internal::check};

/// Takes x = h + white noise, of any variance, to the posterior mean of h and its error variance.
/// That is all that the loop for several users needs of a prior. It is immutable, and can be shared
/// between threads.
///
/// ```
/// use qchest_core::{Complex32, Denoiser, DenoiserKernel, Result, Samples};
///
/// /// Independent antennas of power four.
/// struct White;
///
/// impl Denoiser for White {
///     fn antennas(&self) -> usize {
///         2
///     }
///
///     fn power(&self) -> f64 {
///         4.0
///     }
///
///     fn kernel(&self) -> Box<dyn DenoiserKernel + '_> {
///         Box::new(White)
///     }
/// }
///
/// impl DenoiserKernel for White {
///     fn run(&mut self, x: &[Complex32], noise: &[f32], h: &mut [Complex32], error: &mut [f32]) -> Result<()> {
///         h.iter_mut().zip(x).enumerate().for_each(|(at, (h, x))| *h = x / (1.0 + noise[at / 2]));
///         error.iter_mut().zip(noise).for_each(|(error, noise)| *error = noise / (1.0 + noise));
///         Ok(())
///     }
/// }
///
/// let found = White.denoise(&Samples::new(vec![Complex32::ONE; 2], 2)?, &[4.0])?;
/// assert_eq!((found.channels.as_slice()[0].re, found.variances[0]), (0.5, 2.0));
/// # Ok::<(), qchest_core::Error>(())
/// ```
pub trait Denoiser: Send + Sync {
    /// The length of a channel, N.
    fn antennas(&self) -> usize;

    /// The channels' mean power per antenna.
    fn power(&self) -> f64;

    /// For implementors: the computation, with fresh scratch memory.
    fn kernel(&self) -> Box<dyn DenoiserKernel + '_>;

    /// Denoises the (T, N) rows in parallel, each under its own noise variance per antenna. All are
    /// in the channels' units.
    fn denoise(&self, noisy: &Samples, noise_variances: &[f64]) -> Result<Estimates> {
        let (antennas, power) = (self.antennas(), self.power());
        check::length("the length of a channel", antennas, noisy.width())?;
        check::length("the number of noise variances", noisy.len(), noise_variances.len())?;
        let noise: Vec<f32> = noise_variances.iter().map(|noise| (noise / power) as f32).collect();
        if !noise.iter().all(|noise| (1e-12..=1e12).contains(noise)) {
            let reason = "each must be between 10⁻¹² and 10¹² times the channel power";
            return Err(Error::invalid("noise variances", reason));
        }
        let noisy = noisy.clone().scaled(power.sqrt().recip())?;
        let mut means = vec![Complex32::ZERO; noisy.as_slice().len()];
        let mut variances = vec![0.0; noise.len()];
        let inputs = noisy.as_slice().par_chunks(TILE * antennas).zip(noise.par_chunks(TILE));
        let outputs = means.par_chunks_mut(TILE * antennas).zip(variances.par_chunks_mut(TILE));
        inputs.zip(outputs).try_for_each_init(
            || self.kernel(),
            |kernel, ((noisy, noise), (means, variances))| {
                kernel.run(noisy, noise, means, variances)
            },
        )?;
        variances.iter_mut().for_each(|v| *v = ((f64::from(*v) * power) as f32).min(f32::MAX));
        let means = Samples::new(means, antennas).map_err(|_| check::overflow())?;
        Ok(Estimates { channels: means.scaled(power.sqrt())?, variances })
    }
}

/// The computation behind a [`Denoiser`]. Only implementors of that trait need this one.
pub trait DenoiserKernel: Send {
    /// Denoises consecutive rows, in units in which the channel power is one. Each row has a positive
    /// `noise` variance, and gets the expected squared error per antenna of its mean.
    fn run(
        &mut self,
        noisy: &[Complex32],
        noise: &[f32],
        means: &mut [Complex32],
        variances: &mut [f32],
    ) -> Result<()>;

    /// The same for draws of one user. They share whatever the prior leaves open of it, such as a mixture's component.
    #[doc(hidden)]
    fn run_together(
        &mut self,
        noisy: &[Complex32],
        noise: &[f32],
        means: &mut [Complex32],
        variances: &mut [f32],
    ) -> Result<()> {
        self.run(noisy, noise, means, variances)
    }

    /// The log of the density of such rows without its powers of π, if the prior has one.
    #[doc(hidden)]
    fn evidence(&mut self, _noisy: &[Complex32], _noise: &[f32]) -> Option<f64> {
        None
    }
}
