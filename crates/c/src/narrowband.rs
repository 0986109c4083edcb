//! Saved models, and the narrowband estimator of one user.

use std::ffi::{CStr, c_char};

use qchest_core::{
    Complex32, Error, Estimator as _, Samples, Worker,
    internal::{check, widen},
};
use qchest_quant::{Levels, Pilots, Prepared, Receiver};

use crate::{
    Complex,
    border::{self, Growing},
    error::{Result, guarded},
    receiver::{bits, method},
};

/// A trained model.
pub struct Model(pub(crate) qchest_model::Model);

/// One user's receiver. Its ADCs are uniform, with the step that suits their input.
#[derive(Debug, Clone, Copy, Default)]
#[repr(C)]
pub struct EstimatorConfig {
    /// `sizeof(qchest_estimator_config)`.
    pub size: usize,
    /// For channels of the model's mean power.
    pub snr_db: f64,
    /// The resolution of the ADCs, or zero for none.
    pub bits: u32,
    /// A `QCHEST_METHOD`.
    pub method: u32,
    /// P pilots, or null for the model's own.
    pub pilots: *const Complex,
    /// P, or zero.
    pub pilot_count: usize,
}

// SAFETY: it has C's layout, starts with its size, and holds only numbers and pointers.
unsafe impl Growing for EstimatorConfig {
    const NAME: &str = "qchest_estimator_config";
}

self_cell::self_cell!(
    struct Pair {
        owner: Prepared,
        #[not_covariant]
        dependent: Worker,
    }
);

/// A model that is prepared for a receiver.
pub struct Estimator {
    pair: Pair,
    levels: Levels,
    /// N and P·N.
    sizes: [usize; 2],
}

/// Loads a model's file, whose path is in UTF-8.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qchest_model_load(path: *const c_char, out: *mut *mut Model) -> i32 {
    let make = || {
        // SAFETY: by the contract it is a string with an end, once it is seen not to be null.
        let path = unsafe { border::shared(path, "the path").map(|_| CStr::from_ptr(path)) }?;
        Ok(Model(qchest_model::Model::load(
            path.to_str().map_err(|_| Error::invalid("path", "it is not in UTF-8"))?,
        )?))
    };
    // SAFETY: by the contract, `out` has room for a handle.
    unsafe { border::hand_out(out, make) }
}

/// Frees a model, or nothing. What was made of it stays usable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qchest_model_free(model: *mut Model) {
    // SAFETY: by the contract, it is null or a live handle.
    unsafe { border::free(model) }
}

/// The number of a model's antennas, N; or zero for null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qchest_model_antennas(model: *const Model) -> usize {
    // SAFETY: by the contract, it is null or a live model.
    unsafe { border::shared(model, "the model") }.map_or(0, |own| own.0.geometry().antennas())
}

/// Prepares a narrowband model. That takes some milliseconds, so do it when the SNR changes and not for each observation.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qchest_estimator_new(
    model: *const Model,
    config: *const EstimatorConfig,
    out: *mut *mut Estimator,
) -> i32 {
    let make = || {
        // SAFETY: by the contract, they are a live model, and such a struct with its pilots.
        let (Model(model), config, pilots) = unsafe {
            let config = border::read(config, 0)?;
            (
                border::shared(model, "the model")?,
                config,
                border::values(config.pilots, config.pilot_count, "the pilots")?,
            )
        };
        let receiver = match pilots {
            [] => model.receiver(bits(config.bits)?, config.snr_db)?,
            own => {
                let pilots =
                    Pilots::new(own.iter().map(|pilot| widen(bytemuck::cast(*pilot))).collect())?;
                Receiver::at_snr(bits(config.bits)?, config.snr_db, pilots, model.power())?
            }
        };
        let antennas = model.geometry().antennas();
        let sizes = [antennas, antennas * receiver.pilots().symbols().len()];
        let prepared = model.prepare(
            &receiver,
            qchest_quant::EstimatorConfig::default().with_method(method(config.method)?),
        )?;
        Ok(Estimator {
            pair: Pair::new(prepared, |own| own.worker()),
            levels: Levels::exact(receiver.quantizer()),
            sizes,
        })
    };
    // SAFETY: by the contract, `out` has room for a handle.
    unsafe { border::hand_out(out, make) }
}

/// Frees an estimator, or nothing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qchest_estimator_free(estimator: *mut Estimator) {
    // SAFETY: by the contract, it is null or a live handle.
    unsafe { border::free(estimator) }
}

/// Writes the 2 ^ bits values that the ADCs put out, in rising order. They are in the unit of the model's channels.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qchest_estimator_labels(
    estimator: *const Estimator,
    labels: *mut f32,
    count: usize,
) -> i32 {
    guarded(|| {
        // SAFETY: by the contract, they are a live estimator and so much room.
        let (own, room) = unsafe {
            (
                border::shared(estimator, "the estimator")?,
                border::room(labels, count, "the labels")?,
            )
        };
        let labels = own.levels.quantizer().labels();
        check::length("the number of labels", labels.len(), count)?;
        room.iter_mut().zip(labels).for_each(|(to, from)| *to = *from as f32);
        Ok(())
    })
}

/// Estimates T channels on the calling thread. The (T, P, N) observations are the ADCs' labels. The channels are (T, N), and their T
/// expected squared errors per antenna may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qchest_estimate(
    estimator: *mut Estimator,
    observations: *const Complex,
    observation_count: usize,
    channels: *mut Complex,
    channel_count: usize,
    variances: *mut f32,
) -> i32 {
    // SAFETY: by the contract, the estimator is live and this thread's, and the arrays have these counts. The variances' is T.
    guarded(|| unsafe {
        let own = border::owned(estimator, "the estimator")?;
        let count = if variances.is_null() { 0 } else { channel_count / own.sizes[0] };
        own.estimate(
            bytemuck::cast_slice(border::values(
                observations,
                observation_count,
                "the observations",
            )?),
            bytemuck::cast_slice_mut(border::room(channels, channel_count, "the channels")?),
            border::room(variances, count, "the variances")?,
        )
    })
}

impl Estimator {
    fn estimate(
        &mut self,
        observations: &[Complex32],
        channels: &mut [Complex32],
        variances: &mut [f32],
    ) -> Result<()> {
        let [antennas, width] = self.sizes;
        let count = channels.len() / antennas;
        check::length("the number of channel values (T × N)", count * antennas, channels.len())?;
        check::length(
            "the number of observed values (T × P × N)",
            count * width,
            observations.len(),
        )?;
        let labels = self.levels.decode(Samples::new(observations.into(), width)?)?;
        Ok(self.pair.with_dependent_mut(|_, worker| match variances {
            [] => worker.estimate(labels.as_slice(), channels),
            _ => worker.estimate_with_variance(labels.as_slice(), channels, variances),
        })?)
    }
}
