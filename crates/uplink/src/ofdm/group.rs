//! Streams that must be estimated together.
//!
//! A *stream* is one course of one user's channel. Streams that the pilots do not keep apart form a *group*, whose delays
//! lie side by side in one dictionary.

use std::{ops::Range, sync::Arc};

use qchest_core::{Complex32, Error, Result, internal::Table};
use qchest_wideband::{Combiner, Delays, Dictionary};

use super::dictionaries::{Atoms, Key};

/// Streams are apart if their overlap is below this share of their energies. What leaks is then 50 dB down.
const MOST_OVERLAP_SHARE: f32 = 1e-5;
/// A larger group would take minutes for each slot.
const MOST_DIMENSIONS: usize = 2048;
/// Side lobes differ between pilot patterns by up to about this factor, and that is no aliasing.
const SIDE_LOBE_SLACK: f64 = 2.0;

pub(super) struct Stream {
    /// Its user, among those of the window.
    pub(super) member: usize,
    /// For each symbol.
    pub(super) course: Vec<Complex32>,
    /// A user's first stream shows the prior its delays.
    pub(super) is_first: bool,
    /// What multiplies its channel on each of the window's elements.
    pub(super) weights: Vec<Complex32>,
    /// Their energy.
    pub(super) strength: f32,
    /// The number of its delays.
    pub(super) count: usize,
}

pub(super) struct Group {
    pub(super) streams: Vec<Stream>,
    /// From the window's elements to the dictionary's rows.
    pub(super) combiner: Combiner,
    pub(super) dictionary: Arc<Dictionary>,
}

impl Group {
    /// Sorts streams into groups. Their elements lie on these `subcarriers` of a window with these `atoms`.
    pub(super) fn all(
        streams: Vec<Stream>,
        subcarriers: &[usize],
        atoms: Atoms,
    ) -> Result<Vec<Self>> {
        let width = subcarriers.iter().max().map_or(0, |last| last + 1);
        let overlap = |a: &Stream, b: &Stream| {
            let mut inner = vec![Complex32::ZERO; width];
            for (&f, (a, b)) in subcarriers.iter().zip(a.weights.iter().zip(&b.weights)) {
                inner[f] += a.conj() * b;
            }
            inner.iter().map(|inner| inner.norm()).sum::<f32>()
                / (a.strength.sqrt() * b.strength.sqrt())
        };
        let mut groups: Vec<Vec<Stream>> = Vec::new();
        for stream in streams {
            let touches = |group: &mut Vec<Stream>| {
                group.iter().any(|other| overlap(&stream, other) > MOST_OVERLAP_SHARE)
            };
            let mut joined: Vec<Stream> = groups.extract_if(.., touches).flatten().collect();
            joined.push(stream);
            groups.push(joined);
        }
        groups.into_iter().map(|streams| Self::new(streams, subcarriers, atoms)).collect()
    }

    fn new(streams: Vec<Stream>, subcarriers: &[usize], atoms: Atoms) -> Result<Self> {
        let columns: usize = streams.iter().map(|stream| stream.count).sum();
        if subcarriers.len().min(columns) > MOST_DIMENSIONS {
            return Err(Error::Unsupported(format!(
                "the pilots tie {} channels of {columns} delays in all together, but at most {MOST_DIMENSIONS} delays are \
                 estimated jointly; put fewer users on the same resource elements",
                streams.len()
            )));
        }
        let combiner = Combiner::new(
            subcarriers,
            &Vec::from_iter(streams.iter().map(|stream| &stream.weights[..])),
        );
        let weighted = streams
            .iter()
            .zip(&combiner.weights)
            .map(|(stream, weights)| (stream.count, &weights[..]));
        let dictionary = Key::new(atoms, &combiner.subcarriers, weighted).dictionary(atoms)?;
        Ok(Self { streams, combiner, dictionary })
    }

    /// A stream's delays among the dictionary's.
    pub(super) fn columns(&self, index: usize) -> Range<usize> {
        let first: usize = self.streams[..index].iter().map(|stream| stream.count).sum();
        first..first + self.streams[index].count
    }

    /// Under a known profile, the share of each of a stream's delays that is its own, rather than an alias of another delay
    /// or user.
    pub(super) fn own_shares(&self, index: usize, delays: &Delays) -> Vec<f32> {
        let of_stream = |stream: &Stream| {
            let strength = f64::from(stream.strength);
            delays.profile().iter().map(move |share| share * strength)
        };
        let energies: Vec<f64> = self.streams.iter().flat_map(of_stream).collect();
        let rows = &self.combiner.subcarriers;
        let extent = 1 + rows[rows.len() - 1] - rows[0];
        let lobes: Vec<f64> = (0..delays.count())
            .map(|steps| Delays::likeness(steps, extent, delays.width()))
            .collect();
        let own: Table = self.dictionary.adjoint_of(self.columns(index));
        let likeness = own.times(&self.dictionary.responses().factor()).powers();
        let share = |(d, likeness): (usize, &[f32])| {
            // A delay's cell in the periodogram, with all streams, and with no alias.
            let seen: f64 = likeness
                .iter()
                .zip(&energies)
                .map(|(&like, energy)| f64::from(like) * energy)
                .sum();
            let lobe = |(other, energy): (usize, &f64)| lobes[d.abs_diff(other)] * energy;
            let alone: f64 = energies[self.columns(index)].iter().enumerate().map(lobe).sum();
            (SIDE_LOBE_SLACK * alone / seen).min(1.0) as f32
        };
        likeness.chunks_exact(energies.len()).enumerate().map(share).collect()
    }
}
