//! The hardware's gains on subcarriers and antennas. Paths alone make all neighbours differ alike, so what else differs is the
//! hardware's.

use qchest_core::{
    Complex32, Complex64, Geometry, Matrix, Result,
    internal::{Scatter, linalg::Eigen, narrow, widen},
};

use super::View;

/// Gains have amplitudes between these.
const GAINS: [f64; 2] = [0.1, 10.0];

/// Whether these could be gains that were found here.
pub fn are_gains(gains: &[Complex32]) -> bool {
    gains.iter().all(|gain| (0.5 * GAINS[0]..2.0 * GAINS[1]).contains(&gain.norm().into()))
}

/// Those of an array's antennas, up to a turn of all directions. Users from all sides leave little correlation in the
/// `covariance` over the antennas, so the phases between neighbours come from the pattern that the views share.
pub fn antenna_gains(
    views: &[View],
    covariance: &Matrix,
    array: Geometry,
) -> Result<Vec<Complex32>> {
    let (mut aligned, antennas, columns) = (covariance.clone(), array.antennas(), array.columns());
    for step in [1, columns].into_iter().filter(|&step| step < antennas) {
        let places: Vec<usize> =
            (step..antennas).filter(|at| step == columns || at % columns > 0).collect();
        let turns = |view: &View| {
            let turn = |at: &usize| {
                view.values()
                    .chunks_exact(antennas)
                    .map(|h| h[*at] * h[at - step].conj())
                    .sum::<Complex32>()
            };
            (Vec::from_iter(places.iter().map(turn)), 1.0)
        };
        let mut scatter = Scatter::new(places.len());
        scatter.add(views.iter().map(turns), 1.0);
        let pattern = Eigen::new(&scatter.mean())?.vectors;
        for (index, at) in places.iter().enumerate() {
            aligned.as_mut_slice()[at * antennas + at - step] = pattern[(index, 0)];
        }
    }
    Ok(gains(&aligned, columns))
}

/// The gains without which a covariance would be the same between all neighbours, on a grid with rows of so many `columns`.
pub(super) fn gains(covariance: &Matrix, columns: usize) -> Vec<Complex32> {
    let size = covariance.rows();
    let used: Vec<usize> = (0..size).filter(|&at| covariance[(at, at)].re > 0.0).collect();
    let power = used.iter().map(|&at| covariance[(at, at)].re).sum::<f64>() / used.len() as f64;
    let turn = |step: usize| {
        let pairs = (step..size).filter(|at| step > 1 || at % columns > 0);
        pairs.map(|at| covariance[(at, at - step)]).sum::<Complex64>().arg()
    };
    let (along, down) = (turn(1), turn(columns));
    let mut gains = vec![Complex32::ONE; size];
    for (index, &at) in used.iter().enumerate() {
        let (before, usual) = match index.checked_sub(1).map(|index| used[index]) {
            None => (at, 0.0),
            Some(_) if at % columns == 0 => (at - columns, down),
            Some(before) => (before, along * (at - before) as f64),
        };
        let phase = widen(gains[before]).arg() + covariance[(at, before)].arg() - usual;
        gains[at] = narrow(Complex64::from_polar(
            (covariance[(at, at)].re / power).sqrt().clamp(GAINS[0], GAINS[1]),
            phase,
        ));
    }
    gains
}

#[cfg(test)]
mod tests {
    use qchest_core::{Seed, internal::random};

    use super::{super::Moments, *};

    #[test]
    fn a_panel_is_calibrated_from_users_on_all_sides() {
        let (rng, array) = (&mut random::rng(Seed::new(0)), Geometry::planar(3, 4).unwrap());
        let truth: Vec<Complex64> = (0..12)
            .map(|_| {
                Complex64::from_polar(1.0 + 0.2 * random::normal(rng), 3.0 * random::normal(rng))
            })
            .collect();
        let view = |_| {
            let [down, across] = [(); 2].map(|_| 3.0 * random::normal(rng));
            let wave = |n: usize| {
                narrow(truth[n] * Complex64::cis(down * (n / 4) as f64 + across * (n % 4) as f64))
            };
            View::new(&Vec::from_iter((0..12).map(wave)), vec![1.0], 0.0).unwrap()
        };
        let views: Vec<View> = (0..50).map(view).collect();
        let found =
            antenna_gains(&views, &Moments::of(&Vec::from_iter(&views)).over_antennas(), array)
                .unwrap();
        // What is left is a plane wave.
        let left = |n: usize| widen(found[n]) / truth[n];
        for n in 0..12 {
            let wave = left(0)
                * (left(4) / left(0)).powu(n as u32 / 4)
                * (left(1) / left(0)).powu(n as u32 % 4);
            assert!((left(n) - wave).norm() < 1e-3, "{n}");
        }
    }
}
