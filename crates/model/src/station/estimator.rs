//! Models and baselines that are prepared for a station.

use std::sync::Arc;

use qchest_core::{
    Estimator, Progress, SampleSource, SampleView, Samples,
    internal::{Quiet, stream},
};
use qchest_eval::Gamp;
use qchest_quant::{EstimatorConfig, Prepared};
use qchest_slot::internal::{GridEstimates, GridEstimator};
use qchest_uplink::{Conditions, UplinkEstimator, UserEstimates};

use super::{Station, adcs, prepare::LazyLoop, snr::SnrGrid, users_snr::UsersSnr};
use crate::{Advice, Error, Model, Result};

/// Pilots whose power is more uneven in time than this draw a warning. Random ones have 2, and all-ones F.
const MOST_PEAKINESS: f64 = 8.0;
/// Finer ADCs have room for the peaks.
const MOST_BITS_THAT_CLIP: u8 = 8;
/// Gain control that is off by more than this factor in power draws a warning.
const MOST_LOAD: f64 = 2.0;

/// What a [`StationEstimator`] finds.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct StationEstimates {
    /// (T, U·N), each user in the units of its model. In general, rows have the [axes](super::StationDesign::channel_axes) of the design.
    pub channels: Samples,
    /// (T, U) expected squared errors per antenna, if they were asked for and there is a prior. In general
    /// there is one for each N entries of the channels.
    pub variances: Vec<f32>,
    /// (T) SNRs in dB, if they were inferred.
    pub snrs_db: Vec<f32>,
    /// (T, U, D, B) log P(1)/P(0) of detected data, each without its own prior and within ±20. Entries that hold no bit are zero.
    pub llrs: Vec<f32>,
    /// (T) misfits of slots that a wideband model has estimated; see [`Survey::misfit`](qchest_uplink::Survey::misfit).
    pub misfits: Vec<f32>,
    /// What the user should hear of those slots, or of the data.
    pub advice: Vec<Advice>,
}

impl StationEstimates {
    pub(super) fn of_narrowband(channels: Samples, variances: Vec<f32>, snrs_db: Vec<f32>) -> Self {
        Self {
            channels,
            variances,
            snrs_db,
            llrs: Vec::new(),
            misfits: Vec::new(),
            advice: Vec::new(),
        }
    }
}

/// Turns a [`Station`]'s observations into estimates. Threads can share it.
///
/// ```
/// use qchest_core::{Geometry, Samples, Seed};
/// use qchest_model::{Generator, Kind, ReceiverDesign, Station, StationDesign, Trainer};
/// use qchest_quant::{Bits, EstimatorConfig, Method};
/// use qchest_uplink::PilotMatrix;
///
/// let cell = Generator::three_gpp(Geometry::linear(16)?, 1)?;
/// let model = Trainer::new(Kind::Gmm).components(8).fit(&cell.generate(2000, Seed::new(0))?)?.model;
/// let mut design = StationDesign::default();
/// design.users = Some(PilotMatrix::dft(3, 2)?);
/// let station = Station::new(&ReceiverDesign::default(), &design, Bits::new(2)?, Some(10.0), model.power())?;
///
/// // (T, U·N) channels give (T, P·N) observations.
/// let channels = Samples::new(cell.generate(100, Seed::new(1))?.into_vec(), 2 * 16)?;
/// let observations = station.observe(&channels, station.conditions(), 0, Seed::new(2), &())?;
/// let estimator = station.prepare(&[&model], EstimatorConfig::default().with_method(Method::Ep))?;
/// let found = estimator.estimate_with_variance(&observations.view(), station.conditions(), &())?;
/// // The estimates are (T, U·N) in the model's units, and the variances (T, U) in their square.
/// assert_eq!((observations.width(), found.channels.width(), found.variances.len()), (48, 32, 100));
/// # Ok::<(), qchest_model::Error>(())
/// ```
pub struct StationEstimator {
    pub(super) station: Station,
    /// One for all users, or one for each.
    pub(super) models: Vec<Arc<Model>>,
    pub(super) form: Form,
    /// Whether it is the built-in model, for which `models` has white channels.
    pub(super) is_built_in: bool,
}

