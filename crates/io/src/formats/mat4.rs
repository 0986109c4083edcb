//! MATLAB's level 4 format: matrices one after another, each behind five integers.

use super::contents::{c_string, check_walk};
use crate::{
    Variable,
    error::{Outcome, damaged},
    source::Source,
    values::{Class, Plane, Scalar, Values},
    variable::{Order, count},
};

struct Header {
    scalar: Scalar,
    /// 0 for numbers, 1 for text, 2 for sparse storage.
    storage: u32,
    shape: Vec<usize>,
    complex: bool,
    name_len: u64,
}

fn header(source: &Source, at: u64) -> Option<Header> {
    [false, true].into_iter().find_map(|big_endian| {
        let word = |index: u64| source.u32(at + 4 * index, big_endian).ok();
        // The decimal digits give the byte order, a zero, the type and the storage.
        let code = word(0)?.checked_sub(if big_endian { 1000 } else { 0 })?;
        let types = [
            (Class::Float, 8),
            (Class::Float, 4),
            (Class::Signed, 4),
            (Class::Signed, 2),
            (Class::Unsigned, 2),
            (Class::Unsigned, 1),
        ];
        let &(class, size) = types.get(code as usize / 10)?;
        let (imaginary, name_len) = (word(3)?, word(4)?.into());
        (code % 10 <= 2 && imaginary <= 1 && (1..=256).contains(&name_len)).then_some(Header {
            scalar: Scalar::new(class, size, big_endian)?,
            storage: code % 10,
            shape: vec![word(1)? as usize, word(2)? as usize],
            complex: imaginary == 1,
            name_len,
        })
    })
}

pub(super) fn is_plausible(source: &Source) -> bool {
    header(source, 0).is_some()
}

pub(super) fn list(source: &Source) -> Outcome<Vec<Variable>> {
    let (mut variables, mut at) = (Vec::new(), 0);
    while at < source.len() {
        check_walk(0, variables.len())?;
        let header = header(source, at).ok_or_else(|| damaged("a matrix header is unreadable"))?;
        let name = c_string(&source.read(at + 20, header.name_len)?);
        let count = count(&header.shape)?;
        at += 20 + header.name_len;
        let mut plane = || -> Outcome<Plane> {
            let plane = Plane::packed(source, at, header.scalar, count)?;
            at += count * header.scalar.size();
            Ok(plane)
        };
        let values = Values::new(plane()?, header.complex.then(plane).transpose()?);
        variables.push(match header.storage {
            0 => Variable::stored(&name, header.shape, Order::FirstAxisFastest, values)?,
            1 => Variable::other(&name, "text"),
            _ => Variable::other(&name, "sparse storage"),
        });
    }
    Ok(variables)
}
