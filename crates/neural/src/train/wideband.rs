//! Training the wideband network as a denoiser of white noise.
//!
//! The loss is the log of each sample's squared error, so that all SNRs count alike. burn has no solver, so the
//! step from the spectrum to the error is differentiated by hand: with u = (C + vI)⁻¹x the error is
//! e = x − v·u − h, and its energy's slope in a path's energy is 2v·Re(conj(aᴴ(C + vI)⁻¹e)·aᴴu).

use std::ops::RangeInclusive;

use qchest_core::{
    Complex32, Geometry, Matrix, Result, SampleSource, Samples, Seed,
    internal::{Table, check, narrow, random, stream},
    limits::MAX_WIDEBAND_ANTENNAS,
};
use qchest_wideband::{Dictionary, Kronecker, Precision, Solver, WidebandPrior};
use rand::RngExt;
use rayon::prelude::*;

use super::{
    descent::{self, Lesson, Losses, Schedule, check_snrs},
    graph::{Graph, values},
    lattice,
    source::{Buffer, Source},
};
use crate::{
    WidebandNetwork,
    wideband::{OUTPUT_RANGE, to_spectrum},
};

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
    dictionary: Dictionary,
    snr_db: RangeInclusive<f64>,
    improved: &'a (dyn Fn(WidebandNetwork) + Sync),
}

/// One window of a channel, in units in which the noise has a variance of one.
pub(super) struct Example {
    channel: Table,
    noisy: Table,
    periodogram: Vec<f32>,
    /// The share of the channel's energy that lies outside the delays.
    outside: f32,
}

impl<'a> Denoising<'a> {
    pub(super) fn new(
        network: WidebandNetwork,
        snr_db: RangeInclusive<f64>,
        improved: &'a (dyn Fn(WidebandNetwork) + Sync),
    ) -> Result<Self> {
        let delays = network.delays();
        let scale = (delays.width() as f64).sqrt().recip();
        let responses =
            Matrix::from_fn(delays.width(), delays.count(), |f, d| delays.response(f, d) * scale);
        Ok(Self { dictionary: Dictionary::new(&responses)?, network, snr_db, improved })
    }

    /// With a window, an SNR and noise of its own.
    pub(super) fn example(&self, row: &[Complex32], seed: Seed) -> Example {
        let mut rng = random::rng(seed);
        let (delays, antennas) = (self.network.delays(), self.network.geometry().antennas());
        let first = rng.random_range(0..=delays.subcarriers() - delays.width());
        let window = &row[first * antennas..][..delays.width() * antennas];
        let snr = 10f64.powf(0.1 * rng.random_range(self.snr_db.clone()));
        let scale = (snr / qchest_core::internal::row_power(window).max(1e-70)).sqrt() as f32;
        let whole =
            Table::from_fn(antennas, delays.width(), |n, f| window[f * antennas + n] * scale);
        let channel = self.dictionary.project(&whole);
        let mut missed = self.dictionary.expand(&channel);
        missed.combine(1.0, -1.0, &whole);
        let mut noisy = Table::from_fn(antennas, channel.columns(), |_, _| {
            narrow(random::complex_normal(&mut rng))
        });
        noisy.combine(1.0, 1.0, &channel);
        Example {
            periodogram: self.dictionary.periodogram(
                &noisy,
                self.network.directions(),
                0..delays.count(),
            ),
            outside: missed.dot(&missed) / whole.dot(&whole).max(f32::MIN_POSITIVE),
            channel,
            noisy,
        }
    }

    /// The filter of a spectrum, with u and e in its coordinates.
    fn denoise(
        &self,
        example: &Example,
        spectrum: Vec<f32>,
        precision: Precision,
    ) -> Result<(Solver, Table, Table)> {
        let mut solver =
            Solver::new(self.network.directions(), self.dictionary.responses(), spectrum, 1.0)?;
        let mut error = solver.rotated(&example.noisy);
        let solution = solver.solve(&error, precision, solver.freedom());
        error.combine(1.0, -solver.noise(), &solution);
        error.combine(1.0, -1.0, &solver.rotated(&example.channel));
        Ok((solver, solution, error))
    }

