//! Between the ADCs' messages on an OFDM symbol's samples and its (F, N) resource elements.

use qchest_core::Complex32;
use qchest_quant::{Quantizer, internal::Linearization};
use qchest_wideband::Transform;

use crate::parts::message::Message;

/// The quantizer during a symbol with these `labels`. Unless they are signs, they show its power, and else the `signal` is as
/// expected.
pub(super) fn linearised(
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

/// The elements of a message's row.
pub(super) fn to_elements(
    transform: &mut Transform,
    message: &Message,
    row: usize,
    antennas: usize,
) -> Vec<Complex32> {
    let mut symbol: Vec<Complex32> =
        message.means.get(row).take(transform.subcarriers() * antennas).collect();
    transform.to_frequency(&mut symbol);
    symbol
}

/// Moves a message's `row` by a `share` towards a symbol's elements with this `variance`.
pub(super) fn move_towards(
    transform: &mut Transform,
    (message, row, share): (&mut Message, usize, f32),
    mut symbol: Vec<Complex32>,
    variance: f32,
) {
    let mut news = Message::new(1, symbol.len());
    transform.to_time(&mut symbol);
    news.means.set(0, symbol.into_iter());
    message.move_towards(row, share, news.means.row(0).iter().copied(), variance);
}
