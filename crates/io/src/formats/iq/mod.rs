//! Recordings of interleaved I and Q: SigMF, and the same samples without a description.

mod archive;
pub(crate) mod sigmf;
mod spliced;

pub(super) use archive::archive;
pub(crate) use archive::is_archive;
use spliced::{Interleaved, Spliced};

use super::contents::Contents;
use crate::{
    ErrorKind, Selection, Variable,
    error::Outcome,
    lost::Lost,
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
    pub(crate) stated: Stated,
}

/// What a description says of how samples were taken.
#[derive(Debug, Clone, Default)]
pub(crate) struct Stated {
    /// Both in Hz.
    pub(crate) sample_rate: Option<f64>,
    carrier: Option<f64>,
    /// The first sample's index in the radio's stream, and in the whole of a recording that is split.
    first_index: Option<u64>,
    offset: u64,
    pub(crate) lost: Lost,
}

impl Stated {
    /// The first thing on which two disagree.
    fn conflict(&self, other: &Self) -> Option<&'static str> {
        fn differ<T: PartialEq>(own: Option<T>, other: Option<T>) -> bool {
            own.zip(other).is_some_and(|(own, other)| own != other)
        }
        let all = [
            ("sample rate", differ(self.sample_rate, other.sample_rate)),
            ("carrier", differ(self.carrier, other.carrier)),
            (
                "first sample",
                differ(self.first_index, other.first_index) || self.offset != other.offset,
            ),
            ("lost samples", self.lost != other.lost),
        ];
        all.into_iter().find_map(|(name, differs)| differs.then_some(name))
    }
}

/// Bare samples: all antennas in turn in one source, or each in its own.
pub(crate) fn raw(sources: Vec<Source>, datatype: &str) -> Outcome<Contents> {
    let mut all = sources
        .into_iter()
        .map(|source| Recording::new(source, datatype, 1))
        .collect::<Outcome<Vec<_>>>()?;
    let recording = if all.len() == 1 { all.remove(0) } else { Recording::side_by_side(all)? };
    contents("raw IQ", vec![(String::new(), recording)])
}

/// The bytes in one complex value.
pub(crate) fn value_size(datatype: &str) -> Outcome<usize> {
    Ok(2 * scalar(datatype)?.size() as usize)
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
        Ok(Self { source, scalar, channels, stated: Stated::default() })
    }

    /// The channels of recordings of one type and length, side by side.
    fn side_by_side(all: Vec<Self>) -> Outcome<Self> {
        let samples = |each: &Self| each.values() / each.channels;
        let mut pairs = all.iter().flat_map(|own| all.iter().map(move |other| (own, other)));
        if let Some(name) = pairs.find_map(|(own, other)| own.stated.conflict(&other.stated)) {
            return Err(ErrorKind::Mismatch(format!(
                "its recordings differ in their {name}, so they are not the antennas of one capture; read each alone"
            )));
        }
        let Some(first) = all.first().filter(|first| {
            all.iter().all(|each| each.scalar == first.scalar && samples(each) == samples(first))
        }) else {
            return Err(ErrorKind::Mismatch(
                "its recordings are none, or differ in their type or length; read each alone"
                    .into(),
            ));
        };
        let (scalar, stated) = (first.scalar, first.stated.clone());
        let channels = all.iter().map(|each| each.channels).sum();
        let streams = all.into_iter().map(|each| (each.source, each.channels * 2 * scalar.size()));
        Ok(Self { source: Interleaved::source(streams.collect()), scalar, channels, stated })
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

    /// Cut into (rows, pilots · antennas), or into (OFDM symbols, samples, antennas). One that is to be framed stays (samples, antennas).
    pub(crate) fn in_rows(&self, name: &str, selection: &Selection) -> Outcome<Variable> {
        let antennas = match (self.channels as usize, selection.array) {
            (1, Some(array)) => array.antennas(),
            (1, None) if selection.framing.is_none() || selection.raw.is_some() => {
                let reason = "it does not say how many antennas take turns in it; give antennas=N";
                return Err(ErrorKind::Ambiguous(reason.into()));
            }
            (channels, _) => channels,
        };
        let (each, what) = match selection.subcarriers {
            _ if selection.framing.is_some() => (vec![antennas], "antennas"),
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
        let width = each.iter().fold(1u64, |width, &len| width.saturating_mul(len as u64));
        if !self.values().is_multiple_of(width) {
            return Err(ErrorKind::Mismatch(format!(
                "its {} values are not whole rows of {width} ({what}); check those and the type",
                self.values()
            )));
        }
        self.variable(name, &each)
    }
}
