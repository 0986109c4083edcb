//! From channels to estimates with the library crates alone.

use qchest_channel::{ChannelModel, ThreeGpp};
use qchest_core::{Complex32, Estimator, Geometry, Samples, Seed};
use qchest_eval::Nmse;
use qchest_mixture::{MixtureTrainer, Structure};
use qchest_quant::{Bits, EstimatorConfig, Pilots, Receiver};

fn main() -> qchest_core::Result<()> {
    // Your own channels: one row of 32 antennas after another.
    let model = ThreeGpp::new(Geometry::linear(32)?, 1)?;
    let values: Vec<Complex32> = model.generate(20_000, Seed::new(0))?.into_vec();
    let channels = Samples::new(values, 32)?;

    let prior = MixtureTrainer::new(Structure::Full).components(32).fit(&channels)?.mixture;
    let receiver = Receiver::at_snr(Bits::new(2)?, 10.0, Pilots::paper(1)?, prior.power())?;
    let estimator = prior.prepare(&receiver, EstimatorConfig::default())?;

    // A batch, on all cores.
    let test = model.generate(1000, Seed::new(1))?;
    let observations = receiver.observe(&test, Seed::new(2))?;
    println!("NMSE {:.1} dB", Nmse::new(&test, &estimator.estimate(&observations)?)?.db);

    // One observation, on this thread and without allocating.
    let (mut worker, mut estimate) = (estimator.worker(), [Complex32::ZERO; 32]);
    worker.estimate(&observations.as_slice()[..32], &mut estimate)
}
