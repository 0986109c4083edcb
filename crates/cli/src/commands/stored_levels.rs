//! Matching a file of observations to the declared receiver.

use std::path::Path;

use anyhow::{Context, Result};
use qchest_io::SampleReader;
use qchest_quant::{Levels, Receiver};

use crate::console;

/// Works out from a file's first rows how it stores the levels of `declared`, and says what was
/// assumed. `power` is the channels', if it is known.
pub(super) fn detect(
    path: &Path,
    reader: &SampleReader,
    declared: &Receiver,
    power: Option<f64>,
) -> Result<Levels> {
    let first = reader.read(0..super::block_rows(8 * reader.width()))?;
    let input =
        power.map(|power| power * declared.pilots().mean_power() + declared.noise_variance());
    let levels = Levels::detect(&first, declared.quantizer(), input)
        .with_context(|| path.display().to_string())?;
    // Without a power the declared step is arbitrary, so another one is no news.
    let is_news = power.is_some() || levels.quantizer() == declared.quantizer();
    if let Some(assumption) = levels.assumption().filter(|_| is_news) {
        console::note(format!("{}: observations: {assumption}", path.display()));
    }
    Ok(levels)
}
