//! Comparing estimators over resolutions and SNRs.

mod evaluation;
mod lineup;
mod nulls;
mod results;
mod run;
mod sets;

pub use evaluation::Evaluation;
pub use results::{Choice, Entry, Point, Results};
