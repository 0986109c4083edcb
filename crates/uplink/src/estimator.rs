//! The estimators of several users.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use qchest_core::{
    Complex32, Denoiser, Error, Progress, Result, SampleSource, SampleView, Samples,
    internal::check, limits::MAX_ANTENNAS,
};
use qchest_quant::{EstimatorConfig, Method};
use rayon::prelude::*;

use crate::{
    Conditions, Uplink, UserPrior,
    dense::Dense,
    guard::Shares,
    passing::{Extent, Loop, Setting},
};

/// So many users' channels go through the loop together.
const CHANNELS: usize = 96;
/// Antennas are about alike if none is further than this from their mean power.
const UNEVEN: f64 = 0.25;

/// Estimates of all users.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct UserEstimates {
    /// (T, U·N): all antennas of the first user, then of the second, each in its own prior's units.
    pub channels: Samples,
    /// (T, U) expected squared errors per antenna. Least squares has none.
    pub variances: Vec<f32>,
}

/// Means and variances, row by row and user by user, in the units of a [`Setting`].
#[derive(Debug, Clone, Default)]
pub(crate) struct Found {
    pub(crate) means: Vec<Complex32>,
    pub(crate) variances: Vec<f32>,
}

impl Found {
    pub(crate) fn extend(&mut self, other: &Self) {
        self.means.extend(&other.means);
        self.variances.extend(&other.variances);
    }
}

/// The linear estimator under the users' overall covariances.
pub(crate) struct Linear {
    dense: Option<Dense>,
    /// For rows that `dense` does not serve.
    denoisers: Vec<Arc<dyn Denoiser>>,
}

/// The estimates that are blended.
#[derive(Default)]
pub(crate) struct Candidates {
    pub(crate) linear: Option<Found>,
    /// After the first pass, and after the last.
    pub(crate) passes: Option<[Found; 2]>,
}

/// Priors that are prepared for an [`Uplink`]. It is immutable, and can be shared between threads.
pub struct UplinkEstimator {
    pub(crate) setting: Setting,
    /// None for the baselines.
    denoisers: Vec<Arc<dyn Denoiser>>,
    pub(crate) extent: Extent,
    pub(crate) linear: Option<Linear>,
    pub(crate) shares: Vec<Shares>,
}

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
        let priors = UserPrior::for_each(priors, self.pilots.users())?;
        let mut estimator = self.bare(&priors, config)?;
        estimator.denoisers = priors.iter().map(|prior| prior.denoiser.clone()).collect();
        estimator.extent =
            if config.method == Method::Ep { Extent::Whole } else { Extent::FirstPass };
        let probes: Option<Vec<_>> = priors.iter().map(|prior| prior.probes.as_deref()).collect();
        if let Some(probes) = probes {
            // Where pilots overlap, a user's prior may claim another's channel. And where antennas differ
            // in power, their distortion is not white.
            let Setting { is_orthogonal, profile, .. } = &estimator.setting;
            if config.guard_ep && (!is_orthogonal || profile.len() > 1) {
                estimator.linear = Linear::new(&estimator.setting, &priors, typical)?;
            }
            estimator.rehearse(&probes, typical, config.guard_ep)?;
        }
        Ok(estimator)
    }

    /// The Bussgang LMMSE estimator of Li et al. (2017), under the priors' overall covariances. Above 2,048
    /// entries a row, and for rows with conditions of their own, it takes the distortion to be white.
    pub fn linear(
        &self,
        priors: &[UserPrior],
        config: EstimatorConfig,
        typical: Conditions,
    ) -> Result<UplinkEstimator> {
        let priors = UserPrior::for_each(priors, self.pilots.users())?;
        let mut estimator = self.bare(&priors, config)?;
        let linear = Linear::new(&estimator.setting, &priors, typical)?;
        let lack = || {
            Error::Unsupported("the linear estimator needs every user's overall covariance".into())
        };
        estimator.linear = Some(linear.ok_or_else(lack)?);
        Ok(estimator)
    }

    /// Bussgang least squares, for so many antennas.
    pub fn least_squares(&self, antennas: usize) -> Result<UplinkEstimator> {
        check::count("number of antennas", antennas, MAX_ANTENNAS)?;
        let powers = vec![self.power; self.pilots.users()];
        Ok(UplinkEstimator::new(Setting::new(self, antennas, powers, EstimatorConfig::default())?))
    }

    fn bare(&self, priors: &[UserPrior], config: EstimatorConfig) -> Result<UplinkEstimator> {
        let powers: Vec<f64> = priors.iter().map(|prior| prior.denoiser.power()).collect();
        check::within(
            "ratio of the model's power to the receiver's",
            powers[0] / self.power,
            1e-6,
            1e6,
        )?;
        let mut setting = Setting::new(self, priors[0].denoiser.antennas(), powers, config)?;
        if let Some(profile) = uneven_profile(priors) {
            setting.profile = profile;
        }
        Ok(UplinkEstimator::new(setting))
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
    profile.iter().any(|share| (share - 1.0).abs() > UNEVEN).then_some(profile)
}

