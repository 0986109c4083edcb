//! The first estimate as it is kept: a few terms on the band, each with a course over the symbols. A tile's channel is made from
//! those when it is asked for.

use std::ops::Range;

use qchest_core::{
    Complex32,
    internal::{LANES, Reused, simd},
};
use qchest_detect::internal::{Pairs, Reals};
use qchest_wideband::{MOST_BURSTS, PilotSymbols};

use super::{First, Piece, delays::Transforms, filter::Filter};
use crate::Outputs;

// These were chosen for true variances on simulated slots.
/// Gains that follow the noise make the error so many times their sum.
const UNDERSTATEMENT: f32 = 1.05;
/// At the outer pilots the error is higher by so many times itself, and further out by at most so many.
const EDGE_ERRORS: [f32; 2] = [1.5, 12.0];
/// That fades within this share of the subcarriers for each delay that passes.
const EDGE_SHARE: f32 = 0.25;
/// What is lost of a term counts up to so many times.
const MOST_MAGNIFIED: f32 = 2.5;

/// Those of all pieces.
#[derive(Default)]
pub(super) struct Terms {
    /// (tiles, terms, N).
    planes: Reused<Pairs>,
    /// (tiles) factors on the error, which are zero outside the band.
    edges: Reused<Reals>,
    /// (S, terms).
    courses: Reused<Complex32>,
    /// (S) errors of the filter, and of the motion.
    errors: Reused<[f32; 2]>,
}

/// Where those of one piece start.
#[derive(Clone, Default)]
pub(super) struct Places {
    tiles: Range<usize>,
    terms: usize,
    planes: usize,
    edges: usize,
    courses: usize,
    errors: usize,
}

impl Terms {
    /// Makes room for so many pieces of a whole band.
    pub(super) fn restart(
        &mut self,
        [pieces, symbols, subcarriers, antennas]: [usize; 4],
        terms: usize,
    ) {
        let tiles = pieces * (subcarriers.div_ceil(LANES) + 1);
        self.planes.restart(tiles * terms * antennas);
        self.edges.restart(tiles);
        self.courses.restart(pieces * symbols * terms);
        self.errors.restart(pieces * symbols);
    }

    /// Adds those that a `filter` has found for a piece, and gives that its power and its error.
    pub(super) fn add(
        &mut self,
        piece: &mut Piece,
        filter: &Filter,
        transforms: &mut Transforms,
        pilots: &PilotSymbols,
    ) {
        let (bins, band, antennas) =
            (&piece.bins, piece.band.clone(), filter.to_antennas.len().isqrt());
        let (tiles, columns) =
            (band.start / LANES..band.end.div_ceil(LANES), filter.columns.len() / bins.size);
        let places = Places {
            tiles: tiles.clone(),
            terms: columns / antennas,
            planes: self.planes.len(),
            edges: self.edges.len(),
            courses: self.courses.len(),
            errors: self.errors.len(),
        };
        let (planes, mut energy) = (self.planes.add(tiles.len() * columns), 0.0);
        for column in 0..columns {
            let term =
                filter.columns[column / antennas * antennas * bins.size..].chunks_exact(bins.size);
            let factors =
                filter.to_antennas[column % antennas * antennas..][..antennas].iter().copied();
            let line =
                &mut transforms.along_band(bins, factors.zip(term))[..band.end - bins.origin];
            line[..band.start - bins.origin].fill(Complex32::ZERO);
            energy += simd::inner(line, line).re;
            simd::run(
                #[inline(always)]
                || {
                    for (plane, values) in
                        planes[column..].iter_mut().step_by(columns).zip(line.chunks(LANES))
                    {
                        *plane = Pairs::of(values);
                    }
                },
            );
        }

        let unit = UNDERSTATEMENT * piece.excess * piece.noise * bins.unit
            / (bins.pilots * antennas as f32);
        piece.error = unit
            * filter.terms.iter().filter(|term| term.is_kept).map(|term| term.error).sum::<f32>()
            / bins.bursts as f32;
        piece.power = energy / (band.len() * antennas * bins.bursts) as f32 + piece.error;
        let mut all = [Complex32::ZERO; MOST_BURSTS];
        for s in 0..pilots.slot_symbols() {
            let open = filter.motion.courses(pilots.frame().time(s) as f32, &mut all);
            let each = || all.iter().zip(&filter.terms);
            let kept = each().filter(|(_, term)| term.is_kept).map(|(course, _)| *course);
            self.courses.add(places.terms).iter_mut().zip(kept).for_each(|(to, from)| *to = from);
            // A term that is left out adds no noise, however far its course goes.
            let errors = each().map(|(course, term)| {
                term.error * course.norm_sqr().min(if term.is_kept { f32::MAX } else { 1.0 })
            });
            // A prediction errs at least by the change that the filter has lost, even if the motion leaves little open.
            let lost = each().map(|(course, term)| {
                term.lost * (course.norm_sqr() - 1.0).clamp(0.0, MOST_MAGNIFIED)
            });
            let of_motion = (open * piece.power).max(unit * lost.sum::<f32>());
            self.errors.add(1)[0] = [unit * errors.sum::<f32>(), of_motion];
        }
        let reach = EDGE_SHARE * bins.pilots * (bins.in_symbol / bins.size) as f32 / filter.delays;
        simd::run(
            #[inline(always)]
            || write_edges(piece, reach, self.edges.add(tiles.len())),
        );
        piece.places = places;
    }
}

