//! A slot's detector. It takes the slot a tile at a time, so that all it works on stays in the nearest cache.

use std::{borrow::Cow, ops::Range};

use qchest_core::{
    Complex32, Result,
    internal::{LANES, check, simd},
};
use qchest_detect::internal::{Belief, Constellation, Ladder, RUNGS, Reals, Sample, Tile, User};
use rayon::prelude::*;

use super::{Data, Known, interference::Interference};
use crate::{PilotGrid, Survey, UserSurvey, follow::Course};

/// Behind ADCs the symbols draw their own estimates towards them, which then look better than they are. So a user's distrust in
/// dB keeps this share from one calibration to the next. Chosen for the most information at one bit on simulated flat channels.
const KEPT_DISTRUST: f32 = 0.95;
/// So many estimates give that distrust to a few per cent.
const MOST_ESTIMATES: usize = 2048;

/// The symbols of a slot in which anything is sent, as resource elements in white noise.
pub(crate) struct Observed<'a> {
    /// (symbols, F, N).
    pub(crate) values: Cow<'a, [Complex32]>,
    /// Each symbol's variance.
    pub(crate) noises: Vec<f32>,
    /// The same in Bussgang's model, which a course's excess of noise refers to.
    pub(crate) linear_noises: Vec<f32>,
}

/// The detector of one slot.
pub(crate) struct Detector<'a> {
    pub(super) grid: &'a PilotGrid,
    pub(super) anchors: &'a PilotGrid,
    pub(super) data: Data<'a>,
    pub(super) survey: &'a Survey,
    pub(super) leakage: f64,
    pub(super) course: &'a Course,
    /// (U, S, F, N), and their (U, S, F) variances.
    pub(super) channels: &'a [Complex32],
    pub(super) variances: &'a [f32],
    pub(super) users: Vec<User>,
    pub(super) interference: Interference,
    /// The places in the slot of the symbols in which anything is sent.
    pub(crate) symbols: Vec<usize>,
    /// The tiles that calibrate behind ADCs, each by its symbol among those and its place there.
    samples: Vec<(usize, usize)>,
    /// For each such symbol, each tile's users as the last round with the ADCs left them.
    beliefs: Vec<Vec<Belief>>,
}

impl<'a> Detector<'a> {
    /// For (U, S, F, N) channels with (U, S, F) variances.
    pub(crate) fn new(
        Known { grid, anchors, data, survey, leakage, .. }: &'a Known,
        course: &'a Course,
        channels: &'a [Complex32],
        variances: &'a [f32],
    ) -> Result<Self> {
        let (users, antennas) = (grid.users(), survey.noise_variances.len());
        let lanes = grid.symbols() * grid.subcarriers().next_multiple_of(LANES);
        check::memory(
            "detection",
            lanes as f64 * (users * (16 * antennas + 32) + 64 * antennas) as f64,
        )?;
        let user = |(seen, &own): (&UserSurvey, _)| User {
            constellation: Constellation::new(own),
            trust: 1.0 - seen.chance_of_absence,
        };
        let symbols = grid.used_symbols();
        Ok(Self {
            grid,
            anchors,
            data: *data,
            survey,
            leakage: *leakage,
            course,
            channels,
            variances,
            users: survey.users.iter().zip(data.modulations.iter().cycle()).map(user).collect(),
            interference: Interference::new(survey, grid.subcarriers())?,
            samples: Vec::new(),
            beliefs: vec![Vec::new(); symbols.len()],
            symbols,
        })
    }

    /// N.
    pub(crate) fn antennas(&self) -> usize {
        self.survey.noise_variances.len()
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
    pub(super) fn bands(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let subcarriers = self.grid.subcarriers();
        (0..subcarriers).step_by(LANES).map(move |first| first..subcarriers.min(first + LANES))
    }

    /// Fills a tile of one of its symbols, and starts EP from any `beliefs` of that symbol.
    pub(super) fn begin(
        &self,
        observed: &Observed,
        (symbol, place): (usize, usize),
        beliefs: Option<&[Belief]>,
        tile: &mut Tile,
    ) {
        let (subcarriers, antennas) = (self.grid.subcarriers(), self.antennas());
        let band = place * LANES..subcarriers.min((place + 1) * LANES);
        self.load(self.symbols[symbol], band.clone(), tile);
        self.observe(band.clone(), &observed.values[symbol * subcarriers * antennas..], tile);
        self.add_excess(self.symbols[symbol], band, observed.linear_noises[symbol], tile);
        let beliefs = beliefs
            .and_then(|all| all.get(place * self.users.len()..))
            .filter(|own| !own.is_empty());
        tile.start(&self.users, beliefs, observed.noises[symbol]);
    }

    /// Takes EP two rounds further on all tiles, and sets the users' trust anew between them. Each symbol has a state of its own,
    /// which `visit` gets with each of its tiles and that tile's subcarriers.
    pub(super) fn go_on<T: Send>(
        &mut self,
        observed: &Observed,
        states: &mut [T],
        visit: impl Fn(&Self, &mut T, Range<usize>, &mut Tile) + Sync,
    ) {
        if self.samples.is_empty() {
            self.samples = samples(self.grid, &self.symbols);
        }
        let calibrated = self.calibrated(observed);
        let before = std::mem::replace(&mut self.users, calibrated);
        let mut beliefs = std::mem::take(&mut self.beliefs);
        beliefs.par_iter_mut().zip(states).enumerate().with_max_len(1).for_each(
            |(symbol, (beliefs, state))| {
                let (mut tile, mut kept) = (Tile::default(), Vec::new());
                for (place, band) in self.bands().enumerate() {
                    self.begin(observed, (symbol, place), Some(beliefs), &mut tile);
                    tile.iterate(&before, 1, false);
                    tile.iterate(&self.users, 1, false);
                    kept.resize((place + 1) * self.users.len(), Belief::default());
                    tile.senders.iter().for_each(|sender| {
                        kept[place * self.users.len() + sender.user] = sender.belief()
                    });
                    visit(self, state, band, &mut tile);
                }
                *beliefs = kept;
            },
        );
        self.beliefs = beliefs;
    }

    /// The users, with the trust that some of the tiles bear out.
    fn calibrated(&self, observed: &Observed) -> Vec<User> {
        let of_symbol = |samples: &[(usize, usize)]| {
            let (mut tile, mut estimates) = (Tile::default(), vec![Vec::new(); self.users.len()]);
            for &(symbol, place) in samples {
                self.begin(observed, (symbol, place), Some(&self.beliefs[symbol]), &mut tile);
                tile.iterate(&self.users, 1, false);
                for sender in &tile.senders {
                    Sample::gather(
                        &sender.evidence.blurred(sender.scatter),
                        sender.is_data,
                        &mut estimates[sender.user],
                    );
                }
            }
            estimates
        };
        let estimates: Vec<_> =
            self.samples.par_chunk_by(|a, b| a.0 == b.0).map(of_symbol).collect();
        let calibrated = |(index, user): (usize, &User)| {
            let own = estimates.iter().flat_map(|each| &each[index]).copied();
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
