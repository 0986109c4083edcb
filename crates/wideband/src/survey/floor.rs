//! Splitting what the paths leave into noise and a *floor*: a part of the channel that lies at every delay.
//!
//! Hardware leaves one in measured channels, and a white channel is nothing else. It stays the same from symbol to
//! symbol, which noise does not. One symbol alone cannot prove that, but two things may hint at the noise: its empty elements, and
//! what lies across the channel at the antennas. A filter's ripple multiplies the channel, and so leaves nothing there.

use std::f64::consts::TAU;

use qchest_core::{
    Complex32, Complex64,
    internal::{Table, linalg, narrow, widen},
};

use super::{
    looks::Looks,
    trace::{Trace, energies},
};
use crate::{
    Combiner, PilotSymbols,
    evidence::{CLEAR_EVIDENCE, FAINT_EVIDENCE, NOISE_UNCERTAINTY},
    layout::MOST_LIKENESS,
};

/// So many values without any path are rather a white channel than a faint one.
const LEAST_WHITE_VALUES: f64 = 24.0;
/// Nothing then shows the noise, and it is taken to be this share. The estimate is that of least squares.
const BLIND_NOISE_SHARE: f64 = 1e-4;
/// Empty elements may lack another cell's signal too. So they show a floor only up to this share of the paths' power, where
/// that of hardware lies.
const MOST_HINTED_SHARE: f64 = 0.1;
/// They do so only for pilots on this share of their band: between sparser ones, a floor is lost anyway.
const LEAST_HINTED_DENSITY: f64 = 0.8;
/// Ripple puts at least this share as much along the channel as in any fixed direction. Checked beside simulated interferers.
const LEAST_SHARE_ALONG: f64 = 0.9;
/// An element with more than so many times the median energy of those without pilots is not empty.
const EMPTY_WITHIN: f64 = 8.0;

/// How far a floor is known to be part of the channel.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Proof {
    /// It follows pilots that change.
    Whole,
    /// It is steady, as the error of one wrong sequence would be too.
    Steady,
    /// It may as well be noise.
    Lacking,
}

/// What a region's paths leave. Powers are per element and antenna.
pub(super) struct Rest {
    pub(super) noise: f64,
    pub(super) floor: f64,
    /// A floor that there may be, too faint to estimate.
    pub(super) faint_floor: f64,
    pub(super) proof: Proof,
    /// (rows, N): the noise alone, with the dimensions that it has, on these subcarriers.
    pub(super) residual: Table,
    pub(super) spare: f64,
    pub(super) subcarriers: Vec<usize>,
}

/// Whether a variance, measured on so many values, is larger than a nominal one of which a part is `uncertain`.
pub(super) fn exceeds(measured: f64, values: f64, (nominal, uncertain): (f64, f64)) -> bool {
    let ratio = measured / (nominal + uncertain);
    ratio > 1.0 + NOISE_UNCERTAINTY && values * (ratio - 1.0 - ratio.ln()) > CLEAR_EVIDENCE
}

/// The mean power of the elements that seem to be empty, and the number of their values.
pub(super) fn empty_level(pilots: &PilotSymbols, values: &Table) -> Option<(f64, f64)> {
    let mut energies =
        Some(energies(&values.pick(&pilots.free()))).filter(|all| !all.is_empty())?;
    let middle = energies.len() / 2;
    let median = *energies.select_nth_unstable_by(middle, f64::total_cmp).1;
    energies.retain(|&energy| energy <= EMPTY_WITHIN * median);
    let count = (energies.len() * values.columns()) as f64;
    Some((energies.iter().sum::<f64>() / count, count))
}

