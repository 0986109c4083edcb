//! One slot at a time, into the caller's buffers.

use std::{ffi::c_void, sync::Arc};

use qchest_core::{
    Error,
    internal::{check, refill},
};
use qchest_model::{PerSlot, SlotReceiver, SlotWorker};
use qchest_slot::{
    Survey,
    internal::{Packing, USUAL_STEPS},
};

use crate::{
    Complex, Grid, Receiver, User,
    border::{self, Growing},
    error::{self, QCHEST_ERROR_SIZE, Result, guarded, one_of},
    grid::Ordered,
    users::Users,
};

/// Floats, within 20 times their scale.
pub const QCHEST_LLR_F32: u32 = 0;
/// `int8_t`, rounded and held within 127.
pub const QCHEST_LLR_I8: u32 = 1;

/// LLRs are log P(1)/P(0).
pub const QCHEST_SIGN_ONE_POSITIVE: u32 = 0;
/// They are log P(0)/P(1), as most decoders in radios take them.
pub const QCHEST_SIGN_ZERO_POSITIVE: u32 = 1;

/// Who sends in a slot, and what else is known of it. Each array but the users may be null.
#[derive(Debug, Clone, Copy, Default)]
#[repr(C)]
pub struct Slot {
    /// `sizeof(qchest_slot)`.
    pub size: usize,
    /// U of them. One with no pilots is not scheduled.
    pub users: *const User,
    /// U.
    pub user_count: usize,
    /// N variances of noise and interference, in the square of the grid's unit.
    pub noise_variances: *const f32,
    /// U largest Doppler shifts.
    pub dopplers: *const f64,
    /// U frequency offsets.
    pub frequency_offsets: *const f64,
    /// U pairs of a first and a last delay.
    pub delay_ranges: *const f64,
    /// S radians by which all of a symbol was turned.
    pub symbol_phases: *const f64,
    /// S seconds at which the symbols start.
    pub times: *const f64,
    /// So many subcarriers share a precoder, counted from the grid's first; or zero.
    pub precoding_group: usize,
    /// A decoder's LLRs in nats, in the order and with the sign of the outputs'.
    pub priors: *const f32,
    /// Their number, or zero.
    pub prior_count: usize,
}

// SAFETY: it has C's layout, starts with its size, and holds only numbers and pointers.
unsafe impl Growing for Slot {
    const NAME: &str = "qchest_slot";
}

/// Room for results. What has a count of zero is not written, and at the fast effort costs nothing.
#[derive(Debug, Clone, Copy, Default)]
#[repr(C)]
pub struct Outputs {
    /// `sizeof(qchest_outputs)`.
    pub size: usize,
    /// Those of the data alone: by user, symbol, subcarrier and bit.
    pub llrs: *mut c_void,
    /// There is room for so many. The findings say how many were written.
    pub llr_count: usize,
    /// A `QCHEST_LLR`.
    pub llr_format: u32,
    /// A `QCHEST_SIGN`.
    pub llr_sign: u32,
    /// Steps to a nat. Zero stands for 1 with floats, and 6 with `int8_t`.
    pub llr_scale: f32,
    /// So many users in a row are one code word, and take turns element by element, as NR's layers do.
    pub layers: u32,
    /// (U, S, F, N), in the grid's unit over the pilots'.
    pub channels: *mut Complex,
    /// U * S * F * N.
    pub channel_count: usize,
    /// With the channels, their (U, S, F) expected squared errors.
    pub variances: *mut f32,
    /// U * S * F.
    pub variance_count: usize,
    /// (U, S, F) from the linear equaliser, without bias.
    pub symbols: *mut Complex,
    /// With those, one over the variance of each one's error.
    pub sinr: *mut f32,
    /// U * S * F, for each of the two.
    pub symbol_count: usize,
}

// SAFETY: it has C's layout, starts with its size, and holds only numbers and pointers.
unsafe impl Growing for Outputs {
    const NAME: &str = "qchest_outputs";
}

self_cell::self_cell!(
    struct Pair {
        owner: Arc<SlotReceiver>,
        #[covariant]
        dependent: SlotWorker,
    }
);

/// Receives one slot at a time, and keeps its memory between them.
pub struct Worker {
    pair: Pair,
    ordered: Ordered,
    users: Users,
    /// Both as (U, S, F, B).
    llrs: Vec<f32>,
    priors: Vec<f32>,
    /// The number of the last slot's packed LLRs, unless that has failed.
    pub(crate) llr_count: Option<usize>,
}

impl Slot {
    /// Writes what it says of a `grid`, beside its users.
    unsafe fn tell(&self, grid: &Grid, told: &mut PerSlot) -> Result<()> {
        let users = self.user_count;
        // SAFETY: the caller vouches for each array that it points to, with as many values as the slot has of its kind.
        unsafe {
            refill(
                &mut told.noise_variances,
                border::any_values(self.noise_variances, grid.antennas, "the noise variances")?
                    .iter()
                    .copied(),
            );
            refill(
                &mut told.delay_ranges,
                border::any_values(self.delay_ranges.cast(), users, "the delay ranges")?
                    .iter()
                    .copied(),
            );
            for (list, pointer, count) in [
                (&mut told.dopplers, self.dopplers, users),
                (&mut told.frequency_offsets, self.frequency_offsets, users),
                (&mut told.symbol_phases, self.symbol_phases, grid.symbols),
                (&mut told.times, self.times, grid.symbols),
            ] {
                refill(
                    list,
                    border::any_values(pointer, count, "a list of the slot's")?.iter().copied(),
                );
            }
        }
        told.precoding_group = Some(self.precoding_group).filter(|width| *width > 0);
        Ok(())
    }
}

