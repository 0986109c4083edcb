//! The survey: what a slot's pilots show of the noise and of each user, before any channel is estimated.
//!
//! 1. A pursuit finds each region's paths.
//! 2. What they leave shows a DC offset, and leakage between subcarriers.
//! 3. The phase between bursts gives each user's frequency offset.
//! 4. The rest is split into a floor and noise, and the noise gets its covariance.
//! 5. What else changes between bursts gives each user's Doppler shift.
//! 6. All that is held against what was told, which gives the misfit.

mod atoms;
mod candidates;
mod findings;
mod floor;
mod leaks;
mod looks;
mod misfit;
mod motion;
mod offsets;
mod pursuit;
mod readings;
mod span;
mod trace;

use std::{f64::consts::PI, sync::Arc};

pub use atoms::EARLY_SHARE;
pub use candidates::TAPER_NOISE_GAIN;
pub use findings::{BAD_MISFIT, Cause, Findings, Part, Profile, Start, Told, Verdict};
use floor::Rest;
use leaks::Leakage;
use looks::Changes;
pub use misfit::{BAD_ALIASED_SHARE, DOPPLER_SLACK, ERROR_OF_WRONG_PILOTS, LEAST_TAPS_FOR_ALIASES};
pub use motion::{Motion, USUAL_DOPPLER};
use offsets::Offsets;
pub use offsets::{Hint, MOST_OFFSET, log_prior};
use qchest_core::{
    Result,
    internal::{Table, linalg},
};
use rayon::prelude::*;
pub use span::{Path, Span, USUAL_PREFIX};
use trace::Trace;

use crate::{
    Noise, PilotSymbols, Shape,
    evidence::{CHANCE_ERRORS, CLEAR_EVIDENCE, FAINT_EVIDENCE, NOISE_UNCERTAINTY},
};

/// The noise is taken to be at least this share of the slot's power, which is an SNR of 60 dB.
const LEAST_NOISE_SHARE: f64 = 1e-6;
/// Noise gets a colour only if it is so many times its uncertain part, whose own colour would mislead.
pub const LEAST_NOISE_FOR_COLOUR: f64 = 3.0;
/// Leakage below this share of the noise, which is 0.01 dB, is not sought.
const LEAST_LEAKED_SHARE: f64 = 2e-3;
/// To find a floor's offset, this share of it is taken for noise. With more, small offsets would pass for none.
const NOISE_SHARE_OF_A_FLOOR: f64 = 0.06;

