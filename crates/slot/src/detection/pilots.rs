//! What the detector tells the estimator: the data as further pilots.
//!
//! The slope of the log-likelihood in a user's channel is g = E[x*·(y − H x)], times the noise's inverse covariance. An element
//! is *worth* a pilot of the power j = |x̂|²·(1 − φ), where φ is the share of the antennas that goes to deciding symbols. Then
//! ĥ + g/j is the channel in noise, as least squares would find it from such a pilot. Unlike a hard decision, an unsure symbol
//! counts for little and biases nothing.

use std::{f32::consts::TAU, ops::Range};

use qchest_core::{
    Complex32,
    internal::{Buffer, simd},
};
use qchest_detect::internal::{Pairs, ROUNDS, Reals, Tile};
use qchest_wideband::USUAL_DOPPLER;
use rayon::prelude::*;

use super::{
    detector::{Detector, Observed},
    spread::{SPREAD_ROUNDS, Spreader},
    turning::turn,
};
use crate::Outputs;

/// So many symbols in a row count as one, at their middle. That blurs only the first estimate's error, and halves the time.
const MERGED_SYMBOLS: usize = 3;
/// A long frame's are merged into about so many.
const MOST_SYMBOLS: usize = 14;
/// An error or a move of the channels below this share of the noise changes no detection.
pub(crate) const HARMLESS_SHARE: f32 = 0.5;
/// A symbol whose elements are at most so many subcarriers apart speaks for those between them too.
const MOST_FILLED_GAP: usize = 6;

/// One user's slot as if it were alone and sent nothing but pilots.
pub(crate) struct Pilots {
    /// (S, F). They are real, and the larger the more their symbol is worth.
    pub(crate) pilots: Vec<Complex32>,
    /// (S, F, N): the pilots times the channel, in noise of one level.
    pub(crate) values: Buffer,
    /// The share of what its data would be worth if it were known that it lacks.
    pub(crate) unsure: f32,
    /// The delays that may hold paths, as shares of a symbol. A filled comb leaves aliases of the first error beyond its own.
    pub(crate) zone: [f64; 2],
    /// The variance of its noise, if the first estimate was good enough to show that.
    pub(crate) noise: Option<f32>,
}

/// What one symbol says of one user's channel.
#[derive(Clone, Default)]
struct Slope {
    /// g, as (F, N).
    scores: Buffer,
    /// The sum of its elements' worth, and of that times their noise.
    worth: f32,
    noise: f32,
    /// The worth of symbols that were all known.
    sent: f32,
}

