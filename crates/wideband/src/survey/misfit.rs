//! Holding what a slot shows against what it should, and saying how much of each channel is then in doubt.

use super::{
    findings::{BAD_MISFIT, Cause, Findings, Told},
    floor::{Proof, Rest, exceeds},
    trace::{Trace, UserTrace},
};
use crate::PilotSymbols;

/// Paths with so many nats of evidence leave it open whether the pilots are right. Wrong ones get there about once in 1,000.
pub(super) const EVEN_EVIDENCE: f64 = 6.0;
/// With fewer than these, there are as good as no paths.
pub(super) const LEAST_EVIDENCE: f64 = 3.0;
/// This share of a floor that may as well be noise counts as an error. Either way the variance is then near the truth.
pub(super) const DOUBTED_FLOOR_SHARE: f64 = 0.5;
/// Least squares on wrong pilots errs by so many times the channel's power, and so does a path taken for its alias.
const ERROR_OF_WRONG_PILOTS: f64 = 2.0;
/// Paths within this share of the unambiguous delays raise no fear of aliases. As much power as lies outside is doubted.
const SAFE_SHARE_OF_REACH: f64 = 0.75;
/// Fewer taps than this place no path well enough to tell.
const LEAST_TAPS_FOR_ALIASES: f64 = 16.0;
/// A slot is bad if more than this share of a user's power is doubted for that reason.
const BAD_ALIASED_SHARE: f64 = 0.02;
/// Rays may spread the channel as a Doppler shift of up to √2 times theirs does under Clarke's spectrum.
const DOPPLER_SLACK: f64 = 1.5;

/// Judges one part. `evidence` is each user's, and `told` the noise with its uncertain part.
pub(super) fn judge_part(
    findings: &mut Findings,
    index: usize,
    (trace, rest): (&Trace, &Rest),
    evidence: &[f64],
    told: Option<(f64, f64)>,
) {
    let values = trace.independence * rest.spare * trace.residual.columns() as f64;
    // What may be a user's signal under other pilots than those given.
    let mut unexplained = rest.noise;
    if let Some(told) = told {
        unexplained = 0.0;
        if exceeds(rest.noise, values, told) {
            unexplained = rest.noise - told.0;
            findings.parts[index].excess = (rest.noise / told.0) as f32;
            findings.object(Cause::Noise, 1.0 - (told.0 + told.1) / rest.noise);
        }
    } else if rest.proof == Proof::Lacking
        && trace.region.users.iter().all(|&user| evidence[user] <= LEAST_EVIDENCE)
    {
        // With no path, all may be noise.
        findings.parts[index].excess =
            (1.0 + rest.floor / rest.noise.max(f64::MIN_POSITIVE)) as f32;
    }
    for (place, own) in trace.users.iter().enumerate() {
        let profile = &findings.parts[index].profiles[place];
        let (floor, power) = (f64::from(profile.floor), profile.power().max(f64::MIN_POSITIVE));
        let (mut doubt, mut misfit) = (0.0, 0.0);
        if floor > 0.0 && rest.proof != Proof::Whole {
            misfit = floor / power;
            if misfit > BAD_MISFIT.into() && evidence[trace.region.users[place]] < values {
                doubt = ERROR_OF_WRONG_PILOTS * floor;
            } else {
                misfit = misfit.min(BAD_MISFIT.into());
                doubt =
                    if rest.proof == Proof::Lacking { DOUBTED_FLOOR_SHARE * floor } else { 0.0 };
            }
        } else if floor == 0.0 {
            let lack = EVEN_EVIDENCE / (EVEN_EVIDENCE + evidence[trace.region.users[place]]);
            misfit = lack * unexplained / rest.noise.max(f64::MIN_POSITIVE);
            if misfit > BAD_MISFIT.into() {
                doubt = unexplained * trace.region.elements.len() as f64 / own.strength;
            }
        }
        let aliased = aliased(own, trace.region.band.len());
        findings.parts[index].profiles[place].doubt += (doubt + aliased) as f32;
        findings.object(Cause::Pilots, misfit);
        findings.object(Cause::Aliases, aliased / (aliased + BAD_ALIASED_SHARE * power));
    }
}

/// The error that paths beyond the reach of sparse pilots may cause, on a band of this width. They cannot be told from
/// their aliases, but they are likely where the paths that are seen fill most of that reach.
fn aliased(user: &UserTrace, width: usize) -> f64 {
    let reach = user.zone[1] - user.zone[0];
    if reach > 0.75 || reach * (width as f64) < LEAST_TAPS_FOR_ALIASES {
        return 0.0;
    }
    let outside = |first: f64| -> f64 {
        let is_inside = |delay: f64| (first..=first + SAFE_SHARE_OF_REACH * reach).contains(&delay);
        user.paths
            .iter()
            .filter(|path| !is_inside(path.delay) && path.evidence > EVEN_EVIDENCE)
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
            let lag = 0.5 * pilots.slot_symbols() as f64;
            *changing = (used.correlation(lag) - motion.correlation(lag)).max(0.0);
        }
        *motion = used;
    }
    let (mut of_motion, mut of_delays) = (0.0f64, 0.0f64);
    for part in &mut findings.parts {
        let tap = (part.region.band.len() as f64).recip();
        let error = f64::from(part.noise.level) / part.region.elements.len() as f64;
        for (&user, profile) in part.region.users.iter().zip(&mut part.profiles) {
            // About the error of an estimate that nothing is wrong with.
            let usual = error * (1 + profile.paths.len()) as f64;
            let mut doubt = changing[user] * profile.power();
            of_motion = of_motion.max(doubt / (doubt + usual));
            if let Some(&[first, last]) = told.delay_ranges.get(user) {
                let outside = profile
                    .paths
                    .iter()
                    .filter(|path| !(first - tap..=last + tap).contains(&path.delay));
                let stray: f64 = outside.map(|path| path.power).sum();
                of_delays = of_delays.max(stray / (stray + usual));
                doubt += stray;
                profile.span = profile.span.told([first, last]);
            }
            profile.doubt += doubt as f32;
        }
    }
    findings.object(Cause::Motion, of_motion);
    findings.object(Cause::Delays, of_delays);
}
