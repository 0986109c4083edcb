//! The training and test channels of an evaluation.

use qchest_channel::ThreeGpp;
use qchest_core::{
    Geometry, SampleSource, Seed,
    internal::stream::{self, Stretch},
};
use qchest_quant::Gaussian;

use super::Evaluation;
use crate::{Advice, Error, Generator, Model, Result, scoring::Knowledge, station::white};

/// From a lone set, one in this many rows is held out.
const HELD_OUT_ONE_IN: usize = 5;
/// So many test rows give an NMSE to about 0.1 dB.
const MOST_HELD_OUT: usize = 10_000;
/// A gap in power of so many dB draws a warning: sets of one cell differ by less.
const ODD_GAP_DB: f64 = 3.0;
/// One of so many is a matter of units, and is refused.
const REFUSED_GAP_DB: f64 = 20.0;

pub(super) struct Sets<'a> {
    pub(super) test: Stretch<'a>,
    pub(super) training: Option<Stretch<'a>>,
    pub(super) array: Geometry,
    /// Of a narrowband training set, if there is one or a model remembers its own.
    pub(super) gaussian: Option<Gaussian>,
    /// The generator's model and seed, if the genie can serve.
    pub(super) truth: Option<(ThreeGpp, Seed)>,
    /// The channel power that SNRs refer to.
    pub(super) power: f64,
}

impl<'a> Sets<'a> {
    /// Powers refer to the share of the channels' entries that is in use.
    pub(super) fn new(
        evaluation: &Evaluation<'a>,
        used_share: f64,
        advice: &mut Vec<Advice>,
    ) -> Result<Self> {
        let (given, grid) = (evaluation.all_models(), evaluation.station.grid.as_ref());
        let models = || given.iter().map(|&(_, model)| model);
        if let (None, Some(network)) = (grid, models().find_map(Model::wideband)) {
            return Err(network.refusal().into());
        }
        if grid.is_some() && !evaluation.user_models.is_empty() {
            return Err(Error::invalid("models", "with a pilot grid, one model serves all users"));
        }
        let (test, training) = split(evaluation, advice)?;
        let subcarriers = grid.map_or(1, |grid| grid.subcarriers());
        let fit = |training: &Stretch| Gaussian::fit_source(training, evaluation.progress);
        let fitted = training.as_ref().filter(|_| grid.is_none()).map(fit).transpose()?;

        let mut sources: Vec<_> = given
            .iter()
            .map(|&(name, model)| (name, model.geometry().antennas(), model.power()))
            .collect();
        if let Some(training) =
            training.as_ref().filter(|training| grid.is_none() || training.count() > 0)
        {
            let power = fitted.as_ref().map_or_else(
                || stream::power(training, evaluation.progress),
                |fitted| Ok(fitted.power()),
            )?;
            sources.push((
                "the training channels",
                training.width() / subcarriers,
                power / used_share,
            ));
        }
        let test_power = stream::power(&test, evaluation.progress)? / used_share;
        for &(name, antennas, power) in &sources {
            if antennas * subcarriers != test.width() {
                let found = test.width() as f64 / subcarriers as f64;
                return Err(Error::unsupported(format!(
                    "{name} has {antennas} antennas, but the test channels have {found}"
                )));
            }
            advice.extend(power_gap(name, test_power / power)?);
        }
        let with_probes = models().filter(|model| model.probes() > 0);
        let gaussian = fitted
            .or_else(|| with_probes.chain(models()).find_map(|model| model.to_gaussian().ok()));
        let array =
            evaluation.array.map_or_else(|| Geometry::linear(test.width() / subcarriers), Ok)?;
        // The genie numbers the test channels from zero.
        let each = evaluation.station.vectors().counts()[1];
        let is_alike = |generator: &Generator| {
            generator.shape().iter().product::<usize>() == each * test.width()
        };
        let origin = evaluation
            .origin
            .filter(|(generator, _)| test.rows.start == 0 && grid.is_none() && is_alike(generator));
        let truth = origin.and_then(|(generator, seed)| Some((generator.truth()?.clone(), seed)));
        Ok(Self {
            test,
            training,
            array,
            gaussian,
            truth,
            power: sources.first().map_or(1.0, |source| source.2),
        })
    }

    /// The baselines know the users' own models, the first wideband one, or the training set's covariance. Failing
    /// all of those, they take the channels as white.
    pub(super) fn knowledge(
        &self,
        evaluation: &Evaluation,
        trained: &[Vec<Model>],
    ) -> Result<Knowledge> {
        let mut all = evaluation
            .models
            .iter()
            .map(|(_, model)| *model)
            .chain(evaluation.reference)
            .chain(trained.iter().flatten());
        let antennas = self.array.antennas();
        let overall =
            match (evaluation.station.grid.as_ref().and_then(|_| all.next()), &self.gaussian) {
                _ if !evaluation.user_models.is_empty() => {
                    evaluation.user_models.iter().map(|&model| model.clone()).collect()
                }
                (Some(model), _) => vec![model.clone()],
                (None, Some(gaussian)) => vec![gaussian.clone().into()],
                (None, None) => vec![white(antennas, self.power)?.into()],
            };
        Ok(Knowledge { array: self.array, overall, truth: self.truth.clone() })
    }
}

/// Judges the ratio of the test channels' power to that of a model or a training set.
fn power_gap(name: &str, ratio: f64) -> Result<Option<Advice>> {
    let gap_db = 10.0 * ratio.log10();
    let gap = Advice::PowerGap { name: name.into(), gap_db };
    if gap_db.abs() >= REFUSED_GAP_DB {
        return Err(Error::unsupported(gap.to_string()));
    }
    Ok((gap_db.abs() > ODD_GAP_DB).then_some(gap))
}

fn split<'a>(
    evaluation: &Evaluation<'a>,
    advice: &mut Vec<Advice>,
) -> Result<(Stretch<'a>, Option<Stretch<'a>>)> {
    let (source, count) = (evaluation.channels, evaluation.channels.count());
    if let Some(training) = evaluation.training {
        let start = 0..stream::block_rows(source.width());
        if training.count() == count && training.read(start.clone())? == source.read(start)? {
            let reason = "they are the test channels themselves; give other ones, or none to have the test channels split";
            return Err(Error::invalid("training channels", reason));
        }
        let training = Stretch { source: training, rows: 0..training.count() };
        return Ok((Stretch { source, rows: 0..count }, Some(training)));
    }
    if !evaluation.all_models().is_empty() {
        return Ok((Stretch { source, rows: 0..count }, None));
    }
    // Neither a slot nor a user's vectors may be cut in two.
    let station = &evaluation.station;
    let each = if station.grid.is_some() || station.channels_per_row() > station.user_count() {
        station.channels_per_row()
    } else {
        1
    };
    let count = count / each * each;
    let tested = (count / HELD_OUT_ONE_IN).min(MOST_HELD_OUT) / each * each;
    if tested == 0 {
        let reason =
            format!("{count} channels are too few to split; give train_channels=FILE or a model");
        return Err(Error::unsupported(reason));
    }
    let first = count - tested;
    advice.push(Advice::Note(format!(
        "no model or training channels given: training on the first {first} channels and testing on the last {tested}"
    )));
    Ok((Stretch { source, rows: first..count }, Some(Stretch { source, rows: 0..first })))
}
