//! The training and test channels of an evaluation.

use qchest_core::{
    Geometry, SampleSource,
    internal::{
        linalg,
        stream::{self, Stretch},
    },
};
use qchest_quant::Gaussian;

use super::{Evaluation, contender::Knowledge};
use crate::{Advice, Error, Result};

/// From a lone set, one in this many rows is held out, and at most so many.
const HELD_OUT: (usize, usize) = (5, 10_000);
/// A gap in power of so many dB draws a warning, and one of so many is refused.
const POWER_GAP_DB: (f64, f64) = (3.0, 20.0);

pub(super) struct Sets<'a> {
    pub(super) test: Stretch<'a>,
    pub(super) training: Option<Stretch<'a>>,
    pub(super) array: Geometry,
    pub(super) knowledge: Knowledge,
    /// Whether `knowledge` has the covariance of a training set, rather than a white stand-in.
    pub(super) has_covariance: bool,
    /// The channel power that SNRs refer to.
    pub(super) power: f64,
}

impl<'a> Sets<'a> {
    pub(super) fn new(evaluation: &Evaluation<'a>, advice: &mut Vec<Advice>) -> Result<Self> {
        let (test, training) = split(evaluation, advice)?;
        let antennas = test.width();
        let fit = |training: &Stretch| Gaussian::fit_source(training, evaluation.progress);
        let fitted = training.as_ref().map(fit).transpose()?;

        let given = evaluation.all_models();
        let models = || given.iter().map(|&(_, model)| model);
        let named = given.iter().map(|&(name, m)| (name, m.geometry(), m.power()));
        let of_training = fitted.iter().map(|g| ("the training channels", g.geometry(), g.power()));
        let sources: Vec<_> = named.chain(of_training).collect();
        let test_power = stream::power(&test, evaluation.progress)?;
        for &(name, array, power) in &sources {
            if array.antennas() != antennas {
                let reason =
                    format!("{name} has {array} antennas, but the test channels have {antennas}");
                return Err(Error::unsupported(reason));
            }
            advice.extend(power_gap(name, test_power / power)?);
        }
        let power = sources.first().map_or(1.0, |source| source.2);

        let remembered = || {
            let with_probes = models().filter(|model| model.probes() > 0);
            with_probes.chain(models()).find_map(|model| model.to_gaussian().ok())
        };
        let known = fitted.or_else(remembered);
        let has_covariance = known.is_some();
        let white = || Gaussian::new(linalg::zeros(antennas, antennas).shifted(power));
        let array = evaluation.array.map_or_else(|| Geometry::linear(antennas), Ok)?;
        // The genie numbers the test channels from zero.
        let origin =
            evaluation.origin.filter(|_| test.rows.start == 0 && evaluation.station.is_plain());
        let knowledge = Knowledge::new(array, known.map_or_else(white, Ok)?, origin);
        Ok(Self { test, training, array, knowledge, has_covariance, power })
    }
}

/// Judges the ratio of the test channels' power to that of a model or a training set.
pub(super) fn power_gap(name: &str, ratio: f64) -> Result<Option<Advice>> {
    let gap_db = 10.0 * ratio.log10();
    let gap = Advice::PowerGap { name: name.into(), gap_db };
    if gap_db.abs() >= POWER_GAP_DB.1 {
        return Err(Error::unsupported(gap.to_string()));
    }
    Ok((gap_db.abs() > POWER_GAP_DB.0).then_some(gap))
}

pub(super) fn split<'a>(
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
    // Neither a slot nor a moving user may be cut in two.
    let each =
        if evaluation.station.grid.is_some() { evaluation.station.channels_per_row() } else { 1 };
    let count = count / each * each;
    let tested = (count / HELD_OUT.0).min(HELD_OUT.1) / each * each;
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
