//! One data set as a variable, read a slab at a time.

use std::{fmt, ops::Range, sync::Arc};

use hdf5_reader::{ByteOrder, Dataset, Datatype, H5Type, SliceInfo, SliceInfoElem, error::Error};

use super::{errors::parse, repair::Repair};
use crate::{
    Variable,
    error::{Outcome, damaged},
    source::{Decoded, MOST_COMPRESSION, Source},
    values::{Class, Plane, Scalar, Values},
    variable::{Order, count},
};

/// A data set of up to this many bytes is read once and kept.
const MOST_KEPT: u64 = 16 << 20;

/// A part of an element: its offset in bytes, and its type.
type Part = (u64, Scalar);

pub(super) fn variable(
    name: &str,
    dataset: &Dataset,
    repair: &Repair,
    matlab: bool,
    file_len: u64,
) -> Outcome<Variable> {
    let class = parse(|| dataset.attribute("MATLAB_class")?.read_string()).ok();
    let is_text =
        class.as_deref() == Some("char") || matches!(dataset.dtype(), Datatype::String { .. });
    if parse(|| dataset.attribute("MATLAB_empty")).is_ok() || is_text {
        return Ok(Variable::other(name, if is_text { "text" } else { "empty" }));
    }
    if repair.is_virtual {
        return Ok(Variable::other(name, "a virtual data set"));
    }
    let Some((stride, real, imaginary)) = element(dataset.dtype(), repair) else {
        return Ok(Variable::other(name, "no plain numbers"));
    };
    let stored_shape = match &repair.shapes {
        Some((own, largest)) if largest == dataset.shape() => own.clone(),
        _ => dataset.shape().to_vec(),
    };
    let mut shape: Vec<usize> = stored_shape.iter().map(|&len| len as usize).collect();
    let count = count(&shape)?;
    // MATLAB writes its column-major arrays with their axes reversed.
    let order =
        if matlab || class.is_some() { Order::FirstAxisFastest } else { Order::LastAxisFastest };
    if order == Order::FirstAxisFastest {
        shape.reverse();
    }
    let slabs = Arc::new(Slabs {
        dataset: dataset.clone(),
        shape: stored_shape,
        stride,
        len: count.saturating_mul(stride),
    });
    Variable::numeric(name, (shape, order), (real.1, imaginary.is_some()), move || {
        let mut data = Source::Decoded(slabs.clone());
        // Values that were never written take no room, so their number is bounded here.
        let compression = if slabs.dataset.chunks().is_some() { MOST_COMPRESSION } else { 1 };
        if slabs.len > file_len.saturating_mul(compression).max(MOST_KEPT) {
            return Err(damaged(format!(
                "a data set claims {} bytes, more than the file can hold",
                slabs.len
            )));
        }
        if slabs.len <= MOST_KEPT {
            data = Source::memory(data.read(0, slabs.len)?);
        }
        if real.0 == 0 && imaginary == Some((real.1.size(), real.1)) && stride == 2 * real.1.size()
        {
            return Values::interleaved(&data, 0, real.1, count);
        }
        let plane = |(offset, scalar): Part| Plane { source: data.clone(), offset, stride, scalar };
        Ok(Values::new(plane(real), imaginary.map(plane)))
    })
}

/// The bytes of a data set's elements, with the last axis fastest.
struct Slabs {
    dataset: Dataset,
    shape: Vec<u64>,
    stride: u64,
    len: u64,
}

