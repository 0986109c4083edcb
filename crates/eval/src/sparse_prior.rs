//! GAMP's prior on the angular coefficients: a spike at zero plus three zero-mean Gaussians, learnt
//! from each observation by EM.
//!
//! One observation says little of its channel's power: nothing at one bit, and at low SNR less than
//! the noise does. Left free, EM then fits the noise or ends at zero. So the total power is held at
//! the known mean, and the start counts as a few coefficients in every step.

use qchest_core::{
    Complex32,
    internal::{Buffer, simd},
};

/// The spike and the three Gaussians.
const PARTS: usize = 4;
/// The start lies between dense and sparse, and has a power of one.
const START_WEIGHTS: [f32; PARTS] = [0.3, 0.35, 0.3, 0.05];
const START_VARIANCES: [f32; PARTS] = [0.0, 1.0 / 3.0, 10.0 / 9.0, 11.0];
/// The coefficients that the start counts as.
const START_COUNT: f32 = 2.0;

pub(crate) struct SparsePrior {
    weights: [f32; PARTS],
    variances: [f32; PARTS],
    /// Per coefficient: |r|², the posterior mean's factor on r, and each part's responsibility.
    powers: Buffer,
    factors: Buffer,
    responsibilities: [Buffer; PARTS],
}

impl SparsePrior {
    pub(crate) fn new(size: usize) -> Self {
        let (powers, factors) = (Buffer::zeros(size), Buffer::zeros(size));
        let responsibilities = std::array::from_fn(|_| Buffer::zeros(size));
        Self { weights: [0.0; PARTS], variances: [0.0; PARTS], powers, factors, responsibilities }
    }

    pub(crate) fn reset(&mut self) {
        self.weights = START_WEIGHTS;
        self.variances = START_VARIANCES;
    }

    /// Replaces coefficients seen in noise of this variance by their posterior means, takes one EM
    /// step, and returns the mean posterior variance.
    #[inline(always)]
    pub(crate) fn denoise(&mut self, values: &mut [Complex32], noise: f32) -> f32 {
        let size = values.len();
        let precisions = self.variances.map(|variance| (variance + noise).recip());
        let offsets: [f32; PARTS] =
            std::array::from_fn(|l| simd::ln(self.weights[l] * precisions[l]));
        let gains: [f32; PARTS] = std::array::from_fn(|l| self.variances[l] * precisions[l]);
        let (powers, factors) = (&mut self.powers[..size], &mut self.factors[..size]);
        let [spike, first, second, third] =
            self.responsibilities.each_mut().map(|r| &mut r[..size]);
        for n in 0..size {
            powers[n] = values[n].norm_sqr();
            let mut shares = [0.0; PARTS];
            (0..PARTS).for_each(|l| shares[l] = offsets[l] - powers[n] * precisions[l]);
            let top = shares[0].max(shares[1]).max(shares[2].max(shares[3]));
            for share in &mut shares {
                *share = simd::exp((*share - top).max(-30.0));
            }
            let scale = (shares[0] + shares[1] + shares[2] + shares[3]).recip();
            (spike[n], first[n], second[n], third[n]) =
                (shares[0] * scale, shares[1] * scale, shares[2] * scale, shares[3] * scale);
            factors[n] = first[n] * gains[1] + second[n] * gains[2] + third[n] * gains[3];
        }
        values.iter_mut().zip(factors.iter()).for_each(|(value, factor)| *value *= factor);

        let mut second_moment = 0.0;
        for (l, shares) in self.responsibilities.iter().enumerate() {
            let count = simd::sum(shares);
            let moment = gains[l] * (gains[l] * simd::dot(shares, powers) + noise * count);
            second_moment += moment;
            let prior_count = START_COUNT * START_WEIGHTS[l];
            self.weights[l] = (count + prior_count) / (size as f32 + START_COUNT);
            self.variances[l] = (moment + prior_count * START_VARIANCES[l]) / (count + prior_count);
        }
        let power = simd::dot(&self.weights, &self.variances);
        self.variances = self.variances.map(|variance| variance / power);
        let explained = simd::sum_pairs(factors, powers, |factor, power| factor * factor * power);
        (second_moment - explained).max(0.0) / size as f32
    }
}
