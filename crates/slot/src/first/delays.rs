//! Between a comb's pilots and its delays, by FFTs of a few sizes.

use std::f64::consts::TAU;

use qchest_core::{
    Complex32,
    internal::{Reused, refill, restart, simd, write_turns},
};
use qchest_wideband::EARLY_SHARE;

use super::{
    Given,
    combs::{Comb, Strand},
    extend::{Extension, REACH},
    noise::{BLOCKS, quietest},
    strands::write_looks,
};
use crate::plans::Plans;

/// A strand gets at least so many values more.
const LEAST_EXTENSION: usize = 16;
/// The delays end so far into their quietest half, since echoes come late.
const CUT_SHARE: f32 = 0.75;

/// The delays of a comb. Each of its (bursts, N) columns has so many *bins*, and in each the noise of one element.
#[derive(Clone, Default)]
pub(super) struct Bins {
    pub(super) size: usize,
    pub(super) bursts: usize,
    /// Where its columns start among those of all combs.
    pub(super) start: usize,
    /// The first bin's delay, in bins, and the number of bins that a whole symbol has.
    pub(super) first: i64,
    pub(super) in_symbol: usize,
    /// The subcarrier at which all delays have the phase zero.
    pub(super) origin: usize,
    /// The mean number of pilots in a strand.
    pub(super) pilots: f32,
    /// A burst's power on a subcarrier, over its mean power in the bins.
    pub(super) unit: f32,
    /// The noise that the extension adds to a column, in independent values.
    pub(super) carried: f32,
}

impl Bins {
    /// How many independent values one bin counts for.
    pub(super) fn density(&self) -> f32 {
        self.pilots / self.size as f32
    }

    /// That of a place among them, as a share of the symbol.
    pub(super) fn delay(&self, bin: f32) -> f32 {
        (self.first as f32 + bin) / self.in_symbol as f32
    }
}

/// The plans and the memory for that.
#[derive(Default)]
pub(super) struct Transforms {
    plans: Plans,
    lines: Reused<Complex32>,
    ramp: Reused<Complex32>,
    powers: Vec<f32>,
    extension: Box<Extension>,
}

/// The sizes that are planned ahead, in order. All are whole blocks.
fn sizes() -> impl Iterator<Item = usize> {
    [2, 3]
        .into_iter()
        .chain((0..).flat_map(|shift| (4..8).map(move |own| own << shift)))
        .map(|own| own * BLOCKS)
}

fn is_planned(size: usize) -> bool {
    size >> size.trailing_zeros() < 8
}

impl Transforms {
    /// Plans for all usual combs on so many subcarriers, so that none has to wait for its plan.
    pub(super) fn plan(&mut self, subcarriers: usize) {
        self.plans.plan(sizes(), most_values(subcarriers));
    }

