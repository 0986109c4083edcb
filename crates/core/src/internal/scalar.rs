//! Precisions and powers of complex numbers.

use super::simd;
use crate::{Complex32, Complex64};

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

/// The mean power of a row's entries.
pub fn row_power(row: &[Complex32]) -> f64 {
    // Separate sums let the additions overlap.
    let (groups, rest) = bytemuck::cast_slice::<_, f32>(row).as_chunks::<8>();
    let mut sums = [0.0; 8];
    simd::run(
        #[inline(always)]
        || {
            for group in groups {
                sums.iter_mut().zip(group).for_each(|(sum, &x)| *sum += f64::from(x).powi(2));
            }
        },
    );
    let rest: f64 = rest.iter().map(|&x| f64::from(x).powi(2)).sum();
    (sums.iter().sum::<f64>() + rest) / row.len() as f64
}
