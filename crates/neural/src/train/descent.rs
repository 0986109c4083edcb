//! The training loop.

use qchest_core::{
    Error, Progress, Result, Seed,
    internal::{check, random, simd},
};
use rand::seq::SliceRandom;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{
    source::{Buffer, Source},
    stepper::{Memory, Stepper},
};

const LEAST_SAMPLES: usize = 20;
/// One in so many samples is held out for validation.
const HELD_OUT_ONE_IN: usize = 10;
/// Training ends once a third of its epochs, and at least so many, have brought nothing.
const LEAST_PATIENCE: usize = 5;

/// The mean losses of one epoch.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Losses {
    /// On the training samples.
    pub training: f64,
    /// On the held-out samples, with fixed noise.
    pub validation: f64,
}

/// The settings of a descent.
#[derive(Clone, Copy)]
#[allow(missing_docs, reason = "they are those of `NetworkTrainer`")]
pub struct Schedule<'a> {
    pub epochs: usize,
    pub batch_size: usize,
    pub learning_rate: f64,
    pub seed: Seed,
    pub progress: &'a dyn Progress,
}

/// What is learnt: how rows become examples, and their loss.
pub(super) trait Lesson<'s>: Sync {
    /// The examples that one thread works on at a time.
    type Shard: Send + Sync;

    fn shard_rows(&self, with_gradient: bool) -> usize;

    /// From these places in the buffer.
    fn shard(&self, buffer: &Buffer<'s>, rows: &[usize], seed: Seed) -> Result<Self::Shard>;

    /// The loss summed over the shard and, if it is asked for, its gradient.
    fn loss(
        &self,
        parameters: &[f32],
        shard: &Self::Shard,
        with_gradient: bool,
    ) -> Result<(f64, Vec<f32>)>;

    /// Hears of the best parameters so far.
    fn improved(&self, _parameters: &[f32]) {}

    /// Hears of each epoch's end.
    fn reached(&self, _stage: &Stage) -> Result<()> {
        Ok(())
    }

    fn should_stop(&self) -> bool {
        false
    }
}

/// The best parameters, and how they were found.
pub(super) struct Course {
    pub(super) parameters: Vec<f32>,
    pub(super) losses: Vec<Losses>,
    pub(super) best_epoch: usize,
    pub(super) interrupted: bool,
}

/// A descent between two epochs, from which it can go on. Not part of the public interface.
#[derive(Clone, Serialize, Deserialize)]
pub struct Stage {
    parameters: Vec<f32>,
    stepper: Memory,
    /// Each epoch's training and validation loss.
    losses: Vec<[f64; 2]>,
    /// The best parameters, with their epoch and their validation loss. Those of the start have none yet.
    pub(super) best: (Vec<f32>, usize, Option<f64>),
}

impl Stage {
    pub(super) fn start(parameters: Vec<f32>) -> Self {
        Self {
            best: (parameters.clone(), 0, None),
            parameters,
            stepper: Memory::default(),
            losses: Vec::new(),
        }
    }

    /// The number of epochs that are done.
    pub fn epochs(&self) -> usize {
        self.losses.len()
    }
}

impl Schedule<'_> {
    /// Checks the settings.
    pub fn check(&self) -> Result<()> {
        check::count("number of epochs", self.epochs, 1_000_000)?;
        check::count("batch size", self.batch_size, 1 << 14)?;
        check::positive("learning rate", self.learning_rate)
    }

    /// Checks the settings, and picks at most so many rows for validation.
    pub(super) fn hold_out<'s>(&self, source: &'s Source, most: usize) -> Result<Buffer<'s>> {
        self.check()?;
        if source.len() < LEAST_SAMPLES {
            let purpose = "training and validating a network".into();
            return Err(Error::TooFewSamples {
                purpose,
                needed: LEAST_SAMPLES,
                found: source.len(),
            });
        }
        let mut rng = random::rng(self.seed.named("held out"));
        let rows = rand::seq::index::sample(
            &mut rng,
            source.len(),
            most.min(source.len() / HELD_OUT_ONE_IN),
        );
        let mut held_out = Buffer::default();
        source.load(
            &rows.iter().map(|row| row..row + 1).collect::<Vec<_>>(),
            |_| true,
            &mut held_out,
        )?;
        Ok(held_out)
    }

    fn diverged(&self, how: &str) -> Error {
        let rate = self.learning_rate;
        Error::Numerical(format!(
            "training diverged: {how}; try a learning rate below {rate}, or normalise each sample"
        ))
    }
}

/// Trains on the rows of `source` that are not in `held_out`, whose rows are in order.
pub(super) fn run<'s, L: Lesson<'s>>(
    schedule: &Schedule,
    rows: (&'s Source, &Buffer<'s>),
    lesson: &L,
    untrained: Vec<f32>,
) -> Result<Course> {
    let course = run_from(schedule, rows, lesson, Stage::start(untrained))?;
    match (course.best_epoch, course.interrupted) {
        (0, true) => Err(Error::Interrupted),
        (0, false) => Err(schedule.diverged("no epoch did better than the untrained network")),
        _ => Ok(course),
    }
}

