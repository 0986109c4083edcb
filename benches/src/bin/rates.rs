//! Rust's side of `benches/python/overhead.py`. For a model file and a file of 2-bit observations at
//! 10 dB, it prints the rows a second in a batch and a single estimate's median microseconds.

use std::time::Instant;

use qchest::{io::ArrayFile, prelude::*};

const SINGLES: usize = 20_000;

fn main() -> qchest::Result<()> {
    let paths: Vec<_> = std::env::args_os().skip(1).collect();
    let [model, observations] = &paths[..] else {
        return Err(qchest::ComputeError::invalid("arguments", "give two files").into());
    };
    let model = Model::load(model)?;
    let observations = ArrayFile::open(observations)?.samples(&Selection::default())?.read_all()?;
    let receiver = model.receiver(Bits::new(2)?, 10.0)?;
    let estimator = model.prepare(&receiver, EstimatorConfig::default())?;
    estimator.estimate(&observations.select(|row| row < 1000))?;
    let start = Instant::now();
    estimator.estimate(&observations)?;
    let rate = observations.len() as f64 / start.elapsed().as_secs_f64();

    let mut worker = estimator.worker();
    let mut estimate = vec![Complex32::ZERO; estimator.antennas()];
    let mut times = Vec::new();
    for row in observations.rows().take(SINGLES) {
        let start = Instant::now();
        worker.estimate(row, &mut estimate)?;
        times.push(start.elapsed());
    }
    times.sort();
    println!("{rate} {}", 1e6 * times[times.len() / 2].as_secs_f64());
    Ok(())
}
