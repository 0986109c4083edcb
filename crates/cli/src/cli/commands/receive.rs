//! `receive`.

use std::{fmt::Write, ops::Range, path::PathBuf};

use anyhow::Result;
use qchest_core::{
    Geometry, SampleSource, Samples,
    internal::{check, stream::Joined},
};
use qchest_io::ArrayWriter;
use qchest_quant::{Bits, Method};
use qchest_study::report::write_survey;

use crate::{
    Advice, Domain, Effort, Model, Modulation, Reception, SlotConfig, SlotReceiver, Survey,
    UserSurvey,
    cli::{
        blocks::in_blocks,
        console,
        options::{
            InputOptions, RecordingOptions, check_distinct, check_output, domain, effort, method,
            modulation, usage,
        },
    },
    internal::PilotFile,
};

/// What `--survey-out` has for each user.
const SURVEY_COLUMNS: usize = 7;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qchest receive --slots y.npy --pilots x.npy --out h.npy --plot survey.svg
  qchest receive --slots r.mat --pilots x.mat --domain time --bits 2 --array 4x4 --variance-out v.mat --out h.mat
  qchest receive --slots y.npy --pilots x.npy --data mask.npy --modulation qam16 --llr-out llr.npy
  qchest receive --slots air.sigmf-meta --pilots x.npy --fft-size 1024 --prefix 88,72 --first-sample 4000 --out h.npy")]
pub(crate) struct Receive {
    /// Files of (T, S, F, N) slots in any unit, or a folder of them
    #[arg(long, visible_aliases = ["y", "observations"], value_name = "FILE", num_args = 1.., required = true)]
    slots: Vec<PathBuf>,
    /// File of (U, S, F) pilots, or (T, U, S, F) for each slot; zero where a user sends no known symbol
    #[arg(long, value_name = "FILE")]
    pilots: PathBuf,
    /// File for the (T, U, S, F, N) channels: .npy, .mat or .csv
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// File for their (T, U, S, F) expected squared errors
    #[arg(long, value_name = "FILE")]
    variance_out: Option<PathBuf>,
    /// File for the data's (T, U, S, F, B) LLRs, log P(1)/P(0); B is the most bits in a symbol
    #[arg(long, value_name = "FILE", requires = "modulation")]
    llr_out: Option<PathBuf>,
    /// File for the (T, N) variances of noise and interference
    #[arg(long, value_name = "FILE")]
    noise_out: Option<PathBuf>,
    /// File for the (T, U, 7) survey: power, delay, first and last delay, frequency offset, Doppler shift, and the slot's misfit
    #[arg(long, value_name = "FILE")]
    survey_out: Option<PathBuf>,
    /// SVG file for a picture of what the first slot's survey found
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "survey.svg")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    told: ToldOptions,
    #[command(flatten)]
    recording: RecordingOptions,
    #[command(flatten)]
    input: InputOptions,
}

#[derive(clap::Args)]
#[command(next_help_heading = "What you may tell it")]
struct ToldOptions {
    /// A calibrated line such as 8, or a panel such as 4x4 [default: nothing is assumed]
    #[arg(long, value_name = "ROWSxCOLUMNS")]
    array: Option<Geometry>,
    /// 2 if the slots have all of the array's antennas in one polarisation, and then all in the other
    #[arg(long, value_name = "COUNT", default_value_t = 1)]
    polarizations: usize,
    /// What the values are [default: frequency, and time with --fft-size]
    #[arg(long, value_parser = domain())]
    domain: Option<Domain>,
    /// Resolution of uniform ADCs: 1 to 16, or inf
    #[arg(long, value_name = "B", default_value = "inf")]
    bits: Bits,
    /// File of a (U, S, F) mask of where users send data
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,
    /// That of the data, which then serves as further pilots: one, or one for each user
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = modulation(), requires = "data")]
    modulation: Vec<Modulation>,
    /// File of a decoder's LLRs of the data's bits, in the shape of --llr-out
    #[arg(long, value_name = "FILE", requires = "modulation")]
    priors: Option<PathBuf>,
    /// A site's wideband model, beside the built-in one
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    /// Variance of noise and interference: one, or one for each antenna
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    noise_variance: Vec<f32>,
    /// Largest Doppler shift: one, or one for each user
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    doppler: Vec<f64>,
    /// Frequency offset: one, or one for each user
    #[arg(long, value_name = "LIST", value_delimiter = ',', allow_hyphen_values = true)]
    frequency_offset: Vec<f64>,
    /// First and last delay in samples: one pair, or one for each user
    #[arg(long, value_name = "LIST", value_delimiter = ',', allow_hyphen_values = true)]
    delay_range: Vec<f64>,
    /// Spacing of the subcarriers; without it, frequencies count in spacings
    #[arg(long, value_name = "HZ")]
    spacing: Option<f64>,
    /// Behind ADCs, the whole loop or its first pass
    #[arg(long, default_value = "ep", value_parser = method())]
    method: Method,
    /// How far each slot is taken
    #[arg(long, default_value = "best", value_parser = effort())]
    effort: Effort,
}

