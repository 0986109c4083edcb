//! The paper's study: figures ask for cases, cases are grouped into jobs that share a model, and
//! jobs leave their results in a cache, from which the figures are drawn.

mod cache;
mod case;
mod exhibit;
mod job;
mod parameters;
mod plans;
mod publish;
mod recovery;
mod runner;
mod settings;

pub(crate) use cache::Cache;
pub(crate) use exhibit::Exhibit;
pub(crate) use job::jobs;
pub(crate) use publish::{REPORT, publish};
pub(crate) use runner::Runner;
pub(crate) use settings::Settings;
