//! The dictionaries that were last used. Slots mostly need the same few, and each costs an eigendecomposition.

use std::sync::{Arc, Mutex};

use qchest_core::{
    Complex32, Complex64, Matrix, Result,
    internal::{check, widen},
};
use qchest_wideband::{Dictionary, Modes, responses};

/// Weights of a mean square of one are rounded to so many steps, which is an error of −80 dB.
const STEPS: f32 = 4096.0;
/// The oldest dictionaries go once all take more memory than this, but the next number always stay.
const MOST_BYTES: usize = 16 << 20;
const LEAST_KEPT: usize = 6;

/// The newest last. A dictionary depends on its key alone, so results do not depend on what is here.
static RECENT: Mutex<Vec<(Key, Arc<Dictionary>)>> = Mutex::new(Vec::new());

/// What a channel is made of along a window.
#[derive(Clone, Copy)]
pub(super) enum Atoms<'a> {
    /// Delays that are half a tap of so many subcarriers apart.
    Delays(usize),
    /// A site's modes, from this subcarrier of theirs on.
    Modes(&'a Modes, usize),
}

impl Atoms<'_> {
    /// The responses of these subcarriers of the window to the first so many.
    pub(super) fn responses(self, subcarriers: &[usize], count: usize) -> Matrix {
        match self {
            Self::Delays(width) => responses(subcarriers, width, count),
            Self::Modes(modes, first) => Matrix::from_fn(subcarriers.len(), count, |m, k| {
                widen(modes.shapes.row(first + subcarriers[m])[k])
            }),
        }
    }
}

/// All that a dictionary depends on.
#[derive(PartialEq)]
pub(super) struct Key {
    /// The width of a window of delays; or the identity of some modes, and where the window starts in theirs.
    atoms: (u64, Option<usize>),
    subcarriers: Vec<usize>,
    /// Each stream's number of delays, and its rounded weight on each row.
    streams: Vec<(usize, Vec<[i32; 2]>)>,
}

impl Key {
    /// For rows on these `subcarriers` of a window with these `atoms`, and each stream's number of delays and weights.
    pub(super) fn new<'a>(
        atoms: Atoms,
        subcarriers: &[usize],
        streams: impl Iterator<Item = (usize, &'a [Complex32])>,
    ) -> Self {
        let rounded = |(count, weights): (usize, &[Complex32])| {
            let energy: f64 = weights.iter().map(|weight| f64::from(weight.norm_sqr())).sum();
            let scale = STEPS * (weights.len() as f64 / energy).sqrt() as f32;
            (
                count,
                weights
                    .iter()
                    .map(|weight| [weight.re, weight.im].map(|part| (part * scale).round() as i32))
                    .collect(),
            )
        };
        let atoms = match atoms {
            Atoms::Delays(width) => (width as u64, None),
            Atoms::Modes(modes, first) => (modes.identity, Some(first)),
        };
        Self { atoms, subcarriers: subcarriers.into(), streams: streams.map(rounded).collect() }
    }

    /// That of all streams' delays, side by side.
    pub(super) fn dictionary(self, atoms: Atoms) -> Result<Arc<Dictionary>> {
        // Never waiting keeps this safe in a forked process, whose lock may be held for ever.
        if let Ok(mut recent) = RECENT.try_lock()
            && let Some(at) = recent.iter().position(|(key, _)| *key == self)
        {
            recent[at..].rotate_left(1);
            return Ok(recent[recent.len() - 1].1.clone());
        }
        let dictionary = Arc::new(self.build(atoms)?);
        if let Ok(mut recent) = RECENT.try_lock() {
            recent.push((self, dictionary.clone()));
            while recent.len() > LEAST_KEPT
                && recent.iter().map(|(_, each)| each.bytes()).sum::<usize>() > MOST_BYTES
            {
                recent.remove(0);
            }
        }
        Ok(dictionary)
    }

    fn build(&self, atoms: Atoms) -> Result<Dictionary> {
        let (rows, counts) =
            (self.subcarriers.len(), || self.streams.iter().map(|(count, _)| *count));
        let columns: Vec<(usize, usize)> = counts()
            .enumerate()
            .flat_map(|(stream, count)| (0..count).map(move |d| (stream, d)))
            .collect();
        check::memory("planning the slot", 80.0 * rows as f64 * columns.len() as f64)?;
        let delays = atoms.responses(&self.subcarriers, counts().max().unwrap_or(0));
        let scale = (f64::from(STEPS) * (rows as f64).sqrt()).recip();
        Dictionary::new(&Matrix::from_fn(rows, columns.len(), |m, c| {
            let (stream, d) = columns[c];
            let [re, im] = self.streams[stream].1[m];
            Complex64::new(re.into(), im.into()) * scale * delays[(m, d)]
        }))
    }
}
