//! One row on its way through the loop.

use qchest_core::{Complex32, Result, internal::simd};

use super::{Extent, Setting, adc::Adc, message::Message, operator::Operator, planes::Planes};
use crate::{estimator::Found, uplink::RowLink};

const MAX_ROUNDS: usize = 20;
/// The shares of the denoisers' and of the ADCs' new messages that replace the old ones.
const SHARES: [f32; 2] = [0.85, 0.75];
/// Whenever the means move further than in the round before, those shrink by the first factor, down to
/// the second in all.
const BRAKE: (f32, f32) = (0.7, 0.3);
/// A denoiser's variance counts as at most this share of its input's, so that it adds something.
const MOST_SLOPE: f32 = 0.95;
/// Rounds stop once the means' squared move is below this share of their variance. Without shortcuts
/// they all run.
const SETTLED: f32 = 0.0005;
/// A smaller move is no reason to brake.
const HARMLESS: f32 = 0.01;
/// A row that still moves by more than this share in its last round keeps its first pass.
const UNSETTLED: f32 = 0.5;

pub(super) struct Row {
    adc: Adc,
    operator: Operator,
    of_adc: Message,
    of_users: Message,
    to_adc: Message,
    pub(super) to_users: Message,
    /// The denoisers' posteriors, and how far they moved in this round, relative to their variance.
    latest: Message,
    moved: f32,
    round: usize,
    moved_before: f32,
    /// The factor on the [`SHARES`].
    pace: f32,
    pub(super) first: Found,
    pub(super) last: Found,
}

impl Row {
    pub(super) fn new(setting: &Setting) -> Self {
        let (pilots, users, antennas) = (setting.pilots.rows(), setting.users(), setting.antennas);
        Self {
            adc: Adc::new(setting.link.receiver.quantizer(), pilots, antennas),
            operator: Operator::new(
                &setting.pilots,
                setting.is_orthogonal && setting.is_steady,
                antennas,
            ),
            of_adc: Message::new(pilots, antennas),
            of_users: Message::new(users, antennas),
            to_adc: Message::new(pilots, antennas),
            to_users: Message::new(users, antennas),
            latest: Message::new(users, antennas),
            moved: 0.0,
            round: 0,
            moved_before: 0.0,
            pace: 1.0,
            first: Found::default(),
            last: Found::default(),
        }
    }

    /// Gain control scales the row's input rather than the quantizer, which comes to the same.
    pub(super) fn start(&mut self, setting: &Setting, observation: &[Complex32], link: &RowLink) {
        let amplitudes: Vec<f64> = link.gains.iter().map(|gain| gain.sqrt() / link.scale).collect();
        let signals = self.operator.set(&setting.pilots, &amplitudes);
        let noise = link.noise_variance / (setting.uplink.power * link.scale * link.scale);
        // Nothing of the row before may reach this one, not even by rounding.
        for message in [
            &mut self.of_adc,
            &mut self.of_users,
            &mut self.to_adc,
            &mut self.to_users,
            &mut self.latest,
        ] {
            message.means.values.fill(0.0);
            message.variances.fill(1.0);
        }
        self.adc.start(observation, setting, (&signals, noise), &mut self.of_adc);
        self.round = 0;
        self.pace = 1.0;
    }

    pub(super) fn least_squares(&mut self) -> Result<&Planes> {
        self.operator.least_squares(&self.of_adc)
    }

    /// Begins a round, and leaves the denoisers' input in `to_users`.
    pub(super) fn ask_users(&mut self) -> Result<()> {
        self.round += 1;
        self.moved_before = std::mem::take(&mut self.moved);
        simd::run(
            #[inline(always)]
            || self.operator.towards_users(&self.of_adc, &self.of_users, &mut self.to_users),
        )
    }

    /// Takes one user's posterior.
    pub(super) fn take(&mut self, user: usize, mean: &[Complex32], variance: f32) {
        let variance = variance.max(1e-14);
        let step: f32 =
            self.latest.means.get(user).zip(mean).map(|(old, new)| (new - old).norm_sqr()).sum();
        self.moved += step / (variance * (mean.len() * self.latest.variances.len()) as f32);
        self.latest.means.set(user, mean.iter().copied());
        self.latest.variances[user] = variance;
    }

    /// Ends a round. Returns whether another is due.
    pub(super) fn ask_adc(&mut self, setting: &Setting, extent: Extent) -> Result<bool> {
        let is_first = self.round == 1;
        if is_first {
            record(&self.latest, setting.antennas, &mut self.first);
            self.last.clone_from(&self.first);
        }
        let uses_cells =
            extent == Extent::Whole && !setting.link.receiver.quantizer().labels().is_empty();
        let is_exact = self.operator.is_simple && !uses_cells;
        if extent == Extent::FirstPass || is_exact || !self.moved.is_finite() {
            return Ok(false);
        }
        let may_stop = !is_first && extent == Extent::Whole && setting.link.config.skip_below > 0.0;
        // Short steps are no sign of having arrived.
        let moved = self.moved / (self.pace * self.pace);
        if self.round == MAX_ROUNDS || (may_stop && moved < SETTLED) {
            if moved < UNSETTLED {
                record(&self.latest, setting.antennas, &mut self.last);
            }
            return Ok(false);
        }
        if self.round > 2 && self.moved > self.moved_before.max(HARMLESS) {
            self.pace = (self.pace * BRAKE.0).max(BRAKE.1);
        }
        simd::run(
            #[inline(always)]
            || {
                self.pass_on(if is_first { 1.0 } else { self.pace * SHARES[0] });
                if uses_cells {
                    self.operator.towards_adc(&self.of_adc, &self.of_users, &mut self.to_adc)?;
                    self.adc.answer(
                        &self.to_adc,
                        self.operator.is_simple,
                        self.pace * SHARES[1],
                        &mut self.of_adc,
                    );
                }
                Ok(true)
            },
        )
    }

    /// Moves the users' message by `share` towards what the denoisers have added to their input.
    #[inline(always)]
    fn pass_on(&mut self, share: f32) {
        for (user, &noise) in self.to_users.variances.iter().enumerate() {
            let slope = (self.latest.variances[user] / noise).min(MOST_SLOPE);
            let odds = slope / (1.0 - slope);
            let pairs = self.latest.means.row(user).iter().zip(self.to_users.means.row(user));
            self.of_users.move_towards(
                user,
                share,
                pairs.map(|(m, x)| m + odds * (m - x)),
                odds * noise,
            );
        }
    }
}

fn record(message: &Message, antennas: usize, out: &mut Found) {
    out.means.clear();
    for user in 0..message.variances.len() {
        out.means.extend(message.means.get(user).take(antennas));
    }
    out.variances.clone_from(&message.variances);
}
