//! From a slot's arrays, whose antennas lie side by side, to a tile's lanes.

use std::ops::Range;

use qchest_core::{Complex32, internal::simd};

use super::{
    detector::Detector,
    lanes::{Pairs, Reals},
    tile::{Sender, Tile},
};

/// A prior beyond this is taken as this, which leaves no doubt and keeps sums exact enough.
const MOST_PRIOR: f32 = 64.0;

impl Detector<'_> {
    /// Gives a tile the senders and the disturbance on these subcarriers of the slot's symbol `s`.
    pub(super) fn load(&self, s: usize, band: Range<usize>, tile: &mut Tile) {
        let (grid, antennas) = (self.grid, self.antennas());
        let (mut count, mut errors) = (0, Reals::default());
        simd::run(
            #[inline(always)]
            || {
                for user in 0..grid.users() {
                    let (pilots, powers) = grid.row(user, s);
                    let (pilot, power) = (
                        Pairs::of(&pilots[band.clone()]),
                        Reals::of(powers.get(band.clone()).unwrap_or_default()),
                    );
                    let sent = pilot.norm_sqr() + power;
                    if !sent.is_any_positive() {
                        continue;
                    }
                    if count == tile.senders.len() {
                        tile.senders.push(Sender {
                            channel: vec![Pairs::default(); antennas],
                            ..Sender::default()
                        });
                    }
                    let (sender, first) = (
                        &mut tile.senders[count],
                        (user * grid.symbols() + s) * grid.subcarriers() + band.start,
                    );
                    (sender.user, sender.pilot, sender.has_data) =
                        (user, pilot, power.is_any_positive());
                    sender.is_data = power.map(|power| if power > 0.0 { 1.0 } else { 0.0 });
                    sender.amplitude = power.zip(sent, |power, sent| {
                        if power > 0.0 || sent == 0.0 { power.sqrt() } else { 1.0 }
                    });
                    sender.channel_error = Reals::of(&self.variances[first..][..band.len()]) * sent;
                    self.interference.turn(
                        band.clone(),
                        &self.channels[first * antennas..],
                        &mut sender.channel,
                    );
                    for h in &mut sender.channel {
                        *h = *h * sender.amplitude;
                    }
                    self.load_priors(first..first + band.len(), sender);
                    errors += sender.channel_error;
                    count += 1;
                }
                tile.senders.truncate(count);
                tile.disturbance.clear();
                tile.disturbance.resize(antennas, errors);
                self.interference.add_variances(band, &mut tile.disturbance);
            },
        );
    }

    /// Those of a sender's elements at these places of the (U, S, F) grid.
    fn load_priors(&self, places: Range<usize>, sender: &mut Sender) {
        if self.data.priors.is_empty() {
            return;
        }
        let bits = self.data.bits();
        sender.priors.clear();
        sender.priors.resize(self.users[sender.user].constellation.bits(), Reals::default());
        for (lane, at) in places.enumerate().filter(|&(lane, _)| sender.is_data.0[lane] > 0.0) {
            for (prior, given) in sender.priors.iter_mut().zip(&self.data.priors[at * bits..]) {
                prior.0[lane] = given.clamp(-MOST_PRIOR, MOST_PRIOR);
            }
        }
    }

    /// Gives a tile its share of a symbol's (F, N) values, without any DC offset.
    pub(super) fn observe(&self, band: Range<usize>, values: &[Complex32], tile: &mut Tile) {
        let (antennas, subcarriers) = (self.antennas(), self.grid.subcarriers());
        let (own, dc) = (
            &values[band.start * antennas..band.end * antennas],
            self.survey.dc_subcarrier(subcarriers),
        );
        tile.observed.resize(antennas, Pairs::default());
        if !band.contains(&dc) {
            return self.interference.turn(band, own, &mut tile.observed);
        }
        let mut own = own.to_vec();
        for (y, offset) in
            own[(dc - band.start) * antennas..].iter_mut().zip(&self.survey.dc_offsets)
        {
            *y -= offset * (subcarriers as f32).sqrt();
        }
        self.interference.turn(band, &own, &mut tile.observed);
    }
}
