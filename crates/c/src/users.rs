//! From each user's allocation and pilots to the receiver's grid.

use qchest_core::{
    Complex32, Error,
    internal::{RESOURCE_BLOCK, check, refill},
    limits::MAX_USERS,
};
use qchest_model::{Constellation, PerSlot};
use qchest_slot::{Modulation, PilotGrid};

use crate::{
    Complex,
    border::{self, Growing},
    error::{Result, one_of},
};

/// No data is detected.
pub const QCHEST_MODULATION_NONE: u32 = 0;
/// As in NR (TS 38.211, 5.1), and so are all but 8-PSK.
pub const QCHEST_MODULATION_BPSK: u32 = 1;
/// With every second symbol turned by a quarter.
pub const QCHEST_MODULATION_HALF_PI_BPSK: u32 = 2;
/// Two bits a symbol.
pub const QCHEST_MODULATION_QPSK: u32 = 3;
/// Three. The point at k eighths of a turn has the label k ^ (k >> 1).
pub const QCHEST_MODULATION_8PSK: u32 = 4;
/// Four.
pub const QCHEST_MODULATION_QAM16: u32 = 5;
/// Six.
pub const QCHEST_MODULATION_QAM64: u32 = 6;
/// Eight.
pub const QCHEST_MODULATION_QAM256: u32 = 7;
/// Ten.
pub const QCHEST_MODULATION_QAM1024: u32 = 8;
/// Twelve.
pub const QCHEST_MODULATION_QAM4096: u32 = 9;
/// The user's own `points`.
pub const QCHEST_MODULATION_POINTS: u32 = 10;

/// One user or layer in one slot. Its allocation is a rectangle with pilots in some symbols. For anything else, such as hops or tracking
/// pilots, give `pilot_grid` and `data_grid` instead.
#[derive(Debug, Clone, Copy, Default)]
#[repr(C)]
pub struct User {
    /// `sizeof(qchest_user)`.
    pub size: usize,
    /// The first of its allocation.
    pub first_subcarrier: usize,
    /// Their number.
    pub subcarriers: usize,
    /// The first that may hold its data.
    pub first_symbol: usize,
    /// Their number.
    pub symbols: usize,
    /// The slot's symbols that hold its pilots, in rising order.
    pub pilot_symbols: *const usize,
    /// Their number.
    pub pilot_symbol_count: usize,
    /// Bit k is set if subcarrier k of every twelve has a pilot there, counted from `first_subcarrier`. NR's type 1 has 0x555.
    pub pilot_mask: u32,
    /// The same for data in those symbols.
    pub data_mask: u32,
    /// As they are sent, with any boost and cover code: symbol by symbol, from the lowest subcarrier up.
    pub pilots: *const Complex,
    /// Their number.
    pub pilot_count: usize,
    /// (S, F) pilots, which are zero where there is none; or null.
    pub pilot_grid: *const Complex,
    /// With that, (S, F) bytes that are nonzero on its data; or null.
    pub data_grid: *const u8,
    /// A `QCHEST_MODULATION`.
    pub modulation: u32,
    /// Nonzero if each symbol's data has passed a unitary DFT.
    pub is_spread: u32,
    /// A power of two of them in the pilots' unit. The index of each is its bits, with the first one highest.
    pub points: *const Complex,
    /// Their number.
    pub point_count: usize,
}

// SAFETY: it has C's layout, starts with its size, and holds only numbers and pointers.
unsafe impl Growing for User {
    const NAME: &str = "qchest_user";
}

/// A slot's users as the receiver takes them, in memory that serves the next slot too.
pub(crate) struct Users {
    grid: PilotGrid,
    /// What each user's rows of the grid were written for. While that stays, only the pilots are written anew.
    layouts: Vec<Vec<usize>>,
    /// Each user's last own points.
    own: Vec<Option<(Vec<Complex>, Constellation)>>,
}

impl Users {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            grid: PilotGrid::new([1; 3], vec![Complex32::ZERO])?,
            layouts: Vec::new(),
            own: Vec::new(),
        })
    }

    /// Takes so many users of a slot with this shape, and writes what is `told` of their data. Gives their grid.
    pub(crate) unsafe fn take(
        &mut self,
        (users, count): (*const User, usize),
        [symbols, subcarriers]: [usize; 2],
        told: &mut PerSlot,
    ) -> Result<PilotGrid> {
        check::count("number of users", count, MAX_USERS)?;
        if [self.grid.users(), self.grid.symbols(), self.grid.subcarriers()]
            != [count, symbols, subcarriers]
        {
            self.layouts.iter_mut().for_each(Vec::clear);
        }
        self.layouts.resize_with(count.max(self.layouts.len()), Vec::new);
        self.own.resize_with(self.layouts.len(), || None);
        told.constellations.clear();
        told.spread.clear();
        let (size, mut has_data) = (symbols * subcarriers, false);
        self.grid.rewrite([count, symbols, subcarriers], |pilots, data| -> Result<()> {
            for (index, (pilots, data)) in
                pilots.chunks_mut(size).zip(data.chunks_mut(size)).enumerate()
            {
                // SAFETY: the caller vouches for so many users, and for the arrays of each.
                let (user, constellation) = unsafe {
                    let user = border::read(users, index)?;
                    user.write(&mut self.layouts[index], subcarriers, pilots, data)?;
                    (user, user.constellation(&mut self.own[index])?)
                };
                has_data |= constellation.is_some();
                told.constellations.push(constellation.unwrap_or_else(|| Modulation::Bpsk.into()));
                told.spread.push(user.is_spread != 0);
            }
            Ok(())
        })?;
        if has_data {
            return Ok(self.grid.clone());
        }
        told.constellations.clear();
        Ok(self.grid.without_data())
    }
}

