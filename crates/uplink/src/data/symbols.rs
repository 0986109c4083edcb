//! One row's symbols under given channels: a step between the ADCs and the constellations.

use qchest_core::{
    Complex32, Complex64, Matrix, Result,
    internal::{
        LANES, LEAST_SLOPE, check,
        linalg::{self, Cholesky},
        narrow, odds, row_power, widen,
    },
};
use qchest_detect::internal::{
    Ladder, Llrs, Pairs, ROUNDS, Reals, Sample, Sender, Tile, User, load_priors, write_llrs,
};

use super::Data;
use crate::{
    exchange::{Exchange, Step, Stopping},
    front_end::Decided,
    parts::{adc::Adc, message::Message, planes::Planes},
    passing::Extent,
    setting::{Load, Setting},
};

/// Before the symbols are seen, each larger scatter than the claimed one has these odds.
const ODDS_OF_MORE_SCATTER: f32 = 0.1;
/// The symbols' Gram matrix gets this much on its diagonal, since there may be fewer symbols than users.
const RIDGE: f64 = 0.1;
/// Symbols count as unsure by at least this variance when their moves are judged.
const LEAST_VARIANCE: f32 = 1e-3;

/// One row's data, with what has been found of it.
pub(super) struct Symbols<'a> {
    setting: &'a Setting,
    load: Load,
    /// (D, N).
    labels: &'a [Complex32],
    /// With [`Extent::Linear`], the users are told apart by the linear equaliser.
    extent: Extent,
    users: Vec<User>,
    /// Each symbol has a lane in one of these.
    tiles: Vec<Tile>,

    /// The squared move of the symbols in the last round, over their variance.
    moved: f32,
}

impl<'a> Symbols<'a> {
    /// `data` has this row's priors.
    pub(super) fn new(
        setting: &'a Setting,
        load: Load,
        labels: &'a [Complex32],
        data: Data,
        extent: Extent,
    ) -> Result<Self> {
        let (antennas, bits, count) =
            (setting.antennas, data.bits_per_symbol(), labels.len() / setting.antennas);
        let (users, lanes) = (setting.users(), count.next_multiple_of(LANES));
        check::memory("the data", 16.0 * (lanes * (users + 8) * (antennas + users)) as f64)?;
        let user = |u| User::new(data.modulation(u).into());
        let users = Vec::from_iter((0..users).map(user));
        let tile = |first: usize| {
            let is_data = Reals::of(&[1.0; LANES][..LANES.min(count - first)]);
            let mut tile = Tile::default();
            for (user, own) in users.iter().enumerate() {
                let mut sender = Sender { user, is_data, has_data: true, ..Sender::default() };
                let given = data.priors.get((user * count + first) * bits..).unwrap_or_default();
                load_priors(&own.constellation, (given, bits), &is_data, &mut sender.priors);
                tile.senders.add(1)[0] = sender;
            }
            tile.observed = vec![Pairs::default(); antennas];
            tile
        };
        let tiles = (0..count).step_by(LANES).map(tile).collect();

        Ok(Self { setting, load, labels, extent, users, tiles, moved: 0.0 })
    }

    fn count(&self) -> usize {
        self.labels.len() / self.setting.antennas
    }

    /// That of a user's data, which comes at the power of its pilots.
    fn power(&self, user: usize) -> f32 {
        (self.load.powers[user] * self.setting.uplink.pilots().user_power(user)) as f32
    }

