//! Writing arrays, a block of rows at a time.

use std::{
    fmt::Write as _,
    fs::File,
    io::{self, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
};

use qchest_core::{Geometry, Samples, internal::check};

use crate::{
    ErrorKind, PendingFile, Result,
    atomic::Pending,
    error::{Outcome, at},
    formats::{mat5::Frame, npy},
    piece::place,
};

/// Numbers turned into text at a time.
const TEXT_BLOCK: usize = 1 << 16;

#[derive(Debug)]
enum Format {
    Npy,
    /// With the start of each plane.
    Mat(Vec<u64>),
    Csv,
}

/// Writes a `.npy`, `.mat` or `.csv` file, as the path's extension says, in single precision and
/// with a sample per row. The file appears on [`finish`](Self::finish), and never in part.
///
/// ```
/// use qchest_core::{Complex32, Samples};
/// use qchest_io::ArrayWriter;
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("h.npy");
/// // A (200, 8) array, in two blocks.
/// let mut writer = ArrayWriter::complex(&path, "h", 200, 8)?;
/// for _ in 0..2 {
///     writer.write(&Samples::new(vec![Complex32::ONE; 100 * 8], 8)?)?;
/// }
/// assert!(!path.exists());
/// writer.finish()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct ArrayWriter {
    path: PathBuf,
    pending: Pending,
    format: Format,
    /// None for as many as come.
    rows: Option<usize>,
    written: usize,
    /// The shape of a row.
    row: Vec<usize>,
    complex: bool,
    /// The array, if its antennas are written column by column.
    column_major: Option<Geometry>,
}

impl ArrayWriter {
    /// Starts a complex matrix. `name` is its name in a `.mat` file.
    pub fn complex(path: impl AsRef<Path>, name: &str, rows: usize, width: usize) -> Result<Self> {
        at(path.as_ref(), || Self::new(path.as_ref(), name, &[rows, width], true))
    }

    /// Starts a complex array of three axes. A row of [`write`](Self::write) holds the last two, the
    /// last fastest, and so does a line of a `.csv` file.
    pub fn complex_stack(path: impl AsRef<Path>, name: &str, shape: [usize; 3]) -> Result<Self> {
        at(path.as_ref(), || Self::new(path.as_ref(), name, &shape, true))
    }

    /// Starts a complex or a real array of any shape. A row holds all axes but the first, the last fastest.
    pub fn with_shape(
        path: impl AsRef<Path>,
        name: &str,
        shape: &[usize],
        complex: bool,
    ) -> Result<Self> {
        at(path.as_ref(), || Self::new(path.as_ref(), name, shape, complex))
    }

    /// The same for as many rows of this shape as come, which a `.mat` file cannot take.
    #[doc(hidden)]
    pub fn growing(path: &Path, row: &[usize], complex: bool) -> Result<Self> {
        at(path, || match Self::new(path, "rows", &[&[0], row].concat(), complex)? {
            Self { format: Format::Mat(_), .. } => Err(ErrorKind::Unsupported(
                "a .mat file must know its length ahead, which a pipe does not tell; write .npy"
                    .into(),
            )),
            writer => Ok(Self { rows: None, ..writer }),
        })
    }

    /// Starts a real vector.
    pub fn real(path: impl AsRef<Path>, name: &str, rows: usize) -> Result<Self> {
        at(path.as_ref(), || Self::new(path.as_ref(), name, &[rows], false))
    }

    /// Starts a real matrix.
    pub fn real_matrix(
        path: impl AsRef<Path>,
        name: &str,
        rows: usize,
        width: usize,
    ) -> Result<Self> {
        at(path.as_ref(), || Self::new(path.as_ref(), name, &[rows, width], false))
    }

    fn new(path: &Path, name: &str, shape: &[usize], complex: bool) -> Outcome<Self> {
        check::count("number of axes", shape.len(), 32)?;
        let (rows, row) = (shape[0], shape[1..].to_vec());
        let width = row.iter().fold(1, |width: usize, &len| width.saturating_mul(len));
        check::count("length of a row", width, usize::MAX / 8)?;
        let unsupported = |reason: &str| ErrorKind::Unsupported(reason.into());
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        let (format, pieces, len) = match extension.as_str() {
            "npy" => (Format::Npy, vec![(0, npy::header(shape, complex))], 0),
            "csv" => (Format::Csv, Vec::new(), 0),
            "mat" => {
                check::count("length of the variable's name", name.len(), 63)?;
                let frame = Frame::new(name, shape, complex).ok_or_else(|| {
                    unsupported("a .mat variable holds at most 2 GiB; write .npy")
                })?;
                (Format::Mat(frame.planes), frame.pieces, frame.len)
            }
            _ => return Err(unsupported("the name must end in .npy, .mat or .csv")),
        };
        let start = || {
            let mut pending = Pending::new(path)?;
            pending.require_room(rows as f64 * (width * if complex { 8 } else { 4 }) as f64)?;
            pending.file().set_len(len)?;
            pieces.iter().try_for_each(|(at, bytes)| write_at(pending.file(), *at, bytes))?;
            Ok(pending)
        };
        Ok(Self {
            path: path.into(),
            pending: start().map_err(ErrorKind::Write)?,
            format,
            rows: Some(rows),
            written: 0,
            row,
            complex,
            column_major: None,
        })
    }

