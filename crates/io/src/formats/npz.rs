//! NumPy's `.npz`: a ZIP archive of `.npy` files.

use std::{
    fs::File,
    io::{BufReader, Read},
    path::Path,
    sync::{Arc, Mutex, PoisonError},
};

use zip::ZipArchive;

use super::{
    contents::check_walk,
    npy::{self, Header},
};
use crate::{
    ErrorKind, Variable,
    error::{Outcome, damaged},
    source::Source,
};

pub(super) fn list(path: &Path) -> Outcome<Vec<Variable>> {
    let file = File::open(path).map_err(ErrorKind::Read)?;
    let file_len = file.metadata().map_err(ErrorKind::Read)?.len();
    let archive = ZipArchive::new(BufReader::new(file)).map_err(damaged)?;
    let members = archive.len();
    check_walk(0, members)?;
    let archive = Arc::new(Mutex::new(archive));
    let mut variables = Vec::new();
    for index in 0..members {
        let (name, start) = {
            let mut archive = archive.lock().unwrap_or_else(PoisonError::into_inner);
            let member = archive.by_index(index).map_err(damaged)?;
            let name = String::from_utf8_lossy(member.name_raw()).into_owned();
            let mut start = Vec::new();
            member.take(npy::MOST_HEADER + 12).read_to_end(&mut start).map_err(damaged)?;
            (name, Source::memory(start))
        };
        if !start.has(0, npy::MAGIC) {
            return Err(ErrorKind::Unsupported(
                "it is a ZIP archive but no .npz; unzip a SigMF archive, export a spreadsheet as CSV, and tensors with numpy.save".into(),
            ));
        }
        let (name, header, archive) =
            (name.trim_end_matches(".npy"), Header::read(&start)?, archive.clone());
        variables.push(match header.element {
            Ok(element) => {
                Variable::numeric(name, (header.shape.clone(), header.order), element, move || {
                    let mut archive = archive.lock().unwrap_or_else(PoisonError::into_inner);
                    let member = archive.by_index(index).map_err(damaged)?;
                    let (size, packed) = (member.size(), member.compressed_size().min(file_len));
                    header.values(&Source::inflate(member, size, packed)?, element)
                })?
            }
            Err(holds) => Variable::other(name, holds),
        });
    }
    Ok(variables)
}
