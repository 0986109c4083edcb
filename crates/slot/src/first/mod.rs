//! The first estimate: a Wiener filter over each user's delays, directions and bursts, whose spectrum and noise are read off the slot.
//! It has a fixed cost, makes no search, and has no way to go far wrong.
//!
//! 1. Each user's pilots fall into combs.
//! 2. Each comb's strands are carried on past their ends, and transformed.
//! 3. The delays without paths give the noise and its covariance.
//! 4. The bursts become terms in time, the antennas become directions, and each delay gets its gain.
//! 5. The terms go back to the band, and are kept in that form.

mod combs;
mod delays;
mod extend;
mod filter;
mod gains;
mod irregular;
mod least_squares;
mod looks;
mod motion;
mod noise;
mod strands;
mod terms;

use std::ops::Range;

use combs::Combs;
use delays::{Bins, Transforms, most_values};
use filter::Filter;
pub(crate) use least_squares::{least_squares, neighbours};
use noise::{Noise, Quiet};
use qchest_core::{
    Complex32, Result,
    internal::{Eigenbasis, Reused, check, restart},
};
use qchest_wideband::{Interference, MOST_BURSTS, PilotSymbols, Told};
use terms::{Places, Terms};

use crate::PilotGrid;

/// The elements of a slot's pilot symbols: (P, F, N), or within the whole (S, F, N).
#[derive(Clone, Copy)]
pub(crate) struct Heard<'a> {
    values: &'a [Complex32],
    pub(crate) antennas: usize,
}

impl<'a> Heard<'a> {
    pub(crate) fn new(values: &'a [Complex32], antennas: usize) -> Self {
        Self { values, antennas }
    }

    /// The (F, N) of one of the P symbols.
    pub(crate) fn symbol(&self, pilots: &PilotSymbols, row: usize) -> &'a [Complex32] {
        let size = pilots.subcarriers() * self.antennas;
        let is_whole = self.values.len() == pilots.slot_symbols() * size;
        &self.values[size * if is_whole { pilots.symbols()[row] } else { row }..][..size]
    }

    /// The N of one element.
    pub(crate) fn element(&self, pilots: &PilotSymbols, element: usize) -> &'a [Complex32] {
        &self.symbol(pilots, pilots.row(element))[pilots.subcarrier(element) * self.antennas..]
            [..self.antennas]
    }
}

/// All that the first estimate is made from.
#[derive(Clone, Copy)]
pub(crate) struct Given<'a> {
    pub(crate) grid: &'a PilotGrid,
    pub(crate) pilots: &'a PilotSymbols,
    pub(crate) heard: Heard<'a>,
    pub(crate) told: &'a Told,
    /// Each antenna's share of the `thermal` noise, if that is told and is all that the pilots have.
    pub(crate) noise: Option<&'a [f32]>,
    pub(crate) thermal: f32,
    /// What the ADCs add to it.
    pub(crate) distortion: f32,
    /// The gain on each subcarrier that would make the noise even, if there are spurs.
    pub(crate) quiet: &'a [f32],
    /// Those of irregular pilots.
    looks: &'a [Complex32],
}

impl<'a> Given<'a> {
    pub(crate) fn new(
        (grid, heard, quiet): (&'a PilotGrid, Heard<'a>, &'a [f32]),
        told: &'a Told,
        [thermal, distortion]: [f32; 2],
    ) -> Self {
        let noise = told.noise.as_deref().filter(|_| !grid.has_data_on_pilots());
        Self {
            grid,
            pilots: grid.pilot_symbols(),
            heard,
            told,
            noise,
            thermal,
            distortion,
            quiet,
            looks: &[],
        }
    }

    /// The Doppler shift that is told of a user.
    pub(crate) fn doppler(&self, user: usize) -> Option<f64> {
        self.told.dopplers.get(user).copied().or(self.grid.doppler())
    }
}

/// What one comb shows. Powers are per antenna, and frequencies in turns a symbol.
#[derive(Clone, Default)]
pub(crate) struct Piece {
    pub(crate) user: usize,
    /// The subcarriers that it speaks for, and those from its first pilot to its last.
    pub(crate) band: Range<usize>,
    span: Range<usize>,
    pub(crate) is_confused: bool,
    bins: Bins,
    quiet: Quiet,
    places: Places,
    /// The variance of the noise on an element as it is used, and the factor by which there is more than was told.
    pub(crate) noise: f32,
    pub(crate) excess: f32,
    /// For any channel and for paths that stand out of its floor, in nats.
    pub(crate) evidence: f32,
    pub(crate) of_paths: f32,
    /// The channel's, that which lies outside the delays that are told, and the filter's error in a burst.
    pub(crate) power: f32,
    pub(crate) stray: f32,
    pub(crate) error: f32,
    /// That of its paths in the quarter of the delays that has the least.
    pub(crate) outlying: f32,
    /// The noise from its own direction that may as well be channel.
    pub(crate) aligned: f32,
    /// Whether its pilots differ between the bursts, so that a floor proves them right.
    pub(crate) has_varied_pilots: bool,
    /// What straight lines miss of irregular pilots, with their noise.
    pub(crate) roughness: f32,
    /// What the judge adds to its variances.
    pub(crate) doubt: f32,
    /// The strongest, the first and the last, as shares of a symbol.
    pub(crate) delays: [f32; 3],
    pub(crate) offset: f32,
    pub(crate) doppler: f32,
    /// The Doppler shift that it has beyond doubt.
    pub(crate) least_doppler: f32,
    pub(crate) moves: bool,
}

impl Piece {
    /// The power of a channel that would add so much to the noise of its pilots.
    pub(crate) fn as_channel(&self, noise: f32) -> f32 {
        noise * self.bins.unit
    }

