//! From each window's paths to the users' channels and variances on the whole grid.

use qchest_core::{
    Complex32,
    internal::{Table, row_power, simd},
};
use qchest_wideband::{
    PilotSymbols, Posterior, Shape,
    evidence::{CHANCE_ERRORS, NOISE_UNCERTAINTY},
};
use rayon::prelude::*;

use super::{
    group::Group,
    inference::{Found, Inference, Solution},
    plan::{Member, Window},
};

/// So many values are worth another thread's waking.
const LEAST_WRITTEN_AT_ONCE: usize = 1 << 15;

/// One stream's estimate on a window's subcarriers.
struct Piece<'a> {
    course: &'a [Complex32],
    is_first: bool,
    /// (subcarriers, N).
    mean: Vec<Complex32>,
    /// Per antenna.
    errors: Vec<f32>,
}

impl Inference {
    /// Writes the (U, S, F, N) channels at a power of one, and their variances. Outside a user's allocation the channel is zero, and the variance its power.
    pub(crate) fn write(
        &self,
        pilots: &PilotSymbols,
        solutions: &[Solution],
        means: &mut [Complex32],
        variances: &mut [f32],
    ) {
        let subcarriers = pilots.subcarriers();
        let antennas = self.antennas;
        let size = pilots.slot_symbols() * subcarriers;
        let rooms = means.par_chunks_mut(size * antennas).zip(variances.par_chunks_mut(size));
        rooms.enumerate().for_each(|(user, (means, variances))| {
            let (mut is_outside, mut energy) = (vec![true; subcarriers], 0.0);
            for (window, solution) in self.plan.windows.iter().zip(solutions) {
                let Some(member) = window.members.iter().position(|member| member.user == user)
                else {
                    continue;
                };
                let is_noise_sure = self.is_unquantized
                    && window.prior.adapts()
                    && !window.noise.changes_along_band();
                let pieces = pieces((window, solution), member, self.powers[user], is_noise_sure);
                let own = window.band.start * antennas..window.band.end * antennas;
                means
                    .par_chunks_exact_mut(subcarriers * antennas)
                    .enumerate()
                    .with_min_len(LEAST_WRITTEN_AT_ONCE.div_ceil(own.len()))
                    .for_each(|(s, channel)| write_symbol(&pieces, s, &mut channel[own.clone()]));
                let first = pieces.iter().find(|piece| piece.is_first);
                let own = first.map_or(0.0, |first| {
                    row_power(&first.mean) as f32 * window.band.len() as f32
                        + simd::sum(&first.errors)
                });
                let (power, doubt) = (
                    own / window.band.len() as f32,
                    window.members[member].profile.doubt / self.powers[user],
                );
                for (s, variances) in variances.chunks_exact_mut(subcarriers).enumerate() {
                    let decided: f32 = pieces.iter().map(|piece| piece.course[s].norm_sqr()).sum();
                    let variances = &mut variances[window.band.clone()];
                    variances
                        .fill(power * ((1.0 - decided).max(0.0) + window.prior.outside()) + doubt);
                    pieces.iter().for_each(|piece| {
                        simd::add_scaled(
                            variances,
                            self.variance_scale * piece.course[s].norm_sqr(),
                            &piece.errors,
                        )
                    });
                }
                let new = is_outside[window.band.clone()]
                    .iter()
                    .filter(|is_outside| **is_outside)
                    .count();
                energy += power.max(doubt) * new as f32;
                is_outside[window.band.clone()].fill(false);
            }
            let power = match is_outside.iter().filter(|is_outside| !**is_outside).count() {
                0 => self.plan.findings.power(user) as f32 / self.powers[user],
                inside => energy / inside as f32,
            };
            for f in (0..subcarriers).filter(|&f| is_outside[f]) {
                means
                    .chunks_exact_mut(antennas)
                    .skip(f)
                    .step_by(subcarriers)
                    .for_each(|h| h.fill(Complex32::ZERO));
                variances
                    .iter_mut()
                    .skip(f)
                    .step_by(subcarriers)
                    .for_each(|variance| *variance = power);
            }
        });
    }

    /// How a user's error is shared among the antennas, with a mean of one. Empty if they are alike.
    pub(super) fn error_shares(&self, solutions: &[Solution], user: usize) -> Vec<f32> {
        let of_window = |(window, solution): (&Window, &Solution)| {
            let is_own = |group: &Group| {
                group.streams.iter().any(|stream| window.members[stream.member].user == user)
            };
            let found = &solution.groups[window.groups.iter().position(is_own)?];
            Some(error_by_antenna(window, window.noise.shape.as_ref()?, found))
        };
        let shares =
            self.plan.windows.iter().zip(solutions).find_map(of_window).unwrap_or_default();
        let mean = (simd::sum(&shares) / shares.len() as f32).max(f32::MIN_POSITIVE);
        shares.iter().map(|share| share / mean).collect()
    }
}

