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

/// The same for real numbers, in blocks of eight rows and columns where the processor has vectors for those.
#[inline(always)]
pub fn transpose_reals(from: (&[f32], usize), to: (&mut [f32], usize), shape: [usize; 2]) {
    #[cfg(target_arch = "x86_64")]
    if shape.iter().all(|count| count.is_multiple_of(8))
        && let pulp::Arch::V3(set) = super::simd::instruction_set_for(8)
    {
        return set.vectorize(
            #[inline(always)]
            || in_eights(set, from, to, shape),
        );
    }
    transpose(from, to, shape);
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
    for i in (0..rows).step_by(8) {
        for j in (0..columns).step_by(8) {
            let mut x = [avx._mm256_setzero_ps(); 8];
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