    /// That of the channel's floor.
    pub(crate) fn floor(&self) -> f32 {
        self.as_channel(self.quiet.floor)
    }

    /// The number of its independent delays, and the share of a symbol that they cover.
    pub(crate) fn taps(&self) -> [f32; 2] {
        [self.bins.pilots, self.bins.size as f32 / self.bins.in_symbol as f32]
    }

    /// The number of values that show its noise on each antenna.
    pub(crate) fn noise_samples(&self) -> f32 {
        self.quiet.count
    }
}

/// What it has of one user.
#[derive(Clone, Default)]
pub(crate) struct User {
    pieces: Range<usize>,
    pub(crate) power: f32,
}

/// That of a slot, in memory that serves the next one too.
#[derive(Default)]
pub(crate) struct First {
    pub(crate) pieces: Vec<Piece>,
    pub(crate) users: Vec<User>,
    terms: Terms,
    combs: Combs,
    looks: Vec<Complex32>,
    /// All combs' (bursts, N, bins).
    columns: Reused<Complex32>,
    transforms: Transforms,
    noise: Noise,
    filter: Filter,
    eigen: Eigenbasis,
}

impl First {
    /// Plans the FFTs of all usual combs on so many subcarriers.
    pub(crate) fn plan(&mut self, subcarriers: usize) {
        self.transforms.plan(subcarriers);
    }

    /// Estimates all channels, and writes the `noise` that the pilots have, with any distortion.
    pub(crate) fn estimate(&mut self, given: Given, noise: &mut Interference) -> Result<()> {
        self.combs.find(given.pilots);
        irregular::add_combs(given.pilots, given.heard, &mut self.combs, &mut self.looks);
        self.restart(&given);
        let Self { pieces, users, terms, combs, looks, columns, transforms, filter, eigen, .. } =
            self;
        let (given, antennas) = (&Given { looks, ..given }, given.heard.antennas);

        for comb in &combs.all {
            let strands = &combs.strands[comb.strands.clone()];
            let bins = transforms.add_delays(given, (comb, strands), columns);
            let mut quiet = self.noise.listen(&bins, &columns[bins.start..], given.distortion);
            if bins.bursts == 1 && strands[0].given.is_none() {
                self.noise.heed_empty_elements(given, combs, (comb, &strands[0]), &mut quiet);
            }
            let (band, span) = (comb.band.clone(), comb.span.clone());
            pieces.push(Piece {
                user: comb.user,
                band,
                span,
                is_confused: comb.is_confused,
                has_varied_pilots: strands::are_varied(given, (comb, strands)),
                roughness: comb.roughness,
                bins,
                quiet,
                ..Piece::default()
            });
        }
        if pieces.is_empty() || !pieces.iter().all(|piece| piece.quiet.level.is_finite()) {
            return Err(check::overflow());
        }
        self.noise.pool(given, pieces, eigen, noise)?;

        for (piece, comb) in pieces.iter_mut().zip(&combs.all) {
            let values =
                &mut columns[piece.bins.start..][..piece.bins.bursts * antennas * piece.bins.size];
            let samples = &mut self.noise.samples[piece.quiet.samples.clone()];
            filter.whiten(given, noise, piece, [values, samples]);
            filter.run(
                (given, noise),
                (piece, &combs.strands[comb.strands.clone()]),
                values,
                eigen,
            )?;
            terms.add(piece, filter, transforms, given.pilots);
            (piece.offset, piece.doppler) = (filter.motion.offset, filter.motion.doppler);
            (piece.least_doppler, piece.moves) =
                (filter.motion.least_doppler, filter.motion.is_evident);
        }
        for user in 0..given.pilots.users() {
            let own = pieces.partition_point(|piece| piece.user < user)
                ..pieces.partition_point(|piece| piece.user <= user);
            let widths =
                || pieces[own.clone()].iter().map(|piece| (piece.band.len() as f32, piece.power));
            let power = widths().map(|(width, power)| width * power).sum::<f32>()
                / widths().map(|(width, _)| width).sum::<f32>().max(1.0);
            users.push(User { pieces: own, power });
        }
        if users.iter().all(|user| user.power.is_finite()) {
            Ok(())
        } else {
            Err(check::overflow())
        }
    }

    /// Whether the delays without paths have a colour.
    pub(crate) fn sees_colour(&self) -> bool {
        self.noise.has_colour
    }

    /// Whether it has taken interference for channel, since the noise is told to be white.
    pub(crate) fn is_misled(&self) -> bool {
        self.noise.is_told_wrong
    }

    /// Those of one user.
    #[inline(always)]
    pub(crate) fn pieces_of(&self, user: usize) -> &[Piece] {
        &self.pieces[self.users[user].pieces.clone()]
    }

    /// Makes room for any slot of this shape whose users have up to two combs each.
    fn restart(&mut self, Given { pilots, heard, .. }: &Given) {
        let (users, antennas, bins) =
            (pilots.users(), heard.antennas, most_values(pilots.subcarriers()));
        let (bursts, pieces) = (pilots.symbols().len().min(MOST_BURSTS), 2 * users);
        restart(&mut self.pieces, pieces);
        restart(&mut self.users, users);
        self.terms.restart(
            [pieces, pilots.slot_symbols(), pilots.subcarriers().div_ceil(2), antennas],
            bursts,
        );
        self.columns.restart(users * bursts * antennas * bins);
        self.noise.restart(pieces, antennas, bins);
        self.filter.reserve(bursts, antennas, bins);
        self.eigen.reserve(antennas);
    }
}
