//! Scoring estimators at a station, on the same channels and the same noise.

mod rates;
mod slots;
mod tally;

use qchest_channel::ThreeGpp;
use qchest_core::{
    Geometry, Progress, SampleSource, Samples, Seed,
    internal::{Quiet, check, stream},
};
use qchest_eval::genie_estimates;
use qchest_quant::{Bits, EstimatorConfig};
use qchest_uplink::{Conditions, Data, Modulation, UplinkEstimator};
use rayon::prelude::*;
pub use tally::Scores;
use tally::{Parts, Tally};

use crate::{Baseline, Generator, Model, Result, Station, StationEstimator, baseline::no_truth};

/// Some rows of an evaluation, as a caller's own estimator gets them.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Batch<'a> {
    /// Their observations of the pilots.
    pub observations: &'a Samples,
    /// The station that made them.
    pub station: &'a Station,
    /// Their SNRs and user powers, where those differ from row to row.
    pub conditions: Conditions<'a>,
    /// The index of the first.
    pub first: usize,
    /// The station's resolution, or that of its coarsest ADC.
    pub bits: Bits,
    /// Its SNR, or the rows' mean one.
    pub snr_db: f64,
}

/// A caller's own estimator. It gives rows like the station's channels, and may be called on any thread.
pub type OwnEstimator<'a> = &'a (dyn Fn(Batch) -> Result<Samples> + Sync);

/// Anything that can be scored.
#[derive(Clone)]
pub enum Contender<'a> {
    /// A baseline.
    Baseline(Baseline),
    /// One model for all users, or one for each.
    Models(Vec<&'a Model>),
    /// The built-in model.
    BuiltIn,
    /// A caller's own.
    Own(OwnEstimator<'a>),
}

/// A contender that is prepared for a station.
pub enum Ready<'a> {
    /// The genie of one user.
    Genie(EstimatorConfig),
    /// The genie at any other station.
    LoopedGenie(Box<UplinkEstimator>),
    /// A caller's own.
    Own(OwnEstimator<'a>),
    /// Any other.
    Estimator(Box<StationEstimator>),
}

/// What estimators are tried on.
#[derive(Clone, Copy)]
pub struct Test<'a> {
    /// The station's rows of channels.
    pub channels: &'a dyn SampleSource,
    /// That of the noise and the data.
    pub seed: Seed,
    /// The modulations of any data that follows the pilots, and its number of symbols.
    pub data: Option<(&'a [Modulation], usize)>,
    /// Whether the rates through the ADCs are wanted, or only the paper's bound.
    pub has_true_rates: bool,
}

/// What the baselines know beside the observations.
pub struct Knowledge {
    /// The array.
    pub array: Geometry,
    /// What all users' channels are like, or each one's.
    pub overall: Vec<Model>,
    /// The model and seed of the test channels, if they are generated 3GPP ones.
    pub truth: Option<(ThreeGpp, Seed)>,
}

impl Knowledge {
    /// What this model knows of its training set. `origin` is the generator and seed of the test channels.
    pub fn new(model: &Model, origin: Option<(&Generator, Seed)>) -> Self {
        let truth = origin.and_then(|(generator, seed)| Some((generator.truth()?.clone(), seed)));
        Self { array: model.geometry(), overall: vec![model.clone()], truth }
    }

    /// Prepares a contender. One Gaussian cannot tell weak channels from noise, so baselines are told the SNR.
    pub fn prepare<'a>(
        &self,
        contender: &Contender<'a>,
        station: &Station,
        config: EstimatorConfig,
    ) -> Result<Ready<'a>> {
        let (told, antennas) = (station.told(), self.array.antennas());
        Ok(Ready::Estimator(Box::new(match contender {
            Contender::Baseline(Baseline::Genie) if told.design().is_like_plain() => {
                return Ok(Ready::Genie(config));
            }
            Contender::Baseline(Baseline::Genie) => {
                return Ok(Ready::LoopedGenie(Box::new(told.genie(antennas, config)?)));
            }
            Contender::Own(own) => return Ok(Ready::Own(*own)),
            Contender::Baseline(baseline) => {
                told.baseline_on(self.array, *baseline, &Vec::from_iter(&self.overall), config)?
            }
            Contender::Models(models) => station.prepare(models, config)?,
            Contender::BuiltIn => told.prepare_built_in(antennas, config)?,
        })))
    }

    /// The scores of the true channels and of each contender, in one pass over the test.
    pub fn scores(
        &self,
        station: &Station,
        contenders: &[Ready],
        test: Test,
        progress: &dyn Progress,
    ) -> Result<(Scores, Vec<Scores>)> {
        let (progress, count, antennas) =
            (&Quiet(progress), test.channels.count(), self.array.antennas());
        let mut tallies = vec![Tally::new(station, &self.overall[0])?; contenders.len() + 1];
        let of_data = test.data.map_or(0, |(_, symbols)| symbols.saturating_mul(antennas));
        let size = stream::block_rows(test.channels.width().max(of_data));
        let stride = test.has_true_rates.then(|| rates::stride(count, station.outputs(antennas)));
        for first in (0..count).step_by(size) {
            progress.proceed()?;
            let rows = first..count.min(first + size);
            let channels = stream::read(test.channels, rows.clone())?.into_samples();
            let conditions = station.conditions().of_rows(rows, station.users());
            let sent = Sent::new(station, test, (&channels, first), conditions, progress)?;
            let batch = Batch {
                observations: &sent.pilots,
                station,
                conditions,
                first,
                bits: station.bits(),
                snr_db: station.snr_db(),
            };
            let found =
                contenders.par_iter().map(|contender| self.run(contender, batch, &sent, progress));
            let mut found = found.collect::<Result<Vec<_>>>()?;
            found.push(sent.equalised(batch, channels.clone())?);

            let parts = found.iter().map(|(estimates, _)| Parts::new(batch, estimates, &channels));
            let parts = parts.collect::<Result<Vec<_>>>()?;
            let truth = &parts[contenders.len()];
            tallies.par_iter_mut().zip(&parts).zip(&found).try_for_each(
                |((tally, own), (_, llrs))| {
                    tally.add_bits(llrs, &sent.bits, channels.len());
                    tally.add(batch, truth, own)
                },
            )?;
            stride
                .map_or(Ok(()), |stride| rates::add(batch, stride, truth, &parts, &mut tallies))?;
        }
        let mut scores = tallies.iter().map(Tally::scores).collect::<Result<Vec<_>>>()?;
        Ok((scores.remove(contenders.len()), scores))
    }

    /// The estimates of one contender, and any LLRs.
    fn run(
        &self,
        contender: &Ready,
        batch: Batch,
        sent: &Sent,
        progress: &dyn Progress,
    ) -> Result<(Samples, Vec<f32>)> {
        let Batch { observations, station, conditions, first, .. } = batch;
        let truth = || self.truth.as_ref().ok_or_else(no_truth);
        let estimates = match (contender, &sent.with_data) {
            (Ready::Estimator(estimator), Some((all, data))) => {
                let found =
                    estimator.detect(&all.view(), data.modulations, &[], conditions, progress)?;
                return Ok((found.channels, found.llrs));
            }
            (Ready::Estimator(estimator), None) => {
                estimator.estimate(&observations.view(), conditions, progress)?.channels
            }
            (Ready::Genie(config), _) => {
                let (model, seed) = truth()?;
                genie_estimates(
                    observations,
                    |t| model.covariance(first + t, *seed),
                    &station.receiver()?,
                    *config,
                )?
            }
            (Ready::LoopedGenie(estimator), _) => {
                let (model, seed) = truth()?;
                let covariance = |t, user| {
                    model.covariance((first + t) * station.users() + user, *seed).to_matrix()
                };
                estimator
                    .run_as_genie(&observations.view(), conditions, &covariance, progress)?
                    .channels
            }
            (Ready::Own(own), _) => {
                let estimates = own(batch)?;
                let width = station.design().channel_axes().iter().product::<usize>()
                    * self.array.antennas();
                check::length("the length of a row of estimates", width, estimates.width())?;
                check::length(
                    "the number of rows of estimates",
                    observations.len(),
                    estimates.len(),
                )?;
                estimates
            }
        };
        sent.equalised(batch, estimates)
    }
}