impl User {
    unsafe fn constellation(
        &self,
        kept: &mut Option<(Vec<Complex>, Constellation)>,
    ) -> Result<Option<Constellation>> {
        use Modulation::*;
        if self.modulation != QCHEST_MODULATION_POINTS {
            let named = [Bpsk, HalfPiBpsk, Qpsk, Psk8, Qam16, Qam64, Qam256, Qam1024, Qam4096];
            let all: [_; 11] =
                std::array::from_fn(|number| named.get(number.wrapping_sub(1)).copied());
            return Ok(one_of("modulation", self.modulation, &all)?.map(Constellation::from));
        }
        // SAFETY: the caller vouches for so many points.
        let points = unsafe { border::values(self.points, self.point_count, "the points") }?;
        if kept.as_ref().is_none_or(|(known, _)| known != points) {
            let constellation = Constellation::new(bytemuck::cast_slice(points))?;
            *kept = Some((points.into(), constellation));
        }
        Ok(kept.as_ref().map(|(_, own)| own.clone()))
    }

    /// Writes its (S, F) `pilots` and `data`, which were last written for this `layout`.
    unsafe fn write(
        &self,
        layout: &mut Vec<usize>,
        width: usize,
        pilots: &mut [Complex32],
        data: &mut [f32],
    ) -> Result<()> {
        let has_data = self.modulation != QCHEST_MODULATION_NONE;
        // SAFETY: the caller vouches for each array that it points to, with its count or the grid's.
        let (pilot_grid, data_grid, symbols, values) = unsafe {
            (
                border::any_values(self.pilot_grid, pilots.len(), "the pilot grid")?,
                border::any_values(self.data_grid, data.len(), "the data grid")?,
                border::values(self.pilot_symbols, self.pilot_symbol_count, "the pilot symbols")?,
                border::values(self.pilots, self.pilot_count, "the pilots")?,
            )
        };
        if !(pilot_grid.is_empty() && data_grid.is_empty()) {
            if pilot_grid.is_empty() || !values.is_empty() || (has_data && data_grid.is_empty()) {
                return Err(Error::invalid("user", "give either its allocation and pilots, or its pilot_grid and, with a modulation, its data_grid").into());
            }
            layout.clear();
            pilots.copy_from_slice(bytemuck::cast_slice(pilot_grid));
            data.fill(0.0);
            data.iter_mut()
                .zip(data_grid)
                .for_each(|(power, own)| *power = f32::from(has_data && *own != 0));
            return Ok(());
        }

        self.check(symbols, [pilots.len() / width, width])?;
        let (first, band) = (
            self.first_subcarrier,
            self.first_subcarrier..self.first_subcarrier + self.subcarriers,
        );
        let places = |mask: u32| {
            band.clone()
                .step_by(RESOURCE_BLOCK)
                .flat_map(move |start| {
                    (0..RESOURCE_BLOCK).filter(move |k| mask >> k & 1 == 1).map(move |k| start + k)
                })
                .take_while(|f| *f < band.end)
        };
        check::length(
            "the number of a user's pilots",
            symbols.len() * places(self.pilot_mask).count(),
            values.len(),
        )?;
        let own = [
            first,
            band.end,
            self.first_symbol,
            self.symbols,
            self.pilot_mask as usize,
            self.data_mask as usize,
            has_data.into(),
        ];
        if !layout.iter().eq(own.iter().chain(symbols)) {
            refill(layout, own.iter().chain(symbols).copied());
            pilots.fill(Complex32::ZERO);
            data.fill(0.0);
            for s in (self.first_symbol..self.first_symbol + self.symbols).filter(|_| has_data) {
                match symbols.contains(&s) {
                    true => places(self.data_mask).for_each(|f| data[s * width + f] = 1.0),
                    false => data[s * width..][band.clone()].fill(1.0),
                }
            }
        }
        let all = symbols.iter().flat_map(|s| places(self.pilot_mask).map(move |f| s * width + f));
        all.enumerate().for_each(|(index, at)| pilots[at] = bytemuck::cast(values[index]));
        Ok(())
    }

    /// Whether its allocation and its `pilot_symbols` lie in a slot of this shape.
    fn check(&self, pilot_symbols: &[usize], [symbols, subcarriers]: [usize; 2]) -> Result<()> {
        let reason = if self.first_subcarrier.saturating_add(self.subcarriers) > subcarriers
            || self.first_symbol.saturating_add(self.symbols) > symbols
        {
            format!(
                "its allocation reaches past the grid's {symbols} symbols and {subcarriers} subcarriers"
            )
        } else if !pilot_symbols.is_sorted_by(|a, b| a < b)
            || pilot_symbols.last() >= Some(&symbols)
        {
            format!("its pilot symbols must rise, and lie below {symbols}")
        } else if (self.pilot_mask | self.data_mask) >> RESOURCE_BLOCK != 0 {
            format!("its masks have {RESOURCE_BLOCK} bits")
        } else {
            return Ok(());
        };
        Err(Error::invalid("user", reason).into())
    }
}
