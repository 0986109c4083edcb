//! Holding estimators against held-out views, with the receiver that will use them.

use std::sync::Arc;

use qchest_core::{Complex32, Progress, Samples, Seed, internal::Table};
use qchest_neural::Tuned;
use qchest_quant::{Bits, EstimatorConfig};
use qchest_slot::internal::{GridEstimates, GridEstimator, GridPriors};
use qchest_uplink::{Conditions, PilotGrid, Uplink};
use qchest_wideband::{Covariances, Transform, Trial, View};
use rayon::prelude::*;

use crate::Result;

/// Each SNR gets so many trials, and fewer of wide views.
const TRIALS: [usize; 2] = [40, 200];
/// Those of one SNR have about so many values in all.
const TRIAL_VALUES: usize = 1 << 17;
/// A noisy view gets fresh noise of this share of its own deviation, which lowers its SNR by 1 dB.
const FRESH_NOISE: f32 = 0.5;

/// Trials at one SNR.
pub(super) struct Jury<'a> {
    trials: Vec<Trial>,
    progress: &'a dyn Progress,
}

/// One estimator's answers to a jury's trials.
pub(super) struct Answers {
    /// Each trial's (F, N) estimate less its target, at a channel power of one.
    gaps: Vec<Table>,
    /// The NMSE that the estimator reports.
    pub(super) reported: f64,
}

/// A model's network, and whatever share the LMMSE has.
pub(super) fn blended(tuned: &Tuned) -> GridPriors {
    GridPriors { general: Some(Arc::new(tuned.network())), ..linear(&tuned.covariances) }
}

/// The LMMSE alone.
pub(super) fn linear(covariances: &Arc<Covariances>) -> GridPriors {
    GridPriors { covariances: Some(covariances.clone()), ..GridPriors::default() }
}

impl<'a> Jury<'a> {
    /// Clean views are seen at this SNR, and noisy ones near their own.
    pub(super) fn new(views: &[View], snr_db: f64, progress: &'a dyn Progress) -> Self {
        let count = (TRIAL_VALUES / views[0].values().len()).clamp(TRIALS[0], TRIALS[1]);
        // Pairs of trials have opposite noise, which makes their sum far surer.
        let trial = |index: usize| {
            let (pair, sign) = (index / 2, if index.is_multiple_of(2) { 1.0 } else { -1.0 });
            let view = if views[0].noise > 0.0 { pair } else { index };
            let place = view * views.len().div_ceil(count).max(1) % views.len();
            views[place].trial(
                10f64.powf(0.1 * snr_db) as f32,
                sign * FRESH_NOISE,
                Seed::default().named("verdict").child(view as u64),
            )
        };
        Self { trials: (0..count).map(trial).collect(), progress }
    }

    /// The median SNR in dB, with the pilots' energy spread over their band.
    pub(super) fn snr_db(&self) -> f64 {
        let of_trial = |Trial { weights, snr, .. }: &Trial| {
            let seen: Vec<usize> = (0..weights.len()).filter(|&f| weights[f] > 0.0).collect();
            f64::from(*snr) * seen.len() as f64 / (1 + seen[seen.len() - 1] - seen[0]) as f64
        };
        let mut snrs: Vec<f64> = self.trials.iter().map(of_trial).collect();
        snrs.sort_by(f64::total_cmp);
        10.0 * snrs[snrs.len() / 2].log10()
    }

    /// Those of the estimator under these priors.
    pub(super) fn ask(&self, priors: &GridPriors) -> Result<Answers> {
        let answer = |trial: &Trial| {
            self.progress.proceed().map_err(Into::into).and_then(|()| answer(trial, priors))
        };
        let (gaps, variances): (Vec<_>, Vec<f64>) =
            self.trials.par_iter().map(answer).collect::<Result<Vec<_>>>()?.into_iter().unzip();
        Ok(Answers { gaps, reported: variances.iter().sum::<f64>() / variances.len() as f64 })
    }

    /// The mean of something over the trials' values. Faint noisy ones count for less.
    fn mean(&self, of_trial: impl Fn(usize) -> f32) -> f64 {
        let weight = |trial: &Trial| if trial.is_target_noisy { f64::from(trial.snr) } else { 1.0 };
        let values = |trial: &Trial| {
            (trial.weights.iter().filter(|weight| **weight > 0.0).count() * trial.noisy.columns())
                as f64
        };
        let sum: f64 = self
            .trials
            .iter()
            .enumerate()
            .map(|(index, trial)| weight(trial) * f64::from(of_trial(index)))
            .sum();
        sum / self.trials.iter().map(|trial| weight(trial) * values(trial)).sum::<f64>()
    }

    /// The NMSE. Against noisy targets it has an offset that is the same for all estimators.
    pub(super) fn error(&self, answers: &Answers) -> f64 {
        self.mean(|index| answers.gaps[index].dot(&answers.gaps[index]))
    }

    /// The share of the second estimates in the mix that errs least.
    pub(super) fn best_share(&self, first: &Answers, second: &Answers) -> f32 {
        let both = self.mean(|index| first.gaps[index].dot(&second.gaps[index]));
        let [first, second] = [first, second].map(|answers| self.error(answers) - both);
        (first / (first + second).max(f64::MIN_POSITIVE)).clamp(0.0, 1.0) as f32
    }
}

/// An estimate less its target, and its mean variance on the pilots.
fn answer(
    Trial { weights, noisy, target, snr, .. }: &Trial,
    priors: &GridPriors,
) -> Result<(Table, f64)> {
    let (subcarriers, antennas, unit) = (weights.len(), noisy.columns(), snr.sqrt());
    let grid =
        PilotGrid::new([1, 1, subcarriers], weights.iter().map(|&weight| weight.into()).collect())?;
    let mut slot: Vec<Complex32> =
        (0..subcarriers).flat_map(|f| noisy.row(f)).map(|y| y / unit).collect();
    Transform::new(subcarriers).to_time(&mut slot);
    let uplink =
        Uplink::at_snr(Bits::INFINITE, (10.0 * snr.log10()).into(), grid.mean_powers()?, 1.0)?;
    let config = EstimatorConfig::default();
    let estimator = GridEstimator::new(&uplink, &grid, priors.clone(), (antennas, 1.0), config)?;
    let slot = Samples::new(slot, subcarriers * antennas)?;
    let GridEstimates { channels, variances, .. } =
        estimator.estimate(&slot.view(), Conditions::default(), &())?;
    let means = channels.as_slice();
    let gap = Table::from_fn(subcarriers, antennas, |f, n| {
        weights[f] * means[f * antennas + n] - target.row(f)[n] / unit
    });
    let weighted = |values: &[f32]| {
        values
            .iter()
            .zip(weights)
            .map(|(value, weight)| f64::from(value * weight * weight))
            .sum::<f64>()
    };
    Ok((gap, weighted(&variances) / weighted(&vec![1.0; subcarriers])))
}
