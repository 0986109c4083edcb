//! Training the built-in network on channels that are drawn as they are needed.

use qchest_core::{
    Matrix, Result, Seed,
    internal::{Table, narrow, random},
};
use qchest_wideband::{Array, Shape};
use rayon::prelude::*;

use super::{
    any_array::{self, AnyArray},
    denoising::{Calibration, Example, Problem},
    descent::{self, Losses, Schedule},
    lattice,
    source::Source,
};
use crate::wideband::built_in::{self, BuiltIn, CALIBRATION_POINTS, KINDS, STORED, Weights};

/// So many examples show how training goes.
const VALIDATION_EXAMPLES: usize = 600;
/// The variances are calibrated on so many, which gives the rarest kind of array a hundred for each point.
const CALIBRATION_EXAMPLES: usize = 8000;

/// A channel to learn from. Not part of the public interface.
pub struct Drawn {
    /// What the network is told of the antennas.
    pub array: Array,
    /// Whether each of F subcarriers has a pilot. Some do.
    pub has_pilot: Vec<bool>,
    /// (F, N), in units in which the noise is taken to have a variance of one.
    pub channel: Table,
    /// The true variance of the noise.
    pub noise: f64,
    /// Its (N, N) covariance but for a factor, unless it is white.
    pub noise_covariance: Option<Matrix>,
}

/// Trains for the schedule's epochs of so many new examples each. Returns the file of weights, and each epoch's losses.
pub fn fit_built_in(
    draw: &(dyn Fn(Seed) -> Result<Drawn> + Sync),
    examples: usize,
    schedule: &Schedule,
) -> Result<(Vec<u8>, Vec<Losses>)> {
    let numbers = any_array::numbers(examples + VALIDATION_EXAMPLES)?;
    let source = Source { sets: vec![(&numbers, None)] };
    let held_out = schedule.hold_out(&source, VALIDATION_EXAMPLES)?;
    let lesson = AnyArray { draw: &|_, seed| example(draw, seed), reached: &|_| Ok(()) };
    let course = descent::run(
        schedule,
        (&source, &held_out),
        &lesson,
        lattice::initial(STORED, schedule.seed),
    )?;

    let weights = Weights { parameters: course.parameters, variance_factors: Vec::new() };
    let measure = |index: usize| {
        schedule.progress.proceed()?;
        let (array, example) =
            example(draw, schedule.seed.named("calibration").child(index as u64))?;
        let mut found = example.calibration(&BuiltIn::with(array, &weights, None))?;
        found.error += example.missed / example.size();
        Ok((built_in::kind(array), found))
    };
    let mut found =
        (0..CALIBRATION_EXAMPLES).into_par_iter().map(measure).collect::<Result<Vec<_>>>()?;
    let mut values = weights.parameters;
    for kind in 0..KINDS {
        let mut own: Vec<_> =
            found.extract_if(.., |(other, _)| *other == kind).map(|(_, each)| each).collect();
        let count = own.len();
        own.sort_by(|a, b| a.implied.total_cmp(&b.implied));
        // Each point is a median. In use, the survey and what the fit leaves show the rare large errors.
        for class in own.chunks_mut((count / CALIBRATION_POINTS).max(1)).take(CALIBRATION_POINTS) {
            let (middle, ratio) = (class.len() / 2, |each: &Calibration| each.error / each.implied);
            values.push(class[middle].implied);
            class.sort_by(|a, b| ratio(a).total_cmp(&ratio(b)));
            values.push(ratio(&class[middle]));
        }
    }
    Ok((values.iter().flat_map(|value| value.to_le_bytes()).collect(), course.losses))
}

fn example(draw: &(dyn Fn(Seed) -> Result<Drawn> + Sync), seed: Seed) -> Result<(Array, Example)> {
    let Drawn { array, has_pilot, channel, noise, noise_covariance } = draw(seed.named("channel"))?;
    let shape = noise_covariance.as_ref().map(Shape::new).transpose()?;
    let target = shape.as_ref().map(|shape| shape.whiten(&channel)).unwrap_or(channel);
    let mut rng = random::rng(seed.named("noise"));
    let mut noisy = Table::from_fn(target.rows(), target.columns(), |_, _| {
        narrow(noise.sqrt() * random::complex_normal(&mut rng))
    });
    noisy.combine(1.0, 1.0, &target);
    let pilots = has_pilot.iter().map(|&has| f32::from(has).into()).collect();
    let problem = Problem { pilots, noisy, target, is_target_noisy: false, shape };
    Ok((array, Example::new(problem, |seen, whitening| array.directions(&[seen], whitening))?))
}
