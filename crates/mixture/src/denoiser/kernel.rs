//! Denoising a few rows at a time: project, score the terms, and average those that matter.

use qchest_core::{
    Complex32, DenoiserKernel, Result,
    internal::{Buffer, Dft, LANES, Lhs, Product, padded, simd},
};
use qchest_quant::internal::Average;

use super::tables::{BLOCK, Basis, Block, Component, MixtureDenoiser, PANEL};

/// Rows in one product.
const GROUP: usize = 24;
/// Under less noise than this share of a row's power, the energy outside some blocks cannot be found
/// by subtraction.
const LEAST_FOR_REST: f32 = 1e-5;

pub(super) struct MixtureKernel<'a> {
    prior: &'a MixtureDenoiser,
    dft: Dft<f32>,
    /// Row by row, `stride` apart, the coordinates in all blocks.
    coordinates: Buffer,
    stride: usize,
    /// For each term.
    weights: Buffer,
    filtered: Buffer,
    estimate: Buffer,
}

/// One noisy channel.
#[derive(Clone, Copy)]
struct Row<'a> {
    values: &'a [f32],
    energy: f32,
    noise: f32,
    /// It uses the blocks that are needed below this.
    level: f32,
}

impl Component {
    /// The blocks in use, and the white variance of all other directions if there are any.
    #[inline(always)]
    fn split(&self, row: Row) -> (&[Block], Option<f32>) {
        let used = self.blocks.iter().take_while(|block| block.needed_below > row.level).count();
        (&self.blocks[..used], self.blocks.get(used).map(|block| block.rest))
    }

    /// ln p(x) under this component times `gain`, up to a constant.
    #[inline(always)]
    fn score(&self, row: Row, coordinates: &[[f32; LANES]], gain: f32) -> f32 {
        let (blocks, rest) = self.split(row);
        // Padding counts as directions of pure noise, so there may be fewer than none left.
        let left = (row.values.len() / 2) as f32 - (blocks.len() * BLOCK) as f32;
        let white = gain * rest.unwrap_or(0.0) + row.noise;
        let per_white = if rest.is_some() { white.recip() } else { 0.0 };
        let mut costs = [0.0; LANES];
        // Two blocks share a logarithm. The product of more could leave the range of f32.
        for pair in blocks.chunks(2) {
            let mut products = [1.0; LANES];
            for block in pair {
                let z = &coordinates[block.place];
                for i in 0..LANES {
                    let total = gain * block.values[i] + row.noise;
                    products[i] *= total;
                    costs[i] += z[i] * z[i] * (total.recip() - per_white);
                }
            }
            for i in 0..LANES {
                costs[i] += 0.5 * simd::ln(products[i]);
            }
        }
        -simd::sum(&costs) - left * simd::ln(white) - row.energy * per_white
    }

    /// Writes the coordinates of the posterior mean, less a multiple of the row itself. Returns that
    /// multiple, the number of coordinates, and the posterior variance.
    #[inline(always)]
    fn filter(
        &self,
        row: Row,
        coordinates: &[[f32; LANES]],
        gain: f32,
        out: &mut [f32],
    ) -> (f32, usize, f32) {
        let (blocks, rest) = self.split(row);
        let wiener = |value: f32| gain * value / (gain * value + row.noise);
        let white = wiener(rest.unwrap_or(0.0));
        let mut excess = [0.0; LANES];
        for (block, out) in blocks.iter().zip(out.as_chunks_mut::<LANES>().0) {
            let z = &coordinates[block.place];
            for i in 0..LANES {
                let own = wiener(block.values[i]) - white;
                out[i] = own * z[i];
                excess[i] += own;
            }
        }
        let parts = row.values.len();
        let variance = row.noise * (white + simd::sum(&excess) / parts as f32);
        (white, parts.min(blocks.len() * LANES), variance)
    }
}

impl<'a> MixtureKernel<'a> {
    pub(super) fn new(prior: &'a MixtureDenoiser) -> Self {
        let parts = padded(2 * prior.geometry.antennas());
        let stride = match &prior.basis {
            Basis::Fourier => parts,
            // An odd number of cache lines keeps the rows from evicting each other.
            Basis::Eigen { panels, .. } => (panels.len() * PANEL + 1) * LANES,
        };
        Self {
            prior,
            dft: Dft::new(prior.geometry),
            coordinates: Buffer::zeros(GROUP * stride),
            stride,
            weights: Buffer::zeros(prior.log_weights.len()),
            filtered: Buffer::zeros(parts),
            estimate: Buffer::zeros(parts),
        }
    }

