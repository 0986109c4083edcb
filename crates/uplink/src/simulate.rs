//! From the users' channels to the ADCs' outputs, through any front end.

use qchest_core::{Result, SampleSource, SampleView, Samples, Seed, internal::check};
use qchest_quant::{Quantizer, internal::simulate};

use crate::{Conditions, FrontEnd, Uplink};

impl Uplink {
    /// Simulates the (T, P·N) observations of the (T, U·N) channels from row `first` of a set on. Each
    /// row holds the labels of its own quantizer. One user gets the noise of
    /// [`Receiver::observe`](qchest_quant::Receiver::observe).
    pub fn observe(
        &self,
        channels: &SampleView,
        conditions: Conditions,
        first: usize,
        seed: Seed,
    ) -> Result<Samples> {
        self.through(&self.pilots, (channels, first), conditions, Some(seed))
    }

    /// A H for each of the (T, U·N) rows: the quantizer's input without the noise.
    pub fn mix(&self, channels: &SampleView, conditions: Conditions) -> Result<Samples> {
        self.through(&self.pilots, (channels, 0), conditions, None)
    }

    /// Simulates observations through a front end whose mean powers are this uplink's pilots. Without a seed there is
    /// no noise and no quantizer.
    #[doc(hidden)]
    pub fn through(
        &self,
        front_end: &dyn FrontEnd,
        (channels, first): (&SampleView, usize),
        conditions: Conditions,
        seed: Option<Seed>,
    ) -> Result<Samples> {
        let vectors = self.pilots.users() * front_end.vectors();
        let antennas = channels.width().div_ceil(vectors);
        let what =
            "the length of a row of channels (users × any symbols and subcarriers × antennas)";
        check::length(what, vectors * antennas, channels.width())?;
        front_end.check(antennas)?;
        conditions.check(channels.count(), self.pilots.users())?;
        let (width, data) =
            (front_end.outputs(antennas).iter().product(), seed.unwrap_or_default().named("data"));
        let quantizer = if seed.is_some() { &self.quantizer } else { &Quantizer::unquantized() };
        simulate(quantizer, (channels, first), width, seed, |t, row, inputs| {
            let link = self.row(conditions, t);
            front_end.colour(inputs, link.noise_variance);
            front_end.mix(row, &link.gains, data.child(first.wrapping_add(t) as u64), inputs);
            link.scale
        })
    }
}
