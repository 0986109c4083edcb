//! The files that `receive` writes.

use std::{ops::Range, path::PathBuf};

use anyhow::Result;
use qchest_core::{Geometry, Samples};
use qchest_io::ArrayWriter;

use crate::{Reception, UserSurvey};

#[derive(clap::Args)]
pub(super) struct OutputFiles {
    /// File for the (T, U, S, F, N) channels: .npy, .mat or .csv
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// File for their (T, U, S, F) expected squared errors
    #[arg(long, value_name = "FILE")]
    variance_out: Option<PathBuf>,
    /// File for the data's (T, U, S, F, B) LLRs, log P(1)/P(0); B is the most bits in a symbol
    #[arg(long, value_name = "FILE")]
    llr_out: Option<PathBuf>,
    /// File for the data's (T, U, S, F) equalised symbols
    #[arg(long, value_name = "FILE")]
    symbols_out: Option<PathBuf>,
    /// File for their (T, U, S, F) SINRs, as ratios
    #[arg(long, value_name = "FILE")]
    sinr_out: Option<PathBuf>,
    /// File for each user's mean SINR and EVM, (T, U, 2)
    #[arg(long, value_name = "FILE")]
    quality_out: Option<PathBuf>,
    /// File for the (T, N) variances of noise and interference
    #[arg(long, value_name = "FILE")]
    noise_out: Option<PathBuf>,
    /// File for the (T, U, 7) survey: power, delay, first and last delay, frequency offset, Doppler shift, and the slot's misfit
    #[arg(long, value_name = "FILE")]
    survey_out: Option<PathBuf>,
    /// SVG file for a picture of what the first slot's survey found, and of its constellations
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "survey.svg")]
    pub(super) plot: Option<PathBuf>,
}

/// How results lie in their files.
pub(super) struct Layout {
    /// (T, U, S, F, N), and B.
    pub(super) shape: [usize; 5],
    pub(super) bits: usize,
    /// Those F among all subcarriers that were received. Guard carriers that the pilots' file does not have are not written.
    pub(super) band: Range<usize>,
    pub(super) subcarriers: usize,
    /// A panel whose antennas go by columns.
    pub(super) order: Option<Geometry>,
}

/// The files while they are written.
pub(super) struct Writers {
    layout: Layout,
    channels: Option<ArrayWriter>,
    variances: Option<ArrayWriter>,
    llrs: Option<ArrayWriter>,
    symbols: Option<ArrayWriter>,
    sinr: Option<ArrayWriter>,
    qualities: Option<ArrayWriter>,
    noises: Option<ArrayWriter>,
    surveys: Option<ArrayWriter>,
}

impl OutputFiles {
    /// Those that need a modulation, each with its flag.
    pub(super) fn of_data(&self) -> impl Iterator<Item = (&'static str, &PathBuf)> {
        given([
            ("--llr-out", &self.llr_out),
            ("--symbols-out", &self.symbols_out),
            ("--sinr-out", &self.sinr_out),
            ("--quality-out", &self.quality_out),
        ])
    }

    /// All, likewise.
    pub(super) fn all(&self) -> impl Iterator<Item = (&'static str, &PathBuf)> {
        let last = [
            ("--noise-out", &self.noise_out),
            ("--survey-out", &self.survey_out),
            ("--plot", &self.plot),
        ];
        given([("--out", &self.out), ("--variance-out", &self.variance_out)])
            .chain(self.of_data())
            .chain(given(last))
    }

    pub(super) fn open(&self, layout: Layout) -> Result<Writers> {
        let (shape @ [count, users, .., antennas], grid) = (layout.shape, &layout.shape[..4]);
        let writer = |path: &Option<PathBuf>, name, shape: &[usize], is_complex| {
            path.as_ref()
                .map(|path| ArrayWriter::with_shape(path, name, shape, is_complex))
                .transpose()
        };
        Ok(Writers {
            channels: writer(&self.out, "hhat", &shape, true)?
                .map(|own| own.column_major(layout.order)),
            variances: writer(&self.variance_out, "variance", grid, false)?,
            llrs: writer(&self.llr_out, "llr", &[grid, &[layout.bits]].concat(), false)?,
            symbols: writer(&self.symbols_out, "symbols", grid, true)?,
            sinr: writer(&self.sinr_out, "sinr", grid, false)?,
            qualities: writer(&self.quality_out, "quality", &[count, users, 2], false)?,
            noises: writer(&self.noise_out, "noise", &[count, antennas], false)?,
            surveys: writer(&self.survey_out, "survey", &[count, users, SURVEY_COLUMNS], false)?,
            layout,
        })
    }
}

fn given<'a, const COUNT: usize>(
    flags: [(&'static str, &'a Option<PathBuf>); COUNT],
) -> impl Iterator<Item = (&'static str, &'a PathBuf)> {
    flags.into_iter().filter_map(|(flag, path)| Some((flag, path.as_ref()?)))
}

impl Writers {
    /// Adds some slots.
    pub(super) fn write(&mut self, found: &Reception) -> Result<()> {
        let Layout { shape: [_, users, symbols, width, antennas], bits, order, .. } = self.layout;
        let real = [
            (&mut self.variances, &found.variances, 1),
            (&mut self.llrs, &found.llrs, bits),
            (&mut self.sinr, &found.sinr, 1),
        ];
        for (writer, values, each) in real {
            writer
                .iter_mut()
                .try_for_each(|own| own.write_real(&self.layout.cropped(values, each)))?;
        }
        for (writer, values, each) in [
            (&mut self.channels, found.channels.as_slice(), antennas),
            (&mut self.symbols, &found.symbols, 1),
        ] {
            if let Some(writer) = writer {
                writer.write(&Samples::new(
                    self.layout.cropped(values, each),
                    users * symbols * width * each,
                )?)?;
            }
        }
        for survey in &found.surveys {
            let noise = |n: usize| {
                survey.noise_variances[order.map_or(n, |panel| panel.row_major_index(n))]
            };
            let rows = [
                (&mut self.noises, Vec::from_iter((0..antennas).map(noise))),
                (
                    &mut self.surveys,
                    survey.users.iter().flat_map(|user| columns(user, survey.misfit)).collect(),
                ),
                (
                    &mut self.qualities,
                    survey.users.iter().flat_map(|user| [user.mean_sinr, user.evm]).collect(),
                ),
            ];
            for (writer, row) in rows {
                writer.iter_mut().try_for_each(|own| own.write_real(&row))?;
            }
        }
        Ok(())
    }

    pub(super) fn finish(self) -> Result<()> {
        let Self { channels, variances, llrs, symbols, sinr, qualities, noises, surveys, .. } =
            self;
        let all = [channels, variances, llrs, symbols, sinr, qualities, noises, surveys];
        Ok(all.into_iter().flatten().try_for_each(ArrayWriter::finish)?)
    }
}

impl Layout {
    /// The band of symbols that have so many values on `each` subcarrier.
    fn cropped<T: Copy>(&self, values: &[T], each: usize) -> Vec<T> {
        let symbols = values.chunks_exact(self.subcarriers * each);
        symbols
            .flat_map(|symbol| &symbol[self.band.start * each..self.band.end * each])
            .copied()
            .collect()
    }
}

/// What `--survey-out` has for each user.
const SURVEY_COLUMNS: usize = 7;

fn columns(user: &UserSurvey, misfit: f32) -> [f32; SURVEY_COLUMNS] {
    let [first, last] = user.delay_range;
    [user.power, user.delay, first, last, user.frequency_offset, user.doppler, misfit]
}
