//! Training the built-in network on channels that are drawn as they are needed.

use std::{f64::consts::TAU, sync::Arc};

use qchest_core::{
    Complex32, Complex64, Matrix, Result, Samples, Seed,
    internal::{Table, narrow, random},
};
use qchest_wideband::{Array, Dictionary, Findings, PilotSymbols, Shape, Told, responses};
use rayon::prelude::*;

use super::{
    denoising::{Calibration, Example},
    descent::{self, Lesson, Losses, Schedule},
    lattice,
    source::{Buffer, Source},
};
use crate::wideband::{
    built_in::{self, BuiltIn, CALIBRATION_POINTS, KINDS, STORED},
    output::BUILT_IN_CEILING,
};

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
    // The rows only number the examples.
    let numbers = Samples::new(vec![Complex32::ONE; examples + VALIDATION_EXAMPLES], 1)?;
    let source = Source { sets: vec![(&numbers, None)] };
    let (held_out, lesson) = (schedule.hold_out(&source, VALIDATION_EXAMPLES)?, AnyArray { draw });
    let course = descent::run(
        schedule,
        (&source, &held_out),
        &lesson,
        lattice::initial(STORED, schedule.seed),
    )?;

    let measure = |index: usize| {
        schedule.progress.proceed()?;
        let (array, example) =
            lesson.example(schedule.seed.named("calibration").child(index as u64))?;
        let mut found =
            example.calibration(&BuiltIn::with(array, &course.parameters, Vec::new()))?;
        found.error += example.missed / example.size();
        Ok((built_in::kind(array), found))
    };
    let mut found =
        (0..CALIBRATION_EXAMPLES).into_par_iter().map(measure).collect::<Result<Vec<_>>>()?;
    let mut values = course.parameters;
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

struct AnyArray<'a> {
    draw: &'a (dyn Fn(Seed) -> Result<Drawn> + Sync),
}

impl AnyArray<'_> {
    /// On the delays that the survey finds, as in use.
    fn example(&self, seed: Seed) -> Result<(Array, Example)> {
        let Drawn { array, has_pilot, channel, noise, noise_covariance } =
            (self.draw)(seed.named("channel"))?;
        let shape = noise_covariance.as_ref().map(Shape::new).transpose()?;
        let channel = shape.as_ref().map(|shape| shape.whiten(&channel)).unwrap_or(channel);
        let mut rng = random::rng(seed.named("noise"));
        let mut noisy = Table::from_fn(channel.rows(), channel.columns(), |_, _| {
            narrow(noise.sqrt() * random::complex_normal(&mut rng))
        });
        noisy.combine(1.0, 1.0, &channel);
        let ones: Vec<Complex32> = has_pilot.iter().map(|&has| f32::from(has).into()).collect();
        let told = Told { noise: Some(vec![1.0; array.antennas()]), ..Told::default() };
        let findings =
            Findings::survey(&PilotSymbols::new([1, 1, ones.len()], &ones), &noisy, &told)?;
        let (region, span) = (&findings.parts[0].region, findings.parts[0].profiles[0].span);

        let (first, count) = span.grid(region.band.len());
        let subcarriers: Vec<usize> =
            region.elements.iter().map(|f| f - region.band.start).collect();
        let responses = responses(&subcarriers, region.band.len(), count)
            .scaled((subcarriers.len() as f64).sqrt().recip());
        let turns: Vec<Complex32> =
            subcarriers.iter().map(|&f| narrow(Complex64::cis(TAU * first * f as f64))).collect();
        let [whole, noisy] = [channel, noisy].map(|all| {
            Table::from_fn(all.columns(), turns.len(), |n, m| {
                all.row(region.elements[m])[n] * turns[m]
            })
        });
        let dictionary = Arc::new(Dictionary::new(&responses)?);
        let whitening = shape.as_ref().map(|shape| &shape.whitening);
        let example = Example::new(dictionary, [&whole, &noisy], |seen| {
            array.directions(&[seen], whitening)
        })?;
        Ok((array, Example { shape, ..example }))
    }
}

impl<'s> Lesson<'s> for AnyArray<'_> {
    type Shard = (Array, Example);

    fn shard_rows(&self, _: bool) -> usize {
        1
    }

    fn shard(&self, buffer: &Buffer<'s>, rows: &[usize], seed: Seed) -> Result<Self::Shard> {
        self.example(seed.child(buffer.origins[rows[0]].0 as u64))
    }

    fn loss(
        &self,
        stored: &[f32],
        (array, example): &Self::Shard,
        with_gradient: bool,
    ) -> Result<(f64, Vec<f32>)> {
        let products = example.products();
        let lattice = built_in::lattice(*array, products.columns());
        let features = built_in::features(*array, &products, &example.loudness(), 1.0);
        let (loss, own) = example.loss(
            (lattice, &built_in::unfold(lattice, stored), BUILT_IN_CEILING),
            features,
            with_gradient,
        )?;
        let mut gradient = vec![0.0; stored.len()];
        for (first, to, factor) in built_in::ties(lattice) {
            gradient[to]
                .iter_mut()
                .zip(own.iter().skip(first))
                .for_each(|(sum, slope)| *sum += factor * slope);
        }
        Ok((loss, gradient))
    }

    fn improved(&self, _: &[f32]) {}
}
