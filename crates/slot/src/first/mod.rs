//! The first estimate: least squares at the pilots, and a Wiener filter along the band whose spread and noise are read off a
//! stretch of them. It serves any pilots at a fixed cost, makes no search, and has no way to go far wrong.

mod least_squares;
mod looks;
mod smoother;

pub(crate) use least_squares::{least_squares, neighbours};
use looks::{Line, lines};
use qchest_core::internal::Table;
use qchest_wideband::{PilotSymbols, Region};
use rayon::prelude::*;
use smoother::Model;
pub(crate) use smoother::Smoothed;

/// The stretch has about so many pilots in a symbol.
const STRETCH_PILOTS: usize = 48;

/// That of a slot.
pub(crate) struct First<'a> {
    pilots: &'a PilotSymbols,
    /// (P·F, N).
    pub(crate) values: &'a Table,
    pub(crate) parts: Vec<Part>,
}

/// That of the users who share some elements.
pub(crate) struct Part {
    pub(crate) region: Region,
    /// The stretch in its middle, and there each user's lines.
    pub(crate) stretch: Region,
    lines: Vec<Vec<Line>>,
    models: Vec<Model>,
}

/// One user's channel in one burst.
pub(crate) struct Burst {
    /// The first and the last.
    pub(crate) symbols: [usize; 2],
    pub(crate) channel: Smoothed,
}

impl<'a> First<'a> {
    /// From (P·F, N) values, whose `noise` may be told.
    pub(crate) fn new(pilots: &'a PilotSymbols, values: &'a Table, noise: Option<f32>) -> Self {
        // Elements without pilots have the noise, and perhaps more.
        let free = pilots.free();
        let free = values
            .pick(&Vec::from_iter(free.iter().copied().step_by((free.len() / STRETCH_PILOTS) | 1)));
        let of_free = f64::from(free.dot(&free)) / (free.rows() * free.columns()) as f64;
        let of_free = if of_free > 0.0 { of_free } else { f64::INFINITY };
        let part = |region: Region| {
            let symbols = region.symbols(pilots).count();
            let width = STRETCH_PILOTS * symbols * region.band.len() / region.elements.len();
            let start = region.band.start + region.band.len().saturating_sub(width) / 2;
            let stretch =
                region.within(pilots, start..start + width).filter(|own| own.users == region.users);
            let stretch = stretch.unwrap_or_else(|| region.clone());
            let lines = lines(pilots, values, &stretch, &stretch.runs(pilots, 1));
            let model = |own: &Vec<Line>| {
                Model::fit(own, noise.map_or_else(|| unsteady(own).min(of_free), f64::from))
            };
            Part { models: lines.iter().map(model).collect(), lines, region, stretch }
        };
        Self { pilots, values, parts: pilots.allocations().par_iter().cloned().map(part).collect() }
    }

    /// That for each user's having sent its pilots, in nats.
    pub(crate) fn evidence(&self) -> Vec<f64> {
        let mut all = vec![0.0f64; self.pilots.users()];
        for part in &self.parts {
            for (&user, model) in part.region.users.iter().zip(&part.models) {
                all[user] = all[user].max(model.evidence);
            }
        }
        all
    }

    /// The bursts of each of a part's users, on its whole band.
    pub(crate) fn on_band(&self, part: &Part) -> Vec<Vec<Burst>> {
        let region = &part.region;
        part.smoothed(
            &lines(self.pilots, self.values, region, &region.runs(self.pilots, 1)),
            region,
        )
    }
}

impl Part {
    /// The bursts of each of its users, on its stretch.
    pub(crate) fn on_stretch(&self) -> Vec<Vec<Burst>> {
        self.smoothed(&self.lines, &self.stretch)
    }

    /// That of one of its users' channels.
    pub(crate) fn power(&self, index: usize) -> f32 {
        self.models[index].power as f32
    }

    fn smoothed(&self, lines: &[Vec<Line>], region: &Region) -> Vec<Vec<Burst>> {
        let of_user = |(index, own): (usize, &Vec<Line>)| {
            let burst = |line: &Line| {
                let mut channel = self.models[index].smooth(line, region.band.clone());
                // A cover code lets through what the other users' channels change over its subcarriers.
                let others = self.models.iter().enumerate().filter(|(other, _)| *other != index);
                let leaked = others
                    .map(|(_, model)| model.change(line.code_width.into()) / 4.0)
                    .sum::<f64>() as f32;
                channel.variances.iter_mut().for_each(|variance| *variance += leaked);
                Burst { symbols: line.symbols, channel }
            };
            own.iter().map(burst).collect()
        };
        lines.iter().enumerate().map(of_user).collect()
    }
}

/// The noise of an element if all that changes from one burst to the next were noise. It is infinite if they have no places in common.
fn unsteady(lines: &[Line]) -> f64 {
    let of_pair = |(line, next): (&Line, &Line)| {
        let pairs = || line.values.iter().zip(&next.values);
        let energies: f32 = pairs().map(|(a, b)| a.norm_sqr() + b.norm_sqr()).sum();
        let steady = pairs().map(|(a, b)| a * b.conj()).sum::<qchest_core::Complex32>().norm();
        let change =
            (energies - 2.0 * steady).max(f32::EPSILON * energies) / line.values.len() as f32;
        f64::from(change / (line.noise_gains[0] + next.noise_gains[0])).max(f64::MIN_POSITIVE)
    };
    let pairs = (1..=2).flat_map(|lag| lines.iter().zip(lines.iter().skip(lag)));
    pairs
        .filter(|(line, next)| line.places == next.places)
        .map(of_pair)
        .fold(f64::INFINITY, f64::min)
}
