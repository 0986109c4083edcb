//! A user's channel as each burst shows it, and the likelihood of its changes under an offset and a Doppler spread.

use std::{collections::BTreeMap, f64::consts::TAU};

use qchest_core::{
    Complex64, Matrix, Result,
    internal::{
        Table,
        linalg::{self, Eigen},
        widen,
    },
};

use crate::frame::TICKS_PER_SYMBOL;

/// Steps of Fisher's scoring that find a path's power.
const POWER_ROUNDS: usize = 3;

/// A user's channel as each burst shows it, in K dimensions.
pub(super) struct Looks {
    /// In symbols.
    pub(super) times: Vec<f64>,
    /// (K, N) for each burst.
    pub(super) bursts: Vec<Table>,
    /// For each burst, the noise in each dimension over that of an element.
    pub(super) noise_gains: Vec<Vec<f64>>,
}

/// A function of the frequency offset ν: Re Σ c·exp(−j2πν·lag). Its terms go by their lag in half ticks.
#[derive(Default)]
pub(super) struct Wave(BTreeMap<i64, Complex64>);

impl Wave {
    fn add(&mut self, lag: f64, term: Complex64) {
        let (lag, term) = if lag < 0.0 { (-lag, term.conj()) } else { (lag, term) };
        *self.0.entry((2.0 * TICKS_PER_SYMBOL * lag).round() as i64).or_default() += term;
    }

    /// Each term's angle for an offset of one, and its factor.
    pub(super) fn terms(&self) -> impl Iterator<Item = (f64, Complex64)> {
        self.0.iter().map(|(&lag, &term)| (0.5 * TAU * lag as f64 / TICKS_PER_SYMBOL, term))
    }

    /// Its value, slope and bend.
    pub(super) fn at(&self, offset: f64) -> [f64; 3] {
        self.terms().fold([0.0; 3], |[value, slope, bend], (angle, term)| {
            let term = term * Complex64::cis(-angle * offset);
            [value + term.re, slope + angle * term.im, bend - angle * angle * term.re]
        })
    }
}

/// Looks in units of their noise, with dimensions of about one power pooled.
pub(super) struct Changes {
    pub(super) times: Vec<f64>,
    /// The size of the channel in each burst, with a mean square of one.
    sizes: Vec<f64>,
    /// Each pool's mean product of any two bursts, and the number of values that it counts as.
    pools: Vec<(Matrix, f64)>,
    /// That number for one dimension.
    pub(super) antennas: f64,
}

impl Changes {
    /// For noise of this `level` on an element. The antennas count as a share of their number, their `independence`.
    pub(super) fn new(looks: &Looks, level: f64, independence: f64) -> Self {
        let (count, mut pools) = (looks.times.len(), BTreeMap::new());
        let antennas = looks.bursts.first().map_or(1, Table::columns) as f64;
        let strengths =
            Vec::from_iter(looks.noise_gains.iter().map(|own| own.iter().sum::<f64>().recip()));
        let mean = strengths.iter().sum::<f64>() / count as f64;
        let sizes = Vec::from_iter(strengths.iter().map(|own| (own / mean).sqrt()));
        for k in 0..looks.noise_gains.first().map_or(0, Vec::len) {
            let gains =
                looks.noise_gains.iter().zip(&sizes).map(|(own, size)| own[k] * size * size);
            let gain = gains.sum::<f64>() / count as f64;
            let products = linalg::hermitian(count, |i, j| {
                let pairs = looks.bursts[i].row(k).iter().zip(looks.bursts[j].row(k));
                pairs.map(|(a, b)| widen(*a) * widen(*b).conj()).sum::<Complex64>()
                    * sizes[i]
                    * sizes[j]
            });
            let scale = (level * gain * antennas).recip();
            let octave = (products.trace() * scale).max(1.0).log2() as i32;
            let (sum, members) = pools.entry(octave).or_insert((linalg::zeros(count, count), 0.0));
            linalg::add_scaled(sum, scale, &products);
            *members += 1.0;
        }
        let antennas = antennas * independence;
        let mean =
            |(sum, members): (Matrix, f64)| (sum.scaled(members.recip()), members * antennas);
        Self {
            times: looks.times.clone(),
            sizes,
            pools: pools.into_values().map(mean).collect(),
            antennas,
        }
    }

    /// That of the strongest dimension over all bursts.
    pub(super) fn highest_snr(&self) -> f64 {
        self.pools.iter().map(|(products, _)| products.trace()).fold(0.0, f64::max)
    }

