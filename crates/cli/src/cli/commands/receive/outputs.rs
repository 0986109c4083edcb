//! The files that `receive` writes.

use std::{
    ops::Range,
    path::{Path, PathBuf},
};

use anyhow::Result;
use qchest_core::{Geometry, Samples};
use qchest_io::{ArrayWriter, PendingFile};
use qchest_study::report::survey_svg;

use super::{
    bare::{BareLlrs, Format},
    pipes::{is_pipe, is_standard},
};
use crate::{
    PerSlot, PilotGrid, Reception, UserSurvey,
    cli::options::{check_distinct, usage},
};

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
    /// Write bare LLRs of the data alone, by slot, user, symbol, subcarrier and bit; --llr-out may then be a pipe [default: --llr-out -]
    #[arg(long, value_name = "TYPE")]
    llr_format: Option<Format>,
    /// Their steps to a nat; a negative number gives log P(0)/P(1) [default: 6 for i8, 1 for f32]
    #[arg(long, value_name = "STEPS", requires = "llr_format", allow_negative_numbers = true)]
    llr_scale: Option<f32>,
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
    plot: Option<PathBuf>,
}

/// How results lie in their files.
pub(super) struct Layout {
    /// T, unless the slots come from a pipe.
    pub(super) count: Option<usize>,
    /// (U, S, F, N), and B.
    pub(super) shape: [usize; 4],
    pub(super) bits: usize,
    /// Those F among all subcarriers that were received. Guard carriers that the pilots' file does not have are not written.
    pub(super) band: Range<usize>,
    pub(super) subcarriers: usize,
    /// Those of the radio's FFT.
    pub(super) samples: usize,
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
    bare: Option<BareLlrs>,
    plot: Option<PendingFile>,
}

impl OutputFiles {
    /// Fills in what is implied, and checks what needs no files.
    pub(super) fn settle(&mut self) -> Result<()> {
        if self.llr_format.is_some() {
            self.llr_out.get_or_insert("-".into());
        }
        check_distinct(self.all())?;
        let is_svg = |path: &PathBuf| {
            path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("svg"))
        };
        let fault = if !self.plot.iter().all(is_svg) {
            "the name after --plot must end in .svg"
        } else if self.files().any(is_standard)
            || (self.llr_format.is_none() && self.llr_out.as_deref().is_some_and(is_pipe))
        {
            "only bare LLRs go to a pipe; give --llr-format i8 or f32, and files for all else"
        } else if self.llr_format.is_some()
            && self
                .llr_out
                .iter()
                .filter_map(|path| path.extension())
                .any(|ending| ["npy", "mat", "csv"].iter().any(|own| ending == *own))
        {
            "--llr-format writes no header; leave it out, or give --llr-out another ending, such as .bin"
        } else if self.llr_scale.is_some_and(|scale| !(1e-30..1e30).contains(&scale.abs())) {
            "--llr-scale must be a number other than zero"
        } else {
            return Ok(());
        };
        Err(usage(fault))
    }

    /// All but a pipe of bare LLRs.
    pub(super) fn files(&self) -> impl Iterator<Item = &Path> {
        self.all()
            .filter(|(flag, path)| *flag != "--llr-out" || !is_pipe(path))
            .map(|(_, path)| &**path)
    }

    pub(super) fn uses_standard_output(&self) -> bool {
        self.llr_out
            .as_deref()
            .is_some_and(|path| is_standard(path) || path == Path::new("/dev/stdout"))
    }

    /// Whether any needs more than the LLRs and the surveys.
    pub(super) fn needs_all(&self) -> bool {
        [&self.out, &self.variance_out, &self.symbols_out, &self.sinr_out, &self.quality_out]
            .iter()
            .any(|own| own.is_some())
    }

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
        let (shape @ [users, .., antennas], grid) = (layout.shape, &layout.shape[..3]);
        let writer = |path: &Option<PathBuf>, name, row: &[usize], is_complex| {
            let open = |path: &PathBuf| match layout.count {
                Some(count) => {
                    ArrayWriter::with_shape(path, name, &[&[count], row].concat(), is_complex)
                }
                None => ArrayWriter::growing(path, row, is_complex),
            };
            path.as_ref().map(open).transpose()
        };
        let bare = self.llr_out.as_ref().zip(self.llr_format);
        Ok(Writers {
            channels: writer(&self.out, "hhat", &shape, true)?
                .map(|own| own.column_major(layout.order)),
            variances: writer(&self.variance_out, "variance", grid, false)?,
            llrs: writer(
                if bare.is_some() { &None } else { &self.llr_out },
                "llr",
                &[grid, &[layout.bits]].concat(),
                false,
            )?,
            symbols: writer(&self.symbols_out, "symbols", grid, true)?,
            sinr: writer(&self.sinr_out, "sinr", grid, false)?,
            qualities: writer(&self.quality_out, "quality", &[users, 2], false)?,
            noises: writer(&self.noise_out, "noise", &[antennas], false)?,
            surveys: writer(&self.survey_out, "survey", &[users, SURVEY_COLUMNS], false)?,
            plot: self.plot.as_deref().map(PendingFile::new).transpose()?,
            bare: bare
                .map(|(path, format)| BareLlrs::open(path, format, self.llr_scale))
                .transpose()?,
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
    /// Adds the slots from the `first` on. They go round their `grids`, and all slots go round what is `told`.
    pub(super) fn write(
        &mut self,
        first: usize,
        found: &Reception,
        grids: &[PilotGrid],
        told: &[PerSlot],
    ) -> Result<()> {
        let Layout { shape: [users, symbols, width, antennas], bits, order, samples, .. } =
            self.layout;
        if let Some(plot) = self.plot.as_mut().filter(|_| first == 0) {
            plot.write(survey_svg(found, (&grids[0], samples))?.as_bytes())?;
        }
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
        if let Some(bare) = &mut self.bare {
            for (t, llrs) in found.llrs.chunks(found.llrs.len() / found.surveys.len()).enumerate() {
                bare.write(llrs, &grids[t % grids.len()], &told[(first + t) % told.len()])?;
            }
        }
        Ok(())
    }

    /// Puts all files in place together.
    pub(super) fn finish(self) -> Result<()> {
        let Self { channels, variances, llrs, symbols, sinr, qualities, noises, surveys, .. } =
            self;
        let all = [channels, variances, llrs, symbols, sinr, qualities, noises, surveys];
        let mut files = all
            .into_iter()
            .flatten()
            .map(ArrayWriter::close)
            .collect::<qchest_io::Result<Vec<_>>>()?;
        files.extend(self.bare.and_then(BareLlrs::close).into_iter().chain(self.plot));
        Ok(PendingFile::commit_all(files)?)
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