impl Rest {
    /// For users with these frequency `offsets`. `has_paths` says whether any user of the slot was found, and `told` is the noise
    /// if it is known. So much of the noise is `uncertain`. `empty` is the level of the empty elements, with its count.
    pub(super) fn new(
        (pilots, trace): (&PilotSymbols, &Trace),
        offsets: &[f64],
        has_paths: bool,
        (told, uncertain): (Option<f64>, f64),
        empty: Option<(f64, f64)>,
    ) -> Self {
        let (antennas, level) = (trace.residual.columns(), trace.level);
        let elements: Vec<usize> =
            trace.rows.iter().map(|&row| trace.region.elements[row]).collect();
        let all = Self {
            noise: level,
            floor: 0.0,
            faint_floor: 0.0,
            proof: Proof::Whole,
            residual: trace.left.clone(),
            spare: trace.spare,
            subcarriers: elements.iter().map(|&element| pilots.subcarrier(element)).collect(),
        };
        let of_user = |&user: &usize| -> Vec<Complex32> {
            let turn =
                |&s: &usize| narrow(Complex64::cis(TAU * offsets[user] * pilots.frame().time(s)));
            let turns: Vec<Complex32> = pilots.symbols().iter().map(turn).collect();
            elements
                .iter()
                .map(|&element| pilots.of_user(user)[element] * turns[pilots.row(element)])
                .collect()
        };
        let streams: Vec<_> = trace.region.users.iter().map(of_user).collect();
        let combiner =
            Combiner::new(&all.subcarriers, &Vec::from_iter(streams.iter().map(Vec::as_slice)));
        let steady_share = combiner.subcarriers.len() as f64 / elements.len() as f64;
        let values = trace.independence * antennas as f64 * trace.spare;
        if steady_share > 0.9 {
            let signal = trace.power();
            let is_dense =
                elements.len() as f64 >= LEAST_HINTED_DENSITY * trace.region.band.len() as f64;
            let may_be_noise = |hint: f64| is_dense && level - hint < MOST_HINTED_SHARE * signal;
            let hinted = empty.filter(|&(empty, count)| {
                may_be_noise(empty)
                    && exceeds(level, (count.recip() + values.recip()).recip(), (empty, uncertain))
            });
            let noise = match told {
                Some(told) if exceeds(level, values, (told, uncertain)) => told,
                None if !has_paths && antennas as f64 * trace.spare >= LEAST_WHITE_VALUES => {
                    (BLIND_NOISE_SHARE * level).max(uncertain).min(level)
                }
                None if let Some((empty, _)) = hinted => empty,
                None if let Some(across) = level_across(trace).filter(|&own| may_be_noise(own)) => {
                    let along = (antennas as f64).recip();
                    let values = antennas as f64 * trace.spare;
                    match faint_floor([level, across], along, values, uncertain) {
                        Some(faint) => return all.with_faint_floor(faint),
                        None => across,
                    }
                }
                _ => return all,
            };
            return Self { noise, floor: level - noise, proof: Proof::Lacking, ..all };
        }

        let mut residual = all.residual.clone();
        combiner.add_to(&mut residual, -1.0, &combiner.gather(&all.residual));
        let spare = trace.spare * (1.0 - steady_share);
        let energies = energies(&residual);
        let noise = (energies.iter().sum::<f64>() / (spare * antennas as f64)).max(1e-9 * level);
        // An interferer's symbol is one value for all antennas, however its direction turns along the band.
        let spread = elements.len() as f64 * energies.iter().map(|each| each * each).sum::<f64>()
            / energies.iter().sum::<f64>().powi(2)
            - 1.0;
        let values = values.min(trace.spare / spread.max(0.0));
        if let Some(faint) = faint_floor([level, noise], steady_share, values, uncertain) {
            return all.with_faint_floor(faint);
        }
        let proof =
            if repeats(pilots, trace.region.users[0]) { Proof::Steady } else { Proof::Whole };
        Self { noise, floor: level - noise, proof, residual, spare, ..all }
    }

    fn with_faint_floor(self, faint_floor: f64) -> Self {
        Self { noise: self.noise - faint_floor, faint_floor, ..self }
    }
}

