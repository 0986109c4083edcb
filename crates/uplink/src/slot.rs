//! The stages of a slot after its first estimate: detect, estimate again with the data as pilots, and detect again.

use std::borrow::Cow;

use qchest_core::{
    Complex32, Result,
    internal::{row_power, simd},
};
use qchest_quant::{Bits, Method};
use qchest_wideband::{Noise, Told};
use rayon::prelude::*;

use crate::{
    Data, GridPriors, PilotGrid, Survey, Uplink, UplinkEstimator,
    detect::{Detector, Observed, Pilots, white_noise},
    front_end::{DataStep, Stopping},
    passing::{self, Extent},
    setting::Setting,
};

/// The SNR in dB that stands for noise that is not told.
const UNTOLD_SNR_DB: f64 = 70.0;
// These were chosen for true variances on simulated slots.
/// Data as pilots leaves this share of a channel's error, and the square of the distrust in the user's evidence.
const LEAST_KEPT_SHARE: f32 = 0.015;
/// Where their noise has a colour, as unsure symbols give it, they say less than they seem to, and leave this much more.
const KEPT_UNDER_COLOUR: f32 = 0.1;
/// An estimate is sure of a change if its variance is below this share of that, and of the channel's power.
const SURE_SHARE: f64 = 0.25;

impl UplinkEstimator {
    /// Detects the `data` of a slot of labels on its `grid`, after [`run_slot`](Self::run_slot) has given its `survey` and
    /// written its `channels` and `variances`. It improves those, and writes the (U, S, F, B) LLRs if there is room for them.
    #[doc(hidden)]
    pub fn detect_slot(
        &self,
        (labels, grid, data): (&[Complex32], &PilotGrid, Data),
        survey: &Survey,
        (channels, variances, llrs): (&mut [Complex32], &mut [f32], &mut [f32]),
    ) -> Result<()> {
        let (mut survey, collides) = (Cow::Borrowed(survey), grid.has_data_on_pilots());
        if collides {
            // The survey has taken that data for interference, but the detector knows whose it is.
            let told =
                self.is_noise_told().then(|| self.setting.link.receiver.noise_variance() as f32);
            let white = told.map_or_else(|| white_noise(&survey, grid.subcarriers()), Ok)?;
            survey.to_mut().set_noise(Noise::white(white));
        }
        // A slot that does not fit its pilots has nothing to learn from its data, and one whose pilots lie under data has much.
        for _ in 0..if survey.cause.is_some() { 0 } else { 1 + usize::from(collides) } {
            let mut detector = Detector::new((grid, data), &survey, channels, variances)?;
            let observed = without_adcs(&self.setting, &mut detector, labels)?;
            let slots = detector.as_pilots(&observed, !survey.is_coloured() && !collides);
            let rooms = channels
                .par_chunks_mut(channels.len() / grid.users())
                .zip(variances.par_chunks_mut(variances.len() / grid.users()));
            let again = slots
                .into_par_iter()
                .zip(rooms)
                .enumerate()
                .map(|(user, (slot, room))| self.estimate_again(grid, user, slot, room));
            let surveys: Option<Vec<Survey>> = again.collect::<Result<_>>()?;
            // The data leaves far more residuals than the pilots to show where interference comes from.
            let is_noise_alone = self.setting.link.receiver.quantizer().is_unquantized();
            let may_gain =
                (survey.is_coloured() || collides) && is_noise_alone && !self.is_noise_told();
            if let Some(surveys) = surveys.filter(|_| may_gain) {
                survey.to_mut().take_noise(&surveys);
            }
        }
        if !llrs.is_empty() {
            let mut detector = Detector::new((grid, data), &survey, channels, variances)?;
            let observed = without_adcs(&self.setting, &mut detector, labels)?;
            detector.write_llrs(&observed, llrs);
        }
        Ok(())
    }

    fn is_noise_told(&self) -> bool {
        self.priors.wideband.as_ref().is_some_and(|priors| priors.told.noise.is_some())
    }

