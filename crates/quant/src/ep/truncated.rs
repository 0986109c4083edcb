//! A Gaussian that is known to lie in a quantizer cell.

use qchest_core::{
    Complex32,
    internal::{padded, simd},
};

use crate::Quantizer;

/// Stands for an infinite threshold.
const FAR: f32 = 1e12;
const LN_ROOT_TAU: f32 = 0.918_938_5;

/// The cell of each real number of one observation. For each pilot come the antennas' real parts
/// and then their imaginary parts, each run padded to whole vectors.
pub struct Cells {
    /// The lower edges.
    pub low: Vec<f32>,
    /// The upper edges.
    pub high: Vec<f32>,
    antennas: usize,
    edges: Vec<f32>,
    /// Midway between neighbouring labels.
    boundaries: Vec<f32>,
}

impl Cells {
    /// For observations through a quantizer that has levels.
    pub fn new(quantizer: &Quantizer, antennas: usize, pilots: usize) -> Self {
        let inner = quantizer.thresholds().iter().map(|&threshold| threshold as f32);
        let len = 2 * pilots * padded(antennas);
        Self {
            low: vec![-FAR; len],
            high: vec![FAR; len],
            antennas,
            edges: [-FAR].into_iter().chain(inner).chain([FAR]).collect(),
            boundaries: quantizer.labels().windows(2).map(|l| 0.5 * (l[0] + l[1]) as f32).collect(),
        }
    }

    /// Sets the edges of one cell, which may be infinite.
    pub fn put(&mut self, place: usize, edges: [f64; 2]) {
        [self.low[place], self.high[place]] = edges.map(|edge| (edge as f32).clamp(-FAR, FAR));
    }

    /// Takes the cells of the labels nearest to this observation's values.
    pub fn set(&mut self, observation: &[Complex32]) {
        let (antennas, stride) = (self.antennas, padded(self.antennas));
        let runs = self.low.chunks_exact_mut(stride).zip(self.high.chunks_exact_mut(stride));
        for (run, (low, high)) in runs.enumerate() {
            let (block, low, high) =
                (&observation[run / 2 * antennas..], &mut low[..antennas], &mut high[..antennas]);
            let (edges, boundaries) = (&self.edges[..], &self.boundaries[..]);
            simd::run(
                #[inline(always)]
                || {
                    match run % 2 {
                        0 => low.iter_mut().zip(block).for_each(|(to, r)| *to = r.re),
                        _ => low.iter_mut().zip(block).for_each(|(to, r)| *to = r.im),
                    }
                    match boundaries.len() {
                        1 => find::<1>(low, high, edges, boundaries),
                        3 => find::<3>(low, high, edges, boundaries),
                        7 => find::<7>(low, high, edges, boundaries),
                        _ => low.iter_mut().zip(high).for_each(|(low, high)| {
                            let cell = boundaries.partition_point(|boundary| boundary < low);
                            (*low, *high) = (edges[cell], edges[cell + 1]);
                        }),
                    }
                },
            );
        }
    }
}

/// Replaces each value in `low` by the lower edge of its cell, and writes the upper one. With few `boundaries`, comparing with all
/// of them is faster than a search, since it vectorises.
#[inline(always)]
fn find<const COUNT: usize>(low: &mut [f32], high: &mut [f32], edges: &[f32], boundaries: &[f32]) {
    let steps: [_; COUNT] = std::array::from_fn(|i| (boundaries[i], edges[i + 1], edges[i + 2]));
    let lowest = (edges[0], edges[1]);
    for (low, high) in low.iter_mut().zip(high) {
        let (value, (mut from, mut to)) = (*low, lowest);
        for (boundary, next_from, next_to) in steps {
            // As maxima of rising edges, the choices cannot become branches.
            from = from.max(if boundary < value { next_from } else { -FAR });
            to = to.max(if boundary < value { next_to } else { -FAR });
        }
        (*low, *high) = (from, to);
    }
}

/// A standard normal variable, given that it lies in an interval.
#[derive(Debug, Clone, Copy)]
pub struct Truncated {
    /// Its mean.
    pub mean: f32,
    /// One minus its variance.
    pub shrinkage: f32,
    /// The log of the interval's probability.
    pub log_mass: f32,
}

