//! How a user's channel changes during the slot.
//!
//! A frequency offset is the phase between bursts that all paths share. What else changes is taken to follow Clarke's
//! spectrum. A few bursts may decide neither, so the correlation is averaged over all pairs of the two, by their probability.

use std::f64::consts::TAU;

use qchest_core::{
    Complex32, Complex64, Matrix, Result,
    internal::{linalg::Eigen, narrow, row_power},
};

use super::{
    looks::{Changes, Wave},
    offsets::{Hint, Offsets},
};
use crate::{Frame, PilotSymbols, evidence::SURE_EVIDENCE};

/// The first Doppler shift that is tried turns by this much from the first burst to the last.
const LEAST_TURN: f64 = 3e-3;
/// Each is so many times the one before. Across pauses the channel is predicted, which takes a finer ratio.
const DOPPLER_RATIO: f64 = 1.4;
const DOPPLER_RATIO_ACROSS_PAUSES: f64 = 1.12;
/// The last turns by this much between the nearest bursts, where J₀ has its first minimum.
const MOST_TURN: f64 = 0.61;
/// Faster shifts than this, in turns a symbol, are ever rarer. It is 280 Hz at a spacing of 30 kHz, or 85 km/h at 3.5 GHz.
pub const USUAL_DOPPLER: f64 = 0.01;
/// A course with less than this share of the first one's power is left out. That is an error of −60 dB.
const LEAST_POWER_SHARE: f64 = 1e-6;
/// So is one that would stay below this share of the noise even on the strongest path.
const LEAST_COURSE_SNR: f64 = 0.5;

/// Of more pilot symbols, only so many shape the courses.
const MOST_SYMBOLS: usize = 256;

/// One way in which a user may move. Frequencies are in turns a symbol.
#[derive(Debug, Clone)]
struct Account {
    /// The largest Doppler shift.
    shift: f64,
    /// Frequency offsets, each with the probability of both.
    offsets: Vec<(f64, f64)>,
}

/// A user's motion. Frequencies are in turns a symbol.
#[derive(Debug, Clone)]
pub struct Motion {
    /// The mean frequency offset.
    pub offset: f64,
    /// Whether the slot shows beyond doubt that the channel changes.
    pub is_evident: bool,
    accounts: Vec<Account>,
    /// A course with less power than this is not worth estimating.
    least_power: f64,
}

impl Motion {
    /// Clarke's spectrum with this largest shift, around an offset.
    pub fn clarke(offset: f64, shift: f64) -> Self {
        let accounts = vec![Account { shift, offsets: vec![(offset, 1.0)] }];
        Self { offset, is_evident: false, accounts, least_power: 0.0 }
    }

