//! LLRs with no header, for a decoder.

use std::{
    fs::File,
    io::{self, Write},
    path::Path,
};

use anyhow::{Context, Result};
use qchest_io::PendingFile;
use qchest_slot::internal::{Llr, Packing, USUAL_STEPS};

use super::pipes::{is_pipe, is_standard};
use crate::{PerSlot, PilotGrid};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum Format {
    /// Whole numbers within 127
    I8,
    /// Floats in this machine's byte order
    F32,
}

/// The error that ends the command quietly.
#[derive(Debug)]
pub(super) struct Closed;

impl std::fmt::Display for Closed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the LLRs' reader has gone")
    }
}

impl std::error::Error for Closed {}

enum Sink {
    File(PendingFile),
    Pipe(Box<dyn Write + Send>),
}

pub(super) struct BareLlrs {
    sink: Sink,
    format: Format,
    scale: f32,
}

impl BareLlrs {
    pub(super) fn open(path: &Path, format: Format, scale: Option<f32>) -> Result<Self> {
        let sink = match (is_standard(path), is_pipe(path)) {
            (true, _) => Sink::Pipe(Box::new(io::stdout())),
            (_, true) => Sink::Pipe(Box::new(
                File::options()
                    .write(true)
                    .open(path)
                    .with_context(|| format!("{}: cannot write it", path.display()))?,
            )),
            _ => Sink::File(PendingFile::new(path)?),
        };
        Ok(Self {
            sink,
            format,
            scale: scale.unwrap_or(if format == Format::I8 { USUAL_STEPS } else { 1.0 }),
        })
    }

    /// Adds the data's among one slot's (U, S, F, B) `llrs`.
    pub(super) fn write(&mut self, llrs: &[f32], grid: &PilotGrid, told: &PerSlot) -> Result<()> {
        let packing = Packing::new(grid, told, 1)?;
        match self.format {
            Format::I8 => self.pack::<i8>(llrs, &packing),
            Format::F32 => self.pack::<f32>(llrs, &packing),
        }
    }

    fn pack<T: Llr + bytemuck::Pod>(&mut self, llrs: &[f32], packing: &Packing) -> Result<()> {
        let mut packed = vec![T::zeroed(); packing.count()];
        packing.pack(llrs, self.scale, &mut packed);
        let bytes = bytemuck::cast_slice(&packed);
        match &mut self.sink {
            Sink::File(file) => Ok(file.write(bytes)?),
            Sink::Pipe(pipe) => match pipe.write_all(bytes).and_then(|()| pipe.flush()) {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(Closed.into()),
                other => other.context("cannot write the LLRs"),
            },
        }
    }

    /// Any file that is still to take its place.
    pub(super) fn close(self) -> Option<PendingFile> {
        match self.sink {
            Sink::File(file) => Some(file),
            Sink::Pipe(_) => None,
        }
    }
}
