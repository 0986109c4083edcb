//! What lies on the pilots that is neither channel nor noise: a DC offset, and what a frequency offset moves between
//! subcarriers.

use std::f32::consts::TAU;

use qchest_core::{
    Complex32, Geometry,
    internal::{Dft, Table},
};

use super::trace::Trace;
use crate::{
    PilotSymbols,
    evidence::{CHANCE_ERRORS, CLEAR_EVIDENCE},
};

/// The paths were fitted without the DC subcarrier. Chosen to fit the rest, they err there by about so many times what noise
/// alone would give.
const LEVERAGE_MARGIN: f64 = 4.0;
/// Pilots that explain less than this share of it show that it is no spike of the channel.
const MOST_SPIKE_SHARE: f64 = 0.8;
/// A spike has at most this share of the channel's power. A smaller offset does next to no harm.
const LARGEST_SPIKE: f64 = 0.5;

/// Each antenna's offset on the DC subcarrier, if pilots lie there and show one.
///
/// A measured channel may have a spike there, of any size if it `has_floor`. Only pilots that change can tell that from an offset.
pub(super) fn dc_offset(
    pilots: &PilotSymbols,
    traces: &[Trace],
    has_floor: bool,
) -> Option<Vec<Complex32>> {
    let (mut rows, mut noise, mut independence) = (Vec::new(), 0.0f64, 1.0f64);
    let mut sent = Vec::new();
    for trace in traces {
        let mut counted = trace.rows.iter().peekable();
        for row in (0..trace.residual.rows()).filter(|row| counted.next_if_eq(&row).is_none()) {
            rows.push(trace.residual.row(row));
            sent.push(pilots.of_user(trace.region.users[0])[trace.region.elements[row]]);
            noise = noise.max(trace.level * (1.0 + LEVERAGE_MARGIN * trace.leverage));
            independence = independence.min(trace.independence);
        }
    }
    let antennas = rows.first()?.len();
    let mean: Vec<Complex32> = (0..antennas)
        .map(|n| rows.iter().map(|row| row[n]).sum::<Complex32>() / rows.len() as f32)
        .collect();
    let energy = |values: &[Complex32]| values.iter().map(|x| f64::from(x.norm_sqr())).sum::<f64>();
    let steady = rows.len() as f64 * energy(&mean);
    let ratio = steady / (antennas as f64 * noise);
    let is_evident =
        ratio > 1.0 && independence * antennas as f64 * (ratio - 1.0 - ratio.ln()) > CLEAR_EVIDENCE;
    // A spike of the channel would follow the pilots.
    let follows =
        |n: usize| rows.iter().zip(&sent).map(|(row, x)| row[n] * x.conj()).sum::<Complex32>();
    let of_spike =
        energy(&Vec::from_iter((0..antennas).map(follows))) / energy(&sent).max(f64::MIN_POSITIVE);
    let is_proved = of_spike < MOST_SPIKE_SHARE * steady;
    let fitted = traces
        .iter()
        .flat_map(|trace| &trace.users)
        .map(|user| f64::from(user.fitted.dot(&user.fitted)));
    let channel = || {
        fitted.sum::<f64>() / traces.iter().map(|trace| trace.residual.rows()).sum::<usize>() as f64
    };
    let is_too_large_for_a_spike = || !has_floor && energy(&mean) > LARGEST_SPIKE * channel();
    (is_evident && (is_proved || is_too_large_for_a_spike())).then_some(mean)
}

/// A frequency offset as the leakage between subcarriers shows it, in subcarrier spacings.
#[derive(Clone, Copy)]
pub(super) struct Leakage {
    pub(super) offset: f64,
    pub(super) standard_error: f64,
}

/// If a user's pilots leak into their neighbours: the offset, and the (P·F, N) leaks.
///
/// To first order, an offset of ε subcarriers multiplies a symbol by 1 + j2πε·t, with t from −½ to ½.
pub(super) fn leakage(
    pilots: &PilotSymbols,
    traces: &[Trace],
    user: usize,
) -> Option<(Leakage, Table)> {
    let (size, antennas) = (pilots.subcarriers(), traces.first()?.residual.columns());
    // For each antenna, all pilot symbols one after another.
    let mut slopes = Table::zeros(antennas, pilots.elements());
    let mut dft = Dft::new(Geometry::signal(size));
    let ramp: Vec<f32> =
        (0..size).map(|t| TAU * ((t as f32 + 0.5) / size as f32 - 0.5) / size as f32).collect();
    for n in 0..antennas {
        let line = slopes.row_mut(n);
        for trace in traces {
            let Ok(index) = trace.region.users.binary_search(&user) else { continue };
            trace
                .region
                .elements
                .iter()
                .enumerate()
                .for_each(|(row, &at)| line[at] = trace.users[index].fitted.row(row)[n]);
        }
        for symbol in line.chunks_exact_mut(size) {
            dft.inverse(symbol);
            symbol
                .iter_mut()
                .zip(&ramp)
                .for_each(|(x, ramp)| *x = Complex32::new(-x.im, x.re) * ramp);
            dft.forward(symbol);
        }
    }
    let lines: Vec<_> = (0..antennas).map(|n| slopes.row(n)).collect();
    let (mut sum, mut squares, mut energy) = (0.0, 0.0, 0.0);
    for trace in traces {
        // The paths have taken up their share of the leakage.
        let share = trace.spare / trace.rows.len() as f64;
        for &row in &trace.rows {
            let (mut term, mut own) = (0.0, 0.0);
            for (line, left) in lines.iter().zip(trace.residual.row(row)) {
                term += (line[trace.region.elements[row]].conj() * left).re;
                own += line[trace.region.elements[row]].norm_sqr();
            }
            sum += f64::from(term);
            squares += f64::from(term).powi(2);
            energy += f64::from(own) * share;
        }
    }
    if sum * sum <= CHANCE_ERRORS.powi(2) * squares {
        return None;
    }
    let offset = sum / energy;
    let leaks =
        Table::from_fn(pilots.elements(), antennas, |element, n| lines[n][element] * offset as f32);
    Some((Leakage { offset, standard_error: squares.sqrt() / energy }, leaks))
}
