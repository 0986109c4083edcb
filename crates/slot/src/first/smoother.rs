//! The Wiener filter along the band, for pilots in any places, at a cost that is linear in their number.
//!
//! Without its mean delay, the channel is taken to have the correlation (1 + u)·exp(−u) at a distance of u/λ subcarriers. That is
//! a Markov process in the channel and its slope, so Kalman's filter gives the likelihood, and his smoother the estimate.

use std::ops::Range;

use qchest_core::{
    Complex32, Complex64,
    internal::{narrow, simd, widen},
};

use super::looks::Line;

/// So many rates λ are tried, each a quarter of the one before, with so many SNRs that are 10 dB apart.
const RATES: usize = 6;
const SNRS: usize = 8;
const MODELS: usize = RATES * SNRS;
/// The likelihood is that of at most so many antennas and bursts.
const MOST_COLUMNS: usize = 4;

/// The best of all models gains about so many nats on noise by chance.
const COST_OF_CHOICE: f64 = 1.5;

/// The channel as a process along the band.
#[derive(Clone, Copy)]
pub(super) struct Model {
    /// The turn from one subcarrier to the next, in radians, and λ.
    turn: f64,
    rate: f64,
    pub(super) power: f64,
    /// That of an element, over the power.
    noise_share: f64,
    /// The variance of noise that it may have taken for channel.
    doubt: f64,
    /// For it against noise alone, in nats. Antennas and bursts may see the same rays, and count by the root of their number.
    pub(super) evidence: f64,
}

/// A burst's estimate on some subcarriers.
pub(crate) struct Smoothed {
    /// (subcarriers, N).
    pub(crate) values: Vec<Complex32>,
    /// Per antenna.
    pub(crate) variances: Vec<f32>,
}

/// The transition [[a, b], [−b, d]] of the channel and its slope over a distance of u/λ.
#[inline(always)]
fn transition(u: f64) -> [f64; 3] {
    [1.0 + u, u, 1.0 - u].map(|entry| entry * (-u).exp())
}

/// The covariance [[p, q], [q, r]] after a transition. Left alone, it tends to the identity.
#[inline(always)]
fn predicted([a, b, d]: [f64; 3], [p, q, r]: [f64; 3]) -> [f64; 3] {
    let (p, r) = (p - 1.0, r - 1.0);
    let (x, y) = (a * p + b * q, a * q + b * r);
    [1.0 + x * a + y * b, y * d - x * b, 1.0 + b * b * p - 2.0 * b * d * q + d * d * r]
}

/// The same after a look whose surprise has this `precision`.
#[inline(always)]
fn updated([p, q, r]: [f64; 3], precision: f64) -> [f64; 3] {
    [p - p * p * precision, q - p * q * precision, r - q * q * precision]
}

