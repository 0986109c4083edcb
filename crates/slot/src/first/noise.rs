//! The noise, from the delays that hold no path.

use std::ops::Range;

use qchest_core::{
    Complex32, Result,
    internal::{Eigenbasis, LANES, Reused, refill, restart, row_power, simd},
};
use qchest_wideband::{
    Interference, LEAST_CHANGE, LEAST_NOISE_FOR_COLOUR, LEAST_PIECE, LEAST_SHARE,
    evidence::{CHANCE_ERRORS, NOISE_UNCERTAINTY, believed, evident},
};

use super::{
    Given, Piece,
    combs::{Comb, Combs, Strand},
    delays::{Bins, pooled},
};

/// The delays are weighed in so many blocks.
pub(super) const BLOCKS: usize = LANES;
/// The quietest of several choices lies about so many standard errors below the noise.
const ERRORS_OF_CHOICE: f32 = 1.1;
/// The extension, which is fitted to the noise too, takes about so many of its values.
const VALUES_OF_FIT: f32 = 2.0;
/// A comb gives about so many samples of the noise, and so many more for each antenna.
const SAMPLES: [usize; 2] = [192, 8];
/// So many elements without a pilot are looked at.
const MOST_FREE: usize = 48;
/// The noise is at least this share of the signal, which is an SNR of 60 dB.
const LEAST_NOISE_SHARE: f32 = 1e-6;
/// With more than so many times the noise that is told, what the delays show is something else.
const MOST_OVER_TOLD: f32 = 1.5;
/// A lone pilot shows no noise, and is taken to have this share of it.
const BLIND_NOISE_SHARE: f32 = 0.01;

/// The half of some delays that has the least power.
pub(super) struct Quietest {
    /// Its first block.
    pub(super) first: usize,
    /// Each block's mean power.
    levels: [f32; BLOCKS],
}

pub(super) fn quietest(powers: &[f32]) -> Quietest {
    let size = powers.len() / BLOCKS;
    let levels = std::array::from_fn(|block| {
        powers[block * size..][..size].iter().sum::<f32>() / size as f32
    });
    let sum =
        |first: usize| (first..first + BLOCKS / 2).map(|block| levels[block % BLOCKS]).sum::<f32>();
    let (first, _) = (0..BLOCKS)
        .map(|first| (first, sum(first)))
        .fold((0, f32::MAX), |best, own| if own.1 < best.1 { own } else { best });
    Quietest { first, levels }
}

impl Quietest {
    /// The share of a comb's columns that are independent there, by how far their mean `powers` scatter, `each` of which is over so many
    /// bins. Interference and floors are
    /// alike in several.
    pub(super) fn independence(
        &self,
        (powers, each): (&[f32], f32),
        bins: &Bins,
        antennas: usize,
    ) -> f32 {
        let (width, columns) = (bins.size / BLOCKS, (bins.bursts * antennas) as f32);
        let own = self.blocks(bins, antennas).flat_map(|block| &powers[block * width..][..width]);
        let [count, sum, squares] = own.fold([0.0; 3], |[count, sum, squares], own| {
            let own = own / powers[self.first * width].max(f32::MIN_POSITIVE);
            [count + 1.0, sum + own, squares + own * own]
        });
        let slack = 1.0 + 0.5 * CHANCE_ERRORS as f32 / (count * bins.density()).sqrt();
        (slack / each / (count * squares / (sum * sum) - 1.0).max(f32::EPSILON))
            .min(columns)
            .max(1.0)
            / columns
    }

    /// Its blocks without those that hold a path.
    fn blocks(
        &self,
        bins: &Bins,
        antennas: usize,
    ) -> impl Iterator<Item = usize> + Clone + use<'_> {
        // Interference may be alike on all antennas.
        let values = bins.pilots / BLOCKS as f32 * (bins.bursts * antennas.min(2)) as f32;
        let half = (self.first..self.first + BLOCKS / 2).map(|block| block % BLOCKS);
        let mut sorted: [f32; BLOCKS / 2] =
            std::array::from_fn(|index| self.levels[(self.first + index) % BLOCKS]);
        sorted.sort_unstable_by(f32::total_cmp);
        let most = sorted[BLOCKS / 4]
            * (1.0 + 2.0 * NOISE_UNCERTAINTY as f32 + CHANCE_ERRORS as f32 / values.sqrt());
        half.filter(move |&block| self.levels[block] <= most || most.is_nan())
    }
}

