//! The training loop.

use qchest_core::{
    Error, Result, Seed,
    internal::{random, simd},
};
use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::{
    Losses, NetworkTrainer, Training,
    data::Batch,
    objective,
    source::{Buffer, Source},
    stepper::Stepper,
};
use crate::Network;

const VALIDATION_SHARD: usize = 128;

/// Examples for one thread, and the seed of their latent noise.
type Shard<'a> = (Batch<'a>, Seed);

/// Trains on the rows of `source` that are not in `held_out`, whose rows are in order.
pub(super) fn run(
    trainer: &NetworkTrainer,
    epochs: usize,
    (source, held_out): (&Source, &Buffer),
    network: Network,
) -> Result<Training> {
    let places: Vec<usize> = (0..held_out.origins.len()).collect();
    let untrained = network.clone();
    let validate = |network: &Network| -> Result<f64> {
        let seed = trainer.seed.named("validation");
        let of_rows = |rows: &[usize]| {
            let (batch, seed) = shard(held_out, network, rows, seed)?;
            Ok(objective::evaluate(network, &batch, seed, false)?.0)
        };
        let losses =
            places.par_chunks(VALIDATION_SHARD).map(of_rows).collect::<Result<Vec<f64>>>()?;
        Ok(losses.iter().sum::<f64>() / places.len() as f64)
    };
    let mut best = validate(&network)?;
    let mut training = Training {
        network: network.clone(),
        losses: Vec::new(),
        best_epoch: 0,
        interrupted: false,
        held_out: None,
    };
    let rows = source.len() - places.len();
    let mut descent =
        Descent { trainer, network, stepper: Stepper::default(), seen: 0, all: epochs * rows };
    let mut rng = random::rng(trainer.seed.named("order"));
    let (mut stretches, per_buffer) = source.stretches();
    let trains = |row| held_out.origins.binary_search_by_key(&row, |origin| origin.0).is_err();
    let mut buffer = Buffer::default();
    'epochs: for epoch in 1..=epochs {
        let shown =
            training.losses.last().map(|last| format!(", validation {:.4}", last.validation));
        let seed = trainer.seed.named("epoch").child(epoch as u64);
        let mut total = 0.0;
        stretches.shuffle(&mut rng);
        // Buffers of equal size, so that the last is as well mixed as the others.
        let buffers = stretches.len().div_ceil(per_buffer);
        for part in stretches.chunks(stretches.len().div_ceil(buffers)) {
            if buffers > 1 || epoch == 1 {
                source.load(part, trains, &mut buffer)?;
            }
            let mut order: Vec<usize> = (0..buffer.origins.len()).collect();
            order.shuffle(&mut rng);
            let mut batches = order.chunks(trainer.batch_size);
            let mut prepare = || {
                let rows = batches.next().unwrap_or_default();
                let shards = rows.par_chunks(objective::shard_rows(untrained.architecture));
                shards
                    .map(|rows| shard(&buffer, &untrained, rows, seed))
                    .collect::<Result<Vec<_>>>()
            };
            let mut shards = prepare()?;
            while !shards.is_empty() {
                if trainer.observer.should_stop() || trainer.progress.cancelled() {
                    training.interrupted = true;
                    break 'epochs;
                }
                // Examples do not depend on the weights, so the next are made during this step.
                let (loss, next) = rayon::join(|| descent.step(&shards, epoch), &mut prepare);
                total += loss?;
                shards = next?;
                let mean = total / (descent.seen - (epoch - 1) * rows) as f64;
                let status =
                    format!("epoch {epoch}, loss {mean:.4}{}", shown.as_deref().unwrap_or(""));
                let [done, all] =
                    [descent.seen, descent.all].map(|n| n.div_ceil(trainer.batch_size));
                trainer.progress.update(done, all, &status);
            }
        }
        let validation = validate(&descent.network)?;
        training.losses.push(Losses { training: total / rows as f64, validation });
        if validation < best {
            best = validation;
            training.best_epoch = epoch;
            training.network = descent.network.clone();
            trainer.observer.improved(&descent.network);
        } else if epoch - training.best_epoch >= (epochs / 3).max(5) {
            break;
        }
    }
    match (training.best_epoch, training.interrupted) {
        (0, true) => Err(Error::Interrupted),
        (0, false) => Err(diverged(trainer, "no epoch did better than the untrained network")),
        _ => Ok(training),
    }
}

struct Descent<'a> {
    trainer: &'a NetworkTrainer<'a>,
    network: Network,
    stepper: Stepper,
    /// The examples used so far, and in all epochs.
    seen: usize,
    all: usize,
}

impl Descent<'_> {
    /// One step on a batch. Returns the sum of its losses.
    fn step(&mut self, shards: &[Shard], epoch: usize) -> Result<f64> {
        let rows: usize = shards.iter().map(|(batch, _)| batch.len()).sum();
        let evaluate =
            |(batch, seed): &Shard| objective::evaluate(&self.network, batch, *seed, true);
        let mut gradient = vec![0.0; self.network.parameters.len()];
        let mut total = 0.0;
        // Shards are summed in order, so the result does not depend on the number of threads.
        for wave in shards.chunks(2 * rayon::current_num_threads()) {
            for (loss, part) in wave.par_iter().map(evaluate).collect::<Result<Vec<_>>>()? {
                total += loss;
                simd::add_scaled(&mut gradient, (rows as f32).recip(), &part);
            }
        }
        if !(total.is_finite() && simd::dot(&gradient, &gradient).is_finite()) {
            return Err(diverged(self.trainer, &format!("the loss overflowed in epoch {epoch}")));
        }
        let progress = (self.seen as f64 + 0.5 * rows as f64) / self.all as f64;
        self.seen += rows;
        let rate = self.trainer.learning_rate * schedule(progress);
        self.stepper.step(&mut self.network.parameters, &gradient, rate)?;
        Ok(total)
    }
}

fn shard<'a>(
    buffer: &Buffer<'a>,
    network: &Network,
    rows: &[usize],
    seed: Seed,
) -> Result<Shard<'a>> {
    Ok((buffer.batch(network, rows, seed)?, seed.child(buffer.origins[rows[0]].0 as u64)))
}

fn diverged(trainer: &NetworkTrainer, how: &str) -> Error {
    let rate = trainer.learning_rate;
    Error::Numerical(format!(
        "training diverged: {how}; try a learning rate below {rate}, or normalise each sample"
    ))
}

/// The share of the peak learning rate: a short ramp up, then half a cosine down.
fn schedule(progress: f64) -> f64 {
    (progress / 0.02).min(1.0) * 0.5 * (1.0 + (std::f64::consts::PI * progress).cos())
}
