//! The constellations that have a name.

use std::f32::consts::{FRAC_1_SQRT_2, TAU};

use qchest_core::{Complex32, text_form};

/// A standard constellation, with Gray labels and a mean power of one. All but 8-PSK are NR's (TS 38.211, 5.1), whose rule goes on to
/// 4096-QAM. For other points, make a [`Constellation`](crate::Constellation).
///
/// ```
/// use qchest_detect::Modulation;
///
/// let qam16: Modulation = "qam16".parse()?;
/// // The first bit is the highest of the label, as in Sionna.
/// let corner = qam16.symbol(0b1011) * 10f32.sqrt();
/// assert_eq!((qam16.bits(), corner.re.round(), corner.im.round()), (4, -3.0, 3.0));
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Modulation {
    /// Two bits a symbol.
    Qpsk,
    /// Four.
    Qam16,
    /// Six.
    Qam64,
    /// Eight.
    Qam256,
    /// One, on the diagonal.
    Bpsk,
    /// The same, with every second one of a user's symbols turned by a quarter.
    HalfPiBpsk,
    /// Three. The point at k eighths of a turn has the label k ^ (k >> 1).
    Psk8,
    /// Ten.
    Qam1024,
    /// Twelve.
    Qam4096,
}

text_form!(Modulation, "modulation", {
    Qpsk => "qpsk", Qam16 => "qam16", Qam64 => "qam64", Qam256 => "qam256",
    Bpsk => "bpsk", HalfPiBpsk => "pi/2-bpsk", Psk8 => "8psk", Qam1024 => "qam1024", Qam4096 => "qam4096",
});

impl Modulation {
    /// The number of bits in a symbol.
    pub fn bits(self) -> usize {
        match self {
            Self::Bpsk | Self::HalfPiBpsk => 1,
            Self::Qpsk => 2,
            Self::Psk8 => 3,
            Self::Qam16 => 4,
            Self::Qam64 => 6,
            Self::Qam256 => 8,
            Self::Qam1024 => 10,
            Self::Qam4096 => 12,
        }
    }

    /// The most bits in a symbol of any of some modulations, or zero.
    #[doc(hidden)]
    pub fn most_bits(modulations: &[Self]) -> usize {
        modulations.iter().map(|modulation| modulation.bits()).max().unwrap_or(0)
    }

    /// The symbol whose bits are the lowest of this `label`, with its first bit the highest of those.
    pub fn symbol(self, label: u8) -> Complex32 {
        self.symbol_at(label.into(), 0)
    }

    /// The same for any number of bits, and at a `place` among a user's symbols. That matters to π/2-BPSK alone.
    pub fn symbol_at(self, label: usize, place: usize) -> Complex32 {
        let bit = |index: usize| label >> (self.bits() - 1 - index) & 1;
        let level =
            |axis: usize| self.level((0..self.bits() / 2).map(|j| bit(2 * j + axis) << j).sum());
        match self {
            Self::HalfPiBpsk if place % 2 == 1 => Complex32::I * Self::Bpsk.symbol_at(label, 0),
            Self::Bpsk | Self::HalfPiBpsk => {
                Complex32::new(1.0, 1.0) * (FRAC_1_SQRT_2 * (1.0 - 2.0 * bit(0) as f32))
            }
            Self::Psk8 => {
                let label = label % 8;
                Complex32::cis(TAU / 8.0 * (label ^ label >> 1 ^ label >> 2) as f32)
            }
            _ => Complex32::new(level(0), level(1)),
        }
    }

    /// The value on one axis whose j-th bit is bit j of this `index`.
    pub(crate) fn level(self, index: usize) -> f32 {
        let count = self.bits() / 2;
        let sign = |j: usize| 1.0 - 2.0 * (index >> j & 1) as f32;
        let odd = (0..count)
            .rev()
            .fold(0.0, |inner, j| sign(j) * ((1 << (count - 1 - j)) as f32 - inner));
        odd / (2.0 * ((1 << self.bits()) - 1) as f32 / 3.0).sqrt()
    }
}
