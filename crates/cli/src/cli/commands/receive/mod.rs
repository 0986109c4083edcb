//! `receive`.

mod bare;
mod outputs;
mod pipes;
mod slots;
mod summary;

use std::path::PathBuf;

use anyhow::Result;
use outputs::{Layout, OutputFiles};
use pipes::{Pipes, is_pipe};
use qchest_core::{Geometry, SampleSource, internal::check};
use qchest_io::Selection;
use slots::Job;
use summary::describe;

use crate::{
    Advice, ArrayFiles, Model, OnBadSlot, PilotGrid, Reception, SlotConfig, SlotReceiver,
    cli::{
        console,
        options::{GridOptions, InputOptions, RecordingOptions, ToldOptions, check_output, usage},
    },
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qchest receive --slots y.npy --pilots x.npy --out h.npy --plot survey.svg
  qchest receive --slots r.mat --pilots x.mat --domain time --bits 2 --array 4x4 --variance-out v.mat --out h.mat
  qchest receive --slots y.npy --pilots x.npy --data mask.npy --modulation qam16 --llr-out llr.npy
  qchest receive --slots air.sigmf-meta --pilots x.npy --fft-size 1024 --prefix 88,72 --first-sample 4000 --carrier 3.5e9 --out h.npy
  radio | qchest receive --slots - --raw ci16_le --antennas 4 --fft-size 1024 --prefix 88,72 --pilots x.npy --data mask.npy --modulation qpsk --effort fast --llr-format i8 | decoder")]
pub(crate) struct Receive {
    /// Files of (T, S, F, N) slots in any unit, or a folder of them; with --raw, also a named pipe or - for standard input
    #[arg(long, visible_aliases = ["y", "observations"], value_name = "FILE", num_args = 1.., required = true)]
    slots: Vec<PathBuf>,
    /// File of (U, S, F) pilots, or (T, U, S, F) for each slot; zero where a user sends no known symbol
    #[arg(long, value_name = "FILE")]
    pilots: PathBuf,
    /// Those that take turns in raw samples. So many raw files or pipes are one antenna each. Unlike --array, it assumes no calibration
    #[arg(long, value_name = "N")]
    antennas: Option<usize>,
    #[command(flatten)]
    outputs: OutputFiles,
    #[command(flatten)]
    told: ToldOptions,
    #[command(flatten)]
    recording: RecordingOptions,
    #[command(flatten)]
    grids: GridOptions,
    #[command(flatten)]
    input: InputOptions,
}

impl Receive {
    /// The settings for slots of so many symbols, and the panel by which the files' antennas are read.
    fn config(&self, symbols: usize) -> Result<(SlotConfig, Option<Geometry>)> {
        let mut config = self.told.config(&self.recording, (&self.slots[0], symbols))?;
        let panel = config.array.filter(|_| config.polarizations == 1);
        if let Some((array, given)) = config.array.zip(self.antennas) {
            check::length(
                "--antennas, beside the array,",
                array.antennas() * config.polarizations,
                given,
            )?;
        }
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

    /// The files, unless the slots come from pipes.
    fn open_files(&self, selection: &Selection, grid: &PilotGrid) -> Result<Option<ArrayFiles>> {
        let are_antennas =
            self.input.is_raw() && self.slots.len() > 1 && self.antennas == Some(self.slots.len());
        if are_antennas {
            console::note("each raw file is taken for one antenna");
        }
        match (self.slots.iter().any(|path| is_pipe(path)), are_antennas) {
            (true, _) if self.told.priors.is_some() => Err(usage("--priors needs slots in files")),
            (true, _) => Ok(None),
            (_, true) => InputOptions::stored_symbols(
                &self.slots[..1],
                &selection.clone().beside(&self.slots[1..]),
                grid,
            )
            .map(Some),
            _ => InputOptions::stored_symbols(&self.slots, selection, grid).map(Some),
        }
    }

    pub(super) fn run(mut self) -> Result<()> {
        self.outputs.settle()?;
        let (outputs, told) = (&self.outputs, &self.told);
        let pilots = self.grids.open(
            &self.pilots,
            told.data.as_deref().map(|path| (path, told.data_variable.as_deref())),
        )?;
        let (pilots, framing) = self.recording.frame(pilots, told.domain(&self.recording))?;
        let (grid, (config, panel)) = (&pilots.first, self.config(pilots.first.symbols())?);
        let array = panel.or(self.antennas.map(Geometry::linear).transpose()?);
        // A slot with a NaN keeps its place.
        let selection =
            self.grids.ordered(self.input.of_symbols(array, grid, framing)?).skip_nan(false);
        let of_model =
            config.model.as_ref().and_then(Model::wideband).and_then(|own| own.spacing());
        let (has_hertz, bits) = (config.spacing.or(of_model).is_some(), config.bits_per_symbol());
        let settings = if config.each_slot.is_empty() {
            vec![config.per_slot()]
        } else {
            config.each_slot.clone()
        };
        let (samples, may_skip) =
            (config.samples(grid.subcarriers()), config.on_bad_slot == OnBadSlot::Skip);
        let job = Job {
            receiver: SlotReceiver::new(config)?,
            pilots: &pilots,
            may_skip,
            gives_all: outputs.needs_all(),
        };

        let files = self.open_files(&selection, grid)?;
        let others = [&told.data, &told.priors, &told.model, &told.per_slot]
            .into_iter()
            .flatten()
            .chain([&self.pilots])
            .chain(&self.slots);
        let inputs = || {
            files
                .iter()
                .flat_map(ArrayFiles::counts)
                .map(|(path, _)| path)
                .chain(others.clone().map(|path| &**path))
        };
        outputs.files().try_for_each(|output| check_output(output, inputs()))?;
        let count = files.as_ref().map(|own| own.count() / grid.symbols());
        // A pipe without its antennas gives an error in place of its first slot.
        let antennas = files
            .as_ref()
            .map(|own| own.width() / grid.subcarriers())
            .or(array.map(|own| own.antennas()))
            .unwrap_or(1);
        if let Some(count) = count {
            check::length(
                "the number of slots that have pilots",
                count,
                pilots.count().unwrap_or(count),
            )?;
            job.receiver.check_count(count)?;
        }
        if let noises @ 2.. = told.flags.noise_variance.len() {
            check::length(
                "the number of noise variances (one, or one for each antenna)",
                antennas,
                noises,
            )?;
        }
        let priors = told
            .priors
            .as_ref()
            .zip(count)
            .map(|(path, count)| pilots.read_priors(path, count, bits))
            .transpose()?;

        let mut writers = outputs.open(Layout {
            count,
            shape: [grid.users(), grid.symbols(), pilots.band.len(), antennas],
            bits,
            band: pilots.band.clone(),
            subcarriers: grid.subcarriers(),
            samples,
            order: panel.filter(|_| self.input.column_major),
        })?;
        let (mut advice, mut done, mut summary) = (Vec::new(), 0, String::new());
        let write = |found: &Reception, grids: &[PilotGrid]| {
            if let (0, Some(first)) = (done, found.surveys.first()) {
                summary = describe(first, has_hertz);
            }
            let (first, known) = (done, advice.len());
            done += found.surveys.len();
            Advice::gather(&mut advice, found.advice.as_slice(), first, done);
            // A stream may never end, so it warns at once too.
            console::advise(advice[known..].iter().filter(|_| count.is_none()));
            writers.write(first, found, grids, &settings)
        };
        let outcome = match &files {
            Some(files) => job.run_on_files(files, &priors.unwrap_or_default(), write),
            None => job
                .run_on_pipes(&Pipes::start(self.slots.clone(), selection, grid.symbols()), write),
        };
        if outcome.as_ref().is_err_and(|error| error.is::<bare::Closed>()) {
            return Ok(());
        }
        outcome?;
        writers.finish()?;
        console::advise(
            advice
                .iter()
                .filter(|own| count.is_some() || matches!(own, Advice::BadSlots { bad: 2.., .. })),
        );
        self.report(format!("{summary}received {done} slot(s) on {antennas} antenna(s)"))
    }

    fn report(&self, received: String) -> Result<()> {
        let written =
            Vec::from_iter(self.outputs.all().map(|(_, path)| path.display().to_string()));
        let written = if written.is_empty() {
            "nothing; --out keeps the channels".into()
        } else {
            written.join(", ")
        };
        let text = format!("{received}, and wrote {written}");
        if self.outputs.uses_standard_output() {
            console::say_aside(text);
            return Ok(());
        }
        console::say(text)
    }
}
