//! Taking rows that each have a gain of their own to one set of labels.

use qchest_core::{Complex32, Error, Result, SampleSource, SampleView, Samples, internal::check};
use qchest_quant::Levels;
use rayon::prelude::*;

use crate::{Conditions, Uplink};

/// A row's gain is sought among this many readings of its smallest value.
const MOST_READINGS: usize = 4096;

/// What a row shows of the gain on its labels.
enum Gain {
    Known(f64),
    /// All its values have this size, which could be that of any label.
    Open(f64),
}

impl Uplink {
    /// The observations in the labels of [`quantizer`](Self::quantizer). Under gain control only a
    /// value's cell counts, so each row may come with a gain of its own. Other values are refused.
    pub fn common_labels(
        &self,
        observations: &SampleView,
        conditions: Conditions,
    ) -> Result<Samples> {
        Ok(self.labels(observations, conditions)?.into_samples())
    }

    /// Like [`common_labels`](Self::common_labels), with no copy if they are those labels already.
    #[doc(hidden)]
    pub fn labels<'a>(
        &self,
        observations: &'a SampleView,
        conditions: Conditions,
    ) -> Result<SampleView<'a>> {
        conditions.check(observations.count(), self.pilots.users())?;
        let (levels, width) = (Levels::exact(&self.quantizer), observations.width());
        let on_levels = || {
            observations
                .as_slice()
                .par_chunks(1 << 14)
                .try_for_each(|values| levels.check_values(values))
        };
        self.adcs.iter().try_for_each(|adcs| adcs.check_values(observations.as_slice()))?;
        if !self.has_varying_levels() {
            return on_levels().and_then(|()| observations.read(0..observations.count()));
        }
        check::memory("the labels", 8.0 * observations.as_slice().len() as f64)?;
        let mut values = vec![Complex32::ZERO; observations.as_slice().len()];
        let rows = values.par_chunks_mut(width).zip(observations.as_slice().par_chunks(width));
        let are_as_expected = rows.enumerate().all(|(t, (out, row))| {
            [self.row(conditions, t).scale, 1.0]
                .into_iter()
                .any(|gain| fits(&levels, row, gain, out))
        });
        if !are_as_expected {
            infer_gains(&levels, observations, &mut values)?;
        }
        Ok(Samples::new(values, width)?.into())
    }
}

/// Writes each row's labels, at the gain that the row itself shows.
fn infer_gains(levels: &Levels, observations: &SampleView, values: &mut [Complex32]) -> Result<()> {
    let (labels, width) = (levels.quantizer().labels(), observations.width());
    let positive = &labels[labels.partition_point(|&label| label <= 0.0)..];
    let of_row = |(out, row): (&mut [Complex32], &[Complex32])| {
        let sizes = || row.iter().flat_map(|r| [r.re.abs(), r.im.abs()]).filter(|&size| size > 0.0);
        let smallest = sizes().fold(f32::MAX, f32::min);
        let mut readings =
            positive.iter().take(MOST_READINGS).map(|label| f64::from(smallest) / label);
        let gain = readings.find(|&gain| fits(levels, row, gain, out))?;
        let is_open = sizes().all(|size| size < 1.001 * smallest);
        Some(if is_open { Gain::Open(smallest.into()) } else { Gain::Known(gain) })
    };
    let rows = values.par_chunks_mut(width).zip(observations.as_slice().par_chunks(width));
    let gains: Vec<_> = rows.map(of_row).collect();
    let (mut logs, mut known) = (0.0, 0.0f64);
    for (t, gain) in gains.iter().enumerate() {
        let stray = || {
            Error::OffLevels(format!("row {t} is not on its {} levels at any gain", labels.len()))
        };
        if let Gain::Known(gain) = gain.as_ref().ok_or_else(stray)? {
            logs += gain.ln();
            known += 1.0;
        }
    }

    // An open row takes the reading that is nearest to the other rows' gains.
    let distance = |gain: &f64| (gain.ln() - logs / known.max(1.0)).abs();
    for ((out, row), gain) in values.chunks_exact_mut(width).zip(observations.rows()).zip(&gains) {
        let Some(Gain::Open(size)) = gain else { continue };
        let readings = positive.iter().map(|label| size / label);
        divide(
            row,
            readings.min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap_or(1.0),
            out,
        );
    }
    Ok(())
}

/// Writes the row without `gain`, and says whether it is then on the levels.
fn fits(levels: &Levels, row: &[Complex32], gain: f64, out: &mut [Complex32]) -> bool {
    divide(row, gain, out);
    levels.check_values(out).is_ok()
}

fn divide(row: &[Complex32], gain: f64, out: &mut [Complex32]) {
    let factor = gain.recip() as f32;
    out.iter_mut().zip(row).for_each(|(out, r)| *out = r * factor);
}
