//! The built-in channel models, by name.

use std::{fmt, ops::Range};

use qchest_channel::{Arrays, ChannelModel, Impairments, ThreeGpp, Tracks, Uma, WidebandUma};
use qchest_core::{
    Geometry, Matrix, Progress, Samples, Seed,
    internal::{check, stream},
    text_form,
};

use crate::{Band, Error, Result};

/// Generated sets have so many training and test channels by default, as in the paper.
const USUAL_COUNTS: [usize; 2] = [100_000, 10_000];
/// A wideband channel holds far more, so fewer do.
const USUAL_WIDEBAND_COUNTS: [usize; 2] = [6000, 500];

/// A family of channels.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Scenario {
    /// The paper's model: Laplace clusters at random angles.
    #[default]
    ThreeGpp,
    /// The same with the antenna signs of a real array, rather than those of the authors' channels.
    ThreeGppPhysical,
    /// The TR 38.901 urban macrocell, with all users outdoors in line of sight.
    UmaLos,
    /// The same, with 80 % of the users indoors.
    UmaMixed,
}

text_form!(Scenario, "channel model", { ThreeGpp => "3gpp", ThreeGppPhysical => "3gpp-physical", UmaLos => "uma-los", UmaMixed => "uma-mixed" });

/// A channel model of mean power one. It displays as a description.
///
/// ```
/// use qchest_core::{Geometry, Seed};
/// use qchest_model::{Band, Generator, Scenario};
///
/// // (T, N): 100 channels of three clusters, on a line of 16 antennas.
/// let narrow = Generator::three_gpp(Geometry::linear(16)?, 3)?.generate(100, Seed::new(0))?;
/// assert_eq!((narrow.len(), narrow.width()), (100, 16));
///
/// // (T, F·N): the macrocell on 32 subcarriers that are 60 kHz apart.
/// let mut band = Band::default();
/// band.spacing = Some(60e3);
/// let cell = Generator::new(Scenario::UmaMixed, "2x4".parse()?, None, None, None)?;
/// assert_eq!(cell.wideband(32, band, 1)?.generate(10, Seed::new(0))?.width(), 32 * 8);
/// # Ok::<(), qchest_model::Error>(())
/// ```
pub struct Generator {
    source: Source,
    /// The axes of a channel before the antennas.
    band: Vec<usize>,
    description: String,
}

#[derive(Clone)]
enum Source {
    ThreeGpp(ThreeGpp),
    Uma(Uma),
    /// With the spacing of its subcarriers.
    Wideband(WidebandUma, f64),
    ThreeGppTracks(Tracks<ThreeGpp>),
    UmaTracks(Tracks<Uma>),
    Arrays(Arrays),
}

impl Generator {
    /// The paper's model with so many clusters.
    pub fn three_gpp(array: Geometry, clusters: usize) -> Result<Self> {
        Self::new(Scenario::ThreeGpp, array, Some(clusters), None, None)
    }

    /// Any scenario. `clusters` (1) and their `spread` in degrees (2) belong to the paper's model,
    /// and the `carrier` in GHz (6) to the macrocell.
    pub fn new(
        scenario: Scenario,
        array: Geometry,
        clusters: Option<usize>,
        spread: Option<f64>,
        carrier: Option<f64>,
    ) -> Result<Self> {
        let describe =
            |details: String| format!("{scenario} channels ({array} antennas, {details})");
        if matches!(scenario, Scenario::ThreeGpp | Scenario::ThreeGppPhysical) {
            if carrier.is_some() {
                return Err(Error::invalid("carrier", "it applies to uma-los and uma-mixed only"));
            }
            let clusters = clusters.unwrap_or(1);
            let spread = spread.unwrap_or(ThreeGpp::DEFAULT_SPREAD);
            let mut model = ThreeGpp::with_spread(array, clusters, spread)?;
            if scenario == Scenario::ThreeGppPhysical {
                model = model.with_physical_signs();
            }
            let description = describe(format!("{clusters} cluster(s) of {spread}°"));
            return Ok(Self { source: Source::ThreeGpp(model), band: Vec::new(), description });
        }
        if clusters.is_some() || spread.is_some() {
            let reason = "they apply to 3gpp only; the standard sets those of the macrocell";
            return Err(Error::invalid("clusters and spread", reason));
        }
        let carrier = carrier.unwrap_or(Uma::DEFAULT_CARRIER_GHZ);
        let model = match scenario {
            Scenario::UmaLos => Uma::line_of_sight(array, carrier)?,
            _ => Uma::mixed(array, carrier)?,
        };
        Ok(Self {
            source: Source::Uma(model),
            band: Vec::new(),
            description: describe(format!("{carrier} GHz")),
        })
    }

