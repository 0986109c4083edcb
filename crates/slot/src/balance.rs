//! IQ imbalance: an antenna gives z + β·z* for its samples z, so each subcarrier has an *image* of its mirror.
//!
//! The first estimate is smooth along the band and the image of pilots is not. So what that estimate leaves of them follows the mirrored
//! elements, by the factor β.

use std::borrow::Cow;

use qchest_core::{
    Complex32, Result,
    internal::{LANES, refill, restart},
};
use qchest_detect::internal::{Pairs, Reals};
use qchest_wideband::{
    evidence::{CLEAR_EVIDENCE, FAINT_EVIDENCE, SURE_EVIDENCE},
    without_image,
};

use crate::{
    first::{First, Heard},
    read::Slot,
};

/// About so many tiles of pilots are looked at, which leaves an image 27 dB below the noise.
const TELLING_TILES: usize = 64;
/// An image counts from this evidence on. Weak signals overstate it by up to two, since mirrors then share their noise.
const LEAST_EVIDENCE: f32 = (SURE_EVIDENCE + CLEAR_EVIDENCE) as f32;
/// No radio has a larger β, which is −12 dB. What seems to be one is a sign of wrong pilots.
const MOST_IMAGE: f32 = 0.25;
/// Pilots show no image if more than this share of their mirrors' energy is like themselves.
const MOST_LIKENESS: f32 = 0.5;
/// A part of an image passes for channel, so it is sought again up to so many times, with steps up to so many times as long.
const MOST_ROUNDS: usize = 4;
const MOST_STRIDE: f32 = 10.0;

/// That of a slot, and the memory for it.
#[derive(Default)]
pub(crate) struct Balance {
    /// Each antenna's β.
    pub(crate) images: Vec<Complex32>,
    /// The sum of a subcarrier and its mirror.
    axis: usize,
    /// For each antenna, about DC on the middle subcarrier and about DC half a subcarrier lower, as in LTE's uplink.
    sums: Vec<[Sums; 2]>,
    /// Each antenna's last step, with what was left of its image before that.
    steps: Vec<[Complex32; 2]>,
    /// For each antenna: a tile of one user's channel, and of all users' pilots under theirs.
    lanes: Vec<Pairs>,
    /// The elements without their images.
    values: Vec<Complex32>,
}

/// Over some elements, each with a fit x, an error e and the conjugate r of its mirror.
#[derive(Clone, Copy, Default)]
struct Sums {
    /// Of e·r*, and of its square.
    pull: Complex32,
    squares: f32,
    /// Of x·r*, of |r|² and of |x|².
    likeness: Complex32,
    mirrors: f32,
    fits: f32,
}

impl Sums {
    fn image(&self) -> Complex32 {
        self.pull / self.mirrors.max(f32::MIN_POSITIVE)
    }

    /// For that image, in nats.
    fn evidence(&self) -> f32 {
        let is_telling = self.likeness.norm_sqr() <= MOST_LIKENESS * self.mirrors * self.fits;
        if is_telling && self.image().norm() < MOST_IMAGE {
            self.pull.norm_sqr() / self.squares.max(f32::MIN_POSITIVE)
        } else {
            0.0
        }
    }
}

impl Balance {
    /// Knows no image, and has room for any slot of this one's shape.
    pub(crate) fn restart(&mut self, slot: &Slot) {
        refill(&mut self.images, std::iter::repeat_n(Complex32::ZERO, slot.antennas));
        refill(&mut self.steps, std::iter::repeat_n([Complex32::ZERO; 2], slot.antennas));
        self.lanes.resize(2 * slot.antennas, Pairs::default());
        restart(&mut self.values, slot.samples.len());
    }

    /// Finds the images in the elements of a slot's pilots, of which `first` has been made, and says whether there are any. `estimate`
    /// makes that of others.
    pub(crate) fn find(
        &mut self,
        (slot, heard): (&Slot, Heard),
        first: &mut First,
        mut estimate: impl FnMut(&mut First, Heard) -> Result<()>,
    ) -> Result<bool> {
        self.measure(slot, heard, first);
        let total = |side: usize| self.sums.iter().map(|own| own[side].evidence()).sum::<f32>();
        // The ADCs' samples have their DC on a subcarrier.
        let side = usize::from(total(1) > total(0) && slot.quantizer().is_unquantized());
        self.axis = axes(slot)[side];
        let (pilots, mut rounds) = (slot.grid.pilot_symbols(), 0);
        while self.step(side) {
            rounds += 1;
            if rounds == MOST_ROUNDS {
                break;
            }
            let mut values = std::mem::take(&mut self.values);
            values.clear();
            (0..pilots.symbols().len())
                .for_each(|row| self.add_balanced(heard.symbol(pilots, row), &mut values));
            estimate(first, Heard::new(&values, slot.antennas))?;
            self.measure(slot, Heard::new(&values, slot.antennas), first);
            self.values = values;
        }
        Ok(rounds > 0)
    }

