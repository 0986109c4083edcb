//! Ctrl-C and termination signals.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

static WATCHED: AtomicBool = AtomicBool::new(false);
static REQUESTED: AtomicBool = AtomicBool::new(false);

/// A signal ends the process at once, unless a [`Watch`] exists and it is the first.
pub(crate) fn install() {
    // Without a handler, a signal still ends the process and damages no output.
    let _ = ctrlc::try_set_handler(|| {
        if !WATCHED.load(SeqCst) || REQUESTED.swap(true, SeqCst) {
            crate::console::error("interrupted");
            std::process::exit(1);
        }
    });
}

/// Held by work that has something to save or clear away, and that asks often whether to stop.
pub(crate) struct Watch(());

impl Watch {
    pub(crate) fn new() -> Self {
        WATCHED.store(true, SeqCst);
        Self(())
    }

    pub(crate) fn requested(&self) -> bool {
        REQUESTED.load(SeqCst)
    }

    pub(crate) fn check(&self) -> anyhow::Result<()> {
        anyhow::ensure!(!self.requested(), "interrupted; nothing was written");
        Ok(())
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        WATCHED.store(false, SeqCst);
    }
}
