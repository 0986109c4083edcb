//! Whether observations fit a model and a receiver.
//!
//! Sound observations are simulated from the model's own channels, and both kinds are put through
//! the same estimator. Whatever is wrong, be it units, pilots, order or SNR, shows in their power or
//! in how much of them the estimates explain. A slot has a survey, which says how it fits.

use qchest_core::{
    Complex64, Estimator, SampleSource, SampleView, Samples, Seed,
    internal::{row_power, stream::Leading, widen},
};
use qchest_quant::Receiver;
use qchest_uplink::{Cause, Conditions, rehearsed};

use super::{Station, StationEstimator};
use crate::{Advice, Error, Model, Result};

/// So many users' channels are compared, in at least [`LEAST_ROWS`] rows.
const CHANNELS: usize = 512;
const LEAST_ROWS: usize = 128;
/// A wideband channel says far more, and so many are enough.
const WIDEBAND_CHANNELS: usize = 32;
/// From so many wideband channels on, a misfit is no chance and is refused.
const CERTAIN_CHANNELS: usize = 8;
/// A row is compared with this many sound ones of about its power.
const NEIGHBOURS: usize = 16;
// The limits below let sound data from −20 to 60 dB pass, and catch wrong pilots from 0 dB up.
/// A mean power this many times beyond that of any sound row is refused.
const REFUSED_POWER: f64 = 3.0;
/// One this many times beyond that of all but the outer hundredths draws a warning.
const ODD_POWER: f64 = 1.5;
/// The odds of unexplained to explained energy may be this many times the usual ones.
const MOST_ODDS: f64 = 1.6;
/// The unexplained share may be this much above the usual one, and so many standard errors more.
const SHARE_SLACK: f64 = 0.04;
const CHANCE_ERRORS: f64 = 4.0;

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
        let (given, station) =
            (spread_rows(observations, CHANNELS)?.0, Station::of_receiver(receiver, self.power())?);
        station
            .judge(&[self], (&given, Conditions::default()), &|rows| Ok(estimator.estimate(rows)?))
    }
}

impl StationEstimator {
    /// Checks rows from all over these observations as [`Model::check`] does. With a pilot grid, it refuses slots
    /// of which most do not fit the pilots.
    pub fn check(
        &self,
        observations: &SampleView,
        conditions: Conditions,
    ) -> Result<Option<Advice>> {
        self.check_source(observations, conditions)
    }

    /// The same for the pilots of observations that hold data too, and need not be in memory.
    #[doc(hidden)]
    pub fn check_pilots(
        &self,
        observations: &dyn SampleSource,
        conditions: Conditions,
    ) -> Result<Option<Advice>> {
        self.station.design.check_data()?;
        let width = (self.station.pilots() * self.antennas()).min(observations.width());
        self.check_source(&Leading { source: observations, width }, conditions)
    }

    /// The same for observations that need not be in memory.
    #[doc(hidden)]
    pub fn check_source(
        &self,
        observations: &dyn SampleSource,
        conditions: Conditions,
    ) -> Result<Option<Advice>> {
        let (station, users) = (&self.station, self.station.users());
        let wanted = match station.design.grid {
            Some(_) => WIDEBAND_CHANNELS.div_ceil(users),
            None => station.checked_rows(),
        };
        let (given, rows) = spread_rows(observations, wanted)?;
        station.check_conditions(
            conditions.of_rows(0..observations.count(), users),
            observations.count(),
        )?;
        station.check_row(self.antennas(), given.width())?;
        // The built-in model has no channels of its own to hold them against.
        if given.is_empty() || self.is_built_in {
            return Ok(None);
        }
        // Sound rows are simulated under the given rows' conditions, in turn.
        let turns = rows.iter().copied().cycle().take(wanted.max(rows.len()));
        let [mut snrs, powers] = conditions.pick(turns.clone(), users);
        let own = Conditions::new(snrs.as_deref(), powers.as_deref()).of_rows(0..rows.len(), users);
        if station.design.grid.is_some() {
            return self.check_slots(&given, own);
        }
        let labels = station.uplink.common_labels(&given.view(), own)?;
        if station.design.infers_snr {
            let inferred = self.estimate(&given.view(), own, &())?.snrs_db;
            snrs = Some(inferred.into_iter().cycle().take(turns.count()).collect());
        }
        let conditions = Conditions::new(snrs.as_deref(), powers.as_deref());
        let estimate = |rows: &Samples| {
            Ok(self.estimate(&rows.view(), conditions.of_rows(0..rows.len(), users), &())?.channels)
        };
        station.judge(
            &Vec::from_iter(self.models.iter().map(|model| &**model)),
            (&labels, conditions),
            &estimate,
        )
    }
}