    /// What the bursts show, with these `offsets` to try. One burst shows no motion.
    pub(super) fn new(
        all: &[Changes],
        offsets: &Offsets,
        hint: Option<Hint>,
        frame: &Frame,
    ) -> Result<Self> {
        let Some([nearest, span]) = offsets.lags else {
            // An uncertain offset changes the channel as a spread of that size does.
            let Hint { offset, deviation } = hint.unwrap_or_default();
            return Ok(Self::clarke(
                offset,
                frame.unseen_doppler().hypot(std::f64::consts::SQRT_2 * deviation),
            ));
        };
        let ratio = if frame.has_pauses() { DOPPLER_RATIO_ACROSS_PAUSES } else { DOPPLER_RATIO };
        let moving = std::iter::successors(Some(LEAST_TURN / span), |own| Some(own * ratio));
        let mut shifts = vec![0.0];
        shifts.extend(moving.take_while(|shift| shift * nearest < MOST_TURN));
        // Before the slot is seen, a user is as likely to stand still as to move.
        let mut odds =
            Vec::from_iter(shifts.iter().map(|own| 1.0 / (1.0 + (own / USUAL_DOPPLER).powi(2))));
        odds[0] = odds[1..].iter().sum();

        // Antennas that see the same rays are one sample of the fading, however much they lower the noise. So they count as one
        // for the offset, and in full for the spread around it.
        let antennas = all.iter().map(|own| own.antennas).fold(1.0, f64::max);
        let (tried, mut best) = (offsets.with_priors(hint), f64::MIN);
        let mut likely = vec![offsets.plain, tried[0].0];
        likely.dedup_by(|a, b| (*a - *b).abs() * span < LEAST_TURN);
        let (mut logs, mut turns) = (Vec::<Vec<f64>>::new(), Vec::new());
        for (&shift, odds) in shifts.iter().zip(odds) {
            let mut wave = Wave::default();
            let mut is_strained = false;
            for own in all {
                is_strained |= own.add_likelihood(shift, &likely, &mut wave)?;
            }
            if turns.is_empty() {
                let of = |&(offset, _): &(f64, f64)| {
                    wave.terms().map(move |(angle, _)| Complex64::cis(-angle * offset))
                };
                turns = Vec::from_iter(tried.iter().flat_map(of));
            }
            let (terms, prior) = (Vec::from_iter(wave.terms().map(|(_, term)| term)), odds.ln());
            let value =
                |turns: &[Complex64]| terms.iter().zip(turns).map(|(a, b)| (a * b).re).sum::<f64>();
            logs.push(Vec::from_iter(
                turns.chunks_exact(terms.len()).map(|own| prior + value(own)),
            ));
            // Past its peak the likelihood only falls. Before it, where the shift is far too small, it is jagged.
            let top = logs[logs.len() - 1].iter().copied().fold(f64::MIN, f64::max);
            best = best.max(top);
            if !is_strained && top < best - SURE_EVIDENCE * (1.0 + antennas) {
                break;
            }
        }

        let of_offsets =
            Vec::from_iter((0..tried.len()).map(|at| log_sum(logs.iter().map(|own| own[at]))));
        let chances = Vec::from_iter(
            of_offsets.iter().zip(&tried).map(|(log, (_, prior))| log / antennas.sqrt() + prior),
        );
        let total = log_sum(chances.iter().copied());
        let account = |(&shift, logs): (&f64, &Vec<f64>)| {
            let log = |at: usize| (tried[at].0, chances[at] - total + logs[at] - of_offsets[at]);
            let possible =
                (0..tried.len()).map(log).filter(|(_, log)| *log > LEAST_POWER_SHARE.ln());
            Account { shift, offsets: possible.map(|(offset, log)| (offset, log.exp())).collect() }
        };
        let mut motion = Self {
            accounts: shifts
                .iter()
                .zip(&logs)
                .map(account)
                .filter(|own| !own.offsets.is_empty())
                .collect(),
            // The first offset is none, or that of the hint.
            is_evident: of_offsets.iter().any(|log| log - logs[0][0] > SURE_EVIDENCE)
                || tried[0].0 != 0.0,
            least_power: LEAST_COURSE_SNR
                / all.iter().map(Changes::highest_snr).fold(1.0, f64::max),
            offset: 0.0,
        };
        motion.offset = motion.mean(|_, offset| offset);
        Ok(motion)
    }

    /// Of a function of the Doppler shift and the offset.
    fn mean(&self, of: impl Fn(f64, f64) -> f64) -> f64 {
        let all = || {
            self.accounts.iter().flat_map(|own| own.offsets.iter().map(|pair| (own.shift, pair)))
        };
        all().map(|(shift, (offset, chance))| chance * of(shift, *offset)).sum::<f64>()
            / all().map(|(_, (_, chance))| chance).sum::<f64>()
    }

    /// This motion, with a Doppler shift that is known. What is open of the offset is a part of that spread.
    pub(super) fn with_doppler(self, doppler: f64) -> Self {
        Self { accounts: Self::clarke(self.offset, doppler).accounts, ..self }
    }

    /// The same for pilots that are so many times stronger, and so show weaker courses.
    pub(super) fn seen_better(&self, gain: f64) -> Self {
        Self { least_power: self.least_power / gain, ..self.clone() }
    }

    /// The largest shift of the Clarke's spectrum that spreads as much, with what is open of the offset.
    pub fn doppler(&self) -> f64 {
        self.mean(|shift, offset| shift * shift + 2.0 * (offset - self.offset).powi(2)).sqrt()
    }

    /// Whether the largest Doppler shift is above this one beyond doubt.
    pub(super) fn surely_exceeds(&self, doppler: f64) -> bool {
        self.mean(|shift, _| f64::from(shift <= doppler)).ln() < -SURE_EVIDENCE
    }

