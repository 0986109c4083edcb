//! What the detector tells the ADCs: the slot without its noise.

use qchest_core::{
    Complex32,
    internal::{row_power, simd},
};
use qchest_detect::internal::{Reals, Tile, User};

use super::detector::{Detector, Observed};
use crate::refine::shrinkage;

/// The posterior of one symbol's elements without their white noise.
pub(crate) struct Noiseless {
    /// (F, N).
    pub(crate) means: Vec<Complex32>,
    /// How far those follow the observation: the sum of each one's slope in its own.
    pub(crate) freedom: f32,
    /// The sum of their squared errors, over the noise's variance. It is the freedom if all users are trusted.
    pub(crate) error: f32,
}

impl Detector<'_> {
    /// Takes EP two rounds further, and gives each symbol's posterior. What nobody is known to send on is taken to be Gaussian,
    /// with the power that it shows.
    pub(crate) fn noiseless(&mut self, observed: &Observed) -> Vec<Noiseless> {
        let antennas = self.antennas();
        let symbols = observed.values.chunks(self.grid.subcarriers() * antennas);
        let start = |(values, &noise): (&[Complex32], &f32)| {
            (Noiseless { means: values.into(), freedom: 0.0, error: 0.0 }, noise)
        };
        let mut states: Vec<_> = symbols.zip(&observed.noises).map(start).collect();
        self.go_on(observed, &mut states, |this, (found, noise), band, tile| {
            let [freedoms, errors] = simd::run(
                #[inline(always)]
                || {
                    tile.explain();
                    // The white noise's share of the residual is to be taken away.
                    for (left, &weight) in tile.residual.iter_mut().zip(&tile.weights) {
                        *left = *left * (weight * -*noise);
                    }
                    sizes(tile, &this.users, *noise)
                },
            );
            let (own, means) = (band.start * antennas..band.end * antennas, &mut found.means);
            let used = tile.used().0;
            let rows = means[own.clone()].chunks_exact(antennas).enumerate();
            let free = Vec::from_iter(
                rows.filter(|(lane, _)| used[*lane] == 0.0)
                    .map(|(_, values)| row_power(values) as f32),
            );
            let count = (free.len() * antennas) as f32;
            let (factor, error) =
                shrinkage(free.iter().sum::<f32>() * antennas as f32, *noise, count, 0.0);
            (found.freedom, found.error) = (found.freedom + error, found.error + error);
            for (lane, values) in means[own.clone()].chunks_exact_mut(antennas).enumerate() {
                if used[lane] > 0.0 {
                    (found.freedom, found.error) =
                        (found.freedom + freedoms.0[lane], found.error + errors.0[lane]);
                } else {
                    tile.residual.iter_mut().for_each(|left| left.set(lane, Complex32::ZERO));
                    values.iter_mut().for_each(|y| *y *= factor);
                }
            }
            this.interference.add_back(band, &tile.residual, &mut means[own]);
        });
        states.into_iter().map(|(found, _)| found).collect()
    }
}

/// Each element's freedom and error, under white noise of this variance.
#[inline(always)]
fn sizes(tile: &Tile, users: &[User], noise: f32) -> [Reals; 2] {
    let mut of_disturbance = Reals::splat(tile.weights.len() as f32);
    for &weight in &tile.weights {
        of_disturbance -= weight * noise;
    }
    let [mut freedom, mut error] = [of_disturbance; 2];
    for sender in &tile.senders {
        // A symbol's error lies along its channel, and counts by the white noise's share of all noise there.
        let [mut all, mut white] = [Reals::default(); 2];
        for (h, &weight) in sender.channel.iter().zip(&tile.weights) {
            all += h.norm_sqr() * weight;
            white += h.norm_sqr() * weight * (weight * noise);
        }
        let own = sender.symbol_error() * white * all.at_least(f32::MIN_POSITIVE).recip();
        freedom += own * users[sender.user].trust;
        error += own;
    }
    [freedom, error]
}
