//! What one pass over a set of channels shows to be doubtful.

use qchest_core::{
    Complex32, Complex64, SampleSource, SampleView,
    internal::{Powers, row_power, widen},
};

use crate::Advice;

/// From this share of the power on, a mean that all entries share is taken for an offset.
const LEAST_OFFSET_SHARE: f64 = 0.2;
/// From this share on, any other mean is worth a warning.
const LEAST_MEAN_SHARE: f64 = 0.1;
/// A mean must have so many times the energy that chance gives it.
const LEAST_OVER_CHANCE: f64 = 10.0;
/// Parts that take no more values look like labels. That is 5 bits; beyond, distortion does a fit little harm.
const MOST_LEVELS: usize = 32;
/// Each value must occur so many times on average.
const LEAST_REPEATS: usize = 8;

/// Sums over rows of channels.
#[derive(Default)]
pub(crate) struct Glance {
    pub(crate) powers: Powers,
    /// For each entry. A channel has no preferred phase, so they are small.
    sums: Vec<Complex64>,
    levels: Distinct,
}

impl Glance {
    pub(crate) fn add(&mut self, rows: &SampleView) {
        self.sums.resize(rows.width(), Complex64::ZERO);
        self.levels.add(rows.as_slice());
        for row in rows.rows() {
            self.powers.add(row_power(row));
            self.sums.iter_mut().zip(row).for_each(|(sum, &h)| *sum += widen(h));
        }
    }

    pub(crate) fn advice(&self) -> Vec<Advice> {
        let (rows, width) = (self.powers.count() as f64, self.sums.len() as f64);
        let share =
            |energy: f64| self.powers.mean().map_or(0.0, |power| energy / (rows * rows * power));
        let common = share((self.sums.iter().sum::<Complex64>() / width).norm_sqr());
        let mut energies = Vec::from_iter(self.sums.iter().map(Complex64::norm_sqr));
        let own = share(energies.iter().sum::<f64>() / width);
        // The median entry must show it, since a few may hold anything, as null carriers do.
        energies.sort_by(f64::total_cmp);
        let usual = energies.get(energies.len() / 2).map_or(0.0, |&energy| share(energy));
        let is_clear = |share: f64, least: f64| {
            share > least
                && share * rows > LEAST_OVER_CHANCE
                && self.powers.dominant_rows().is_none()
        };
        let mean = match is_clear(common, LEAST_OFFSET_SHARE) {
            true => Some(Advice::CommonOffset { share: common }),
            false => is_clear(usual, LEAST_MEAN_SHARE).then_some(Advice::ClearMean { share: own }),
        };
        Advice::on_powers(&self.powers)
            .into_iter()
            .chain(mean)
            .chain(self.levels.advice())
            .collect()
    }
}

/// The values that real and imaginary parts take, until they are too many for labels.
#[derive(Default)]
pub(crate) struct Distinct {
    values: Vec<f32>,
    parts: usize,
}

impl Distinct {
    pub(crate) fn add(&mut self, values: &[Complex32]) {
        self.parts += 2 * values.len();
        for part in bytemuck::cast_slice::<_, f32>(values) {
            if self.values.len() > MOST_LEVELS {
                return;
            }
            if !self.values.contains(part) {
                self.values.push(*part);
            }
        }
    }

    pub(crate) fn advice(&self) -> Option<Advice> {
        let levels = self.values.len();
        let are_few = (2..=MOST_LEVELS).contains(&levels) && self.parts >= LEAST_REPEATS * levels;
        are_few.then_some(Advice::LikeLabels { levels })
    }
}
