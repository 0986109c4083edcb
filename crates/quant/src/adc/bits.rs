//! The resolution of a converter.

use std::{fmt, str::FromStr};

use qchest_core::{Error, Result, internal::check};

/// A converter's resolution B: 1 to 16 bits, or infinite. The text form is `1` to `16`, or `inf`.
///
/// ```
/// use qchest_quant::Bits;
///
/// assert_eq!(Bits::new(2)?.finite(), Some(2));
/// assert_eq!("inf".parse::<Bits>()?, Bits::INFINITE);
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Bits(u8);

impl Bits {
    /// No quantization.
    pub const INFINITE: Self = Self(u8::MAX);

    /// A finite resolution.
    pub fn new(bits: u8) -> Result<Self> {
        check::count("number of bits", bits.into(), 16)?;
        Ok(Self(bits))
    }

    /// The number of bits, if it is finite.
    pub fn finite(self) -> Option<u8> {
        (self != Self::INFINITE).then_some(self.0)
    }
}

impl fmt::Display for Bits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.finite() {
            Some(bits) => bits.fmt(f),
            None => f.pad("inf"),
        }
    }
}

impl FromStr for Bits {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.trim().eq_ignore_ascii_case("inf") {
            return Ok(Self::INFINITE);
        }
        (text.trim().parse().ok().and_then(|bits| Self::new(bits).ok())).ok_or_else(|| {
            Error::invalid("number of bits", format!("`{text}` is not 1 to 16 or inf"))
        })
    }
}
