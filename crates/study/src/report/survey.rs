//! The picture of what a slot's survey found.

use anyhow::Result;
use qchest_core::{
    Complex32,
    internal::{linalg::Eigen, row_power},
};
use qchest_model::Reception;
use qchest_uplink::PilotGrid;
use qchest_wideband::Transform;

use super::{Figure, Panel, Style};

/// So many users are drawn.
const MOST_USERS: usize = 8;
/// Curves along the band have about so many points.
const POINTS: usize = 150;
/// So many samples are shown on either side of the paths.
const MARGIN: f32 = 8.0;
/// Powers by delay are shown down to this share of a user's, which is −50 dB.
const LEAST_SHARE: f64 = 1e-5;

/// A constellation has about so many symbols, and leaves out those that are further off than so many times the usual size.
const SYMBOLS: usize = 1500;
const MOST_SIZE: f32 = 3.0;

/// Plots the first slot's users by delay, along the band and in time, its noise along the band, and any constellations. Its FFT has so
/// many `samples`.
pub fn survey_svg(found: &Reception, (grid, samples): (&PilotGrid, usize)) -> Result<String> {
    let (survey, [symbols, subcarriers]) =
        (&found.surveys[0], [grid.symbols(), grid.subcarriers()]);
    let antennas = survey.noise_variances.len();
    let db = |power: f64| 10.0 * power.max(1e-60).log10();
    let mut by_delay = Panel::new("Paths", "delay (samples)", "power (dB)");
    let mut along_band = Panel::new("Channels, and their errors", "subcarrier", "power (dB)");
    let mut in_time = Panel::new("Offset and motion", "symbol", "phase (degrees)");
    let mut noise = Panel::new("Noise and interference", "subcarrier", "power (dB)");
    let places = || (0..subcarriers).step_by(subcarriers.div_ceil(POINTS));
    let tap = samples as f32 / subcarriers as f32;
    let bound = |side: usize| survey.users.iter().map(move |user| user.delay_range[side] / tap);
    let first = (bound(0).fold(0.0, f32::min) - MARGIN) as i64;
    let last = ((bound(1).fold(0.0, f32::max) + MARGIN) as i64).min(first + subcarriers as i64 - 1);

    for (index, user) in survey.users.iter().enumerate().take(MOST_USERS) {
        let (label, style) = (format!("user {index}"), Style::nth(index));
        let symbol = |s: usize| {
            &found.channels.as_slice()[(index * symbols + s) * subcarriers * antennas..]
                [..subcarriers * antennas]
        };
        let middle = symbol(symbols / 2);
        // Hann's taper keeps side lobes from hiding the weak paths.
        let taper = |f: usize| {
            2.0 * (std::f32::consts::PI * (f as f32 + 0.5) / subcarriers as f32).sin().powi(2)
        };
        let mut taps: Vec<Complex32> =
            middle.iter().enumerate().map(|(at, h)| h * taper(at / antennas)).collect();
        Transform::new(subcarriers).to_time(&mut taps);
        for delay in first..=last {
            let power = row_power(
                &taps[delay.rem_euclid(subcarriers as i64) as usize * antennas..][..antennas],
            ) / subcarriers as f64;
            by_delay.add(
                &label,
                style,
                delay as f64 * f64::from(tap),
                db(power.max(LEAST_SHARE * f64::from(user.power))),
            );
        }
        for f in places().filter(|f| row_power(&middle[f * antennas..][..antennas]) > 0.0) {
            let variance = found.variances[(index * symbols + symbols / 2) * subcarriers + f];
            along_band.add(
                &label,
                style,
                f as f64,
                db(row_power(&middle[f * antennas..][..antennas])),
            );
            along_band.add(
                &format!("error of {label}"),
                style.refined(),
                f as f64,
                db(variance.into()),
            );
        }
        let mut phase = 0.0;
        for s in 0..symbols {
            let turn: Complex32 = symbol(s)
                .iter()
                .zip(symbol(s.saturating_sub(1)))
                .map(|(now, before)| now * before.conj())
                .sum();
            phase += f64::from(turn.arg().to_degrees());
            in_time.add(&label, style, s as f64, phase);
        }
    }
    for f in places() {
        let values = Eigen::new(&survey.noise_covariance(f))?.values;
        noise.add("noise, strongest direction", Style::PERFECT.variant(0), f as f64, db(values[0]));
        noise.add("noise, weakest direction", Style::PERFECT, f as f64, db(values[antennas - 1]));
    }
    let mut panels = vec![by_delay, along_band, in_time, noise];
    panels.extend(
        (0..survey.users.len().min(MOST_USERS))
            .filter_map(|user| constellation(found, user, symbols * subcarriers)),
    );
    Figure { panels, columns: 2 }.to_svg()
}

/// That of a user who has so many elements, if any hold data.
fn constellation(found: &Reception, user: usize, elements: usize) -> Option<Panel> {
    let (own, seen) = (user * elements..(user + 1) * elements, &found.surveys[0].users[user]);
    let pairs = found.symbols.get(own.clone())?.iter().zip(&found.sinr[own]);
    let symbols = Vec::from_iter(pairs.filter(|(_, sinr)| **sinr > 0.0).map(|(x, _)| *x));
    let mut sizes = Vec::from_iter(symbols.iter().map(|x| x.norm()));
    sizes.sort_by(f32::total_cmp);
    let most = MOST_SIZE * sizes.get(3 * sizes.len() / 4)?;
    let title = format!(
        "User {user}: SINR {:.1} dB, EVM {:.1} %",
        10.0 * seen.mean_sinr.log10(),
        100.0 * seen.evm
    );
    let mut panel = Panel::new(&title, "in phase", "quadrature");
    panel.is_scatter = true;
    for x in symbols.iter().step_by((symbols.len() / SYMBOLS) | 1).filter(|x| x.norm() <= most) {
        panel.add(&format!("user {user}"), Style::nth(user), x.re.into(), x.im.into());
    }
    Some(panel)
}
