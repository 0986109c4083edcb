//! Whether observations fit a model and a receiver.
//!
//! Sound observations are simulated from the model's own channels, and both kinds are put through
//! the same estimator. Whatever is wrong, be it units, pilots, order or SNR, shows in their power or
//! in how much of them the estimates explain.

use qchest_core::{
    Complex64, Estimator, SampleSource, Samples, Seed,
    internal::{linalg, narrow, row_power, widen},
};
use qchest_mixture::Mixture;
use qchest_quant::{Quantizer, Receiver};

use crate::{Advice, Error, Model, Result};

/// Rows of each kind that are compared.
const ROWS: usize = 512;
/// A mean power this many times beyond that of any sound row is refused.
const REFUSED: f64 = 3.0;
/// A row is compared with this many sound ones of about its power.
const NEIGHBOURS: usize = 16;
/// The odds of unexplained to explained energy may be this many times the usual ones, and the
/// unexplained share this much above the usual one.
const SLACK: (f64, f64) = (1.6, 0.04);

/// What is measured of a row.
#[derive(Clone, Copy)]
struct Row {
    power: f64,
    /// The share of its energy that no multiple of A·ĥ explains.
    unexplained: f64,
}

impl Model {
    /// Checks that (T, N·P) `observations`, which hold labels, could have come through `receiver`
    /// from channels like the model's. `estimator` is the model, prepared for that receiver. Data in
    /// other units is refused; wrong pilots, a wrong order or a wrong SNR draw a warning.
    pub fn check(
        &self,
        observations: &dyn SampleSource,
        receiver: &Receiver,
        estimator: &dyn Estimator,
    ) -> Result<Option<Advice>> {
        let given = spread_rows(observations)?;
        if given.is_empty() {
            return Ok(None);
        }
        let channels = self.typical_channels()?;
        let simulated = receiver.observe(&channels, Seed::default().named("check"))?;
        let explain = |observations: &Samples| {
            let estimates = estimator.estimate(observations)?;
            let mut inputs = Vec::new();
            for h in estimates.rows() {
                for &symbol in receiver.pilots().symbols() {
                    inputs.extend(h.iter().map(|&h| narrow(symbol * widen(h))));
                }
            }
            Ok(Samples::new(inputs, observations.width())?)
        };
        let trial = Trial { given: &given, simulated: &simulated, explain: &explain };
        trial.judge(receiver.quantizer(), receiver.pilots().count(), self.has_path_loss())
    }

    pub(crate) fn has_path_loss(&self) -> bool {
        self.mixture().is_some_and(|mixture| mixture.power_levels().len() > 1)
    }

    /// The probes if there are enough, and otherwise draws from the prior. A network that keeps
    /// nothing of its channels has white ones, which it explains least.
    pub(crate) fn typical_channels(&self) -> Result<Samples> {
        if let Some(probes) = self.probe_channels()?.filter(|probes| probes.len() >= NEIGHBOURS) {
            let values = probes.as_slice().repeat(ROWS.div_ceil(probes.len()));
            return Ok(Samples::new(values, probes.width())?);
        }
        if let Some(mixture) = self.mixture() {
            return Ok(mixture.sample(ROWS, Seed::default())?.0);
        }
        let antennas = self.geometry().antennas();
        let white = |_| linalg::zeros(antennas, antennas).shifted(self.power());
        let covariance = self.to_gaussian().map_or_else(white, |prior| prior.covariance().clone());
        Ok(Mixture::from_covariances(&[1.0], &[covariance])?.sample(ROWS, Seed::default())?.0)
    }
}

/// Observations beside sound ones.
pub(crate) struct Trial<'a> {
    pub(crate) given: &'a Samples,
    pub(crate) simulated: &'a Samples,
    /// From observations to A·ĥ.
    pub(crate) explain: &'a dyn Fn(&Samples) -> Result<Samples>,
}

impl Trial<'_> {
    pub(crate) fn judge(
        self,
        quantizer: &Quantizer,
        pilots: usize,
        has_path_loss: bool,
    ) -> Result<Option<Advice>> {
        let Self { given, simulated, explain } = self;
        let mut powers: Vec<f64> = simulated.row_powers().collect();
        powers.sort_by(f64::total_cmp);
        let power = row_power(given.as_slice());
        let gap = Advice::UnexpectedPower {
            gap_db: 10.0 * (power / row_power(simulated.as_slice())).log10(),
        };
        let (least, most) = (powers[0], powers[powers.len() - 1]);
        if !(least / REFUSED..=most * REFUSED).contains(&power) {
            return Err(Error::unsupported(gap.to_string()));
        }
        // The mean of many rows lies well inside the range of single ones, unless it is one user's.
        let tail = if given.len() < NEIGHBOURS { 0 } else { powers.len() / 100 };
        if !(powers[tail] / 1.5..=powers[powers.len() - 1 - tail] * 1.5).contains(&power) {
            return Ok(Some(gap));
        }

        let mut sound = measure(simulated, &explain(simulated)?);
        sound.sort_by(|a, b| a.power.total_cmp(&b.power));
        // Signs hide a user's power, so under path loss any row may be one of the weakest.
        let worst = sound.iter().map(|row| row.unexplained).fold(0.0, f64::max);
        let usual = |row: &Row| {
            if quantizer.keeps_only_signs() {
                return if has_path_loss {
                    worst
                } else {
                    mean(sound.iter().map(|row| row.unexplained))
                };
            }
            let place = sound.partition_point(|other| other.power < row.power);
            let first =
                place.saturating_sub(NEIGHBOURS / 2).min(sound.len().saturating_sub(NEIGHBOURS));
            mean(sound[first..].iter().take(NEIGHBOURS).map(|row| row.unexplained))
        };
        let given = measure(given, &explain(given)?);
        let share = mean(given.iter().map(|row| row.unexplained));
        let expected = mean(given.iter().map(usual));
        let scatter = mean(sound.iter().map(|row| (row.unexplained - usual(row)).powi(2)));
        let chance = 4.0 * (scatter / given.len() as f64).sqrt();
        let odds = |share: f64| share / (1.0 - share);
        let misfits = share > expected + SLACK.1 + chance && odds(share) > SLACK.0 * odds(expected);
        Ok(misfits.then_some(Advice::Misfit { share, expected, pilots }))
    }
}

/// Up to [`ROWS`] rows from all over the data, without those that are all zero.
fn spread_rows(source: &dyn SampleSource) -> Result<Samples> {
    let stride = source.count().div_ceil(ROWS / NEIGHBOURS).max(NEIGHBOURS);
    let mut values = Vec::new();
    for first in (0..source.count()).step_by(stride) {
        let rows = source.read(first..first + NEIGHBOURS)?;
        values.extend(rows.rows().filter(|row| row_power(row) > 0.0).flatten());
    }
    Ok(Samples::new(values, source.width())?)
}

fn measure(observations: &Samples, explained: &Samples) -> Vec<Row> {
    let of_row = |(r, x): (&[_], &[_])| {
        let inner: Complex64 = x.iter().zip(r).map(|(&x, &r)| widen(x).conj() * widen(r)).sum();
        let energies = row_power(r) * row_power(x) * (r.len() as f64).powi(2);
        Row {
            power: row_power(r),
            unexplained: 1.0 - inner.norm_sqr() / energies.max(f64::MIN_POSITIVE),
        }
    };
    observations.rows().zip(explained.rows()).map(of_row).collect()
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}
