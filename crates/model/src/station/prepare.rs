//! Preparing models and baselines for a station.

use std::sync::{Arc, OnceLock};

use qchest_core::{Geometry, Seed, internal::linalg};
use qchest_eval::Gamp;
use qchest_neural::WidebandNetwork;
use qchest_quant::{
    EstimatorConfig, Gaussian, MatrixReceiver, Method, Pilots, Quantizer, Receiver,
    internal::Probes,
};
use qchest_slot::internal::{ArrayDenoiser, GridEstimator, GridPriors};
use qchest_uplink::{ObservationMatrix, PilotGrid, UplinkEstimator, UserPrior};

use super::{
    Front, Station,
    estimator::{Form, StationEstimator},
    snr::{Build, SnrGrid},
    users_snr::UsersSnr,
};
use crate::{Baseline, Error, Generator, Model, Result};

/// The built-in model is rehearsed on so many channels of the paper's model.
const BUILT_IN_PROBES: usize = 256;
/// One cluster fades the most, so coarse ADCs hide the most of it. Rehearsed on more, its variances come out too low.
const BUILT_IN_CLUSTERS: usize = 1;

/// The loop for one user who has an estimator of its own. It is prepared when data or a row's own power first calls for it.
pub(super) struct LazyLoop {
    /// None for a baseline.
    model: Option<Arc<Model>>,
    config: EstimatorConfig,
    estimator: OnceLock<UplinkEstimator>,
}

impl LazyLoop {
    /// Two threads may both prepare it. Waiting instead could lock a thread pool up.
    pub(super) fn get(&self, station: &Station, antennas: usize) -> Result<&UplinkEstimator> {
        if let Some(estimator) = self.estimator.get() {
            return Ok(estimator);
        }
        // A network that is tied to its quantizer is no denoiser, and leaves the channel to the pilots.
        let estimator = match self.model.clone().filter(|model| model.denoiser(self.config).is_ok())
        {
            Some(model) => {
                station.under(&station.user_priors(&[model], self.config)?, self.config)?
            }
            None => station.uplink.least_squares(antennas)?,
        };
        Ok(self.estimator.get_or_init(|| estimator))
    }
}

impl Station {
    /// Prepares one model for all users, or one for each. With several users or a grid, [`Method::Bussgang`] is the
    /// loop's first pass and [`Method::Ep`] the whole.
    pub fn prepare(&self, models: &[&Model], config: EstimatorConfig) -> Result<StationEstimator> {
        let models = self.shared(models)?;
        let first = models[0].clone();
        let form = match &self.front {
            Front::Grid(grid) => {
                let network = wideband(&models)?;
                self.on_grid(grid, network, GridPriors::of_site(network)?, config)?
            }
            _ if let Some(network) = first.wideband() => return Err(network.refusal().into()),
            Front::Pilots if self.is_looped(&first) => self.looped(
                self.under(&self.user_priors(&models, config)?, config)?,
                &models,
                config,
            )?,
            Front::Pilots => {
                let build = Box::new(move |receiver: &_| first.prepare(receiver, config));
                self.for_one_user(&models[0], Some(models[0].clone()), config, build)?
            }
            Front::Matrix(_) if self.design.has_own_adcs() => self.looped(
                self.under(&self.user_priors(&models, config)?, config)?,
                &models,
                config,
            )?,
            Front::Matrix(matrix) => {
                let receiver = self.behind(matrix);
                let mixture =
                    first.as_mixture("an observation matrix or a noise covariance")?.into_owned();
                let linear =
                    move || mixture.prepare_matrix(&receiver, config.with_method(Method::Bussgang));
                if config.method == Method::Ep && !self.uplink.quantizer().is_unquantized() {
                    let estimator = self.uplink.prepare_matrix(
                        matrix,
                        &self.user_priors(&models, config)?,
                        Some(linear()?),
                        config,
                    )?;
                    self.looped(estimator, &models, config)?
                } else {
                    self.for_one_user(&models[0], None, config, Box::new(move |_| Ok(linear()?)))?
                }
            }
        };
        Ok(self.estimator(models, form))
    }