    /// Checks, before a long job, that `path` has the ending of a format and could be written.
    pub fn check(path: impl AsRef<Path>) -> Result<()> {
        Self::real(path, "check", 0).map(drop)
    }

    /// Has the antennas of a planar `array` written column by column, as Sionna and MATLAB number
    /// them.
    pub fn column_major(self, array: Option<Geometry>) -> Self {
        Self { column_major: array, ..self }
    }

    /// Appends rows to a complex matrix.
    pub fn write(&mut self, samples: &Samples) -> Result<()> {
        if let Some(array) = self.column_major {
            let pilots = samples.as_slice().chunks_exact(array.antennas());
            let turned =
                pilots.flat_map(|own| (0..own.len()).map(move |n| own[array.row_major_index(n)]));
            let values: Vec<_> = turned.collect();
            at(&self.path, || {
                Ok(check::length(
                    "the values in whole arrays",
                    samples.as_slice().len(),
                    values.len(),
                )?)
            })?;
            return self.append(bytemuck::cast_slice(&values), 2 * samples.width(), true);
        }
        self.append(bytemuck::cast_slice(samples.as_slice()), 2 * samples.width(), true)
    }

    /// Appends whole rows to a real vector or matrix.
    pub fn write_real(&mut self, values: &[f32]) -> Result<()> {
        self.append(values, self.row.iter().product(), false)
    }

    fn append(&mut self, parts: &[f32], per_row: usize, complex: bool) -> Result<()> {
        at(&self.path, || {
            let (width, per_value) =
                (self.row.iter().product::<usize>(), 1 + usize::from(self.complex));
            // MATLAB stores the first axis fastest.
            let axes: Vec<_> = (0..self.row.len())
                .map(|axis| (self.row[axis], self.row[..axis].iter().product()))
                .collect();
            check::length("the real numbers in a value", per_value, 1 + usize::from(complex))?;
            check::length("the real numbers in a row", width * per_value, per_row)?;
            check::length("the numbers after the last whole row", 0, parts.len() % per_row)?;
            let (first, file) = (self.written, self.pending.file());
            let end = first + parts.len() / per_row;
            let rows = self.rows.unwrap_or(end);
            check::length("the number of rows", rows, end.max(rows))?;
            let done = match &self.format {
                Format::Npy => file.write_all(bytemuck::cast_slice(parts)),
                Format::Csv => {
                    parts.chunks(TEXT_BLOCK.next_multiple_of(per_row)).try_for_each(|block| {
                        file.write_all(text(block, per_row, per_value).as_bytes())
                    })
                }
                Format::Mat(planes) => (0..per_row).try_for_each(|part| {
                    let column: Vec<u8> = parts
                        .iter()
                        .skip(part)
                        .step_by(per_row)
                        .flat_map(|x| x.to_le_bytes())
                        .collect();
                    let place = place(&axes, part / per_value) * rows + first;
                    write_at(file, planes[part % per_value] + 4 * place as u64, &column)
                }),
            };
            done.map_err(ErrorKind::Write)?;
            self.written = end;
            Ok(())
        })
    }

    /// Puts the file in place. All its rows must have been written.
    pub fn finish(self) -> Result<()> {
        PendingFile::commit_all(vec![self.close()?])
    }

    /// Ends it, for a file that appears with others.
    #[doc(hidden)]
    pub fn close(mut self) -> Result<PendingFile> {
        at(&self.path, || match (self.rows, &self.format) {
            (None, Format::Npy) => {
                let header = npy::header(&[&[self.written], &self.row[..]].concat(), self.complex);
                write_at(self.pending.file(), 0, &header).map_err(ErrorKind::Write)
            }
            (rows, _) => {
                Ok(check::length("the number of rows", rows.unwrap_or(self.written), self.written)?)
            }
        })?;
        Ok(PendingFile { path: self.path, pending: self.pending })
    }
}

fn write_at(file: &mut File, at: u64, bytes: &[u8]) -> io::Result<()> {
    file.seek(SeekFrom::Start(at))?;
    file.write_all(bytes)
}

/// Rows of `a+bj` cells, which NumPy and MATLAB both read, with the digits that identify an `f32`.
fn text(parts: &[f32], per_row: usize, per_value: usize) -> String {
    let mut text = String::new();
    for row in parts.chunks(per_row) {
        for cell in row.chunks(per_value) {
            // Writing to a string cannot fail.
            let _ = match cell {
                [re, im] => write!(text, "{re:?}{im:+?}j,"),
                _ => write!(text, "{:?},", cell[0]),
            };
        }
        text.pop();
        text.push('\n');
    }
    text
}

/// Writes `samples` in one go; see [`ArrayWriter`].
pub fn write_samples(path: impl AsRef<Path>, name: &str, samples: &Samples) -> Result<()> {
    let mut writer = ArrayWriter::complex(path, name, samples.len(), samples.width())?;
    writer.write(samples)?;
    writer.finish()
}