/// The error rises towards the outer pilots, by a factor of e within this `reach`.
#[inline(always)]
fn write_edges(piece: &Piece, reach: f32, edges: &mut [Reals]) {
    let [first, last, start, end] =
        [piece.span.start, piece.span.end - 1, piece.band.start, piece.band.end].map(|f| f as f32);
    let lanes = Reals(std::array::from_fn(|lane| (piece.bins.origin + lane) as f32));
    for (tile, edge) in edges.iter_mut().enumerate() {
        *edge = (lanes + (tile * LANES) as f32).map(
            #[inline(always)]
            |f| {
                let rise = EDGE_ERRORS[0] * simd::exp((first - f).max(f - last) / reach);
                if (f >= start) & (f < end) { 1.0 + rise.min(EDGE_ERRORS[1]) } else { 0.0 }
            },
        );
    }
}

/// Writes or `adds` the sum of (terms, N) `planes` times their courses. With a known number of those, they stay in registers.
#[inline(always)]
fn sum_terms(courses: &[Complex32], planes: &[Pairs], channel: &mut [Pairs], adds: bool) {
    let antennas = channel.len();
    for (n, h) in channel.iter_mut().enumerate() {
        let mut sum = if adds { *h } else { Pairs::default() };
        for (term, &course) in courses.iter().enumerate() {
            sum = sum.plus(Pairs::splat(course), planes[term * antennas + n]);
        }
        *h = sum;
    }
}

impl First {
    /// Writes each antenna's lanes of a user's channel in one `tile` of symbol `s`, and its variances. Outside its allocation
    /// the channel is zero, and the variance its power.
    #[inline(always)]
    pub(crate) fn write_tile(
        &self,
        [user, s, tile]: [usize; 3],
        channel: &mut [Pairs],
        variances: &mut Reals,
    ) {
        let (Terms { planes, edges, courses, errors }, antennas) = (&self.terms, channel.len());
        let mut is_first = true;
        *variances = Reals::splat(self.users[user].power);
        let pieces = self.pieces_of(user);
        let pieces = &pieces[pieces.partition_point(|own| own.places.tiles.end <= tile)..];
        for piece in pieces.iter().take_while(|own| own.places.tiles.start <= tile) {
            let (places, index) = (&piece.places, tile - piece.places.tiles.start);
            let courses = &courses[places.courses + s * places.terms..][..places.terms];
            let planes = &planes[places.planes + index * places.terms * antennas..]
                [..places.terms * antennas];
            match (std::mem::take(&mut is_first), courses) {
                (true, [_]) => sum_terms(&courses[..1], planes, channel, false),
                (true, [_, _]) => sum_terms(&courses[..2], planes, channel, false),
                (is_first, _) => sum_terms(courses, planes, channel, !is_first),
            }
            let ([of_filter, of_motion], edge) =
                (errors[places.errors + s], edges[places.edges + index]);
            let inside = edge.min(Reals::splat(1.0));
            *variances = (*variances - *variances * inside)
                .plus(edge, Reals::splat(of_filter))
                .plus(inside, Reals::splat(of_motion + piece.doubt));
        }
        if is_first {
            channel.fill(Pairs::default());
        }
    }

    /// Writes all users' channels and variances on so many symbols and subcarriers, if `out` has room. `lanes` has room for each antenna.
    pub(crate) fn write(
        &self,
        [symbols, subcarriers]: [usize; 2],
        out: &mut Outputs,
        lanes: &mut [Pairs],
    ) {
        let (size, mut own) = (subcarriers * lanes.len(), Reals::default());
        for (row, (channel, variances)) in out
            .channels
            .chunks_exact_mut(size)
            .zip(out.variances.chunks_exact_mut(subcarriers))
            .enumerate()
        {
            let (user, s) = (row / symbols, row % symbols);
            simd::run(
                #[inline(always)]
                || {
                    for (tile, (channel, variances)) in channel
                        .chunks_mut(LANES * lanes.len())
                        .zip(variances.chunks_mut(LANES))
                        .enumerate()
                    {
                        self.write_tile([user, s, tile], lanes, &mut own);
                        own.write_to(variances);
                        Pairs::join(lanes, channel);
                    }
                },
            );
        }
    }

    /// About how a user's channel in symbol `s` lies to that in an `anchor`.
    pub(crate) fn turn(&self, user: usize, s: usize, anchor: usize) -> Complex32 {
        let of_piece = |piece: &Piece| {
            let course =
                |s: usize| self.terms.courses[piece.places.courses + s * piece.places.terms];
            course(s) * course(anchor).conj() * piece.band.len() as f32
        };
        self.pieces_of(user).iter().map(of_piece).sum()
    }
}
