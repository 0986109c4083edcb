//! From file to file in constant memory.

use std::ops::Range;

use anyhow::{Context, Result};
use qchest_core::{
    Progress,
    internal::{Quiet, stream},
};
use rayon::prelude::*;

use super::console::Bar;

/// Each block is made in parallel too. Having a second one hides the reading of both.
const BLOCKS_AT_ONCE: usize = 2;

/// Makes `count` rows of up to `width` entries, a block at a time, and writes them in order while the next are made.
pub(super) fn in_blocks<T: Send + Sync>(
    job: &str,
    [count, width]: [usize; 2],
    make: impl Fn(Range<usize>, &dyn Progress) -> Result<T> + Sync,
    mut write: impl FnMut(&T) -> Result<()> + Send,
) -> Result<()> {
    let (bar, size) = (Bar::new(job), stream::block_rows(width));
    let make = |&first: &usize| {
        let made = make(first..count.min(first + size), &Quiet(&bar));
        if first == 0 { made } else { made.with_context(|| format!("in the rows from {first} on")) }
    };
    let mut firsts = (0..count).step_by(size).peekable();
    let mut done = Vec::new();
    while let Some(&first) = firsts.peek() {
        bar.proceed()?;
        bar.update(first, count, "");
        // A block of one row cannot keep several threads busy.
        let wave: Vec<_> =
            firsts.by_ref().take(BLOCKS_AT_ONCE.max(rayon::current_num_threads() / size)).collect();
        let next = || wave.par_iter().map(make).collect::<Result<Vec<T>>>();
        let (written, next) = rayon::join(|| done.iter().try_for_each(&mut write), next);
        written?;
        done = next?;
    }
    done.iter().try_for_each(write)
}
