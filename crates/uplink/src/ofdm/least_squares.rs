//! Least squares at the pilots, with straight lines between them.

use qchest_core::{
    Complex32, Matrix, Result,
    internal::{
        linalg::{self, Cholesky},
        narrow, simd, widen,
    },
};

use super::{Elements, PilotGrid};

/// Writes the (U, snapshots, F, N) estimates, for users who send at these `powers`. Users who stand still have their pilot symbols combined.
pub(crate) fn least_squares(
    grid: &PilotGrid,
    elements: &Elements,
    powers: &[f32],
    means: &mut [Complex32],
) -> Result<()> {
    let (subcarriers, antennas) = (grid.subcarriers(), elements.antennas);
    let symbols: Vec<(usize, usize)> = grid.pilot_symbols().into_iter().enumerate().collect();
    let together = if grid.doppler().is_some() { 1 } else { symbols.len() };
    // For each user, the symbols at which its channel is known.
    let mut known = vec![Vec::new(); grid.users()];
    for symbols in symbols.chunks(together) {
        let mut at_pilots = vec![Vec::new(); grid.users()];
        for f in 0..subcarriers {
            let sends = |&user: &usize| {
                symbols.iter().any(|&(_, s)| grid.pilot(user, s, f) != Complex32::ZERO)
            };
            let users: Vec<usize> = (0..grid.users()).filter(sends).collect();
            if users.is_empty() {
                continue;
            }
            let adjoint = Matrix::from_fn(users.len(), symbols.len(), |u, i| {
                widen(grid.pilot(users[u], symbols[i].1, f) * powers[users[u]].sqrt()).conj()
            });
            let gram = linalg::product(&adjoint, &linalg::adjoint(&adjoint));
            let ridge = 1e-9 * gram.trace();
            let filter = Cholesky::new(&gram.shifted(ridge))?.solve(&adjoint);
            for (u, &user) in users.iter().enumerate() {
                let mut h = vec![Complex32::ZERO; antennas];
                for (i, &(index, _)) in symbols.iter().enumerate() {
                    h.iter_mut()
                        .zip(elements.at((index, grid.bin(f))))
                        .for_each(|(h, y)| *h += narrow(filter[(u, i)]) * y);
                }
                at_pilots[user].push((f, h));
            }
        }
        for (known, at_pilots) in
            known.iter_mut().zip(at_pilots).filter(|(_, at_pilots)| !at_pilots.is_empty())
        {
            let mut channel = vec![Complex32::ZERO; subcarriers * antennas];
            interpolate(&at_pilots, &mut channel);
            known.push((symbols[0].1, channel));
        }
    }
    for (known, means) in
        known.iter().zip(means.chunks_exact_mut(grid.snapshots() * subcarriers * antennas))
    {
        interpolate(known, means);
    }
    Ok(())
}

/// Adds to each row of `out` the line through the nearest two of these numbered rows. Past the ends the line goes
/// on for as far as those two are apart, and is level after that.
fn interpolate(known: &[(usize, Vec<Complex32>)], out: &mut [Complex32]) {
    for (place, row) in out.chunks_exact_mut(known[0].1.len()).enumerate() {
        let right = known.partition_point(|(at, _)| *at < place).max(1).min(known.len() - 1);
        let [(from, low), (to, high)] = [&known[right.saturating_sub(1)], &known[right]];
        let share = if to == from {
            0.0
        } else {
            ((place as f32 - *from as f32) / (to - from) as f32).clamp(-1.0, 2.0)
        };
        for (weight, values) in [(1.0 - share, low), (share, high)] {
            simd::add_scaled(bytemuck::cast_slice_mut(row), weight, bytemuck::cast_slice(values));
        }
    }
}
