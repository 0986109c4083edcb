//! What a scheduler reads: the linear equaliser's symbols, and their SINR.

use qchest_core::{
    Complex32,
    internal::{LANES, simd},
};
use qchest_detect::internal::{Evidence, Gaussian, Pairs, Reals, Tile};

use super::{Reading, detector::Detector, rows::Rows, spread::Spreader};
use crate::{Constellation, outputs::DataOutputs};

/// About so many tiles of a user show how far its symbols scatter, to 0.1 dB.
const TELLING_TILES: usize = 128;
/// Rounds of EM that find that. Where they do not get there, the symbols say little beside the claim.
const ROUNDS: usize = 4;
const SETTLED_WITHIN: f32 = 0.02;
/// The symbols raise a claimed SINR by at most this factor, since a few of them may fit by chance.
const MOST_GAIN: f32 = 2.0;

impl Detector<'_> {
    /// Writes the estimates of a tile that has begun, of symbols at a power of one and unturned, with the precisions that they claim.
    #[inline(always)]
    pub(super) fn write_linear(
        &self,
        place: usize,
        (tile, spreader): (&mut Tile, &Spreader),
        rows: &mut Rows,
    ) {
        tile.estimate_linearly(&self.users);
        let (band, mut senders) = (self.band(place), tile.senders.iter().peekable());
        simd::run(
            #[inline(always)]
            || {
                for user in 0..self.users.len() {
                    let (estimates, precisions) =
                        match senders.next_if(|sender| sender.user == user) {
                            Some(sender) => {
                                let Reading { evidence, is_data, .. } =
                                    self.reading(sender, (place, spreader), true);
                                (evidence.estimate() * is_data, evidence.precision * is_data)
                            }
                            None => Default::default(),
                        };
                    let (_, out) = rows.of(user);
                    estimates.write_to(&mut out.symbols[band.clone()]);
                    precisions.write_to(&mut out.sinr[band.clone()]);
                }
            },
        );
    }
}

/// Makes a user's linear estimates those of its symbols as they are sent, and their precisions what their scatter bears out. Gives
/// its mean SINR and its EVM.
pub(crate) fn conclude_symbols(
    constellation: &Constellation,
    turns: &[f32],
    DataOutputs { symbols, sinr, .. }: DataOutputs,
) -> [f32; 2] {
    let [mut count, mut sum, mut errors] = [Reals::default(); 3];
    simd::run(
        #[inline(always)]
        || {
            for own in sinr.chunks(LANES).map(Reals::of) {
                let is_data = own.map(|own| f32::from(own > 0.0));
                (count, sum, errors) = (
                    count + is_data,
                    sum + own,
                    errors.plus(is_data, own.at_least(f32::EPSILON).recip()),
                );
            }
        },
    );
    let (count, size) = (count.sum().max(1.0), constellation.size());
    let gain = gain(constellation, symbols, (sinr, count as usize));
    simd::scale(sinr, gain / (size * size));
    if size != 1.0 {
        simd::scale(bytemuck::cast_slice_mut(symbols), size);
    }

    symbols
        .iter_mut()
        .zip(turns)
        .filter(|(_, turn)| **turn > 0.0)
        .for_each(|(x, _)| *x *= Complex32::I);
    [gain * sum.sum() / count, (errors.sum() / (gain * count)).sqrt()]
}

/// The factor on the claimed `precisions` of some `estimates` that makes them likeliest. So many of them are data.
fn gain(
    constellation: &Constellation,
    estimates: &[Complex32],
    (precisions, count): (&[f32], usize),
) -> f32 {
    let tiles = || estimates.chunks(LANES).zip(precisions.chunks(LANES));
    let stride = (count / (LANES * TELLING_TILES)) | 1;
    let round = |gain: f32| {
        let [mut count, mut costs] = [Reals::default(); 2];
        simd::run(
            #[inline(always)]
            || {
                for (estimates, precisions) in
                    tiles().step_by(stride).filter(|(_, own)| !simd::are_zero(own))
                {
                    let (estimates, precisions) = (Pairs::of(estimates), Reals::of(precisions));
                    let Gaussian { mean, variance } =
                        constellation.moments(&Evidence::of(estimates, precisions * gain), &[]);
                    let counts = precisions.map(|own| f32::from(own > f32::EPSILON));
                    count += counts;
                    costs += ((estimates - mean).norm_sqr() + variance) * precisions * counts;
                }
            },
        );
        // The claim counts as one more estimate.
        ((count.sum() + 1.0) / (costs.sum() + 1.0)).min(MOST_GAIN)
    };
    let mut gain = 1.0;
    for _ in 0..ROUNDS {
        let before = gain;
        gain = round(before);
        if (gain / before - 1.0).abs() < SETTLED_WITHIN {
            break;
        }
    }
    gain
}
