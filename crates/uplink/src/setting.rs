//! The problem that the loop solves.

use qchest_core::{Result, internal::check};
use qchest_quant::{EstimatorConfig, Pilots, Receiver, internal::Link};

use crate::{Conditions, Uplink};

/// An uplink in units in which every user's channel has a power of one.
pub struct Setting {
    pub(crate) uplink: Uplink,
    /// The quantizer and the noise, relative to the receiver's power.
    pub link: Link,
    pub(crate) antennas: usize,
    /// Each user's channel power.
    pub(crate) powers: Vec<f64>,
    /// Each ADC's share of the mean power, or a single one if they are about alike.
    pub(crate) profile: Vec<f64>,
}

/// One row's conditions in those units. Gain control scales them rather than the quantizer, which comes to the same.
pub struct Load {
    /// The factor on the power of each user's pilots.
    pub powers: Vec<f64>,
    /// The variance of the noise.
    pub noise: f64,
}

impl Setting {
    /// For users of these channel `powers`.
    pub fn new(
        uplink: &Uplink,
        antennas: usize,
        powers: Vec<f64>,
        config: EstimatorConfig,
    ) -> Result<Self> {
        check::within(
            "ratio of the model's power to the receiver's",
            powers[0] / uplink.power(),
            1e-6,
            1e6,
        )?;
        let receiver =
            Receiver::new(Pilots::default(), uplink.noise_variance(), uplink.quantizer().clone())?;
        let link = Link::new(&receiver, uplink.power(), config)?;
        Ok(Self { uplink: uplink.clone(), link, antennas, powers, profile: vec![1.0] })
    }

    pub(crate) fn users(&self) -> usize {
        self.powers.len()
    }

    pub(crate) fn has_shortcuts(&self) -> bool {
        self.link.config.skip_below > 0.0
    }

    /// That of row `t`.
    pub fn load(&self, conditions: Conditions, t: usize) -> Load {
        let row = self.uplink.row(conditions, t);
        let unit = self.uplink.power() * row.scale * row.scale;
        let powers = row.gains.iter().zip(&self.powers).map(|(gain, power)| gain * power / unit);
        Load { powers: powers.collect(), noise: row.noise_variance / unit }
    }
}
