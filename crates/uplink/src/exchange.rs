//! The one loop: vector approximate message passing between the ADCs and a step that leads to the priors.
//!
//! A round takes the ADCs' message through the step to the priors, and their answers back. Each part passes on
//! only what it has added.

use qchest_core::{Result, internal::simd};
use qchest_quant::internal::Link;

use crate::parts::{adc::Adc, gain::hidden_share, message::Message};

// These were chosen for the least error on simulated cells.
/// The share of the priors' new message that replaces the old one.
const PRIORS_SHARE: f32 = 0.85;
/// The same for the ADCs'.
const ADC_SHARE: f32 = 0.75;
/// Whenever the means move further than in the round before, those shares shrink by this factor. That is worth 0.1 dB.
const BRAKING_FACTOR: f32 = 0.7;
/// They keep this much in all.
const SLOWEST_PACE: f32 = 0.3;
/// A squared move below this share of the means' variance is no reason to brake.
const HARMLESS_MOVE: f32 = 0.01;

/// The linear step between the ADCs and the priors.
pub trait Step {
    /// Whether the cells are to correct the noise variance in this round.
    fn learns_noise(&self) -> bool {
        false
    }

    /// Takes the ADCs' message to the priors.
    fn towards_priors(&mut self, of_adc: &Message) -> Result<()>;

    /// The squared distance of the priors' answer from the one before, over its variance.
    fn moved(&mut self) -> f32;

    /// Takes in what the priors have added, by this `share`. Unless the ADCs are not asked, leaves the message for them.
    fn towards_adc(
        &mut self,
        of_adc: &Message,
        share: f32,
        to_adc: Option<&mut Message>,
    ) -> Result<()>;
}

/// When the loop stops.
#[derive(Clone, Copy)]
pub struct Stopping {
    pub(crate) most_rounds: usize,
    /// Rounds stop once the means' squared move is below this share of their variance.
    settled_move: f32,
    /// A row that still moves by more than this share in its last round keeps its first pass.
    unsettled_move: f32,
}

impl Stopping {
    /// Short rows creep towards their end: half the rounds would cost 0.2 to 0.5 dB.
    pub(crate) const NARROWBAND: Self =
        Self { most_rounds: 20, settled_move: 0.0005, unsettled_move: 0.5 };
    /// A slot has so many values that it settles sooner, and its rounds are dear.
    pub const WIDEBAND: Self = Self { most_rounds: 10, settled_move: 0.003, ..Self::NARROWBAND };
    /// Cells that mostly clip say little of the channel's scale, which then creeps towards its end.
    pub const OVERLOADED: Self = Self { most_rounds: 40, ..Self::NARROWBAND };
    /// Some symbols keep flipping, which does no harm: their LLRs are calibrated afterwards.
    pub const DATA: Self = Self { most_rounds: 12, unsettled_move: f32::MAX, ..Self::WIDEBAND };

    /// With at most so many rounds.
    pub fn within(self, most_rounds: usize) -> Self {
        Self { most_rounds, ..self }
    }

    /// With all its rounds, unless it `may_stop` early.
    pub(crate) fn early(self, may_stop: bool) -> Self {
        Self { settled_move: if may_stop { self.settled_move } else { 0.0 }, ..self }
    }
}

/// What a round leads to.
#[derive(PartialEq)]
pub(crate) enum Course {
    Again,
    Settled,
    Unsettled,
}

/// The ADCs' side of one row's rounds.
pub struct Exchange {
    /// With their latest message.
    pub adc: Adc,
    to_adc: Message,
    moved_before: f32,
    /// The factor on both shares.
    pace: f32,
    has_asked: bool,
}

impl Exchange {
    /// For these ADCs.
    pub fn new(adc: Adc) -> Self {
        Self { to_adc: adc.question(), adc, moved_before: 0.0, pace: 1.0, has_asked: false }
    }

    /// For another row.
    pub(crate) fn reset(&mut self) {
        self.to_adc.reset();
        (self.pace, self.has_asked) = (1.0, false);
    }

    /// Runs all rounds through a step that has its own priors, and says whether they settled.
    pub fn run(&mut self, step: &mut dyn Step, link: &Link, stopping: Stopping) -> Result<bool> {
        let (stopping, mut round) = (stopping.early(link.config.skip_below > 0.0), 0);
        loop {
            round += 1;
            step.towards_priors(&self.adc.message)?;
            match self.end_round(step, stopping, round, true)? {
                Course::Again => {}
                end => return Ok(end == Course::Settled),
            }
        }
    }

    /// Judges the priors' answer. If another round is due and it `uses_cells`, takes that answer to the ADCs.
    pub(crate) fn end_round(
        &mut self,
        step: &mut dyn Step,
        stopping: Stopping,
        round: usize,
        uses_cells: bool,
    ) -> Result<Course> {
        let moved = step.moved();
        // Short steps are no sign of having arrived.
        let full_move = moved / (self.pace * self.pace);
        let has_arrived = round > 1 && full_move < stopping.settled_move;
        if !moved.is_finite() || round == stopping.most_rounds || has_arrived {
            let is_settled = full_move < stopping.unsettled_move;
            return Ok(if is_settled { Course::Settled } else { Course::Unsettled });
        }
        if round > 2 && moved > self.moved_before.max(HARMLESS_MOVE) {
            self.pace = (self.pace * BRAKING_FACTOR).max(SLOWEST_PACE);
        }
        self.moved_before = moved;
        let share = if round == 1 { 1.0 } else { self.pace * PRIORS_SHARE };
        step.towards_adc(&self.adc.message, share, uses_cells.then_some(&mut self.to_adc))?;
        if uses_cells {
            if step.learns_noise() {
                self.adc.learn_noise(&self.to_adc);
            }
            self.ask(self.pace * ADC_SHARE);
        }
        Ok(Course::Again)
    }

    fn ask(&mut self, share: f32) {
        self.has_asked = self.adc.uses_cells;
        simd::run(
            #[inline(always)]
            || self.adc.answer(&self.to_adc, share),
        );
    }

    /// Takes the answer of a first pass to the ADCs, unless the rounds have asked them.
    pub fn ask_once(&mut self, step: &mut dyn Step) -> Result<()> {
        if !self.has_asked {
            self.adc.uses_cells = true;
            step.moved();
            step.towards_adc(&self.adc.message, 1.0, Some(&mut self.to_adc))?;
            self.ask(1.0);
        }
        Ok(())
    }

    /// The share of the estimate's power that the cells leave open, once they have been asked. The values go through so many
    /// `antennas` in turn, their mean power was `expected`, and this share of the signal is `of_pilots`.
    pub fn hidden_share(&self, antennas: usize, expected: f32, of_pilots: f32) -> f32 {
        hidden_share(&self.adc, &self.to_adc, antennas, [expected, of_pilots])
    }
}
