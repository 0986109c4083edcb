//! One named item of an array file.

use std::{fmt, sync::Arc};

use crate::{
    ErrorKind,
    error::{Outcome, damaged, within_limit},
    limits::MAX_AXES,
    values::{Scalar, Values},
};

type Loader = Arc<dyn Fn() -> Outcome<Values> + Send + Sync>;

/// The order in which an array's values are stored.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Order {
    /// C and NumPy.
    LastAxisFastest,
    /// Fortran and MATLAB.
    FirstAxisFastest,
}

/// An item of an [`ArrayFile`](crate::ArrayFile). It displays as its name, shape and type.
#[derive(Clone)]
pub struct Variable {
    pub(crate) name: String,
    pub(crate) shape: Vec<usize>,
    pub(crate) order: Order,
    pub(crate) complex: bool,
    /// The type, in words.
    pub(crate) holds: String,
    /// Whether it is a second name of another variable.
    pub(crate) is_alias: bool,
    /// `None` for anything but a dense array of numbers.
    pub(crate) loader: Option<Loader>,
}

impl Variable {
    pub(crate) fn numeric(
        name: &str,
        (shape, order): (Vec<usize>, Order),
        (scalar, complex): (Scalar, bool),
        loader: impl Fn() -> Outcome<Values> + Send + Sync + 'static,
    ) -> Outcome<Self> {
        count(&shape)?;
        let holds = format!("{} {}", if complex { "complex" } else { "real" }, scalar.name());
        Ok(Self {
            shape,
            order,
            complex,
            loader: Some(Arc::new(loader)),
            ..Self::other(name, holds)
        })
    }

    /// An array whose values need no further loading.
    pub(crate) fn stored(
        name: &str,
        shape: Vec<usize>,
        order: Order,
        values: Values,
    ) -> Outcome<Self> {
        let element = (values.real.scalar, values.imaginary.is_some());
        Self::numeric(name, (shape, order), element, move || Ok(values.clone()))
    }

    pub(crate) fn other(name: &str, holds: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            shape: Vec::new(),
            order: Order::LastAxisFastest,
            complex: false,
            holds: holds.into(),
            is_alias: false,
            loader: None,
        }
    }

    /// The name, with the path through groups, structs and cells. Empty if the format has none.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The shape as the program that saved it shows it. Empty for a scalar or a non-numeric item.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// Whether it is a dense array of numbers.
    pub fn is_numeric(&self) -> bool {
        self.loader.is_some()
    }

    pub(crate) fn len(&self) -> usize {
        self.shape.iter().product()
    }

    /// The distance in storage, in values, between neighbours along each axis.
    pub(crate) fn strides(&self) -> Vec<usize> {
        let faster = |axis: usize| match self.order {
            Order::LastAxisFastest => &self.shape[axis + 1..],
            Order::FirstAxisFastest => &self.shape[..axis],
        };
        (0..self.shape.len()).map(|axis| faster(axis).iter().product()).collect()
    }

    pub(crate) fn load(&self) -> Outcome<Values> {
        let load = self.loader.as_ref().ok_or_else(|| {
            ErrorKind::Unsupported(format!(
                "{self} is not read; save it as a dense array of numbers"
            ))
        })?;
        load()
    }
}

/// The number of values in an array of this shape. No product of its lengths overflows.
pub(crate) fn count(shape: &[usize]) -> Outcome<u64> {
    within_limit("the number of axes", shape.len() as u64, MAX_AXES as u64)?;
    let most = shape.iter().try_fold(32usize, |product, &len| product.checked_mul(len.max(1)));
    most.ok_or_else(|| damaged(format!("it claims the impossible shape {shape:?}")))?;
    Ok(shape.iter().product::<usize>() as u64)
}

impl fmt::Display for Variable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name.as_str() {
            "" => write!(f, "the array (")?,
            name => write!(f, "`{}` (", name.replace(char::is_control, "?"))?,
        }
        if !self.shape.is_empty() {
            let lengths: Vec<_> = self.shape.iter().map(usize::to_string).collect();
            write!(f, "{}, ", lengths.join(" × "))?;
        }
        write!(f, "{})", self.holds)
    }
}

impl fmt::Debug for Variable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
