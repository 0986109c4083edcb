//! Wideband channels of no scenario in particular, so that a network learns none too well.

use std::f64::consts::{PI, TAU};

use qchest_core::{
    Complex64, Geometry, Seed,
    internal::{Table, narrow, random},
};
use rand::RngExt;

/// The most clusters, as in TR 38.901's tapped delay lines.
const MOST_CLUSTERS: f64 = 25.0;
/// The rays of a cluster that is spread in angle.
const RAYS: usize = 8;

/// A number between two, uniform in its log.
pub fn log_uniform(rng: &mut random::Rng, least: f64, most: f64) -> f64 {
    least * (most / least).powf(rng.random())
}

/// Each cluster's delay in samples, within most of the `room` that there is, and its power.
fn clusters(rng: &mut random::Rng, room: f64) -> Vec<(f64, f64)> {
    let longest = (0.1 * room).min(14.0);
    if rng.random_bool(0.15) {
        // A dense line of taps, level or falling.
        let (length, step) =
            (log_uniform(rng, 1.0, 1.0 + 5.0 * longest), if rng.random() { 1.0 } else { 0.6 });
        let decay = if rng.random() { 0.0 } else { rng.random_range(0.0..9.0) / length };
        return (0..=(length / step) as usize)
            .map(|tap| (step * tap as f64, (-decay * step * tap as f64).exp()))
            .collect();
    }
    let spread = log_uniform(rng, 0.03 * longest.min(10.0), longest);
    let (scaling, shadowing_db) = (rng.random_range(1.3..3.0), rng.random_range(0.0..6.0));
    let count = (MOST_CLUSTERS.powf(rng.random::<f64>().sqrt())) as usize;
    let mut all = vec![(0.0, 1.0)];
    for _ in 1..count {
        let delay = -scaling * spread * (1.0 - rng.random::<f64>()).ln();
        let shadowing = 10f64.powf(0.1 * shadowing_db * random::normal(rng));
        all.push((
            delay.min(6.0 * longest),
            shadowing * (-delay * (scaling - 1.0) / (scaling * spread)).exp(),
        ));
    }
    if rng.random_bool(0.25) {
        all[0].1 *= count as f64 * log_uniform(rng, 1.0, 30.0);
    }
    all
}

/// Two (F, N) channels of any power with the same clusters and independent phases, as two polarisations see them.
///
/// Delays, angles and the number of clusters are all random, and the delays stay within `room` samples. With the chance `of_no_angles`, the antennas fade alone or
/// with a Kronecker correlation, as in a tapped delay line.
pub fn scatterers(
    geometry: Geometry,
    (subcarriers, room): (usize, f64),
    of_no_angles: f64,
    seed: Seed,
) -> [Table; 2] {
    let rng = &mut random::rng(seed);
    let (clusters, antennas) = (clusters(rng, room), geometry.antennas());
    let has_angles = !rng.random_bool(of_no_angles);
    let correlation: f64 = if rng.random_bool(0.6) { 0.0 } else { rng.random_range(0.0..0.97) };
    let centre = [rng.random_range(-1.0..1.0), rng.random_range(-0.3..0.3)];
    let between = [log_uniform(rng, 0.04, 1.5), log_uniform(rng, 0.01, 0.4)];
    let within = if rng.random_bool(0.3) { 0.0 } else { log_uniform(rng, 0.005, 0.25) };

    let mut gains = [0, 1].map(|_| Table::zeros(clusters.len(), antennas));
    for (cluster, (_, power)) in clusters.iter().enumerate() {
        let own = [0, 1].map(|axis| centre[axis] + between[axis] * random::normal(rng));
        let rays = if has_angles && within > 0.0 { RAYS } else { 1 };
        for _ in 0..rays {
            let [azimuth, elevation] = [
                own[0] + within * random::normal(rng),
                own[1] + 0.5 * within * random::normal(rng),
            ];
            let turns = [azimuth.sin() * elevation.cos(), elevation.sin()];
            for gains in &mut gains {
                let mut gain = random::complex_normal(rng);
                for (n, sum) in gains.row_mut(cluster).iter_mut().enumerate() {
                    let mut phase = PI
                        * (turns[0] * (n % geometry.columns()) as f64
                            + turns[1] * (n / geometry.columns()) as f64);
                    if !has_angles {
                        gain = correlation * gain
                            + (1.0 - correlation * correlation).sqrt()
                                * random::complex_normal(rng);
                        phase = 0.0;
                    }
                    *sum +=
                        narrow(gain * Complex64::from_polar((power / rays as f64).sqrt(), phase));
                }
            }
        }
    }
    let steering = Table::from_fn(subcarriers, clusters.len(), |f, cluster| {
        narrow(Complex64::cis(-TAU * f as f64 * clusters[cluster].0 / subcarriers as f64))
    });
    gains.map(|gains| steering.times(&gains.factor()))
}