/// The floor that there may be, or none if one is evident. It would lie in this `share` of so many `values`. All have a mean `level`,
/// and those without it have the `noise`.
fn faint_floor([level, noise]: [f64; 2], share: f64, values: f64, uncertain: f64) -> Option<f64> {
    let with_floor = (level - (1.0 - share) * noise) / share;
    let evidence = values * (level.ln() - (1.0 - share) * noise.ln() - share * with_floor.ln());
    let excess = level - noise - uncertain;
    let chance = evidence.max(0.0) / (evidence.max(0.0) + FAINT_EVIDENCE);
    (!(excess > NOISE_UNCERTAINTY * noise && evidence > CLEAR_EVIDENCE))
        .then(|| chance * excess.max(0.0))
}

/// The level of what the paths leave at right angles to their own sum at the antennas. None with one antenna, or if what is left
/// has a direction of its own, as interference does.
fn level_across(trace: &Trace) -> Option<f64> {
    let (antennas, mut channel) = (trace.left.columns(), trace.users[0].fitted.pick(&trace.rows));
    trace.users[1..]
        .iter()
        .for_each(|user| channel.combine(1.0, 1.0, &user.fitted.pick(&trace.rows)));
    let along = |(row, energy): (usize, f64)| {
        let pairs = channel.row(row).iter().zip(trace.left.row(row));
        widen(pairs.map(|(h, left)| h.conj() * left).sum()).norm_sqr() / energy
    };
    let along: f64 = energies(&channel).into_iter().enumerate().map(along).sum();
    let across = (antennas as f64 * trace.level - along / trace.spare) / (antennas - 1) as f64;
    // Both are the share of the energy that lies in one direction, beyond what white noise has there.
    let (scatter, of_white) = (trace.left.scatter(), (antennas as f64).recip());
    let likeness =
        linalg::inner(&scatter, &scatter) / scatter.trace().powi(2) - trace.spare.recip();
    let in_any = ((likeness - of_white).max(0.0) / (1.0 - of_white)).sqrt();
    let is_along = antennas > 1 && 1.0 - across / trace.level >= LEAST_SHARE_ALONG * in_any;
    is_along.then(|| across.max(BLIND_NOISE_SHARE * trace.level))
}

/// Whether all of a user's pilot symbols hold one sequence.
fn repeats(pilots: &PilotSymbols, user: usize) -> bool {
    let symbols = pilots.of_user(user).chunks_exact(pilots.subcarriers());
    let own: Vec<_> =
        symbols.filter(|symbol| symbol.iter().any(|x| *x != Complex32::ZERO)).collect();
    let inner = |a: &[Complex32], b: &[Complex32]| {
        a.iter().zip(b).map(|(a, b)| widen(a.conj() * b)).sum::<Complex64>().norm()
    };
    own[1..].iter().all(|other| {
        inner(own[0], other).powi(2) > MOST_LIKENESS * inner(own[0], own[0]) * inner(other, other)
    })
}

/// A user's channel on each subcarrier in each burst, to find the frequency offset of a channel that has no paths.
pub(super) fn looks(pilots: &PilotSymbols, trace: &Trace, user: usize) -> Looks {
    let (region, antennas) = (&trace.region, trace.residual.columns());
    let mut looks = Looks { times: Vec::new(), bursts: Vec::new(), noise_gains: Vec::new() };
    for burst in region.bursts(pilots) {
        // All subcarriers count as one dimension.
        let mut seen = Table::zeros(1, region.band.len() * antennas);
        for (row, &element) in burst.clone().zip(&region.elements[burst.clone()]) {
            let own =
                &mut seen.row_mut(0)[(pilots.subcarrier(element) - region.band.start) * antennas..];
            own.iter_mut()
                .zip(trace.residual.row(row))
                .for_each(|(sum, r)| *sum += pilots.of_user(user)[element].conj() * r);
        }
        looks.times.push(pilots.time(&region.elements[burst]));
        looks.bursts.push(seen);
        looks.noise_gains.push(vec![1.0]);
    }
    looks
}
