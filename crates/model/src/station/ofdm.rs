//! A station with a pilot grid.

use std::sync::Arc;

use qchest_core::{SampleSource, SampleView, Samples};
use qchest_quant::{EstimatorConfig, internal::WidebandPrior};
use qchest_uplink::{Conditions, Misfit, OfdmEstimator, PilotGrid};

use super::Station;
use crate::{Advice, Baseline, Error, Model, Result};

/// Rates are means over so many resource elements of each slot.
pub(super) const RATED: usize = 8;
/// A check looks at about so many channels.
const CHECKED: usize = 32;
/// From so many channels on, a misfit is no chance.
const CERTAIN: usize = 8;
/// Pilots that are more peaky than this draw a warning, with ADCs of up to so many bits.
const PEAKY: (f64, u8) = (8.0, 8);

impl Station {
    /// A warning if the ADCs cannot follow the pilots.
    pub(crate) fn advice_on_grid(&self) -> Option<Advice> {
        let is_coarse = self.uplink.quantizer().bits().finite().is_some_and(|bits| bits <= PEAKY.1);
        (is_coarse && self.design().grid.as_ref()?.peakiness() > PEAKY.0)
            .then_some(Advice::PeakyPilots)
    }

    /// A model's estimator, or a baseline with what the model knows of its training set.
    pub(super) fn on_ofdm(
        &self,
        grid: &PilotGrid,
        baseline: Option<Baseline>,
        models: &[Arc<Model>],
        config: EstimatorConfig,
    ) -> Result<OfdmEstimator> {
        if !models.iter().all(|model| Arc::ptr_eq(model, &models[0])) {
            return Err(Error::invalid("models", "with a pilot grid, one model serves all users"));
        }
        let network = models[0].wideband().ok_or_else(|| {
            Error::invalid(
                "model",
                format!("it is a {}, but a pilot grid needs kind=wideband", models[0].kind()),
            )
        })?;
        let kronecker = || Arc::new(network.kronecker().clone()) as Arc<dyn WidebandPrior>;
        Ok(match baseline {
            None => OfdmEstimator::new(&self.uplink, grid, Arc::new(network.clone()), config)?,
            Some(Baseline::Scov) => OfdmEstimator::new(&self.uplink, grid, kronecker(), config)?,
            Some(Baseline::Bls) => {
                OfdmEstimator::least_squares(&self.uplink, grid, kronecker(), config)?
            }
            Some(other) => {
                let reason = format!(
                    "{other} is narrowband; here there are bls, which is interpolated, and scov, the Kronecker LMMSE"
                );
                return Err(Error::invalid("estimator", reason));
            }
        })
    }
}

/// Refuses observations whose pilots mostly lie where the model has no delays. A few of them draw a warning.
pub(super) fn check(
    (estimator, model): (&OfdmEstimator, &Model),
    observations: &SampleView,
    conditions: Conditions,
    users: usize,
) -> Result<Option<Advice>> {
    let given = observations.read(0..CHECKED.div_ceil(users))?;
    let Misfit { signal, stray, noise, values } =
        estimator.misfit(&given, conditions.of_rows(0..given.count(), users))?;
    // The noise is known only roughly, and its energy varies by chance.
    let doubt = noise * (0.1 + 5.0 / values.max(1.0).sqrt());
    if stray <= 0.5 * signal.max(0.0) + doubt {
        return Ok(None);
    }
    let [first, last] = model.wideband().map_or([0.0; 2], |network| network.delay_range());
    let advice = Advice::StrayDelays { share: (stray / signal).clamp(0.0, 1.0), first, last };
    if given.count() * users >= CERTAIN {
        return Err(Error::invalid("observations", advice.to_string()));
    }
    Ok(Some(advice))
}

/// [`RATED`] rows of (U·N) for each of these slots of channels.
pub(super) fn some_elements(grid: &PilotGrid, slots: &SampleView) -> Result<Samples> {
    let (users, snapshots, subcarriers) = (grid.users(), grid.snapshots(), grid.subcarriers());
    let antennas = slots.width() / (users * snapshots * subcarriers);
    let spread = |index: usize, count: usize| (2 * index + 1) * count / (2 * RATED);
    let mut values = Vec::new();
    for slot in slots.rows() {
        for index in 0..RATED {
            let element = spread(index, snapshots) * subcarriers + spread(index, subcarriers);
            slot.chunks_exact(slot.len() / users)
                .for_each(|own| values.extend(&own[element * antennas..][..antennas]));
        }
    }
    Ok(Samples::new(values, users * antennas)?)
}
