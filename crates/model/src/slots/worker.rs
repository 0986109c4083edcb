//! One slot at a time, with this crate's errors.

use qchest_core::Complex32;
use qchest_uplink::{PilotGrid, Survey};

use crate::{Outputs, PerSlot, Result};

/// Receives one slot at a time into the caller's memory, and keeps its own between slots.
///
/// At [`Effort::Fast`](crate::Effort) it uses no thread pool. Once it has seen one slot of a shape it then allocates nothing, as long as
/// the pilots are combs and no coarse ADC is named.
///
/// ```
/// use qchest_core::Complex32;
/// use qchest_model::{SlotConfig, SlotReceiver};
/// use qchest_uplink::PilotGrid;
///
/// let receiver = SlotReceiver::new(SlotConfig::default())?;
/// let mut worker = receiver.worker();
/// // One user, one symbol of 48 subcarriers, and one antenna with a flat channel of 2.
/// let pilots = PilotGrid::zadoff_chu(1, 48)?;
/// let slot: Vec<Complex32> = pilots.pilots().iter().map(|x| 2.0 * x).collect();
/// let (mut channels, mut variances) = ([Complex32::ZERO; 48], [0.0; 48]);
/// let survey = worker.receive(&slot, &pilots, &mut channels, &mut variances)?;
/// assert!((channels[7] - 2.0).norm() < 0.01 && survey.cause.is_none());
/// # Ok::<(), qchest_model::Error>(())
/// ```
#[derive(Debug)]
pub struct SlotWorker<'a>(pub(super) qchest_slot::SlotWorker<'a>);

impl SlotWorker<'_> {
    /// The settings for its next slots. At first they are the receiver's.
    pub fn per_slot(&mut self) -> &mut PerSlot {
        self.0.per_slot()
    }

    /// What it has found of its last slot, if that gave no error.
    #[doc(hidden)]
    pub fn survey(&self) -> Option<&Survey> {
        self.0.survey()
    }

    /// Writes as much as the `outputs` have room for, and lends the survey. `priors` is like the LLRs, or empty.
    pub fn receive_into(
        &mut self,
        slot: &[Complex32],
        pilots: &PilotGrid,
        priors: &[f32],
        outputs: Outputs,
    ) -> Result<&Survey> {
        Ok(self.0.receive_into(slot, pilots, priors, outputs)?)
    }

    /// Writes the (U, S, F, N) channels of an (S, F, N) slot, and their (U, S, F) error variances.
    pub fn receive(
        &mut self,
        slot: &[Complex32],
        pilots: &PilotGrid,
        channels: &mut [Complex32],
        variances: &mut [f32],
    ) -> Result<Survey> {
        Ok(self.0.receive(slot, pilots, channels, variances)?)
    }

    /// The same, and writes the data's (U, S, F, B) `llrs` too. `priors` has that shape, or is empty.
    pub fn detect(
        &mut self,
        slot: &[Complex32],
        pilots: &PilotGrid,
        priors: &[f32],
        channels: &mut [Complex32],
        variances: &mut [f32],
        llrs: &mut [f32],
    ) -> Result<Survey> {
        Ok(self.0.detect(slot, pilots, priors, channels, variances, llrs)?)
    }
}
