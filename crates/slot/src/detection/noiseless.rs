//! What the detector tells the ADCs: the slot without its noise.

use qchest_core::{
    Complex32,
    internal::{LANES, simd},
};
use qchest_detect::internal::{Belief, Evidence, Ladder, Pairs, RUNGS, Reals, Sample, Tile, User};
use rayon::prelude::*;

use super::{
    detector::{Detector, Observed},
    spread::{SPREAD_ROUNDS, Spreader},
    turning::turn,
};
use crate::{PilotGrid, refine::shrinkage};

/// Behind ADCs the symbols draw their own estimates towards them, which then look better than they are. So a user's distrust in
/// dB keeps this share from one calibration to the next. Chosen for the most information at one bit on simulated flat channels.
const KEPT_DISTRUST: f32 = 0.95;
/// So many estimates give that distrust to a few per cent.
const MOST_ESTIMATES: usize = 2048;

/// The posterior of one symbol's elements without their white noise.
#[derive(Clone, Default)]
pub(super) struct Noiseless {
    /// (F, N).
    pub(super) means: Vec<Complex32>,
    /// The square of their last move.
    pub(super) moved: f32,
    /// How far they follow the observation: the sum of each one's slope in its own.
    pub(super) freedom: f32,
    /// The sum of their squared errors, over the noise's variance. It is the freedom if all users are trusted.
    pub(super) error: f32,
    /// Each tile's senders as the last round left them.
    beliefs: Vec<Belief>,
    /// Each spread user's estimates of its symbols in that round, as if it were trusted.
    estimates: Vec<Vec<Sample>>,
}

impl Detector<'_> {
    /// Sets the users' trust anew from some `samples` of the tiles, and takes EP further on all. That renews each symbol's posterior.
    pub(super) fn renew(
        &mut self,
        observed: &Observed,
        samples: &[(usize, usize)],
        symbols: &mut [Noiseless],
    ) {
        let calibrated = self.calibrated(observed, samples, symbols);
        let before = std::mem::replace(&mut self.users, calibrated.into());
        symbols
            .par_iter_mut()
            .enumerate()
            .with_max_len(1)
            .for_each(|(symbol, found)| self.renew_symbol(observed, symbol, &before, found));
    }

    /// Starts a tile from the `beliefs` of its symbol, if there are any. Says whether anybody sends there.
    fn resume(
        &self,
        observed: &Observed,
        (symbol, place): (usize, usize),
        beliefs: &[Belief],
        tile: &mut Tile,
    ) -> bool {
        let is_used = self.begin(observed, symbol, self.band(place), tile);
        tile.reset(&self.users);
        if let Some(beliefs) = beliefs.get(place * self.users.len()..(place + 1) * self.users.len())
        {
            simd::run(
                #[inline(always)]
                || tile.senders.iter_mut().for_each(|sender| sender.resume(&beliefs[sender.user])),
            );
        }
        is_used
    }

    /// What nobody is known to send on is taken to be Gaussian, with the power that it shows.
    fn renew_symbol(
        &self,
        observed: &Observed,
        symbol: usize,
        before: &[User],
        found: &mut Noiseless,
    ) {
        let (s, antennas, users) =
            (self.known.symbols[symbol], self.slot.antennas, self.users.len());
        let (values, noise) =
            (observed.values([symbol, s], self.slot.symbol_size()), observed.noise(symbol, s));
        let (mut tile, mut changes) = (self.tile(), vec![Complex32::ZERO; LANES * antennas]);
        found.means.resize(values.len(), Complex32::ZERO);
        found.beliefs.reserve_exact(self.bands().count() * users - found.beliefs.len());
        let ([mut freedom, mut error, mut moved], mut spreader) =
            ([Reals::default(); 3], Spreader::default());
        self.despread(observed, (symbol, SPREAD_ROUNDS), &mut tile, &mut spreader);
        found.estimates = vec![Vec::new(); users];
        for (place, band) in self.bands().enumerate() {
            let is_used = self.resume(observed, (symbol, place), &found.beliefs, &mut tile);
            if is_used {
                spreader.lend(place, &mut tile);
                for sender in tile.senders.iter_mut() {
                    if let Some(own) = spreader.evidence(sender, place, false) {
                        Sample::gather(
                            &own.times(self.users[sender.user].trust.recip()),
                            sender.is_data,
                            &mut found.estimates[sender.user],
                        );
                        // Its site is this round's, so its old evidence has no say.
                        sender.evidence = Evidence::default();
                    }
                }
                tile.iterate(before, 1, false);
                tile.iterate(&self.users, 1, false);
            }
            found.beliefs.resize(found.beliefs.len().max((place + 1) * users), Belief::default());
            let own = band.start * antennas..band.end * antennas;
            simd::run(
                #[inline(always)]
                || {
                    if !is_used {
                        self.observe(band.clone(), values, &mut tile);
                        tile.weights.clear();
                    }
                    tile.senders.iter().for_each(|sender| {
                        found.beliefs[place * users + sender.user] = sender.belief()
                    });
                    let [freedoms, errors] =
                        find_changes(&mut tile, &self.users, noise, band.len());
                    (freedom, error) = (freedom + freedoms, error + errors);
                    turn::<true>(
                        self.interference(),
                        band.clone(),
                        &mut tile.residual,
                        &mut tile.spare,
                    );
                    let changes = &mut changes[..own.len()];
                    Pairs::join(&tile.residual, changes);
                    let means = bytemuck::cast_slice_mut::<_, f32>(&mut found.means[own.clone()])
                        .chunks_mut(LANES);
                    let [values, changes] = [&values[own], &*changes]
                        .map(|own| bytemuck::cast_slice::<_, f32>(own).chunks(LANES));
                    for (means, (values, changes)) in means.zip(values.zip(changes)) {
                        let new = Reals::of(values) + Reals::of(changes);
                        moved = moved.plus(new - Reals::of(means), new - Reals::of(means));
                        new.write_to(means);
                    }
                },
            );
        }
        [found.freedom, found.error, found.moved] = [freedom, error, moved].map(Reals::sum);
    }

    /// The users, with the trust that some of the tiles bear out.
    fn calibrated(
        &self,
        observed: &Observed,
        samples: &[(usize, usize)],
        symbols: &[Noiseless],
    ) -> Vec<User> {
        let of_symbol = |samples: &[(usize, usize)]| {
            let (mut tile, mut estimates) = (self.tile(), vec![Vec::new(); self.users.len()]);
            for &(symbol, place) in samples {
                self.resume(observed, (symbol, place), &symbols[symbol].beliefs, &mut tile);
                tile.iterate(&self.users, 1, false);
                for sender in tile.senders.iter().filter(|own| !self.users[own.user].is_spread) {
                    Sample::gather(
                        &sender.evidence.blurred(sender.scatter),
                        sender.is_data,
                        &mut estimates[sender.user],
                    );
                }
            }
            estimates
        };
        let estimates: Vec<_> = samples.par_chunk_by(|a, b| a.0 == b.0).map(of_symbol).collect();
        let calibrated = |(index, user): (usize, &User)| {
            let all = estimates.iter().chain(symbols.iter().map(|own| &own.estimates));
            let own = all.filter_map(|each| each.get(index)).flatten().copied();
            if own.clone().next().is_none() {
                return user.clone();
            }
            // An odd stride meets all places in a resource block.
            let own = Vec::from_iter(own.clone().step_by((own.count() / MOST_ESTIMATES) | 1));
            let trust = Ladder::new(&user.constellation, &own, false)
                .likely_factor((RUNGS as f32).recip())
                .recip();
            User { trust: trust.min(user.trust.powf(KEPT_DISTRUST)), ..user.clone() }
        };
        self.users.par_iter().enumerate().map(calibrated).collect()
    }
}

