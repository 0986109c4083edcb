//! The receiver of several users.

use std::sync::Arc;

use qchest_core::{Matrix, Result};
use qchest_quant::{
    AdcArray, Bits, Bussgang, Moments, Pilots, Quantizer, Receiver, internal::Linearization,
};

use crate::{Conditions, PilotMatrix, Vectors};

/// Everything between the users' channels and their observation, in the channels' own units.
///
/// A row of channels holds all antennas of the first user, then of the second. A row of observations
/// holds all antennas of the first pilot, then of the second.
///
/// ```
/// use qchest_core::{Complex32, Samples, Seed};
/// use qchest_quant::Bits;
/// use qchest_uplink::{Conditions, PilotMatrix, Uplink};
///
/// // Two users of power one on three pilots, at 10 dB each: (T, U·N) channels give (T, P·N) observations.
/// let uplink = Uplink::at_snr(Bits::new(4)?, 10.0, PilotMatrix::dft(3, 2)?, 1.0)?;
/// let channels = Samples::new(vec![Complex32::ONE; 5 * 2 * 8], 2 * 8)?;
/// let observations = uplink.observe(&channels.view(), Conditions::default(), 0, Seed::new(0))?;
/// let found = uplink.least_squares(8)?.estimate(&observations.view(), Conditions::default(), &())?;
/// assert_eq!((observations.width(), found.channels.width()), (3 * 8, 2 * 8));
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Uplink {
    pub(crate) pilots: PilotMatrix,
    pub(crate) power: f64,
    noise_variance: f64,
    pub(crate) quantizer: Quantizer,
    gain_control: bool,
    /// In the quantizer's place, which then passes its input on.
    pub(crate) adcs: Option<Arc<AdcArray>>,
    pub(crate) vectors: Vectors,
}

/// One row's conditions.
pub(crate) struct RowLink {
    /// The factor on each user's power.
    pub(crate) gains: Vec<f64>,
    pub(crate) noise_variance: f64,
    /// The factor on the quantizer's levels.
    pub(crate) scale: f64,
}

impl Uplink {
    /// The uniform quantizer under gain control, and noise `snr_db` below `power`: that of one user's
    /// channel per antenna.
    pub fn at_snr(bits: Bits, snr_db: f64, pilots: PilotMatrix, power: f64) -> Result<Self> {
        let noise_variance =
            Receiver::at_snr(bits, snr_db, Pilots::default(), power)?.noise_variance();
        let uplink = Self {
            pilots,
            power,
            noise_variance,
            quantizer: Quantizer::unquantized(),
            gain_control: true,
            adcs: None,
            vectors: Vectors::One,
        };
        Ok(Self { quantizer: Quantizer::uniform(bits, uplink.input_variance())?, ..uplink })
    }

    /// One user behind `receiver`, whose levels are fixed.
    #[doc(hidden)]
    pub fn of_receiver(receiver: &Receiver, power: f64) -> Result<Self> {
        let (noise_variance, quantizer) = (receiver.noise_variance(), receiver.quantizer().clone());
        let pilots = PilotMatrix::of_one_user(receiver.pilots())?;
        let (adcs, vectors) = (None, Vectors::One);
        Ok(Self { pilots, power, noise_variance, quantizer, gain_control: false, adcs, vectors })
    }

    /// This receiver with another quantizer. Under `gain_control`, its levels follow each row's
    /// expected input power where [`Conditions`] change that.
    pub fn with_quantizer(self, quantizer: Quantizer, gain_control: bool) -> Self {
        Self { quantizer, gain_control, adcs: None, ..self }
    }

    /// This receiver with an ADC of its own for each antenna. Their levels are fixed.
    pub fn with_adcs(self, adcs: AdcArray) -> Self {
        Self { adcs: Some(Arc::new(adcs)), quantizer: Quantizer::unquantized(), ..self }
    }

    /// For users who have these vectors.
    #[doc(hidden)]
    pub fn with_vectors(self, vectors: Vectors) -> Self {
        Self { vectors, ..self }
    }

    /// Each antenna's own ADC, if they differ.
    pub fn adcs(&self) -> Option<&AdcArray> {
        self.adcs.as_deref()
    }

    /// Whether any ADC is coarse or has an offset.
    #[doc(hidden)]
    pub fn has_cells(&self) -> bool {
        self.adcs.is_some() || !self.quantizer.is_unquantized()
    }

    /// The pilots.
    pub fn pilots(&self) -> &PilotMatrix {
        &self.pilots
    }

    /// The channel power that SNRs refer to.
    pub fn power(&self) -> f64 {
        self.power
    }

    /// σ².
    pub fn noise_variance(&self) -> f64 {
        self.noise_variance
    }

    /// The quantizer that all antennas share. With [`adcs`](Self::adcs) it passes its input on.
    pub fn quantizer(&self) -> &Quantizer {
        &self.quantizer
    }

    /// The mean power at the quantizer's input, of all users and the noise.
    pub fn input_variance(&self) -> f64 {
        self.signal(|_| 1.0) + self.noise_variance
    }

    /// The factor by which gain control scales the quantizer's levels at this SNR in dB.
    pub fn gain_at(&self, snr_db: f32) -> f64 {
        self.row(Conditions::new(Some(&[snr_db]), None), 0).scale
    }

