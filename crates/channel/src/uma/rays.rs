//! Steps 5 to 8: clusters and their rays, as the base station sees them.
//!
//! The standard calls the base station's angles "departure" and, in the uplink, swaps the names.
//! The user's angles matter only once it moves. The cross-polar ratios are not drawn: they cannot change what one
//! omnidirectional, vertically polarised antenna sends to vertically polarised elements.

use qchest_core::internal::{
    random::{Rng, normal},
    simd::polynomial,
};
use rand::{RngExt, seq::SliceRandom};

use super::{
    large_scale::LargeScale,
    tables::{RAY_OFFSETS, SUB_CLUSTER_DELAYS},
    user::User,
};

/// Angles are in degrees.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Ray {
    pub(super) power: f64,
    pub(super) azimuth: f64,
    pub(super) zenith: f64,
    /// In seconds after the first ray.
    pub(super) delay: f64,
    /// What the user's motion has added to its phase, in radians.
    pub(super) turn: f32,
}

/// All rays of a user. Their powers sum to one, less the clusters that step 6 drops.
pub(super) fn draw(rng: &mut Rng, user: &User, large: &LargeScale) -> Vec<Ray> {
    let table = user.propagation();
    let direct = large.k_factor.map_or(0.0, |db| 1.0 / (1.0 + 10f64.powf(-db / 10.0)));
    let (delays, powers) = clusters(rng, user, large);
    let scattered: Vec<f64> = powers.iter().map(|power| power * (1.0 - direct)).collect();

    // Step 7. The direct path joins the first cluster (7.5-8).
    let with_direct: Vec<f64> = scattered
        .iter()
        .enumerate()
        .map(|(n, power)| power + if n == 0 { direct } else { 0.0 })
        .collect();
    let centres =
        centres(rng, (user, large), &with_direct, [large.azimuth_spread, large.zenith_spread]);
    // With a direct path the first cluster points straight at the user (7.5-12, -17).
    let origin = if large.k_factor.is_some() { centres[0] } else { (0.0, -large.zenith_offset) };

    let offsets = offsets();
    let mut coupled = offsets.clone();
    let threshold = scattered.iter().fold(0.0, |top: f64, &p| top.max(p)) * 10f64.powf(-2.5);
    let mut rays = Vec::with_capacity(scattered.len() * offsets.len() + 1);
    let user_zenith = user.zenith();
    // A direct path would shorten the delay spread, so the delays are stretched (7.5-3, -4).
    let shortening = correction(large, [0.7705, -0.0433, 0.0002, 0.000_017]);
    for (n, &power) in scattered.iter().enumerate().filter(|(_, power)| **power >= threshold) {
        // Step 8: azimuths and zeniths are paired at random.
        coupled.shuffle(rng);
        let is_split = scattered.iter().filter(|&&other| other > power).count() < 2;
        let spread = if is_split { large.cluster_delay_spread } else { 0.0 };
        rays.extend(offsets.iter().zip(&coupled).enumerate().map(|(m, (across, down))| Ray {
            power: power / offsets.len() as f64,
            azimuth: user.azimuth + centres[n].0 - origin.0 + table.cluster_azimuth_spread * across,
            zenith: user_zenith + centres[n].1 - origin.1 + large.cluster_zenith_spread * down,
            delay: delays[n] / shortening + spread * SUB_CLUSTER_DELAYS[m / 2],
            turn: 0.0,
        }));
    }
    if direct > 0.0 {
        rays.push(Ray {
            power: direct,
            azimuth: user.azimuth,
            zenith: user_zenith,
            ..Ray::default()
        });
    }
    rays
}

/// A cubic in the K-factor, or one if there is no direct path.
fn correction(large: &LargeScale, cubic: [f32; 4]) -> f64 {
    large.k_factor.map_or(1.0, |db| f64::from(polynomial(cubic, db as f32)))
}

