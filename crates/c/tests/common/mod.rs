//! A slot of two users, for C's call and for the Rust worker.

use qchest_c::*;
use qchest_core::{
    Complex32, Seed,
    internal::{narrow, random},
};
use qchest_model::{Effort, SlotConfig, SlotReceiver};
use qchest_slot::{Modulation, PilotGrid};

pub(crate) const SYMBOLS: usize = 14;
pub(crate) const ANTENNAS: usize = 4;
const PILOT_SYMBOLS: &[usize] = &[2, 11];

pub(crate) struct Case {
    pub(crate) grid: PilotGrid,
    /// (S, F, N) whole numbers that all formats hold exactly.
    pub(crate) slot: Vec<Complex32>,
    /// Each user's, without the gaps.
    pilots: Vec<Vec<Complex>>,
}

impl Case {
    pub(crate) fn new(subcarriers: usize) -> Self {
        let mut rng = random::rng(Seed::new(0));
        let mut slot = Vec::from_iter(
            (0..SYMBOLS * subcarriers * ANTENNAS)
                .map(|_| 2.0 * narrow(random::complex_normal(&mut rng))),
        );
        let (mut pilots, mut data) = (Vec::new(), Vec::new());
        for (user, at) in
            (0..2).flat_map(|user| (0..SYMBOLS * subcarriers).map(move |at| (user, at)))
        {
            let (is_data, label) = (
                !PILOT_SYMBOLS.contains(&(at / subcarriers)),
                random::normal(&mut rng).to_bits() as u8,
            );
            let pilot = Modulation::Qpsk.symbol(label) * f32::from(!is_data && at % 2 == user);
            let sent = if is_data { Modulation::Qam16.symbol(label) } else { pilot };
            for n in 0..ANTENNAS {
                slot[at * ANTENNAS + n] += 50.0
                    * sent
                    * Complex32::cis(
                        (0.4 + 1.3 * user as f32) * n as f32 - 0.05 * (at % subcarriers) as f32,
                    );
            }
            pilots.push(pilot);
            data.push(f32::from(is_data));
        }
        slot.iter_mut().for_each(|x| *x = Complex32::new(x.re.round(), x.im.round()));
        let sent = |own: &[Complex32]| {
            own.iter().filter(|x| x.re != 0.0).map(|x| bytemuck::cast(*x)).collect()
        };
        let each = pilots.chunks(SYMBOLS * subcarriers).map(sent).collect();
        Self {
            grid: PilotGrid::new([2, SYMBOLS, subcarriers], pilots)
                .unwrap()
                .with_data(data)
                .unwrap(),
            slot,
            pilots: each,
        }
    }

    pub(crate) fn users(&self) -> [User; 2] {
        [0, 1].map(|user| User {
            size: size_of::<User>(),
            subcarriers: self.grid.subcarriers(),
            symbols: SYMBOLS,
            pilot_symbols: PILOT_SYMBOLS.as_ptr(),
            pilot_symbol_count: PILOT_SYMBOLS.len(),
            pilot_mask: 0x555 << user,
            pilots: self.pilots[user].as_ptr(),
            pilot_count: self.pilots[user].len(),
            modulation: QCHEST_MODULATION_QAM16,
            ..User::default()
        })
    }

    /// Its values in a `format` and with these strides of (S, F, N), and the grid that points to them.
    pub(crate) fn laid_out(&self, format: u32, strides: [usize; 3]) -> (Vec<u32>, Grid) {
        let (subcarriers, [symbol_stride, subcarrier_stride, antenna_stride]) =
            (self.grid.subcarriers(), strides);
        let place = |at: usize| {
            at / ANTENNAS / subcarriers * symbol_stride
                + at / ANTENNAS % subcarriers * subcarrier_stride
                + at % ANTENNAS * antenna_stride
        };
        let count = place(self.slot.len() - 1) + 1;
        let mut words = vec![u32::MAX; 2 * count];
        for (at, x) in self.slot.iter().enumerate() {
            match format {
                QCHEST_FORMAT_CF32 => {
                    words[2 * place(at)..][..2].copy_from_slice(&[x.re.to_bits(), x.im.to_bits()])
                }
                QCHEST_FORMAT_CI16 => words[place(at)] = bytemuck::cast([x.re as i16, x.im as i16]),
                _ => {
                    words[place(at)] =
                        bytemuck::cast([x.re, x.im].map(|part| (part.to_bits() >> 16) as u16))
                }
            }
        }
        let (size, values) = (size_of::<Grid>(), words.as_ptr().cast());
        (
            words,
            Grid {
                size,
                values,
                count,
                format,
                symbols: SYMBOLS,
                subcarriers,
                antennas: ANTENNAS,
                symbol_stride,
                subcarrier_stride,
                antenna_stride,
            },
        )
    }
}

pub(crate) fn slot_of(users: &[User]) -> Slot {
    Slot {
        size: size_of::<Slot>(),
        users: users.as_ptr(),
        user_count: users.len(),
        ..Slot::default()
    }
}

pub(crate) fn room_of<T>(llrs: &mut [T]) -> Outputs {
    let llr_format = if size_of::<T>() == 1 { QCHEST_LLR_I8 } else { QCHEST_LLR_F32 };
    Outputs {
        size: size_of::<Outputs>(),
        llrs: llrs.as_mut_ptr().cast(),
        llr_count: llrs.len(),
        llr_format,
        ..Outputs::default()
    }
}

/// At the fast effort, for Rust.
pub(crate) fn receiver() -> SlotReceiver {
    let mut config = SlotConfig::default();
    (config.effort, config.modulations) = (Effort::Fast, vec![Modulation::Qam16]);
    SlotReceiver::new(config).unwrap()
}

/// The same for C.
pub(crate) fn worker() -> *mut Worker {
    let config =
        Config { size: size_of::<Config>(), effort: QCHEST_EFFORT_FAST, ..Config::default() };
    let (mut receiver, mut worker) = (std::ptr::null_mut(), std::ptr::null_mut());
    // SAFETY: all pointers are to live values, and a worker outlives its receiver.
    unsafe {
        assert_eq!(
            [qchest_receiver_new(&config, &mut receiver), qchest_worker_new(receiver, &mut worker)],
            [QCHEST_OK; 2]
        );
        qchest_receiver_free(receiver);
    }
    worker
}
