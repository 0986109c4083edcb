//! Steps 5 to 8: clusters and their rays, as the base station sees them.
//!
//! The standard calls the base station's angles "departure" and, in the uplink, swaps the names.
//! The user's angles and the cross-polar ratios are not drawn: they cannot change what one
//! omnidirectional, vertically polarised antenna sends to vertically polarised elements.

use qchest_core::internal::{
    random::{Rng, normal},
    simd::polynomial,
};
use rand::{RngExt, seq::SliceRandom};

use super::{large_scale::LargeScale, tables::RAY_OFFSETS, user::User};

/// Angles are in degrees.
#[derive(Debug, Clone, Copy)]
pub(super) struct Ray {
    pub(super) power: f64,
    pub(super) azimuth: f64,
    pub(super) zenith: f64,
}

/// All rays of a user. Their powers sum to one, less the clusters that step 6 drops.
pub(super) fn draw(rng: &mut Rng, user: &User, large: &LargeScale) -> Vec<Ray> {
    let table = user.propagation();
    let direct = large.k_factor.map_or(0.0, |db| 1.0 / (1.0 + 10f64.powf(-db / 10.0)));
    let scattered: Vec<f64> =
        cluster_powers(rng, user, large).iter().map(|power| power * (1.0 - direct)).collect();

    // Step 7. The direct path joins the first cluster (7.5-8), and widens the angles (7.5-10, -15).
    let with_direct = |n: usize| scattered[n] + if n == 0 { direct } else { 0.0 };
    let strongest = (0..scattered.len()).map(with_direct).fold(0.0, f64::max);
    let correction =
        |cubic| large.k_factor.map_or(1.0, |db| f64::from(polynomial(cubic, db as f32)));
    let azimuth_scaling = table.azimuth_scaling * correction([1.1035, -0.028, -0.002, 0.0001]);
    let zenith_scaling = table.zenith_scaling * correction([1.3086, 0.0339, -0.0077, 0.0002]);
    let centres: Vec<(f64, f64)> = (0..scattered.len())
        .map(|n| {
            let weakness = -(with_direct(n) / strongest).ln();
            let mut scatter = |offset: f64, spread: f64| {
                let sign = if rng.random() { 1.0 } else { -1.0 };
                spread * (sign * offset + normal(rng) / 7.0)
            };
            let azimuth =
                scatter(2.0 / 1.4 * weakness.sqrt() / azimuth_scaling, large.azimuth_spread);
            (azimuth, scatter(weakness / zenith_scaling, large.zenith_spread))
        })
        .collect();
    // With a direct path the first cluster points straight at the user (7.5-12, -17).
    let origin = if large.k_factor.is_some() { centres[0] } else { (0.0, -large.zenith_offset) };

    let offsets: Vec<f64> = RAY_OFFSETS.iter().flat_map(|&offset| [offset, -offset]).collect();
    let mut coupled = offsets.clone();
    let threshold = scattered.iter().fold(0.0, |top: f64, &p| top.max(p)) * 10f64.powf(-2.5);
    let mut rays = Vec::with_capacity(scattered.len() * offsets.len() + 1);
    let user_zenith = user.zenith();
    for (&power, centre) in scattered.iter().zip(&centres).filter(|(power, _)| **power >= threshold)
    {
        // Step 8: azimuths and zeniths are paired at random.
        coupled.shuffle(rng);
        rays.extend(offsets.iter().zip(&coupled).map(|(across, down)| Ray {
            power: power / offsets.len() as f64,
            azimuth: user.azimuth + centre.0 - origin.0 + table.cluster_azimuth_spread * across,
            zenith: user_zenith + centre.1 - origin.1 + large.cluster_zenith_spread * down,
        }));
    }
    if direct > 0.0 {
        rays.push(Ray { power: direct, azimuth: user.azimuth, zenith: user_zenith });
    }
    rays
}

/// Steps 5 and 6: powers in the order of the clusters' delays, summing to one.
fn cluster_powers(rng: &mut Rng, user: &User, large: &LargeScale) -> Vec<f64> {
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
    powers.iter().map(|power| power / total).collect()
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
}
