//! Recordings of interleaved I and Q: SigMF, and the same samples without a description.

mod archive;
pub(crate) mod sigmf;
mod spliced;

pub(super) use archive::{archive, is_archive};
use spliced::{Interleaved, Spliced};

use super::contents::Contents;
use crate::{
    ErrorKind, Framing, Selection, Variable,
    error::Outcome,
    source::Source,
    values::{Class, Scalar, Values},
    variable::Order,
};

/// A run of samples in time, each with a value for every channel. It holds at least one.
#[derive(Debug, Clone)]
pub(crate) struct Recording {
    source: Source,
    scalar: Scalar,
    channels: u64,
    /// In Hz, if it is stated.
    pub(crate) sample_rate: Option<f64>,
}

pub(crate) fn raw(source: &Source, datatype: &str) -> Outcome<Contents> {
    if is_archive(source) {
        return Err(ErrorKind::Mismatch(
            "it is an archive, which states its own type; leave out raw=TYPE".into(),
        ));
    }
    contents("raw IQ", vec![(String::new(), Recording::new(source.clone(), datatype, 1)?)])
}

/// Recordings by their names.
fn contents(format: &'static str, recordings: Vec<(String, Recording)>) -> Outcome<Contents> {
    let variable = |(name, recording): &(String, Recording)| {
        recording.variable(name, &[recording.channels as usize])
    };
    let variables = recordings.iter().map(variable).collect::<Outcome<_>>()?;
    Ok(Contents { recordings, ..Contents::new(format, variables) })
}

fn parse_scalar(datatype: &str) -> Option<Scalar> {
    let datatype = datatype.to_ascii_lowercase();
    let big_endian = datatype.ends_with("_be");
    let (class, bits) =
        datatype.trim_end_matches("_be").trim_end_matches("_le").split_at_checked(2)?;
    let class = match class {
        "cf" => Class::Float,
        "ci" => Class::Signed,
        "cu" => Class::Unsigned,
        _ => return None,
    };
    let bits: u64 = bits.parse().ok().filter(|bits| [8, 16, 32, 64].contains(bits))?;
    Scalar::new(class, bits / 8, big_endian)
}

fn scalar(datatype: &str) -> Outcome<Scalar> {
    parse_scalar(datatype).ok_or_else(|| {
        ErrorKind::Unsupported(format!(
            "`{}` is no type of complex sample, such as ci8, cu8, ci16_le, ci16_be or cf32_le",
            datatype.escape_debug()
        ))
    })
}

impl Recording {
    fn new(source: Source, datatype: &str, channels: u64) -> Outcome<Self> {
        let (scalar, len) = (scalar(datatype)?, source.len());
        if len == 0 || !len.is_multiple_of(channels.saturating_mul(2 * scalar.size())) {
            return Err(ErrorKind::Mismatch(format!(
                "its {len} bytes are not whole samples of {channels} channel(s) of {datatype}; check the type, and that the recording is complete"
            )));
        }
        Ok(Self { source, scalar, channels, sample_rate: None })
    }

    /// The channels of recordings of one type and length, side by side.
    fn side_by_side(all: Vec<Self>) -> Outcome<Self> {
        let samples = |each: &Self| each.values() / each.channels;
        let sample_rate = all.first().and_then(|own| own.sample_rate);
        let Some(first) = all.first().filter(|first| {
            all.iter().all(|each| each.scalar == first.scalar && samples(each) == samples(first))
        }) else {
            return Err(ErrorKind::Mismatch(
                "its recordings are none, or differ in their type or length; read each alone"
                    .into(),
            ));
        };
        let (scalar, channels) = (first.scalar, all.iter().map(|each| each.channels).sum());
        let streams = all.into_iter().map(|each| (each.source, each.channels * 2 * scalar.size()));
        Ok(Self { source: Interleaved::source(streams.collect()), scalar, channels, sample_rate })
    }

    /// The number of its complex values.
    fn values(&self) -> u64 {
        self.source.len() / (2 * self.scalar.size())
    }

    /// With as many items of this shape as it holds.
    fn variable(&self, name: &str, each: &[usize]) -> Outcome<Variable> {
        let count = self.values() as usize / each.iter().product::<usize>();
        let values = Values::interleaved(&self.source, 0, self.scalar, self.values())?;
        Variable::stored(name, [&[count], each].concat(), Order::LastAxisFastest, values)
    }

    /// Cut into (rows, pilots · antennas), or into (OFDM symbols, samples, antennas). What is left out is added to the `notes`.
    pub(crate) fn in_rows(
        &self,
        name: &str,
        selection: &Selection,
        notes: &mut Vec<String>,
    ) -> Outcome<Variable> {
        let antennas = match (self.channels as usize, selection.array) {
            (1, Some(array)) => array.antennas(),
            (1, None) if selection.framing.is_none() || selection.raw.is_some() => {
                let reason = "it does not say how many antennas take turns in it; give antennas=N";
                return Err(ErrorKind::Ambiguous(reason.into()));
            }
            (channels, _) => channels,
        };
        let (each, what) = match selection.subcarriers {
            None => (
                vec![antennas.saturating_mul(selection.given_pilots().max(1))],
                "antennas × pilots",
            ),
            Some(Some(size)) => (vec![size, antennas], "subcarriers × antennas"),
            Some(None) => {
                return Err(ErrorKind::Ambiguous(
                    "it does not say how long a symbol is; give subcarriers=F".into(),
                ));
            }
        };
        if let (Some(framing), &[size, _]) = (&selection.framing, &each[..]) {
            return self
                .framed(framing, [size as u64, antennas as u64], notes)?
                .variable(name, &each);
        }
        let width = each.iter().fold(1u64, |width, &len| width.saturating_mul(len as u64));
        if !self.values().is_multiple_of(width) {
            return Err(ErrorKind::Mismatch(format!(
                "its {} values are not whole rows of {width} ({what}); check those and the type",
                self.values()
            )));
        }
        self.variable(name, &each)
    }

    /// Its whole slots, with symbols of this `size` and without their prefixes.
    fn framed(
        &self,
        framing: &Framing,
        [size, antennas]: [u64; 2],
        notes: &mut Vec<String>,
    ) -> Outcome<Self> {
        let (step, samples) = (antennas * 2 * self.scalar.size(), self.values() / antennas);
        let (prefixes, symbols) = (framing.prefixes()?, framing.symbols as u64);
        let mut ends = vec![framing.first_sample as u64];
        for &prefix in prefixes.iter().cycle().take_while(|_| size > 0) {
            let end = ends[ends.len() - 1].saturating_add(prefix as u64).saturating_add(size);
            if end > samples {
                break;
            }
            ends.push(end);
        }
        ends.truncate(1 + (ends.len() - 1) / framing.symbols * framing.symbols);
        if ends.len() == 1 {
            return Err(ErrorKind::Mismatch(format!(
                "its {samples} samples hold no whole slot of {symbols} symbol(s) from sample {} on; check fft_size=F, prefix=LIST and first_sample=I",
                ends[0]
            )));
        }
        let rest = samples - ends[ends.len() - 1];
        notes.extend(
            (rest > 0)
                .then(|| format!("left out the last {rest} sample(s), which make no whole slot")),
        );
        let ranges = ends[1..].iter().map(|end| (end - size) * step..end * step);
        Ok(Self { source: Spliced::source(&self.source, ranges)?, ..*self })
    }
}
