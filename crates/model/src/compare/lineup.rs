//! The estimators of an evaluation.

use qchest_quant::{Bits, Method};

use super::{Choice, Entry, Evaluation, sets::Sets};
use crate::{
    Advice, Baseline, Error, Kind, Model, ReceiverDesign, Result, Trainer, baseline::no_truth,
    scoring::Contender,
};

pub(super) fn baselines(
    evaluation: &Evaluation,
    sets: &Sets,
    advice: &mut Vec<Advice>,
) -> Result<Vec<Baseline>> {
    let named = |baseline: Baseline| evaluation.estimators.contains(&Choice::Baseline(baseline));
    if named(Baseline::Genie) && sets.truth.is_none() {
        return Err(no_truth());
    }
    let is_wideband = evaluation.station.grid.is_some();
    if is_wideband {
        let name = evaluation.models.first().map_or("the training channels", |(name, _)| name);
        let is_used = named(Baseline::Scov) || evaluation.estimators.is_empty();
        advice.extend(
            is_used.then(|| {
                Advice::Note(format!("the Kronecker LMMSE has the covariances of {name}"))
            }),
        );
    } else if sets.gaussian.is_none() {
        let lack = "the models keep no training covariance; give train_channels=FILE";
        if named(Baseline::Scov) {
            let reason = format!("Buss-Scov is not fitted to test channels, and {lack}");
            return Err(Error::invalid("estimator", reason));
        }
        let note = format!(
            "Buss-Scov is left out, and BLS and the rates take the channels as white: {lack}"
        );
        advice.push(Advice::Note(note));
    } else if sets.training.is_none() {
        let note = "Buss-Scov uses the covariance that a model keeps of its training set";
        advice.push(Advice::Note(note.into()));
    }
    let wanted = |&baseline: &Baseline| match baseline {
        _ if !evaluation.estimators.is_empty() => named(baseline),
        Baseline::Bls => true,
        Baseline::Scov => is_wideband || sets.gaussian.is_some(),
        Baseline::Gamp => false,
        Baseline::Genie => sets.truth.is_some() && evaluation.station.is_like_plain(),
    };
    Ok(Baseline::ALL.iter().copied().filter(wanted).collect())
}

/// Trains the kinds that are asked for: a network once for each resolution.
pub(super) fn train(
    evaluation: &Evaluation,
    sets: &Sets,
    advice: &mut Vec<Advice>,
) -> Result<Vec<Vec<Model>>> {
    let mut all = Vec::new();
    for kind in evaluation.kinds_to_train() {
        let subcarriers = evaluation.station.grid.as_ref().map(|grid| grid.subcarriers());
        if (kind == Kind::Wideband) != subcarriers.is_some() {
            let narrow = format!("a {kind} is narrowband; here there are bls, scov and wideband");
            let reason =
                subcarriers.map_or("wideband needs channels with subcarriers=F".into(), |_| narrow);
            return Err(Error::invalid("estimator", reason));
        }
        let channels = sets.training.as_ref().ok_or_else(|| {
            let reason = format!(
                "training a {kind} needs train_channels=FILE; given models are always evaluated"
            );
            Error::invalid("estimator", reason)
        })?;
        let mut trainer = Trainer::new(kind)
            .array(sets.array)
            .seed(evaluation.seed)
            .progress(evaluation.progress);
        trainer.subcarriers = subcarriers;
        trainer.components = evaluation.components;
        trainer.design = evaluation.design.clone();
        let mut models = Vec::new();
        let mut resolutions =
            &evaluation.bits[..if kind.is_network() { evaluation.bits.len() } else { 1 }];
        if evaluation.station.users.is_some() || evaluation.station.needs_loop() {
            // The loop wants a denoiser, which knows no receiver.
            trainer.design = ReceiverDesign::default();
            resolutions = &[Bits::INFINITE];
        }
        for &bits in resolutions {
            let trained = trainer.clone().bits(bits).fit(channels)?;
            if trained.interrupted {
                return Err(Error::Interrupted);
            }
            advice.extend(trained.advice);
            models.push(trained.model);
        }
        all.push(models);
    }
    Ok(all)
}

/// Each entry, with the contenders of which the first that serves a receiver is used.
pub(super) fn entries<'a>(
    evaluation: &Evaluation<'a>,
    baselines: &[Baseline],
    trained: &'a [Vec<Model>],
) -> Vec<(Entry, Vec<Contender<'a>>)> {
    let mut entries = Vec::new();
    let mut add = |choice, label: &str, name: &str, contenders: Vec<Contender<'a>>| {
        let has_prior = match choice {
            Choice::Baseline(baseline) => baseline.has_prior(),
            Choice::Kind(kind) => kind != Kind::Dnn,
            Choice::BuiltIn => true,
            Choice::Own => false,
        };
        for &method in if has_prior { &evaluation.methods[..] } else { &[Method::Bussgang] } {
            let label = if method == Method::Ep { format!("{label} + EP") } else { label.into() };
            entries.push((Entry { choice, method, label, name: name.into() }, contenders.clone()));
        }
    };
    for &baseline in baselines {
        let label = match (baseline, &evaluation.station.grid) {
            (Baseline::Bls, Some(_)) => "Interpolated LS",
            (Baseline::Scov, Some(_)) => "Kronecker LMMSE",
            _ => baseline.label(),
        };
        add(Choice::Baseline(baseline), label, "", vec![Contender::Baseline(baseline)]);
    }
    let is_usual = evaluation.estimators.is_empty() && evaluation.station.user_antennas.is_some();
    if is_usual || evaluation.estimators.contains(&Choice::BuiltIn) {
        add(Choice::BuiltIn, "Built-in", "", vec![Contender::BuiltIn]);
    }
    for models in trained {
        let contenders = models.iter().map(|model| Contender::Models(vec![model])).collect();
        add(Choice::Kind(models[0].kind()), &models[0].label(), "", contenders);
    }
    let all =
        || trained.iter().map(|models| &models[0]).chain(evaluation.models.iter().map(|m| m.1));
    for (name, model) in &evaluation.models {
        let mut label = model.label();
        if all().filter(|other| other.label() == label).count() > 1 {
            label = format!("{label} [{name}]");
        }
        add(Choice::Kind(model.kind()), &label, name, vec![Contender::Models(vec![model])]);
    }
    if let Some(first) = evaluation.user_models.first() {
        add(
            Choice::Kind(first.kind()),
            "Each user's model",
            "",
            vec![Contender::Models(evaluation.user_models.clone())],
        );
    }
    for (name, own) in &evaluation.own {
        add(Choice::Own, name, name, vec![Contender::Own(*own)]);
    }
    entries
}
