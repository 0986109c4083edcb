//! What a channel is made of along a window: delays, which FFTs sum, or a site's modes.

use std::ops::Range;

use qchest_core::{
    Complex32, Geometry,
    internal::{Dft, Table, simd},
};

/// The responses of a window's subcarriers. Each has a mean square of one.
#[derive(Debug, Clone)]
pub enum Atoms {
    /// Delays from zero on, which are half a tap apart.
    Delays {
        /// The subcarriers in the window.
        length: usize,
        /// Those that a tap refers to. They are at least as many.
        width: usize,
    },
    /// As (subcarriers, modes).
    Modes(Table),
}

impl Atoms {
    /// The subcarriers in the window.
    pub fn subcarriers(&self) -> usize {
        match self {
            Self::Delays { length, .. } => *length,
            Self::Modes(shapes) => shapes.rows(),
        }
    }

    /// The (N, subcarriers) sums of the first atoms, whose gains are some `columns` of these (N, any) `paths`.
    pub fn along_band(&self, paths: &Table, columns: Range<usize>) -> Table {
        match self {
            Self::Delays { length, width } => {
                transformed((paths, columns), 2 * width, Dft::forward, *length)
            }
            Self::Modes(shapes) => paths.part(columns).times(&shapes.transposed().factor()),
        }
    }

    /// The inner products of the first `count` atoms with (N, subcarriers) `lines`.
    pub(crate) fn correlate(&self, lines: &Table, count: usize) -> Table {
        match self {
            Self::Delays { length, width } => {
                transformed((lines, 0..*length), 2 * width, Dft::inverse, count)
            }
            Self::Modes(shapes) => lines.times(&shapes.clone().conjugated().factor()),
        }
    }

    /// The power on each subcarrier of independent atoms with these `energies`.
    pub(crate) fn powers(&self, energies: &[f32]) -> Vec<f32> {
        match self {
            Self::Delays { length, .. } => vec![simd::sum(energies); *length],
            Self::Modes(shapes) => shapes
                .powers()
                .chunks_exact(shapes.columns())
                .map(|gains| simd::dot(gains, energies))
                .collect(),
        }
    }

    /// Each row of `gains` is a sum of the atoms at these `places`, which rise. This gives the power of all rows together on
    /// each subcarrier: with these `weights`, and with none.
    pub(crate) fn summed_powers(
        &self,
        gains: &Table,
        places: &[usize],
        weights: &[f32],
    ) -> [Vec<f32>; 2] {
        let (length, width) = match self {
            Self::Delays { length, width } => (*length, *width),
            Self::Modes(shapes) => {
                let lines =
                    self.along_band(&gains.spread(places, shapes.columns()), 0..shapes.columns());
                let mut sums = Sums::new(lines.columns());
                weights.iter().enumerate().for_each(|(k, &weight)| sums.add(lines.row(k), weight));
                return sums.0;
            }
        };
        // The powers hold no faster turn than the delays' extent, so a coarse grid of subcarriers decides them.
        let first = places.first().copied().unwrap_or(0);
        let extent = places.last().map_or(1, |last| last + 1 - first);
        let size = smooth_size(2 * extent).min(2 * width);
        let (mut dft, mut line) =
            (Dft::<f32>::new(Geometry::signal(size)), vec![Complex32::ZERO; size]);
        let mut sums = Sums::new(size);
        for (k, &weight) in weights.iter().enumerate() {
            line.fill(Complex32::ZERO);
            places
                .iter()
                .zip(gains.row(k))
                .for_each(|(place, gain)| line[(place - first) % size] += gain);
            dft.forward(&mut line);
            sums.add(&line, weight);
        }
        sums.0.map(|coarse| {
            if size == 2 * width {
                return coarse[..length].into();
            }
            line.iter_mut().zip(coarse).for_each(|(to, power)| *to = (power / size as f32).into());
            dft.inverse(&mut line);
            // The negative lags mirror the others.
            let lags =
                Table::from_fn(1, extent, |_, lag| line[lag] * if lag > 0 { 2.0 } else { 1.0 });
            self.along_band(&lags, 0..extent).row(0).iter().map(|power| power.re.max(0.0)).collect()
        })
    }
}

/// Powers, with weights and without.
struct Sums([Vec<f32>; 2]);

impl Sums {
    fn new(size: usize) -> Self {
        Self([vec![0.0; size], vec![0.0; size]])
    }

    fn add(&mut self, line: &[Complex32], weight: f32) {
        let [weighted, plain] = &mut self.0;
        simd::run(
            #[inline(always)]
            || {
                for ((weighted, plain), value) in weighted.iter_mut().zip(plain).zip(line) {
                    *weighted += weight * value.norm_sqr();
                    *plain += value.norm_sqr();
                }
            },
        );
    }
}

/// The least size from this one on that is a power of two, or three times one. Their FFTs are the fastest.
fn smooth_size(least: usize) -> usize {
    least.next_power_of_two().min(3 * least.div_ceil(3).next_power_of_two())
}

/// The first `count` values of the transforms of some columns, on a circle of this `size`.
fn transformed(
    (table, columns): (&Table, Range<usize>),
    size: usize,
    transform: fn(&mut Dft<f32>, &mut [Complex32]),
    count: usize,
) -> Table {
    let (mut dft, mut line) = (Dft::new(Geometry::signal(size)), vec![Complex32::ZERO; size]);
    let mut all = Table::zeros(table.rows(), count);
    for n in 0..table.rows() {
        line.fill(Complex32::ZERO);
        for turn in table.row(n)[columns.clone()].chunks(size) {
            line.iter_mut().zip(turn).for_each(|(sum, value)| *sum += value);
        }
        transform(&mut dft, &mut line);
        all.row_mut(n).chunks_mut(size).for_each(|turn| turn.copy_from_slice(&line[..turn.len()]));
    }
    all
}
