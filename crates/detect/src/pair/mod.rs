//! The exact LLRs of two users who share some elements.

mod squares;

use qchest_core::internal::{refill, simd};

use crate::{
    Constellation,
    evidence::Evidence,
    lanes::{Pairs, Reals},
    llrs::Llrs,
    points,
};

/// All pairs of symbols are gone through if the two have up to so many bits together. Square QAM goes further.
const MOST_JOINT_BITS: usize = 12;

/// The memory that the largest pair takes.
pub(crate) const MOST_ROOM: usize = squares::MOST_ROOM;

/// One of the two.
pub(crate) struct Side<'a> {
    pub(crate) constellation: &'a Constellation,
    /// As it would be if the other sent nothing.
    pub(crate) evidence: Evidence,
    pub(crate) priors: &'a [Reals],
    pub(crate) llrs: &'a mut Llrs,
}

/// Whether two who send these are detected here, and not by EP.
#[inline(always)]
pub(crate) fn serves(a: &Constellation, b: &Constellation) -> bool {
    a.bits() + b.bits() <= MOST_JOINT_BITS || squares::serves([a, b]) || squares::serves([b, a])
}

/// Writes the LLRs of both, each without its own prior. Their likelihood has the further factor exp(−2·Re(x₂*·coupling·x₁)).
#[inline(always)]
pub(crate) fn write_llrs([first, second]: [Side; 2], coupling: Pairs, room: &mut Vec<Reals>) {
    let ([mut first, mut second], coupling) =
        match first.constellation.bits() <= second.constellation.bits() {
            true => ([first, second], coupling),
            false => ([second, first], coupling.conj()),
        };
    if squares::serves([first.constellation, second.constellation]) {
        return squares::write_llrs([first, second], coupling, room);
    }
    write_side(&mut first, &second, coupling, room);
    write_side(&mut second, &first, coupling.conj(), room);
}

/// Each point of one `side` is weighed by all that the `other` may have sent beside it.
fn write_side(side: &mut Side, other: &Side, coupling: Pairs, room: &mut Vec<Reals>) {
    let bits = side.constellation.bits();
    let logs = refill(room, std::iter::repeat_n(Reals::default(), 1 << bits));
    simd::run(
        #[inline(always)]
        || {
            for (label, log) in logs.iter_mut().enumerate() {
                let x = side.constellation.point(label);
                let beside = Evidence {
                    pull: other.evidence.pull - coupling * Pairs::splat(x),
                    ..other.evidence
                };
                *log = points::log(label, x, &side.evidence, side.priors)
                    + other.constellation.log_sum(&beside, other.priors);
            }
            points::write_bits(
                bits,
                #[inline(always)]
                |label| logs[label],
                side.priors,
                side.llrs,
            );
        },
    );
}
