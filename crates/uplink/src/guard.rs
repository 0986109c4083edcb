//! Trying the estimators on the priors' probes, and going only as far from the plain ones as helps.

use qchest_core::{Complex32, Result, Samples, Seed};
use qchest_quant::internal::Yardstick;

use crate::{
    Conditions,
    estimator::{Candidates, Found, UplinkEstimator},
    passing::Extent,
};

/// Rows in a rehearsal.
const ROWS: usize = 256;

/// One user's blend.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Shares {
    /// Of the step from the linear estimate, if there is one, to the first pass.
    first: f32,
    /// Of the step from there to the last pass.
    pub(crate) last: f32,
    variance_factor: f32,
}

impl Shares {
    pub(crate) const WHOLE: Self = Self { first: 1.0, last: 1.0, variance_factor: 1.0 };
}

impl UplinkEstimator {
    pub(crate) fn blend(&self, Candidates { linear, passes }: Candidates) -> Found {
        let Some([first, last]) = passes else { return linear.unwrap_or_default() };
        let mut found = match linear {
            Some(linear) => self.step(linear, &first, |shares| shares.first),
            None => first,
        };
        if self.extent == Extent::Whole {
            found = self.step(found, &last, |shares| shares.last);
        }
        let factors = self.shares.iter().map(|shares| shares.variance_factor).cycle();
        found.variances.iter_mut().zip(factors).for_each(|(variance, factor)| *variance *= factor);
        found
    }

    /// Moves each user by its share towards `to`. The variance is that about the new mean, of a mixture
    /// of both in those shares.
    fn step(&self, mut from: Found, to: &Found, share: fn(&Shares) -> f32) -> Found {
        let antennas = self.antennas();
        let means = from.means.chunks_exact_mut(antennas).zip(to.means.chunks_exact(antennas));
        let variances = from.variances.iter_mut().zip(&to.variances);
        for (((mean, goal), (variance, other)), share) in
            means.zip(variances).zip(self.shares.iter().map(share).cycle())
        {
            let gap: f32 = mean.iter().zip(goal).map(|(a, b)| (a - b).norm_sqr()).sum();
            mean.iter_mut().zip(goal).for_each(|(h, goal)| *h = *h * (1.0 - share) + goal * share);
            *variance = (1.0 - share) * (*variance + share * gap / antennas as f32) + share * other;
        }
        from
    }

    /// Scales the variances to the error on these channels of each user, and if it `guards` sets the shares.
    pub(crate) fn rehearse(
        &mut self,
        probes: &[&Samples],
        typical: Conditions,
        guards: bool,
    ) -> Result<()> {
        let (users, antennas) = (probes.len(), self.antennas());
        let channels = shuffled(probes, ROWS)?;
        let given = typical.rows(users).unwrap_or(ROWS);
        typical.check(given, users)?;
        let typical = if given == 0 { Conditions::default() } else { typical };
        let [snrs, powers] = typical.pick((0..ROWS).map(|t| t * given / ROWS), users);
        let conditions = Conditions::new(snrs.as_deref(), powers.as_deref());
        let observations = self.setting.uplink.observe(
            &channels.view(),
            conditions,
            0,
            Seed::default().named("probes"),
        )?;

        let (mut linear, mut passes) = (Found::default(), [Found::default(), Found::default()]);
        for tile in self.map_tiles(&observations.view(), conditions, &(), |found| found)? {
            tile.linear.iter().for_each(|found| linear.extend(found));
            passes
                .iter_mut()
                .zip(tile.passes.iter().flatten())
                .for_each(|(all, found)| all.extend(found));
        }
        let of_user = |values: &[Complex32], user: usize| {
            let own = values.chunks_exact(antennas).skip(user).step_by(users);
            Samples::new(own.flatten().copied().collect(), antennas)
        };
        let mut yardsticks = Vec::new();
        for (user, power) in self.setting.powers.iter().enumerate() {
            yardsticks
                .push(Yardstick(of_user(channels.as_slice(), user)?.scaled(power.sqrt().recip())?));
        }
        let best = |from: &Found, to: &Found, user: usize| -> Result<f32> {
            Ok(yardsticks[user]
                .best_share(&of_user(&from.means, user)?, &of_user(&to.means, user)?))
        };

        let mut plain = passes[0].clone();
        if self.linear.is_some() {
            for user in 0..users {
                self.shares[user].first = best(&linear, &passes[0], user)?;
            }
            plain = self.step(linear.clone(), &passes[0], |shares| shares.first);
        }
        if guards && self.extent == Extent::Whole {
            for user in 0..users {
                self.shares[user].last = best(&plain, &passes[1], user)?;
            }
        }
        let is_whole = self.extent == Extent::Whole;
        if self.shares.iter().all(|shares| shares.first == 1.0 || (is_whole && shares.last == 1.0))
        {
            self.linear = None;
        }
        let found = self.blend(Candidates {
            linear: self.linear.as_ref().map(|_| linear),
            passes: Some(passes),
        });
        for (user, (shares, yardstick)) in self.shares.iter_mut().zip(&yardsticks).enumerate() {
            let variances: Vec<f32> =
                found.variances.iter().skip(user).step_by(users).copied().collect();
            shares.variance_factor =
                yardstick.variance_factor(&of_user(&found.means, user)?, &variances, true);
        }
        Ok(())
    }
}

/// So many rows of (U·N) channels, in which each user goes through its own (T, N) in an order and with
/// phases of its own.
#[doc(hidden)]
pub fn shuffled(users: &[&Samples], rows: usize) -> Result<Samples> {
    let antennas = users[0].width();
    let draw = |user: usize, what: &str, index: usize| {
        Seed::new(user as u64).named(what).child(index as u64).value()
    };
    let mut orders = Vec::new();
    for (user, channels) in users.iter().enumerate() {
        let mut order: Vec<usize> = (0..channels.len()).collect();
        order.sort_by_cached_key(|&index| draw(user, "order", index));
        orders.push(order);
    }
    let mut values = Vec::new();
    for t in 0..rows {
        for (user, (channels, order)) in users.iter().zip(&orders).enumerate() {
            let turn = Complex32::cis((draw(user, "phase", t) % 6283) as f32 * 1e-3);
            let channel = &channels.as_slice()[order[t % order.len()] * antennas..][..antennas];
            values.extend(channel.iter().map(|h| h * turn));
        }
    }
    Samples::new(values, users.len() * antennas)
}
