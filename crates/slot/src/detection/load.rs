//! From a slot's arrays, whose antennas lie side by side, to a tile's lanes. All of it runs within `simd::run`.

use std::ops::Range;

use qchest_core::Complex32;
use qchest_detect::internal::{Pairs, Reals, Tile, load_priors};

use super::{
    detector::Detector,
    turning::{add_variances, turn},
};
use crate::follow::Gain;

impl Detector<'_> {
    /// Gives a tile the senders and the disturbance on these subcarriers of the slot's symbol `s`.
    #[inline(always)]
    pub(super) fn load(&self, s: usize, band: Range<usize>, tile: &mut Tile) {
        let (grid, mut errors) = (&self.grid, Reals::default());
        let may_have_pilots = grid.pilot_symbols().symbols().contains(&s);
        tile.senders.resize(0);
        for user in 0..grid.users() {
            let (pilots, powers) = grid.row(user, s);
            let power = Reals::of(powers.get(band.clone()).unwrap_or_default());
            let has_pilots =
                may_have_pilots && Pairs::of(&pilots[band.clone()]).norm_sqr().is_any_positive();
            let has_data = power.is_any_positive();
            if !(has_pilots || has_data) {
                continue;
            }
            let sender = &mut tile.senders.add(1)[0];
            if has_pilots || sender.has_pilots {
                sender.pilot = Pairs::of(&pilots[band.clone()]);
            }
            (sender.user, sender.has_pilots, sender.has_data) = (user, has_pilots, has_data);
            let sent = sender.pilot.norm_sqr() + power;
            sender.is_data = power.map(|power| if power > 0.0 { 1.0 } else { 0.0 });
            self.channels.write_tile(
                grid,
                [user, s],
                band.clone(),
                (&mut sender.channel, &mut sender.channel_error),
            );
            turn::<false>(self.interference(), band.clone(), &mut sender.channel, &mut tile.spare);

            let gain = self.course.map_or(Gain::ONE, |course| course.tracks[user].gains[s]);
            sender.amplitude = Pairs::splat(Complex32::ONE);
            let is_turned = !(self.data.phases.is_empty() && self.data.turns.is_empty());
            if gain != Gain::ONE
                || is_turned
                || power.map(|power| (power - 1.0).abs()).is_any_positive()
            {
                let amplitude =
                    power.zip(
                        sent,
                        |power, sent| if power > 0.0 || sent == 0.0 { power.sqrt() } else { 1.0 },
                    );
                sender.amplitude = gain.on_tile(band.start) * amplitude;
                if is_turned {
                    sender.amplitude =
                        sender.amplitude * self.on_data([user, s], band.clone(), sender.is_data);
                }
                for h in &mut sender.channel {
                    *h = *h * sender.amplitude;
                }
            }
            sender.scatter = self.course.map_or(0.0, |course| course.scatter(user, s));
            sender.channel_error = sender.channel_error * sent * gain.size.powi(2);
            errors += sender.channel_error;
            self.load_priors([user, s, band.start], &sender.is_data, &mut sender.priors);
        }
        tile.disturbance.fill(errors);
        tile.is_uneven = self.interference().is_turned();
        add_variances(self.interference(), band, &mut tile.disturbance);
    }

    /// The known factors on a user's elements in symbol `s`. The pilots have theirs already.
    #[inline(always)]
    fn on_data(&self, [user, s]: [usize; 2], band: Range<usize>, is_data: Reals) -> Pairs {
        let one = Pairs::splat(Complex32::ONE);
        let turns = if self.users[user].is_spread { one } else { self.turns([user, s], band) };
        one + (turns * self.data.phases.get(s).map_or(one, |&phase| Pairs::splat(phase)) - one)
            * is_data
    }

    /// The factors with which a user's symbols are sent on these subcarriers, or are spread from them.
    #[inline(always)]
    pub(super) fn turns(&self, [user, s]: [usize; 2], band: Range<usize>) -> Pairs {
        let first = (user * self.grid.symbols() + s) * self.grid.subcarriers();
        let im = Reals::of(
            self.data.turns.get(first + band.start..first + band.end).unwrap_or_default(),
        );
        Pairs { re: im * -1.0 + 1.0, im }
    }

    /// Writes a user's `priors` in symbol `s` from the `first` subcarrier on, in the lanes that hold data.
    #[inline(always)]
    pub(super) fn load_priors(
        &self,
        [user, s, first]: [usize; 3],
        is_data: &Reals,
        priors: &mut Vec<Reals>,
    ) {
        let first = (user * self.grid.symbols() + s) * self.grid.subcarriers() + first;
        let given = self.data.priors.get(first * self.data.bits..).unwrap_or_default();
        load_priors(&self.users[user].constellation, (given, self.data.bits), is_data, priors);
    }

    /// Adds to a tile's disturbance the noise that the course has found in symbol `s` and on these subcarriers, beyond that
    /// disturbance and this white `noise`.
    #[inline(always)]
    pub(super) fn add_excess(&self, s: usize, band: Range<usize>, noise: f32, tile: &mut Tile) {
        let Some(course) =
            self.course.filter(|own| own.symbol_excess[s] > 0.0 || !own.carrier_excess.is_empty())
        else {
            return;
        };
        let of_carriers = Reals::of(course.carrier_excess.get(band).unwrap_or_default());
        let excess = (of_carriers + 1.0) * (1.0 + course.symbol_excess[s]) + -1.0;
        for own in &mut tile.disturbance {
            *own += (*own + noise) * excess;
        }
    }

    /// Gives a tile its share of a symbol's (F, N) values, without any DC offset.
    #[inline(always)]
    pub(super) fn observe(&self, band: Range<usize>, values: &[Complex32], tile: &mut Tile) {
        let (antennas, subcarriers, survey) =
            (self.slot.antennas, self.grid.subcarriers(), &self.known.survey);
        Pairs::spread(&values[band.start * antennas..band.end * antennas], &mut tile.observed);
        if let Some(lane) = survey
            .dc_subcarrier(subcarriers)
            .checked_sub(band.start)
            .filter(|&lane| lane < band.len())
        {
            for (y, offset) in tile.observed.iter_mut().zip(&survey.dc_offsets) {
                y.set(lane, y.get(lane) - offset * (subcarriers as f32).sqrt());
            }
        }
        turn::<false>(self.interference(), band, &mut tile.observed, &mut tile.spare);
    }
}
