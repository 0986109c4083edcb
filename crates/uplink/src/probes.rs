//! What an estimator is rehearsed on.

use std::sync::Arc;

use qchest_core::{Result, Samples};

use crate::{Conditions, UserPrior, Vectors, tracks};

/// Rows in a rehearsal, at most: as many as a model has probes.
pub(crate) const REHEARSED_ROWS: usize = 256;

/// Each user's probes, and the conditions of [`REHEARSED_ROWS`] typical rows.
pub(crate) struct Probes {
    draws: Vec<Arc<Samples>>,
    snrs_db: Option<Vec<f32>>,
    powers_db: Option<Vec<f32>>,
}

impl Probes {
    /// Those of one prior for each column of the pilots, if all have some.
    pub(crate) fn of(
        priors: &[UserPrior],
        vectors: Vectors,
        typical: Conditions,
    ) -> Result<Option<Self>> {
        let of_users = priors.iter().step_by(vectors.columns());
        let Some(draws) = of_users.map(|prior| prior.probes.clone()).collect() else {
            return Ok(None);
        };
        let given = typical.rows(priors.len()).unwrap_or(0);
        typical.check(given, priors.len())?;
        let typical = if given == 0 { Conditions::default() } else { typical };
        // In this order, the first few come from all over the typical rows too.
        let rows = (0..=u8::MAX).map(|t| usize::from(t.reverse_bits()) * given / REHEARSED_ROWS);
        let [snrs_db, powers_db] = typical.pick(rows, priors.len());
        Ok(Some(Self { draws, snrs_db, powers_db }))
    }

    /// So many rows of all users' vectors that are seen.
    pub(crate) fn channels(&self, rows: usize, vectors: Vectors) -> Result<Samples> {
        tracks::rehearsed(&Vec::from_iter(self.draws.iter().map(|own| &**own)), rows, vectors)
    }

    /// Those of these rows.
    pub(crate) fn conditions(&self, rows: usize, users: usize) -> Conditions<'_> {
        Conditions::new(self.snrs_db.as_deref(), self.powers_db.as_deref()).of_rows(0..rows, users)
    }
}
