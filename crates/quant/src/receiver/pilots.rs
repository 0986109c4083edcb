//! Pilot sequences.

use std::f64::consts::FRAC_PI_2;

use qchest_core::{
    Complex32, Complex64, Result,
    internal::{check, narrow},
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

    /// Writes the least-squares estimate A⁺r of one observation.
    #[doc(hidden)]
    pub fn combine(&self, observation: &[Complex32], out: &mut [Complex32]) {
        out.fill(Complex32::ZERO);
        let energy = self.energy();
        for (symbol, block) in self.0.iter().zip(observation.chunks_exact(out.len())) {
            let weight = narrow(symbol.conj() / energy);
            out.iter_mut().zip(block).for_each(|(out, r)| *out += weight * r);
        }
    }
}
