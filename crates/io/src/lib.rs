//! Array files as NumPy, MATLAB, HDF5 libraries, radios and spreadsheets write them, and the versioned
//! container for models. Formats are told by content, and every file is written atomically.
//!
//! ```
//! use qchest_core::{Complex32, Samples};
//! use qchest_io::{ArrayFile, Selection, write_samples};
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("h.mat");
//! let channels = Samples::new(vec![Complex32::I; 40], 4)?;
//! write_samples(&path, "h", &channels)?;
//! let reader = ArrayFile::open(&path)?.samples(&Selection::default())?;
//! assert_eq!(reader.read_all()?, channels);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod array_file;
mod atomic;
mod choice;
mod container;
mod error;
mod formats;
mod framing;
mod layout;
pub mod limits;
mod lost;
mod matrix;
mod names;
mod piece;
mod reader;
mod selection;
mod source;
mod stream;
mod values;
mod variable;
mod version;
mod window;
mod writer;

pub use array_file::ArrayFile;
pub use atomic::{check_writable, write_atomically};
pub use container::{ModelFile, model_bytes, save_model};
pub use error::{Error, ErrorKind, Result};
pub use framing::Framing;
pub use matrix::{read_array, read_matrix};
pub use reader::SampleReader;
pub use selection::{Parts, Selection};
pub use variable::Variable;
pub use version::FORMAT_VERSION;
pub use writer::{ArrayWriter, write_samples};

#[doc(hidden)]
pub use {
    atomic::PendingFile, formats::iq::sigmf::described_files, matrix::read_named,
    names::natural_key, stream::SlotStream,
};
