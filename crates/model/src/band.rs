//! An OFDM band in physical units.

use qchest_core::{Complex32, internal::check};
use qchest_uplink::PilotGrid;

use crate::{Error, Model, Result};

/// The spacing of subcarriers, and how fast users move. Set the fields that you know.
///
/// ```
/// let mut band = qchest_model::Band::default();
/// band.spacing = Some(15e3);
/// band.doppler = Some(150.0);
/// band.prefix = Some(0);
/// assert_eq!(band.turns_per_symbol(64)?, Some(0.01));
/// # Ok::<(), qchest_model::Error>(())
/// ```
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct Band {
    /// In Hz.
    pub spacing: Option<f64>,
    /// The largest Doppler shift in Hz: the speed over the wavelength. Without one, users stand still.
    pub doppler: Option<f64>,
    /// The cyclic prefix in samples, which counts in a symbol's duration; by default a fourteenth of a symbol.
    pub prefix: Option<usize>,
}

impl Band {
    /// The Doppler shift times the duration of a symbol of so many subcarriers, with its prefix.
    pub fn turns_per_symbol(self, subcarriers: usize) -> Result<Option<f64>> {
        let Some(doppler) = self.doppler else { return Ok(None) };
        let spacing = self.spacing.ok_or_else(|| {
            Error::invalid("Doppler shift", "give the subcarriers' spacing=HZ too")
        })?;
        check::positive("subcarrier spacing", spacing)?;
        check::within("Doppler shift in Hz", doppler, 0.0, 0.25 * spacing)?;
        Ok(Some(doppler * self.duration(subcarriers) / spacing))
    }

    /// A frequency offset in Hz as turns a symbol, for a generator whose channels have symbols.
    #[doc(hidden)]
    pub fn offset_in_turns(self, offset: Option<f64>, subcarriers: Option<usize>) -> Result<f64> {
        match (offset, self.spacing, self.doppler.and(subcarriers)) {
            (None, ..) => Ok(0.0),
            (Some(offset), Some(spacing), Some(subcarriers)) => {
                Ok(offset * self.duration(subcarriers) / spacing)
            }
            _ => Err(Error::invalid(
                "frequency offset",
                "it needs channels with symbols; give doppler=HZ too, which may be 0",
            )),
        }
    }

    /// That of a symbol with its prefix, over that of its FFT.
    pub(crate) fn duration(self, subcarriers: usize) -> f64 {
        qchest_slot::internal::symbol_duration(self.prefix, subcarriers)
    }

    /// With the spacing of a wideband model, which a given one must equal.
    pub fn of_model(mut self, model: &Model) -> Result<Self> {
        if let Some(network) = model.wideband() {
            self.spacing = network.spacing_or(self.spacing)?;
        }
        Ok(self)
    }

    /// The grid from what is given of it. `pilots` and the `data`'s powers each have a shape, which is (U, S, F)
    /// or its last axes, and values. Without pilots it is [`PilotGrid::zadoff_chu`].
    pub fn grid(
        self,
        (users, subcarriers): (Option<usize>, usize),
        pilots: Option<(Vec<usize>, Vec<Complex32>)>,
        data: Option<(Vec<usize>, Vec<Complex32>)>,
    ) -> Result<PilotGrid> {
        let in_full = |name, shape: &[usize]| match *shape {
            [count] | [count, 1] if count == subcarriers => Ok([1, 1, count]),
            [symbols, count] if count == subcarriers => Ok([1, symbols, count]),
            [users, symbols, count] if count == subcarriers => Ok([users, symbols, count]),
            _ => Err(Error::invalid(
                name,
                format!(
                    "it has the shape {shape:?}, but must be (users, symbols, {subcarriers} subcarriers)"
                ),
            )),
        };
        let mut grid = match pilots {
            Some((shape, values)) => PilotGrid::new(in_full("pilot grid", &shape)?, values)?,
            None => PilotGrid::zadoff_chu(users.unwrap_or(1), subcarriers)?,
        };
        check::length(
            "the number of users in the pilot grid",
            users.unwrap_or(grid.users()),
            grid.users(),
        )?;
        if let Some((shape, powers)) = data {
            if in_full("data grid", &shape)? != [grid.users(), grid.symbols(), subcarriers]
                || powers.iter().any(|x| x.im != 0.0)
            {
                return Err(Error::invalid(
                    "data grid",
                    "it must hold real powers in the shape of the pilot grid",
                ));
            }
            grid = grid.with_data(powers.iter().map(|power| power.re).collect())?;
        }
        Ok(match self.turns_per_symbol(subcarriers)? {
            Some(doppler) => grid.moving(doppler)?,
            None => grid,
        })
    }
}