/// What one comb shows of the noise on an element.
#[derive(Clone, Default)]
pub(super) struct Quiet {
    /// Its (N, samples) among those of all combs, and how many independent ones those count for.
    pub(super) samples: Range<usize>,
    pub(super) count: f32,
    pub(super) level: f32,
    /// The power of the channel in those delays, which is its *floor*.
    pub(super) floor: f32,
}

/// The samples of all combs, and the memory for pooling them.
#[derive(Default)]
pub(super) struct Noise {
    pub(super) samples: Reused<Complex32>,
    /// Whether the samples have a colour anywhere, and whether they are then the noise that is told to be white.
    pub(super) has_colour: bool,
    pub(super) is_told_wrong: bool,
    powers: Vec<f32>,
    order: Vec<usize>,
    scatter: Vec<Complex32>,
    variances: Vec<f32>,
}

impl Noise {
    /// For a slot of so many combs, with up to so many bins.
    pub(super) fn restart(&mut self, combs: usize, antennas: usize, bins: usize) {
        self.samples.restart(2 * combs * antennas * (SAMPLES[0] + SAMPLES[1] * antennas));
        restart(&mut self.powers, bins);
        restart(&mut self.order, combs);
        restart(&mut self.scatter, antennas * antennas);
        restart(&mut self.variances, antennas);
    }

    /// Takes samples from a comb's `columns`. What neighbouring bursts have in common there is channel, and is taken out. The level
    /// is at least the ADCs' `distortion`.
    pub(super) fn listen(&mut self, bins: &Bins, columns: &[Complex32], distortion: f32) -> Quiet {
        let (size, bursts, width) = (bins.size, bins.bursts, bins.size / BLOCKS);
        let (antennas, powers) =
            (columns.len() / size / bursts, pooled(columns, size, &mut self.powers));
        let (quietest, least) =
            (quietest(powers), LEAST_NOISE_SHARE * simd::sum(powers) / size as f32);
        let blocks = quietest.blocks(bins, antennas);
        let independent = ((blocks.clone().count() * width) as f32 * bins.density()).max(1.0);
        let quiet = blocks.clone().map(|block| quietest.levels[block]).sum::<f32>()
            / blocks.clone().count() as f32;

        let independence = quietest.independence((powers, 1.0), bins, antennas);

        let most = SAMPLES[0] + SAMPLES[1] * antennas;
        let step = ((0.5 / bins.density()) as usize)
            .max((blocks.clone().count() * width * bursts).div_ceil(most))
            .max(1);
        let places = blocks.flat_map(|block| block * width..(block + 1) * width).step_by(step);
        let (each, start) = (places.clone().count(), self.samples.len());
        let samples = self.samples.add(antennas * bursts * each);
        for (column, values) in columns.chunks_exact(size).enumerate() {
            let own = &mut samples[(column % antennas * bursts + column / antennas) * each..];
            own.iter_mut().zip(places.clone()).for_each(|(to, bin)| *to = values[bin]);
        }
        let mut count = independent.min(each as f32) * bursts as f32;

        let burst = |index: usize| &columns[index * antennas * size..][..antennas * size];
        let mut turns = [Complex32::ONE; qchest_wideband::MOST_BURSTS];
        let (mut alike, energy) =
            (0.0, row_power(samples) as f32 * (antennas * each * (bursts - 1)) as f32);
        for index in 1..bursts {
            turns[index] = Complex32::cis(simd::inner(burst(index), burst(index - 1)).arg());
            for own in samples.chunks_exact(bursts * each) {
                let (earlier, later) = own[(index - 1) * each..][..2 * each].split_at(each);
                alike += (simd::inner(later, earlier) * turns[index].conj()).re
                    / energy.max(f32::MIN_POSITIVE);
            }
        }
        let values = count * (antennas as f32 * independence).max(1.0);
        let chance = (2.0 / values).sqrt() * (1.0 - alike * alike);
        let share = evident(alike.clamp(0.0, 1.0), chance);
        let scale = ((1.0 + ERRORS_OF_CHOICE / values.sqrt() + VALUES_OF_FIT / values)
            / (1.0 + share * share))
            .sqrt();
        for own in samples.chunks_exact_mut(bursts * each) {
            for at in 0..each {
                let second =
                    own.get(each + at).map_or(Complex32::ZERO, |second| second * turns[1].conj());
                for index in (1..bursts).rev() {
                    own[index * each + at] = (own[index * each + at]
                        - share * turns[index] * own[(index - 1) * each + at])
                        * scale;
                }
                own[at] = (own[at] - share * second) * scale;
            }
        }
        count *= 1.0 - share * share / bursts as f32;
        if bins.pilots * bursts as f32 <= 1.0 {
            samples.iter_mut().for_each(|own| *own *= BLIND_NOISE_SHARE.sqrt());
        }
        let level =
            (row_power(samples) as f32).max(least).max(distortion).max(f32::MIN_POSITIVE.sqrt());
        Quiet {
            samples: start..self.samples.len(),
            count,
            level,
            floor: (share - chance).max(0.0) * quiet,
        }
    }

