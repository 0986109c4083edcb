//! Read: from the caller's values to a slot in the stages' own units.

mod labels;
mod senders;
mod units;
mod waveform;

use std::{borrow::Cow, sync::LazyLock};

pub(crate) use labels::{Samples, is_coarse};
use qchest_core::{Complex32, Result, limits::MAX_USERS};
use qchest_quant::{EstimatorConfig, Pilots, Quantizer, Receiver, internal::Link};
use qchest_wideband::Transform;
pub(crate) use senders::{Anchors, Senders};
pub(crate) use units::{NOISE_SHARES, Units};
pub(crate) use waveform::Waveform;

use crate::{Effort, PilotGrid};

static UNIT_POWERS: [f32; MAX_USERS] = [1.0; MAX_USERS];
static WITHOUT_ADCS: LazyLock<Option<Link>> =
    LazyLock::new(|| link((&Quantizer::unquantized(), 1.0), EstimatorConfig::default()).ok());

fn link((quantizer, noise): (&Quantizer, f64), config: EstimatorConfig) -> Result<Link> {
    Link::new(&Receiver::new(Pilots::default(), noise, quantizer.clone())?, 1.0, config)
}

/// A slot in units in which pilots and channels have a power of about one. At [`Effort::Fast`] any unit near that serves.
pub(crate) struct Slot<'a> {
    pub(crate) grid: PilotGrid,
    pub(crate) antennas: usize,
    /// (S, F, N): the resource elements, or behind ADCs their labels in time.
    pub(crate) samples: Cow<'a, [Complex32]>,
    /// The ADCs, and the method behind them.
    pub(crate) link: Cow<'a, Link>,
    /// Each user's expected power.
    pub(crate) powers: &'a [f32],
    /// The variance of the noise, if it is told, and else next to none.
    pub(crate) noise: f64,
    pub(crate) effort: Effort,
    /// What each symbol has more, if its labels have become elements under Bussgang's model.
    pub(crate) distortions: &'a [f32],
    /// Each antenna's IQ imbalance, if that is still in its labels.
    pub(crate) images: &'a [Complex32],
}

impl<'a> Slot<'a> {
    /// For users who are expected at a power of one.
    pub(crate) fn new(
        grid: PilotGrid,
        samples: &'a [Complex32],
        (quantizer, noise): (&Quantizer, f64),
        config: EstimatorConfig,
    ) -> Result<Self> {
        let link = match &*WITHOUT_ADCS {
            Some(plain)
                if quantizer.is_unquantized() && config.skip_below == plain.config.skip_below =>
            {
                Cow::Borrowed(plain)
            }
            _ => Cow::Owned(link((quantizer, noise), config)?),
        };
        let (antennas, powers) =
            (samples.len() / (grid.symbols() * grid.subcarriers()), &UNIT_POWERS[..grid.users()]);
        Ok(Self {
            powers,
            grid,
            antennas,
            samples: samples.into(),
            link,
            noise,
            effort: Effort::Best,
            distortions: &[],
            images: &[],
        })
    }

    /// Whether its work is shared among a pool's threads.
    pub(crate) fn is_parallel(&self) -> bool {
        self.effort == Effort::Best && rayon::current_num_threads() > 1
    }

    /// The same samples under another grid.
    pub(crate) fn under(&self, grid: PilotGrid) -> Slot<'_> {
        Slot {
            grid,
            samples: Cow::Borrowed(&self.samples),
            link: Cow::Borrowed(&self.link),
            ..*self
        }
    }

    /// With these gains on its subcarriers, which leaves its channels as they are. It must have passed no ADCs.
    pub(crate) fn times(&self, gains: &[f32]) -> Result<Slot<'_>> {
        let rows = self.samples.chunks_exact(self.antennas).zip(gains.iter().cycle());
        let samples = rows.flat_map(|(row, gain)| row.iter().map(move |y| y * gain)).collect();
        Ok(Slot { samples, ..self.under(self.grid.times(gains)?) })
    }

    pub(crate) fn quantizer(&self) -> &Quantizer {
        self.link.receiver.quantizer()
    }

    /// Between a symbol's samples at the ADCs and its elements.
    pub(crate) fn transform(&self) -> Transform {
        Transform::new(self.grid.subcarriers()).balancing(self.images)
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
