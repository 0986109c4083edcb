//! What held-out views decide: the network's assumptions before tuning, and its weights, its variances and the
//! LMMSE's share after it.

use std::sync::Arc;

use qchest_core::{Geometry, Progress};
use qchest_neural::{Antennas, BuiltIn, Tuned};
use qchest_quant::Bits;
use qchest_slot::internal::GridPriors;
use qchest_wideband::{Array, Covariances, View, antenna_gains};

use super::jury::{self, Jury};
use crate::{Margin, Result, train::Verdict};

/// The SNRs in dB at which clean channels set the LMMSE's share and give the verdict.
const JUDGED_AT: [f64; 4] = [0.0, 10.0, 20.0, 30.0];
/// The place among those of the one that scales the variances.
const CALIBRATED_AT: usize = 1;
/// They are scaled by at most this factor, which keeps them within 2 dB for users who are unlike the training set.
const MOST_VARIANCE_SCALE: f64 = 1.5;
/// The SNR at which they choose what the network assumes.
const CHOSEN_AT: f64 = 20.0;
/// A further assumption must lower the error by this share.
const LEAST_GAIN: f64 = 0.02;
/// An error that is measured on noisy views is taken to be at least this share of the model's.
const LEAST_ERROR_SHARE: f64 = 0.01;

/// The built-in network with the assumptions that serve it best on held-out views.
pub(super) fn choose(
    geometry: Geometry,
    covariances: Covariances,
    [kept, held]: [&[View]; 2],
    progress: &dyn Progress,
) -> Result<Tuned> {
    let jury = Jury::new(held, CHOSEN_AT, progress);
    // Views are in ascending order.
    let covariances = Covariances { is_fft_order: false, ..covariances };
    let plain = Arc::new(Covariances { ripple: Vec::new(), ..covariances.clone() });
    let mut best = Tuned::new(geometry, Antennas::Uniform, plain)?;
    let mut answers = jury.ask(&jury::blended(&best))?;
    let gains = bytemuck::cast_vec(antenna_gains(kept, &covariances.over_antennas, geometry)?);
    let rippled = Arc::new(covariances);
    let of_arrays = [Antennas::Calibrated(gains), Antennas::Unknown]
        .into_iter()
        .filter(|_| geometry.antennas() > 1)
        .map(Some);
    for antennas in of_arrays.chain([None]) {
        let rival = match antennas {
            Some(antennas) => Tuned::new(geometry, antennas, best.covariances.clone())?,
            None => Tuned::new(geometry, best.antennas.clone(), rippled.clone())?,
        };
        let own = jury.ask(&jury::blended(&rival))?;
        if jury.error(&own) < jury.error(&answers) - LEAST_GAIN * answers.reported {
            (best, answers) = (rival, own);
        }
    }
    Ok(best)
}

/// The better of two networks on held-out views, with the LMMSE's shares, and its verdict.
pub(super) fn judge(networks: [Tuned; 2], held: &[View]) -> Result<(Tuned, Verdict)> {
    let is_noisy = held[0].noise > 0.0;
    let juries: Vec<Jury> = JUDGED_AT[..if is_noisy { 1 } else { JUDGED_AT.len() }]
        .iter()
        .map(|&snr_db| Jury::new(held, snr_db, &()))
        .collect();
    let ask_all = |priors: GridPriors| {
        juries.iter().map(|jury| jury.ask(&priors)).collect::<Result<Vec<_>>>()
    };
    let general = BuiltIn::new(Array::Uniform(networks[0].geometry))?;
    let built_in =
        ask_all(GridPriors { general: Some(Arc::new(general)), ..GridPriors::default() })?;
    let linear = ask_all(jury::linear(&networks[0].covariances))?;
    let mut judged = Vec::new();
    for mut tuned in networks {
        let alone = ask_all(jury::blended(&tuned))?;
        let share = |(at, jury): (usize, &Jury)| {
            [jury.snr_db() as f32, jury.best_share(&alone[at], &linear[at])]
        };
        Arc::make_mut(&mut tuned.covariances).linear_shares =
            juries.iter().enumerate().map(share).collect();
        let blended = ask_all(jury::blended(&tuned))?;
        if !is_noisy {
            let (answers, floor) = (&blended[CALIBRATED_AT], f64::from(tuned.covariances.floor()));
            let error = juries[CALIBRATED_AT].error(answers);
            // The channels' floor may be the noise of their measurement, which is no error.
            let ratio = answers.reported.min(error).max(error - floor) / answers.reported;
            Arc::make_mut(&mut tuned.covariances).variance_scale =
                ratio.clamp(MOST_VARIANCE_SCALE.recip(), MOST_VARIANCE_SCALE) as f32;
        }
        let errors = |at: usize| {
            [&blended, &linear, &built_in].map(|answers| juries[at].error(&answers[at]))
        };
        let margin = |at: usize| {
            // Noisy targets show only differences, so the model's own variance sets the level.
            let (errors, reported) = (errors(at), blended[at].reported);
            let level = |error: f64| {
                if is_noisy {
                    (error - errors[0] + reported).max(LEAST_ERROR_SHARE * reported)
                } else {
                    error
                }
            };
            let [model_db, baseline_db, built_in_db] =
                errors.map(|error| 10.0 * level(error).log10());
            let snr_db = if is_noisy { juries[at].snr_db().round() } else { JUDGED_AT[at] };
            Margin {
                bits: Bits::INFINITE,
                snr_db,
                model_db,
                baseline_db,
                built_in_db: Some(built_in_db),
            }
        };
        let cost: f64 = (0..juries.len()).map(|at| errors(at)[0].ln()).sum();
        judged.push((cost, tuned, Vec::from_iter((0..juries.len()).map(margin))));
    }
    let (_, tuned, margins) = judged.swap_remove(usize::from(judged[1].0 < judged[0].0));
    let rows = held.len();
    Ok((
        tuned,
        if is_noisy {
            Verdict::Slots { rows, margins }
        } else {
            Verdict::Wideband { rows, margins }
        },
    ))
}
