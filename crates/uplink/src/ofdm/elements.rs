//! The resource elements of a slot's pilot symbols, in white noise.

use qchest_core::{Complex32, internal::Table};

use super::PilotGrid;

/// An energy that is so many standard errors from that of the noise is no chance: noise gets there once in 700.
pub(super) const CHANCE_ERRORS: f32 = 3.0;

/// A symbol, counted among those with pilots, and an FFT bin.
pub(super) type Element = (usize, usize);

/// Their values, as (symbols, antennas, FFT bins).
#[derive(Clone)]
pub(crate) struct Elements {
    pub(crate) values: Vec<Complex32>,
    pub(crate) antennas: usize,
    pub(crate) bins: usize,
    pub(crate) noise: f32,
    /// Those that have no pilot, and whether they are known to have data.
    pub(super) free: Vec<(Element, bool)>,
}

impl Elements {
    pub(crate) fn new(grid: &PilotGrid, antennas: usize) -> Self {
        let (symbols, bins, users) = (grid.pilot_symbols(), grid.subcarriers(), 0..grid.users());
        let mut free = Vec::new();
        for (index, &s) in symbols.iter().enumerate() {
            for f in (0..bins).filter(|&f| !grid.has_pilot(s, f)) {
                free.push((
                    (index, grid.bin(f)),
                    users.clone().any(|user| grid.data(user, s, f) > 0.0),
                ));
            }
        }
        Self {
            values: vec![Complex32::ZERO; symbols.len() * antennas * bins],
            antennas,
            bins,
            noise: 1.0,
            free,
        }
    }

    /// Takes the variance of the noise in time. A comb repeats in time, and so does its distortion: what the empty
    /// elements lack of it lies on the others.
    pub(crate) fn set_noise(&mut self, variance: f32) {
        let noise = variance.max(1e-12);
        let empty = || {
            self.free
                .iter()
                .filter(|(_, has_data)| !has_data)
                .flat_map(|&(element, _)| self.at(element))
        };
        let count = empty().count() as f32;
        let lacking = count
            - CHANCE_ERRORS * count.sqrt()
            - empty().map(Complex32::norm_sqr).sum::<f32>() / noise;
        self.noise = noise * (1.0 + lacking.max(0.0) / (self.values.len() as f32 - count));
    }

    /// Shrinks elements that hold `count` Gaussian values of unknown power, as James and Stein do, beyond so many
    /// standard errors of `chance`. Returns their error over the noise variance.
    pub(super) fn shrink(&mut self, elements: &[Element], count: f32, chance: f32) -> f32 {
        let energy: f32 =
            elements.iter().flat_map(|&element| self.at(element)).map(Complex32::norm_sqr).sum();
        let loss =
            (self.noise * (count + chance * count.sqrt()) / energy.max(f32::MIN_POSITIVE)).min(1.0);
        elements.iter().for_each(|&element| self.at_mut(element).for_each(|y| *y *= 1.0 - loss));
        if loss < 1.0 { count * (1.0 - loss) + loss } else { 0.0 }
    }

    /// An element's values at all antennas.
    pub(super) fn at(&self, (symbol, bin): Element) -> impl Iterator<Item = &Complex32> {
        self.values[symbol * self.antennas * self.bins + bin..]
            .iter()
            .step_by(self.bins)
            .take(self.antennas)
    }

    fn at_mut(&mut self, (symbol, bin): Element) -> impl Iterator<Item = &mut Complex32> {
        self.values[symbol * self.antennas * self.bins + bin..]
            .iter_mut()
            .step_by(self.bins)
            .take(self.antennas)
    }

    /// The (antennas, elements) values.
    pub(super) fn gather(&self, elements: &[Element]) -> Table {
        Table::from_fn(self.antennas, elements.len(), |n, m| {
            self.values[(elements[m].0 * self.antennas + n) * self.bins + elements[m].1]
        })
    }

    /// Adds (antennas, elements) values.
    pub(super) fn add(&mut self, elements: &[Element], values: &Table) {
        for n in 0..self.antennas {
            for (&(symbol, bin), value) in elements.iter().zip(values.row(n)) {
                self.values[(symbol * self.antennas + n) * self.bins + bin] += value;
            }
        }
    }
}
