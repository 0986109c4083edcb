//! Stored numbers of any type, read as complex floats.

use qchest_core::Complex32;

use crate::{ErrorKind, error::Outcome, source::Source};

/// Values decoded at a time.
const PIECE: usize = 1 << 16;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Class {
    Float,
    Signed,
    Unsigned,
}

/// The type of one stored real number.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Scalar {
    class: Class,
    size: u8,
    big_endian: bool,
}

impl Scalar {
    pub(crate) const NATIVE_F32: Self =
        Self { class: Class::Float, size: 4, big_endian: cfg!(target_endian = "big") };

    /// `None` for a size that the class does not come in.
    pub(crate) fn new(class: Class, size: u64, big_endian: bool) -> Option<Self> {
        let known = match class {
            Class::Float => [2, 4, 8, 16],
            Class::Signed | Class::Unsigned => [1, 2, 4, 8],
        };
        known.contains(&size).then_some(Self { class, size: size as u8, big_endian })
    }

    pub(crate) fn size(self) -> u64 {
        self.size.into()
    }

    pub(crate) fn name(self) -> String {
        let class = match self.class {
            Class::Float => "float",
            Class::Signed => "int",
            Class::Unsigned => "uint",
        };
        format!("{class}{}", 8 * self.size())
    }

    /// Decodes the number at the start of each of `items`.
    fn decode<'a>(self, items: impl Iterator<Item = (&'a [u8], &'a mut f32)>) {
        macro_rules! each {
            ($type:ty, $convert:expr) => {
                for (bytes, out) in items {
                    let mut own = [0; size_of::<$type>()];
                    own.copy_from_slice(&bytes[..size_of::<$type>()]);
                    *out = $convert(if self.big_endian {
                        <$type>::from_be_bytes(own)
                    } else {
                        <$type>::from_le_bytes(own)
                    }) as f32;
                }
            };
            ($type:ty) => {
                each!($type, std::convert::identity)
            };
        }
        match (self.class, self.size) {
            (Class::Float, 2) => each!(u16, |bits| half::f16::from_bits(bits).to_f64()),
            (Class::Float, 4) => each!(f32, f64::from),
            (Class::Float, 8) => each!(f64),
            (Class::Float, _) => each!(u128, extended),
            (Class::Signed, 1) => each!(i8),
            (Class::Signed, 2) => each!(i16),
            (Class::Signed, 4) => each!(i32),
            (Class::Signed, _) => each!(i64),
            (Class::Unsigned, 1) => each!(u8),
            (Class::Unsigned, 2) => each!(u16),
            (Class::Unsigned, 4) => each!(u32),
            (Class::Unsigned, _) => each!(u64),
        }
    }
}

/// An x87 extended float padded to 16 bytes, NumPy's `longdouble` on x86. A value whose integer bit
/// is clear is not of that format, and becomes NaN so that it is refused.
fn extended(bits: u128) -> f64 {
    let (fraction, exponent) = (bits as u64, (bits >> 64) as i32 & 0x7fff);
    let size = match (exponent, fraction >> 63) {
        (0, _) if fraction == 0 && (bits >> 80 == 0 || cfg!(target_arch = "x86_64")) => 0.0,
        (1..0x7fff, 1) => fraction as f64 * 2f64.powi(exponent - 16446),
        _ => f64::NAN,
    };
    if bits >> 79 & 1 == 1 { -size } else { size }
}

/// Evenly spaced real numbers.
#[derive(Debug, Clone)]
pub(crate) struct Plane {
    pub(crate) source: Source,
    pub(crate) offset: u64,
    /// In bytes; at least the scalar's size.
    pub(crate) stride: u64,
    pub(crate) scalar: Scalar,
}