    /// Adds the part of a still user's log-likelihood that depends on its offset.
    pub(super) fn add_steady_likelihood(&self, sum: &mut Wave) {
        let count = self.times.len();
        for (products, members) in &self.pools {
            let weight =
                2.0 * members * (1.0 - count as f64 / products.trace()).max(0.0) / count as f64;
            for (i, j) in (0..count).flat_map(|i| (0..i).map(move |j| (i, j))) {
                sum.add(
                    self.times[i] - self.times[j],
                    weight * self.sizes[i] * self.sizes[j] * products[(i, j)],
                );
            }
        }
    }

    /// Adds the log-likelihood under Clarke's spectrum with this largest `shift`, as a function of the offset. Each pool gets the
    /// power that suits it best at one of these `offsets`: one power for all shifts would let a faded path speak for motion.
    ///
    /// Gives whether that takes more power than all bursts hold together, as a shift that is too small does.
    pub(super) fn add_likelihood(
        &self,
        shift: f64,
        offsets: &[f64],
        sum: &mut Wave,
    ) -> Result<bool> {
        let (times, count) = (&self.times, self.times.len());
        if self.pools.is_empty() {
            return Ok(false);
        }
        let correlation = |i: usize, j: usize| {
            (self.sizes[i] * self.sizes[j] * libm::j0(TAU * shift * (times[i] - times[j]))).into()
        };
        let Eigen { values, vectors } = Eigen::new(&linalg::hermitian(count, correlation))?;
        let values = Vec::from_iter(values.iter().map(|value| value.max(0.0)));
        let pairs = || (0..count).flat_map(|i| (0..i).map(move |j| (i, j)));
        let turned = |offset: &f64| {
            let turns =
                Vec::from_iter(times.iter().map(|time| Complex64::cis(TAU * offset * time)));
            Matrix::from_fn(count, count, |line, i| vectors[(i, line)] * turns[i])
        };
        let lines = Vec::from_iter(offsets.iter().map(turned));
        let (mut terms, mut constant) = (vec![Complex64::ZERO; count * count], 0.0);
        let (mut snrs, mut weights) = (vec![0.0; count], vec![0.0; count]);
        let mut is_strained = false;
        for (products, members) in &self.pools {
            let mut best = [0.0, f64::MAX];
            for lines in &lines {
                for (snr, line) in snrs.iter_mut().zip(lines.as_slice().chunks_exact(count)) {
                    let own = (0..count).map(|i| line[i].norm_sqr() * products[(i, i)].re);
                    let cross =
                        pairs().map(|(i, j)| (line[i].conj() * products[(i, j)] * line[j]).re);
                    *snr = own.sum::<f64>() + 2.0 * cross.sum::<f64>();
                }
                let found = likeliest_power(&values, &snrs);
                best = if found[1] < best[1] { found } else { best };
            }
            is_strained |= best[0] > products.trace();
            for (weight, value) in weights.iter_mut().zip(&values) {
                *weight = (best[0] * value + 1.0).recip();
            }
            let inverse = |i: usize, j: usize| -> Complex64 {
                (0..count).map(|k| weights[k] * vectors[(j, k)] * vectors[(i, k)].conj()).sum()
            };
            let cost = |i: usize| inverse(i, i).re * products[(i, i)].re - weights[i].ln();
            constant -= members * (0..count).map(cost).sum::<f64>();
            for (i, j) in pairs() {
                terms[i * count + j] -= 2.0 * members * inverse(i, j) * products[(i, j)];
            }
        }
        sum.add(0.0, constant.into());
        pairs().for_each(|(i, j)| sum.add(times[i] - times[j], terms[i * count + j]));
        Ok(is_strained)
    }
}

/// The power of a signal whose correlation has these eigen`values`, from its `snrs` along them; and the negated log-likelihood.
fn likeliest_power(values: &[f64], snrs: &[f64]) -> [f64; 2] {
    let lines = || values.iter().zip(snrs);
    let mut power = snrs.iter().sum::<f64>() / snrs.len() as f64;
    for _ in 0..POWER_ROUNDS {
        let [shown, expected] = lines().fold([0.0; 2], |[shown, expected], (value, snr)| {
            let weight = value / (power * value + 1.0).powi(2);
            [shown + weight * (snr - 1.0), expected + weight * value]
        });
        power = (shown / expected).max(0.0);
    }
    let cost =
        |(value, snr): (&f64, &f64)| (power * value + 1.0).ln() + snr / (power * value + 1.0);
    [power, lines().map(cost).sum()]
}