impl ToldOptions {
    fn config(&self, recording: &RecordingOptions) -> Result<SlotConfig> {
        let (ranges, []) = self.delay_range.as_chunks() else {
            return Err(usage("--delay-range takes pairs of delays, such as -2,40"));
        };
        let mut config = SlotConfig::default();
        config.model = self.model.as_ref().map(Model::load).transpose()?;
        config.array = self.array.or(config.model.as_ref().map(Model::geometry));
        (config.polarizations, config.domain, config.bits, config.method) = (
            self.polarizations,
            recording.domain(self.domain, Domain::Frequency)?,
            self.bits,
            self.method,
        );
        (config.spacing, config.prefix) = (self.spacing, recording.usual_prefix());
        (config.noise_variances, config.delay_ranges) =
            (self.noise_variance.clone(), ranges.into());
        (config.dopplers, config.frequency_offsets) =
            (self.doppler.clone(), self.frequency_offset.clone());
        (config.modulations, config.effort) = (self.modulation.clone(), self.effort);
        Ok(config)
    }
}

impl Receive {
    /// Each with its flag.
    fn outputs(&self) -> impl Iterator<Item = (&'static str, &PathBuf)> {
        let flags =
            ["--out", "--variance-out", "--llr-out", "--noise-out", "--survey-out", "--plot"];
        let paths = [
            &self.out,
            &self.variance_out,
            &self.llr_out,
            &self.noise_out,
            &self.survey_out,
            &self.plot,
        ];
        flags.into_iter().zip(paths).filter_map(|(flag, path)| Some((flag, path.as_ref()?)))
    }

    pub(super) fn run(self) -> Result<()> {
        check_distinct(self.outputs())?;
        if self.plot.as_ref().is_some_and(|path| {
            path.extension().is_none_or(|ending| !ending.eq_ignore_ascii_case("svg"))
        }) {
            return Err(usage("the name after --plot must end in .svg"));
        }
        let mut config = self.told.config(&self.recording)?;
        let panel = config.array.filter(|_| config.polarizations == 1);
        if self.input.column_major && panel.is_none() {
            // A panel by columns is its transpose by rows.
            config.array = config
                .array
                .map(|array| Geometry::planar(array.columns(), array.rows()))
                .transpose()?;
        }
        let has_hertz = config.spacing.is_some()
            || config
                .model
                .as_ref()
                .and_then(Model::wideband)
                .is_some_and(|own| own.spacing().is_some());
        let bits = config.bits_per_symbol();
        let receiver = SlotReceiver::new(config)?;
        let (pilots, framing) =
            self.recording.frame(PilotFile::open(&self.pilots, self.told.data.as_deref())?)?;
        let files = self.input.stored_symbols(&self.slots, panel, (&pilots.first, framing))?;
        let inputs = || {
            files.counts().map(|(path, _)| path).chain(
                [&self.pilots]
                    .into_iter()
                    .chain(&self.told.data)
                    .chain(&self.told.priors)
                    .chain(&self.told.model)
                    .map(|path| &**path),
            )
        };
        self.outputs().try_for_each(|(_, output)| check_output(output, inputs()))?;

        let slots = Joined { source: &files, each: pilots.first.symbols() };
        let (count, grid) = (slots.count(), &pilots.first);
        let shape = [
            count,
            grid.users(),
            grid.symbols(),
            pilots.band.len(),
            files.width() / grid.subcarriers(),
        ];
        check::length(
            "the number of slots that have pilots",
            count,
            pilots.count().unwrap_or(count),
        )?;
        if self.told.noise_variance.len() > 1 {
            check::length(
                "the number of noise variances (one, or one for each antenna)",
                shape[4],
                self.told.noise_variance.len(),
            )?;
        }
        let priors = self
            .told
            .priors
            .as_ref()
            .map(|path| pilots.read_priors(path, count, bits))
            .transpose()?
            .unwrap_or_default();
        let writer = |path: &Option<PathBuf>, name, shape: &[usize], is_complex| {
            path.as_ref()
                .map(|path| ArrayWriter::with_shape(path, name, shape, is_complex))
                .transpose()
        };
        let order = panel.filter(|_| self.input.column_major);
        let mut channels =
            writer(&self.out, "hhat", &shape, true)?.map(|writer| writer.column_major(order));
        let mut variances = writer(&self.variance_out, "variance", &shape[..4], false)?;
        let mut llrs = writer(&self.llr_out, "llr", &[&shape[..4], &[bits]].concat(), false)?;
        let mut noises = writer(&self.noise_out, "noise", &[count, shape[4]], false)?;
        let mut surveys =
            writer(&self.survey_out, "survey", &[count, shape[1], SURVEY_COLUMNS], false)?;
        let (mut advice, mut done, mut summary) = (Vec::new(), 0, String::new());
        in_blocks(
            "receiving",
            [count, shape[1] * slots.width()],
            |rows, progress| {
                let block = slots.read(rows.clone()).map_err(|error| {
                    first_unreadable(&slots, rows.clone()).unwrap_or(error.into())
                })?;
                let each = priors.len() / count;
                let priors = &priors[rows.start * each..rows.end * each];
                Ok(receiver.receive_from(
                    rows.start,
                    (block.as_slice(), block.width()),
                    (&pilots.read(rows)?, priors),
                    progress,
                )?)
            },
            |found: &Reception| {
                if let (0, Some(first)) = (done, found.surveys.first()) {
                    summary = describe(first, has_hertz);
                    self.plot.iter().try_for_each(|path| write_survey(found, grid, path))?;
                }
                Advice::gather(&mut advice, found.advice.as_slice(), done, count);
                done += found.surveys.len();
                let of_antennas = |survey: &Survey| -> Vec<f32> {
                    (0..shape[4])
                        .map(|n| {
                            survey.noise_variances
                                [order.map_or(n, |panel| panel.row_major_index(n))]
                        })
                        .collect()
                };
                let of_users = |survey: &Survey| -> Vec<f32> {
                    survey.users.iter().flat_map(|user| columns(user, survey.misfit)).collect()
                };
                for survey in &found.surveys {
                    noises
                        .iter_mut()
                        .try_for_each(|writer| writer.write_real(&of_antennas(survey)))?;
                    surveys
                        .iter_mut()
                        .try_for_each(|writer| writer.write_real(&of_users(survey)))?;
                }
                // Guard carriers that the pilots' file does not have are not written.
                let (band, subcarriers) = (&pilots.band, grid.subcarriers());
                variances.iter_mut().try_for_each(|writer| {
                    writer.write_real(&cropped(&found.variances, subcarriers, band, 1))
                })?;
                llrs.iter_mut().try_for_each(|writer| {
                    writer.write_real(&cropped(&found.llrs, subcarriers, band, bits))
                })?;
                if let Some(writer) = &mut channels {
                    let values = cropped(found.channels.as_slice(), subcarriers, band, shape[4]);
                    writer.write(&Samples::new(values, shape[1..].iter().product())?)?;
                }
                Ok(())
            },
        )?;
        [channels, variances, llrs, noises, surveys]
            .into_iter()
            .flatten()
            .try_for_each(ArrayWriter::finish)?;
        console::advise(&advice);
        let written: Vec<_> = self.outputs().map(|(_, path)| path.display().to_string()).collect();
        let written = if written.is_empty() {
            "nothing; --out keeps the channels".into()
        } else {
            written.join(", ")
        };
        console::say(format!(
            "{summary}received {count} slot(s) on {} antenna(s), and wrote {written}",
            shape[4]
        ))
    }
}

