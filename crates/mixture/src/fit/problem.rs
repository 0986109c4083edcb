//! What is to be fitted, and to what.

use std::ops::Range;

use qchest_core::{
    Complex32, Error, Geometry, Result, Seed,
    internal::{check, row_power},
    limits::MAX_COMPONENTS,
};
use qchest_quant::{
    EstimatorConfig, Inversion, Moments, Receiver, RecoveryConfig,
    internal::{Link, Recoverer},
};
use serde::{Deserialize, Serialize};

use super::split::Split;
use crate::{Structure, density::transparent};

/// From this many components, giving one up for the background costs about 0.01 dB.
const LEAST_FOR_BACKGROUND: usize = 48;

/// See the methods of [`MixtureTrainer`](super::MixtureTrainer).
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Settings {
    pub(super) structure: Structure,
    pub(super) components: usize,
    pub(super) max_iterations: usize,
    pub(super) tolerance: Option<f64>,
    pub(super) floor: f64,
    pub(super) seed: Seed,
    pub(super) inversion: Inversion,
    pub(super) regularise: bool,
    pub(super) has_power_levels: bool,
}

impl Settings {
    pub(super) fn is_spectral(&self) -> bool {
        matches!(self.structure, Structure::Toeplitz | Structure::Circulant)
    }

    /// Whether the fit is Buss-Scov's one Gaussian.
    pub(super) fn is_baseline(&self) -> bool {
        self.components == 1 && self.structure == Structure::Full
    }

    /// Whether one component should be the covariance of all the data. It catches channels unlike
    /// any in training, which no held-out row of the training set can foresee.
    pub(super) fn calls_for_background(&self) -> bool {
        self.regularise && !self.is_spectral() && self.components >= LEAST_FOR_BACKGROUND
    }
}

/// Consecutive rows that came through one receiver, or that are clean channels.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Set {
    pub(super) rows: usize,
    pub(super) receiver: Option<Receiver>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Problem {
    pub(super) settings: Settings,
    pub(super) geometry: Geometry,
    pub(super) sets: Vec<Set>,
    /// The channels' mean power. Of clean channels it is known only after the survey.
    pub(super) power: f64,
    /// Whether each channel is scaled to a power of one, so that EM fits shapes alone.
    pub(super) normalised: bool,
    pub(super) has_background: bool,
}

impl Problem {
    pub(super) fn check(&self) -> Result<()> {
        let Settings { structure, components, max_iterations, tolerance, floor, .. } =
            self.settings;
        if self.rows() == 0 {
            return Err(Error::NoSignal);
        }
        check::count("number of components", components, MAX_COMPONENTS)?;
        check::count("number of fitted components", self.fitted_components(), MAX_COMPONENTS)?;
        check::count("number of iterations", max_iterations, 1_000_000)?;
        check::within("tolerance", tolerance.unwrap_or(0.0), 0.0, 1e3)?;
        check::within("covariance floor", floor, 1e-5, 1.0)?;
        if let Structure::Factors { latent } = structure {
            check::count("latent size", latent, self.geometry.antennas() - 1)?;
        }
        for set in 0..self.sets.len() {
            let link = self.link(set)?;
            check::length(
                "the number of pilots",
                self.width() / self.geometry.antennas(),
                link.pilots(),
            )?;
            self.recoverer(&link)?;
        }
        Ok(())
    }

    /// Checks that so many rows are enough.
    pub(super) fn check_count(&self, rows: usize) -> Result<()> {
        let needed = self.settings.components;
        if rows >= needed {
            return Ok(());
        }
        Err(Error::TooFewSamples { purpose: format!("{needed} components"), needed, found: rows })
    }

    pub(super) fn rows(&self) -> usize {
        self.sets.iter().fold(0, |sum, set| sum.saturating_add(set.rows))
    }

    /// The rows of each set.
    pub(super) fn ranges(&self) -> impl Iterator<Item = Range<usize>> {
        self.sets.iter().scan(0usize, |end, set| {
            let start = *end;
            *end = start.saturating_add(set.rows);
            Some(start..*end)
        })
    }

    pub(super) fn width(&self) -> usize {
        let pilots = self.sets[0].receiver.as_ref().map_or(1, |receiver| receiver.pilots().count());
        self.geometry.antennas() * pilots
    }

    pub(super) fn is_observed(&self) -> bool {
        self.sets[0].receiver.is_some()
    }

    /// The components that EM fits: all but the background.
    pub(super) fn fitted_components(&self) -> usize {
        self.settings.components.saturating_sub(self.has_background.into())
    }

    pub(super) fn split(&self) -> Split {
        let spare = self.rows().saturating_sub(self.settings.components);
        Split::new(
            self.rows(),
            if self.settings.regularise { spare } else { 0 },
            self.settings.seed,
        )
    }

    /// A set's receiver for channels of power one. For clean channels it is a transparent one.
    pub(super) fn link(&self, set: usize) -> Result<Link> {
        let receiver =
            self.sets[set].receiver.clone().map_or_else(|| transparent(self.power), Ok)?;
        let moments = match self.settings.inversion {
            Inversion::Arcsine => Moments::Variance,
            _ => Moments::Exact,
        };
        Link::new(&receiver, self.power, EstimatorConfig::default().with_moments(moments))
    }

    pub(super) fn recoverer<'a>(&self, link: &'a Link) -> Result<Recoverer<'a>> {
        let pooled = link.pilots() == 1 && self.settings.is_spectral();
        let config = RecoveryConfig::default().with_inversion(self.settings.inversion);
        Recoverer::new(link.receiver.quantizer(), self.width(), config.with_pooled(pooled))
    }

    /// Whether the statistics are periodograms, which is all that a circulant covariance needs,
    /// rather than dense matrices.
    pub(super) fn takes_periodograms(&self) -> bool {
        let needs_histogram = self.is_observed() && self.settings.inversion == Inversion::Arcsine;
        self.settings.structure == Structure::Circulant
            && self.width() == self.geometry.antennas()
            && !needs_histogram
    }

    /// Appends `row` to `out` in the units of `link`, unless it is an all-zero channel. Returns
    /// whether it did.
    pub(super) fn push_scaled(
        &self,
        link: &Link,
        row: &[Complex32],
        out: &mut Vec<Complex32>,
    ) -> bool {
        if !self.is_observed() && row.iter().all(|h| *h == Complex32::ZERO) {
            return false;
        }
        let scale = match self.normalised {
            true => (row_power(row).sqrt().recip() as f32).min(f32::MAX),
            false => link.input_scale,
        };
        out.extend(row.iter().map(|x| x * scale));
        true
    }
}
