//! What is known of the channels on a grid, before a slot is seen.

use std::sync::Arc;

use qchest_core::{Complex32, Error, Result};
use qchest_neural::{SitePriors, WidebandNetwork};
use qchest_wideband::{Covariances, Start, Told, WidebandPrior};

/// What is known of the channels on a grid. Not part of the public interface.
#[derive(Clone, Default)]
pub struct GridPriors {
    /// One that has delays of its own, and serves the users who keep to those.
    pub site: Option<Arc<dyn WidebandPrior>>,
    /// One that serves any delays. Without it there is no survey, and the site's serves all.
    pub general: Option<Arc<dyn WidebandPrior>>,
    /// A site's second moments. Their LMMSE is blended with the general prior's estimate, or else serves alone.
    pub covariances: Option<Arc<Covariances>>,
    /// Whether each user's channel is wanted as it is learnt from, with the survey.
    pub wants_views: bool,
    /// What is known of the users. Its noise gives only the antennas' shares of the station's; without it, none is known.
    pub told: Told,
    /// What other pilots have shown of a lone user, with the variance of its noise. There is then no survey.
    pub start: Option<(Start, f32)>,
}

impl GridPriors {
    /// All that a site's model brings, with nothing told.
    pub fn of_site(network: &WidebandNetwork) -> Result<Self> {
        let SitePriors { general, of_profile, covariances } = network.priors()?;
        let site = of_profile.map(|[own, _]| own);
        Ok(Self { site, general: Some(general), covariances, ..Self::default() })
    }

    /// Those of its Kronecker LMMSE.
    pub fn linear_of_site(network: &WidebandNetwork) -> Result<Self> {
        let SitePriors { of_profile, covariances, .. } = network.priors()?;
        Ok(Self { site: of_profile.map(|[_, linear]| linear), covariances, ..Self::default() })
    }

    /// Checks that they suit a grid of so many subcarriers.
    pub(crate) fn check(&self, given: usize) -> Result<()> {
        let of_profile = self.site.as_ref().and_then(|site| site.delays());
        let trained = self.covariances.as_ref().map(|site| site.subcarriers());
        match trained.or(of_profile.map(|delays| delays.subcarriers())) {
            Some(trained) if trained != given => Err(Error::invalid(
                "pilot grid",
                format!(
                    "it has {given} subcarriers, but the model was trained on {trained}; both count the whole FFT, with its guard carriers"
                ),
            )),
            _ => Ok(()),
        }
    }

    /// The hardware's gain on each subcarrier, or none.
    pub(crate) fn ripple(&self) -> &[Complex32] {
        self.covariances.as_ref().map_or(&[], |site| &site.ripple)
    }
}
