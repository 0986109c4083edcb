//! Between the ADCs' messages on an OFDM symbol's samples and its (F, N) resource elements.

use qchest_core::Complex32;
use qchest_quant::{Quantizer, internal::Linearization};
use qchest_uplink::internal::{Message, Planes};
use qchest_wideband::Transform;
use rayon::prelude::*;

/// A thread transforms at least so many subcarriers at a time.
const LEAST_SUBCARRIERS_AT_ONCE: usize = 2048;

/// The quantizer during a symbol with these `labels`. Unless they are signs, they show its power, and else the `signal` is as
/// expected.
pub(crate) fn linearised(
    quantizer: &Quantizer,
    labels: &[Complex32],
    signal: f64,
    noise: f64,
) -> Linearization {
    match Linearization::of_outputs(quantizer, labels) {
        Some(model) if model.input > noise => model,
        Some(_) => Linearization::new(quantizer, noise),
        None => Linearization::new(quantizer, signal + noise),
    }
}

/// Writes the (F, N) elements of each of a message's rows, one symbol after another.
pub(crate) fn to_elements(transform: &Transform, message: &Message, elements: &mut [Complex32]) {
    let symbols = elements.par_chunks_mut(elements.len() / message.variances.len()).enumerate();
    symbols.with_min_len(rows_at_once(transform)).for_each_with(
        transform.clone(),
        |transform, (row, symbol)| {
            symbol.iter_mut().zip(message.means.get(row)).for_each(|(to, from)| *to = from);
            transform.to_frequency(symbol);
        },
    );
}

/// Moves each of a message's rows by a `share` towards a symbol's `elements` with its variance. The elements are used up.
pub(crate) fn move_towards(
    transform: &Transform,
    (message, share): (&mut Message, f32),
    elements: &mut [Complex32],
    variances: &[f32],
) {
    let size = elements.len() / variances.len();
    let symbols = elements.par_chunks_mut(size).with_min_len(rows_at_once(transform));
    symbols.for_each_with(transform.clone(), |transform, symbol| transform.to_time(symbol));
    let mut news = Planes::zeros(1, size);
    for (row, (symbol, &variance)) in elements.chunks_exact(size).zip(variances).enumerate() {
        news.set(0, symbol.iter().copied());
        message.move_towards(row, share, news.row(0).iter().copied(), variance);
    }
}

/// So many symbols are worth a thread's waking.
fn rows_at_once(transform: &Transform) -> usize {
    LEAST_SUBCARRIERS_AT_ONCE.div_ceil(transform.subcarriers())
}
