//! The survey's noise, as white noise and interference that is independent between turned antennas.

use qchest_core::{
    Complex32, Result,
    internal::{Table, linalg::Eigen},
};
use rayon::prelude::*;

use crate::Survey;

/// The variance of the noise that all antennas have on all of so many subcarriers.
pub(crate) fn white_noise(survey: &Survey, subcarriers: usize) -> Result<f32> {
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
        for f in 1..subcarriers {
            firsts.extend((!survey.has_same_noise(f - 1, f)).then_some(f));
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

    /// Each turned antenna's variance beyond the white noise.
    pub(super) fn variances(&self, subcarrier: usize) -> impl Iterator<Item = f32> {
        self.stretches[self.places[subcarrier]]
            .variances
            .iter()
            .map(|variance| variance - self.white)
    }

    /// Hands `take` each turned antenna's share of these `values`.
    pub(super) fn turn(
        &self,
        subcarrier: usize,
        values: &[Complex32],
        mut take: impl FnMut(usize, Complex32),
    ) {
        match &self.stretches[self.places[subcarrier]].directions {
            None => values.iter().enumerate().for_each(|(n, &value)| take(n, value)),
            Some(directions) => (0..values.len()).for_each(|n| {
                take(
                    n,
                    directions.row(n).iter().zip(values).map(|(q, value)| q.conj() * value).sum(),
                )
            }),
        }
    }

    /// Adds to the antennas' `values` what each `turned` antenna has.
    pub(super) fn add_back(
        &self,
        subcarrier: usize,
        turned: impl Iterator<Item = Complex32>,
        values: &mut [Complex32],
    ) {
        match &self.stretches[self.places[subcarrier]].directions {
            None => values.iter_mut().zip(turned).for_each(|(value, own)| *value += own),
            Some(directions) => turned.enumerate().for_each(|(n, own)| {
                values.iter_mut().zip(directions.row(n)).for_each(|(value, q)| *value += q * own)
            }),
        }
    }
}
