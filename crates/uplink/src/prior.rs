//! What is known of one user.

use std::sync::Arc;

use qchest_core::{Denoiser, Error, Result, Samples, internal::check};
use qchest_quant::Gaussian;

/// One user's prior. Clones share it.
#[derive(Clone)]
pub struct UserPrior {
    pub(crate) denoiser: Arc<dyn Denoiser>,
    /// The overall covariance, with its own denoiser.
    pub(crate) overall: Option<(Arc<Gaussian>, Arc<dyn Denoiser>)>,
    pub(crate) probes: Option<Arc<Samples>>,
}

impl UserPrior {
    /// The prior with this denoiser.
    pub fn new(denoiser: Arc<dyn Denoiser>) -> Self {
        Self { denoiser, overall: None, probes: None }
    }

    /// One Gaussian, with its covariance and its probes.
    pub fn gaussian(gaussian: &Gaussian) -> Result<Self> {
        let denoiser: Arc<dyn Denoiser> = Arc::new(gaussian.denoiser()?);
        let overall = Some((Arc::new(gaussian.clone()), denoiser.clone()));
        Ok(Self { denoiser, overall, probes: gaussian.probe_channels()?.map(Arc::new) })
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

    /// One for each user, from one for each or one for all.
    pub(crate) fn for_each(priors: &[Self], users: usize) -> Result<Vec<Self>> {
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
        Ok(priors.iter().cycle().take(users).cloned().collect())
    }
}
