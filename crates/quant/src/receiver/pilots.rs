//! Pilot sequences.

use std::{borrow::Cow, f64::consts::FRAC_PI_2};

use qchest_core::{
    Complex32, Complex64, Matrix, Result,
    internal::{check, linalg, narrow, widen},
    limits::MAX_PILOTS,
};

/// The pilot symbols `a` that the user sends.
///
/// ```
/// let pilots = qchest_quant::Pilots::paper(4)?;
/// assert!(pilots.count() == 4 && (pilots.mean_power() - 1.0).abs() < 1e-12);
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Pilots(Vec<Complex64>);

/// A single pilot of 1.
impl Default for Pilots {
    fn default() -> Self {
        Self(vec![Complex64::ONE])
    }
}

impl Pilots {
    /// The paper's P pilots (`eq:pilot_vec`), evenly spaced in amplitude and phase, with a mean
    /// power of one. A single pilot is 1.
    pub fn paper(count: usize) -> Result<Self> {
        check::count("number of pilots", count, MAX_PILOTS)?;
        let amplitude = |i: usize| 0.5 + 0.5 * i as f64 / (count - 1).max(1) as f64;
        let rms = ((0..count).map(|i| amplitude(i).powi(2)).sum::<f64>() / count as f64).sqrt();
        let symbol =
            |i| Complex64::from_polar(amplitude(i) / rms, FRAC_PI_2 * i as f64 / count as f64);
        Ok(Self((0..count).map(symbol).collect()))
    }

    /// The user's own symbols, taken as they are. SNRs assume that their mean power is one.
    pub fn new(symbols: Vec<Complex64>) -> Result<Self> {
        check::count("number of pilots", symbols.len(), MAX_PILOTS)?;
        let pilots = Self(symbols);
        check::within("pilots' mean power", pilots.mean_power(), 1e-6, 1e6)?;
        Ok(pilots)
    }

    /// The symbols.
    pub fn symbols(&self) -> &[Complex64] {
        &self.0
    }

    /// Their number, P.
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// ‖a‖².
    pub fn energy(&self) -> f64 {
        self.0.iter().map(Complex64::norm_sqr).sum()
    }

    /// ‖a‖²/P.
    pub fn mean_power(&self) -> f64 {
        self.energy() / self.count() as f64
    }

    /// Hands each entry of a ⊗ h to `take`, with its place.
    pub(super) fn mix<T>(
        &self,
        channel: &[Complex32],
        mut places: impl Iterator<Item = T>,
        mut take: impl FnMut(T, Complex64),
    ) {
        for symbol in &self.0 {
            channel.iter().zip(&mut places).for_each(|(&h, place)| take(place, symbol * widen(h)));
        }
    }

    /// Writes the least-squares estimate A⁺r of one observation.
    #[doc(hidden)]
    pub fn combine(&self, observation: &[Complex32], out: &mut [Complex32]) {
        out.fill(Complex32::ZERO);
        for (weight, block) in self.weights().zip(observation.chunks_exact(out.len())) {
            out.iter_mut().zip(block).for_each(|(out, r)| *out += narrow(weight) * r);
        }
    }

    /// A⁺ C A⁺ᴴ: the covariance of that estimate, from the observation's.
    #[doc(hidden)]
    pub fn combined<'a>(&self, covariance: &'a Matrix) -> Cow<'a, Matrix> {
        if self.0 == [Complex64::ONE] {
            return Cow::Borrowed(covariance);
        }
        let (antennas, weights) =
            (covariance.rows() / self.count(), Vec::from_iter(self.weights()));
        Cow::Owned(linalg::hermitian(antennas, |i, j| {
            let mut sum = Complex64::ZERO;
            for (p, left) in weights.iter().enumerate() {
                for (q, right) in weights.iter().enumerate() {
                    sum += left * right.conj() * covariance[(p * antennas + i, q * antennas + j)];
                }
            }
            sum
        }))
    }

    /// The entries of a⁺.
    #[doc(hidden)]
    #[inline]
    pub fn weights(&self) -> impl Iterator<Item = Complex64> {
        let energy = self.energy();
        self.0.iter().map(move |symbol| symbol.conj() / energy)
    }
}
