//! One measurement: an estimator on some channels through some receiver.

use anyhow::Result;
use qchest_core::Geometry;
use qchest_model::{Baseline, Generator, Kind};
use qchest_quant::{Bits, EstimatorConfig, Inversion, Method, Moments};

use crate::report::{PERFECT, Style};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Scenario {
    Clusters(usize),
    LineOfSight,
    Mixed,
}

impl Scenario {
    pub(crate) fn generator(self, antennas: usize) -> Result<Generator> {
        let (channel, clusters) = match self {
            Self::Clusters(count) => (qchest_model::Scenario::ThreeGpp, Some(count)),
            Self::LineOfSight => (qchest_model::Scenario::UmaLos, None),
            Self::Mixed => (qchest_model::Scenario::UmaMixed, None),
        };
        Ok(Generator::new(channel, Geometry::linear(antennas)?, clusters, None, None)?)
    }

    pub(crate) fn name(self) -> String {
        match self {
            Self::Clusters(count) => format!("3gpp-{count}"),
            Self::LineOfSight => "uma-los".into(),
            Self::Mixed => "uma-mixed".into(),
        }
    }

    pub(crate) fn title(self) -> String {
        match self {
            Self::Clusters(1) => "1 cluster".into(),
            Self::Clusters(count) => format!("{count} clusters"),
            Self::LineOfSight => "UMa LOS".into(),
            Self::Mixed => "UMa mixed".into(),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Prior {
    /// The true channel, for its rate.
    Perfect,
    Baseline(Baseline),
    /// Trained on channels.
    Clean(Kind),
    /// A GMM trained on channels by plain maximum likelihood.
    Unregularised,
    /// A GMM trained on observations at the case's SNR.
    ObservedGmm(Inversion),
    /// A VAE trained on observations at all SNRs.
    ObservedVae,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Case {
    pub(crate) scenario: Scenario,
    pub(crate) antennas: usize,
    pub(crate) prior: Prior,
    pub(crate) components: usize,
    /// The size of the training set.
    pub(crate) samples: usize,
    pub(crate) bits: Bits,
    pub(crate) pilots: usize,
    pub(crate) snr: i32,
    pub(crate) moments: Moments,
    pub(crate) method: Method,
}

impl Case {
    pub(crate) fn estimator(&self) -> String {
        match self.prior {
            Prior::Perfect => "perfect".into(),
            Prior::Baseline(baseline) => baseline.to_string(),
            Prior::Clean(kind) => kind.to_string(),
            Prior::Unregularised => "gmm-unregularised".into(),
            Prior::ObservedGmm(Inversion::Arcsine) => "gmm-observed-arcsine".into(),
            Prior::ObservedGmm(_) => "gmm-observed".into(),
            Prior::ObservedVae => "vae-observed".into(),
        }
    }

    /// Names all that training depends on. Cases that agree in it share a model.
    pub(crate) fn model_key(&self) -> String {
        let Self { antennas, samples, components, bits, pilots, snr, .. } = self;
        let details = match self.prior {
            Prior::Perfect | Prior::Baseline(_) => String::new(),
            Prior::Clean(kind) if !kind.is_network() => format!("_k{components}"),
            Prior::Unregularised => format!("_k{components}"),
            Prior::Clean(_) | Prior::ObservedVae => format!("_b{bits}_p{pilots}"),
            Prior::ObservedGmm(_) => format!("_k{components}_b{bits}_p{pilots}_s{snr}"),
        };
        format!("{}_n{antennas}_t{samples}_{}{details}", self.scenario.name(), self.estimator())
    }

    pub(crate) fn key(&self) -> String {
        let Self { bits, pilots, snr, moments, method, .. } = self;
        format!("{}_at_b{bits}_p{pilots}_s{snr}_{moments}_{method}", self.model_key())
    }

    pub(crate) fn config(&self) -> EstimatorConfig {
        EstimatorConfig::default().with_moments(self.moments).with_method(self.method)
    }

    /// The curve's label and style.
    pub(crate) fn look(&self) -> (String, Style) {
        let (label, style) = match self.prior {
            Prior::Perfect => (PERFECT.into(), Style::PERFECT),
            Prior::Baseline(baseline) => (baseline.label().into(), Style::of_baseline(baseline)),
            Prior::Clean(Kind::Dnn) => ("DNN (width 512)".into(), Style::of_kind(Kind::Dnn)),
            Prior::Clean(kind) => (kind.label().into(), Style::of_kind(kind)),
            Prior::Unregularised => {
                ("GMM, not regularised".into(), Style::of_kind(Kind::Gmm).variant(2))
            }
            Prior::ObservedGmm(Inversion::Arcsine) => {
                ("GMM from observations, arcsine".into(), Style::of_kind(Kind::Gmm).variant(4))
            }
            Prior::ObservedGmm(_) => {
                ("GMM from observations".into(), Style::of_kind(Kind::Gmm).variant(3))
            }
            Prior::ObservedVae => {
                ("VAE from observations".into(), Style::of_kind(Kind::Vae).variant(3))
            }
        };
        match (self.method, self.moments) {
            (Method::Ep, _) => (label + " + EP", style.refined()),
            (_, Moments::Variance) => (label + "-ex. (variance moments)", style.variant(5)),
            (_, Moments::Paper) => (label + " (paper moments)", style.variant(2)),
            _ => (label, style),
        }
    }
}
