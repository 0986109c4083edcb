//! Running the library with the interpreter free.
//!
//! A job runs in a thread pool, while the calling thread looks out for Ctrl-C and shows progress.
//! rayon's global pool is never used: after a fork its threads are gone, and it would hang.

use std::{
    cell::Cell,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc::{self, RecvTimeoutError},
    },
    time::Duration,
};

use pyo3::prelude::*;
use qchest::Progress;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::error::{Result, invalid};

/// How often the calling thread wakes.
const TICK: Duration = Duration::from_millis(100);

/// Called with the steps done, their total and a status.
pub(crate) type Report = Option<Py<PyAny>>;

thread_local! {
    /// The threads for this thread's jobs. Zero is rayon's default.
    static THREADS: Cell<u16> = const { Cell::new(0) };
}

/// Pools that no job is using. It is locked only while attached, and so never during a fork.
static IDLE: Mutex<Vec<Pool>> = Mutex::new(Vec::new());

struct Pool {
    process: u32,
    threads: u16,
    pool: ThreadPool,
}

impl Pool {
    fn take() -> Result<Self> {
        let (process, threads) = (std::process::id(), THREADS.get());
        let mut idle = lock(&IDLE);
        // Dropping a parent's pool would signal threads that do not exist here.
        idle.extract_if(.., |pool| pool.process != process).for_each(std::mem::forget);
        if let Some(at) = idle.iter().position(|pool| pool.threads == threads) {
            return Ok(idle.swap_remove(at));
        }
        let pool = ThreadPoolBuilder::new().num_threads(threads.into()).build().map_err(invalid)?;
        Ok(Self { process, threads, pool })
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Sets the threads for the calling thread's jobs, and returns the number before.
#[pyfunction]
pub(crate) fn set_threads(count: u16) -> u16 {
    THREADS.replace(count)
}

#[derive(Default)]
struct Watch {
    cancelled: AtomicBool,
    latest: Mutex<(usize, usize, String)>,
}

impl Progress for Watch {
    fn update(&self, done: usize, total: usize, status: &str) {
        *lock(&self.latest) = (done, total, status.into());
    }

    fn cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }
}

impl Watch {
    fn look(&self, py: Python, report: &Report) -> PyResult<()> {
        py.check_signals()?;
        if let Some(report) = report {
            let latest = lock(&self.latest).clone();
            report.call1(py, latest)?;
        }
        Ok(())
    }
}

/// Runs `job`. An exception from a signal handler or from `report` cancels it, and is raised.
pub(crate) fn run<T: Send>(
    py: Python,
    report: &Report,
    job: impl FnOnce(&dyn Progress) -> Result<T> + Send,
) -> Result<T> {
    let pool = Pool::take()?;
    let watch = &Watch::default();
    let mut outcome = None;
    let watched = py.detach(|| {
        let (running, ended) = mpsc::channel::<()>();
        pool.pool.in_place_scope(|scope| {
            scope.spawn(|_| {
                outcome = Some(job(watch));
                drop(running);
            });
            while ended.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                // A daemon thread may outlive the interpreter.
                if let Some(Err(error)) = Python::try_attach(|py| watch.look(py, report)) {
                    watch.cancelled.store(true, Relaxed);
                    return Err(error);
                }
            }
            Ok(())
        })
    });
    lock(&IDLE).push(pool);
    watched?;
    outcome.unwrap_or_else(|| Err(qchest::Error::Interrupted.into()))
}

/// The same, unless the job `is_serial`: short, and with no use for a pool. That runs on this thread.
pub(crate) fn run_unless<T: Send>(
    is_serial: bool,
    py: Python,
    report: &Report,
    job: impl FnOnce(&dyn Progress) -> Result<T> + Send,
) -> Result<T> {
    if is_serial { py.detach(|| job(&())) } else { run(py, report, job) }
}
