//! What a station has beyond one user at one known SNR.

use std::sync::Arc;

use qchest_core::Matrix;
use qchest_uplink::{Conditions, PilotMatrix};

use crate::{Error, Result};

/// The users, the front end and the SNR of a [`Station`](super::Station). The default is one user at
/// one known SNR. Set the fields that you need.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct StationDesign {
    /// The pilots of several users, in place of the receiver design's.
    pub users: Option<PilotMatrix>,
    /// Gains in dB on the users' pilots: (U) for all rows, or (T, U).
    pub user_powers_db: Option<Arc<[f32]>>,
    /// (T) SNRs in dB, one for each row.
    pub snrs_db: Option<Arc<[f32]>>,
    /// Whether estimators infer each row's SNR rather than being told.
    pub infers_snr: bool,
    /// The (M, N) matrix that one user is seen through.
    pub observation_matrix: Option<Matrix>,
    /// The (M, M) covariance of one user's noise. If an SNR is given, it is scaled to that.
    pub noise_covariance: Option<Matrix>,
}

impl StationDesign {
    /// Whether a plain [`Receiver`](qchest_quant::Receiver) does as well.
    pub fn is_plain(&self) -> bool {
        *self == Self::default()
    }

    /// The number of users, U.
    pub fn user_count(&self) -> usize {
        self.users.as_ref().map_or(1, PilotMatrix::users)
    }

    /// Sets [`users`](Self::users) from what is given of it. Without a (P, U) `matrix` the pilots are
    /// DFT columns, by default as many as there are users.
    pub fn set_users(
        &mut self,
        users: Option<usize>,
        pilots: Option<usize>,
        matrix: Option<Matrix>,
    ) -> Result<()> {
        let Some(matrix) = matrix else {
            self.users =
                users.map(|users| PilotMatrix::dft(pilots.unwrap_or(users), users)).transpose()?;
            return Ok(());
        };
        let (rows, columns) = (matrix.rows(), matrix.columns());
        let wanted = (pilots.unwrap_or(rows), users.unwrap_or(columns));
        if wanted != (rows, columns) {
            let reason = format!(
                "it is {rows} × {columns}, but must be pilots × users, which is {} × {}",
                wanted.0, wanted.1
            );
            return Err(Error::invalid("pilot matrix", reason));
        }
        self.users = Some(PilotMatrix::new(matrix)?);
        Ok(())
    }

    /// Sets [`user_powers_db`](Self::user_powers_db) from a vector of U gains or a (T, U) matrix. The
    /// users must have been set.
    pub fn set_user_powers(&mut self, table: &Matrix) -> Result<()> {
        let (users, rows, columns) = (self.user_count(), table.rows(), table.columns());
        if columns != users && (rows, columns) != (users, 1) {
            let reason = format!(
                "they are {rows} × {columns}, but {users} user(s) need {users} values or rows × {users}"
            );
            return Err(Error::invalid("user powers", reason));
        }
        self.user_powers_db = Some(real("user powers", table)?);
        Ok(())
    }

    /// Sets [`snrs_db`](Self::snrs_db) from a row or a column.
    pub fn set_snrs(&mut self, table: &Matrix) -> Result<()> {
        if table.rows().min(table.columns()) != 1 {
            let reason = format!(
                "they are {} × {}, but must be one for each row",
                table.rows(),
                table.columns()
            );
            return Err(Error::invalid("SNRs", reason));
        }
        self.snrs_db = Some(real("SNRs", table)?);
        Ok(())
    }

    /// The powers that hold for all rows.
    pub(super) fn common_powers(&self) -> Option<&[f32]> {
        self.user_powers_db.as_deref().filter(|powers| powers.len() == self.user_count())
    }

    /// What differs from row to row.
    pub fn conditions(&self) -> Conditions<'_> {
        let powers = self.user_powers_db.as_deref().filter(|_| self.common_powers().is_none());
        Conditions::new(self.snrs_db.as_deref(), powers)
    }

    pub(super) fn has_matrix(&self) -> bool {
        self.observation_matrix.is_some() || self.noise_covariance.is_some()
    }

    pub(super) fn check(&self) -> Result<()> {
        let (conditions, users) = (self.conditions(), self.user_count());
        conditions.check(conditions.rows(users).unwrap_or(0), users)?;
        let clash = if self.has_matrix()
            && (self.users.is_some() || self.snrs_db.is_some() || self.infers_snr)
        {
            "an observation matrix and a noise covariance are for one user at one known SNR"
        } else if self.infers_snr && conditions.powers_db.is_some() {
            "the SNR is not inferred where the users' powers differ from row to row"
        } else if self.user_powers_db.is_some() && self.users.is_none() {
            "powers are for several users; give users=U"
        } else {
            return Ok(());
        };
        Err(Error::invalid("receiver", clash))
    }
}

fn real(name: &'static str, table: &Matrix) -> Result<Arc<[f32]>> {
    if table.as_slice().iter().any(|x| x.im != 0.0) {
        return Err(Error::invalid(name, "they are complex, but must be real numbers of dB"));
    }
    Ok(table.as_slice().iter().map(|x| x.re as f32).collect())
}