impl Truncated {
    /// The moments between `low` and `high`. Everything is scaled by the density at the edge
    /// nearer to zero, so nothing underflows however far out the interval lies. Branch-free.
    #[inline(always)]
    pub fn new(low: f32, high: f32) -> Self {
        let mirrored = low + high < 0.0;
        let (a, b) = if mirrored { (-high, -low) } else { (low, high) };
        // Seven deviations are as good as infinity, and keep products clear of subnormals.
        let a = a.clamp(-7.0, 1e6);
        let b = b.min(a.abs() + 8.0);
        let ratio = simd::exp((0.5 * (a - b) * (a + b)).max(-40.0));
        let log_density = -0.5 * a * a - LN_ROOT_TAU;
        let near = mills_ratio(a.abs());
        let beyond_a = if a < 0.0 { simd::exp(-log_density) - near } else { near };
        let mass = (beyond_a - ratio * mills_ratio(b.abs())).max(1e-12);
        let per_mass = mass.recip();
        let mean = ((1.0 - ratio) * per_mass).max(a).min(b);
        // Far out the difference cancels, and the tail is exponential.
        let shrinkage =
            if a > 30.0 { 0.999 } else { mean * (mean - a) + (b - a) * ratio * per_mass };
        Self {
            mean: if mirrored { -mean } else { mean },
            shrinkage: shrinkage.clamp(0.0, 0.999_99),
            log_mass: simd::ln(mass) + log_density,
        }
    }
}

/// (1 − Φ(x))/φ(x) for x ≥ 0. The polynomial is a Chebyshev fit of (x + 3) times the ratio, with
/// a relative error of 10⁻⁸.
#[inline(always)]
fn mills_ratio(x: f32) -> f32 {
    #[rustfmt::skip]
    const MILLS_POLYNOMIAL: [f32; 12] = [
        1.827_541_8, -1.276_706, 0.576_567_95, -0.118_470_68, -0.026_215_103, 0.017_476_72,
        0.002_524_795_2, -0.002_618_867_4, -0.000_537_113_9, 0.000_385_685_7, 8.886_157e-5,
        -3.810_948e-5,
    ];
    let reciprocal = (x + 3.0).recip();
    simd::polynomial(MILLS_POLYNOMIAL, (x - 3.0) * reciprocal) * reciprocal
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_value_lies_in_its_cell() {
        for bits in 1..=4 {
            let quantizer = Quantizer::with_step(crate::Bits::new(bits).unwrap(), 1.0).unwrap();
            let label = |i: usize| quantizer.labels()[i % quantizer.labels().len()] as f32;
            let observation =
                Vec::from_iter((0..38).map(|i| Complex32::new(label(i), label(5 * i + 1))));
            let mut cells = Cells::new(&quantizer, 19, 2);
            cells.set(&observation);
            for (i, r) in observation.iter().enumerate() {
                for (part, x) in [r.re, r.im].into_iter().enumerate() {
                    let at = (2 * (i / 19) + part) * padded(19) + i % 19;
                    let is_inside =
                        |y: &&f64| (cells.low[at]..cells.high[at]).contains(&(**y as f32));
                    assert!(quantizer.labels().iter().filter(is_inside).map(|&y| y as f32).eq([x]));
                }
            }
        }
    }

    #[test]
    fn equals_numerical_integration_from_the_centre_to_the_far_tail() {
        let cases = [
            (-1.0, 0.5),
            (0.0, FAR),
            (-FAR, -4.0),
            (3.0, 3.05),
            (-9.0, 12.0),
            (20.0, FAR),
            (-61.0, -60.0),
        ];
        for (low, high) in cases {
            let nearest = f64::from(0f32.clamp(low, high));
            let (from, to) =
                (f64::from(low).max(nearest - 10.0), f64::from(high).min(nearest + 10.0));
            let step = (to - from) / 200_000.0;
            let moment = |order| -> f64 {
                let points = (0..200_000).map(|i| from + (f64::from(i) + 0.5) * step);
                points
                    .map(|x| x.powi(order) * (0.5 * (nearest * nearest - x * x)).exp() * step)
                    .sum()
            };
            let mean = moment(1) / moment(0);
            let log_mass = moment(0).ln() - 0.5 * nearest * nearest - f64::from(LN_ROOT_TAU);
            let found = Truncated::new(low, high);
            assert!((f64::from(found.mean) - mean).abs() < 1e-4, "{low} {high} {found:?}");
            let variance = moment(2) / moment(0) - mean * mean;
            assert!(
                (1.0 - f64::from(found.shrinkage) - variance).abs() < 1e-3,
                "{low} {high} {found:?}"
            );
            assert!((f64::from(found.log_mass) - log_mass).abs() < 1e-3, "{low} {high} {found:?}");
        }
    }
}
