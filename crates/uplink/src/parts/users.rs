//! The priors' part of the loop, where each is a denoiser of white noise.

use std::sync::Arc;

use qchest_core::{Complex32, Denoiser, DenoiserKernel, Result};
use qchest_quant::internal::Outcome;

use qchest_core::internal::odds;

use super::message::Message;
use crate::setting::Setting;

/// It keeps the loop's ratios finite.
const LEAST_VARIANCE: f32 = 1e-14;

/// One row's messages to and from the denoisers.
pub(crate) struct Users {
    /// Their input.
    pub(crate) question: Message,
    /// What they have added to it.
    pub(crate) news: Message,
    posterior: Message,
    /// The squared move of the posterior in this round, over its variance.
    moved: f32,
    /// The entries of a message.
    width: usize,
    /// The snapshots that are seen, and all.
    snapshots: [usize; 2],
    /// The denoisers' last answers, for all snapshots.
    found: Outcome,
}

impl Users {
    pub(crate) fn new(setting: &Setting) -> Self {
        let (users, width, snapshots) =
            (setting.users(), setting.width(), setting.uplink.vectors.snapshots());
        let [question, news, posterior] = std::array::from_fn(|_| Message::new(users, width));
        let found = Outcome {
            means: vec![Complex32::ZERO; users * snapshots[1] * setting.antennas],
            variances: vec![0.0; users * snapshots[1]],
        };
        Self { question, news, posterior, moved: 0.0, width, snapshots, found }
    }

    pub(crate) fn reset(&mut self) {
        [&mut self.question, &mut self.news, &mut self.posterior]
            .into_iter()
            .for_each(Message::reset);
        self.moved = 0.0;
    }

    fn take(&mut self, user: usize, all: &[Complex32], errors: &[f32]) {
        self.found.means[user * all.len()..][..all.len()].copy_from_slice(all);
        let kept = self.found.variances[user * errors.len()..].iter_mut().zip(errors);
        kept.for_each(|(to, from)| *to = from.max(LEAST_VARIANCE));
        let (mean, seen) = (&all[..self.width], self.snapshots[0]);
        let Message { means, variances } = &mut self.posterior;
        variances[user] = (errors[..seen].iter().sum::<f32>() / seen as f32).max(LEAST_VARIANCE);
        let step: f32 = means.get(user).zip(mean).map(|(old, new)| (new - old).norm_sqr()).sum();
        self.moved += step / (variances[user] * (mean.len() * variances.len()) as f32);
        means.set(user, mean.iter().copied());
    }

    /// Ends a round.
    pub(crate) fn moved(&mut self) -> f32 {
        std::mem::take(&mut self.moved)
    }

    /// Moves the news by `share` towards what the denoisers have added to their input.
    #[inline(always)]
    pub(crate) fn pass_on(&mut self, share: f32) {
        for (user, &noise) in self.question.variances.iter().enumerate() {
            let odds = odds(self.posterior.variances[user] / noise);
            let pairs = self.posterior.means.row(user).iter().zip(self.question.means.row(user));
            self.news.move_towards(
                user,
                share,
                pairs.map(|(m, x)| m + odds * (m - x)),
                odds * noise,
            );
        }
    }

    pub(crate) fn write(&self, means: &mut [Complex32], variances: &mut [f32]) {
        means.copy_from_slice(&self.found.means);
        variances.iter_mut().zip(&self.found.variances).for_each(|(to, from)| *to = *from);
    }
}

/// The denoisers, with one thread's scratch memory.
pub(crate) struct Denoisers<'a> {
    /// Each distinct one, with its users.
    kernels: Vec<(Box<dyn DenoiserKernel + 'a>, Vec<usize>)>,
    questions: Outcome,
    answers: Outcome,
}

impl<'a> Denoisers<'a> {
    pub(crate) fn new(denoisers: &'a [Arc<dyn Denoiser>]) -> Self {
        let mut kernels: Vec<(_, Vec<usize>)> = Vec::new();
        for (user, denoiser) in denoisers.iter().enumerate() {
            match kernels.iter_mut().find(|(_, users)| Arc::ptr_eq(&denoisers[users[0]], denoiser))
            {
                Some((_, users)) => users.push(user),
                None => kernels.push((denoiser.kernel(), vec![user])),
            }
        }
        Self { kernels, questions: Outcome::default(), answers: Outcome::default() }
    }

    /// Answers the questions of all these rows.
    pub(crate) fn answer(&mut self, rows: &mut [&mut Users]) -> Result<()> {
        let Self { kernels, questions, answers } = self;
        for (kernel, users) in kernels {
            questions.means.clear();
            questions.variances.clear();
            for row in &*rows {
                for &user in &*users {
                    questions.means.extend(row.question.means.get(user).take(row.width));
                    questions.variances.push(row.question.variances[user]);
                }
            }
            let [seen, all] = rows[0].snapshots;
            answers.means.resize(questions.means.len() / seen * all, Complex32::ZERO);
            answers.variances.resize(questions.variances.len() * all, 0.0);
            kernel.run(
                &questions.means,
                &questions.variances,
                &mut answers.means,
                &mut answers.variances,
            )?;
            let means = answers.means.chunks_exact(rows[0].width / seen * all);
            for (at, (means, variances)) in
                means.zip(answers.variances.chunks_exact(all)).enumerate()
            {
                rows[at / users.len()].take(users[at % users.len()], means, variances);
            }
        }
        Ok(())
    }
}