    /// Finds the symbols under (U, N) channels with these error variances.
    pub(super) fn detect(&mut self, channels: &[Complex32], variances: &[f32]) -> Result<()> {
        let (setting, antennas, count) = (self.setting, self.setting.antennas, self.count());
        let channels = Vec::from_iter(channels.chunks_exact(antennas));
        let total = |of_user: &dyn Fn(usize) -> f32| {
            (0..channels.len()).map(|u| self.power(u) * of_user(u)).sum::<f32>()
        };
        let mut adc = Adc::of(setting, [count, antennas], false);
        adc.uses_cells = self.extent == Extent::Whole;
        adc.excess = total(&|u| variances[u]);
        let signal = total(&|u| row_power(channels[u]) as f32);
        adc.start(self.labels, setting, &vec![signal.into(); count], self.load.noise);

        for (u, (channel, variance)) in channels.iter().zip(variances).enumerate() {
            // A prior leaves its error in the few directions of the channel itself, where no antenna averages it out.
            let (power, error) = (self.power(u), antennas as f32 * variance);
            let along = error
                .min(adc.message.variances[0] / (power * setting.uplink.pilots().pilots() as f32));
            let energy = antennas as f32 * row_power(channel) as f32 + error;
            let factors = self.users[u].constellation.factors();
            for sender in self.tiles.iter_mut().map(|tile| &mut tile.senders[u]) {
                sender.channel =
                    channel.iter().map(|h| Pairs::splat(h * power.sqrt()) * factors).collect();
                sender.scatter = along / energy.max(f32::MIN_POSITIVE);
            }
            self.users[u].trust = 1.0;
        }

        let mut exchange = Exchange::new(adc);
        if setting.asks_adc(self.extent) {
            exchange.run(self, &setting.link, Stopping::DATA)?;
        } else {
            self.towards_priors(&exchange.adc.message)?;
        }
        self.calibrate();
        self.towards_priors(&exchange.adc.message)
    }

    /// Trusts each user's evidence as far as its scatter around the constellation bears it out.
    fn calibrate(&mut self) {
        for (u, user) in self.users.iter_mut().enumerate() {
            let mut samples = Vec::new();
            for sender in self.tiles.iter().map(|tile| &tile.senders[u]) {
                Sample::gather(
                    &sender.evidence.blurred(sender.scatter),
                    sender.is_data,
                    &mut samples,
                );
            }
            let factor = Ladder::new(&user.constellation, &samples, false)
                .likely_factor(ODDS_OF_MORE_SCATTER);
            user.trust = factor.recip();
            self.tiles.iter_mut().for_each(|tile| tile.senders[u].scatter *= factor);
        }
    }

    /// The factor by which each user's symbols scatter more than the noise and the channels' errors explain.
    pub(super) fn excesses(&self) -> impl Iterator<Item = f32> {
        self.users.iter().map(|user| user.trust.recip())
    }

    /// Writes the (U, D, B) LLRs.
    pub(super) fn write_llrs(&self, llrs: &mut [f32]) -> Result<()> {
        let bits = llrs.len() / (self.users.len() * self.count());
        for (u, (user, own)) in
            self.users.iter().zip(llrs.chunks_exact_mut(self.count() * bits)).enumerate()
        {
            for (tile, rows) in self.tiles.iter().zip(own.chunks_mut(LANES * bits)) {
                let sender = &tile.senders[u];
                let mut found = Llrs::default();
                user.constellation.llrs(&sender.trusted(user), &sender.priors, &mut found);
                if !write_llrs(&found, &sender.is_data, (rows, bits)) {
                    return Err(check::overflow());
                }
            }
        }
        Ok(())
    }

