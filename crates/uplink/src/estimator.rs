//! The one estimator behind every narrowband front end: the loop, blended with plainer estimates as its guards say.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use qchest_core::{
    Complex32, Denoiser, Error, Estimator, Matrix, Progress, Result, SampleSource, SampleView,
    Samples, internal::check,
};
use qchest_quant::{
    Gaussian, Prepared,
    internal::{Guard, Outcome, blend},
};
use rayon::prelude::*;

use crate::{
    Conditions,
    data::DataGuards,
    dense::Dense,
    front_end::BothWays,
    passing::{Extent, Loop, Room},
    probes::Probes,
    setting::Setting,
    tracks::Tracks,
};

/// So many channel vectors go through the loop together, which fills the denoisers' products.
const VECTORS_AT_ONCE: usize = 96;
/// Fewer do if they would have more observed values than this.
const VALUES_AT_ONCE: usize = 1 << 19;
/// The joint linear estimator's product wants so many rows.
const DENSE_ROWS: usize = 24;

/// Estimates of all users.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct UserEstimates {
    /// (T, U·N): all antennas of the first user, then of the second, each in its own prior's units.
    pub channels: Samples,
    /// (T, U) expected squared errors per antenna. Least squares has none.
    pub variances: Vec<f32>,
}

/// An estimator that is linear under each Gaussian, and exact about the distortion where it can be.
pub(crate) enum Linear {
    /// Under the users' overall covariances. The loop serves the rows that [`Dense`] does not.
    Joint(Option<Dense>, Vec<Arc<dyn Denoiser>>),
    /// One user's own.
    Own(Prepared),
}

/// Priors that are prepared for an [`Uplink`](crate::Uplink). It is immutable, and can be shared between threads.
pub struct UplinkEstimator {
    pub(crate) setting: Setting,
    pub(crate) front_end: Arc<dyn BothWays>,
    /// One for each user. Least squares has none.
    pub(crate) priors: Vec<Arc<dyn Denoiser>>,
    /// None if only the linear estimator runs.
    pub(crate) extent: Option<Extent>,
    pub(crate) linear: Option<Linear>,
    /// For each user. Their ladder is the linear estimator if there is one, the first pass, and the whole loop.
    pub(crate) guards: Vec<Guard>,
    pub(crate) probes: Option<Probes>,
    pub(crate) data_guards: DataGuards,
}

/// A few rows.
#[derive(Clone, Copy)]
pub(crate) struct Tile<'a> {
    /// The index of the first.
    pub(crate) first: usize,
    pub(crate) labels: &'a [Complex32],
    pub(crate) conditions: Conditions<'a>,
}

/// One thread's scratch memory.
pub(crate) struct Worker<'a> {
    main: Loop<'a>,
    joint: Option<Loop<'a>>,
    linear: Outcome,
}

impl UplinkEstimator {
    /// The number of antennas, N.
    pub fn antennas(&self) -> usize {
        self.setting.antennas
    }

    /// How far the guard lets estimates go towards the whole loop's, from 0 to 1, as a mean over users.
    pub fn ep_share(&self) -> f32 {
        let total: f32 = self.guards.iter().map(|guard| guard.shares.last().unwrap_or(&1.0)).sum();
        if self.extent == Some(Extent::Whole) { total / self.guards.len() as f32 } else { 0.0 }
    }

    /// Estimates all users from (T, P·N) observations, in parallel. `progress` counts rows, and can cancel.
    pub fn estimate(
        &self,
        observations: &SampleView,
        conditions: Conditions,
        progress: &dyn Progress,
    ) -> Result<UserEstimates> {
        self.run(observations, conditions, true, progress)
    }

    /// Like [`estimate`](Self::estimate), with the variances only if they are asked for.
    #[doc(hidden)]
    pub fn run(
        &self,
        observations: &SampleView,
        conditions: Conditions,
        with_variances: bool,
        progress: &dyn Progress,
    ) -> Result<UserEstimates> {
        let with_variances = with_variances && self.extent != Some(Extent::LeastSquares);
        let guarded =
            |worker: &mut Worker, tile: Tile, room: Room| self.guarded(worker, tile, room);
        self.collected(self.map_tiles(
            observations,
            conditions,
            with_variances,
            progress,
            guarded,
        )?)
    }