    /// This macrocell on F subcarriers, so that a channel is (F, N). It needs the band's spacing. With a Doppler
    /// shift, a channel is (S, F, N) for so many `symbols`.
    pub fn wideband(self, subcarriers: usize, band: Band, symbols: usize) -> Result<Self> {
        let lack = |reason| Error::invalid("subcarriers", reason);
        let Source::Uma(cell) = self.source else {
            return Err(lack("only uma-los and uma-mixed have delays, and not with snapshots"));
        };
        let spacing = band.spacing.ok_or_else(|| lack("give their spacing=HZ too"))?;
        let mut model = cell.wideband(subcarriers, spacing)?;
        let mut axes = vec![subcarriers];
        let mut description =
            format!("{} on {subcarriers} subcarriers of {spacing} Hz", self.description);
        if let Some(doppler) = band.turns_per_symbol(subcarriers)? {
            model = model.moving(symbols, doppler)?;
            axes.insert(0, symbols);
            description += &format!(", moving during {symbols} symbols");
        }
        Ok(Self { source: Source::Wideband(model, spacing), band: axes, description })
    }

    /// This narrowband model for users who fade during so many `snapshots`, so that a channel is (S, N). `doppler` is the largest
    /// Doppler shift in turns a snapshot. Without it, each user's is uniform up to 0.1.
    pub fn tracks(self, snapshots: usize, doppler: Option<f64>) -> Result<Self> {
        let source = match self.source {
            Source::ThreeGpp(model) => {
                Source::ThreeGppTracks(Tracks::new(model, snapshots, doppler)?)
            }
            Source::Uma(model) => Source::UmaTracks(Tracks::new(model, snapshots, doppler)?),
            _ => {
                return Err(Error::invalid(
                    "snapshots",
                    "they go with neither subcarriers nor user antennas",
                ));
            }
        };
        Ok(Self {
            source,
            band: vec![snapshots],
            description: format!("{} of {snapshots} snapshots", self.description),
        })
    }

    /// The paper's model for users with a line of so many `antennas`, so that a channel is (M, N). Each cluster has a spread of 35° there.
    pub fn user_antennas(self, antennas: usize) -> Result<Self> {
        let Source::ThreeGpp(model) = self.source else {
            return Err(Error::invalid(
                "user antennas",
                "they are for single snapshots of 3gpp and 3gpp-physical",
            ));
        };
        let description = format!("{} of users with {antennas} antennas", self.description);
        Ok(Self {
            source: Source::Arrays(Arrays::new(model, antennas)?),
            band: vec![antennas],
            description,
        })
    }

    /// This generator with whichever of these a user has given. With snapshots, the Doppler shift is theirs and leaves the `band`.
    #[doc(hidden)]
    pub fn with_vectors(
        self,
        snapshots: Option<usize>,
        user_antennas: Option<usize>,
        band: &mut Band,
    ) -> Result<Self> {
        let generator = match snapshots {
            Some(count) => self.tracks(count, band.doppler.take())?,
            None => self,
        };
        match user_antennas {
            Some(count) => generator.user_antennas(count),
            None => Ok(generator),
        }
    }

    /// This wideband generator behind hardware with these errors.
    pub fn impaired(self, impairments: Impairments) -> Result<Self> {
        match self.source {
            _ if impairments == Impairments::default() => Ok(self),
            Source::Wideband(model, spacing) => {
                let description = self.description + ", with errors of the hardware";
                Ok(Self {
                    source: Source::Wideband(model.impaired(impairments)?, spacing),
                    description,
                    ..self
                })
            }
            _ => Err(Error::invalid(
                "errors of the hardware",
                "they are for wideband channels; give subcarriers=F",
            )),
        }
    }

