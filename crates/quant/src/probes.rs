//! What a prior keeps of its training set: a few channels to try its estimators on, and the
//! covariance for the Buss-Scov baseline.

use qchest_core::{
    Complex32, Error, Result, Samples,
    internal::{check, linalg},
};
use serde::{Deserialize, Serialize};

use crate::Gaussian;

/// Channels kept, at most. The share of EP that they imply costs about 1/256 of the error.
const MOST: usize = 256;
/// Beyond this many antennas the covariance would outweigh a compact model, and is not kept.
const MOST_ANTENNAS: usize = 512;

/// Channels of mean power one, at eight bits a part. Saved models depend on this layout.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Probes {
    /// Each channel's step.
    steps: Vec<f32>,
    /// Channel by channel and antenna by antenna, the real and the imaginary part.
    codes: Vec<i8>,
    /// Of all training channels, as [`linalg::pack`] gives it; or empty.
    covariance: Vec<f32>,
}

impl Probes {
    /// Keeps rows spread evenly over `channels`, whose mean power is `power`.
    pub fn new<'a>(channels: impl ExactSizeIterator<Item = &'a [Complex32]>, power: f64) -> Self {
        let (mut probes, spacing) = (Self::default(), channels.len().div_ceil(MOST).max(1));
        for channel in channels.step_by(spacing) {
            let parts: &[f32] = bytemuck::cast_slice(channel);
            let step = parts.iter().fold(f32::MIN_POSITIVE, |top, x| top.max(x.abs() / 127.0));
            probes.steps.push((f64::from(step) / power.sqrt()) as f32);
            probes.codes.extend(parts.iter().map(|x| (x / step).round() as i8));
        }
        probes
    }

    /// Also keeps the covariance of the whole training set, whose mean power is `power`.
    pub fn with_covariance(mut self, channels: &Samples, power: f64) -> Result<Self> {
        if channels.width() <= MOST_ANTENNAS {
            self.covariance =
                linalg::pack(&channels.covariance()?).map(|x| (x / power) as f32).collect();
        }
        Ok(self)
    }

    /// Buss-Scov's prior at this mean power, if the covariance is kept.
    pub fn gaussian(&self, power: f64) -> Option<Result<Gaussian>> {
        let packed: Vec<f64> = self.covariance.iter().map(|&x| f64::from(x) * power).collect();
        (!packed.is_empty()).then(|| Gaussian::with_probes(linalg::unpack(&packed), self.clone()))
    }

    /// The number of channels.
    pub fn count(&self) -> usize {
        self.steps.len()
    }

    /// Checks probes that were read from a file.
    pub fn validate(&self, antennas: usize) -> Result<()> {
        check::length(
            "the size of the probe channels",
            2 * antennas * self.count(),
            self.codes.len(),
        )?;
        if !self.covariance.is_empty() {
            check::length(
                "the size of the training covariance",
                antennas * antennas,
                self.covariance.len(),
            )?;
        }
        if self.count() > MOST || !self.steps.iter().all(|step| step.abs() < 1e10) {
            return Err(Error::invalid("probe channels", "they are too many or not finite"));
        }
        Ok(())
    }

    /// The channels, scaled to this mean power.
    pub(crate) fn channels(&self, antennas: usize, power: f64) -> Result<Samples> {
        let rows = self.codes.chunks_exact(2 * antennas).zip(&self.steps);
        let values = rows.flat_map(|(codes, &step)| {
            codes
                .as_chunks::<2>()
                .0
                .iter()
                .map(move |&[re, im]| Complex32::new(re.into(), im.into()) * step)
        });
        Samples::new(values.collect(), antennas)?.scaled(power.sqrt())
    }
}
