//! A call through C's interface against the Rust worker's, on one slot. They take turns, and each time is a median.
#![allow(unsafe_code, reason = "it calls as C does")]

#[path = "../tests/common/mod.rs"]
mod common;

use std::time::Instant;

use common::*;
use qchest_c::*;

const TURNS: usize = 500;

fn main() {
    println!("blocks  grid                 LLRs  Rust (ms)  C (ms)  ratio");
    for blocks in [273, 51, 4] {
        let (case, receiver, subcarriers) = (Case::new(12 * blocks), receiver(), 12 * blocks);
        let (mut own, worker, users) = (receiver.worker(), worker(), case.users());
        let mut llrs = vec![0.0; 4 * case.grid.pilots().len()];
        let (mut floats, mut bytes) = (llrs.clone(), vec![0i8; llrs.len()]);
        let by_antenna = [subcarriers, 1, SYMBOLS * subcarriers];
        for (name, format, strides, outputs) in [
            (
                "f32, as Rust's       f32",
                QCHEST_FORMAT_CF32,
                [subcarriers * ANTENNAS, ANTENNAS, 1],
                room_of(&mut floats),
            ),
            ("i16, by antenna      i8 ", QCHEST_FORMAT_CI16, by_antenna, room_of(&mut bytes)),
            ("bf16, by antenna     i8 ", QCHEST_FORMAT_CBF16, by_antenna, room_of(&mut bytes)),
        ] {
            let (_values, grid) = case.laid_out(format, strides);
            let mut times = [Vec::new(), Vec::new()];
            for turn in 0..2 * TURNS {
                // Each side runs ten times in a row, as a worker does with its own cache.
                let (side, start) = (turn / 10 % 2, Instant::now());
                match side {
                    0 => {
                        _ = own
                            .receive_into(
                                &case.slot,
                                &case.grid,
                                &[],
                                qchest_model::Outputs::default().with_llrs(&mut llrs),
                            )
                            .unwrap()
                    }
                    // SAFETY: all that the structs point to lives.
                    _ => assert_eq!(
                        unsafe { qchest_receive(worker, &grid, &slot_of(&users), &outputs) },
                        QCHEST_OK
                    ),
                }
                times[side].push(start.elapsed());
            }
            let [rust, c] =
                times.map(|mut own| 1e3 * own.select_nth_unstable(TURNS / 2).1.as_secs_f64());
            println!("{blocks:6}  {name}  {rust:10.3} {c:7.3} {:6.2}", c / rust);
        }
        // SAFETY: it is live, and not used again.
        unsafe { qchest_worker_free(worker) };
    }
}
