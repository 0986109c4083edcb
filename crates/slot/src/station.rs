//! Slots of a station that knows its units, its noise and the power that it expects of each user.

use std::{
    borrow::Cow,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use qchest_core::{
    Complex32, Progress, Result, SampleSource, SampleView, Samples, internal::check,
};
use qchest_quant::EstimatorConfig;
use qchest_uplink::{Conditions, FrontEnd, Uplink, internal::Setting};
use qchest_wideband::Transform;
use rayon::prelude::*;

use crate::{
    Effort, Outputs, PilotGrid, Survey, config::symbol_duration, first::least_squares,
    priors::GridPriors, read::Slot, refine, stages::Stages,
};

/// Priors that are prepared for an [`Uplink`] whose pilots are the mean powers of a grid.
pub struct GridEstimator {
    uplink: Uplink,
    setting: Setting,
    grid: PilotGrid,
    antennas: usize,
    power: f64,
    /// Least squares has none.
    priors: Option<GridPriors>,
}

/// What it finds.
pub struct GridEstimates {
    /// (T, U·snapshots·F·N).
    pub channels: Samples,
    /// One for each N of those, unless it is least squares.
    pub variances: Vec<f32>,
    /// One for each slot, if there is a general prior. They are in the stages' units.
    pub surveys: Vec<Survey>,
}

impl GridEstimator {
    /// Least squares at the pilots, with straight lines between them.
    pub fn least_squares(uplink: &Uplink, grid: &PilotGrid, antennas: usize) -> Result<Self> {
        Self::of(uplink, grid, (antennas, uplink.power()), EstimatorConfig::default())
    }

    /// For channels on so many `antennas` with this `power`. All antennas have the uplink's noise.
    pub fn new(
        uplink: &Uplink,
        grid: &PilotGrid,
        mut priors: GridPriors,
        (antennas, power): (usize, f64),
        config: EstimatorConfig,
    ) -> Result<Self> {
        priors.check(grid.subcarriers())?;
        priors.told.prefix = symbol_duration(None, grid.subcarriers()) - 1.0;
        priors.told.noise = Some(vec![1.0; antennas]);
        Ok(Self { priors: Some(priors), ..Self::of(uplink, grid, (antennas, power), config)? })
    }

    fn of(
        uplink: &Uplink,
        grid: &PilotGrid,
        (antennas, power): (usize, f64),
        config: EstimatorConfig,
    ) -> Result<Self> {
        let setting = Setting::new(uplink, antennas, vec![power; grid.users()], config)?;
        Ok(Self {
            uplink: uplink.clone(),
            setting,
            grid: grid.clone(),
            antennas,
            power,
            priors: None,
        })
    }

    /// Whether it runs the whole loop.
    pub fn has_loop(&self) -> bool {
        self.priors.is_some() && self.setting.link.config.method == qchest_quant::Method::Ep
    }

    /// Estimates from (T, S·F·N) observations in time, in parallel. `progress` counts rows, and can cancel.
    pub fn estimate(
        &self,
        observations: &SampleView,
        conditions: Conditions,
        progress: &dyn Progress,
    ) -> Result<GridEstimates> {
        self.grid.check_row(self.antennas, 1, observations.width())?;
        let labels = self.uplink.labels(observations, conditions)?;
        let (count, vectors) = (labels.count(), self.grid.users() * self.grid.vectors());
        let (width, done) = (vectors * self.antennas, AtomicUsize::new(0));
        check::memory("the estimates", 12.0 * count as f64 * width as f64)?;
        let (mut channels, mut variances) =
            (bytemuck::zeroed_vec(count * width), vec![0.0; count * vectors]);
        let rooms = channels.par_chunks_mut(width).zip(variances.par_chunks_mut(vectors));
        let rows = labels.as_slice().par_chunks(labels.width()).zip(rooms).enumerate();
        let of_row = |(t, (labels, (channels, variances)))| {
            progress.proceed()?;
            let conditions = conditions.of_rows(t..t + 1, self.grid.users());
            let out = &mut Outputs::default().with_channels(channels, variances);
            let survey = self.write(labels, conditions, out);
            progress.update(done.fetch_add(1, Relaxed) + 1, count, "");
            survey
        };
        let surveys: Vec<Result<_>> = rows.map(of_row).collect();
        let surveys = surveys.into_iter().filter_map(Result::transpose).collect::<Result<_>>()?;
        variances.truncate(if self.priors.is_some() { count * vectors } else { 0 });
        let channels = Samples::new(channels, width).map_err(|_| check::overflow())?;
        Ok(GridEstimates { channels, variances, surveys })
    }

    /// Writes the estimates of one row of labels.
    fn write(
        &self,
        labels: &[Complex32],
        conditions: Conditions,
        out: &mut Outputs,
    ) -> Result<Option<Survey>> {
        let (link, load) = (&self.setting.link, self.setting.load(conditions, 0));
        let (grid, antennas) = (self.grid.clone(), self.antennas);
        let mut samples = Vec::from_iter(labels.iter().map(|r| r * link.input_scale));
        if link.receiver.quantizer().is_unquantized() {
            let mut transform = Transform::new(grid.subcarriers());
            let size = grid.subcarriers() * antennas;
            for s in grid.pilot_symbols().symbols() {
                transform.to_frequency(&mut samples[s * size..][..size]);
            }
        }
        let powers = Vec::from_iter(load.powers.iter().map(|&power| power as f32));
        let slot = Slot {
            grid,
            antennas,
            samples: samples.into(),
            link: Cow::Borrowed(link),
            powers: &powers,
            noise: load.noise,
            effort: Effort::Best,
            distortions: &[],
            images: &[],
        };
        let survey = match &self.priors {
            Some(priors) => {
                Some(self.write_snapshots(&slot, priors, out)?).filter(|_| priors.general.is_some())
            }
            None => {
                let elements = refine::elements(&slot)?;
                least_squares(self.grid.pilot_symbols(), &elements, slot.powers, out.channels);
                None
            }
        };
        let amplitude = self.power.sqrt() as f32;
        out.channels.iter_mut().for_each(|h| *h *= amplitude);
        for variance in out.variances.iter_mut() {
            *variance = ((f64::from(*variance) * self.power) as f32).min(f32::MAX);
        }
        Ok(survey)
    }

    /// A user who stands still has one snapshot, which is its first pilot symbol.
    fn write_snapshots(
        &self,
        slot: &Slot,
        priors: &GridPriors,
        out: &mut Outputs,
    ) -> Result<Survey> {
        let (grid, size) = (&self.grid, slot.symbol_size());
        let receive = |out: &mut Outputs| {
            let mut stages = Stages::default();
            stages.receive(slot, &mut priors.clone(), None, out).map(|()| stages.known.survey)
        };
        if grid.snapshots() == grid.symbols() {
            return receive(out);
        }
        check::memory("a slot", 12.0 * (grid.pilots().len() * self.antennas) as f64)?;
        let (mut channels, mut variances) = (
            bytemuck::zeroed_vec(grid.pilots().len() * self.antennas),
            vec![0.0; grid.pilots().len()],
        );
        let all = &mut Outputs::default().with_channels(&mut channels, &mut variances);
        let survey = receive(all)?;
        for (user, (own, spread)) in out.users(grid.users()).enumerate() {
            let row = user * grid.symbols() + grid.pilot_symbols().symbols_of(user)[0];
            own.copy_from_slice(&channels[row * size..][..size]);
            spread.copy_from_slice(&variances[row * grid.subcarriers()..][..grid.subcarriers()]);
        }
        Ok(survey)
    }
}
