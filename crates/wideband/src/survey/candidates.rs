//! The atoms among which paths are sought.
//!
//! On a wide band most delays hold nothing but noise. A taper keeps strong paths from hiding that, and those delays are set aside.

use std::f64::consts::TAU;

use qchest_core::{
    Complex64,
    internal::{narrow, simd},
};

use super::{atoms::Atoms, pursuit::COST_OF_A_PATH};

/// A zone with fewer steps is searched whole: that is cheap, and paths may fill most of it.
const LEAST_SCREENED_STEPS: usize = 256;
/// A step is a candidate if its tapered power would pay for a path. So are those within so many steps of it, which is a tap.
const REACH: usize = 2;
/// Hann's taper raises the noise by this factor.
pub const TAPER_NOISE_GAIN: f64 = 1.5;
/// The lower quartile of a standard normal value.
const LOWER_QUARTILE: f64 = -0.6745;

/// The energy, in units of the noise, that a path of this `cost` in nats must explain in so many values.
#[inline(always)]
pub(super) fn least_energy(values: f64, cost: f64) -> f64 {
    values + cost + (2.0 * values * cost).sqrt()
}

/// The steps of each user's zone that may hold a path.
pub(super) struct Screen {
    are_kept: Vec<Vec<bool>>,
    /// The highest variance of noise that it has taken any user to have. It is zero if all steps are kept.
    pub(super) noise: f64,
}

impl Screen {
    pub(super) fn new(atoms: &Atoms) -> Self {
        let sizes = atoms.zones.iter().map(|zone| zone.clone().count());
        let mut screen = Self {
            are_kept: sizes.map(|size| vec![size < LEAST_SCREENED_STEPS; size]).collect(),
            noise: 0.0,
        };
        screen.widen(atoms);
        screen
    }

    /// Also keeps what stands out in other observations, on the same zones.
    pub(super) fn widen(&mut self, atoms: &Atoms) {
        self.noise = 0.0;
        for (user, are_kept) in
            self.are_kept.iter_mut().enumerate().filter(|(_, own)| own.contains(&false))
        {
            let (powers, snapshots) = tapered(atoms, user);
            let noise = noise(&powers, snapshots);
            let least = (noise * least_energy(snapshots, COST_OF_A_PATH)) as f32;
            for place in (0..powers.len()).filter(|&place| powers[place] >= least) {
                are_kept[place.saturating_sub(REACH)..powers.len().min(place + REACH + 1)]
                    .fill(true);
            }
            self.noise = self.noise.max(noise / TAPER_NOISE_GAIN);
        }
    }

    /// Users with steps of theirs, both rising.
    pub(super) fn candidates(&self, atoms: &Atoms) -> Vec<(usize, i64)> {
        let mut all = Vec::new();
        for (user, (zone, are_kept)) in atoms.zones.iter().zip(&self.are_kept).enumerate() {
            all.extend(
                zone.clone()
                    .zip(are_kept)
                    .filter(|(_, is_kept)| **is_kept)
                    .map(|(step, _)| (user, step)),
            );
        }
        all
    }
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

#[cfg(test)]
mod tests {
    use qchest_core::{
        Complex32, Seed,
        internal::{Table, random},
    };

    use super::{super::pursuit::Pursuit, *};
    use crate::{Findings, PilotSymbols, Region, Told};

    const SUBCARRIERS: usize = 1200;

    /// A comb with a gap at DC, and two strong paths. A third is `below` them by so many dB, and 10 dB below the noise.
    fn slot(below: f64) -> (PilotSymbols, Table) {
        let mut rng = random::rng(Seed::new(0));
        let has_pilot = |f: usize| f.is_multiple_of(2) && f != SUBCARRIERS / 2;
        let pilots: Vec<Complex32> =
            (0..SUBCARRIERS).map(|f| f32::from(has_pilot(f)).into()).collect();
        let weak = 10f64.powf(-below / 20.0);
        let values = Table::from_fn(SUBCARRIERS, 4, |f, n| {
            let path = |(delay, size): (f64, f64)| {
                size * Complex64::cis(delay * (n as f64 - TAU * f as f64 / SUBCARRIERS as f64))
            };
            let channel: Complex64 =
                [(0.3, 1.0), (17.6, 0.7), (140.2, weak)].into_iter().map(path).sum();
            narrow(
                channel * f64::from(has_pilot(f))
                    + random::complex_normal(&mut rng) * weak * 10f64.sqrt(),
            )
        });
        (PilotSymbols::new([1, 1, SUBCARRIERS], &pilots), values)
    }

    #[test]
    fn few_candidates_give_the_evidence_of_all() {
        let (pilots, values) = slot(25.0);
        let region = &Region::of_allocations(&pilots)[0];
        let atoms = Atoms::new(&pilots, region, &values, region.bursts(&pilots)).unwrap();
        let (few, all) = (
            Screen::new(&atoms).candidates(&atoms),
            Vec::from_iter(atoms.zones[0].clone().map(|step| (0, step))),
        );
        let [screened, whole] = [&few, &all].map(|candidates| {
            let choices =
                Pursuit::new(&atoms, candidates, (&values.pick(&region.elements), None), 1e-9)
                    .choices;
            choices.iter().map(|choice| choice.evidence).sum::<f64>()
        });
        assert!(5 * few.len() < all.len(), "{}", few.len());
        assert!((screened - whole).abs() < 10.0, "{screened}, {whole}");
    }

    #[test]
    fn a_gap_in_the_pilots_hides_no_weak_path() {
        for below in [25.0, 45.0, 65.0] {
            let (pilots, values) = slot(below);
            let findings = Findings::survey(&pilots, &values, &Told::default()).unwrap();
            let paths = &findings.parts[0].profiles[0].paths;
            assert!(
                paths.iter().any(|path| (path.delay * SUBCARRIERS as f64 - 140.2).abs() < 0.5),
                "{below}"
            );
        }
    }
}