impl Model {
    /// The likeliest for a user's lines. The noise of an element is at most about `most_noise`.
    pub(super) fn fit(lines: &[Line], most_noise: f64) -> Self {
        let antennas = lines[0].values.len() / lines[0].places.len();
        let (turn, gap) = turn_and_gap(lines, antennas);
        let gain = f64::from(lines[0].noise_gains[0]);
        let rates: [f64; MODELS] = std::array::from_fn(|at| 0.25f64.powi((at / SNRS) as i32) / gap);
        let shares: [f64; MODELS] =
            std::array::from_fn(|at| 0.1f64.powi((at % SNRS) as i32 - 1) / gain);
        let some = Vec::from_iter(lines.iter().step_by(lines.len().div_ceil(MOST_COLUMNS)));
        let columns = antennas.min(MOST_COLUMNS.div_ceil(some.len()));
        let (mut energies, mut logs) = ([0.0; MODELS], [0.0; MODELS]);
        let (mut white, mut gains, mut count) = (0.0, 0.0, 0.0);
        for line in &some {
            let rows = line.values.chunks_exact(antennas).zip(&line.places);
            let steadied = rows.flat_map(|(row, &place)| {
                let back = Complex64::cis(-turn * f64::from(place));
                (0..columns).map(move |n| widen(row[n * antennas / columns]) * back)
            });
            let values = Vec::from_iter(steadied);
            let parts: &[f64] = bytemuck::cast_slice(&values);
            add_surprises(line, parts, (&rates, &shares), (&mut energies, &mut logs));
            for (row, &gain) in values.chunks_exact(columns).zip(&line.noise_gains) {
                white += row.iter().map(Complex64::norm_sqr).sum::<f64>() / f64::from(gain);
                (gains, count) = (gains + f64::from(gain).ln(), count + 1.0);
            }
        }
        let power = |at: usize| (energies[at] / (count * columns as f64)).max(f64::MIN_POSITIVE);
        let cost = |at: usize| count * power(at).ln() + logs[at];
        let noise = |at: usize| power(at) * shares[at];
        let prior = |at: usize| (noise(at) / most_noise).ln().max(0.0).powi(2);
        let total = |at: usize| cost(at) * columns as f64 + prior(at);
        let costs: [f64; MODELS] = std::array::from_fn(total);
        let best = (0..MODELS).min_by(|&a, &b| costs[a].total_cmp(&costs[b])).unwrap_or(0);
        let of_noise =
            count * (white / (count * columns as f64)).max(f64::MIN_POSITIVE).ln() + gains;
        let evidence = ((of_noise - cost(best)) / some.len() as f64 - COST_OF_CHOICE)
            * ((columns * some.len()) as f64).sqrt().max(2.0);
        // A few pilots cannot tell noise from a channel that changes fast, so the variance allows for the noise of all models.
        let chances = costs.map(|cost| (costs[best] - cost).exp());
        let mean_noise = (0..MODELS).map(|at| chances[at] * noise(at)).sum::<f64>()
            / chances.iter().sum::<f64>();
        let doubt = gain * (mean_noise - noise(best)).max(0.0);
        Self {
            doubt,
            turn,
            rate: rates[best],
            power: power(best),
            noise_share: shares[best],
            evidence,
        }
    }

    /// The mean squared change of the channel over so many subcarriers.
    pub(super) fn change(&self, distance: f64) -> f64 {
        2.0 * self.power
            * (1.0 - transition(self.rate * distance)[0] * (self.turn * distance).cos())
    }

