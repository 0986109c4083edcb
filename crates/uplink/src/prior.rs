//! What is known of one user.

use std::sync::Arc;

use qchest_core::{Denoiser, Error, Result, Samples, internal::check};
use qchest_quant::Gaussian;

use crate::{Uplink, Vectors, tracks::Tracks};

/// One user's prior. Clones share it.
#[derive(Clone)]
pub struct UserPrior {
    pub(crate) denoiser: Arc<dyn Denoiser>,
    /// The overall covariance, with its own denoiser.
    pub(crate) overall: Option<(Arc<Gaussian>, Arc<dyn Denoiser>)>,
    /// Rows of one channel, or of as many draws of a user's prior as it has vectors that are seen.
    pub(crate) probes: Option<Arc<Samples>>,
    /// Whether the denoiser takes all antennas of a user together by itself.
    knows_arrays: bool,
    pub(crate) has_path_loss: bool,
}

impl UserPrior {
    /// The prior with this denoiser.
    pub fn new(denoiser: Arc<dyn Denoiser>) -> Self {
        Self { denoiser, overall: None, probes: None, knows_arrays: false, has_path_loss: false }
    }

    /// The same for one whose kernel takes its rows as the antennas of one user after another.
    #[doc(hidden)]
    pub fn of_arrays(denoiser: Arc<dyn Denoiser>) -> Self {
        Self { knows_arrays: true, ..Self::new(denoiser) }
    }

    /// For channels whose powers differ widely.
    #[doc(hidden)]
    pub fn with_path_loss(self) -> Self {
        Self { has_path_loss: true, ..self }
    }

    /// With rows of probes that each hold several draws of one user's prior.
    #[doc(hidden)]
    pub fn with_draws(self, draws: Samples) -> Self {
        Self { probes: Some(Arc::new(draws)), ..self }
    }

    /// One Gaussian, with its covariance and its probes.
    pub fn gaussian(gaussian: &Gaussian) -> Result<Self> {
        let denoiser: Arc<dyn Denoiser> = Arc::new(gaussian.denoiser()?);
        let overall = Some((Arc::new(gaussian.clone()), denoiser.clone()));
        Ok(Self {
            overall,
            probes: gaussian.probe_channels()?.map(Arc::new),
            ..Self::new(denoiser)
        })
    }

    /// With the covariance of all its channels. If every user has one, overlapping pilots never do worse
    /// than under the linear estimator.
    pub fn with_overall(self, gaussian: &Gaussian) -> Result<Self> {
        check::length(
            "the size of the overall covariance",
            self.denoiser.antennas(),
            gaussian.covariance().rows(),
        )?;
        Ok(Self { overall: Self::gaussian(gaussian)?.overall, ..self })
    }

    /// With a few hundred (T, N) channels that it was not fitted to. If every user has some, the loop is
    /// tried on them and held back where it does harm, and error variances are scaled to what they show.
    pub fn with_probes(self, channels: Samples) -> Result<Self> {
        check::length("the length of a probe channel", self.denoiser.antennas(), channels.width())?;
        Ok(Self { probes: (!channels.is_empty()).then(|| Arc::new(channels)), ..self })
    }

    /// One for each column of an uplink's pilots, from one for each user or one for all. They serve that uplink's vectors.
    pub(crate) fn for_each(priors: &[Self], uplink: &Uplink) -> Result<Vec<Self>> {
        let (vectors, users) = (uplink.vectors, uplink.pilots.users() / uplink.vectors.columns());
        if ![1, users].contains(&priors.len()) {
            let reason = format!(
                "there are {} for {users} users; give one for all, or one for each",
                priors.len()
            );
            return Err(Error::invalid("models", reason));
        }
        let antennas = priors[0].denoiser.antennas();
        check::count("number of antennas", antennas, qchest_core::limits::MAX_ANTENNAS)?;
        for prior in priors {
            check::length("each user's number of antennas", antennas, prior.denoiser.antennas())?;
            let ratio = prior.denoiser.power() / priors[0].denoiser.power();
            check::within("ratio of two users' channel powers", ratio, 1e-6, 1e6)?;
        }
        let (tracks, mut served) = (Tracks::for_any(vectors)?, Vec::<Self>::new());
        for (user, prior) in priors.iter().enumerate() {
            let mut own = prior.clone();
            match priors[..user]
                .iter()
                .position(|other| Arc::ptr_eq(&other.denoiser, &prior.denoiser))
            {
                Some(earlier) => own.denoiser = served[earlier].denoiser.clone(),
                None if prior.knows_arrays => {}
                None => own.denoiser = tracks(own.denoiser),
            }
            if let (Vectors::Snapshots { .. }, Some((_, overall))) = (vectors, &mut own.overall) {
                *overall = tracks(overall.clone());
            }
            served.push(own);
        }
        let of_users = served.into_iter().cycle().take(users);
        Ok(of_users.flat_map(|prior| vec![prior; vectors.columns()]).collect())
    }
}
