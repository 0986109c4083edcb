//! Preparing priors and baselines for each front end, with the rehearsal that sets their guards.

use std::sync::Arc;

use qchest_core::{
    Error, Matrix, Result,
    internal::{check, linalg},
    limits::MAX_ANTENNAS,
};
use qchest_quant::{
    EstimatorConfig, MatrixReceiver, Method, Prepared,
    internal::{Guard, Outcome, Rehearsal},
};

use crate::{
    Conditions, ObservationMatrix, Uplink, UplinkEstimator, UserPrior, Vectors,
    dense::Dense,
    estimator::{Linear, Tile, Worker},
    front_end::BothWays,
    passing::{Extent, Room},
    probes::{Probes, REHEARSED_ROWS},
    setting::Setting,
};

/// Antennas are about alike if none is further than this share from their mean power, which is about 1 dB.
const ALIKE_WITHIN: f64 = 0.25;

impl Uplink {
    /// Prepares the loop for one prior that all users share, or one for each. [`Method::Bussgang`] is its
    /// first pass, and [`Method::Ep`] the whole. If rows will have conditions of their own, give some
    /// `typical` ones for the guard to try.
    pub fn prepare(
        &self,
        priors: &[UserPrior],
        config: EstimatorConfig,
        typical: Conditions,
    ) -> Result<UplinkEstimator> {
        let priors = UserPrior::for_each(priors, self)?;
        let mut estimator = self.under(Arc::new(self.pilots.clone()), &priors, config)?;
        // Where pilots overlap, a user's prior may claim another's channel. And where antennas differ
        // in power or in their ADCs, their distortion is not white.
        let may_lose = !self.pilots.is_orthogonal
            || estimator.setting.profile.len() > 1
            || self.adcs.is_some();
        if may_lose && config.guard_ep && priors.iter().all(|prior| prior.probes.is_some()) {
            estimator.linear = joint(&estimator.setting, &priors, typical)?;
        }
        estimator.rehearsed(&priors, typical, config.guard_ep)
    }

    /// The Bussgang LMMSE estimator of Li et al. (2017), under the priors' overall covariances. Above 2,048
    /// entries a row, and for rows with conditions of their own, it takes the distortion to be white.
    pub fn linear(
        &self,
        priors: &[UserPrior],
        config: EstimatorConfig,
        typical: Conditions,
    ) -> Result<UplinkEstimator> {
        let priors = UserPrior::for_each(priors, self)?;
        let estimator = self.under(Arc::new(self.pilots.clone()), &priors, config)?;
        let lack = || {
            Error::Unsupported("the linear estimator needs every user's overall covariance".into())
        };
        let linear = joint(&estimator.setting, &priors, typical)?.ok_or_else(lack)?;
        Ok(UplinkEstimator { linear: Some(linear), extent: None, ..estimator })
    }

    /// Bussgang least squares, for so many antennas.
    pub fn least_squares(&self, antennas: usize) -> Result<UplinkEstimator> {
        let front_end = Arc::new(self.pilots.clone());
        check::count("number of antennas", antennas, MAX_ANTENNAS)?;
        let powers = vec![self.power; self.pilots.users()];
        Ok(self.bare(front_end, antennas, powers, EstimatorConfig::default())?.into_least_squares())
    }

    /// The loop behind an observation matrix, whose mean gain is this uplink's one pilot. Its guard falls back on
    /// `linear`, the prior's own estimator for that receiver.
    #[doc(hidden)]
    pub fn prepare_matrix(
        &self,
        front_end: &Arc<ObservationMatrix>,
        prior: &[UserPrior],
        linear: Option<Prepared>,
        config: EstimatorConfig,
    ) -> Result<UplinkEstimator> {
        let mut estimator = self.under(front_end.clone(), prior, config)?;
        estimator.linear = linear.filter(|_| config.guard_ep).map(Linear::Own);
        let white =
            || linalg::zeros(estimator.antennas(), estimator.antennas()).shifted(self.power);
        let covariance = prior[0]
            .overall
            .as_ref()
            .map_or_else(white, |(gaussian, _)| gaussian.covariance().clone());
        estimator.setting.profile = self.shares_of_adcs(&front_end.receiver, &covariance);
        estimator.rehearsed(prior, Conditions::default(), config.guard_ep)
    }

    /// The loop under one denoiser for each user.
    fn under(
        &self,
        front_end: Arc<dyn BothWays>,
        priors: &[UserPrior],
        config: EstimatorConfig,
    ) -> Result<UplinkEstimator> {
        let powers = priors.iter().map(|prior| prior.denoiser.power()).collect();
        let mut estimator = self.bare(front_end, priors[0].denoiser.antennas(), powers, config)?;
        estimator.priors = priors.iter().map(|prior| prior.denoiser.clone()).collect();
        estimator.setting.profile = uneven_profile(priors).unwrap_or(vec![1.0]);
        estimator.setting.has_path_loss = priors.iter().any(|prior| prior.has_path_loss);
        Ok(estimator)
    }

