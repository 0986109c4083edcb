//! The stages of a slot after its first estimate: detect, estimate again with the data as pilots, and detect again.

use qchest_core::{Complex32, Result};
use qchest_quant::Bits;
use qchest_wideband::Transform;
use rayon::prelude::*;

use crate::{
    Data, GridPriors, PilotGrid, Survey, Uplink, UplinkEstimator,
    detect::{Detector, Observed, Pilots},
    front_end::{DataStep, Stopping},
    passing::{self, Extent},
};

/// The SNR in dB that stands for noise that is not told.
const UNTOLD_SNR_DB: f64 = 70.0;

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
        let mut detector = Detector::new(grid, data, survey)?;
        // A slot that does not fit its pilots has nothing to learn from its data.
        if survey.cause.is_none() {
            detector.start(channels, variances);
            let observed = self.without_adcs(labels, &mut detector, grid.subcarriers())?;
            let slots = detector.as_pilots(&observed, channels);
            let rooms = channels
                .par_chunks_mut(channels.len() / grid.users())
                .zip(variances.par_chunks_mut(variances.len() / grid.users()));
            slots
                .into_par_iter()
                .zip(rooms)
                .enumerate()
                .try_for_each(|(user, (slot, room))| self.estimate_again(grid, user, slot, room))?;
        }
        if !llrs.is_empty() {
            detector.start(channels, variances);
            let observed = self.without_adcs(labels, &mut detector, grid.subcarriers())?;
            detector.write_llrs(&observed, llrs);
        }
        Ok(())
    }

    /// The loop between the ADCs' cells and the symbols.
    fn without_adcs(
        &self,
        labels: &[Complex32],
        detector: &mut Detector,
        subcarriers: usize,
    ) -> Result<Observed> {
        let symbols = detector.symbols.len();
        let mut observed = Observed {
            values: vec![Complex32::ZERO; symbols * subcarriers * self.antennas()],
            noises: vec![0.0; symbols],
        };
        let step = Box::new(DataStep::new(&self.setting, detector, subcarriers));
        let extent = self.extent.unwrap_or(Extent::FirstPass);
        passing::run_alone(
            &self.setting,
            step,
            labels,
            (extent, Stopping::DATA),
            (&mut observed.values, &mut observed.noises),
        )?;
        Ok(observed)
    }

    /// Replaces one user's channel and variances by those of its own `slot`, unless that does not fit.
    fn estimate_again(
        &self,
        grid: &PilotGrid,
        user: usize,
        slot: Pilots,
        (channel, variances): (&mut [Complex32], &mut [f32]),
    ) -> Result<()> {
        let (Some(priors), Pilots { pilots, mut values, kept_share }) =
            (self.priors.wideband.as_deref(), slot)
        else {
            return Ok(());
        };
        // A user who is silent, or lost in the noise, has no such pilots.
        let Ok(own) = PilotGrid::new([1, grid.symbols(), grid.subcarriers()], pilots) else {
            return Ok(());
        };
        let own = own.followed();
        let mut transform = Transform::new(grid.subcarriers());
        values
            .chunks_exact_mut(grid.subcarriers() * self.antennas())
            .for_each(|symbol| transform.to_time(symbol));
        let told = priors.told.of_user(user);
        let uplink = Uplink::at_snr(Bits::INFINITE, UNTOLD_SNR_DB, own.mean_powers()?, 1.0)?;
        let estimator = uplink.prepare_grid(
            &own,
            GridPriors { told, ..priors.clone() },
            1.0,
            self.setting.link.config,
        )?;
        let (mut new_channel, mut new_variances) = (channel.to_vec(), variances.to_vec());
        let survey = estimator.run_slot(&values, &mut new_channel, &mut new_variances)?;
        if survey.is_some_and(|survey| survey.cause.is_none()) {
            channel.copy_from_slice(&new_channel);
            variances
                .iter_mut()
                .zip(new_variances)
                .for_each(|(old, new)| *old = new + kept_share * *old);
        }
        Ok(())
    }
}