/// Those of a cluster's rays, in units of its spread.
fn offsets() -> Vec<f64> {
    RAY_OFFSETS.iter().flat_map(|&offset| [offset, -offset]).collect()
}

/// Step 7: the azimuth and zenith of clusters with these powers, around zero. A direct path widens them (7.5-10, -15).
fn centres(
    rng: &mut Rng,
    (user, large): (&User, &LargeScale),
    powers: &[f64],
    spreads: [f64; 2],
) -> Vec<(f64, f64)> {
    let (table, strongest) = (user.propagation(), powers.iter().copied().fold(0.0, f64::max));
    let azimuth_scaling =
        table.azimuth_scaling * correction(large, [1.1035, -0.028, -0.002, 0.0001]);
    let zenith_scaling =
        table.zenith_scaling * correction(large, [1.3086, 0.0339, -0.0077, 0.0002]);
    let centre = |power: &f64| {
        let weakness = -(power / strongest).ln();
        let mut scatter = |offset: f64, spread: f64| {
            let sign = if rng.random() { 1.0 } else { -1.0 };
            spread * (sign * offset + normal(rng) / 7.0)
        };
        let azimuth = scatter(2.0 / 1.4 * weakness.sqrt() / azimuth_scaling, spreads[0]);
        (azimuth, scatter(weakness / zenith_scaling, spreads[1]))
    };
    powers.iter().map(centre).collect()
}

/// Each ray's Doppler shift over the largest, for a user who moves along the ground in any direction. It follows the
/// ray's angles at the user (7.5-22).
pub(super) fn doppler_shares(
    rng: &mut Rng,
    user: &User,
    large: &LargeScale,
    rays: &[Ray],
) -> Vec<f64> {
    let (offsets, heading) = (offsets(), 360.0 * rng.random::<f64>());
    let clusters = rays.chunks_exact(offsets.len());
    let direct = clusters.remainder().first();
    let mut powers: Vec<f64> =
        clusters.map(|cluster| cluster.iter().map(|ray| ray.power).sum()).collect();
    powers[0] += direct.map_or(0.0, |ray| ray.power);
    let centres = centres(rng, (user, large), &powers, large.user_spreads);
    let origin = if direct.is_some() { centres[0] } else { (0.0, 0.0) };
    let to_station = if user.indoor { 90.0 } else { 180.0 - user.zenith() };
    let share = |azimuth: f64, zenith: f64| {
        (to_station + zenith).to_radians().sin().abs() * (azimuth - heading).to_radians().cos()
    };
    let [across, down] = user.propagation().user_cluster_spreads;
    let (mut shares, mut coupled) = (Vec::new(), [offsets.clone(), offsets]);
    for centre in centres {
        coupled.iter_mut().for_each(|offsets| offsets.shuffle(rng));
        let pairs = coupled[0].iter().zip(&coupled[1]);
        shares.extend(
            pairs.map(|(a, z)| {
                share(centre.0 - origin.0 + across * a, centre.1 - origin.1 + down * z)
            }),
        );
    }
    shares.extend(direct.map(|_| share(0.0, 0.0)));
    shares
}

/// Steps 5 and 6: the delays from zero up, and their powers, which sum to one.
fn clusters(rng: &mut Rng, user: &User, large: &LargeScale) -> (Vec<f64>, Vec<f64>) {
    let table = user.propagation();
    let scale = table.delay_scaling * large.delay_spread;
    let mut delays: Vec<f64> =
        (0..table.clusters).map(|_| -scale * (1.0 - rng.random::<f64>()).ln()).collect();
    delays.sort_by(f64::total_cmp);
    let power = |delay: &f64| {
        (-(delay - delays[0]) * (table.delay_scaling - 1.0) / scale).exp()
            * 10f64.powf(-table.cluster_shadowing * normal(rng) / 10.0)
    };
    let powers: Vec<f64> = delays.iter().map(power).collect();
    let total: f64 = powers.iter().sum();
    let after_first = delays.iter().map(|delay| delay - delays[0]).collect();
    (after_first, powers.iter().map(|power| power / total).collect())
}