    /// Between channels that are these rising `lags` apart, the later with the earlier.
    pub(super) fn correlations(&self, lags: &[f64]) -> Vec<Complex64> {
        let (mut all, mut own, mut total) =
            (vec![Complex64::ZERO; lags.len()], vec![Complex64::ZERO; lags.len()], 0.0);
        for Account { shift, offsets } in &self.accounts {
            own.fill(Complex64::ZERO);
            for &(offset, chance) in offsets {
                let (mut reached, mut gap, mut step, mut term) =
                    (0.0, 0.0, Complex64::ONE, Complex64::from(chance));
                for (sum, &lag) in own.iter_mut().zip(lags) {
                    if lag - reached != gap {
                        (gap, step) =
                            (lag - reached, Complex64::cis(TAU * offset * (lag - reached)));
                    }
                    (reached, term) = (lag, term * step);
                    *sum += term;
                }
                total += chance;
            }
            for ((sum, own), lag) in all.iter_mut().zip(&own).zip(lags) {
                *sum += own * libm::j0(TAU * shift * lag);
            }
        }
        all.iter().map(|sum| sum / total).collect()
    }

    /// A user's channel as a few independent ones, each with a *course* over the slot's symbols.
    ///
    /// They are the Karhunen–Loève expansion on the user's pilot symbols, each weighed by its energy so that the pilots keep the
    /// courses apart. The strongest is first, and the conditional mean carries them to all symbols.
    /// At a symbol, their squares sum to the share of the channel that the pilots decide.
    pub fn courses(&self, pilots: &PilotSymbols, user: usize) -> Result<Vec<Vec<Complex32>>> {
        let all = pilots.symbols_of(user);
        let own = Vec::from_iter(all.iter().copied().step_by(all.len().div_ceil(MOST_SYMBOLS)));
        let energy = |s: &usize| {
            let row = pilots.symbols().partition_point(|other| other < s);
            row_power(&pilots.of_user(user)[row * pilots.subcarriers()..][..pilots.subcarriers()])
        };
        let energies: Vec<f64> = own.iter().map(energy).collect();
        let mean = energies.iter().sum::<f64>() / own.len() as f64;
        let sizes: Vec<f64> = energies.iter().map(|energy| (energy / mean).sqrt()).collect();
        let lag = |s: usize, t: usize| (pilots.frame().time(s) - pilots.frame().time(t)).abs();
        let mut lags = Vec::from_iter(
            own.iter().flat_map(|&t| (0..pilots.slot_symbols()).map(move |s| lag(s, t))),
        );
        lags.sort_by(f64::total_cmp);
        lags.dedup();
        let by_lag = self.correlations(&lags);
        let between = |s: usize, t: usize| {
            let own = by_lag[lags.partition_point(|other| *other < lag(s, t))];
            if s < t { own.conj() } else { own }
        };
        let Eigen { values, vectors } =
            Eigen::new(&Matrix::from_fn(own.len(), own.len(), |i, j| {
                sizes[i] * sizes[j] * between(own[i], own[j])
            }))?;
        let rows =
            Matrix::from_fn(pilots.slot_symbols(), own.len(), |s, i| sizes[i] * between(s, own[i]));
        let course = |j: usize| {
            let at = |s: usize| {
                (0..own.len()).map(|i| rows[(s, i)] * vectors[(i, j)]).sum::<Complex64>()
            };
            (0..pilots.slot_symbols()).map(|s| narrow(at(s) / values[j].sqrt())).collect()
        };
        let least = values[0] * LEAST_POWER_SHARE.max(self.least_power);
        let kept = (0..own.len()).take_while(|&j| j == 0 || values[j] > least);
        Ok(kept.map(course).collect())
    }
}

/// The log of the sum of some values, from their logs.
fn log_sum(logs: impl Iterator<Item = f64> + Clone) -> f64 {
    let top = logs.clone().fold(f64::MIN, f64::max);
    top + logs
        .filter(|log| log - top > -2.0 * SURE_EVIDENCE)
        .map(|log| (log - top).exp())
        .sum::<f64>()
        .ln()
}
