//! Running jobs.

use anyhow::{Context, Result};
use qchest_core::Samples;
use qchest_eval::Trial;
use qchest_mixture::{MixtureTrainer, Structure};
use qchest_neural::{Architecture, NetworkTrainer};
use qchest_quant::{Gaussian, Pilots, Quantizer, Receiver};

use super::{
    Cache, Settings,
    case::{Case, Prior, Scenario},
    job::{Job, Work},
    parameters, recovery,
};
use crate::{
    contender::{Contender, Knowledge},
    kind::Design,
    model::Model,
};

pub(crate) struct Runner<'a> {
    settings: &'a Settings,
    cache: &'a Cache,
    /// Those of the last job.
    channels: Option<Channels>,
}

struct Channels {
    of: (Scenario, usize),
    train: Samples,
    test: Samples,
    knowledge: Knowledge,
}

impl Channels {
    fn new(case: &Case, settings: &Settings) -> Result<Self> {
        let generator = case.scenario.generator(case.antennas)?;
        let train = generator.model.generate(settings.train_samples, settings.seed("train"))?;
        let test = generator.model.generate(settings.test_samples, settings.seed("test"))?;
        let truth = generator.three_gpp.map(|model| (model, settings.seed("test")));
        let knowledge = Knowledge {
            array: generator.model.geometry(),
            gaussian: Gaussian::fit(&train)?,
            truth,
        };
        Ok(Self { of: (case.scenario, case.antennas), train, test, knowledge })
    }

    fn receiver(&self, case: &Case) -> Result<Receiver> {
        Ok(Receiver::at_snr(
            case.bits,
            case.snr.into(),
            Pilots::paper(case.pilots)?,
            self.knowledge.gaussian.power(),
        )?)
    }
}

impl<'a> Runner<'a> {
    pub(crate) fn new(settings: &'a Settings, cache: &'a Cache) -> Self {
        Self { settings, cache, channels: None }
    }

    pub(crate) fn run(&mut self, job: &Job) -> Result<()> {
        match &job.work {
            Work::Recovery => recovery::measure(self.settings, self.cache),
            Work::Parameters => parameters::measure(self.settings, self.cache),
            Work::Cases(cases) => self.score(cases),
        }
        .with_context(|| format!("job {}", job.name()))
    }

    fn score(&mut self, cases: &[Case]) -> Result<()> {
        let first = &cases[0];
        let kept =
            self.channels.take().filter(|channels| channels.of == (first.scenario, first.antennas));
        let channels =
            &*self.channels.insert(kept.map_or_else(|| Channels::new(first, self.settings), Ok)?);
        let model;
        let contender = match first.prior {
            Prior::Perfect => None,
            Prior::Baseline(baseline) => Some(Contender::Baseline(baseline)),
            _ => {
                model = self
                    .cache
                    .model(&first.model_key(), || train(first, channels, self.settings))?;
                Some(Contender::Model(&model))
            }
        };
        for case in cases.iter().filter(|case| self.cache.numbers(&case.key()).is_none()) {
            let (receiver, knowledge) = (channels.receiver(case)?, &channels.knowledge);
            let trial = Trial::new(
                &channels.test,
                &receiver,
                knowledge.gaussian.covariance(),
                self.settings.seed("test noise"),
            )?;
            let score = match contender {
                Some(contender) => contender.score(&trial, &receiver, knowledge, case.config())?,
                None => trial.score(&channels.test)?,
            };
            self.cache.store(&case.key(), &[score.nmse.db, score.nmse.margin_db, score.rate])?;
        }
        Ok(())
    }
}

fn train(case: &Case, channels: &Channels, settings: &Settings) -> Result<Model> {
    let (seed, noise, power) = (
        settings.seed("start"),
        settings.seed("training noise"),
        channels.knowledge.gaussian.power(),
    );
    let mixture = |structure| {
        let trainer = MixtureTrainer::new(structure).components(case.components).seed(seed);
        settings.max_iterations.into_iter().fold(trainer, MixtureTrainer::max_iterations)
    };
    let network = |architecture| {
        settings
            .epochs
            .into_iter()
            .fold(NetworkTrainer::new(architecture).seed(seed), NetworkTrainer::epochs)
    };
    Ok(match case.prior {
        Prior::Clean(kind) => match kind.design(case.antennas) {
            Design::Mixture(structure) => {
                Model::Mixture(mixture(structure).fit(&channels.train)?.mixture)
            }
            Design::Network(architecture) => {
                let (quantizer, pilots) =
                    (Quantizer::uniform(case.bits, 1.0)?, Pilots::paper(case.pilots)?);
                Model::Network(
                    network(architecture).fit(&channels.train, &quantizer, &pilots)?.network,
                )
            }
        },
        Prior::ObservedGmm(inversion) => {
            let receiver = channels.receiver(case)?;
            let observations = receiver.observe(&channels.train, noise)?;
            Model::Mixture(
                mixture(Structure::Full)
                    .inversion(inversion)
                    .fit_observations(&observations, &receiver, power)?
                    .mixture,
            )
        }
        _ => {
            // Each channel is observed once, at one of the SNRs.
            let observe = |(share, &snr): (usize, &i32)| {
                let (receiver, own) = (
                    channels.receiver(&Case { snr, ..*case })?,
                    channels.train.select(|row| row % settings.snrs.len() == share),
                );
                Ok((receiver.observe(&own, noise.child(share as u64))?, receiver))
            };
            let sets = settings.snrs.iter().enumerate().map(observe).collect::<Result<Vec<_>>>()?;
            let sets: Vec<_> = sets.iter().map(|(samples, receiver)| (samples, receiver)).collect();
            Model::Network(
                network(Architecture::vae(case.antennas)).fit_observations(&sets, power)?.network,
            )
        }
    })
}
