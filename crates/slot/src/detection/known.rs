//! What is known of a slot beside its channels.

use qchest_core::{
    Result,
    internal::{Reused, refill, restart},
};
use qchest_detect::internal::User;
use qchest_wideband::{Interference, Start, Told};

use super::Data;
use crate::{Effort, Modulation, PilotGrid, Survey, UserSurvey, read::Slot, refine::Refined};

/// It is kept in memory that serves the next slot too.
pub(crate) struct Known {
    pub(crate) survey: Survey,
    /// The share of each channel's power that the ADCs' cells leave open. It is part of the variances.
    pub(crate) hidden_share: f32,
    /// The frequency offset, in spacings, whose leakage between subcarriers is taken out of each symbol.
    pub(crate) leakage: f64,
    /// What each user's second estimate can start from, at the best effort.
    pub(crate) starts: Vec<Option<Start>>,
    pub(crate) users: Vec<User>,
    /// The symbols in which anything is sent, and those that the channels were estimated from.
    pub(crate) symbols: Vec<usize>,
    pub(super) anchor_symbols: Vec<usize>,
    /// The same for each user.
    pub(crate) anchors: Reused<Vec<usize>>,
    pub(crate) has_data_on_pilots: bool,
}

impl Default for Known {
    fn default() -> Self {
        Self {
            survey: Survey::of_silence(0, 0),
            hidden_share: 0.0,
            leakage: 0.0,

            starts: Vec::new(),
            users: Vec::new(),
            symbols: Vec::new(),
            anchor_symbols: Vec::new(),
            anchors: Reused::default(),
            has_data_on_pilots: false,
        }
    }
}

impl Known {
    /// Takes what Refine has found, if it has run.
    pub(crate) fn take(&mut self, refined: Option<Refined>, told: &Told) {
        (self.hidden_share, self.leakage) = (0.0, 0.0);
        let Some(Refined { survey, leakages, hidden_share, starts }) = refined else { return };
        self.starts = starts;
        // The users count by their power. The bursts give their offsets better than the leakage does.
        let leaking = survey.users.iter().zip(leakages).filter(|(_, leakage)| *leakage != 0.0);
        let offset = leaking.map(|(user, _)| user.power * user.frequency_offset).sum::<f32>()
            / survey.users.iter().map(|user| user.power).sum::<f32>().max(f32::MIN_POSITIVE);
        (self.survey, self.hidden_share, self.leakage) =
            (survey, hidden_share, f64::from(offset) / (1.0 + told.prefix));
    }

    /// Adds what the detector needs, for channels that were estimated from these `anchors`.
    pub(crate) fn prepare(
        &mut self,
        slot: &Slot,
        anchors: &PilotGrid,
        data: Option<Data>,
        told: &Told,
    ) -> Result<()> {
        let (grid, survey) = (&slot.grid, &mut self.survey);
        if slot.effort == Effort::Best {
            survey.interference = Interference::of(survey, grid.subcarriers())?;
        }
        self.has_data_on_pilots = data.is_some() && grid.has_data_on_pilots();
        if self.has_data_on_pilots {
            // The survey has taken that data for interference, but the detector knows whose it is.
            let white =
                if told.noise.is_some() { slot.noise as f32 } else { survey.interference.white() };
            survey.interference.make_white(white);
        }
        let own = data.unwrap_or_default();
        let user = |(user, seen): (usize, &UserSurvey)| User {
            // Without data, any serves.
            constellation: own
                .constellations
                .iter()
                .cycle()
                .nth(user)
                .cloned()
                .unwrap_or_else(|| Modulation::Qpsk.into()),
            trust: 1.0 - seen.chance_of_absence,
            is_spread: own.is_spread(user),
        };
        refill(&mut self.users, survey.users.iter().enumerate().map(user));

        [&mut self.symbols, &mut self.anchor_symbols]
            .into_iter()
            .for_each(|own| restart(own, grid.symbols()));
        match data {
            Some(_) => self.symbols.extend(grid.used_symbols()),
            None => self.symbols.extend(grid.pilot_symbols().symbols()),
        }
        self.anchor_symbols.extend(anchors.pilot_symbols().symbols());
        for (user, own) in self.anchors.resize(grid.users()).iter_mut().enumerate() {
            restart(own, grid.symbols());
            own.extend(anchors.pilot_symbols().rows_of(user).map(|(s, _)| s));
        }
        Ok(())
    }
}