/// Leaves in a tile's residual what takes its `count` elements to their means under white noise of this variance. Gives each one's
/// freedom and error.
#[inline(always)]
fn find_changes(tile: &mut Tile, users: &[User], noise: f32, count: usize) -> [Reals; 2] {
    let used = tile.used().map(|own| f32::from(own > 0.0));
    let mut of_disturbance = Reals::splat(tile.weights.len() as f32);
    tile.explain();
    for (left, &weight) in tile.residual.iter_mut().zip(&tile.weights) {
        of_disturbance -= weight * noise;
        *left = *left * (weight * -noise);
    }
    let [mut freedom, mut error] = [of_disturbance; 2];
    for sender in tile.senders.iter() {
        // A symbol's error lies along its channel, and counts by the white noise's share of all noise there.
        let [mut all, mut white] = [Reals::default(); 2];
        for (h, &weight) in sender.channel.iter().zip(&tile.weights) {
            all += h.norm_sqr() * weight;
            white += h.norm_sqr() * weight * (weight * noise);
        }
        let own = sender.symbol_error() * white * all.at_least(f32::MIN_POSITIVE).recip();
        freedom += own * users[sender.user].trust;
        error += own;
    }
    let (free, mut sums) = (used * -1.0 + 1.0, [freedom * used, error * used]);
    if free.is_any_positive() {
        let energy =
            tile.observed.iter().fold(Reals::default(), |sum, y| sum + y.norm_sqr() * free).sum();
        let (factor, error) =
            shrinkage(energy, noise, (count as f32 - used.sum()) * tile.observed.len() as f32, 0.0);
        for (left, &y) in tile.residual.iter_mut().zip(&tile.observed) {
            *left = *left * used + y * (free * (factor - 1.0));
        }
        sums.iter_mut().for_each(|sum| sum.0[0] += error);
    }
    sums
}

/// Tiles that are spread evenly over each user's data in these symbols.
pub(super) fn samples(grid: &PilotGrid, symbols: &[usize]) -> Vec<(usize, usize)> {
    let mut samples = Vec::new();
    for user in 0..grid.users() {
        let mut own = Vec::new();
        for (symbol, &s) in symbols.iter().enumerate() {
            let tiles = grid.row(user, s).1.chunks(LANES).enumerate();
            own.extend(
                tiles
                    .filter(|(_, powers)| powers.iter().any(|&power| power > 0.0))
                    .map(|(place, _)| (symbol, place)),
            );
        }
        let count = own.len().min(MOST_ESTIMATES / LANES);
        samples.extend((0..count).map(|index| own[index * own.len() / count]));
    }
    samples.sort_unstable();
    samples.dedup();
    samples
}