impl Slabs {
    /// Appends the elements with these places within the slab that starts with `fixed`.
    fn append(&self, fixed: &[u64], places: Range<u64>, out: &mut Vec<u8>) -> Outcome<()> {
        let inner: u64 = self.shape.iter().skip(fixed.len() + 1).product();
        let mut at = places.start;
        while at < places.end {
            let (index, within) = (at / inner, at % inner);
            let whole = (places.end - at) / inner;
            if within == 0 && whole > 0 {
                let span = |range: Range<u64>| SliceInfoElem::Slice {
                    start: range.start,
                    end: range.end,
                    step: 1,
                };
                let of_axis = |(axis, &len): (usize, &u64)| match fixed.get(axis) {
                    Some(&index) => span(index..index + 1),
                    None if axis == fixed.len() => span(index..index + whole),
                    None => span(0..len),
                };
                self.append_slab(
                    &SliceInfo { selections: self.shape.iter().enumerate().map(of_axis).collect() },
                    out,
                )?;
                at += whole * inner;
            } else {
                let end = places.end.min((index + 1) * inner);
                self.append(&[fixed, &[index]].concat(), within..end - index * inner, out)?;
                at = end;
            }
        }
        Ok(())
    }

    fn append_slab(&self, slab: &SliceInfo, out: &mut Vec<u8>) -> Outcome<()> {
        fn read<const SIZE: usize>(
            dataset: &Dataset,
            slab: &SliceInfo,
            out: &mut Vec<u8>,
        ) -> Outcome<()> {
            parse(|| dataset.read_slice::<Element<SIZE>>(slab))?
                .iter()
                .for_each(|element| out.extend(element.0));
            Ok(())
        }
        let read = match self.stride {
            1 => read::<1>,
            2 => read::<2>,
            4 => read::<4>,
            8 => read::<8>,
            16 => read::<16>,
            _ => read::<32>,
        };
        read(&self.dataset, slab, out)
    }
}

impl Decoded for Slabs {
    fn len(&self) -> u64 {
        self.len
    }

    fn read_into(&self, offset: u64, out: &mut [u8]) -> Outcome<()> {
        let places = offset / self.stride..(offset + out.len() as u64).div_ceil(self.stride);
        let mut bytes = Vec::with_capacity(out.len() + 2 * self.stride as usize);
        self.append(&[], places, &mut bytes)?;
        let wanted =
            bytes.get((offset % self.stride) as usize..).and_then(|rest| rest.get(..out.len()));
        out.copy_from_slice(wanted.ok_or_else(|| damaged("a data set is smaller than its shape"))?);
        Ok(())
    }
}

impl fmt::Debug for Slabs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a data set of shape {:?}", self.shape)
    }
}

/// An element as it is stored.
#[derive(Clone)]
struct Element<const SIZE: usize>([u8; SIZE]);

impl<const SIZE: usize> H5Type for Element<SIZE> {
    fn hdf5_type() -> Datatype {
        Datatype::Opaque { size: SIZE as u32, tag: String::new() }
    }

    fn from_bytes(bytes: &[u8], _: &Datatype) -> hdf5_reader::error::Result<Self> {
        let own = bytes
            .first_chunk()
            .ok_or_else(|| Error::InvalidData("an element is cut short".into()))?;
        Ok(Self(*own))
    }

    fn element_size(_: &Datatype) -> usize {
        SIZE
    }

    fn decode_vec(
        raw: &[u8],
        _: &Datatype,
        count: usize,
    ) -> Option<hdf5_reader::error::Result<Vec<Self>>> {
        Some(Ok(raw.as_chunks().0.get(..count)?.iter().copied().map(Self).collect()))
    }
}

/// The size of a numeric element, its real part and its imaginary part.
fn element(datatype: &Datatype, repair: &Repair) -> Option<(u64, Part, Option<Part>)> {
    if let (Datatype::Opaque { size, .. }, Some(big_endian)) = (datatype, repair.complex) {
        let scalar = Scalar::new(Class::Float, u64::from(*size) / 2, big_endian)?;
        return Some((2 * scalar.size(), (0, scalar), Some((scalar.size(), scalar))));
    }
    let Datatype::Compound { size, fields } = datatype else {
        return scalar(datatype).map(|scalar| (scalar.size(), (0, scalar), None));
    };
    let [first, second] = fields.as_slice() else { return None };
    if !size.is_power_of_two() || *size > 32 {
        return None;
    }
    let mut orders = [[first, second], [second, first]].into_iter();
    let [real, imaginary] =
        orders.find(|[a, b]| crate::names::are_parts(&a.name, &b.name))?.map(|field| {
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
