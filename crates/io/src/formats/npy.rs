//! NumPy's `.npy` format, versions 1 to 3.

use crate::{
    ErrorKind, Variable,
    error::{Outcome, damaged},
    source::Source,
    values::{Class, Plane, Scalar, Values},
    variable::{Order, count},
};

pub(super) const MAGIC: &[u8] = b"\x93NUMPY";
/// Most bytes in a header.
pub(super) const MOST_HEADER: u64 = 1 << 16;

pub(super) struct Header {
    /// `Err` describes data that is not numeric.
    pub(super) element: Result<(Scalar, bool), &'static str>,
    pub(super) shape: Vec<usize>,
    pub(super) order: Order,
    /// Where the data starts.
    end: u64,
}

impl Header {
    pub(super) fn read(source: &Source) -> Outcome<Self> {
        let (start, len) = match source.array(6)? {
            [1, 0] => (10, u16::from_le_bytes(source.array(8)?).into()),
            [2 | 3, 0] => (12, source.u32(8, false)?.into()),
            [major, minor] => {
                return Err(ErrorKind::Unsupported(format!(
                    ".npy version {major}.{minor} is unknown; save it with numpy.save"
                )));
            }
        };
        let bytes = source.read(start, MOST_HEADER.min(len))?;
        let text: String = String::from_utf8_lossy(&bytes).split_whitespace().collect();
        Self::parse(&text.replace('"', "'"), start + len)
            .ok_or_else(|| damaged("its .npy header is unreadable"))
    }

    /// Parses the header's dictionary, without white space.
    fn parse(text: &str, end: u64) -> Option<Self> {
        let value = |key: &str| Some(text.rsplit_once(&format!("'{key}':"))?.1);
        let lengths = value("shape")?.strip_prefix('(')?.split_once(')')?.0.split_terminator(',');
        let shape =
            lengths.map(|len| len.trim_end_matches('L').parse().ok()).collect::<Option<_>>()?;
        let order = match value("fortran_order")?.split([',', '}']).next()? {
            "False" => Order::LastAxisFastest,
            "True" => Order::FirstAxisFastest,
            _ => return None,
        };
        let element = match value("descr")?.split_at_checked(1)? {
            ("'", rest) => element(rest.split_once('\'')?.0),
            ("[", rest) => pair(rest.split_once(']')?.0).ok_or("records"),
            _ => return None,
        };
        Some(Self { element, shape, order, end })
    }

    /// The values that follow this header in `source`.
    pub(super) fn values(
        &self,
        source: &Source,
        (scalar, complex): (Scalar, bool),
    ) -> Outcome<Values> {
        let count = count(&self.shape)?;
        let values = match complex {
            true => Values::interleaved(source, self.end, scalar, count)?,
            false => Values::new(Plane::packed(source, self.end, scalar, count)?, None),
        };
        match source.len() - self.end - count * values.real.stride {
            0 => Ok(values),
            extra => {
                Err(damaged(format!("{extra} bytes follow the array that its header describes")))
            }
        }
    }
}

/// The scalar of a type string such as `<c8`, and whether it is complex.
fn element(descr: &str) -> Result<(Scalar, bool), &'static str> {
    let big_endian = descr.starts_with('>');
    let (letter, size) = descr
        .trim_start_matches(['<', '>', '|', '='])
        .split_at_checked(1)
        .ok_or("an unknown type")?;
    let (class, complex) = match letter {
        "c" => (Class::Float, true),
        "f" => (Class::Float, false),
        "i" => (Class::Signed, false),
        "u" | "b" => (Class::Unsigned, false),
        "O" => return Err("pickled Python objects"),
        "U" | "S" => return Err("text"),
        _ => return Err("an unknown type"),
    };
    let size = size
        .parse::<u64>()
        .ok()
        .filter(|size| !complex || size % 2 == 0)
        .map(|size| size >> u8::from(complex));
    Ok((
        size.and_then(|size| Scalar::new(class, size, big_endian)).ok_or("an unknown type")?,
        complex,
    ))
}

/// A record of a real and an imaginary part of one type, as h5py returns for MATLAB data.
fn pair(fields: &str) -> Option<(Scalar, bool)> {
    let words: Vec<_> = fields.split('\'').skip(1).step_by(2).collect();
    let [first, descr, second, same] = words[..] else { return None };
    let (scalar, complex) = element(descr).ok()?;
    (crate::names::are_parts(first, second) && descr == same && !complex).then_some((scalar, true))
}

pub(super) fn variable(name: &str, source: &Source) -> Outcome<Variable> {
    let header = Header::read(source)?;
    match header.element {
        Ok(element) => Variable::stored(
            name,
            header.shape.clone(),
            header.order,
            header.values(source, element)?,
        ),
        Err(holds) => Ok(Variable::other(name, holds)),
    }
}

/// The header of a complex64 matrix in C order or, without a width, of a float32 vector.
pub(crate) fn header(shape: &[usize], complex: bool) -> Vec<u8> {
    let order = if cfg!(target_endian = "big") { '>' } else { '<' };
    let descr = if complex { "c8" } else { "f4" };
    let lengths: Vec<_> = shape.iter().map(usize::to_string).collect();
    let shape = lengths.join(", ") + if shape.len() == 1 { "," } else { "" };
    let text =
        format!("{{'descr': '{order}{descr}', 'fortran_order': False, 'shape': ({shape}), }}");
    [MAGIC, &[1, 0, 118, 0], format!("{text:117}\n").as_bytes()].concat()
}
