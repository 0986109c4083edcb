//! Training a wideband network on one site's channels.

use std::{ops::RangeInclusive, sync::Arc};

use qchest_core::{
    Complex32, Geometry, Matrix, Result, SampleSource, Samples, Seed,
    internal::{Table, check, narrow, random, stream},
    limits::MAX_WIDEBAND_ANTENNAS,
};
use qchest_wideband::{Dictionary, Kronecker, WidebandPrior};
use rand::RngExt;
use rayon::prelude::*;

use super::{
    denoising::{Calibration, Example},
    descent::{self, Lesson, Losses, Schedule, check_snrs},
    lattice,
    source::{Buffer, Source},
};
use crate::{WidebandNetwork, wideband::output::SITE_CEILING};

/// At most so many rows are held out.
const MOST_HELD_OUT_ROWS: usize = 200;
/// Wide rows are fewer, so that they fit in 64 MB.
const MOST_HELD_OUT_VALUES: usize = 1 << 23;
/// The variances are calibrated on so many examples.
const CALIBRATION_EXAMPLES: usize = 600;
/// Those are sorted into so many classes, so that each factor rests on a hundred.
const CALIBRATION_CLASSES: usize = 6;

/// A trained wideband network, and how training went.
#[allow(missing_docs, reason = "the fields are those of `Training`")]
pub struct WidebandTraining {
    pub network: WidebandNetwork,
    pub losses: Vec<Losses>,
    pub best_epoch: usize,
    pub interrupted: bool,
    pub held_out: Samples,
}

/// Trains on (T, F·N) channels, each seen at SNRs in `snr_db` relative to its own power. `improved` gets each
/// network that is the best so far.
pub fn fit_wideband(
    channels: &dyn SampleSource,
    (array, spacing): (Geometry, Option<f64>),
    snr_db: RangeInclusive<f64>,
    schedule: &Schedule,
    improved: &(dyn Fn(WidebandNetwork) + Sync),
) -> Result<WidebandTraining> {
    let (antennas, width) = (array.antennas(), channels.width());
    check::count("number of antennas of a wideband model", antennas, MAX_WIDEBAND_ANTENNAS)?;
    check::length(
        "the length of a channel (subcarriers × antennas)",
        width.next_multiple_of(antennas),
        width,
    )?;
    check_snrs(&snr_db)?;
    let source = Source { sets: vec![(channels, None)] };
    let held_out =
        schedule.hold_out(&source, MOST_HELD_OUT_ROWS.min(MOST_HELD_OUT_VALUES.div_ceil(width)))?;
    let power = stream::power(channels, schedule.progress)?;
    let kronecker = Kronecker::fit(channels, antennas, power, schedule.progress)?;
    let network = WidebandNetwork::new(array, kronecker, spacing, *snr_db.end())?;

    let start = lattice::initial(network.lattice(), schedule.seed);
    let mut lesson = Denoising::new(network, snr_db, improved)?;
    let course = descent::run(schedule, (&source, &held_out), &lesson, start)?;
    lesson.network.parameters = course.parameters;
    lesson.calibrate(&held_out, schedule.seed.named("calibration"))?;
    Ok(WidebandTraining {
        network: lesson.network,
        losses: course.losses,
        best_epoch: course.best_epoch,
        interrupted: course.interrupted,
        held_out: Samples::new(held_out.values, width)?,
    })
}

pub(super) struct Denoising<'a> {
    network: WidebandNetwork,
    /// For a pilot on every subcarrier of a window.
    dictionary: Arc<Dictionary>,
    snr_db: RangeInclusive<f64>,
    improved: &'a (dyn Fn(WidebandNetwork) + Sync),
}

impl<'a> Denoising<'a> {
    pub(super) fn new(
        network: WidebandNetwork,
        snr_db: RangeInclusive<f64>,
        improved: &'a (dyn Fn(WidebandNetwork) + Sync),
    ) -> Result<Self> {
        let delays = network.grid();
        let scale = (delays.width() as f64).sqrt().recip();
        let responses =
            Matrix::from_fn(delays.width(), delays.count(), |f, d| delays.response(f, d) * scale);
        Ok(Self { dictionary: Arc::new(Dictionary::new(&responses)?), network, snr_db, improved })
    }

    /// With a window, an SNR and noise of its own.
    pub(super) fn example(&self, row: &[Complex32], seed: Seed) -> Result<Example> {
        let mut rng = random::rng(seed);
        let (delays, antennas) = (self.network.grid(), self.network.geometry().antennas());
        let first = rng.random_range(0..=delays.subcarriers() - delays.width());
        let window = &row[first * antennas..][..delays.width() * antennas];
        let snr = 10f64.powf(0.1 * rng.random_range(self.snr_db.clone()));
        let scale = (snr / qchest_core::internal::row_power(window).max(1e-70)).sqrt() as f32;
        let whole =
            Table::from_fn(antennas, delays.width(), |n, f| window[f * antennas + n] * scale);
        let size = self.dictionary.responses().rows();
        let noise = Table::from_fn(antennas, size, |_, _| narrow(random::complex_normal(&mut rng)));
        let mut noisy = self.dictionary.expand(&noise);
        noisy.combine(1.0, 1.0, &whole);
        Example::new(self.dictionary.clone(), [&whole, &noisy], |_| {
            self.network.directions(&[], None)
        })
    }

    /// Measures on held-out rows how far the errors are from what the spectra imply.
    fn calibrate(&mut self, held_out: &Buffer, seed: Seed) -> Result<()> {
        let rows: Vec<_> = held_out.rows().collect();
        let count = CALIBRATION_EXAMPLES.min(10 * rows.len());
        let measure = |index: usize| {
            let example = self.example(rows[index % rows.len()], seed.child(index as u64))?;
            let energy = example.missed + example.channel.dot(&example.channel);
            Ok((
                example.calibration(&self.network)?,
                example.missed / energy.max(f32::MIN_POSITIVE),
            ))
        };
        let (found, outside): (Vec<_>, Vec<f32>) = (0..count)
            .into_par_iter()
            .map(measure)
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .unzip();
        self.network.variance_factors =
            Calibration::points(found, count.div_ceil(CALIBRATION_CLASSES).max(20));
        self.network.outside = (outside.iter().sum::<f32>() / count as f32).min(1.0);
        Ok(())
    }
}

impl<'s> Lesson<'s> for Denoising<'_> {
    type Shard = Example;

    fn shard_rows(&self, _: bool) -> usize {
        1
    }

    fn shard(&self, buffer: &Buffer<'s>, rows: &[usize], seed: Seed) -> Result<Example> {
        let row = buffer.rows().nth(rows[0]).unwrap_or_default();
        self.example(row, seed.child(buffer.origins[rows[0]].0 as u64))
    }

    fn loss(
        &self,
        parameters: &[f32],
        example: &Example,
        with_gradient: bool,
    ) -> Result<(f64, Vec<f32>)> {
        let features = self.network.features(&example.products().powers(), 1.0);
        example.loss((self.network.lattice(), parameters, SITE_CEILING), features, with_gradient)
    }

    fn improved(&self, parameters: &[f32]) {
        let mut network = self.network.clone();
        network.parameters = parameters.into();
        (self.improved)(network);
    }
}
