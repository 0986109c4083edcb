//! The survey's noise, as white noise and interference that is independent between turned antennas.

use std::ops::Range;

use qchest_core::{
    Complex32, Result,
    internal::{LANES, Table, linalg::Eigen, transpose_reals},
};
use qchest_detect::internal::{Pairs, Reals};
use rayon::prelude::*;

use crate::Survey;

/// So many antennas go into lanes together.
const ANTENNAS_AT_ONCE: usize = 4;

/// The variance of the noise that all antennas have on all of so many subcarriers.
pub(super) fn white_noise(survey: &Survey, subcarriers: usize) -> Result<f32> {
    Ok(Interference::new(survey, subcarriers)?.white)
}

/// The noise along the band.
pub(super) struct Interference {
    /// The variance that all antennas have on all subcarriers.
    pub(super) white: f32,
    stretches: Vec<Stretch>,
    /// Each subcarrier's place among those.
    places: Vec<usize>,
}

/// The noise on some subcarriers.
struct Stretch {
    /// Its (N, N) eigenvectors as rows, unless it is white.
    directions: Option<Table>,
    variances: Vec<f32>,
}

impl Interference {
    pub(super) fn new(survey: &Survey, subcarriers: usize) -> Result<Self> {
        let (mut firsts, mut places) = (vec![0], vec![0]);
        let may_change = survey.may_noise_change();
        for f in 1..subcarriers {
            firsts.extend((may_change && !survey.has_same_noise(f - 1, f)).then_some(f));
            places.push(firsts.len() - 1);
        }
        let stretch = |first: usize| {
            let covariance = survey.noise_covariance(first);
            let size = covariance.rows();
            if !survey.is_coloured() {
                return Ok(Stretch {
                    directions: None,
                    variances: vec![covariance[(0, 0)].re as f32; size],
                });
            }
            let Eigen { values, vectors } = Eigen::new(&covariance)?;
            let variances = values.iter().map(|&value| value.max(0.0) as f32).collect();
            Ok(Stretch { directions: Some(Table::of(&vectors).transposed()), variances })
        };
        let stretches: Vec<Stretch> = firsts.into_par_iter().map(stretch).collect::<Result<_>>()?;
        let white = stretches
            .iter()
            .flat_map(|stretch| &stretch.variances)
            .copied()
            .fold(f32::MAX, f32::min);
        Ok(Self { white, stretches, places })
    }

    /// Adds each turned antenna's variance beyond the white noise, on a tile's subcarriers.
    #[inline(always)]
    pub(super) fn add_variances(&self, band: Range<usize>, sums: &mut [Reals]) {
        if self.stretches.len() > 1 || self.is_turned() {
            for (lane, &place) in self.places[band].iter().enumerate() {
                sums.iter_mut()
                    .zip(&self.stretches[place].variances)
                    .for_each(|(sum, variance)| sum.0[lane] += variance - self.white);
            }
        }
    }

    fn is_turned(&self) -> bool {
        self.stretches[0].directions.is_some()
    }

    /// Takes the (subcarriers, N) values of a tile to each turned antenna's lanes.
    #[inline(always)]
    pub(super) fn turn(&self, band: Range<usize>, values: &[Complex32], turned: &mut [Pairs]) {
        let antennas = turned.len();
        if !self.is_turned() {
            for (group, turned) in turned.chunks_mut(ANTENNAS_AT_ONCE).enumerate() {
                let mut parts = [[[0.0; LANES]; 2]; ANTENNAS_AT_ONCE];
                let from = bytemuck::cast_slice(&values[group * ANTENNAS_AT_ONCE..]);
                let to = (bytemuck::cast_slice_mut(&mut parts), LANES);
                transpose_reals((from, 2 * antennas), to, [band.len(), 2 * turned.len()]);
                for (turned, [re, im]) in turned.iter_mut().zip(parts) {
                    *turned = Pairs { re: Reals(re), im: Reals(im) };
                }
            }
            return;
        }
        turned.fill(Pairs::default());
        for (lane, (directions, values)) in
            self.directions(band).zip(values.chunks_exact(antennas)).enumerate()
        {
            for (n, turned) in turned.iter_mut().enumerate() {
                turned.set(
                    lane,
                    directions.row(n).iter().zip(values).map(|(q, value)| q.conj() * value).sum(),
                );
            }
        }
    }

    /// Adds to the (subcarriers, N) values of a tile what each `turned` antenna has.
    pub(super) fn add_back(&self, band: Range<usize>, turned: &[Pairs], values: &mut [Complex32]) {
        let antennas = turned.len();
        if !self.is_turned() {
            for (group, turned) in turned.chunks(ANTENNAS_AT_ONCE).enumerate() {
                let mut parts = [[[0.0; LANES]; 2]; ANTENNAS_AT_ONCE];
                parts.iter_mut().zip(turned).for_each(|(to, from)| *to = [from.re.0, from.im.0]);
                let mut rows = [[Complex32::ZERO; ANTENNAS_AT_ONCE]; LANES];
                let to = (bytemuck::cast_slice_mut(&mut rows), 2 * ANTENNAS_AT_ONCE);
                let from = (bytemuck::cast_slice(&parts), LANES);
                transpose_reals(from, to, [2 * ANTENNAS_AT_ONCE, LANES]);
                for (row, own) in values.chunks_exact_mut(antennas).zip(&rows[..band.len()]) {
                    let row = row[group * ANTENNAS_AT_ONCE..].iter_mut();
                    row.zip(own).for_each(|(value, own)| *value += own);
                }
            }
            return;
        }
        let rows = values.chunks_exact_mut(antennas).enumerate();
        for ((lane, row), directions) in rows.zip(self.directions(band)) {
            for (n, own) in turned.iter().enumerate() {
                row.iter_mut()
                    .zip(directions.row(n))
                    .for_each(|(value, q)| *value += q * own.get(lane));
            }
        }
    }

    /// Each subcarrier's, if the antennas are turned.
    fn directions(&self, band: Range<usize>) -> impl Iterator<Item = &Table> {
        self.places[band].iter().filter_map(|&place| self.stretches[place].directions.as_ref())
    }
}
