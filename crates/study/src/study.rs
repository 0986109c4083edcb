//! A run of the study.

use std::path::{Path, PathBuf};

use anyhow::Result;
use qchest_core::{Progress, internal::Quiet};

use crate::{
    Cache, Exhibit, Settings,
    job::{self, Job},
    publish,
    runner::Runner,
};

/// Some exhibits, with their jobs and their cache.
pub struct Study {
    exhibits: Vec<Exhibit>,
    settings: Settings,
    jobs: Vec<Job>,
    cache: Cache,
    out: PathBuf,
}

impl Study {
    /// The study of these exhibits, or of all if none is named, in the folder `out`.
    pub fn new(named: &[Exhibit], settings: Settings, out: &Path) -> Result<Self> {
        let wanted = |exhibit: &Exhibit| named.is_empty() || named.contains(exhibit);
        let exhibits: Vec<_> = Exhibit::ALL.iter().copied().filter(wanted).collect();
        let jobs = job::jobs(&exhibits, &settings)?;
        let cache = Cache::new(out, &settings)?;
        Ok(Self { exhibits, settings, jobs, cache, out: out.into() })
    }

    /// The number of jobs.
    pub fn jobs(&self) -> usize {
        self.jobs.len()
    }

    /// The jobs that have no result yet, in share `index` (from 0) of `count`.
    pub fn open_jobs(&self, index: usize, count: usize) -> Vec<usize> {
        let own = (index..self.jobs.len()).step_by(count.max(1));
        own.filter(|&job| !self.jobs[job].is_done(&self.cache)).collect()
    }

    /// Runs these jobs. Each result is kept as soon as it is there.
    pub fn run(&self, jobs: &[usize], progress: &dyn Progress) -> Result<()> {
        let quiet = Quiet(progress);
        let mut runner = Runner::new(&self.settings, &self.cache, &quiet);
        for (done, job) in jobs.iter().filter_map(|&job| self.jobs.get(job)).enumerate() {
            progress.update(done, jobs.len(), job.name());
            runner.run(job)?;
        }
        Ok(())
    }

    /// Writes each exhibit's files and the report, whose path it returns. No job may be open.
    pub fn publish(&self) -> Result<PathBuf> {
        publish::publish(&self.exhibits, &self.settings, &self.cache, &self.out)
    }
}
