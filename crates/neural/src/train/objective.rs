//! Each architecture's loss on a batch.

use qchest_core::{Result, Seed};

use super::{
    data::Batch,
    elbo,
    graph::{Graph, values},
    spectral_loss::SpectralLoss,
};
use crate::{Architecture, Network};

/// The rows of a batch that one thread works on at a time. Each shard has a graph of its own, so
/// smaller ones would cost more than they gain.
pub(super) fn shard_rows(architecture: Architecture) -> usize {
    match architecture {
        Architecture::Spectral => 16,
        _ => 64,
    }
}

/// The loss summed over the batch and, if it is asked for, its gradient by the parameters.
pub(super) fn evaluate(
    network: &Network,
    batch: &Batch,
    seed: Seed,
    with_gradient: bool,
) -> Result<(f64, Vec<f32>)> {
    let (antennas, pilots) = (network.geometry.antennas(), network.pilots.count());
    let graph = Graph::new(
        &network.architecture.shapes(network.geometry, pilots)?,
        &network.parameters,
        with_gradient,
    );
    let features = graph.constant(batch.features.clone(), batch.features.len() / batch.len());
    let (loss, value) = match network.architecture {
        Architecture::Vae { .. } => (elbo::loss(&graph, batch, features, seed)?, None),
        Architecture::Dnn { .. } => {
            let error = graph.dnn(features)
                - graph.constant(bytemuck::cast_slice(&batch.transformed).to_vec(), 2 * antennas);
            ((error.clone() * error).sum() / antennas as f32, None)
        }
        Architecture::Spectral => {
            let (output, bins) = (graph.spectral(features), 2 * antennas);
            let (outputs, mut loss) = (values(output.clone())?, SpectralLoss::new(network));
            let mut slopes = vec![0.0; outputs.len()];
            let mut total = 0.0;
            for (t, (output, slopes)) in
                outputs.chunks_exact(bins).zip(slopes.chunks_exact_mut(bins)).enumerate()
            {
                let observation = &batch.observations[t * antennas * pilots..][..antennas * pilots];
                total += loss.evaluate(
                    output,
                    (
                        &batch.channels[t * antennas..][..antennas],
                        observation,
                        batch.noise_variances[t],
                    ),
                    slopes,
                );
            }
            // Linear in the output, with the true loss's gradient.
            ((output * graph.constant(slopes, bins)).sum(), Some(total))
        }
    };
    let value = match value {
        Some(value) => value,
        None => values(loss.clone())?[0].into(),
    };
    Ok((value, if with_gradient { graph.gradient(&loss)? } else { Vec::new() }))
}
