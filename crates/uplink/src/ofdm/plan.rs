//! A pilot grid as independent problems in white noise.
//!
//! A *stream* is one course of one user's channel. Streams that the pilots do not keep apart form a *group*,
//! whose delays lie side by side in one dictionary.

use std::{ops::Range, sync::Arc};

use qchest_core::{
    Complex64, Error, Matrix, Result,
    internal::{Table, check, narrow, widen},
};
use qchest_wideband::{Delays, Dictionary, WidebandPrior};
use rayon::prelude::*;

use super::{PilotGrid, elements::Element, motion};

/// Streams are apart if their overlap is below this share of their energies. What leaks is then 50 dB down.
const MOST_OVERLAP_SHARE: f64 = 1e-5;
/// A larger group would take minutes to prepare, and seconds for each estimate.
const MOST_DIMENSIONS: usize = 2048;

/// Side lobes differ between pilot patterns by up to about this factor, and that is no aliasing.
const SIDE_LOBE_SLACK: f64 = 2.0;

/// A stretch of subcarriers that is estimated alone.
pub(super) struct Window {
    pub(super) band: Range<usize>,
    /// The (subcarriers, D) responses to the delays.
    pub(super) responses: Table,
    pub(super) groups: Vec<Group>,
    /// The resource elements that have any pilot.
    pub(super) elements: Vec<Element>,
}

pub(super) struct Group {
    pub(super) elements: Vec<Element>,
    pub(super) streams: Vec<Stream>,
    pub(super) dictionary: Dictionary,
    /// The mean power of each user's data on these elements.
    pub(super) collisions: Vec<f32>,
}

pub(super) struct Stream {
    pub(super) user: usize,
    /// For each symbol.
    pub(super) course: Vec<f32>,
    /// The energy of its pilots.
    pub(super) strength: f32,
    /// A user's first stream shows the prior its delays. This is the share of each that is its own, rather than
    /// an alias of another delay or user.
    pub(super) shares: Option<Vec<f32>>,
}

/// A stream with its (symbols with pilots, subcarriers) weights.
type Weighted = (Stream, Vec<Complex64>);

/// A prior with its grid's problems.
pub(crate) struct Plan {
    pub(crate) grid: PilotGrid,
    pub(super) prior: Arc<dyn WidebandPrior>,
    pub(super) windows: Vec<Window>,
}

impl Plan {
    pub(crate) fn new(grid: &PilotGrid, prior: Arc<dyn WidebandPrior>) -> Result<Self> {
        let delays = prior.delays();
        let courses = (0..grid.users())
            .map(|user| motion::courses(grid, user))
            .collect::<Result<Vec<_>>>()?;
        let weights = courses.iter().map(Vec::len).sum::<usize>()
            * grid.pilot_symbols().len()
            * delays.width();
        check::memory("preparing the pilot grid", 16.0 * weights as f64)?;
        let windows = delays
            .windows()
            .map(|band| Window::new(grid, delays, &courses, band))
            .collect::<Result<_>>()?;
        Ok(Self { grid: grid.clone(), prior, windows })
    }

    /// About the memory that one slot's posteriors take: tables over directions or dimensions, and all streams' delays.
    pub(crate) fn bytes_per_slot(&self) -> f64 {
        let responses = self
            .windows
            .iter()
            .flat_map(|window| &window.groups)
            .map(|group| group.dictionary.responses());
        let directions = self.prior.directions().columns();
        responses
            .map(|table| 128.0 * (table.rows() + directions) as f64 * table.columns() as f64)
            .sum()
    }
}

impl Window {
    fn new(
        grid: &PilotGrid,
        delays: &Delays,
        courses: &[Vec<Vec<f32>>],
        band: Range<usize>,
    ) -> Result<Self> {
        let symbols = grid.pilot_symbols();
        let places = || symbols.iter().flat_map(|&s| band.clone().map(move |f| (s, f)));
        let mut groups: Vec<Vec<Weighted>> = Vec::new();
        for (user, courses) in courses.iter().enumerate() {
            let mut is_first = true;
            for course in courses {
                let weights: Vec<_> =
                    places().map(|(s, f)| widen(grid.pilot(user, s, f) * course[s])).collect();
                let strength = weights.iter().map(Complex64::norm_sqr).sum::<f64>() as f32;
                if strength < 1e-20 {
                    continue;
                }
                let shares = std::mem::take(&mut is_first).then(Vec::new);
                let stream = (Stream { user, course: course.clone(), strength, shares }, weights);
                let touches = |group: &mut Vec<Weighted>| {
                    group
                        .iter()
                        .any(|other| overlap(&stream, other, band.len()) > MOST_OVERLAP_SHARE)
                };
                let mut joined: Vec<Weighted> = groups.extract_if(.., touches).flatten().collect();
                joined.push(stream);
                groups.push(joined);
            }
        }
        let element = |(at, (_, f)): (usize, (usize, usize))| (at / band.len(), grid.bin(f));
        let responses = Matrix::from_fn(band.len(), delays.count(), |f, d| delays.response(f, d));
        let group = |streams| Group::new(grid, delays, (&band, &responses), streams);
        Ok(Self {
            groups: groups.into_par_iter().map(group).collect::<Result<_>>()?,
            elements: places()
                .enumerate()
                .filter(|&(_, (s, f))| grid.has_pilot(s, f))
                .map(element)
                .collect(),
            responses: Table::from_fn(band.len(), delays.count(), |f, d| narrow(responses[(f, d)])),
            band,
        })
    }
}