    /// The genie's estimates: those of the loop with no guard, under the Gaussian that `truth` gives for a row and a user.
    #[doc(hidden)]
    pub fn run_as_genie(
        &self,
        observations: &SampleView,
        conditions: Conditions,
        truth: &(dyn Fn(usize, usize) -> Matrix + Sync),
        progress: &dyn Progress,
    ) -> Result<UserEstimates> {
        let (setting, vectors) = (&self.setting, self.setting.uplink.vectors);
        let extent =
            self.extent.filter(|&extent| extent == Extent::Whole).unwrap_or(Extent::Linear);
        let tracks = Tracks::for_any(vectors)?;
        let size = setting.users() * setting.snapshots() * setting.antennas;
        let estimate = |_: &mut Worker, tile: Tile, (means, _): Room| {
            let rows =
                tile.labels.chunks_exact(observations.width()).zip(means.chunks_exact_mut(size));
            for (t, (labels, means)) in rows.enumerate() {
                let mut priors = Vec::new();
                for user in 0..setting.users() / vectors.columns() {
                    let own = Gaussian::new(truth(tile.first + t, user))?.denoiser()?;
                    priors.extend(vec![tracks(Arc::new(own)); vectors.columns()]);
                }
                let conditions = tile.conditions.of_rows(t..t + 1, setting.users());
                Loop::new(setting, &*self.front_end, &priors).run(
                    labels,
                    conditions,
                    extent,
                    (means, &mut []),
                )?;
            }
            Ok(())
        };
        self.collected(self.map_tiles(observations, conditions, false, progress, estimate)?)
    }

    pub(crate) fn collected(&self, Outcome { means, variances }: Outcome) -> Result<UserEstimates> {
        let width = self.setting.users() * self.setting.snapshots() * self.antennas();
        Ok(UserEstimates {
            channels: Samples::new(means, width).map_err(|_| check::overflow())?,
            variances,
        })
    }

