//! What is known of a slot when its data is detected.

use qchest_core::Result;
use qchest_wideband::{Noise, Told};

use super::{Data, interference::white_noise};
use crate::{PilotGrid, Survey, read::Slot, refine::Refined};

/// All but its channels.
pub(crate) struct Known<'a> {
    /// With all pilots and the data that is detected, and with the pilots that the channels were estimated from.
    pub(crate) grid: PilotGrid,
    pub(crate) anchors: PilotGrid,
    pub(crate) data: Data<'a>,
    pub(crate) has_data_on_pilots: bool,
    pub(crate) survey: Survey,
    /// The frequency offset, in spacings, whose leakage between subcarriers is taken out of each symbol.
    pub(crate) leakage: f64,
}

impl<'a> Known<'a> {
    /// Any `data` must have passed its check.
    pub(crate) fn new(
        slot: &Slot,
        anchors: &PilotGrid,
        data: Option<Data<'a>>,
        refined: &Refined,
        told: &Told,
    ) -> Result<Self> {
        let grid = if data.is_some() { slot.grid.clone() } else { slot.grid.without_data() };
        let (mut survey, has_data_on_pilots) = (refined.survey.clone(), grid.has_data_on_pilots());
        if has_data_on_pilots {
            // The survey has taken that data for interference, but the detector knows whose it is.
            let white = if told.noise.is_some() {
                slot.noise as f32
            } else {
                white_noise(&survey, grid.subcarriers())?
            };
            survey.set_noise(Noise::white(white));
        }
        // The users count by their power. The bursts give their offsets better than the leakage does.
        let leaking =
            survey.users.iter().zip(&refined.leakages).filter(|(_, leakage)| **leakage != 0.0);
        let offset = leaking.map(|(user, _)| user.power * user.frequency_offset).sum::<f32>()
            / survey.users.iter().map(|user| user.power).sum::<f32>().max(f32::MIN_POSITIVE);
        let leakage = f64::from(offset) / (1.0 + told.prefix);
        Ok(Self {
            grid,
            anchors: anchors.clone(),
            data: data.unwrap_or(Data::NONE),
            has_data_on_pilots,
            survey,
            leakage,
        })
    }
}
