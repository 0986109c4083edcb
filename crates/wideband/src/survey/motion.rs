//! How a user's channel changes during the slot.
//!
//! A frequency offset is the phase between bursts that all paths share. What else changes is taken to follow Clarke's
//! spectrum. Two bursts may not decide its width, so the correlation is averaged over the widths that they allow.

use std::f64::consts::TAU;

use qchest_core::{
    Complex32, Complex64, Matrix, Result,
    internal::{
        Factor, Table,
        linalg::{self, Eigen},
        narrow, row_power, simd, widen,
    },
};

use crate::PilotSymbols;

/// Offsets are sought up to so many turns a symbol.
const MOST_OFFSET: f64 = 0.25;
/// One that gains fewer nats is taken to be none.
const LEAST_OFFSET_EVIDENCE: f64 = 3.0;
/// Sparse bursts cannot tell some offsets apart. The smallest is taken that leaves at most so many times what the best does.
const ALIAS_SLACK: f64 = 2.0;
/// Doppler shifts are tried from so many turns a symbol, which is 10 Hz at a spacing of 30 kHz.
const LEAST_DOPPLER: f64 = 3.5e-4;
/// Each is so many times the one before.
const DOPPLER_RATIO: f64 = 1.25;
/// The last leaves the nearest bursts uncorrelated: this is the first zero of J₀, in turns.
const FIRST_ZERO: f64 = 0.383;
/// The chance that a user stands still, before the slot is seen. A round figure.
const CHANCE_OF_REST: f64 = 0.5;
/// Faster shifts than this are ever rarer. It is 280 Hz at a spacing of 30 kHz, or 85 km/h at 3.5 GHz.
const USUAL_DOPPLER: f64 = 0.01;
/// Steps of Fisher's scoring that find a path's power.
const POWER_ROUNDS: usize = 3;
/// Motion with so many nats for it is beyond doubt.
const SURE_EVIDENCE: f64 = 12.0;
/// A course with less than this share of the first one's power is left out. That is an error of −60 dB.
const LEAST_POWER_SHARE: f64 = 1e-6;
/// So is one that would stay below this share of the noise even on the strongest path.
const LEAST_COURSE_SNR: f64 = 0.5;

/// A user's channel as each burst shows it, in K dimensions.
pub(super) struct Looks {
    /// In symbols.
    pub(super) times: Vec<f64>,
    /// (K, N) for each burst.
    pub(super) bursts: Vec<Table>,
    /// The noise in each dimension, over that of an element.
    pub(super) noise_gains: Vec<f64>,
}

/// Looks with the noise of an element, and the share of their number that the antennas count as.
pub(super) struct Evidence<'a> {
    pub(super) looks: &'a Looks,
    pub(super) level: f64,
    pub(super) independence: f64,
}

impl Looks {
    /// The middle of a burst with these elements.
    pub(super) fn time(pilots: &PilotSymbols, burst: &[usize]) -> f64 {
        0.5 * (pilots.symbol(burst[0]) + pilots.symbol(burst[burst.len() - 1])) as f64
    }

    /// The energy of a dimension in one burst, summed over the antennas.
    fn energy(&self, k: usize) -> f64 {
        let all = self.bursts.iter().flat_map(|burst| burst.row(k));
        all.map(|x| f64::from(x.norm_sqr())).sum::<f64>() / self.bursts.len() as f64
    }

    /// As (bursts, N·K) without this frequency `offset`, each with the noise of an element.
    fn steadied(&self, offset: f64) -> Factor {
        let (count, antennas) = (self.noise_gains.len(), self.bursts[0].columns());
        let mut all = Table::zeros(self.times.len(), antennas * count);
        for (b, (burst, time)) in self.bursts.iter().zip(&self.times).enumerate() {
            let (turn, row) = (Complex64::cis(-TAU * offset * time), all.row_mut(b));
            for (k, gain) in self.noise_gains.iter().enumerate() {
                let (factor, own) =
                    (narrow(turn / gain.sqrt()), row[k..].iter_mut().step_by(count));
                own.zip(burst.row(k)).for_each(|(to, from)| *to = from * factor);
            }
        }
        all.factor()
    }

