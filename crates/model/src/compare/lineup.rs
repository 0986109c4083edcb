//! The estimators of an evaluation.

use std::{fmt, str::FromStr};

use qchest_core::internal::parse_name;
use qchest_quant::{Bits, Method};

use super::{Baseline, Evaluation, contender::Contender, sets::Sets};
use crate::{Advice, Error, Kind, Model, ReceiverDesign, Result, Trainer};

/// A baseline, or a kind of model. Its text form is theirs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Choice {
    /// A baseline.
    Baseline(Baseline),
    /// A kind of model.
    Kind(Kind),
}

impl fmt::Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Baseline(baseline) => baseline.fmt(f),
            Self::Kind(kind) => kind.fmt(f),
        }
    }
}

impl FromStr for Choice {
    type Err = qchest_core::Error;

    fn from_str(text: &str) -> qchest_core::Result<Self> {
        let baselines = Baseline::ALL.iter().copied().map(Self::Baseline);
        let all: Vec<_> = baselines.chain(Kind::ALL.iter().copied().map(Self::Kind)).collect();
        parse_name("estimator", &all, text)
    }
}

/// One estimator in the [`Results`](super::Results).
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Entry {
    /// What it is.
    pub choice: Choice,
    /// Its method.
    pub method: Method,
    /// Its name in tables and legends.
    pub label: String,
    /// The name of a model that was given; otherwise empty.
    pub name: String,
}

pub(super) fn baselines(
    evaluation: &Evaluation,
    sets: &Sets,
    advice: &mut Vec<Advice>,
) -> Result<Vec<Baseline>> {
    let named = |baseline: Baseline| evaluation.estimators.contains(&Choice::Baseline(baseline));
    if named(Baseline::Genie) {
        sets.knowledge.truth()?;
    }
    if !sets.has_covariance {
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
        Baseline::Scov => sets.has_covariance,
        Baseline::Gamp => false,
        Baseline::Genie => sets.knowledge.truth().is_ok(),
    };
    Ok(Baseline::ALL.iter().copied().filter(wanted).collect())
}

/// Trains the kinds that are asked for: a network once for each resolution.
pub(super) fn train(
    evaluation: &Evaluation,
    sets: &Sets,
    advice: &mut Vec<Advice>,
) -> Result<Vec<Vec<Model>>> {
    if evaluation.estimators.contains(&Choice::Kind(Kind::Wideband)) {
        return Err(Error::invalid("estimator", "wideband needs channels with subcarriers=F"));
    }
    let asked = |kind: &Kind| match evaluation.estimators.is_empty() {
        true => *kind == Kind::Gmm && evaluation.all_models().is_empty(),
        false => evaluation.estimators.contains(&Choice::Kind(*kind)),
    };
    let mut all = Vec::new();
    for kind in Kind::ALL.iter().copied().filter(asked) {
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
        trainer.components = evaluation.components;
        trainer.design = evaluation.design.clone();
        let mut models = Vec::new();
        let mut resolutions =
            &evaluation.bits[..if kind.is_network() { evaluation.bits.len() } else { 1 }];
        if evaluation.station.users.is_some() {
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

/// Each entry, with the contenders of which the first that serves a receiver is used. That of the
/// users' own models has none.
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
    for models in trained {
        let contenders = models.iter().map(Contender::Model).collect();
        add(Choice::Kind(models[0].kind()), &models[0].label(), "", contenders);
    }
    let all =
        || trained.iter().map(|models| &models[0]).chain(evaluation.models.iter().map(|m| m.1));
    for (name, model) in &evaluation.models {
        let mut label = model.label();
        if all().filter(|other| other.label() == label).count() > 1 {
            label = format!("{label} [{name}]");
        }
        add(Choice::Kind(model.kind()), &label, name, vec![Contender::Model(model)]);
    }
    if let Some(first) = evaluation.user_models.first() {
        add(Choice::Kind(first.kind()), "Each user's model", "", Vec::new());
    }
    entries
}