    /// Prepares the built-in model for a line of so many `antennas`. You train nothing: it finds each user's angles in the
    /// observation itself, so it gains most for users with arrays.
    pub fn prepare_built_in(
        &self,
        antennas: usize,
        config: EstimatorConfig,
    ) -> Result<StationEstimator> {
        if !matches!(self.front, Front::Pilots) || self.design.infers_snr {
            let reason = "the built-in one needs narrowband pilots and a known SNR; for OFDM there is `receive`";
            return Err(Error::invalid("model", reason));
        }
        let white = Arc::new(white(antennas, self.power)?.into());
        let (vectors, quantizer) = (self.design.vectors(), self.uplink.quantizer());
        let is_behind_signs = self.uplink.adcs().map_or(quantizer.keeps_only_signs(), |adcs| {
            adcs.quantizers().iter().all(Quantizer::keeps_only_signs)
        });
        let denoiser = Arc::new(ArrayDenoiser::new(
            antennas,
            vectors.columns(),
            self.power,
            is_behind_signs.then(|| self.users()),
        )?);
        let prior = if self.design.user_antennas.is_some() {
            UserPrior::of_arrays(denoiser)
        } else {
            UserPrior::new(denoiser)
        };
        let cell = Generator::three_gpp(Geometry::linear(antennas)?, BUILT_IN_CLUSTERS)?
            .user_antennas(vectors.counts()[0])?;
        let prior = prior.with_draws(
            cell.generate(BUILT_IN_PROBES, Seed::default().named("probes"))?
                .scaled(self.power.sqrt())?,
        );
        let form = Form::Loop(Box::new(self.under(&[prior], config)?), None);
        Ok(StationEstimator { is_built_in: true, ..self.estimator(vec![white], form) })
    }

    /// The loop that the genie gives each row's own covariances to, which have a power of one.
    pub(crate) fn genie(
        &self,
        antennas: usize,
        config: EstimatorConfig,
    ) -> Result<UplinkEstimator> {
        self.under(&[UserPrior::gaussian(&white(antennas, 1.0)?.without_probes())?], config)
    }

    fn estimator(&self, models: Vec<Arc<Model>>, form: Form) -> StationEstimator {
        StationEstimator { station: self.clone(), models, form, is_built_in: false }
    }

    /// Whether users with this model on the station's own pilots need the loop. A lone user's mixture has better estimators.
    fn is_looped(&self, model: &Model) -> bool {
        let has_own = self.users() == 1
            && !model.kind().is_network()
            && self.conditions().powers_db.is_none();
        self.design.needs_loop() || (self.design.users.is_some() && !has_own)
    }

    /// The narrowband loop under these priors.
    fn under(&self, priors: &[UserPrior], config: EstimatorConfig) -> Result<UplinkEstimator> {
        Ok(match &self.front {
            Front::Matrix(matrix) => self.uplink.prepare_matrix(matrix, priors, None, config)?,
            _ => self.uplink.prepare(priors, config, self.conditions())?,
        })
    }

    /// Least squares or Buss-Scov, with what the models know of their training sets. For several users,
    /// Buss-Scov is the Bussgang LMMSE of Li et al. (2017), and with EP the loop under one Gaussian each. With
    /// a pilot grid they are interpolated least squares and the Kronecker LMMSE.
    pub fn baseline(
        &self,
        baseline: Baseline,
        models: &[&Model],
        config: EstimatorConfig,
    ) -> Result<StationEstimator> {
        self.baseline_on(self.shared(models)?[0].geometry(), baseline, models, config)
    }

