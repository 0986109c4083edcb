//! Read: from the caller's values to a slot in the stages' own units.

mod labels;
mod senders;
mod units;

use std::borrow::Cow;

pub(crate) use labels::Samples;
use qchest_core::{Complex32, Result};
use qchest_quant::{EstimatorConfig, Pilots, Quantizer, Receiver, internal::Link};
pub(crate) use senders::{Senders, anchors};
pub(crate) use units::{NOISE_SHARES, Units};

use crate::PilotGrid;

/// A slot in units in which pilots and channels have a power of about one.
#[derive(Clone)]
pub(crate) struct Slot<'a> {
    pub(crate) grid: PilotGrid,
    pub(crate) antennas: usize,
    /// (S, F, N): the resource elements, or behind ADCs their labels in time.
    pub(crate) samples: Cow<'a, [Complex32]>,
    /// The ADCs, and the method behind them.
    pub(crate) link: Link,
    /// Each user's expected power.
    pub(crate) powers: Vec<f32>,
    /// The variance of the noise, if it is told, and else next to none.
    pub(crate) noise: f64,
}

impl<'a> Slot<'a> {
    /// For users who are expected at a power of one.
    pub(crate) fn new(
        grid: PilotGrid,
        samples: &'a [Complex32],
        (quantizer, noise): (&Quantizer, f64),
        config: EstimatorConfig,
    ) -> Result<Self> {
        let link =
            Link::new(&Receiver::new(Pilots::default(), noise, quantizer.clone())?, 1.0, config)?;
        let antennas = samples.len() / (grid.symbols() * grid.subcarriers());
        Ok(Self {
            powers: vec![1.0; grid.users()],
            grid,
            antennas,
            samples: samples.into(),
            link,
            noise,
        })
    }

    /// With these gains on its subcarriers, which leaves its channels as they are. It must have passed no ADCs.
    pub(crate) fn times(&self, gains: &[f32]) -> Result<Self> {
        let rows = self.samples.chunks_exact(self.antennas).zip(gains.iter().cycle());
        let samples = rows.flat_map(|(row, gain)| row.iter().map(move |y| y * gain)).collect();
        Ok(Self { grid: self.grid.times(gains)?, samples, ..self.clone() })
    }

    pub(crate) fn quantizer(&self) -> &Quantizer {
        self.link.receiver.quantizer()
    }

    /// F·N.
    pub(crate) fn symbol_size(&self) -> usize {
        self.grid.subcarriers() * self.antennas
    }

    /// Those of some symbols, one after another.
    pub(crate) fn samples_of(&self, symbols: &[usize]) -> Vec<Complex32> {
        let size = self.symbol_size();
        Vec::from_iter(symbols.iter().map(|s| &self.samples[s * size..][..size])).concat()
    }
}
