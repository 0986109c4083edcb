//! An OFDM symbol between time and frequency.

use qchest_core::{
    Complex32, Geometry,
    internal::{Dft, simd, transpose},
};

/// The unitary FFT of (F, N) values, in place. Subcarriers run from the lowest to the highest, and ⌊F/2⌋ is the carrier.
#[derive(Clone)]
pub struct Transform {
    subcarriers: usize,
    /// None if it does nothing.
    dft: Option<Dft<f32>>,
    /// (N, F), in the FFT's order.
    lines: Vec<Complex32>,
}

impl Transform {
    /// For F subcarriers.
    pub fn new(subcarriers: usize) -> Self {
        Self { dft: Some(Dft::new(Geometry::signal(subcarriers))), ..Self::identity(subcarriers) }
    }

    /// One that does nothing. Where no ADC looks at the samples, resource elements can stand in for them.
    pub fn identity(subcarriers: usize) -> Self {
        Self { subcarriers, dft: None, lines: Vec::new() }
    }

    /// Whether it does nothing.
    pub fn is_identity(&self) -> bool {
        self.dft.is_none()
    }

    /// F.
    pub fn subcarriers(&self) -> usize {
        self.subcarriers
    }

    /// From samples to subcarriers.
    pub fn to_frequency(&mut self, symbol: &mut [Complex32]) {
        self.run(symbol, Dft::forward, [0, self.subcarriers / 2]);
    }

    /// From subcarriers to samples.
    pub fn to_time(&mut self, symbol: &mut [Complex32]) {
        self.run(symbol, Dft::inverse, [self.subcarriers / 2, 0]);
    }

    /// The FFT's first value is at these places of the input and of the output.
    fn run(
        &mut self,
        symbol: &mut [Complex32],
        transform: fn(&mut Dft<f32>, &mut [Complex32]),
        [first_in, first_out]: [usize; 2],
    ) {
        let Some(dft) = &mut self.dft else { return };
        let (size, antennas) = (self.subcarriers, symbol.len() / self.subcarriers);
        let parts = |first: usize| [(first, 0, size - first), (0, size - first, first)];
        self.lines.resize(symbol.len(), Complex32::ZERO);
        for (row, place, count) in parts(first_in) {
            transpose(
                (&symbol[row * antennas..], antennas),
                (&mut self.lines[place..], size),
                [count, antennas],
            );
        }
        transform(dft, &mut self.lines);
        simd::scale(bytemuck::cast_slice_mut(&mut self.lines), (size as f32).sqrt().recip());
        for (row, place, count) in parts(first_out) {
            transpose(
                (&self.lines[place..], size),
                (&mut symbol[row * antennas..], antennas),
                [antennas, count],
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use std::f32::consts::TAU;

    use super::*;

    #[test]
    fn it_equals_the_sum_over_samples_and_comes_back() {
        for (size, antennas) in [(1, 2), (12, 4), (13, 5)] {
            let samples: Vec<_> =
                (0..size * antennas).map(|i| Complex32::cis((i * i) as f32)).collect();
            let (mut transform, mut symbol) = (Transform::new(size), samples.clone());
            transform.to_frequency(&mut symbol);
            for (at, found) in symbol.iter().enumerate() {
                let turn = -TAU * ((at / antennas) as f32 - (size / 2) as f32) / size as f32;
                let term = |t: usize| {
                    samples[t * antennas + at % antennas] * Complex32::cis(turn * t as f32)
                };
                assert!(
                    ((0..size).map(term).sum::<Complex32>() / (size as f32).sqrt() - found).norm()
                        < 1e-4
                );
            }
            transform.to_time(&mut symbol);
            assert!(symbol.iter().zip(&samples).all(|(a, b)| (a - b).norm() < 1e-5));
        }
    }
}
