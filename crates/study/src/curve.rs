//! A curve of a figure whose estimators a station prepares.

use qchest_model::{Baseline, Kind, Model, Result, Station, StationEstimator};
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

    pub(crate) fn prepare(&self, station: &Station, model: &Model) -> Result<StationEstimator> {
        let config = EstimatorConfig::default().with_method(self.method);
        match self.baseline {
            Some(baseline) => station.baseline(baseline, &[model], config),
            None => station.prepare(&[model], config),
        }
    }

    pub(crate) fn style(&self, kind: Kind) -> Style {
        let style = self.baseline.map_or(Style::of_kind(kind), Style::of_baseline);
        if self.method == Method::Ep { style.refined() } else { style }
    }
}