    /// The estimate on a `band` from a line, by the smoother of Bryson and Frazier.
    pub(super) fn smooth(&self, line: &Line, band: Range<usize>) -> Smoothed {
        let antennas = line.values.len() / line.places.len();
        // Each node is a look, or else a subcarrier.
        let mut nodes =
            Vec::from_iter(line.places.iter().enumerate().map(|(m, &place)| (place, Some(m))));
        nodes.extend(band.clone().map(|f| (f as f32, None)));
        nodes.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (mut covariance, mut states) = ([1.0, 0.0, 1.0], vec![[Complex64::ZERO; 2]; antennas]);
        let (mut steps, mut kept) =
            (Vec::with_capacity(nodes.len()), Vec::with_capacity(nodes.len() * antennas));
        let (mut last, mut turn, mut known) =
            (nodes[0].0, Complex64::cis(self.turn * f64::from(nodes[0].0)), Vec::new());
        for &(place, look) in &nodes {
            let gap = place - std::mem::replace(&mut last, place);
            let at = known.iter().position(|(own, _)| *own == gap).unwrap_or_else(|| {
                let distance = f64::from(gap);
                known.push((
                    gap,
                    (transition(self.rate * distance), Complex64::cis(self.turn * distance)),
                ));
                known.len() - 1
            });
            let (step @ [a, b, d], further) = known[at].1;
            (covariance, turn) = (predicted(step, covariance), turn * further);
            let noise = |m: usize| self.noise_share * f64::from(line.noise_gains[m]);
            let ([p, q, _], precision) =
                (covariance, look.map_or(0.0, |m| (covariance[0] + noise(m)).recip()));
            for (n, state) in states.iter_mut().enumerate() {
                let [h, slope] = [a * state[0] + b * state[1], d * state[1] - b * state[0]];
                let surprise = look.map_or(Complex64::ZERO, |m| {
                    (widen(line.values[m * antennas + n]) * turn.conj() - h) * precision
                });
                *state = [h + p * surprise, slope + q * surprise];
                kept.push(if look.is_some() { surprise } else { h });
            }
            steps.push((step, [p, q], precision, turn));
            covariance = updated(covariance, precision);
        }

        let mut found = Smoothed {
            values: vec![Complex32::ZERO; band.len() * antennas],
            variances: vec![0.0; band.len()],
        };
        // What the later looks say of the state, and how much.
        let [mut x, mut y, mut z] = [0.0; 3];
        states.fill([Complex64::ZERO; 2]);
        for ((&(place, look), ([a, b, d], [p, q], precision, turn)), kept) in
            nodes.iter().zip(steps).zip(kept.chunks_exact(antennas)).rev()
        {
            if look.is_some() {
                let (k, l) = (1.0 - p * precision, -q * precision);
                states
                    .iter_mut()
                    .zip(kept)
                    .for_each(|(own, surprise)| own[0] = surprise + k * own[0] + l * own[1]);
                (x, y) = (precision + k * k * x + 2.0 * k * l * y + l * l * z, k * y + l * z);
            } else {
                let f = place as usize - band.start;
                for ((to, h), own) in found.values[f * antennas..].iter_mut().zip(kept).zip(&states)
                {
                    *to = narrow((h + p * own[0] + q * own[1]) * turn);
                }
                found.variances[f] = (self.power
                    * (p - p * p * x - 2.0 * p * q * y - q * q * z).max(0.0)
                    + self.doubt) as f32;
            }
            states
                .iter_mut()
                .for_each(|own| *own = [a * own[0] - b * own[1], b * own[0] + d * own[1]]);
            [x, y, z] = [
                a * a * x - 2.0 * a * b * y + b * b * z,
                a * b * x + (a * d - b * b) * y - b * d * z,
                b * b * x + 2.0 * b * d * y + d * d * z,
            ];
        }
        found
    }
}

/// The mean turn from one subcarrier to the next, and the least gap between places, which shows it. Echoes come late, so three
/// quarters of the delays that this gap tells apart lie after zero.
fn turn_and_gap(lines: &[Line], antennas: usize) -> (f64, f64) {
    let gaps =
        |line: &'_ Line| Vec::from_iter(line.places.windows(2).map(|pair| pair[1] - pair[0]));
    let Some(gap) = lines.iter().flat_map(gaps).reduce(f32::min) else { return (0.0, 12.0) };
    let mut sum = Complex32::ZERO;
    for line in lines {
        for (m, _) in gaps(line).into_iter().enumerate().filter(|(_, own)| *own == gap) {
            let (row, next) = line.values[m * antennas..][..2 * antennas].split_at(antennas);
            sum += next.iter().zip(row).map(|(next, own)| next * own.conj()).sum::<Complex32>();
        }
    }
    let turn = f64::from((sum * Complex32::I).arg()) - std::f64::consts::FRAC_PI_2;
    (turn / f64::from(gap), gap.into())
}

