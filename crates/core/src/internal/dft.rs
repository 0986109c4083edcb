//! The DFT over an array's one or two axes.

use std::{cell::RefCell, sync::Arc};

use num_complex::Complex;
use rustfft::{Fft, FftNum, FftPlanner};

use super::{Recent, transpose};
use crate::Geometry;

/// Each thread keeps the plans of so many lengths. Making one takes as long as ten transforms.
const KEPT_PLANS: usize = 32;

type Plans<T> = [Arc<dyn Fft<T>>; 2];

/// `f32` or `f64`. Planning through this trait compiles RustFFT's algorithms once, here, rather
/// than in every crate that makes a [`Dft`].
pub trait Real: FftNum {
    /// The forward and the inverse plan of this length.
    fn plans(len: usize) -> Plans<Self>;
}

fn plans<T: FftNum>(recent: &mut Recent<Plans<T>, KEPT_PLANS>, len: usize) -> Plans<T> {
    let new = || {
        let mut planner = FftPlanner::new();
        [planner.plan_fft_forward(len), planner.plan_fft_inverse(len)]
    };
    recent.get(|[forward, _]| forward.len() == len, new).clone()
}

impl Real for f32 {
    #[inline(never)]
    fn plans(len: usize) -> Plans<Self> {
        thread_local!(static RECENT: RefCell<Recent<Plans<f32>, KEPT_PLANS>> = RefCell::default());
        RECENT.with_borrow_mut(|recent| plans(recent, len))
    }
}

impl Real for f64 {
    #[inline(never)]
    fn plans(len: usize) -> Plans<Self> {
        thread_local!(static RECENT: RefCell<Recent<Plans<f64>, KEPT_PLANS>> = RefCell::default());
        RECENT.with_borrow_mut(|recent| plans(recent, len))
    }
}

/// An unnormalised DFT on a grid, with its scratch memory. A clone shares the plans.
#[derive(Clone)]
pub struct Dft<T: FftNum> {
    grid: Geometry,
    /// Forward and inverse plans.
    along_rows: Plans<T>,
    along_columns: Plans<T>,
    scratch: Vec<Complex<T>>,
    transposed: Vec<Complex<T>>,
}

impl<T: Real> Dft<T> {
    /// Plans the transforms of `grid`.
    pub fn new(grid: Geometry) -> Self {
        let (along_rows, along_columns) = (T::plans(grid.columns()), T::plans(grid.rows()));
        let plans = along_rows.iter().chain(&along_columns);
        let scratch = plans.map(|plan| plan.get_inplace_scratch_len()).max().unwrap_or(0);
        let zeros = |n| vec![Complex::new(T::zero(), T::zero()); n];
        let (scratch, transposed) =
            (zeros(scratch), zeros(if grid.rows() > 1 { grid.antennas() } else { 0 }));
        Self { grid, along_rows, along_columns, scratch, transposed }
    }

    /// Transforms consecutive signals in place, with the kernel e^(−j2πfn/M).
    pub fn forward(&mut self, signals: &mut [Complex<T>]) {
        self.transform(signals, 0);
    }

    /// Undoes [`forward`](Self::forward), but for a factor of the grid's size.
    pub fn inverse(&mut self, signals: &mut [Complex<T>]) {
        self.transform(signals, 1);
    }

    fn transform(&mut self, signals: &mut [Complex<T>], direction: usize) {
        self.along_rows[direction].process_with_scratch(signals, &mut self.scratch);
        let (rows, columns) = (self.grid.rows(), self.grid.columns());
        if rows > 1 {
            for signal in signals.chunks_exact_mut(rows * columns) {
                transpose((signal, columns), (&mut self.transposed, rows), [rows, columns]);
                self.along_columns[direction]
                    .process_with_scratch(&mut self.transposed, &mut self.scratch);
                transpose((&self.transposed, rows), (signal, columns), [columns, rows]);
            }
        }
    }
}

impl Dft<f64> {
    /// The lags of the covariance with this power spectrum; lag 0 is the spectrum's mean.
    pub fn lags_of(&mut self, spectrum: &[f64], lags: &mut [Complex<f64>]) {
        let scale = (spectrum.len() as f64).recip();
        for (lag, power) in lags.iter_mut().zip(spectrum) {
            *lag = Complex::new(power * scale, 0.0);
        }
        self.inverse(lags);
    }
}

/// The least size from this one on that has no prime factor above seven. Others take several times as long.
pub fn fast_size(least: usize) -> usize {
    (least.max(1)..).find(|&size| rough_part(size) == 1).unwrap_or(least)
}

/// The product of a positive size's prime factors above seven.
pub fn rough_part(mut size: usize) -> usize {
    for factor in [2, 3, 5, 7] {
        while size.is_multiple_of(factor) {
            size /= factor;
        }
    }
    size
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Complex64;

    #[test]
    fn planar_transform_equals_the_double_sum() {
        let x: Vec<_> =
            (0..15).map(|i| Complex64::new(f64::from(i).sin(), f64::from(i % 4))).collect();
        let mut y = x.clone();
        Dft::new(Geometry::planar(3, 5).unwrap()).forward(&mut y);
        for (f, y) in y.iter().enumerate() {
            let turns =
                |n: usize| ((f / 5) * (n / 5)) as f64 / 3.0 + ((f % 5) * (n % 5)) as f64 / 5.0;
            let sum: Complex64 =
                (0..15).map(|n| x[n] * Complex64::cis(-std::f64::consts::TAU * turns(n))).sum();
            assert!((sum - y).norm() < 1e-12);
        }
    }
}
