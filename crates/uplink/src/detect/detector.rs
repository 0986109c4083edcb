//! A slot as tiles, with its users' channels and what is known of their symbols.

use std::ops::Range;

use qchest_core::{
    Complex32, Result,
    internal::{LANES, check, simd},
};
use rayon::prelude::*;

use super::{
    Data,
    calibration::variance_factor,
    constellation::Constellation,
    interference::Interference,
    lanes::{Pairs, Reals},
    tile::{Scratch, Sender, Tile, User},
};
use crate::{PilotGrid, Survey};

/// A prior beyond this is taken as this, which leaves no doubt and keeps sums exact enough.
const MOST_PRIOR: f32 = 64.0;
/// No model is right with odds beyond e to this power. Sionna's decoders have the same limit.
const MOST_LLR: f32 = 20.0;
/// EP runs so many rounds from nothing. More lower the bit errors a little, but make the LLRs too sure.
const ROUNDS: usize = 4;
/// Behind ADCs the symbols draw their own estimates towards them, which then look better than they are. So a user's distrust in
/// dB keeps this share from one calibration to the next. Chosen for the most information at one bit on simulated flat channels.
const KEPT_DISTRUST: f32 = 0.95;

/// The symbols of a slot in which anything is sent, as resource elements in white noise.
pub(crate) struct Observed {
    /// (symbols, F, N).
    pub(crate) values: Vec<Complex32>,
    /// Each symbol's variance.
    pub(crate) noises: Vec<f32>,
}

/// The detector of one slot. It keeps its sites between calls, so later ones need fewer rounds.
pub(crate) struct Detector<'a> {
    pub(super) grid: &'a PilotGrid,
    pub(super) data: Data<'a>,
    pub(super) survey: &'a Survey,
    pub(super) users: Vec<User>,
    pub(super) interference: Interference,
    /// The places in the slot of the symbols in which anything is sent.
    pub(crate) symbols: Vec<usize>,
    /// Those of each such symbol.
    pub(super) tiles: Vec<Vec<Tile>>,
}

impl<'a> Detector<'a> {
    /// For (U, S, F, N) channels with (U, S, F) variances. The `data` must have passed its check.
    pub(crate) fn new(
        (grid, data): (&'a PilotGrid, Data<'a>),
        survey: &'a Survey,
        channels: &[Complex32],
        variances: &[f32],
    ) -> Result<Self> {
        let (users, antennas) = (grid.users(), survey.noise_variances.len());
        let lanes = grid.symbols() * grid.subcarriers().next_multiple_of(LANES);
        check::memory(
            "detection",
            lanes as f64 * (users * (16 * antennas + 128) + 64 * antennas) as f64,
        )?;
        let mut detector = Self {
            grid,
            data,
            survey,
            users: data
                .modulations
                .iter()
                .cycle()
                .take(users)
                .map(|&own| User { constellation: Constellation::new(own), trust: 1.0 })
                .collect(),
            interference: Interference::new(survey, grid.subcarriers())?,
            symbols: grid.used_symbols(),
            tiles: Vec::new(),
        };
        let bands = || (0..grid.subcarriers().div_ceil(LANES)).map(|index| detector.band(index));
        let of_symbol =
            |&s: &usize| bands().map(|band| detector.tile(s, band, channels, variances)).collect();
        detector.tiles = detector.symbols.par_iter().map(of_symbol).collect();
        Ok(detector)
    }

    /// F.
    pub(crate) fn subcarriers(&self) -> usize {
        self.grid.subcarriers()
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
        let of_tile = |tile: &Tile| {
            let mut sum = Reals::default();
            tile.disturbance.iter().for_each(|&variance| sum += variance);
            for sender in &tile.senders {
                sender
                    .channel
                    .iter()
                    .for_each(|h| sum += h.norm_sqr() * (sender.pilot.norm_sqr() + sender.is_data));
            }
            f64::from(simd::sum(&sum.0))
        };
        let size = (self.grid.subcarriers() * self.antennas()) as f64;
        self.tiles.iter().map(|tiles| tiles.iter().map(of_tile).sum::<f64>() / size).collect()
    }

    /// The subcarriers of a symbol's tile.
    pub(super) fn band(&self, tile: usize) -> Range<usize> {
        tile * LANES..self.grid.subcarriers().min((tile + 1) * LANES)
    }

    /// Detects from nothing but the priors. Sites that have settled behind ADCs would be too sure.
    pub(super) fn detect(&mut self, observed: &Observed) {
        let users = &self.users;
        self.tiles.par_iter_mut().for_each(|tiles| {
            tiles
                .iter_mut()
                .flat_map(|tile| &mut tile.senders)
                .for_each(|sender| sender.reset(&users[sender.user]));
        });
        self.calibrate(observed, ROUNDS);
    }

    /// Writes the (U, S, F, B) LLRs, each without its own prior.
    pub(crate) fn write_llrs(&mut self, observed: &Observed, llrs: &mut [f32]) {
        self.detect(observed);
        let bits = self.data.bits();
        llrs.par_chunks_mut(llrs.len() / self.users.len()).enumerate().for_each(|(user, llrs)| {
            let User { constellation, trust } = &self.users[user];
            let mut found = vec![Reals::default(); constellation.bits()];
            llrs.fill(0.0);
            for (first, sender) in self.senders(user) {
                simd::run(
                    #[inline(always)]
                    || {
                        constellation.llrs(
                            &sender.evidence.times(*trust),
                            &sender.priors,
                            &mut found,
                        )
                    },
                );
                for lane in sender.data_lanes() {
                    for (llr, all) in llrs[(first + lane) * bits..].iter_mut().zip(&found) {
                        *llr = all.0[lane].clamp(-MOST_LLR, MOST_LLR);
                    }
                }
            }
        });
    }

