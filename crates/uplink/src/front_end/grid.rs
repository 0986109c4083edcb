//! An OFDM grid as a front end: z = ifft(Σᵤ xᵤ·hᵤ) at each antenna.

use qchest_core::{
    Complex32, Complex64, Seed,
    internal::{narrow, random, widen},
};
use qchest_wideband::Transform;

use super::FrontEnd;
use crate::PilotGrid;

impl FrontEnd for PilotGrid {
    fn vectors(&self) -> usize {
        self.snapshots() * self.subcarriers()
    }

    fn outputs(&self, antennas: usize) -> [usize; 2] {
        [self.symbols() * self.subcarriers(), antennas]
    }

    fn mix(&self, channels: &[Complex32], gains: &[f64], seed: Seed, out: &mut [Complex64]) {
        let (snapshots, subcarriers, size) =
            (self.snapshots(), self.subcarriers(), out.len() / self.symbols());
        let (antennas, mut data) = (size / subcarriers, random::rng(seed));
        let mut transform = Transform::new(subcarriers);
        for (s, out) in out.chunks_exact_mut(size).enumerate() {
            let mut signal = vec![Complex32::ZERO; size];
            for (user, gain) in gains.iter().enumerate() {
                let channel = &channels[(user * snapshots + s % snapshots) * size..][..size];
                for (f, (sums, h)) in signal
                    .chunks_exact_mut(antennas)
                    .zip(channel.chunks_exact(antennas))
                    .enumerate()
                {
                    let mut sent = self.pilot(user, s, f);
                    if self.data(user, s, f) > 0.0 {
                        sent += narrow(random::complex_normal(&mut data))
                            * self.data(user, s, f).sqrt();
                    }
                    sent *= gain.sqrt() as f32;
                    sums.iter_mut().zip(h).for_each(|(sum, h)| *sum += sent * h);
                }
            }
            transform.to_time(&mut signal);
            out.iter_mut().zip(signal).for_each(|(out, z)| *out += widen(z));
        }
    }
}
