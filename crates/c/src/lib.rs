//! libqchest: a thin layer for C on the slot receiver and the narrowband estimator. cbindgen makes `include/qchest.h` of it.
//!
//! # Safety
//!
//! All functions have one contract, which the header states too. A pointer is null, or valid for as many values as its count or its
//! struct's `size` says. No output overlaps another array. A handle comes from this library and has not been freed, and a worker or an
//! estimator is used by one thread at a time.
#![allow(unsafe_code, reason = "C hands over pointers")]
#![allow(clippy::missing_safety_doc, reason = "all functions have the contract above")]
#![deny(clippy::undocumented_unsafe_blocks)]

mod border;
mod error;
mod findings;
mod grid;
mod narrowband;
mod receiver;
mod users;
mod worker;

pub use border::Complex;
pub use error::*;
pub use findings::*;
pub use grid::*;
pub use narrowband::*;
pub use receiver::*;
pub use users::*;
pub use worker::*;

/// The release, such as "0.1.0".
#[unsafe(no_mangle)]
pub extern "C" fn qchest_version() -> *const std::ffi::c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
