//! Least squares at the pilots, with straight lines between them.

use qchest_core::{
    Complex32, Matrix, Result,
    internal::{
        linalg::{self, Cholesky},
        narrow, simd, widen,
    },
};

use qchest_wideband::{PilotSymbols, Region};

use super::Elements;

/// Users are told apart on as few neighbouring subcarriers as raise the noise of none by more than this factor.
const MOST_NOISE_GAIN: f64 = 100.0;

/// Rows of a channel, each with its place.
type Known = Vec<(f32, Vec<Complex32>)>;

/// Writes the (U, snapshots, F, N) estimates, for users who send at these `powers`. Users who stand still have their pilot
/// symbols combined.
pub(crate) fn least_squares(
    pilots: &PilotSymbols,
    elements: &Elements,
    powers: &[f32],
    means: &mut [Complex32],
) -> Result<()> {
    let (size, each) =
        (pilots.subcarriers() * elements.values.columns(), means.len() / powers.len());
    for region in Region::of_whole_band(pilots) {
        let bursts =
            if each > size { region.bursts(pilots) } else { vec![0..region.elements.len(); 1] };
        let mut in_time = vec![Known::new(); powers.len()];
        for burst in bursts.into_iter().map(|burst| &region.elements[burst]) {
            let time =
                0.5 * (pilots.symbol(burst[0]) + pilots.symbol(burst[burst.len() - 1])) as f32;
            for (in_time, known) in
                in_time.iter_mut().zip(at_pilots(pilots, elements, (&region.users, powers), burst)?)
            {
                if !known.is_empty() {
                    let mut channel = vec![Complex32::ZERO; size];
                    interpolate(&known, &mut channel);
                    in_time.push((time, channel));
                }
            }
        }
        region
            .users
            .iter()
            .for_each(|&user| interpolate(&in_time[user], &mut means[user * each..][..each]));
    }
    Ok(())
}

/// Each user's channel along the band in one burst. A cover code is undone on the subcarriers that it spans.
fn at_pilots(
    pilots: &PilotSymbols,
    elements: &Elements,
    (users, powers): (&[usize], &[f32]),
    burst: &[usize],
) -> Result<Vec<Known>> {
    let mut sorted = burst.to_vec();
    sorted.sort_by_key(|&element| pilots.subcarrier(element));
    let (mut known, mut start, mut end) = (vec![Known::new(); powers.len()], 0, 0);
    for next in sorted.chunk_by(|&a, &b| pilots.subcarrier(a) == pilots.subcarrier(b)) {
        end += next.len();
        let block = &sorted[start..end];
        let own: Vec<usize> = users
            .iter()
            .copied()
            .filter(|&user| block.iter().any(|&element| pilots.sends(user, element)))
            .collect();
        let is_last = end == sorted.len() && own.iter().any(|&user| known[user].is_empty());
        if block.len() < own.len() && !is_last {
            continue;
        }
        let adjoint = Matrix::from_fn(own.len(), block.len(), |u, m| {
            widen(pilots.of_user(own[u])[block[m]] * powers[own[u]].sqrt()).conj()
        });
        let gram = linalg::product(&adjoint, &linalg::adjoint(&adjoint));
        let inverse = Cholesky::new(&gram.clone().shifted(1e-9 * gram.trace()))?.inverse();
        if !is_last
            && (0..own.len()).any(|u| inverse[(u, u)].re * gram[(u, u)].re > MOST_NOISE_GAIN)
        {
            continue;
        }
        let filter = linalg::product(&inverse, &adjoint);
        let place = block.iter().map(|&element| pilots.subcarrier(element) as f32).sum::<f32>()
            / block.len() as f32;
        for (u, &user) in own.iter().enumerate() {
            let mut h = vec![Complex32::ZERO; elements.values.columns()];
            for (m, &element) in block.iter().enumerate() {
                h.iter_mut()
                    .zip(elements.values.row(element))
                    .for_each(|(h, y)| *h += narrow(filter[(u, m)]) * y);
            }
            known[user].push((place, h));
        }
        start = end;
    }
    Ok(known)
}

/// Adds to each row of `out` the line through the nearest two of these rows. Past the ends the line goes
/// on for as far as those two are apart, and is level after that.
fn interpolate(known: &Known, out: &mut [Complex32]) {
    for (place, row) in out.chunks_exact_mut(known[0].1.len()).enumerate() {
        let right = known.partition_point(|(at, _)| *at < place as f32).max(1).min(known.len() - 1);
        let [(from, low), (to, high)] = [&known[right.saturating_sub(1)], &known[right]];
        let share =
            if to == from { 0.0 } else { ((place as f32 - from) / (to - from)).clamp(-1.0, 2.0) };
        for (weight, values) in [(1.0 - share, low), (share, high)] {
            simd::add_scaled(bytemuck::cast_slice_mut(row), weight, bytemuck::cast_slice(values));
        }
    }
}
