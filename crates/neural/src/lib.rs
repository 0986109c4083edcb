//! Networks for channel estimation: the paper's VAE and DNN, and a shift-equivariant spectral
//! network. They are trained with burn, stored as plain arrays, and run on qchest's own kernels.
//!
//! ```
//! use qchest_channel::{ChannelModel, ThreeGpp};
//! use qchest_core::{Estimator, Geometry, Seed};
//! use qchest_neural::{Architecture, NetworkTrainer};
//! use qchest_quant::{Bits, EstimatorConfig, Pilots, Quantizer, Receiver};
//!
//! let (bits, pilots) = (Bits::new(2)?, Pilots::paper(1)?);
//! let channels = ThreeGpp::new(Geometry::linear(16)?, 1)?.generate(2000, Seed::new(0))?;
//! let trainer = NetworkTrainer::new(Architecture::vae(16)).epochs(2);
//! let network = trainer.fit(&channels, &Quantizer::uniform(bits, 1.0)?, &pilots)?.network;
//! let receiver = Receiver::at_snr(bits, 10.0, pilots, network.power())?;
//! let estimator = network.prepare(&receiver, EstimatorConfig::default())?;
//! assert_eq!(estimator.estimate(&receiver.observe(&channels, Seed::new(1))?)?.len(), 2000);
//! # Ok::<(), qchest_core::Error>(())
//! ```

mod architecture;
mod features;
mod infer;
mod network;
mod stored;
mod train;

pub use architecture::{Architecture, EncoderInput};
pub use network::Network;
pub use train::{Losses, NetworkTrainer, Training, TrainingObserver};
