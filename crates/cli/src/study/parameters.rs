//! Table I, from models that are really built and saved.

use anyhow::Result;
use qchest_core::Geometry;
use qchest_mixture::MixtureTrainer;
use qchest_neural::{Architecture, EncoderInput, NetworkTrainer};
use qchest_quant::{Bits, Pilots, Quantizer};

use super::{Cache, Settings, case::Scenario};
use crate::{
    kind::{Design, Kind},
    model::Model,
    report::Table,
};

pub(super) const KEY: &str = "table";
const ANTENNAS: usize = 64;
const PILOTS: usize = 4;

/// Each model, with a remark and the rounded count that the paper's Table I gives.
fn models() -> [(Design, &'static str, &'static str); 8] {
    let of = |kind: Kind| kind.design(ANTENNAS);
    let parts = Architecture::Vae { latent: ANTENNAS / 4, input: EncoderInput::Parts };
    [
        (of(Kind::Gmm), "", "2.62e5"),
        (of(Kind::GmmToeplitz), "", "1.64e4"),
        (of(Kind::GmmCirculant), "", "4.16e3"),
        (of(Kind::Mfa), "", "1.31e5"),
        (Design::Network(parts), " (the paper's input)", "3.53e4"),
        (of(Kind::Vae), "", ""),
        (of(Kind::Spectral), "", ""),
        (of(Kind::Dnn), "", ""),
    ]
}

pub(super) fn measure(settings: &Settings, cache: &Cache) -> Result<()> {
    // A size does not depend on how well the model is trained.
    let channels =
        Scenario::Clusters(1).generator(ANTENNAS)?.model.generate(4000, settings.seed("table"))?;
    let (quantizer, pilots) = (Quantizer::uniform(Bits::new(2)?, 1.0)?, Pilots::paper(PILOTS)?);
    let mut numbers = Vec::new();
    for (index, (design, ..)) in models().into_iter().enumerate() {
        let key = format!("{KEY}_{index}");
        let model = cache.model(&key, || {
            let model = match design {
                Design::Mixture(structure) => Model::Mixture(
                    MixtureTrainer::new(structure).max_iterations(1).fit(&channels)?.mixture,
                ),
                Design::Network(architecture) => Model::Network(
                    NetworkTrainer::new(architecture)
                        .epochs(2)
                        .fit(&channels, &quantizer, &pilots)?
                        .network,
                ),
            };
            Ok(model.without_probes())
        })?;
        numbers
            .extend([model.parameters() as f64, cache.model_path(&key).metadata()?.len() as f64]);
    }
    cache.store(KEY, &numbers)
}

pub(super) fn draw(cache: &Cache) -> Result<Table> {
    let mut table = Table::new(["model", "parameters", "paper", "bytes_without_probes"]);
    for ((design, remark, paper), [parameters, bytes]) in
        models().into_iter().zip(cache.rows(KEY, models().len())?)
    {
        table.push([
            design.label() + remark,
            parameters.to_string(),
            paper.into(),
            bytes.to_string(),
        ]);
    }
    // These two are counted, not built.
    let wide = Architecture::Dnn { width: 2 * ANTENNAS * ANTENNAS };
    table.push([
        &Design::Network(wide).label(),
        &wide.parameters(Geometry::linear(ANTENNAS)?, PILOTS)?.to_string(),
        "7.24e7",
        "",
    ]);
    table.push(["Buss-Scov", &(ANTENNAS * ANTENNAS).to_string(), "5.0e3", ""]);
    Ok(table)
}
