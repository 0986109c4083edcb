//! The rehearsal with data: how far it may move each user's estimate, and what the variances and the LLRs are worth then.

use std::sync::{Mutex, PoisonError};

use qchest_core::{Progress, Result, SampleSource, Seed, internal::simd};
use qchest_quant::internal::{Outcome, Rehearsal, blend};

use super::{Data, FromPilots, Rows};
use crate::{Modulation, UplinkEstimator};

/// So many rows are rehearsed. One user's get twice as many.
const ROWS: usize = 128;
/// The prior of a bit that a decoder is sure of.
const SURE_PRIOR: f32 = 20.0;
/// So many rehearsals are remembered.
const REMEMBERED: usize = 16;

/// The factors on a user's LLRs that are tried.
const SCALES: [f32; 7] = [1.0, 0.9, 0.8, 0.65, 0.5, 0.3, 0.1];
/// The chances that are tried of a bit being wrong whatever its LLR, as when two users are mistaken for each other.
const DOUBTS: [f32; 9] = [0.0, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.25, 0.5];

/// What a rehearsal has found for one user.
#[derive(Clone, Copy)]
pub(super) struct Guard {
    /// How far the pilots' estimate moves towards the one with the data.
    share: f32,
    variance_factor: f32,
    /// One of the [`SCALES`], and one of the [`DOUBTS`].
    scale: f32,
    doubt: f32,
}

impl Guard {
    const OPEN: Self = Self { share: 1.0, variance_factor: 1.0, scale: 1.0, doubt: 0.0 };

    /// Takes LLRs to what they are worth.
    pub(super) fn temper(self, llrs: &mut [f32]) {
        if (self.scale, self.doubt) != (1.0, 0.0) {
            llrs.iter_mut().for_each(|llr| *llr = self.odds(llr.abs()).ln().copysign(*llr));
        }
    }

    /// Those that a tempered LLR gives.
    #[inline(always)]
    fn odds(self, llr: f32) -> f32 {
        let against = simd::exp(-self.scale * llr.abs());
        let [likelier, other] =
            [1.0 - self.doubt + self.doubt * against, self.doubt + (1.0 - self.doubt) * against];
        if llr < 0.0 { other / likelier } else { likelier / other }
    }

    /// With the scale and the doubt that give most information, for LLRs that are positive where they are right.
    fn calibrated(self, llrs: &[f32]) -> Self {
        let loss = |guard: &Self| {
            simd::run(
                #[inline(always)]
                || simd::sum_pairs(llrs, llrs, |llr, _| simd::ln(1.0 + guard.odds(-llr))),
            )
        };
        let tried =
            SCALES.into_iter().flat_map(|scale| DOUBTS.map(|doubt| Self { scale, doubt, ..self }));
        tried
            .map(|guard| (loss(&guard), guard))
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .map_or(self, |(_, best)| best)
    }
}

/// Moves each of the `found` channels towards its `goal`, as far as its guard says. The guards are taken in turn.
pub(super) fn move_towards(found: &mut Outcome, goal: &Outcome, guards: &[Guard]) {
    let antennas = (found.means.len() / found.variances.len().max(1)).max(1);
    let own = found.means.chunks_exact_mut(antennas).zip(found.variances.chunks_exact_mut(1));
    let goals = goal.means.chunks_exact(antennas).zip(goal.variances.chunks_exact(1));
    for (((means, variance), goal), guard) in own.zip(goals).zip(guards.iter().cycle()) {
        blend((means, variance), goal, guard.share);
        variance[0] *= guard.variance_factor;
    }
}

/// The modulations, the number of symbols, and whether their bits are known.
type Case = (Vec<Modulation>, usize, bool);

/// Each user's guard in the cases that have last been rehearsed.
#[derive(Default)]
pub(crate) struct DataGuards(Mutex<Vec<(Case, Vec<Guard>)>>);

