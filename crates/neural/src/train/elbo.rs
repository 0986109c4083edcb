//! The VAE's two losses: the negative ELBO of channels, and that of quantized observations.

use burn::tensor::Tensor;
use qchest_core::{Result, Seed, internal::random};
use qchest_quant::internal::Linearization;

use super::{
    data::Batch,
    graph::{Graph, values},
    slopes::with_slopes,
};

/// The standard normal draws of the reparameterisation.
pub(super) fn latent_noise(count: usize, seed: Seed) -> Vec<f32> {
    let mut rng = random::rng(seed.named("latent"));
    (0..count).map(|_| random::normal(&mut rng) as f32).collect()
}

/// The negative ELBO (`eq:elbo`) per antenna, summed over the batch, less its constants.
pub(super) fn loss(
    graph: &Graph,
    batch: &Batch,
    features: Tensor<2>,
    seed: Seed,
) -> Result<Tensor<1>> {
    let (mean, log_deviation) = graph.encode(features);
    let (latent, deviation) = (mean.dims()[1], log_deviation.clone().exp());
    let noise = graph.constant(latent_noise(batch.len() * latent, seed), latent);
    let log_variances = graph.decode(mean.clone() + deviation.clone() * noise);
    let divergence =
        ((mean.clone() * mean + deviation.clone() * deviation) * 0.5 - log_deviation).sum();
    let antennas = log_variances.dims()[1];
    let misfit = if batch.receivers.is_empty() {
        let powers =
            graph.constant(batch.transformed.iter().map(|x| x.norm_sqr()).collect(), antennas);
        (powers * log_variances.clone().neg().exp() + log_variances).sum()
    } else {
        observed_misfit(graph, batch, log_variances.exp())?
    };
    Ok((misfit + divergence) / antennas as f32)
}

/// The Gaussian negative log-likelihood of each pilot's block of the observations.
///
/// This stands in for `eq:vae_cr`. The block's spectrum is B²·(|a|²c + σ²) plus the distortion's
/// power, so its mean is the quantizer's true output power. B and the distortion depend on the mean
/// of c. They enter the graph as tangents at the present mean, which has their value and their
/// gradient without restating the quantizer's formulas in burn.
fn observed_misfit(graph: &Graph, batch: &Batch, variances: Tensor<2>) -> Result<Tensor<1>> {
    let antennas = variances.dims()[1];
    let pilots = batch.transformed.len() / (batch.len() * antennas);
    let mean = variances.clone().mean_dim(1);
    let present = values(mean.clone())?;
    let change = mean - graph.constant(present.clone(), 1);
    let of_pilot = |p: usize| {
        let tangents: Vec<_> = (batch.receivers.iter().zip(&present))
            .map(|(receiver, &power)| {
                let (energy, noise) =
                    (receiver.pilots().symbols()[p].norm_sqr(), receiver.noise_variance());
                with_slopes(power.into(), |power| {
                    let law = Linearization::new(receiver.quantizer(), energy * power + noise);
                    [law.gain * law.gain * energy, law.gain * law.gain * noise + law.distortion()]
                })
            })
            .collect();
        let [factor, offset] = [0, 1].map(|which| {
            let (value, slope) =
                tangents.iter().map(|t| (t[which].0 as f32, t[which].1 as f32)).unzip();
            graph.constant(value, 1) + graph.constant(slope, 1) * change.clone()
        });
        let spectrum = variances.clone() * factor + offset;
        let blocks = batch.transformed.chunks_exact(antennas).skip(p).step_by(pilots);
        let powers = graph.constant(blocks.flatten().map(|x| x.norm_sqr()).collect(), antennas);
        (powers / spectrum.clone() + spectrum.log()).sum()
    };
    Ok((1..pilots).fold(of_pilot(0), |sum, p| sum + of_pilot(p)) / pilots as f32)
}
