//! From files or pipes through the receiver, in constant memory.

use std::ops::Range;

use anyhow::Result;
use qchest_core::{Complex32, SampleSource};

use super::pipes::Pipes;
use crate::{
    ArrayFiles, PilotGrid, Reception, SlotReceiver, cli::blocks::in_blocks, internal::PilotFile,
};

/// What receives slots, and with what.
pub(super) struct Job<'a> {
    pub(super) receiver: SlotReceiver,
    pub(super) pilots: &'a PilotFile,
    pub(super) may_skip: bool,
    /// Whether later slots give more than LLRs, as the first does.
    pub(super) gives_all: bool,
}

impl Job<'_> {
    /// Hands on the results of a few slots at a time, with their grids.
    pub(super) fn run_on_files(
        &self,
        files: &ArrayFiles,
        priors: &[f32],
        mut write: impl FnMut(&Reception, &[PilotGrid]) -> Result<()> + Send,
    ) -> Result<()> {
        let grid = &self.pilots.first;
        let (count, width) = (files.count() / grid.symbols(), grid.symbols() * files.width());
        let each = priors.len() / count;
        in_blocks(
            "receiving",
            [count, grid.users() * width],
            |rows, progress| {
                let (values, grids) = read((files, self.pilots), rows.clone(), self.may_skip)?;
                let (priors, gives_all) = (
                    &priors[rows.start * each..rows.end * each],
                    self.gives_all || rows.start == 0,
                );
                Ok((
                    self.receiver.receive_from(
                        rows.start,
                        (&values, width),
                        (&grids, priors),
                        gives_all,
                        progress,
                    )?,
                    grids,
                ))
            },
            |(found, grids)| write(found, grids),
        )
    }

    /// The same for each slot as it comes. Pilots that differ by slot go round.
    pub(super) fn run_on_pipes(
        &self,
        pipes: &Pipes,
        mut write: impl FnMut(&Reception, &[PilotGrid]) -> Result<()>,
    ) -> Result<()> {
        let mut t = 0;
        while let Some(slot) = pipes.next()? {
            let own = t % self.pilots.count().unwrap_or(1);
            let grids = self.pilots.read(own..own + 1)?;
            write(
                &self.receiver.receive_from(
                    t,
                    (&slot, slot.len()),
                    (&grids, &[]),
                    self.gives_all || t == 0,
                    &(),
                )?,
                &grids,
            )?;
            t += 1;
        }
        Ok(())
    }
}

/// Some slots' values and pilots. If it `may_skip` those that hold a NaN, they are all NaN, which the receiver then skips.
fn read(
    (files, pilots): (&ArrayFiles, &PilotFile),
    slots: Range<usize>,
    may_skip: bool,
) -> crate::Result<(Vec<Complex32>, Vec<PilotGrid>)> {
    let symbols = pilots.first.symbols();
    let read = |slots: Range<usize>| -> crate::Result<_> {
        Ok((
            files.load(slots.start * symbols..slots.end * symbols, &())?.into_vec(),
            pilots.read(slots)?,
        ))
    };
    read(slots.clone()).or_else(|_| {
        let (mut values, mut grids) = (Vec::new(), Vec::new());
        for t in slots {
            let (own, grid) = match read(t..t + 1) {
                Err(error) if error.is_of_nan() && may_skip => {
                    (vec![f32::NAN.into(); symbols * files.width()], vec![pilots.first.clone()])
                }
                Err(error) => {
                    return Err(crate::Error::from(qchest_core::Error::Unreadable(
                        error.to_string(),
                    ))
                    .in_slot(t));
                }
                Ok(found) => found,
            };
            values.extend(own);
            grids.extend(grid);
        }
        Ok((values, grids))
    })
}
