//! From a slot's arrays, whose antennas lie side by side, to a tile's lanes.

use std::ops::Range;

use qchest_core::{Complex32, internal::simd};
use qchest_detect::internal::{Pairs, Reals, Sender, Tile, load_priors};

use super::detector::Detector;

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
                    let amplitude = power.zip(sent, |power, sent| {
                        if power > 0.0 || sent == 0.0 { power.sqrt() } else { 1.0 }
                    });
                    let gain = self.course.tracks[user].gains[s];
                    sender.amplitude = gain.on_tile(band.start) * amplitude;
                    sender.scatter = self.course.scatter(user, s);
                    sender.channel_error = Reals::of(&self.variances[first..][..band.len()])
                        * sent
                        * gain.size.powi(2);
                    self.interference.turn(
                        band.clone(),
                        &self.channels[first * antennas..],
                        &mut sender.channel,
                    );
                    for h in &mut sender.channel {
                        *h = *h * sender.amplitude;
                    }
                    self.load_priors(user, first, &sender.is_data, &mut sender.priors);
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

    /// Writes a user's `priors` from the `first` place of the (U, S, F) grid on, in the lanes that hold data.
    pub(super) fn load_priors(
        &self,
        user: usize,
        first: usize,
        is_data: &Reals,
        priors: &mut Vec<Reals>,
    ) {
        let given = self.data.priors.get(first * self.data.bits..).unwrap_or_default();
        load_priors(&self.users[user].constellation, (given, self.data.bits), is_data, priors);
    }

    /// Adds to a tile's disturbance the noise that the course has found in symbol `s` and on these subcarriers, beyond that
    /// disturbance and this white `noise`.
    pub(super) fn add_excess(&self, s: usize, band: Range<usize>, noise: f32, tile: &mut Tile) {
        let (of_symbol, of_carriers) =
            (self.course.symbol_excess[s], self.course.carrier_excess.get(band));
        let excess = (Reals::of(of_carriers.unwrap_or_default()) + 1.0) * (1.0 + of_symbol) + -1.0;
        tile.disturbance.iter_mut().for_each(|own| *own += (*own + noise) * excess);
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
