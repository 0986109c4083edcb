//! The points that a user sends, and what Gaussian evidence says of its symbols and bits.

use std::{
    array::from_fn,
    sync::{Arc, LazyLock},
};

use qchest_core::{
    Complex32, Error, Result,
    internal::{row_power, simd},
};

use crate::{
    Modulation,
    evidence::{Evidence, Gaussian},
    lanes::{Pairs, Reals},
    points::Points,
};

/// Those of a symbol of 4096-QAM.
pub(crate) const MOST_BITS: usize = 12;
/// The mean power of a caller's points lies within so many dB of the pilots' unit.
const MOST_POWER_DB: f64 = 60.0;

static BPSK: LazyLock<Arc<Points>> = LazyLock::new(|| points_of(Modulation::Bpsk));
static PSK8: LazyLock<Arc<Points>> = LazyLock::new(|| points_of(Modulation::Psk8));

fn points_of(modulation: Modulation) -> Arc<Points> {
    Points((0..1 << modulation.bits()).map(|label| modulation.symbol(label)).collect()).into()
}

/// The points that a user sends: those of a [`Modulation`], or any others. A clone shares them.
///
/// ```
/// use qchest_core::Complex32;
/// use qchest_detect::{Constellation, Modulation};
///
/// let pam = Constellation::new(&[-3.0, -1.0, 3.0, 1.0].map(Complex32::from))?;
/// assert_eq!((pam.bits(), Constellation::from(Modulation::Psk8).bits()), (2, 3));
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Constellation {
    /// At a mean power of one, which is where all kernels work.
    pub(crate) shape: Shape,
    modulation: Option<Modulation>,
    bits: usize,
    size: f32,
    has_quarter_symmetry: bool,
}

/// Square QAM has so many levels on each axis.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Shape {
    Two([f32; 2]),
    Four([f32; 4]),
    Eight([f32; 8]),
    Sixteen([f32; 16]),
    ThirtyTwo([f32; 32]),
    SixtyFour([f32; 64]),
    Any(Arc<Points>),
}

/// What a shape does in the methods of [`Constellation`] that have these names.
pub(crate) trait Kernel {
    fn moments(&self, evidence: &Evidence, priors: &[Reals]) -> Gaussian;
    fn llrs(&self, evidence: &Evidence, priors: &[Reals], llrs: &mut [Reals]);
    fn log_sum(&self, evidence: &Evidence, priors: &[Reals]) -> Reals;
    fn log_density(&self, sizes: Reals, estimates: Pairs, precisions: Reals) -> Reals;
    fn distances(&self, estimates: Pairs) -> Reals;
}

