//! Narrowband rows on their way through the loop. A few go together, which fills the denoisers' products.

use std::sync::Arc;

use qchest_core::{Complex32, Denoiser, Result, internal::row_power};
use qchest_quant::internal::Outcome;

use crate::{
    Conditions,
    exchange::{Course, Exchange, Stopping},
    front_end::{Narrowband, RowStep},
    parts::users::Denoisers,
    setting::Setting,
};

/// How much of the loop runs.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Extent {
    /// Bussgang's message goes back through the front end, and meets no prior.
    LeastSquares,
    FirstPass,
    /// The ADCs keep to Bussgang's model. Under Gaussian priors that leads to the linear MMSE estimate
    /// for white distortion.
    Linear,
    Whole,
}

/// Room for means, and for their variances unless that is empty.
pub(crate) type Room<'a> = (&'a mut [Complex32], &'a mut [f32]);

/// The loop with one thread's scratch memory.
pub(crate) struct Loop<'a> {
    setting: &'a Setting,
    front_end: &'a dyn Narrowband,
    denoisers: Denoisers<'a>,
    rows: Vec<Row<'a>>,
    /// The first pass of the rows that last ran the whole loop.
    pub(crate) first: Outcome,
}

struct Row<'a> {
    step: Box<dyn RowStep + 'a>,
    exchange: Exchange,
    is_running: bool,
}

impl<'a> Loop<'a> {
    /// With one denoiser for each user. Least squares needs none.
    pub(crate) fn new(
        setting: &'a Setting,
        front_end: &'a dyn Narrowband,
        denoisers: &'a [Arc<dyn Denoiser>],
    ) -> Self {
        let denoisers = Denoisers::new(denoisers);
        Self { setting, front_end, denoisers, rows: Vec::new(), first: Outcome::default() }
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
        let count = means.len() / (setting.users() * setting.snapshots() * setting.antennas);
        let labels = labels.chunks_exact(labels.len() / count);
        while self.rows.len() < count {
            let step = self.front_end.step(setting)?;
            self.rows.push(Row { exchange: Exchange::new(step.adc()), step, is_running: false });
        }
        let rows = &mut self.rows[..count];
        let (width, users) = (means.len() / count, variances.len() / count);
        for (t, (row, labels)) in rows.iter_mut().zip(labels).enumerate() {
            row.exchange.reset();
            row.is_running = extent != Extent::LeastSquares;
            row.exchange.adc.uses_cells = extent == Extent::Whole;
            row.step.start(labels, &setting.load(conditions, t), &mut row.exchange.adc)?;
            if extent == Extent::LeastSquares {
                let own = &mut means[t * width..][..width];
                row.step.least_squares(row.exchange.adc.linear(), own)?;
            }
        }
        for round in 1..=Stopping::NARROWBAND.most_rounds {
            let mut asked = Vec::new();
            for row in rows.iter_mut().filter(|row| row.is_running) {
                row.step.towards_priors(&row.exchange.adc.message)?;
                asked.push(row.step.users());
            }
            if asked.is_empty() {
                break;
            }
            self.denoisers.answer(&mut asked)?;
            for (t, row) in rows.iter_mut().enumerate().filter(|(_, row)| row.is_running) {
                let (means, variances) =
                    (&mut means[t * width..][..width], &mut variances[t * users..][..users]);
                if round == 1 {
                    row.step.write(means, variances);
                }
                let course = row.end_round(setting, extent, round)?;
                row.is_running = course == Course::Again;
                if round > 1 && course == Course::Settled {
                    row.step.write(means, variances);
                }
                if !row.is_running && setting.has_path_loss && setting.uplink.has_cells() {
                    row.add_hidden_power(means, variances)?;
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
    /// Under path loss a row may overload the ADCs, which hides its scale. The variances allow for that.
    fn add_hidden_power(&mut self, means: &[Complex32], variances: &mut [f32]) -> Result<()> {
        if variances.is_empty() {
            return Ok(());
        }
        self.exchange.ask_once(&mut *self.step)?;
        let share = self.exchange.hidden_share(1, self.exchange.adc.input, 1.0);
        let vectors = means.chunks_exact(means.len() / variances.len());
        for (variance, vector) in variances.iter_mut().zip(vectors) {
            *variance += share * row_power(vector) as f32;
        }
        Ok(())
    }

    fn end_round(&mut self, setting: &Setting, extent: Extent, round: usize) -> Result<Course> {
        let asks_adc = setting.asks_adc(extent);
        if extent == Extent::FirstPass || (self.step.is_direct() && !asks_adc) {
            return Ok(Course::Settled);
        }
        let stopping = Stopping::NARROWBAND
            .early((asks_adc || extent == Extent::Whole) && setting.has_shortcuts());
        self.exchange.end_round(&mut *self.step, stopping, round, asks_adc)
    }
}
