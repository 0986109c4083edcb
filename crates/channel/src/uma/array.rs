//! Steps 10 and 11: the rays' phases, the element pattern and the array's response.

use std::f32::consts::{PI, TAU};

use qchest_core::{
    Complex32, Geometry,
    internal::{random::Rng, simd},
};
use rand::RngExt;

use super::rays::Ray;

/// The power that an element takes from a ray (Table 7.3-1), relative to its boresight gain.
pub(super) fn received_power(ray: &Ray) -> f64 {
    let (azimuth, zenith) = direction(ray);
    let cut = |angle: f64| (12.0 * (angle / 65.0).powi(2)).min(30.0);
    let loss_db = (cut(zenith - 90.0) + cut(azimuth)).min(30.0);
    ray.power * (-0.1 * std::f64::consts::LN_10 * loss_db).exp()
}

/// The azimuth within ±180° and the zenith between 0 and 180°.
fn direction(ray: &Ray) -> (f64, f64) {
    let wrap = |angle: f64| angle - 360.0 * (angle / 360.0).round();
    (wrap(ray.azimuth), wrap(ray.zenith).abs())
}

/// Sums the rays, each with a random phase and its power times `gain`. Rows of the array are
/// horizontal, and the first is the lowest.
pub(super) fn sum_rays(
    rng: &mut Rng,
    rays: &[Ray],
    geometry: Geometry,
    gain: f64,
    channel: &mut [Complex32],
) {
    let (mut at_row, mut up) = (Vec::new(), Vec::new());
    let (mut step_re, mut step_im) = (Vec::new(), Vec::new());
    for ray in rays {
        let (azimuth, zenith) = direction(ray);
        let (horizontal, vertical) = (zenith.to_radians() as f32).sin_cos();
        let step = Complex32::cis(PI * horizontal * (azimuth.to_radians() as f32).sin());
        let amplitude = (gain * received_power(ray)).sqrt() as f32;
        at_row.push(Complex32::from_polar(amplitude, TAU * rng.random::<f32>() + ray.turn));
        up.extend((geometry.rows() > 1).then(|| Complex32::cis(PI * vertical)));
        step_re.push(step.re);
        step_im.push(step.im);
    }
    for row in channel.chunks_exact_mut(geometry.columns()) {
        let (mut re, mut im): (Vec<f32>, Vec<f32>) = at_row.iter().map(|x| (x.re, x.im)).unzip();
        simd::run(
            #[inline(always)]
            || {
                for h in row {
                    *h = Complex32::new(simd::sum(&re), simd::sum(&im));
                    for ((re, im), (c, s)) in
                        re.iter_mut().zip(&mut im).zip(step_re.iter().zip(&step_im))
                    {
                        (*re, *im) = (*re * c - *im * s, *re * s + *im * c);
                    }
                }
            },
        );
        at_row.iter_mut().zip(&up).for_each(|(x, up)| *x *= up);
    }
}

#[cfg(test)]
mod tests {
    use qchest_core::{Seed, internal::random};

    use super::*;

    #[test]
    fn element_has_a_65_degree_beam_and_a_30_db_floor() {
        let db = |azimuth, zenith| {
            10.0 * received_power(&Ray { power: 1.0, azimuth, zenith, ..Ray::default() }).log10()
        };
        for (gain, expected) in [
            (db(0.0, 90.0), 0.0),
            (db(392.5, 90.0), -3.0),
            (db(0.0, 122.5), -3.0),
            (db(170.0, 20.0), -30.0),
        ] {
            assert!((gain - expected).abs() < 1e-9);
        }
    }

    #[test]
    fn one_ray_is_a_plane_wave() {
        let ray = Ray { power: 1.0, azimuth: 30.0, zenith: 120.0, ..Ray::default() };
        let mut h = [Complex32::ZERO; 6];
        sum_rays(&mut random::rng(Seed::new(0)), &[ray], "2x3".parse().unwrap(), 1.0, &mut h);
        assert!((h[2] / h[1] - Complex32::cis(PI * 0.75f32.sqrt() * 0.5)).norm() < 1e-5);
        assert!((h[4] / h[1] - Complex32::cis(-PI * 0.5)).norm() < 1e-5);
    }
}
