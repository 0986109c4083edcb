//! Preparing models and baselines for a station.

use std::sync::Arc;

use qchest_core::Geometry;
use qchest_neural::WidebandNetwork;
use qchest_quant::{EstimatorConfig, MatrixReceiver, Method, internal::Probes};
use qchest_slot::internal::{GridEstimator, GridPriors};
use qchest_uplink::{ObservationMatrix, PilotGrid, UplinkEstimator, UserPrior};

use super::{
    Front, Station,
    estimator::{Form, StationEstimator},
    snr::{Build, SnrGrid},
    users_snr::UsersSnr,
};
use crate::{Baseline, Error, Model, Result};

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
            Front::Pilots if self.design.users.is_some() => self.looped(
                self.uplink.prepare(&user_priors(&models, config)?, config, self.conditions())?,
                &models,
                config,
            )?,
            Front::Pilots => self.for_one_user(
                &models[0],
                config,
                Box::new(move |receiver| first.prepare(receiver, config)),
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
                        &user_priors(&models, config)?,
                        Some(linear()?),
                        config,
                    )?;
                    self.looped(estimator, &models, config)?
                } else {
                    self.for_one_user(&models[0], config, Box::new(move |_| Ok(linear()?)))?
                }
            }
        };
        Ok(StationEstimator { station: self.clone(), models, form })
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
        let has_users = self.design.has_users();
        let estimator = match (baseline, &self.front) {
            (Baseline::Bls, Front::Grid(grid)) => {
                let estimator = GridEstimator::least_squares(uplink, grid, array.antennas())?;
                let form = Form::Grid(Box::new(estimator));
                return Ok(StationEstimator { station: self.clone(), models, form });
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
                return Ok(StationEstimator { station: self.clone(), models, form });
            }
            (Baseline::Scov, _) if has_users && config.method == Method::Bussgang => {
                uplink.linear(&user_priors(&gaussians, config)?, config, self.conditions())?
            }
            (Baseline::Scov, _) => {
                let estimator =
                    self.prepare(&Vec::from_iter(gaussians.iter().map(|model| &**model)), config)?;
                return Ok(StationEstimator { models, ..estimator });
            }
            (_, Front::Pilots) if !has_users => {
                let gaussian = gaussians[0].to_gaussian()?;
                let build = Box::new(move |receiver: &_| {
                    baseline.prepare((array, &gaussian), receiver, config)
                });
                let form = self.for_one_user(&gaussians[0], config, build)?;
                return Ok(StationEstimator { station: self.clone(), models, form });
            }
            _ => {
                let reason = format!(
                    "{baseline} serves one narrowband user on its own pilots; here there are bls and scov"
                );
                return Err(Error::invalid("estimator", reason));
            }
        };
        Ok(StationEstimator {
            station: self.clone(),
            form: self.looped(estimator, &gaussians, config)?,
            models,
        })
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

    fn for_one_user(&self, model: &Model, config: EstimatorConfig, build: Build) -> Result<Form> {
        let mut grid = SnrGrid::new(&self.uplink, build)?;
        if self.design.infers_snr {
            grid = grid.inferring(&*model.as_mixture("inferring the SNR")?, config)?;
        }
        Ok(Form::OneUser(Box::new(grid)))
    }
}

/// The one network that serves all users of a grid.
fn wideband(models: &[Arc<Model>]) -> Result<&WidebandNetwork> {
    if !models.iter().all(|model| Arc::ptr_eq(model, &models[0])) {
        return Err(Error::invalid("models", "with a pilot grid, one model serves all users"));
    }
    let reason = || format!("it is a {}, but a pilot grid needs kind=wideband", models[0].kind());
    models[0].wideband().ok_or_else(|| Error::invalid("model", reason()))
}

fn user_priors(models: &[Arc<Model>], config: EstimatorConfig) -> Result<Vec<UserPrior>> {
    let mut priors: Vec<UserPrior> = Vec::new();
    for model in models {
        if let Some(earlier) =
            models[..priors.len()].iter().position(|other| Arc::ptr_eq(other, model))
        {
            priors.push(priors[earlier].clone());
            continue;
        }
        let mut prior = UserPrior::new(model.denoiser(config)?);
        // A dense covariance would outweigh a compact model of a large array.
        if model.geometry().antennas() <= Probes::MOST_ANTENNAS
            && let Ok(gaussian) = model.to_gaussian()
        {
            prior = prior.with_overall(&gaussian)?;
        }
        // Without probes, draws from the prior still show where the loop itself fails.
        if model.probes() > 0 || !model.kind().is_network() {
            prior = prior.with_probes(model.typical_channels()?)?;
        }
        priors.push(prior);
    }
    Ok(priors)
}
