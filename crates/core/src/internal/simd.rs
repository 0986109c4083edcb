//! Run-time SIMD dispatch, and branch-free functions that the compiler can vectorise under it.

use std::sync::LazyLock;

use pulp::{Simd, WithSimd};

use super::LANES;
use crate::Complex32;

/// Runs `body` compiled for the best instruction set of this machine. Only code inlined into it
/// gains, so mark the closure and what it calls `#[inline(always)]`.
#[inline(always)]
pub fn run<R>(body: impl FnOnce() -> R) -> R {
    instruction_set().dispatch(body)
}

/// The best that this machine has. The environment's `QCHEST_SIMD=avx2` holds it to that, to see a laptop's speed.
#[inline]
pub fn instruction_set() -> pulp::Arch {
    static CHOSEN: LazyLock<pulp::Arch> = LazyLock::new(|| {
        #[cfg(target_arch = "x86_64")]
        if std::env::var_os("QCHEST_SIMD").is_some_and(|name| name == "avx2")
            && let Some(set) = pulp::x86::V3::try_new()
        {
            return pulp::Arch::V3(set);
        }
        pulp::Arch::new()
    });
    *CHOSEN
}

/// The best whose vectors make up rows of this `length`, which is a multiple of half of [`LANES`].
#[inline]
pub(super) fn instruction_set_for(length: usize) -> pulp::Arch {
    match instruction_set() {
        #[cfg(target_arch = "x86_64")]
        pulp::Arch::V4(wide) if !length.is_multiple_of(LANES) => pulp::Arch::V3(*wide),
        set => set,
    }
}

/// 1.5·2²³. Adding it rounds to an integer, which lands in the low bits of the mantissa.
pub const ROUND: f32 = 12_582_912.0;

/// eˣ to a relative error of 3·10⁻⁷, with `x` clamped to ±80, clear of subnormal numbers.
#[inline(always)]
pub fn exp(x: f32) -> f32 {
    let x = x.clamp(-80.0, 80.0);
    let shifted = x * std::f32::consts::LOG2_E + ROUND;
    let whole = shifted - ROUND;
    // ln 2 is split in two, so that the first product is exact.
    let r = (x - whole * (355.0 / 512.0)) + whole * 2.121_944_4e-4;
    let taylor = [1.0, 1.0, 0.5, 1.0 / 6.0, 1.0 / 24.0, 1.0 / 120.0, 1.0 / 720.0, 1.0 / 5040.0];
    polynomial(taylor, r) * f32::from_bits(shifted.to_bits().wrapping_add(127) << 23)
}

/// ln x for a positive, normal `x`, to an error of about one unit in the last place.
#[inline(always)]
pub fn ln(x: f32) -> f32 {
    // x = 2ᵉ·m with m between √½ and √2, and ln m = 2·artanh((m − 1)/(m + 1)).
    let bits = x.to_bits() as i32;
    let exponent = bits.wrapping_sub(0x3f35_04f3) >> 23;
    let m = f32::from_bits(bits.wrapping_sub(exponent << 23) as u32);
    let s = (m - 1.0) / (m + 1.0);
    let series = polynomial([2.0, 2.0 / 3.0, 2.0 / 5.0, 2.0 / 7.0, 2.0 / 9.0], s * s);
    exponent as f32 * std::f32::consts::LN_2 + s * series
}

/// The polynomial with these coefficients, lowest order first.
#[inline(always)]
pub fn polynomial<const N: usize>(coefficients: [f32; N], x: f32) -> f32 {
    // The even and the odd terms are summed side by side, which halves the wait.
    let (square, mut sums) = (x * x, [0.0; 2]);
    for i in (0..N).rev() {
        sums[i % 2] =
            if i + 2 < N { sums[i % 2] * square + coefficients[i] } else { coefficients[i] };
    }
    sums[0] + x * sums[1]
}