impl Plane {
    /// `count` numbers side by side, which `source` must hold.
    pub(crate) fn packed(
        source: &Source,
        offset: u64,
        scalar: Scalar,
        count: u64,
    ) -> Outcome<Self> {
        source.require(offset, count.saturating_mul(scalar.size()))?;
        Ok(Self { source: source.clone(), offset, stride: scalar.size(), scalar })
    }

    fn read<'a>(
        &self,
        start: usize,
        out: impl ExactSizeIterator<Item = &'a mut f32>,
    ) -> Outcome<()> {
        let len = (out.len() as u64 - 1) * self.stride + self.scalar.size();
        let bytes = self.source.read(self.offset + start as u64 * self.stride, len)?;
        self.scalar.decode(bytes.chunks(self.stride as usize).zip(out).map(|(b, x)| (b, &mut *x)));
        Ok(())
    }
}

/// An array's values in the order in which they are stored.
#[derive(Debug, Clone)]
pub(crate) struct Values {
    pub(crate) real: Plane,
    pub(crate) imaginary: Option<Plane>,
    /// Whether the bytes are those of a `[Complex32]`.
    native: bool,
    /// Whether the planes hold magnitudes and phases.
    polar: bool,
}

impl Values {
    pub(crate) fn new(real: Plane, imaginary: Option<Plane>) -> Self {
        Self { real, imaginary, native: false, polar: false }
    }

    /// These values, with magnitudes and phases in place of real and imaginary parts.
    pub(crate) fn polar(self) -> Self {
        Self { native: false, polar: true, ..self }
    }

    /// Values in memory.
    pub(crate) fn owned(values: &[Complex32], complex: bool) -> Outcome<Self> {
        let source = Source::memory(bytemuck::cast_slice(values).to_vec());
        let pairs = Self::interleaved(&source, 0, Scalar::NATIVE_F32, values.len() as u64)?;
        Ok(if complex { pairs } else { Self::new(pairs.real, None) })
    }

    /// `count` pairs of a real and an imaginary part, which `source` must hold.
    pub(crate) fn interleaved(
        source: &Source,
        offset: u64,
        scalar: Scalar,
        count: u64,
    ) -> Outcome<Self> {
        let all = Plane::packed(source, offset, scalar, count.saturating_mul(2))?;
        let real = Plane { stride: 2 * scalar.size(), ..all };
        let imaginary = Some(Plane { offset: offset + scalar.size(), ..real.clone() });
        Ok(Self { real, imaginary, native: scalar == Scalar::NATIVE_F32, polar: false })
    }

    /// Fills `out` with the values from index `start` on.
    pub(crate) fn read(&self, start: usize, out: &mut [Complex32]) -> Outcome<()> {
        if self.native {
            return self
                .real
                .source
                .read_into(self.real.offset + 8 * start as u64, bytemuck::cast_slice_mut(out));
        }
        for (piece, start) in out.chunks_mut(PIECE).zip((start..).step_by(PIECE)) {
            self.real.read(start, piece.iter_mut().map(|x| &mut x.re))?;
            match &self.imaginary {
                Some(plane) => plane.read(start, piece.iter_mut().map(|x| &mut x.im))?,
                None => piece.iter_mut().for_each(|x| x.im = 0.0),
            }
        }
        if self.polar { from_polar(out) } else { Ok(()) }
    }
}

/// Turns pairs of a magnitude and a phase into complex numbers.
pub(crate) fn from_polar(values: &mut [Complex32]) -> Outcome<()> {
    // An unwrapped phase is in radians too, but it could not be told from one in degrees.
    if let Some(x) = values.iter().find(|x| x.re < 0.0 || x.im.abs() > 2.0 * std::f32::consts::TAU)
    {
        return Err(ErrorKind::Mismatch(format!(
            "it has a magnitude of {} with a phase of {}; save magnitudes that are linear, not in dB, \
             and phases in radians from −π to 2π",
            x.re, x.im
        )));
    }
    values.iter_mut().for_each(|x| *x = Complex32::from_polar(x.re, x.im));
    Ok(())
}
