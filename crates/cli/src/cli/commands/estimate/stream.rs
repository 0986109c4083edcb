//! From file to file in constant memory. Each thread reads and estimates blocks of its own, and
//! writes whatever blocks are next in line.

use std::{
    collections::BTreeMap,
    sync::{
        Condvar, Mutex, PoisonError,
        atomic::{AtomicUsize, Ordering},
    },
};

use anyhow::{Context, Result};
use qchest_core::{Complex32, Estimator, Progress, SampleSource, Samples, Worker, internal::TILE};
use qchest_io::ArrayWriter;

use crate::cli::console::Bar;

/// Rows in a block: a whole tile, so that the result is that of one batch.
const BLOCK: usize = TILE;
/// Blocks that each thread may run ahead of a slower one.
const MOST_AHEAD: usize = 2;

/// Estimates and their variances.
type Block = (Samples, Vec<f32>);

pub(super) struct Outputs {
    pub(super) estimates: ArrayWriter,
    pub(super) variances: Option<ArrayWriter>,
}

/// Puts blocks back in order.
struct Line {
    /// The first row that is not yet written.
    row: usize,
    waiting: BTreeMap<usize, Result<Block>>,
    /// The outputs, until a block fails.
    outputs: Result<Outputs>,
}

impl Line {
    fn join(&mut self, first: usize, block: Result<Block>) {
        self.waiting.insert(first, block);
        while let Some(block) = self.waiting.remove(&self.row) {
            self.row += BLOCK;
            let Ok(outputs) = &mut self.outputs else { continue };
            let written = block.and_then(|(estimates, variances)| {
                outputs
                    .variances
                    .as_mut()
                    .map(|writer| writer.write_real(&variances))
                    .transpose()?;
                Ok(outputs.estimates.write(&estimates)?)
            });
            if let Err(error) = written {
                self.outputs = Err(error);
            }
        }
    }
}

pub(super) fn run(
    source: &dyn SampleSource,
    estimator: &dyn Estimator,
    outputs: Outputs,
) -> Result<()> {
    let bar = Bar::new("estimating");
    let count = source.count();
    let with_variance = outputs.variances.is_some();
    let estimate = |worker: &mut Worker, first: usize| -> Result<Block> {
        bar.proceed()?;
        let observations = source
            .read(first..first + BLOCK)
            .with_context(|| format!("in the rows from {first} on"))?;
        let mut estimates = vec![Complex32::ZERO; observations.count() * estimator.antennas()];
        let mut variances = vec![0.0; observations.count()];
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
    let line = Mutex::new(Line { row: 0, waiting: BTreeMap::new(), outputs: Ok(outputs) });
    let (next, moved) = (AtomicUsize::new(0), Condvar::new());
    rayon::broadcast(|thread| {
        let mut worker = None;
        let firsts = std::iter::repeat_with(|| next.fetch_add(BLOCK, Ordering::Relaxed));
        for first in firsts.take_while(|&first| first < count) {
            let block = estimate(worker.get_or_insert_with(|| estimator.worker()), first);
            let mut line = line.lock().unwrap_or_else(PoisonError::into_inner);
            line.join(first, block);
            bar.update(line.row.min(count), count, "");
            moved.notify_all();
            if line.outputs.is_err() {
                next.store(count, Ordering::Relaxed);
            }
            drop(
                moved.wait_while(line, |line| {
                    line.waiting.len() >= MOST_AHEAD * thread.num_threads()
                }),
            );
        }
    });
    let outputs = line.into_inner().unwrap_or_else(PoisonError::into_inner).outputs?;
    outputs.variances.map(ArrayWriter::finish).transpose()?;
    Ok(outputs.estimates.finish()?)
}
