//! What the caller knows of a file's contents.

use qchest_core::Geometry;

/// Which variable to read, and what its axes mean. What is left open is inferred where only one
/// reading is possible.
///
/// Axes count from 0, in the order that NumPy or MATLAB shows.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Selection {
    pub(crate) variable: Option<String>,
    pub(crate) array: Option<Geometry>,
    pub(crate) pilots: Option<usize>,
    pub(crate) sample_axes: Vec<usize>,
    pub(crate) antenna_axis: Option<usize>,
    pub(crate) parts_axis: Option<usize>,
}

impl Selection {
    /// The variable's name, or the last part of it.
    pub fn variable(self, name: impl Into<String>) -> Self {
        Self { variable: Some(name.into()), ..self }
    }

    /// The array that the samples come from. A planar one may take up two neighbouring axes.
    pub fn array(self, array: Geometry) -> Self {
        Self { array: Some(array), ..self }
    }

    /// The array, if it is given.
    pub fn given_array(&self) -> Option<Geometry> {
        self.array
    }

    /// The number of pilots in a sample. They may have an axis of their own.
    pub fn pilots(self, pilots: usize) -> Self {
        Self { pilots: Some(pilots), ..self }
    }

    /// An axis that counts samples. It may be given for several axes.
    pub fn sample_axis(mut self, axis: usize) -> Self {
        self.sample_axes.push(axis);
        self
    }

    /// The axis that counts antennas.
    pub fn antenna_axis(self, axis: usize) -> Self {
        Self { antenna_axis: Some(axis), ..self }
    }

    /// In a real array, the axis of length two that holds real and imaginary parts. By default it
    /// is the last.
    pub fn parts_axis(self, axis: usize) -> Self {
        Self { parts_axis: Some(axis), ..self }
    }
}
