//! Table I, from models that are really built and saved.

use anyhow::Result;
use qchest_core::{Geometry, Progress};
use qchest_model::{Kind, Model, Trainer};
use qchest_neural::{Architecture, EncoderInput};
use qchest_quant::{Bits, Pilots};

use crate::report::Table;
use crate::{Cache, Settings, case::Scenario};

pub(crate) const KEY: &str = "table";
const ANTENNAS: usize = 64;
const PILOTS: usize = 4;

/// Each model, with a remark and the rounded count that the paper's Table I gives.
const MODELS: [(Kind, EncoderInput, &str, &str); 8] = [
    (Kind::Gmm, EncoderInput::Magnitudes, "", "2.62e5"),
    (Kind::GmmToeplitz, EncoderInput::Magnitudes, "", "1.64e4"),
    (Kind::GmmCirculant, EncoderInput::Magnitudes, "", "4.16e3"),
    (Kind::Mfa, EncoderInput::Magnitudes, "", "1.31e5"),
    (Kind::Vae, EncoderInput::Parts, " (the paper's input)", "3.53e4"),
    (Kind::Vae, EncoderInput::Magnitudes, "", ""),
    (Kind::Spectral, EncoderInput::Magnitudes, "", ""),
    (Kind::Dnn, EncoderInput::Magnitudes, "", ""),
];

fn model_key(index: usize) -> String {
    format!("{KEY}_{index}")
}

pub(crate) fn measure(settings: &Settings, cache: &Cache, progress: &dyn Progress) -> Result<()> {
    // A size does not depend on how well the model is trained.
    let channels =
        Scenario::Clusters(1).generator(ANTENNAS)?.generate(4000, settings.seed("table"))?;
    let mut numbers = Vec::new();
    for (index, (kind, input, ..)) in MODELS.into_iter().enumerate() {
        let mut trainer = Trainer::new(kind).bits(Bits::new(2)?).progress(progress);
        trainer.design.pilots = Pilots::paper(PILOTS)?;
        trainer.encoder_input = input;
        trainer.max_iterations = Some(1);
        trainer.epochs = Some(2);
        trainer.regularise = false;
        trainer.probes = false;
        let model = cache.model(&model_key(index), || Ok(trainer.fit(&channels)?))?;
        let bytes = cache.model_path(&model_key(index)).metadata()?.len();
        numbers.extend([model.parameters() as f64, bytes as f64]);
    }
    cache.store(KEY, &numbers)
}

pub(crate) fn draw(cache: &Cache) -> Result<Table> {
    let mut table = Table::new(["model", "parameters", "paper", "bytes_without_probes"]);
    for (index, [parameters, bytes]) in cache.rows(KEY, MODELS.len())?.into_iter().enumerate() {
        let (.., remark, paper) = MODELS[index];
        let label = Model::load(cache.model_path(&model_key(index)))?.label();
        table.push([label + remark, parameters.to_string(), paper.into(), bytes.to_string()]);
    }
    // These two are counted, not built.
    let width = 2 * ANTENNAS * ANTENNAS;
    let parameters = Architecture::Dnn { width }.parameters(Geometry::linear(ANTENNAS)?, PILOTS)?;
    table.push([&format!("DNN (width {width})"), &parameters.to_string(), "7.24e7", ""]);
    table.push(["Buss-Scov", &(ANTENNAS * ANTENNAS).to_string(), "5.0e3", ""]);
    Ok(table)
}
