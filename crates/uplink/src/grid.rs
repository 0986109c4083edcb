//! What the users send during an OFDM slot.

use std::{f64::consts::PI, sync::Arc};

use qchest_core::{
    Complex32, Complex64, Error, Geometry, Matrix, Result,
    internal::{Dft, check, narrow, refill, row_power, simd},
    limits::{MAX_SUBCARRIERS, MAX_SYMBOLS, MAX_USERS},
};

use qchest_wideband::{Frame, PilotSymbols};

use crate::PilotMatrix;

/// The (U, S, F) pilots of U users in S symbols of F subcarriers, from the lowest frequency to the highest.
/// They are zero off a user's pilots. Users may share resource elements, and symbols may have no pilot. A user who has none is not scheduled.
///
/// ```
/// use qchest_core::Complex32;
/// use qchest_uplink::PilotGrid;
///
/// // Two users on alternate subcarriers of the first and the last of four symbols.
/// let pilot = |i: usize| Complex32::from(f32::from(i / 12 % 4 % 3 == 0 && i % 2 == i / 48));
/// let grid = PilotGrid::new([2, 4, 12], (0..96).map(pilot).collect())?.moving(0.01)?;
/// assert_eq!((grid.users(), grid.snapshots()), (2, 4));
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct PilotGrid {
    shape: [usize; 3],
    pilots: Arc<Vec<Complex32>>,
    /// The symbols that have any.
    pilot_symbols: Arc<PilotSymbols>,
    data: Option<Arc<Vec<f32>>>,
    doppler: Option<f64>,
}

impl PilotGrid {
    /// Takes the values with the subcarrier fastest. SNRs refer to pilots of modulus one.
    pub fn new(shape: [usize; 3], pilots: Vec<Complex32>) -> Result<Self> {
        Self::check_shape(shape)?;
        check::length(
            "the number of values in the pilot grid",
            shape.iter().product(),
            pilots.len(),
        )?;
        let grid = Self {
            shape,
            pilot_symbols: PilotSymbols::new(shape, &pilots).into(),
            pilots: pilots.into(),
            data: None,
            doppler: None,
        };
        grid.check_energies().map(|()| grid)
    }

    /// Lets the pilots and the data's powers be changed, in its own memory. They are zero at first if the `shape` is new.
    #[doc(hidden)]
    pub fn rewrite<E: From<Error>>(
        &mut self,
        shape: [usize; 3],
        write: impl FnOnce(&mut [Complex32], &mut [f32]) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        Self::check_shape(shape)?;
        let (pilots, data) =
            (Arc::make_mut(&mut self.pilots), Arc::make_mut(self.data.get_or_insert_default()));
        let size: usize = shape.iter().product();
        if shape != self.shape || data.len() != size {
            if size > data.capacity() {
                check::memory("the pilot grid", 24.0 * size as f64)?;
            }
            refill(pilots, std::iter::repeat_n(Complex32::ZERO, size));
            refill(data, std::iter::repeat_n(0.0, size));
            self.shape = shape;
        }
        let written = write(pilots, data);
        Arc::make_mut(&mut self.pilot_symbols).set(shape, pilots);
        written.and_then(|()| Ok(self.check_energies()?))
    }

    fn check_energies(&self) -> Result<()> {
        let energy = |user: usize| {
            row_power(self.pilot_symbols.of_user(user)) * self.pilot_symbols.elements() as f64
        };
        match (0..self.users()).find(|&user| {
            !((1e-30..1e30).contains(&energy(user))
                || self.pilot_symbols.symbols_of(user).is_empty())
        }) {
            None => Ok(()),
            Some(user) => {
                let reason = format!(
                    "the pilots of user {user} (counting from 0) are not finite, or too far from one in size"
                );
                Err(Error::invalid("pilot grid", reason))
            }
        }
    }

    /// One symbol with the Zadoff–Chu sequence of root one. Several users take its subcarriers in turn.
    pub fn zadoff_chu(users: usize, subcarriers: usize) -> Result<Self> {
        Self::check_shape([users, 1, subcarriers])?;
        let pilot = |at: usize| {
            let f = at % subcarriers;
            let phase = -PI * (f * (f + subcarriers % 2)) as f64 / subcarriers as f64;
            if f % users == at / subcarriers {
                narrow(Complex64::cis(phase))
            } else {
                Complex32::ZERO
            }
        };
        Self::new([users, 1, subcarriers], (0..users * subcarriers).map(pilot).collect())
    }