impl StationEstimator {
    /// Refuses enough slots if most do not fit the pilots. Lesser misfits come with the estimates.
    fn check_slots(&self, given: &Samples, conditions: Conditions) -> Result<Option<Advice>> {
        let found = self.estimate(&given.view(), conditions, &())?;
        let is_wrong = |advice: &&Advice| matches!(advice, Advice::BadSlots { cause: Cause::Pilots, bad, .. } if 2 * bad > given.len());
        match found.advice.iter().find(is_wrong) {
            Some(advice) if given.len() * self.station.users() >= CERTAIN_CHANNELS => {
                Err(Error::invalid("observations", advice.to_string()))
            }
            _ if conditions == Conditions::default() => Ok(self
                .station
                .detect_unit(given)?
                .map(|(factor, _)| Advice::UnexpectedPower { gap_db: -20.0 * factor.log10() })),
            _ => Ok(None),
        }
    }
}

impl Station {
    /// So many rows are compared. Those with several vectors for each user say more.
    fn checked_rows(&self) -> usize {
        ((CHANNELS / self.users()).max(LEAST_ROWS) / self.design.vectors().counts()[0].isqrt())
            .max(2 * NEIGHBOURS)
    }

    /// Holds `given` labels against sound ones. The `conditions` are for both, as far as there are rows.
    fn judge(
        &self,
        models: &[&Model],
        (given, conditions): (&Samples, Conditions),
        estimate: &dyn Fn(&Samples) -> Result<Samples>,
    ) -> Result<Option<Advice>> {
        if given.is_empty() {
            return Ok(None);
        }
        let (users, quantizer) = (self.users(), self.uplink.quantizer());
        let vectors = self.design.vectors();
        let typical = models
            .iter()
            .map(|model| model.typical_draws(vectors.counts()[0]))
            .collect::<Result<Vec<_>>>()?;
        let rows = conditions.rows(users).unwrap_or(self.checked_rows());
        let channels =
            rehearsed(&Vec::from_iter(typical.iter().cycle().take(users)), rows, vectors)?;
        let simulated = self.without_ahead().observe(
            &channels,
            conditions,
            0,
            Seed::default().named("check"),
            &(),
        )?;
        let simulated = &self.uplink.common_labels(&simulated.view(), conditions)?;
        let explain = |rows: &Samples| {
            self.mix(&estimate(rows)?.view(), conditions.of_rows(0..rows.len(), users))
        };
        let has_path_loss = models.iter().any(|model| model.has_path_loss());

        let mut powers: Vec<f64> = simulated.row_powers().collect();
        powers.sort_by(f64::total_cmp);
        let power = row_power(given.as_slice());
        let gap = Advice::UnexpectedPower {
            gap_db: 10.0 * (power / row_power(simulated.as_slice())).log10(),
        };
        let (least, most) = (powers[0], powers[powers.len() - 1]);
        if !(least / REFUSED_POWER..=most * REFUSED_POWER).contains(&power) {
            return Err(Error::unsupported(gap.to_string()));
        }
        // The mean of many rows lies well inside the range of single ones, unless it is one user's.
        let tail = if given.len() < NEIGHBOURS { 0 } else { powers.len() / 100 };
        if !(powers[tail] / ODD_POWER..=powers[powers.len() - 1 - tail] * ODD_POWER)
            .contains(&power)
        {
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
        let chance = CHANCE_ERRORS * (scatter / given.len() as f64).sqrt();
        let odds = |share: f64| share / (1.0 - share);
        let misfits =
            share > expected + SHARE_SLACK + chance && odds(share) > MOST_ODDS * odds(expected);
        Ok(misfits.then_some(Advice::Misfit { share, expected, pilots: self.pilots() }))
    }
}

/// About so many rows from all over the data, without those that are all zero, and their indices.
fn spread_rows(source: &dyn SampleSource, wanted: usize) -> Result<(Samples, Vec<usize>)> {
    let run = NEIGHBOURS.min(wanted);
    let (mut values, mut indices) = (Vec::new(), Vec::new());
    for first in (0..source.count()).step_by(source.count().div_ceil(wanted / run).max(run)) {
        for (t, row) in source
            .read(first..first + run)?
            .rows()
            .enumerate()
            .filter(|(_, row)| row_power(row) > 0.0)
        {
            values.extend(row);
            indices.push(first + t);
        }
    }
    Ok((Samples::new(values, source.width())?, indices))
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
