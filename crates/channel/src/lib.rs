//! Seeded channel generators: the paper's 3GPP model ([`ThreeGpp`]) and the TR 38.901 urban
//! macrocell ([`Uma`]). Antennas are half a wavelength apart, and the expected power per antenna
//! is one.
//!
//! ```
//! use qchest_channel::{ChannelModel, ThreeGpp};
//! use qchest_core::{Geometry, Seed};
//!
//! let model = ThreeGpp::new(Geometry::linear(16)?, 3)?;
//! let channels = model.generate(100, Seed::new(0))?;
//! assert_eq!((channels.len(), channels.width()), (100, 16));
//! # Ok::<(), qchest_core::Error>(())
//! ```

mod impairments;
mod laplace;
mod model;
mod scatterers;
mod schur;
mod three_gpp;
mod uma;
mod vectors;

pub use impairments::Impairments;
pub use model::ChannelModel;
#[doc(hidden)]
pub use scatterers::{log_uniform, scatterers};
pub use three_gpp::ThreeGpp;
pub use uma::{Uma, WidebandUma};
#[doc(hidden)]
pub use vectors::{Arrays, Tracks};