    fn row<'r>(&self, values: &'r [f32], noise: f32) -> Row<'r> {
        let energy = simd::dot(values, values);
        let strongest =
            self.prior.levels.iter().fold(0.0, |most, level| level.gain.max(most)) as f32;
        let is_exact = self.prior.skip_below == 0.0
            || noise * ((values.len() / 2) as f32) < LEAST_FOR_REST * energy;
        Row { values, energy, noise, level: if is_exact { -1.0 } else { noise / strongest } }
    }

    /// Finds the coordinates of these rows in all blocks that are needed below `level`.
    fn project(&mut self, rows: &[f32], level: f32) {
        let depth = 2 * self.prior.geometry.antennas();
        let outputs = self.coordinates.chunks_exact_mut(self.stride);
        let Basis::Eigen { panels, needed_below, .. } = &self.prior.basis else {
            let scale = (0.5 * depth as f32).sqrt().recip();
            for (out, row) in outputs.zip(rows.chunks_exact(depth)) {
                out.iter_mut().zip(row).for_each(|(out, x)| *out = x * scale);
                self.dft.forward(bytemuck::cast_slice_mut(&mut out[..depth]));
            }
            return;
        };
        let (used, columns) = (needed_below.partition_point(|&below| below > level), PANEL * LANES);
        let (count, lhs) = (rows.len() / depth, Lhs::Rows(rows, depth));
        outputs.take(count).for_each(|out| out[..used * columns].fill(0.0));
        for (index, panel) in panels[..used].iter().enumerate() {
            let product = Product { rows: count, columns, depth, lhs, rhs: (panel, columns) };
            product.add_to(&mut self.coordinates[index * columns..], self.stride);
        }
    }

    /// Projects the rows a group at a time, and hands `visit` each with its index and its place in the group.
    #[inline(always)]
    fn for_each_row(
        &mut self,
        noisy: &[Complex32],
        noise: &[f32],
        mut visit: impl FnMut(&mut Self, [usize; 2], Row),
    ) {
        let parts = 2 * self.prior.geometry.antennas();
        for (group, values) in bytemuck::cast_slice(noisy).chunks(GROUP * parts).enumerate() {
            let first = group * GROUP;
            let rows = values.chunks_exact(parts).zip(&noise[first..]);
            let rows: Vec<Row> = rows.map(|(values, &noise)| self.row(values, noise)).collect();
            self.project(
                values,
                rows.iter().fold(f32::INFINITY, |least, row| least.min(row.level)),
            );
            simd::run(
                #[inline(always)]
                || {
                    for (t, &row) in rows.iter().enumerate() {
                        visit(self, [first + t, t], row);
                    }
                },
            );
        }
    }

    /// Adds the scores of row `t` of those projected to the terms' log-weights.
    #[inline(always)]
    fn score(&mut self, t: usize, row: Row) {
        let MixtureDenoiser { components, levels, .. } = self.prior;
        let coordinates = self.coordinates[t * self.stride..][..self.stride].as_chunks().0;
        for (component, weights) in components.iter().zip(self.weights.chunks_mut(levels.len())) {
            for (level, weight) in levels.iter().zip(weights) {
                *weight += component.score(row, coordinates, level.gain as f32);
            }
        }
    }

    /// Weighs the terms by all these rows together, and returns the log of their density.
    fn weigh_together(&mut self, noisy: &[Complex32], noise: &[f32]) -> f32 {
        self.weights.copy_from_slice(&self.prior.log_weights);
        self.for_each_row(
            noisy,
            noise,
            #[inline(always)]
            |this, [_, t], row| this.score(t, row),
        );
        simd::softmax(&mut self.weights)
    }

    /// Denoises row `t` of those projected, under the terms' weights. Returns the posterior variance.
    #[inline(always)]
    fn average(&mut self, t: usize, row: Row, mean: &mut [Complex32]) -> f32 {
        let MixtureDenoiser { components, levels, basis, skip_below, .. } = self.prior;
        let coordinates = self.coordinates[t * self.stride..][..self.stride].as_chunks().0;
        let mean: &mut [f32] = bytemuck::cast_slice_mut(mean);
        let top = self.weights.iter().copied().fold(0.0, f32::max);
        let least = skip_below.min(top).max(f32::MIN_POSITIVE);

        let mut average = Average::default();
        mean.fill(0.0);
        for (term, &weight) in self.weights.iter().enumerate().take(components.len() * levels.len())
        {
            if weight < least {
                continue;
            }
            let (k, gain) = (term / levels.len(), levels[term % levels.len()].gain as f32);
            let (white, depth, variance) =
                components[k].filter(row, coordinates, gain, &mut self.filtered);
            let mut estimate = &mut self.filtered;
            if let Basis::Eigen { syntheses, .. } = basis {
                let columns = self.estimate.len();
                self.estimate.iter_mut().zip(row.values).for_each(|(h, x)| *h = white * x);
                let (lhs, rhs) = (Lhs::Rows(estimate, depth), (&*syntheses[k], columns));
                Product { rows: 1, columns, depth, lhs, rhs }.add_to(&mut self.estimate, columns);
                estimate = &mut self.estimate;
            }
            average.add(mean, &mut estimate[..mean.len()], weight, variance);
        }
        if let Basis::Fourier = basis {
            let scale = (0.5 * mean.len() as f32).sqrt().recip();
            mean.iter_mut().for_each(|x| *x *= scale);
            self.dft.inverse(bytemuck::cast_slice_mut(mean));
        }
        average.variance()
    }
}

impl DenoiserKernel for MixtureKernel<'_> {
    fn run(
        &mut self,
        noisy: &[Complex32],
        noise: &[f32],
        means: &mut [Complex32],
        variances: &mut [f32],
    ) -> Result<()> {
        let antennas = self.prior.geometry.antennas();
        self.for_each_row(
            noisy,
            noise,
            #[inline(always)]
            |this, [index, t], row| {
                this.weights.copy_from_slice(&this.prior.log_weights);
                this.score(t, row);
                simd::softmax(&mut this.weights);
                variances[index] = this.average(t, row, &mut means[index * antennas..][..antennas]);
            },
        );
        Ok(())
    }

    fn run_together(
        &mut self,
        noisy: &[Complex32],
        noise: &[f32],
        means: &mut [Complex32],
        variances: &mut [f32],
    ) -> Result<()> {
        let antennas = self.prior.geometry.antennas();
        self.weigh_together(noisy, noise);
        self.for_each_row(
            noisy,
            noise,
            #[inline(always)]
            |this, [index, t], row| {
                variances[index] = this.average(t, row, &mut means[index * antennas..][..antennas]);
            },
        );
        Ok(())
    }

    fn evidence(&mut self, noisy: &[Complex32], noise: &[f32]) -> Option<f64> {
        Some(self.weigh_together(noisy, noise).into())
    }
}
