//! Streams that must be estimated together.
//!
//! A *stream* is one course of one user's channel. Streams that the pilots do not keep apart form a *group*, whose delays
//! lie side by side in one dictionary.

use qchest_core::{Complex32, Result, internal::check};
use qchest_wideband::{Atoms, Combiner, Delays, Dictionary, MOST_TAPS};

/// Streams are apart if their overlap is below this share of their energies. What leaks is then 50 dB down.
const MOST_OVERLAP_SHARE: f32 = 1e-5;
/// A larger group would take minutes for each slot.
pub(super) const MOST_DIMENSIONS: usize = 2048;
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
    pub(super) dictionary: Dictionary,
}

impl Group {
    /// Sorts streams into groups, unless one is too large. Their elements lie on these `subcarriers` of a window with these `atoms`.
    pub(super) fn all(
        streams: Vec<Stream>,
        subcarriers: &[usize],
        atoms: &Atoms,
    ) -> Result<Option<Vec<Self>>> {
        let width = subcarriers.iter().max().map_or(0, |last| last + 1);
        let overlap = |a: &Stream, b: &Stream| {
            let mut inner = vec![Complex32::ZERO; width];
            for (&f, (a, b)) in subcarriers.iter().zip(a.weights.iter().zip(&b.weights)) {
                inner[f] += a.conj() * b;
            }
            inner.iter().map(|inner| inner.norm_sqr().sqrt()).sum::<f32>()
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

    fn new(streams: Vec<Stream>, subcarriers: &[usize], atoms: &Atoms) -> Result<Option<Self>> {
        let columns: usize = streams.iter().map(|stream| stream.count).sum();
        // A window is wide only where its paths are few.
        let dense: usize = streams.iter().map(|stream| stream.count.min(3 * MOST_TAPS)).sum();
        if subcarriers.len().min(dense) > MOST_DIMENSIONS {
            return Ok(None);
        }
        check::memory(
            "planning the slot",
            32.0 * (columns * columns.min(MOST_DIMENSIONS).max(streams.len())) as f64,
        )?;
        let combiner = Combiner::new(
            subcarriers,
            &Vec::from_iter(streams.iter().map(|stream| &stream.weights[..])),
        );
        let weighted = streams
            .iter()
            .zip(&combiner.weights)
            .map(|(stream, weights)| (stream.count, &weights[..]));
        let dictionary = Dictionary::new(atoms.clone(), &combiner.subcarriers, weighted);
        Ok(Some(Self { streams, combiner, dictionary }))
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
        let columns = self.dictionary.columns(index);
        let share = |(d, column): (usize, usize)| {
            // A delay's cell in the periodogram, with all streams, and with no alias.
            let products = self.dictionary.products_with(column);
            let seen: f64 = products
                .iter()
                .zip(&energies)
                .map(|(product, energy)| product.norm_sqr() * energy)
                .sum();
            let lobe = |(other, energy): (usize, &f64)| lobes[d.abs_diff(other)] * energy;
            let alone: f64 = energies[columns.clone()].iter().enumerate().map(lobe).sum();
            (SIDE_LOBE_SLACK * alone / seen).min(1.0) as f32
        };
        columns.clone().enumerate().map(share).collect()
    }
}
