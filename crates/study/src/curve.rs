//! A curve of a figure whose estimators a station prepares.

use qchest_core::{Progress, SampleSource, Seed};
use qchest_eval::Score;
use qchest_model::{
    Baseline, Kind, Model, Result, Station,
    internal::{Contender, Knowledge, Test},
};
use qchest_quant::{EstimatorConfig, Method};

use crate::report::Style;

pub(crate) struct Curve {
    /// None for the model itself.
    pub(crate) baseline: Option<Baseline>,
    pub(crate) method: Method,
    pub(crate) label: &'static str,
}

impl Curve {
    /// Least squares, the linear estimator, and a model's first pass and whole loop, with these labels.
    pub(crate) const fn usual(
        [least_squares, linear, first, whole]: [&'static str; 4],
    ) -> [Self; 4] {
        [
            Self { baseline: Some(Baseline::Bls), method: Method::Bussgang, label: least_squares },
            Self { baseline: Some(Baseline::Scov), method: Method::Bussgang, label: linear },
            Self { baseline: None, method: Method::Bussgang, label: first },
            Self { baseline: None, method: Method::Ep, label: whole },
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
        let prepare = |curve: &Self| {
            let contender =
                curve.baseline.map_or(Contender::Models(vec![model]), Contender::Baseline);
            knowledge.prepare(
                &contender,
                station,
                EstimatorConfig::default().with_method(curve.method),
            )
        };
        let ready = curves.iter().map(prepare).collect::<Result<Vec<_>>>()?;
        let test = Test { channels, seed, data: None, has_true_rates: true };
        let (perfect, scores) = knowledge.scores(station, &ready, test, progress)?;
        Ok((perfect.all, scores.iter().map(|own| own.all).collect()))
    }

    pub(crate) fn style(&self, kind: Kind) -> Style {
        let style = self.baseline.map_or(Style::of_kind(kind), Style::of_baseline);
        if self.method == Method::Ep { style.refined() } else { style }
    }
}