/// Those of one member, whose expected power is `power`. Where the noise `is_noise_sure`, what the fit leaves beyond it counts.
fn pieces<'a>(
    (window, solution): (&'a Window, &Solution),
    member: usize,
    power: f32,
    is_noise_sure: bool,
) -> Vec<Piece<'a>> {
    let mut pieces = Vec::new();
    let (Member { ramp, profile, .. }, antennas) =
        (&window.members[member], window.prior.antennas());
    for (group, found) in window.groups.iter().zip(&solution.groups) {
        for (index, stream) in
            group.streams.iter().enumerate().filter(|(_, stream)| stream.member == member)
        {
            let (mut errors, mut mean) = rayon::join(
                || errors(window, (group, index), found),
                || along_band((group, index), found),
            );
            let missed = if is_noise_sure { missed_floor(window, group, found) } else { 0.0 };
            if profile.floor + missed > 0.0 {
                add_floor(
                    window,
                    (group, index),
                    (found, solution.noise),
                    missed,
                    (&mut mean, &mut errors),
                );
            }
            // More noise adds at most what least squares has on a pilot, however little is known between the pilots.
            let most =
                window.excess * solution.noise * found.rows.columns() as f32 / stream.strength;
            errors
                .iter_mut()
                .for_each(|error| *error = (*error * window.excess).min(*error + most));
            let mut error_factor = solution.understatement / power;
            if let Some(shape) = &window.noise.shape {
                mean = mean.times(&shape.colouring.transposed().factor());
                let at_antennas =
                    simd::sum(&error_by_antenna(window, shape, found)) / antennas as f32;
                // What the paths have missed may lie in any direction.
                error_factor *= at_antennas.max(f32::from(missed > 0.0));
            }
            let (mut turned, scale) = (Table::zeros(ramp.len(), antennas), power.sqrt().recip());
            turned.add_rows(&mean, ramp.iter().enumerate().map(|(f, turn)| (f, f, turn * scale)));
            errors
                .iter_mut()
                .zip(ramp)
                .for_each(|(error, gain)| *error *= error_factor * gain.norm_sqr());
            pieces.push(Piece {
                course: &stream.course,
                is_first: stream.is_first,
                mean: turned.flattened().into(),
                errors,
            });
        }
    }
    pieces
}

/// Those of a stream's paths on each subcarrier, per antenna.
fn errors(window: &Window, (group, index): (&Group, usize), found: &Found) -> Vec<f32> {
    // A network's peaks may be far from the paths that they stand for.
    let Found { posterior, variance_factor, rows } = found;
    let energy =
        posterior.fitted.dot(&posterior.fitted) + found.freedom() * posterior.solver.noise();
    let share = if window.prior.adapts() { energy / posterior.energy() } else { 1.0 };
    let scale = (group.streams[index].strength * rows.rows() as f32).recip();
    let errors = posterior.errors(&group.dictionary, index).into_iter();
    errors.map(|[noisy, hidden]| (variance_factor * noisy + share * hidden) * scale).collect()
}

/// The (subcarriers, N) sum of a stream's paths.
pub(super) fn along_band((group, index): (&Group, usize), found: &Found) -> Table {
    let mut paths = found.posterior.paths.part(group.dictionary.columns(index));
    paths.weigh(&vec![group.streams[index].strength.sqrt().recip(); paths.columns()]);
    group.dictionary.atoms().along_band(&paths).transposed()
}

/// Each antenna's error over the mean one in whitened noise. That of fitted directions is as white as that noise.
fn error_by_antenna(window: &Window, shape: &Shape, found: &Found) -> Vec<f32> {
    let of_directions = if window.prior.fits_directions() {
        (1.0 - found.variance_factor.recip()).max(0.0)
    } else {
        0.0
    };
    let noises = shape.colouring.powers();
    let of_paths = found.posterior.solver.error_by_antenna(&shape.colouring);
    let mixed = |(error, noise): (&f32, &[f32])| {
        (1.0 - of_directions) * error + of_directions * simd::sum(noise)
    };
    of_paths.iter().zip(noises.chunks_exact(of_paths.len())).map(mixed).collect()
}

/// The power per stream that the fit leaves beyond noise and floors. So a prior that misses some of the channel does no
/// worse than least squares.
fn missed_floor(window: &Window, group: &Group, Found { rows, posterior, .. }: &Found) -> f32 {
    let Posterior { seen, fitted, solver, .. } = posterior;
    let mut gap = seen.clone();
    gap.combine(1.0, -1.0, fitted);
    let (values, noise) = ((rows.rows() * rows.columns()) as f32, solver.noise() * window.excess);
    let left = rows.dot(rows) - seen.dot(seen) + gap.dot(&gap);
    let excess = left - noise * (values - solver.freedom());
    // Single precision leaves the difference above uncertain.
    let chance = noise * (CHANCE_ERRORS as f32 * values.sqrt() + NOISE_UNCERTAINTY as f32 * values)
        + 1e-5 * rows.dot(rows);
    let strength: f32 = group.streams.iter().map(|stream| stream.strength).sum();
    if excess > chance { excess / (strength * rows.rows() as f32) } else { 0.0 }
}

/// Adds a stream's floor and what was `missed`, which only what the paths leave on its own subcarrier shows.
fn add_floor(
    window: &Window,
    (group, index): (&Group, usize),
    (found, noise): (&Found, f32),
    missed: f32,
    (mean, errors): (&mut Table, &mut [f32]),
) {
    let floor = |index: usize| window.members[group.streams[index].member].profile.floor + missed;
    let (weights, left) = (&group.combiner.weights, found.left(group));
    let mut unseen = vec![1.0; window.band.len()];
    for (row, &f) in group.combiner.subcarriers.iter().enumerate() {
        let total = noise
            + (0..weights.len())
                .map(|other| floor(other) * weights[other][row].norm_sqr())
                .sum::<f32>();
        let gain = weights[index][row].conj() * floor(index) / total;
        mean.row_mut(f).iter_mut().enumerate().for_each(|(n, h)| *h += gain * left.row(n)[row]);
        unseen[f] -= (gain * weights[index][row]).re;
    }
    for (error, unseen) in errors.iter_mut().zip(unseen) {
        *error = unseen.max(1e-7) * (unseen * *error + floor(index));
    }
}

/// Writes the (subcarriers, N) sum of the pieces in symbol `s`.
fn write_symbol(pieces: &[Piece], s: usize, channel: &mut [Complex32]) {
    simd::write_sum(channel, pieces.iter().map(|piece| (piece.course[s], &piece.mean[..])));
}
