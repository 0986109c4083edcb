//! Inferring the SNR of rows that hold several users.
//!
//! Least squares splits Bussgang's r/b into each user's channel in white noise, and a rest that is noise
//! alone. Both have a likelihood at every SNR.

use std::sync::Arc;

use qchest_core::{
    Progress, SampleSource, SampleView, Samples,
    internal::{
        linalg::{self, Cholesky},
        widen,
    },
};
use qchest_mixture::ObservationDensity;
use qchest_quant::{EstimatorConfig, Pilots, Quantizer, Receiver};
use qchest_uplink::{Conditions, Uplink, UplinkEstimator};

use super::{grid, posterior};
use crate::{Error, Model, Result};

pub(super) struct UsersSnr {
    uplink: Uplink,
    least_squares: UplinkEstimator,
    candidates: Vec<Candidate>,
}

/// One SNR.
struct Candidate {
    /// The factor from the uplink's own r/b to that at this SNR.
    scale: f64,
    /// The variance of noise and distortion in it.
    noise: f64,
    /// Of each user's least-squares estimate.
    densities: Vec<Arc<ObservationDensity>>,
}

impl UsersSnr {
    /// For one model that all users share, or one for each.
    pub(super) fn new(
        uplink: &Uplink,
        models: &[Arc<Model>],
        config: EstimatorConfig,
    ) -> Result<Self> {
        let pilots = uplink.pilots().matrix();
        let gram = linalg::product(&linalg::adjoint(pilots), pilots);
        let inverse = Cholesky::strict(&gram).map(|factor| factor.inverse());
        let is_sound = |inverse: &qchest_core::Matrix| {
            (0..gram.rows()).all(|u| inverse[(u, u)].re * gram[(u, u)].re < 1e6)
        };
        let reason = "it cannot be inferred if some users' pilots are sums of the others'; give it";
        let inverse = inverse.filter(is_sound).ok_or_else(|| Error::invalid("SNR", reason))?;
        let users: Vec<_> = (0..gram.rows())
            .map(|u| (&models[u % models.len()], inverse[(u, u)].re as f32))
            .collect();

        let mut candidates = Vec::new();
        for point in grid::scored() {
            let snr_db = [grid::snr_db(point)];
            let conditions = Conditions::new(Some(&snr_db), None);
            let noise = uplink.data_link(conditions, 0).1;
            let mut densities: Vec<Arc<ObservationDensity>> = Vec::new();
            for (user, &(model, share)) in users.iter().enumerate() {
                let is_alike = |&(other, theirs): &(&Arc<Model>, f32)| {
                    Arc::ptr_eq(other, model) && theirs == share
                };
                if let Some(earlier) = users[..user].iter().position(is_alike) {
                    densities.push(densities[earlier].clone());
                    continue;
                }
                let receiver = Receiver::new(
                    Pilots::default(),
                    noise * f64::from(share),
                    Quantizer::unquantized(),
                )?;
                densities.push(Arc::new(
                    model
                        .as_mixture("inferring the SNR")?
                        .observation_density(&receiver, config)?,
                ));
            }
            let scale =
                uplink.input_per_label(conditions) / uplink.input_per_label(Conditions::default());
            candidates.push(Candidate { scale, noise, densities });
        }
        let least_squares = uplink.least_squares(models[0].geometry().antennas())?;
        Ok(Self { uplink: uplink.clone(), least_squares, candidates })
    }

    /// Each row's mean SNR in dB, from observations in the uplink's labels.
    pub(super) fn infer(&self, labels: &SampleView, progress: &dyn Progress) -> Result<Vec<f32>> {
        let (own, antennas) = (Conditions::default(), self.least_squares.antennas());
        let split = self.least_squares.estimate(labels, own, progress)?.channels;
        let explained = self.uplink.mix(&split.view(), own)?;
        let to_input = self.uplink.input_per_label(own);
        let rest_of = |(r, z): (&[_], &[_])| {
            r.iter().zip(z).map(|(&r, &z)| (widen(r) * to_input - widen(z)).norm_sqr()).sum()
        };
        let rests: Vec<f64> = labels.rows().zip(explained.rows()).map(rest_of).collect();
        let spare = (labels.width() - split.width()) as f64;

        let trust = posterior::trust(self.uplink.quantizer());
        let mut scores = Vec::new();
        for Candidate { scale, noise, densities } in &self.candidates {
            progress.proceed()?;
            // Densities compare only in the same units.
            let shared = 2.0 * labels.width() as f64 * scale.ln() - spare * noise.ln();
            let mut logs: Vec<f64> =
                rests.iter().map(|rest| shared - rest * scale * scale / noise).collect();
            for (user, density) in densities.iter().enumerate() {
                let rows = split.rows().flat_map(|row| &row[user * antennas..][..antennas]);
                let rows = Samples::new(rows.copied().collect(), antennas)?.scaled(*scale)?;
                logs.iter_mut()
                    .zip(density.log_likelihoods(&rows)?)
                    .for_each(|(sum, log)| *sum += log);
            }
            scores.push(logs.iter().map(|log| trust * log).collect());
        }
        Ok(posterior::of_rows(&scores).iter().map(|weights| grid::mean_db(weights)).collect())
    }
}
