//! The network that names a spectrum over directions and delays for each wideband channel.

pub(crate) mod built_in;
pub(crate) mod output;
mod stored;

use std::sync::Arc;

use qchest_core::{
    Error, Geometry, Result,
    internal::{Table, check, simd},
    limits::MAX_WIDEBAND_ANTENNAS,
};
use qchest_wideband::{Delays, Kronecker, WidebandPrior, directions, whitened};

use crate::{infer::lattice::LatticeForward, lattice::Lattice};

/// The features of a cell.
pub(crate) const INPUTS: usize = 6;
/// The network is told of no less noise than it has seen in training, less so many dB. A round figure: it
/// extrapolates poorly.
const SNR_MARGIN_DB: f64 = 3.0;

/// A prior on (F, N) channels. It has learnt from white noise, so it serves any quantizer, SNR, pilots and
/// number of users. It looks only at ratios to the noise, and so serves channels of any power.
///
/// A `Trainer` of the kind `wideband` makes one, and a `Station` with a pilot grid uses it.
#[derive(Debug, Clone)]
pub struct WidebandNetwork {
    geometry: Geometry,
    kronecker: Kronecker,
    directions: Arc<Table>,
    spacing: Option<f64>,
    /// Of a channel in training, relative to its own power.
    highest_snr_db: f64,
    pub(crate) parameters: Vec<f32>,
    /// Points of [`WidebandPrior::variance_factor`], by increasing share.
    pub(crate) variance_factors: Vec<[f32; 2]>,
    pub(crate) outside: f32,
}

impl WidebandNetwork {
    /// With no parameters yet.
    pub(crate) fn new(
        geometry: Geometry,
        kronecker: Kronecker,
        spacing: Option<f64>,
        highest_snr_db: f64,
    ) -> Result<Self> {
        check::count(
            "number of antennas of a wideband model",
            geometry.antennas(),
            MAX_WIDEBAND_ANTENNAS,
        )?;
        check::length(
            "the size of the covariance",
            geometry.antennas(),
            kronecker.covariance().rows(),
        )?;
        check::within("highest SNR in dB", highest_snr_db, -60.0, 100.0)?;
        spacing.map_or(Ok(()), |hertz| check::positive("subcarrier spacing", hertz))?;
        Ok(Self {
            geometry,
            kronecker,
            directions: Arc::new(directions(geometry)),
            spacing,
            highest_snr_db,
            parameters: Vec::new(),
            variance_factors: Vec::new(),
            outside: 0.0,
        })
    }

    /// The array.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The number of subcarriers, F.
    pub fn subcarriers(&self) -> usize {
        self.grid().subcarriers()
    }

    /// Their spacing in Hz, if it was known in training.
    pub fn spacing(&self) -> Option<f64> {
        self.spacing
    }

    /// The first and the last delay that it covers, in samples: F of them make a symbol.
    pub fn delay_range(&self) -> [f64; 2] {
        self.grid().range()
    }

    /// The training set's mean power per entry, to which SNRs refer.
    pub fn power(&self) -> f64 {
        self.kronecker.power()
    }

    /// The number of weights and biases.
    pub fn parameters(&self) -> usize {
        self.parameters.len()
    }

    /// The prior of the Kronecker LMMSE estimator, from the same training set.
    #[doc(hidden)]
    pub fn kronecker(&self) -> &Kronecker {
        &self.kronecker
    }

    /// The error for a job that is for narrowband models.
    #[doc(hidden)]
    pub fn refusal(&self) -> Error {
        Error::Unsupported(format!(
            "the model is for wideband channels of {} subcarriers; use it at a station with a pilot grid",
            self.subcarriers()
        ))
    }

    /// The delays.
    pub(crate) fn grid(&self) -> &Delays {
        self.kronecker.grid()
    }

    pub(crate) fn lattice(&self) -> Lattice {
        let grid = self.geometry.doubled();
        Lattice { axes: [grid.rows(), grid.columns(), self.grid().count()], inputs: INPUTS }
    }

    /// Each cell's features.
    pub(crate) fn features(&self, periodogram: &[f32], noise: f32) -> Vec<f32> {
        let profile = self.grid().profile();
        let places: Vec<[f32; 2]> = (0..profile.len())
            .map(|d| {
                // The fitted profile is spiky, and only its course matters here.
                let near: f64 = profile[d.saturating_sub(2)..profile.len().min(d + 3)].iter().sum();
                [2.0 * d as f32 / profile.len() as f32 - 1.0, 0.2 * (near + 1e-6).ln() as f32 + 1.2]
            })
            .collect();
        let levels = output::levels(periodogram, noise);
        let top = levels.iter().copied().fold(0.0, f32::max);
        let mut features = vec![0.0; INPUTS * periodogram.len()];
        let cells = periodogram.iter().zip(&levels).zip(places.iter().cycle());
        for (cell, ((energy, &level), &[delay, usual])) in
            features.as_chunks_mut().0.iter_mut().zip(cells)
        {
            let [level, saturation, below_top, top] =
                output::first_features(level, energy / noise, top);
            *cell = [level, saturation, below_top, top, delay, usual];
        }
        features
    }
}

impl WidebandPrior for WidebandNetwork {
    fn antennas(&self) -> usize {
        self.geometry.antennas()
    }

    fn delays(&self) -> Option<&Delays> {
        Some(self.grid())
    }

    fn directions(&self, _: &[&Table], whitening: Option<&Table>) -> Result<Table> {
        Ok(whitened(Table::clone(&self.directions), whitening))
    }

    fn power(&self) -> f64 {
        self.kronecker.power()
    }

    fn spectrum(&self, products: &Table, _: &[f32], noise: f32, _: f32) -> Vec<f32> {
        let periodogram = &products.powers();
        // Each axis is oversampled twice.
        let entries = self.grid().width() * self.directions.columns() * 2;
        let power = simd::sum(periodogram) / entries as f32;
        let told =
            noise.max(power * 10f32.powf(-0.1 * (self.highest_snr_db + SNR_MARGIN_DB) as f32));
        let features = self.features(periodogram, told);
        let mut spectrum = vec![0.0; periodogram.len()];
        LatticeForward::new(self.lattice(), &self.parameters).run(&features, &mut spectrum);
        output::to_spectrum(&mut spectrum, &features, told, output::SITE_CEILING);
        spectrum
    }

    fn adapts(&self) -> bool {
        true
    }

    fn variance_factor(&self, share: f32) -> f32 {
        output::variance_factor(&self.variance_factors, share)
    }

    fn outside(&self) -> f32 {
        self.outside
    }
}
