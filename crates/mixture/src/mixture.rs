//! The trained prior.

use qchest_core::{
    Error, Geometry, Matrix, Result,
    internal::{check, linalg},
    limits::MAX_COMPONENTS,
};
use qchest_quant::{Gaussian, internal::Probes};
use serde::{Deserialize, Serialize};

use crate::{Structure, covariance::Covariance};

/// A zero-mean Gaussian mixture of channels. It knows no receiver, so one mixture serves every
/// SNR, pilot sequence and quantizer.
///
/// ```
/// use qchest_core::{Matrix, Seed};
/// use qchest_mixture::Mixture;
///
/// let white = |power: f64| Matrix::from_fn(8, 8, |_, _| 0.0.into()).shifted(power);
/// let mixture = Mixture::from_covariances(&[0.5, 0.5], &[white(0.1), white(10.0)])?;
/// let (channels, components) = mixture.sample(100, Seed::new(0))?;
/// let shares = mixture.channel_responsibilities(&channels, &())?;
/// assert!(shares.iter().zip(components).all(|(shares, k)| shares[k] > 0.9));
/// assert_eq!(mixture.log_likelihoods(&channels, &())?.len(), 100);
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Mixture {
    pub(crate) structure: Structure,
    pub(crate) geometry: Geometry,
    pub(crate) power: f64,
    pub(crate) weights: Vec<f64>,
    /// In units of `power`.
    pub(crate) covariances: Vec<Covariance>,
    pub(crate) shared: Option<Shared>,
    /// Every component occurs at each of these.
    pub(crate) levels: Vec<Level>,
    /// Whether the last component is the covariance of all the data.
    pub(crate) has_background: bool,
    pub(crate) probes: Probes,
}

/// A dense covariance, of which each factor analyser has some amount on top of its own.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Shared {
    pub(crate) matrix: Matrix,
    pub(crate) amounts: Vec<f64>,
}

/// A factor on the power, and its probability. Saved models depend on this layout.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Level {
    pub(crate) gain: f64,
    pub(crate) weight: f64,
}

impl Level {
    pub(crate) const ONLY: Self = Self { gain: 1.0, weight: 1.0 };
}

/// One Gaussian of a mixture: a component at a level.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Term {
    pub(crate) component: usize,
    pub(crate) gain: f64,
    pub(crate) weight: f64,
}

impl Mixture {
    /// A mixture at one level, with nothing shared and no probes.
    pub(crate) fn plain(
        (structure, geometry): (Structure, Geometry),
        power: f64,
        weights: Vec<f64>,
        covariances: Vec<Covariance>,
    ) -> Self {
        Self {
            structure,
            geometry,
            power,
            weights,
            covariances,
            shared: None,
            levels: vec![Level::ONLY],
            has_background: false,
            probes: Probes::default(),
        }
    }

    /// The mixture of K (N, N) covariances, in the channels' units. The K weights are scaled to
    /// sum to one.
    pub fn from_covariances(weights: &[f64], covariances: &[Matrix]) -> Result<Self> {
        check::length("the number of covariances", weights.len(), covariances.len())?;
        let total = check_weights(weights)?;
        let weights: Vec<f64> = weights.iter().map(|weight| weight / total).collect();
        let geometry = Geometry::linear(covariances[0].rows())?;
        let mut power = 0.0;
        for (weight, covariance) in weights.iter().zip(covariances) {
            check::length("the size of a covariance", geometry.antennas(), covariance.rows())?;
            power += weight * linalg::check_covariance(covariance)?;
        }
        let normalise =
            |c: &Matrix| Covariance::Full(linalg::hermitian(c.rows(), |i, j| c[(i, j)] / power));
        let covariances = covariances.iter().map(normalise).collect();
        Ok(Self::plain((Structure::Full, geometry), power, weights, covariances))
    }

    /// The number of held-out channels kept to guard EP and to check error variances: up to 256.
    pub fn probes(&self) -> usize {
        self.probes.count()
    }

    /// Those (T, N) channels, in the training set's units.
    pub fn probe_channels(&self) -> Result<Option<qchest_core::Samples>> {
        self.probes.channels(self.power)
    }

    /// This mixture with up to 256 of these (T, N) channels as its probes. It should not have been
    /// fitted to them.
    pub fn with_probes(self, channels: &qchest_core::Samples) -> Result<Self> {
        check::length("the length of a channel", self.geometry.antennas(), channels.width())?;
        let covariance = self.probes.covariance(1.0);
        let probes = Probes::new(channels.rows(), self.power);
        Ok(Self { probes: probes.with_covariance(covariance.as_ref(), 1.0), ..self })
    }