impl Detector<'_> {
    /// Each user's, under the channels in `out`. Only if it `may_merge` do symbols count as one; they then leave fewer residuals.
    pub(crate) fn as_pilots(
        &self,
        observed: &Observed,
        out: &Outputs,
        may_merge: bool,
    ) -> Vec<Pilots> {
        let grid = &self.grid;
        let (slopes, allocations) = rayon::join(|| self.slopes(observed), || grid.allocations());
        let users = allocations.par_chunks(self.grid.subcarriers()).enumerate();
        users
            .map(|(user, allocation)| self.pilots((user, allocation), &slopes, out, may_merge))
            .collect()
    }

    /// The noise that each subcarrier has more, over the usual one, unless that is empty.
    fn carrier_excess(&self) -> &[f32] {
        self.course.map_or(&[], |course| &course.carrier_excess)
    }

    /// For each symbol, each user's.
    fn slopes(&self, observed: &Observed) -> Vec<Vec<Slope>> {
        let of_symbol = |symbol: usize| {
            let (mut tile, mut scores) = (self.tile(), Vec::new());
            let mut slopes = vec![Slope::default(); self.users.len()];
            let mut spreader = Spreader::default();
            self.despread(observed, (symbol, SPREAD_ROUNDS), &mut tile, &mut spreader);
            for (place, band) in self.bands().enumerate() {
                if !self.begin(observed, symbol, band.clone(), &mut tile) {
                    continue;
                }
                tile.reset(&self.users);
                spreader.lend(place, &mut tile);
                tile.iterate(&self.users, ROUNDS + 1, true);
                simd::run(
                    #[inline(always)]
                    || self.add_slopes(&mut tile, band, &mut scores, &mut slopes),
                );
            }
            slopes
        };
        (0..self.known.symbols.len()).into_par_iter().with_max_len(1).map(of_symbol).collect()
    }

    /// Adds what a tile on these subcarriers says of each user.
    #[inline(always)]
    fn add_slopes(
        &self,
        tile: &mut Tile,
        band: Range<usize>,
        scores: &mut Vec<Pairs>,
        slopes: &mut [Slope],
    ) {
        let (antennas, per_antenna) = (self.slot.antennas, (self.slot.antennas as f32).recip());
        tile.explain();
        let (mut spare, mut noise) = (Reals::splat(1.0), Reals::default());
        for sender in tile.senders.iter() {
            let blur = (sender.evidence.precision * sender.scatter + 1.0).recip();
            spare -= sender.symbol_error() * blur * (self.users[sender.user].trust * per_antenna);
        }
        for weight in &tile.weights {
            noise += weight.recip() * per_antenna;
        }
        // A loud subcarrier counts for less.
        let quiet =
            (Reals::of(self.carrier_excess().get(band.clone()).unwrap_or_default()) + 1.0).recip();
        for u in 0..tile.senders.len() {
            let sender = &tile.senders[u];
            let slope = &mut slopes[sender.user];
            let worth = (sender.posterior.mean * sender.amplitude).norm_sqr() * spare;
            // So does a symbol whose gain is in doubt.
            let blur = sender.evidence.precision * (sender.scatter * per_antenna) + 1.0;
            slope.worth += simd::sum(&worth.0);
            slope.noise += simd::dot(
                &worth.0,
                &((noise * quiet * blur - sender.channel_error).at_least(f32::MIN_POSITIVE)).0,
            );
            slope.sent += (sender.is_data + sender.pilot.norm_sqr()).sum();
            tile.score(u, scores);
            for score in scores.iter_mut() {
                *score = *score * sender.amplitude.conj() * quiet;
            }
            if slope.scores.is_empty() {
                slope.scores = Buffer::zeros(2 * self.slot.symbol_size());
            }
            turn::<true>(self.interference(), band.clone(), scores, &mut tile.spare);
            Pairs::join(
                scores,
                &mut bytemuck::cast_slice_mut(&mut slope.scores)
                    [band.start * antennas..band.end * antennas],
            );
        }
    }

    fn pilots(
        &self,
        (user, allocation): (usize, &[bool]),
        slopes: &[Vec<Slope>],
        out: &Outputs,
        may_merge: bool,
    ) -> Pilots {
        let (grid, antennas, seen) =
            (&self.grid, self.slot.antennas, &self.known.survey.users[user]);
        let (subcarriers, size) = (grid.subcarriers(), grid.subcarriers() * antennas);
        let own = self.known.symbols.iter().copied().zip(slopes.iter().map(|all| &all[user]));
        let own: Vec<(usize, &Slope)> =
            own.filter(|(_, slope)| slope.worth > 0.0 && slope.noise > 0.0).collect();
        let mean_noise = own.iter().map(|(_, slope)| slope.noise).sum::<f32>()
            / own.iter().map(|(_, slope)| slope.worth).sum::<f32>();
        let mut found = Pilots {
            pilots: bytemuck::zeroed_vec(grid.symbols() * subcarriers),
            values: Buffer::zeros(2 * grid.symbols() * size),
            unsure: 1.0,
            noise: None,
            zone: [self.known.survey.zones[user][0], self.known.survey.zones[user][0] + 1.0],
        };
        // Merging symbols and filling combs then cost under 0.05 dB on simulated slots.
        let may_blur = seen.doppler <= USUAL_DOPPLER as f32
            && self.course.is_none_or(|course| course.tracks[user].is_quiet())
            && self.error(user, allocation, out.variances) <= HARMLESS_SHARE * mean_noise;
        if may_blur {
            found.zone = self.known.survey.zones[user];
        }
        let has_data = |&&s: &&usize| grid.row(user, s).1.iter().any(|power| *power > 0.0);
        let known = own.iter().filter(|(s, _)| has_data(&s)).map(|(_, slope)| {
            (self.users[user].trust * slope.worth / slope.sent * mean_noise * slope.worth
                / slope.noise)
                .min(1.0)
        });
        found.unsure -=
            known.sum::<f32>() / self.known.symbols.iter().filter(has_data).count().max(1) as f32;
        let least = if may_merge && may_blur { MERGED_SYMBOLS } else { 1 };
        let (length, is_long) =
            (least.max((own.len() / MOST_SYMBOLS) | 1), own.len() > MOST_SYMBOLS);
        let (mut energy, mut count) = (0.0, 0.0);
        for symbols in own
            .chunk_by(|a, b| (a.0 + 1 == b.0 || is_long) && grid.frame().is_unbroken(a.0, b.0))
            .flat_map(|run| merged(run, length))
        {
            let (middle, mut worths) = (symbols[symbols.len() / 2].0, vec![0.0; subcarriers]);
            let values = &mut bytemuck::cast_slice_mut::<_, Complex32>(&mut found.values)
                [middle * size..][..size];
            for &(s, slope) in symbols {
                let (weight, turns) = (
                    mean_noise * slope.worth / slope.noise,
                    seen.frequency_offset * grid.frame().lag(s, middle),
                );
                simd::add_turned(
                    values,
                    weight * Complex32::cis(TAU * turns),
                    bytemuck::cast_slice(&slope.scores),
                );
                let places = self.spoken_for((user, s), allocation, may_blur);
                let each = weight * slope.worth / places.iter().sum::<f32>().max(1.0);
                simd::add_scaled(&mut worths, each, &places);
            }
            worths
                .iter_mut()
                .zip(self.carrier_excess())
                .for_each(|(worth, excess)| *worth /= 1.0 + excess);
            let channel =
                out.channels[(user * grid.symbols() + middle) * size..].chunks_exact(antennas);
            let rooms = found.pilots[middle * subcarriers..]
                .iter_mut()
                .zip(values.chunks_exact_mut(antennas));
            for (((pilot, values), channel), worth) in rooms.zip(channel).zip(worths) {
                let inverse = if worth > 0.0 { worth.sqrt().recip() } else { 0.0 };
                pilot.re = worth * inverse;
                energy += values.iter().map(Complex32::norm_sqr).sum::<f32>() * inverse * inverse;
                count += f32::from(worth > 0.0);
                values
                    .iter_mut()
                    .zip(channel)
                    .for_each(|(value, h)| *value = h * pilot.re + *value * inverse);
            }
        }
        found.noise = (may_blur && count > 0.0).then(|| energy / (count * antennas as f32));
        found
    }

    /// What the error of a user's channel adds to the noise, at worst over the symbols.
    fn error(&self, user: usize, allocation: &[bool], variances: &[f32]) -> f32 {
        let (grid, own) =
            (&self.grid, Vec::from_iter(allocation.iter().map(|&is_own| f32::from(is_own))));
        let of_symbol = |&s: &usize| {
            let variances = &variances[(user * grid.symbols() + s) * own.len()..][..own.len()];
            simd::dot(variances, &own) * grid.power(user, s) as f32
        };
        // Both the variances and the power count over the allocation alone.
        self.known.symbols.iter().map(of_symbol).fold(0.0, f32::max) * own.len() as f32
            / simd::sum(&own).powi(2)
    }

    /// One on the subcarriers that share the worth of a user's symbol, and otherwise zero. Each gets the mean, which is independent
    /// of its noise. If a comb is filled, all symbols have one shape, and the estimate falls into small parts.
    fn spoken_for(
        &self,
        (user, s): (usize, usize),
        allocation: &[bool],
        may_fill: bool,
    ) -> Vec<f32> {
        let (pilots, powers) = self.grid.row(user, s);
        let mut places: Vec<f32> =
            pilots.iter().map(|pilot| f32::from(*pilot != Complex32::ZERO)).collect();
        places
            .iter_mut()
            .zip(powers)
            .for_each(|(place, &power)| *place = place.max(f32::from(power > 0.0)));
        let mut gap = 0;
        let is_comb = may_fill
            && places.iter().zip(allocation).all(|(&place, &is_own)| {
                gap = if place > 0.0 || !is_own { 0 } else { gap + 1 };
                gap < MOST_FILLED_GAP
            });
        places
            .iter_mut()
            .zip(allocation)
            .for_each(|(place, &is_own)| *place = f32::from(is_own && (is_comb || *place > 0.0)));
        places
    }
}

/// A run of symbols in pieces of this odd `length`. Those that are left over make a shorter one at each end.
fn merged<T>(run: &[T], length: usize) -> impl Iterator<Item = &[T]> {
    let (first, rest) = run.split_at(run.len() % length / 2);
    let (middle, last) = rest.split_at(rest.len() - rest.len() % length);
    first.chunks(length).chain(middle.chunks(length)).chain(last.chunks(length))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merged_pieces_cover_a_run_and_have_a_middle() {
        for count in 1..40 {
            let run = Vec::from_iter(0..count);
            let pieces = Vec::from_iter(merged(&run, MERGED_SYMBOLS));
            assert_eq!(pieces.concat(), run);
            assert_eq!(
                pieces.iter().filter(|piece| piece.len() == MERGED_SYMBOLS).count(),
                count / MERGED_SYMBOLS
            );
            assert!(pieces.iter().all(|piece| [1, MERGED_SYMBOLS].contains(&piece.len())));
            assert_eq!(merged(&run, 1).count(), count);
        }
    }
}