    fn lags(&self) -> impl Iterator<Item = f64> {
        (0..self.times.len())
            .flat_map(move |i| (0..i).map(move |j| (self.times[i] - self.times[j]).abs()))
    }
}

/// A user's motion. Frequencies are in turns a symbol.
#[derive(Debug, Clone)]
pub struct Motion {
    /// The frequency offset.
    pub offset: f64,
    /// Whether the slot shows beyond doubt that the channel changes.
    pub is_evident: bool,
    /// Largest Doppler shifts, each with its probability.
    shifts: Vec<(f64, f64)>,
    /// A course with less power than this is not worth estimating.
    least_power: f64,
}

impl Motion {
    /// Clarke's spectrum with this largest shift, around an offset.
    pub fn clarke(offset: f64, doppler: f64) -> Self {
        Self { offset, is_evident: false, shifts: vec![(doppler, 1.0)], least_power: 0.0 }
    }

    /// The offset that the bursts show, with its evidence in nats.
    pub(super) fn offset(all: &[Evidence]) -> (f64, f64) {
        // The sums of products between bursts, by their distance in half symbols.
        let (mut lags, mut total): (Vec<Complex64>, f64) = (Vec::new(), 0.0);
        for Evidence { looks, level, independence } in all {
            for (k, gain) in looks.noise_gains.iter().enumerate() {
                let (noise, count) = (level * gain, looks.times.len());
                let share = 1.0
                    - noise * looks.bursts[0].columns() as f64
                        / looks.energy(k).max(f64::MIN_POSITIVE);
                let weight = independence * share.max(0.0) / noise;
                total += weight * looks.energy(k) * (count - 1) as f64;
                for (i, j) in (0..count).flat_map(|i| (0..count).map(move |j| (i, j))) {
                    let lag = (2.0 * (looks.times[i] - looks.times[j])).round() as usize;
                    if lag > 0 {
                        lags.resize(lags.len().max(lag + 1), Complex64::ZERO);
                        let pairs = looks.bursts[i].row(k).iter().zip(looks.bursts[j].row(k));
                        lags[lag] +=
                            pairs.map(|(a, b)| widen(*a) * widen(*b).conj()).sum::<Complex64>()
                                * (2.0 * weight / count as f64);
                    }
                }
            }
        }
        let terms: Vec<(f64, Complex64)> = lags
            .iter()
            .enumerate()
            .filter(|(_, sum)| sum.norm() > 0.0)
            .map(|(lag, &sum)| (0.5 * TAU * lag as f64, sum))
            .collect();
        let Some(&(longest, _)) = terms.last() else { return (0.0, 0.0) };
        let turned = |offset: f64| {
            terms.iter().map(move |(angle, sum)| (*angle, sum * Complex64::cis(-angle * offset)))
        };
        let left =
            |offset: f64| (total - turned(offset).map(|(_, term)| term.re).sum::<f64>()).max(0.0);
        let step = TAU / (8.0 * longest);
        let refined = |start: f64| {
            (0..4).fold(start, |offset, _| {
                let [slope, bend] =
                    turned(offset).fold([0.0; 2], |[slope, bend], (angle, term)| {
                        [slope + angle * term.im, bend + angle * angle * term.re]
                    });
                (offset + slope / bend.max(f64::MIN_POSITIVE)).clamp(start - step, start + step)
            })
        };
        let reach = (MOST_OFFSET / step) as i64;
        let is_dip = |&offset: &f64| left(offset) <= left(offset - step).min(left(offset + step));
        let dips: Vec<f64> =
            (-reach..=reach).map(|index| index as f64 * step).filter(is_dip).map(refined).collect();
        let least = dips.iter().map(|&offset| left(offset)).fold(f64::MAX, f64::min);
        let good = dips
            .into_iter()
            .filter(|&offset| left(offset) <= ALIAS_SLACK * least + LEAST_OFFSET_EVIDENCE);
        let offset = good.min_by(|a, b| a.abs().total_cmp(&b.abs())).unwrap_or(0.0);
        let evidence = left(0.0) - left(offset);
        if evidence < LEAST_OFFSET_EVIDENCE { (0.0, 0.0) } else { (offset, evidence) }
    }

