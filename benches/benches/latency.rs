//! Percentiles of the time of one estimate, on one thread.

use std::{hint::black_box, time::Instant};

use qchest_benches::{ESTIMATORS, SIZE, estimator, observations, receiver};
use qchest_core::{Complex32, Result};

const WARM_UP: usize = 1000;
const TIMED: usize = 20_000;

fn main() -> Result<()> {
    let filters: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    println!("{:16}{:>8}{:>10}{:>10}{:>10}", "estimator", "SNR", "median µs", "99 %", "99.9 %");
    for (name, snr_db) in ESTIMATORS.map(|name| (name, 10.0)).into_iter().chain([("gmm", -10.0)]) {
        if !filters.iter().all(|filter| name.contains(filter.as_str())) {
            continue;
        }
        let receiver = receiver(snr_db, 1)?;
        let (estimator, mut estimate) = (estimator(name, &receiver)?, [Complex32::ZERO; SIZE]);
        let (mut worker, mut times) = (estimator.worker(), Vec::new());
        for observation in observations(SIZE, WARM_UP + TIMED, &receiver)?.rows() {
            let start = Instant::now();
            worker.estimate(observation, black_box(&mut estimate))?;
            times.push(1e6 * start.elapsed().as_secs_f64());
        }
        let times = &mut times[WARM_UP..];
        times.sort_by(f64::total_cmp);
        let [median, high, highest] = [500, 990, 999].map(|mille| times[TIMED * mille / 1000]);
        println!("{name:16}{snr_db:>8}{median:>10.1}{high:>10.1}{highest:>10.1}");
    }
    Ok(())
}
