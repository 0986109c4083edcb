//! The receiver of slots, and what it is told.

use std::sync::Arc;

use qchest_core::{Error, Geometry};
use qchest_model::{Domain, Effort, OnBadSlot, SlotConfig, SlotReceiver};
use qchest_quant::{Bits, Method};

use crate::{
    Model,
    border::{self, Growing},
    error::{Result, one_of},
};

/// All stages, on the threads of a pool that the library starts. `RAYON_NUM_THREADS` sets their number.
pub const QCHEST_EFFORT_BEST: u32 = 0;
/// From the first estimate straight to the soft bits, on the calling thread.
pub const QCHEST_EFFORT_FAST: u32 = 1;

/// A resource grid, from the lowest subcarrier to the highest.
pub const QCHEST_DOMAIN_FREQUENCY: u32 = 0;
/// Each symbol's samples without the prefix.
pub const QCHEST_DOMAIN_TIME: u32 = 1;

/// Behind ADCs, use their cells.
pub const QCHEST_METHOD_EP: u32 = 0;
/// Take their distortion for noise.
pub const QCHEST_METHOD_BUSSGANG: u32 = 1;

/// What holds for all slots.
#[derive(Debug, Clone, Copy, Default)]
#[repr(C)]
pub struct Config {
    /// `sizeof(qchest_config)`.
    pub size: usize,
    /// A `QCHEST_EFFORT`.
    pub effort: u32,
    /// A `QCHEST_DOMAIN`.
    pub domain: u32,
    /// The resolution of coarse uniform ADCs, whose labels or codes the samples are; or zero.
    pub bits: u32,
    /// A `QCHEST_METHOD`.
    pub method: u32,
    /// Those of a calibrated panel, or zero for a line.
    pub array_rows: u32,
    /// Its columns, or zero if nothing is known of the antennas.
    pub array_columns: u32,
    /// Nonzero if the array has all antennas of one polarisation, and then those of the other.
    pub has_two_polarizations: u32,
    /// Nonzero if a slot with a NaN, or off the levels, gives zeros and `QCHEST_CAUSE_SKIPPED` in place of an error.
    pub skips_bad_slots: u32,
    /// That of the subcarriers in Hz. If it is zero, frequencies count in spacings.
    pub spacing: f64,
    /// That of the radio, in whose samples delays and the prefix count; or zero for the grid's.
    pub fft_size: usize,
    /// The usual cyclic prefix in samples, or zero for a fourteenth of a symbol.
    pub prefix: usize,
    /// A site's wideband model, or null.
    pub model: *const Model,
}

// SAFETY: it has C's layout, starts with its size, and holds only numbers and pointers.
unsafe impl Growing for Config {
    const NAME: &str = "qchest_config";
}

/// Receives OFDM slots through its workers.
pub struct Receiver(pub(crate) Arc<SlotReceiver>);

/// From a number that is zero without ADCs.
pub(crate) fn bits(count: u32) -> Result<Bits> {
    match u8::try_from(count) {
        Ok(0) => Ok(Bits::INFINITE),
        Ok(count) => Ok(Bits::new(count)?),
        Err(_) => {
            Err(Error::invalid("number of bits", format!("it is {count}, but must be 16 or less"))
                .into())
        }
    }
}

pub(crate) fn method(number: u32) -> Result<Method> {
    one_of("method", number, &[Method::Ep, Method::Bussgang])
}

/// Makes a receiver.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qchest_receiver_new(
    config: *const Config,
    out: *mut *mut Receiver,
) -> i32 {
    let make = || {
        // SAFETY: by the contract, it is such a struct.
        let given = unsafe { border::read(config, 0) }?;
        let mut config = SlotConfig::default();
        // SAFETY: by the contract, it is null or a live model.
        config.model = unsafe { border::any_values(given.model, 1, "the model") }?
            .first()
            .map(|own| own.0.clone());
        config.effort = one_of("effort", given.effort, &[Effort::Best, Effort::Fast])?;
        config.domain = one_of("domain", given.domain, &[Domain::Frequency, Domain::Time])?;
        (config.bits, config.method) = (bits(given.bits)?, method(given.method)?);
        if given.array_rows > 0 || given.array_columns > 0 {
            config.array = Some(Geometry::planar(
                given.array_rows.max(1) as usize,
                given.array_columns as usize,
            )?);
        }
        config.polarizations = 1 + usize::from(given.has_two_polarizations != 0);
        config.on_bad_slot =
            if given.skips_bad_slots != 0 { OnBadSlot::Skip } else { OnBadSlot::Raise };
        config.spacing = Some(given.spacing).filter(|own| *own != 0.0);
        [config.fft_size, config.prefix] =
            [given.fft_size, given.prefix].map(|own| Some(own).filter(|own| *own > 0));
        Ok(Receiver(SlotReceiver::new(config)?.into()))
    };
    // SAFETY: by the contract, `out` has room for a handle.
    unsafe { border::hand_out(out, make) }
}

/// Frees a receiver, or nothing. Its workers stay usable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qchest_receiver_free(receiver: *mut Receiver) {
    // SAFETY: by the contract, it is null or a live handle.
    unsafe { border::free(receiver) }
}
