//! Data after the pilots: its soft bits, and the channels that it helps to find.
//!
//! The two are found in turn. The symbols go through the loop under the channels so far, and then serve it as further pilots.

mod guard;
mod symbols;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub(crate) use guard::DataGuards;
use qchest_core::{
    Complex32, Error, Progress, Result, SampleSource, SampleView, Samples, Seed,
    internal::{Quiet, check},
};
use qchest_detect::internal::check_priors;
use qchest_quant::internal::Outcome;
use rayon::prelude::*;
use symbols::Symbols;

use crate::{
    Conditions, Modulation, UplinkEstimator, UserEstimates,
    passing::{Extent, Loop},
};

/// The channels are estimated so many times from the symbols. Twice as many gain under 0.1 dB.
const TURNS: usize = 3;
/// The data moves an estimate by about the pilots' error. A squared move of so many times that is none of the data's doing: wrong
/// symbols have contradicted the cells.
const MOST_MOVE: f32 = 10.0;

/// What is known of the data that follows the pilots. Not part of the public interface.
#[derive(Debug, Clone, Copy)]
pub struct Data<'a> {
    /// One for all users, or one for each.
    pub modulations: &'a [Modulation],
    /// (T, U, D, B) LLRs from a decoder, or none.
    pub priors: &'a [f32],
}

impl Data<'_> {
    /// The most bits in any user's symbol, B.
    pub fn bits_per_symbol(self) -> usize {
        Modulation::most_bits(self.modulations)
    }

    /// That of this user.
    pub fn modulation(self, user: usize) -> Modulation {
        self.modulations[user % self.modulations.len()]
    }

    /// Checks the modulations for so many users.
    pub fn check(self, users: usize) -> Result<()> {
        match self.modulations.len() {
            1 => Ok(()),
            count => {
                check::length("the number of modulations (one, or one for each user)", users, count)
            }
        }
    }

    /// Draws random data for these rows: the (T, D·U) symbols, and their (T, U, D, B) bits as ±1. Entries that hold no bit are zero.
    pub fn draw(
        self,
        rows: std::ops::Range<usize>,
        [users, count]: [usize; 2],
        seed: Seed,
    ) -> Result<(Samples, Vec<f32>)> {
        self.check(users)?;
        check::memory("the data", 40.0 * rows.len() as f64 * users as f64 * count as f64)?;
        let (most, seed) = (self.bits_per_symbol(), seed.named("bits"));
        let (mut symbols, mut bits) =
            (vec![Complex32::ZERO; rows.len() * count * users], Vec::new());
        for (t, row) in rows.zip(symbols.chunks_exact_mut(count * users)) {
            for (user, d) in (0..users).flat_map(|user| (0..count).map(move |d| (user, d))) {
                let (own, at) = (self.modulation(user), d * users + user);
                let label = seed.child(t as u64).child(at as u64).value() as usize;
                row[at] = own.symbol_at(label, d);
                let sign = |bit: usize| 2.0 * (label >> bit & 1) as f32 - 1.0;
                bits.extend(
                    (0..own.bits()).rev().map(sign).chain(std::iter::repeat(0.0)).take(most),
                );
            }
        }
        Ok((Samples::new(symbols, count * users)?, bits))
    }
}

/// What [`UplinkEstimator::detect`] finds. Not part of the public interface.
pub struct Detected {
    /// The channels.
    pub estimates: UserEstimates,
    /// (T, U, D, B).
    pub llrs: Vec<f32>,
    /// (T, U) factors by which the symbols scatter more than the noise and the channels' errors explain.
    pub excesses: Vec<f32>,
}

/// Gives the (T, U·N) channels of (T, P·N) observations, with their variances unless it knows none.
pub(crate) type FromPilots<'a> = &'a dyn Fn(&SampleView, Conditions) -> Result<(Samples, Vec<f32>)>;

