//! `train`.

mod options;
mod slots;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use qchest_core::{SampleSource, Seed};
use qchest_quant::Bits;

use crate::{
    Band, ComputeError, Error, Kind, Model, Trained, Trainer,
    cli::{
        console::{self, Bar},
        options::{
            ArrayOptions, BandOptions, GeneratorOptions, InputOptions, ReceiverOptions,
            check_distinct, check_output, usage,
        },
    },
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qchest train --model gmm --channels h.npy --out gmm.qch
  qchest train --model gmm-circulant --channels h.mat --array 8x8 --out planar.qch
  qchest train --model gmm --observations r.npy --bits 2 --snr 10 --out cell.qch
  qchest train --model gmm --channels monday.npy tuesday.npy archive/ --out all.qch
  qchest train --model vae --channels h.npy --bits 2 --out vae.qch
  qchest train --model wideband --channels wide.npy --array 4x4 --out wide.qch
  qchest train --model wideband --observations y.npy --pilot-grid x.npy --domain frequency --out cell.qch
  qchest train --model vae --observations r0.npy --snr 0 --observations r10.npy --snr 10 --bits 2")]
pub(crate) struct Train {
    /// Kind of model [default: gmm]
    #[arg(long, value_name = "KIND", value_parser = options::kind())]
    model: Option<Kind>,
    /// Files or folders of clean channels [default: generated ones]
    #[arg(long, value_name = "FILE", num_args = 1.., conflicts_with_all = ["observations", "samples"])]
    channels: Vec<PathBuf>,
    /// Files or folders of quantized observations or OFDM slots, in place of channels
    #[arg(long, value_name = "FILE", num_args = 1.., conflicts_with = "samples")]
    observations: Vec<PathBuf>,
    /// Resolution of the observations, or that a network is trained for: 1 to 16, or inf
    #[arg(long, value_name = "B")]
    bits: Option<Bits>,
    /// SNR of the observations, once or for each file or folder; with channels, a network's lowest and highest [default: -10,20]
    #[arg(long, value_name = "DB", value_delimiter = ',', allow_hyphen_values = true)]
    snr: Vec<f64>,
    /// Channel power per antenna behind the observations [default: inferred]
    #[arg(long, requires = "observations")]
    power: Option<f64>,
    /// Latent size of the MFA or the VAE [default: a quarter of the antennas]
    #[arg(long, value_name = "L")]
    latent: Option<usize>,
    /// Number of generated channels, if no file is given [default: 100000, or 6000 wideband ones]
    #[arg(long, value_name = "T")]
    samples: Option<usize>,
    /// Keep nothing of the training set in the model; EP then runs without its guard
    #[arg(long)]
    no_probes: bool,
    /// Seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Model file to write
    #[arg(long, value_name = "FILE", default_value = "model.qch")]
    out: PathBuf,
    #[command(flatten)]
    mixture: options::MixtureOptions,
    #[command(flatten)]
    network: options::NetworkOptions,
    #[command(flatten)]
    receiver: ReceiverOptions,
    #[command(flatten)]
    array: ArrayOptions,
    #[command(flatten)]
    input: InputOptions,
    #[command(flatten)]
    band: BandOptions,
    #[command(flatten)]
    site: slots::SiteOptions,
    #[command(flatten)]
    generator: GeneratorOptions,
}

impl Train {
    pub(super) fn trains_networks(&self) -> bool {
        let of_start = || Some(Model::load(self.mixture.warm_start.as_ref()?).ok()?.kind());
        self.model.or_else(of_start).is_some_and(Kind::has_epochs)
    }

    pub(super) fn run(self) -> Result<()> {
        check_output(&self.out, self.channels.iter().chain(&self.observations))?;
        let start = self.mixture.warm_start.as_deref().map(Model::load).transpose()?;
        let kind = self.model.or(start.as_ref().map(Model::kind)).unwrap_or_default();
        if kind != Kind::Wideband && (self.band.subcarriers.is_some() || self.site.describe_slots())
        {
            return Err(usage("--subcarriers and the options of slots are for --model wideband"));
        }
        if kind != Kind::Wideband && !self.observations.is_empty() && self.snr.is_empty() {
            return Err(usage("--observations needs their --snr"));
        }
        self.site.checkpoint.iter().try_for_each(|path| {
            check_distinct([("--out", &self.out), ("--checkpoint", path)].into_iter())
        })?;
        let plot = self.out.with_extension("loss.svg");
        if kind.has_epochs() {
            qchest_io::check_writable(&plot)?;
        }
        // The best network so far is kept in a file of its own, which outlives a kill.
        let checkpoint = self.out.with_extension("checkpoint.qch");
        let keep = |model: Model| {
            if let Err(error) = model.save(&checkpoint) {
                console::warn(format!("no checkpoint: {error}"));
            }
        };
        // Only a model that is safe in its own file, or worthless, takes its checkpoint with it.
        let discard = || {
            if kind.has_epochs() {
                drop(std::fs::remove_file(&checkpoint));
            }
        };
        let mut trainer = self.trainer(kind, start.as_ref())?;
        trainer.checkpoint = Some(&keep);
        let resume_from = trainer.resume_from;
        let trained = self.fit(trainer).inspect_err(|error| {
            if matches!(error.downcast_ref(), Some(Error::Compute(ComputeError::Numerical(_)))) {
                discard();
            }
        })?;
        trained.model.save(&self.out)?;
        discard();
        if let Some(path) = resume_from.filter(|_| !trained.interrupted) {
            drop(std::fs::remove_file(path));
        }
        self.report(&trained)?;
        if kind.has_epochs() {
            qchest_study::report::write_losses(&trained.losses, &plot)?;
            console::say(format!("wrote {}", plot.display()))?;
        }
        if let Some(verdict) = &trained.verdict {
            console::say(verdict)?;
        }
        console::advise(&trained.advice);
        ensure!(!trained.interrupted, "interrupted; the best model so far is saved");
        Ok(())
    }

    fn trainer<'a>(&'a self, kind: Kind, start: Option<&'a Model>) -> Result<Trainer<'a>> {
        let mut trainer = Trainer::new(kind).seed(Seed::new(self.seed));
        trainer.array = self.array.or_of_model(start.map(Model::geometry))?;
        trainer.subcarriers = self.band.subcarriers;
        trainer.spacing = self.band.spacing;
        trainer.warm_start = start;
        trainer.resume_from = self.site.checkpoint.as_deref();
        trainer.latent = self.latent;
        trainer.probes = !self.no_probes;
        self.mixture.apply(&mut trainer);
        self.network.apply(&mut trainer);
        if kind.is_network() || (!self.observations.is_empty() && kind != Kind::Wideband) {
            self.receiver.bits(self.bits)?;
        }
        if self.observations.is_empty() {
            (trainer.bits, trainer.design) = (self.bits, self.receiver.design(None)?);
            trainer.snr_db = match self.snr[..] {
                [] => None,
                [only] => Some(only..=only),
                [lowest, highest] => Some(lowest..=highest),
                [lowest, .., highest] if !kind.has_epochs() => Some(lowest..=highest),
                _ => {
                    return Err(usage(
                        "with channels, --snr takes a network's lowest and highest SNR, such as -10,20",
                    ));
                }
            };
        }
        console::advise(&trainer.drop_unused());
        Ok(trainer)
    }

    /// Opens or generates the data, and trains on it.
    fn fit(&self, mut trainer: Trainer) -> Result<Trained> {
        if !self.observations.is_empty() {
            return self.fit_observations(trainer);
        }
        if self.channels.is_empty() {
            let mut generator = self.generator.build(trainer.array)?;
            if trainer.kind == Kind::Wideband {
                let lack = || {
                    usage(
                        "give --channels, or --channel uma-mixed with --subcarriers and --spacing",
                    )
                };
                let mut band = Band::default();
                band.spacing = self.band.spacing;
                generator = generator.wideband(self.band.subcarriers.ok_or_else(lack)?, band, 1)?;
            }
            let count = self.samples.unwrap_or(generator.usual_counts()[0]);
            let description = format!("{count} generated {generator}");
            console::note(format!(
                "no --channels or --observations given: training on {description}"
            ));
            let channels = generator.generate_with(
                count,
                trainer.seed.named("train"),
                &Bar::new("generating"),
            )?;
            trainer.description = Some(description);
            return Ok(trainer.progress(&Bar::new("training")).fit(&channels)?);
        }
        self.generator.check_unused()?;
        let channels = match trainer.kind {
            Kind::Wideband => self.input.wideband_channels(
                &self.channels,
                trainer.array,
                self.band.subcarriers,
            )?,
            _ => self.input.channels(&self.channels, trainer.array)?,
        };
        trainer.subcarriers = channels.subcarriers();
        check_output(&self.out, channels.paths())?;
        trainer.description = Some(channels.description());
        Ok(trainer.progress(&Bar::new("training")).fit(&channels)?)
    }

    fn fit_observations(&self, mut trainer: Trainer) -> Result<Trained> {
        self.generator.check_unused()?;
        if trainer.kind == Kind::Wideband {
            return self.fit_slots(trainer);
        }
        if ![1, self.observations.len()].contains(&self.snr.len()) {
            return Err(usage("give one --snr for each file of --observations, in the same order"));
        }
        let paths = self.observations.iter().map(PathBuf::as_path);
        let sources: Vec<_> = paths.zip(self.snr.iter().copied().cycle()).collect();
        let receiver = (&self.receiver.design(None)?, self.receiver.bits(self.bits)?);
        let power = self.power.or(trainer.warm_start.map(Model::power));
        let observations = self.input.observations(&sources, trainer.array, receiver, power)?;
        check_output(&self.out, observations.paths())?;
        trainer.description = Some(observations.description());
        let sets: Vec<_> = observations.sets().collect();
        let sets: Vec<_> =
            sets.iter().map(|(set, receiver)| (set as &dyn SampleSource, *receiver)).collect();
        Ok(trainer.progress(&Bar::new("training")).fit_observations(&sets, observations.power())?)
    }

    fn report(&self, trained: &Trained) -> Result<()> {
        let model = &trained.model;
        let data = model.provenance().first().map_or("", |(_, text)| text);
        console::say(format!(
            "{} with {} parameters, trained on {data}\n{}\nwrote {}",
            model.label(),
            model.parameters(),
            trained.summary,
            self.out.display()
        ))
    }
}
