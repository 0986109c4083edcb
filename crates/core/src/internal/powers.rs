//! How a data set's rows differ in power, from chunks in any order.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// Classes of power per dB.
const PER_DB: f64 = 10.0;
/// From the 5th to the 95th percentile, the power of one Rayleigh path spreads over 17.7 dB.
const FADING_SPREAD_DB: f64 = 20.0;
/// Among fewer rows, fading alone can spread further.
const LEAST_FOR_SPREAD: u64 = 50;
/// Under fading, the strongest 27 % of the rows or more hold this share of the energy.
const MOST_ENERGY: f64 = 0.6;
/// So few rows decide the mean power if they hold that share.
const FEW_ROWS: f64 = 0.1;

/// A histogram of the rows' mean powers per entry.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Powers {
    zero_rows: u64,
    /// The number of rows in each class, and the sum of their powers.
    classes: BTreeMap<i32, (u64, f64)>,
}

impl Powers {
    /// Counts one row.
    pub fn add(&mut self, power: f64) {
        if power > 0.0 {
            let class = (10.0 * PER_DB * power.log10()).round() as i32;
            let (count, sum) = self.classes.entry(class).or_default();
            *count += 1;
            *sum += power;
        } else {
            self.zero_rows += 1;
        }
    }

    /// Adds the rows of another chunk.
    pub fn merge(&mut self, other: &Self) {
        self.zero_rows += other.zero_rows;
        for (class, (more, term)) in &other.classes {
            let (count, sum) = self.classes.entry(*class).or_default();
            *count += more;
            *sum += term;
        }
    }

    /// The number of all-zero rows. The other figures leave them out.
    pub fn zero_rows(&self) -> u64 {
        self.zero_rows
    }

    /// From the weakest class up: its number of rows, and their mean power.
    pub fn classes(&self) -> impl DoubleEndedIterator<Item = (u64, f64)> {
        self.classes.values().map(|&(count, sum)| (count, sum / count as f64))
    }

    /// The number of rows.
    pub fn count(&self) -> u64 {
        self.classes().map(|(count, _)| count).sum()
    }

    /// The mean power. Fails if there is no row.
    pub fn mean(&self) -> Result<f64> {
        let total: f64 = self.classes.values().map(|(_, sum)| sum).sum();
        if total > 0.0 { Ok(total / self.count() as f64) } else { Err(Error::NoSignal) }
    }

    /// The spread from the 5th to the 95th percentile, in dB.
    pub fn spread_db(&self) -> f64 {
        let ranked = |rank: u64| {
            let mut seen = 0;
            let reached = |(count, _): &(u64, f64)| {
                seen += count;
                seen > rank
            };
            self.classes().find(reached).map_or(1.0, |(_, power)| power)
        };
        let last = self.count().saturating_sub(1);
        10.0 * (ranked(last - last / 20) / ranked(last / 20)).log10()
    }

    /// The few strongest rows that hold most of the energy, if a few do: their number and their
    /// share of it.
    pub fn dominant_rows(&self) -> Option<(u64, f64)> {
        let total = self.mean().ok()? * self.count() as f64;
        let (mut rows, mut energy) = (0, 0.0);
        for (count, power) in self.classes().rev() {
            if energy >= MOST_ENERGY * total {
                break;
            }
            rows += count;
            energy += count as f64 * power;
        }
        let few = self.count() >= LEAST_FOR_SPREAD && rows as f64 <= FEW_ROWS * self.count() as f64;
        few.then_some((rows, energy / total))
    }

    /// Whether the powers differ by more than fading explains, as they do under path loss.
    pub fn are_wide(&self) -> bool {
        let spread = self.count() >= LEAST_FOR_SPREAD && self.spread_db() > FADING_SPREAD_DB;
        spread || self.dominant_rows().is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(powers: impl Iterator<Item = f64>) -> Powers {
        let mut all = Powers::default();
        powers.for_each(|power| all.add(power));
        all
    }

    #[test]
    fn rayleigh_fading_is_not_path_loss_and_outliers_are() {
        let rayleigh = || (0..2000).map(|i| -((f64::from(i) + 0.5) / 2000.0).ln());
        let mut powers = of(rayleigh().chain([0.0]));
        let spread = 10.0 * (0.05f64.ln() / 0.95f64.ln()).log10();
        assert!((powers.spread_db() - spread).abs() < 0.15 && !powers.are_wide());
        assert!((powers.mean().unwrap() - 1.0).abs() < 1e-3 && powers.zero_rows() == 1);
        powers.merge(&of([3000.0, 3000.0].into_iter()));
        let (rows, share) = powers.dominant_rows().unwrap();
        assert!(rows == 2 && (share - 0.75).abs() < 1e-3 && powers.are_wide());
    }
}
