//! The networks that name a spectrum over directions and delays for each wideband channel.

pub(crate) mod built_in;
pub(crate) mod output;
mod profiled;
mod stored;
pub(crate) mod tuned;

use std::sync::Arc;

use built_in::BuiltIn;
use profiled::Profiled;
use qchest_core::{Error, Geometry, Result, internal::check};
use qchest_wideband::{Array, Covariances, WidebandPrior};
use tuned::Tuned;

/// A site's prior on (F, N) channels. It has learnt from white noise, so it serves any quantizer, SNR, pilots and
/// number of users. It looks only at ratios to the noise, and so serves channels of any power.
///
/// A `Trainer` of the kind `wideband` makes one. A `SlotReceiver` uses it, and so does a `Station` with a pilot grid.
#[derive(Debug, Clone)]
pub struct WidebandNetwork {
    geometry: Geometry,
    spacing: Option<f64>,
    power: f64,
    form: Form,
}

#[derive(Debug, Clone)]
enum Form {
    Profiled(Arc<Profiled>),
    Tuned(Tuned),
}

/// What a site's model brings to a slot. Not part of the public interface.
pub struct SitePriors {
    /// The network for any delays.
    pub general: Arc<dyn WidebandPrior>,
    /// In format version 2, the network for the site's own delays, and the Kronecker prior on those.
    pub of_profile: Option<[Arc<dyn WidebandPrior>; 2]>,
    /// From version 3 on.
    pub covariances: Option<Arc<Covariances>>,
}

impl WidebandNetwork {
    fn new(geometry: Geometry, spacing: Option<f64>, power: f64, form: Form) -> Result<Self> {
        check::positive("channel power", power)?;
        spacing.map_or(Ok(()), |hertz| check::positive("subcarrier spacing", hertz))?;
        Ok(Self { geometry, spacing, power, form })
    }

    /// For channels of this mean `power`.
    #[doc(hidden)]
    pub fn of_tuned(tuned: Tuned, spacing: Option<f64>, power: f64) -> Result<Self> {
        check::length(
            "the size of the covariance",
            tuned.geometry.antennas(),
            tuned.covariances.over_antennas.rows(),
        )?;
        Self::new(tuned.geometry, spacing, power, Form::Tuned(tuned))
    }

    /// The array.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The number of subcarriers, F.
    pub fn subcarriers(&self) -> usize {
        match &self.form {
            Form::Profiled(network) => network.grid().subcarriers(),
            Form::Tuned(tuned) => tuned.covariances.subcarriers(),
        }
    }

    /// Their spacing in Hz, if it was known in training.
    pub fn spacing(&self) -> Option<f64> {
        self.spacing
    }

    /// The spacing that is `given`, which must equal its own, or else its own.
    #[doc(hidden)]
    pub fn spacing_or(&self, given: Option<f64>) -> Result<Option<f64>> {
        if let (Some(given), Some(own)) = (given, self.spacing)
            && (given / own - 1.0).abs() > 1e-3
        {
            let reason = format!(
                "it is {given} Hz, but the model's delays are those of {own} Hz; train a model for this band"
            );
            return Err(Error::invalid("subcarrier spacing", reason));
        }
        Ok(given.or(self.spacing))
    }

    /// The first and the last delay of its training set, in samples: F of them make a symbol.
    pub fn delay_range(&self) -> [f64; 2] {
        match &self.form {
            Form::Profiled(network) => network.grid().range(),
            Form::Tuned(tuned) => tuned.covariances.delay_range(),
        }
    }

    /// The subcarriers on which its training set had no channel, counted as that set stored them.
    pub fn null_carriers(&self) -> Vec<usize> {
        self.tuned().map_or(Vec::new(), |tuned| {
            let carriers = tuned.covariances.carriers();
            (0..carriers.are_used.len()).filter(|&f| !carriers.are_used[f]).collect()
        })
    }

    /// The training set's mean power per entry, to which SNRs refer.
    pub fn power(&self) -> f64 {
        self.power
    }

    /// The number of weights and biases, and of the real numbers in the site's covariances.
    pub fn parameters(&self) -> usize {
        match &self.form {
            Form::Profiled(network) => network.parameters.len(),
            Form::Tuned(tuned) => tuned.weights.parameters.len() + tuned.covariances.parameters(),
        }
    }

    /// From format version 3 on.
    #[doc(hidden)]
    pub fn tuned(&self) -> Option<&Tuned> {
        if let Form::Tuned(tuned) = &self.form { Some(tuned) } else { None }
    }

    /// Its parts.
    #[doc(hidden)]
    pub fn priors(&self) -> Result<SitePriors> {
        Ok(match &self.form {
            Form::Profiled(network) => SitePriors {
                general: Arc::new(BuiltIn::new(Array::Uniform(self.geometry))?),
                of_profile: Some([network.clone(), network.kronecker.clone()]),
                covariances: None,
            },
            Form::Tuned(tuned) => SitePriors {
                general: Arc::new(tuned.network()),
                of_profile: None,
                covariances: Some(tuned.covariances.clone()),
            },
        })
    }

    /// The error for a job that is for narrowband models.
    #[doc(hidden)]
    pub fn refusal(&self) -> Error {
        Error::Unsupported(format!(
            "the model is for wideband channels of {} subcarriers; use it at a station with a pilot grid",
            self.subcarriers()
        ))
    }
}
