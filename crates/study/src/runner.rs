//! Running jobs.

use anyhow::{Context, Result};
use qchest_core::{Progress, SampleSource, Samples};
use qchest_model::{
    Kind, Station, Trained, Trainer,
    internal::{Contender, Knowledge, Test},
};
use qchest_quant::{Gaussian, Pilots, Receiver};

use crate::{
    Cache, Settings,
    case::{Case, Prior, Scenario},
    chapters,
    job::{Job, Work},
};

pub(crate) struct Runner<'a> {
    settings: &'a Settings,
    cache: &'a Cache,
    progress: &'a dyn Progress,
    /// Those of the last job.
    channels: Option<Channels>,
}

struct Channels {
    /// The scenario, the antennas and the size of the training set.
    of: (Scenario, usize, usize),
    train: Samples,
    test: Samples,
    knowledge: Knowledge,
}

impl Channels {
    fn new(case: &Case, settings: &Settings, progress: &dyn Progress) -> Result<Self> {
        let generator = case.scenario.generator(case.antennas)?;
        let train = generator.generate_with(case.samples, settings.seed("train"), progress)?;
        let test =
            generator.generate_with(settings.test_samples, settings.seed("test"), progress)?;
        let origin = Some((&generator, settings.seed("test")));
        let knowledge = Knowledge::new(&Gaussian::fit(&train)?.into(), origin);
        Ok(Self { of: (case.scenario, case.antennas, case.samples), train, test, knowledge })
    }

    fn power(&self) -> f64 {
        self.knowledge.overall[0].power()
    }

    fn receiver(&self, case: &Case) -> Result<Receiver> {
        Ok(Receiver::at_snr(case.bits, case.snr.into(), Pilots::paper(case.pilots)?, self.power())?)
    }
}

impl<'a> Runner<'a> {
    pub(crate) fn new(
        settings: &'a Settings,
        cache: &'a Cache,
        progress: &'a dyn Progress,
    ) -> Self {
        Self { settings, cache, progress, channels: None }
    }

    pub(crate) fn run(&mut self, job: &Job) -> Result<()> {
        match &job.work {
            Work::Whole(measure) => measure(self.settings, self.cache, self.progress),
            Work::Cases(cases) => self.score(cases),
            Work::Chapter(exhibit) => {
                chapters::measure(*exhibit, self.settings, self.cache, self.progress)
            }
        }
        .with_context(|| format!("job {}", job.name()))
    }

    fn score(&mut self, cases: &[Case]) -> Result<()> {
        let Self { settings, cache, progress, .. } = *self;
        let first = &cases[0];
        let wanted = (first.scenario, first.antennas, first.samples);
        let kept = self.channels.take().filter(|channels| channels.of == wanted);
        let channels = &*self
            .channels
            .insert(kept.map_or_else(|| Channels::new(first, settings, progress), Ok)?);
        let model;
        let contender = match first.prior {
            Prior::Perfect => None,
            Prior::Baseline(baseline) => Some(Contender::Baseline(baseline)),
            _ => {
                model = cache
                    .model(&first.model_key(), || train(first, channels, settings, progress))?;
                Some(Contender::Models(vec![&model]))
            }
        };
        for case in cases.iter().filter(|case| cache.numbers(&case.key()).is_none()) {
            let (station, knowledge) = (
                Station::of_receiver(&channels.receiver(case)?, channels.power())?,
                &channels.knowledge,
            );
            let ready = contender
                .as_ref()
                .map(|contender| knowledge.prepare(contender, &station, case.config()))
                .transpose()?;
            let (perfect, found) = knowledge.scores(
                &station,
                ready.as_slice(),
                Test {
                    channels: &channels.test,
                    seed: settings.seed("test noise"),
                    data: None,
                    has_true_rates: false,
                },
                progress,
            )?;
            let score = found.first().unwrap_or(&perfect).all;
            cache.store(&case.key(), &[score.nmse.db, score.nmse.margin_db, score.rate])?;
        }
        Ok(())
    }
}

fn train(
    case: &Case,
    channels: &Channels,
    settings: &Settings,
    progress: &dyn Progress,
) -> Result<Trained> {
    let mut trainer = Trainer::new(Kind::Gmm).components(case.components).bits(case.bits);
    trainer = trainer.seed(settings.seed("start")).progress(progress);
    trainer.design.pilots = Pilots::paper(case.pilots)?;
    trainer.max_iterations = settings.max_iterations;
    trainer.epochs = settings.epochs;
    trainer.regularise = case.prior != Prior::Unregularised;
    let noise = settings.seed("training noise");
    let mut sets = Vec::new();
    match case.prior {
        Prior::Clean(kind) => trainer.kind = kind,
        Prior::ObservedGmm(inversion) => {
            trainer.inversion = inversion;
            let receiver = channels.receiver(case)?;
            sets.push((receiver.observe(&channels.train, noise)?, receiver));
        }
        Prior::ObservedVae => {
            trainer.kind = Kind::Vae;
            // Each channel is observed once, at one of the SNRs.
            for (share, &snr) in settings.snrs.iter().enumerate() {
                let receiver = channels.receiver(&Case { snr, ..*case })?;
                let own = channels.train.select(|row| row % settings.snrs.len() == share);
                sets.push((receiver.observe(&own, noise.child(share as u64))?, receiver));
            }
        }
        _ => {}
    }
    if sets.is_empty() {
        return Ok(trainer.fit(&channels.train)?);
    }
    let sets: Vec<_> =
        sets.iter().map(|(set, receiver)| (set as &dyn SampleSource, receiver)).collect();
    Ok(trainer.fit_observations(&sets, channels.power())?)
}
