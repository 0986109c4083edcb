//! An array file of any format.

use std::{
    f32::consts::TAU,
    path::{Path, PathBuf},
};

use qchest_core::{Complex32, internal::check};

use crate::{
    ErrorKind, Result, SampleReader, Selection, Variable, choice,
    error::{Outcome, at},
    formats::{self, Contents, iq},
    framing::Frames,
    layout::{self, Layout},
    lost::Lost,
    names,
    piece::Piece,
    source::Source,
};

/// An open `.npy`, `.npz`, MATLAB, Octave, HDF5, SigMF, raw IQ or delimited text file.
///
/// ```
/// use qchest_core::{Complex32, Samples};
/// use qchest_io::{ArrayFile, Selection, write_samples};
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("h.mat");
/// write_samples(&path, "H", &Samples::new(vec![Complex32::I; 4 * 16], 16)?)?;
/// let file = ArrayFile::open(&path)?;
/// assert_eq!(file.variables()[0].shape(), [4, 16]);
///
/// // Left alone, the shorter axis would be taken for the antennas.
/// let samples = file.samples(&Selection::default().variable("H").sample_axis(0))?.read_all()?;
/// assert_eq!((samples.len(), samples.width()), (4, 16));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct ArrayFile {
    pub(crate) path: PathBuf,
    pub(crate) contents: Contents,
}

impl ArrayFile {
    /// Opens a file and lists its variables. Its content, not its name, gives the format; only
    /// SigMF's recordings and collections are known by their endings.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(path, &Selection::default())
    }

    /// Like [`open`](Self::open), but as raw IQ if `selection` says so.
    pub fn open_with(path: impl AsRef<Path>, selection: &Selection) -> Result<Self> {
        let path = path.as_ref();
        let mut contents = at(path, || match &selection.raw {
            Some(datatype) => {
                let source = Source::open(path)?;
                if iq::is_archive(&source) {
                    return Err(ErrorKind::Mismatch(
                        "it is an archive, which states its own type; leave out raw=TYPE".into(),
                    ));
                }
                let other = |path: &PathBuf| {
                    Source::open(path).map_err(|error| {
                        ErrorKind::Mismatch(format!(
                            "{}, which goes with it: {error}",
                            path.display()
                        ))
                    })
                };
                iq::raw(
                    [Ok(source)]
                        .into_iter()
                        .chain(selection.beside.iter().map(other))
                        .collect::<Outcome<_>>()?,
                    datatype,
                )
            }
            None if iq::sigmf::is_sigmf(path) => iq::sigmf::contents(path),
            None => formats::list(path, &Source::open(path)?),
        })?;
        contents.variables.extend(choice::joined_parts(&contents.variables));
        Ok(Self { path: path.into(), contents })
    }

    /// The format, in words.
    pub fn format(&self) -> &str {
        self.contents.format
    }

    /// That which a recording states, in Hz.
    #[doc(hidden)]
    pub fn sample_rate(&self) -> Option<f64> {
        self.contents.recordings.first()?.1.stated.sample_rate
    }

    /// Everything in the file.
    pub fn variables(&self) -> &[Variable] {
        &self.contents.variables
    }

    /// Picks the variable and the layout that `selection` leaves possible.
    pub fn samples(&self, selection: &Selection) -> Result<SampleReader> {
        at(&self.path, || self.reader(selection))
    }

    pub(crate) fn reader(&self, given: &Selection) -> Outcome<SampleReader> {
        let mut selection =
            if given.framing.is_some() { given.clone().of_waveform() } else { given.clone() };
        let mut variables: Vec<Variable> =
            choice::choose(self.variables(), &selection)?.into_iter().cloned().collect();
        let mut lost = Lost::default();
        let is_one = variables.len() == 1;
        for variable in &mut variables {
            let parts = layout::parts_axis(variable, &selection);
            let axes =
                Vec::from_iter((0..variable.shape.len()).filter(|axis| Some(*axis) != parts));
            match self.contents.recordings.iter().find(|(name, _)| *name == variable.name) {
                Some((name, recording))
                    if is_one || given.framing.is_none() || recording.stated.lost.count() == 0 =>
                {
                    (*variable, lost) =
                        (recording.in_rows(name, given)?, recording.stated.lost.clone());
                    selection = selection.antenna_axis(variable.shape.len() - 1);
                }
                Some(_) => {
                    return Err(ErrorKind::Mismatch(format!(
                        "{variable} has lost samples; read it alone, with variable=NAME"
                    )));
                }
                None if given.framing.is_some()
                    && axes.iter().filter(|axis| variable.shape[**axis] > 1).count() > 2 =>
                {
                    let reason = format!(
                        "{variable} is no waveform of (samples, antennas); for an array of slots leave out fft_size=F"
                    );
                    return Err(ErrorKind::Mismatch(reason));
                }
                None if selection.in_matlab_order && selection.is_wideband() => {
                    (selection.subcarrier_axis, selection.antenna_axis) =
                        (axes.first().copied(), axes.get(2).copied());
                }
                None => {}
            }
        }
        let mut layout = Layout::new(&variables[0], &selection, variables.len() > 1)?;
        if selection.in_matlab_order {
            layout.samples.reverse();
        }
        let pieces = pieces(&variables, &layout, &selection)?;
        let mut reader = SampleReader::new(
            &self.path,
            pieces,
            self.assumptions(&variables, &layout, &selection),
        );
        reader.subcarriers = layout.subcarriers;
        if layout.parts.is_some() && selection.parts.is_none() && selection.parts_axis.is_none() {
            refuse_polar(&reader, layout.parts.unwrap_or(0))?;
        }
        match &given.framing {
            Some(framing) => reader.frame(Frames::new(framing, given, reader.width())?, lost)?,
            None => reader.assumptions.extend(lost.note("its rows follow on without them")),
        }
        if selection.skip_nan {
            reader.skip_nan(selection.skipped_together.max(1))?;
        }
        Ok(reader)
    }

    fn assumptions(
        &self,
        variables: &[Variable],
        layout: &Layout,
        selection: &Selection,
    ) -> Vec<String> {
        let first = &variables[0];
        let mut assumptions = self.contents.notes.clone();
        let reading = layout.describe(&first.shape);
        let picked = selection.variable.is_none() && self.variables().len() > 1;
        let axes = layout.row.axes();
        let plain = match layout.subcarriers {
            // Where the lengths were not given, only the usual shape goes without saying.
            Some(subcarriers) if selection.subcarriers == Some(None) => {
                axes == [1, 2]
                    && first.shape.len() == 3
                    && (selection.array.is_some() || subcarriers > first.shape[2])
            }
            Some(_) => axes.into_iter().eq(first.shape.len().saturating_sub(2)..first.shape.len()),
            None => first.shape.len() == 2 && axes == [1],
        };
        if variables.len() > 1 {
            let family = names::family(&first.name).replace(char::is_control, "?");
            assumptions.push(format!(
                "stacked {} pieces `{family}`, reading {first} as {reading}",
                variables.len()
            ));
        } else if picked || !plain {
            assumptions.push(format!("read {first} as {reading}"));
        }
        if !first.complex && layout.parts.is_none() && selection.parts.is_none() {
            let note = "the values are real; their imaginary parts are taken as zero, unless parts=FORM says where they are";
            assumptions.push(note.into());
        }
        assumptions
    }

    /// The first values of the named variable, at most `most`, in the order in which they are
    /// stored. They are not checked, and may be NaN.
    pub fn first_values(&self, name: &str, most: usize) -> Result<Vec<Complex32>> {
        at(&self.path, || {
            let variable =
                choice::choose(self.variables(), &Selection::default().variable(name))?[0];
            let (stored, count) = (variable.load()?, variable.len().min(most));
            check::memory("reading the values", 8.0 * count as f64)?;
            let mut values = vec![Complex32::ZERO; count];
            stored.read(0, &mut values)?;
            Ok(values)
        })
    }
}

