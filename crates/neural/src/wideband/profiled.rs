//! The network of format version 2, which has learnt one site's delay profile and serves the users who keep to it.

use std::sync::Arc;

use qchest_core::{
    Geometry, Result,
    internal::{Table, check, simd},
    limits::MAX_WIDEBAND_ANTENNAS,
};
use qchest_wideband::{Delays, Kronecker, WidebandPrior, directions, whitened};

use super::output;
use crate::{infer::lattice::LatticeForward, lattice::Lattice};

/// The features of a cell.
const INPUTS: usize = 6;
/// The network is told of no less noise than it has seen in training, less so many dB. A round figure: it
/// extrapolates poorly.
const SNR_MARGIN_DB: f64 = 3.0;

#[derive(Debug, Clone)]
pub(super) struct Profiled {
    geometry: Geometry,
    pub(super) kronecker: Arc<Kronecker>,
    directions: Arc<Table>,
    /// Of a channel in training, relative to its own power.
    pub(super) highest_snr_db: f64,
    pub(super) parameters: Vec<f32>,
    /// Points of [`WidebandPrior::variance_factor`], by increasing share.
    pub(super) variance_factors: Vec<[f32; 2]>,
    pub(super) outside: f32,
}

impl Profiled {
    /// With no parameters yet.
    pub(super) fn new(
        geometry: Geometry,
        kronecker: Kronecker,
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
        Ok(Self {
            geometry,
            kronecker: Arc::new(kronecker),
            directions: Arc::new(directions(geometry)),
            highest_snr_db,
            parameters: Vec::new(),
            variance_factors: Vec::new(),
            outside: 0.0,
        })
    }

    /// The delays.
    pub(super) fn grid(&self) -> &Delays {
        self.kronecker.grid()
    }

    pub(super) fn lattice(&self) -> Lattice {
        let grid = self.geometry.doubled();
        Lattice { axes: [grid.rows(), grid.columns(), self.grid().count()], inputs: INPUTS }
    }

    /// Each cell's features.
    fn features(&self, periodogram: &[f32], noise: f32) -> Vec<f32> {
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

impl WidebandPrior for Profiled {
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
