//! Carrying strands on past both their ends, so that they close to a circle without a step.
//!
//! Burg's method fits one linear predictor to the ends of some strands. Read backwards and conjugated, a strand has the same
//! spectrum, so both ends share it. Each end has a lane of its own.

use std::f32::consts::PI;

use qchest_core::{
    Complex32,
    internal::{LANES, simd},
};
use qchest_detect::internal::{Pairs, Reals};

// These were chosen for the least error on simulated slots.
/// The predictor is fitted to so many pilots at each end, and uses at most so many.
const WINDOW: usize = 64;
const MOST_ORDER: usize = 12;
/// It goes on for at most so many.
pub(super) const REACH: usize = 64;
/// For each weight the window has so many pilots, and all its columns together so many more.
const PILOTS_PER_WEIGHT: [f32; 2] = [1.5, 3.0];

const COLUMNS: usize = LANES / 2;

/// The memory for that.
pub(super) struct Extension {
    /// The window, and then what follows it.
    values: [Pairs; WINDOW + REACH],
    backward: [Pairs; WINDOW],
}

impl Default for Extension {
    fn default() -> Self {
        Self { values: [Pairs::default(); WINDOW + REACH], backward: [Pairs::default(); WINDOW] }
    }
}

impl Extension {
    /// Fills the zeros that end (columns, `size`) lines, each of which starts with `count` pilots. Each prediction fades out.
    /// Gives the energy that white noise of variance one gets from that.
    pub(super) fn extend(
        &mut self,
        lines: &mut [Complex32],
        size: usize,
        count: impl Fn(usize) -> usize,
    ) -> f32 {
        let columns = lines.len() / size;
        let (least, most) = (0..columns)
            .map(&count)
            .fold((size, 0), |(least, most), own| (least.min(own), most.max(own)));
        let (window, reach, fitted) =
            (least.min(WINDOW), REACH.min(size - most), columns.min(COLUMNS));
        let order = window as f32 / (PILOTS_PER_WEIGHT[0] + PILOTS_PER_WEIGHT[1] / fitted as f32);
        let order = (order.round() as usize).clamp(1, MOST_ORDER).min(window - 1);
        if order == 0 {
            return 0.0;
        }
        let line = |column: usize| &lines[column * size..][..count(column)];
        self.take((0..fitted).map(|index| line(index * columns / fitted)), window);
        let weights = simd::run(
            #[inline(always)]
            || self.fit(window, order),
        );
        let (step, mut turn, mut fades) =
            (Complex32::cis(PI / (reach + 1) as f32), Complex32::ONE, [0.0; REACH]);
        for fade in &mut fades[..reach] {
            turn *= step;
            *fade = 0.5 + 0.5 * turn.re;
        }
        for (group, lines) in lines.chunks_mut(COLUMNS * size).enumerate() {
            let count = |index: usize| count(group * COLUMNS + index);
            self.take(
                lines.chunks_exact(size).enumerate().map(|(index, line)| &line[..count(index)]),
                order,
            );
            simd::run(
                #[inline(always)]
                || self.predict(&weights[..order], &fades[..reach]),
            );
            for (index, line) in lines.chunks_exact_mut(size).enumerate() {
                let predicted = &self.values[order..][..reach];
                line[count(index)..]
                    .iter_mut()
                    .zip(predicted)
                    .for_each(|(to, from)| *to = from.get(index));
                line.iter_mut()
                    .rev()
                    .zip(predicted)
                    .for_each(|(to, from)| *to += from.get(COLUMNS + index).conj());
            }
        }

        // Each lane follows one of the last values alone.
        let values = &mut self.values[..order];
        values.fill(Pairs::default());
        values.iter_mut().enumerate().for_each(|(lane, own)| own.set(lane, Complex32::ONE));
        simd::run(
            #[inline(always)]
            || {
                self.predict(&weights[..order], &fades[..reach]);
                let parts: &[f32] = bytemuck::cast_slice(&self.values[order..][..reach]);
                2.0 * simd::dot(parts, parts)
            },
        )
    }

    /// Takes so many values from both ends of some lines.
    fn take<'a>(&mut self, lines: impl Iterator<Item = &'a [Complex32]>, count: usize) {
        let values = &mut self.values[..count];
        values.fill(Pairs::default());
        for (index, line) in lines.enumerate() {
            for ((values, last), first) in values.iter_mut().rev().zip(line.iter().rev()).zip(line)
            {
                values.set(index, *last);
                values.set(COLUMNS + index, first.conj());
            }
        }
    }

    /// The weights of the newest value, of the one before, and so on. The window is used up.
    #[inline(always)]
    fn fit(&mut self, window: usize, order: usize) -> [Complex32; MOST_ORDER] {
        let mut weights = [Complex32::ZERO; MOST_ORDER];
        self.backward[..window].copy_from_slice(&self.values[..window]);
        for known in 0..order {
            let (forward, backward) = (&mut self.values[known + 1..window], &mut self.backward);
            let (mut likeness, mut energy) = (Pairs::default(), Reals::default());
            for (&f, &b) in forward.iter().zip(backward.iter()) {
                likeness += Pairs::default().plus_inner(b, f);
                energy += (f.re * f.re).plus(f.im, f.im).plus(b.re, b.re).plus(b.im, b.im);
            }
            let reflection = Complex32::new(likeness.re.sum(), likeness.im.sum())
                * (2.0 / energy.sum().max(f32::MIN_POSITIVE.sqrt()));
            let factor = Pairs::splat(-reflection);
            for (f, b) in forward.iter_mut().zip(backward) {
                (*f, *b) = (f.plus(factor, *b), b.plus_inner(factor, *f));
            }
            let before = weights;
            (0..known).for_each(|lag| weights[lag] -= reflection * before[known - 1 - lag].conj());
            weights[known] = reflection;
        }
        weights
    }

    /// Goes on from as many values as there are weights.
    #[inline(always)]
    fn predict(&mut self, weights: &[Complex32], fades: &[f32]) {
        let order = weights.len();
        for step in 0..fades.len() {
            let mut sum = Pairs::default();
            for (&value, &weight) in self.values[step..].iter().zip(weights.iter().rev()) {
                sum = sum.plus(Pairs::splat(weight), value);
            }
            self.values[step + order] = sum;
        }
        for (value, &fade) in self.values[order..].iter_mut().zip(fades) {
            *value = *value * Reals::splat(fade);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_waves_go_on_past_both_ends() {
        const SIZE: usize = 256;
        let wave = |column: usize, at: f32| {
            Complex32::cis(0.3 * at + column as f32)
                + 0.5 * Complex32::cis(-1.1 * at + (column * column) as f32)
        };
        let count = |column: usize| 40 + column % 2;
        let known = |at: usize| {
            wave(at / SIZE, (at % SIZE) as f32) * f32::from(at % SIZE < count(at / SIZE))
        };
        let mut lines = Vec::from_iter((0..11 * SIZE).map(known));
        Extension::default().extend(&mut lines, SIZE, count);
        for (column, line) in lines.chunks(SIZE).enumerate() {
            for step in 0..REACH {
                let fade = (0.5 * PI * (step + 1) as f32 / (REACH + 1) as f32).cos().powi(2);
                let later = count(column) + step;
                assert!((line[later] - fade * wave(column, later as f32)).norm() < 0.02);
                assert!(
                    (line[SIZE - 1 - step] - fade * wave(column, -1.0 - step as f32)).norm() < 0.02
                );
            }
        }
    }
}
