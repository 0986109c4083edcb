//! Priors that name a spectrum for each wideband channel.

use qchest_core::{
    Matrix, Result,
    internal::{
        Table, check,
        linalg::{self, Eigen},
    },
};

use super::{array::whitened, delays::Delays, site::Modes};

/// Gives each channel a Gaussian of its own: independent paths on a grid of A directions and D delays.
pub trait WidebandPrior: Send + Sync {
    /// N.
    fn antennas(&self) -> usize;

    /// The delays that it has learnt. Without them it serves any.
    fn delays(&self) -> Option<&Delays>;

    /// The shapes along the band that it has in place of delays.
    fn modes(&self) -> Option<&Modes> {
        None
    }

    /// The (N, A) responses to the directions, each of norm one, for (N, any) observations that have been `seen` through any
    /// `whitening`.
    fn directions(&self, seen: &[&Table], whitening: Option<&Table>) -> Result<Table>;

    /// Whether those directions are fitted to the observations, and so have errors of their own.
    fn fits_directions(&self) -> bool {
        false
    }

    /// The channels' mean power.
    fn power(&self) -> f64;

    /// The (A, D) expected energies of the paths, given their inner `products` with an observation. Each of those holds so
    /// much `noise`. A channel of the mean power would have the `usual` energy in all. Behind a whitening, each direction has a
    /// [`loudness`](crate::Shape::loudness); otherwise that is empty.
    fn spectrum(&self, products: &Table, loudness: &[f32], noise: f32, usual: f32) -> Vec<f32>;

    /// Whether the spectrum depends on the observation.
    fn adapts(&self) -> bool;

    /// The true error over that which its Gaussian implies, where an estimate has this share of the
    /// delays' and antennas' degrees of freedom.
    fn variance_factor(&self, share: f32) -> f32;

    /// The share of a channel's power that lies outside the delays.
    fn outside(&self) -> f32;
}

/// One Gaussian for all channels, whose covariance is the Kronecker product of one over the subcarriers
/// and one over the antennas.
#[derive(Debug, Clone)]
pub struct Kronecker {
    delays: Delays,
    covariance: Matrix,
    power: f64,
    directions: Table,
    /// Each direction's share of the power.
    shares: Vec<f64>,
}

impl Kronecker {
    /// The (N, N) `covariance` has a mean diagonal of one.
    pub fn new(delays: Delays, covariance: Matrix, power: f64) -> Result<Self> {
        check::positive("channel power", power)?;
        linalg::check_covariance(&covariance)?;
        let Eigen { values, vectors } = Eigen::new(&covariance)?;
        let shares = values.iter().map(|value| value.max(1e-9) / values.len() as f64).collect();
        Ok(Self { delays, covariance, power, directions: Table::of(&vectors), shares })
    }

    /// The delays.
    pub fn grid(&self) -> &Delays {
        &self.delays
    }

    /// The covariance over the antennas.
    pub fn covariance(&self) -> &Matrix {
        &self.covariance
    }
}

impl PartialEq for Kronecker {
    fn eq(&self, other: &Self) -> bool {
        (&self.delays, &self.covariance, self.power)
            == (&other.delays, &other.covariance, other.power)
    }
}

impl WidebandPrior for Kronecker {
    fn antennas(&self) -> usize {
        self.covariance.rows()
    }

    fn delays(&self) -> Option<&Delays> {
        Some(&self.delays)
    }

    fn directions(&self, _: &[&Table], whitening: Option<&Table>) -> Result<Table> {
        Ok(whitened(self.directions.clone(), whitening))
    }

    fn power(&self) -> f64 {
        self.power
    }

    fn spectrum(&self, _: &Table, _: &[f32], _: f32, usual: f32) -> Vec<f32> {
        let along = |&direction: &f64| {
            self.delays.profile().iter().map(move |delay| (direction * delay) as f32 * usual)
        };
        self.shares.iter().flat_map(along).collect()
    }

    fn adapts(&self) -> bool {
        false
    }

    fn variance_factor(&self, _: f32) -> f32 {
        1.0
    }

    fn outside(&self) -> f32 {
        0.0
    }
}