    /// A lone user's receiver, at this SNR in dB or else at the uplink's own.
    #[doc(hidden)]
    pub fn receiver_at(&self, snr_db: Option<f32>) -> Result<Receiver> {
        let row = self.row(Conditions::new(snr_db.as_ref().map(std::slice::from_ref), None), 0);
        let quantizer = if row.scale == 1.0 {
            self.quantizer.clone()
        } else {
            self.quantizer.scaled(row.scale)?
        };
        Receiver::new(
            Pilots::new(self.pilots.matrix().as_slice().into())?,
            row.noise_variance,
            quantizer,
        )
    }

    fn signal(&self, gain: impl Fn(usize) -> f64) -> f64 {
        self.power
            * (0..self.pilots.users()).map(|u| gain(u) * self.pilots.user_power(u)).sum::<f64>()
    }

    pub(crate) fn row(&self, conditions: Conditions, t: usize) -> RowLink {
        let users = self.pilots.users();
        let from_db = |db: f32| 10f64.powf(0.1 * f64::from(db));
        let gain = |u| conditions.powers_db.map_or(1.0, |powers| from_db(powers[t * users + u]));
        let gains: Vec<f64> = (0..users).map(gain).collect();
        let noise_variance =
            conditions.snrs_db.map_or(self.noise_variance, |snrs| self.power / from_db(snrs[t]));
        let mut scale = 1.0;
        if self.has_varying_levels() && conditions.rows(users).is_some() {
            scale = ((self.signal(|u| gains[u]) + noise_variance) / self.input_variance()).sqrt();
        }
        RowLink { gains, noise_variance, scale }
    }

    /// Whether the labels depend on a row's conditions.
    pub fn has_varying_levels(&self) -> bool {
        self.gain_control
            && !self.quantizer.labels().is_empty()
            && !self.quantizer.keeps_only_signs()
    }

    /// Bussgang's factor from the quantizer's labels to its input, under the first row's conditions.
    #[doc(hidden)]
    pub fn input_per_label(&self, conditions: Conditions) -> f64 {
        let link = self.row(conditions, 0);
        link.scale / self.linearised(&link).gain.max(1e-6)
    }

    /// The quantizer for a row's mean input, with the row's gain taken out of both.
    fn linearised(&self, link: &RowLink) -> Linearization {
        let input = self.signal(|u| link.gains[u]) + link.noise_variance;
        Linearization::new(&self.quantizer, input / (link.scale * link.scale))
    }

    /// Each user's at the power of its pilots.
    pub(crate) fn amplitudes(&self, link: &RowLink) -> Vec<f64> {
        let gains = link.gains.iter().enumerate();
        gains.map(|(u, gain)| (gain * self.pilots.user_power(u)).sqrt()).collect()
    }

    /// For data that row `t`'s users send at their pilots' power: the amplitude of each, and the variance
    /// of noise and distortion as seen at the quantizer's input. `conditions` must have that row.
    #[doc(hidden)]
    pub fn data_link(&self, conditions: Conditions, t: usize) -> (Vec<f64>, f64) {
        let link = self.row(conditions, t);
        let square = link.scale * link.scale;
        let noise = square * self.linearised(&link).effective_noise(link.noise_variance / square);
        let of_own = self.adcs.as_ref().map_or(0.0, |adcs| {
            let parts =
                (0..adcs.offsets().len()).flat_map(|n| adcs.linearised(n, self.input_variance()));
            parts.map(|part| part.distortion_at_input()).sum::<f64>()
                / (2 * adcs.offsets().len()) as f64
        });
        (self.amplitudes(&link), noise + of_own)
    }

    /// The ADCs' gains and the covariance of their outputs, for a Gaussian signal of this covariance in the noise of row `t`.
    #[doc(hidden)]
    pub fn moments(&self, signal: Matrix, conditions: Conditions, t: usize) -> Bussgang {
        let link = self.row(conditions, t);
        let input = signal.shifted(link.noise_variance);
        if let Some(adcs) = &self.adcs {
            // A receiver takes each ADC's usual gain out before it combines them.
            let usual = |n| adcs.linearised(n, self.input_variance()).map(|part| part.gain);
            let usual = Vec::from_iter(
                (0..input.rows())
                    .map(usual)
                    .map(|[re, im]| re.midpoint(im).max(f64::MIN_POSITIVE.sqrt())),
            );
            let mut output = adcs.moments(&input);
            output.gains.iter_mut().zip(&usual).for_each(|(gain, usual)| *gain /= usual);
            output.covariance = Matrix::from_fn(input.rows(), input.rows(), |i, j| {
                output.covariance[(i, j)] / (usual[i] * usual[j])
            });
            return output;
        }
        let square = link.scale * link.scale;
        let entry = |i, j| input[(i, j)] / square;
        let mut output = Bussgang::of_input(input.rows(), entry, &self.quantizer, Moments::Exact);
        // A receiver takes the mean of an asymmetric quantizer away.
        let mean = |n: usize| Linearization::new(&self.quantizer, entry(n, n).re).mean;
        let means = Vec::from_iter((0..input.rows()).map(mean));
        output.covariance = Matrix::from_fn(input.rows(), input.rows(), |i, j| {
            (output.covariance[(i, j)] - 2.0 * means[i] * means[j]) * square
        });
        output
    }
}