    /// A user in each tile in which it sends, with the place in the slot of that tile's first element.
    fn senders(&self, user: usize) -> impl Iterator<Item = (usize, &Sender)> {
        let tiles = self
            .symbols
            .iter()
            .zip(&self.tiles)
            .flat_map(|(s, tiles)| (s * self.grid.subcarriers()..).step_by(LANES).zip(tiles));
        tiles.filter_map(move |(first, tile)| {
            Some((first, tile.senders.iter().find(|sender| sender.user == user)?))
        })
    }

    /// Runs so many rounds, and then sets each user's trust.
    pub(super) fn calibrate(&mut self, observed: &Observed, rounds: usize) {
        self.sweep((observed, rounds), &mut vec![(); self.symbols.len()], |_, _, _, _| {});
        let factor = |user: usize| {
            let symbols = self.senders(user).flat_map(|(_, sender)| {
                sender
                    .data_lanes()
                    .map(|lane| (sender.evidence.pull.get(lane), sender.evidence.precision.0[lane]))
            });
            variance_factor(&self.users[user].constellation, &Vec::from_iter(symbols))
        };
        let factors: Vec<f32> = (0..self.users.len()).into_par_iter().map(factor).collect();
        self.users.iter_mut().zip(factors).for_each(|(user, factor)| {
            user.trust = factor.recip().min(user.trust.powf(KEPT_DISTRUST))
        });
    }

    fn tile(
        &self,
        s: usize,
        band: Range<usize>,
        channels: &[Complex32],
        variances: &[f32],
    ) -> Tile {
        let (grid, antennas) = (self.grid, self.antennas());
        let mut tile = Tile {
            disturbance: vec![Reals::default(); antennas],
            observed: vec![Pairs::default(); antennas],
            ..Tile::default()
        };
        let mut errors = Reals::default();
        for user in (0..grid.users()).filter(|&user| band.clone().any(|f| grid.sends(user, s, f))) {
            let constellation = &self.users[user].constellation;
            let priors = vec![
                Reals::default();
                if self.data.priors.is_empty() { 0 } else { constellation.bits() }
            ];
            let mut sender = Sender {
                user,
                channel: vec![Pairs::default(); antennas],
                priors,
                ..Sender::default()
            };
            for (lane, f) in band.clone().enumerate().filter(|&(_, f)| grid.sends(user, s, f)) {
                let at = (user * grid.symbols() + s) * grid.subcarriers() + f;
                let (pilot, power) = (grid.pilot(user, s, f), grid.data(user, s, f));
                let amplitude = if power > 0.0 { power.sqrt() } else { 1.0 };
                sender.pilot.set(lane, pilot);
                (sender.is_data.0[lane], sender.amplitude.0[lane]) =
                    (f32::from(power > 0.0), amplitude);
                sender.channel_error.0[lane] = variances[at] * (pilot.norm_sqr() + power);
                self.interference.turn(f, &channels[at * antennas..][..antennas], |n, h| {
                    sender.channel[n].set(lane, h * amplitude)
                });
                for (bit, prior) in sender.priors.iter_mut().enumerate().filter(|_| power > 0.0) {
                    prior.0[lane] = self.data.priors[at * self.data.bits() + bit]
                        .clamp(-MOST_PRIOR, MOST_PRIOR);
                }
            }
            sender.reset(&self.users[user]);
            errors += sender.channel_error;
            tile.senders.push(sender);
        }
        for (lane, f) in band.enumerate() {
            for (disturbance, variance) in
                tile.disturbance.iter_mut().zip(self.interference.variances(f))
            {
                disturbance.0[lane] = variance + errors.0[lane];
            }
        }
        tile
    }

    /// Runs so many rounds on each tile. Each symbol has a state of its own, which `visit` gets with each of its tiles
    /// and that tile's subcarriers.
    pub(super) fn sweep<T: Send>(
        &mut self,
        (observed, rounds): (&Observed, usize),
        states: &mut [T],
        visit: impl Fn(&Self, &mut T, Range<usize>, (&Tile, &Scratch)) + Sync,
    ) {
        let (mut tiles, antennas) = (std::mem::take(&mut self.tiles), self.antennas());
        let symbols =
            observed.values.par_chunks(self.grid.subcarriers() * antennas).zip(&observed.noises);
        tiles.par_iter_mut().zip(symbols).zip(states).for_each(
            |((tiles, (values, &noise)), state)| {
                let mut scratch = Scratch::default();
                for (index, tile) in tiles.iter_mut().enumerate() {
                    self.observe(tile, self.band(index), values);
                    simd::run(
                        #[inline(always)]
                        || tile.detect(&self.users, noise, rounds, &mut scratch),
                    );
                    visit(self, state, self.band(index), (tile, &scratch));
                }
            },
        );
        self.tiles = tiles;
    }

    /// Gives a tile its share of a symbol's (F, N) values, without any DC offset.
    fn observe(&self, tile: &mut Tile, band: Range<usize>, values: &[Complex32]) {
        let (antennas, subcarriers) = (self.antennas(), self.grid.subcarriers());
        for (lane, f) in band.enumerate() {
            self.interference
                .turn(f, &values[f * antennas..][..antennas], |n, y| tile.observed[n].set(lane, y));
            if f == self.survey.dc_subcarrier(subcarriers) {
                self.interference.turn(f, &self.survey.dc_offsets, |n, offset| {
                    let y = tile.observed[n].get(lane);
                    tile.observed[n].set(lane, y - offset * (subcarriers as f32).sqrt());
                });
            }
        }
    }
}