    /// Adds a comb's columns to those of `all` others.
    pub(super) fn add_delays(
        &mut self,
        given: &Given,
        (comb, strands): (&Comb, &[Strand]),
        all: &mut Reused<Complex32>,
    ) -> Bins {
        let (antennas, most) =
            (given.heard.antennas, strands.iter().map(|own| own.count).max().unwrap_or(0));
        let least = (most + (2 * most).clamp(LEAST_EXTENSION, REACH))
            .max((comb.band.len() + BLOCKS).div_ceil(comb.gap));
        let suits =
            |size: usize| size >= least && (is_planned(size * comb.gap) || !is_planned(comb.gap));
        let size = sizes().find(|&size| suits(size)).unwrap_or(least);

        let room = most_values(given.pilots.subcarriers());
        self.lines.restart(given.pilots.symbols().len() * antennas * room);
        let (lines, mut gain) = (self.lines.resize(strands.len() * antennas * size), 0.0);
        for (strand, lines) in strands.iter().zip(lines.chunks_exact_mut(antennas * size)) {
            gain += write_looks(given, (comb, strand), lines) / strands.len() as f32;
        }
        let carried = self.extension.extend(lines, size, |column| strands[column / antennas].count);
        self.plans.of(size).inverse(lines);

        restart(&mut self.powers, room);
        let (bursts, in_symbol) = (strands[strands.len() - 1].burst + 1, size * comb.gap);
        let first = match given.told.delay_ranges.get(comb.user) {
            Some([first, last]) => {
                (0.5 * ((first + last) * in_symbol as f64 - size as f64)).round() as i64
            }
            None => first_delay(pooled(lines, size, &mut self.powers)),
        };
        let pilots = strands.iter().map(|own| own.count as f32).sum::<f32>() / strands.len() as f32;
        let (origin, unit) = (
            comb.band.start - comb.band.start % BLOCKS,
            gain * bursts as f32 / strands.len() as f32,
        );
        let bins = Bins {
            size,
            bursts,
            start: all.len(),
            first,
            in_symbol,
            origin,
            pilots,
            unit,
            carried,
        };

        // In each bin, a strand is turned by that delay over its distance from the origin.
        let (columns, wrap) =
            (all.add(bursts * antennas * size), first.rem_euclid(size as i64) as usize);
        columns.fill(Complex32::ZERO);
        self.ramp.restart(room);
        let ramp = self.ramp.resize(size);
        for (strand, lines) in strands.iter().zip(lines.chunks_exact(antennas * size)) {
            let angle = TAU * (strand.first as f64 - origin as f64) / in_symbol as f64;
            let count = strands.iter().filter(|other| other.burst == strand.burst).count();
            let start = Complex32::from_polar(
                (count as f32 * (pilots * unit).sqrt()).recip(),
                (angle * first as f64 % TAU) as f32,
            );
            write_turns(angle, ramp);
            ramp.iter_mut().for_each(|turn| *turn *= start);
            for (sums, line) in columns[strand.burst * antennas * size..]
                .chunks_exact_mut(size)
                .zip(lines.chunks_exact(size))
            {
                simd::add_products::<false>(sums, ramp, &line[wrap..]);
                simd::add_products::<false>(&mut sums[size - wrap..], &ramp[size - wrap..], line);
            }
        }
        bins
    }

    /// The channel on each subcarrier from the origin on, from the sum of some `columns` times their factors.
    pub(super) fn along_band<'a>(
        &mut self,
        bins: &Bins,
        columns: impl Iterator<Item = (Complex32, &'a [Complex32])> + Clone,
    ) -> &mut [Complex32] {
        let scale = (bins.pilots * bins.unit).sqrt() / bins.size as f32;
        let (line, sum) = (self.lines.resize(bins.in_symbol), self.ramp.resize(bins.size));
        simd::write_sum(sum, columns.map(|(factor, column)| (factor * scale, column)));
        let start = bins.first.rem_euclid(bins.in_symbol as i64) as usize;
        let (early, late) = sum.split_at(bins.size.min(bins.in_symbol - start));
        line.fill(Complex32::ZERO);
        line[start..][..early.len()].copy_from_slice(early);
        line[..late.len()].copy_from_slice(late);
        self.plans.of(bins.in_symbol).forward(line);
        line
    }
}

/// The most values that the strands of one symbol take on so many subcarriers, with a period of up to 16.
pub(super) fn most_values(subcarriers: usize) -> usize {
    2 * (subcarriers + 16 * REACH)
}

/// The mean power of some columns in each of their bins.
pub(super) fn pooled<'a>(
    columns: &[Complex32],
    size: usize,
    powers: &'a mut Vec<f32>,
) -> &'a mut [f32] {
    let (powers, each) =
        (refill(powers, std::iter::repeat_n(0.0, size)), size as f32 / columns.len() as f32);
    columns.chunks_exact(size).for_each(|column| simd::add_powers(powers, each, column));
    powers
}

/// Delays lie on a circle. This cuts it where it is quiet, and puts the strongest near zero.
fn first_delay(powers: &[f32]) -> i64 {
    let (size, top) = (powers.len() as i64, simd::largest(powers));
    let strongest = powers.iter().position(|own| *own == top).unwrap_or(0) as i64;
    let cut = (quietest(powers).first as f32 + CUT_SHARE * (BLOCKS / 2) as f32) as i64 * size
        / BLOCKS as i64;
    let early = (EARLY_SHARE * size as f64) as i64;
    (strongest + early).rem_euclid(size) - early - (strongest - cut).rem_euclid(size)
}
