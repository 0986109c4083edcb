//! The Bussgang estimator under a (block-)circulant covariance, with no dense matrix.
//!
//! An entrywise function of a circulant matrix is circulant. With P pilots, C_r is therefore a
//! P × P grid of circulant blocks, and the DFT splits it into one P × P problem per bin.

use qchest_core::{
    Complex64, Geometry,
    internal::{Dft, simd},
};

use crate::{moments::output::OutputLaw, receiver::link::Link};

/// The per-bin linear model of one spectrum at a time. It allocates only when made.
///
/// Bins are those of the unitary DFT of each pilot's block of `r`.
pub struct CirculantModel<'a> {
    link: &'a Link,
    bins: usize,
    dft: Dft<f64>,
    law: OutputLaw<'a>,
    channel_lags: Vec<Complex64>,
    /// Indexed by pilot, pilot and bin: first C_r, then its inverse.
    blocks: Vec<Complex64>,
    /// Indexed by pilot and bin.
    pivots: Vec<f64>,
    filter: Vec<Complex64>,
    multipliers: Vec<Complex64>,
}

impl<'a> CirculantModel<'a> {
    /// Plans the transforms.
    pub fn new(link: &'a Link, geometry: Geometry) -> Self {
        let (bins, pilots) = (geometry.antennas(), link.pilots());
        let zeros = |n| vec![Complex64::ZERO; n];
        Self {
            link,
            bins,
            dft: Dft::new(geometry),
            law: OutputLaw::new(link.receiver.quantizer(), link.config.moments, pilots),
            channel_lags: zeros(bins),
            blocks: zeros(pilots * pilots * bins),
            pivots: vec![0.0; pilots * bins],
            filter: zeros(pilots * bins),
            multipliers: zeros(bins),
        }
    }

    /// Takes the channel covariance with these eigenvalues.
    pub fn set(&mut self, spectrum: &[f64]) {
        let (bins, pilots, receiver) = (self.bins, self.link.pilots(), &self.link.receiver);
        self.dft.lags_of(spectrum, &mut self.channel_lags);
        self.law.set_variances(receiver.input_variances(self.channel_lags[0].re));
        for p in 0..pilots {
            for q in 0..=p {
                let block = &mut self.blocks[(p * pilots + q) * bins..][..bins];
                self.law.block_lags(receiver, (p, q), &self.channel_lags, block);
                self.dft.forward(block);
                if q < p {
                    let (mirror, block) =
                        two_blocks(&mut self.blocks, bins, q * pilots + p, p * pilots + q);
                    mirror.iter_mut().zip(block).for_each(|(to, from)| *to = from.conj());
                }
            }
        }
        simd::run(
            #[inline(always)]
            || {
                self.invert_blocks();
                // Per bin, w = c·aᴴ B C_r⁻¹.
                self.filter.fill(Complex64::ZERO);
                for (p, row) in self.blocks.chunks_exact(pilots * bins).enumerate() {
                    let factor = receiver.pilots().symbols()[p].conj() * self.law.gain(p);
                    for (filter, block) in
                        self.filter.chunks_exact_mut(bins).zip(row.chunks_exact(bins))
                    {
                        for ((w, inverse), &power) in filter.iter_mut().zip(block).zip(spectrum) {
                            *w += factor * inverse * power;
                        }
                    }
                }
            },
        );
    }

    /// Gauss–Jordan elimination on all bins at once.
    #[inline(always)]
    fn invert_blocks(&mut self) {
        let (bins, pilots) = (self.bins, self.link.pilots());
        for (k, pivots) in self.pivots.chunks_exact_mut(bins).enumerate() {
            // Rounding must not make a pivot negative.
            let least = 1e-12 * self.law.variance(k);
            let diagonal = &mut self.blocks[(k * pilots + k) * bins..][..bins];
            for (pivot, entry) in pivots.iter_mut().zip(diagonal) {
                *pivot = if entry.re > least { entry.re } else { least }.recip();
                *entry = Complex64::ONE;
            }
            for block in self.blocks[k * pilots * bins..][..pilots * bins].chunks_exact_mut(bins) {
                block.iter_mut().zip(pivots.iter()).for_each(|(entry, pivot)| *entry *= pivot);
            }
            for i in (0..pilots).filter(|&i| i != k) {
                let (row, pivot_row) = two_blocks(&mut self.blocks, pilots * bins, i, k);
                self.multipliers.copy_from_slice(&row[k * bins..][..bins]);
                row[k * bins..][..bins].fill(Complex64::ZERO);
                for (to, from) in row.chunks_exact_mut(bins).zip(pivot_row.chunks_exact(bins)) {
                    for ((to, from), multiplier) in to.iter_mut().zip(from).zip(&self.multipliers) {
                        *to -= multiplier * from;
                    }
                }
            }
        }
    }

    /// The lags of the channel covariance.
    pub(crate) fn channel_lags(&self) -> &[Complex64] {
        &self.channel_lags
    }

    /// Entry (p, q) of C_r⁻¹ in each bin.
    pub fn precision(&self, p: usize, q: usize) -> &[Complex64] {
        &self.blocks[(p * self.link.pilots() + q) * self.bins..][..self.bins]
    }

    /// ln det C_r.
    pub fn log_determinant(&self) -> f64 {
        self.pivots.iter().map(|reciprocal| -reciprocal.ln()).sum()
    }

    /// The weight of each pilot in each bin's estimate, pilot after pilot.
    pub fn filter(&self) -> &[Complex64] {
        &self.filter
    }

    /// The expected squared error per antenna; `spectrum` is the one last set.
    pub fn error_variance(&self, spectrum: &[f64]) -> f64 {
        let mut error: f64 = spectrum.iter().sum();
        for (p, filter) in self.filter.chunks_exact(self.bins).enumerate() {
            let factor = self.link.receiver.pilots().symbols()[p] * self.law.gain(p);
            error -=
                filter.iter().zip(spectrum).map(|(w, power)| (w * factor).re * power).sum::<f64>();
        }
        error.max(0.0) / self.bins as f64
    }
}

/// Block `write` to change and block `read` to read; they must differ.
#[inline(always)]
fn two_blocks<T>(all: &mut [T], size: usize, write: usize, read: usize) -> (&mut [T], &[T]) {
    let (low, high) = all.split_at_mut(write.max(read) * size);
    let (low, high) = (&mut low[write.min(read) * size..][..size], &mut high[..size]);
    if write < read { (low, high) } else { (high, low) }
}
