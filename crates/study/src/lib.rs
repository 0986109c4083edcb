//! The paper's study, and the tables and plots of qchest's reports. It serves the `qchest` command,
//! which pins its exact version; nothing here is part of the public interface.
//!
//! Figures ask for cases, cases are grouped into jobs that share a model, and jobs leave their
//! results in a cache, from which the figures are drawn.

mod cache;
mod case;
mod chapters;
mod curve;
mod exhibit;
mod job;
mod parameters;
mod plans;
mod publish;
mod recovery;
#[doc(hidden)]
pub mod report;
mod runner;
mod settings;
mod study;
mod users;
mod wideband;

#[doc(hidden)]
pub use {cache::LIBRARY, exhibit::Exhibit, publish::REPORT, settings::Settings, study::Study};

use cache::Cache;
