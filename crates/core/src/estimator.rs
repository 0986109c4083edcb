//! The interface of every channel estimator.

use rayon::prelude::*;

use crate::{Complex32, Error, Progress, Result, SampleView, Samples, internal::check};

/// Rows that a [`Kernel`] gets at a time.
pub const TILE: usize = 768;
/// Fewer rows are not worth a thread of their own.
const LEAST_SHARE: usize = 32;

/// Turns observations into channel estimates. An estimator is prepared for one receiver, is
/// immutable, and can be shared between threads.
///
/// Use [`estimate`](Self::estimate) for a batch on all cores, and [`worker`](Self::worker) for
/// single observations on the calling thread.
pub trait Estimator: Send + Sync {
    /// The length of an estimate, N.
    fn antennas(&self) -> usize;

    /// The length of an observation, N·P.
    fn observation_len(&self) -> usize;

    /// Whether the estimator can report error variances.
    fn reports_variance(&self) -> bool;

    /// For implementors: the computation, with fresh scratch memory.
    fn kernel(&self) -> Box<dyn Kernel + '_>;

    /// A handle that owns the scratch memory for one thread.
    fn worker(&self) -> Worker<'_> {
        Worker {
            kernel: self.kernel(),
            antennas: self.antennas(),
            observation_len: self.observation_len(),
            reports_variance: self.reports_variance(),
        }
    }

    /// Estimates every row of the (T, N·P) `observations`, in parallel. The (T, N) estimates are
    /// in the units of the training channels.
    fn estimate(&self, observations: &Samples) -> Result<Samples> {
        let mut estimates = bytemuck::zeroed_vec(observations.len() * self.antennas());
        self.estimate_into(&observations.view(), &mut estimates, None, &())?;
        Samples::new(estimates, self.antennas())
    }

    /// Like [`estimate`](Self::estimate), with each estimate's error variance.
    fn estimate_with_variance(&self, observations: &Samples) -> Result<Estimates> {
        let mut estimates = bytemuck::zeroed_vec(observations.len() * self.antennas());
        let mut variances = vec![0.0; observations.len()];
        self.estimate_into(&observations.view(), &mut estimates, Some(&mut variances), &())?;
        Ok(Estimates { channels: Samples::new(estimates, self.antennas())?, variances })
    }

    /// Like [`estimate`](Self::estimate), from borrowed observations into the caller's T·N
    /// `estimates` and, if given, T `variances`. `progress` counts rows, and can cancel.
    fn estimate_into(
        &self,
        observations: &SampleView,
        estimates: &mut [Complex32],
        variances: Option<&mut [f32]>,
        progress: &dyn Progress,
    ) -> Result<()> {
        let (antennas, width) = (self.antennas(), self.observation_len());
        let rows = observations.rows().len();
        check::length(
            "the length of an observation (antennas × pilots)",
            width,
            observations.width,
        )?;
        check_buffers(rows, antennas, estimates, variances.as_deref())?;
        let threads = rayon::current_num_threads().min(rows.div_ceil(LEAST_SHARE));
        let tiles = rows.div_ceil(TILE).max(1).next_multiple_of(threads.max(1));
        let size = rows.div_ceil(tiles).max(1);
        let mut variances = variances.map(|v| v.chunks_mut(size));
        let tiles = (observations.as_slice().chunks(size * width))
            .zip(estimates.chunks_mut(size * antennas))
            .map(|(input, output)| (input, output, variances.as_mut().and_then(Iterator::next)));
        // One worker per thread draws tiles from a shared queue: scratch is set up once a thread.
        let queue = std::sync::Mutex::new(tiles.enumerate());
        let next = || queue.lock().ok().and_then(|mut tiles| tiles.next());
        (0..threads).into_par_iter().try_for_each(|_| {
            let mut worker = self.worker();
            while let Some((tile, (input, output, variances))) = next() {
                progress.proceed()?;
                worker.run(input, output, variances)?;
                progress.update(rows.min((tile + 1) * size), rows, "");
            }
            Ok(())
        })
    }
}

/// The computation behind an [`Estimator`]. Only implementors of that trait need this one.
pub trait Kernel: Send {
    /// Estimates one to 768 rows. The [`Worker`] has checked that the lengths agree and that the
    /// observations are finite, and asks for `variances` only if the estimator reports them.
    fn run(
        &mut self,
        observations: &[Complex32],
        estimates: &mut [Complex32],
        variances: Option<&mut [f32]>,
    ) -> Result<()>;
}

/// Channel estimates with their expected errors.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Estimates {
    /// One estimate per row.
    pub channels: Samples,
    /// Per estimate, the expected squared error per antenna under the prior, E‖h − ĥ‖²/N.
    pub variances: Vec<f32>,
}

/// Runs an [`Estimator`] on the calling thread, into the caller's buffers.
pub struct Worker<'a> {
    kernel: Box<dyn Kernel + 'a>,
    antennas: usize,
    observation_len: usize,
    reports_variance: bool,
}

impl Worker<'_> {
    /// Estimates one observation of N·P values, or several consecutive ones, into N values each.
    pub fn estimate(
        &mut self,
        observations: &[Complex32],
        estimates: &mut [Complex32],
    ) -> Result<()> {
        self.run(observations, estimates, None)
    }

    /// Like [`estimate`](Self::estimate), with one error variance per observation.
    pub fn estimate_with_variance(
        &mut self,
        observations: &[Complex32],
        estimates: &mut [Complex32],
        variances: &mut [f32],
    ) -> Result<()> {
        self.run(observations, estimates, Some(variances))
    }

    fn run(
        &mut self,
        observations: &[Complex32],
        estimates: &mut [Complex32],
        variances: Option<&mut [f32]>,
    ) -> Result<()> {
        let rows = check::rows(observations, self.observation_len)?;
        check_buffers(rows, self.antennas, estimates, variances.as_deref())?;
        if variances.is_some() && !self.reports_variance {
            return Err(Error::Unsupported(
                "this estimator has no prior, so it reports no error variance; \
                 use a mixture, a VAE or the spectral network"
                    .into(),
            ));
        }
        let mut variances = variances.map(|v| v.chunks_mut(TILE));
        let tiles = observations.chunks(TILE * self.observation_len);
        for (input, output) in tiles.zip(estimates.chunks_mut(TILE * self.antennas)) {
            self.kernel.run(input, output, variances.as_mut().and_then(Iterator::next))?;
            check::rows(output, self.antennas).map_err(|_| check::overflow())?;
        }
        Ok(())
    }
}

fn check_buffers(
    rows: usize,
    antennas: usize,
    estimates: &[Complex32],
    variances: Option<&[f32]>,
) -> Result<()> {
    check::length("the length of the estimates' buffer", rows * antennas, estimates.len())?;
    check::length("the length of the variances' buffer", rows, variances.map_or(rows, <[f32]>::len))
}
