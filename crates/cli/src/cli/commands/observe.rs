//! `observe`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use qchest_core::{Geometry, SampleSource, Seed, internal::stream::Joined};
use qchest_io::{ArrayWriter, Selection};
use qchest_quant::{Bits, Gaussian};

use crate::{
    Advice, ArrayFiles, Model, Station,
    cli::{
        blocks::in_blocks,
        console::{self, Bar},
        options::{
            ArrayOptions, InputOptions, ReceiverOptions, Snr, StationOptions, check_output, usage,
        },
    },
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qchest observe --channels h.npy --bits 2 --snr 10 --out r.npy
  qchest observe --channels h.mat --bits 1 --snr -5 --pilots 4 --out r.mat
  qchest observe --channels h.npy --users 8 --bits 2 --snr 10 --out r.npy
  qchest observe --channels wide.npy --subcarriers 64 --pilot-grid grid.npy --bits 2 --snr 10 --out r.npy")]
pub(crate) struct Observe {
    /// Files of channels, or a folder of them
    #[arg(long, value_name = "FILE", num_args = 1.., required = true)]
    channels: Vec<PathBuf>,
    /// Resolution: 1 to 16, or inf; or a list with each antenna's, which is repeated if it is shorter
    #[arg(long, value_name = "B", value_delimiter = ',', required_unless_present_any = ["labels", "antenna_bits"])]
    bits: Vec<Bits>,
    /// Signal-to-noise ratio
    #[arg(long, value_name = "DB", allow_hyphen_values = true, required_unless_present_any = ["snr_file", "noise_covariance"])]
    snr: Option<f64>,
    /// Channel power per antenna that the SNR refers to [default: the file's mean]
    #[arg(long)]
    power: Option<f64>,
    /// Take that power, and the number of antennas, from this model
    #[arg(long, value_name = "FILE", conflicts_with = "power")]
    model: Option<PathBuf>,
    /// File of the (T, D, U) symbols that the users send after their pilots; observations are then (T, P + D, N)
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,
    /// Seed of the noise
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// File to write: .npy, .mat or .csv
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    receiver: ReceiverOptions,
    #[command(flatten)]
    station: StationOptions,
    #[command(flatten)]
    array: ArrayOptions,
    #[command(flatten)]
    input: InputOptions,
}

impl Observe {
    pub(super) fn run(self) -> Result<()> {
        check_output(
            &self.out,
            self.model.iter().chain(&self.channels).chain(&self.data).chain(self.station.paths()),
        )?;
        ArrayWriter::check(&self.out)?;
        let model = self.model.as_deref().map(Model::load).transpose()?;
        let array = self.array.or_of_model(model.as_ref().map(Model::geometry))?;

        let design = self.receiver.design(model.as_ref())?;
        let snrs = self.snr.map(Snr::Db);
        let extras = |subcarriers| {
            self.station.design(&self.receiver, snrs.as_slice(), (subcarriers, model.as_ref()))
        };
        let files = match self.station.subcarriers(model.as_ref())? {
            Some(subcarriers) => {
                self.input.wideband_channels(&self.channels, array, subcarriers)?
            }
            None => self.input.channels_of_users(
                &self.channels,
                array,
                extras(None)?.channels_per_row() > 1,
            )?,
        };
        let (mut extras, files) = (extras(files.subcarriers())?, files.with_zero_rows());
        let antennas = files.width() / files.subcarriers().unwrap_or(1);
        let bits = self.station.settle_bits((&self.receiver, &self.bits), &mut extras, antennas)?;
        if extras.observation_matrix.is_some() && model.is_none() {
            extras.control_gain_for(Some(
                &Gaussian::fit_source(&files, &Bar::new("reading"))?.into(),
            ));
        }
        check_output(&self.out, files.paths())?;
        files.check_station(&extras)?;
        let users = extras.user_count();
        console::advise(&Advice::on_leftover(files.count(), extras.channels_per_row())?);
        let channels = Joined { source: &files, each: extras.channels_per_row() };
        let power = self.power.or(model.as_ref().map(Model::power)).unwrap_or(files.power());
        let station = Station::or_plain(&design, &extras, bits, self.snr, power)?;
        let count = channels.count();
        station.conditions().check(count, users)?;
        let data = self.data.as_ref().map(|path| symbols(path, count, users)).transpose()?;
        let data = data.as_ref().map(|files| Joined { source: files, each: files.count() / count });
        let shape = match &data {
            Some(data) => vec![count, station.pilots() + data.each, antennas],
            None => [vec![count], station.observation_shape(antennas)].concat(),
        };
        let mut writer = ArrayWriter::with_shape(&self.out, "r", &shape, true)?
            .column_major(self.input.output_order(array, &extras)?);
        in_blocks(
            "observing",
            [count, channels.width().max(shape[1..].iter().product())],
            |rows, progress| {
                let conditions = station.conditions().of_rows(rows.clone(), users);
                let (block, first, seed) =
                    (channels.read(rows.clone())?, rows.start, Seed::new(self.seed));
                Ok(match &data {
                    Some(data) => station.observe_with_data(
                        &block,
                        &data.read(rows)?,
                        conditions,
                        first,
                        seed,
                        progress,
                    )?,
                    None => station.observe(&block, conditions, first, seed, progress)?,
                })
            },
            |rows| Ok(writer.write(rows)?),
        )?;
        writer.finish()?;
        let sent = match shape[..] {
            [_, symbols, samples, _] => format!("{symbols} symbol(s) of {samples} samples"),
            _ if let Some(data) = data => {
                format!("{} pilot(s) and {} symbol(s)", station.pilots(), data.each)
            }
            _ if let Some(count) = extras.snapshots => {
                format!("{count} snapshot(s) of {} pilot(s)", station.pilots())
            }
            _ => format!("{} pilot(s)", station.pilots()),
        };
        let antennas = station.outputs(antennas);
        let snr = match (self.snr, &extras.snrs_db) {
            (Some(snr_db), _) => format!("{snr_db} dB"),
            (None, Some(_)) => "an SNR for each".into(),
            (None, None) => "the given noise".into(),
        };
        let bits =
            if extras.antenna_bits.is_some() { format!("from {bits}") } else { bits.to_string() };
        let users = if users > 1 { format!("{users} users, ") } else { String::new() };
        console::say(format!(
            "wrote {count} observations ({users}{antennas} antennas, {sent}, {bits} bit(s), {snr} at a channel power of {power:.4e}) to {}",
            self.out.display()
        ))
    }
}

/// The data of so many `rows` and `users`, with all users' symbols of one moment in a row of the files.
fn symbols(path: &Path, rows: usize, users: usize) -> Result<ArrayFiles> {
    let selection = Selection::default().array(Geometry::linear(users)?);
    let with_axes = |last: usize| (0..last).fold(selection.clone(), Selection::sample_axis);
    let open = |selection: Selection| ArrayFiles::open(&[path], &selection, &Bar::new("reading"));
    let files =
        open(with_axes(2).antenna_axis(2)).or_else(|error| open(with_axes(2)).or(Err(error)))?;
    if files.count() < rows || files.count() != rows * files.group().unwrap_or(1) {
        let reason =
            format!("{}: the data must be ({rows} rows, symbols, {users} users)", path.display());
        return Err(usage(reason));
    }
    Ok(files)
}
