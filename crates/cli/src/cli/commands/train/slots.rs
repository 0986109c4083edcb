//! `train` on OFDM slots.

use std::path::PathBuf;

use anyhow::Result;
use qchest_core::internal::stream::Joined;

use super::Train;
use crate::{
    Domain, PilotGrid, SlotConfig, SlotSet, Station, StationDesign, Trained, Trainer,
    cli::{
        console::Bar,
        decoded::Decoded,
        options::{GridOptions, InputOptions, RecordingOptions, check_output, domain, usage},
    },
};

#[derive(clap::Args)]
#[command(next_help_heading = "Wideband")]
pub(super) struct SiteOptions {
    /// File of the slots' (U, S, F) pilots, or (T, U, S, F) for each [default: one Zadoff-Chu symbol]
    #[arg(long, value_name = "FILE", requires = "observations")]
    pilot_grid: Option<PathBuf>,
    /// Number of users who share that symbol
    #[arg(long, value_name = "U", requires = "observations", conflicts_with = "pilot_grid")]
    users: Option<usize>,
    /// What the slots' values are [default: time, as `observe` writes them]
    #[arg(long, requires = "observations", value_parser = domain())]
    domain: Option<Domain>,
    /// Variance of the slots' noise, in place of --snr [default: found in each slot]
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        requires = "observations",
        conflicts_with = "snr"
    )]
    noise_variance: Vec<f32>,
    /// File that holds the training until it ends; the same command goes on from it
    #[arg(long, value_name = "FILE")]
    pub(super) checkpoint: Option<PathBuf>,
    #[command(flatten)]
    recording: RecordingOptions,
    #[command(flatten)]
    grids: GridOptions,
}

impl SiteOptions {
    /// Whether any is about slots.
    pub(super) fn describe_slots(&self) -> bool {
        self.pilot_grid.is_some()
            || self.users.is_some()
            || self.domain.is_some()
            || !self.noise_variance.is_empty()
            || self.recording.usual_prefix().is_some()
    }
}

impl Train {
    /// With --snr the slots are a station's observations. Without it they are received as `receive` does.
    pub(super) fn fit_slots(&self, mut trainer: Trainer) -> Result<Trained> {
        let SiteOptions { pilot_grid, users, domain, noise_variance, recording, grids, .. } =
            &self.site;
        let domain = recording.domain(*domain, Domain::Time);
        let (pilots, framing) = pilot_grid
            .as_deref()
            .map(|path| recording.frame(grids.open(path, None)?, domain))
            .transpose()?
            .unzip();
        if pilots.is_none() && recording.fft_size.is_some() {
            return Err(usage("--fft-size needs the slots' --pilot-grid"));
        }
        let grid = match (&pilots, self.band.subcarriers) {
            (Some(pilots), _) => pilots.first.clone(),
            (None, Some(subcarriers)) => PilotGrid::zadoff_chu(users.unwrap_or(1), subcarriers)?,
            (None, None) => {
                return Err(usage(
                    "give the slots' --pilot-grid, or --subcarriers for one Zadoff-Chu symbol",
                ));
            }
        };
        let selection =
            grids.ordered(self.input.of_symbols(trainer.array, &grid, framing.flatten())?);
        let files = InputOptions::stored_symbols(&self.observations, &selection, &grid)?;
        check_output(&self.out, files.counts().map(|(path, _)| path).chain(pilot_grid.as_deref()))?;
        trainer.description =
            Some(format!("slots from {}", crate::internal::names(&self.observations)));
        let fit = |set: SlotSet| -> Result<Trained> {
            let set = match &pilots {
                Some(pilots) => set.with_file(pilots)?,
                None => set,
            };
            Ok(trainer.clone().progress(&Bar::new("training")).fit_slots(&set)?)
        };
        let snr_db = match (&self.snr[..], domain) {
            ([], _) => {
                let mut config = SlotConfig::default();
                (config.domain, config.prefix) = (domain, recording.usual_prefix());
                (config.bits, config.fft_size) =
                    (self.bits.unwrap_or(config.bits), recording.fft_size);
                config.noise_variances = noise_variance.clone();
                return fit(SlotSet::new(
                    &Joined { source: &files, each: grid.symbols() },
                    &[grid],
                    config,
                )?);
            }
            (&[snr_db], Domain::Time) => snr_db,
            ([_], _) => {
                return Err(usage(
                    "--snr is for samples in time; for resource grids give --noise-variance, or neither",
                ));
            }
            _ => return Err(usage("slots take one --snr; leave it out if it varies")),
        };
        let (receiver, bits, mut design) =
            (self.receiver.design(None)?, self.receiver.bits(self.bits)?, StationDesign::default());
        design.grid = Some(grid);
        let mut station =
            Station::new(&receiver, &design, bits, Some(snr_db), self.power.unwrap_or(1.0))?;
        let symbols = station.design().grid.as_ref().map_or(1, |grid| grid.symbols());
        let slots = Decoded::new(files, symbols, &mut station)?;
        if self.power.is_none() {
            station.infer_power(&slots.sample()?)?;
        }
        fit(SlotSet::of_station(&slots, &station)?)
    }
}
