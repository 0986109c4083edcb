//! The network that ships with qchest, for any array and any band.
//!
//! It sees no absolute delay and no site's profile. All neighbours in angle share their weights, so one set of weights
//! unfolds onto a panel, a line or a single antenna.

use std::{iter::repeat_n, ops::Range, sync::Arc};

use qchest_core::{
    Error, Geometry, Result,
    internal::{Table, check, simd},
    limits::MAX_WIDEBAND_ANTENNAS,
};
use qchest_wideband::{Array, Delays, TAPER_NOISE_GAIN, WidebandPrior};
use serde::{Deserialize, Serialize};

use super::output;
use crate::{
    infer::lattice::LatticeForward,
    lattice::{DILATIONS, Lattice},
    shape::{CHANNELS, Shape},
};

/// The features of a cell.
const INPUTS: usize = 15;
/// The parameters are laid out as those of this lattice, a line. Its two maps of neighbours in angle count by their mean.
pub(crate) const STORED: Lattice = Lattice { axes: [1, 2, 2], inputs: INPUTS };
/// The variances are calibrated at so many points, for each [`kind`] of array.
pub(crate) const CALIBRATION_POINTS: usize = 8;
pub(crate) const KINDS: usize = 3;
/// The network is told of no less noise than this share of the strongest cell, beyond which training has few examples.
const LEAST_NOISE_SHARE: f32 = 1e-8;

/// `cargo xtask built-in` writes this file: the parameters and then the calibration, as little-endian `f32`.
static WEIGHTS: &[u8] = include_bytes!("built_in.bin");

/// The network's numbers, for any array of one [`kind`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Weights {
    /// Laid out as [`STORED`] says.
    pub(crate) parameters: Vec<f32>,
    /// Points of [`WidebandPrior::variance_factor`], by increasing share.
    pub(crate) variance_factors: Vec<[f32; 2]>,
}

impl Weights {
    pub(crate) fn shipped(array: Array) -> Result<Self> {
        check::count("number of antennas in a slot", array.antennas(), MAX_WIDEBAND_ANTENNAS)?;
        let mut parameters: Vec<f32> =
            WEIGHTS.as_chunks().0.iter().map(|bytes| f32::from_le_bytes(*bytes)).collect();
        let count = STORED.shapes().into_iter().map(Shape::parameters).sum();
        if parameters.len() != count + 2 * KINDS * CALIBRATION_POINTS {
            return Err(Error::Unsupported(
                "the built-in model does not fit this build; run `cargo xtask built-in`".into(),
            ));
        }
        let points = parameters.split_off(count);
        Ok(Self {
            parameters,
            variance_factors: points.as_chunks().0[kind(array) * CALIBRATION_POINTS..]
                [..CALIBRATION_POINTS]
                .into(),
        })
    }
}

/// The built-in network, for one array. Not part of the public interface.
#[derive(Debug, Clone)]
pub struct BuiltIn {
    array: Array,
    /// The (N, N) map from the array's nominal responses to its true ones, if they differ.
    gains: Option<Table>,
    /// Unfolded for the array.
    parameters: Arc<[f32]>,
    variance_factors: Vec<[f32; 2]>,
}

impl BuiltIn {
    /// With the weights that ship.
    pub fn new(array: Array) -> Result<Self> {
        Ok(Self::with(array, &Weights::shipped(array)?, None))
    }

    pub(crate) fn with(array: Array, weights: &Weights, gains: Option<Table>) -> Self {
        let parameters = unfold(lattice(array, 2), &weights.parameters).into();
        Self { array, gains, parameters, variance_factors: weights.variance_factors.clone() }
    }
}

/// Arrays of one kind are calibrated together.
pub(crate) fn kind(array: Array) -> usize {
    match array {
        _ if array.antennas() == 1 => 0,
        Array::Unknown(_) => 1,
        Array::Uniform(_) | Array::Dual(_) => 2,
    }
}

/// That of one polarisation, with so many delays.
pub(crate) fn lattice(array: Array, delays: usize) -> Lattice {
    let grid = match array {
        Array::Unknown(antennas) => Geometry::signal(antennas),
        Array::Uniform(geometry) | Array::Dual(geometry) => geometry.doubled(),
    };
    Lattice { axes: [grid.rows(), grid.columns(), delays], inputs: INPUTS }
}

