//! Where the slots and their pilots lie in their files.

use std::path::Path;

use clap::{Args, builder::TypedValueParser};
use qchest_io::{Framing, Selection};

use super::one_of;
use crate::{
    Domain,
    internal::{Axes, GridFile, PilotFile},
};

#[derive(Args)]
#[command(next_help_heading = "Slots in a recording or a waveform")]
pub(crate) struct RecordingOptions {
    /// The samples are in time, with prefixes, and a symbol has so many without its own; fewer pilots' subcarriers lie around DC. With --domain frequency it only sets the unit of delays and prefixes
    #[arg(long, value_name = "F")]
    pub(crate) fft_size: Option<usize>,
    /// Each symbol's cyclic prefix; the last stands for the rest of the slot, as in 88,72. It counts in the time between symbols [default: none in a recording, and else a fourteenth of a symbol]
    #[arg(long, value_name = "SAMPLES", value_delimiter = ',')]
    prefix: Vec<usize>,
    /// Where the first slot's first prefix starts, to within half a prefix
    #[arg(long, value_name = "I", requires = "fft_size", default_value_t = 0)]
    first_sample: usize,
}

#[derive(Args)]
#[command(next_help_heading = "Reading slots")]
pub(crate) struct GridOptions {
    /// The pilots' variable, in a file of several
    #[arg(long, value_name = "NAME")]
    pilot_variable: Option<String>,
    /// The order of the slots', the pilots' and the mask's axes; outputs keep the usual one [default: usual, unless the pilots look otherwise]
    #[arg(long, value_parser = axes())]
    axes: Option<Axes>,
}

fn axes() -> impl TypedValueParser<Value = Axes> {
    one_of([
        (Axes::Usual, "(T, S, F, N) and (T, U, S, F)"),
        (Axes::Matlab, "(F, S, N, T) and (F, S, U, T)"),
    ])
}

impl GridOptions {
    pub(crate) fn open(&self, pilots: &Path, data: Option<GridFile>) -> crate::Result<PilotFile> {
        PilotFile::open((pilots, self.pilot_variable.as_deref()), data, self.axes)
    }

    /// The slots' `selection` in this order.
    pub(crate) fn ordered(&self, selection: Selection) -> Selection {
        selection.in_matlab_order(self.axes == Some(Axes::Matlab))
    }
}

impl RecordingOptions {
    /// That of most symbols.
    pub(crate) fn usual_prefix(&self) -> Option<usize> {
        self.prefix.iter().copied().min().or(self.fft_size.map(|_| 0))
    }

    /// The phase that NR gives each of a slot's `symbols` for a `carrier` (TS 38.211, 5.4), at this sample `rate`.
    pub(crate) fn carrier_phases(&self, carrier: f64, rate: f64, symbols: usize) -> Vec<f64> {
        let (size, mut start) = (self.fft_size.unwrap_or(0), 0);
        let phase = |s: usize| {
            let prefix = self.prefix.get(s).or(self.prefix.last()).copied().unwrap_or(0);
            start += prefix + size;
            -std::f64::consts::TAU * (carrier * (start - size) as f64 / rate).fract()
        };
        (0..symbols).map(phase).collect()
    }

    /// That of the slots, which is otherwise the `given` or the `usual` one.
    pub(crate) fn domain(&self, given: Option<Domain>, usual: Domain) -> Domain {
        given.unwrap_or(if self.fft_size.is_some() { Domain::Time } else { usual })
    }

    /// The pilots on the whole FFT, and where their slots lie if they are in a recording.
    pub(crate) fn frame(
        &self,
        pilots: PilotFile,
        domain: Domain,
    ) -> crate::Result<(PilotFile, Option<Framing>)> {
        let Some(size) = self.fft_size.filter(|_| domain == Domain::Time) else {
            return Ok((pilots, None));
        };
        let mut framing = Framing::new(pilots.first.symbols());
        (framing.prefixes, framing.first_sample) = (self.prefix.clone(), self.first_sample);
        Ok((pilots.centred_in(size)?, Some(framing)))
    }
}
