//! From the users' channels to the ADCs' outputs, through any front end.

use qchest_core::{
    Matrix, Result, SampleSource, SampleView, Samples, Seed,
    internal::{check, widen},
};
use qchest_quant::{Quantizer, internal::simulate};

use crate::{Conditions, FrontEnd, Uplink, front_end::mix};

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
        self.with_data(front_end, (channels, first), None, conditions, seed)
    }

    /// The same, and then the users send their (T, D·U) `symbols` at the power of their pilots.
    #[doc(hidden)]
    pub fn with_data(
        &self,
        front_end: &dyn FrontEnd,
        (channels, first): (&SampleView, usize),
        symbols: Option<&SampleView>,
        conditions: Conditions,
        seed: Option<Seed>,
    ) -> Result<Samples> {
        let (users, [seen, all]) = (self.pilots.users(), self.vectors.snapshots());
        let vectors = users * all * front_end.vectors();
        let antennas = channels.width().div_ceil(vectors);
        let what =
            "the length of a row of channels (users × any symbols and subcarriers × antennas)";
        check::length(what, vectors * antennas, channels.width())?;
        front_end.check(antennas)?;
        conditions.check(channels.count(), self.pilots.users())?;
        let [samples, adcs] = front_end.outputs(antennas);
        self.adcs.iter().try_for_each(|own| own.check_count(adcs))?;
        let (size, data) = (samples * adcs, seed.unwrap_or_default().named("data"));
        let sent = symbols.map_or(0, |symbols| symbols.width());
        let quantizer = if seed.is_some() { &self.quantizer } else { &Quantizer::unquantized() };
        let width = seen * size + sent / users * antennas;
        simulate(quantizer, (channels, first), width, seed, |t, row, inputs| {
            let link = self.row(conditions, t);
            front_end.colour(inputs, link.noise_variance);
            let (of_pilots, of_data) = inputs.split_at_mut(seen * size);
            for (s, out) in of_pilots.chunks_exact_mut(size).enumerate() {
                let vectors = row.chunks_exact(row.len() / (users * all)).skip(s).step_by(all);
                let snapshot = Vec::from_iter(vectors).concat();
                front_end.mix(
                    &snapshot,
                    &link.gains,
                    data.child(first.wrapping_add(t) as u64),
                    out,
                );
            }
            if let Some(symbols) = symbols {
                let (amplitudes, own) = (self.amplitudes(&link), &symbols.as_slice()[t * sent..]);
                let matrix = Matrix::from_fn(sent / users, users, |d, u| {
                    widen(own[d * users + u]) * amplitudes[u]
                });
                mix(&matrix, row, &vec![1.0; users], of_data);
            }
            if let Some(adcs) = self.adcs.as_ref().filter(|_| seed.is_some()) {
                inputs.iter_mut().enumerate().for_each(|(n, y)| *y = widen(adcs.quantize(n, *y)));
            }
            link.scale
        })
    }
}