/// How a lattice's parameters are made of the stored ones: from a place on, it adds some of those times a factor.
pub(crate) fn ties(lattice: Lattice) -> Vec<(usize, Range<usize>, f32)> {
    let (square, shapes) = (CHANNELS * CHANNELS, STORED.shapes());
    let neighbours = 2 * (lattice.long_axes().count() - 1);
    let (mut ties, mut own, mut stored) = (Vec::new(), 0, 0);
    for (index, shape) in shapes.iter().enumerate() {
        let mut left = shape.parameters();
        if index % 2 == 1 && index < 2 * DILATIONS.len() {
            ties.push((own, stored..stored + square, 1.0));
            // A cell with no neighbour in angle is its own.
            for place in if neighbours == 0 { 0..=0 } else { 1..=neighbours } {
                let of_side = |side: usize| stored + side * square..stored + (side + 1) * square;
                ties.extend([1, 2].map(|side| {
                    (own + place * square, of_side(side), (neighbours.max(1) as f32).recip())
                }));
            }
            (own, stored, left) =
                (own + (1 + neighbours) * square, stored + 3 * square, left - 3 * square);
        }
        ties.push((own, stored..stored + left, 1.0));
        (own, stored) = (own + left, stored + left);
    }
    ties
}

/// A lattice's parameters, from the stored ones.
pub(crate) fn unfold(lattice: Lattice, stored: &[f32]) -> Vec<f32> {
    let mut own = vec![0.0; lattice.shapes().into_iter().map(Shape::parameters).sum()];
    for (first, from, factor) in ties(lattice) {
        own[first..]
            .iter_mut()
            .zip(&stored[from])
            .for_each(|(sum, weight)| *sum += factor * weight);
    }
    own
}

/// The cells' features one plane after another, from the (A, D) inner products of the paths with an observation, and any loudness of
/// the directions.
pub(crate) fn features(array: Array, products: &Table, loudness: &[f32], noise: f32) -> Vec<f32> {
    let (count, lattice) = (products.columns(), lattice(array, products.columns()));
    let (periodogram, [tapered, least]) = (products.powers(), tapered(products));
    let mut by_delay = vec![0.0; count];
    tapered.chunks_exact(count).for_each(|row| simd::add_scaled(&mut by_delay, 1.0, row));
    by_delay.iter_mut().for_each(|sum| *sum /= products.rows() as f32);
    let strongest = (0..count).max_by(|&a, &b| by_delay[a].total_cmp(&by_delay[b])).unwrap_or(0);
    let places: Vec<f32> =
        (0..count).map(|d| 0.3 * (0.5 * (d as f32 - strongest as f32)).asinh()).collect();
    let [levels, tapered, least, by_delay] =
        [&periodogram, &tapered, &least, &by_delay].map(|cells| output::levels(cells, noise));
    let top = levels.iter().copied().fold(0.0, f32::max);

    let loudness: Vec<f32> = loudness.iter().map(|power| 0.4 * power.ln()).collect();
    let is_dual = matches!(array, Array::Dual(_));
    let setting = [
        f32::from(is_dual),
        f32::from(kind(array) == 1),
        0.4 * (array.antennas() as f32).ln(),
        0.5 * (lattice.long_axes().count() - 1) as f32,
        0.5 * (count as f32).ln() - 2.0,
    ];
    let (cells, mut features) = (levels.len(), Vec::with_capacity(INPUTS * levels.len()));
    let firsts = || {
        let all = levels.iter().zip(&periodogram);
        all.map(|(&level, energy)| output::first_features(level, energy / noise, top))
    };
    features.extend(firsts().map(|[level, ..]| level));
    features.extend(firsts().map(|[_, saturation, ..]| saturation));
    features.extend(firsts().map(|[.., below_top, _]| below_top));
    features.extend(firsts().map(|[.., top]| top));
    features.extend_from_slice(&tapered);
    features.extend(least);
    let (first, second) = tapered.split_at(if is_dual { cells / 2 } else { 0 });
    features.extend(second.iter().chain(first).zip(&tapered).map(|(other, own)| other - own));
    for of_delays in [by_delay, places] {
        (0..products.rows()).for_each(|_| features.extend_from_slice(&of_delays));
    }
    for a in 0..products.rows() {
        features.extend(repeat_n(loudness.get(a).copied().unwrap_or(0.0), count));
    }
    setting.into_iter().for_each(|value| features.extend(repeat_n(value, cells)));
    features
}

