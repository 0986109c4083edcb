//! The judge: how far a later stage's estimate counts, what its variances are, and whether a user fits.
//!
//! Every estimate claims a variance. That claim is raised to what the estimate leaves unexplained, of the pilots or of the data.
//! Two estimates are then mixed by their claims.

mod data;
mod first;
mod pilots;

pub(crate) use data::{Doubts, hold_against_data};
pub(crate) use first::hold_first;
pub(crate) use pilots::weigh_first;

use crate::{Outputs, Survey};

/// Ends a slot's survey. The variances get the power of users who may lie unseen in the noise. That comes last, since the detector has
/// it as noise already.
pub(crate) fn conclude(survey: &mut Survey, out: &mut Outputs) {
    for ((_, variances), user) in
        out.users(survey.users.len()).zip(&survey.users).filter(|(_, user)| user.unseen_power > 0.0)
    {
        variances.iter_mut().for_each(|variance| *variance += user.unseen_power);
    }
    survey.sum_up();
}
