//! Sparse pilots cannot tell a path from its aliases, so a region can be read in several ways. This finds the likeliest.
//!
//! Each reading gives every user a *zone* of delays without aliases. The first path comes near a delay of zero, and the others
//! soon after it. Staggered bursts, taken two at a time, have a longer zone.

use std::ops::Range;

use qchest_core::{Result, internal::Table};

use super::{
    Told,
    atoms::Atoms,
    misfit::MOST_ALIASED_REACH,
    span::Path,
    trace::{Trace, UserTrace},
};
use crate::{
    PilotSymbols, Region,
    evidence::{CLEAR_EVIDENCE, FAINT_EVIDENCE},
};

/// Timing errors beyond this share of a symbol are ever rarer. It is a third of a microsecond at a spacing of 30 kHz.
const USUAL_TIMING_ERROR: f64 = 0.01;
/// Paths with less than this share of the strongest one's power say nothing of where a channel starts.
const LEAST_TELLING_SHARE: f64 = 0.02;
/// Pilots that tell no more than so many taps apart show no gaps between paths.
const LEAST_TAPS_FOR_CUTS: f64 = 7.0;

/// The trace of a region in (P·F, N) observations, or none if it has too many paths.
pub(super) fn likeliest(
    pilots: &PilotSymbols,
    region: &Region,
    values: &Table,
    (least_level, told): (f64, &Told),
) -> Result<Option<Trace>> {
    let bursts = region.bursts(pilots);
    let mut atoms = Atoms::new(pilots, region, values, bursts.clone())?;
    let Some(usual) = in_best_zones(&mut atoms, values, least_level, told) else { return Ok(None) };
    if atoms.classes.len() == 1 || region.users.len() > 1 || told.zone.is_some() {
        return Ok(Some(usual));
    }
    let pairs: Vec<Range<usize>> =
        bursts.chunks(2).map(|own| own[0].start..own[own.len() - 1].end).collect();
    let mut paired = Atoms::new(pilots, region, values, pairs)?;
    if 2 * paired.zones[0].clone().count() < 3 * atoms.zones[0].clone().count() {
        return Ok(Some(usual));
    }
    // Pairs show less of the motion, so they serve only for paths that single bursts cannot hold.
    let [first, last] = usual.users[0].zone;
    let is_better = |own: &Trace| {
        let (user, tap) = (&own.users[0], (region.band.len() as f64).recip());
        telling(user).any(|path| {
            !(first..last).contains(&path.delay) && !is_image(path, user, [tap, last - first])
        }) && lead(own, &usual) > 0.0
    };
    Ok(Some(
        in_best_zones(&mut paired, values, least_level, told).filter(is_better).unwrap_or(usual),
    ))
}

/// Whether a path may be no more than motion between the bursts of a pair. That mirrors a stronger path at the `reach` of one burst, and
/// leaves the delays half-way between the two empty.
fn is_image(path: &Path, user: &UserTrace, [tap, reach]: [f64; 2]) -> bool {
    let near = |distance: f64, within: f64| {
        let is_near =
            move |other: &&Path| ((other.delay - path.delay).abs() - distance).abs() < within;
        telling(user).filter(is_near)
    };
    near(reach, tap).any(|other| other.power > path.power)
        && near(reach / 2.0, reach / 4.0).next().is_none()
}

/// The trace in the zones that are told, or else in those that suit its paths best.
fn in_best_zones(
    atoms: &mut Atoms,
    values: &Table,
    least_level: f64,
    told: &Told,
) -> Option<Trace> {
    let (users, size) = (&atoms.region.users, atoms.size as f64);
    for (index, &user) in users.iter().enumerate() {
        let reach = atoms.zones[index].clone().count() as f64 / size;
        if let Some([first, last]) = told.zone {
            atoms.move_zone(index, first, last - first);
        } else if let Some([first, last]) = told.delay_ranges.get(user) {
            atoms.move_zone(index, 0.5 * (first + last - reach), reach);
        }
    }
    let usual = Trace::sought(atoms, values, least_level)?;
    let tap = (atoms.region.band.len() as f64).recip();
    let cuts =
        Vec::from_iter(usual.users.iter().map(|user| other_cut(user, tap, usual.users.len() > 1)));
    if told.zone.is_some() || !told.delay_ranges.is_empty() || cuts.iter().all(Option::is_none) {
        return Some(usual);
    }
    for (index, cut) in cuts.into_iter().enumerate() {
        cut.inspect(|&first| atoms.move_zone(index, first, 1.0));
    }
    let Some(other) = Trace::sought(atoms, values, least_level) else { return Some(usual) };
    let lead = lead(&other, &usual);
    let (mut best, second) = if lead > 0.0 { (other, usual) } else { (usual, other) };
    for (own, rival) in best.users.iter_mut().zip(&second.users) {
        let moved =
            own.paths.iter().filter(|path| !(rival.zone[0]..rival.zone[1]).contains(&path.delay));
        own.aliased = moved.map(|path| path.power).sum::<f64>() / (1.0 + lead.abs().exp());
    }
    Some(best)
}

