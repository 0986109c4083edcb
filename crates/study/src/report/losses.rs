//! The plot of a network's training.

use std::path::Path;

use anyhow::Result;

use super::{Figure, Panel, Style};

/// Plots each epoch's training and validation loss.
pub fn write_losses(losses: &[(f64, f64)], path: &Path) -> Result<()> {
    let mut panel = Panel::new("Training", "epoch", "loss");
    for (epoch, &(training, validation)) in (1..).zip(losses) {
        panel.add("training", Style::nth(0), f64::from(epoch), training);
        panel.add("validation", Style::nth(1), f64::from(epoch), validation);
    }
    Figure { panels: vec![panel], columns: 1 }.write(path)
}
