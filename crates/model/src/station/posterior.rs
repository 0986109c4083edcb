//! The posterior of each row's SNR, on a grid.
//!
//! One row cannot tell a fade from more noise, and at one bit that alone costs up to 1.2 dB. Rows
//! together can. So the prior on the SNR is the one under which they are most likely.

use qchest_quant::Quantizer;

/// The prior is fitted to about so many rows: 70 for each candidate SNR.
const FITTED_ROWS: usize = 2048;
/// It gets so many rounds of EM, which take a few milliseconds.
const EM_ROUNDS: usize = 200;
/// It counts as having seen so many more rows, spread evenly, so that a few rows leave it flat. A round figure.
const FLAT_ROWS: f32 = 4.0;
/// An estimate averages over at most so many SNRs.
const MOST_POINTS: usize = 3;

/// The Gaussian approximation is too sure of itself, so log-likelihoods count by this factor.
pub(super) fn trust(quantizer: &Quantizer) -> f64 {
    if quantizer.keeps_only_signs() { 0.2 } else { 0.5 }
}

/// `scores` has, for every other point of the grid, the log-likelihood of each row. Returns each row's
/// posterior on all points.
pub(super) fn of_rows(scores: &[Vec<f64>]) -> Vec<Vec<f32>> {
    let of_row = |t: usize| likelihoods(&scores.iter().map(|scores| scores[t]).collect::<Vec<_>>());
    let mut rows: Vec<Vec<f32>> = (0..scores[0].len()).map(of_row).collect();
    let mut prior = vec![1.0; 2 * scores.len() - 1];
    for _ in 0..EM_ROUNDS {
        let mut counts = vec![FLAT_ROWS / prior.len() as f32; prior.len()];
        for row in rows.iter().step_by(rows.len().div_ceil(FITTED_ROWS).max(1)) {
            let scale = evidence(row, &prior).recip();
            for ((count, likelihood), prior) in counts.iter_mut().zip(row).zip(&prior) {
                *count += likelihood * prior * scale;
            }
        }
        prior = counts;
    }
    for row in &mut rows {
        let scale = evidence(row, &prior).recip();
        row.iter_mut().zip(&prior).for_each(|(weight, prior)| *weight *= prior * scale);
    }
    rows
}

fn evidence(likelihoods: &[f32], prior: &[f32]) -> f32 {
    likelihoods.iter().zip(prior).map(|(likelihood, prior)| likelihood * prior).sum()
}

/// The likelihoods relative to the largest, with a cubic through the logs for the points in between.
fn likelihoods(logs: &[f64]) -> Vec<f32> {
    let mut all = vec![logs[0]];
    for i in 1..logs.len() {
        let mean = 0.5 * (logs[i - 1] + logs[i]);
        let outer =
            i.checked_sub(2).and_then(|before| Some(0.5 * (logs[before] + logs.get(i + 1)?)));
        all.extend([mean + (mean - outer.unwrap_or(mean)) / 8.0, logs[i]]);
    }
    let top = all.iter().copied().fold(f64::MIN, f64::max);
    all.iter().map(|log| (log - top).max(-50.0).exp() as f32).collect()
}

/// A few points and weights that stand for a posterior: the medians of its equal parts.
pub(super) fn few_points(weights: &[f32]) -> impl Iterator<Item = (usize, f32)> {
    let mut total = 0.0;
    let mut taken = 0;
    weights.iter().enumerate().filter_map(move |(point, weight)| {
        total += weight;
        let reached = ((total * MOST_POINTS as f32).round() as usize).min(MOST_POINTS);
        let new = reached - std::mem::replace(&mut taken, reached);
        (new > 0).then_some((point, new as f32 / MOST_POINTS as f32))
    })
}
