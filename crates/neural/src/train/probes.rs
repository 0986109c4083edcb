//! What a network keeps of its held-out rows.

use qchest_core::{Progress, Result, SampleSource, Samples, internal::linalg};
use qchest_quant::{EstimatorConfig, Gaussian, Receiver, internal::Probes};

use crate::Network;

/// Probes from the `held_out` channels, with the covariance of all others.
pub(super) fn of_channels(
    all: &dyn SampleSource,
    held_out: &Samples,
    power: f64,
    progress: &dyn Progress,
) -> Result<Probes> {
    let probes = Probes::new(held_out.rows(), power).coarse();
    if all.width() > Probes::MOST_ANTENNAS {
        return Ok(probes);
    }
    let others = (all.count() - held_out.len()) as f64;
    let whole = Gaussian::fit_source(all, progress)?;
    let mut covariance = whole.covariance().clone().scaled(all.count() as f64 / others);
    if let Ok(left_out) = held_out.covariance() {
        linalg::add_scaled(&mut covariance, -(held_out.len() as f64) / others, &left_out);
    }
    Ok(probes.with_covariance(Some(&covariance), power))
}

/// Stand-ins for the channels behind held-out observations. Those of the least noisy receiver are
/// nearest to the truth.
pub(super) fn of_observations(network: &Network, sets: &[(Samples, &Receiver)]) -> Result<Probes> {
    let sets = sets.iter().filter(|(observations, _)| !observations.is_empty());
    let best = sets.min_by(|a, b| a.1.noise_variance().total_cmp(&b.1.noise_variance()));
    let Some((observations, receiver)) = best else { return Ok(Probes::default()) };
    let estimator = network.prepare(receiver, EstimatorConfig::default())?;
    let channels = Probes::stand_ins(&estimator, observations, receiver)?;
    Ok(Probes::of_stand_ins(&channels, network.geometry.antennas(), network.power).coarse())
}
