//! Percentiles of the time of one slot, from a worker on one thread and on all.
//!
//! Each time is also given in units of the slot's own FFTs: one for each symbol and antenna, of the next power of two. Virtual cores may
//! share a real one. A worker on each of them at once shows how much the host has to give.

use std::{hint::black_box, time::Instant};

use qchest::{Effort, Modulation, Outputs, PilotGrid, SlotConfig, SlotReceiver};
use qchest_channel::{ChannelModel, Uma};
use qchest_core::{
    Complex32, Geometry, Seed,
    internal::{Dft, narrow, random, row_power},
};
use rayon::ThreadPoolBuilder;

const USERS: usize = 2;
const SYMBOLS: usize = 14;
const ANTENNAS: usize = 4;
const PILOT_SYMBOLS: [usize; 2] = [2, 11];
/// That of the noise, 20 dB below each user.
const DEVIATION: f32 = 0.1;
/// Each is another drop in the macrocell.
const SLOTS: usize = 300;
/// The ways of running take turns after so many slots, since a shared host's speed drifts.
const TURN: usize = 30;
/// So many more warm a worker up.
const WARM_UP: usize = 3;

#[derive(Clone, Copy)]
struct Work {
    name: &'static str,
    blocks: usize,
    effort: Effort,
    wants_llrs: bool,
}

const WORKS: [Work; 7] = [
    Work { name: "slot/fast/llrs/273", blocks: 273, effort: Effort::Fast, wants_llrs: true },
    Work { name: "slot/fast/llrs/51", blocks: 51, effort: Effort::Fast, wants_llrs: true },
    Work { name: "slot/fast/llrs/4", blocks: 4, effort: Effort::Fast, wants_llrs: true },
    Work { name: "slot/fast/channels", blocks: 273, effort: Effort::Fast, wants_llrs: false },
    Work { name: "slot/best/llrs/273", blocks: 273, effort: Effort::Best, wants_llrs: true },
    Work { name: "slot/best/llrs/4", blocks: 4, effort: Effort::Best, wants_llrs: true },
    Work { name: "slot/best/channels", blocks: 273, effort: Effort::Best, wants_llrs: false },
];

/// Each user has a comb in the pilot symbols, and 16-QAM in all others. With the grid comes all that is sent.
fn sent(subcarriers: usize) -> qchest::Result<(PilotGrid, Vec<Complex32>)> {
    let (mut rng, mut pilots, mut data, mut sent) =
        (random::rng(Seed::new(0)), Vec::new(), Vec::new(), Vec::new());
    for at in 0..USERS * SYMBOLS * subcarriers {
        let is_data = !PILOT_SYMBOLS.contains(&(at / subcarriers % SYMBOLS));
        let is_pilot = !is_data && at % USERS == at / (SYMBOLS * subcarriers);
        let label = random::normal(&mut rng).to_bits() as u8;
        pilots.push(Modulation::Qpsk.symbol(label) * f32::from(is_pilot));
        data.push(f32::from(is_data));
        sent.push(pilots[at] + Modulation::Qam16.symbol(label) * data[at]);
    }
    Ok((PilotGrid::new([USERS, SYMBOLS, subcarriers], pilots)?.with_data(data)?, sent))
}

fn slots(sent: &[Complex32], subcarriers: usize) -> qchest::Result<Vec<Vec<Complex32>>> {
    let cell = Uma::mixed(Geometry::linear(ANTENNAS)?, Uma::DEFAULT_CARRIER_GHZ)?
        .wideband(subcarriers, 30e3)?;
    let (channels, mut rng) =
        (cell.generate(SLOTS * USERS, Seed::new(1))?, random::rng(Seed::new(2)));
    let slot = |channels: &[Complex32]| {
        let mut slot = Vec::from_iter(
            (0..SYMBOLS * subcarriers * ANTENNAS)
                .map(|_| narrow(random::complex_normal(&mut rng)) * DEVIATION),
        );
        for (channel, sent) in
            channels.chunks(subcarriers * ANTENNAS).zip(sent.chunks(SYMBOLS * subcarriers))
        {
            let scale = row_power(channel).sqrt().recip() as f32;
            slot.iter_mut()
                .zip(channel.iter().cycle())
                .enumerate()
                .for_each(|(at, (y, h))| *y += h * sent[at / ANTENNAS] * scale);
        }
        slot
    };
    Ok(channels.as_slice().chunks(USERS * subcarriers * ANTENNAS).map(slot).collect())
}

