//! Pilots in a file: one grid for all slots, or one for each that is read as it is needed.

use std::{ops::Range, path::Path};

use qchest_io::{ArrayFile, SampleReader, Selection, Variable, read_array, read_named};
use qchest_uplink::PilotGrid;

use super::{Axes, OnBadSlot, check_axes, pilot_grids};
use crate::{Error, Result};

/// A file, and the name of any variable in it.
pub type GridFile<'a> = (&'a Path, Option<&'a str>);

/// (S, F), (U, S, F) or (T, U, S, F) pilots.
pub struct PilotFile {
    /// The first slot's.
    pub first: PilotGrid,
    /// Rows of F pilots, if each slot has its own.
    reader: Option<SampleReader>,
    data: Option<Vec<f32>>,
    /// The subcarriers of the grids that the file has.
    pub band: Range<usize>,
}

impl PilotFile {
    /// With a file of the (U, S, F) mask of any `data`. Unless the order of their `axes` is given, a doubtful one is an error.
    pub fn open(
        (path, name): GridFile,
        data: Option<GridFile>,
        axes: Option<Axes>,
    ) -> Result<Self> {
        let (file, are_reversed) = (ArrayFile::open(path)?, axes == Some(Axes::Matlab));
        let is_meant = |variable: &&Variable| {
            name.is_none_or(|name| {
                variable.name().rsplit(['/', '.']).next() == name.rsplit(['/', '.']).next()
            })
        };
        let of_slots = Vec::from_iter(
            file.variables()
                .iter()
                .filter(|own| own.is_numeric() && own.shape().len() == 4)
                .filter(is_meant),
        );
        let (reader, (shape, values)) = match of_slots[..] {
            [variable] => {
                let order = if are_reversed { [3, 2, 1, 0] } else { [0, 1, 2, 3] };
                let selection = Selection::default()
                    .variable(name.unwrap_or(variable.name()))
                    .in_matlab_order(are_reversed);
                let reader = file.samples(
                    &order[..3]
                        .iter()
                        .fold(selection.antenna_axis(order[3]), |own, axis| own.sample_axis(*axis)),
                )?;
                let shape = Vec::from_iter(order[1..].iter().map(|axis| variable.shape()[*axis]));
                let values = reader.read(0..shape[0] * shape[1])?.into_vec();
                (Some(reader), (shape, values))
            }
            _ => (
                None,
                read_named(
                    path,
                    (name, "name the pilots with pilot_variable=NAME"),
                    3,
                    are_reversed,
                )?,
            ),
        };
        let in_full = |shape: &[usize]| -> [usize; 3] {
            std::array::from_fn(|axis| {
                (axis + shape.len()).checked_sub(3).map_or(1, |at| shape[at])
            })
        };
        if axes.is_none() {
            check_axes(in_full(&shape), &values)?;
        }
        let mask = |(path, name): GridFile| {
            let (own, values) =
                read_named(path, (name, "name the mask with data_variable=NAME"), 3, are_reversed)?;
            if in_full(&own) != in_full(&shape) {
                return Err(Error::invalid(
                    "data",
                    format!("its shape is {own:?}, but that of a slot's pilots is {shape:?}"),
                ));
            }
            Ok(values.iter().map(|x| f32::from(x.norm() > 0.0)).collect::<Vec<f32>>())
        };
        let data = data.map(mask).transpose()?;
        let first =
            pilot_grids((0, OnBadSlot::Raise), in_full(&shape), &values, data.as_deref())?.pop();
        let first = first.ok_or(qchest_core::Error::NoSignal)?;
        Ok(Self { band: 0..first.subcarriers(), first, reader, data })
    }

    /// With guard carriers on either side, up to an FFT of this size.
    pub fn centred_in(self, size: usize) -> Result<Self> {
        let own = self.band.len();
        if size < own {
            return Err(Error::invalid(
                "FFT size",
                format!("it is {size}, but the pilots have {own} subcarriers"),
            ));
        }
        let start = size / 2 - own / 2;
        Ok(Self { first: self.first.placed(start, size)?, band: start..start + own, ..self })
    }

    /// Reads the LLRs of so many slots with so many `bits` in a symbol, and gives them as (T, U, S, F, B) with any guard carriers.
    pub fn read_priors(&self, path: &Path, slots: usize, bits: usize) -> Result<Vec<f32>> {
        let (shape, values) = read_array(path, 5)?;
        let wanted = [slots, self.first.users(), self.first.symbols(), self.band.len(), bits];
        let is_long = |length: &&usize| **length != 1;
        if !shape.iter().filter(is_long).eq(wanted.iter().filter(is_long))
            || values.iter().any(|x| x.im != 0.0)
        {
            let reason = format!(
                "they must be real and of the shape {wanted:?}, as the LLRs are; theirs is {shape:?}"
            );
            return Err(Error::invalid("priors", reason));
        }
        let size = self.first.subcarriers() * bits;
        let mut priors = vec![0.0; slots * self.rows_per_slot() * size];
        for (symbol, own) in
            priors.chunks_exact_mut(size).zip(values.chunks_exact(self.band.len() * bits))
        {
            symbol[self.band.start * bits..]
                .iter_mut()
                .zip(own)
                .for_each(|(to, from)| *to = from.re);
        }
        Ok(priors)
    }

    fn rows_per_slot(&self) -> usize {
        self.first.users() * self.first.symbols()
    }

    /// The number of slots, if each has its own pilots.
    pub fn count(&self) -> Option<usize> {
        self.reader
            .as_ref()
            .map(|reader| reader.count() / self.rows_per_slot())
            .filter(|&count| count > 1)
    }

    /// The one grid of these slots, or each one's.
    pub fn read(&self, slots: Range<usize>) -> Result<Vec<PilotGrid>> {
        let (Some(reader), Some(_)) = (&self.reader, self.count()) else {
            return Ok(vec![self.first.clone()]);
        };
        let values =
            reader.read(slots.start * self.rows_per_slot()..slots.end * self.rows_per_slot())?;
        let shape = [self.first.users(), self.first.symbols(), self.band.len()];
        let grids = pilot_grids(
            (slots.start, OnBadSlot::Raise),
            shape,
            values.as_slice(),
            self.data.as_deref(),
        )?;
        grids
            .iter()
            .map(|grid| Ok(grid.placed(self.band.start, self.first.subcarriers())?))
            .collect()
    }
}
