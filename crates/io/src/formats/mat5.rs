//! MATLAB's level 5 format, which `save -v6` and `save -v7` write: tagged elements, perhaps
//! compressed.

use std::{io::Read, sync::Arc};

use flate2::read::ZlibDecoder;

use super::{
    contents::{c_string, check_walk},
    inflated::Inflated,
};
use crate::{
    Variable,
    error::{Outcome, damaged},
    limits::MAX_AXES,
    source::{self, Source},
    values::{Class, Plane, Scalar, Values},
    variable::{Order, count},
};

const HEADER: u64 = 128;
// Element types.
const INT8: u32 = 1;
const INT32: u32 = 5;
const UINT32: u32 = 6;
const SINGLE: u32 = 7;
const MATRIX: u32 = 14;
const COMPRESSED: u32 = 15;
/// The array flag for an imaginary part.
const COMPLEX: u32 = 0x800;

/// Whether the file is big-endian, if it is of this format.
pub(super) fn byte_order(source: &Source) -> Option<bool> {
    match &source.array(HEADER - 4).ok()? {
        b"\x00\x01IM" => Some(false),
        b"\x01\x00MI" => Some(true),
        _ => None,
    }
}

/// A stretch of consecutive elements, or the data of one.
#[derive(Clone)]
struct Elements {
    source: Source,
    /// The same bytes, if they are compressed.
    stream: Option<Arc<Inflated>>,
    big_endian: bool,
    at: u64,
    end: u64,
}

impl Elements {
    fn len(&self) -> u64 {
        self.end - self.at
    }

    fn word(&self, index: u64) -> Outcome<u32> {
        match 4 * index + 4 <= self.len() {
            true => self.source.u32(self.at + 4 * index, self.big_endian),
            false => Err(damaged("it is cut short inside a variable")),
        }
    }

    fn bytes(&self) -> Outcome<Vec<u8>> {
        self.source.read(self.at, self.len())
    }

    /// The next element's type and data.
    fn next(&mut self) -> Outcome<(u32, Self)> {
        let tag = self.word(0)?;
        // An element of up to four bytes packs its length into the tag's upper half.
        let (kind, start, len) = match tag >> 16 {
            0 => (tag, self.at + 8, self.word(1)?),
            len => (tag & 0xffff, self.at + 4, len),
        };
        let end = start + u64::from(len);
        if end > self.end {
            return Err(damaged(format!(
                "it is cut short: a variable claims {} bytes more than it has",
                end - self.end
            )));
        }
        let padded =
            if kind == COMPRESSED { end } else { self.at + (end - self.at).next_multiple_of(8) };
        self.at = padded.min(self.end);
        Ok((kind, Self { at: start, end, ..self.clone() }))
    }

    /// The one element that this compressed data expands to. It is decoded only as far as it is read.
    fn inflated(&self) -> Outcome<(u32, Self)> {
        let mut tag = vec![0; 8];
        ZlibDecoder::new(self.source.reader(self.at..self.end))
            .read_exact(&mut tag)
            .map_err(damaged)?;
        let end = 8 + u64::from(Source::memory(tag).u32(4, self.big_endian)?);
        let stream = Arc::new(Inflated::new(&self.source, self.at..self.end, end)?);
        let source = Source::Decoded(stream.clone());
        Self { source, stream: Some(stream), big_endian: self.big_endian, at: 0, end }.next()
    }

    /// The numbers of an array, which are all that is left of these elements.
    fn values(mut self, count: u64, complex: bool) -> Outcome<Values> {
        if let Some(stream) = self.stream.take() {
            source::reserve(self.len())?;
            stream.verify()?;
            self = Self { source: Source::memory(self.bytes()?), at: 0, end: self.len(), ..self };
        }
        let real = self.plane(count)?;
        Ok(Values::new(real, complex.then(|| self.plane(count)).transpose()?))
    }

    /// The next element, as `count` numbers. MATLAB stores them in the smallest type that fits.
    fn plane(&mut self, count: u64) -> Outcome<Plane> {
        let (kind, data) = self.next()?;
        let (class, size) = match kind {
            1..=6 => {
                (if kind % 2 == 1 { Class::Signed } else { Class::Unsigned }, 1 << ((kind - 1) / 2))
            }
            SINGLE => (Class::Float, 4),
            9 => (Class::Float, 8),
            12 => (Class::Signed, 8),
            13 => (Class::Unsigned, 8),
            _ => return Err(damaged(format!("it has numbers of the unknown type {kind}"))),
        };
        let scalar =
            Scalar::new(class, size, self.big_endian).filter(|_| data.len() == count * size);
        let scalar = scalar.ok_or_else(|| damaged("a variable's data does not match its shape"))?;
        Plane::packed(&self.source, data.at, scalar, count)
    }
}

pub(super) fn list(source: &Source, big_endian: bool) -> Outcome<Vec<Variable>> {
    let mut elements = Elements {
        source: source.clone(),
        stream: None,
        big_endian,
        at: HEADER,
        end: source.len(),
    };
    let mut variables = Vec::new();
    while elements.len() > 0 {
        let element = match elements.next()? {
            (COMPRESSED, packed) => packed.inflated()?,
            plain => plain,
        };
        let stream = element.1.stream.clone();
        matrix(element, None, 0, &mut variables)?;
        if let Some(stream) = stream {
            stream.rest();
        }
    }
    Ok(variables)
}

