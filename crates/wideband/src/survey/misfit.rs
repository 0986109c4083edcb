//! Holding what a slot shows against what it should, and saying how much of each channel is then in doubt.

use super::{
    Survey,
    findings::{BAD_MISFIT, Cause, Findings, Told},
    floor::{Proof, Rest, exceeds},
    trace::UserTrace,
};
use crate::{
    PilotSymbols,
    evidence::{CLEAR_EVIDENCE, FAINT_EVIDENCE, SURE_EVIDENCE, chance_of_absence},
};

/// This share of a floor that may as well be noise counts as an error. Either way the variance is then near the truth.
pub(super) const DOUBTED_FLOOR_SHARE: f64 = 0.5;
/// Least squares on wrong pilots errs by so many times the channel's power, and so does a path taken for its alias.
pub const ERROR_OF_WRONG_PILOTS: f64 = 2.0;
/// Paths within this share of the unambiguous delays raise no fear of aliases. As much power as lies outside is doubted.
const SAFE_SHARE_OF_REACH: f64 = 0.75;
/// Pilots that tell more than this share of a symbol apart have no aliases.
pub(super) const MOST_ALIASED_REACH: f64 = 0.75;
/// Fewer taps than this place no path well enough to tell.
pub const LEAST_TAPS_FOR_ALIASES: f64 = 16.0;
/// A slot is bad if more than this share of a user's power is doubted for that reason.
pub const BAD_ALIASED_SHARE: f64 = 0.02;
/// Rays may spread the channel as a Doppler shift of up to √2 times theirs does under Clarke's spectrum.
pub const DOPPLER_SLACK: f64 = 1.5;

/// Judges the users of all parts, each of which has one of the `rests`.
pub(super) fn judge_parts(findings: &mut Findings, survey: &Survey, rests: &[Rest]) {
    let of_first = |user: usize| survey.told.evidence.get(user).copied().unwrap_or(0.0);
    let evidence = Vec::from_iter(
        (0..findings.verdicts.len()).map(|user| survey.evidence(user).max(of_first(user))),
    );
    let parts = || survey.traces.iter().zip(rests);
    for (user, verdict) in findings.verdicts.iter_mut().enumerate() {
        let has_floor = survey.places(user).any(|(index, _)| rests[index].floor > 0.0);
        verdict.is_silent = evidence[user] < CLEAR_EVIDENCE && !has_floor;
    }
    // A user who is found shows the noise, and so tells silence from a signal under other pilots.
    let beside_users = parts()
        .filter(|(trace, _)| trace.region.users.iter().any(|&user| evidence[user] >= SURE_EVIDENCE))
        .map(|(_, rest)| rest.noise)
        .reduce(f64::max);
    for ((trace, rest), part) in parts().zip(&mut findings.parts) {
        let (users, elements) = (&trace.region.users, trace.region.elements.len() as f64);
        let values = trace.independence * rest.spare * trace.residual.columns() as f64;
        let (told, uncertain) = (survey.told_noise(trace), f64::from(survey.told.uncertain_noise));
        let known = told.or(beside_users).unwrap_or(0.0);
        let is_loud = known == 0.0 || exceeds(rest.noise, values, (known, uncertain));
        let unexplained = if is_loud { rest.noise - known } else { 0.0 };
        if told.is_some() && is_loud {
            part.excess = (rest.noise / known) as f32;
            let share = 1.0 - (known + uncertain) / rest.noise;
            users.iter().for_each(|&user| findings.verdicts[user].object(Cause::Noise, share));
        } else if told.is_none()
            && rest.proof == Proof::Lacking
            && users.iter().all(|&user| evidence[user] <= FAINT_EVIDENCE)
        {
            // With no path, all may be noise.
            part.excess = (1.0 + rest.floor / rest.noise.max(f64::MIN_POSITIVE)) as f32;
        }
        let are_alike = survey.told.delay_ranges.is_empty()
            && trace.region.confuses(survey.pilots, &trace.region.elements);
        for ((own, profile), &user) in trace.users.iter().zip(&mut part.profiles).zip(users) {
            let (floor, power) = (f64::from(profile.floor), profile.power().max(f64::MIN_POSITIVE));
            let (mut doubt, mut misfit) = (0.0, 0.0);
            if are_alike {
                (doubt, misfit) = (trace.power() * elements / own.strength, 1.0);
            } else if floor > 0.0 && rest.proof != Proof::Whole {
                misfit = floor / power;
                if misfit > BAD_MISFIT.into()
                    && evidence[user] < values
                    && of_first(user) < CLEAR_EVIDENCE
                {
                    doubt = ERROR_OF_WRONG_PILOTS * floor;
                } else {
                    misfit = misfit.min(BAD_MISFIT.into());
                    doubt = f64::from(rest.proof == Proof::Lacking) * DOUBTED_FLOOR_SHARE * floor;
                }
            } else if floor == 0.0 {
                let lack = CLEAR_EVIDENCE / (CLEAR_EVIDENCE + evidence[user]);
                misfit = lack * unexplained / rest.noise.max(f64::MIN_POSITIVE);
                // Otherwise a user who is not found has at most the power by which the noise strays.
                let hidden = if misfit > BAD_MISFIT.into() {
                    unexplained
                } else {
                    rest.noise / values.sqrt()
                };
                let verdict = &mut findings.verdicts[user];
                // That holds too if the first estimate has found it, since it then has no paths to be estimated by.
                let unseen = f64::from(survey.evidence(user) < CLEAR_EVIDENCE) * hidden * elements
                    / own.strength;
                verdict.unseen_power = verdict.unseen_power.max(unseen as f32);
                verdict.chance_of_absence = chance_of_absence(evidence[user]);
            }
            let aliased =
                aliased(own, trace.region.band.len()) + ERROR_OF_WRONG_PILOTS * own.aliased;
            profile.doubt += (doubt + aliased) as f32;
            let verdict = &mut findings.verdicts[user];
            verdict.object(Cause::Pilots, misfit);
            if !verdict.is_silent {
                verdict.object(Cause::Aliases, aliased / (aliased + BAD_ALIASED_SHARE * power));
            }
        }
    }
}

