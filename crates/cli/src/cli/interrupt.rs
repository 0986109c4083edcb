//! Ctrl-C and termination signals. The first asks the job to stop, which lets it save or clear away
//! what it has. A second ends the process at once.

use std::sync::{
    Arc, LazyLock, Once,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use signal_hook::{
    consts::{SIGINT, SIGTERM},
    flag,
};

/// Whether a signal has come, or no command is running.
static SIGNALLED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);
static REQUESTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Held while a command runs.
pub(crate) struct Signals(());

impl Signals {
    /// A shell starts a background job with SIGINT ignored. It is caught all the same, so that
    /// `kill` and a job scheduler can always stop the job in good order.
    pub(crate) fn catch() -> Self {
        static ONCE: Once = Once::new();
        REQUESTED.store(false, SeqCst);
        SIGNALLED.store(false, SeqCst);
        ONCE.call_once(|| {
            for signal in [SIGINT, SIGTERM].into_iter().chain(hangup()) {
                // Without a handler, a signal still ends the process and damages no output.
                let _ = flag::register_conditional_shutdown(signal, 1, SIGNALLED.clone());
                let _ = flag::register(signal, SIGNALLED.clone());
                let _ = flag::register(signal, REQUESTED.clone());
            }
        });
        Self(())
    }
}

impl Drop for Signals {
    fn drop(&mut self) {
        SIGNALLED.store(true, SeqCst);
    }
}

pub(crate) fn requested() -> bool {
    REQUESTED.load(SeqCst)
}

/// SIGHUP, unless it is ignored: under `nohup` a job must outlive its terminal.
#[cfg(target_os = "linux")]
fn hangup() -> Option<i32> {
    let signal = signal_hook::consts::SIGHUP;
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"))?;
    let ignored = u64::from_str_radix(mask.trim(), 16).ok()?;
    (ignored & (1 << (signal - 1)) == 0).then_some(signal)
}

#[cfg(not(target_os = "linux"))]
fn hangup() -> Option<i32> {
    None
}
