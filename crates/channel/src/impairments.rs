//! What a radio's hardware does to a wideband channel.

use std::f64::consts::TAU;

use qchest_core::{
    Complex32, Complex64, Result, Seed,
    internal::{check, narrow, random, row_power},
};
use rand::RngExt;

/// Ripple is the sum of so many echoes inside the filters.
const RIPPLE_ECHOES: usize = 4;
/// They lie within so many samples of the signal.
const RIPPLE_SAMPLES: f64 = 6.0;

/// Errors of the hardware, drawn anew for each channel. The default has none; set the fields that you need.
///
/// ```
/// use qchest_channel::Impairments;
/// use qchest_core::{Complex32, Seed};
///
/// // An (S, F, N) channel of ones arrives up to five samples early or late.
/// let mut impairments = Impairments::default();
/// impairments.timing = 5.0;
/// let mut channel = vec![Complex32::ONE; 2 * 64 * 4];
/// impairments.apply(&mut channel, [64, 4], Seed::new(0))?;
/// assert!((channel[0].norm() - 1.0).abs() < 1e-6 && channel[0] != channel[4]);
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct Impairments {
    /// The power in dB, relative to the channel's, of a steady part that is white over subcarriers and antennas.
    pub floor_db: Option<f64>,
    /// The deviation in dB of the filters' ripple along the band. The band's edges also fall off, by up to four times that.
    pub ripple_db: f64,
    /// The deviation in dB of each antenna's gain.
    pub gain_error_db: f64,
    /// The deviation in degrees of each antenna's phase.
    pub phase_error: f64,
    /// The timing is off by up to so many samples, either way.
    pub timing: f64,
    /// The frequency is off by up to so many turns a symbol, either way.
    pub frequency_offset: f64,
}

impl Impairments {
    /// Checks that all values are in range.
    pub fn check(&self) -> Result<()> {
        check::within("floor in dB", self.floor_db.unwrap_or(0.0), -200.0, 60.0)?;
        check::within("ripple in dB", self.ripple_db, 0.0, 10.0)?;
        check::within("gain error in dB", self.gain_error_db, 0.0, 20.0)?;
        check::within("phase error in degrees", self.phase_error, 0.0, 1e3)?;
        check::within("timing offset in samples", self.timing, 0.0, 1e4)?;
        check::within("frequency offset in turns per symbol", self.frequency_offset, 0.0, 0.5)
    }

    /// Applies one draw to an (F, N) or (S, F, N) channel.
    pub fn apply(
        &self,
        channel: &mut [Complex32],
        [subcarriers, antennas]: [usize; 2],
        seed: Seed,
    ) -> Result<()> {
        self.check()?;
        check::rows(channel, subcarriers.saturating_mul(antennas))?;
        self.draw(channel, [subcarriers, antennas], &mut random::rng(seed));
        Ok(())
    }

    pub(crate) fn draw(
        &self,
        channel: &mut [Complex32],
        [subcarriers, antennas]: [usize; 2],
        rng: &mut random::Rng,
    ) {
        let nepers = |db: f64| db * std::f64::consts::LN_10 / 20.0;
        let [timing, offset] =
            [self.timing, self.frequency_offset].map(|most| most * rng.random_range(-1.0..1.0));
        let of_antenna = |_| {
            let [gain, phase] = [nepers(self.gain_error_db), self.phase_error.to_radians()];
            Complex64::new(gain * random::normal(rng), phase * random::normal(rng)).exp()
        };
        let gains: Vec<Complex64> = (0..antennas).map(of_antenna).collect();

        let size = nepers(self.ripple_db) * (2.0 / RIPPLE_ECHOES as f64).sqrt();
        let echoes: [_; RIPPLE_ECHOES] = std::array::from_fn(|_| {
            (size * random::complex_normal(rng), RIPPLE_SAMPLES * rng.random_range(-1.0..1.0))
        });
        let (fall, steepness) =
            (4.0 * nepers(self.ripple_db) * rng.random::<f64>(), rng.random_range(2.0..20.0));
        let filter = |f: usize| {
            let place = (f as f64 - (subcarriers / 2) as f64) / subcarriers as f64;
            let ripple: Complex64 = echoes
                .iter()
                .map(|(gain, delay)| gain * Complex64::cis(-TAU * place * delay))
                .sum();
            (ripple - fall * (2.0 * place).abs().powf(steepness)).exp()
                * Complex64::cis(-TAU * place * timing)
        };
        let filters: Vec<Complex64> = (0..subcarriers).map(filter).collect();

        let deviation =
            self.floor_db.map_or(0.0, |db| nepers(db).exp() * row_power(channel).sqrt());
        let floor: Vec<Complex32> = (0..subcarriers * antennas)
            .map(|_| narrow(deviation * random::complex_normal(rng)))
            .collect();
        for (s, symbol) in channel.chunks_exact_mut(floor.len()).enumerate() {
            let turn = Complex64::cis(TAU * offset * s as f64);
            for (at, (h, floor)) in symbol.iter_mut().zip(&floor).enumerate() {
                *h = (*h + floor) * narrow(turn * filters[at / antennas] * gains[at % antennas]);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_error_has_the_size_that_is_asked_for() {
        let none = Impairments::default();
        // The root mean square, over many draws, of something in a (2, 64, 2) channel of ones.
        let size = |impairments: Impairments, measure: &dyn Fn(&[Complex32]) -> f32| {
            let draw = |seed| {
                let mut channel = [Complex32::ONE; 256];
                impairments.apply(&mut channel, [64, 2], Seed::new(seed)).unwrap();
                measure(&channel).powi(2)
            };
            ((0..2000).map(draw).sum::<f32>() / 2000.0).sqrt()
        };
        let (db, turn) = (|h: Complex32| 20.0 * h.norm().log10(), std::f32::consts::TAU);
        let ratios = [
            size(Impairments { floor_db: Some(-20.0), ..none }, &|h| (h[7] - 1.0).norm()) / 0.1,
            size(Impairments { ripple_db: 0.5, ..none }, &|h| db(h[64])) / 0.5,
            size(Impairments { gain_error_db: 2.0, ..none }, &|h| db(h[1])) / 2.0,
            size(Impairments { phase_error: 10.0, ..none }, &|h| h[1].arg().to_degrees()) / 10.0,
            size(Impairments { timing: 3.0, ..none }, &|h| (h[2] / h[0]).arg() * 64.0 / turn)
                / 3f32.sqrt(),
            size(Impairments { frequency_offset: 0.03, ..none }, &|h| (h[128] / h[0]).arg() / turn)
                * 100.0
                / 3f32.sqrt(),
        ];
        assert!(ratios.iter().all(|ratio| (ratio - 1.0).abs() < 0.05), "{ratios:?}");
    }
}
