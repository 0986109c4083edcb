//! SigMF's recordings and collections, in a folder or in an archive.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
};

use qchest_core::limits::MAX_ANTENNAS;
use serde_json::Value;

use super::{Contents, Recording, Spliced, Stated};
use crate::{
    ErrorKind,
    error::{Outcome, damaged, within_limit},
    lost::Lost,
    source::Source,
};

pub(super) const META: &str = "sigmf-meta";
pub(super) const COLLECTION: &str = "sigmf-collection";
const DATA: &str = "sigmf-data";
/// Lost samples are counted up to so many.
const MOST_LOST: u64 = 1 << 60;

/// Opens a file by its path.
pub(super) type Opener<'a> = &'a dyn Fn(&Path) -> Outcome<Source>;

pub(super) fn ends_in(path: &Path, ending: &str) -> bool {
    path.extension().is_some_and(|own| own == ending)
}

pub(crate) fn is_sigmf(path: &Path) -> bool {
    [META, DATA, COLLECTION].iter().any(|ending| ends_in(path, ending))
}

/// A collection, or a recording by the name of either of its files.
pub(crate) fn contents(path: &Path) -> Outcome<Contents> {
    if ends_in(path, COLLECTION) {
        return super::contents(
            "SigMF collection",
            vec![(String::new(), collection(path, &Source::open)?)],
        );
    }
    let path = path.with_extension(META);
    let mut contents =
        super::contents("SigMF", vec![(String::new(), recording(&path, &Source::open)?)])?;
    if let Some(name) = description(&path, &Source::open)?["global"]["core:collection"].as_str() {
        contents.notes.push(format!(
            "it is one recording of a collection; {}.{COLLECTION} has all antennas",
            name.escape_debug()
        ));
    }
    Ok(contents)
}

/// The files that the description at `path` stands for, as far as it can be read.
pub fn described_files(path: &Path) -> Vec<PathBuf> {
    let described = || description(path, &Source::open).unwrap_or_default();
    if ends_in(path, COLLECTION) {
        members(path, &described()).unwrap_or_default()
    } else if ends_in(path, META) {
        vec![dataset(path, &described())]
    } else {
        Vec::new()
    }
}

fn needed(path: &Path, open: Opener) -> Outcome<Source> {
    open(path).map_err(|error| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        ErrorKind::Mismatch(format!(
            "a SigMF recording needs {} ({error}); bare samples are read with raw=TYPE",
            name.escape_debug()
        ))
    })
}

fn description(path: &Path, open: Opener) -> Outcome<Value> {
    let source = needed(path, open)?;
    let text = source.read(0, source.len())?;
    serde_json::from_slice(text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&text))
        .map_err(|error| damaged(format!("its description is no JSON: {error}")))
}

/// The file of this name beside `path`. A description cannot point to another folder.
fn beside(path: &Path, name: &str) -> PathBuf {
    path.with_file_name(Path::new(name).file_name().unwrap_or_default())
}

fn dataset(path: &Path, meta: &Value) -> PathBuf {
    meta["global"]["core:dataset"]
        .as_str()
        .map_or_else(|| path.with_extension(DATA), |name| beside(path, name))
}

/// The descriptions of a collection's recordings.
fn members(path: &Path, collection: &Value) -> Outcome<Vec<PathBuf>> {
    let streams = collection["collection"]["core:streams"]
        .as_array()
        .ok_or_else(|| damaged("it lists no core:streams"))?;
    within_limit("the number of recordings", streams.len() as u64, MAX_ANTENNAS as u64)?;
    let member = |stream: &Value| {
        // Before version 1.1 a stream was a pair of a name and a hash.
        let name = stream["name"]
            .as_str()
            .or(stream[0].as_str())
            .ok_or_else(|| damaged("one of its streams has no name"))?;
        Ok(beside(path, &format!("{}.{META}", name.trim_end_matches(&format!(".{META}")))))
    };
    streams.iter().map(member).collect()
}

/// Its recordings are the antennas, in the order in which it lists them.
pub(super) fn collection(path: &Path, open: Opener) -> Outcome<Recording> {
    let members = members(path, &description(path, open)?)?;
    if HashSet::<&PathBuf>::from_iter(&members).len() < members.len() {
        return Err(damaged("it lists a recording twice"));
    }
    Recording::side_by_side(
        members.iter().map(|member| recording(member, open)).collect::<Outcome<_>>()?,
    )
}

/// By the path of its description.
pub(super) fn recording(path: &Path, open: Opener) -> Outcome<Recording> {
    let meta = description(path, open)?;
    let global = &meta["global"];
    let datatype =
        global["core:datatype"].as_str().ok_or_else(|| damaged("it names no core:datatype"))?;
    let number = |value: &Value, default| match value {
        Value::Null => Ok(default),
        _ => value
            .as_u64()
            .ok_or_else(|| damaged(format!("its description has {value} for a count"))),
    };
    let (channels, offset) =
        (number(&global["core:num_channels"], 1)?, number(&global["core:offset"], 0)?);
    let step = channels.saturating_mul(2 * super::scalar(datatype)?.size());
    let data = needed(&dataset(path, &meta), open)?;
    let end = data.len().saturating_sub(number(&global["core:trailing_bytes"], 0)?);

    // A capture's samples may follow a header. Its place counts the samples and the headers before it.
    let (mut ranges, mut start, mut headers) = (Vec::new(), 0, 0u64);
    for (index, capture) in meta["captures"].as_array().into_iter().flatten().enumerate() {
        let (header, sample) =
            (number(&capture["core:header_bytes"], 0)?, number(&capture["core:sample_start"], 0)?);
        if header > 0 {
            let place = if index == 0 {
                0
            } else {
                sample.saturating_sub(offset).saturating_mul(step).saturating_add(headers)
            };
            if place < start || place.saturating_add(header) > end {
                return Err(damaged("its captures are out of order, or lie beyond its end"));
            }
            ranges.push(start..place);
            (start, headers) = (place + header, headers + header);
        }
    }
    ranges.push(start..end);
    let recording = Recording::new(Spliced::source(&data, ranges)?, datatype, channels)?;
    Ok(Recording { stated: stated(&meta, offset, recording.source.len() / step), ..recording })
}

/// Of a recording with this `offset` and so many samples. Where the captures' global indices jump, samples are lost.
fn stated(meta: &Value, offset: u64, samples: u64) -> Stated {
    let places = |capture: &Value| {
        let start = capture["core:sample_start"].as_u64().unwrap_or(0).saturating_sub(offset);
        Some((start, capture["core:global_index"].as_u64()?)).filter(|_| start < samples)
    };
    let places =
        Vec::from_iter(meta["captures"].as_array().into_iter().flatten().filter_map(places));
    let (mut lost, mut count) = (Lost::default(), 0u64);
    for (&(before, known), &(start, index)) in places.iter().zip(places.iter().skip(1)) {
        let more = index.saturating_sub(known.saturating_add(start.saturating_sub(before)));
        if more > 0
            && start > before
            && lost.0.last().is_none_or(|gap| (gap.end as u64) < start + count)
        {
            let time = start + count;
            count = count.saturating_add(more).min(MOST_LOST);
            lost.0.push(time as usize..(start + count) as usize);
        }
    }
    Stated {
        sample_rate: meta["global"]["core:sample_rate"].as_f64(),
        carrier: meta["captures"][0]["core:frequency"].as_f64(),
        first_index: meta["captures"][0]["core:global_index"].as_u64(),
        offset,
        lost,
    }
}