/// Adds a matrix element, or the leaves of a cell or struct, to `variables`.
fn matrix(
    (kind, mut parts): (u32, Elements),
    path: Option<String>,
    depth: usize,
    variables: &mut Vec<Variable>,
) -> Outcome<()> {
    check_walk(depth, variables.len())?;
    if kind != MATRIX {
        return Err(damaged(format!("an element of type {kind} stands where a variable should")));
    }
    if parts.len() == 0 {
        return Ok(());
    }
    let flags = parts.next()?.1.word(0)?;
    let (class, second) = (flags & 0xff, parts.next()?.1);
    // An opaque object has no shape: its name comes second.
    if class == 17 {
        variables
            .push(Variable::other(&path.unwrap_or(c_string(&second.bytes()?)), "a MATLAB object"));
        return Ok(());
    }
    let axes = (second.len() / 4).min(MAX_AXES as u64 + 1);
    let shape =
        (0..axes).map(|axis| Ok(second.word(axis)? as usize)).collect::<Outcome<Vec<_>>>()?;
    let (count, name) = (count(&shape)?, path.unwrap_or(c_string(&parts.next()?.1.bytes()?)));
    match class {
        1 => {
            for index in 1..=count {
                matrix(parts.next()?, Some(format!("{name}{{{index}}}")), depth + 1, variables)?;
            }
        }
        2 => {
            let stride = parts.next()?.1.word(0)?.max(1) as usize;
            let fields: Vec<_> = parts.next()?.1.bytes()?.chunks(stride).map(c_string).collect();
            for index in (1..=count).take_while(|_| !fields.is_empty()) {
                let owner = if count == 1 { name.clone() } else { format!("{name}({index})") };
                for field in &fields {
                    matrix(parts.next()?, Some(format!("{owner}.{field}")), depth + 1, variables)?;
                }
            }
        }
        4 => variables.push(Variable::other(&name, "text")),
        5 => variables.push(Variable::other(&name, "sparse storage")),
        // The nameless array at the end holds the insides of objects.
        6..=15 if name.is_empty() => {}
        6..=15 => {
            let complex = flags & COMPLEX != 0;
            if count > parts.len() {
                return Err(damaged("a variable's data does not match its shape"));
            }
            // The classes are double, single, and then signed and unsigned integers by size.
            let scalar = match class {
                6 => Scalar::new(Class::Float, 8, false),
                7 => Scalar::new(Class::Float, 4, false),
                _ => Scalar::new(
                    [Class::Signed, Class::Unsigned][class as usize % 2],
                    1 << ((class - 8) / 2),
                    false,
                ),
            };
            let element = (scalar.unwrap_or(Scalar::NATIVE_F32), complex);
            let load = move || parts.clone().values(count, complex);
            variables.push(Variable::numeric(
                &name,
                (shape, Order::FirstAxisFastest),
                element,
                load,
            )?);
        }
        _ => variables.push(Variable::other(&name, "a MATLAB object")),
    }
    Ok(())
}

/// The frame of a little-endian file with one single-precision matrix.
pub(crate) struct Frame {
    /// The bytes to write at each place.
    pub(crate) pieces: Vec<(u64, Vec<u8>)>,
    /// Where the real parts go, column by column, and the imaginary ones if there are any.
    pub(crate) planes: Vec<u64>,
    pub(crate) len: u64,
}

impl Frame {
    /// `None` if the array is over the format's 2 GiB. A vector becomes a column.
    pub(crate) fn new(name: &str, shape: &[usize], complex: bool) -> Option<Self> {
        let words = |words: &[u32]| -> Vec<u8> {
            words.iter().flat_map(|word| word.to_le_bytes()).collect()
        };
        let bytes =
            i32::try_from(shape.iter().try_fold(4usize, |size, &len| size.checked_mul(len))?)
                .ok()? as u32;
        let flags = SINGLE | if complex { COMPLEX } else { 0 };
        let mut lengths: Vec<u32> = shape.iter().map(|&len| len as u32).collect();
        lengths.resize(lengths.len().max(2), 1);
        let mut head = words(&[UINT32, 8, flags, 0, INT32, 4 * lengths.len() as u32]);
        lengths.resize(lengths.len().next_multiple_of(2), 0);
        head.extend(words(&lengths));
        head.extend(words(&[INT8, name.len() as u32]));
        head.extend(name.bytes().chain(std::iter::repeat(0)).take(name.len().next_multiple_of(8)));
        let (start, plane) =
            (HEADER + 8 + head.len() as u64, 8 + u64::from(bytes).next_multiple_of(8));
        let tags: Vec<u64> = (0..=u64::from(complex)).map(|part| start + part * plane).collect();
        let len = start + tags.len() as u64 * plane;
        let text = format!("{:124}", "MATLAB 5.0 MAT-file, written by qchest");
        let size = i32::try_from(len - HEADER - 8).ok()? as u32;
        let mut pieces =
            vec![(0, [text.as_bytes(), b"\x00\x01IM", &words(&[MATRIX, size]), &head].concat())];
        pieces.extend(tags.iter().map(|&at| (at, words(&[SINGLE, bytes]))));
        Some(Self { pieces, planes: tags.iter().map(|at| at + 8).collect(), len })
    }
}
