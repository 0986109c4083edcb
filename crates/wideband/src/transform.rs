//! An OFDM symbol between time and frequency.

use qchest_core::{Complex32, Geometry, internal::Dft};

/// The unitary FFT of (F, N) values, in place. Subcarriers run from the lowest to the highest, and ⌊F/2⌋ is the carrier.
#[derive(Clone)]
pub struct Transform {
    dft: Dft<f32>,
    /// One antenna's values, in the FFT's order.
    line: Vec<Complex32>,
}

impl Transform {
    /// For F subcarriers.
    pub fn new(subcarriers: usize) -> Self {
        Self {
            dft: Dft::new(Geometry::signal(subcarriers)),
            line: vec![Complex32::ZERO; subcarriers],
        }
    }

    /// F.
    pub fn subcarriers(&self) -> usize {
        self.line.len()
    }

    /// From samples to subcarriers.
    pub fn to_frequency(&mut self, symbol: &mut [Complex32]) {
        self.for_each_antenna(symbol, |dft, line| {
            dft.forward(line);
            line.rotate_right(line.len() / 2);
        });
    }

    /// From subcarriers to samples.
    pub fn to_time(&mut self, symbol: &mut [Complex32]) {
        self.for_each_antenna(symbol, |dft, line| {
            line.rotate_left(line.len() / 2);
            dft.inverse(line);
        });
    }

    fn for_each_antenna(
        &mut self,
        symbol: &mut [Complex32],
        transform: impl Fn(&mut Dft<f32>, &mut [Complex32]),
    ) {
        let (antennas, scale) =
            (symbol.len() / self.line.len(), (self.line.len() as f32).sqrt().recip());
        for n in 0..antennas {
            self.line
                .iter_mut()
                .zip(symbol[n..].iter().step_by(antennas))
                .for_each(|(to, from)| *to = from * scale);
            transform(&mut self.dft, &mut self.line);
            symbol[n..]
                .iter_mut()
                .step_by(antennas)
                .zip(&self.line)
                .for_each(|(to, from)| *to = *from);
        }
    }
}