/// Runs the filters of all models, each with its rate and its share of noise, on the real `parts` of a line's columns. Adds the
/// energies of their surprises over the variances, and for one column the logs of those.
fn add_surprises(
    line: &Line,
    parts: &[f64],
    (rates, shares): (&[f64; MODELS], &[f64; MODELS]),
    (energies, logs): (&mut [f64; MODELS], &mut [f64; MODELS]),
) {
    let width = parts.len() / line.places.len();
    let mut states = vec![[[0.0; MODELS]; 2]; width];
    let ([mut p, mut q, mut r], mut products) =
        ([1.0, 0.0, 1.0].map(|own| [own; MODELS]), [1.0f64; MODELS]);
    let ([mut a, mut b, mut d], mut precisions, mut gap) =
        ([[0.0; MODELS]; 3], [0.0; MODELS], f32::NAN);
    for (m, row) in parts.chunks_exact(width).enumerate() {
        let own = line.places[m] - line.places[m.saturating_sub(1)];
        for first in (0..MODELS).step_by(SNRS).filter(|_| own != gap) {
            let step = transition(rates[first] * f64::from(own));
            [&mut a, &mut b, &mut d]
                .into_iter()
                .zip(step)
                .for_each(|(to, own)| to[first..][..SNRS].fill(own));
        }
        gap = own;
        let gain = f64::from(line.noise_gains[m]);
        simd::run(
            #[inline(always)]
            || {
                for at in 0..MODELS {
                    [p[at], q[at], r[at]] = predicted([a[at], b[at], d[at]], [p[at], q[at], r[at]]);
                    precisions[at] = (p[at] + shares[at] * gain).recip();
                    products[at] *= precisions[at];
                }
                for ([hs, slopes], &value) in states.iter_mut().zip(row) {
                    for at in 0..MODELS {
                        let (h, slope) = (
                            a[at] * hs[at] + b[at] * slopes[at],
                            d[at] * slopes[at] - b[at] * hs[at],
                        );
                        let surprise = (value - h) * precisions[at];
                        energies[at] += surprise * (value - h);
                        (hs[at], slopes[at]) = (h + p[at] * surprise, slope + q[at] * surprise);
                    }
                }
                for at in 0..MODELS {
                    [p[at], q[at], r[at]] = updated([p[at], q[at], r[at]], precisions[at]);
                }
            },
        );
        // So many factors cannot overflow.
        if m % 24 == 23 || m + 1 == line.places.len() {
            logs.iter_mut()
                .zip(&mut products)
                .for_each(|(log, product)| *log -= std::mem::replace(product, 1.0).ln());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_smoother_is_the_dense_wiener_filter() {
        let model = Model {
            turn: -0.3,
            rate: 0.2,
            power: 2.0,
            noise_share: 0.1,
            doubt: 0.0,
            evidence: 0.0,
        };
        let line = Line {
            places: vec![1.0, 2.5, 7.0, 8.0, 15.0],
            values: Vec::from_iter(
                (0..5).map(|m| Complex32::cis(m as f32) * (1.0 + 0.1 * m as f32)),
            ),
            noise_gains: vec![1.0, 0.5, 1.0, 2.0, 1.0],
            ..Line::default()
        };
        let found = model.smooth(&line, 0..18);

        // The channel at the looks and then at each subcarrier, conditioned on one look at a time.
        let places = Vec::from_iter(
            line.places.iter().map(|&own| f64::from(own)).chain((0..18).map(f64::from)),
        );
        let correlation = |gap: f64| {
            let u = model.rate * gap.abs();
            Complex64::cis(model.turn * gap) * (1.0 + u) * (-u).exp()
        };
        let row = |a: &f64| Vec::from_iter(places.iter().map(|b| correlation(a - b)));
        let (mut covariance, mut means) =
            (Vec::from_iter(places.iter().map(row)), vec![Complex64::ZERO; places.len()]);
        for m in 0..5 {
            let (own, surprise) = (covariance[m].clone(), widen(line.values[m]) - means[m]);
            for (row, mean) in covariance.iter_mut().zip(&mut means) {
                let gain =
                    row[m] / (own[m].re + model.noise_share * f64::from(line.noise_gains[m]));
                *mean += gain * surprise;
                row.iter_mut().zip(&own).for_each(|(entry, own)| *entry -= gain * own);
            }
        }
        for f in 0..18 {
            assert!((widen(found.values[f]) - means[5 + f]).norm() < 1e-5);
            assert!(
                (f64::from(found.variances[f]) - model.power * covariance[5 + f][5 + f].re).abs()
                    < 1e-5
            );
        }
    }
}