    /// The loop with no prior yet, and guards that hold nothing back.
    fn bare(
        &self,
        front_end: Arc<dyn BothWays>,
        antennas: usize,
        powers: Vec<f64>,
        config: EstimatorConfig,
    ) -> Result<UplinkEstimator> {
        front_end.check(antennas)?;
        self.adcs.iter().try_for_each(|adcs| adcs.check_count(front_end.outputs(antennas)[1]))?;
        Ok(UplinkEstimator {
            guards: vec![Guard { shares: vec![1.0], variance_factor: 1.0 }; powers.len()],
            setting: Setting::new(self, antennas, powers, config)?,
            front_end,
            priors: Vec::new(),
            extent: Some(match config.method {
                Method::Ep => Extent::Whole,
                // One pass cannot weigh antennas whose ADCs differ.
                _ if self.adcs.is_some() => Extent::Linear,
                _ => Extent::FirstPass,
            }),
            probes: None,
            data_guards: Default::default(),
            linear: None,
        })
    }

    /// Each ADC's share of the mean power behind a matrix, for channels of this covariance.
    fn shares_of_adcs(&self, receiver: &MatrixReceiver, covariance: &Matrix) -> Vec<f64> {
        let matrix = receiver.matrix();
        let signals =
            linalg::product(&linalg::product(matrix, covariance), &linalg::adjoint(matrix));
        let expected = self.pilots.user_power(0) * covariance.trace() / covariance.rows() as f64;
        (0..matrix.rows()).map(|m| signals[(m, m)].re.max(0.0) / expected).collect()
    }
}

/// Each antenna's share of the users' mean power, if it is known and they are not about alike.
fn uneven_profile(priors: &[UserPrior]) -> Option<Vec<f64>> {
    let mut profile = vec![0.0; priors[0].denoiser.antennas()];
    for prior in priors {
        let (gaussian, _) = prior.overall.as_ref()?;
        for (n, share) in profile.iter_mut().enumerate() {
            *share += gaussian.covariance()[(n, n)].re.max(0.0)
                / (gaussian.power() * priors.len() as f64);
        }
    }
    profile.iter().any(|share| (share - 1.0).abs() > ALIKE_WITHIN).then_some(profile)
}

/// The joint linear estimator, if all users have an overall covariance.
fn joint(setting: &Setting, priors: &[UserPrior], typical: Conditions) -> Result<Option<Linear>> {
    let overall: Option<Vec<_>> = priors.iter().map(|prior| prior.overall.as_ref()).collect();
    let Some(overall) = overall else { return Ok(None) };
    let gaussians: Vec<_> = overall.iter().map(|(gaussian, _)| &**gaussian).collect();
    let is_plain = setting.uplink.adcs.is_none() && setting.snapshots() == 1;
    let is_dense = is_plain && typical == Conditions::default();
    let dense = if is_dense { Dense::new(setting, &gaussians)? } else { None };
    let denoisers = overall.iter().map(|(_, denoiser)| denoiser.clone()).collect();
    Ok(Some(Linear::Joint(dense, denoisers)))
}

impl UplinkEstimator {
    /// Least squares behind the same front end.
    #[doc(hidden)]
    pub fn into_least_squares(self) -> Self {
        Self { extent: Some(Extent::LeastSquares), linear: None, ..self }
    }

    /// With the guards that the probes call for, if every user has some. Unless it `holds_back`, they only scale the
    /// variances.
    fn rehearsed(
        mut self,
        priors: &[UserPrior],
        typical: Conditions,
        holds_back: bool,
    ) -> Result<Self> {
        let vectors = self.setting.uplink.vectors;
        let (Some(probes), users) = (Probes::of(priors, vectors, typical)?, priors.len()) else {
            return Ok(Self { linear: None, ..self });
        };
        // A row of several vectors says more, and costs more.
        let rows = REHEARSED_ROWS / vectors.counts()[0].isqrt();
        let (channels, conditions) =
            (probes.channels(rows, vectors)?, probes.conditions(rows, users));
        let rehearsal = Rehearsal::new((&channels, users), 1, |channels, seed| {
            let uplink = self.setting.uplink.clone().with_vectors(vectors.seen());
            uplink.through(&*self.front_end, (&channels.view(), 0), conditions, Some(seed))
        })?;

        let is_whole = self.extent == Some(Extent::Whole);
        let mut ladder = Vec::from_iter(self.linear.as_ref().map(|_| None));
        ladder.extend((is_whole && holds_back).then_some(Some(Extent::FirstPass)));
        ladder.push(self.extent);
        let run = |&extent: &Option<Extent>| {
            let rung =
                |worker: &mut Worker, tile: Tile, room: Room| self.rung(extent, worker, tile, room);
            let found =
                self.map_tiles(&rehearsal.observations.view(), conditions, true, &(), rung)?;
            Ok(as_seen(found, vectors, self.antennas()))
        };
        self.guards = rehearsal.judge(&ladder.iter().map(run).collect::<Result<Vec<_>>>()?, true);
        if self.linear.is_some() && self.guards.iter().all(|guard| guard.shares[1..].contains(&1.0))
        {
            self.linear = None;
        }
        Ok(Self { probes: Some(probes), ..self })
    }
}

/// Without the snapshots ahead, and with one variance for all others.
fn as_seen(found: Outcome, vectors: Vectors, antennas: usize) -> Outcome {
    let [seen, all] = vectors.snapshots();
    let means = found.means.chunks_exact(all * antennas).flat_map(|own| &own[..seen * antennas]);
    let mean = |own: &[f32]| own[..seen].iter().sum::<f32>() / seen as f32;
    Outcome {
        means: means.copied().collect(),
        variances: found.variances.chunks_exact(all).map(mean).collect(),
    }
}