#[cfg(test)]
mod tests {
    use qchest_core::{Seed, internal::random};

    use super::*;

    /// The scaling factors of step 7 exist to make the rays' spread follow the drawn one.
    #[test]
    fn rays_realise_the_drawn_spread_and_k_factor() {
        let mut rng = random::rng(Seed::new(3));
        for line_of_sight in [false, true] {
            let user =
                User { distance: 200.0, azimuth: 10.0, height: 1.5, indoor: false, line_of_sight };
            let mut ratios: Vec<f64> = (0..2000)
                .map(|_| {
                    let large = LargeScale::draw(&mut rng, &user, 6.0);
                    let rays = draw(&mut rng, &user, &large);
                    let total: f64 = rays.iter().map(|ray| ray.power).sum();
                    assert!((0.98..1.0 + 1e-9).contains(&total));
                    if let (Some(db), Some(direct)) = (large.k_factor, rays.last()) {
                        assert!(
                            (10.0 * (direct.power / (total - direct.power)).log10() - db).abs()
                                < 0.1
                        );
                    }
                    let moment =
                        |n| rays.iter().map(|r| r.power * r.azimuth.powi(n)).sum::<f64>() / total;
                    (moment(2) - moment(1).powi(2)).sqrt() / large.azimuth_spread
                })
                .collect();
            ratios.sort_by(f64::total_cmp);
            assert!((0.8..1.2).contains(&ratios[1000]), "LOS {line_of_sight}: {}", ratios[1000]);
        }
    }

    /// Table 7.5-6 at 6 GHz: the mean and deviation of log₁₀ of the delay spread in seconds.
    #[test]
    fn delay_spreads_follow_the_table() {
        let mut rng = random::rng(Seed::new(4));
        for (indoor, line_of_sight, mean, deviation) in
            [(false, true, -7.03, 0.66), (false, false, -6.44, 0.39), (true, false, -6.62, 0.32)]
        {
            let user = User { distance: 200.0, azimuth: 0.0, height: 1.5, indoor, line_of_sight };
            let log_spread = |_| {
                let large = LargeScale::draw(&mut rng, &user, 6.0);
                let rays = draw(&mut rng, &user, &large);
                let moment = |n| rays.iter().map(|ray| ray.power * ray.delay.powi(n)).sum::<f64>();
                (moment(2) / moment(0) - (moment(1) / moment(0)).powi(2)).sqrt().log10()
            };
            let logs: Vec<f64> = (0..4000).map(log_spread).collect();
            let found = logs.iter().sum::<f64>() / 4000.0;
            let spread =
                (logs.iter().map(|log| (log - found).powi(2)).sum::<f64>() / 4000.0).sqrt();
            // A dozen clusters realise a little less than the drawn spread.
            assert!(
                (found - mean).abs() < 0.08 && (spread - deviation).abs() < 0.05,
                "{found} ± {spread}"
            );
        }
    }

    #[test]
    fn the_two_strongest_clusters_have_three_delays_each() {
        let mut rng = random::rng(Seed::new(5));
        let user =
            User { distance: 200.0, azimuth: 0.0, height: 1.5, indoor: true, line_of_sight: false };
        let large = LargeScale::draw(&mut rng, &user, 6.0);
        let rays = draw(&mut rng, &user, &large);
        let mut clusters: Vec<&[Ray]> = rays.chunks(20).collect();
        clusters.sort_by(|a, b| b[0].power.total_cmp(&a[0].power));
        for (rank, cluster) in clusters.iter().enumerate() {
            let late_by = |ns: f64| {
                cluster
                    .iter()
                    .filter(|ray| (1e9 * (ray.delay - cluster[0].delay) - ns).abs() < 1e-3)
                    .count()
            };
            assert_eq!(
                [0.0, 14.08, 28.16].map(late_by),
                if rank < 2 { [10, 6, 4] } else { [20, 0, 0] }
            );
        }
    }
}
