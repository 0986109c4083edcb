//! From a waveform to OFDM symbols without their prefixes.

use std::ops::Range;

use qchest_core::{
    Complex32,
    internal::check,
    limits::{MAX_SUBCARRIERS, MAX_SYMBOLS, MAX_WIDEBAND_ANTENNAS},
};

use crate::{ErrorKind, Selection, error::Outcome, window};

/// Where the OFDM slots lie in a recording. Set the fields that differ from zero.
///
/// ```
/// // NR at 30 kHz with an FFT of 1,024: the first of 14 symbols has a longer prefix.
/// let mut framing = qchest_io::Framing::new(14);
/// (framing.prefixes, framing.first_sample) = (vec![88, 72], 4000);
/// let selection = qchest_io::Selection::default().wideband(Some(1024)).framing(framing);
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Framing {
    pub(crate) symbols: usize,
    /// The length of each symbol's prefix. The last stands for the rest of its slot, and the list repeats after that.
    pub prefixes: Vec<usize>,
    /// Where the prefix of the first slot's first symbol starts.
    pub first_sample: usize,
}

impl Framing {
    /// For slots of so many symbols.
    pub fn new(symbols: usize) -> Self {
        Self { symbols, prefixes: Vec::new(), first_sample: 0 }
    }
}

/// A framing with its sizes.
#[derive(Debug)]
pub(crate) struct Frames {
    pub(crate) symbols: usize,
    pub(crate) size: usize,
    antennas: usize,
    first_sample: usize,
    /// Where each symbol of one round of the prefixes ends, after a zero.
    ends: Vec<usize>,
    /// The shortest.
    prefix: usize,
}

impl Frames {
    pub(crate) fn new(framing: &Framing, selection: &Selection, antennas: usize) -> Outcome<Self> {
        let unknown = || {
            ErrorKind::Ambiguous("it does not say how long a symbol is; give subcarriers=F".into())
        };
        let (size, symbols) =
            (selection.subcarriers.flatten().ok_or_else(unknown)?, framing.symbols);
        check::count("number of symbols", symbols, MAX_SYMBOLS)?;
        check::count("FFT size", size, MAX_SUBCARRIERS)?;
        check::count("number of antennas", antennas, MAX_WIDEBAND_ANTENNAS)?;
        let mut prefixes = framing.prefixes.clone();
        prefixes.resize(
            prefixes.len().max(1).next_multiple_of(symbols),
            prefixes.last().copied().unwrap_or(0),
        );
        let mut ends = vec![0];
        for &prefix in &prefixes {
            check::within("prefix in samples", prefix as f64, 0.0, 1e9)?;
            ends.push(ends[ends.len() - 1] + prefix + size);
        }
        let prefix = prefixes.into_iter().min().unwrap_or(0).min(size);
        Ok(Self { symbols, size, antennas, first_sample: framing.first_sample, ends, prefix })
    }

    /// Where the prefix of the symbol with this index among all starts.
    fn start(&self, symbol: usize) -> usize {
        let each = self.ends.len() - 1;
        self.first_sample.saturating_add(symbol / each * self.ends[each] + self.ends[symbol % each])
    }

    /// The samples of one slot.
    pub(crate) fn span(&self, slot: usize) -> Range<usize> {
        self.start(slot * self.symbols)..self.start((slot + 1) * self.symbols)
    }

    /// Whether so many samples hold a slot. It may lack half a prefix, which a late first sample costs the last one.
    pub(crate) fn is_whole(&self, slot: usize, samples: usize) -> bool {
        self.span(slot).end <= samples.saturating_add(self.prefix / 2)
    }

    /// The number of slots in so many samples.
    pub(crate) fn count(&self, samples: usize) -> usize {
        let each = self.ends.len() - 1;
        let surely =
            samples.saturating_sub(self.first_sample) / self.ends[each] * (each / self.symbols);
        surely + (surely..).take_while(|slot| self.is_whole(*slot, samples)).count()
    }

    /// What is to be said of the end of so many samples.
    pub(crate) fn note_on_end(&self, samples: usize) -> Outcome<Option<String>> {
        let count = self.count(samples);
        if count == 0 {
            return Err(ErrorKind::Mismatch(format!(
                "its {samples} samples hold no whole slot of {} symbol(s) from sample {} on; check fft_size=F, prefix=LIST and first_sample=I",
                self.symbols, self.first_sample
            )));
        }
        let rest = samples.saturating_sub(self.span(count).start);
        Ok((rest > 0)
            .then(|| format!("left out the last {rest} sample(s), which make no whole slot")))
    }

    /// The (S, F, N) values of a whole slot. `read` gives those of some samples that exist, and is asked for none before the slot's.
    pub(crate) fn cut(
        &self,
        slot: usize,
        mut read: impl FnMut(Range<usize>) -> Outcome<Vec<Complex32>>,
    ) -> Outcome<Vec<Complex32>> {
        let (span, size, antennas) = (self.span(slot), self.size, self.antennas);
        let starts = Vec::from_iter(
            (1..=self.symbols).map(|s| self.start(slot * self.symbols + s) - size - span.start),
        );
        let mut waveform = read(span.clone())?;
        let shift = window::shift(&waveform, &starts, [self.prefix, size, antennas]);
        if shift > 0 {
            waveform.extend(read(span.end..span.end + shift.unsigned_abs())?);
        }
        let mut values = Vec::with_capacity(self.symbols * size * antennas);
        for start in starts {
            let first = start.saturating_add_signed(shift).min(waveform.len() / antennas - size);
            // Each sample takes its own place in the symbol, so that the delays stay as they are.
            let split = (start + size - first) % size;
            let (before, after) =
                waveform[first * antennas..][..size * antennas].split_at(split * antennas);
            values.extend_from_slice(after);
            values.extend_from_slice(before);
        }
        Ok(values)
    }
}
