//! The look of a curve. An estimator keeps its colour and marker in every plot.

use plotters::style::RGBColor;
use qchest_model::{Baseline, Kind};

/// Hues from Paul Tol's schemes for colour-blind readers, with black and grey.
const COLOURS: [u32; 12] = [
    0x0077bb, 0xee7733, 0x009988, 0xaa3377, 0xcc3311, 0x332288, 0x999933, 0x33bbee, 0x117733,
    0x8c6d31, 0x888888, 0x000000,
];

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Style {
    /// Picks the colour and the marker.
    family: usize,
    /// 0 is solid with filled markers; the others have dashes and open ones.
    pub(super) variant: usize,
}

impl Style {
    pub(crate) const PERFECT: Self = Self { family: 11, variant: 2 };

    /// Styles for curves that are no estimator, or a second one of a kind.
    pub(crate) fn nth(index: usize) -> Self {
        Self { family: 2 * COLOURS.len() + index, variant: 0 }
    }

    pub(crate) fn of_kind(kind: Kind) -> Self {
        let family = match kind {
            Kind::Gmm => 0,
            Kind::Vae => 1,
            Kind::GmmToeplitz => 2,
            Kind::Mfa => 3,
            Kind::Spectral | Kind::Wideband => 4,
            Kind::Dnn => 5,
            Kind::GmmCirculant => 7,
            _ => 8,
        };
        Self { family, variant: 0 }
    }

    pub(crate) fn of_baseline(baseline: Baseline) -> Self {
        let family = match baseline {
            Baseline::Scov => 6,
            Baseline::Gamp => 9,
            Baseline::Bls => 10,
            _ => 11,
        };
        Self { family, variant: 0 }
    }

    /// The same estimator with EP.
    pub(crate) fn refined(self) -> Self {
        self.variant(1)
    }

    pub(crate) fn variant(self, variant: usize) -> Self {
        Self { variant, ..self }
    }

    pub(super) fn colour(self) -> RGBColor {
        let [_, red, green, blue] = COLOURS[self.family % COLOURS.len()].to_be_bytes();
        RGBColor(red, green, blue)
    }

    /// The marker's outline around the origin, in pixels.
    pub(super) fn marker(self) -> Vec<(i32, i32)> {
        match self.family % 5 {
            0 => vec![(-2, -4), (2, -4), (4, -2), (4, 2), (2, 4), (-2, 4), (-4, 2), (-4, -2)],
            1 => vec![(-3, -3), (3, -3), (3, 3), (-3, 3)],
            2 => vec![(0, -5), (4, 3), (-4, 3)],
            3 => vec![(0, -5), (4, 0), (0, 5), (-4, 0)],
            _ => vec![(0, 5), (4, -3), (-4, -3)],
        }
    }
}
