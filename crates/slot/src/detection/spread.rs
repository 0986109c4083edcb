//! DFT-spread users: EP between a symbol's subcarriers and its constellation.
//!
//! On the subcarriers such a user is Gaussian, with one variance for the whole OFDM symbol. The tiles tell what the antennas say of each
//! subcarrier, and an inverse DFT makes that an estimate of each symbol in white noise. The constellation answers with new means.
//! The first round is the usual linear equaliser. The k-th symbol has the place of the k-th subcarrier with data.

use qchest_core::{
    Complex32,
    internal::{LANES, Reused, refill, restart, simd},
};
use qchest_detect::internal::{Evidence, Gaussian, Pairs, ROUNDS, Reals, Sender, Tile};

use super::detector::{Detector, Observed};
use crate::plans::Plans;

/// These were chosen for the most information on simulated slots. With more rounds, neighbours who are wrong confirm each other.
pub(super) const SPREAD_ROUNDS: usize = 3;
/// Each round's sites replace this share of the old ones.
const NEW_SHARE: f32 = 0.7;
/// The rounds end once the symbols' error is this share of the noise.
const MOST_SURE_ERROR: f32 = 1e-3;

/// What is found of the spread users in one OFDM symbol, and the memory for it.
#[derive(Default)]
pub(super) struct Spreader {
    /// One for each user, or none if nobody is spread.
    users: Reused<Spread>,
    fourier: Fourier,
    priors: Vec<Reals>,
}

/// One user's.
#[derive(Default)]
struct Spread {
    /// The subcarriers with its data. There are none unless it is spread.
    places: Vec<usize>,
    tiles: Vec<Stretch>,
    /// That of its sites, which is the same on symbols and subcarriers.
    variance: f32,
    /// Those of its estimates in the last round, and in the first.
    precision: f32,
    linear_precision: f32,
}

/// One user's in one tile.
#[derive(Clone, Copy, Default)]
struct Stretch {
    is_data: Reals,
    /// The factors with which its symbols are sent.
    turns: Pairs,
    /// The sites' means on the symbols as they are sent, and on the subcarriers.
    of_symbols: Pairs,
    of_subcarriers: Pairs,
    /// What the antennas say of the subcarriers.
    heard: Evidence,
    /// Of the unturned symbols, in the last round and in the first.
    estimates: Pairs,
    linear: Pairs,
}

#[derive(Default)]
struct Fourier {
    plans: Plans,
    line: Vec<Complex32>,
}

impl Fourier {
    /// The unitary DFT or its `inverse`, in place, of one `part` of some tiles at these places.
    fn run(
        &mut self,
        Spread { places, tiles, .. }: &mut Spread,
        part: fn(&mut Stretch) -> &mut Pairs,
        is_inverse: bool,
    ) {
        let scale = (places.len() as f32).sqrt().recip();
        let line = refill(
            &mut self.line,
            places.iter().map(|f| part(&mut tiles[f / LANES]).get(f % LANES) * scale),
        );
        let dft = self.plans.of(places.len());
        if is_inverse {
            dft.inverse(line)
        } else {
            dft.forward(line)
        }
        places
            .iter()
            .zip(line)
            .for_each(|(f, value)| part(&mut tiles[f / LANES]).set(f % LANES, *value));
    }
}

impl Spreader {
    /// Makes room for so many users and subcarriers, and plans the sizes that LTE and NR allow.
    pub(super) fn reserve(&mut self, users: usize, subcarriers: usize) {
        for own in self.users.resize(users) {
            restart(&mut own.places, subcarriers);
            restart(&mut own.tiles, subcarriers.div_ceil(LANES));
        }
        restart(&mut self.fourier.line, subcarriers);
        restart(&mut self.priors, LANES);
        let is_smooth = |blocks: &usize| 30usize.pow(12).is_multiple_of(*blocks);
        self.fourier.plans.plan((1..).filter(is_smooth).map(|blocks| 12 * blocks), subcarriers);
    }

    #[inline(always)]
    fn of(&self, user: usize) -> Option<&Spread> {
        self.users.get(user).filter(|own| !own.places.is_empty())
    }

    /// Gives the spread senders of the tile in this `place` their sites.
    pub(super) fn lend(&self, place: usize, tile: &mut Tile) {
        for sender in tile.senders.iter_mut() {
            if let Some(own) = self.of(sender.user) {
                sender.site = sender.on_data(&Gaussian {
                    mean: own.tiles[place].of_subcarriers,
                    variance: Reals::splat(own.variance),
                });
            }
        }
    }

    /// What is known of a spread sender's symbols in this `place`, after all rounds or `is_linear`.
    #[inline(always)]
    pub(super) fn evidence(
        &self,
        sender: &Sender,
        place: usize,
        is_linear: bool,
    ) -> Option<Evidence> {
        let own = self.of(sender.user)?;
        let Stretch { estimates, linear, .. } = &own.tiles[place];
        let (estimates, precision) =
            if is_linear { (linear, own.linear_precision) } else { (estimates, own.precision) };
        Some(Evidence::of(*estimates, sender.is_data * precision))
    }
}

impl Spread {
    /// From the subcarriers to the symbols.
    fn estimate(&mut self, fourier: &mut Fourier) {
        let [mut taken, mut left] = [Reals::default(); 2];
        simd::run(
            #[inline(always)]
            || {
                for Stretch { is_data, of_subcarriers, heard, estimates, .. } in &mut self.tiles {
                    let share = (heard.precision * self.variance + 1.0).recip() * *is_data;
                    *estimates = (heard.pull - *of_subcarriers * heard.precision) * share;
                    (taken, left) = (taken + heard.precision * share, left + share);
                }
            },
        );
        fourier.run(self, |own| &mut own.estimates, true);
        let taken = taken.sum().max(f32::EPSILON);
        self.precision = taken / left.sum().max(f32::MIN_POSITIVE);
        let scale = Reals::splat(self.places.len() as f32 / taken);
        for own in &mut self.tiles {
            own.estimates =
                (own.of_symbols + own.estimates * scale) * own.turns.conj() * own.is_data;
        }
    }
}

