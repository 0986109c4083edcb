//! Numerical building blocks shared between qchest's own crates, which pin each other's exact
//! version. Nothing here is part of the public interface.

mod buffer;
pub mod check;
mod curve;
mod dft;
mod eigenbasis;
mod gaps;
mod gemm;
pub mod linalg;
mod names;
mod odds;
mod powers;
pub mod random;
mod recent;
mod reused;
mod scalar;
mod scatter;
pub mod simd;
pub mod stream;
mod table;
mod transpose;

pub use buffer::{Buffer, LANES, padded};
pub use curve::interpolate;
pub use dft::{Dft, Real, fast_size, rough_part};
pub use eigenbasis::{Eigenbasis, eigenbasis};
pub use gaps::Gaps;
pub use gemm::{Lhs, Product};
pub use names::parse_name;
pub use odds::{LEAST_SLOPE, MOST_SLOPE, odds};
pub use powers::Powers;
pub use recent::Recent;
pub use reused::{Reused, refill, restart};
pub use scalar::{narrow, row_power, widen, write_turns};
pub use scatter::Scatter;
pub use table::{Factor, Table};
pub use transpose::{transpose, transpose_reals};

pub use crate::{estimator::TILE, progress::Quiet};

/// The subcarriers of one in LTE and NR.
pub const RESOURCE_BLOCK: usize = 12;
