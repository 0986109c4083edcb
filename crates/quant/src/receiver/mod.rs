//! The receiver: pilots, noise and quantizer.

pub(crate) mod link;
pub(crate) mod pilots;
pub(crate) mod simulator;
mod stored;

use qchest_core::{
    Complex32, Progress, Result, SampleSource, SampleView, Samples, Seed,
    internal::{check, random, stream},
};
use simulator::simulate;

use crate::{Bits, Pilots, Quantizer};

/// Everything between a channel and its observation `r = Q(A h + n)`, in the channels' own units.
///
/// ```
/// use qchest_core::{Complex32, Samples, Seed};
/// use qchest_quant::{Bits, Pilots, Receiver};
///
/// let channels = Samples::new(vec![Complex32::ONE; 40], 8)?;
/// let receiver = Receiver::at_snr(Bits::new(2)?, 10.0, Pilots::paper(3)?, channels.power()?)?;
/// let observations = receiver.observe(&channels, Seed::new(0))?;
/// assert_eq!((observations.len(), observations.width()), (5, 8 * 3));
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Receiver {
    pilots: Pilots,
    noise_variance: f64,
    quantizer: Quantizer,
}

impl Receiver {
    /// A receiver whose noise has the variance σ² per complex sample.
    pub fn new(pilots: Pilots, noise_variance: f64, quantizer: Quantizer) -> Result<Self> {
        check::positive("noise variance", noise_variance)?;
        Ok(Self { pilots, noise_variance, quantizer })
    }

    /// The paper's receiver for channels with a mean power of `channel_power` per antenna: noise
    /// `snr_db` below that (−60 to 100 dB), and the uniform quantizer under gain control.
    pub fn at_snr(bits: Bits, snr_db: f64, pilots: Pilots, channel_power: f64) -> Result<Self> {
        check::within("SNR in dB", snr_db, -60.0, 100.0)?;
        check::positive("channel power", channel_power)?;
        let noise_variance = channel_power * 10f64.powf(-snr_db / 10.0);
        Self::new(pilots, noise_variance, Quantizer::uniform(bits, channel_power + noise_variance)?)
    }

    /// This receiver with another quantizer.
    pub fn with_quantizer(self, quantizer: Quantizer) -> Self {
        Self { quantizer, ..self }
    }

    /// The pilots.
    pub fn pilots(&self) -> &Pilots {
        &self.pilots
    }

    /// σ².
    pub fn noise_variance(&self) -> f64 {
        self.noise_variance
    }

    /// The quantizer.
    pub fn quantizer(&self) -> &Quantizer {
        &self.quantizer
    }

    /// Simulates the (T, N·P) observations of (T, N) channels. Receivers with the same number of
    /// pilots get the same noise from the same seed, up to its scale.
    pub fn observe(&self, channels: &Samples, seed: Seed) -> Result<Samples> {
        self.observe_chunk(&channels.view(), 0, seed)
    }

    /// Like [`observe`](Self::observe), for the chunk of a larger set that starts at row `first`.
    /// The noise does not depend on how the set is cut.
    pub fn observe_chunk(
        &self,
        channels: &SampleView,
        first: usize,
        seed: Seed,
    ) -> Result<Samples> {
        let width = channels.width() * self.pilots.count();
        let deviation = self.noise_variance.sqrt();
        simulate(&self.quantizer, (channels, first), width, Some(seed), |_, channel, inputs| {
            self.pilots.mix(channel, inputs.iter_mut(), |input, signal| {
                *input = signal + *input * deviation
            });
            1.0
        })
    }

    /// Like [`observe_chunk`](Self::observe_chunk), for channels that need not be in memory.
    /// `progress` counts rows, and can cancel.
    pub fn observe_source(
        &self,
        channels: &dyn SampleSource,
        first: usize,
        seed: Seed,
        progress: &dyn Progress,
    ) -> Result<Samples> {
        let width = channels.width() * self.pilots.count();
        stream::gather("the observations", 0..channels.count(), width, progress, |rows| {
            let first = first.wrapping_add(rows.start);
            self.observe_chunk(&stream::read(channels, rows)?, first, seed)
        })
    }

    /// One observation of `gain · channel`, under noise of the given deviation.
    #[doc(hidden)]
    pub fn observe_one(
        &self,
        channel: &[Complex32],
        gain: f64,
        deviation: f64,
        rng: &mut random::Rng,
        out: &mut [Complex32],
    ) {
        self.pilots.mix(channel, out.iter_mut(), |r, signal| {
            *r = self.quantizer.quantize(signal * gain + random::complex_normal(rng) * deviation);
        });
    }

    /// The variance of the quantizer's input during each pilot, for a channel of this power.
    #[doc(hidden)]
    pub fn input_variances(&self, power: f64) -> impl Iterator<Item = f64> {
        self.pilots.symbols().iter().map(move |a| a.norm_sqr() * power + self.noise_variance)
    }
}
