//! Models and baselines that are prepared for a station.

use std::sync::Arc;

use qchest_core::{
    Complex32, Estimator, Matrix, Progress, SampleSource, SampleView, Samples, Seed,
    internal::{Quiet, stream},
};
use qchest_quant::{EstimatorConfig, MatrixReceiver, Method, Prepared, internal::Probes};
use qchest_uplink::{
    Conditions, OfdmEstimator, UplinkEstimator, UserEstimates, UserPrior, shuffled,
};

use super::{
    Station, ofdm,
    snr::{Build, SnrGrid},
    users_snr::UsersSnr,
};
use crate::{Advice, Baseline, Error, Model, Result, check::Trial};

/// Rows of each kind that [`StationEstimator::check`] compares.
const CHECKED: usize = 128;

/// What a [`StationEstimator`] finds.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct StationEstimates {
    /// (T, U·N), each user in the units of its model. With a pilot grid, rows are as [`Station`] says.
    pub channels: Samples,
    /// (T, U) expected squared errors per antenna, if they were asked for and there is a prior. With a pilot
    /// grid there is one for each N entries of the channels.
    pub variances: Vec<f32>,
    /// (T) SNRs in dB, if they were inferred.
    pub snrs_db: Vec<f32>,
}

/// Turns a [`Station`]'s observations into estimates. Threads can share it.
pub struct StationEstimator {
    station: Station,
    /// One for all users, or one for each.
    models: Vec<Arc<Model>>,
    form: Form,
}

enum Form {
    /// With what infers the SNR, if it is unknown.
    Users(Box<UplinkEstimator>, Option<Box<UsersSnr>>),
    Ofdm(Box<OfdmEstimator>),
    OneUser(Box<SnrGrid>),
    Matrix(Prepared),
    /// Least squares behind a matrix, with the channels' covariance.
    Inverse(MatrixReceiver, Matrix),
}