    /// The slot without the images that are found. Behind ADCs, they are taken out between the samples and the subcarriers.
    pub(crate) fn of<'a>(&'a mut self, slot: &'a Slot) -> Slot<'a> {
        let same = slot.under(slot.grid.clone());
        if !slot.quantizer().is_unquantized() {
            return Slot { images: &self.images, ..same };
        }
        let mut values = std::mem::take(&mut self.values);
        values.clear();
        slot.samples
            .chunks_exact(slot.symbol_size())
            .for_each(|symbol| self.add_balanced(symbol, &mut values));
        self.values = values;
        Slot { samples: Cow::Borrowed(&self.values), ..same }
    }

    /// Adds a symbol's (F, N) elements without their images to some `values`.
    fn add_balanced(&self, symbol: &[Complex32], values: &mut Vec<Complex32>) {
        let (antennas, subcarriers) = (self.images.len(), symbol.len() / self.images.len());
        for (f, own) in symbol.chunks_exact(antennas).enumerate() {
            let mirrored = &symbol[(self.axis - f) % subcarriers * antennas..];
            values.extend(
                own.iter()
                    .zip(mirrored)
                    .zip(&self.images)
                    .map(|((&y, &mirrored), &image)| without_image(y, mirrored, image)),
            );
        }
    }

    /// Moves the images by what the sums on this `side` show. Says whether any has moved.
    fn step(&mut self, side: usize) -> bool {
        let mut has_moved = false;
        for ((image, [step, before]), sums) in
            self.images.iter_mut().zip(&mut self.steps).zip(&self.sums)
        {
            let (is_known, left) = (*image != Complex32::ZERO, sums[side].image());
            if sums[side].evidence() < if is_known { FAINT_EVIDENCE as f32 } else { LEAST_EVIDENCE }
            {
                continue;
            }
            let stride =
                (step.norm() / (*before - left).norm().max(f32::EPSILON)).clamp(1.0, MOST_STRIDE);
            if (*image + left * stride).norm() < MOST_IMAGE {
                (*step, *before) = (left * stride, left);
                (*image, has_moved) = (*image + *step, true);
            }
        }
        has_moved
    }

    /// Takes the sums over the pilots, and over the elements beside them that are known to be empty.
    fn measure(&mut self, slot: &Slot, heard: Heard, first: &First) {
        let (grid, antennas, axes) = (&slot.grid, slot.antennas, axes(slot));
        let (pilots, subcarriers) = (grid.pilot_symbols(), grid.subcarriers());
        let (tiles, (channel, fits)) =
            (subcarriers.div_ceil(LANES), self.lanes.split_at_mut(antennas));
        let sums = refill(&mut self.sums, std::iter::repeat_n(Default::default(), antennas));
        let all = pilots.symbols().len() * tiles;
        for (row, tile) in
            (0..all).step_by((all / TELLING_TILES) | 1).map(|at| (at / tiles, at % tiles))
        {
            let (s, band) =
                (pilots.symbols()[row], tile * LANES..subcarriers.min((tile + 1) * LANES));
            let [mut sent, mut data] = [Reals::default(); 2];
            fits.fill(Pairs::default());
            for user in 0..grid.users() {
                let (own, powers) = grid.row(user, s);
                let own = Pairs::of(&own[band.clone()]);
                (sent, data) = (
                    sent + own.norm_sqr(),
                    data + Reals::of(powers.get(band.clone()).unwrap_or_default()),
                );
                qchest_core::internal::simd::run(
                    #[inline(always)]
                    || first.write_tile([user, s, tile], channel, &mut Reals::default()),
                );
                fits.iter_mut().zip(&*channel).for_each(|(fit, h)| *fit += own * *h);
            }
            let (symbol, is_known) = (heard.symbol(pilots, row), |lane: usize| {
                data.0[lane] == 0.0 && (sent.0[lane] > 0.0 || grid.data_powers().is_some())
            });
            for (lane, f) in band.enumerate().filter(|(lane, _)| is_known(*lane)) {
                for (side, axis) in axes
                    .into_iter()
                    .enumerate()
                    .filter(|(_, axis)| axis - f < subcarriers && *axis != 2 * f)
                {
                    let (own, mirrored) =
                        (&symbol[f * antennas..], &symbol[(axis - f) * antennas..]);
                    for (((sums, fit), y), mirrored) in
                        sums.iter_mut().zip(&*fits).zip(own).zip(mirrored)
                    {
                        let (sums, fit) = (&mut sums[side], fit.get(lane));
                        let pull = (y - fit) * mirrored;
                        (sums.pull, sums.squares) =
                            (sums.pull + pull, sums.squares + pull.norm_sqr());
                        sums.likeness += fit * mirrored;
                        (sums.mirrors, sums.fits) =
                            (sums.mirrors + mirrored.norm_sqr(), sums.fits + fit.norm_sqr());
                    }
                }
            }
        }
    }
}

/// The two sums that a subcarrier and its mirror may have.
fn axes(slot: &Slot) -> [usize; 2] {
    [slot.grid.subcarriers() / 2 * 2, slot.grid.subcarriers() - 1]
}