    /// What the bursts show beside an `offset` with so much evidence.
    pub(super) fn new(all: &[Evidence], (offset, evidence): (f64, f64)) -> Result<Self> {
        let nearest = all.iter().flat_map(|each| each.looks.lags()).fold(f64::MAX, f64::min);
        let moving =
            std::iter::successors(Some(LEAST_DOPPLER), |shift| Some(shift * DOPPLER_RATIO));
        let shifts: Vec<f64> = [0.0]
            .into_iter()
            .chain(moving.take_while(|shift| shift * nearest < FIRST_ZERO))
            .collect();
        let odds = |shift: &f64| (1.0 + (shift / USUAL_DOPPLER).powi(2)).recip();
        let all_odds: f64 = shifts[1..].iter().map(odds).sum();
        let mut logs: Vec<f64> = shifts
            .iter()
            .map(|shift| ((1.0 - CHANCE_OF_REST) * odds(shift) / all_odds).ln())
            .collect();
        logs[0] = CHANCE_OF_REST.ln();
        let mut highest_snr = f64::MIN_POSITIVE;
        for each in all {
            let Looks { times, noise_gains, .. } = each.looks;
            let snr = |(k, gain): (usize, &f64)| {
                each.looks.energy(k) * times.len() as f64 / (each.level * gain)
            };
            highest_snr = noise_gains.iter().enumerate().map(snr).fold(highest_snr, f64::max);
            if times.len() > 1 && !noise_gains.is_empty() {
                let steadied = each.looks.steadied(offset);
                for (log, &shift) in logs.iter_mut().zip(&shifts) {
                    *log += each.independence * each.log_likelihood(&steadied, shift)?;
                }
            }
        }
        let best = logs.iter().copied().fold(f64::MIN, f64::max);
        let total: f64 = logs.iter().map(|log| (log - best).exp()).sum();
        let weighted =
            shifts.iter().zip(&logs).map(|(&shift, log)| (shift, (log - best).exp() / total));
        Ok(Self {
            offset,
            is_evident: evidence.max(best - logs[0]) > SURE_EVIDENCE,
            shifts: weighted.filter(|(_, weight)| *weight > 0.0).collect(),
            least_power: LEAST_COURSE_SNR / highest_snr,
        })
    }

    /// This motion, with a Doppler shift that is known.
    pub(super) fn with_doppler(self, doppler: f64) -> Self {
        Self { shifts: vec![(doppler, 1.0)], ..self }
    }

    /// The largest Doppler shift, as a root mean square over those that are possible.
    pub fn doppler(&self) -> f64 {
        self.shifts.iter().map(|(shift, weight)| weight * shift * shift).sum::<f64>().sqrt()
    }

    /// Whether the largest Doppler shift is above this one beyond doubt.
    pub(super) fn surely_exceeds(&self, doppler: f64) -> bool {
        self.shifts
            .iter()
            .filter(|(shift, _)| *shift <= doppler)
            .map(|(_, weight)| weight)
            .sum::<f64>()
            .ln()
            < -SURE_EVIDENCE
    }

    /// Between channels so many symbols apart, without the offset.
    pub(super) fn correlation(&self, lag: f64) -> f64 {
        let total: f64 = self.shifts.iter().map(|(_, weight)| weight).sum();
        self.shifts.iter().map(|(shift, weight)| weight * libm::j0(TAU * shift * lag)).sum::<f64>()
            / total
    }

