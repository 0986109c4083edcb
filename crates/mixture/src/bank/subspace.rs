//! The bank for noise so strong that only a few directions of each term stand out of it.
//!
//! Then most terms matter to every observation, and none can be skipped. But in C_r's eigenbasis a term's precision
//! and filter are both a constant plus a few entries, so all terms are scored by one thin product and filtered by another.

use std::ops::Range;

use qchest_core::{
    Complex32, Complex64, Matrix,
    internal::{
        Buffer, Factor, Lhs, Product,
        linalg::{self, Eigen},
        padded, simd,
    },
};
use qchest_quant::internal::{Average, Link, Solved};

use super::forms::{Forms, FormsWorker};

/// Observations per product.
const SAMPLES: usize = 96;
/// With weaker noise and distortion than this, relative to the channel, it is not tried. Terms would need too many
/// directions for it to pay.
const LEAST_NOISE: f64 = 3.0;
/// What a term leaves out may add about this share to the error. That is 0.004 dB.
const MOST_ADDED_ERROR: f64 = 1e-3;
/// The share of the error that each unit of variance in a term's log-likelihood adds.
const COST_OF_SCORES: f64 = 0.15;

/// Whether it is worth trying.
pub(super) fn may_serve(link: &Link) -> bool {
    link.pilots() == 1 && link.effective_noise() >= LEAST_NOISE
}

/// One term: its leading directions, and what holds for all others.
pub(super) struct Term {
    /// (N, rank), for an even rank.
    vectors: Matrix,
    /// For each, how much lower its precision is, and its filter's gain.
    leads: Vec<(f64, Complex64)>,
    precision: f64,
    gain: Complex64,
    error_variance: f64,
}

impl Term {
    /// None if the filter is too far from diagonal in C_r's eigenbasis.
    pub(super) fn new(solved: &Solved) -> Option<Self> {
        let (filter_adjoint, error_variance) = solved.filter.as_ref()?;
        let Eigen { values, vectors } = Eigen::new(&solved.output).ok()?;
        let size = values.len();
        // Row j is what W makes of direction j, conjugated.
        let filter =
            linalg::product(&linalg::product(&linalg::adjoint(&vectors), filter_adjoint), &vectors);
        let gain = |j: usize| filter[(j, j)].conj();
        let leak = |j: usize| {
            (0..size).filter(|&i| i != j).map(|i| filter[(j, i)].norm_sqr()).sum::<f64>()
                * values[j]
        };
        let leaked: f64 = (0..size).map(leak).sum();
        let rest = |rank: usize| {
            let count = (size - rank) as f64;
            (
                values[rank..].iter().sum::<f64>() / count,
                (rank..size).map(gain).sum::<Complex64>() / count,
            )
        };
        let cost = |rank: usize| {
            let (power, common) = rest(rank);
            let of_filter = leaked
                + (rank..size).map(|j| (gain(j) - common).norm_sqr() * values[j]).sum::<f64>();
            let of_score: f64 =
                values[rank..].iter().map(|value| (value / power - 1.0).powi(2)).sum();
            of_filter / (size as f64 * error_variance) + COST_OF_SCORES * of_score
        };
        let rank = (0..size).step_by(2).find(|&rank| cost(rank) <= MOST_ADDED_ERROR)?;
        let (power, common) = rest(rank);
        Some(Self {
            vectors: Matrix::from_fn(size, rank, |n, j| vectors[(n, j)]),
            leads: (0..rank)
                .map(|j| ((power.recip() - values[j].recip()).max(1e-9 / power), gain(j)))
                .collect(),
            precision: power.recip(),
            gain: common,
            error_variance: *error_variance,
        })
    }
}

pub(super) struct Subspaces {
    antennas: usize,
    /// The real numbers in all terms' coordinates, padded.
    width: usize,
    /// Each term's pairs of directions.
    pairs: Vec<Range<usize>>,
    /// To coordinates whose energy is what a term's directions add to its score, and from there to its estimate.
    analysis: Factor,
    synthesis: Factor,
    /// For each real coordinate, what its square adds to the estimate's energy.
    energies: Vec<f32>,
    /// For each term, padded: the precision and the gain of the other directions, and the error variance.
    precisions: Vec<f32>,
    gains: [Vec<f32>; 3],
    error_variances: Vec<f32>,
}

impl Subspaces {
    /// None if the terms need so many directions that it would not pay.
    pub(super) fn new(terms: &[&Term], antennas: usize) -> Option<Self> {
        let directions: Vec<(&Term, usize)> =
            terms.iter().flat_map(|&term| (0..term.leads.len()).map(move |j| (term, j))).collect();
        if directions.is_empty() || 4 * directions.len() > antennas * terms.len() {
            return None;
        }
        let analyse = |n: usize, at: usize| {
            let (term, j) = directions[at];
            term.vectors[(n, j)].conj() * term.leads[j].0.sqrt()
        };
        let synthesise = |at: usize, n: usize| {
            let (term, j) = directions[at];
            term.vectors[(n, j)] * (term.leads[j].1 - term.gain) / term.leads[j].0.sqrt()
        };
        let energy = |&(term, j): &(&Term, usize)| {
            [((term.leads[j].1.norm_sqr() - term.gain.norm_sqr()) / term.leads[j].0) as f32; 2]
        };
        let each = |value: fn(&Term) -> f64| {
            (0..padded(terms.len()))
                .map(|k| terms.get(k).map_or(0.0, |term| value(term) as f32))
                .collect()
        };
        let mut end = 0;
        let pairs = terms.iter().map(|term| {
            end += term.leads.len() / 2;
            end - term.leads.len() / 2..end
        });
        Some(Self {
            antennas,
            width: padded(2 * directions.len()),
            pairs: pairs.collect(),
            analysis: Factor::from_fn(antennas, directions.len(), analyse),
            synthesis: Factor::from_fn(directions.len(), antennas, synthesise),
            energies: directions.iter().flat_map(energy).collect(),
            precisions: each(|term| term.precision),
            gains: [
                each(|term| term.gain.re),
                each(|term| term.gain.im),
                each(|term| term.gain.norm_sqr()),
            ],
            error_variances: each(|term| term.error_variance),
        })
    }
}

