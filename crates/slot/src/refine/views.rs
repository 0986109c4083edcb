//! Each user's channel as it is learnt from: its estimate, plus what the fit leaves on its pilots. That is the channel in white
//! noise, without the other users, and behind ADCs with all that the loop has gained.

use qchest_core::{
    Complex32, Seed,
    internal::{Table, narrow, random},
};
use qchest_wideband::{PilotSymbols, View};

use super::{
    channels::along_band,
    inference::{Inference, Solution},
};

impl Inference {
    /// That of a user's first course, unless it has no power.
    pub(super) fn view(
        &self,
        pilots: &PilotSymbols,
        solutions: &[Solution],
        user: usize,
    ) -> Option<View> {
        let antennas = self.antennas;
        let (mut values, mut weights) = (
            vec![Complex32::ZERO; pilots.subcarriers() * antennas],
            vec![0.0; pilots.subcarriers()],
        );
        for (window, solution) in self.plan.windows.iter().zip(solutions) {
            for (group, found) in window.groups.iter().zip(&solution.groups) {
                let is_own = |index: &usize| {
                    group.streams[*index].is_first
                        && window.members[group.streams[*index].member].user == user
                };
                let Some(index) = (0..group.streams.len()).find(is_own) else { continue };
                let (stream, rows) = (&group.streams[index], || {
                    group.combiner.subcarriers.iter().zip(&group.combiner.weights[index])
                });
                let mut strengths = vec![0.0; window.band.len()];
                rows().for_each(|(&f, weight)| strengths[f] += weight.norm_sqr());
                let (mut seen, left) = (along_band((group, index), found), found.left(group));
                for (row, (&f, weight)) in
                    rows().enumerate().filter(|(_, (f, _))| strengths[**f] > 0.0)
                {
                    let gain = weight.conj() / strengths[f];
                    seen.row_mut(f)
                        .iter_mut()
                        .enumerate()
                        .for_each(|(n, h)| *h += gain * left.row(n)[row]);
                }
                let mut noise = solution.noise * window.excess;
                if let Some(shape) = &window.noise.shape {
                    // Interference would be learnt as the site's own direction, so more noise makes it white.
                    let (complement, level) = shape.complement().ok()?;
                    let rng = &mut random::rng(Seed::new(seen.dot(&seen).to_bits().into()));
                    let deviation = |f: usize| {
                        if strengths[f] > 0.0 { (noise / strengths[f]).sqrt() } else { 0.0 }
                    };
                    let fresh = Table::from_fn(seen.rows(), antennas, |f, _| {
                        deviation(f) * narrow(random::complex_normal(rng))
                    });
                    seen = seen.times(&shape.colouring.transposed().factor());
                    seen.combine(1.0, 1.0, &fresh.times(&complement.transposed().factor()));
                    noise *= level as f32;
                }
                for (f, turn) in window.members[stream.member].ramp.iter().enumerate() {
                    let own = &mut values[(window.band.start + f) * antennas..][..antennas];
                    own.iter_mut().zip(seen.row(f)).for_each(|(to, from)| *to = from * turn);
                    weights[window.band.start + f] = (strengths[f] / noise).sqrt();
                }
            }
        }
        View::new(&values, weights, 1.0)
    }
}
