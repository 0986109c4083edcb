//! The network that names a spectrum over directions and delays for each wideband channel.

mod stored;

use std::sync::Arc;

use qchest_core::{
    Error, Geometry, Result,
    internal::{Table, check, simd},
    limits::MAX_WIDEBAND_ANTENNAS,
};
use qchest_wideband::{Delays, Kronecker, WidebandPrior, directions};

use crate::{infer::lattice::LatticeForward, lattice::Lattice};

/// The features of a cell.
pub(crate) const INPUTS: usize = 6;
/// A cell's log-energy over the noise is the output plus the cell's own level, less this. An untrained network then
/// starts 13 dB below the periodogram.
const OUTPUT_OFFSET: f32 = 3.0;
/// The output is clamped to this range. It keeps the exponential finite, and saved models depend on it.
pub(crate) const OUTPUT_RANGE: std::ops::Range<f32> = -25.0..8.0;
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
        self.delays().subcarriers()
    }

    /// Their spacing in Hz, if it was known in training.
    pub fn spacing(&self) -> Option<f64> {
        self.spacing
    }

    /// The first and the last delay that it covers, in samples: F of them make a symbol.
    pub fn delay_range(&self) -> [f64; 2] {
        self.delays().range()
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

    pub(crate) fn lattice(&self) -> Lattice {
        let grid = self.geometry.doubled();
        Lattice { axes: [grid.rows(), grid.columns(), self.delays().count()], inputs: INPUTS }
    }

    /// Each cell's features. The first is a quarter of its level l = ln(1 + p), with p its energy over the noise.
    pub(crate) fn features(&self, periodogram: &[f32], noise: f32) -> Vec<f32> {
        let profile = self.delays().profile();
        let places: Vec<[f32; 2]> = (0..profile.len())
            .map(|d| {
                // The fitted profile is spiky, and only its course matters here.
                let near: f64 = profile[d.saturating_sub(2)..profile.len().min(d + 3)].iter().sum();
                [2.0 * d as f32 / profile.len() as f32 - 1.0, 0.2 * (near + 1e-6).ln() as f32 + 1.2]
            })
            .collect();
        let mut levels = vec![0.0; periodogram.len()];
        simd::run(
            #[inline(always)]
            || {
                levels
                    .iter_mut()
                    .zip(periodogram)
                    .for_each(|(level, energy)| *level = 0.25 * simd::ln(1.0 + energy / noise))
            },
        );
        let top = levels.iter().copied().fold(0.0, f32::max);
        let mut features = vec![0.0; INPUTS * periodogram.len()];
        let cells = periodogram.iter().zip(&levels).zip(places.iter().cycle());
        for (cell, ((energy, &level), &[delay, usual])) in
            features.as_chunks_mut().0.iter_mut().zip(cells)
        {
            *cell = [
                level,
                energy / (4.0 * noise + energy),
                0.5 * (level - top),
                0.5 * top - 1.0,
                delay,
                usual,
            ];
        }
        features
    }
}

/// Turns the network's outputs for these features into the paths' energies.
pub(crate) fn to_spectrum(outputs: &mut [f32], features: &[f32], noise: f32) {
    simd::run(
        #[inline(always)]
        || {
            for (output, cell) in outputs.iter_mut().zip(features.as_chunks::<INPUTS>().0) {
                *output = noise
                    * simd::exp(
                        output.clamp(OUTPUT_RANGE.start, OUTPUT_RANGE.end) + 4.0 * cell[0]
                            - OUTPUT_OFFSET,
                    );
            }
        },
    );
}

impl WidebandPrior for WidebandNetwork {
    fn delays(&self) -> &Delays {
        self.kronecker.delays()
    }

    fn directions(&self) -> &Table {
        &self.directions
    }

    fn power(&self) -> f64 {
        self.kronecker.power()
    }

    fn spectrum(&self, periodogram: &[f32], noise: f32, _: f32) -> Vec<f32> {
        // Each axis is oversampled twice.
        let entries = self.delays().width() * self.directions.columns() * 2;
        let power = simd::sum(periodogram) / entries as f32;
        let told =
            noise.max(power * 10f32.powf(-0.1 * (self.highest_snr_db + SNR_MARGIN_DB) as f32));
        let features = self.features(periodogram, told);
        let mut spectrum = vec![0.0; periodogram.len()];
        LatticeForward::new(self.lattice(), &self.parameters).run(&features, &mut spectrum);
        to_spectrum(&mut spectrum, &features, told);
        spectrum
    }

    fn adapts(&self) -> bool {
        true
    }

    fn variance_factor(&self, share: f32) -> f32 {
        let points = &self.variance_factors;
        let above = points.partition_point(|point| point[0] < share);
        match (above.checked_sub(1).map(|below| points[below]), points.get(above)) {
            (Some([from, low]), Some(&[to, high])) => {
                low + (high - low) * (share / from).ln() / (to / from).ln()
            }
            (Some([_, factor]), None) | (None, Some(&[_, factor])) => factor,
            (None, None) => 1.0,
        }
    }

    fn outside(&self) -> f32 {
        self.outside
    }
}
