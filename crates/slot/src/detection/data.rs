//! What the caller tells of a slot's data.

use qchest_core::{
    Complex32, Error, Result,
    internal::{check, simd},
};
use qchest_detect::internal::check_priors;

use crate::{Modulation, PilotGrid, worker::no_modulation};

/// What is known of a slot's data beside its place.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Data<'a> {
    /// One for all users, or one for each.
    pub(crate) modulations: &'a [Modulation],
    /// (U, S, F, B) LLRs, or none.
    pub(crate) priors: &'a [f32],
    /// B, which is at least the most bits in any user's symbol.
    pub(crate) bits: usize,
}

impl<'a> Data<'a> {
    /// Those of a slot that has none.
    pub(crate) const NONE: Self = Self { modulations: &[Modulation::Qpsk], priors: &[], bits: 0 };

    /// That of a grid, if there are any modulations.
    pub(crate) fn new(
        grid: &PilotGrid,
        modulations: &'a [Modulation],
        priors: &'a [f32],
    ) -> Result<Option<Self>> {
        let priors = if simd::are_zero(priors) { &[] } else { priors };
        match Modulation::most_bits(modulations) {
            0 if priors.is_empty() => Ok(None),
            0 => Err(no_modulation("priors")),
            bits => Some(Self { modulations, priors, bits })
                .map(|data| data.check(grid).map(|()| data))
                .transpose(),
        }
    }

    fn check(&self, grid: &PilotGrid) -> Result<()> {
        if self.modulations.len() != 1 {
            check::length(
                "the number of modulations (one, or one for each user)",
                grid.users(),
                self.modulations.len(),
            )?;
        }
        if !self.priors.is_empty() {
            check::length(
                "the number of priors (users × symbols × subcarriers × bits)",
                grid.pilots().len() * self.bits,
                self.priors.len(),
            )?;
        }
        let powers = grid.data_powers().ok_or_else(|| {
            Error::invalid("modulation", "give the data=MASK of the elements that it is for too")
        })?;
        let place = |at: usize| {
            let (row, f) = (at / grid.subcarriers(), at % grid.subcarriers());
            format!(
                "user {}, symbol {}, subcarrier {f}",
                row / grid.symbols(),
                row % grid.symbols()
            )
        };
        let collision = |(user, s): (usize, usize)| {
            let (pilots, powers) =
                Some(grid.row(user, s)).filter(|(_, powers)| !simd::are_zero(powers))?;
            let f = powers
                .iter()
                .zip(pilots)
                .position(|(&power, &pilot)| power > 0.0 && pilot != Complex32::ZERO)?;
            Some((user * grid.symbols() + s) * grid.subcarriers() + f)
        };
        let mut rows = (0..grid.users())
            .flat_map(|user| grid.pilot_symbols().symbols().iter().map(move |&s| (user, s)));
        if let Some(at) = rows.find_map(collision) {
            let reason = format!(
                "it lies on the user's own pilot at {}; clear the mask wherever that user has a pilot",
                place(at)
            );
            return Err(Error::invalid("data", reason));
        }
        let of_data = self.priors.iter().enumerate().map(|(at, &prior)| (at / self.bits, prior));
        check_priors(of_data.filter(|&(at, prior)| prior.is_nan() && powers[at] > 0.0), place)
    }
}
