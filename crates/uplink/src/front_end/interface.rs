//! What the simulator and the loop ask of a front end.

use std::sync::Arc;

use qchest_core::{Complex32, Complex64, Denoiser, Error, Result, Seed};

use crate::{
    ofdm::{GridPriors, Survey},
    parts::{adc::Adc, message::Message, users::Users},
    setting::{Load, Setting},
};

/// A linear map from the users' channels to the ADCs' inputs z. Not part of the public interface.
pub trait FrontEnd: Send + Sync {
    /// The number of channel vectors that one user has in a row, each with an entry for every antenna.
    fn vectors(&self) -> usize {
        1
    }

    /// The number of pilots or samples in a row of observations, and of ADCs.
    fn outputs(&self, antennas: usize) -> [usize; 2];

    /// Checks that it suits so many antennas.
    fn check(&self, _antennas: usize) -> Result<()> {
        Ok(())
    }

    /// Checks that a row of observations has `width` entries.
    fn check_row(&self, antennas: usize, width: usize) -> Result<()> {
        let [samples, adcs] = self.outputs(antennas);
        if width == samples * adcs {
            return Ok(());
        }
        let reason = format!(
            "a row has {width} entries, but {samples} pilot(s) or samples on {adcs} ADCs make {}",
            samples * adcs
        );
        Err(Error::invalid("observations", reason))
    }

    /// Turns white noise of variance one into the receiver's, of this mean `variance`.
    fn colour(&self, noise: &mut [Complex64], variance: f64) {
        let deviation = variance.sqrt();
        noise.iter_mut().for_each(|n| *n *= deviation);
    }

    /// Adds one row's z to `out`. `gains` are on the users' powers, and any data is drawn from `seed`.
    fn mix(&self, channels: &[Complex32], gains: &[f64], seed: Seed, out: &mut [Complex64]);

    /// When its loop stops.
    fn stopping(&self) -> Stopping {
        Stopping::NARROWBAND
    }

    /// The linear step back, with scratch memory for one row.
    fn step<'a>(&'a self, setting: &'a Setting, priors: &'a Priors) -> Result<Box<dyn Step + 'a>>;
}

/// When the loop stops.
#[derive(Clone, Copy)]
pub struct Stopping {
    pub(crate) most_rounds: usize,
    /// Rounds stop once the means' squared move is below this share of their variance.
    pub(crate) settled_move: f32,
    /// A row that still moves by more than this share in its last round keeps its first pass.
    pub(crate) unsettled_move: f32,
}

impl Stopping {
    /// Short rows creep towards their end: half the rounds would cost 0.2 to 0.5 dB.
    const NARROWBAND: Self = Self { most_rounds: 20, settled_move: 0.0005, unsettled_move: 0.5 };
    /// A slot has so many values that it settles sooner, and its rounds are dear.
    pub(crate) const WIDEBAND: Self =
        Self { most_rounds: 10, settled_move: 0.003, ..Self::NARROWBAND };
    /// Some symbols keep flipping, which does no harm: their LLRs are calibrated afterwards.
    pub(crate) const DATA: Self =
        Self { most_rounds: 12, unsettled_move: f32::MAX, ..Self::WIDEBAND };
}

/// What is known of the channels. Least squares needs nothing.
#[derive(Default)]
pub struct Priors {
    /// For each user of a narrowband front end.
    pub(crate) denoisers: Vec<Arc<dyn Denoiser>>,
    /// For all users of a grid.
    pub(crate) wideband: Option<Box<GridPriors>>,
}

/// One row's linear step between the ADCs and the priors. Estimates are in the units of the [`Setting`].
pub trait Step {
    /// The ADCs whose cells it looks at.
    fn adc(&self) -> Adc;

    /// Takes a row of labels, and has `adc` make Bussgang's message of them.
    fn start(&mut self, labels: &[Complex32], load: &Load, adc: &mut Adc) -> Result<()>;

    /// Writes the least-squares estimates from that message, if it has channels to estimate.
    fn least_squares(&mut self, _of_adc: &Message, _means: &mut [Complex32]) -> Result<()> {
        Ok(())
    }

    /// Whether one pass takes all that there is from a message of the ADCs.
    fn is_direct(&self) -> bool;

    /// Whether this row gains from the ADCs' cells.
    fn heeds_cells(&self) -> bool {
        true
    }

    /// Whether the cells are to correct the noise variance in this round.
    fn learns_noise(&self) -> bool {
        false
    }

    /// Takes the ADCs' message to the priors.
    fn towards_priors(&mut self, of_adc: &Message) -> Result<()>;

    /// The users whose denoisers have yet to answer. The loop asks them for many rows at once.
    fn users(&mut self) -> Option<&mut Users> {
        None
    }

    /// The squared distance of the priors' answer from the one before, over its variance.
    fn moved(&mut self) -> f32;

    /// Takes in what the priors have added, by this `share`. Unless the ADCs are not asked, leaves the message for them.
    fn towards_adc(
        &mut self,
        of_adc: &Message,
        share: f32,
        to_adc: Option<&mut Message>,
    ) -> Result<()>;

    /// The mean power that the ADCs should see, if no rehearsal shows how much of it they hide from the priors.
    fn unrehearsed_input(&self) -> Option<f32> {
        None
    }

    /// The share of the signal that counts as pilots in that, by the priors' last answer.
    fn pilots_share(&self) -> f32 {
        1.0
    }

    /// Writes the priors' answer, with its variances if there is room for them.
    fn write(&self, means: &mut [Complex32], variances: &mut [f32]);

    /// What the row has shown, if it was surveyed.
    fn survey(&self, _adc: &Adc) -> Option<Survey> {
        None
    }
}