/// A `band` of symbols that have so many subcarriers, with so many values on `each`.
fn cropped<T: Copy>(values: &[T], subcarriers: usize, band: &Range<usize>, each: usize) -> Vec<T> {
    values
        .chunks_exact(subcarriers * each)
        .flat_map(|symbol| &symbol[band.start * each..band.end * each])
        .copied()
        .collect()
}

/// The error of the first of these slots that cannot be read.
fn first_unreadable(slots: &dyn SampleSource, mut rows: Range<usize>) -> Option<crate::Error> {
    rows.find_map(|t| Some(crate::Error::from(slots.read(t..t + 1).err()?).in_slot(t)))
}

fn columns(user: &UserSurvey, misfit: f32) -> [f32; SURVEY_COLUMNS] {
    let [first, last] = user.delay_range;
    [user.power, user.delay, first, last, user.frequency_offset, user.doppler, misfit]
}

/// A slot's survey as a table.
fn describe(survey: &Survey, has_hertz: bool) -> String {
    let noise = survey.noise_variances.iter().sum::<f32>() / survey.noise_variances.len() as f32;
    let (unit, digits) = if has_hertz { ("Hz", 0) } else { ("spacings", 4) };
    let mut text = format!(
        "slot 0: noise and interference {noise:.3e}, misfit {:.2}\nuser  SINR (dB)  delay (samples)  from      to  offset and Doppler ({unit})\n",
        survey.misfit
    );
    for (index, user) in survey.users.iter().enumerate() {
        let [power, delay, first, last, offset, doppler, _] = columns(user, 0.0);
        let ratio = 10.0 * (power.max(f32::MIN_POSITIVE) / noise.max(f32::MIN_POSITIVE)).log10();
        // Writing to a string cannot fail.
        let _ = writeln!(
            text,
            "{index:4} {ratio:10.1} {delay:16.1} {first:5.1} {last:7.1} {offset:7.digits$} {doppler:11.digits$}{}",
            if user.active { "" } else { "  (silent)" }
        );
    }
    text
}
