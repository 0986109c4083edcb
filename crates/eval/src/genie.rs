//! The estimator that knows each channel's own covariance.

use qchest_core::{Complex32, Result, Samples, Toeplitz, internal::check};
use qchest_quant::{
    EstimatorConfig, Receiver,
    internal::{AdaptiveInference, Link},
};
use rayon::prelude::*;

/// Rows that share one set-up of scratch memory.
const CHUNK: usize = 128;

/// The paper's Buss-genie or, with [`Method::Ep`](qchest_quant::Method::Ep), the genie with
/// expectation propagation. `covariance(t)` is the covariance that channel `t` was drawn from.
///
/// This is no [`Estimator`](qchest_core::Estimator), since it needs more than the observation.
pub fn genie_estimates(
    observations: &Samples,
    covariance: impl Fn(usize) -> Toeplitz + Sync,
    receiver: &Receiver,
    config: EstimatorConfig,
) -> Result<Samples> {
    observations.power()?;
    let first = covariance(0);
    let (array, power) = (first.geometry(), first.lags()[0].re);
    let (link, antennas, width) =
        (Link::new(receiver, power, config)?, array.antennas(), observations.width());
    check::length(
        "the length of an observation (antennas × pilots)",
        antennas * link.pilots(),
        width,
    )?;
    AdaptiveInference::check_memory(&link, array, true)?;
    let mut estimates = vec![Complex32::ZERO; observations.len() * antennas];
    let chunks = estimates
        .par_chunks_mut(CHUNK * antennas)
        .zip(observations.as_slice().par_chunks(CHUNK * width));
    chunks.enumerate().try_for_each(|(chunk, (estimates, observations))| -> Result<()> {
        let mut inference = AdaptiveInference::new(&link, array);
        for (t, (h, r)) in
            estimates.chunks_exact_mut(antennas).zip(observations.chunks_exact(width)).enumerate()
        {
            let own = covariance(chunk * CHUNK + t);
            check::length(
                "the number of a covariance's rows of antennas",
                array.rows(),
                own.geometry().rows(),
            )?;
            check::length("the size of a covariance", antennas, own.geometry().antennas())?;
            let lags: Vec<_> = own.lags().iter().map(|lag| lag / power).collect();
            let scaled: Vec<_> = r.iter().map(|r| r * link.input_scale).collect();
            inference.toeplitz((&lags, 0.0), &scaled, h, None)?;
            h.iter_mut().for_each(|h| *h *= link.output_scale);
        }
        Ok(())
    })?;
    Samples::new(estimates, antennas)
}
