//! A slot's noise as a detector takes it: white noise, and interference that is independent between turned antennas.

use std::ops::Range;

use qchest_core::{
    Complex32, Complex64, Matrix, Result,
    internal::{
        linalg::{self, Eigen},
        narrow, restart, widen,
    },
};
use rayon::prelude::*;

use crate::Survey;

/// The noise on each *stretch* of the band.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Interference {
    antennas: usize,
    /// Each stretch's first subcarrier.
    starts: Vec<usize>,
    /// (stretches, N) variances, and (stretches, N, N) eigenvectors unless all stretches are white.
    variances: Vec<f32>,
    directions: Vec<Complex32>,
    white: f32,
}

impl Interference {
    /// That which a survey's own covariances have on so many subcarriers.
    pub fn of(survey: &Survey, subcarriers: usize) -> Result<Self> {
        let (may_change, is_coloured) = (survey.may_noise_change(), survey.is_coloured());
        let is_start = |&f: &usize| f == 0 || (may_change && !survey.has_same_noise(f - 1, f));
        let (starts, mut found) =
            (Vec::from_iter((0..subcarriers).filter(is_start)), Self::default());
        found.restart(survey.noise_variances.len(), 0);
        if !is_coloured {
            starts
                .iter()
                .for_each(|&f| found.add_white(f, survey.noise_covariance(f)[(0, 0)].re as f32));
            return Ok(found);
        }
        let eigens: Vec<Eigen> = starts
            .par_iter()
            .map(|&f| Eigen::new(&survey.noise_covariance(f)))
            .collect::<Result<_>>()?;
        for (start, Eigen { values, vectors }) in starts.into_iter().zip(eigens) {
            found.add(start, |i| values[i].max(0.0) as f32, |i, n| narrow(vectors[(n, i)]));
        }
        Ok(found)
    }

    /// With no stretch, and room for so many.
    pub fn restart(&mut self, antennas: usize, stretches: usize) {
        (self.antennas, self.white) = (antennas, f32::MAX);
        restart(&mut self.starts, stretches);
        restart(&mut self.variances, stretches * antennas);
        restart(&mut self.directions, stretches * antennas * antennas);
    }

    /// Adds a stretch of white noise from this subcarrier on.
    pub fn add_white(&mut self, start: usize, variance: f32) {
        if self.is_turned() {
            return self.add(start, |_| variance, |i, n| f32::from(i == n).into());
        }
        if self.variances.last() != Some(&variance) {
            self.starts.push(start);
            self.variances.extend(std::iter::repeat_n(variance, self.antennas));
            self.white = self.white.min(variance);
        }
    }

    /// Adds one with the `variance` of each eigenvector, and each one's `entry` at each antenna.
    pub fn add(
        &mut self,
        start: usize,
        variance: impl Fn(usize) -> f32,
        entry: impl Fn(usize, usize) -> Complex32,
    ) {
        let (antennas, size) = (self.antennas, self.antennas * self.antennas);
        let of_white = self.directions.len()..self.starts.len() * size;
        self.directions
            .extend(of_white.map(|at| Complex32::from(f32::from(at % size % (antennas + 1) == 0))));
        self.directions.extend((0..size).map(|at| entry(at / antennas, at % antennas)));
        self.starts.push(start);
        self.variances.extend((0..antennas).map(&variance));
        self.white = (0..antennas).map(variance).fold(self.white, f32::min);
    }

    /// Replaces all by white noise.
    pub fn make_white(&mut self, variance: f32) {
        self.restart(self.antennas, 1);
        self.add_white(0, variance);
    }

    /// The variance that all antennas have on all subcarriers.
    pub fn white(&self) -> f32 {
        self.white
    }

    /// Whether there is no other noise.
    #[inline]
    pub fn is_white(&self) -> bool {
        self.starts.len() == 1 && !self.is_turned()
    }

    /// Whether the stretches have eigenvectors of their own.
    #[inline]
    pub fn is_turned(&self) -> bool {
        !self.directions.is_empty()
    }

    /// The variances and any (N, N) eigenvectors at a subcarrier.
    pub fn at(&self, subcarrier: usize) -> (&[f32], &[Complex32]) {
        self.stretch(self.starts.partition_point(|&start| start <= subcarrier).max(1) - 1)
    }

    /// The same for each stretch in a `band`, with the places that it has there.
    #[inline(always)]
    pub fn within(
        &self,
        band: Range<usize>,
    ) -> impl Iterator<Item = (Range<usize>, (&[f32], &[Complex32]))> {
        let [first, end] =
            [band.start, band.end - 1].map(|f| self.starts.partition_point(|&start| start <= f));
        (first - 1..end).map(move |index| {
            let end = self.starts.get(index + 1).map_or(band.end, |&next| next.min(band.end));
            (self.starts[index].saturating_sub(band.start)..end - band.start, self.stretch(index))
        })
    }

    #[inline(always)]
    fn stretch(&self, index: usize) -> (&[f32], &[Complex32]) {
        let (antennas, size) = (self.antennas, self.antennas * self.antennas);
        (
            &self.variances[index * antennas..][..antennas],
            self.directions.get(index * size..(index + 1) * size).unwrap_or_default(),
        )
    }

    /// The (N, N) covariance at a subcarrier, unless it has no stretch.
    pub(crate) fn covariance(&self, subcarrier: usize) -> Option<Matrix> {
        self.starts.first()?;
        let (variances, directions) = self.at(subcarrier);
        let entry = |i: usize, j: usize| -> Complex64 {
            let term = |(row, variance): (&[Complex32], &f32)| {
                widen(row[i] * row[j].conj()) * f64::from(*variance)
            };
            match directions {
                [] => (f64::from(variances[0]) * f64::from(i == j)).into(),
                _ => directions.chunks_exact(self.antennas).zip(variances).map(term).sum(),
            }
        };
        Some(linalg::hermitian(self.antennas, entry))
    }

    /// Changes all its variances alike.
    pub fn map(&mut self, change: impl Fn(f32) -> f32) {
        self.variances.iter_mut().chain([&mut self.white]).for_each(|own| *own = change(*own));
    }
}
