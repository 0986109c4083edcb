//! The atoms among which paths are sought.
//!
//! On a wide band most delays hold nothing but noise. A taper keeps strong paths from hiding that, and those delays are set aside.

use std::f64::consts::TAU;

use qchest_core::{
    Complex64,
    internal::{narrow, simd},
};

use super::atoms::Atoms;

/// A zone with fewer steps is searched whole: that is cheap, and paths may fill most of it.
const LEAST_SCREENED_STEPS: usize = 256;
// These were chosen to cost under 0.01 dB on simulated slots.
/// A step is a candidate if its tapered power is as rare for noise as a path that costs so many nats.
const LEAST_NATS: f64 = 2.5;
/// So are those within so many steps of it, which is a tap.
const REACH: usize = 2;
/// The lower quartile of a standard normal value.
const LOWER_QUARTILE: f64 = -0.6745;

/// The energy, in units of the noise, that a path of this `cost` in nats must explain in so many values.
#[inline(always)]
pub(super) fn least_energy(values: f64, cost: f64) -> f64 {
    values + cost + (2.0 * values * cost).sqrt()
}

/// Users with steps of theirs, both rising.
pub(super) fn candidates(atoms: &Atoms) -> Vec<(usize, i64)> {
    let mut all = Vec::new();
    for (user, zone) in atoms.zones.iter().enumerate() {
        let mut are_kept = vec![true; zone.clone().count()];
        if are_kept.len() >= LEAST_SCREENED_STEPS {
            let (powers, snapshots) = tapered(atoms, user);
            let least = noise(&powers, snapshots) * least_energy(snapshots, LEAST_NATS);
            are_kept.fill(false);
            for place in (0..powers.len()).filter(|&place| f64::from(powers[place]) >= least) {
                are_kept[place.saturating_sub(REACH)..powers.len().min(place + REACH + 1)]
                    .fill(true);
            }
        }
        all.extend(
            zone.clone()
                .zip(are_kept)
                .filter(|(_, is_kept)| *is_kept)
                .map(|(step, _)| (user, step)),
        );
    }
    all
}

/// The power at each step of a user's zone under Hann's taper, summed over so many snapshots.
fn tapered(atoms: &Atoms, user: usize) -> (Vec<f32>, f64) {
    // The taper is a sum of neighbours that are about a tap apart, turned so that it peaks in the middle of the band.
    let turn = narrow(
        0.5 * Complex64::cis(TAU * (atoms.region.band.len() - 1) as f64 / atoms.size as f64),
    );
    let (zone, mut snapshots) = (&atoms.zones[user], 0.0);
    let (mut powers, mut line) = (vec![0.0; zone.clone().count()], Vec::new());
    for (class, products) in
        atoms.snapshots(user).filter(|&(class, _)| atoms.energy(class, user) > 0.0)
    {
        line.clear();
        while line.len() < powers.len() + 4 {
            let rest = &products[atoms.index(zone.start - 2 + line.len() as i64)..];
            line.extend_from_slice(&rest[..rest.len().min(powers.len() + 4 - line.len())]);
        }
        let scale = atoms.energy(class, user).recip() as f32;
        simd::run(
            #[inline(always)]
            || {
                for (sum, (before, (own, after))) in
                    powers.iter_mut().zip(line.iter().zip(line[2..].iter().zip(&line[4..])))
                {
                    *sum += scale * (own + before * turn + after * turn.conj()).norm_sqr();
                }
            },
        );
        snapshots += 1.0;
    }
    (powers, snapshots)
}

/// The noise in each of the snapshots that these `powers` sum, if at least a quarter of them hold nothing else.
fn noise(powers: &[f32], snapshots: f64) -> f64 {
    let mut sorted = powers.to_vec();
    let quartile = *sorted.select_nth_unstable_by(powers.len() / 4, f32::total_cmp).1;
    // By Wilson and Hilferty, the cube root of such a sum is about normal.
    let variance = (9.0 * snapshots).recip();
    f64::from(quartile) / (snapshots * (1.0 - variance + LOWER_QUARTILE * variance.sqrt()).powi(3))
}
