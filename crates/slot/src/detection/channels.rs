//! The channels that a slot is detected under.

use std::ops::Range;

use qchest_core::{Complex32, internal::LANES};
use qchest_detect::internal::{Pairs, Reals};

use crate::{Effort, Outputs, PilotGrid, first::First, read::Slot};

/// So many values of two symbols show how one lies to the other.
const TELLING_VALUES: usize = 256;

#[derive(Clone, Copy)]
pub(crate) enum Channels<'a> {
    /// The first estimate's, which makes each tile when it is asked for.
    First(&'a First),
    /// (U, S, F, N), and their (U, S, F) variances.
    Whole(&'a [Complex32], &'a [f32]),
}

impl<'a> Channels<'a> {
    /// Those of a slot's effort.
    pub(crate) fn of(slot: &Slot, first: &'a First, out: &'a Outputs) -> Self {
        match slot.effort {
            Effort::Fast => Self::First(first),
            Effort::Best => Self::Whole(out.channels, out.variances),
        }
    }

    /// Writes each antenna's lanes of a user's channel on a tile's subcarriers of symbol `s`, and its variances.
    #[inline(always)]
    pub(super) fn write_tile(
        &self,
        grid: &PilotGrid,
        [user, s]: [usize; 2],
        band: Range<usize>,
        (channel, spread): (&mut [Pairs], &mut Reals),
    ) {
        match self {
            Self::First(first) => first.write_tile([user, s, band.start / LANES], channel, spread),
            Self::Whole(channels, variances) => {
                let first = (user * grid.symbols() + s) * grid.subcarriers() + band.start;
                Pairs::spread(
                    &channels[first * channel.len()..][..band.len() * channel.len()],
                    channel,
                );
                *spread = Reals::of(&variances[first..][..band.len()]);
            }
        }
    }

    /// About how a user's channel in one symbol lies to that in another, in a slot of so many users and symbols.
    pub(crate) fn turn(
        &self,
        [users, symbols]: [usize; 2],
        user: usize,
        [s, anchor]: [usize; 2],
    ) -> Complex32 {
        match self {
            Self::First(first) => first.turn(user, s, anchor),
            Self::Whole(channels, _) => {
                let size = channels.len() / (users * symbols);
                let [own, other] =
                    [s, anchor].map(|s| &channels[(user * symbols + s) * size..][..size]);
                own.iter()
                    .zip(other)
                    .step_by((size / TELLING_VALUES) | 1)
                    .map(|(a, b)| a * b.conj())
                    .sum()
            }
        }
    }
}
