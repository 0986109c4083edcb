//! ADCs that differ from antenna to antenna.
//!
//! A message has one variance for all antennas, so even Bussgang's model of such ADCs takes rounds: each value is then an
//! observation of z in a noise of its own. One that has passed no quantizer stays that when the cells are asked.

use std::sync::Arc;

use qchest_core::{Complex32, internal::padded};
use qchest_quant::{
    AdcArray,
    internal::{Cells, Linearization},
};

use super::{
    adc::{LEAST_GAIN, distortion},
    planes::Planes,
};

/// One row's values.
pub(crate) struct Unequal {
    adcs: Arc<AdcArray>,
    /// From the channels' units to the loop's.
    scale: f64,
    /// Bussgang's estimate of each input, and the variance of its distortion as if both parts had that.
    pub(super) values: Planes,
    distortions: Planes,
    /// The places in a row of planes of all values, and of those that are not quantized.
    places: [Vec<usize>; 2],
}

impl Unequal {
    /// For so many pilots of so many values each.
    pub(super) fn new(adcs: &Arc<AdcArray>, scale: f64, [pilots, width]: [usize; 2]) -> Self {
        let all = || (0..width).flat_map(|at| [at, padded(width) + at]);
        let is_exact = |place: &usize| {
            adcs.quantizers()[place % padded(width) % adcs.offsets().len()].is_unquantized()
        };
        Self {
            adcs: adcs.clone(),
            scale,
            values: Planes::zeros(pilots, width),
            distortions: Planes::zeros(pilots, width),
            places: [all().collect(), all().filter(is_exact).collect()],
        }
    }

    /// Takes labels in the channels' units, with the power of each pilot's input, and writes their `cells`.
    pub(super) fn take(&mut self, labels: &[Complex32], inputs: &[f64], cells: &mut Cells) {
        let (width, antennas) = (labels.len() / inputs.len(), self.adcs.offsets().len());
        let mut models = Vec::new();
        for (p, block) in labels.chunks_exact(width).enumerate() {
            if p == 0 || inputs[p] != inputs[p - 1] {
                models = Vec::from_iter((0..antennas).map(|n| self.linearised(n, inputs[p])));
            }
            for (at, label) in block.iter().enumerate() {
                for (part, label) in [label.re, label.im].map(f64::from).into_iter().enumerate() {
                    let (place, (size, model)) =
                        (part * padded(width) + at, &models[at % antennas][part]);
                    self.values.row_mut(p)[place] =
                        ((label / size - model.mean) / model.gain.max(LEAST_GAIN)) as f32;
                    self.distortions.row_mut(p)[place] = distortion(model) as f32;
                    let edges = self.adcs.cell(at % antennas, part, label);
                    cells.put(2 * p * padded(width) + place, edges.map(|edge| edge * self.scale));
                }
            }
        }
    }

    /// For each part of ADC `n`: the size of its labels, and its model from an input in the loop's units to labels of size one.
    fn linearised(&self, n: usize, input: f64) -> [(f64, Linearization); 2] {
        self.adcs.linearised(n, input / (self.scale * self.scale)).map(|own| {
            let size = own.output.sqrt().max(f64::MIN_POSITIVE);
            let gain = own.gain / (size * self.scale);
            (size, Linearization { input, gain, output: 1.0, mean: own.mean / size })
        })
    }

    /// Writes the steps and the shrinkages of pilot `p`, whose input has these `means` and this `variance`. If the loop `uses_cells`,
    /// it does so only for the values that have none.
    #[inline(always)]
    pub(super) fn observe(
        &self,
        p: usize,
        (means, variance): (&[f32], f32),
        uses_cells: bool,
        [steps, shrinkages]: [&mut [f32]; 2],
    ) {
        let scale = (0.5 * variance).sqrt().recip();
        for &at in &self.places[usize::from(uses_cells)] {
            shrinkages[at] = variance / (variance + self.distortions.row(p)[at]);
            steps[at] = shrinkages[at] * (self.values.row(p)[at] - means[at]) * scale;
        }
    }
}
