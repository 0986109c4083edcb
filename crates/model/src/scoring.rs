//! Scoring estimators at a station, on the same channels and the same noise.

use qchest_channel::ThreeGpp;
use qchest_core::{
    Geometry, Matrix, Progress, SampleSource, SampleView, Samples, Seed,
    internal::{Quiet, stream},
};
use qchest_eval::{Score, Scorer, UsersScorer, genie_estimates};
use qchest_quant::EstimatorConfig;
use qchest_uplink::{Conditions, PilotGrid};
use rayon::prelude::*;

use crate::{Baseline, Generator, Model, Result, Station, StationEstimator, baseline::no_truth};

/// Rates are means over so many resource elements of each slot.
const RATED_ELEMENTS: usize = 8;

/// Anything that can be scored.
#[derive(Clone)]
pub enum Contender<'a> {
    /// A baseline.
    Baseline(Baseline),
    /// One model for all users, or one for each.
    Models(Vec<&'a Model>),
}

/// A contender that is prepared for a station.
pub enum Ready {
    /// The genie.
    Genie(EstimatorConfig),
    /// Any other.
    Estimator(Box<StationEstimator>),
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
    pub fn prepare(
        &self,
        contender: &Contender,
        station: &Station,
        config: EstimatorConfig,
    ) -> Result<Ready> {
        Ok(Ready::Estimator(Box::new(match contender {
            Contender::Baseline(Baseline::Genie) => return Ok(Ready::Genie(config)),
            Contender::Baseline(baseline) => station.told().baseline_on(
                self.array,
                *baseline,
                &Vec::from_iter(&self.overall),
                config,
            )?,
            Contender::Models(models) => station.prepare(models, config)?,
        })))
    }

    /// The scores of the true channels and of each contender, in one pass over the station's rows of `test` channels.
    pub fn scores(
        &self,
        station: &Station,
        contenders: &[Ready],
        (test, seed): (&dyn SampleSource, Seed),
        progress: &dyn Progress,
    ) -> Result<(Score, Vec<Score>)> {
        let progress = &Quiet(progress);
        let mut perfect = match station.design().is_plain() {
            true => Tally::plain(station, self.overall[0].to_gaussian()?.covariance())?,
            false if station.design().has_users() => {
                Tally::Other(UsersScorer::new(station.users()))
            }
            false => Tally::Other(UsersScorer::of_one_user()),
        };
        let mut tallies = vec![perfect.clone(); contenders.len()];
        for block in stream::blocks(test, progress) {
            let (first, channels) = block?;
            let conditions =
                station.conditions().of_rows(first..first + channels.count(), station.users());
            let observations = station.observe(&channels, conditions, first, seed, progress)?;
            perfect.add(station, [&channels, &channels], conditions)?;
            contenders.par_iter().zip(&mut tallies).try_for_each(|(contender, tally)| {
                progress.proceed()?;
                let estimates = match contender {
                    Ready::Estimator(estimator) => {
                        estimator.estimate(&observations.view(), conditions, progress)?.channels
                    }
                    Ready::Genie(config) => {
                        let (model, seed) = self.truth.as_ref().ok_or_else(no_truth)?;
                        genie_estimates(
                            &observations,
                            |t| model.covariance(first + t, *seed),
                            &station.receiver()?,
                            *config,
                        )?
                    }
                };
                tally.add(station, [&channels, &estimates.view()], conditions)
            })?;
        }
        Ok((perfect.score()?, tallies.iter().map(Tally::score).collect::<Result<_>>()?))
    }
}

/// One contender's sums.
#[derive(Clone)]
enum Tally {
    /// The paper's, which knows the covariance of the distortion.
    Plain(Scorer),
    Other(UsersScorer),
}

impl Tally {
    fn plain(station: &Station, covariance: &Matrix) -> Result<Self> {
        Ok(Self::Plain(Scorer::new(&station.receiver()?, covariance)?))
    }

