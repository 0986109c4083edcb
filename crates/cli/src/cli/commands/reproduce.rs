//! `reproduce`.

use std::{path::PathBuf, str::FromStr};

use anyhow::Result;
use qchest_study::{Exhibit, REPORT, Settings, Study};

use crate::cli::{
    console::{self, Bar},
    options::{one_of, prepare_folder},
};

#[derive(clap::Args)]
#[command(after_help = "\
Models and results are cached in the output folder, so a second run of the same build goes on where the first stopped.

Examples:
  qchest reproduce --quick
  qchest reproduce snr beyond --out study
  qchest reproduce --shard 3/8 --out /shared/study")]
pub(crate) struct Reproduce {
    /// What to draw [default: everything]
    #[arg(value_name = "FIGURE", value_parser = one_of(Exhibit::ALL.iter().map(|&e| (e, e.caption()))))]
    exhibits: Vec<Exhibit>,
    /// Run everything small, to see that it works
    #[arg(long)]
    quick: bool,
    /// Run only share I (from 1) of N of the jobs; whichever run finds all results there draws the report
    #[arg(long, value_name = "I/N", default_value = "1/1")]
    shard: Shard,
    /// Seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Folder for the figures, their CSV files, report.html and the cache
    #[arg(long, value_name = "DIR", default_value = "results/study")]
    out: PathBuf,
}

#[derive(Debug, Clone, Copy)]
struct Shard {
    index: usize,
    count: usize,
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let numbers = text
            .split_once('/')
            .and_then(|(index, count)| index.parse().ok().zip(count.parse().ok()));
        let shard = numbers.map(|(index, count)| Self { index, count });
        shard
            .filter(|shard| (1..=shard.count).contains(&shard.index))
            .ok_or("write I/N with I from 1 to N, such as 2/8")
    }
}

impl Reproduce {
    pub(super) fn trains_networks(&self) -> bool {
        self.exhibits.is_empty() || self.exhibits.iter().any(|exhibit| exhibit.may_train_networks())
    }

    pub(super) fn run(self) -> Result<()> {
        let settings =
            if self.quick { Settings::quick(self.seed) } else { Settings::full(self.seed) };
        prepare_folder(&self.out, &[REPORT])?;
        let study = Study::new(&self.exhibits, settings, &self.out)?;
        let open = study.open_jobs(self.shard.index - 1, self.shard.count);
        console::note(format!("{} of the {} jobs to run", open.len(), study.jobs()));
        study.run(&open, &Bar::new("study"))?;
        match study.open_jobs(0, 1).len() {
            0 => console::say(format!("wrote {}", study.publish()?.display())),
            left => console::say(format!(
                "this shard is done; {left} job(s) of other shards are still open"
            )),
        }
    }
}
