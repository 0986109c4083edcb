//! From file to file in constant memory. Each thread reads, estimates and writes blocks of its own,
//! and they take turns to write.

use std::sync::{
    Condvar, Mutex, PoisonError,
    atomic::{AtomicUsize, Ordering},
};

use anyhow::{Context, Result};
use qchest_core::{Complex32, Estimator, Progress, Samples, Worker, internal::TILE};
use qchest_io::{ArrayWriter, SampleReader};
use qchest_quant::Levels;

use crate::{console::Bar, interrupt::Watch};

pub(super) struct Outputs {
    pub(super) estimates: ArrayWriter,
    pub(super) variances: Option<ArrayWriter>,
}

struct Turn {
    /// The first row that is not yet written.
    row: usize,
    /// The outputs, until a block fails.
    outputs: Result<Outputs>,
}

pub(super) fn run(
    reader: &SampleReader,
    levels: &Levels,
    estimator: &dyn Estimator,
    outputs: Outputs,
) -> Result<()> {
    let (watch, bar) = (Watch::new(), Bar::new("estimating"));
    let (count, with_variance) = (reader.count(), outputs.variances.is_some());
    let (next, turn, changed) =
        (AtomicUsize::new(0), Mutex::new(Turn { row: 0, outputs: Ok(outputs) }), Condvar::new());
    let estimate = |worker: &mut Worker, first: usize| -> Result<(Samples, Vec<f32>)> {
        watch.check()?;
        let observations = levels
            .decode(reader.read(first..first + BLOCK)?)
            .with_context(|| format!("in the rows from {first} on"))?;
        let mut estimates = vec![Complex32::ZERO; observations.len() * estimator.antennas()];
        let mut variances = vec![0.0; observations.len()];
        match with_variance {
            true => worker.estimate_with_variance(
                observations.as_slice(),
                &mut estimates,
                &mut variances,
            )?,
            false => worker.estimate(observations.as_slice(), &mut estimates)?,
        }
        Ok((Samples::new(estimates, estimator.antennas())?, variances))
    };
    rayon::broadcast(|_| {
        let mut worker = estimator.worker();
        for first in std::iter::repeat_with(|| next.fetch_add(BLOCK, Ordering::Relaxed))
            .take_while(|&first| first < count)
        {
            let block = estimate(&mut worker, first);
            let guard = turn.lock().unwrap_or_else(PoisonError::into_inner);
            let mut turn = changed
                .wait_while(guard, |turn| turn.row < first)
                .unwrap_or_else(PoisonError::into_inner);
            if let Ok(outputs) = &mut turn.outputs
                && let Err(error) =
                    block.and_then(|(estimates, variances)| outputs.write(&estimates, &variances))
            {
                turn.outputs = Err(error);
                next.store(count, Ordering::Relaxed);
            }
            turn.row += BLOCK;
            bar.update(turn.row.min(count), count, "");
            changed.notify_all();
        }
    });
    let outputs = turn.into_inner().unwrap_or_else(PoisonError::into_inner).outputs?;
    outputs.variances.map(ArrayWriter::finish).transpose()?;
    Ok(outputs.estimates.finish()?)
}

/// Rows in a block: whole tiles, so that the result is that of one batch.
const BLOCK: usize = 2 * TILE;

impl Outputs {
    fn write(&mut self, estimates: &Samples, variances: &[f32]) -> Result<()> {
        self.variances.as_mut().map(|writer| writer.write_real(variances)).transpose()?;
        Ok(self.estimates.write(estimates)?)
    }
}
