//! The loop: vector approximate message passing, with one variance for each user and each pilot.
//!
//! A round takes the ADCs' message through the pilots to each user's denoiser, and the denoisers'
//! answers back. Each part passes on only what it has added.

pub(crate) mod adc;
pub(crate) mod message;
mod operator;
pub(crate) mod planes;
mod row;

use std::sync::Arc;

use qchest_core::{Complex32, Denoiser, DenoiserKernel, Matrix, Result};
use qchest_quant::{EstimatorConfig, Pilots, Receiver, internal::Link};
use row::Row;

use crate::{Conditions, Uplink, estimator::Found};

/// The problem, in units in which every user's channel has a power of one.
pub(crate) struct Setting {
    pub(crate) uplink: Uplink,
    /// The quantizer and the noise, relative to the receiver's power.
    pub(crate) link: Link,
    /// With each user's power relative to that in its column.
    pub(crate) pilots: Matrix,
    pub(crate) antennas: usize,
    /// Each user's channel power.
    pub(crate) powers: Vec<f64>,
    /// Each antenna's share of the mean power, or a single one if they are about alike.
    pub(crate) profile: Vec<f64>,
    pub(crate) is_orthogonal: bool,
    is_steady: bool,
}

impl Setting {
    pub(crate) fn new(
        uplink: &Uplink,
        antennas: usize,
        powers: Vec<f64>,
        config: EstimatorConfig,
    ) -> Result<Self> {
        let receiver =
            Receiver::new(Pilots::default(), uplink.noise_variance(), uplink.quantizer.clone())?;
        let given = uplink.pilots.matrix();
        let entry = |p, u: usize| given[(p, u)] * (powers[u] / uplink.power).sqrt();
        Ok(Self {
            uplink: uplink.clone(),
            link: Link::new(&receiver, uplink.power, config)?,
            pilots: Matrix::from_fn(given.rows(), given.columns(), entry),
            antennas,
            powers,
            profile: vec![1.0],
            is_orthogonal: uplink.pilots.is_orthogonal(),
            is_steady: uplink.pilots.is_steady(),
        })
    }

    pub(crate) fn users(&self) -> usize {
        self.pilots.columns()
    }

    pub(crate) fn observation_len(&self) -> usize {
        self.pilots.rows() * self.antennas
    }
}

/// How much of the loop runs.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Extent {
    FirstPass,
    /// The ADCs keep Bussgang's message. Under Gaussian priors that leads to the linear MMSE estimate
    /// for white distortion.
    Linear,
    Whole,
}

/// The loop with one thread's scratch memory.
pub(crate) struct Loop<'a> {
    setting: &'a Setting,
    /// Each distinct denoiser, with its users.
    kernels: Vec<(Box<dyn DenoiserKernel + 'a>, Vec<usize>)>,
    rows: Vec<Row>,
    noisy: Vec<Complex32>,
    noise: Vec<f32>,
    denoised: Found,
}

impl<'a> Loop<'a> {
    pub(crate) fn new(setting: &'a Setting, denoisers: &'a [Arc<dyn Denoiser>]) -> Self {
        let mut kernels: Vec<(_, Vec<usize>)> = Vec::new();
        for (user, denoiser) in denoisers.iter().enumerate() {
            match kernels.iter_mut().find(|(_, users)| Arc::ptr_eq(&denoisers[users[0]], denoiser))
            {
                Some((_, users)) => users.push(user),
                None => kernels.push((denoiser.kernel(), vec![user])),
            }
        }
        Self {
            setting,
            kernels,
            rows: Vec::new(),
            noisy: Vec::new(),
            noise: Vec::new(),
            denoised: Found::default(),
        }
    }

    /// Returns the number of rows.
    fn start(&mut self, observations: &[Complex32], conditions: Conditions) -> usize {
        let setting = self.setting;
        let observations = observations.chunks_exact(setting.observation_len());
        let count = observations.len();
        self.rows.resize_with(count.max(self.rows.len()), || Row::new(setting));
        for (t, (row, observation)) in self.rows.iter_mut().zip(observations).enumerate() {
            row.start(setting, observation, &setting.uplink.row(conditions, t));
        }
        count
    }

    /// The estimates after the first pass and after the last, for a few rows in the link's units.
    pub(crate) fn run(
        &mut self,
        observations: &[Complex32],
        conditions: Conditions,
        extent: Extent,
    ) -> Result<[Found; 2]> {
        let count = self.start(observations, conditions);
        let mut running: Vec<usize> = (0..count).collect();
        while !running.is_empty() {
            running.iter().try_for_each(|&t| self.rows[t].ask_users())?;
            self.denoise(&running)?;
            let mut unsettled = Vec::new();
            for t in running {
                if self.rows[t].ask_adc(self.setting, extent)? {
                    unsettled.push(t);
                }
            }
            running = unsettled;
        }
        let mut found = [Found::default(), Found::default()];
        for row in &self.rows[..count] {
            found[0].extend(&row.first);
            found[1].extend(&row.last);
        }
        Ok(found)
    }

    fn denoise(&mut self, running: &[usize]) -> Result<()> {
        let antennas = self.setting.antennas;
        for (kernel, users) in &mut self.kernels {
            let all = || running.iter().flat_map(|&t| users.iter().map(move |&user| (t, user)));
            self.noisy.clear();
            self.noise.clear();
            for (t, user) in all() {
                let question = &self.rows[t].to_users;
                self.noisy.extend(question.means.get(user).take(antennas));
                self.noise.push(question.variances[user]);
            }
            let Found { means, variances } = &mut self.denoised;
            means.resize(self.noisy.len(), Complex32::ZERO);
            variances.resize(self.noise.len(), 0.0);
            kernel.run(&self.noisy, &self.noise, means, variances)?;
            for ((t, user), (mean, &variance)) in
                all().zip(means.chunks_exact(antennas).zip(&*variances))
            {
                self.rows[t].take(user, mean, variance);
            }
        }
        Ok(())
    }

    /// Bussgang least squares, which has no variances.
    pub(crate) fn least_squares(
        &mut self,
        observations: &[Complex32],
        conditions: Conditions,
    ) -> Result<Found> {
        let count = self.start(observations, conditions);
        let mut found = Found::default();
        for row in &mut self.rows[..count] {
            let estimates = row.least_squares()?;
            for user in 0..self.setting.users() {
                found.means.extend(estimates.get(user).take(self.setting.antennas));
            }
        }
        Ok(found)
    }
}
