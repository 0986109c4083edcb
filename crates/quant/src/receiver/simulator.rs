//! The one simulator: channels through a front end, noise and the ADCs.

use qchest_core::{
    Complex32, Complex64, Result, SampleSource, SampleView, Samples, Seed,
    internal::{check, random},
};
use rayon::prelude::*;

use crate::Quantizer;

/// Simulates `width` outputs for each row of `channels`, which are those from row `first` of a set on.
///
/// `front_end(t, channel, inputs)` finds white noise of variance one in `inputs`, or without a seed zeros, and turns that into the ADCs'
/// inputs for row `t`. It returns the factor that gain control puts on the quantizer's levels in that row.
pub fn simulate(
    quantizer: &Quantizer,
    (channels, first): (&SampleView, usize),
    width: usize,
    seed: Option<Seed>,
    front_end: impl Fn(usize, &[Complex32], &mut [Complex64]) -> f64 + Sync,
) -> Result<Samples> {
    let rows_in_work = channels.count().min(rayon::current_num_threads());
    check::memory(
        "the observations",
        (8 * channels.count() + 24 * rows_in_work) as f64 * width as f64,
    )?;
    let mut values = vec![Complex32::ZERO; channels.count() * width];
    // A stream of its own: channels and noise stay independent under one seed.
    let seed = seed.map(|seed| seed.named("noise"));
    let rows = values.par_chunks_mut(width).zip(channels.as_slice().par_chunks(channels.width()));
    rows.enumerate().for_each_init(Vec::new, |inputs, (t, (out, channel))| {
        let mut rng = seed.map(|seed| random::rng(seed.child(first.wrapping_add(t) as u64)));
        inputs.clear();
        inputs.resize_with(width, || rng.as_mut().map_or(Complex64::ZERO, random::complex_normal));
        let gain = front_end(t, channel, inputs);
        let per_gain = gain.recip();
        for (out, input) in out.iter_mut().zip(&*inputs) {
            *out = quantizer.quantize(input * per_gain) * gain as f32;
        }
    });
    Samples::new(values, width)
}
