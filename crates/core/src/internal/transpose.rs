//! Turning rows into columns.

/// So many rows or columns move together, which fills half a cache line with single-precision complex numbers.
const GROUP: usize = 4;

/// Writes the transpose of a matrix of this shape. Both come with the distance between their rows.
#[inline(always)]
pub fn transpose<T: Copy>(
    (from, from_stride): (&[T], usize),
    (to, to_stride): (&mut [T], usize),
    [rows, columns]: [usize; 2],
) {
    let whole = [rows, columns].map(|count| count - count % GROUP);
    for i in (0..whole[0]).step_by(GROUP) {
        for j in (0..whole[1]).step_by(GROUP) {
            let block: [&[T]; GROUP] =
                std::array::from_fn(|a| &from[(i + a) * from_stride + j..][..GROUP]);
            for b in 0..GROUP {
                to[(j + b) * to_stride + i..][..GROUP].copy_from_slice(&block.map(|row| row[b]));
            }
        }
    }
    for (rows, columns) in [(0..rows, whole[1]..columns), (whole[0]..rows, 0..whole[1])] {
        for j in columns {
            rows.clone().for_each(|i| to[j * to_stride + i] = from[i * from_stride + j]);
        }
    }
}

/// The same for real numbers, in blocks of eight or four rows and columns where the processor has vectors for those. It belongs within `simd::run`.
#[inline(always)]
pub fn transpose_reals(from: (&[f32], usize), to: (&mut [f32], usize), shape: [usize; 2]) {
    #[cfg(target_arch = "x86_64")]
    if let pulp::Arch::V3(set) = super::simd::instruction_set_for(8) {
        if shape[0].is_multiple_of(8) && shape[1].is_multiple_of(8) {
            return in_eights(set, from, to, shape);
        }
        if shape[0].min(shape[1]) >= 4 {
            return in_fours(set, from, to, shape);
        }
    }
    transpose(from, to, shape);
}

/// The last blocks overlap those before.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn in_fours(
    pulp::x86::V3 { sse, .. }: pulp::x86::V3,
    (from, from_stride): (&[f32], usize),
    (to, to_stride): (&mut [f32], usize),
    [rows, columns]: [usize; 2],
) {
    for i in 0..rows.div_ceil(4) {
        for j in 0..columns.div_ceil(4) {
            let (i, j, mut x) =
                ((4 * i).min(rows - 4), (4 * j).min(columns - 4), [sse._mm_setzero_ps(); 4]);
            for (row, x) in x.iter_mut().enumerate() {
                *x = pulp::cast(from[(i + row) * from_stride + j..][..4].as_chunks::<4>().0[0]);
            }
            let low = [sse._mm_unpacklo_ps(x[0], x[1]), sse._mm_unpacklo_ps(x[2], x[3])];
            let high = [sse._mm_unpackhi_ps(x[0], x[1]), sse._mm_unpackhi_ps(x[2], x[3])];
            for (pair, [p, q]) in [low, high].into_iter().enumerate() {
                let (even, odd): ([f32; 4], [f32; 4]) =
                    (pulp::cast(sse._mm_movelh_ps(p, q)), pulp::cast(sse._mm_movehl_ps(q, p)));
                to[(j + 2 * pair) * to_stride + i..][..4].copy_from_slice(&even);
                to[(j + 2 * pair + 1) * to_stride + i..][..4].copy_from_slice(&odd);
            }
        }
    }
}

/// Three rounds of shuffles swap single numbers, pairs and halves.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn in_eights(
    pulp::x86::V3 { avx, .. }: pulp::x86::V3,
    (from, from_stride): (&[f32], usize),
    (to, to_stride): (&mut [f32], usize),
    [rows, columns]: [usize; 2],
) {
    for i in 0..rows / 8 {
        for j in 0..columns / 8 {
            let (i, j, mut x) = (8 * i, 8 * j, [avx._mm256_setzero_ps(); 8]);
            for (row, x) in x.iter_mut().enumerate() {
                *x = pulp::cast(from[(i + row) * from_stride + j..][..8].as_chunks::<8>().0[0]);
            }
            for a in [0, 2, 4, 6] {
                let (p, q) = (x[a], x[a + 1]);
                [x[a], x[a + 1]] = [avx._mm256_unpacklo_ps(p, q), avx._mm256_unpackhi_ps(p, q)];
            }
            for a in [0, 1, 4, 5] {
                let (p, q) = (x[a], x[a + 2]);
                x[a] = avx._mm256_shuffle_ps::<0x44>(p, q);
                x[a + 2] = avx._mm256_shuffle_ps::<0xEE>(p, q);
            }
            for (column, a) in [0, 2, 1, 3].into_iter().enumerate() {
                let low: [f32; 8] = pulp::cast(avx._mm256_permute2f128_ps::<0x20>(x[a], x[a + 4]));
                let high: [f32; 8] = pulp::cast(avx._mm256_permute2f128_ps::<0x31>(x[a], x[a + 4]));
                to[(j + column) * to_stride + i..][..8].copy_from_slice(&low);
                to[(j + column + 4) * to_stride + i..][..8].copy_from_slice(&high);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_moves_every_entry_and_no_padding() {
        for (rows, columns) in [(1, 1), (4, 8), (7, 9), (3, 13), (8, 8), (16, 24)] {
            let from = Vec::from_iter((1..=rows * (columns + 2)).map(|value| value as f32));
            let mut to = vec![0.0; columns * (rows + 1)];
            transpose_reals((&from, columns + 2), (&mut to, rows + 1), [rows, columns]);
            for (at, &value) in to.iter().enumerate() {
                let (j, i) = (at / (rows + 1), at % (rows + 1));
                assert_eq!(value, if i < rows { from[i * (columns + 2) + j] } else { 0.0 });
            }
        }
    }
}