/// Rows of labels, with all that is known of them.
#[derive(Clone, Copy)]
struct Rows<'a> {
    /// (P + D)·N each.
    labels: &'a [Complex32],
    width: usize,
    conditions: Conditions<'a>,
    data: Data<'a>,
}

impl Rows<'_> {
    fn count(self) -> usize {
        self.labels.len() / self.width
    }

    /// Row `t` alone. Priors of zero count as none.
    fn row(self, t: usize, users: usize) -> Self {
        let each = self.data.priors.len() / self.count();
        let priors = &self.data.priors[t * each..][..each];
        let priors = if priors.iter().all(|prior| *prior == 0.0) { &[] } else { priors };
        Self {
            labels: &self.labels[t * self.width..][..self.width],
            conditions: self.conditions.of_rows(t..t + 1, users),
            data: Data { priors, ..self.data },
            ..self
        }
    }
}

impl UplinkEstimator {
    /// Detects the D symbols in (T, (P + D)·N) observations, starting from the channels that `from_pilots` finds. Least squares and
    /// the linear estimator keep those channels, and use the linear equaliser.
    #[doc(hidden)]
    pub fn detect(
        &self,
        observations: &SampleView,
        conditions: Conditions,
        data: Data,
        from_pilots: FromPilots,
        progress: &dyn Progress,
    ) -> Result<Detected> {
        let (users, count) = (self.setting.users(), self.data_symbols(observations.width())?);
        data.check(users)?;
        if !data.priors.is_empty() {
            let llrs = observations.count() * users * count * data.bits_per_symbol();
            check::length(
                "the number of priors (rows × users × symbols × bits)",
                llrs,
                data.priors.len(),
            )?;
        }
        let each = data.priors.len() / observations.count().max(1);
        check_priors(data.priors.iter().copied().enumerate(), |at| format!("row {}", at / each))?;
        let labels = self.setting.uplink.labels(observations, conditions)?;
        let rehearsed = self.data_guards(data, count, from_pilots, &Quiet(progress))?;
        let rows = Rows { labels: labels.as_slice(), width: labels.width(), conditions, data };
        let guards = Vec::from_iter(
            (0..rows.count()).flat_map(|t| guard::of_row(&rehearsed, rows.row(t, users).data)),
        );

        let mut found = self.start(&labels, conditions, from_pilots)?;
        if self.learns_from_data() {
            let learnt = self.learn(rows, &found, progress)?;
            guard::move_towards(&mut found, &learnt, &guards);
        }
        let (mut llrs, excesses) = self.decide(rows, &found, &Quiet(progress))?;
        llrs.par_chunks_mut(count * data.bits_per_symbol())
            .zip(&guards)
            .for_each(|(own, guard)| guard.temper(own));
        Ok(Detected { estimates: self.collected(found)?, llrs, excesses })
    }

    /// The number of symbols that follow the pilots in a row of this `width`.
    #[doc(hidden)]
    pub fn data_symbols(&self, width: usize) -> Result<usize> {
        let (pilots, antennas) = (self.setting.uplink.pilots().pilots(), self.antennas());
        if width > pilots * antennas && width.is_multiple_of(antennas) {
            return Ok(width / antennas - pilots);
        }
        let reason = format!(
            "a row has {width} entries, but must hold {pilots} pilot(s) and then the data, each on {antennas} antennas"
        );
        Err(Error::invalid("observations", reason))
    }

    fn start(
        &self,
        labels: &SampleView,
        conditions: Conditions,
        from_pilots: FromPilots,
    ) -> Result<Outcome> {
        let pilots = labels.first_entries(self.setting.uplink.pilots().pilots() * self.antennas());
        let (channels, variances) = from_pilots(&pilots.view(), conditions)?;
        Ok(Outcome { means: channels.into_vec(), variances })
    }

    /// Whether the data serves as pilots.
    fn learns_from_data(&self) -> bool {
        self.extent.is_some_and(|extent| extent != Extent::LeastSquares)
    }

