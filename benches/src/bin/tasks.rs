//! Times the main tasks through the interface of the first release, so that this file can be built against any
//! release to compare them. It takes a folder for its models, and the names of tasks to keep.

use std::{hint::black_box, path::Path, time::Instant};

use qchest_channel::{ChannelModel, ThreeGpp};
use qchest_core::{Complex32, Estimator, Geometry, Samples, Seed};
use qchest_io::{ModelFile, save_model};
use qchest_mixture::{Mixture, MixtureTrainer, Structure};
use qchest_neural::{Architecture, Network, NetworkTrainer};
use qchest_quant::{Bits, EstimatorConfig, Method, Pilots, Quantizer, Receiver};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const SIZE: usize = 64;
const BATCH: usize = 12_288;
/// A task is repeated for so many seconds, and its least time counts: other work on the machine only adds.
const SECONDS: f64 = 0.7;

fn channels(count: usize, seed: u64) -> Result<Samples> {
    Ok(ThreeGpp::new(Geometry::linear(SIZE)?, 1)?.generate(count, Seed::new(seed))?)
}

fn receiver(snr_db: f64) -> Result<Receiver> {
    Ok(Receiver::at_snr(Bits::new(2)?, snr_db, Pilots::paper(1)?, 1.0)?)
}

fn mixture(folder: &Path, structure: Structure) -> Result<Mixture> {
    let path = folder.join(format!("{structure:?}.qch"));
    if !path.exists() {
        let fit = MixtureTrainer::new(structure).components(SIZE).fit(&channels(100_000, 0)?)?;
        save_model(&path, &fit.mixture, &[])?;
    }
    Ok(ModelFile::open(path)?.model()?)
}

fn spectral(folder: &Path) -> Result<Network> {
    let path = folder.join("Spectral.qch");
    if !path.exists() {
        let (quantizer, pilots) = (Quantizer::uniform(Bits::new(2)?, 1.0)?, Pilots::paper(1)?);
        let fit = NetworkTrainer::new(Architecture::Spectral).epochs(2).fit(
            &channels(20_000, 0)?,
            &quantizer,
            &pilots,
        )?;
        save_model(&path, &fit.network, &[])?;
    }
    Ok(ModelFile::open(path)?.model()?)
}

/// The sorted microseconds of each run.
fn times<T>(mut job: impl FnMut() -> qchest_core::Result<T>) -> Result<Vec<f64>> {
    let (begin, mut times) = (Instant::now(), Vec::new());
    while times.len() < 3 || begin.elapsed().as_secs_f64() < SECONDS {
        let start = Instant::now();
        black_box(job()?);
        times.push(1e6 * start.elapsed().as_secs_f64());
    }
    times.sort_by(f64::total_cmp);
    Ok(times)
}

fn batch(estimator: &dyn Estimator, receiver: &Receiver, rows: usize) -> Result<String> {
    let truth = channels(rows, 1)?;
    let observations = receiver.observe(&truth, Seed::new(2))?;
    let time = times(|| estimator.estimate(&observations))?[0];
    let nmse = qchest_eval::Nmse::new(&truth, &estimator.estimate(&observations)?)?;
    Ok(format!("{:.2} µs an estimate, {:.3} dB", time / rows as f64, nmse.db))
}

fn single(estimator: &dyn Estimator, receiver: &Receiver) -> Result<String> {
    let observations = receiver.observe(&channels(BATCH, 1)?, Seed::new(2))?;
    let (mut worker, mut estimate) = (estimator.worker(), [Complex32::ZERO; SIZE]);
    let mut rows = observations.as_slice().chunks(SIZE).cycle();
    let times = times(|| worker.estimate(rows.next().unwrap_or_default(), &mut estimate))?;
    Ok(format!(
        "{:.2} µs, and {:.2} at 99 %",
        times[times.len() / 2],
        times[times.len() * 99 / 100]
    ))
}

fn circulant_iteration() -> Result<String> {
    let channels = channels(100_000, 0)?;
    let trainer = || MixtureTrainer::new(Structure::Circulant).components(SIZE).tolerance(0.0);
    let time = |iterations| times(|| trainer().max_iterations(iterations).fit(&channels));
    Ok(format!("{:.0} µs", (time(22)?[0] - time(2)?[0]) / 20.0))
}

fn main() -> Result<()> {
    let mut arguments = std::env::args().skip(1);
    let folder = arguments.next().ok_or("give a folder for the models")?;
    let (folder, kept) = (Path::new(&folder), arguments.collect::<Vec<_>>());
    std::fs::create_dir_all(folder)?;
    let (full, toeplitz) =
        (mixture(folder, Structure::Full)?, mixture(folder, Structure::Toeplitz)?);
    let (usual, noisy, linear) = (receiver(10.0)?, receiver(-10.0)?, EstimatorConfig::default());
    let ep = linear.with_method(Method::Ep);
    let prepare = |mixture: &Mixture, config| {
        Ok(format!("{:.0} µs", times(|| mixture.prepare(&usual, config))?[0]))
    };
    let tasks: [(&str, &dyn Fn() -> Result<String>); 10] = [
        ("gmm", &|| batch(&full.prepare(&usual, linear)?, &usual, BATCH)),
        ("gmm-noisy", &|| batch(&full.prepare(&noisy, linear)?, &noisy, BATCH)),
        ("gmm+ep", &|| batch(&full.prepare(&usual, ep)?, &usual, BATCH / 2)),
        ("spectral+ep", &|| batch(&spectral(folder)?.prepare(&usual, ep)?, &usual, BATCH / 2)),
        ("single", &|| single(&full.prepare(&usual, linear)?, &usual)),
        ("batch-256", &|| batch(&full.prepare(&usual, linear)?, &usual, 256)),
        ("prepare", &|| prepare(&full, linear)),
        ("prepare+ep", &|| prepare(&full, ep)),
        ("prepare-toeplitz", &|| prepare(&toeplitz, linear)),
        ("circulant-iteration", &circulant_iteration),
    ];
    for (name, task) in tasks {
        if kept.is_empty() || kept.iter().any(|kept| kept == name) {
            println!("{name:20}{}", task()?);
        }
    }
    Ok(())
}
