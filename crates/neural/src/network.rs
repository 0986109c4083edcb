//! A trained network, as plain arrays.

use std::ops::RangeInclusive;

use qchest_core::{Error, Geometry, Result};
use qchest_quant::{
    Gaussian, Pilots, Quantizer, Receiver,
    internal::{Link, Probes},
};

use crate::Architecture;

/// A receiver's thresholds may differ from the trained ones by this share. That is about 1 dB of gain control.
const THRESHOLD_SLACK: f64 = 0.15;

/// A trained network. Unlike a mixture it is tied to its pilots and its quantizer, which is taken
/// to follow the input's power, as it does under gain control.
///
/// ```
/// use qchest_core::{Estimator, Result, Samples};
/// use qchest_neural::Network;
/// use qchest_quant::EstimatorConfig;
///
/// fn estimate(network: &Network, observations: &Samples, snr_db: f64) -> Result<Samples> {
///     let receiver = network.receiver(snr_db)?;
///     network.prepare(&receiver, EstimatorConfig::default())?.estimate(observations)
/// }
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Network {
    pub(crate) architecture: Architecture,
    pub(crate) geometry: Geometry,
    pub(crate) power: f64,
    /// For an input of power one.
    pub(crate) quantizer: Quantizer,
    pub(crate) pilots: Pilots,
    pub(crate) snr_db: RangeInclusive<f64>,
    pub(crate) parameters: Vec<f32>,
    pub(crate) probes: Probes,
}

impl Network {
    /// The receiver that the network was trained for, at this SNR in dB.
    pub fn receiver(&self, snr_db: f64) -> Result<Receiver> {
        let usual =
            Receiver::at_snr(self.quantizer.bits(), snr_db, self.pilots.clone(), self.power)?;
        let quantizer = self.quantizer.scaled((self.power + usual.noise_variance()).sqrt())?;
        Ok(usual.with_quantizer(quantizer))
    }

    /// The number of held-out channels kept to guard EP and to check error variances: up to 256.
    pub fn probes(&self) -> usize {
        self.probes.count()
    }

    /// Those (T, N) channels, in the training set's units.
    pub fn probe_channels(&self) -> Result<Option<qchest_core::Samples>> {
        self.probes.channels(self.power)
    }

    /// Buss-Scov's prior, from the covariance that the network keeps of its training channels.
    pub fn to_gaussian(&self) -> Result<Gaussian> {
        let lack = "the network keeps no covariance of training channels; fit a `Gaussian` to some";
        let covariance = self.probes.covariance(self.power);
        Gaussian::with_probes(
            covariance.ok_or_else(|| Error::Unsupported(lack.into()))?,
            self.probes.clone(),
        )
    }

    /// This network without those channels or that covariance. EP then runs unguarded.
    pub fn without_probes(self) -> Self {
        Self { probes: Probes::default(), ..self }
    }

    /// The kind of network.
    pub fn architecture(&self) -> Architecture {
        self.architecture
    }

    /// The array.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The training set's mean power per antenna, to which SNRs refer.
    pub fn power(&self) -> f64 {
        self.power
    }

    /// The trained quantizer, for an input of power one.
    pub fn quantizer(&self) -> &Quantizer {
        &self.quantizer
    }

    /// The trained pilots.
    pub fn pilots(&self) -> &Pilots {
        &self.pilots
    }

    /// The SNRs seen in training. The network works outside them, but less well.
    pub fn snr_db(&self) -> RangeInclusive<f64> {
        self.snr_db.clone()
    }

    /// The number of weights and biases.
    pub fn parameters(&self) -> usize {
        self.parameters.len()
    }

    /// `receiver`'s quantizer, for an input of power one.
    pub(crate) fn unit_quantizer(receiver: &Receiver, power: f64) -> Result<Quantizer> {
        receiver.quantizer().for_unit_input(power + receiver.noise_variance())
    }

    /// The factor that takes an observation from the link's units to those of training.
    pub(crate) fn gain_control(&self, link: &Link) -> f32 {
        match (self.quantizer.labels().last(), link.receiver.quantizer().labels().last()) {
            (Some(trained), Some(given)) => (trained / given) as f32,
            _ => (1.0 + link.receiver.noise_variance()).sqrt().recip() as f32,
        }
    }

    pub(crate) fn check_receiver(&self, receiver: &Receiver) -> Result<()> {
        let (given, pilots) = (Self::unit_quantizer(receiver, self.power)?, receiver.pilots());
        let same_quantizer = given.labels().len() == self.quantizer.labels().len()
            && (given.thresholds().iter().zip(self.quantizer.thresholds()))
                .all(|(a, b)| (a - b).abs() <= THRESHOLD_SLACK * b.abs());
        let same_pilots = pilots.count() == self.pilots.count()
            && pilots
                .symbols()
                .iter()
                .zip(self.pilots.symbols())
                .all(|(a, b)| (a - b).norm() < 0.01);
        if same_quantizer && same_pilots {
            return Ok(());
        }
        Err(Error::WrongReceiver {
            trained: describe(&self.quantizer, &self.pilots),
            given: describe(&given, pilots),
        })
    }
}

fn describe(quantizer: &Quantizer, pilots: &Pilots) -> String {
    let converter = match (quantizer.bits().finite(), quantizer.thresholds().last()) {
        (Some(bits @ 2..), Some(top)) => {
            format!("{bits} bits (top threshold {top:.3} of the input's RMS)")
        }
        (Some(_), _) => "1 bit".into(),
        (None, _) => "no quantizer".into(),
    };
    let symbols: Vec<String> = pilots.symbols().iter().take(4).map(|a| format!("{a:.2}")).collect();
    let more = if pilots.count() > symbols.len() { ", …" } else { "" };
    format!("{converter} and {} pilot(s) [{}{more}]", pilots.count(), symbols.join(", "))
}