    /// Like [`baseline`](Self::baseline), on an array that one Gaussian does not know.
    pub(crate) fn baseline_on(
        &self,
        array: Geometry,
        baseline: Baseline,
        given: &[&Model],
        config: EstimatorConfig,
    ) -> Result<StationEstimator> {
        let (models, uplink) = (self.shared(given)?, &self.uplink);
        let gaussians = || {
            given
                .iter()
                .map(|model| Ok(Model::from(model.to_gaussian()?)))
                .collect::<Result<Vec<_>>>()
        };
        let gaussians = match &self.front {
            Front::Grid(_) => wideband(&models).map(|_| models.clone())?,
            _ => self.shared(&Vec::from_iter(&gaussians()?))?,
        };
        let has_users =
            self.design.has_users() || (self.design.needs_loop() && !self.design.has_matrix());
        let estimator = match (baseline, &self.front) {
            (Baseline::Bls, Front::Grid(grid)) => {
                let estimator = GridEstimator::least_squares(uplink, grid, array.antennas())?;
                let form = Form::Grid(Box::new(estimator));
                return Ok(self.estimator(models, form));
            }
            (Baseline::Bls, Front::Pilots) if has_users => {
                uplink.least_squares(array.antennas())?
            }
            (Baseline::Bls, Front::Matrix(matrix)) => {
                let prior = UserPrior::gaussian(&gaussians[0].to_gaussian()?.without_probes())?;
                uplink.prepare_matrix(matrix, &[prior], None, config)?.into_least_squares()
            }
            (Baseline::Scov, Front::Grid(grid)) => {
                let network = wideband(&models)?;
                let form =
                    self.on_grid(grid, network, GridPriors::linear_of_site(network)?, config)?;
                return Ok(self.estimator(models, form));
            }
            (Baseline::Scov, _) if has_users && config.method == Method::Bussgang => {
                uplink.linear(&self.user_priors(&gaussians, config)?, config, self.conditions())?
            }
            (Baseline::Scov, _) => {
                let estimator =
                    self.prepare(&Vec::from_iter(gaussians.iter().map(|model| &**model)), config)?;
                return Ok(StationEstimator { models, ..estimator });
            }
            (Baseline::Gamp, Front::Pilots)
                if self.design.user_antennas.is_some() && !self.design.has_own_adcs() =>
            {
                // Shifts of one sequence leave the ADCs' input as sparse as the channel.
                let inputs = Geometry::planar(self.pilots(), array.antennas())?;
                let receiver = Receiver::new(
                    Pilots::default(),
                    uplink.noise_variance(),
                    uplink.quantizer().clone(),
                )?;
                let gamp = Gamp::new(
                    inputs,
                    uplink.input_variance() - uplink.noise_variance(),
                    &receiver,
                )?;
                let back = uplink
                    .clone()
                    .with_quantizer(Quantizer::unquantized(), false)
                    .least_squares(array.antennas())?;
                return Ok(self.estimator(models, Form::Sparse(Box::new(gamp), Box::new(back))));
            }
            (_, Front::Pilots) if !has_users || self.design.is_like_plain() => {
                let gaussian = gaussians[0].to_gaussian()?;
                let build = Box::new(move |receiver: &_| {
                    baseline.prepare((array, &gaussian), receiver, config)
                });
                let form = self.for_one_user(&gaussians[0], None, config, build)?;
                return Ok(self.estimator(models, form));
            }
            _ => {
                let reason = format!(
                    "{baseline} serves one narrowband user on its own pilots; here there are bls and scov"
                );
                return Err(Error::invalid("estimator", reason));
            }
        };
        Ok(self.estimator(models, self.looped(estimator, &gaussians, config)?))
    }