/// The same from any stage, whose parameters may stay the best.
pub(super) fn run_from<'s, L: Lesson<'s>>(
    schedule: &Schedule,
    (source, held_out): (&'s Source, &Buffer<'s>),
    lesson: &L,
    stage: Stage,
) -> Result<Course> {
    let Schedule { epochs, batch_size, progress, .. } = *schedule;
    let places: Vec<usize> = (0..held_out.origins.len()).collect();
    let validate = |parameters: &[f32]| -> Result<f64> {
        let seed = schedule.seed.named("validation");
        let of_rows = |rows: &[usize]| {
            Ok(lesson.loss(parameters, &lesson.shard(held_out, rows, seed)?, false)?.0)
        };
        let losses = places
            .par_chunks(lesson.shard_rows(false))
            .map(of_rows)
            .collect::<Result<Vec<f64>>>()?;
        Ok(losses.iter().sum::<f64>() / places.len() as f64)
    };
    let Stage { parameters, stepper, losses, best: (best_parameters, best_epoch, best) } = stage;
    let mut best = best.map_or_else(|| validate(&parameters), Ok)?;
    let (done, rows) = (losses.len(), source.len() - places.len());
    let losses =
        losses.into_iter().map(|[training, validation]| Losses { training, validation }).collect();
    let mut course = Course { parameters: best_parameters, losses, best_epoch, interrupted: false };

    let mut descent = Descent {
        schedule,
        parameters,
        stepper: Stepper::new(stepper),
        seen: done * rows,
        all: epochs * rows,
    };
    let mut rng = random::rng(schedule.seed.named("order"));
    let (mut stretches, per_buffer) = source.stretches();
    let trains = |row| held_out.origins.binary_search_by_key(&row, |origin| origin.0).is_err();
    let mut buffer = Buffer::default();

    'epochs: for epoch in 1..=epochs {
        if course.losses.len() - course.best_epoch >= (epochs / 3).max(LEAST_PATIENCE) {
            break;
        }
        let shown = course.losses.last().map(|last| format!(", validation {:.4}", last.validation));
        let seed = schedule.seed.named("epoch").child(epoch as u64);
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
            // Epochs that are done only draw their random numbers again.
            let mut batches = order.chunks(batch_size).filter(|_| epoch > done);
            let mut prepare = || {
                let shards = batches.next().unwrap_or_default().par_chunks(lesson.shard_rows(true));
                shards
                    .map(|rows| Ok((lesson.shard(&buffer, rows, seed)?, rows.len())))
                    .collect::<Result<Vec<_>>>()
            };
            let mut shards = prepare()?;
            while !shards.is_empty() {
                if lesson.should_stop() || progress.cancelled() {
                    course.interrupted = true;
                    break 'epochs;
                }
                // Examples do not depend on the weights, so the next are made during this step.
                let (loss, next) =
                    rayon::join(|| descent.step(lesson, &shards, epoch), &mut prepare);
                total += loss?;
                shards = next?;
                let mean = total / (descent.seen - (epoch - 1) * rows) as f64;
                let status =
                    format!("epoch {epoch}, loss {mean:.4}{}", shown.as_deref().unwrap_or(""));
                let [done, all] = [descent.seen, descent.all].map(|n| n.div_ceil(batch_size));
                progress.update(done, all, &status);
            }
        }
        if epoch <= done {
            continue;
        }
        let validation = validate(&descent.parameters)?;
        course.losses.push(Losses { training: total / rows as f64, validation });
        if validation < best {
            best = validation;
            course.best_epoch = epoch;
            course.parameters.clone_from(&descent.parameters);
            lesson.improved(&descent.parameters);
        }
        lesson.reached(&Stage {
            parameters: descent.parameters.clone(),
            stepper: descent.stepper.memory()?,
            losses: course.losses.iter().map(|each| [each.training, each.validation]).collect(),
            best: (course.parameters.clone(), course.best_epoch, Some(best)),
        })?;
    }
    Ok(course)
}

struct Descent<'a> {
    schedule: &'a Schedule<'a>,
    parameters: Vec<f32>,
    stepper: Stepper,
    /// The examples used so far, and in all epochs.
    seen: usize,
    all: usize,
}

impl Descent<'_> {
    /// One step on a batch of shards, each with its number of rows. Returns the sum of the losses.
    fn step<'s, L: Lesson<'s>>(
        &mut self,
        lesson: &L,
        shards: &[(L::Shard, usize)],
        epoch: usize,
    ) -> Result<f64> {
        let rows: usize = shards.iter().map(|(_, rows)| rows).sum();
        let evaluate = |(shard, _): &(L::Shard, usize)| lesson.loss(&self.parameters, shard, true);
        let mut gradient = vec![0.0; self.parameters.len()];
        let mut total = 0.0;
        // Shards are summed in order, so the result does not depend on the number of threads.
        for wave in shards.chunks(4 * rayon::current_num_threads()) {
            for (loss, part) in wave.par_iter().map(evaluate).collect::<Result<Vec<_>>>()? {
                total += loss;
                simd::add_scaled(&mut gradient, (rows as f32).recip(), &part);
            }
        }
        if !(total.is_finite() && simd::dot(&gradient, &gradient).is_finite()) {
            return Err(self.schedule.diverged(&format!("the loss overflowed in epoch {epoch}")));
        }
        let progress = (self.seen as f64 + 0.5 * rows as f64) / self.all as f64;
        self.seen += rows;
        let rate = self.schedule.learning_rate * rate_share(progress);
        self.stepper.step(&mut self.parameters, &gradient, rate)?;
        Ok(total)
    }
}

/// The share of the peak learning rate: a short ramp up, then half a cosine down.
fn rate_share(progress: f64) -> f64 {
    (progress / 0.02).min(1.0) * 0.5 * (1.0 + (std::f64::consts::PI * progress).cos())
}

/// Checks a range of SNRs in dB.
pub(super) fn check_snrs(snr_db: &std::ops::RangeInclusive<f64>) -> Result<()> {
    check::within("highest SNR in dB", *snr_db.end(), -60.0, 100.0)?;
    check::within("lowest SNR in dB", *snr_db.start(), -60.0, *snr_db.end())
}