impl Outputs {
    /// Whether the LLRs are whole, their sign, and their scale.
    fn form(&self) -> Result<(bool, f32, f32)> {
        let are_whole = one_of("format of the LLRs", self.llr_format, &[false, true])?;
        let usual = if are_whole { USUAL_STEPS } else { 1.0 };
        let scale = if self.llr_scale == 0.0 { usual } else { self.llr_scale };
        check::within("scale of the LLRs", scale.into(), 0.0, 1e30)?;
        Ok((are_whole, one_of("sign of the LLRs", self.llr_sign, &[1.0, -1.0])?, scale))
    }

    /// All but the LLRs.
    unsafe fn room<'a>(&self) -> Result<qchest_model::Outputs<'a>> {
        // SAFETY: the caller vouches for so much room in each, and that none overlaps another.
        let (channels, variances, symbols, sinr) = unsafe {
            (
                border::room(self.channels, self.channel_count, "the channels")?,
                border::room(self.variances, self.variance_count, "the variances")?,
                border::room(self.symbols, self.symbol_count, "the symbols")?,
                border::room(self.sinr, self.symbol_count, "the SINRs")?,
            )
        };
        let room = qchest_model::Outputs::default()
            .with_channels(bytemuck::cast_slice_mut(channels), variances);
        Ok(room.with_symbols(bytemuck::cast_slice_mut(symbols), sinr))
    }
}

impl Worker {
    /// That of its last slot.
    pub(crate) fn survey(&self) -> Result<&Survey> {
        let survey = self.llr_count.and(self.pair.borrow_dependent().survey());
        survey.ok_or_else(|| {
            Error::invalid("worker", "it has no findings until qchest_receive has succeeded").into()
        })
    }

    unsafe fn receive(&mut self, grid: &Grid, slot: &Slot, out: &Outputs) -> Result<usize> {
        let (Self { pair, ordered, users, llrs, priors, .. }, (are_whole, sign, scale)) =
            (self, out.form()?);
        pair.with_dependent_mut(|_, worker| {
            // SAFETY: the caller vouches for all that the three structs point to.
            let (values, pilots, given, room) = unsafe {
                let values = grid.slot(ordered)?;
                let pilots = users.take(
                    (slot.users, slot.user_count),
                    [grid.symbols, grid.subcarriers],
                    worker.per_slot(),
                )?;
                slot.tell(grid, worker.per_slot())?;
                (
                    values,
                    pilots,
                    border::values(slot.priors, slot.prior_count, "the priors")?,
                    out.room()?,
                )
            };
            let size = pilots.pilots().len() * worker.per_slot().bits_per_symbol();
            let packing = Packing::new(&pilots, worker.per_slot(), out.layers.max(1) as usize)?;
            let count = if out.llr_count > 0 { packing.count() } else { 0 };
            if count > out.llr_count {
                return Err(error::Error(
                    QCHEST_ERROR_SIZE,
                    format!("the slot has {count} LLRs, but there is room for {}", out.llr_count),
                ));
            }
            if size > llrs.capacity() {
                check::memory("the LLRs", 8.0 * size as f64)?;
            }
            llrs.resize(size, 0.0);
            refill(priors, std::iter::repeat_n(0.0, if given.is_empty() { 0 } else { size }));
            if !given.is_empty() {
                check::length("the number of priors", packing.count(), given.len())?;
                packing.unpack(given, sign, priors);
            }
            let wanted = if count > 0 { &mut llrs[..] } else { &mut [] };
            worker.receive_into(values, &pilots, priors, room.with_llrs(wanted))?;

            // SAFETY: the caller vouches for room for `llr_count` values of this format, which is at least so many.
            unsafe {
                match (count, are_whole) {
                    (0, _) => {}
                    (_, true) => packing.pack::<i8>(
                        llrs,
                        sign * scale,
                        border::room(out.llrs.cast(), count, "the LLRs")?,
                    ),
                    (_, false) => packing.pack::<f32>(
                        llrs,
                        sign * scale,
                        border::room(out.llrs.cast(), count, "the LLRs")?,
                    ),
                }
            }
            Ok(count)
        })
    }
}

/// Makes a worker for one thread at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qchest_worker_new(
    receiver: *const Receiver,
    out: *mut *mut Worker,
) -> i32 {
    let make = || {
        // SAFETY: by the contract, it is a live receiver.
        let pair =
            Pair::new(unsafe { border::shared(receiver, "the receiver") }?.0.clone(), |own| {
                own.worker()
            });
        Ok(Worker {
            pair,
            ordered: Ordered::default(),
            users: Users::new()?,
            llrs: Vec::new(),
            priors: Vec::new(),
            llr_count: None,
        })
    };
    // SAFETY: by the contract, `out` has room for a handle.
    unsafe { border::hand_out(out, make) }
}

/// Frees a worker, or nothing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qchest_worker_free(worker: *mut Worker) {
    // SAFETY: by the contract, it is null or a live handle.
    unsafe { border::free(worker) }
}

/// Receives one slot. After an error, the outputs may hold anything, and the worker stays usable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qchest_receive(
    worker: *mut Worker,
    grid: *const Grid,
    slot: *const Slot,
    outputs: *const Outputs,
) -> i32 {
    // SAFETY: by the contract, the worker is live and this thread's, and the structs and all that they point to are valid.
    guarded(|| unsafe {
        let worker = border::owned(worker, "the worker")?;
        worker.llr_count = None;
        worker.llr_count = Some(worker.receive(
            &border::read(grid, 0)?,
            &border::read(slot, 0)?,
            &border::read(outputs, 0)?,
        )?);
        Ok(())
    })
}