impl Findings {
    /// Surveys (P·F, N) observations of these pilots.
    pub fn survey(pilots: &PilotSymbols, values: &Table, told: &Told) -> Result<Self> {
        let regions = pilots.allocations();
        let (energies, elements) =
            (trace::energies(values), || regions.iter().flat_map(|region| &region.elements));
        let power = elements().map(|&element| energies[element]).sum::<f64>()
            / (elements().count() * values.columns()) as f64;
        let least = (LEAST_NOISE_SHARE * power).max(1e-20);
        let trace_all = |values: &Table| {
            let each = regions
                .par_iter()
                .map(|region| Trace::all(pilots, region.clone(), values, (least, told)));
            Ok(each.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect::<Vec<_>>())
        };
        let mut survey =
            Survey { pilots, told, traces: trace_all(values)?, least, is_coloured: false };

        let mut offsets = survey.offsets();
        let (mut leaks, mut leakages) = (None, vec![None; pilots.users()]);
        let no_leaks = || Table::zeros(values.rows(), values.columns());
        // Each user's take as much memory as the observations, so only a few are sought at a time.
        let may_leak = |&user: &usize| survey.may_leak(user, offsets[user]);
        let users = Vec::from_iter((0..pilots.users()).filter(may_leak));
        for users in users.chunks(rayon::current_num_threads()) {
            let found: Vec<_> = users
                .par_iter()
                .map(|&user| Some((user, leaks::leakage(pilots, &survey.traces, user)?)))
                .collect();
            for (user, (leakage, own)) in found.into_iter().flatten() {
                leakages[user] = Some(leakage);
                leaks.get_or_insert_with(no_leaks).combine(1.0, 1.0, &own);
            }
        }
        // Weak paths show only once the leakage is gone and the noise is white.
        let mut scatter = linalg::zeros(values.columns(), values.columns());
        survey
            .traces
            .iter()
            .for_each(|trace| linalg::add_scaled(&mut scatter, 1.0, &trace.left.scatter()));
        let spare: f64 = survey.traces.iter().map(|trace| trace.spare).sum();
        let level = scatter.trace() / (spare * values.columns() as f64);
        let shape = if may_have_colour(level, told, least) {
            Shape::of_scatter(&scatter, spare)?
        } else {
            None
        };
        if shape.is_some() || leakages.iter().any(Option::is_some) {
            let mut cleaned = values.clone();
            leaks.iter().for_each(|leaks| cleaned.combine(1.0, -1.0, leaks));
            survey.traces =
                trace_all(&shape.as_ref().map(|shape| shape.whiten(&cleaned)).unwrap_or(cleaned))?;
            shape
                .iter()
                .for_each(|shape| survey.traces.iter_mut().for_each(|trace| trace.colour(shape)));
            offsets = survey.offsets();
        }

        survey.is_coloured = shape.is_some();
        let rests = survey.rests(&offsets, values);
        let has_floor = rests.iter().any(|rest| rest.floor > rest.noise);
        let dc_offset = leaks::dc_offset(pilots, &survey.traces, has_floor);
        if let Some(offsets) = &dc_offset {
            let leaks = leaks.get_or_insert_with(no_leaks);
            for element in (pilots.subcarriers() / 2..values.rows()).step_by(pilots.subcarriers()) {
                leaks
                    .row_mut(element)
                    .iter_mut()
                    .zip(offsets)
                    .for_each(|(leak, offset)| *leak += offset);
            }
        }
        let pools = survey.pools(&rests);
        let mut levels = vec![0.0; rests.len()];
        pools
            .iter()
            .for_each(|(pool, level)| pool.iter().for_each(|&index| levels[index] = *level));
        let motion =
            |user: usize| survey.motion(user, (&levels, &rests), offsets[user], leakages[user]);
        let (noises, motions) = rayon::join(
            || survey.noises(&rests, &pools),
            || (0..pilots.users()).into_par_iter().map(motion).collect::<Result<_>>(),
        );
        let mut findings = Self {
            parts: survey
                .traces
                .iter()
                .zip(&rests)
                .zip(noises?)
                .map(|((trace, rest), noise)| survey.part((trace, rest), noise, values))
                .collect::<Result<_>>()?,
            motions: motions?,
            leaks,
            leakages: leakages
                .iter()
                .map(|own| own.map_or(0.0, |own: Leakage| own.offset))
                .collect(),
            dc_offset,
            verdicts: vec![Verdict::default(); pilots.users()],
        };
        misfit::judge_parts(&mut findings, &survey, &rests);
        misfit::use_as_told(&mut findings, pilots, told);
        Ok(findings)
    }
}

/// Whether noise of this level is well above its uncertain part, and above the `least`.
fn may_have_colour(level: f64, told: &Told, least: f64) -> bool {
    level > (LEAST_NOISE_FOR_COLOUR * f64::from(told.uncertain_noise)).max(least)
}

/// A survey that has found its paths.
struct Survey<'a> {
    pilots: &'a PilotSymbols,
    told: &'a Told,
    traces: Vec<Trace>,
    /// The least variance of noise.
    least: f64,
    /// Whether what the paths leave has a colour, whatever was told.
    is_coloured: bool,
}

