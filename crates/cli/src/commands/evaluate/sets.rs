//! The training and test channels of an evaluation.

use anyhow::{Result, ensure};
use qchest_core::{Geometry, Matrix, Samples, Seed};
use qchest_quant::Gaussian;

use super::Evaluate;
use crate::{console, contender::Knowledge, model::Model, options::usage};

/// From a lone file, this share of the rows is held out, and at most so many.
const HELD_OUT: (usize, usize) = (5, 10_000);

pub(super) struct Sets {
    pub(super) test: Samples,
    pub(super) train: Option<Samples>,
    pub(super) knowledge: Knowledge,
    /// Whether `knowledge` has the covariance of a training set, rather than a white stand-in.
    pub(super) has_covariance: bool,
    /// The channel power that SNRs refer to.
    pub(super) power: f64,
}

impl Sets {
    pub(super) fn load(options: &Evaluate, models: &[Model]) -> Result<Self> {
        let array = options.array.or_of_model(models.first().map(Model::geometry))?;
        let (mut truth, seed) = (None, Seed::new(options.seed));
        let (test, train) = if let Some(path) = &options.channels {
            options.generator.check_unused()?;
            from_files(options, options.input.channels(path, array)?, array, models.is_empty())?
        } else {
            let generator = options.generator.build(array)?;
            console::note(format!(
                "no --channels given: using generated {}, {} to train and {} to test",
                generator.description, options.train_samples, options.test_samples
            ));
            truth = generator.three_gpp.map(|model| (model, seed.named("test")));
            let train = generator.model.generate(options.train_samples, seed.named("train"))?;
            (generator.model.generate(options.test_samples, seed.named("test"))?, Some(train))
        };
        let fitted = train.as_ref().map(Gaussian::fit).transpose()?;
        let of_training = fitted.as_ref().map(|gaussian| {
            ("the training channels".into(), gaussian.covariance().rows(), gaussian.power())
        });
        let of_models = options
            .model
            .iter()
            .zip(models)
            .map(|(path, m)| (path.display().to_string(), m.geometry().antennas(), m.power()));
        let sources: Vec<_> = of_models.chain(of_training).collect();
        sources
            .iter()
            .try_for_each(|(name, antennas, power)| check_match(&test, name, *antennas, *power))?;
        let power = sources.first().map_or(1.0, |source| source.2);
        // Models that saw clean channels know the covariance best.
        let remembered =
            || models.iter().filter(|m| m.probes() > 0).chain(models).find_map(Model::to_gaussian);
        let gaussian = fitted.or_else(remembered);
        let (antennas, has_covariance) = (test.width(), gaussian.is_some());
        let white =
            || Gaussian::new(Matrix::from_fn(antennas, antennas, |_, _| 0.0.into()).shifted(power));
        let array = array.map_or_else(|| Geometry::linear(antennas), Ok)?;
        let knowledge = Knowledge { array, gaussian: gaussian.map_or_else(white, Ok)?, truth };
        Ok(Self { test, train, knowledge, has_covariance, power })
    }
}

fn from_files(
    options: &Evaluate,
    channels: Samples,
    array: Option<Geometry>,
    alone: bool,
) -> Result<(Samples, Option<Samples>)> {
    if let Some(path) = &options.train_channels {
        let train =
            options.input.channels(path, array.or(Some(Geometry::linear(channels.width())?)))?;
        if train == channels {
            return Err(usage(
                "--train-channels holds the test channels themselves; give other ones, or give --channels alone to have it split",
            ));
        }
        return Ok((channels, Some(train)));
    }
    if !alone {
        return Ok((channels, None));
    }
    let tested = (channels.len() / HELD_OUT.0).min(HELD_OUT.1);
    ensure!(
        tested > 0,
        "{} channels are too few to split; give --train-channels or --model",
        channels.len()
    );
    let split = channels.len() - tested;
    console::note(format!(
        "no --model or --train-channels given: training on the first {split} channels and testing on the last {tested}"
    ));
    Ok((channels.select(|row| row >= split), Some(channels.select(|row| row < split))))
}

fn check_match(test: &Samples, name: &str, antennas: usize, power: f64) -> Result<()> {
    ensure!(
        antennas == test.width(),
        "{name} has {antennas} antennas, but the test channels have {}",
        test.width()
    );
    let gap_db = 10.0 * (test.power()? / power).log10();
    let message = format!(
        "the test channels' power is {gap_db:+.1} dB from that of {name}; give --channels in the training set's units, with the same --normalize"
    );
    ensure!(gap_db.abs() < 20.0, message);
    if gap_db.abs() > 3.0 {
        console::warn(message);
    }
    Ok(())
}