    /// The symbols of one `row`.
    fn symbols<'a>(&'a self, row: Rows<'a>) -> Result<Symbols<'a>> {
        let extent = match self.extent {
            Some(Extent::Whole) => Extent::Whole,
            _ if self.learns_from_data() => Extent::FirstPass,
            _ => Extent::Linear,
        };
        let labels = &row.labels[self.setting.uplink.pilots().pilots() * self.antennas()..];
        Symbols::new(&self.setting, self.setting.load(row.conditions, 0), labels, row.data, extent)
    }

    /// Row `t` of some estimates, in the units of the loop. Without variances they count as exact.
    fn in_own_units(&self, all: &Outcome, t: usize) -> Outcome {
        let (users, size) = (self.setting.users(), self.setting.users() * self.antennas());
        let variances =
            all.variances.get(t * users..(t + 1) * users).map_or(vec![0.0; users], Vec::from);
        let mut own = Outcome { means: all.means[t * size..][..size].into(), variances };
        self.setting.to_own_units((&mut own.means, &mut own.variances));
        own
    }

    /// The channels that the pilots and the data show, from this `start` on and with no guard.
    fn learn(&self, rows: Rows, start: &Outcome, progress: &dyn Progress) -> Result<Outcome> {
        let (extent, done) = (self.extent.unwrap_or(Extent::Linear), AtomicUsize::new(0));
        let of_row = |t: usize| {
            progress.proceed()?;
            let (row, first) = (rows.row(t, self.setting.users()), self.in_own_units(start, t));
            let (mut symbols, mut own) = (self.symbols(row)?, first.clone());
            for _ in 0..TURNS {
                symbols.detect(&own.means, &own.variances)?;
                let mut next = own.clone();
                let room = (&mut next.means[..], &mut next.variances[..]);
                Loop::new(&self.setting, &symbols.as_pilots()?, &self.priors).run(
                    row.labels,
                    row.conditions,
                    extent,
                    room,
                )?;
                if !is_within_reach(&next, &first) {
                    break;
                }
                own = next;
            }
            self.setting.restore_units((&mut own.means, &mut own.variances));
            progress.update(done.fetch_add(1, Relaxed) + 1, rows.count(), "");
            Ok(own)
        };
        let mut all = Outcome::default();
        for own in (0..rows.count()).into_par_iter().map(of_row).collect::<Result<Vec<_>>>()? {
            all.means.extend(own.means);
            all.variances.extend(own.variances);
        }
        Ok(all)
    }

    /// The LLRs under these `channels`, and the symbols' excesses.
    fn decide(
        &self,
        rows: Rows,
        channels: &Outcome,
        progress: &dyn Progress,
    ) -> Result<(Vec<f32>, Vec<f32>)> {
        let users = self.setting.users();
        let each = users * self.data_symbols(rows.width)? * rows.data.bits_per_symbol();
        check::memory("the LLRs", 4.0 * rows.count() as f64 * each as f64)?;
        let (mut llrs, mut excesses) =
            (vec![0.0; rows.count() * each], vec![0.0; rows.count() * users]);
        let outputs = llrs.par_chunks_mut(each).zip(excesses.par_chunks_mut(users));
        outputs.enumerate().try_for_each(|(t, (llrs, excesses))| {
            progress.proceed()?;
            let (mut symbols, own) =
                (self.symbols(rows.row(t, users))?, self.in_own_units(channels, t));
            symbols.detect(&own.means, &own.variances)?;
            excesses.iter_mut().zip(symbols.excesses()).for_each(|(to, from)| *to = from);
            symbols.write_llrs(llrs)
        })?;
        Ok((llrs, excesses))
    }
}

/// Whether one row's estimates can have come from these `first` ones.
fn is_within_reach(estimates: &Outcome, first: &Outcome) -> bool {
    let moved: f32 =
        estimates.means.iter().zip(&first.means).map(|(a, b)| (a - b).norm_sqr()).sum();
    moved / first.means.len() as f32
        <= MOST_MOVE * first.variances.iter().sum::<f32>() / first.variances.len() as f32
}