    /// This mixture without those channels or the training set's covariance. EP then runs unguarded.
    pub fn without_probes(self) -> Self {
        Self { probes: Probes::default(), ..self }
    }

    /// The form of the covariances.
    pub fn structure(&self) -> Structure {
        self.structure
    }

    /// The array.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The training set's mean power per antenna, to which SNRs refer.
    pub fn power(&self) -> f64 {
        self.power
    }

    /// The components' weights π.
    pub fn weights(&self) -> &[f64] {
        &self.weights
    }

    /// The components' (N, N) covariances, in the training set's units.
    pub fn covariances(&self) -> impl ExactSizeIterator<Item = Matrix> {
        (0..self.weights.len()).map(|k| self.matrix(k).scaled(self.power))
    }

    /// Pairs of a factor on the covariances and its probability. Every component occurs at each of
    /// these powers. There is more than one if the training set had path loss.
    pub fn power_levels(&self) -> impl ExactSizeIterator<Item = (f64, f64)> {
        self.levels.iter().map(|level| (level.gain, level.weight))
    }

    /// Buss-Scov's prior: the one Gaussian with the training set's covariance if the mixture keeps
    /// it, and otherwise with that of the whole mixture, Σ πₖCₖ.
    pub fn to_gaussian(&self) -> Result<Gaussian> {
        let kept = self.probes.covariance(self.power);
        let covariance = kept.unwrap_or_else(|| self.overall_covariance().scaled(self.power));
        Gaussian::with_probes(covariance, self.probes.clone())
    }

    /// The number of free real parameters, counted as in the paper's Table I.
    pub fn parameters(&self) -> usize {
        let own = self.weights.len() * (self.structure.parameters(self.geometry) + 1) - 1;
        let shared = self.shared.as_ref().map(|s| s.matrix.as_slice().len() + s.amounts.len());
        own + shared.unwrap_or(0) + 2 * (self.levels.len() - 1)
    }

    /// A component's covariance, in units of the power.
    pub(crate) fn matrix(&self, component: usize) -> Matrix {
        let mut matrix = self.covariances[component].to_matrix(self.geometry);
        if let Some(shared) = &self.shared {
            linalg::add_scaled(&mut matrix, shared.amounts[component], &shared.matrix);
        }
        matrix
    }

    /// A term's covariance or, of none, the whole mixture's.
    pub(crate) fn matrix_of(&self, term: Option<&Term>) -> Matrix {
        term.map_or_else(
            || self.overall_covariance(),
            |term| self.matrix(term.component).scaled(term.gain),
        )
    }

    /// Σ πₖCₖ, in units of the power.
    pub(crate) fn overall_covariance(&self) -> Matrix {
        if let Some(sum) = self.compact_overall() {
            return sum.to_matrix(self.geometry);
        }
        let mut sum = linalg::zeros(self.geometry.antennas(), self.geometry.antennas());
        for (component, &weight) in self.weights.iter().enumerate() {
            linalg::add_scaled(&mut sum, weight, &self.matrix(component));
        }
        sum
    }

    /// The same in the components' own form, if it has that.
    pub(crate) fn compact_overall(&self) -> Option<Covariance> {
        let mut terms = self.covariances.iter().zip(&self.weights);
        terms.try_fold(self.covariances[0].scaled(0.0), |sum, (covariance, &weight)| {
            sum.plus(weight, covariance)
        })
    }

    /// The last terms if they are the background's, and otherwise none.
    pub(crate) fn background_terms(&self) -> std::ops::Range<usize> {
        let count = self.weights.len() * self.levels.len();
        count - usize::from(self.has_background) * self.levels.len()..count
    }

    /// Component after component, each at all levels.
    pub(crate) fn terms(&self) -> Vec<Term> {
        let mut terms = Vec::new();
        for (component, weight) in self.weights.iter().enumerate() {
            for level in &self.levels {
                terms.push(Term { component, gain: level.gain, weight: weight * level.weight });
            }
        }
        terms
    }
}

/// Returns the weights' sum.
pub(crate) fn check_weights(weights: &[f64]) -> Result<f64> {
    check::count("number of components", weights.len(), MAX_COMPONENTS)?;
    let total: f64 = weights.iter().sum();
    if total > 0.0 && total.is_finite() && weights.iter().all(|&weight| weight >= 0.0) {
        return Ok(total);
    }
    Err(Error::invalid("mixture weights", "they must be finite, non-negative and not all zero"))
}
