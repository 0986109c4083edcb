//! What a worker has found of its last slot.

use qchest_core::Error;
use qchest_slot::Cause;

use crate::{
    Complex, Worker,
    border::{self, Growing},
    error::{Result, guarded},
};

/// The misfit is at most one half.
pub const QCHEST_CAUSE_NONE: u32 = 0;
/// The pilots show no paths: they are not those that were sent, or nobody has sent.
pub const QCHEST_CAUSE_PILOTS: u32 = 1;
/// There is far more noise than was told.
pub const QCHEST_CAUSE_NOISE: u32 = 2;
/// A channel changes far faster than was told.
pub const QCHEST_CAUSE_MOTION: u32 = 3;
/// Paths lie outside the delays that were told.
pub const QCHEST_CAUSE_DELAYS: u32 = 4;
/// The pilots are too sparse for the delays.
pub const QCHEST_CAUSE_ALIASES: u32 = 5;
/// The slot uses only two of the ADCs' levels.
pub const QCHEST_CAUSE_LEVELS: u32 = 6;
/// The data does not fit its constellation.
pub const QCHEST_CAUSE_DATA: u32 = 7;
/// The slot could not be read, and was skipped.
pub const QCHEST_CAUSE_SKIPPED: u32 = 8;

/// A slot's.
#[derive(Debug, Clone, Copy, Default)]
#[repr(C)]
pub struct Findings {
    /// `sizeof(qchest_findings)`.
    pub size: usize,
    /// So many LLRs were written.
    pub llr_count: usize,
    /// The largest of its users', from 0 to 1. Above one half it is bad.
    pub misfit: f32,
    /// A `QCHEST_CAUSE`. Later releases may add others.
    pub cause: u32,
    /// With interference, as a mean over the antennas.
    pub noise_variance: f32,
    /// The deviation of the ADCs' input in their steps, or zero.
    pub adc_load: f32,
}

// SAFETY: it has C's layout, starts with its size, and holds only numbers and pointers.
unsafe impl Growing for Findings {
    const NAME: &str = "qchest_findings";
}

/// One user's. Delays are in samples, and frequencies in Hz if the spacing is told.
#[derive(Debug, Clone, Copy, Default)]
#[repr(C)]
pub struct UserFindings {
    /// `sizeof(qchest_user_findings)`.
    pub size: usize,
    /// Nonzero if it has sent anything.
    pub is_active: u32,
    /// A `QCHEST_CAUSE`.
    pub cause: u32,
    /// From 0 to 1.
    pub misfit: f32,
    /// The channel's, per antenna.
    pub power: f32,
    /// That of the strongest path.
    pub delay: f32,
    /// That of the first.
    pub first_delay: f32,
    /// That of the last.
    pub last_delay: f32,
    /// With the mean Doppler shift.
    pub frequency_offset: f32,
    /// The largest shift of Clarke's spectrum.
    pub doppler: f32,
    /// After the equaliser, as a ratio. It is zero unless the symbols were asked for.
    pub mean_sinr: f32,
    /// Likewise, the root mean square of their error over the constellation's.
    pub evm: f32,
}

// SAFETY: it has C's layout, starts with its size, and holds only numbers and pointers.
unsafe impl Growing for UserFindings {
    const NAME: &str = "qchest_user_findings";
}

/// One antenna's.
#[derive(Debug, Clone, Copy, Default)]
#[repr(C)]
pub struct AntennaFindings {
    /// `sizeof(qchest_antenna_findings)`.
    pub size: usize,
    /// With interference.
    pub noise_variance: f32,
    /// On a sample in time, where the pilots show one.
    pub dc_offset: Complex,
    /// The factor on the conjugate of its samples, where that stands out.
    pub iq_imbalance: Complex,
}

// SAFETY: it has C's layout, starts with its size, and holds only numbers and pointers.
unsafe impl Growing for AntennaFindings {
    const NAME: &str = "qchest_antenna_findings";
}

fn code(cause: Option<Cause>) -> u32 {
    match cause {
        None => QCHEST_CAUSE_NONE,
        Some(Cause::Noise) => QCHEST_CAUSE_NOISE,
        Some(Cause::Motion) => QCHEST_CAUSE_MOTION,
        Some(Cause::Delays) => QCHEST_CAUSE_DELAYS,
        Some(Cause::Aliases) => QCHEST_CAUSE_ALIASES,
        Some(Cause::Levels) => QCHEST_CAUSE_LEVELS,
        Some(Cause::Data) => QCHEST_CAUSE_DATA,
        Some(Cause::Skipped) => QCHEST_CAUSE_SKIPPED,
        Some(_) => QCHEST_CAUSE_PILOTS,
    }
}

fn nth<'a, T>(all: &'a [T], index: usize, name: &'static str) -> Result<&'a T> {
    all.get(index).ok_or_else(|| {
        Error::invalid(
            name,
            format!("it is {index}, but the slot has {}, counted from 0", all.len()),
        )
        .into()
    })
}

/// Writes what a worker has `found`.
unsafe fn report<T: Growing>(
    worker: *const Worker,
    out: *mut T,
    found: impl FnOnce(&Worker) -> Result<T>,
) -> i32 {
    // SAFETY: the caller vouches for a live worker, and for a struct that has its size.
    guarded(|| unsafe { border::write(out, found(border::shared(worker, "the worker")?)?) })
}

/// Writes those of the worker's last slot.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qchest_read_findings(worker: *const Worker, out: *mut Findings) -> i32 {
    let found = |worker: &Worker| {
        let survey = worker.survey()?;
        Ok(Findings {
            size: 0,
            llr_count: worker.llr_count.unwrap_or(0),
            misfit: survey.misfit,
            cause: code(survey.cause),
            noise_variance: survey.noise_variances.iter().sum::<f32>()
                / survey.noise_variances.len() as f32,
            adc_load: survey.adc_load,
        })
    };
    // SAFETY: by the contract.
    unsafe { report(worker, out, found) }
}

/// Writes those of one of its users.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qchest_read_user(
    worker: *const Worker,
    user: usize,
    out: *mut UserFindings,
) -> i32 {
    let found = |worker: &Worker| {
        let own = nth(&worker.survey()?.users, user, "user")?;
        Ok(UserFindings {
            size: 0,
            is_active: own.active.into(),
            cause: code(own.cause),
            misfit: own.misfit,
            power: own.power,
            delay: own.delay,
            first_delay: own.delay_range[0],
            last_delay: own.delay_range[1],
            frequency_offset: own.frequency_offset,
            doppler: own.doppler,
            mean_sinr: own.mean_sinr,
            evm: own.evm,
        })
    };
    // SAFETY: by the contract.
    unsafe { report(worker, out, found) }
}

/// Writes those of one of its antennas.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qchest_read_antenna(
    worker: *const Worker,
    antenna: usize,
    out: *mut AntennaFindings,
) -> i32 {
    let found = |worker: &Worker| {
        let survey = worker.survey()?;
        Ok(AntennaFindings {
            size: 0,
            noise_variance: *nth(&survey.noise_variances, antenna, "antenna")?,
            dc_offset: bytemuck::cast(survey.dc_offsets[antenna]),
            iq_imbalance: bytemuck::cast(survey.iq_imbalances[antenna]),
        })
    };
    // SAFETY: by the contract.
    unsafe { report(worker, out, found) }
}
