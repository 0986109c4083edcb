//! Which channels to generate.

use anyhow::Result;
use clap::{Args, builder::TypedValueParser};
use qchest_core::Geometry;

use super::{one_of, usage};
use crate::{Generator, Scenario};

fn scenario() -> impl TypedValueParser<Value = Scenario> {
    one_of([
        (Scenario::ThreeGpp, "The paper's model: Laplace clusters at random angles"),
        (
            Scenario::ThreeGppPhysical,
            "The same with a real array's antenna signs, rather than the authors'",
        ),
        (Scenario::UmaLos, "TR 38.901 urban macrocell, all users outdoors in line of sight"),
        (Scenario::UmaMixed, "TR 38.901 urban macrocell, 80 % of users indoors"),
    ])
}

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Generated channels")]
pub(crate) struct GeneratorOptions {
    /// Channel model [default: 3gpp]
    #[arg(long, value_parser = scenario())]
    channel: Option<Scenario>,
    /// Clusters of the 3gpp model [default: 1]
    #[arg(long)]
    clusters: Option<usize>,
    /// Standard deviation of a 3gpp cluster's angles [default: 2]
    #[arg(long, value_name = "DEGREES")]
    spread: Option<f64>,
    /// Carrier frequency of the urban macrocell [default: 6]
    #[arg(long, value_name = "GHZ")]
    carrier: Option<f64>,
}

impl GeneratorOptions {
    /// The model, for 64 antennas in a line unless `array` is given.
    pub(crate) fn build(&self, array: Option<Geometry>) -> Result<Generator> {
        let array = array.map_or_else(|| Geometry::linear(64), Ok)?;
        let scenario = self.channel.unwrap_or_default();
        Ok(Generator::new(scenario, array, self.clusters, self.spread, self.carrier)?)
    }

    /// Refuses these options where the data comes from a file.
    pub(crate) fn check_unused(&self) -> Result<()> {
        match *self == Self::default() {
            true => Ok(()),
            false => Err(usage(
                "--channel, --clusters, --spread and --carrier describe generated channels; leave them out when giving a file",
            )),
        }
    }
}