impl Linear {
    fn new(setting: &Setting, priors: &[UserPrior], typical: Conditions) -> Result<Option<Self>> {
        let overall: Option<Vec<_>> = priors.iter().map(|prior| prior.overall.as_ref()).collect();
        let Some(overall) = overall else { return Ok(None) };
        let gaussians: Vec<_> = overall.iter().map(|(gaussian, _)| &**gaussian).collect();
        let is_steady = typical.rows(setting.users()).is_none();
        let dense = if is_steady { Dense::new(setting, &gaussians)? } else { None };
        Ok(Some(Self {
            dense,
            denoisers: overall.iter().map(|(_, denoiser)| denoiser.clone()).collect(),
        }))
    }
}

impl UplinkEstimator {
    fn new(setting: Setting) -> Self {
        let shares = vec![Shares::WHOLE; setting.users()];
        Self { setting, denoisers: Vec::new(), extent: Extent::FirstPass, linear: None, shares }
    }

    /// The number of antennas, N.
    pub fn antennas(&self) -> usize {
        self.setting.antennas
    }

    /// How far the guard lets estimates go towards the whole loop's, from 0 to 1, as a mean over users.
    pub fn ep_share(&self) -> f32 {
        let total: f32 = self.shares.iter().map(|shares| shares.last).sum();
        if self.extent == Extent::Whole { total / self.shares.len() as f32 } else { 0.0 }
    }

    /// Estimates all users from (T, P·N) observations, in parallel. `progress` counts rows, and can cancel.
    pub fn estimate(
        &self,
        observations: &SampleView,
        conditions: Conditions,
        progress: &dyn Progress,
    ) -> Result<UserEstimates> {
        let Setting { antennas, ref powers, .. } = self.setting;
        let mut all = Found::default();
        for tile in self.map_tiles(observations, conditions, progress, |found| self.blend(found))? {
            all.extend(&tile);
        }
        for (mean, power) in all.means.chunks_exact_mut(antennas).zip(powers.iter().cycle()) {
            mean.iter_mut().for_each(|h| *h *= power.sqrt() as f32);
        }
        for (variance, power) in all.variances.iter_mut().zip(powers.iter().cycle()) {
            *variance = ((f64::from(*variance) * power) as f32).min(f32::MAX);
        }
        let channels =
            Samples::new(all.means, powers.len() * antennas).map_err(|_| check::overflow())?;
        Ok(UserEstimates { channels, variances: all.variances })
    }

    /// Maps the candidates of a few rows at a time.
    pub(crate) fn map_tiles<T: Send>(
        &self,
        observations: &SampleView,
        conditions: Conditions,
        progress: &dyn Progress,
        map: impl Fn(Candidates) -> T + Sync,
    ) -> Result<Vec<T>> {
        let setting = &self.setting;
        let (users, width) = (setting.users(), setting.observation_len());
        if observations.width() != width {
            let reason = format!(
                "a row has {} entries, but {} pilots on {} antennas make {width}",
                observations.width(),
                setting.pilots.rows(),
                setting.antennas
            );
            return Err(Error::invalid("observations", reason));
        }
        let each = 48.0 * (observations.count() * users * setting.antennas) as f64;
        check::memory("the estimates", each)?;
        let mut labels = setting.uplink.common_labels(observations, conditions)?.into_vec();
        labels.iter_mut().for_each(|r| *r *= setting.link.input_scale);
        let dense = self.linear.as_ref().and_then(|linear| linear.dense.as_ref());
        let dense = dense.filter(|_| conditions.rows(users).is_none());
        let rows = if dense.is_some() { CHANNELS / 4 } else { CHANNELS.div_ceil(users) };
        let done = AtomicUsize::new(0);
        let workers = || {
            let linear = self.linear.as_ref().map(|linear| Loop::new(setting, &linear.denoisers));
            (Loop::new(setting, &self.denoisers), linear)
        };
        let tiles = labels.par_chunks(rows * width).enumerate().with_min_len(4);
        let of_tile = |(main, linear): &mut (Loop, Option<Loop>),
                       (index, tile): (usize, &[Complex32])| {
            progress.proceed()?;
            let conditions = conditions.of_rows(index * rows..(index + 1) * rows, users);
            let mut found = Candidates::default();
            if !self.denoisers.is_empty() {
                found.passes = Some(main.run(tile, conditions, self.extent)?);
            }
            found.linear = match (dense, linear) {
                (Some(dense), _) => Some(dense.run(setting, tile)),
                (None, Some(linear)) => {
                    linear.run(tile, conditions, Extent::Linear)?.into_iter().next_back()
                }
                (None, None) if found.passes.is_none() => {
                    Some(main.least_squares(tile, conditions)?)
                }
                (None, None) => None,
            };
            let count = tile.len() / width;
            progress.update(done.fetch_add(count, Relaxed) + count, observations.count(), "");
            Ok(map(found))
        };
        tiles.map_init(workers, of_tile).collect()
    }
}

impl std::fmt::Debug for UplinkEstimator {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("UplinkEstimator")
            .field("users", &self.shares.len())
            .field("ep_share", &self.ep_share())
            .finish_non_exhaustive()
    }
}
