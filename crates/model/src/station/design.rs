//! What a station has beyond one user at one known SNR.

use std::sync::Arc;

use qchest_core::Matrix;
use qchest_uplink::{Conditions, PilotGrid, PilotMatrix};

use crate::{Error, Result};

/// The users, the front end and the SNR of a [`Station`](super::Station). The default is one user at
/// one known SNR. Set the fields that you need.
///
/// ```
/// use qchest_model::StationDesign;
/// use qchest_uplink::PilotMatrix;
///
/// // Four users on six pilots. The first is 10 dB stronger than the others.
/// let mut design = StationDesign::default();
/// design.users = Some(PilotMatrix::dft(6, 4)?);
/// design.user_powers_db = Some([10.0, 0.0, 0.0, 0.0].into());
/// assert_eq!(design.user_count(), 4);
/// # Ok::<(), qchest_model::Error>(())
/// ```
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct StationDesign {
    /// The pilots of several users, in place of the receiver design's.
    pub users: Option<PilotMatrix>,
    /// The pilots of OFDM, for one user or several. The models are then wideband ones.
    pub grid: Option<PilotGrid>,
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
        let of_grid = self.grid.as_ref().map(PilotGrid::users);
        of_grid.or(self.users.as_ref().map(PilotMatrix::users)).unwrap_or(1)
    }

    /// The number of channels in a row: one for each user, or for each of a moving user's symbols.
    pub fn channels_per_row(&self) -> usize {
        self.user_count() * self.grid.as_ref().map_or(1, PilotGrid::snapshots)
    }

    /// The axes of a row of channels before the antennas: the users if there are several or a pilot matrix, the
    /// symbols if they move, and the subcarriers.
    pub fn channel_axes(&self) -> Vec<usize> {
        let Some(grid) = &self.grid else {
            return Vec::from_iter(self.users.as_ref().map(PilotMatrix::users));
        };
        let users = (grid.users() > 1).then_some(grid.users());
        users
            .into_iter()
            .chain(grid.doppler().map(|_| grid.symbols()))
            .chain([grid.subcarriers()])
            .collect()
    }

    /// Whether a channel's place in a set names its symbol, its power or its SNR, so that none may be left out.
    #[doc(hidden)]
    pub fn keeps_places(&self) -> bool {
        self.user_powers_db.is_some()
            || self.snrs_db.is_some()
            || self.channels_per_row() > self.user_count()
    }

    pub(crate) fn has_users(&self) -> bool {
        self.users.is_some() || self.grid.is_some()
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

    pub(crate) fn has_matrix(&self) -> bool {
        self.observation_matrix.is_some() || self.noise_covariance.is_some()
    }

    pub(super) fn check(&self) -> Result<()> {
        let (conditions, users) = (self.conditions(), self.user_count());
        conditions.check(conditions.rows(users).unwrap_or(0), users)?;
        let clash = if self.grid.is_some()
            && (self.users.is_some() || self.has_matrix() || self.infers_snr)
        {
            "a pilot grid takes no pilot matrix, observation matrix or noise covariance, and needs a known SNR"
        } else if self.has_matrix()
            && (self.users.is_some() || self.snrs_db.is_some() || self.infers_snr)
        {
            "an observation matrix and a noise covariance are for one user at one known SNR"
        } else if self.infers_snr && conditions.powers_db.is_some() {
            "the SNR is not inferred where the users' powers differ from row to row"
        } else if self.user_powers_db.is_some() && !self.has_users() {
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