/// Runs a body on vectors, compiled once for each shape so that its loops unroll.
macro_rules! with_kernel {
    ($constellation:expr, |$kernel:ident| $body:expr) => {
        with_kernel!($constellation, $kernel, $body, Two, Four, Eight, Sixteen, ThirtyTwo, SixtyFour, Any)
    };
    ($constellation:expr, $kernel:ident, $body:expr, $($shape:ident),+) => {
        match &$constellation.shape {
            $(Shape::$shape($kernel) => simd::run(#[inline(always)] || $body),)+
        }
    };
}

impl From<Modulation> for Constellation {
    fn from(modulation: Modulation) -> Self {
        let level = |index: usize| modulation.level(index);
        // Both are made at the first use of any, so that a later change of modulation allocates nothing.
        let (bpsk, psk8) = (&*BPSK, &*PSK8);
        let shape = match modulation {
            Modulation::Bpsk | Modulation::HalfPiBpsk => Shape::Any(bpsk.clone()),
            Modulation::Psk8 => Shape::Any(psk8.clone()),
            Modulation::Qpsk => Shape::Two(from_fn(level)),
            Modulation::Qam16 => Shape::Four(from_fn(level)),
            Modulation::Qam64 => Shape::Eight(from_fn(level)),
            Modulation::Qam256 => Shape::Sixteen(from_fn(level)),
            Modulation::Qam1024 => Shape::ThirtyTwo(from_fn(level)),
            Modulation::Qam4096 => Shape::SixtyFour(from_fn(level)),
        };
        let bits = modulation.bits();
        Self {
            shape,
            modulation: Some(modulation),
            bits,
            size: 1.0,
            has_quarter_symmetry: bits > 1,
        }
    }
}

impl Constellation {
    /// From 2ᴮ equally likely points in the pilots' unit, for a B from 1 to 12. The index of each is its bits, with the first one highest.
    pub fn new(points: &[Complex32]) -> Result<Self> {
        let count = points.len();
        if !(count.is_power_of_two() && (2..=1 << MOST_BITS).contains(&count)) {
            let reason = format!(
                "it has {count} points, but bits need a power of two of them, from 2 to {}",
                1 << MOST_BITS
            );
            return Err(Error::invalid("constellation", reason));
        }
        let power = row_power(points);
        if power.is_nan() || 10.0 * power.log10().abs() > MOST_POWER_DB {
            let reason = format!(
                "its mean power is {power:e}; give finite points in the pilots' unit, at a power near one"
            );
            return Err(Error::invalid("constellation", reason));
        }
        let size = power.sqrt() as f32;
        let points = Points(points.iter().map(|x| x / size).collect());
        let has_quarter_symmetry = points.have_quarter_symmetry();
        Ok(Self {
            shape: Shape::Any(points.into()),
            modulation: None,
            bits: count.ilog2() as usize,
            size,
            has_quarter_symmetry,
        })
    }

    /// The number of bits in a symbol.
    #[inline(always)]
    pub fn bits(&self) -> usize {
        self.bits
    }
}

/// These take the points at a mean power of one, and unturned. `priors` have each bit's LLR, or none.
#[doc(hidden)]
impl Constellation {
    /// The most bits in a symbol of any of some constellations, or zero.
    pub fn most_bits<'a>(all: impl IntoIterator<Item = &'a Self>) -> usize {
        all.into_iter().map(Self::bits).max().unwrap_or(0)
    }

    /// The root of the mean power at which they are sent.
    pub fn size(&self) -> f32 {
        self.size
    }

    /// Whether every second symbol is sent turned by a quarter.
    pub fn is_turned(&self) -> bool {
        self.modulation == Some(Modulation::HalfPiBpsk)
    }

    /// The factors with which neighbouring symbols are sent, from an even place on.
    pub fn factors(&self) -> Pairs {
        let mut factors = Pairs::splat(self.size.into());
        (1..factors.re.0.len())
            .step_by(2)
            .filter(|_| self.is_turned())
            .for_each(|lane| factors.set(lane, Complex32::I));
        factors
    }

    /// Whether a quarter turn takes each point to another.
    pub fn has_quarter_symmetry(&self) -> bool {
        self.has_quarter_symmetry
    }

    /// The one with this `label`.
    pub(crate) fn point(&self, label: usize) -> Complex32 {
        match &self.shape {
            Shape::Any(points) => points.0[label],
            _ => self.modulation.map_or(Complex32::ZERO, |own| own.symbol_at(label, 0)),
        }
    }

    /// The posterior of a symbol.
    pub fn moments(&self, evidence: &Evidence, priors: &[Reals]) -> Gaussian {
        with_kernel!(self, |own| own.moments(evidence, priors))
    }

    /// Writes each bit's log P(1)/P(0) without its own prior.
    pub fn llrs(&self, evidence: &Evidence, priors: &[Reals], llrs: &mut [Reals]) {
        with_kernel!(self, |own| own.llrs(evidence, priors, llrs));
    }

    /// The log of the sum of all symbols' likelihoods times their odds.
    pub(crate) fn log_sum(&self, evidence: &Evidence, priors: &[Reals]) -> Reals {
        with_kernel!(self, |own| own.log_sum(evidence, priors))
    }

    /// The log of the density of estimates of random symbols that have these `sizes`, but for a constant. `samples` gives the estimates
    /// and their precisions for each lane, and the logs are summed.
    #[inline(always)]
    pub fn log_density(
        &self,
        sizes: Reals,
        samples: impl Iterator<Item = (Pairs, Reals)>,
    ) -> Reals {
        with_kernel!(self, |own| {
            let mut sums = Reals::default();
            for (estimates, precisions) in samples {
                sums += own.log_density(sizes, estimates, precisions);
            }
            sums
        })
    }

    /// The squared distance of each estimate from the nearest symbol.
    pub fn distances(&self, estimates: Pairs) -> Reals {
        with_kernel!(self, |own| own.distances(estimates))
    }
}
