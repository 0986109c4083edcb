//! Precisions, powers and phases of complex numbers.

use super::{LANES, simd};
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
    let (groups, rest) = bytemuck::cast_slice::<_, f32>(row).as_chunks::<{ 2 * LANES }>();
    let sums = simd::run(
        #[inline(always)]
        || {
            let mut sums = [0.0; 2 * LANES];
            for group in groups {
                sums.iter_mut().zip(group).for_each(|(sum, &x)| *sum += f64::from(x).powi(2));
            }
            sums
        },
    );
    let rest: f64 = rest.iter().map(|&x| f64::from(x).powi(2)).sum();
    (sums.iter().sum::<f64>() + rest) / row.len() as f64
}

/// Writes e^(j·angle·i) at each place i.
pub fn write_turns(angle: f64, out: &mut [Complex32]) {
    // One stretch serves for all others, each of which starts from a turn in double precision.
    let (first, others) = out.split_at_mut(out.len().min(2 * LANES));
    let (step, mut stride) = (Complex64::cis(angle), Complex64::ONE);
    for turn in first.iter_mut() {
        *turn = narrow(stride);
        stride *= step;
    }
    others.fill(Complex32::ZERO);
    let mut start = stride;
    for stretch in others.chunks_mut(2 * LANES) {
        simd::add_turned(stretch, narrow(start), &first[..stretch.len()]);
        start *= stride;
    }
}