impl UplinkEstimator {
    /// Each user's guard for so many symbols of unknown bits and, if there are priors, for known ones.
    pub(super) fn data_guards(
        &self,
        data: Data,
        count: usize,
        from_pilots: FromPilots,
        progress: &dyn Progress,
    ) -> Result<Vec<Vec<Guard>>> {
        // The lock is not held during a rehearsal, where it could stall a thread pool.
        let known = || self.data_guards.0.lock().unwrap_or_else(PoisonError::into_inner);
        let guards = |are_known: bool| {
            let case = (data.modulations.to_vec(), count, are_known);
            if let Some((_, guards)) = known().iter().find(|(other, _)| *other == case) {
                return Ok(guards.clone());
            }
            let guards = self.rehearse_data(&case, from_pilots, progress)?;
            let mut known = known();
            known.truncate(REMEMBERED - 1);
            known.insert(0, (case, guards.clone()));
            Ok(guards)
        };
        [false, true]
            .into_iter()
            .take(1 + usize::from(!data.priors.is_empty()))
            .map(guards)
            .collect()
    }

    fn rehearse_data(
        &self,
        (modulations, count, are_known): &Case,
        from_pilots: FromPilots,
        progress: &dyn Progress,
    ) -> Result<Vec<Guard>> {
        let (uplink, users) = (&self.setting.uplink, self.setting.users());

        let Some(probes) = self.probes.as_ref().filter(|_| self.learns_from_data()) else {
            return Ok(vec![Guard::OPEN; users]);
        };
        let rows = if users == 1 { 2 * ROWS } else { ROWS };
        let (channels, conditions) =
            (probes.channels(rows, uplink.vectors)?, probes.conditions(rows, users));
        let data = Data { modulations, priors: &[] };
        let (symbols, bits) = data.draw(0..rows, [users, *count], Seed::default())?;
        let rehearsal = Rehearsal::new((&channels, users), 1, |channels, seed| {
            uplink.with_data(
                uplink.pilots(),
                (&channels.view(), 0),
                Some(&symbols.view()),
                conditions,
                Some(seed),
            )
        })?;
        let priors = Vec::from_iter(bits.iter().filter(|_| *are_known).map(|bit| bit * SURE_PRIOR));
        let observations = rehearsal.observations.read(0..rows)?;
        let labels = &uplink.labels(&observations, conditions)?;
        let rows = Rows {
            labels: labels.as_slice(),
            width: labels.width(),
            conditions,
            data: Data { priors: &priors, ..data },
        };
        let start = self.start(labels, conditions, from_pilots)?;
        let learnt = self.learn(rows, &start, progress)?;
        let ladder = [start, learnt];
        let of_channels = |own: &qchest_quant::internal::Guard| Guard {
            share: own.shares[own.shares.len() - 1],
            variance_factor: own.variance_factor,
            ..Guard::OPEN
        };
        let (guards, [mut found, learnt]) = (
            Vec::from_iter(
                rehearsal
                    .judge(&ladder[usize::from(!self.setting.link.config.guard_ep)..], true)
                    .iter()
                    .map(of_channels),
            ),
            ladder,
        );
        move_towards(&mut found, &learnt, &guards);

        let (llrs, each) = (self.decide(rows, &found, progress)?.0, count * data.bits_per_symbol());
        let of_user = |(user, guard): (usize, &Guard)| {
            let own =
                llrs.chunks_exact(each).zip(bits.chunks_exact(each)).skip(user).step_by(users);
            guard.calibrated(&Vec::from_iter(
                own.flat_map(|(llrs, bits)| llrs.iter().zip(bits).map(|(llr, bit)| llr * bit)),
            ))
        };
        Ok(guards.iter().enumerate().map(of_user).collect())
    }
}

/// Each user's guard in one row: between those for unknown and for known bits, as far as its priors are sure.
pub(super) fn of_row(guards: &[Vec<Guard>], data: Data) -> Vec<Guard> {
    let ([unknown, known], false) = (guards, data.priors.is_empty()) else {
        return guards[0].clone();
    };
    let priors = data.priors.chunks_exact(data.priors.len() / unknown.len());
    let of_user = |(u, priors): (usize, &[f32])| {
        let bits = priors.len() / data.bits_per_symbol() * data.modulation(u).bits();
        let sure = (priors.iter().map(|prior| (0.5 * prior).tanh().powi(2)).sum::<f32>()
            / bits as f32)
            .min(1.0);
        let between = |of: fn(&Guard) -> f32| (1.0 - sure) * of(&unknown[u]) + sure * of(&known[u]);
        Guard {
            share: between(|own| own.share),
            variance_factor: between(|own| own.variance_factor),
            scale: between(|own| own.scale),
            doubt: between(|own| own.doubt),
        }
    };
    priors.enumerate().map(of_user).collect()
}
