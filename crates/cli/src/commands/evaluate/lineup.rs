//! The estimators of an evaluation.

use std::str::FromStr;

use anyhow::Result;
use clap::ValueEnum;
use qchest_core::Seed;
use qchest_mixture::MixtureTrainer;
use qchest_neural::NetworkTrainer;
use qchest_quant::Pilots;

use super::{Evaluate, sets::Sets};
use crate::{
    advice,
    console::{self, Bar},
    contender::{Baseline, Contender, no_genie},
    kind::{Design, Kind},
    model::Model,
    options::{MethodName, name_of, usage},
    report::Style,
};

/// An item of `--estimators`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Choice {
    Baseline(Baseline),
    Trained(Kind),
}

impl FromStr for Choice {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let baseline = Baseline::from_str(text, true).map(Self::Baseline);
        baseline.or_else(|_| Kind::from_str(text, true).map(Self::Trained)).map_err(|_| {
            let names = Baseline::value_variants()
                .iter()
                .map(name_of)
                .chain(Kind::value_variants().iter().map(name_of));
            format!("choose from {}", names.collect::<Vec<_>>().join(", "))
        })
    }
}

/// One curve.
pub(super) struct Entry<'a> {
    /// The name on the command line.
    pub(super) name: String,
    pub(super) label: String,
    /// The model's file, if it has one.
    pub(super) file: String,
    pub(super) method: MethodName,
    pub(super) style: Style,
    /// The first that serves a receiver is used: a network that is trained here has one per resolution.
    pub(super) contenders: Vec<Contender<'a>>,
}

/// Trains the kinds that are asked for.
pub(super) fn train(options: &Evaluate, sets: &Sets, pilots: &Pilots) -> Result<Vec<Vec<Model>>> {
    if options.estimators.contains(&Choice::Baseline(Baseline::Genie))
        && sets.knowledge.truth.is_none()
    {
        return Err(no_genie().into());
    }
    let asked = |kind: &&Kind| match options.estimators.is_empty() {
        true => **kind == Kind::Gmm && options.model.is_empty(),
        false => options.estimators.contains(&Choice::Trained(**kind)),
    };
    let (array, seed) = (sets.knowledge.array, Seed::new(options.seed));
    let train_kind = |&kind: &Kind| {
        let channels = sets.train.as_ref().ok_or_else(|| {
            usage(format!(
                "training a {kind} needs --train-channels; saved models are always evaluated"
            ))
        })?;
        let bar = Bar::new(&format!("training {kind}"));
        let models = match kind.design(array.antennas()) {
            Design::Mixture(structure) => {
                let trainer = MixtureTrainer::new(structure).components(options.components);
                let fit = trainer.geometry(array).seed(seed).progress(&bar).fit(channels)?;
                advice::on_fit(&fit.report);
                vec![Model::Mixture(fit.mixture)]
            }
            Design::Network(architecture) => {
                let trainer =
                    NetworkTrainer::new(architecture).geometry(array).seed(seed).progress(&bar);
                let for_bits = |&bits| {
                    Ok(Model::Network(
                        trainer
                            .fit(
                                channels,
                                &options.receiver.unit_quantizer(bits, sets.power)?,
                                pilots,
                            )?
                            .network,
                    ))
                };
                options.bits.iter().map(for_bits).collect::<Result<_>>()?
            }
        };
        drop(bar);
        advice::on_sample_count(&models[0], channels.len());
        Ok(models)
    };
    Kind::value_variants().iter().filter(asked).map(train_kind).collect()
}

pub(super) fn entries<'a>(
    options: &Evaluate,
    sets: &Sets,
    saved: &'a [Model],
    trained: &'a [Vec<Model>],
) -> Result<Vec<Entry<'a>>> {
    let mut entries: Vec<Entry> = Vec::new();
    let mut add = |entry: Entry<'a>, has_prior: bool| {
        for &method in if has_prior { options.method.as_slice() } else { &[MethodName::Bussgang] } {
            let (suffix, style) = if method == MethodName::Ep {
                (" + EP", entry.style.refined())
            } else {
                ("", entry.style)
            };
            let taken = entries.iter().any(|earlier| earlier.style == style);
            entries.push(Entry {
                name: entry.name.clone(),
                label: format!("{}{suffix}", entry.label),
                file: entry.file.clone(),
                method,
                style: if taken { Style::nth(entries.len()) } else { style },
                contenders: entry.contenders.clone(),
            });
        }
    };
    for baseline in baselines(options, sets)? {
        let (name, label, contenders) =
            (name_of(&baseline), baseline.label().into(), vec![Contender::Baseline(baseline)]);
        let entry = Entry {
            name,
            label,
            file: String::new(),
            method: MethodName::Bussgang,
            style: Style::of_baseline(baseline),
            contenders,
        };
        add(entry, baseline.has_prior());
    }
    let files = options.model.iter().map(|path| path.display().to_string());
    let groups: Vec<(&[Model], String)> = trained
        .iter()
        .map(|models| (models.as_slice(), String::new()))
        .chain(saved.chunks(1).zip(files))
        .collect();
    for (models, file) in &groups {
        let (kind, mut label) = (models[0].design().kind(), models[0].design().label());
        if !file.is_empty()
            && groups.iter().filter(|other| other.0[0].design().label() == label).count() > 1
        {
            label = format!("{label} [{file}]");
        }
        let contenders = models.iter().map(Contender::Model).collect();
        let entry = Entry {
            name: kind.to_string(),
            label,
            file: file.clone(),
            method: MethodName::Bussgang,
            style: Style::of_kind(kind),
            contenders,
        };
        add(entry, kind != Kind::Dnn);
    }
    Ok(entries)
}

fn baselines(options: &Evaluate, sets: &Sets) -> Result<Vec<Baseline>> {
    let named = |baseline: Baseline| options.estimators.contains(&Choice::Baseline(baseline));
    if !sets.has_covariance {
        let lack = "the models keep no training covariance; give --train-channels";
        if named(Baseline::Scov) {
            return Err(usage(format!("Buss-Scov is not fitted to test channels, and {lack}")));
        }
        console::note(format!(
            "Buss-Scov is left out, and BLS and the rates take the channels as white: {lack}"
        ));
    } else if sets.train.is_none() {
        console::note("Buss-Scov uses the covariance that a model keeps of its training set");
    }
    let by_default = |baseline: Baseline| match baseline {
        Baseline::Bls => true,
        Baseline::Scov => sets.has_covariance,
        Baseline::Gamp => false,
        Baseline::Genie => sets.knowledge.truth.is_some(),
    };
    let all = Baseline::value_variants().iter().copied();
    Ok(all
        .filter(
            |&baseline| {
                if options.estimators.is_empty() { by_default(baseline) } else { named(baseline) }
            },
        )
        .collect())
}
