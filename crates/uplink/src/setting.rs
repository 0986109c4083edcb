//! The problem that the loop solves.

use qchest_core::{
    Result,
    internal::{check, simd},
};
use qchest_quant::{EstimatorConfig, Pilots, Receiver, internal::Link};

use crate::{
    Conditions, Uplink,
    passing::{Extent, Room},
};

/// An uplink in units in which every user's channel has a power of one.
pub struct Setting {
    pub(crate) uplink: Uplink,
    /// The quantizer and the noise, relative to the receiver's power.
    pub link: Link,
    pub(crate) antennas: usize,
    /// Each user's channel power. Here and in the loop, each antenna of a user with an array counts as a user.
    pub(crate) powers: Vec<f64>,
    /// Each ADC's share of the mean power, or a single one if they are about alike.
    pub(crate) profile: Vec<f64>,
    /// Whether a row may be far stronger than the mean.
    pub(crate) has_path_loss: bool,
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
        Ok(Self {
            uplink: uplink.clone(),
            link,
            antennas,
            powers,
            profile: vec![1.0],
            has_path_loss: false,
        })
    }

    pub(crate) fn users(&self) -> usize {
        self.powers.len()
    }

    /// The entries that the loop holds for each pilot or user: the antennas of every snapshot that is seen.
    pub(crate) fn width(&self) -> usize {
        self.uplink.vectors.snapshots()[0] * self.antennas
    }

    /// The vectors that are estimated for each column of the pilots.
    pub(crate) fn snapshots(&self) -> usize {
        self.uplink.vectors.snapshots()[1]
    }

    pub(crate) fn has_shortcuts(&self) -> bool {
        self.link.config.skip_below > 0.0
    }

    /// Whether the loop to this extent has rounds with the ADCs.
    pub(crate) fn asks_adc(&self, extent: Extent) -> bool {
        (extent == Extent::Whole && self.uplink.has_cells()) || self.uplink.adcs.is_some()
    }

    /// Takes rows of estimates, and any variances, to the units of the priors.
    pub(crate) fn restore_units(&self, room: Room) {
        self.scale(room, |power| power);
    }

    /// The way back.
    pub(crate) fn to_own_units(&self, room: Room) {
        self.scale(room, f64::recip);
    }

    /// Multiplies each user's power by a `factor` of its prior's.
    fn scale(&self, (means, variances): Room, factor: fn(f64) -> f64) {
        let powers = || self.powers.iter().copied().map(factor).cycle();
        for (means, power) in means.chunks_exact_mut(self.snapshots() * self.antennas).zip(powers())
        {
            let amplitude = power.sqrt() as f32;
            simd::run(
                #[inline(always)]
                || means.iter_mut().for_each(|h| *h *= amplitude),
            );
        }
        for (own, power) in variances.chunks_exact_mut(self.snapshots()).zip(powers()) {
            own.iter_mut().for_each(|v| *v = ((f64::from(*v) * power) as f32).min(f32::MAX));
        }
    }

    /// That of row `t`.
    pub fn load(&self, conditions: Conditions, t: usize) -> Load {
        let row = self.uplink.row(conditions, t);
        let unit = self.uplink.power() * row.scale * row.scale;
        let powers = row.gains.iter().zip(&self.powers).map(|(gain, power)| gain * power / unit);
        Load { powers: powers.collect(), noise: row.noise_variance / unit }
    }
}
