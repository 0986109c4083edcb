//! A slot's values as a radio holds them.

use std::ffi::c_void;

use qchest_core::{
    Complex32,
    internal::{check, simd, transpose},
    limits::{MAX_SUBCARRIERS, MAX_SYMBOLS, MAX_WIDEBAND_ANTENNAS},
};

use crate::{
    border::{self, Growing},
    error::{Error, QCHEST_ERROR_SIZE, Result, one_of},
};

/// Two floats.
pub const QCHEST_FORMAT_CF32: u32 = 0;
/// Two `int16_t`.
pub const QCHEST_FORMAT_CI16: u32 = 1;
/// Two `uint16_t`, each the upper half of a float.
pub const QCHEST_FORMAT_CBF16: u32 = 2;

/// Complex values in any unit. That of symbol s, subcarrier f and antenna n is value number s * `symbol_stride` + f * `subcarrier_stride` +
/// n * `antenna_stride`. Floats with the antennas side by side, and no gaps, are not copied.
#[derive(Debug, Clone, Copy, Default)]
#[repr(C)]
pub struct Grid {
    /// `sizeof(qchest_grid)`.
    pub size: usize,
    /// The first value.
    pub values: *const c_void,
    /// The number of complex values that may be read from there.
    pub count: usize,
    /// A `QCHEST_FORMAT`.
    pub format: u32,
    /// S.
    pub symbols: usize,
    /// F.
    pub subcarriers: usize,
    /// N.
    pub antennas: usize,
    /// From one symbol to the next.
    pub symbol_stride: usize,
    /// From one subcarrier to the next.
    pub subcarrier_stride: usize,
    /// From one antenna to the next.
    pub antenna_stride: usize,
}

// SAFETY: it has C's layout, starts with its size, and holds only numbers and pointers.
unsafe impl Growing for Grid {
    const NAME: &str = "qchest_grid";
}

/// The memory for a copy in the receiver's order.
#[derive(Default)]
pub(crate) struct Ordered {
    /// (S, F, N), and one symbol's (N, F).
    slot: Vec<Complex32>,
    lines: Vec<Complex32>,
}

impl Grid {
    /// Each length with its stride.
    fn axes(&self) -> [[usize; 2]; 3] {
        [
            [self.symbols, self.symbol_stride],
            [self.subcarriers, self.subcarrier_stride],
            [self.antennas, self.antenna_stride],
        ]
    }

    /// The number of values from its first to its last.
    fn extent(&self) -> Result<usize> {
        check::count("number of symbols", self.symbols, MAX_SYMBOLS)?;
        check::count("number of subcarriers", self.subcarriers, MAX_SUBCARRIERS)?;
        check::count("number of antennas", self.antennas, MAX_WIDEBAND_ANTENNAS)?;
        let (mut axes, mut extent) = (self.axes(), 1usize);
        axes.sort_unstable_by_key(|[_, stride]| *stride);
        for [length, stride] in axes.into_iter().filter(|[length, _]| *length > 1) {
            if stride < extent {
                return Err(Error(
                    QCHEST_ERROR_SIZE,
                    "the grid's strides make its axes overlap; count them in complex values".into(),
                ));
            }
            extent = extent.saturating_add((length - 1).saturating_mul(stride));
        }
        match extent <= self.count {
            true => Ok(extent),
            false => Err(Error(
                QCHEST_ERROR_SIZE,
                format!(
                    "the grid's strides reach over {extent} complex values, but its count is {}",
                    self.count
                ),
            )),
        }
    }

    /// Its (S, F, N) values: as they lie, or in a `copy`.
    pub(crate) unsafe fn slot<'a>(&self, copy: &'a mut Ordered) -> Result<&'a [Complex32]> {
        let (extent, what) = (self.extent()?, "the grid's values");
        let strides = [self.subcarriers * self.antennas, self.antennas, 1];
        let is_in_order = self
            .axes()
            .iter()
            .zip(strides)
            .all(|(&[length, own], usual)| length == 1 || own == usual);
        // SAFETY: the caller vouches for `count` values of this format, which is at least the extent. Any bits are such values.
        unsafe {
            match one_of(
                "format",
                self.format,
                &[QCHEST_FORMAT_CF32, QCHEST_FORMAT_CI16, QCHEST_FORMAT_CBF16],
            )? {
                QCHEST_FORMAT_CF32 if is_in_order => {
                    border::values(self.values.cast(), extent, what)
                }
                QCHEST_FORMAT_CF32 => self.copy(
                    border::values(self.values.cast(), extent, what)?,
                    |part: f32| part,
                    copy,
                ),
                QCHEST_FORMAT_CI16 => self.copy(
                    border::values(self.values.cast(), extent, what)?,
                    |part: i16| part.into(),
                    copy,
                ),
                _ => self.copy(
                    border::values(self.values.cast(), extent, what)?,
                    |part: u16| f32::from_bits(u32::from(part) << 16),
                    copy,
                ),
            }
        }
    }

    fn copy<'a, T: Copy>(
        &self,
        values: &[[T; 2]],
        convert: impl Fn(T) -> f32,
        Ordered { slot, lines }: &'a mut Ordered,
    ) -> Result<&'a [Complex32]> {
        let (subcarriers, antennas) = (self.subcarriers, self.antennas);
        if self.symbols * subcarriers * antennas > slot.capacity() {
            check::memory(
                "a copy of the slot",
                8.0 * ((self.symbols + 1) * subcarriers * antennas) as f64,
            )?;
        }
        slot.resize(self.symbols * subcarriers * antennas, Complex32::ZERO);
        lines.resize(subcarriers * antennas, Complex32::ZERO);
        for (s, symbol) in slot.chunks_exact_mut(lines.len()).enumerate() {
            for (n, line) in lines.chunks_exact_mut(subcarriers).enumerate() {
                let own = &values[s * self.symbol_stride + n * self.antenna_stride..];
                let write = |(to, [re, im]): (&mut Complex32, &[T; 2])| {
                    *to = Complex32::new(convert(*re), convert(*im))
                };
                match self.subcarrier_stride {
                    0 | 1 => simd::run(
                        #[inline(always)]
                        || line.iter_mut().zip(own).for_each(write),
                    ),
                    stride => line.iter_mut().zip(own.iter().step_by(stride)).for_each(write),
                }
            }
            transpose((lines, subcarriers), (symbol, antennas), [antennas, subcarriers]);
        }
        Ok(slot)
    }
}