/// Σ term(aᵢ, bᵢ), summed lane by lane so that it vectorises.
#[inline(always)]
pub fn sum_pairs(a: &[f32], b: &[f32], term: impl Fn(f32, f32) -> f32) -> f32 {
    let ((a_lanes, a_rest), (b_lanes, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut sums = [0.0; LANES];
    for (a, b) in a_lanes.iter().zip(b_lanes) {
        for i in 0..LANES {
            sums[i] += term(a[i], b[i]);
        }
    }
    let rest: f32 = a_rest.iter().zip(b_rest).map(|(&a, &b)| term(a, b)).sum();
    across_lanes(sums, |a, b| a + b) + rest
}

/// Σ aᵢ·bᵢ.
#[inline(always)]
pub fn dot(a: &[f32], b: &[f32]) -> f32 {
    sum_pairs(a, b, |a, b| a * b)
}

/// Σ aᵢ.
#[inline(always)]
pub fn sum(a: &[f32]) -> f32 {
    sum_pairs(a, a, |a, _| a)
}

/// y ← y + factor·x.
#[inline(always)]
pub fn add_scaled(y: &mut [f32], factor: f32, x: &[f32]) {
    for (y, x) in y.iter_mut().zip(x) {
        *y += factor * x;
    }
}

/// y ← y + factor·x, for complex numbers.
pub fn add_turned(y: &mut [Complex32], factor: Complex32, x: &[Complex32]) {
    struct Job<'a>(&'a mut [Complex32], Complex32, &'a [Complex32]);
    impl WithSimd for Job<'_> {
        type Output = ();

        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) {
            let Self(y, factor, x) = self;
            let ((sums, last_sums), (terms, last_terms)) =
                (S::as_mut_simd_c32s(&mut y[..x.len()]), S::as_simd_c32s(x));
            add_turned_vectors(simd, sums, factor, terms);
            last_sums.iter_mut().zip(last_terms).for_each(|(sum, term)| *sum += factor * term);
        }
    }
    instruction_set().dispatch(Job(y, factor, x));
}

/// y ← Σ factor·x over some `terms`, in one pass over y.
pub fn write_sum<'a>(
    y: &mut [Complex32],
    terms: impl Iterator<Item = (Complex32, &'a [Complex32])> + Clone,
) {
    /// So many vectors are summed side by side.
    const AT_ONCE: usize = 4;
    struct Job<'b, T>(&'b mut [Complex32], T);
    impl<'a, T: Iterator<Item = (Complex32, &'a [Complex32])> + Clone> WithSimd for Job<'_, T> {
        type Output = ();

        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) {
            let (Self(y, terms), step) = (self, AT_ONCE * S::C32_LANES);
            let (whole, rest) = y.split_at_mut(y.len() / step * step);
            for (index, y) in whole.chunks_exact_mut(step).enumerate() {
                let mut sums = [simd.splat_c32s(Complex32::ZERO); AT_ONCE];
                for (factor, x) in terms.clone() {
                    let x = S::as_simd_c32s(&x[index * step..][..step]).0;
                    add_turned_vectors(simd, &mut sums, factor, x);
                }
                y.copy_from_slice(bytemuck::cast_slice(&sums));
            }
            for (at, y) in (whole.len()..).zip(rest) {
                *y = terms.clone().map(|(factor, x)| factor * x[at]).sum();
            }
        }
    }
    instruction_set().dispatch(Job(y, terms));
}

/// Σ aᵢ·bᵢ*, for equally many of both.
pub fn inner(a: &[Complex32], b: &[Complex32]) -> Complex32 {
    struct Job<'a>(&'a [Complex32], &'a [Complex32]);
    impl WithSimd for Job<'_> {
        type Output = Complex32;

        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) -> Complex32 {
            let ((a, last_a), (b, last_b)) = (S::as_simd_c32s(self.0), S::as_simd_c32s(self.1));
            let mut sum = simd.splat_c32s(Complex32::ZERO);
            for (&a, &b) in a.iter().zip(b) {
                sum = simd.add_c32s(sum, simd.conj_mul_e_c32s(b, a));
            }
            let rest: Complex32 = last_a.iter().zip(last_b).map(|(a, b)| a * b.conj()).sum();
            simd.reduce_sum_c32s(sum) + rest
        }
    }
    instruction_set().dispatch(Job(a, b))
}

