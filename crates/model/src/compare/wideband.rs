//! An evaluation with a pilot grid.

use qchest_core::{SampleSource, internal::stream};
use qchest_uplink::PilotGrid;

use super::{Baseline, Choice, Evaluation, Results, lineup, sets, station};
use crate::{Advice, Error, Kind, Model, Result, Trainer};

pub(super) fn run(evaluation: &Evaluation, grid: &PilotGrid) -> Result<Results> {
    let mut advice = Vec::new();
    let (test, training) = sets::split(evaluation, &mut advice)?;
    let mut baselines = Vec::new();
    let mut trains = evaluation.models.is_empty();
    for &choice in &evaluation.estimators {
        match choice {
            Choice::Baseline(baseline) => baselines.push(baseline),
            Choice::Kind(Kind::Wideband) => trains = true,
            Choice::Kind(kind) => {
                return Err(Error::invalid(
                    "estimator",
                    format!("a {kind} is narrowband; here there are bls, scov and wideband"),
                ));
            }
        }
    }
    if evaluation.estimators.is_empty() {
        baselines = vec![Baseline::Bls, Baseline::Scov];
    }
    if !evaluation.user_models.is_empty() {
        return Err(Error::invalid("models", "with a pilot grid, one model serves all users"));
    }

    // A receiver is refused before anything is trained.
    let power = stream::power(&test, evaluation.progress)?;
    station::stations(evaluation, power)?;
    let mut trained = Vec::new();
    if trains {
        let lack = || {
            Error::invalid(
                "estimator",
                "training needs train_channels=FILE; given models are always evaluated",
            )
        };
        let mut trainer =
            Trainer::new(Kind::Wideband).seed(evaluation.seed).progress(evaluation.progress);
        trainer.array = evaluation.array;
        trainer.subcarriers = Some(grid.subcarriers());
        let found = trainer.fit(training.as_ref().ok_or_else(lack)?)?;
        if found.interrupted {
            return Err(Error::Interrupted);
        }
        advice.extend(found.advice);
        trained.push(vec![found.model]);
    }
    let own = trained.iter().map(|models| ("the training channels", &models[0]));
    let all: Vec<(&str, &Model)> = evaluation.all_models().into_iter().chain(own).collect();
    for &(name, model) in &all {
        let (subcarriers, array) = (grid.subcarriers(), model.geometry());
        if test.width() != subcarriers * array.antennas() {
            let reason = format!(
                "{name} has {array} antennas, but a test channel has {} entries on {subcarriers} subcarriers",
                test.width()
            );
            return Err(Error::unsupported(reason));
        }
        advice.extend(sets::power_gap(name, power / model.power())?);
    }
    let (name, first) = all[0];
    if baselines.contains(&Baseline::Scov) {
        advice.push(Advice::Note(format!("the Kronecker LMMSE has the covariances of {name}")));
    }
    let lineup = lineup::entries(evaluation, &baselines, &trained);
    station::score_all(evaluation, (&test, first.power()), lineup, &[first], advice)
}
