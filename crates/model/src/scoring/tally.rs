//! One contender's sums.

use std::ops::Range;

use qchest_core::Samples;
use qchest_eval::{Score, Scorer, UsersScorer};

use super::{Batch, slots};
use crate::{Model, Result, Station};

/// One contender's scores.
#[derive(Debug, Clone)]
pub struct Scores {
    /// Of all users together.
    pub all: Score,
    /// Of each whose channels are not all zero.
    pub users: Vec<Option<Score>>,
}

/// What is scored of some rows of channels or estimates.
pub(super) struct Parts {
    /// What the NMSE is of.
    seen: Samples,
    /// The snapshots ahead.
    ahead: Option<Samples>,
    /// What data would go through: rows of each stream's vector at the ADCs. A slot has several such rows.
    pub(super) rated: Samples,
}

impl Parts {
    /// Those of these `rows`, which stand for the true `channels`.
    pub(super) fn new(batch: Batch, rows: &Samples, channels: &Samples) -> Result<Self> {
        let design = batch.station.design();
        if let Some(grid) = &design.grid {
            let allocations = slots::scored(grid, &channels.view());
            let seen = slots::allocated(grid, &allocations, &rows.view())?;
            return Ok(Self {
                rated: slots::some_elements(grid, &allocations, &seen)?,
                seen,
                ahead: None,
            });
        }
        let ([seen, all], streams) =
            (design.vectors().snapshots(), batch.station.uplink().pilots().users());
        let antennas = rows.width() / (streams * all);
        let snapshots = |own: Range<usize>| {
            let tracks = rows.as_slice().chunks_exact(all * antennas);
            let values = Vec::from_iter(
                tracks.map(|track| &track[own.start * antennas..own.end * antennas]),
            );
            Samples::new(values.concat(), streams * own.len() * antennas)
        };
        let rated = match design.has_matrix() {
            true => batch.station.mix(&rows.view(), batch.conditions)?,
            false => snapshots(seen - 1..seen)?,
        };
        Ok(Self {
            seen: snapshots(0..seen)?,
            ahead: (all > seen).then(|| snapshots(seen..all)).transpose()?,
            rated,
        })
    }
}

#[derive(Clone)]
pub(super) struct Tally {
    pub(super) scorer: UsersScorer,
    /// Has the paper's bound in the paper's setting, where it knows the covariance of the distortion.
    paper: Option<Scorer>,
    ahead: UsersScorer,
    /// Each user's wrong bits, and all.
    bits: Vec<[f64; 2]>,
}

impl Tally {
    /// `overall` is what all channels are like.
    pub(super) fn new(station: &Station, overall: &Model) -> Result<Self> {
        let (design, users) = (station.design(), station.users());
        let paper = || {
            Ok::<_, crate::Error>(Scorer::new(
                &station.receiver()?,
                overall.to_gaussian()?.covariance(),
            )?)
        };
        Ok(Self {
            scorer: if design.has_rate_bound() {
                UsersScorer::of_one_user()
            } else {
                UsersScorer::new(users)
            },
            paper: design.is_like_plain().then(paper).transpose()?,
            ahead: UsersScorer::new(users),
            bits: vec![[0.0; 2]; users],
        })
    }

    /// Adds the errors, and one user's bound.
    pub(super) fn add(&mut self, batch: Batch, truth: &Parts, own: &Parts) -> Result<()> {
        self.scorer.add_errors(&truth.seen.view(), &own.seen.view())?;
        if let (Some(channels), Some(predictions)) = (&truth.ahead, &own.ahead) {
            self.ahead.add_errors(&channels.view(), &predictions.view())?;
        }
        let (channels, estimates) = (truth.rated.view(), own.rated.view());
        match &mut self.paper {
            Some(paper) => paper.add(&channels, &estimates)?,
            None if batch.station.design().has_rate_bound() => {
                self.scorer
                    .add_rates(&channels, &estimates, |t| super::rates::white_link(batch, t))?
            }
            None => {}
        }
        Ok(())
    }

    /// Holds the LLRs of so many `rows` against their `bits`. An LLR of zero is half wrong.
    pub(super) fn add_bits(&mut self, llrs: &[f32], bits: &[f32], rows: usize) {
        let (users, each) = (self.bits.len(), (bits.len() / (rows * self.bits.len())).max(1));
        for (at, (llr, bit)) in
            llrs.iter().zip(bits).enumerate().filter(|(_, (_, bit))| **bit != 0.0)
        {
            let [wrong, all] = &mut self.bits[at / each % users];
            *wrong += if *llr == 0.0 { 0.5 } else { f64::from(llr * bit < 0.0) };
            *all += 1.0;
        }
    }

    pub(super) fn scores(&self) -> Result<Scores> {
        let bound = self.paper.as_ref().map(Scorer::score).transpose()?;
        let finished = |mut score: Score, ahead: Option<Score>, bits: &[[f64; 2]]| {
            if let Some(bound) = bound {
                (score.rate, score.rate_margin) = (bound.rate, bound.rate_margin);
            }
            let [wrong, all] =
                [0, 1].map(|kind| bits.iter().map(|counts| counts[kind]).sum::<f64>());
            score.bit_error_rate = (all > 0.0).then(|| wrong / all);
            score.prediction = ahead.map(|ahead| ahead.nmse);
            score
        };
        let users = self
            .scorer
            .user_scores()
            .into_iter()
            .zip(self.ahead.user_scores())
            .zip(self.bits.chunks(1));
        Ok(Scores {
            all: finished(self.scorer.score()?, self.ahead.score().ok(), &self.bits),
            users: users.map(|((own, ahead), bits)| Some(finished(own?, ahead, bits))).collect(),
        })
    }
}
