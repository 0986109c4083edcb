//! `receive`.

mod outputs;
mod summary;

use std::{ops::Range, path::PathBuf};

use anyhow::Result;
use outputs::{Layout, OutputFiles};
use qchest_core::{Complex32, Geometry, SampleSource, internal::check};
use qchest_study::report::write_survey;
use summary::describe;

use crate::{
    Advice, ArrayFiles, Model, OnBadSlot, PilotGrid, Reception, SlotConfig, SlotReceiver,
    cli::{
        blocks::in_blocks,
        console,
        options::{
            InputOptions, RecordingOptions, ToldOptions, check_distinct, check_output, usage,
        },
    },
    internal::PilotFile,
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qchest receive --slots y.npy --pilots x.npy --out h.npy --plot survey.svg
  qchest receive --slots r.mat --pilots x.mat --domain time --bits 2 --array 4x4 --variance-out v.mat --out h.mat
  qchest receive --slots y.npy --pilots x.npy --data mask.npy --modulation qam16 --llr-out llr.npy
  qchest receive --slots air.sigmf-meta --pilots x.npy --fft-size 1024 --prefix 88,72 --first-sample 4000 --carrier 3.5e9 --out h.npy")]
pub(crate) struct Receive {
    /// Files of (T, S, F, N) slots in any unit, or a folder of them
    #[arg(long, visible_aliases = ["y", "observations"], value_name = "FILE", num_args = 1.., required = true)]
    slots: Vec<PathBuf>,
    /// File of (U, S, F) pilots, or (T, U, S, F) for each slot; zero where a user sends no known symbol
    #[arg(long, value_name = "FILE")]
    pilots: PathBuf,
    #[command(flatten)]
    outputs: OutputFiles,
    #[command(flatten)]
    told: ToldOptions,
    #[command(flatten)]
    recording: RecordingOptions,
    #[command(flatten)]
    input: InputOptions,
}

impl Receive {
    /// The settings for slots of so many symbols, and the panel by which the files' antennas are read.
    fn config(&self, symbols: usize) -> Result<(SlotConfig, Option<Geometry>)> {
        let mut config = self.told.config(&self.recording, (&self.slots[0], symbols))?;
        let panel = config.array.filter(|_| config.polarizations == 1);
        if self.input.column_major && panel.is_none() {
            // A panel by columns is its transpose by rows.
            config.array = config
                .array
                .map(|array| Geometry::planar(array.columns(), array.rows()))
                .transpose()?;
        }
        if self.input.skip_nan {
            config.on_bad_slot = OnBadSlot::Skip;
        }
        let mut of_data = self
            .outputs
            .of_data()
            .map(|(flag, _)| flag)
            .chain(self.told.priors.as_ref().map(|_| "--priors"));
        match (config.bits_per_symbol(), of_data.next()) {
            (0, Some(flag)) => Err(usage(format!("{flag} needs the data's --modulation"))),
            (1.., _) if self.told.data.is_none() => {
                Err(usage("--modulation needs the mask of its --data"))
            }
            _ => Ok((config, panel)),
        }
    }

    pub(super) fn run(self) -> Result<()> {
        let (outputs, told) = (&self.outputs, &self.told);
        check_distinct(outputs.all())?;
        if outputs.plot.as_ref().is_some_and(|path| {
            path.extension().is_none_or(|ending| !ending.eq_ignore_ascii_case("svg"))
        }) {
            return Err(usage("the name after --plot must end in .svg"));
        }
        let pilots = PilotFile::open(&self.pilots, told.data.as_deref())?;
        let (pilots, framing) = self.recording.frame(pilots, told.domain(&self.recording))?;
        let (grid, (config, panel)) = (&pilots.first, self.config(pilots.first.symbols())?);
        let of_model =
            config.model.as_ref().and_then(Model::wideband).and_then(|own| own.spacing());
        let (has_hertz, may_skip) =
            (config.spacing.or(of_model).is_some(), config.on_bad_slot == OnBadSlot::Skip);
        let (bits, samples) = (config.bits_per_symbol(), config.samples(grid.subcarriers()));
        let receiver = SlotReceiver::new(config)?;
        let files = self.input.stored_symbols(&self.slots, panel, (grid, framing), true)?;
        let others = [&told.data, &told.priors, &told.model, &told.per_slot]
            .into_iter()
            .flatten()
            .chain([&self.pilots]);
        let inputs =
            || files.counts().map(|(path, _)| path).chain(others.clone().map(|path| &**path));
        outputs.all().try_for_each(|(_, output)| check_output(output, inputs()))?;

        let (count, antennas) =
            (files.count() / grid.symbols(), files.width() / grid.subcarriers());
        check::length(
            "the number of slots that have pilots",
            count,
            pilots.count().unwrap_or(count),
        )?;
        receiver.check_count(count)?;
        if let noises @ 2.. = told.flags.noise_variance.len() {
            check::length(
                "the number of noise variances (one, or one for each antenna)",
                antennas,
                noises,
            )?;
        }
        let priors = told.priors.as_ref().map(|path| pilots.read_priors(path, count, bits));
        let (priors, width) =
            (priors.transpose()?.unwrap_or_default(), grid.symbols() * files.width());
        let mut writers = outputs.open(Layout {
            shape: [count, grid.users(), grid.symbols(), pilots.band.len(), antennas],
            bits,
            band: pilots.band.clone(),
            subcarriers: grid.subcarriers(),
            order: panel.filter(|_| self.input.column_major),
        })?;
        let (mut advice, mut done, mut summary) = (Vec::new(), 0, String::new());
        in_blocks(
            "receiving",
            [count, grid.users() * width],
            |rows, progress| {
                let (values, grids) = read((&files, &pilots), rows.clone(), may_skip)?;
                let each = priors.len() / count;
                let priors = &priors[rows.start * each..rows.end * each];
                Ok(receiver.receive_from(
                    rows.start,
                    (&values, width),
                    (&grids, priors),
                    progress,
                )?)
            },
            |found: &Reception| {
                if let (0, Some(first)) = (done, found.surveys.first()) {
                    summary = describe(first, has_hertz);
                    outputs
                        .plot
                        .iter()
                        .try_for_each(|path| write_survey(found, (grid, samples), path))?;
                }
                Advice::gather(&mut advice, found.advice.as_slice(), done, count);
                done += found.surveys.len();
                writers.write(found)
            },
        )?;
        writers.finish()?;
        console::advise(&advice);
        let written: Vec<_> = outputs.all().map(|(_, path)| path.display().to_string()).collect();
        let written = if written.is_empty() {
            "nothing; --out keeps the channels".into()
        } else {
            written.join(", ")
        };
        console::say(format!(
            "{summary}received {count} slot(s) on {antennas} antenna(s), and wrote {written}"
        ))
    }
}

/// Some slots' values and pilots. If it `may_skip` those that hold a NaN, they are all NaN, which the receiver then skips.
fn read(
    (files, pilots): (&ArrayFiles, &PilotFile),
    slots: Range<usize>,
    may_skip: bool,
) -> crate::Result<(Vec<Complex32>, Vec<PilotGrid>)> {
    let symbols = pilots.first.symbols();
    let read = |slots: Range<usize>| -> crate::Result<_> {
        Ok((
            files.load(slots.start * symbols..slots.end * symbols, &())?.into_vec(),
            pilots.read(slots)?,
        ))
    };
    read(slots.clone()).or_else(|_| {
        let (mut values, mut grids) = (Vec::new(), Vec::new());
        for t in slots {
            let (own, grid) = match read(t..t + 1) {
                Err(error) if error.is_of_nan() && may_skip => {
                    (vec![f32::NAN.into(); symbols * files.width()], vec![pilots.first.clone()])
                }
                Err(error) => {
                    return Err(crate::Error::from(qchest_core::Error::Unreadable(
                        error.to_string(),
                    ))
                    .in_slot(t));
                }
                Ok(found) => found,
            };
            values.extend(own);
            grids.extend(grid);
        }
        Ok((values, grids))
    })
}
