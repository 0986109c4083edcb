//! A slot's detector. It takes the slot a tile at a time, so that all it works on stays in the nearest cache.

use std::{borrow::Cow, ops::Range};

use qchest_core::{
    Complex32, Result,
    internal::{LANES, check, simd},
};
use rayon::prelude::*;

use super::{
    Data,
    calibration::{MOST_ESTIMATES, variance_factor},
    constellation::Constellation,
    interference::Interference,
    lanes::Reals,
    tile::{Belief, Tile, User},
};
use crate::{PilotGrid, Survey};

/// No model is right with odds beyond e to this power. Sionna's decoders have the same limit.
const MOST_LLR: f32 = 20.0;
/// EP runs so many rounds from nothing. More lower the bit errors a little, but make the LLRs too sure.
pub(super) const ROUNDS: usize = 4;
/// Behind ADCs the symbols draw their own estimates towards them, which then look better than they are. So a user's distrust in
/// dB keeps this share from one calibration to the next. Chosen for the most information at one bit on simulated flat channels.
const KEPT_DISTRUST: f32 = 0.95;

/// The symbols of a slot in which anything is sent, as resource elements in white noise.
pub(crate) struct Observed<'a> {
    /// (symbols, F, N).
    pub(crate) values: Cow<'a, [Complex32]>,
    /// Each symbol's variance.
    pub(crate) noises: Vec<f32>,
}

/// How a sweep runs EP on each tile.
#[derive(Clone, Copy)]
pub(super) struct Rounds {
    /// Whether it goes on from where the last such sweep ended, and not from the priors alone.
    pub(super) goes_on: bool,
    /// Whether a tile is done once all its symbols are sure. More rounds would only sharpen their LLRs.
    pub(super) stops_when_sure: bool,
    /// So many come before the users' trust is set anew, and so many after.
    pub(super) before: usize,
    pub(super) after: usize,
}

/// The detector of one slot.
pub(crate) struct Detector<'a> {
    pub(super) grid: &'a PilotGrid,
    pub(super) data: Data<'a>,
    pub(super) survey: &'a Survey,
    /// (U, S, F, N), and their (U, S, F) variances.
    pub(super) channels: &'a [Complex32],
    pub(super) variances: &'a [f32],
    pub(super) users: Vec<User>,
    pub(super) interference: Interference,
    /// The places in the slot of the symbols in which anything is sent.
    pub(crate) symbols: Vec<usize>,
    /// The tiles that calibrate, each by its symbol among those and its place there.
    samples: Vec<(usize, usize)>,
    /// For each such symbol, each tile's users as the last sweep that goes on left them.
    beliefs: Vec<Vec<Belief>>,
}

impl<'a> Detector<'a> {
    /// For (U, S, F, N) channels with (U, S, F) variances. The `data` must have passed its check.
    pub(crate) fn new(
        (grid, data): (&'a PilotGrid, Data<'a>),
        survey: &'a Survey,
        channels: &'a [Complex32],
        variances: &'a [f32],
    ) -> Result<Self> {
        let (users, antennas) = (grid.users(), survey.noise_variances.len());
        let lanes = grid.symbols() * grid.subcarriers().next_multiple_of(LANES);
        check::memory(
            "detection",
            lanes as f64 * (users * (16 * antennas + 32) + 64 * antennas) as f64,
        )?;
        let user = |&own| User { constellation: Constellation::new(own), trust: 1.0 };
        let symbols = grid.used_symbols();
        Ok(Self {
            grid,
            data,
            survey,
            channels,
            variances,
            users: data.modulations.iter().cycle().take(users).map(user).collect(),
            interference: Interference::new(survey, grid.subcarriers())?,
            samples: samples(grid, &symbols),
            beliefs: vec![Vec::new(); symbols.len()],
            symbols,
        })
    }

    /// N.
    pub(crate) fn antennas(&self) -> usize {
        self.survey.noise_variances.len()
    }

    /// That of its slot.
    pub(crate) fn grid(&self) -> &PilotGrid {
        self.grid
    }

    /// The variance of the noise that is no interference.
    pub(crate) fn white_noise(&self) -> f32 {
        self.interference.white
    }

    /// The power that the antennas should see in each symbol, without the white noise.
    pub(crate) fn signal_powers(&self) -> Vec<f64> {
        let of_symbol = |&s: &usize| {
            let (mut tile, mut sum) = (Tile::default(), Reals::default());
            for band in self.bands() {
                self.load(s, band, &mut tile);
                tile.disturbance.iter().for_each(|&variance| sum += variance);
                for sender in &tile.senders {
                    sender.channel.iter().for_each(|h| {
                        sum += h.norm_sqr() * (sender.pilot.norm_sqr() + sender.is_data)
                    });
                }
            }
            f64::from(simd::sum(&sum.0)) / (self.grid.subcarriers() * self.antennas()) as f64
        };
        self.symbols.par_iter().map(of_symbol).collect()
    }

    /// The subcarriers of each of a symbol's tiles.
    fn bands(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let subcarriers = self.grid.subcarriers();
        (0..subcarriers).step_by(LANES).map(move |first| first..subcarriers.min(first + LANES))
    }

