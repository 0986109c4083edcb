//! Errors as codes with a message.

use std::{
    cell::RefCell,
    ffi::{CString, c_char},
    panic::{AssertUnwindSafe, catch_unwind},
};

use qchest_core::Error as Cause;

/// All is well.
pub const QCHEST_OK: i32 = 0;
/// A pointer is null or not aligned.
pub const QCHEST_ERROR_POINTER: i32 = 1;
/// A count, a stride or a struct's size does not fit.
pub const QCHEST_ERROR_SIZE: i32 = 2;
/// A setting or a value cannot be.
pub const QCHEST_ERROR_INVALID: i32 = 3;
/// A file cannot be read.
pub const QCHEST_ERROR_FILE: i32 = 4;
/// There is too little memory.
pub const QCHEST_ERROR_MEMORY: i32 = 5;
/// A fault of the library. Please report it.
pub const QCHEST_ERROR_INTERNAL: i32 = 6;

thread_local!(static LAST: RefCell<CString> = RefCell::default());

pub(crate) struct Error(pub(crate) i32, pub(crate) String);

pub(crate) type Result<T> = std::result::Result<T, Error>;

impl From<Cause> for Error {
    fn from(cause: Cause) -> Self {
        let code = match cause {
            Cause::Shape { .. } => QCHEST_ERROR_SIZE,
            Cause::OutOfMemory { .. } => QCHEST_ERROR_MEMORY,
            _ => QCHEST_ERROR_INVALID,
        };
        Self(code, cause.to_string())
    }
}

impl From<qchest_model::Error> for Error {
    fn from(error: qchest_model::Error) -> Self {
        match error {
            qchest_model::Error::Compute(cause) => cause.into(),
            other => Self(QCHEST_ERROR_FILE, other.to_string()),
        }
    }
}

/// The one of some `values` that a setting's number stands for.
pub(crate) fn one_of<T: Copy>(name: &'static str, number: u32, values: &[T]) -> Result<T> {
    let reason =
        || format!("{number} is none of its constants, which go up to {}", values.len() - 1);
    values.get(number as usize).copied().ok_or_else(|| Cause::invalid(name, reason()).into())
}

/// Runs a call from C. No panic gets out.
pub(crate) fn guarded(call: impl FnOnce() -> Result<()>) -> i32 {
    let Error(code, message) = match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(())) => return QCHEST_OK,
        Ok(Err(error)) => error,
        Err(panic) => {
            let text = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref::<&str>().copied());
            Error(
                QCHEST_ERROR_INTERNAL,
                format!("a fault of the library: {}", text.unwrap_or("unknown")),
            )
        }
    };
    // A thread that is ending has no message.
    let _ = LAST.try_with(|last| {
        last.replace(CString::new(message.replace('\0', "?")).unwrap_or_default())
    });
    code
}

/// The cause and the fix of this thread's last error, in UTF-8. It stays valid until the thread's next error.
#[unsafe(no_mangle)]
pub extern "C" fn qchest_last_error() -> *const c_char {
    LAST.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_a_code() {
        assert_eq!(guarded(|| panic!("at {}", 1)), QCHEST_ERROR_INTERNAL);
        assert!(LAST.with_borrow(|last| last.to_string_lossy().ends_with("at 1")));
    }
}
