//! What a channel is made of along a window: delays, which FFTs sum, or a site's modes.

use qchest_core::{
    Complex32, Geometry,
    internal::{Dft, Table, simd},
};

use crate::band_dft::BandDft;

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

    /// The (N, subcarriers) sums of the first atoms, whose gains are these (N, any) `paths`.
    pub fn along_band(&self, paths: &Table) -> Table {
        self.synthesise(paths, &Vec::from_iter(0..self.subcarriers()))
    }

    /// The same on some of the `subcarriers`, which may repeat.
    pub(crate) fn synthesise(&self, paths: &Table, subcarriers: &[usize]) -> Table {
        match self {
            Self::Delays { width, .. } => {
                let mut dft = BandDft::new(2 * width, subcarriers, paths.columns());
                let mut lines = Table::zeros(paths.rows(), subcarriers.len());
                for n in 0..paths.rows() {
                    let values = dft.synthesise(paths.row(n));
                    lines.row_mut(n).iter_mut().zip(values).for_each(|(to, from)| *to = from);
                }
                lines
            }
            Self::Modes(shapes) => paths.times(&shapes.pick(subcarriers).transposed().factor()),
        }
    }

    /// The inner products of the first `count` atoms with `lines` of values on these `subcarriers`.
    pub(crate) fn correlate(&self, lines: &Table, subcarriers: &[usize], count: usize) -> Table {
        match self {
            Self::Delays { width, .. } => {
                let mut dft = BandDft::new(2 * width, subcarriers, count);
                let mut products = Table::zeros(lines.rows(), count);
                for n in 0..lines.rows() {
                    dft.correlate(lines.row(n).iter().copied(), products.row_mut(n));
                }
                products
            }
            Self::Modes(shapes) => lines.times(&shapes.pick(subcarriers).conjugated().factor()),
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
                let lines = self.along_band(&gains.spread(places, shapes.columns()));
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
        let (places, mut sums) =
            (Vec::from_iter(places.iter().map(|place| (place - first) % size)), Sums::new(size));
        for (k, &weight) in weights.iter().enumerate() {
            line.fill(Complex32::ZERO);
            places.iter().zip(gains.row(k)).for_each(|(&place, gain)| line[place] += gain);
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
            self.along_band(&lags).row(0).iter().map(|power| power.re.max(0.0)).collect()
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

/// The least size from this one on that is a power of two, or three, five or nine times one. Their FFTs are the fastest.
fn smooth_size(least: usize) -> usize {
    let with = |factor: usize| factor * least.div_ceil(factor).next_power_of_two();
    [3, 5, 9].into_iter().map(with).fold(with(1), usize::min)
}
