//! What `receive` may be told.

use std::path::{Path, PathBuf};

use anyhow::Result;
use qchest_core::{Geometry, internal::check};
use qchest_io::ArrayFile;
use qchest_quant::{Bits, Method};

use super::{
    RecordingOptions,
    band::{domain, effort, on_bad_slot},
    method,
    per_slot::SlotFlags,
    usage,
};
use crate::{Domain, Effort, Model, OnBadSlot, SlotConfig};

#[derive(clap::Args)]
#[command(next_help_heading = "What you may tell it")]
pub(crate) struct ToldOptions {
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
    pub(crate) data: Option<PathBuf>,
    /// Its variable, in a file of several
    #[arg(long, value_name = "NAME", requires = "data")]
    pub(crate) data_variable: Option<String>,
    /// File of a decoder's LLRs of the data's bits, in the shape of --llr-out
    #[arg(long, value_name = "FILE")]
    pub(crate) priors: Option<PathBuf>,
    /// A site's wideband model, beside the built-in one
    #[arg(long, value_name = "FILE")]
    pub(crate) model: Option<PathBuf>,
    /// Spacing of the subcarriers; without it, frequencies count in spacings
    #[arg(long, value_name = "HZ")]
    spacing: Option<f64>,
    /// Behind ADCs, the whole loop or its first pass
    #[arg(long, default_value = "ep", value_parser = method())]
    method: Method,
    /// How far each slot is taken
    #[arg(long, default_value = "best", value_parser = effort())]
    effort: Effort,
    /// What becomes of a slot that cannot be read; --skip-nan means skip
    #[arg(long, default_value = "raise", value_parser = on_bad_slot())]
    on_bad_slot: OnBadSlot,
    /// NR's carrier, for the phase that it puts on each symbol of a recording; it needs --spacing, unless the recording states its rate
    #[arg(long, value_name = "HZ", requires = "fft_size", conflicts_with = "symbol_phases")]
    carrier: Option<f64>,
    /// Text file with a line for each slot, whose flags of the next group replace those given here
    #[arg(long, value_name = "FILE")]
    pub(crate) per_slot: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) flags: SlotFlags,
}

impl ToldOptions {
    /// That of the slots.
    pub(crate) fn domain(&self, recording: &RecordingOptions) -> Domain {
        recording.domain(self.domain, Domain::Frequency)
    }

    /// For slots of so many `symbols`, of which the first lie in this file.
    pub(crate) fn config(
        &self,
        recording: &RecordingOptions,
        (slots, symbols): (&Path, usize),
    ) -> Result<SlotConfig> {
        let mut config = SlotConfig::default();
        config.model = self.model.as_ref().map(Model::load).transpose()?;
        config.array = self.array.or(config.model.as_ref().map(Model::geometry));
        (config.polarizations, config.bits) = (self.polarizations, self.bits);
        (config.domain, config.fft_size) = (self.domain(recording), recording.fft_size);
        (config.spacing, config.prefix) = (self.spacing, recording.usual_prefix());
        (config.method, config.effort, config.on_bad_slot) =
            (self.method, self.effort, self.on_bad_slot);
        if let Some((carrier, size)) = self.carrier.zip(recording.fft_size) {
            check::within("carrier in Hz", carrier, 0.0, 1e13)?;
            let stated = || ArrayFile::open(slots).ok()?.sample_rate().filter(|rate| *rate > 0.0);
            let rate = self.spacing.map(|spacing| spacing * size as f64).or_else(stated);
            let rate = rate.ok_or_else(|| {
                usage("--carrier needs --spacing, since the recording states no sample rate")
            })?;
            config.symbol_phases = recording.carrier_phases(carrier, rate, symbols);
        }
        self.flags.tell(self.per_slot.as_deref(), &mut config)?;
        Ok(config)
    }
}
