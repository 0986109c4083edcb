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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_moves_every_entry_and_no_padding() {
        for (rows, columns) in [(1, 1), (4, 8), (7, 9), (3, 13)] {
            let (from, mut to) =
                (Vec::from_iter(1..=rows * (columns + 2)), vec![0; columns * (rows + 1)]);
            transpose((&from, columns + 2), (&mut to, rows + 1), [rows, columns]);
            for (at, &value) in to.iter().enumerate() {
                let (j, i) = (at / (rows + 1), at % (rows + 1));
                assert_eq!(value, if i < rows { from[i * (columns + 2) + j] } else { 0 });
            }
        }
    }
}