impl Station {
    /// Prepares one model for all users, or one for each. With several users, [`Method::Bussgang`] is the
    /// loop's first pass and [`Method::Ep`] the whole.
    pub fn prepare(&self, models: &[&Model], config: EstimatorConfig) -> Result<StationEstimator> {
        let models = self.shared(models)?;
        let first = models[0].clone();
        let form = if let Some(grid) = &self.grid {
            Form::Ofdm(Box::new(self.on_ofdm(grid, None, &models, config)?))
        } else if let Some(network) = first.wideband() {
            return Err(network.refusal().into());
        } else if self.design.users.is_some() {
            let priors = user_priors(&models, config)?;
            self.for_users(
                self.uplink.prepare(&priors, config, self.conditions())?,
                &models,
                config,
            )?
        } else if let Some(receiver) = &self.matrix {
            Form::Matrix(
                first
                    .as_mixture("an observation matrix or a noise covariance")?
                    .prepare_matrix(receiver, config)?,
            )
        } else {
            self.on_grid(
                &models[0],
                config,
                Box::new(move |receiver| Ok(Box::new(first.prepare(receiver, config)?))),
            )?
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
        let shared = self.shared(models)?;
        if let Some(grid) = &self.grid {
            let form = Form::Ofdm(Box::new(self.on_ofdm(grid, Some(baseline), &shared, config)?));
            return Ok(StationEstimator { station: self.clone(), models: shared, form });
        }
        let gaussians = models
            .iter()
            .map(|model| Ok(model.to_gaussian()?.into()))
            .collect::<Result<Vec<Model>>>()?;
        let gaussians: Vec<&Model> = gaussians.iter().collect();
        let models = self.shared(&gaussians)?;
        let first = models[0].clone();
        let has_users = self.design.users.is_some();
        let form = match baseline {
            Baseline::Scov if has_users && config.method == Method::Bussgang => self.for_users(
                self.uplink.linear(&user_priors(&models, config)?, config, self.conditions())?,
                &models,
                config,
            )?,
            Baseline::Scov => return self.prepare(&gaussians, config),
            Baseline::Bls if has_users => self.for_users(
                self.uplink.least_squares(first.geometry().antennas())?,
                &models,
                config,
            )?,
            Baseline::Bls if let Some(receiver) = &self.matrix => {
                Form::Inverse(receiver.clone(), first.to_gaussian()?.covariance().clone())
            }
            Baseline::Bls => self.on_grid(
                &models[0],
                config,
                Box::new(move |receiver| first.baseline(baseline, receiver, config)),
            )?,
            _ => {
                let reason = format!(
                    "{baseline} serves one user at one known SNR; here there are bls and scov"
                );
                return Err(Error::invalid("estimator", reason));
            }
        };
        Ok(StationEstimator { station: self.clone(), models, form })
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

    fn for_users(
        &self,
        estimator: UplinkEstimator,
        models: &[Arc<Model>],
        config: EstimatorConfig,
    ) -> Result<Form> {
        let inference = self
            .design
            .infers_snr
            .then(|| UsersSnr::new(&self.uplink, models, config).map(Box::new));
        Ok(Form::Users(Box::new(estimator), inference.transpose()?))
    }

    fn on_grid(&self, model: &Model, config: EstimatorConfig, build: Build) -> Result<Form> {
        let mut grid = SnrGrid::new(&self.uplink, model.geometry().antennas(), build)?;
        if self.design.infers_snr {
            grid = grid.inferring(&*model.as_mixture("inferring the SNR")?, config)?;
        }
        Ok(Form::OneUser(Box::new(grid)))
    }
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

impl StationEstimator {
    /// The station that it was prepared for.
    pub fn station(&self) -> &Station {
        &self.station
    }

    /// The number of antennas, N.
    pub fn antennas(&self) -> usize {
        self.models[0].geometry().antennas()
    }

    /// A note if the guard has held the loop of several users back, or a warning on a pilot grid.
    pub fn advice(&self, config: EstimatorConfig) -> Option<Advice> {
        let Form::Users(estimator, _) = &self.form else { return self.station.advice_on_grid() };
        Advice::on_share(estimator.ep_share(), config)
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

    fn run(
        &self,
        observations: &SampleView,
        conditions: Conditions,
        with_variances: bool,
        progress: &dyn Progress,
    ) -> Result<StationEstimates> {
        let (station, count) = (&self.station, observations.count());
        let (users, pilots, outputs) =
            (station.users(), station.pilots(), station.outputs(self.antennas()));
        station.check_conditions(conditions, count)?;
        // A slot is a block by itself.
        if let Form::Ofdm(_) = self.form {
            return self.of_block(observations, conditions, with_variances, progress);
        }
        if observations.width() != pilots * outputs {
            let reason = format!(
                "a row has {} entries, but {pilots} pilot(s) on {outputs} ADCs make {}",
                observations.width(),
                pilots * outputs
            );
            return Err(Error::invalid("observations", reason));
        }
        let (mut variances, mut snrs_db) = (Vec::new(), Vec::new());
        let width = users * self.antennas();
        let channels = stream::gather("the estimates", 0..count, width, progress, |rows| {
            let (block, conditions) =
                (observations.read(rows.clone())?, conditions.of_rows(rows, users));
            let found = self.of_block(&block, conditions, with_variances, &Quiet(progress))?;
            variances.extend(found.variances.into_iter().filter(|_| with_variances));
            snrs_db.extend(found.snrs_db);
            Ok::<_, Error>(found.channels)
        })?;
        Ok(StationEstimates { channels, variances, snrs_db })
    }

    fn of_block(
        &self,
        observations: &SampleView,
        conditions: Conditions,
        with_variances: bool,
        progress: &dyn Progress,
    ) -> Result<StationEstimates> {
        let labels = || self.station.uplink.common_labels(observations, conditions);
        let (channels, variances) = match &self.form {
            Form::Users(estimator, Some(inference)) => {
                let labels = labels()?;
                let snrs_db = inference.infer(&labels.view(), progress)?;
                let UserEstimates { channels, variances, .. } = estimator.estimate(
                    &labels.view(),
                    Conditions::new(Some(&snrs_db), None),
                    progress,
                )?;
                return Ok(StationEstimates { channels, variances, snrs_db });
            }
            Form::Users(estimator, None) => {
                let UserEstimates { channels, variances, .. } =
                    estimator.estimate(observations, conditions, progress)?;
                (channels, variances)
            }
            Form::Ofdm(estimator) => {
                let UserEstimates { channels, variances, .. } =
                    estimator.estimate(observations, conditions, with_variances, progress)?;
                (channels, variances)
            }
            Form::OneUser(grid) => {
                return grid.estimate(
                    &labels()?.view(),
                    conditions.snrs_db,
                    with_variances,
                    progress,
                );
            }
            Form::Matrix(estimator) => {
                let mut means = vec![Complex32::ZERO; observations.count() * self.antennas()];
                let mut variances = vec![0.0; observations.count()];
                estimator.estimate_into(
                    &labels()?.view(),
                    &mut means,
                    Some(&mut variances),
                    progress,
                )?;
                (Samples::new(means, self.antennas())?, variances)
            }
            Form::Inverse(receiver, covariance) => {
                (receiver.least_squares(covariance, &labels()?.view())?, Vec::new())
            }
        };
        Ok(StationEstimates { channels, variances, snrs_db: Vec::new() })
    }

    /// Checks the first of these observations as [`Model::check`] does. With a pilot grid, it refuses those
    /// that do not fit the model's delays.
    pub fn check(
        &self,
        observations: &SampleView,
        conditions: Conditions,
    ) -> Result<Option<Advice>> {
        let (station, users) = (&self.station, self.station.users());
        if let Form::Ofdm(estimator) = &self.form {
            return ofdm::check((estimator, &self.models[0]), observations, conditions, users);
        }
        let (given, conditions) =
            (observations.read(0..CHECKED)?, conditions.of_rows(0..CHECKED, users));
        let count = given.count();
        let inferred = self.estimate(&given, conditions, &())?.snrs_db;
        if count == 0 {
            return Ok(None);
        }
        let mut conditions = conditions;
        if !inferred.is_empty() {
            conditions.snrs_db = Some(&inferred);
        }
        let [snrs, powers] = conditions.pick((0..CHECKED).map(|t| t % count), users);
        let conditions = Conditions::new(snrs.as_deref(), powers.as_deref());

        let typical =
            self.models.iter().map(|model| model.typical_channels()).collect::<Result<Vec<_>>>()?;
        let channels = shuffled(&typical.iter().cycle().take(users).collect::<Vec<_>>(), CHECKED)?;
        let simulated =
            station.observe(&channels, conditions, 0, Seed::default().named("check"), &())?;
        let own = |rows: &SampleView| conditions.of_rows(0..rows.count(), users);
        let labels = |rows: &SampleView| station.uplink.common_labels(rows, own(rows));
        let explain = |rows: &Samples| {
            let rows = rows.view();
            station.mix(&self.estimate(&rows, own(&rows), &())?.channels.view(), own(&rows))
        };
        let trial = Trial {
            given: &labels(&given)?,
            simulated: &labels(&simulated.view())?,
            explain: &explain,
        };
        trial.judge(
            station.uplink.quantizer(),
            station.pilots(),
            self.models.iter().any(|model| model.has_path_loss()),
        )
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
