//! How far the cells leave each antenna's gain open.
//!
//! The loop takes the ADCs for a source of white noise. But a sign, or a label in an outer cell, stays the same if
//! its input is scaled, so the cells say much less of an antenna's gain than of any other direction. A prior that reads
//! its power off the slot cannot make up for that. Here the cells' score and Fisher information for each gain give
//! the error that the loop does not know of.

use qchest_core::internal::{LANES, simd};

use super::{adc::Adc, message::Message};

/// The variance of an antenna's gain before the cells are seen. With the next, it brings the mean variance nearest to the
/// error on simulated macrocells, from 1 to 4 bits and from 0.2 to 3 times the expected amplitude.
const GAIN_VARIANCE: f32 = 0.04;
/// A slot that is far from the expected amplitude may be further yet: this share of the squared log of that ratio is added.
const WEIGHT_OF_DISTANCE: f32 = 0.15;
/// The cells of an overloaded antenna say less and less as its gain grows, so Newton's step falls short. Its square counts
/// this many times, which was chosen with the two above.
const WEIGHT_OF_STEP: f32 = 2.0;

/// Sums over one antenna's real values, in deviations of the quantizer's input.
#[derive(Clone, Copy, Default)]
struct Sums {
    /// Of the derivative of a cell's log-probability by the gain, and of its square.
    score: f32,
    information: f32,
    /// Of the second derivative, negated.
    curvature: f32,
    /// Of the squared means.
    energy: f32,
    shrinkage: f32,
}

/// The share of the estimate's power that is wrong for that reason, after `adc` has answered the message `given`.
/// Its values go through so many `antennas` in turn, their mean power was `expected`, and this share of the signal is `of_pilots`.
pub(crate) fn hidden_share(
    adc: &Adc,
    given: &Message,
    antennas: usize,
    [expected, of_pilots]: [f32; 2],
) -> f32 {
    let values = given.variances.len() * adc.width;
    let found = simd::dot(&given.means.values, &given.means.values) / values as f32
        + given.variances[0]
        + adc.noise;
    let distance = 0.5 * (found / expected).ln();
    let prior = (GAIN_VARIANCE + WEIGHT_OF_DISTANCE * distance * distance).recip();
    let (mut hidden, mut total) = (0.0, f32::MIN_POSITIVE);
    for Sums { score, information, curvature, energy, shrinkage } in sums(adc, given, antennas) {
        let variance = (information + prior).recip();
        let assumed = (energy * shrinkage / (2 * values / antennas) as f32 + prior).recip();
        // What the loop overlooks counts as far as the prior, and not the cells, decides the gain.
        let overlooked = (variance - assumed).max(0.0) * variance * prior;
        // The squared step that the cells ask for, less what chance would give.
        let offset = WEIGHT_OF_STEP * (score * score - information) / (curvature + prior).powi(2);
        // Data is fitted freely, so a step that it asks for says nothing of the channel.
        hidden += energy * (overlooked + offset * of_pilots * of_pilots);
        total += energy;
    }
    (hidden / total).max(0.0)
}

fn sums(adc: &Adc, given: &Message, antennas: usize) -> Vec<Sums> {
    let mut lanes = vec![Sums::default(); antennas * LANES];
    for (p, variance) in given.variances.iter().enumerate() {
        let input = adc.doubt * (variance + adc.noise);
        let (scale, scaled_share) = ((0.5 * input).sqrt().recip(), 1.0 - adc.noise / input);
        let [means, steps, shrinkages] =
            [&given.means, &adc.steps, &adc.shrinkages].map(|planes| {
                let (re, im) = planes.row(p).split_at(planes.row(p).len() / 2);
                [re, im].into_iter().flat_map(|part| part[..adc.width].chunks(antennas * LANES))
            });
        for ((means, steps), shrinkages) in means.zip(steps).zip(shrinkages) {
            for (((sums, mean), step), shrinkage) in
                lanes.iter_mut().zip(means).zip(steps).zip(shrinkages)
            {
                // A gain moves the mean, and widens all of the spread but the noise.
                let mean = mean * scale;
                let score = step * mean + scaled_share * (step * step - shrinkage);
                sums.add(Sums {
                    score,
                    information: score * score,
                    curvature: mean * mean * shrinkage,
                    energy: mean * mean,
                    shrinkage: *shrinkage,
                });
            }
        }
    }
    let mut sums = vec![Sums::default(); antennas];
    lanes.iter().enumerate().for_each(|(at, lane)| sums[at % antennas].add(*lane));
    sums
}

impl Sums {
    fn add(&mut self, other: Self) {
        self.score += other.score;
        self.information += other.information;
        self.curvature += other.curvature;
        self.energy += other.energy;
        self.shrinkage += other.shrinkage;
    }
}
