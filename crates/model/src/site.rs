//! What a site's model brings to a grid.

use qchest_neural::{SitePriors, WidebandNetwork};
use qchest_uplink::GridPriors;

use crate::Result;

/// All of it, with nothing told.
pub(crate) fn priors(network: &WidebandNetwork) -> Result<GridPriors> {
    let SitePriors { general, of_profile, covariances } = network.priors()?;
    Ok(GridPriors {
        site: of_profile.map(|[own, _]| own),
        general: Some(general),
        covariances,
        ..GridPriors::default()
    })
}

/// Those of its Kronecker LMMSE.
pub(crate) fn linear_priors(network: &WidebandNetwork) -> Result<GridPriors> {
    let SitePriors { of_profile, covariances, .. } = network.priors()?;
    Ok(GridPriors {
        site: of_profile.map(|[_, kronecker]| kronecker),
        covariances,
        ..GridPriors::default()
    })
}