    /// Data comes at the pilots' power, and through the same front end.
    fn add(
        &mut self,
        station: &Station,
        [channels, estimates]: [&SampleView; 2],
        conditions: Conditions,
    ) -> Result<()> {
        let scorer = match self {
            Self::Plain(scorer) => return Ok(scorer.add(channels, estimates)?),
            Self::Other(scorer) => scorer,
        };
        let link = |t| station.uplink().data_link(conditions, t);
        if let Some(grid) = &station.design().grid {
            let allocations = scored(grid, channels);
            let [channels, estimates] =
                [channels, estimates].map(|rows| allocated(grid, &allocations, rows));
            let [channels, estimates] = [channels?, estimates?];
            scorer.add_errors(&channels.view(), &estimates.view())?;
            let [channels, estimates] =
                [channels, estimates].map(|rows| some_elements(grid, &allocations, &rows));
            return Ok(scorer
                .add_rates(&channels?.view(), &estimates?.view(), |t| link(t / RATED_ELEMENTS))?);
        }
        scorer.add_errors(channels, estimates)?;
        if station.design().has_matrix() {
            let [channels, estimates] =
                [channels, estimates].map(|rows| station.mix(rows, conditions));
            scorer.add_rates(&channels?.view(), &estimates?.view(), |t| (vec![1.0], link(t).1))?;
        } else {
            scorer.add_rates(channels, estimates, link)?;
        }
        Ok(())
    }

    fn score(&self) -> Result<Score> {
        Ok(match self {
            Self::Plain(scorer) => scorer.score()?,
            Self::Other(scorer) => scorer.score()?,
        })
    }
}

/// The users' (U, F) allocations, without the null carriers, on which all of these slots of channels are zero.
fn scored(grid: &PilotGrid, slots: &SampleView) -> Vec<bool> {
    let subcarriers = grid.subcarriers();
    let antennas = slots.width() / (grid.users() * grid.snapshots() * subcarriers);
    let has_channel = |f: usize| {
        slots
            .as_slice()
            .chunks_exact(antennas)
            .skip(f)
            .step_by(subcarriers)
            .flatten()
            .any(|h| h.norm_sqr() > 0.0)
    };
    let are_used: Vec<bool> = (0..subcarriers).map(has_channel).collect();
    let allocations = grid.allocations();
    let left: Vec<bool> =
        allocations.iter().zip(are_used.iter().cycle()).map(|(a, b)| a & b).collect();
    if left.contains(&true) { left } else { allocations }
}

/// These slots of channels, with zeros outside the users' (U, F) `allocations`: nobody sends there.
fn allocated(grid: &PilotGrid, allocations: &[bool], slots: &SampleView) -> Result<Samples> {
    let of_users =
        allocations.chunks_exact(grid.subcarriers()).flat_map(|own| own.repeat(grid.snapshots()));
    let are_inside: Vec<bool> = of_users.collect();
    let mut values = slots.as_slice().to_vec();
    for (h, &is_inside) in
        values.chunks_exact_mut(slots.width() / are_inside.len()).zip(are_inside.iter().cycle())
    {
        h.iter_mut().for_each(|h| *h *= f32::from(is_inside));
    }
    Ok(Samples::new(values, slots.width())?)
}

/// [`RATED_ELEMENTS`] rows of (U·N) for each of these slots of channels, from the subcarriers in use.
fn some_elements(grid: &PilotGrid, allocations: &[bool], slots: &Samples) -> Result<Samples> {
    let (users, snapshots, subcarriers) = (grid.users(), grid.snapshots(), grid.subcarriers());
    let antennas = slots.width() / (users * snapshots * subcarriers);
    let spread = |index: usize, count: usize| (2 * index + 1) * count / (2 * RATED_ELEMENTS);
    let in_use: Vec<usize> = (0..subcarriers)
        .filter(|&f| allocations[f..].iter().step_by(subcarriers).any(|&is| is))
        .collect();
    let mut values = Vec::new();
    for slot in slots.rows() {
        for index in 0..RATED_ELEMENTS {
            let element =
                spread(index, snapshots) * subcarriers + in_use[spread(index, in_use.len())];
            slot.chunks_exact(slot.len() / users)
                .for_each(|own| values.extend(&own[element * antennas..][..antennas]));
        }
    }
    Ok(Samples::new(values, users * antennas)?)
}
