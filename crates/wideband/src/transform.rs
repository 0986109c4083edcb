//! An OFDM symbol between time and frequency.

use qchest_core::{
    Complex32, Geometry,
    internal::{Dft, simd, transpose},
};

/// The unitary FFT of (F, N) values, in place. Subcarriers run from the lowest to the highest, and ⌊F/2⌋ is the carrier.
#[derive(Clone)]
pub struct Transform {
    subcarriers: usize,
    dft: Dft<f32>,
    /// (N, F), in the FFT's order.
    lines: Vec<Complex32>,
    /// What a frequency offset does to each sample, if one is taken out.
    turns: Vec<Complex32>,
    /// Each antenna's factor on the conjugate of its samples, if an IQ imbalance is taken out.
    images: Vec<Complex32>,
}

impl Transform {
    /// For F subcarriers.
    pub fn new(subcarriers: usize) -> Self {
        Self {
            subcarriers,
            dft: Dft::new(Geometry::signal(subcarriers)),
            lines: Vec::new(),
            turns: Vec::new(),
            images: Vec::new(),
        }
    }

    /// One whose subcarriers are free of what an `offset` of so many spacings leaks between them. The middle of a symbol keeps its phase.
    pub fn steadying(mut self, offset: f64) -> Self {
        let size = self.subcarriers as f64;
        let turn = |t: usize| {
            Complex32::cis(
                (std::f64::consts::TAU * offset * ((t as f64 + 0.5) / size - 0.5)) as f32,
            )
        };
        self.turns = (0..self.subcarriers).filter(|_| offset != 0.0).map(turn).collect();
        self
    }

    /// One whose subcarriers are free of these `images`, of which there is one for each antenna or none.
    pub fn balancing(self, images: &[Complex32]) -> Self {
        Self { images: images.into(), ..self }
    }

    /// F.
    pub fn subcarriers(&self) -> usize {
        self.subcarriers
    }

    /// From samples to subcarriers.
    pub fn to_frequency(&mut self, symbol: &mut [Complex32]) {
        symbol
            .iter_mut()
            .zip(self.images.iter().cycle())
            .for_each(|(y, &image)| *y = without_image(*y, *y, image));
        self.turn(symbol, |turn| turn.conj());
        self.run(symbol, Dft::forward, [0, self.subcarriers / 2]);
    }

    /// From subcarriers to samples.
    pub fn to_time(&mut self, symbol: &mut [Complex32]) {
        self.run(symbol, Dft::inverse, [self.subcarriers / 2, 0]);
        self.turn(symbol, |turn| *turn);
        symbol
            .iter_mut()
            .zip(self.images.iter().cycle())
            .for_each(|(z, image)| *z += image * z.conj());
    }

    fn turn(&self, samples: &mut [Complex32], by: fn(&Complex32) -> Complex32) {
        let rows = samples.chunks_exact_mut(samples.len() / self.subcarriers);
        rows.zip(self.turns.iter().map(by))
            .for_each(|(row, turn)| row.iter_mut().for_each(|x| *x *= turn));
    }

    /// The FFT's first value is at these places of the input and of the output.
    fn run(
        &mut self,
        symbol: &mut [Complex32],
        transform: fn(&mut Dft<f32>, &mut [Complex32]),
        [first_in, first_out]: [usize; 2],
    ) {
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
        transform(&mut self.dft, &mut self.lines);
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

/// The z in y = z + image·z̃*, where z̃ is behind the `mirrored` y in the same way. A sample in time is its own mirror.
#[inline(always)]
pub fn without_image(y: Complex32, mirrored: Complex32, image: Complex32) -> Complex32 {
    (y - image * mirrored.conj()) / (1.0 - image.norm_sqr())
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