    /// The loss for these outputs of the network and, if it is asked for, its gradient by them.
    pub(super) fn judge(
        &self,
        example: &Example,
        (outputs, features): (&[f32], &[f32]),
        precision: Precision,
        with_gradient: bool,
    ) -> Result<(f64, Vec<f32>)> {
        let mut spectrum = outputs.to_vec();
        to_spectrum(&mut spectrum, features, 1.0);
        let (mut solver, solution, error) = self.denoise(example, spectrum.clone(), precision)?;
        // One more degree of freedom keeps an all-zero channel from deciding the loss.
        let energy = error.dot(&error) + 1.0;
        let loss = f64::from(energy / (error.rows() * error.columns()) as f32).ln();
        if !with_gradient {
            return Ok((loss, Vec::new()));
        }
        let of_solution = solver.correlate(&solution).clone();
        let solved = solver.solve(&error, precision, 0.1 * energy);
        let factor = 2.0 * solver.noise() / energy;
        let of_error = solver.correlate(&solved);
        let pairs =
            (0..of_error.rows()).flat_map(|a| of_error.row(a).iter().zip(of_solution.row(a)));
        for ((slope, output), (w, u)) in spectrum.iter_mut().zip(outputs).zip(pairs) {
            let is_free = OUTPUT_RANGE.contains(output);
            *slope *= if is_free { factor * (w.re * u.re + w.im * u.im) } else { 0.0 };
        }
        Ok((loss, spectrum))
    }

    /// Measures on held-out rows how far the errors are from what the spectra imply.
    fn calibrate(&mut self, held_out: &Buffer, seed: Seed) -> Result<()> {
        let rows: Vec<_> = held_out.rows().collect();
        let count = CALIBRATION_EXAMPLES.min(10 * rows.len());
        let measure = |index: usize| {
            let example = self.example(rows[index % rows.len()], seed.child(index as u64));
            let spectrum = self.network.spectrum(&example.periodogram, 1.0, 1.0);
            let (solver, _, error) = self.denoise(&example, spectrum, Precision::USUAL)?;
            let size = (error.rows() * error.columns()) as f32;
            Ok([solver.freedom() / size, error.dot(&error) / size, example.outside])
        };
        let mut found =
            (0..count).into_par_iter().map(measure).collect::<Result<Vec<[f32; 3]>>>()?;
        found.sort_by(|a, b| a[0].total_cmp(&b[0]));
        let mean = |class: &[[f32; 3]], part: usize| {
            class.iter().map(|each| each[part]).sum::<f32>() / class.len() as f32
        };
        let point = |class: &[[f32; 3]]| {
            let share = mean(class, 0).max(1e-6);
            [share, (mean(class, 1) / share).clamp(0.25, 8.0)]
        };
        self.network.variance_factors =
            found.chunks(count.div_ceil(CALIBRATION_CLASSES).max(20)).map(point).collect();
        self.network.outside = mean(&found, 2).min(1.0);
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
        Ok(self.example(row, seed.child(buffer.origins[rows[0]].0 as u64)))
    }

    fn loss(
        &self,
        parameters: &[f32],
        example: &Example,
        with_gradient: bool,
    ) -> Result<(f64, Vec<f32>)> {
        let lattice = self.network.lattice();
        let graph = Graph::new(&lattice.shapes(), parameters, with_gradient);
        let features = self.network.features(&example.periodogram, 1.0);
        let output = graph.lattice(lattice, graph.constant(features.clone(), features.len()));
        let outputs = values(output.clone())?;
        if !outputs.iter().all(|output| output.is_finite()) {
            return Ok((f64::NAN, Vec::new()));
        }
        let (loss, slopes) =
            self.judge(example, (&outputs, &features), Precision::ROUGH, with_gradient)?;
        if !with_gradient {
            return Ok((loss, slopes));
        }
        // Linear in the output, with the true loss's gradient.
        Ok((loss, graph.gradient(&(output * graph.constant(slopes, outputs.len())).sum())?))
    }

    fn improved(&self, parameters: &[f32]) {
        let mut network = self.network.clone();
        network.parameters = parameters.into();
        (self.improved)(network);
    }
}
