//! Numerical building blocks shared between qchest's own crates, which pin each other's exact
//! version. Nothing here is part of the public interface.

mod buffer;
pub mod check;
mod dft;
mod gemm;
pub mod linalg;
pub mod random;
mod scatter;
pub mod simd;

pub use buffer::{Buffer, LANES, padded};
pub use dft::Dft;
pub use gemm::{Lhs, Product};
pub use scatter::Scatter;

use crate::{Complex32, Complex64};

/// The most rows that a kernel gets at a time.
pub const TILE: usize = crate::estimator::TILE;

/// To double precision.
#[inline(always)]
pub fn widen(x: Complex32) -> Complex64 {
    Complex64::new(x.re.into(), x.im.into())
}

/// To single precision.
#[inline(always)]
pub fn narrow(x: Complex64) -> Complex32 {
    Complex32::new(x.re as f32, x.im as f32)
}