/// [`add_turned`] on whole vectors. The factor is spread as an integer: joining two floats stalls for longer than a short row takes.
#[inline(always)]
pub(super) fn add_turned_vectors<S: Simd>(
    simd: S,
    y: &mut [S::c32s],
    factor: Complex32,
    x: &[S::c32s],
) {
    let bits = bytemuck::cast([factor.re.to_bits(), factor.im.to_bits()]);
    let factors = pulp::cast(simd.splat_u64s(bits));
    for (sum, &term) in y.iter_mut().zip(x) {
        *sum = simd.mul_add_e_c32s(factors, term, *sum);
    }
}

/// y ← y + a·x entry by entry, or with the `CONJUGATE` of a. It ends with the shortest.
pub fn add_products<const CONJUGATE: bool>(y: &mut [Complex32], a: &[Complex32], x: &[Complex32]) {
    struct Job<'a, const CONJUGATE: bool>(&'a mut [Complex32], &'a [Complex32], &'a [Complex32]);
    impl<const CONJUGATE: bool> WithSimd for Job<'_, CONJUGATE> {
        type Output = ();

        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) {
            let ((sums, last_sums), (a, last_a), (x, last_x)) =
                (S::as_mut_simd_c32s(self.0), S::as_simd_c32s(self.1), S::as_simd_c32s(self.2));
            for (sum, (&a, &x)) in sums.iter_mut().zip(a.iter().zip(x)) {
                *sum = simd.mul_add_e_c32s(if CONJUGATE { simd.conj_c32s(a) } else { a }, x, *sum);
            }
            for (sum, (&a, x)) in last_sums.iter_mut().zip(last_a.iter().zip(last_x)) {
                *sum += if CONJUGATE { a.conj() } else { a } * x;
            }
        }
    }
    let count = y.len().min(a.len()).min(x.len());
    instruction_set().dispatch(Job::<CONJUGATE>(&mut y[..count], &a[..count], &x[..count]));
}

/// Multiplies all values by a factor, and says whether they are then finite.
pub fn scale(values: &mut [f32], factor: f32) -> bool {
    run(
        #[inline(always)]
        || {
            values.iter_mut().fold(true, |are_finite, value| {
                *value *= factor;
                are_finite & value.is_finite()
            })
        },
    )
}

/// Whether all values are zero.
pub fn are_zero(values: &[f32]) -> bool {
    run(
        #[inline(always)]
        || {
            values
                .chunks(16 * LANES)
                .all(|some| some.iter().fold(true, |all, value| all & (*value == 0.0)))
        },
    )
}

/// y ← y + factor·|x|².
pub fn add_powers(y: &mut [f32], factor: f32, x: &[Complex32]) {
    run(
        #[inline(always)]
        || y.iter_mut().zip(x).for_each(|(y, x)| *y += factor * x.norm_sqr()),
    );
}

/// Writes each row's inner product with `vector`, whose length must be a multiple of [`LANES`]. The rows are `stride` apart.
pub fn row_products(rows: &[f32], stride: usize, vector: &[f32], out: &mut [f32]) {
    struct Job<'a>(&'a [f32], usize, &'a [f32], &'a mut [f32]);
    impl WithSimd for Job<'_> {
        type Output = ();

        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) {
            let Self(rows, stride, vector, out) = self;
            for (out, row) in out.iter_mut().zip(rows.chunks(stride)) {
                let mut sums = simd.splat_f32s(0.0);
                for (&a, &b) in S::as_simd_f32s(row).0.iter().zip(S::as_simd_f32s(vector).0) {
                    sums = simd.mul_add_e_f32s(a, b, sums);
                }
                *out = simd.reduce_sum_f32s(sums);
            }
        }
    }
    instruction_set().dispatch(Job(rows, stride, vector, out));
}

/// The largest value. The length must be a multiple of [`LANES`].
#[inline(always)]
pub fn largest(values: &[f32]) -> f32 {
    let larger = |a: f32, b: f32| if a > b { a } else { b };
    let mut tops = [f32::MIN; LANES];
    for lanes in values.as_chunks::<LANES>().0 {
        for i in 0..LANES {
            tops[i] = larger(tops[i], lanes[i]);
        }
    }
    across_lanes(tops, larger)
}

