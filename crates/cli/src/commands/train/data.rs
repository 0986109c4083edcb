//! What `train` learns from.

use std::path::Path;

use anyhow::{Context, Result};
use qchest_core::{Geometry, Samples, Seed};
use qchest_quant::{Receiver, RecoveryConfig, recover_covariance};

use super::Train;
use crate::{
    commands::stored_levels,
    console,
    model::Model,
    options::{name_of, usage},
};

/// Rows from which the observations' input power is recovered, at most.
const MOST_SURVEYED: usize = 8192;
/// The power that gain control implies is believed if the recovered one is within this factor.
const GAIN_CONTROL_SLACK: f64 = 1.25;

pub(super) enum Examples {
    Channels(Samples),
    Observations { sets: Vec<(Samples, Receiver)>, power: f64 },
}

pub(super) struct Data {
    pub(super) examples: Examples,
    pub(super) array: Geometry,
    pub(super) description: String,
}

impl Data {
    pub(super) fn load(train: &Train, start: Option<&Model>) -> Result<Self> {
        let array = train.array.or_of_model(start.map(Model::geometry))?;
        if train.channels.is_some() || !train.observations.is_empty() {
            train.generator.check_unused()?;
        }
        let (examples, antennas, description) = if let Some(path) = &train.channels {
            let channels = train.input.channels(path, array)?;
            let normalize = name_of(&train.input.normalize);
            let description = format!(
                "{} channels from {} (normalize {normalize})",
                channels.len(),
                file_name(path)
            );
            let antennas = channels.width();
            (Examples::Channels(channels), antennas, description)
        } else if train.observations.is_empty() {
            let (generator, count) =
                (train.generator.build(array)?, train.samples.unwrap_or(100_000));
            let description = format!("{count} generated {}", generator.description);
            console::note(format!(
                "no --channels or --observations given: training on {description}"
            ));
            let channels = generator.model.generate(count, Seed::new(train.seed).named("train"))?;
            (Examples::Channels(channels), generator.model.geometry().antennas(), description)
        } else {
            observations(train, array, train.power.or(start.map(Model::power)))?
        };
        Ok(Self {
            examples,
            array: array.map_or_else(|| Geometry::linear(antennas), Ok)?,
            description,
        })
    }

    pub(super) fn count(&self) -> usize {
        match &self.examples {
            Examples::Channels(channels) => channels.len(),
            Examples::Observations { sets, .. } => sets.iter().map(|set| set.0.len()).sum(),
        }
    }
}

/// A model names its data, but not the folders of the machine that it was trained on.
fn file_name(path: &Path) -> impl std::fmt::Display {
    path.file_name().unwrap_or_default().display()
}

fn observations(
    train: &Train,
    mut array: Option<Geometry>,
    mut power: Option<f64>,
) -> Result<(Examples, usize, String)> {
    if ![1, train.observations.len()].contains(&train.snr.len()) {
        return Err(usage("give one --snr for each file of --observations, in the same order"));
    }
    let (bits, pilots) = (train.receiver.bits(train.bits)?, train.receiver.pilots(None)?);
    let (mut sets, mut sources) = (Vec::new(), Vec::new());
    for (path, &snr) in train.observations.iter().zip(train.snr.iter().cycle()) {
        let declared = train.receiver.build(bits, snr, &pilots, power.unwrap_or(1.0))?;
        declared.quantizer().require_amplitudes()?;
        let reader = train.input.observations(path, array, pilots.count())?;
        let levels = stored_levels::detect(path, &reader, &declared, power)?;
        let samples =
            levels.decode(reader.read_all()?).with_context(|| path.display().to_string())?;
        let found = declared.clone().with_quantizer(levels.quantizer().clone());
        let known = power.map_or_else(
            || inferred_power(&samples, &declared, &found, train.receiver.is_fixed()),
            Ok,
        )?;
        let receiver = Receiver::at_snr(bits, snr, pilots.clone(), known)?
            .with_quantizer(levels.quantizer().clone());
        sources.push(format!(
            "{} observations at {snr} dB from {}",
            samples.len(),
            file_name(path)
        ));
        (array, power) =
            (array.or(Some(Geometry::linear(samples.width() / pilots.count())?)), Some(known));
        sets.push((samples, receiver));
    }
    let description =
        format!("{} ({bits} bits, {} pilot(s))", sources.join(" and "), pilots.count());
    Ok((
        Examples::Observations { sets, power: power.unwrap_or(1.0) },
        array.map_or(0, Geometry::antennas),
        description,
    ))
}

/// The channel power behind observations. Both receivers have the noise for a power of one;
/// `declared` has the quantizer for that power, and `found` the file's.
///
/// Recovery takes the input to be Gaussian, which a cell's channels are only roughly, so the step is
/// the better witness where it plausibly comes from gain control.
fn inferred_power(
    samples: &Samples,
    declared: &Receiver,
    found: &Receiver,
    fixed: bool,
) -> Result<f64> {
    let spacing = samples.len().div_ceil(MOST_SURVEYED);
    let surveyed = samples.select(|row| row % spacing == 0);
    let top = |receiver: &Receiver| receiver.quantizer().labels().last().copied();
    let implied = top(found).zip(top(declared)).map(|(found, declared)| (found / declared).powi(2));
    let input = match implied {
        Some(_) => {
            recover_covariance(&surveyed, None, found.quantizer(), RecoveryConfig::default())?
                .covariance
                .trace()
                / samples.width() as f64
        }
        None => samples.power()?,
    };
    let recovered = input / (found.pilots().mean_power() + found.noise_variance());
    let believed = implied
        .filter(|implied| !fixed && (implied / recovered).ln().abs() < GAIN_CONTROL_SLACK.ln());
    let (power, witness) = believed.map_or((recovered, "variance"), |power| (power, "step"));
    console::note(format!(
        "the observations' {witness} implies a channel power of {power:.4e}; --power overrides it"
    ));
    Ok(power)
}
