//! The one loop: vector approximate message passing between the ADCs, a front end and the priors.
//!
//! A round takes the ADCs' message through the front end to the priors, and their answers back. Each part passes on
//! only what it has added.

use qchest_core::{
    Complex32, Result,
    internal::{row_power, simd},
};
use qchest_quant::internal::Outcome;

use crate::{
    Conditions, Survey,
    front_end::{FrontEnd, Priors, Step, Stopping},
    parts::{adc::Adc, gain::hidden_share, message::Message, users::Denoisers},
    setting::{Load, Setting},
};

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

/// How much of the loop runs.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Extent {
    /// Bussgang's message goes back through the front end, and meets no prior.
    LeastSquares,
    FirstPass,
    /// The ADCs keep Bussgang's message. Under Gaussian priors that leads to the linear MMSE estimate
    /// for white distortion.
    Linear,
    Whole,
}

/// Room for means, and for their variances unless that is empty.
pub(crate) type Room<'a> = (&'a mut [Complex32], &'a mut [f32]);

/// The loop with one thread's scratch memory.
pub(crate) struct Loop<'a> {
    setting: &'a Setting,
    front_end: &'a dyn FrontEnd,
    priors: &'a Priors,
    denoisers: Denoisers<'a>,
    rows: Vec<Row<'a>>,
    /// The first pass of the rows that last ran the whole loop.
    pub(crate) first: Outcome,
    /// Whether that is wanted.
    pub(crate) keeps_first: bool,
    /// Those of the rows that last ran, if their front end makes any.
    pub(crate) surveys: Vec<Survey>,
}

/// One row on its way through the loop.
struct Row<'a> {
    step: Box<dyn Step + 'a>,
    adc: Adc,
    to_adc: Message,
    is_running: bool,
    moved_before: f32,
    /// The factor on both shares.
    pace: f32,
}

/// What a round leads to.
enum Course {
    Again,
    Settled,
    Unsettled,
}

impl<'a> Loop<'a> {
    pub(crate) fn new(
        setting: &'a Setting,
        front_end: &'a dyn FrontEnd,
        priors: &'a Priors,
    ) -> Self {
        let denoisers = Denoisers::new(&priors.denoisers);
        Self {
            setting,
            front_end,
            priors,
            denoisers,
            rows: Vec::new(),
            first: Outcome::default(),
            keeps_first: true,
            surveys: Vec::new(),
        }
    }

    /// Writes the estimates of a few rows of labels.
    pub(crate) fn run(
        &mut self,
        labels: &[Complex32],
        conditions: Conditions,
        extent: Extent,
        (means, variances): Room,
    ) -> Result<()> {
        let setting = self.setting;
        let labels = labels.chunks_exact(self.front_end.outputs(setting.antennas).iter().product());
        let count = labels.len();
        while self.rows.len() < count {
            self.rows.push(Row::new(self.front_end.step(setting, self.priors)?));
        }
        let rows = &mut self.rows[..count];
        let width = means.len() / count;
        for (t, (row, labels)) in rows.iter_mut().zip(labels).enumerate() {
            row.start(labels, &setting.load(conditions, t), extent)?;
            if extent == Extent::LeastSquares {
                row.step.least_squares(&row.adc.message, &mut means[t * width..][..width])?;
            }
        }
        let course = (extent, self.front_end.stopping());
        rounds(
            setting,
            (rows, &mut self.denoisers),
            course,
            (means, variances),
            self.keeps_first.then_some(&mut self.first),
        )?;
        self.surveys = rows.iter().filter_map(|row| row.step.survey(&row.adc)).collect();
        Ok(())
    }
}

/// Runs the loop on one row of labels, through a step that is its own prior.
pub(crate) fn run_alone(
    setting: &Setting,
    step: Box<dyn Step + '_>,
    labels: &[Complex32],
    course: (Extent, Stopping),
    room: Room,
) -> Result<()> {
    let mut row = Row::new(step);
    row.start(labels, &setting.load(Conditions::default(), 0), course.0)?;
    rounds(setting, (&mut [row], &mut Denoisers::new(&[])), course, room, None)
}

