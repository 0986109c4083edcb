//! Each architecture's loss on a batch.

use qchest_core::{Result, Seed};

use super::{
    data::Batch,
    descent::Lesson,
    elbo,
    graph::{Graph, values},
    source::Buffer,
    spectral_loss::SpectralLoss,
};
use crate::{Architecture, Network};

const VALIDATION_SHARD: usize = 128;

/// Hooks into a training run, for checkpoints and interruption. `&()` does nothing.
pub trait TrainingObserver: Sync {
    /// Called with each network that is the best so far.
    fn improved(&self, _network: &Network) {}

    /// Asked before each step. If it says yes, training ends with the best network so far.
    fn should_stop(&self) -> bool {
        false
    }
}

impl TrainingObserver for () {}

/// Learning to estimate behind a network's own receiver.
pub(super) struct Estimating<'a> {
    pub(super) untrained: &'a Network,
    pub(super) observer: &'a dyn TrainingObserver,
}

impl<'s> Lesson<'s> for Estimating<'_> {
    /// With the seed of its latent noise.
    type Shard = (Batch<'s>, Seed);

    /// Each shard has a graph of its own, so smaller ones would cost more than they gain.
    fn shard_rows(&self, with_gradient: bool) -> usize {
        match self.untrained.architecture {
            _ if !with_gradient => VALIDATION_SHARD,
            Architecture::Spectral => 16,
            _ => 64,
        }
    }

    fn shard(&self, buffer: &Buffer<'s>, rows: &[usize], seed: Seed) -> Result<Self::Shard> {
        Ok((
            buffer.batch(self.untrained, rows, seed)?,
            seed.child(buffer.origins[rows[0]].0 as u64),
        ))
    }

    fn loss(
        &self,
        parameters: &[f32],
        (batch, seed): &Self::Shard,
        with_gradient: bool,
    ) -> Result<(f64, Vec<f32>)> {
        evaluate((self.untrained, parameters), batch, *seed, with_gradient)
    }

    fn improved(&self, parameters: &[f32]) {
        self.observer
            .improved(&Network { parameters: parameters.into(), ..self.untrained.clone() });
    }

    fn should_stop(&self) -> bool {
        self.observer.should_stop()
    }
}

/// The loss summed over the batch and, if it is asked for, its gradient by the parameters.
pub(super) fn evaluate(
    (network, parameters): (&Network, &[f32]),
    batch: &Batch,
    seed: Seed,
    with_gradient: bool,
) -> Result<(f64, Vec<f32>)> {
    let (antennas, pilots) = (network.geometry.antennas(), network.pilots.count());
    let graph = Graph::new(
        &network.architecture.shapes(network.geometry, pilots)?,
        parameters,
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
            let output = match network.architecture.lattice(network.geometry) {
                Some(lattice) => graph.lattice(lattice, features),
                None => graph.spectral(features),
            };
            let bins = network.geometry.doubled().antennas();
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
