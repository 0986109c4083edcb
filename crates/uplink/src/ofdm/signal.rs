//! From channels to the ADCs' outputs.

use qchest_core::{
    Complex32, Geometry, Result, SampleSource, SampleView, Samples, Seed,
    internal::{Dft, check, narrow, random, widen},
};
use rayon::prelude::*;

use super::PilotGrid;
use crate::{Conditions, Uplink};

impl Uplink {
    /// Simulates the (T, S·F·N) observations of (T, U·F·N) channels, or (T, U·S·F·N) if the users move, from
    /// row `first` of a set on. This uplink has the grid's mean powers.
    #[doc(hidden)]
    pub fn observe_grid(
        &self,
        grid: &PilotGrid,
        channels: &SampleView,
        conditions: Conditions,
        (first, seed): (usize, Seed),
    ) -> Result<Samples> {
        let (users, snapshots, subcarriers) = (grid.users(), grid.snapshots(), grid.subcarriers());
        let antennas = channels.width().div_ceil(users * snapshots * subcarriers);
        let size = subcarriers * antennas;
        let what = "the length of a row of channels (users × symbols if they move × subcarriers × antennas)";
        check::length(what, users * snapshots * size, channels.width())?;
        conditions.check(channels.count(), users)?;
        let width = grid.symbols() * size;
        check::memory("the observations", 8.0 * channels.count() as f64 * width as f64)?;
        let mut values = vec![Complex32::ZERO; channels.count() * width];
        let dft = Dft::<f32>::new(Geometry::signal(subcarriers));
        let rows =
            values.par_chunks_mut(width).zip(channels.as_slice().par_chunks(channels.width()));
        rows.enumerate().for_each_with(dft, |dft, (t, (slot, channels))| {
            let link = self.row(conditions, t);
            let [mut noise, mut data] = ["noise", "data"]
                .map(|what| random::rng(seed.named(what).child(first.wrapping_add(t) as u64)));
            for (s, out) in slot.chunks_exact_mut(size).enumerate() {
                let mut signal = vec![Complex32::ZERO; size];
                for user in 0..users {
                    let channel = &channels[(user * snapshots + s % snapshots) * size..][..size];
                    let amplitude = (link.gains[user] / subcarriers as f64).sqrt() as f32;
                    for (f, h) in channel.chunks_exact(antennas).enumerate() {
                        let mut sent = grid.pilot(user, s, f);
                        if grid.data(user, s, f) > 0.0 {
                            sent += narrow(random::complex_normal(&mut data))
                                * grid.data(user, s, f).sqrt();
                        }
                        let places = signal[grid.bin(f)..].iter_mut().step_by(subcarriers);
                        places.zip(h).for_each(|(sum, h)| *sum += sent * amplitude * h);
                    }
                }
                dft.inverse(&mut signal);
                for (at, out) in out.iter_mut().enumerate() {
                    let input = widen(signal[at % antennas * subcarriers + at / antennas])
                        + random::complex_normal(&mut noise) * link.noise_variance.sqrt();
                    *out = self.quantizer.quantize(input / link.scale) * link.scale as f32;
                }
            }
        });
        Samples::new(values, width)
    }
}
