//! The pilots of all users.

use std::f64::consts::TAU;

use qchest_core::{
    Complex64, Error, Matrix, Result,
    internal::{check, linalg},
    limits::{MAX_PILOTS, MAX_USERS},
};

/// Columns count as orthogonal, and moduli as equal, up to this relative error.
const ROUNDING: f64 = 1e-5;

/// The P × U matrix A whose column u is what user u sends. Columns need not be orthogonal, and there
/// may be more users than pilots.
///
/// ```
/// let pilots = qchest_uplink::PilotMatrix::dft(8, 4)?.with_powers_db(&[0.0, 0.0, 0.0, 10.0])?;
/// assert!((pilots.user_power(3) - 10.0).abs() < 1e-9);
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct PilotMatrix {
    matrix: Matrix,
    /// Whether no two users overlap.
    pub(crate) is_orthogonal: bool,
}

impl PilotMatrix {
    /// The first U columns of the P-point DFT, with entries of modulus one. Beyond P users, the columns
    /// are used again.
    pub fn dft(pilots: usize, users: usize) -> Result<Self> {
        Self::check_size(pilots, users)?;
        let entry = |p, u| Complex64::cis(-TAU * (p * u % pilots) as f64 / pilots as f64);
        Self::new(Matrix::from_fn(pilots, users, entry))
    }

    /// For U users with so many `antennas` each, which share their user's power: one column for each antenna. The columns are
    /// shifts of a Zadoff–Chu sequence, which unlike the DFT's form no beams that would overload the ADCs.
    pub fn of_arrays(pilots: usize, users: usize, antennas: usize) -> Result<Self> {
        let columns = users.saturating_mul(antennas);
        check::count("number of all users' antennas", columns, MAX_USERS)?;
        Self::check_size(pilots, columns)?;
        let entry = |p: usize, column: usize| {
            let at = (p + pilots - column % pilots) % pilots;
            let turns = 0.5 * (at * (at + pilots % 2)) as f64 / pilots as f64;
            Complex64::from_polar((antennas as f64).sqrt().recip(), -TAU * turns)
        };
        Self::new(Matrix::from_fn(pilots, columns, entry))
    }

    /// Any (P, U) matrix, taken as it is. SNRs refer to entries of modulus one.
    pub fn new(matrix: Matrix) -> Result<Self> {
        Self::check_size(matrix.rows(), matrix.columns())?;
        let pilots = Self { is_orthogonal: is_orthogonal(&matrix), matrix };
        match (0..pilots.users()).find(|&u| !(1e-10..=1e6).contains(&pilots.user_power(u))) {
            None => Ok(pilots),
            Some(user) => {
                let reason = format!(
                    "the pilots of user {user} (counting from 0) have a mean power of {:e}, which is not between 10⁻¹⁰ and 10⁶",
                    pilots.user_power(user)
                );
                Err(Error::invalid("pilot matrix", reason))
            }
        }
    }

    /// The one column of these pilots.
    #[doc(hidden)]
    pub fn of_one_user(pilots: &qchest_quant::Pilots) -> Result<Self> {
        Self::new(Matrix::new(pilots.count(), 1, pilots.symbols().into())?)
    }

    fn check_size(pilots: usize, users: usize) -> Result<()> {
        check::count("number of users", users, MAX_USERS)?;
        check::count("number of pilots", pilots, MAX_PILOTS)
    }

    /// These pilots with each user so many dB stronger.
    pub fn with_powers_db(&self, powers_db: &[f32]) -> Result<Self> {
        check::length("the number of user powers", self.users(), powers_db.len())?;
        let amplitude = |u: usize| 10f64.powf(f64::from(powers_db[u]) / 20.0);
        Self::new(Matrix::from_fn(self.pilots(), self.users(), |p, u| {
            self.matrix[(p, u)] * amplitude(u)
        }))
    }

    /// A.
    pub fn matrix(&self) -> &Matrix {
        &self.matrix
    }

    /// P.
    pub fn pilots(&self) -> usize {
        self.matrix.rows()
    }

    /// U.
    pub fn users(&self) -> usize {
        self.matrix.columns()
    }

    /// The mean power of a user's pilots, or zero if there is no such user.
    pub fn user_power(&self, user: usize) -> f64 {
        let entries =
            self.matrix.as_slice().chunks_exact(self.users()).filter_map(|row| row.get(user));
        entries.map(Complex64::norm_sqr).sum::<f64>() / self.pilots() as f64
    }

    /// Whether each user sends every pilot at one power.
    pub(crate) fn is_steady(&self) -> bool {
        (0..self.users()).all(|u| {
            let power = self.user_power(u);
            (0..self.pilots())
                .all(|p| (self.matrix[(p, u)].norm_sqr() - power).abs() <= ROUNDING * power)
        })
    }
}

fn is_orthogonal(pilots: &Matrix) -> bool {
    let gram = linalg::product(&linalg::adjoint(pilots), pilots);
    let is_small =
        |u, v| gram[(u, v)].norm() <= ROUNDING * (gram[(u, u)].re * gram[(v, v)].re).sqrt();
    (0..pilots.columns()).all(|u| (0..u).all(|v| is_small(u, v)))
}