impl Survey<'_> {
    /// The places of a user's traces, and its own place in each.
    fn places(&self, user: usize) -> impl Iterator<Item = (usize, usize)> {
        let place = move |(index, trace): (usize, &Trace)| {
            Some((index, trace.region.users.binary_search(&user).ok()?))
        };
        self.traces.iter().enumerate().filter_map(place)
    }

    /// For all of a user's paths, in nats.
    fn evidence(&self, user: usize) -> f64 {
        self.places(user)
            .map(|(index, place)| self.traces[index].users[place].evidence.max(0.0))
            .sum()
    }

    /// A user's looks, with the noise `level` of each trace.
    fn changes(&self, user: usize, level: impl Fn(usize) -> f64) -> Vec<Changes> {
        let of_place = |(index, place): (usize, usize)| {
            let trace = &self.traces[index];
            Changes::new(
                &trace.users[place].looks,
                level(index).max(self.least),
                trace.independence,
            )
        };
        self.places(user).map(of_place).collect()
    }

    fn hint(&self, user: usize) -> Option<Hint> {
        self.told.offsets.get(user).copied().flatten()
    }

    /// Each user's frequency offset if it stands still.
    fn offsets(&self) -> Vec<f64> {
        let of_user = |user: usize| {
            let of_floor = |(index, _): (usize, usize)| {
                let trace = &self.traces[index];
                Changes::new(
                    &floor::looks(self.pilots, trace, user),
                    self.least.max(NOISE_SHARE_OF_A_FLOOR * trace.level),
                    1.0,
                )
            };
            let changes = match self.evidence(user) > CLEAR_EVIDENCE {
                true => self.changes(user, |index| self.traces[index].level),
                false => self.places(user).map(of_floor).collect(),
            };
            Offsets::new(&changes, self.hint(user)).plain
        };
        (0..self.pilots.users()).map(of_user).collect()
    }

    /// Whether a user's frequency `offset` may leak enough to count. One burst shows no offset, and so cannot rule that out.
    fn may_leak(&self, user: usize, offset: f64) -> bool {
        let may_count = |(index, place): (usize, usize)| {
            let (trace, own) = (&self.traces[index], &self.traces[index].users[place]);
            let values = (own.fitted.rows() * own.fitted.columns()) as f64;
            let leaked =
                (PI * offset).powi(2) / 3.0 * f64::from(own.fitted.dot(&own.fitted)) / values;
            own.looks.times.len() < 2 || leaked > LEAST_LEAKED_SHARE * trace.level
        };
        self.told.zone.is_none() && self.places(user).any(may_count)
    }

    /// The level that is told, unless data adds to it on a trace's elements.
    fn told_noise(&self, trace: &Trace) -> Option<f64> {
        let collides = || {
            trace
                .region
                .elements
                .iter()
                .any(|&element| self.told.has_data.get(element) == Some(&true))
        };
        let variances = self.told.noise.as_ref().filter(|_| !collides())?;
        Some((f64::from(variances.iter().sum::<f32>()) / variances.len() as f64).max(self.least))
    }

    fn rests(&self, offsets: &[f64], values: &Table) -> Vec<Rest> {
        // Elements that were filled with zeros say nothing.
        let empty =
            floor::empty_level(self.pilots, values).filter(|(level, _)| *level > self.least);
        let has_paths = (0..self.pilots.users()).any(|user| self.evidence(user) > FAINT_EVIDENCE);
        let rest = |trace: &Trace| {
            Rest::new(
                (self.pilots, trace),
                offsets,
                has_paths,
                (self.told_noise(trace), self.told.uncertain_noise.into()),
                empty,
            )
        };
        self.traces.par_iter().map(rest).collect()
    }

    /// The traces whose noise is alike, with its level as it is measured.
    fn pools(&self, rests: &[Rest]) -> Vec<(Vec<usize>, f64)> {
        let mut sorted: Vec<f64> = rests.iter().map(|rest| rest.noise.max(self.least)).collect();
        sorted.sort_by(f64::total_cmp);
        let is_usual = |&index: &usize| {
            let (rest, trace) = (&rests[index], &self.traces[index]);
            let values = trace.independence * rest.spare * rest.residual.columns() as f64;
            (rest.noise.max(self.least) / sorted[sorted.len() / 2]).ln().abs()
                < CHANCE_ERRORS * (2.0 / values).sqrt() + NOISE_UNCERTAINTY
        };
        let (usual, others): (Vec<usize>, Vec<usize>) = (0..rests.len()).partition(is_usual);
        let with_level = |pool: &[usize]| {
            let members = || pool.iter().map(|&index| &rests[index]);
            let level = members().map(|rest| rest.spare * rest.noise).sum::<f64>()
                / members().map(|rest| rest.spare).sum::<f64>();
            (pool.into(), level.max(self.least))
        };
        others.chunks(1).chain([&usual[..]]).map(with_level).collect()
    }

    /// Each trace's noise as it is used.
    fn noises(&self, rests: &[Rest], pools: &[(Vec<usize>, f64)]) -> Result<Vec<Arc<Noise>>> {
        let mut noises = vec![None; rests.len()];
        for &(ref pool, level) in pools {
            let members = || pool.iter().map(|&index| &rests[index]);
            let may_colour = |level: f64| may_have_colour(level, self.told, self.least);
            let mut found = Noise::white(level as f32);
            let is_noise_alone = members().all(|rest| rest.proof != floor::Proof::Lacking);
            if may_colour(level)
                && is_noise_alone
                && pool.iter().any(|&index| self.told_noise(&self.traces[index]).is_none())
            {
                let subcarriers: Vec<usize> =
                    members().flat_map(|rest| &rest.subcarriers).copied().collect();
                let residuals =
                    Table::stacked(&Vec::from_iter(members().map(|rest| &rest.residual)));
                let spare = members().map(|rest| rest.spare).sum();
                found = Noise::of_residuals(level as f32, &residuals, &subcarriers, spare)?;
            }
            let found = Arc::new(found);
            for &index in pool {
                noises[index] =
                    Some(match (self.told_noise(&self.traces[index]), &self.told.noise) {
                        (Some(level), Some(variances)) if may_colour(level) => {
                            Arc::new(Noise::of_antennas(variances)?)
                        }
                        (Some(level), _) => Arc::new(Noise::white(level as f32)),
                        _ => found.clone(),
                    });
            }
        }
        Ok(noises.into_iter().flatten().collect())
    }

    /// As the slot shows it, with each trace's measured noise. `offset` is the one that it has if it stands still.
    fn motion(
        &self,
        user: usize,
        (levels, rests): (&[f64], &[Rest]),
        offset: f64,
        leakage: Option<Leakage>,
    ) -> Result<Motion> {
        let of_leakage = leakage.map(|Leakage { offset, standard_error }| Hint {
            offset: offset * (1.0 + self.told.prefix),
            deviation: standard_error * (1.0 + self.told.prefix),
        });
        let has_paths = self.evidence(user) > CLEAR_EVIDENCE;
        let is_mostly_floor = self.places(user).any(|(index, _)| {
            rests[index].floor > f64::from(has_paths) * self.traces[index].power()
        });
        let of_floor = is_mostly_floor.then_some(Hint { offset, deviation: 0.0 });
        let changes = self.changes(user, |index| levels[index]);
        let hint = self.hint(user).or(of_floor).or(of_leakage);
        let offsets = Offsets::new(&changes, hint);
        let (own, frame) = (self.pilots.symbols_of(user), self.pilots.frame());
        if self.told.outreaches([own[0], own[own.len() - 1]].map(|s| frame.time(s))) {
            return Ok(Motion::clarke(offsets.plain, 0.0));
        }
        Motion::new(&changes, &offsets, hint, frame)
    }

    fn part(
        &self,
        (trace, rest): (&Trace, &Rest),
        noise: Arc<Noise>,
        values: &Table,
    ) -> Result<Part> {
        let power = |paths: &[Path]| paths.iter().map(|path| path.power).sum::<f64>() + self.least;
        let received: f64 = trace.users.iter().map(|user| power(&user.paths) * user.strength).sum();
        // The users share a floor as they do the power.
        let share = |user: &trace::UserTrace| {
            trace.region.elements.len() as f64 * power(&user.paths) / received
        };
        // Interference makes a faint floor seem likely far more often than there is one.
        let faint_floor = if self.is_coloured { 0.0 } else { rest.faint_floor };
        let profile = |user: &trace::UserTrace| Profile {
            paths: user.paths.clone(),
            span: Span::new(&user.paths, user.zone, trace.region.band.len()),
            floor: (rest.floor * share(user)) as f32,
            doubt: (misfit::DOUBTED_FLOOR_SHARE * faint_floor * share(user)) as f32,
        };
        let elements = &trace.region.elements;
        let of_antenna = |n: usize| {
            elements
                .iter()
                .map(|&element| f64::from(values.row(element)[n].norm_sqr()))
                .sum::<f64>()
                / elements.len() as f64
        };
        let weighing =
            noise.for_faint_antennas(|| (0..values.columns()).map(of_antenna).collect())?;
        Ok(Part {
            region: trace.region.clone(),
            weighing: weighing.map_or_else(|| noise.clone(), Arc::new),
            noise,
            excess: 1.0,
            profiles: trace.users.iter().map(profile).collect(),
        })
    }
}