    fn labels<'a>(
        &self,
        observations: &'a SampleView,
        conditions: Conditions,
    ) -> Result<SampleView<'a>> {
        self.front_end.check_row(
            self.antennas(),
            self.setting.uplink.vectors.snapshots()[0],
            observations.width(),
        )?;
        self.setting.uplink.labels(observations, conditions)
    }

    /// Has `estimate` write a few rows at a time, and takes them to the units of the priors.
    pub(crate) fn map_tiles(
        &self,
        observations: &SampleView,
        conditions: Conditions,
        with_variances: bool,
        progress: &dyn Progress,
        estimate: impl Fn(&mut Worker, Tile, Room) -> Result<()> + Sync,
    ) -> Result<Outcome> {
        let (setting, labels) = (&self.setting, self.labels(observations, conditions)?);
        let (count, width, vectors) =
            (labels.count(), labels.width(), setting.users() * setting.snapshots());
        check::memory("the estimates", 12.0 * count as f64 * (vectors * setting.antennas) as f64)?;
        let mut found = Outcome {
            means: bytemuck::zeroed_vec(count * vectors * setting.antennas),
            variances: vec![0.0; if with_variances { count * vectors } else { 0 }],
        };
        let rows = match self.linear {
            Some(Linear::Joint(Some(_), _)) => DENSE_ROWS,
            _ => VECTORS_AT_ONCE.div_ceil(vectors).min(VALUES_AT_ONCE.div_ceil(width)),
        };
        let mut variances = found.variances.chunks_mut(rows * vectors);
        let rooms = found
            .means
            .chunks_mut(rows * vectors * setting.antennas)
            .map(|means| (means, variances.next().unwrap_or_default()));
        // One worker per thread draws tiles from a shared queue: scratch is set up once a thread.
        let queue = Mutex::new(labels.as_slice().chunks(rows * width).zip(rooms).enumerate());
        let (next, done) =
            (|| queue.lock().ok().and_then(|mut tiles| tiles.next()), AtomicUsize::new(0));
        (0..rayon::current_num_threads().min(count.div_ceil(rows))).into_par_iter().try_for_each(
            |_| {
                let mut worker = self.worker();
                while let Some((index, (labels, (means, variances)))) = next() {
                    progress.proceed()?;
                    let conditions =
                        conditions.of_rows(index * rows..(index + 1) * rows, setting.users());
                    let tile = Tile { first: index * rows, labels, conditions };
                    estimate(&mut worker, tile, (means, variances))?;
                    setting.restore_units((means, variances));
                    progress.update(
                        done.fetch_add(labels.len() / width, Relaxed) + labels.len() / width,
                        count,
                        "",
                    );
                }
                Ok::<_, Error>(())
            },
        )?;
        Ok(found)
    }

    fn worker(&self) -> Worker<'_> {
        let under = |priors| Loop::new(&self.setting, &*self.front_end, priors);
        let joint = if let Some(Linear::Joint(_, priors)) = &self.linear {
            Some(under(priors))
        } else {
            None
        };
        Worker { main: under(&self.priors), joint, linear: Outcome::default() }
    }

    /// Writes the estimates of one rung of the ladder: the loop to this extent, or else the linear estimator.
    pub(crate) fn rung(
        &self,
        extent: Option<Extent>,
        worker: &mut Worker,
        Tile { labels, conditions, .. }: Tile,
        (means, variances): Room,
    ) -> Result<()> {
        match (extent, &self.linear, &mut worker.joint) {
            (Some(extent), ..) => {
                worker.main.run(labels, conditions, extent, (means, variances))?
            }
            (_, Some(Linear::Joint(Some(dense), _)), _) if conditions == Conditions::default() => {
                dense.run(&self.setting, labels, means, variances)
            }
            (.., Some(joint)) => {
                joint.run(labels, conditions, Extent::Linear, (means, variances))?
            }
            (_, Some(Linear::Own(own)), _) => {
                let (mut spare, power) =
                    (vec![0.0; means.len() / self.antennas()], self.setting.powers[0]);
                own.worker().estimate_with_variance(labels, means, &mut spare)?;
                means.iter_mut().for_each(|h| *h /= power.sqrt() as f32);
                variances
                    .iter_mut()
                    .zip(spare)
                    .for_each(|(to, from)| *to = (f64::from(from) / power) as f32);
            }
            _ => {}
        }
        Ok(())
    }

    /// Writes the blend that the guards ask for.
    fn guarded(&self, worker: &mut Worker, tile: Tile, (means, variances): Room) -> Result<()> {
        self.rung(self.extent, worker, tile, (means, variances))?;
        let mut linear = std::mem::take(&mut worker.linear);
        let has_linear = self.linear.is_some() && self.extent.is_some();
        if has_linear {
            linear.means.resize(means.len(), Complex32::ZERO);
            linear.variances.resize(variances.len(), 0.0);
            self.rung(None, worker, tile, (&mut linear.means, &mut linear.variances))?;
        }
        // Each blend starts from the top, so a step by s from below is one by 1 − s from above.
        let [seen, all] = self.setting.uplink.vectors.snapshots();
        let (size, each) = (all * self.antennas(), all * usize::from(!variances.is_empty()));
        let (first, is_whole) = (&mut worker.main.first, self.extent == Some(Extent::Whole));
        for (at, guard) in self.guards.iter().cycle().take(means.len() / size).enumerate() {
            let (own, spread) = (at * size..(at + 1) * size, at * each..(at + 1) * each);
            let (means, variances) = (&mut means[own.clone()], &mut variances[spread.clone()]);
            let below =
                has_linear.then(|| (&linear.means[own.clone()], &linear.variances[spread.clone()]));
            match (&guard.shares[..], below) {
                (&[.., last], _) if is_whole && last < 1.0 => {
                    let (plain, spreads) =
                        (&mut first.means[own.clone()], &mut first.variances[spread.clone()]);
                    below
                        .into_iter()
                        .for_each(|below| blend((plain, spreads), below, 1.0 - guard.shares[1]));
                    blend((means, variances), (plain, spreads), 1.0 - last);
                }
                (&[_, share], Some(below)) if !is_whole => {
                    blend((means, variances), below, 1.0 - share)
                }
                _ => {}
            }
            // The rehearsal has seen no prediction, and speaks only for the error that it starts from.
            let last = variances.get(seen - 1).copied().unwrap_or(0.0);
            for (s, variance) in variances.iter_mut().enumerate() {
                let rehearsed = if s < seen { *variance } else { variance.min(last) };
                *variance += (guard.variance_factor - 1.0) * rehearsed;
            }
        }
        worker.linear = linear;
        Ok(())
    }
}

impl std::fmt::Debug for UplinkEstimator {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("UplinkEstimator")
            .field("users", &self.guards.len())
            .field("ep_share", &self.ep_share())
            .finish_non_exhaustive()
    }
}
