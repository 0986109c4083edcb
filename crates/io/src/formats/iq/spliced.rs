//! Bytes that are put together from others as they are read.

use std::{ops::Range, sync::Arc};

use crate::{
    error::Outcome,
    source::{Decoded, Source},
};

/// Stretches of a source, one after another.
#[derive(Debug)]
pub(super) struct Spliced {
    source: Source,
    /// Where each starts in the source, and where it ends here.
    stretches: Vec<[u64; 2]>,
}

impl Spliced {
    /// Of ranges that do not run backwards.
    pub(super) fn source(
        source: &Source,
        ranges: impl IntoIterator<Item = Range<u64>>,
    ) -> Outcome<Source> {
        let (mut stretches, mut end) = (Vec::new(), 0);
        for range in ranges {
            source.require(range.start, range.end - range.start)?;
            end += range.end - range.start;
            stretches.push([range.start, end]);
        }
        Ok(Source::Decoded(Arc::new(Self { source: source.clone(), stretches })))
    }
}

impl Decoded for Spliced {
    fn len(&self) -> u64 {
        self.stretches.last().map_or(0, |[_, end]| *end)
    }

    fn read_into(&self, mut offset: u64, mut out: &mut [u8]) -> Outcome<()> {
        while !out.is_empty() {
            let at = self.stretches.partition_point(|[_, end]| *end <= offset);
            let ([from, end], start) = (
                self.stretches[at],
                at.checked_sub(1).map_or(0, |before| self.stretches[before][1]),
            );
            let (own, rest) = out.split_at_mut(out.len().min((end - offset) as usize));
            self.source.read_into(from + offset - start, own)?;
            (offset, out) = (offset + own.len() as u64, rest);
        }
        Ok(())
    }
}

/// Sources that take turns. Each has the same number of turns, of so many bytes.
#[derive(Debug)]
pub(super) struct Interleaved(Vec<(Source, u64)>);

impl Interleaved {
    pub(super) fn source(streams: Vec<(Source, u64)>) -> Source {
        Source::Decoded(Arc::new(Self(streams)))
    }
}

impl Decoded for Interleaved {
    fn len(&self) -> u64 {
        self.0.iter().map(|(source, _)| source.len()).sum()
    }

    fn read_into(&self, offset: u64, out: &mut [u8]) -> Outcome<()> {
        let round: u64 = self.0.iter().map(|(_, size)| size).sum();
        let rounds = offset / round..(offset + out.len() as u64).div_ceil(round);
        let (mut all, mut place) = (vec![0; ((rounds.end - rounds.start) * round) as usize], 0);
        for (source, size) in &self.0 {
            let own = source.read(rounds.start * size, (rounds.end - rounds.start) * size)?;
            for (to, from) in
                all.chunks_exact_mut(round as usize).zip(own.chunks_exact(*size as usize))
            {
                to[place..][..from.len()].copy_from_slice(from);
            }
            place += *size as usize;
        }
        out.copy_from_slice(&all[(offset % round) as usize..][..out.len()]);
        Ok(())
    }
}
