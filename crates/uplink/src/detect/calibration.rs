//! How far a user's symbol estimates really scatter around its constellation.
//!
//! The evidence takes the channels' errors and the ADCs' message as white over the antennas. It knows nothing of leakage between
//! subcarriers, or of interference that the pilots did not meet. The estimates show all of that, as one factor on their variances.

use qchest_core::{
    Complex32,
    internal::{LANES, simd},
};

use super::{constellation::Constellation, lanes::Reals};

/// So many estimates give the factor to a few per cent.
pub(super) const MOST_ESTIMATES: usize = 2048;
/// One that is this uncertain is nothing but noise of a known size.
const LEAST_PRECISION: f32 = 1e-3;
/// Before any estimate is seen, a factor of one is as likely as all others together.
const ODDS_OF_ONE: f32 = LANES as f32;

/// The log of the factor that is first tried in a lane. They run from one to 4,000, and are densest near one. None is below one,
/// since EP draws the estimates of users who interfere towards symbols, right or wrong.
fn log_factor(lane: f32) -> f32 {
    0.1 * lane + 0.002 * lane.powi(3)
}

/// The factor on the variances of these symbols, each given as its pull and its precision.
pub(super) fn variance_factor(constellation: &Constellation, symbols: &[(Complex32, f32)]) -> f32 {
    let lanes = Reals(std::array::from_fn(|lane| lane as f32));
    let mut place = likeliest(constellation, symbols, lanes, ODDS_OF_ONE);
    if place > 1.0 {
        // The factors are far apart there, so the stretch between its neighbours is tried again.
        place = likeliest(
            constellation,
            symbols,
            lanes * (2.0 / (LANES - 1) as f32) + (place - 1.0),
            1.0,
        );
    }
    log_factor(place).exp()
}

/// The posterior mean of some `places` on the scale of [`log_factor`], of which the first has these odds.
fn likeliest(
    constellation: &Constellation,
    symbols: &[(Complex32, f32)],
    places: Reals,
    odds_of_first: f32,
) -> f32 {
    let inverses = places.map(|place| (-log_factor(place)).exp());
    let mut logs = Reals::default();
    logs.0[0] = odds_of_first.ln();
    let mut count = 0.0;
    // An odd stride meets all places in a resource block.
    for &(pull, precision) in symbols.iter().step_by((symbols.len() / MOST_ESTIMATES) | 1) {
        if precision > LEAST_PRECISION {
            constellation.add_log_density(pull / precision, (&inverses, precision), &mut logs);
            count += 1.0;
        }
    }
    logs += inverses.map(|inverse| count * inverse.ln());
    simd::softmax(&mut logs.0);
    simd::dot(&logs.0, &places.0)
}
