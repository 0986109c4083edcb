//! One measurement: an estimator on some channels through some receiver.

use anyhow::Result;
use qchest_core::Geometry;
use qchest_quant::{Bits, EstimatorConfig, Inversion};

use crate::{
    contender::Baseline,
    kind::Kind,
    options::{ChannelName, Generator, GeneratorOptions, MethodName, MomentsName, name_of},
    report::{PERFECT, Style},
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Scenario {
    Clusters(usize),
    LineOfSight,
    Mixed,
}

impl Scenario {
    pub(super) fn generator(self, antennas: usize) -> Result<Generator> {
        let (channel, clusters) = match self {
            Self::Clusters(count) => (ChannelName::ThreeGpp, Some(count)),
            Self::LineOfSight => (ChannelName::UmaLos, None),
            Self::Mixed => (ChannelName::UmaMixed, None),
        };
        GeneratorOptions { channel: Some(channel), clusters, ..Default::default() }
            .build(Some(Geometry::linear(antennas)?))
    }

    pub(super) fn name(self) -> String {
        match self {
            Self::Clusters(count) => format!("3gpp-{count}"),
            Self::LineOfSight => "uma-los".into(),
            Self::Mixed => "uma-mixed".into(),
        }
    }

    pub(super) fn title(self) -> String {
        match self {
            Self::Clusters(1) => "1 cluster".into(),
            Self::Clusters(count) => format!("{count} clusters"),
            Self::LineOfSight => "UMa LOS".into(),
            Self::Mixed => "UMa mixed".into(),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Prior {
    /// The true channel, for its rate.
    Perfect,
    Baseline(Baseline),
    /// Trained on channels.
    Clean(Kind),
    /// A GMM trained on observations at the case's SNR.
    ObservedGmm(Inversion),
    /// A VAE trained on observations at all SNRs.
    ObservedVae,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Case {
    pub(super) scenario: Scenario,
    pub(super) antennas: usize,
    pub(super) prior: Prior,
    pub(super) components: usize,
    pub(super) bits: Bits,
    pub(super) pilots: usize,
    pub(super) snr: i32,
    pub(super) moments: MomentsName,
    pub(super) method: MethodName,
}

impl Case {
    pub(super) fn estimator(&self) -> String {
        match self.prior {
            Prior::Perfect => "perfect".into(),
            Prior::Baseline(baseline) => name_of(&baseline),
            Prior::Clean(kind) => kind.to_string(),
            Prior::ObservedGmm(Inversion::Arcsine) => "gmm-observed-arcsine".into(),
            Prior::ObservedGmm(_) => "gmm-observed".into(),
            Prior::ObservedVae => "vae-observed".into(),
        }
    }

    /// Names all that training depends on. Cases that agree in it share a model.
    pub(super) fn model_key(&self) -> String {
        let Self { components, bits, pilots, snr, .. } = self;
        let details = match self.prior {
            Prior::Perfect | Prior::Baseline(_) => String::new(),
            Prior::Clean(kind) if !kind.is_network() => format!("_k{components}"),
            Prior::Clean(_) | Prior::ObservedVae => format!("_b{bits}_p{pilots}"),
            Prior::ObservedGmm(_) => format!("_k{components}_b{bits}_p{pilots}_s{snr}"),
        };
        format!("{}_n{}_{}{details}", self.scenario.name(), self.antennas, self.estimator())
    }

    pub(super) fn key(&self) -> String {
        let Self { bits, pilots, snr, moments, method, .. } = self;
        format!(
            "{}_at_b{bits}_p{pilots}_s{snr}_{}_{}",
            self.model_key(),
            name_of(moments),
            name_of(method)
        )
    }

    pub(super) fn config(&self) -> EstimatorConfig {
        EstimatorConfig::default().with_moments(self.moments.into()).with_method(self.method.into())
    }

    /// The curve's label and style.
    pub(super) fn look(&self) -> (String, Style) {
        let (label, style) = match self.prior {
            Prior::Perfect => (PERFECT.into(), Style::PERFECT),
            Prior::Baseline(baseline) => (baseline.label().into(), Style::of_baseline(baseline)),
            Prior::Clean(kind) => (kind.design(self.antennas).label(), Style::of_kind(kind)),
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
            (MethodName::Ep, _) => (label + " + EP", style.refined()),
            (_, MomentsName::Exact) => (label, style),
            (_, MomentsName::Variance) => (label + "-ex. (variance moments)", style.variant(5)),
            (_, MomentsName::Paper) => (label + " (paper moments)", style.variant(2)),
        }
    }
}
