//! The training loop.

use burn::{
    optim::{Adam, AdamConfig, AdamState, Optimizer},
    tensor::{Tensor, TensorData},
};
use qchest_core::{
    Error, Result, Seed,
    internal::{random, simd},
};
use qchest_quant::internal::Probes;
use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::{
    Losses, NetworkTrainer, Training,
    data::Source,
    graph::{device, values},
    objective,
};
use crate::Network;

/// A batch is worked on in this many parts whatever the thread count, so results do not depend on
/// it.
const SHARDS: usize = 2;
/// The share of samples held out for validation, and their most.
const HELD_OUT: (f64, usize) = (0.1, 4096);
/// A gradient is cut to this many times the recent mean length.
const CLIP: f32 = 3.0;

pub(super) fn run(
    trainer: &NetworkTrainer,
    epochs: usize,
    source: &Source,
    mut network: Network,
) -> Result<Training> {
    let mut rng = random::rng(trainer.seed.named("order"));
    let mut rows: Vec<usize> = (0..source.len()).collect();
    rows.shuffle(&mut rng);
    let held_out =
        rows.split_off(rows.len() - ((rows.len() as f64 * HELD_OUT.0) as usize).min(HELD_OUT.1));
    if let Source::Channels(channels) = source {
        let row = |&t: &usize| &channels.as_slice()[t * channels.width()..][..channels.width()];
        network.probes = Probes::new(held_out.iter().map(row), network.power)
            .with_covariance(channels, network.power)?;
    }
    let validate = |network: &Network| -> Result<f64> {
        let shards = evaluate(
            source,
            network,
            &held_out,
            trainer.batch_size,
            trainer.seed.named("validation"),
            false,
        )?;
        Ok(shards.iter().map(|shard| shard.0).sum::<f64>() / held_out.len() as f64)
    };

    let untrained = validate(&network)?;
    let mut training = Training {
        network: network.clone(),
        losses: Vec::new(),
        best_epoch: 0,
        interrupted: false,
    };
    let mut stepper =
        Stepper { adam: AdamConfig::new().with_epsilon(1e-8).build(), state: None, length: None };
    let (mut best, steps) = (untrained, rows.len().div_ceil(trainer.batch_size));
    for epoch in 1..=epochs {
        rows.shuffle(&mut rng);
        let (seed, mut total) = (trainer.seed.named("epoch").child(epoch as u64), 0.0);
        for (step, batch) in rows.chunks(trainer.batch_size).enumerate() {
            training.interrupted = trainer.observer.should_stop();
            if training.interrupted {
                break;
            }
            let mut gradient = vec![0.0; network.parameters.len()];
            for (loss, part) in
                evaluate(source, &network, batch, batch.len().div_ceil(SHARDS), seed, true)?
            {
                total += loss;
                simd::add_scaled(&mut gradient, (batch.len() as f32).recip(), &part);
            }
            if !(total.is_finite() && simd::dot(&gradient, &gradient).is_finite()) {
                return Err(diverged(trainer, &format!("the loss overflowed in epoch {epoch}")));
            }
            let (done, all) = ((epoch - 1) * steps + step + 1, epochs * steps);
            stepper.step(
                &mut network.parameters,
                gradient,
                trainer.learning_rate * schedule(done, all),
            )?;
            let shown = training
                .losses
                .last()
                .map_or_else(String::new, |l| format!(", validation {:.4}", l.validation));
            let mean = total / (step * trainer.batch_size + batch.len()) as f64;
            trainer.progress.update(done, all, &format!("epoch {epoch}, loss {mean:.4}{shown}"));
        }
        if training.interrupted {
            break;
        }
        let validation = validate(&network)?;
        training.losses.push(Losses { training: total / rows.len() as f64, validation });
        if validation < best {
            (best, training.best_epoch, training.network) = (validation, epoch, network.clone());
            trainer.observer.improved(&network);
        } else if epoch - training.best_epoch >= (epochs / 3).max(5) {
            break;
        }
    }
    match (training.best_epoch, training.interrupted) {
        (0, true) => {
            Err(Error::Unsupported("training was interrupted before it had a model to keep".into()))
        }
        (0, false) => Err(diverged(trainer, "no epoch did better than the untrained network")),
        _ => Ok(training),
    }
}

/// The loss and gradient of each shard of `rows`.
fn evaluate(
    source: &Source,
    network: &Network,
    rows: &[usize],
    shard: usize,
    seed: Seed,
    with_gradient: bool,
) -> Result<Vec<(f64, Vec<f32>)>> {
    let of_shard = |rows: &[usize]| {
        objective::evaluate(
            network,
            &source.batch(network, rows, seed)?,
            seed.child(rows[0] as u64),
            with_gradient,
        )
    };
    rows.par_chunks(shard).map(of_shard).collect()
}

fn diverged(trainer: &NetworkTrainer, how: &str) -> Error {
    let rate = trainer.learning_rate;
    Error::Numerical(format!(
        "training diverged: {how}; try a learning rate below {rate}, or normalise each sample"
    ))
}

/// The share of the peak learning rate: a short ramp up, then half a cosine down.
fn schedule(done: usize, all: usize) -> f64 {
    let progress = (done as f64 - 0.5) / all as f64;
    (progress / 0.02).min(1.0) * 0.5 * (1.0 + (std::f64::consts::PI * progress).cos())
}

/// burn's Adam on all parameters as one vector, with adaptive gradient clipping.
struct Stepper {
    adam: Adam,
    state: Option<AdamState<1>>,
    length: Option<f32>,
}

impl Stepper {
    fn step(&mut self, parameters: &mut Vec<f32>, mut gradient: Vec<f32>, rate: f64) -> Result<()> {
        let length = simd::dot(&gradient, &gradient).sqrt().max(1e-20);
        let usual = self.length.unwrap_or(length);
        let allowed = length.min(CLIP * usual);
        self.length = Some(0.95 * usual + 0.05 * allowed);
        // A dead unit's momentum would decay into subnormal numbers, which are slow.
        gradient.iter_mut().for_each(|g| *g = *g * (allowed / length) + 1e-15);
        let tensor = |values: Vec<f32>| {
            let len = values.len();
            Tensor::<1>::from_data(TensorData::new(values, [len]), &device())
        };
        let (updated, state) = self.adam.step(
            rate,
            tensor(std::mem::take(parameters)),
            tensor(gradient),
            self.state.take(),
        );
        (*parameters, self.state) = (values(updated)?, state);
        Ok(())
    }
}
