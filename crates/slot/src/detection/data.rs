//! What the caller tells of a slot's data.

use qchest_core::{Complex32, Error, Result, internal::check};

use crate::{Modulation, PilotGrid};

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

impl Data<'_> {
    /// Those of a slot that has none.
    pub(crate) const NONE: Self = Self { modulations: &[Modulation::Qpsk], priors: &[], bits: 0 };

    /// Checks that it suits a grid.
    pub(crate) fn check(&self, grid: &PilotGrid) -> Result<()> {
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
        if let Some(at) = powers
            .iter()
            .zip(grid.pilots())
            .position(|(&power, &pilot)| power > 0.0 && pilot != Complex32::ZERO)
        {
            let reason = format!(
                "it lies on the user's own pilot at {}; clear the mask wherever that user has a pilot",
                place(at)
            );
            return Err(Error::invalid("data", reason));
        }
        let mut priors = powers.iter().zip(self.priors.chunks_exact(self.bits));
        match priors.position(|(&power, own)| power > 0.0 && own.iter().any(|prior| prior.is_nan()))
        {
            Some(at) => Err(Error::invalid(
                "priors",
                format!(
                    "there is a NaN at {}; give zero for a bit of which nothing is known",
                    place(at)
                ),
            )),
            None => Ok(()),
        }
    }
}