impl Detector<'_> {
    /// Runs up to so many `rounds` for the spread users in one of the symbols.
    pub(super) fn despread(
        &self,
        observed: &Observed,
        (symbol, rounds): (usize, usize),
        tile: &mut Tile,
        spreader: &mut Spreader,
    ) {
        if !self.start_spread(self.known.symbols[symbol], spreader) {
            return;
        }
        let mut is_shared = true;
        for round in 0..rounds {
            let mut is_sure = round > 0;
            for user in (0..self.users.len()).filter(|&user| self.users[user].is_spread) {
                is_sure &= self.decide([user, self.known.symbols[symbol]], spreader);
            }
            // What the antennas say of a lone sender depends on no site.
            if is_shared {
                is_shared = self.hear(observed, (symbol, round > 0), tile, spreader);
            }
            for own in spreader.users.iter_mut().filter(|own| !own.places.is_empty()) {
                own.estimate(&mut spreader.fourier);
                if round == 0 {
                    own.tiles.iter_mut().for_each(|own| own.linear = own.estimates);
                    own.linear_precision = own.precision;
                }
            }
            if is_sure {
                break;
            }
        }
    }

    /// Finds where they lie in the slot's symbol `s`. Says whether there are any.
    fn start_spread(&self, s: usize, spreader: &mut Spreader) -> bool {
        let count = if self.data.spread.contains(&true) { self.users.len() } else { 0 };
        for (user, own) in spreader.users.resize(count).iter_mut().enumerate() {
            let powers = if self.users[user].is_spread { self.grid.row(user, s).1 } else { &[] };
            refill(&mut own.places, (0..powers.len()).filter(|&f| powers[f] > 0.0));
            let stretch = |band: std::ops::Range<usize>| Stretch {
                is_data: Reals::of(&powers[band.clone()]).map(|power| f32::from(power > 0.0)),
                turns: self.turns([user, s], band),
                ..Stretch::default()
            };
            refill(&mut own.tiles, self.bands().filter(|_| !own.places.is_empty()).map(stretch));
            (own.variance, own.precision) = (1.0, 0.0);
        }
        spreader.users.iter().any(|own| !own.places.is_empty())
    }

    /// From a user's estimates in symbol `s` to new sites. Says whether its symbols are sure.
    fn decide(
        &self,
        [user, s]: [usize; 2],
        Spreader { users, fourier, priors }: &mut Spreader,
    ) -> bool {
        let own = &mut users[user];
        if own.places.is_empty() || (own.precision == 0.0 && self.data.priors.is_empty()) {
            return true;
        }
        let (precision, mut errors) = (Reals::splat(own.precision), Reals::default());
        let share = if own.precision == 0.0 { 1.0 } else { NEW_SHARE };
        let old = Reals::splat(own.variance);
        simd::run(
            #[inline(always)]
            || {
                let is_used = |(_, own): &(usize, &mut Stretch)| own.is_data.is_any_positive();
                for (place, tile) in own.tiles.iter_mut().enumerate().filter(is_used) {
                    self.load_priors([user, s, place * LANES], &tile.is_data, priors);
                    let found = self.users[user]
                        .constellation
                        .moments(&Evidence::of(tile.estimates, precision), priors);
                    // The sites on the subcarriers are made anew, so their room holds the posterior means.
                    tile.of_subcarriers = found.mean;
                    errors += found.variance * tile.is_data;
                }
                errors = Reals::splat(errors.sum() / own.places.len() as f32);
                for tile in &mut own.tiles {
                    let new = Gaussian { mean: tile.of_subcarriers, variance: errors }
                        .without(&Evidence::of(tile.estimates, precision));
                    let site = Gaussian { mean: tile.of_symbols, variance: old }
                        .towards(&Gaussian { mean: new.mean * tile.turns, ..new }, share);
                    (tile.of_symbols, tile.of_subcarriers, own.variance) =
                        (site.mean, site.mean, site.variance.0[0]);
                }
            },
        );
        fourier.run(own, |own| &mut own.of_subcarriers, false);
        errors.0[0] * own.precision < MOST_SURE_ERROR
    }

    /// Takes what the antennas say of their subcarriers in one of the symbols. Users who are not spread count as Gaussian unless it
    /// `decides` them. Says whether anybody shares a tile with a spread user.
    fn hear(
        &self,
        observed: &Observed,
        (symbol, decides): (usize, bool),
        tile: &mut Tile,
        spreader: &mut Spreader,
    ) -> bool {
        let mut is_shared = false;
        for (place, band) in self.bands().enumerate() {
            let is_there = |own: &Spread| {
                own.tiles.get(place).is_some_and(|own| own.is_data.is_any_positive())
            };
            if !(spreader.users.iter().any(is_there) && self.begin(observed, symbol, band, tile)) {
                continue;
            }
            tile.reset(&self.users);
            spreader.lend(place, tile);
            let of_data = || tile.senders.iter().filter(|sender| sender.has_data);
            is_shared |= of_data().count() > 1;
            if decides && of_data().any(|sender| !self.users[sender.user].is_spread) {
                tile.iterate(&self.users, ROUNDS, true);
            } else {
                tile.equalise();
            }
            for sender in tile.senders.iter() {
                if let Some(own) = spreader.users[sender.user].tiles.get_mut(place) {
                    own.heard = sender.trusted(&self.users[sender.user]);
                }
            }
        }
        is_shared
    }
}