/// Takes rows that have started to their end, and keeps the `first` pass of the whole loop.
fn rounds(
    setting: &Setting,
    (rows, denoisers): (&mut [Row], &mut Denoisers),
    (extent, stopping): (Extent, Stopping),
    (means, variances): Room,
    mut first: Option<&mut Outcome>,
) -> Result<()> {
    let (width, vectors) = (means.len() / rows.len(), variances.len() / rows.len());
    for round in 1..=stopping.most_rounds {
        let mut asked = Vec::new();
        for row in rows.iter_mut().filter(|row| row.is_running) {
            row.step.towards_priors(&row.adc.message)?;
            asked.extend(row.step.users());
        }
        if !asked.is_empty() {
            denoisers.answer(&mut asked)?;
        }
        for (t, row) in rows.iter_mut().enumerate().filter(|(_, row)| row.is_running) {
            let (means, variances) =
                (&mut means[t * width..][..width], &mut variances[t * vectors..][..vectors]);
            if round == 1 {
                row.step.write(means, variances);
            }
            let course = row.end_round(setting, (extent, stopping), round)?;
            row.is_running = matches!(course, Course::Again);
            let is_final = round > 1 && matches!(course, Course::Settled);
            if is_final {
                row.step.write(means, variances);
            }
            if (round == 1 || is_final) && !variances.is_empty() {
                row.allow_for_hidden_gain(setting, extent, (means, variances))?;
            }
        }
        if let Some(first) = first.take().filter(|_| extent == Extent::Whole) {
            means.clone_into(&mut first.means);
            variances.clone_into(&mut first.variances);
        }
    }
    Ok(())
}

impl<'a> Row<'a> {
    fn new(step: Box<dyn Step + 'a>) -> Self {
        let adc = step.adc();
        Self { step, to_adc: adc.question(), adc, is_running: false, moved_before: 0.0, pace: 1.0 }
    }

    fn start(&mut self, labels: &[Complex32], load: &Load, extent: Extent) -> Result<()> {
        self.to_adc.reset();
        (self.is_running, self.pace) = (extent != Extent::LeastSquares, 1.0);
        self.step.start(labels, load, &mut self.adc)
    }

    /// Judges the priors' answer and, if another round is due, takes it to the ADCs.
    fn end_round(
        &mut self,
        setting: &Setting,
        (extent, stopping): (Extent, Stopping),
        round: usize,
    ) -> Result<Course> {
        let uses_cells = extent == Extent::Whole
            && !setting.link.receiver.quantizer().is_unquantized()
            && self.step.heeds_cells();
        if extent == Extent::FirstPass || (self.step.is_direct() && !uses_cells) {
            return Ok(Course::Settled);
        }
        let moved = self.step.moved();
        // Short steps are no sign of having arrived.
        let full_move = moved / (self.pace * self.pace);
        let may_stop = round > 1 && extent == Extent::Whole && setting.has_shortcuts();
        if !moved.is_finite()
            || round == stopping.most_rounds
            || (may_stop && full_move < stopping.settled_move)
        {
            return Ok(if full_move < stopping.unsettled_move {
                Course::Settled
            } else {
                Course::Unsettled
            });
        }
        if round > 2 && moved > self.moved_before.max(HARMLESS_MOVE) {
            self.pace = (self.pace * BRAKING_FACTOR).max(SLOWEST_PACE);
        }
        self.moved_before = moved;
        let share = if round == 1 { 1.0 } else { self.pace * PRIORS_SHARE };
        self.step.towards_adc(&self.adc.message, share, uses_cells.then_some(&mut self.to_adc))?;
        if uses_cells {
            if self.step.learns_noise() {
                self.adc.learn_noise(&self.to_adc);
            }
            simd::run(
                #[inline(always)]
                || self.adc.answer(&self.to_adc, self.pace * ADC_SHARE),
            );
        }
        Ok(Course::Again)
    }

    /// Adds to each user's variances the share of its power that the cells leave open.
    fn allow_for_hidden_gain(
        &mut self,
        setting: &Setting,
        extent: Extent,
        (means, variances): Room,
    ) -> Result<()> {
        let is_quantized = !setting.link.receiver.quantizer().is_unquantized();
        let Some(expected) = self.step.unrehearsed_input().filter(|_| is_quantized) else {
            return Ok(());
        };
        if extent != Extent::Whole {
            // The cells have not been asked yet.
            self.step.moved();
            self.step.towards_adc(&self.adc.message, 1.0, Some(&mut self.to_adc))?;
            simd::run(
                #[inline(always)]
                || self.adc.answer(&self.to_adc, 1.0),
            );
        }
        let input = [expected, self.step.pilots_share()];
        let share = hidden_share(&self.adc, &self.to_adc, setting.antennas, input);
        let users = setting.users();
        for (means, variances) in
            means.chunks(means.len() / users).zip(variances.chunks_mut(variances.len() / users))
        {
            let hidden = share * row_power(means) as f32;
            variances.iter_mut().for_each(|variance| *variance += hidden);
        }
        Ok(())
    }
}