    /// Writes the (U, S, F, B) LLRs, each without its own prior. It starts afresh: sites that have settled behind ADCs would be
    /// too sure.
    pub(crate) fn write_llrs(&mut self, observed: &Observed, llrs: &mut [f32]) {
        let bits = self.data.bits();
        let mut rooms: Vec<Vec<&mut [f32]>> = self.symbols.iter().map(|_| Vec::new()).collect();
        for (row, llrs) in llrs.chunks_exact_mut(self.grid.subcarriers() * bits).enumerate() {
            match self.symbols.binary_search(&(row % self.grid.symbols())) {
                Ok(index) => rooms[index].push(llrs),
                Err(_) => llrs.fill(0.0),
            }
        }
        let rounds = Rounds { goes_on: false, stops_when_sure: false, before: ROUNDS, after: 0 };
        self.sweep(observed, rounds, &mut rooms, |this, rooms, band, tile| {
            rooms.iter_mut().for_each(|llrs| llrs[band.start * bits..band.end * bits].fill(0.0));
            for sender in tile.senders.iter().filter(|sender| sender.has_data) {
                let User { constellation, trust } = &this.users[sender.user];
                let found = constellation.llrs(&sender.evidence.times(*trust), &sender.priors);
                let own = rooms[sender.user][band.start * bits..].chunks_exact_mut(bits);
                for (lane, llrs) in own
                    .take(band.len())
                    .enumerate()
                    .filter(|&(lane, _)| sender.is_data.0[lane] > 0.0)
                {
                    llrs.iter_mut()
                        .zip(&found)
                        .for_each(|(llr, all)| *llr = all.0[lane].clamp(-MOST_LLR, MOST_LLR));
                }
            }
        });
    }

    /// Runs EP on all tiles. Each symbol has a state of its own, which `visit` gets with each of its tiles and that tile's
    /// subcarriers.
    pub(super) fn sweep<T: Send>(
        &mut self,
        observed: &Observed,
        rounds: Rounds,
        states: &mut [T],
        visit: impl Fn(&Self, &mut T, Range<usize>, &mut Tile) + Sync,
    ) {
        let calibrated = self.calibrated(observed, Rounds { stops_when_sure: false, ..rounds });
        let before = std::mem::replace(&mut self.users, calibrated);
        let mut beliefs = std::mem::take(&mut self.beliefs);
        beliefs.par_iter_mut().zip(states).enumerate().with_max_len(1).for_each(
            |(symbol, (beliefs, state))| {
                let (mut tile, mut kept) = (Tile::default(), Vec::new());
                for (place, band) in self.bands().enumerate() {
                    self.begin((observed, rounds), (symbol, place), (&before, beliefs), &mut tile);
                    tile.iterate(&self.users, rounds.after, rounds.stops_when_sure);
                    if rounds.goes_on {
                        kept.resize((place + 1) * self.users.len(), Belief::default());
                        tile.senders.iter().for_each(|sender| {
                            kept[place * self.users.len() + sender.user] = sender.belief()
                        });
                    }
                    visit(self, state, band, &mut tile);
                }
                *beliefs = kept;
            },
        );
        self.beliefs = beliefs;
    }

    /// Fills a tile, and runs the rounds before the calibration for these `users`, from any `beliefs` of its symbol.
    fn begin(
        &self,
        (observed, rounds): (&Observed, Rounds),
        (symbol, place): (usize, usize),
        (users, beliefs): (&[User], &[Belief]),
        tile: &mut Tile,
    ) {
        let (subcarriers, antennas) = (self.grid.subcarriers(), self.antennas());
        let band = place * LANES..subcarriers.min((place + 1) * LANES);
        self.load(self.symbols[symbol], band.clone(), tile);
        self.observe(band, &observed.values[symbol * subcarriers * antennas..], tile);
        let beliefs =
            beliefs.get(place * users.len()..).filter(|own| rounds.goes_on && !own.is_empty());
        tile.start(users, beliefs, observed.noises[symbol]);
        tile.iterate(users, rounds.before, rounds.stops_when_sure);
    }

    /// The users, with the trust that some of the tiles bear out.
    fn calibrated(&self, observed: &Observed, rounds: Rounds) -> Vec<User> {
        let of_symbol = |samples: &[(usize, usize)]| {
            let (mut tile, mut estimates) = (Tile::default(), vec![Vec::new(); self.users.len()]);
            for &(symbol, place) in samples {
                self.begin(
                    (observed, rounds),
                    (symbol, place),
                    (&self.users, &self.beliefs[symbol]),
                    &mut tile,
                );
                for sender in &tile.senders {
                    let of_lane = |lane: usize| {
                        (sender.evidence.pull.get(lane), sender.evidence.precision.0[lane])
                    };
                    estimates[sender.user].extend(
                        (0..LANES).filter(|&lane| sender.is_data.0[lane] > 0.0).map(of_lane),
                    );
                }
            }
            estimates
        };
        let estimates: Vec<_> =
            self.samples.par_chunk_by(|a, b| a.0 == b.0).map(of_symbol).collect();
        let calibrated = |(index, user): (usize, &User)| {
            let own: Vec<_> = estimates.iter().flat_map(|each| &each[index]).copied().collect();
            let trust = variance_factor(&user.constellation, &own).recip();
            User { trust: trust.min(user.trust.powf(KEPT_DISTRUST)), ..user.clone() }
        };
        self.users.par_iter().enumerate().map(calibrated).collect()
    }
}

/// Tiles that are spread evenly over each user's data in these symbols.
fn samples(grid: &PilotGrid, symbols: &[usize]) -> Vec<(usize, usize)> {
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
