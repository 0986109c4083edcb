//! The one loop: vector approximate message passing between the ADCs, a front end and the priors.
//!
//! A round takes the ADCs' message through the front end to the priors, and their answers back. Each part passes on
//! only what it has added.

use qchest_core::{Complex32, Result, internal::simd};
use qchest_quant::internal::Outcome;

use crate::{
    Conditions,
    front_end::{FrontEnd, Priors, Step},
    parts::{adc::Adc, message::Message, users::Denoisers},
    setting::Setting,
};

const MAX_ROUNDS: usize = 20;
/// The share of the priors' new message that replaces the old one.
const PRIORS_SHARE: f32 = 0.85;
/// The same for the ADCs'.
const ADC_SHARE: f32 = 0.75;
/// Whenever the means move further than in the round before, those shares shrink by this factor.
const BRAKING: f32 = 0.7;
/// They keep this much in all.
const SLOWEST_PACE: f32 = 0.3;
/// Rounds stop once the means' squared move is below this share of their variance.
const SETTLED: f32 = 0.0005;
/// A smaller move is no reason to brake.
const HARMLESS: f32 = 0.01;
/// A row that still moves by more than this share in its last round keeps its first pass.
const UNSETTLED: f32 = 0.5;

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
        Self { setting, front_end, priors, denoisers, rows: Vec::new(), first: Outcome::default() }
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
            let step = self.front_end.step(setting, self.priors)?;
            let adc = step.adc();
            self.rows.push(Row {
                step,
                to_adc: adc.question(),
                adc,
                is_running: false,
                moved_before: 0.0,
                pace: 1.0,
            });
        }
        let rows = &mut self.rows[..count];
        let (width, vectors) = (means.len() / count, variances.len() / count);
        let (of_means, of_variances) =
            (|t| t * width..(t + 1) * width, |t| t * vectors..(t + 1) * vectors);
        for (t, (row, labels)) in rows.iter_mut().zip(labels).enumerate() {
            row.step.start(labels, &setting.load(conditions, t), &mut row.adc);
            row.to_adc.reset();
            (row.is_running, row.pace) = (extent != Extent::LeastSquares, 1.0);
            if extent == Extent::LeastSquares {
                row.step.least_squares(&row.adc.message, &mut means[of_means(t)])?;
            }
        }
        for round in 1..=MAX_ROUNDS {
            let mut asked = Vec::new();
            for row in rows.iter_mut().filter(|row| row.is_running) {
                row.step.towards_priors(&row.adc.message)?;
                asked.extend(row.step.users());
            }
            if !asked.is_empty() {
                self.denoisers.answer(&mut asked)?;
            }
            for (t, row) in rows.iter_mut().enumerate().filter(|(_, row)| row.is_running) {
                let (means, variances) = (&mut means[of_means(t)], &mut variances[of_variances(t)]);
                if round == 1 {
                    row.step.write(means, variances);
                }
                let course = row.end_round(setting, extent, round)?;
                row.is_running = matches!(course, Course::Again);
                if round > 1 && matches!(course, Course::Settled) {
                    row.step.write(means, variances);
                }
            }
            if round == 1 && extent == Extent::Whole {
                means.clone_into(&mut self.first.means);
                variances.clone_into(&mut self.first.variances);
            }
        }
        Ok(())
    }
}

impl Row<'_> {
    /// Judges the priors' answer and, if another round is due, takes it to the ADCs.
    fn end_round(&mut self, setting: &Setting, extent: Extent, round: usize) -> Result<Course> {
        let uses_cells =
            extent == Extent::Whole && !setting.link.receiver.quantizer().is_unquantized();
        if extent == Extent::FirstPass || (self.step.is_direct() && !uses_cells) {
            return Ok(Course::Settled);
        }
        let moved = self.step.moved();
        // Short steps are no sign of having arrived.
        let full_move = moved / (self.pace * self.pace);
        let may_stop = round > 1 && extent == Extent::Whole && setting.has_shortcuts();
        if !moved.is_finite() || round == MAX_ROUNDS || (may_stop && full_move < SETTLED) {
            return Ok(if full_move < UNSETTLED { Course::Settled } else { Course::Unsettled });
        }
        if round > 2 && moved > self.moved_before.max(HARMLESS) {
            self.pace = (self.pace * BRAKING).max(SLOWEST_PACE);
        }
        self.moved_before = moved;
        let share = if round == 1 { 1.0 } else { self.pace * PRIORS_SHARE };
        self.step.towards_adc(&self.adc.message, share, uses_cells.then_some(&mut self.to_adc))?;
        if uses_cells {
            simd::run(
                #[inline(always)]
                || self.adc.answer(&self.to_adc, self.pace * ADC_SHARE),
            );
        }
        Ok(Course::Again)
    }
}