/// The first place of the largest value, unless there is none but NaN.
pub fn place_of_largest(values: &[f64]) -> Option<usize> {
    let larger = |a: f64, b: f64| if b > a { b } else { a };
    let (groups, rest) = values.as_chunks::<LANES>();
    let mut tops = [f64::NEG_INFINITY; LANES];
    run(
        #[inline(always)]
        || {
            groups
                .iter()
                .for_each(|group| tops = std::array::from_fn(|i| larger(tops[i], group[i])))
        },
    );
    let top = tops.iter().chain(rest).copied().fold(f64::NEG_INFINITY, larger);
    values.iter().position(|&value| value == top)
}

/// Hands `visit` the index of each value that is at least `least`. It is fast if those are few. The length must be a
/// multiple of [`LANES`].
#[inline(always)]
pub fn for_each_at_least(values: &[f32], least: f32, mut visit: impl FnMut(usize)) {
    for (group, values) in values.chunks(64).enumerate() {
        let mut found = 0u64;
        for (vector, lanes) in values.as_chunks::<LANES>().0.iter().enumerate() {
            let mut mask = 0u16;
            for (i, &value) in lanes.iter().enumerate() {
                mask |= u16::from(value >= least) << i;
            }
            found |= u64::from(mask) << (vector * LANES);
        }
        while found != 0 {
            visit(64 * group + found.trailing_zeros() as usize);
            found &= found - 1;
        }
    }
}

/// Turns log-weights into probabilities, and returns the log of the weights' sum. A weight below
/// e⁻⁴⁰ of the largest becomes zero. The length must be a multiple of [`LANES`].
#[inline(always)]
pub fn softmax(values: &mut [f32]) -> f32 {
    let top = largest(values);
    for x in values.iter_mut() {
        *x = if *x - top < -40.0 { 0.0 } else { exp(*x - top) };
    }
    let total = sum(values);
    let scale = total.recip();
    for x in values.iter_mut() {
        *x *= scale;
    }
    top + ln(total)
}

/// Kept out of line: inlined, this tree makes the compiler split the loop before it into pairs
/// of lanes.
#[inline(never)]
fn across_lanes(mut lanes: [f32; LANES], join: impl Fn(f32, f32) -> f32) -> f32 {
    for half in [8, 4, 2, 1] {
        for i in 0..half {
            lanes[i] = join(lanes[i], lanes[i + half]);
        }
    }
    lanes[0]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exp_and_ln_match_the_standard_library() {
        for i in -7900..7900 {
            let x = i as f32 * 0.01;
            let exact = f64::from(x).exp();
            assert!((f64::from(exp(x)) / exact - 1.0).abs() < 3e-7, "exp {x}");
            let error = f64::from(ln(exact as f32)) - f64::from(exact as f32).ln();
            assert!(error.abs() < 2e-7 * f64::from(x.abs()).max(1.0), "ln at {x}");
        }
    }

    #[test]
    fn a_sum_of_any_length_replaces_what_was_there() {
        for length in [0, 3, 64, 157] {
            let [a, b] = [1.0, -2.0]
                .map(|im| Vec::from_iter((0..length).map(|re| Complex32::new(re as f32, im))));
            let mut sum = vec![Complex32::from(f32::NAN); length];
            write_sum(&mut sum, [(Complex32::I, &a[..]), (3.0.into(), &b[..])].into_iter());
            let plain: Complex32 = a.iter().zip(&b).map(|(a, b)| a * b.conj()).sum();
            assert!((inner(&a, &b) - plain).norm() <= 1e-5 * plain.norm());
            assert!((0..length).all(|at| sum[at] == Complex32::I * a[at] + 3.0 * b[at]));
        }
    }

    #[test]
    fn softmax_survives_large_offsets() {
        let mut values = [f32::MIN; 32];
        (values[3], values[20]) = (-1000.0, -1000.0 + 3f32.ln());
        assert!((softmax(&mut values) - (4f32.ln() - 1000.0)).abs() < 1e-3);
        assert!((values[3] - 0.25).abs() < 1e-4 && (values[20] - 0.75).abs() < 1e-4);
        assert_eq!(values[0], 0.0);
    }
}