    /// Copies of the models, with equal ones shared.
    fn shared(&self, models: &[&Model]) -> Result<Vec<Arc<Model>>> {
        if ![1, self.users()].contains(&models.len()) {
            let reason = format!(
                "there are {} for {} user(s); give one for all, or one for each",
                models.len(),
                self.users()
            );
            return Err(Error::invalid("models", reason));
        }
        let mut shared: Vec<Arc<Model>> = Vec::new();
        for &model in models {
            let known = shared.iter().find(|known| ***known == *model).cloned();
            shared.push(known.unwrap_or_else(|| Arc::new(model.clone())));
        }
        Ok(shared)
    }

    /// The receiver behind this matrix, with the station's quantizer.
    fn behind(&self, matrix: &ObservationMatrix) -> MatrixReceiver {
        matrix.receiver.clone().with_quantizer(self.uplink.quantizer().clone())
    }

    fn on_grid(
        &self,
        grid: &PilotGrid,
        network: &WidebandNetwork,
        priors: GridPriors,
        config: EstimatorConfig,
    ) -> Result<Form> {
        let channels = (network.geometry().antennas(), network.power());
        Ok(Form::Grid(Box::new(GridEstimator::new(&self.uplink, grid, priors, channels, config)?)))
    }

    fn looped(
        &self,
        estimator: UplinkEstimator,
        models: &[Arc<Model>],
        config: EstimatorConfig,
    ) -> Result<Form> {
        let inference = self
            .design
            .infers_snr
            .then(|| UsersSnr::new(&self.uplink, models, config).map(Box::new));
        Ok(Form::Loop(Box::new(estimator), inference.transpose()?))
    }

    fn for_one_user(
        &self,
        model: &Model,
        for_data: Option<Arc<Model>>,
        config: EstimatorConfig,
        build: Build,
    ) -> Result<Form> {
        let mut grid = SnrGrid::new(&self.uplink, build)?;
        if self.design.infers_snr {
            grid = grid.inferring(&*model.as_mixture("inferring the SNR")?, config)?;
        }
        Ok(Form::OneUser(
            Box::new(grid),
            Box::new(LazyLoop { model: for_data, config, estimator: OnceLock::new() }),
        ))
    }

    fn user_priors(
        &self,
        models: &[Arc<Model>],
        config: EstimatorConfig,
    ) -> Result<Vec<UserPrior>> {
        let mut priors: Vec<UserPrior> = Vec::new();
        for model in models {
            if let Some(earlier) =
                models[..priors.len()].iter().position(|other| Arc::ptr_eq(other, model))
            {
                priors.push(priors[earlier].clone());
                continue;
            }
            let mut prior = UserPrior::new(model.denoiser(config)?);
            if model.mixture().is_some_and(|mixture| mixture.power_levels().len() > 1) {
                prior = prior.with_path_loss();
            }
            // A dense covariance would outweigh a compact model of a large array.
            if model.geometry().antennas() <= Probes::MOST_ANTENNAS
                && let Ok(gaussian) = model.to_gaussian()
            {
                prior = prior.with_overall(&gaussian)?;
            }
            // Without probes, draws from the prior still show where the loop itself fails.
            if model.probes() > 0 || !model.kind().is_network() {
                prior = prior.with_draws(model.typical_draws(self.design.vectors().counts()[0])?);
            }
            priors.push(prior);
        }
        Ok(priors)
    }
}

/// The prior of independent antennas.
pub(crate) fn white(antennas: usize, power: f64) -> Result<Gaussian> {
    let antennas = Geometry::linear(antennas)?.antennas();
    Ok(Gaussian::new(linalg::zeros(antennas, antennas).shifted(power))?)
}

/// The one network that serves all users of a grid.
fn wideband(models: &[Arc<Model>]) -> Result<&WidebandNetwork> {
    if !models.iter().all(|model| Arc::ptr_eq(model, &models[0])) {
        return Err(Error::invalid("models", "with a pilot grid, one model serves all users"));
    }
    let reason = || format!("it is a {}, but a pilot grid needs kind=wideband", models[0].kind());
    models[0].wideband().ok_or_else(|| Error::invalid("model", reason()))
}