impl Forms for Subspaces {
    fn tile(&self) -> usize {
        SAMPLES
    }

    fn worker(&self) -> Box<dyn FormsWorker + '_> {
        let [coordinates, sums] =
            [self.width, padded(2 * self.antennas)].map(|len| Buffer::zeros(SAMPLES * len));
        Box::new(Worker { bank: self, coordinates, sums })
    }
}

struct Worker<'a> {
    bank: &'a Subspaces,
    coordinates: Buffer,
    sums: Buffer,
}

impl FormsWorker for Worker<'_> {
    fn score(&mut self, observations: &[Complex32], scores: &mut [f32]) {
        let Subspaces { antennas, width, ref precisions, .. } = *self.bank;
        let (parts, depth) = (bytemuck::cast_slice::<_, f32>(observations), 2 * antennas);
        let (lhs, rhs) = (Lhs::Rows(parts, depth), (&*self.bank.analysis, width));
        Product { rows: parts.len() / depth, columns: width, depth, lhs, rhs }
            .write(&mut self.coordinates);
        simd::run(
            #[inline(always)]
            || {
                for ((r, scores), z) in parts
                    .chunks_exact(depth)
                    .zip(scores.chunks_exact_mut(precisions.len()))
                    .zip(self.coordinates.chunks_exact(width))
                {
                    simd::add_scaled(scores, -simd::dot(r, r), precisions);
                    for (score, pairs) in scores.iter_mut().zip(&self.bank.pairs) {
                        let mut sums = [0.0; 4];
                        for pair in &z.as_chunks::<4>().0[pairs.clone()] {
                            sums = std::array::from_fn(|i| sums[i] + pair[i] * pair[i]);
                        }
                        *score += (sums[0] + sums[2]) + (sums[1] + sums[3]);
                    }
                }
            },
        );
    }

    fn combine(
        &mut self,
        observations: &[Complex32],
        weights: &[f32],
        estimates: &mut [Complex32],
        averages: &mut [Average],
        wanted: bool,
    ) {
        let bank = self.bank;
        let (antennas, width, stride, columns) =
            (bank.antennas, bank.width, bank.precisions.len(), padded(2 * bank.antennas));
        // Each row's Σ wₖ‖ĥₖ‖², as far as it is owed to the leading directions.
        let mut energies = [0.0; SAMPLES];
        for ((weights, z), energy) in weights
            .chunks_exact(stride)
            .zip(self.coordinates.chunks_exact_mut(width))
            .zip(&mut energies)
        {
            for (&weight, pairs) in weights.iter().zip(&bank.pairs) {
                let own = 4 * pairs.start..4 * pairs.end;
                if wanted {
                    *energy += weight
                        * z[own.clone()]
                            .iter()
                            .zip(&bank.energies[own.clone()])
                            .map(|(z, energy)| z * z * energy)
                            .sum::<f32>();
                }
                z[own]
                    .as_chunks_mut::<4>()
                    .0
                    .iter_mut()
                    .for_each(|pair| *pair = pair.map(|z| z * weight));
            }
        }
        let (lhs, rhs) = (Lhs::Rows(&self.coordinates, width), (&*bank.synthesis, columns));
        Product { rows: averages.len(), columns, depth: bank.energies.len(), lhs, rhs }
            .write(&mut self.sums);
        simd::run(
            #[inline(always)]
            || {
                for (t, (weights, r)) in weights
                    .chunks_exact(stride)
                    .zip(observations.chunks_exact(antennas))
                    .enumerate()
                {
                    let weight = simd::sum(weights);
                    if weight < 1e-20 {
                        continue;
                    }
                    let estimate = &mut self.sums[t * columns..][..2 * antennas];
                    let gain = Complex32::new(
                        simd::dot(weights, &bank.gains[0]),
                        simd::dot(weights, &bank.gains[1]),
                    );
                    for (h, r) in
                        bytemuck::cast_slice_mut::<_, Complex32>(estimate).iter_mut().zip(r)
                    {
                        *h = (*h + gain * r) * weight.recip();
                    }
                    let mut variance = 0.0;
                    if wanted {
                        let r: &[f32] = bytemuck::cast_slice(r);
                        let energy = (energies[t]
                            + simd::dot(weights, &bank.gains[2]) * simd::dot(r, r))
                            / weight;
                        variance = (energy - simd::dot(estimate, estimate)).max(0.0)
                            / antennas as f32
                            + simd::dot(weights, &bank.error_variances) / weight;
                    }
                    averages[t].add(
                        bytemuck::cast_slice_mut(&mut estimates[t * antennas..][..antennas]),
                        estimate,
                        weight,
                        variance,
                    );
                }
            },
        );
    }
}