    /// Replaces one user's channel and variances by those of its own `slot`, and gives its survey, unless that does not fit or says less.
    fn estimate_again(
        &self,
        grid: &PilotGrid,
        user: usize,
        slot: Pilots,
        (channel, variances): (&mut [Complex32], &mut [f32]),
    ) -> Result<Option<Survey>> {
        let (Some(priors), Pilots { pilots, values, trust, zone }) =
            (self.priors.wideband.as_deref(), slot)
        else {
            return Ok(None);
        };
        // A user who is silent, or lost in the noise, has no such pilots.
        let Ok(own) = PilotGrid::new([1, grid.symbols(), grid.subcarriers()], pilots) else {
            return Ok(None);
        };
        let (own, told) =
            (own.followed().in_frequency(), Told { zone: Some(zone), ..priors.told.of_user(user) });
        let uplink = Uplink::at_snr(Bits::INFINITE, UNTOLD_SNR_DB, own.mean_powers()?, 1.0)?;
        let estimator = uplink.prepare_grid(
            &own,
            GridPriors { told, ..priors.clone() },
            1.0,
            self.setting.link.config,
        )?;
        let (mut new_channel, mut new_variances) =
            (bytemuck::zeroed_vec(channel.len()), vec![0.0; variances.len()]);
        let survey = estimator.run_slot(&values, &mut new_channel, &mut new_variances)?;
        let is_better = is_better((&new_channel, &new_variances), (channel, variances));
        let survey = survey.filter(|survey| survey.cause.is_none() && is_better);
        if let Some(survey) = &survey {
            let kept = LEAST_KEPT_SHARE
                + (1.0 - trust).powi(2)
                + KEPT_UNDER_COLOUR * f32::from(survey.is_coloured());
            channel.copy_from_slice(&new_channel);
            variances.iter_mut().zip(new_variances).for_each(|(old, new)| *old = new + kept * *old);
        }
        Ok(survey)
    }
}

/// Whether a new estimate has the lower variance, or is sure enough to show that the old one was wrong.
fn is_better(new: (&[Complex32], &[f32]), old: (&[Complex32], &[f32])) -> bool {
    let [new_variance, old_variance] =
        [new.1, old.1].map(|all| f64::from(simd::sum(all)) / all.len() as f64);
    let change = || row_power(&Vec::from_iter(new.0.iter().zip(old.0).map(|(new, old)| new - old)));
    new_variance < old_variance || new_variance < SURE_SHARE * change().min(row_power(old.0))
}

/// The loop between the ADCs' cells and the symbols. What it leaves is the ADCs' last message: the slot as it would be without
/// them, in white noise.
pub(crate) fn without_adcs<'a>(
    setting: &Setting,
    detector: &mut Detector,
    labels: &'a [Complex32],
) -> Result<Observed<'a>> {
    let (symbols, size) =
        (detector.symbols.len(), detector.grid().subcarriers() * setting.antennas);
    if detector.grid().is_in_frequency() {
        let values = match symbols * size == labels.len() {
            true => Cow::Borrowed(labels),
            false => Cow::Owned(
                Vec::from_iter(detector.symbols.iter().map(|s| &labels[s * size..][..size]))
                    .concat(),
            ),
        };
        return Ok(Observed {
            values,
            noises: vec![detector.white_noise().max(f32::MIN_POSITIVE); symbols],
        });
    }
    let mut observed = Observed {
        values: bytemuck::zeroed_vec(symbols * size).into(),
        noises: vec![0.0; symbols],
    };
    let extent =
        if setting.link.config.method == Method::Ep { Extent::Whole } else { Extent::FirstPass };
    let step = Box::new(DataStep::new(setting, detector));
    passing::run_alone(
        setting,
        step,
        labels,
        (extent, Stopping::DATA),
        (observed.values.to_mut(), &mut observed.noises),
    )?;
    Ok(observed)
}