fn telling(user: &UserTrace) -> impl Iterator<Item = &Path> {
    let least = LEAST_TELLING_SHARE * user.paths.iter().map(|path| path.power).fold(0.0, f64::max);
    user.paths.iter().filter(move |path| path.power > least && path.evidence > CLEAR_EVIDENCE)
}

/// The log of the density of channels with some paths, each with its `delay`, on a band with this `tap`. Power comes early, and
/// pilots are made to `reach` well beyond the last path.
fn log_prior(paths: &[&Path], delay: impl Fn(&Path) -> f64, [tap, reach]: [f64; 2]) -> f64 {
    let [first, last] = [f64::min, f64::max]
        .map(|end| paths.iter().map(|path| delay(path)).reduce(end).unwrap_or(0.0));
    let power = paths.iter().map(|path| path.power).sum::<f64>().max(f64::MIN_POSITIVE);
    // So many paths of equal power would say as much.
    let count = power * power
        / paths.iter().map(|path| path.power.powi(2)).sum::<f64>().max(f64::MIN_POSITIVE);
    let lateness = paths.iter().map(|path| path.power * (delay(path) - first)).sum::<f64>() / power;
    let spread = 2.0 * lateness + tap;
    -2.0 * (first / USUAL_TIMING_ERROR.max(tap / 2.0)).powi(2).ln_1p()
        - (1.0 + count) * (spread / tap).ln()
        + ((reach + first - last).max(tap) / reach).ln()
}

/// The log of the odds of one reading against the `usual` one. Two pursuits of the same paths differ by about the root of their evidence.
fn lead(other: &Trace, usual: &Trace) -> f64 {
    let tap = (usual.region.band.len() as f64).recip();
    let prior = |user: &UserTrace| {
        log_prior(
            &Vec::from_iter(telling(user)),
            |path| path.delay,
            [tap, user.zone[1] - user.zone[0]],
        )
    };
    let [priors, usual_priors] = [other, usual].map(|own| own.users.iter().map(prior).sum::<f64>());
    let [evidence, usual] =
        [other, usual].map(|own| own.users.iter().map(|user| user.evidence).sum::<f64>());
    let (gain, chance) = (evidence - usual, usual.max(0.0).sqrt());
    priors - usual_priors + gain - gain.clamp(-chance, chance)
}

/// The start of another zone that may suit a user's paths. They lie on a circle, which any gap between them may cut.
fn other_cut(user: &UserTrace, tap: f64, has_cover_code: bool) -> Option<f64> {
    let (mut paths, reach) = (Vec::from_iter(telling(user)), user.zone[1] - user.zone[0]);
    paths.sort_by(|a, b| a.delay.total_cmp(&b.delay));
    let usual = log_prior(&paths, |path| path.delay, [tap, reach]);
    let after_gap = |pair: &[&Path]| {
        let (start, gap) = (pair[1].delay, pair[1].delay - pair[0].delay);
        let first = start - (start / reach).round() * reach;
        (
            first - gap / 2.0,
            log_prior(&paths, |path| first + (path.delay - start).rem_euclid(reach), [tap, reach]),
        )
    };
    // Pilots on every subcarrier leave no aliases.
    let gaps = paths.windows(2).filter(|pair| {
        pair[1].delay - pair[0].delay > tap
            && reach <= MOST_ALIASED_REACH
            && reach > LEAST_TAPS_FOR_CUTS * tap
    });
    let (cut, log) = gaps.map(after_gap).max_by(|a, b| a.1.total_cmp(&b.1))?;
    // The fewer the paths, the better a cover code tells them from their aliases.
    let further = f64::from(has_cover_code) * 3.0 / paths.len() as f64;
    (log > usual - FAINT_EVIDENCE * (1.0 + further)).then_some(cut)
}
