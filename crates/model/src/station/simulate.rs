//! From channels to a station's observations.

use qchest_core::{
    Matrix, Progress, SampleSource, SampleView, Samples, Seed,
    internal::{check, linalg, stream},
};
use qchest_quant::Bussgang;
use qchest_uplink::Conditions;

use super::{Front, Station};
use crate::{Error, Result};

impl Station {
    /// Simulates the observations of (T, U·N) channels, which are those from row `first` of a set on.
    /// `conditions` are these rows'. `progress` counts rows, and can cancel.
    pub fn observe(
        &self,
        channels: &dyn SampleSource,
        conditions: Conditions,
        first: usize,
        seed: Seed,
        progress: &dyn Progress,
    ) -> Result<Samples> {
        self.simulate((channels, first), None, conditions, seed, progress)
    }

    /// Like [`observe`](Self::observe), with (T, D·U) `symbols` after the pilots: all users' first, then their second. Each user
    /// sends them at the power of its pilots. A row of observations is then (P + D, N).
    pub fn observe_with_data(
        &self,
        channels: &dyn SampleSource,
        symbols: &dyn SampleSource,
        conditions: Conditions,
        first: usize,
        seed: Seed,
        progress: &dyn Progress,
    ) -> Result<Samples> {
        self.design.check_data()?;
        check::length(
            "the number of rows of data (as of channels)",
            channels.count(),
            symbols.count(),
        )?;
        let (what, width) = ("the length of a row of data (symbols × users)", symbols.width());
        check::length(what, width.next_multiple_of(self.users()), width)?;
        self.simulate((channels, first), Some(symbols), conditions, seed, progress)
    }

    fn simulate(
        &self,
        (channels, first): (&dyn SampleSource, usize),
        symbols: Option<&dyn SampleSource>,
        conditions: Conditions,
        seed: Seed,
        progress: &dyn Progress,
    ) -> Result<Samples> {
        if !self.knows_snr && conditions.snrs_db.is_none() {
            return Err(Error::invalid("SNR", "observations cannot be simulated without one"));
        }
        self.check_conditions(conditions, channels.count())?;
        let antennas = channels.width().div_ceil(self.design.channel_axes().iter().product());
        let of_data = symbols.map_or(0, |symbols| symbols.width() / self.users() * antennas);
        let width = self.observation_shape(antennas).iter().product::<usize>() + of_data;
        Ok(stream::gather("the observations", 0..channels.count(), width, progress, |rows| {
            let (block, first) =
                (stream::read(channels, rows.clone())?, first.wrapping_add(rows.start));
            let symbols = symbols.map(|symbols| stream::read(symbols, rows.clone())).transpose()?;
            let conditions = conditions.of_rows(rows, self.users());
            self.uplink.with_data(
                self.front_end(),
                (&block, first),
                symbols.as_ref(),
                conditions,
                Some(seed),
            )
        })?)
    }

    /// The quantizer's input without the noise, for (T, U·N) channels.
    pub(crate) fn mix(&self, channels: &SampleView, conditions: Conditions) -> Result<Samples> {
        Ok(self.uplink.through(self.front_end(), (channels, 0), conditions, None)?)
    }

    /// The ADCs' gains and the covariance of their outputs, for a Gaussian signal of this covariance in the noise of row `t`.
    pub(crate) fn moments(&self, mut signal: Matrix, conditions: Conditions, t: usize) -> Bussgang {
        if let Front::Matrix(matrix) = &self.front {
            let coloured =
                matrix.receiver.noise_covariance().clone().shifted(-self.uplink.noise_variance());
            linalg::add_scaled(&mut signal, 1.0, &coloured);
        }
        self.uplink.moments(signal, conditions, t)
    }
}
