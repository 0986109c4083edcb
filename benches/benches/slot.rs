//! Percentiles of the time of one slot on a full NR carrier, from a worker on one thread and on all.
//!
//! Virtual cores may share a real one. A worker on each of them at once shows how much the host has to give.

use std::{hint::black_box, time::Instant};

use qchest::{Modulation, PilotGrid, SlotConfig, SlotReceiver};
use qchest_channel::{ChannelModel, Uma};
use qchest_core::{
    Complex32, Geometry, Seed,
    internal::{narrow, random, row_power},
};
use rayon::ThreadPoolBuilder;

const USERS: usize = 2;
const SYMBOLS: usize = 14;
const SUBCARRIERS: usize = 273 * 12;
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

/// Each user has a comb in the pilot symbols, and 16-QAM in all others. With the grid comes all that is sent.
fn sent() -> qchest::Result<(PilotGrid, Vec<Complex32>)> {
    let (mut rng, mut pilots, mut data, mut sent) =
        (random::rng(Seed::new(0)), Vec::new(), Vec::new(), Vec::new());
    for at in 0..USERS * SYMBOLS * SUBCARRIERS {
        let is_data = !PILOT_SYMBOLS.contains(&(at / SUBCARRIERS % SYMBOLS));
        let is_pilot = !is_data && at % USERS == at / (SYMBOLS * SUBCARRIERS);
        let label = random::normal(&mut rng).to_bits() as u8;
        pilots.push(Modulation::Qpsk.symbol(label) * f32::from(is_pilot));
        data.push(f32::from(is_data));
        sent.push(pilots[at] + Modulation::Qam16.symbol(label) * data[at]);
    }
    Ok((PilotGrid::new([USERS, SYMBOLS, SUBCARRIERS], pilots)?.with_data(data)?, sent))
}

fn slots(sent: &[Complex32]) -> qchest::Result<Vec<Vec<Complex32>>> {
    let cell = Uma::mixed(Geometry::linear(ANTENNAS)?, Uma::DEFAULT_CARRIER_GHZ)?
        .wideband(SUBCARRIERS, 30e3)?;
    let (channels, mut rng) =
        (cell.generate(SLOTS * USERS, Seed::new(1))?, random::rng(Seed::new(2)));
    let slot = |channels: &[Complex32]| {
        let mut slot = Vec::from_iter(
            (0..SYMBOLS * SUBCARRIERS * ANTENNAS)
                .map(|_| narrow(random::complex_normal(&mut rng)) * DEVIATION),
        );
        for (channel, sent) in
            channels.chunks(SUBCARRIERS * ANTENNAS).zip(sent.chunks(SYMBOLS * SUBCARRIERS))
        {
            let scale = row_power(channel).sqrt().recip() as f32;
            slot.iter_mut()
                .zip(channel.iter().cycle())
                .enumerate()
                .for_each(|(at, (y, h))| *y += h * sent[at / ANTENNAS] * scale);
        }
        slot
    };
    Ok(channels.as_slice().chunks(USERS * SUBCARRIERS * ANTENNAS).map(slot).collect())
}

/// Each slot's milliseconds.
fn times(grid: &PilotGrid, slots: &[Vec<Complex32>], with_llrs: bool) -> qchest::Result<Vec<f64>> {
    let mut config = SlotConfig::default();
    config.modulations.extend(with_llrs.then_some(Modulation::Qam16));
    let (vectors, bits) = (grid.pilots().len(), config.bits_per_symbol());
    let (mut channels, mut variances, mut llrs) =
        (vec![Complex32::ZERO; vectors * ANTENNAS], vec![0.0; vectors], vec![0.0; vectors * bits]);
    let receiver = SlotReceiver::new(config)?;
    let (mut worker, mut times) = (receiver.worker(), Vec::new());
    for slot in slots[..WARM_UP].iter().chain(slots) {
        let start = Instant::now();
        black_box(match with_llrs {
            true => worker.detect(slot, grid, &[], &mut channels, &mut variances, &mut llrs)?,
            false => worker.receive(slot, grid, &mut channels, &mut variances)?,
        });
        times.push(1e3 * start.elapsed().as_secs_f64());
    }
    Ok(times.split_off(WARM_UP))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let filters: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let is_wanted =
        |(name, _): &(&str, bool)| filters.iter().all(|filter| name.contains(filter.as_str()));
    let wanted = Vec::from_iter(
        [("slot/channels", false), ("slot/llrs", true)].into_iter().filter(is_wanted),
    );
    if wanted.is_empty() {
        return Ok(());
    }
    let (grid, sent) = sent()?;
    let slots = slots(&sent)?;
    let (cores, mut ways) = (rayon::current_num_threads(), Vec::new());
    for (workers, threads) in [(1, 1), (1, cores), (cores, 1)] {
        let pool = |_| ThreadPoolBuilder::new().num_threads(threads).build();
        ways.push((0..workers).map(pool).collect::<Result<Vec<_>, _>>()?);
    }
    println!("{:16}{:>8}{:>8}{:>10}{:>10}", "work", "workers", "threads", "median ms", "99 %");
    for (name, with_llrs) in wanted {
        let mut found = vec![Vec::new(); ways.len()];
        for some in slots.chunks(TURN) {
            for (pools, found) in ways.iter().zip(&mut found) {
                // Each of the global pool's threads drives one worker.
                let each = rayon::broadcast(|driver| match pools.get(driver.index()) {
                    Some(pool) => pool.install(|| times(&grid, some, with_llrs)),
                    None => Ok(Vec::new()),
                });
                found.extend(each.into_iter().collect::<Result<Vec<_>, _>>()?.concat());
            }
        }
        for (pools, mut times) in ways.iter().zip(found) {
            times.sort_by(f64::total_cmp);
            let [median, tail] = [50, 99].map(|percent| times[times.len() * percent / 100]);
            let (workers, threads) = (pools.len(), pools[0].current_num_threads());
            println!("{name:16}{workers:>8}{threads:>8}{median:>10.1}{tail:>10.1}");
        }
    }
    Ok(())
}
