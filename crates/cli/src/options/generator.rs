//! Which channels to generate.

use anyhow::Result;
use clap::{Args, ValueEnum};
use qchest_channel::{ChannelModel, ThreeGpp, Uma};
use qchest_core::Geometry;

use super::{name_of, usage};

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum ChannelName {
    /// The paper's model: Laplace clusters at random angles
    #[value(name = "3gpp")]
    ThreeGpp,
    /// TR 38.901 urban macrocell, all users outdoors in line of sight
    UmaLos,
    /// TR 38.901 urban macrocell, 80 % of users indoors
    UmaMixed,
}

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Generated channels")]
pub(crate) struct GeneratorOptions {
    /// Channel model [default: 3gpp]
    #[arg(long)]
    pub(crate) channel: Option<ChannelName>,
    /// Clusters of the 3gpp model [default: 1]
    #[arg(long)]
    pub(crate) clusters: Option<usize>,
    /// Standard deviation of a 3gpp cluster's angles [default: 2]
    #[arg(long, value_name = "DEGREES")]
    pub(crate) spread: Option<f64>,
    /// Carrier frequency of the urban macrocell [default: 6]
    #[arg(long, value_name = "GHZ")]
    pub(crate) carrier: Option<f64>,
}

pub(crate) struct Generator {
    pub(crate) model: Box<dyn ChannelModel>,
    /// The same model, if it knows each channel's covariance.
    pub(crate) three_gpp: Option<ThreeGpp>,
    pub(crate) description: String,
}

impl GeneratorOptions {
    /// The model, for 64 antennas in a line unless `array` is given.
    pub(crate) fn build(&self, array: Option<Geometry>) -> Result<Generator> {
        let array = array.map_or_else(|| Geometry::linear(64), Ok)?;
        let name = self.channel.unwrap_or(ChannelName::ThreeGpp);
        let describe =
            |details: String| format!("{} channels ({array} antennas, {details})", name_of(&name));
        if name == ChannelName::ThreeGpp {
            if self.carrier.is_some() {
                return Err(usage("--carrier applies to uma-los and uma-mixed only"));
            }
            let (clusters, spread) =
                (self.clusters.unwrap_or(1), self.spread.unwrap_or(ThreeGpp::DEFAULT_SPREAD));
            let model = ThreeGpp::with_spread(array, clusters, spread)?;
            let description = describe(format!("{clusters} cluster(s) of {spread}°"));
            return Ok(Generator {
                model: Box::new(model.clone()),
                three_gpp: Some(model),
                description,
            });
        }
        if self.clusters.is_some() || self.spread.is_some() {
            return Err(usage(
                "--clusters and --spread apply to 3gpp only; the standard sets those of the macrocell",
            ));
        }
        let carrier = self.carrier.unwrap_or(Uma::DEFAULT_CARRIER_GHZ);
        let model = if name == ChannelName::UmaLos {
            Uma::line_of_sight(array, carrier)
        } else {
            Uma::mixed(array, carrier)
        }?;
        Ok(Generator {
            model: Box::new(model),
            three_gpp: None,
            description: describe(format!("{carrier} GHz")),
        })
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