/// What the station has observed of some rows.
struct Sent<'a> {
    pilots: Samples,
    /// The pilots and any data, with what is known of that.
    with_data: Option<(Samples, Data<'a>)>,
    /// (T, U, D, B), as ±1.
    bits: Vec<f32>,
}

impl<'a> Sent<'a> {
    fn new(
        station: &Station,
        test: Test<'a>,
        (channels, first): (&Samples, usize),
        conditions: Conditions,
        progress: &dyn Progress,
    ) -> Result<Self> {
        let Some((modulations, count)) = test.data else {
            let pilots = station.observe(channels, conditions, first, test.seed, progress)?;
            return Ok(Self { pilots, with_data: None, bits: Vec::new() });
        };
        let data = Data { modulations, priors: &[] };
        let (symbols, bits) =
            data.draw(first..first + channels.len(), [station.users(), count], test.seed)?;
        let all = station
            .observe_with_data(channels, &symbols, conditions, first, test.seed, progress)?;
        let pilots =
            all.view().first_entries(station.pilots() * channels.width() / station.users());
        Ok(Self { pilots, with_data: Some((all, data)), bits })
    }

    /// These estimates, with the LLRs that the linear equaliser makes of them.
    fn equalised(&self, batch: Batch, estimates: Samples) -> Result<(Samples, Vec<f32>)> {
        let equalise = |(all, data): &(Samples, Data)| {
            batch.station.equalise(&all.view(), &estimates, *data, batch.conditions)
        };
        let llrs = self.with_data.as_ref().map_or(Ok(Vec::new()), equalise)?;
        Ok((estimates, llrs))
    }
}
