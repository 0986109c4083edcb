//! A curve of a figure whose estimators a station prepares.

use qchest_core::{Progress, SampleSource, Seed};
use qchest_eval::Score;
use qchest_model::{
    Baseline, Kind, Model, Result, Station,
    internal::{Contender, Knowledge, Test},
};
use qchest_quant::{EstimatorConfig, Method};

use crate::report::Style;

/// Whose score it shows.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Who {
    Baseline(Baseline),
    /// The figure's model.
    Model(Method),
    BuiltIn(Method),
    Perfect,
}

impl Who {
    /// The true channels need no estimator.
    pub(crate) fn contender(self, model: &Model) -> Option<(Contender<'_>, EstimatorConfig)> {
        let (contender, method) = match self {
            Self::Perfect => return None,
            Self::Baseline(Baseline::Genie) => (Contender::Baseline(Baseline::Genie), Method::Ep),
            Self::Baseline(baseline) => (Contender::Baseline(baseline), Method::Bussgang),
            Self::Model(method) => (Contender::Models(vec![model]), method),
            Self::BuiltIn(method) => (Contender::BuiltIn, method),
        };
        Some((contender, EstimatorConfig::default().with_method(method)))
    }

    /// In a figure whose model is of this kind.
    pub(crate) fn style(self, kind: Kind) -> Style {
        let style = match self {
            Self::Baseline(baseline) => Style::of_baseline(baseline),
            Self::Model(_) => Style::of_kind(kind),
            Self::BuiltIn(_) => Style::of_kind(Kind::Wideband),
            Self::Perfect => Style::PERFECT,
        };
        let is_refined = matches!(self, Self::Model(Method::Ep) | Self::BuiltIn(Method::Ep));
        if is_refined { style.refined() } else { style }
    }
}

pub(crate) struct Curve {
    pub(crate) who: Who,
    pub(crate) label: &'static str,
}

impl Curve {
    /// Those of a GMM.
    pub(crate) const OF_GMM: [Self; 4] =
        Self::usual(["BLS", "Buss-Scov", "GMM first pass", "GMM loop"]);

    /// Least squares, the linear estimator, and a model's first pass and whole loop, with these labels.
    pub(crate) const fn usual(
        [least_squares, linear, first, whole]: [&'static str; 4],
    ) -> [Self; 4] {
        [
            Self { who: Who::Baseline(Baseline::Bls), label: least_squares },
            Self { who: Who::Baseline(Baseline::Scov), label: linear },
            Self { who: Who::Model(Method::Bussgang), label: first },
            Self { who: Who::Model(Method::Ep), label: whole },
        ]
    }

    /// The scores of the true channels and of each curve.
    pub(crate) fn scores(
        curves: &[Self],
        (station, model): (&Station, &Model),
        (channels, seed): (&dyn SampleSource, Seed),
        progress: &dyn Progress,
    ) -> Result<(Score, Vec<Score>)> {
        let knowledge = Knowledge::new(model, None);
        let contenders = curves.iter().filter_map(|curve| curve.who.contender(model));
        let ready = contenders
            .map(|(own, config)| knowledge.prepare(&own, station, config))
            .collect::<Result<Vec<_>>>()?;
        let test = Test { channels, seed, data: None, has_true_rates: true };
        let (perfect, scores) = knowledge.scores(station, &ready, test, progress)?;
        Ok((perfect.all, scores.iter().map(|own| own.all).collect()))
    }
}
