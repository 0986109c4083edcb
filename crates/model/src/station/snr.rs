//! One user at an SNR that differs from row to row, or is unknown: estimators on a grid of SNRs, each
//! prepared when a row first needs it.

use std::{collections::BTreeMap, sync::OnceLock};

use qchest_core::{
    Complex32, Estimator, Progress, SampleSource, SampleView,
    internal::{Quiet, check},
};
use qchest_mixture::{Mixture, ObservationDensity};
use qchest_quant::{
    EstimatorConfig, Prepared, Receiver,
    internal::{Average, Outcome},
};
use qchest_uplink::Uplink;
use rayon::prelude::*;

use super::{
    grid::{self, CANDIDATES, POINTS, nearest_point, snr_db},
    posterior,
};
use crate::Result;

pub(super) type Build = Box<dyn Fn(&Receiver) -> Result<Prepared> + Send + Sync>;

pub(super) struct SnrGrid {
    uplink: Uplink,
    build: Build,
    /// At the uplink's own SNR.
    pub(super) own: Prepared,
    /// At each point.
    estimators: Vec<OnceLock<Prepared>>,
    /// Of every other one of the [`CANDIDATES`], if the SNR is inferred.
    densities: Vec<(usize, ObservationDensity)>,
}

/// For each point, the rows that it has a part in and their weights.
type Picks = BTreeMap<usize, Vec<(usize, f32)>>;

impl SnrGrid {
    /// `uplink` has one user.
    pub(super) fn new(uplink: &Uplink, build: Build) -> Result<Self> {
        let own = build(&uplink.receiver_at(None)?)?;
        let estimators = (0..POINTS).map(|_| OnceLock::new()).collect();
        Ok(Self { uplink: uplink.clone(), build, own, estimators, densities: Vec::new() })
    }

    /// Has the SNR inferred under `mixture`.
    pub(super) fn inferring(mut self, mixture: &Mixture, config: EstimatorConfig) -> Result<Self> {
        for point in grid::scored() {
            self.densities.push((
                point,
                mixture
                    .observation_density(&self.uplink.receiver_at(Some(snr_db(point)))?, config)?,
            ));
        }
        Ok(self)
    }

    /// Two threads may both prepare a point. Waiting instead could lock a thread pool up.
    fn estimator(&self, point: usize) -> Result<&Prepared> {
        let slot = &self.estimators[point];
        if let Some(estimator) = slot.get() {
            return Ok(estimator);
        }
        let estimator = (self.build)(&self.uplink.receiver_at(Some(snr_db(point)))?)?;
        Ok(slot.get_or_init(|| estimator))
    }

    /// For observations in the uplink's labels, with their SNRs if those are known and differ. Also returns the inferred SNRs.
    pub(super) fn estimate(
        &self,
        labels: &SampleView,
        snrs_db: Option<&[f32]>,
        with_variances: bool,
        progress: &dyn Progress,
    ) -> Result<(Outcome, Vec<f32>)> {
        let mut picks = Picks::new();
        let mut inferred = Vec::new();
        let known = snrs_db.filter(|_| self.densities.is_empty());
        if let Some(snrs) = known {
            for (t, snr) in snrs.iter().enumerate() {
                picks.entry(nearest_point(*snr)).or_default().push((t, 1.0));
            }
        } else if self.densities.is_empty() {
            return Ok((run(&self.own, labels, with_variances, progress)?, inferred));
        } else {
            inferred = self.infer(labels, &mut picks, progress)?;
        }

        let of_point = |(&point, rows): (&usize, &Vec<_>)| {
            self.at_point(point, rows, (labels, known), with_variances, progress)
        };
        let found = picks.par_iter().map(of_point).collect::<Result<Vec<_>>>()?;
        let antennas = self.own.antennas();
        let mut means = vec![Complex32::ZERO; labels.count() * antennas];
        let mut averages = vec![Average::default(); labels.count()];
        for (rows, Outcome { means: mut estimates, variances }) in picks.values().zip(found) {
            for ((&(t, weight), estimate), variance) in rows
                .iter()
                .zip(estimates.chunks_exact_mut(antennas))
                .zip(variances.into_iter().chain(std::iter::repeat(0.0)))
            {
                let [mean, estimate] = [&mut means[t * antennas..][..antennas], estimate]
                    .map(bytemuck::cast_slice_mut);
                averages[t].add(mean, estimate, weight, variance);
            }
        }
        let variances =
            averages.into_iter().filter(|_| with_variances).map(Average::variance).collect();
        Ok((Outcome { means, variances }, inferred))
    }

    /// The estimates and variances of these rows under one point's estimator.
    fn at_point(
        &self,
        point: usize,
        rows: &[(usize, f32)],
        (labels, snrs_db): (&SampleView, Option<&[f32]>),
        with_variances: bool,
        progress: &dyn Progress,
    ) -> Result<Outcome> {
        progress.proceed()?;
        let (gain, width) = (self.uplink.gain_at(snr_db(point)), labels.width());
        let mut values = Vec::with_capacity(rows.len() * width);
        for &(t, _) in rows {
            values.extend(labels.as_slice()[t * width..][..width].iter().map(|r| r * gain as f32));
        }
        let mut found = run(
            self.estimator(point)?,
            &SampleView::new(&values, width)?,
            with_variances,
            &Quiet(progress),
        )?;
        let Some(snrs_db) = snrs_db else { return Ok(found) };
        let mut variances = found.variances.iter_mut();
        for (&(t, _), estimate) in
            rows.iter().zip(found.means.chunks_exact_mut(self.own.antennas()))
        {
            // The point's estimator took the row's input to be this much smaller than it is.
            let back = (self.uplink.gain_at(snrs_db[t]) / gain) as f32;
            estimate.iter_mut().for_each(|h| *h *= back);
            variances.next().into_iter().for_each(|variance| *variance *= back * back);
        }
        Ok(found)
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
            let gain = self.uplink.gain_at(snr_db(*point));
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

fn run(
    estimator: &Prepared,
    labels: &SampleView,
    with_variances: bool,
    progress: &dyn Progress,
) -> Result<Outcome> {
    check::memory("the estimates", 8.0 * labels.count() as f64 * estimator.antennas() as f64)?;
    let mut means = bytemuck::zeroed_vec(labels.count() * estimator.antennas());
    let mut variances = vec![0.0; if with_variances { labels.count() } else { 0 }];
    estimator.estimate_into(
        labels,
        &mut means,
        with_variances.then_some(&mut variances[..]),
        progress,
    )?;
    Ok(Outcome { means, variances })
}