    /// From subcarrier `start` on, in a grid of so many that holds it and is otherwise empty.
    #[doc(hidden)]
    pub fn placed(&self, start: usize, subcarriers: usize) -> Result<Self> {
        fn placed<T: Copy + Default>(values: &[T], own: usize, [start, all]: [usize; 2]) -> Vec<T> {
            let row = |row: &[T]| {
                Vec::from_iter(
                    (0..all).map(|f| row.get(f.wrapping_sub(start)).copied().unwrap_or_default()),
                )
            };
            values.chunks_exact(own).flat_map(row).collect()
        }
        let (shape, place) = ([self.users(), self.symbols(), subcarriers], [start, subcarriers]);
        Self::check_shape(shape)?;
        let data = self.data.as_ref().map(|data| placed(data, self.subcarriers(), place));
        let mut grid =
            self.with_values(shape, placed(&self.pilots, self.subcarriers(), place), data);
        grid.frame_mut().origin += start;
        Ok(grid)
    }

    /// With its settings, but other values.
    fn with_values(
        &self,
        shape: [usize; 3],
        pilots: Vec<Complex32>,
        data: Option<Vec<f32>>,
    ) -> Self {
        let pilot_symbols = PilotSymbols::new(shape, &pilots).into();
        Self { shape, pilots: pilots.into(), pilot_symbols, data: data.map(Arc::new), ..*self }
            .framed_as(self)
    }

    /// The same, for pilots that are checked.
    fn with_new(&self, pilots: Vec<Complex32>, data: Option<Vec<f32>>) -> Result<Self> {
        let Self { pilots, pilot_symbols, .. } = Self::new(self.shape, pilots)?;
        Ok(Self { pilots, pilot_symbols, data: data.map(Arc::new), ..*self }.framed_as(self))
    }

    /// Where its symbols and subcarriers lie.
    #[inline]
    #[doc(hidden)]
    pub fn frame(&self) -> &Frame {
        self.pilot_symbols.frame()
    }

    /// The same, to be changed.
    #[doc(hidden)]
    pub fn frame_mut(&mut self) -> &mut Frame {
        Arc::make_mut(&mut self.pilot_symbols).frame_mut()
    }

    /// With the frame of an `other`.
    #[doc(hidden)]
    pub fn framed_as(mut self, other: &Self) -> Self {
        self.frame_mut().clone_from(other.frame());
        self
    }

