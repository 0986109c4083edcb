//! What a station has beyond one user at one known SNR.

use std::sync::Arc;

use qchest_core::{Complex64, Matrix, internal::check};
use qchest_quant::Bits;
use qchest_uplink::{Conditions, PilotGrid, PilotMatrix, Vectors};

use crate::{Error, Model, Result};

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
    /// The pilots of several users, in place of the receiver design's. A user with an array has a column for each antenna.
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
    /// The (N, N) covariance of the channels in any unit, from which gain control knows the power behind an observation matrix.
    /// Without it, they are taken to be white.
    pub channel_covariance: Option<Matrix>,
    /// The pilots are sent so many times while the users fade, S. A row of observations is then (S, P·N).
    pub snapshots: Option<usize>,
    /// So many more snapshots are predicted. A user's channel is then (S + ahead, N).
    pub ahead: usize,
    /// The users' largest Doppler shift in turns a snapshot. Without it, each user's is found.
    pub doppler: Option<f64>,
    /// Each user has so many antennas, M, which share its power. Its channel is then (M, N).
    pub user_antennas: Option<usize>,
    /// The resolution of each ADC, in place of the station's.
    pub antenna_bits: Option<Arc<[Bits]>>,
    /// What is added before each ADC, in the channels' units.
    pub offsets: Option<Arc<[Complex64]>>,
}

impl StationDesign {
    /// Whether a plain [`Receiver`](qchest_quant::Receiver) does as well.
    pub fn is_plain(&self) -> bool {
        *self == Self::default()
    }

    /// The number of users, U.
    pub fn user_count(&self) -> usize {
        let of_matrix = self
            .users
            .as_ref()
            .map(|matrix| matrix.users().div_ceil(self.vectors().columns().max(1)));
        self.grid.as_ref().map(PilotGrid::users).or(of_matrix).unwrap_or(1)
    }

    /// The number of channels in a row: one for each user, or for each of its snapshots, antennas or symbols.
    pub fn channels_per_row(&self) -> usize {
        self.user_count()
            * self.grid.as_ref().map_or(self.vectors().counts()[1], PilotGrid::snapshots)
    }

    /// What one user has in a row.
    #[doc(hidden)]
    pub fn vectors(&self) -> Vectors {
        match (self.snapshots, self.user_antennas) {
            (Some(seen), _) => {
                Vectors::Snapshots { seen, ahead: self.ahead, doppler: self.doppler }
            }
            (None, Some(count)) => Vectors::Antennas(count),
            (None, None) => Vectors::One,
        }
    }