    /// One burst cannot tell a floor from noise, but elements that are left empty can.
    pub(super) fn heed_empty_elements(
        &mut self,
        given: &Given,
        combs: &Combs,
        (comb, strand): (&Comb, &Strand),
        quiet: &mut Quiet,
    ) {
        let (antennas, s) = (given.heard.antennas, given.pilots.symbols()[strand.row]);
        let (values, mut energy, mut count) =
            (given.heard.symbol(given.pilots, strand.row), 0.0, 0.0f32);
        for f in comb.span.clone().step_by((comb.span.len() / MOST_FREE) | 1) {
            if combs.is_free(given.pilots, strand.row, f)
                && (0..given.pilots.users()).all(|user| given.grid.data(user, s, f) == 0.0)
            {
                energy +=
                    values[f * antennas..][..antennas].iter().map(Complex32::norm_sqr).sum::<f32>();
                count += antennas as f32;
            }
        }
        // Elements that were filled with zeros say nothing, and the ADCs' distortion follows the comb.
        let most = (energy / count).max(2.0 * given.distortion)
            * (2.0 + 2.0 * CHANCE_ERRORS as f32 / count.sqrt());
        if energy > 0.0 && most < quiet.level {
            let share = (energy / count).max(given.distortion).max(LEAST_NOISE_SHARE * quiet.level)
                / quiet.level;
            self.samples[quiet.samples.clone()].iter_mut().for_each(|own| *own *= share.sqrt());
            (quiet.floor, quiet.level) =
                (quiet.floor + (1.0 - share) * quiet.level, share * quiet.level);
        }
    }

    /// Writes the noise along the band. The pieces whose bands overlap share one covariance.
    pub(super) fn pool(
        &mut self,
        given: &Given,
        pieces: &[Piece],
        eigen: &mut Eigenbasis,
        found: &mut Interference,
    ) -> Result<()> {
        let antennas = given.heard.antennas;
        found.restart(antennas, pieces.len().max(2 * given.pilots.users()));
        (self.has_colour, self.is_told_wrong) = (false, false);
        let mut told = None;
        if let Some(shares) = given.noise {
            let variance = |n: usize| shares[n] * given.thermal + given.distortion;
            if (0..antennas).any(|n| (variance(n) / variance(0) - 1.0).abs() > 0.01) {
                found.add(
                    0,
                    |n| variance(n).max(LEAST_SHARE as f32 * given.thermal),
                    |i, n| f32::from(i == n).into(),
                );
                return Ok(());
            }
            told = Some(variance(0));
        }
        let mean = |some: &[usize]| {
            let all = || some.iter().map(|&at| &pieces[at].quiet);
            let count: f32 = all().map(|own| own.count).sum();
            (all().map(|own| own.count * own.level).sum::<f32>() / count, count)
        };
        refill(&mut self.order, 0..pieces.len())
            .sort_unstable_by_key(|&at| (pieces[at].band.start, at));
        let (mut rest, usual) = (&self.order[..], mean(&self.order).0);
        while let Some(&first) = rest.first() {
            let (start, mut end, mut taken) = (pieces[first].band.start, pieces[first].band.end, 1);
            while let Some(next) = rest
                .get(taken)
                .map(|&at| &pieces[at].band)
                .filter(|next| next.start + LEAST_PIECE.min(next.len() / 2) < end)
            {
                (end, taken) = (end.max(next.end), taken + 1);
            }
            let (group, start) =
                (&rest[..taken], if rest.len() == pieces.len() { 0 } else { start });
            rest = &rest[taken..];

            let (level, count) = mean(group);
            let scatter = refill(
                &mut self.scatter,
                std::iter::repeat_n(Complex32::ZERO, antennas * antennas),
            );
            for Quiet { samples, count: own, .. } in group.iter().map(|&at| &pieces[at].quiet) {
                let each = samples.len() / antennas;
                add_gram(
                    &self.samples[samples.clone()],
                    own / (count * each as f32 * level),
                    scatter,
                );
            }
            let shows_colour = is_coloured(scatter, count);
            let has_colour =
                shows_colour && level > LEAST_NOISE_FOR_COLOUR as f32 * given.distortion;
            self.has_colour |= shows_colour;
            self.is_told_wrong |=
                has_colour && told.is_some_and(|told| level < MOST_OVER_TOLD * told);
            if has_colour && told.is_none() {
                let (values, basis) = eigen.of(scatter)?;
                let variances =
                    refill(&mut self.variances, values.iter().map(|&own| own.max(0.0) as f32));
                level_chance_ones(variances, count);
                found.add(start, |i| level * variances[i], |i, n| basis.row(i)[n].conj());
            } else {
                found.add_white(
                    start,
                    told.unwrap_or_else(|| towards(usual, level, count * antennas as f32)),
                );
            }
        }
        Ok(())
    }
}