/// The periodogram under Hann's taper over the band, which is a sum of neighbours a tap apart; and the least under all tapers up to
/// that one, which has no side lobes and a narrow main lobe.
fn tapered(products: &Table) -> [Vec<f32>; 2] {
    let (count, mut circle) = (products.columns(), Vec::new());
    let [mut tapered, mut least] = [(); 2].map(|()| vec![0.0; products.rows() * count]);
    let rooms = tapered.chunks_exact_mut(count).zip(least.chunks_exact_mut(count));
    for (row, (tapered, least)) in (0..products.rows()).map(|a| products.row(a)).zip(rooms) {
        circle.clear();
        circle.extend([2, 1].map(|back| row[(2 * count - back) % count]));
        circle.extend_from_slice(row);
        circle.extend([0, 1].map(|ahead| row[ahead % count]));
        let (before, after) = (&circle[..count], &circle[4..][..count]);
        simd::run(
            #[inline(always)]
            || {
                for (((tapered, least), own), (before, after)) in
                    tapered.iter_mut().zip(least).zip(row).zip(before.iter().zip(after))
                {
                    let around = 0.5 * (after + before);
                    let best = ((own * around.conj()).re
                        / around.norm_sqr().max(f32::MIN_POSITIVE))
                    .clamp(0.0, 1.0);
                    *tapered = (own - around).norm_sqr() / TAPER_NOISE_GAIN as f32;
                    *least = (own - around * best).norm_sqr();
                }
            },
        );
    }
    [tapered, least]
}

impl WidebandPrior for BuiltIn {
    fn antennas(&self) -> usize {
        self.array.antennas()
    }

    fn delays(&self) -> Option<&Delays> {
        None
    }

    fn directions(&self, seen: &[&Table], whitening: Option<&Table>) -> Result<Table> {
        let both = whitening
            .zip(self.gains.as_ref())
            .map(|(whitening, gains)| whitening.times(&gains.factor()));
        self.array.directions(seen, both.as_ref().or(whitening).or(self.gains.as_ref()))
    }

    fn fits_directions(&self) -> bool {
        matches!(self.array, Array::Unknown(_))
    }

    fn power(&self) -> f64 {
        1.0
    }

    fn spectrum(&self, products: &Table, loudness: &[f32], noise: f32, _: f32) -> Vec<f32> {
        let told = products
            .powers()
            .into_iter()
            .fold(noise, |told, cell| told.max(LEAST_NOISE_SHARE * cell));
        let (features, lattice) = (
            features(self.array, products, loudness, told),
            lattice(self.array, products.columns()),
        );
        let (mut spectrum, cells) =
            (vec![0.0; features.len() / INPUTS], lattice.axes.iter().product());
        let mut forward = LatticeForward::new(lattice, &self.parameters);
        let all = spectrum.len();
        for (first, spectrum) in (0..).step_by(cells).zip(spectrum.chunks_exact_mut(cells)) {
            forward.run_on_planes((&features[first..], all), spectrum);
        }
        output::to_spectrum(&mut spectrum, &features[..all], told, output::BUILT_IN_CEILING);
        spectrum
    }

    fn adapts(&self) -> bool {
        true
    }

    fn variance_factor(&self, share: f32) -> f32 {
        output::variance_factor(&self.variance_factors, share)
    }

    fn outside(&self) -> f32 {
        0.0
    }
}

#[cfg(test)]
mod tests {
    use qchest_core::Complex32;

    use super::*;

    #[test]
    fn the_weights_are_small_and_alike_along_every_axis_of_angle() {
        assert!(WEIGHTS.len() < 200_000);
        let spectrum = |array: &str, products: &Table| {
            BuiltIn::new(Array::Uniform(array.parse().unwrap())).unwrap().spectrum(
                products,
                &[],
                1.0,
                1.0,
            )
        };
        // A panel on its side has the same spectrum, with its two axes swapped.
        let cell = |row: usize, column: usize, d: usize| {
            Complex32::cis((row * d + column * column) as f32) * (9.0 / (1 + row + d) as f32)
        };
        let wide = spectrum("2x3", &Table::from_fn(24, 16, |a, d| cell(a / 6, a % 6, d)));
        let tall = spectrum("3x2", &Table::from_fn(24, 16, |a, d| cell(a % 4, a / 4, d)));
        for (at, energy) in wide.iter().enumerate() {
            let (a, d) = (at / 16, at % 16);
            assert!((tall[(a % 6 * 4 + a / 6) * 16 + d] / energy - 1.0).abs() < 1e-3);
        }
    }
}