    /// Makes `other` the grid of some `users`, who may repeat. `factors` gives those on the pilots and on the data's power of each of
    /// them in a symbol. The other's memory serves again, unless a clone shares it.
    #[doc(hidden)]
    pub fn write_rows<'a>(
        &self,
        users: impl ExactSizeIterator<Item = usize> + Clone,
        factors: impl Fn(usize, usize) -> (Complex32, f32),
        other: &'a mut Option<Self>,
    ) -> &'a mut Self {
        let other = other.get_or_insert_with(|| self.clone());
        (other.shape, other.doppler) =
            ([users.len(), self.symbols(), self.subcarriers()], self.doppler);
        let rows = || {
            let of_user = |(at, user)| (0..self.symbols()).map(move |s| (at, user, s));
            users
                .clone()
                .enumerate()
                .flat_map(of_user)
                .map(|(at, user, s)| (factors(at, s), self.row(user, s)))
        };
        let pilots = Arc::make_mut(&mut other.pilots);
        pilots.clear();
        rows().for_each(|((factor, _), (row, _))| {
            pilots.extend(row.iter().map(|pilot| pilot * factor))
        });
        Arc::make_mut(&mut other.pilot_symbols).set(other.shape, pilots);
        other.frame_mut().clone_from(self.frame());
        if self.data.is_none() {
            other.data = None;
            return other;
        }
        let data = Arc::make_mut(other.data.get_or_insert_default());
        data.clear();
        rows().for_each(|((_, factor), (_, row))| {
            data.extend(row.iter().map(|power| power * factor))
        });
        other
    }

    /// With these gains on the subcarriers.
    #[doc(hidden)]
    pub fn times(&self, gains: &[f32]) -> Result<Self> {
        check::length("the number of subcarriers", self.subcarriers(), gains.len())?;
        let gains = || gains.iter().cycle();
        let pilots = self.pilots.iter().zip(gains()).map(|(x, gain)| x * gain).collect();
        let data = self.data.as_ref().map(|data| {
            data.iter().zip(gains()).map(|(power, gain)| power * gain * gain).collect()
        });
        self.with_new(pilots, data)
    }

    /// With its subcarriers moved so many places down, and the first ones to the end.
    #[doc(hidden)]
    pub fn rotated(&self, shift: usize) -> Self {
        fn rotated<T: Copy>(values: &[T], width: usize, shift: usize) -> Vec<T> {
            values
                .chunks_exact(width)
                .flat_map(|row| row[shift..].iter().chain(&row[..shift]))
                .copied()
                .collect()
        }
        let data = self.data.as_ref().map(|data| rotated(data, self.subcarriers(), shift));
        self.with_values(self.shape, rotated(&self.pilots, self.subcarriers(), shift), data)
    }

    fn check_shape([users, symbols, subcarriers]: [usize; 3]) -> Result<()> {
        check::count("number of users", users, MAX_USERS)?;
        check::count("number of symbols", symbols, MAX_SYMBOLS)?;
        check::count("number of subcarriers", subcarriers, MAX_SUBCARRIERS)
    }

    /// With the (U, S, F) mean powers of the users' data. It counts as Gaussian interference.
    pub fn with_data(self, powers: Vec<f32>) -> Result<Self> {
        check::length("the number of values in the data grid", self.pilots.len(), powers.len())?;
        let is_sound = |power: &f32| (0.0..=1e6).contains(power);
        if !powers.iter().fold(true, |all, power| all & is_sound(power)) {
            powers
                .iter()
                .try_for_each(|&power| check::within("power of data", power.into(), 0.0, 1e6))?;
        }
        Ok(Self { data: Some(powers.into()), ..self })
    }

    /// With its pilots alone.
    #[doc(hidden)]
    pub fn without_data(&self) -> Self {
        Self { data: None, ..self.clone() }
    }

    /// For users whose channels change from symbol to symbol, by Clarke's spectrum. `doppler` is the largest
    /// Doppler shift times the duration of a symbol with its prefix. Channels are then (U, S, F, N).
    pub fn moving(self, doppler: f64) -> Result<Self> {
        check::within("Doppler shift in turns per symbol", doppler, 0.0, 0.5)?;
        Ok(Self { doppler: Some(doppler), ..self })
    }

    /// This grid with each user so many dB stronger.
    pub fn with_powers_db(&self, powers_db: &[f32]) -> Result<Self> {
        check::length("the number of user powers", self.users(), powers_db.len())?;
        check::memory("the pilot grid", 24.0 * self.pilots.len() as f64)?;
        let gains: Vec<f32> = powers_db.iter().map(|db| 10f32.powf(0.1 * db)).collect();
        let gain = |at: usize| gains[at / (self.symbols() * self.subcarriers())];
        let pilots = self.pilots.iter().enumerate().map(|(at, x)| x * gain(at).sqrt()).collect();
        let data = self
            .data
            .as_ref()
            .map(|data| data.iter().enumerate().map(|(at, power)| power * gain(at)).collect());
        self.with_new(pilots, data)
    }

    /// U.
    pub fn users(&self) -> usize {
        self.shape[0]
    }

    /// S.
    pub fn symbols(&self) -> usize {
        self.shape[1]
    }

    /// F.
    pub fn subcarriers(&self) -> usize {
        self.shape[2]
    }

    /// The Doppler shift of [`moving`](Self::moving) users.
    pub fn doppler(&self) -> Option<f64> {
        self.doppler
    }

    /// The number of (F, N) channels that a user has in a slot: S if it moves, and otherwise one.
    pub fn snapshots(&self) -> usize {
        if self.doppler.is_some() { self.symbols() } else { 1 }
    }

    /// The (U, S, F) pilots.
    pub fn pilots(&self) -> &[Complex32] {
        &self.pilots
    }

    /// One pilot for each user, of its mean power during the symbols that have pilots.
    #[doc(hidden)]
    pub fn mean_powers(&self) -> Result<PilotMatrix> {
        let pilots = self.pilot_symbols();
        if let Some(user) = (0..self.users()).find(|&user| pilots.symbols_of(user).is_empty()) {
            let reason = format!(
                "the pilots of user {user} (counting from 0) are all zero; a station needs some for each user"
            );
            return Err(Error::invalid("pilot grid", reason));
        }
        let symbols = pilots.symbols();
        let amplitude = |user: usize| {
            (symbols.iter().map(|&s| self.power(user, s)).sum::<f64>() / symbols.len() as f64)
                .sqrt()
        };
        PilotMatrix::new(Matrix::from_fn(1, self.users(), |_, user| amplitude(user).into()))
    }

    /// The mean power of all users together during those symbols.
    #[doc(hidden)]
    pub fn mean_power(&self) -> f64 {
        let pilots = self.pilot_symbols();
        let of_symbol = |&s: &usize| (0..self.users()).map(|user| self.power(user, s)).sum::<f64>();
        pilots.symbols().iter().map(of_symbol).sum::<f64>() / pilots.symbols().len() as f64
    }

    /// How unevenly the pilot symbols' power lies in time, at worst: the mean of its square over the square of its
    /// mean. That is one for a Zadoff–Chu sequence, two for random pilots, and F for pilots that are all alike.
    #[doc(hidden)]
    pub fn peakiness(&self) -> f64 {
        let size = self.subcarriers();
        let mut dft = Dft::<f32>::new(Geometry::signal(size));
        let of_symbol = |s: usize| {
            let mut powers = vec![0.0; size];
            for user in 0..self.users() {
                let mut signal = self.of_user(user)[s * size..][..size].to_vec();
                dft.inverse(&mut signal);
                let data: f32 = (0..size).map(|f| self.data(user, s, f)).sum();
                powers
                    .iter_mut()
                    .zip(&signal)
                    .for_each(|(power, x)| *power += f64::from(x.norm_sqr() + data));
            }
            size as f64 * powers.iter().map(|power| power * power).sum::<f64>()
                / powers.iter().sum::<f64>().powi(2)
        };
        self.pilot_symbols().symbols().iter().copied().map(of_symbol).fold(1.0, f64::max)
    }

    /// The mean power of a user's pilots and data in one symbol.
    #[doc(hidden)]
    pub fn power(&self, user: usize, symbol: usize) -> f64 {
        let (pilots, data) = self.row(user, symbol);
        row_power(pilots) + f64::from(simd::sum(data)) / self.subcarriers() as f64
    }

    /// A user's pilots in one symbol, and the powers of its data if they are given.
    #[inline]
    #[doc(hidden)]
    pub fn row(&self, user: usize, symbol: usize) -> (&[Complex32], &[f32]) {
        let first = (user * self.symbols() + symbol) * self.subcarriers();
        let places = first..first + self.subcarriers();
        (&self.pilots[places.clone()], self.data.as_ref().map_or(&[], |data| &data[places]))
    }

    fn of_user(&self, user: usize) -> &[Complex32] {
        let size = self.symbols() * self.subcarriers();
        &self.pilots[user * size..][..size]
    }

    #[doc(hidden)]
    pub fn pilot(&self, user: usize, symbol: usize, subcarrier: usize) -> Complex32 {
        self.of_user(user)[symbol * self.subcarriers() + subcarrier]
    }

    #[doc(hidden)]
    pub fn data(&self, user: usize, symbol: usize, subcarrier: usize) -> f32 {
        self.data.as_ref().map_or(0.0, |data| {
            data[(user * self.symbols() + symbol) * self.subcarriers() + subcarrier]
        })
    }

    /// The (U, S, F) powers of the data, if they are given.
    #[doc(hidden)]
    pub fn data_powers(&self) -> Option<&[f32]> {
        self.data.as_deref().map(Vec::as_slice)
    }

    /// Whether any user's data lies on any user's pilot.
    #[doc(hidden)]
    pub fn has_data_on_pilots(&self) -> bool {
        let collides = |(s, user): (usize, usize), other: usize| {
            let pairs = self.row(user, s).0.iter().zip(self.row(other, s).1);
            pairs.fold(false, |any, (pilot, power)| {
                any | ((*pilot != Complex32::ZERO) & (*power > 0.0))
            })
        };
        let has_data = |s: usize, user: usize| !simd::are_zero(self.row(user, s).1);
        self.pilot_symbols.symbols().iter().any(|&s| {
            let mut others = (0..self.users()).filter(|&other| has_data(s, other));
            others.any(|other| (0..self.users()).any(|user| collides((s, user), other)))
        })
    }

    /// Whether a user has a pilot or data there.
    #[doc(hidden)]
    pub fn sends(&self, user: usize, symbol: usize, subcarrier: usize) -> bool {
        self.pilot(user, symbol, subcarrier) != Complex32::ZERO
            || self.data(user, symbol, subcarrier) > 0.0
    }

    /// The symbols in which any user has pilots or data.
    #[doc(hidden)]
    pub fn used_symbols(&self) -> impl Iterator<Item = usize> {
        (0..self.symbols())
            .filter(|&s| self.has_data(s) || self.pilot_symbols.symbols().contains(&s))
    }

    /// Whether any user has data in a symbol.
    #[doc(hidden)]
    pub fn has_data(&self, symbol: usize) -> bool {
        (0..self.users()).any(|user| !simd::are_zero(self.row(user, symbol).1))
    }

    /// The symbols in which any user has pilots. Estimators look at no others.
    #[doc(hidden)]
    pub fn pilot_symbols(&self) -> &PilotSymbols {
        &self.pilot_symbols
    }

    /// Whether each user's pilots speak for each subcarrier, as (U, F). The others are not estimated.
    #[doc(hidden)]
    pub fn allocations(&self) -> Vec<bool> {
        let mut all = vec![false; self.users() * self.subcarriers()];
        for region in self.pilot_symbols().allocations() {
            for user in &region.users {
                all[user * self.subcarriers()..][region.band.clone()].fill(true);
            }
        }
        all
    }
}
