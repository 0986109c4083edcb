//! The estimators of an OFDM uplink.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use qchest_core::{
    Complex32, Error, Progress, Result, SampleSource, SampleView, Samples,
    internal::{check, simd},
};
use qchest_quant::{
    EstimatorConfig, Method,
    internal::{Precision, WidebandPrior},
};
use rayon::prelude::*;

use super::{
    Misfit, PilotGrid,
    inference::Inference,
    least_squares,
    passing::Slot,
    plan::{self, Window},
};
use crate::{Conditions, Uplink, UserEstimates, passing::Setting, uplink::RowLink};

/// A prior that is prepared for a pilot grid, or least squares. Threads can share it.
pub struct OfdmEstimator {
    setting: Setting,
    grid: PilotGrid,
    prior: Arc<dyn WidebandPrior>,
    /// None for least squares.
    windows: Option<Vec<Window>>,
}

impl OfdmEstimator {
    /// `uplink` has the grid's mean powers. [`Method::Bussgang`] is the loop's first pass.
    pub fn new(
        uplink: &Uplink,
        grid: &PilotGrid,
        prior: Arc<dyn WidebandPrior>,
        config: EstimatorConfig,
    ) -> Result<Self> {
        let mut estimator = Self::least_squares(uplink, grid, prior, config)?;
        estimator.windows = Some(plan::windows(grid, estimator.prior.delays())?);
        Ok(estimator)
    }

    /// Interpolated least squares, which takes only sizes and the power from the prior.
    pub fn least_squares(
        uplink: &Uplink,
        grid: &PilotGrid,
        prior: Arc<dyn WidebandPrior>,
        config: EstimatorConfig,
    ) -> Result<Self> {
        let (trained, given) = (prior.delays().subcarriers(), grid.subcarriers());
        if trained != given {
            let reason = format!(
                "it has {given} subcarriers, but the model was trained on {trained}; both count the whole FFT, with its guard carriers"
            );
            return Err(Error::invalid("pilot grid", reason));
        }
        check::within(
            "ratio of the model's power to the receiver's",
            prior.power() / uplink.power,
            1e-6,
            1e6,
        )?;
        let setting = Setting::new(
            uplink,
            prior.directions().rows(),
            vec![prior.power(); grid.users()],
            config,
        )?;
        Ok(Self { setting, grid: grid.clone(), prior, windows: None })
    }

    fn inference(&self, link: &RowLink) -> Inference<'_> {
        let power = self.prior.power() / (self.setting.uplink.power * link.scale * link.scale);
        Inference {
            prior: &*self.prior,
            precision: if self.setting.link.config.skip_below > 0.0 {
                Precision::USUAL
            } else {
                Precision::FULL
            },
            powers: link.gains.iter().map(|gain| (gain * power) as f32).collect(),
            unseen: self.prior.outside(),
        }
    }

    fn labels(&self, observations: &SampleView, conditions: Conditions) -> Result<Samples> {
        let (symbols, subcarriers, antennas) =
            (self.grid.symbols(), self.grid.subcarriers(), self.setting.antennas);
        if observations.width() != symbols * subcarriers * antennas {
            let reason = format!(
                "a row has {} entries, but {symbols} symbol(s) of {subcarriers} samples on {antennas} antennas make {}",
                observations.width(),
                symbols * subcarriers * antennas
            );
            return Err(Error::invalid("observations", reason));
        }
        self.setting.uplink.common_labels(observations, conditions)
    }

    /// From (T, S·F·N) observations to (T, U·snapshots·F·N) channels, in parallel, and if they are asked for to
    /// the (T, U·snapshots·F) variances. `progress` counts rows, and can cancel.
    pub fn estimate(
        &self,
        observations: &SampleView,
        conditions: Conditions,
        with_variances: bool,
        progress: &dyn Progress,
    ) -> Result<UserEstimates> {
        let labels = self.labels(observations, conditions)?;
        let count = labels.len();
        let elements = self.grid.users() * self.grid.snapshots() * self.grid.subcarriers();
        let width = elements * self.setting.antennas;
        check::memory("the estimates", 8.0 * count as f64 * width as f64)?;
        let mut means = bytemuck::zeroed_vec(count * width);
        let mut variances =
            vec![0.0; if with_variances && self.windows.is_some() { count * elements } else { 0 }];
        let mut of_rows = variances.chunks_mut(elements);
        let rows: Vec<_> = labels
            .rows()
            .zip(means.chunks_mut(width))
            .map(|(r, h)| (r, h, of_rows.next().unwrap_or_default()))
            .collect();
        let done = AtomicUsize::new(0);
        rows.into_par_iter().enumerate().try_for_each_init(
            || Slot::new(&self.setting, &self.grid),
            |slot, (t, (observation, means, variances))| {
                progress.proceed()?;
                self.of_row(
                    slot,
                    (observation, &self.setting.uplink.row(conditions, t)),
                    means,
                    variances,
                )?;
                progress.update(done.fetch_add(1, Relaxed) + 1, count, "");
                Ok::<_, Error>(())
            },
        )?;
        Ok(UserEstimates {
            channels: Samples::new(means, width).map_err(|_| check::overflow())?,
            variances,
        })
    }

    fn of_row(
        &self,
        slot: &mut Slot,
        (observation, link): (&[Complex32], &RowLink),
        means: &mut [Complex32],
        variances: &mut [f32],
    ) -> Result<()> {
        let (grid, mut inference) = (&self.grid, self.inference(link));
        let hidden = slot.start(observation, link, &inference.powers);
        if self.prior.adapts() {
            inference.unseen += hidden;
        }
        let mut posteriors = Vec::new();
        match &self.windows {
            Some(windows) => {
                posteriors =
                    slot.run(&inference, windows, self.setting.link.config.method == Method::Ep)?
            }
            None => least_squares::estimate(grid, &slot.elements, means)?,
        }
        let elements = grid.snapshots() * grid.subcarriers();
        let mut variances = variances.chunks_mut(elements);
        for (user, means) in means.chunks_mut(elements * self.setting.antennas).enumerate() {
            let variances = variances.next().unwrap_or_default();
            for (window, posteriors) in self.windows.iter().flatten().zip(&posteriors) {
                inference.write((window, posteriors), (user, grid.subcarriers()), means, variances);
            }
            let power = self.prior.power() / f64::from(inference.powers[user]);
            let amplitude = power.sqrt() as f32;
            simd::run(
                #[inline(always)]
                || means.iter_mut().for_each(|h| *h *= amplitude),
            );
            variances.iter_mut().for_each(|variance| {
                *variance = ((f64::from(*variance) * power) as f32).min(f32::MAX)
            });
        }
        Ok(())
    }

    /// How these observations lie among the prior's delays.
    pub fn misfit(&self, observations: &SampleView, conditions: Conditions) -> Result<Misfit> {
        let (mut slot, mut misfit) = (Slot::new(&self.setting, &self.grid), Misfit::default());
        for (t, observation) in self.labels(observations, conditions)?.rows().enumerate() {
            let link = self.setting.uplink.row(conditions, t);
            let inference = self.inference(&link);
            slot.start(observation, &link, &inference.powers);
            self.windows
                .iter()
                .flatten()
                .for_each(|window| inference.add_misfit(window, &slot.elements, &mut misfit));
        }
        Ok(misfit)
    }
}
