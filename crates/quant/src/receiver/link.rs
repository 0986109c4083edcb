//! A receiver in the units in which the channel has a power of one.
//!
//! All estimators compute in these units, which keeps f32 well inside its range whatever the
//! units of the user's data.

use std::f64::consts::FRAC_1_SQRT_2;

use qchest_core::{
    Complex32, Error, Kernel, Result,
    internal::{TILE, check, simd},
};

use crate::{EstimatorConfig, Method, Receiver, adc::marginal::Linearization};

/// A normalised receiver, the estimator's settings, and the way to and from the user's units.
#[derive(Debug, Clone)]
pub struct Link {
    /// The receiver for channels of power one.
    pub receiver: Receiver,
    /// The settings.
    pub config: EstimatorConfig,
    /// Takes an observation into these units.
    pub input_scale: f32,
    /// Takes an estimate back to the user's units.
    pub output_scale: f32,
}

impl Link {
    /// Normalises `receiver` for channels with this power per antenna.
    pub fn new(receiver: &Receiver, power: f64, mut config: EstimatorConfig) -> Result<Self> {
        check::within("skip threshold", config.skip_below, 0.0, 0.5)?;
        if !(1e-70..1e70).contains(&power) {
            return Err(Error::invalid(
                "channel power",
                format!("{power:e} is out of range; rescale the data"),
            ));
        }
        let noise_variance = receiver.noise_variance() / power;
        if !(1e-12..1e12).contains(&noise_variance) {
            let reason = format!(
                "it is {noise_variance:e} times the channel power; use the same units for both"
            );
            return Err(Error::invalid("noise variance", reason));
        }
        let quantizer = receiver.quantizer();
        let input_scale = match quantizer.labels() {
            [_, label] if quantizer.keeps_only_signs() => FRAC_1_SQRT_2 / label,
            _ => power.sqrt().recip(),
        };
        if quantizer.is_unquantized() {
            // The linear estimate is the conditional mean already.
            config.method = Method::Bussgang;
        }
        let quantizer = quantizer.stretched(input_scale);
        let receiver = Receiver::new(receiver.pilots().clone(), noise_variance, quantizer)?;
        Ok(Self {
            receiver,
            config,
            input_scale: input_scale as f32,
            output_scale: power.sqrt() as f32,
        })
    }

    /// P.
    pub fn pilots(&self) -> usize {
        self.receiver.pilots().count()
    }

    /// The variance of noise and distortion on a least-squares estimate of the channel.
    pub fn effective_noise(&self) -> f64 {
        let noise = self.receiver.noise_variance();
        Linearization::new(self.receiver.quantizer(), 1.0 + noise).effective_noise(noise)
            / self.receiver.pilots().energy()
    }

    /// Makes a kernel that computes in these units work in the user's. An observation has `antennas`
    /// values for each pilot.
    pub fn in_user_units<'a>(
        &self,
        antennas: usize,
        inner: impl Kernel + 'a,
    ) -> Box<dyn Kernel + 'a> {
        let input = bytemuck::zeroed_vec(TILE * antennas * self.pilots());
        Box::new(Rescaled {
            inner,
            input,
            input_scale: self.input_scale,
            output_scale: self.output_scale,
        })
    }
}

struct Rescaled<K> {
    inner: K,
    input: Vec<Complex32>,
    input_scale: f32,
    output_scale: f32,
}

impl<K: Kernel> Kernel for Rescaled<K> {
    fn run(
        &mut self,
        observations: &[Complex32],
        estimates: &mut [Complex32],
        mut variances: Option<&mut [f32]>,
    ) -> Result<()> {
        let (input_scale, output_scale) = (self.input_scale, self.output_scale);
        let input = &mut self.input[..observations.len()];
        simd::run(
            #[inline(always)]
            || input.iter_mut().zip(observations).for_each(|(to, from)| *to = from * input_scale),
        );
        self.inner.run(input, estimates, variances.as_deref_mut())?;
        simd::run(
            #[inline(always)]
            || estimates.iter_mut().for_each(|x| *x *= output_scale),
        );
        for variance in variances.unwrap_or_default() {
            *variance = (variance.max(0.0) * output_scale * output_scale).min(f32::MAX);
        }
        Ok(())
    }
}