    /// This generator on so many subcarriers if there are any, by default for 14 symbols.
    #[doc(hidden)]
    pub fn on_band(
        self,
        subcarriers: Option<usize>,
        band: Band,
        symbols: Option<usize>,
    ) -> Result<Self> {
        match subcarriers {
            Some(subcarriers) => self.wideband(subcarriers, band, symbols.unwrap_or(14)),
            None if band == Band::default() => Ok(self),
            None => Err(Error::invalid(
                "band",
                "a spacing and a Doppler shift need subcarriers=F, or the latter snapshots=S",
            )),
        }
    }

    /// The shape of a channel: (N), (S, N), (M, N), (F, N) or (S, F, N).
    pub fn shape(&self) -> Vec<usize> {
        [&self.band[..], &[self.model().geometry().antennas()]].concat()
    }

    /// The spacing in Hz of a wideband model's subcarriers.
    pub fn spacing(&self) -> Option<f64> {
        if let Source::Wideband(_, spacing) = self.source { Some(spacing) } else { None }
    }

    /// The model, to draw any range of rows from.
    pub fn model(&self) -> &dyn ChannelModel {
        match &self.source {
            Source::ThreeGpp(model) => model,
            Source::Uma(model) => model,
            Source::Wideband(model, _) => model,
            Source::ThreeGppTracks(model) => model,
            Source::UmaTracks(model) => model,
            Source::Arrays(model) => model,
        }
    }

    /// The model, if it knows each channel's covariance.
    pub(crate) fn truth(&self) -> Option<&ThreeGpp> {
        match &self.source {
            Source::ThreeGpp(model)
            | Source::ThreeGppTracks(Tracks { model, .. })
            | Source::Arrays(Arrays { model, .. }) => Some(model),
            _ => None,
        }
    }

    /// The (N, N) covariances that the channels with these indices are drawn from. Only the paper's model has them.
    pub fn covariances(&self, rows: Range<usize>, seed: Seed) -> Result<Vec<Matrix>> {
        let reason = "only 3gpp and 3gpp-physical channels are drawn from covariances";
        let model = self.truth().ok_or_else(|| Error::unsupported(reason))?;
        check::memory(
            "the covariances",
            32.0 * rows.len() as f64 * model.geometry().antennas().pow(2) as f64,
        )?;
        Ok(rows.map(|t| model.covariance(t, seed).to_matrix()).collect())
    }

    /// The usual numbers of training and of test channels.
    #[doc(hidden)]
    pub fn usual_counts(&self) -> [usize; 2] {
        if self.spacing().is_some() {
            return USUAL_WIDEBAND_COUNTS;
        }
        let [training, test] = USUAL_COUNTS;
        [training, (test / self.band.iter().product::<usize>()).max(USUAL_WIDEBAND_COUNTS[1])]
    }

    /// This generator for users who stand still and have one antenna, as those of a training set do.
    #[doc(hidden)]
    pub fn standing(&self) -> Result<Self> {
        let source = match &self.source {
            Source::Wideband(model, spacing) => {
                Source::Wideband(model.clone().moving(1, 0.0)?, *spacing)
            }
            Source::ThreeGppTracks(Tracks { model, .. }) | Source::Arrays(Arrays { model, .. }) => {
                Source::ThreeGpp(model.clone())
            }
            Source::UmaTracks(tracks) => Source::Uma(tracks.model.clone()),
            other => other.clone(),
        };
        Ok(Self {
            source,
            band: Vec::from_iter(self.spacing().and(self.band.last().copied())),
            description: self.description.clone(),
        })
    }

    /// Draws `count` channels, one a row.
    pub fn generate(&self, count: usize, seed: Seed) -> Result<Samples> {
        self.generate_with(count, seed, &())
    }

    /// Like [`generate`](Self::generate). `progress` counts rows, and can cancel.
    pub fn generate_with(
        &self,
        count: usize,
        seed: Seed,
        progress: &dyn Progress,
    ) -> Result<Samples> {
        self.generate_range(0..count, seed, progress)
    }

    /// Like [`generate_with`](Self::generate_with), for the channels with these indices.
    pub fn generate_range(
        &self,
        rows: Range<usize>,
        seed: Seed,
        progress: &dyn Progress,
    ) -> Result<Samples> {
        let width = self.shape().iter().product();
        let draw = |rows| self.model().generate_range(rows, seed);
        Ok(stream::gather("generating the channels", rows, width, progress, draw)?)
    }
}

impl fmt::Display for Generator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.description)
    }
}

impl fmt::Debug for Generator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
