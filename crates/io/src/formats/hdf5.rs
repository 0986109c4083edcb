//! HDF5, and MATLAB v7.3, which is HDF5 behind a text header.

use std::{
    collections::HashSet,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use hdf5_reader::{ByteOrder, Dataset, Datatype, Hdf5File, error::Error, group::Group};

use super::hdf5_storage::{Bytes, old_layout};
use crate::{
    ErrorKind, Variable,
    error::{Outcome, damaged},
    source::{self, MOST_COMPRESSION, Source},
    values::{Class, Plane, Scalar, Values},
    variable::{Order, count},
};

/// A part of an element: its offset in bytes, and its type.
type Part = (u64, Scalar);

/// Where the HDF5 data starts, if there is any.
pub(super) fn find(source: &Source) -> Option<u64> {
    let mut places = std::iter::once(0).chain((9..32).map(|power| 1 << power));
    places.find(|&at| source.has(at, b"\x89HDF\r\n\x1a\n"))
}

/// Runs the parser, which is not known to be free of panics on damaged files.
fn parse<T>(job: impl FnOnce() -> hdf5_reader::error::Result<T>) -> Outcome<T> {
    catch_unwind(AssertUnwindSafe(job))
        .map_err(|_| damaged("its HDF5 structure is inconsistent"))?
        .map_err(|error| match error {
            Error::UnsupportedFilter(_) => ErrorKind::Unsupported(format!(
                "{error}; save the data with gzip compression or none"
            )),
            _ => damaged(format!("HDF5: {error}")),
        })
}

pub(super) fn list(source: &Source, base: u64, matlab: bool) -> Outcome<Vec<Variable>> {
    let walk = |patches: Vec<u64>| -> Outcome<Walk> {
        let root =
            parse(|| Hdf5File::from_storage(Arc::new(Bytes::new(source, patches)))?.root_group())?;
        let mut walk =
            Walk { matlab, file_len: source.len(), seen: HashSet::new(), variables: Vec::new() };
        walk.group(&root, "", 0)?;
        Ok(walk)
    };
    let first = walk(Vec::new())?;
    let patches: Vec<_> =
        first.seen.iter().filter_map(|at| old_layout(source, base.saturating_add(*at))).collect();
    Ok(if patches.is_empty() { first.variables } else { walk(patches)?.variables })
}

struct Walk {
    matlab: bool,
    file_len: u64,
    /// Addresses of objects, since links may lead to one twice.
    seen: HashSet<u64>,
    variables: Vec<Variable>,
}

impl Walk {
    fn group(&mut self, group: &Group, prefix: &str, depth: usize) -> Outcome<()> {
        super::check_walk(depth, self.seen.len())?;
        if !self.seen.insert(group.address()) {
            return Ok(());
        }
        let (groups, datasets) = parse(|| group.members())?;
        for dataset in datasets {
            if self.seen.insert(dataset.address()) {
                self.variables
                    .push(self.variable(&format!("{prefix}{}", dataset.name()), dataset)?);
            }
        }
        for inner in groups.iter().filter(|inner| inner.name() != "#subsystem#") {
            let name = format!("{prefix}{}", inner.name());
            if parse(|| inner.attribute("MATLAB_sparse")).is_ok() {
                self.variables.push(Variable::other(&name, "sparse storage"));
            } else {
                self.group(inner, &(name + if self.matlab { "." } else { "/" }), depth + 1)?;
            }
        }
        Ok(())
    }

    fn variable(&self, name: &str, dataset: Dataset) -> Outcome<Variable> {
        let class = parse(|| dataset.attribute("MATLAB_class")?.read_string()).ok();
        let is_text =
            class.as_deref() == Some("char") || matches!(dataset.dtype(), Datatype::String { .. });
        if parse(|| dataset.attribute("MATLAB_empty")).is_ok() || is_text {
            return Ok(Variable::other(name, if is_text { "text" } else { "empty" }));
        }
        let Some((stride, real, imaginary)) = element(dataset.dtype()) else {
            return Ok(Variable::other(name, "no plain numbers"));
        };
        let mut shape: Vec<usize> = dataset.shape().iter().map(|&len| len as usize).collect();
        let bytes = count(&shape)?.saturating_mul(stride);
        // MATLAB writes its column-major arrays with their axes reversed.
        let order = if self.matlab || class.is_some() {
            Order::FirstAxisFastest
        } else {
            Order::LastAxisFastest
        };
        if order == Order::FirstAxisFastest {
            shape.reverse();
        }
        let most = self.file_len.saturating_mul(if dataset.chunks().is_some() {
            MOST_COMPRESSION
        } else {
            1
        });
        Variable::numeric(name, (shape, order), (real.1, imaginary.is_some()), move || {
            if bytes > most {
                return Err(damaged(format!(
                    "a data set claims {bytes} bytes, more than the file can hold"
                )));
            }
            source::reserve(bytes)?;
            let data = Source::memory(parse(|| dataset.read_raw_bytes())?);
            data.require(0, bytes)?;
            let plane =
                |(offset, scalar): Part| Plane { source: data.clone(), offset, stride, scalar };
            Ok(Values::new(plane(real), imaginary.map(plane)))
        })
    }
}

/// The size of a numeric element, its real part and its imaginary part.
fn element(datatype: &Datatype) -> Option<(u64, Part, Option<Part>)> {
    let Datatype::Compound { size, fields } = datatype else {
        return scalar(datatype).map(|scalar| (scalar.size(), (0, scalar), None));
    };
    let [first, second] = fields.as_slice() else { return None };
    let mut orders = [[first, second], [second, first]].into_iter();
    let [real, imaginary] =
        orders.find(|[a, b]| super::are_parts(&a.name, &b.name))?.map(|field| {
            let (offset, scalar) = (u64::from(field.byte_offset), scalar(&field.datatype)?);
            (offset + scalar.size() <= u64::from(*size)).then_some((offset, scalar))
        });
    Some((u64::from(*size), real?, Some(imaginary?)))
}

fn scalar(datatype: &Datatype) -> Option<Scalar> {
    let (class, size, order) = match *datatype {
        Datatype::FloatingPoint { size, byte_order, .. } => (Class::Float, size, byte_order),
        Datatype::FixedPoint { size, signed: true, byte_order, .. } => {
            (Class::Signed, size, byte_order)
        }
        Datatype::FixedPoint { size, byte_order, .. } => (Class::Unsigned, size, byte_order),
        _ => return None,
    };
    Scalar::new(class, size.into(), order == ByteOrder::BigEndian)
}
