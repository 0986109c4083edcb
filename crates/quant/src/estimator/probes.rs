//! What a prior keeps of its data: a few held-out channels to try its estimators on, and the
//! covariance for the Buss-Scov baseline.

use qchest_core::{
    Complex32, Error, Estimator, Matrix, Result, Samples, Seed,
    internal::{check, linalg, row_power},
};
use serde::{Deserialize, Serialize};

use super::rehearsal::Rehearsal;
use crate::Receiver;

/// The steps of a fine code in one of a coarse code.
const FINE: f32 = 254.0;

/// Channels of mean power one, at eight bits a part. Saved models depend on this layout.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct StoredProbes {
    /// Each channel's step. Those of stand-ins are negative, which changes no error.
    steps: Vec<f32>,
    /// Channel by channel and antenna by antenna, the real and the imaginary part.
    codes: Vec<i8>,
    /// Of all training channels, as [`linalg::pack`] gives it. It is empty after training on observations, above 512 antennas, and for a
    /// full mixture of version 1.
    covariance: Vec<f32>,
}

/// Probe channels and a covariance, relative to a prior's power.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Probes {
    coarse: StoredProbes,
    /// What each code leaves over, in [`FINE`] parts of its step; or empty. Eight bits alone would
    /// add noise at about −45 dB, which a fine receiver sees.
    fine: Vec<i8>,
}

impl Probes {
    /// Channels kept, at most. The share of EP that they imply costs about 1/256 of the error.
    pub const MOST: usize = 256;
    /// Beyond this many antennas the covariance would outweigh a compact model, and is not kept.
    pub const MOST_ANTENNAS: usize = 512;

    /// Keeps rows spread evenly over `channels`, for a prior of this power.
    pub fn new<'a>(channels: impl ExactSizeIterator<Item = &'a [Complex32]>, power: f64) -> Self {
        let mut probes = Self::default();
        let spacing = channels.len().div_ceil(Self::MOST).max(1);
        for channel in channels.step_by(spacing) {
            let parts: &[f32] = bytemuck::cast_slice(channel);
            let step = parts.iter().fold(f32::MIN_POSITIVE, |top, x| top.max(x.abs() / 127.0));
            probes.coarse.steps.push((f64::from(step) / power.sqrt()) as f32);
            for x in parts.iter().map(|x| x / step) {
                probes.coarse.codes.push(x.round() as i8);
                probes.fine.push(((x - x.round()) * FINE).round() as i8);
            }
        }
        probes
    }

    /// Stand-ins for the channels behind held-out observations, where no clean channel is known.
    ///
    /// An estimate keeps what the prior misses, such as a steady envelope, but lacks its own error.
    /// So each is observed and estimated once more, and that error is added, at the size that the
    /// estimator reports.
    pub fn stand_ins(
        estimator: &dyn Estimator,
        observations: &Samples,
        receiver: &Receiver,
    ) -> Result<Vec<Complex32>> {
        let first = estimator.estimate_with_variance(observations)?;
        let again = receiver.observe(&first.channels, Seed::default().named("stand-ins"))?;
        let second = estimator.estimate(&again)?;
        let mut values = Vec::new();
        let rows = first.channels.rows().zip(second.rows()).zip(&first.variances);
        for (t, ((estimate, repeated), &variance)) in rows.enumerate() {
            let error: Vec<_> = estimate.iter().zip(repeated).map(|(a, b)| a - b).collect();
            let size = (f64::from(variance) / row_power(&error)).sqrt() as f32;
            // A turn of its own makes the error uncorrelated with the estimate.
            let factor = Complex32::from_polar(if size.is_finite() { size } else { 0.0 }, t as f32);
            values.extend(estimate.iter().zip(error).map(|(h, error)| h + error * factor));
        }
        Ok(values)
    }

    /// Like [`new`](Self::new), for [stand-ins](Self::stand_ins) of so many antennas.
    pub fn of_stand_ins(channels: &[Complex32], antennas: usize, power: f64) -> Self {
        let mut probes = Self::new(channels.chunks_exact(antennas), power);
        probes.coarse.steps.iter_mut().for_each(|step| *step = -*step);
        probes
    }

    /// Whether they are no true channels.
    pub fn are_stand_ins(&self) -> bool {
        self.coarse.steps.iter().any(|&step| step < 0.0)
    }

    /// These probes through `receiver`, for a prior of this power.
    pub fn rehearsal(&self, power: f64, receiver: &Receiver) -> Result<Option<Rehearsal>> {
        let mut rehearsal = self
            .channels(power)?
            .map(|probes| Rehearsal::of_one_user(&probes, receiver))
            .transpose()?;
        rehearsal.iter_mut().for_each(|rehearsal| rehearsal.is_easy = self.are_stand_ins());
        Ok(rehearsal)
    }

    /// Also keeps the covariance of the training set, for a prior of this power.
    pub fn with_covariance(mut self, covariance: Option<&Matrix>, power: f64) -> Self {
        let packed = covariance.into_iter().flat_map(linalg::pack);
        self.coarse.covariance = packed.map(|x| (x / power) as f32).collect();
        self
    }

    /// The covariance at this mean power, if it is kept.
    pub fn covariance(&self, power: f64) -> Option<Matrix> {
        let kept = &self.coarse.covariance;
        let packed: Vec<f64> = kept.iter().map(|&x| f64::from(x) * power).collect();
        (!packed.is_empty()).then(|| linalg::unpack(&packed))
    }

    /// The number of channels.
    pub fn count(&self) -> usize {
        self.coarse.steps.len()
    }

    /// These probes at eight bits a part, as format 1 holds them.
    pub fn coarse(self) -> Self {
        Self { fine: Vec::new(), ..self }
    }

    /// Whether format 1 holds them whole.
    pub fn is_coarse(&self) -> bool {
        self.fine.is_empty()
    }

    /// The stored form, and the fine codes.
    pub fn into_stored(self) -> (StoredProbes, Vec<i8>) {
        (self.coarse, self.fine)
    }

    /// Checks probes that were read from a file.
    pub fn from_stored(coarse: StoredProbes, fine: Vec<i8>, antennas: usize) -> Result<Self> {
        let StoredProbes { steps, codes, covariance } = &coarse;
        check::length("the size of the probe channels", 2 * antennas * steps.len(), codes.len())?;
        if !fine.is_empty() {
            check::length("the number of fine codes", codes.len(), fine.len())?;
        }
        if !covariance.is_empty() {
            let what = "the size of the training covariance";
            check::length(what, antennas * antennas, covariance.len())?;
        }
        if steps.len() > Self::MOST || !steps.iter().all(|step| step.abs() < 1e10) {
            return Err(Error::invalid("probe channels", "they are too many or not finite"));
        }
        Ok(Self { coarse, fine })
    }

    /// The channels at this mean power, if there are any.
    pub fn channels(&self, power: f64) -> Result<Option<Samples>> {
        let StoredProbes { steps, codes, .. } = &self.coarse;
        let Some(parts) = codes.len().checked_div(steps.len()) else { return Ok(None) };
        let part = |at: usize| {
            let rest = self.fine.get(at).map_or(0.0, |&fine| f32::from(fine) / FINE);
            (f32::from(codes[at]) + rest) * steps[at / parts]
        };
        let values = (0..codes.len()).step_by(2).map(|at| Complex32::new(part(at), part(at + 1)));
        Samples::new(values.collect(), parts / 2)?.scaled(power.sqrt()).map(Some)
    }
}
