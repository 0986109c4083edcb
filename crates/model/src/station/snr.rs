//! One user at an SNR that differs from row to row, or is unknown: estimators on a grid of SNRs, each
//! prepared when a row first needs it.

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
};

use qchest_core::{
    Complex32, Estimator, Progress, SampleSource, SampleView, Samples, internal::Quiet,
};
use qchest_mixture::{Mixture, ObservationDensity};
use qchest_quant::{EstimatorConfig, Pilots, Receiver, internal::Average};
use qchest_uplink::Uplink;
use rayon::prelude::*;

use super::{
    StationEstimates,
    grid::{self, CANDIDATES, POINTS, nearest_point, snr_db},
    posterior,
};
use crate::Result;

pub(super) type Build = Box<dyn Fn(&Receiver) -> Result<Box<dyn Estimator>> + Send + Sync>;

pub(super) struct SnrGrid {
    uplink: Uplink,
    pub(super) antennas: usize,
    build: Build,
    /// The points, and last the receiver's own SNR.
    estimators: Vec<OnceLock<Arc<dyn Estimator>>>,
    /// Of every other one of the [`CANDIDATES`], if the SNR is inferred.
    densities: Vec<(usize, ObservationDensity)>,
}

/// For each point, the rows that it has a part in and their weights.
type Picks = BTreeMap<usize, Vec<(usize, f32)>>;

impl SnrGrid {
    /// `uplink` has one user.
    pub(super) fn new(uplink: &Uplink, antennas: usize, build: Build) -> Result<Self> {
        let estimators = (0..=POINTS).map(|_| OnceLock::new()).collect();
        let grid =
            Self { uplink: uplink.clone(), antennas, build, estimators, densities: Vec::new() };
        // A model that does not suit the receiver is refused at once.
        grid.estimator(POINTS)?;
        Ok(grid)
    }

    /// Has the SNR inferred under `mixture`.
    pub(super) fn inferring(mut self, mixture: &Mixture, config: EstimatorConfig) -> Result<Self> {
        for point in grid::scored() {
            self.densities
                .push((point, mixture.observation_density(&self.receiver(point)?, config)?));
        }
        Ok(self)
    }

    /// The factor from the uplink's labels to a point's.
    fn gain(&self, point: usize) -> f64 {
        if point == POINTS { 1.0 } else { self.uplink.gain_at(snr_db(point)) }
    }

    fn receiver(&self, point: usize) -> Result<Receiver> {
        let noise = match point {
            POINTS => self.uplink.noise_variance(),
            _ => self.uplink.power() * 10f64.powf(-0.1 * f64::from(snr_db(point))),
        };
        let pilots = Pilots::new(self.uplink.pilots().matrix().as_slice().into())?;
        Ok(Receiver::new(pilots, noise, self.uplink.quantizer().scaled(self.gain(point))?)?)
    }

    /// Two threads may both prepare a point. Waiting instead could lock a thread pool up.
    fn estimator(&self, point: usize) -> Result<&dyn Estimator> {
        let slot = &self.estimators[point];
        if let Some(estimator) = slot.get() {
            return Ok(&**estimator);
        }
        let estimator = (self.build)(&self.receiver(point)?)?.into();
        Ok(&**slot.get_or_init(|| estimator))
    }

