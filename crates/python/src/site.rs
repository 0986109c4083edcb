//! Learning from slots. Digests travel as bytes, so that Dask's workers can make them.

use pyo3::{prelude::*, pybacked::PyBackedBytes, types::PyBytes};
use qchest::{
    Complex32, PilotGrid, SampleSource, Samples, SlotConfig, SlotSet,
    internal::{Digest, pilot_grids},
};

use crate::{
    error::Result,
    job::{self, Report},
    options::Options,
    rows::{self, Rows},
    slots,
    station::Station,
    steps::{decode, encode, merged},
    train::{self, Outcome, Settings},
};

/// A station, or (1 or T, U·S·F) pilots with the arguments of `receive`.
#[derive(FromPyObject)]
pub(crate) enum Origin<'py> {
    Station(Py<Station>),
    Pilots(Rows<'py>, Options<'py>),
}

/// The same without Python.
enum Known<'a> {
    Station(&'a qchest::Station),
    Pilots(Vec<PilotGrid>, Box<SlotConfig>),
}

impl Origin<'_> {
    fn known(&self, first: usize) -> Result<Known<'_>> {
        Ok(match self {
            Self::Station(station) => Known::Station(&station.get().inner),
            Self::Pilots(pilots, told) => {
                let grids = pilot_grids(
                    (first, qchest::OnBadSlot::Raise),
                    told.required("shape")?,
                    rows::borrow(pilots)?.0,
                    None,
                )?;
                Known::Pilots(grids, Box::new(slots::config(told)?))
            }
        })
    }
}

impl Known<'_> {
    fn set<'a>(&'a self, slots: &'a dyn SampleSource) -> Result<SlotSet<'a>> {
        Ok(match self {
            Self::Station(station) => SlotSet::of_station(slots, station)?,
            Self::Pilots(grids, config) => SlotSet::new(slots, grids, SlotConfig::clone(config))?,
        })
    }
}

/// That of a chunk of (T, S·F·N) slots. `place` is its first slot, and the number of all.
#[pyfunction]
pub(crate) fn digest<'py>(
    py: Python<'py>,
    chunk: Rows,
    origin: Origin,
    place: [usize; 2],
    options: Options,
    report: Report,
) -> Result<Bound<'py, PyBytes>> {
    let (values, known, settings) =
        (rows::borrow(&chunk)?, origin.known(place[0])?, Settings::new(&options)?);
    let bytes = job::run(py, &report, |progress| {
        encode(
            &settings
                .trainer(progress)
                .digest(&known.set(&rows::view_from(place[0], values)?)?, place)?,
        )
    })?;
    Ok(PyBytes::new(py, &bytes))
}

/// Of chunks that follow each other.
#[pyfunction]
pub(crate) fn merge_digests(
    py: Python<'_>,
    parts: Vec<PyBackedBytes>,
) -> Result<Bound<'_, PyBytes>> {
    merged(py, &parts, |total: &mut Digest, part| Ok(total.merge(part)?))
}

/// Trains on the digest of all slots.
#[pyfunction]
pub(crate) fn fit_digest(
    py: Python,
    digest: &[u8],
    origin: Origin,
    options: Options,
    report: Report,
) -> Result<Outcome> {
    let (known, settings) = (origin.known(0)?, Settings::new(&options)?);
    job::run(py, &report, |progress| {
        // Only how the slots were received matters here.
        let stand_in = Samples::new(vec![Complex32::ZERO], 1)?;
        Ok(train::outcome(
            settings.trainer(progress).fit_digest(&decode(digest)?, &known.set(&stand_in)?)?,
        ))
    })
}
