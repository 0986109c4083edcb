//! An array file of any format.

use std::path::{Path, PathBuf};

use qchest_core::{Complex32, internal::check};

use crate::{
    Result, SampleReader, Selection, Variable, choice,
    error::at,
    formats::{self, Contents},
    layout::Layout,
    source::Source,
};

/// An open `.npy`, `.npz`, MATLAB, HDF5 or delimited text file.
#[derive(Debug)]
pub struct ArrayFile {
    path: PathBuf,
    contents: Contents,
}

impl ArrayFile {
    /// Opens a file and lists its variables. Its content, not its name, gives the format.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let mut contents = at(path, || formats::list(path, &Source::open(path)?))?;
        contents.variables.extend(choice::joined_parts(&contents.variables));
        Ok(Self { path: path.into(), contents })
    }

    /// The format, in words.
    pub fn format(&self) -> &str {
        self.contents.format
    }

    /// Everything in the file.
    pub fn variables(&self) -> &[Variable] {
        &self.contents.variables
    }

    /// Picks the variable and the layout that `selection` leaves possible.
    pub fn samples(&self, selection: &Selection) -> Result<SampleReader> {
        at(&self.path, || {
            let variable = choice::choose(self.variables(), selection)?;
            let layout = Layout::new(variable, selection)?;
            let mut assumptions = self.contents.notes.clone();
            let picked = selection.variable.is_none() && self.variables().len() > 1;
            let plain = variable.shape.len() == 2 && layout.row.axes() == [1];
            if picked || !plain {
                assumptions
                    .push(format!("read {variable} as {}", layout.describe(&variable.shape)));
            }
            if !variable.complex && layout.parts.is_none() {
                assumptions
                    .push("the values are real; their imaginary parts are taken as zero".into());
            }
            SampleReader::new(&self.path, variable, &layout, assumptions)
        })
    }

    /// The first values of the named variable, at most `most`, in the order in which they are
    /// stored. They are not checked, and may be NaN.
    pub fn first_values(&self, name: &str, most: usize) -> Result<Vec<Complex32>> {
        at(&self.path, || {
            let variable = choice::choose(self.variables(), &Selection::default().variable(name))?;
            let (stored, count) = (variable.load()?, variable.len().min(most));
            check::memory("reading the values", 8.0 * count as f64)?;
            let mut values = vec![Complex32::ZERO; count];
            stored.read(0, &mut values)?;
            Ok(values)
        })
    }
}