/// The first variable settles the layout. The others may have more or fewer samples.
fn pieces(variables: &[Variable], layout: &Layout, selection: &Selection) -> Outcome<Vec<Piece>> {
    let first = &variables[0];
    let mut pieces = Vec::new();
    for variable in variables {
        let fits = variable.complex == first.complex
            && variable.shape.len() == first.shape.len()
            && (0..first.shape.len()).all(|axis| {
                variable.shape[axis] == first.shape[axis] || layout.samples.contains(&axis)
            });
        if !fits {
            return Err(ErrorKind::Mismatch(format!(
                "{variable} does not stack with {first}; choose pieces of one shape with variable=PATTERN"
            )));
        }
        pieces.push(Piece::new(variable, layout, selection)?);
    }
    Ok(pieces)
}

/// Pairs are suspect if the first number is never negative, and the second fills one turn or lies
/// on both sides of zero.
fn refuse_polar(reader: &SampleReader, axis: usize) -> Outcome<()> {
    let mut values = reader.stored(0..reader.count().min(4096usize.div_ceil(reader.width())))?;
    values.retain(|x| x.is_finite());
    let lowest = values.iter().fold(f32::MAX, |least, x| least.min(x.im));
    let highest = values.iter().fold(f32::MIN, |most, x| most.max(x.im));
    let fills = |turn: f32| (0.8 * turn..1.001 * turn).contains(&(highest - lowest));
    let is_centred = (lowest + highest).abs() < (highest - lowest) / 3.0;
    let is_polar = values.len() >= 32
        && values.iter().all(|x| x.re >= 0.0)
        && values.iter().any(|x| x.im.fract() != 0.0)
        && (fills(TAU) || fills(360.0) || is_centred);
    if !is_polar {
        return Ok(());
    }
    Err(ErrorKind::Ambiguous(format!(
        "its pairs look like magnitude and phase; give parts=polar, or parts_axis={axis} if they are real and imaginary parts"
    )))
}
