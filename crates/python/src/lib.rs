//! `qchest._native`: the library on (T, width) arrays of complex64 in C order. The typed Python in
//! `python/qchest` is the public interface, and deals with all other shapes and types.

mod data;
mod error;
mod estimator;
mod evaluate;
mod job;
mod model;
mod options;
mod receiver;
mod rows;
mod site;
mod slots;
mod station;
mod steps;
mod train;

use std::{ffi::OsString, path::PathBuf, process::ExitCode};

use pyo3::prelude::*;

/// Runs the `qchest` command, and returns its exit status. `library` is this module's file.
#[pyfunction]
fn run(py: Python, arguments: Vec<OsString>, library: PathBuf) -> u8 {
    qchest_study::LIBRARY.get_or_init(|| library);
    let status = py.detach(|| qchest::run("qchest", arguments));
    (0..=u8::MAX).find(|&code| ExitCode::from(code) == status).unwrap_or(1)
}

#[pymodule(name = "_native")]
mod native {
    #[pymodule_export]
    use super::{
        data::{Generator, file_rows, file_subcarriers, nmse, read, write},
        estimator::Estimator,
        evaluate::{evaluate, test_layout},
        job::set_threads,
        model::Model,
        options::{geometry, named_seed},
        receiver::{Receiver, recover_covariance},
        rows::{check_finite, on_labels, tidy},
        run,
        site::{digest, fit_digest, merge_digests},
        slots::{Surveys, bits_per_symbol, receive},
        station::Station,
        steps::{Steps, accumulate, merge, write_atomically},
        train::{fit, unused},
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