    /// A user's channel as a few independent ones, each with a *course* over the slot's symbols.
    ///
    /// They are the Karhunen–Loève expansion on the user's pilot symbols, each weighed by its energy so that the pilots keep the
    /// courses apart. The steadiest is first, and the conditional mean carries them to all symbols.
    /// At a symbol, their squares sum to the share of the channel that the pilots decide.
    pub fn courses(&self, pilots: &PilotSymbols, user: usize) -> Result<Vec<Vec<Complex32>>> {
        let own = pilots.symbols_of(user);
        let energy = |s: &usize| {
            let row = pilots.symbols().partition_point(|other| other < s);
            row_power(&pilots.of_user(user)[row * pilots.subcarriers()..][..pilots.subcarriers()])
        };
        let energies: Vec<f64> = own.iter().map(energy).collect();
        let mean = energies.iter().sum::<f64>() / own.len() as f64;
        let sizes: Vec<f64> = energies.iter().map(|energy| (energy / mean).sqrt()).collect();
        let by_lag: Vec<f64> =
            (0..pilots.slot_symbols()).map(|lag| self.correlation(lag as f64)).collect();
        let Eigen { values, vectors } =
            Eigen::new(&Matrix::from_fn(own.len(), own.len(), |i, j| {
                (sizes[i] * sizes[j] * by_lag[own[i].abs_diff(own[j])]).into()
            }))?;
        let course = |j: usize| {
            let at = |s: usize| {
                let sum: Complex64 = own
                    .iter()
                    .enumerate()
                    .map(|(i, &other)| sizes[i] * by_lag[s.abs_diff(other)] * vectors[(i, j)])
                    .sum();
                narrow(sum / values[j].sqrt() * Complex64::cis(TAU * self.offset * s as f64))
            };
            (0..pilots.slot_symbols()).map(at).collect()
        };
        let least = values[0] * LEAST_POWER_SHARE.max(self.least_power);
        let mut kept: Vec<usize> =
            (0..own.len()).take_while(|&j| j == 0 || values[j] > least).collect();
        let steadiness = |j: usize| {
            values[j]
                * (0..own.len()).map(|i| sizes[i] * vectors[(i, j)]).sum::<Complex64>().norm_sqr()
        };
        kept.sort_by(|&a, &b| steadiness(b).total_cmp(&steadiness(a)));
        Ok(kept.into_iter().map(course).collect())
    }
}

impl Evidence<'_> {
    /// Of the `steadied` looks under a largest Doppler shift, but for a constant.
    fn log_likelihood(&self, steadied: &Factor, shift: f64) -> Result<f64> {
        let Looks { times, bursts, noise_gains } = self.looks;
        let correlation = |i: usize, j: usize| libm::j0(TAU * shift * (times[i] - times[j])).into();
        let Eigen { values, vectors } = Eigen::new(&linalg::hermitian(times.len(), correlation))?;
        // Along each eigenvector, each dimension's energy on one antenna over its noise.
        let (count, antennas) = (noise_gains.len(), bursts[0].columns());
        let (along, mut snrs) =
            (Table::of(&vectors).transposed().times(steadied), vec![0.0; times.len() * count]);
        for (j, snrs) in snrs.chunks_exact_mut(count).enumerate() {
            for of_antenna in along.row(j).chunks_exact(count) {
                simd::add_powers(snrs, (antennas as f64 * self.level).recip() as f32, of_antenna);
            }
        }
        let lines =
            || values.iter().map(|value| value.max(0.0) as f32).zip(snrs.chunks_exact(count));
        // Each shift gets the signal power that suits it best. One for all would let a faded path speak for motion.
        let [mut signals, mut shown, mut expected] = [(); 3].map(|()| vec![0.0f32; count]);
        let cost = simd::run(
            #[inline(always)]
            || {
                lines().for_each(|(_, snrs)| {
                    simd::add_scaled(&mut signals, (times.len() as f32).recip(), snrs)
                });
                let (signals, shown, expected) =
                    (&mut signals[..count], &mut shown[..count], &mut expected[..count]);
                for _ in 0..POWER_ROUNDS {
                    shown.fill(0.0);
                    expected.fill(0.0);
                    for (value, snrs) in lines() {
                        for (k, snr) in snrs[..count].iter().enumerate() {
                            let weight = value / (signals[k] * value + 1.0).powi(2);
                            shown[k] += weight * (snr - 1.0);
                            expected[k] += weight * value;
                        }
                    }
                    (0..count).for_each(|k| signals[k] = (shown[k] / expected[k]).max(0.0));
                }
                let mut cost = 0.0;
                for (value, snrs) in lines() {
                    cost += f64::from(simd::sum_pairs(signals, snrs, |signal, snr| {
                        simd::ln(signal * value + 1.0) + snr / (signal * value + 1.0)
                    }));
                }
                cost
            },
        );
        Ok(-(antennas as f64) * cost)
    }
}