/// The `usual` level of noise, as far as so many `values` do not bear out their `own`.
pub(super) fn towards(usual: f32, own: f32, values: f32) -> f32 {
    let chance = NOISE_UNCERTAINTY as f32 + 0.75 * CHANCE_ERRORS as f32 / values.sqrt();
    let gap = (own / usual).ln();
    if gap.abs() < 0.5 * chance { usual } else { usual * evident(gap, chance).exp() }
}

/// Adds the inner products of some equally long `rows`, times a factor, to a square matrix.
pub(super) fn add_gram(rows: &[Complex32], factor: f32, gram: &mut [Complex32]) {
    let size = gram.len().isqrt();
    let row = |i: usize| &rows[i * (rows.len() / size)..][..rows.len() / size];
    for i in 0..size {
        for j in 0..=i {
            gram[i * size + j] += factor * simd::inner(row(i), row(j));
            gram[j * size + i] = gram[i * size + j].conj();
        }
    }
}

/// Whether a covariance from so many `samples` is further from white than chance makes it, and far enough to count.
fn is_coloured(scatter: &[Complex32], samples: f32) -> bool {
    let antennas = scatter.len().isqrt();
    let level = f64::from(scatter.iter().step_by(antennas + 1).map(|own| own.re).sum::<f32>())
        / antennas as f64;
    let change = row_power(scatter) * scatter.len() as f64 / (level * level) - antennas as f64;
    level > 0.5
        && believed(f64::from(samples) * change, scatter.len() as f64) * change
            > LEAST_CHANGE * antennas as f64
}

/// Gives their mean to the eigenvalues that lie where so many `samples` of white noise scatter theirs (Marchenko and Pastur).
/// None may be negative.
fn level_chance_ones(values: &mut [f32], samples: f32) {
    let (mut most, mut count) = (f32::MAX, values.len());
    let (mean, spare, ratio) = loop {
        let rest = || values.iter().copied().filter(|own| *own < most);
        let spare = (samples - (values.len() - count) as f32).max(0.5);
        let (mean, ratio) =
            (rest().sum::<f32>() / count as f32 * samples / spare, count as f32 / spare);
        let top = rest().fold(0.0, f32::max);
        if top <= mean * (1.0 + ratio.sqrt()).powi(2) || spare < 2.0 || rest().all(|own| own == top)
        {
            break (mean, spare, ratio);
        }
        (count, most) = (rest().filter(|own| *own < top).count(), top);
    };
    let least = 0.8 * mean * (1.0 - ratio.sqrt()).max(0.0).powi(2);
    // Directions that are themselves estimates let some of the interference through.
    let leak = samples / spare;
    for value in values.iter_mut().filter(|own| **own < most) {
        let own = if *value < least && ratio < 1.0 { *value / (1.0 - ratio) } else { mean };
        *value = (own * leak).max(LEAST_SHARE as f32);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn eigenvalues_within_chance_are_levelled_and_an_interferers_is_kept() {
        let mut values = [0.9, 30.0, 1.1, 0.01, 1.0, 1.05, 0.95, 1.0];
        level_chance_ones(&mut values, 100.0);
        assert!(values[1] == 30.0 && values[3] < 0.02);
        assert!(
            [2, 4, 5, 6, 7].iter().all(|&at| values[at] == values[0])
                && (values[0] - 0.9).abs() < 0.1
        );
    }
}