/// How far two streams are from being orthogonal on every subcarrier.
fn overlap((a, a_weights): &Weighted, (b, b_weights): &Weighted, width: usize) -> f64 {
    let at = |f: usize| {
        let pairs = a_weights[f..].iter().zip(&b_weights[f..]).step_by(width);
        pairs.map(|(a, b)| a.conj() * b).sum::<Complex64>().norm()
    };
    (0..width).map(at).sum::<f64>() / (f64::from(a.strength) * f64::from(b.strength)).sqrt()
}

impl Group {
    fn new(
        grid: &PilotGrid,
        delays: &Delays,
        (band, responses): (&Range<usize>, &Matrix),
        members: Vec<Weighted>,
    ) -> Result<Self> {
        let (width, count, symbols) = (band.len(), delays.count(), grid.pilot_symbols());
        let is_used =
            |&at: &usize| members.iter().any(|(_, weights)| weights[at] != Complex64::ZERO);
        let used: Vec<usize> = (0..symbols.len() * width).filter(is_used).collect();
        let columns = members.len() * count;
        if used.len().min(columns) > MOST_DIMENSIONS {
            return Err(Error::Unsupported(format!(
                "the pilots tie {} channels of {count} delays each together, but at most {MOST_DIMENSIONS} delays are \
                 estimated jointly; put fewer users on the same resource elements",
                members.len()
            )));
        }
        check::memory(
            "preparing the pilot grid",
            (80 * used.len() + 16 * count) as f64 * columns as f64,
        )?;
        let dictionary = Dictionary::new(&Matrix::from_fn(used.len(), columns, |m, c| {
            let (stream, weights) = &members[c / count];
            weights[used[m]] * responses[(used[m] % width, c % count)]
                / f64::from(stream.strength).sqrt()
        }))?;

        let energies: Vec<f64> = (0..columns)
            .map(|c| delays.profile()[c % count] * f64::from(members[c / count].0.strength))
            .collect();
        let all = dictionary.responses().factor();
        let mut streams = Vec::new();
        for (index, (mut stream, weights)) in members.into_iter().enumerate() {
            if let Some(shares) = &mut stream.shares {
                let occupied = || {
                    (0..weights.len())
                        .filter(|&at| weights[at] != Complex64::ZERO)
                        .map(|at| at % width)
                };
                let extent = 1 + occupied().max().unwrap_or(0) - occupied().min().unwrap_or(0);
                let lobes: Vec<f64> = (0..count)
                    .map(|steps| Delays::likeness(steps, extent, delays.width()))
                    .collect();
                let own = index * count..(index + 1) * count;
                let likeness = dictionary.adjoint_of(own.clone()).times(&all).powers();
                for (d, likeness) in likeness.chunks_exact(columns).enumerate() {
                    // A delay's cell in the periodogram, with all streams, and with no alias.
                    let seen: f64 = likeness
                        .iter()
                        .zip(&energies)
                        .map(|(&like, energy)| f64::from(like) * energy)
                        .sum();
                    let lobe = |(other, energy): (usize, &f64)| lobes[d.abs_diff(other)] * energy;
                    let alone: f64 = energies[own.clone()].iter().enumerate().map(lobe).sum();
                    shares.push((SIDE_LOBE_SLACK * alone / seen).min(1.0) as f32);
                }
            }
            streams.push(stream);
        }
        let collision = |user: usize| {
            used.iter()
                .map(|&at| grid.data(user, symbols[at / width], band.start + at % width))
                .sum::<f32>()
                / used.len() as f32
        };
        Ok(Self {
            elements: used
                .iter()
                .map(|&at| (at / width, grid.bin(band.start + at % width)))
                .collect(),
            collisions: (0..grid.users()).map(collision).collect(),
            streams,
            dictionary,
        })
    }
}