pub(super) enum Form {
    /// With what infers the SNR, if it is unknown.
    Loop(Box<UplinkEstimator>, Option<Box<UsersSnr>>),
    /// The stages of a slot.
    Grid(Box<GridEstimator>),
    /// One user's own estimators, with their fast kernels.
    OneUser(Box<SnrGrid>, Box<LazyLoop>),
    /// GAMP on the ADCs' input, and least squares from there.
    Sparse(Box<Gamp>, Box<UplinkEstimator>),
}

impl StationEstimator {
    /// The station that it was prepared for.
    pub fn station(&self) -> &Station {
        &self.station
    }

    /// The number of antennas, N.
    pub fn antennas(&self) -> usize {
        self.models[0].geometry().antennas()
    }

    /// A note if the guard has held EP back, or a warning if the ADCs cannot follow their input.
    pub fn advice(&self, config: EstimatorConfig) -> Option<Advice> {
        let Some(grid) = &self.station.design.grid else {
            return self.advice_on_load().or(Advice::on_share(self.ep_share(), config));
        };
        let clips = self
            .station
            .uplink
            .quantizer()
            .bits()
            .finite()
            .is_some_and(|bits| bits <= MOST_BITS_THAT_CLIP);
        (clips && grid.peakiness() > MOST_PEAKINESS).then_some(Advice::PeakyPilots)
    }

    /// A warning if gain control takes the channels behind a matrix to be white, and the model's are far from that.
    fn advice_on_load(&self) -> Option<Advice> {
        let Station { design, uplink, receiver, .. } = &self.station;
        let is_blind = design.observation_matrix.is_some() && design.channel_covariance.is_none();
        if !is_blind || receiver.adc.is_fixed() || !uplink.has_varying_levels() {
            return None;
        }
        let load = adcs::load(design, self.models[0].to_gaussian().ok()?.covariance()).ok()?;
        let noise = uplink.noise_variance() / uplink.input_variance();
        let load = load * (1.0 - noise) + noise;
        (load.ln().abs() > MOST_LOAD.ln())
            .then(|| Advice::MisjudgedInput { gap_db: 10.0 * load.log10() })
    }

    /// What there is to say on using one user's model here.
    #[doc(hidden)]
    pub fn advice_on_use(&self, config: EstimatorConfig) -> Vec<Advice> {
        let receiver = self.one_user().and_then(|_| self.station.receiver().ok());
        receiver.map_or(Vec::new(), |receiver| Advice::on_use(&self.models[0], &[receiver], config))
    }

    /// How far the guard lets estimates go towards EP's, from 0 to 1.
    #[doc(hidden)]
    pub fn ep_share(&self) -> f32 {
        match &self.form {
            Form::Loop(estimator, _) => estimator.ep_share(),
            Form::Grid(estimator) => estimator.has_loop().into(),
            Form::OneUser(grid, _) => grid.own.ep_share(),
            Form::Sparse(..) => 0.0,
        }
    }

    /// One user's own estimator, for rows at the station's SNR.
    #[doc(hidden)]
    pub fn one_user(&self) -> Option<&Prepared> {
        if let Form::OneUser(grid, _) = &self.form { Some(&grid.own) } else { None }
    }

    /// Estimates from (T, P·N) observations that hold labels, or (T, M) behind a matrix. `conditions` are
    /// these rows'. `progress` counts rows, and can cancel.
    pub fn estimate(
        &self,
        observations: &SampleView,
        conditions: Conditions,
        progress: &dyn Progress,
    ) -> Result<StationEstimates> {
        self.run(observations, conditions, false, progress)
    }

    /// Like [`estimate`](Self::estimate), with the error variances.
    pub fn estimate_with_variance(
        &self,
        observations: &SampleView,
        conditions: Conditions,
        progress: &dyn Progress,
    ) -> Result<StationEstimates> {
        let found = self.run(observations, conditions, true, progress)?;
        if found.variances.is_empty() && observations.count() > 0 {
            return Err(Error::unsupported(
                "this estimator has no prior, so it reports no error variance",
            ));
        }
        Ok(found)
    }

