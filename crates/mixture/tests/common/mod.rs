//! Set-ups that the mixture's tests share.

use qchest_channel::{ChannelModel, ThreeGpp};
use qchest_core::{Geometry, Samples, Seed};
use qchest_mixture::Structure;
use qchest_quant::{Pilots, Receiver};

pub(crate) const STRUCTURES: [Structure; 4] =
    [Structure::Full, Structure::Toeplitz, Structure::Circulant, Structure::Factors { latent: 3 }];

/// One-cluster channels.
pub(crate) fn channels(array: &str, count: usize, seed: u64) -> Samples {
    ThreeGpp::new(array.parse::<Geometry>().unwrap(), 1)
        .unwrap()
        .generate(count, Seed::new(seed))
        .unwrap()
}

pub(crate) fn receiver(bits: &str, snr_db: f64, pilots: usize, power: f64) -> Receiver {
    Receiver::at_snr(bits.parse().unwrap(), snr_db, Pilots::paper(pilots).unwrap(), power).unwrap()
}