    /// For observations in the uplink's labels, with their SNRs if those are known and differ.
    pub(super) fn estimate(
        &self,
        labels: &SampleView,
        snrs_db: Option<&[f32]>,
        with_variances: bool,
        progress: &dyn Progress,
    ) -> Result<StationEstimates> {
        let mut picks = Picks::new();
        let mut inferred = Vec::new();
        let known = snrs_db.filter(|_| self.densities.is_empty());
        if let Some(snrs) = known {
            for (t, snr) in snrs.iter().enumerate() {
                picks.entry(nearest_point(*snr)).or_default().push((t, 1.0));
            }
        } else if self.densities.is_empty() {
            picks.insert(POINTS, (0..labels.count()).map(|t| (t, 1.0)).collect());
        } else {
            inferred = self.infer(labels, &mut picks, progress)?;
        }

        let with_variances = with_variances && self.estimator(POINTS)?.reports_variance();
        let of_point = |(&point, rows): (&usize, &Vec<_>)| {
            self.at_point(point, rows, (labels, known), with_variances, progress)
        };
        let found = picks.par_iter().map(of_point).collect::<Result<Vec<_>>>()?;
        let antennas = self.antennas;
        let mut means = vec![Complex32::ZERO; labels.count() * antennas];
        let mut averages = vec![Average::default(); labels.count()];
        for (rows, (mut estimates, variances)) in picks.values().zip(found) {
            for ((&(t, weight), estimate), variance) in
                rows.iter().zip(estimates.chunks_exact_mut(antennas)).zip(variances)
            {
                let [mean, estimate] = [&mut means[t * antennas..][..antennas], estimate]
                    .map(bytemuck::cast_slice_mut);
                averages[t].add(mean, estimate, weight, variance);
            }
        }
        let variances =
            averages.into_iter().filter(|_| with_variances).map(Average::variance).collect();
        Ok(StationEstimates {
            channels: Samples::new(means, antennas)?,
            variances,
            snrs_db: inferred,
        })
    }

    /// The estimates and variances of these rows under one point's estimator.
    fn at_point(
        &self,
        point: usize,
        rows: &[(usize, f32)],
        (labels, snrs_db): (&SampleView, Option<&[f32]>),
        with_variances: bool,
        progress: &dyn Progress,
    ) -> Result<(Vec<Complex32>, Vec<f32>)> {
        progress.proceed()?;
        let (gain, width) = (self.gain(point), labels.width());
        let mut values = Vec::with_capacity(rows.len() * width);
        for &(t, _) in rows {
            values.extend(labels.as_slice()[t * width..][..width].iter().map(|r| r * gain as f32));
        }
        let mut estimates = vec![Complex32::ZERO; rows.len() * self.antennas];
        let mut variances = vec![0.0; rows.len()];
        let wanted = with_variances.then_some(&mut variances[..]);
        self.estimator(point)?.estimate_into(
            &SampleView::new(&values, width)?,
            &mut estimates,
            wanted,
            &Quiet(progress),
        )?;
        if let Some(snrs_db) = snrs_db {
            for ((&(t, _), estimate), variance) in
                rows.iter().zip(estimates.chunks_exact_mut(self.antennas)).zip(&mut variances)
            {
                // The point's estimator took the row's input to be this much smaller than it is.
                let back = (self.uplink.gain_at(snrs_db[t]) / gain) as f32;
                estimate.iter_mut().for_each(|h| *h *= back);
                *variance *= back * back;
            }
        }
        Ok((estimates, variances))
    }

    /// Shares the rows out among the candidates by their posterior. Returns its mean in dB.
    fn infer(
        &self,
        labels: &SampleView,
        picks: &mut Picks,
        progress: &dyn Progress,
    ) -> Result<Vec<f32>> {
        let trust = posterior::trust(self.uplink.quantizer());
        let mut scores = Vec::new();
        for (point, density) in &self.densities {
            progress.proceed()?;
            let gain = self.gain(*point);
            let values = density.log_likelihoods(&labels.clone().into_samples().scaled(gain)?)?;
            // Densities compare only in the same units.
            let units = 2.0 * labels.width() as f64 * gain.ln();
            scores.push(values.iter().map(|value| trust * (value + units)).collect::<Vec<_>>());
        }
        let mut inferred = Vec::new();
        for (t, weights) in posterior::of_rows(&scores).iter().enumerate() {
            inferred.push(grid::mean_db(weights));
            for (candidate, weight) in posterior::few_points(weights) {
                picks.entry(CANDIDATES.start() + candidate).or_default().push((t, weight));
            }
        }
        Ok(inferred)
    }
}