    /// The axes of a row of channels before the antennas: the users if there are several or a pilot matrix, and their
    /// snapshots or antennas. With a pilot grid: the users, the symbols if they move, and the subcarriers.
    pub fn channel_axes(&self) -> Vec<usize> {
        let Some(grid) = &self.grid else {
            let vectors = (self.vectors() != Vectors::One).then(|| self.vectors().counts()[1]);
            return self
                .users
                .as_ref()
                .map(|_| self.user_count())
                .into_iter()
                .chain(vectors)
                .collect();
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
    /// DFT columns, by default as many as there are users. Any [`user_antennas`](Self::user_antennas) must have been set.
    pub fn set_users(
        &mut self,
        users: Option<usize>,
        pilots: Option<usize>,
        matrix: Option<Matrix>,
    ) -> Result<()> {
        let each = self.user_antennas.unwrap_or(1);
        let Some(matrix) = matrix else {
            let usual = |users: usize| match self.user_antennas {
                Some(_) => PilotMatrix::of_arrays(
                    pilots.unwrap_or(users.saturating_mul(each)),
                    users,
                    each,
                ),
                None => PilotMatrix::dft(pilots.unwrap_or(users), users),
            };
            self.users = users.map(usual).transpose()?;
            return Ok(());
        };
        let (rows, columns) = (matrix.rows(), matrix.columns());
        let wanted =
            (pilots.unwrap_or(rows), users.map_or(columns, |users| users.saturating_mul(each)));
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

    /// Has gain control behind an observation matrix go by a `model`'s covariance, if it keeps one and none is set.
    #[doc(hidden)]
    pub fn control_gain_for(&mut self, model: Option<&Model>) {
        let antennas = self.observation_matrix.as_ref().map(Matrix::columns);
        let model = model.filter(|model| Some(model.geometry().antennas()) == antennas);
        if self.channel_covariance.is_none() {
            self.channel_covariance =
                model.and_then(|model| Some(model.to_gaussian().ok()?.covariance().clone()));
        }
    }

    /// Whether the antennas have ADCs of their own.
    pub(crate) fn has_own_adcs(&self) -> bool {
        self.antenna_bits.is_some() || self.offsets.is_some()
    }

    /// Whether even one user is beyond its own estimators, and needs the loop.
    pub(crate) fn needs_loop(&self) -> bool {
        self.has_own_adcs() || self.vectors() != Vectors::One
    }

    /// Whether it is the paper's setting, if perhaps with a pilot matrix of one column.
    pub(crate) fn is_like_plain(&self) -> bool {
        self.user_count() == 1 && Self { users: None, ..self.clone() }.is_plain()
    }

    /// Whether it has the one narrowband stream that the paper's rate bound is for.
    pub(crate) fn has_rate_bound(&self) -> bool {
        self.grid.is_none() && self.user_count() * self.vectors().columns() == 1
    }

    /// Checks that data can follow the pilots.
    #[doc(hidden)]
    pub fn check_data(&self) -> Result<()> {
        let others = [
            (self.grid.is_some(), "a pilot grid, whose data `receive` detects"),
            (self.has_matrix(), "an observation matrix or a noise covariance"),
            (self.snapshots.is_some(), "snapshots"),
            (self.user_antennas.is_some(), "user antennas"),
        ];
        clash("data after the pilots", &others)
    }

    pub(super) fn check(&self) -> Result<()> {
        self.vectors().check()?;
        let (conditions, users) = (self.conditions(), self.user_count());
        conditions.check(conditions.rows(users).unwrap_or(0), users)?;
        let columns = self.users.as_ref().map_or(0, PilotMatrix::users);
        let what = "the number of the pilot matrix's columns (users × their antennas)";
        check::length(what, columns.next_multiple_of(self.vectors().columns()), columns)?;

        let grid = (self.grid.is_some(), "a pilot grid");
        let matrix = (self.has_matrix(), "an observation matrix or a noise covariance");
        let inferred = (self.infers_snr, "an SNR that is inferred");
        let arrays = (self.user_antennas.is_some(), "user antennas");
        let row_powers = (conditions.powers_db.is_some(), "user powers for each row");
        let snapshots = (self.snapshots.is_some(), "snapshots");
        let several = (self.users.is_some(), "users or a pilot matrix");
        let rules: [(_, &[_]); 6] = [
            (grid, &[several, matrix, inferred]),
            (matrix, &[several, (self.snrs_db.is_some(), "an SNR for each row"), inferred]),
            (inferred, &[row_powers]),
            (snapshots, &[grid, matrix, inferred, arrays]),
            (arrays, &[grid, matrix, inferred, row_powers]),
            ((self.has_own_adcs(), "bits or offsets for each antenna"), &[grid, inferred]),
        ];
        rules
            .iter()
            .filter(|((is_set, _), _)| *is_set)
            .try_for_each(|((_, name), others)| clash(name, others))?;

        if self.user_powers_db.is_some() && !self.has_users() {
            return Err(Error::invalid("receiver", "powers are for several users; give users=U"));
        }
        if self.snapshots.is_none() && (self.ahead > 0 || self.doppler.is_some()) {
            let reason = "snapshots ahead and their Doppler shift need snapshots=S";
            return Err(Error::invalid("receiver", reason));
        }
        Ok(())
    }
}

/// Refuses the setting of this `name` if any of the `others` is set.
fn clash(name: &str, others: &[(bool, &str)]) -> Result<()> {
    match others.iter().find(|(is_set, _)| *is_set) {
        Some((_, other)) => Err(Error::invalid(
            "receiver",
            format!("it cannot have both {name} and {other}; leave one of them out"),
        )),
        None => Ok(()),
    }
}

fn real(name: &'static str, table: &Matrix) -> Result<Arc<[f32]>> {
    if table.as_slice().iter().any(|x| x.im != 0.0) {
        return Err(Error::invalid(name, "they are complex, but must be real numbers of dB"));
    }
    Ok(table.as_slice().iter().map(|x| x.re as f32).collect())
}
