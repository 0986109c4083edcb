//! The problem that the benchmarks share: one cluster, 2 bits, and 64 antennas and components
//! unless one of those is varied.

use qchest::{Kind, Model, Trainer};
use qchest_channel::{ChannelModel, ThreeGpp, Uma};
use qchest_core::{Estimator, Geometry, Result, Samples, Seed};
use qchest_eval::{Gamp, LeastSquares};
use qchest_mixture::{Mixture, MixtureTrainer, Structure};
use qchest_neural::{Architecture, NetworkTrainer};
use qchest_quant::{Bits, EstimatorConfig, Gaussian, Method, Pilots, Quantizer, Receiver};

/// The usual number of antennas, and of components.
pub const SIZE: usize = 64;

/// The mixtures' structures, by name.
pub const STRUCTURES: [(&str, Structure); 4] = [
    ("gmm", Structure::Full),
    ("gmm-toeplitz", Structure::Toeplitz),
    ("gmm-circulant", Structure::Circulant),
    ("mfa", Structure::Factors { latent: SIZE / 4 }),
];

/// Channels of one cluster.
pub fn channels(antennas: usize, count: usize, seed: u64) -> Result<Samples> {
    ThreeGpp::new(Geometry::linear(antennas)?, 1)?.generate(count, Seed::new(seed))
}

/// The two-bit receiver.
pub fn receiver(snr_db: f64, pilots: usize) -> Result<Receiver> {
    Receiver::at_snr(Bits::new(2)?, snr_db, Pilots::paper(pilots)?, 1.0)
}

/// Observations of channels that no prior has seen.
pub fn observations(antennas: usize, count: usize, receiver: &Receiver) -> Result<Samples> {
    receiver.observe(&channels(antennas, count, 1)?, Seed::new(2))
}

/// A mixture that is fitted well enough for its responsibilities to be as sparse as in use.
pub fn mixture(structure: Structure, antennas: usize, components: usize) -> Result<Mixture> {
    let trainer = MixtureTrainer::new(structure).components(components).max_iterations(5);
    Ok(trainer.fit(&channels(antennas, 30_000, 0)?)?.mixture)
}

/// Those of the wideband problem, which has 32 antennas.
pub const SUBCARRIERS: usize = 64;

/// Macrocell channels on subcarriers of 120 kHz.
pub fn wideband_channels(count: usize, seed: u64) -> Result<Samples> {
    Uma::mixed(Geometry::linear(32)?, Uma::DEFAULT_CARRIER_GHZ)?
        .wideband(SUBCARRIERS, 120e3)?
        .generate(count, Seed::new(seed))
}

/// A wideband network, trained briefly.
pub fn wideband_model() -> qchest::Result<Model> {
    let mut trainer = Trainer::new(Kind::Wideband);
    trainer.epochs = Some(1);
    trainer.subcarriers = Some(SUBCARRIERS);
    Ok(trainer.fit(&wideband_channels(1200, 0)?)?.model)
}

/// The names that [`estimator`] knows.
pub const ESTIMATORS: [&str; 13] = [
    "bls",
    "scov",
    "gamp",
    "gmm",
    "gmm-toeplitz",
    "gmm-circulant",
    "mfa",
    "vae",
    "spectral",
    "dnn",
    "gmm+ep",
    "vae+ep",
    "spectral+ep",
];

/// One of the [`ESTIMATORS`], trained briefly and prepared for `receiver`.
pub fn estimator(name: &str, receiver: &Receiver) -> Result<Box<dyn Estimator>> {
    let (kind, method) =
        name.strip_suffix("+ep").map_or((name, Method::Bussgang), |kind| (kind, Method::Ep));
    let config = EstimatorConfig::default().with_method(method);
    if let Some((_, structure)) = STRUCTURES.into_iter().find(|known| known.0 == kind) {
        return Ok(Box::new(mixture(structure, SIZE, SIZE)?.prepare(receiver, config)?));
    }
    let train = channels(SIZE, 20_000, 0)?;
    let (architecture, epochs) = match kind {
        "bls" => return Ok(Box::new(LeastSquares::new(&train.covariance()?, receiver)?)),
        "scov" => return Ok(Box::new(Gaussian::fit(&train)?.prepare(receiver, config)?)),
        "gamp" => return Ok(Box::new(Gamp::new(Geometry::linear(SIZE)?, 1.0, receiver)?)),
        "vae" => (Architecture::vae(SIZE), 15),
        "spectral" => (Architecture::Spectral, 1),
        _ => (Architecture::dnn(), 1),
    };
    let quantizer = Quantizer::uniform(receiver.quantizer().bits(), 1.0)?;
    let network = NetworkTrainer::new(architecture)
        .epochs(epochs)
        .fit(&train, &quantizer, receiver.pilots())?
        .network;
    Ok(Box::new(network.prepare(receiver, config)?))
}