/// The error that paths beyond the reach of sparse pilots may cause, on a band of this width. They cannot be told from
/// their aliases, but they are likely where the paths that are seen fill most of that reach.
fn aliased(user: &UserTrace, width: usize) -> f64 {
    let reach = user.zone[1] - user.zone[0];
    if reach > MOST_ALIASED_REACH || reach * (width as f64) < LEAST_TAPS_FOR_ALIASES {
        return 0.0;
    }
    let outside = |first: f64| -> f64 {
        let is_inside =
            |delay: f64| (delay - first).rem_euclid(reach) <= SAFE_SHARE_OF_REACH * reach;
        user.paths
            .iter()
            .filter(|path| !is_inside(path.delay) && path.evidence > CLEAR_EVIDENCE)
            .map(|path| path.power)
            .sum()
    };
    ERROR_OF_WRONG_PILOTS
        * user.paths.iter().map(|path| outside(path.delay)).reduce(f64::min).unwrap_or(0.0)
}

/// Puts the Doppler shifts and the delays that are told in the place of those that were found.
pub(super) fn use_as_told(findings: &mut Findings, pilots: &PilotSymbols, told: &Told) {
    let mut changing = vec![0.0; pilots.users()];
    for ((motion, &doppler), changing) in
        findings.motions.iter_mut().zip(&told.dopplers).zip(&mut changing)
    {
        let used = motion.clone().with_doppler(doppler);
        if motion.surely_exceeds(DOPPLER_SLACK * doppler) {
            let lag = (pilots.duration() / 2.0).floor();
            let [told, found] = [&used, &*motion].map(|own| own.correlations(&[lag])[0].norm());
            *changing = (told - found).max(0.0);
        }
        *motion = used;
    }
    for part in &mut findings.parts {
        let tap = (part.region.band.len() as f64).recip();
        let error = f64::from(part.noise.level) / part.region.elements.len() as f64;
        for (&user, profile) in part.region.users.iter().zip(&mut part.profiles) {
            // About the error of an estimate that nothing is wrong with.
            let usual = error * (1 + profile.paths.len()) as f64;
            let mut doubt = changing[user] * profile.power();
            findings.verdicts[user].object(Cause::Motion, doubt / (doubt + usual));
            if let Some(&[first, last]) = told.delay_ranges.get(user) {
                let outside = profile
                    .paths
                    .iter()
                    .filter(|path| !(first - tap..=last + tap).contains(&path.delay));
                let stray: f64 = outside.map(|path| path.power).sum();
                findings.verdicts[user].object(Cause::Delays, stray / (stray + usual));
                doubt += stray;
                profile.span = profile.span.told([first, last]);
            }
            profile.doubt += doubt as f32;
        }
    }
}
