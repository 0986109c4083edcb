//! A receiver as plain numbers, to send to another process.

use qchest_core::Complex64;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

use crate::{Pilots, Quantizer, Receiver};

#[derive(Serialize, Deserialize)]
struct Stored {
    pilots: Vec<[f64; 2]>,
    noise_variance: f64,
    /// Both empty if there is no quantizer.
    thresholds: Vec<f64>,
    labels: Vec<f64>,
}

impl Stored {
    fn restore(self) -> qchest_core::Result<Receiver> {
        let symbols = self.pilots.iter().map(|&[re, im]| Complex64::new(re, im)).collect();
        let quantizer = match self.labels.is_empty() {
            true => Quantizer::unquantized(),
            false => Quantizer::new(self.thresholds, self.labels)?,
        };
        Receiver::new(Pilots::new(symbols)?, self.noise_variance, quantizer)
    }
}

impl Serialize for Receiver {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let stored = Stored {
            pilots: self.pilots().symbols().iter().map(|a| [a.re, a.im]).collect(),
            noise_variance: self.noise_variance(),
            thresholds: self.quantizer().thresholds().into(),
            labels: self.quantizer().labels().into(),
        };
        stored.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Receiver {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Stored::deserialize(deserializer)?.restore().map_err(D::Error::custom)
    }
}
