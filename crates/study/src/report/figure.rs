//! What a plot shows.

use super::Style;

/// Panels in a grid, above one legend.
pub(crate) struct Figure {
    pub(crate) panels: Vec<Panel>,
    pub(crate) columns: usize,
}

pub(crate) struct Panel {
    pub(crate) title: String,
    pub(super) x_label: String,
    pub(super) y_label: String,
    /// Names for the places 0, 1, 2 … of an axis of categories.
    pub(super) categories: Vec<String>,
    pub(super) curves: Vec<Curve>,
    /// Whether their points stand alone, on axes of one scale.
    pub(crate) is_scatter: bool,
}

pub(super) struct Curve {
    pub(super) label: String,
    pub(super) style: Style,
    pub(super) points: Vec<(f64, f64)>,
}

impl Panel {
    pub(crate) fn new(title: &str, x_label: &str, y_label: &str) -> Self {
        Self {
            title: title.into(),
            x_label: x_label.into(),
            y_label: y_label.into(),
            categories: Vec::new(),
            curves: Vec::new(),
            is_scatter: false,
        }
    }

    /// Adds a point to the curve with this label and style.
    pub(crate) fn add(&mut self, label: &str, style: Style, x: f64, y: f64) {
        let label = super::plain(label);
        match self.curves.iter_mut().find(|curve| (&curve.label, curve.style) == (&label, style)) {
            Some(curve) => curve.points.push((x, y)),
            None => self.curves.push(Curve { label, style, points: vec![(x, y)] }),
        }
    }

    /// Like [`add`](Self::add), on an axis of evenly spaced categories.
    pub(crate) fn add_category(&mut self, label: &str, style: Style, x: &str, y: f64) {
        let place = self.categories.iter().position(|known| known == x).unwrap_or_else(|| {
            self.categories.push(x.into());
            self.categories.len() - 1
        });
        self.add(label, style, place as f64, y);
    }
}