    /// The pilots, followed by the symbols' means.
    ///
    /// Those means follow the noise, so least squares on them would be biased. The offsets take out what separates its
    /// equations from those of EM, which have the symbols' covariances too.
    pub(super) fn as_pilots(&self) -> Result<Decided> {
        let (pilots, antennas) = (self.setting.uplink.pilots(), self.setting.antennas);
        let (first, count, users) = (pilots.pilots(), self.count(), self.users.len());
        let factors = Vec::from_iter(self.users.iter().map(|user| user.constellation.factors()));
        let symbol = |d: usize, u: usize| {
            widen(
                self.tiles[d / LANES].senders[u].posterior.mean.get(d % LANES)
                    * factors[u].get(d % LANES),
            )
        };
        let symbols = Matrix::from_fn(count, users, symbol);

        let (mut gaps, mut scores) = (linalg::zeros(users, antennas), Vec::new());
        for tile in &self.tiles {
            for (u, sender) in tile.senders.iter().enumerate() {
                tile.score(u, &mut scores);
                for (n, (&score, &left)) in scores.iter().zip(&tile.residual).enumerate() {
                    let gap = (sender.posterior.mean.conj() * left - score)
                        * factors[u].conj()
                        * sender.is_data;
                    gaps[(u, n)] += Complex64::new(gap.re.sum().into(), gap.im.sum().into());
                }
            }
        }
        let gram = linalg::product(&linalg::adjoint(&symbols), &symbols);

        let shifts = linalg::product(&symbols, &Cholesky::new(&gram.shifted(RIDGE))?.solve(&gaps));
        let mut offsets = Planes::zeros(first + count, antennas);
        for (d, row) in shifts.as_slice().chunks_exact(antennas).enumerate() {
            offsets.set(first + d, row.iter().copied().map(narrow));
        }

        let amplitudes = Vec::from_iter((0..users).map(|u| pilots.user_power(u).sqrt()));
        let entry = |p: usize, u: usize| match p.checked_sub(first) {
            None => pilots.matrix()[(p, u)],
            Some(d) => symbols[(d, u)] * amplitudes[u],
        };
        Ok(Decided { matrix: Matrix::from_fn(first + count, users, entry), offsets })
    }
}

impl Step for Symbols<'_> {
    fn towards_priors(&mut self, of_adc: &Message) -> Result<()> {
        let (mut moved, mut variance) = (0.0, 0.0);
        for (index, (tile, noises)) in
            self.tiles.iter_mut().zip(of_adc.variances.chunks(LANES)).enumerate()
        {
            for lane in 0..noises.len() {
                let values = of_adc.means.get(index * LANES + lane);
                tile.observed
                    .iter_mut()
                    .zip(values)
                    .for_each(|(room, value)| room.set(lane, value));
            }
            let noises = Reals(std::array::from_fn(|lane| noises[lane.min(noises.len() - 1)]));
            tile.disturbance = vec![noises; tile.observed.len()];
            let before = Vec::from_iter(tile.senders.iter().map(|sender| sender.posterior.mean));
            tile.match_channels(0.0);
            tile.reset(&self.users);
            if self.extent == Extent::Linear {
                tile.equalise();
                tile.senders.iter_mut().for_each(Sender::keep_gaussian);
            } else {
                tile.iterate(&self.users, ROUNDS, true);
            }
            tile.explain();
            for (sender, before) in tile.senders.iter().zip(before) {
                moved += (sender.posterior.mean - before).norm_sqr().sum();
                variance += (sender.posterior.variance + sender.is_data * LEAST_VARIANCE).sum();
            }
        }
        self.moved = moved / variance;
        Ok(())
    }

    fn moved(&mut self) -> f32 {
        self.moved
    }

    fn towards_adc(
        &mut self,
        of_adc: &Message,
        share: f32,
        to_adc: Option<&mut Message>,
    ) -> Result<()> {
        let (Some(out), antennas) = (to_adc, self.setting.antennas) else { return Ok(()) };
        let mut added = Planes::zeros(1, antennas);
        for (index, (tile, noises)) in
            self.tiles.iter().zip(of_adc.variances.chunks(LANES)).enumerate()
        {
            let errors =
                tile.senders.iter().fold(Reals::default(), |sum, own| sum + own.symbol_error());
            for (lane, noise) in noises.iter().enumerate() {
                let odds = odds((errors.0[lane] / antennas as f32).max(LEAST_SLOPE));
                let pairs = tile.observed.iter().zip(&tile.residual);
                added.set(0, pairs.map(|(y, left)| y.get(lane) - left.get(lane) * (1.0 + odds)));
                out.move_towards(
                    index * LANES + lane,
                    share,
                    added.row(0).iter().copied(),
                    odds * noise,
                );
            }
        }
        Ok(())
    }
}