/// Each slot's milliseconds. It comes fresh from a copy, as it would from a radio's FFTs.
fn times(work: Work, grid: &PilotGrid, slots: &[Vec<Complex32>]) -> qchest::Result<Vec<f64>> {
    let mut config = SlotConfig::default();
    config.effort = work.effort;
    config.modulations.extend(work.wants_llrs.then_some(Modulation::Qam16));
    let (vectors, bits) = (grid.pilots().len(), config.bits_per_symbol());
    let wanted = if work.wants_llrs { 0 } else { vectors };
    let (mut channels, mut variances, mut llrs) =
        (vec![Complex32::ZERO; wanted * ANTENNAS], vec![0.0; wanted], vec![0.0; vectors * bits]);
    let receiver = SlotReceiver::new(config)?;
    let (mut worker, mut times, mut own) = (receiver.worker(), Vec::new(), Vec::new());
    for slot in slots[..WARM_UP].iter().chain(slots) {
        own.clone_from(slot);
        let (outputs, start) = (
            Outputs::default().with_channels(&mut channels, &mut variances).with_llrs(&mut llrs),
            Instant::now(),
        );
        black_box(worker.receive_into(&own, grid, &[], outputs)?);
        times.push(1e3 * start.elapsed().as_secs_f64());
    }
    Ok(times.split_off(WARM_UP))
}

/// The milliseconds of each of some tries at a slot's FFTs.
fn times_of_ffts(subcarriers: usize) -> Vec<f64> {
    let size = subcarriers.next_power_of_two();
    let (mut dft, mut values) =
        (Dft::<f32>::new(Geometry::signal(size)), vec![Complex32::ZERO; SYMBOLS * ANTENNAS * size]);
    let time = |_| {
        values.fill(Complex32::ONE);
        let start = Instant::now();
        dft.forward(black_box(&mut values));
        1e3 * start.elapsed().as_secs_f64()
    };
    (0..TURN).map(time).collect()
}

fn percentile(times: &mut [f64], percent: usize) -> f64 {
    times.sort_by(f64::total_cmp);
    times[times.len() * percent / 100]
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let filters: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let wanted = Vec::from_iter(
        WORKS
            .into_iter()
            .filter(|work| filters.iter().all(|filter| work.name.contains(filter.as_str()))),
    );
    if !wanted.is_empty() {
        println!(
            "{:20}{:>8}{:>8}{:>10}{:>10}{:>10}",
            "work", "workers", "threads", "median ms", "99 %", "in FFTs"
        );
    }
    for work in wanted {
        let (subcarriers, cores) = (12 * work.blocks, rayon::current_num_threads());
        let (grid, sent) = sent(subcarriers)?;
        let (slots, mut ways) = (slots(&sent, subcarriers)?, Vec::new());
        for (workers, threads) in [(1, 1), (1, cores), (cores, 1)] {
            if threads == 1 || work.effort == Effort::Best {
                let pool = |_| ThreadPoolBuilder::new().num_threads(threads).build();
                ways.push((0..workers).map(pool).collect::<Result<Vec<_>, _>>()?);
            }
        }
        let (mut found, mut of_ffts) = (vec![Vec::new(); ways.len()], Vec::new());
        for some in slots.chunks(TURN) {
            of_ffts.extend(times_of_ffts(subcarriers));
            for (pools, found) in ways.iter().zip(&mut found) {
                // Each of the global pool's threads drives one worker.
                let each = rayon::broadcast(|driver| match pools.get(driver.index()) {
                    Some(pool) => pool.install(|| times(work, &grid, some)),
                    None => Ok(Vec::new()),
                });
                found.extend(each.into_iter().collect::<Result<Vec<_>, _>>()?.concat());
            }
        }
        for (pools, mut times) in ways.iter().zip(found) {
            let [median, tail] = [50, 99].map(|percent| percentile(&mut times, percent));
            let (workers, threads, ratio) = (
                pools.len(),
                pools[0].current_num_threads(),
                median / percentile(&mut of_ffts, 50),
            );
            println!(
                "{:20}{workers:>8}{threads:>8}{median:>10.3}{tail:>10.3}{ratio:>10.1}",
                work.name
            );
        }
    }
    Ok(())
}
