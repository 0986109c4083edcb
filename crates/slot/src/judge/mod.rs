//! The judge: how far a later stage's estimate counts, what its variances are, and whether a user fits.
//!
//! Every estimate claims a variance. That claim is raised to what the estimate leaves unexplained, of the pilots or of the data.
//! Two estimates are then mixed by their claims.

mod data;
mod pilots;

pub(crate) use data::{Doubts, hold_against_data};
pub(crate) use pilots::weigh_first;

use crate::{Survey, stages::Estimate};

/// The slot's survey. The variances get the power of users who may lie unseen in the noise. That comes last, since the detector has
/// it as noise already.
pub(crate) fn concluded(survey: Survey, out: &mut Estimate) -> Survey {
    for ((_, variances), user) in out.users(survey.users.len()).zip(&survey.users) {
        variances.iter_mut().for_each(|variance| *variance += user.unseen_power);
    }
    survey.summed_up()
}
