//! The Wiener gain of each delay in each column, under a spectrum that is read off those columns.
//!
//! The spectrum is one shape along the delays times a power for each column. One step of EM then moves it towards each column's own.

use qchest_core::{
    Complex32,
    internal::{Reused, refill, restart, simd},
};
use qchest_wideband::evidence::evident;

// These were chosen for the least error on simulated slots.
/// The shape counts half where it is so many standard errors above the noise.
const SHAPE_ERRORS: f32 = 5.0;
/// A column has at least what it shows beyond so many times the noise.
const OWN_MARGIN: f32 = 6.0;
/// A spectrum that follows the noise is too high, and counts by this share.
const SPECTRUM_SHARE: f32 = 0.6;
/// A column in which nothing stands out may hide this share of its energy's standard error.
pub(super) const HIDDEN_SHARE: f32 = 0.4;

/// Where a comb has paths.
#[derive(Clone, Copy)]
pub(super) struct Paths<'a> {
    /// One in those bins, and otherwise zero.
    pub(super) mask: &'a [f32],
    /// How many independent values one bin counts for, and those bins together.
    pub(super) density: f32,
    pub(super) cells: f32,
    /// The power that the first term has at every delay, over the noise.
    pub(super) floor: f32,
}

#[derive(Default)]
pub(super) struct Gains {
    /// (columns, bins) powers over the noise.
    powers: Reused<f32>,
    shape: Vec<f32>,
    own: Vec<f32>,
    columns: Vec<Column>,
}

#[derive(Clone, Copy)]
pub(super) struct Column {
    /// The mean power of its paths, over the noise.
    pub(super) power: f32,
    /// How far its direction is that of a signal.
    trust: f32,
    /// The sum of its gains, and its error, in independent values of noise.
    pub(super) passed: f32,
    pub(super) error: f32,
}

/// Writes the mean of each value and its neighbours, by the weights 1, 2, 1.
#[inline(always)]
pub(super) fn smooth(values: &[f32], out: &mut Vec<f32>) {
    let last = values.len() - 1;
    out.resize(values.len(), 0.0);
    for (out, ((before, own), after)) in
        out[1..].iter_mut().zip(values.iter().zip(&values[1..]).zip(&values[2..]))
    {
        *out = 0.25 * (before + after) + 0.5 * own;
    }
    out[0] = 0.25 * (values[last] + values[1]) + 0.5 * values[0];
    out[last] = 0.25 * (values[last - 1] + values[0]) + 0.5 * values[last];
}

/// How many independent values such a mean counts for.
pub(super) fn smoothed_count(density: f32) -> f32 {
    1.0 + 1.67 * density * density
}

impl Gains {
    /// Makes room for so many columns of so many bins.
    pub(super) fn reserve(&mut self, columns: usize, bins: usize) {
        self.powers.restart(columns * bins);
        [&mut self.shape, &mut self.own].into_iter().for_each(|own| restart(own, bins));
        restart(&mut self.columns, columns);
    }

    /// Filters (terms, N, bins) `values` in this `noise`. The first term has chosen the N directions.
    pub(super) fn apply(
        &mut self,
        values: &mut [Complex32],
        antennas: usize,
        noise: f32,
        paths: Paths,
    ) -> &[Column] {
        simd::run(
            #[inline(always)]
            || {
                let powers = self.powers.resize(values.len());
                powers
                    .iter_mut()
                    .zip(values.iter())
                    .for_each(|(power, value)| *power = value.norm_sqr() * noise.recip());
                self.weigh_columns(antennas, paths);
                self.find_shape(paths);
                self.filter(values, antennas, paths);
            },
        );
        // A direction that is fitted takes a value of noise from each of those that are not.
        let first = &mut self.columns[..antennas];
        let others = antennas as f32 - first.iter().map(|column| column.trust).sum::<f32>();
        first.iter_mut().for_each(|column| column.error += column.trust * others);
        &self.columns
    }

    /// A direction that is fitted to noise alone has an energy of up to (√others + √cells)², as Marchenko and Pastur show.
    #[inline(always)]
    fn weigh_columns(&mut self, antennas: usize, Paths { mask, density, cells, .. }: Paths) {
        self.columns.clear();
        for (index, powers) in self.powers.chunks_exact(mask.len()).enumerate() {
            let (above, chance) =
                ((simd::dot(powers, mask) * density - cells).max(0.0), cells.sqrt());
            let others = if index < antennas { (antennas - 1) as f32 } else { 0.0 };
            let (over, edge) = ((above - others).max(0.0), 2.0 * (others * cells).sqrt());
            let energy = if others > 0.0 {
                (over - edge).max(0.0).sqrt() * (over + edge).sqrt()
            } else {
                evident(above, 1.5 * chance)
            };
            let trust = if others > 0.0 { energy / above.max(f32::EPSILON) } else { 1.0 };
            let error = (1.0 - trust) * over.min(HIDDEN_SHARE * edge);
            self.columns.push(Column {
                power: (energy + HIDDEN_SHARE * chance) / cells,
                trust,
                passed: 0.0,
                error,
            });
        }
    }

    /// That of a column with a power of one. Each column counts by its share of signal.
    #[inline(always)]
    fn find_shape(&mut self, Paths { mask, density, .. }: Paths) {
        let weight = |column: &Column| column.power / (1.0 + column.power);
        let total: f32 = self.columns.iter().map(weight).sum();
        let (pooled, mut power, mut squares) =
            (refill(&mut self.own, std::iter::repeat_n(0.0, mask.len())), 0.0, 0.0);
        for (column, powers) in self.columns.iter().zip(self.powers.chunks_exact(mask.len())) {
            let share = weight(column) / total;
            simd::add_scaled(pooled, share, powers);
            (power, squares) = (power + share * column.power, squares + share * share);
        }
        smooth(pooled, &mut self.shape);
        let chance = SHAPE_ERRORS * (squares / smoothed_count(density)).sqrt();
        self.shape.iter_mut().for_each(|own| *own = evident((*own - 1.0).max(0.0), chance) / power);
    }

    #[inline(always)]
    fn filter(
        &mut self,
        values: &mut [Complex32],
        antennas: usize,
        Paths { density, floor, .. }: Paths,
    ) {
        let size = self.shape.len();
        let lines = self.powers.chunks_exact(size).zip(values.chunks_exact_mut(size));
        for (index, (column, (powers, values))) in self.columns.iter_mut().zip(lines).enumerate() {
            let of_floor = f32::from(index < antennas) * floor / (1.0 + floor);
            let Column { power, trust, .. } = *column;
            smooth(powers, &mut self.own);
            for (own, shape) in self.own.iter_mut().zip(&self.shape) {
                let gain = shape * power / (1.0 + shape * power);
                let (likely, least) = (gain + gain * gain * *own, *own - OWN_MARGIN);
                let spectrum = SPECTRUM_SHARE * if likely > least { likely } else { least };
                *own = of_floor + (1.0 - of_floor) * trust * spectrum / (1.0 + spectrum);
            }
            values.iter_mut().zip(&self.own).for_each(|(value, gain)| *value *= gain);
            column.passed = simd::sum(&self.own) * density;
            column.error += column.passed;
        }
    }
}
