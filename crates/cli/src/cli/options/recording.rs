//! Where the slots lie in a recording.

use clap::Args;
use qchest_io::Framing;

use crate::{Domain, internal::PilotFile};

#[derive(Args)]
#[command(next_help_heading = "Slots in a SigMF or raw recording")]
pub(crate) struct RecordingOptions {
    /// The samples are in time, with prefixes, and a symbol has so many without its own; fewer pilots' subcarriers lie around DC. With --domain frequency it only sets the unit of delays and prefixes
    #[arg(long, value_name = "F")]
    pub(crate) fft_size: Option<usize>,
    /// Each symbol's cyclic prefix; the last stands for the rest of the slot, as in 88,72. It counts in the time between symbols [default: none in a recording, and else a fourteenth of a symbol]
    #[arg(long, value_name = "SAMPLES", value_delimiter = ',')]
    prefix: Vec<usize>,
    /// Where the first slot's first prefix starts
    #[arg(long, value_name = "I", requires = "fft_size", default_value_t = 0)]
    first_sample: usize,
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
