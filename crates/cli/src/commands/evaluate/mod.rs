//! `evaluate`.

mod lineup;
mod results;
mod sets;

use std::path::PathBuf;

use anyhow::Result;
use qchest_core::{Error, Progress, Seed};
use qchest_eval::Trial;
use qchest_quant::Bits;

use crate::{
    advice,
    console::{self, Bar},
    contender::Contender,
    model::Model,
    options::{
        ArrayOptions, EstimationOptions, GeneratorOptions, InputOptions, MethodName,
        ReceiverOptions, prepare_folder,
    },
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qchest evaluate
  qchest evaluate --clusters 3 --estimators scov,gmm,mfa,genie --method bussgang,ep --bits 2
  qchest evaluate --channels h.mat
  qchest evaluate --model gmm.qch --model vae.qch --channels test.npy --bits 2 --snr -10,0,10")]
pub(crate) struct Evaluate {
    /// Saved model; give it again for more
    #[arg(long, value_name = "FILE")]
    model: Vec<PathBuf>,
    /// File of test channels; alone, its end is the test set and the rest the training set [default: generated ones]
    #[arg(long, value_name = "FILE")]
    channels: Option<PathBuf>,
    /// File of training channels, for Buss-Scov and the kinds in --estimators
    #[arg(long, value_name = "FILE", requires = "channels")]
    train_channels: Option<PathBuf>,
    /// Baselines (bls, scov, gamp, genie) and kinds of model to train on the spot [default: bls,scov,genie and, without --model, gmm]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    estimators: Vec<lineup::Choice>,
    /// Resolutions, each 1 to 8 or inf [default: 1,2,3, or those of the given networks]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    bits: Vec<Bits>,
    /// SNRs in dB
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        allow_hyphen_values = true,
        default_value = "-10,-5,0,5,10,15,20"
    )]
    snr: Vec<f64>,
    /// Inference method, or both
    #[arg(long, value_delimiter = ',', default_value = "bussgang")]
    method: Vec<MethodName>,
    /// Components of a mixture that is trained on the spot
    #[arg(long, value_name = "K", default_value_t = 64)]
    components: usize,
    /// Number of generated training channels
    #[arg(long, value_name = "T", default_value_t = 100_000, conflicts_with = "channels")]
    train_samples: usize,
    /// Number of generated test channels
    #[arg(long, value_name = "T", default_value_t = 10_000, conflicts_with = "channels")]
    test_samples: usize,
    /// Seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Folder for results.csv, nmse.svg and rate.svg
    #[arg(long, value_name = "DIR", default_value = "results")]
    out: PathBuf,
    #[command(flatten)]
    estimation: EstimationOptions,
    #[command(flatten)]
    receiver: ReceiverOptions,
    #[command(flatten)]
    array: ArrayOptions,
    #[command(flatten)]
    input: InputOptions,
    #[command(flatten)]
    generator: GeneratorOptions,
}

impl Evaluate {
    pub(super) fn run(mut self) -> Result<()> {
        let models = self.model.iter().map(|path| Model::load(path)).collect::<Result<Vec<_>>>()?;
        self.settle_lists(&models)?;
        let pilots = self.receiver.pilots(models.iter().find_map(Model::network))?;
        let points: Vec<(Bits, f64)> = self
            .bits
            .iter()
            .flat_map(|&bits| self.snr.iter().map(move |&snr| (bits, snr)))
            .collect();
        let sets = sets::Sets::load(&self, &models)?;
        let receivers = points
            .iter()
            .map(|&(bits, snr)| self.receiver.build(bits, snr, &pilots, sets.power))
            .collect::<Result<Vec<_>>>()?;
        prepare_folder(&self.out, &results::FILES)?;
        advice::on_moments(self.estimation.config(MethodName::Bussgang), &receivers);
        let trained = lineup::train(&self, &sets, &pilots)?;
        let entries = lineup::entries(&self, &sets, &models, &trained)?;
        let mut results = results::Results::new(&entries, pilots.count(), self.estimation.moments);
        let (bar, mut refusals) = (Bar::new("evaluating"), vec![None; entries.len()]);
        for (index, (&(bits, snr), receiver)) in points.iter().zip(&receivers).enumerate() {
            bar.update(index, points.len(), &format!("{bits} bit(s), {snr} dB"));
            let trial = Trial::new(
                &sets.test,
                receiver,
                sets.knowledge.gaussian.covariance(),
                Seed::new(self.seed),
            )?;
            let mut scores = Vec::new();
            for (entry, refusal) in entries.iter().zip(&mut refusals) {
                let config = self.estimation.config(entry.method);
                let mut outcomes = entry
                    .contenders
                    .iter()
                    .map(|contender| contender.score(&trial, receiver, &sets.knowledge, config));
                let served = outcomes.find(|outcome| match outcome {
                    Err(error @ Error::WrongReceiver { .. }) => {
                        *refusal = Some(error.clone());
                        false
                    }
                    _ => true,
                });
                scores.push(served.transpose()?);
            }
            results.push(results::Point { bits, snr, scores, perfect_rate: trial.perfect_rate() });
        }
        drop(bar);
        for (index, (entry, refusal)) in entries.iter().zip(refusals).enumerate() {
            match (refusal, results.coverage(index)) {
                (Some(error), 0) => {
                    return Err(anyhow::Error::from(error).context(entry.label.clone()));
                }
                (Some(error), some) if some < points.len() => {
                    console::note(format!("{} is left out at some points: {error}", entry.label))
                }
                _ => {}
            }
            if let Contender::Model(model) = entry.contenders[0] {
                advice::on_use(model, &self.snr, self.estimation.config(entry.method));
            }
        }
        results.report(&self.out, sets.test.len())
    }

    /// Fills in the default resolutions, and puts the lists in order.
    fn settle_lists(&mut self, models: &[Model]) -> Result<()> {
        if self.bits.is_empty() {
            let of_networks =
                models.iter().filter_map(Model::network).map(|network| network.quantizer().bits());
            self.bits = self
                .receiver
                .implied_bits()?
                .map_or_else(|| of_networks.collect(), |bits| vec![bits]);
        }
        if self.bits.is_empty() {
            self.bits = (1..=3).map(Bits::new).collect::<Result<_, _>>()?;
        }
        self.bits.sort();
        self.bits.dedup();
        self.snr.sort_by(f64::total_cmp);
        self.snr.dedup();
        self.method.sort_by_key(|&method| method == MethodName::Ep);
        self.method.dedup();
        Ok(())
    }
}
