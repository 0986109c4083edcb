//! Recordings of interleaved I and Q: SigMF, and the same samples without a description.

use std::path::Path;

use serde_json::Value;

use super::Contents;
use crate::{
    ErrorKind, Selection, Variable,
    error::{Outcome, damaged},
    source::Source,
    values::{Class, Scalar, Values},
    variable::Order,
};

const META: &str = "sigmf-meta";
const DATA: &str = "sigmf-data";

pub(crate) fn is_sigmf(path: &Path) -> bool {
    path.extension().is_some_and(|ending| ending == META || ending == DATA)
}

/// A recording, by the name of either of its files.
pub(crate) fn sigmf(path: &Path) -> Outcome<Contents> {
    let open = |path: &Path| {
        Source::open(path).map_err(|error| {
            let name = path.file_name().unwrap_or_default().display();
            ErrorKind::Mismatch(format!(
                "a SigMF recording needs {name} ({error}); bare samples are read with raw=TYPE"
            ))
        })
    };
    let meta = open(&path.with_extension(META))?;
    let text = meta.read(0, meta.len())?;
    let meta: Value = serde_json::from_slice(text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&text))
        .map_err(|error| damaged(format!("its description is no JSON: {error}")))?;
    let global = &meta["global"];
    let datatype =
        global["core:datatype"].as_str().ok_or_else(|| damaged("it names no core:datatype"))?;
    let number = |value: &Value, default| match value {
        Value::Null => Ok(default),
        _ => value
            .as_u64()
            .ok_or_else(|| damaged(format!("its description has {value} for a count"))),
    };
    let captures = meta["captures"].as_array().map_or(&[][..], Vec::as_slice);
    let headers = captures.iter().map(|capture| number(&capture["core:header_bytes"], 0));
    let headers = headers.collect::<Outcome<Vec<u64>>>()?;
    if headers.iter().skip(1).any(|&bytes| bytes > 0) {
        return Err(ErrorKind::Unsupported(
            "its captures have headers between them; save the samples alone".into(),
        ));
    }
    let data = match global["core:dataset"].as_str().and_then(|name| Path::new(name).file_name()) {
        Some(name) => open(&path.with_file_name(name))?,
        None => open(&path.with_extension(DATA))?,
    };
    let end = data.len().saturating_sub(number(&global["core:trailing_bytes"], 0)?);
    let start = headers.first().copied().unwrap_or(0).min(end);
    contents("SigMF", &data, start..end, datatype, number(&global["core:num_channels"], 1)?)
}

pub(crate) fn raw(source: &Source, datatype: &str) -> Outcome<Contents> {
    contents("raw IQ", source, 0..source.len(), datatype, 1)
}

fn contents(
    format: &'static str,
    source: &Source,
    bytes: std::ops::Range<u64>,
    datatype: &str,
    channels: u64,
) -> Outcome<Contents> {
    let scalar = scalar(datatype).ok_or_else(|| {
        ErrorKind::Unsupported(format!(
            "`{}` is no type of complex sample, such as ci8, cu8, ci16_le, ci16_be or cf32_le",
            datatype.escape_debug()
        ))
    })?;
    let (len, step) = (bytes.end - bytes.start, channels.saturating_mul(2 * scalar.size()));
    if len == 0 || !len.is_multiple_of(step) {
        return Err(ErrorKind::Mismatch(format!(
            "its {len} bytes are not whole samples of {channels} channel(s) of {datatype}; check the type, and that the recording is complete"
        )));
    }
    let values = Values::interleaved(source, bytes.start, scalar, len / step * channels)?;
    let shape = vec![(len / step) as usize, channels as usize];
    let variable = Variable::stored("", shape, Order::LastAxisFastest, values)?;
    Ok(Contents { is_stream: true, ..Contents::new(format, vec![variable]) })
}

fn scalar(datatype: &str) -> Option<Scalar> {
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

/// A recording cut into rows: all antennas of one pilot, then those of the next.
pub(crate) fn in_rows(recording: &Variable, selection: &Selection) -> Outcome<Variable> {
    let antennas = match (recording.shape[1], selection.array) {
        (1, Some(array)) => array.antennas(),
        (1, None) => {
            let reason = "it does not say how many antennas take turns in it; give antennas=N";
            return Err(ErrorKind::Ambiguous(reason.into()));
        }
        (channels, _) => channels,
    };
    let width = antennas.saturating_mul(selection.pilots.unwrap_or(1).max(1));
    if !recording.len().is_multiple_of(width) {
        return Err(ErrorKind::Mismatch(format!(
            "its {} values are not whole rows of {width} (antennas × pilots); check those and the type",
            recording.len()
        )));
    }
    Ok(Variable { shape: vec![recording.len() / width, width], ..recording.clone() })
}
