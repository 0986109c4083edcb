//! Quantized observations in files.

use std::{ops::Range, path::Path};

use qchest_core::{
    Progress, SampleSource, SampleView,
    internal::stream::{self, Stretch},
};
use qchest_io::Selection;
use qchest_quant::{Bits, Levels, Receiver};

use super::{
    files::{self, Files},
    infer_power, paths,
};
use crate::{Advice, Error, ReceiverDesign, Result};

/// The observations in some files or folders, as one (T, N·P) source of the quantizer's labels that
/// is never in memory whole. Files may hold labels or raw ADC codes.
///
/// ```
/// use qchest_core::{Geometry, Seed};
/// use qchest_io::{Selection, write_samples};
/// use qchest_model::{Generator, ObservationFiles, ReceiverDesign};
/// use qchest_quant::Bits;
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("r.npy");
/// let (design, bits) = (ReceiverDesign::default(), Bits::new(3)?);
/// let channels = Generator::three_gpp(Geometry::linear(8)?, 1)?.generate(500, Seed::new(0))?;
/// write_samples(&path, "r", &design.receiver(bits, 10.0, 1.0)?.observe(&channels, Seed::new(1))?)?;
///
/// // Each file comes with its SNR in dB. The channels' power is inferred.
/// let files = ObservationFiles::open(&[(&path, 10.0)], &Selection::default(), (&design, bits), None, &())?;
/// assert!((files.power() - 1.0).abs() < 0.01);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct ObservationFiles {
    files: Files,
    /// Consecutive rows with one receiver.
    sets: Vec<(Range<usize>, Receiver)>,
    power: f64,
    description: String,
    advice: Vec<Advice>,
}

impl ObservationFiles {
    /// Opens files or folders, each with its SNR in dB, and works out how they store the levels.
    /// `power` is the channels' mean power per antenna; without it, it is
    /// [inferred](infer_power) from the first file.
    pub fn open(
        sources: &[(impl AsRef<Path>, f64)],
        selection: &Selection,
        (design, bits): (&ReceiverDesign, Bits),
        mut power: Option<f64>,
        progress: &dyn Progress,
    ) -> Result<Self> {
        let mut all = Self {
            files: Files::new(selection, design.pilots.count()),
            sets: Vec::new(),
            power: 0.0,
            description: String::new(),
            advice: Vec::new(),
        };
        for (path, snr_db) in sources {
            for file in paths::expand(path.as_ref(), &mut all.advice)? {
                progress.proceed()?;
                let declared = design.receiver(bits, *snr_db, power.unwrap_or(1.0))?;
                let first = all.files.count();
                let levels = all.push(&file, (design, &declared), power)?;
                let rows = first..all.files.count();
                if power.is_none() {
                    let own = Stretch { source: &all, rows: rows.clone() };
                    let (found, note) =
                        infer_power(&own, levels.quantizer(), design, *snr_db, progress)?;
                    power = Some(found);
                    all.advice.push(note);
                }
                let receiver = design.receiver(bits, *snr_db, power.unwrap_or(1.0))?;
                let receiver = receiver.with_quantizer(levels.quantizer().clone());
                match all.sets.last_mut() {
                    Some((last, same)) if *same == receiver => last.end = rows.end,
                    _ => all.sets.push((rows, receiver)),
                }
            }
        }
        all.power = power.filter(|_| !all.sets.is_empty()).ok_or(qchest_core::Error::NoSignal)?;
        let names: Vec<_> = sources.iter().map(|source| source.0.as_ref()).collect();
        let mut snrs: Vec<_> = sources.iter().map(|source| source.1.to_string()).collect();
        snrs.dedup();
        all.description = format!(
            "{} observations at {} dB from {} ({bits} bits, {} pilot(s))",
            all.count(),
            snrs.join(", "),
            paths::names(&names),
            design.pilots.count()
        );
        Ok(all)
    }

    /// Appends a file, and works out from its first rows how it stores the levels of `declared`.
    fn push(
        &mut self,
        path: &Path,
        (design, declared): (&ReceiverDesign, &Receiver),
        power: Option<f64>,
    ) -> Result<Levels> {
        let reader = self.files.push(path, false, &mut self.advice)?;
        let first = reader.read(0..stream::block_rows(4 * reader.width()))?;
        let (levels, note) = design.detect(&first, declared, power).map_err(Error::within(path))?;
        self.advice.extend(note.map(|note| note.about(path)));
        self.files.decode_last(levels.clone());
        Ok(levels)
    }

    /// Each run of rows that came through one receiver, with that receiver.
    pub fn sets(&self) -> impl ExactSizeIterator<Item = (impl SampleSource, &Receiver)> {
        self.sets
            .iter()
            .map(|(rows, receiver)| (Stretch { source: self, rows: rows.clone() }, receiver))
    }

    /// The channels' mean power per antenna, as given or inferred.
    pub fn power(&self) -> f64 {
        self.power
    }

    /// What was assumed in reading.
    pub fn advice(&self) -> &[Advice] {
        &self.advice
    }

    /// The files that are read.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.files.paths()
    }

    /// The observations in words, for a model's provenance. It names no folder above them.
    pub fn description(&self) -> String {
        self.description.clone()
    }
}

impl SampleSource for ObservationFiles {
    fn count(&self) -> usize {
        self.files.count()
    }

    fn width(&self) -> usize {
        self.files.width()
    }

    fn read(&self, rows: Range<usize>) -> qchest_core::Result<SampleView<'_>> {
        Ok(self.files.read(rows).map_err(files::unreadable)?.into())
    }
}