    pub(super) fn run(
        &self,
        observations: &SampleView,
        conditions: Conditions,
        with_variances: bool,
        progress: &dyn Progress,
    ) -> Result<StationEstimates> {
        let (station, count) = (&self.station, observations.count());
        station.check_conditions(conditions, count)?;
        station.check_row(self.antennas(), observations.width())?;
        if !station.design.infers_snr && (self.one_user().is_none() || conditions.snrs_db.is_none())
        {
            return self.of_block(observations, conditions, with_variances, progress);
        }
        // Rows are shared out among SNRs, and their spread is learnt, a block at a time.
        let (mut variances, mut snrs_db) = (Vec::new(), Vec::new());
        let channels = stream::gather(
            "the estimates",
            0..count,
            station.users() * self.antennas(),
            progress,
            |rows| {
                let (block, conditions) =
                    (observations.read(rows.clone())?, conditions.of_rows(rows, station.users()));
                let found = self.of_block(&block, conditions, with_variances, &Quiet(progress))?;
                variances.extend(found.variances);
                snrs_db.extend(found.snrs_db);
                Ok::<_, Error>(found.channels)
            },
        )?;
        Ok(StationEstimates::of_narrowband(channels, variances, snrs_db))
    }

    fn of_block(
        &self,
        observations: &SampleView,
        conditions: Conditions,
        with_variances: bool,
        progress: &dyn Progress,
    ) -> Result<StationEstimates> {
        let labels = || self.station.uplink.labels(observations, conditions);
        let (UserEstimates { channels, variances, .. }, snrs_db) = match &self.form {
            Form::Loop(estimator, None) => {
                (estimator.run(observations, conditions, with_variances, progress)?, Vec::new())
            }
            Form::Loop(estimator, Some(inference)) => {
                let labels = labels()?;
                let snrs_db = inference.infer(&labels, progress)?;
                (
                    estimator.run(
                        &labels,
                        Conditions::new(Some(&snrs_db), None),
                        with_variances,
                        progress,
                    )?,
                    snrs_db,
                )
            }
            Form::Grid(estimator) => {
                let mut found = estimator.estimate(observations, conditions, progress)?;
                found.variances.retain(|_| with_variances);
                return Ok(self.with_advice(found));
            }
            Form::Sparse(gamp, least_squares) => {
                if conditions != Conditions::default() {
                    return Err(Error::invalid("estimator", "gamp needs one SNR for all rows"));
                }
                let inputs = gamp.estimate(&labels()?.into_samples())?;
                (least_squares.run(&inputs.view(), conditions, false, progress)?, Vec::new())
            }
            Form::OneUser(_, looped) if conditions.powers_db.is_some() => {
                let estimator = looped.get(&self.station, self.antennas())?;
                (estimator.run(observations, conditions, with_variances, progress)?, Vec::new())
            }
            Form::OneUser(grid, _) => {
                let with_variances = with_variances && grid.own.reports_variance();
                let (found, snrs_db) =
                    grid.estimate(&labels()?, conditions.snrs_db, with_variances, progress)?;
                let channels = Samples::new(found.means, self.antennas())?;
                return Ok(StationEstimates::of_narrowband(channels, found.variances, snrs_db));
            }
        };
        Ok(StationEstimates::of_narrowband(channels, variances, snrs_db))
    }

    fn with_advice(&self, found: GridEstimates) -> StationEstimates {
        let GridEstimates { channels, variances, surveys } = found;
        let grid = self.station.design.grid.as_ref();
        let mut advice =
            Vec::from_iter(grid.and_then(|grid| Advice::on_slots(&surveys, grid.subcarriers())));
        let has_one_snapshot = grid.is_some_and(|grid| grid.snapshots() < grid.symbols());
        if has_one_snapshot
            && advice.is_empty()
            && surveys.iter().flat_map(|survey| &survey.users).any(|user| user.moves)
        {
            advice.push(Advice::ChannelsMove);
        }
        let misfits = surveys.iter().map(|survey| survey.misfit).collect();
        StationEstimates {
            channels,
            variances,
            snrs_db: Vec::new(),
            llrs: Vec::new(),
            misfits,
            advice,
        }
    }
}

impl std::fmt::Debug for StationEstimator {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("StationEstimator")
            .field("users", &self.station.users())
            .field("antennas", &self.antennas())
            .finish_non_exhaustive()
    }
}
