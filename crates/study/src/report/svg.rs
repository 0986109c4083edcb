//! Drawing a figure as SVG.

use std::{ops::Range, path::Path};

use anyhow::Result;
use plotters::{coord::Shift, element::DashedPathElement, prelude::*};

use super::{Figure, Panel, Style, figure::Curve};

const PANEL: (u32, u32) = (400, 330);
/// The width of a panel's axes over their height.
const ASPECT: f64 = 1.33;
const LEGEND_ROW: u32 = 22;
/// The dashes and gaps of a style's variants.
const DASHES: [(i32, i32); 5] = [(8, 5), (3, 4), (13, 4), (3, 7), (10, 8)];
const FONT: &str = "sans-serif";

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

impl Figure {
    pub(crate) fn to_svg(&self) -> Result<String> {
        draw(self)
    }

    pub(crate) fn write(&self, path: &Path) -> Result<()> {
        Ok(qchest_io::write_atomically(path, self.to_svg()?.as_bytes())?)
    }
}

fn draw(figure: &Figure) -> Result<String> {
    let columns = figure.columns.min(figure.panels.len()).max(1);
    let rows = figure.panels.len().div_ceil(columns).max(1);
    let mut legend: Vec<&Curve> = Vec::new();
    for curve in figure.panels.iter().flat_map(|panel| &panel.curves) {
        if !legend.iter().any(|known| (&known.label, known.style) == (&curve.label, curve.style)) {
            legend.push(curve);
        }
    }
    // The viewer picks the font, so text is given generous room.
    let cell =
        70 + 7 * legend.iter().map(|curve| curve.label.chars().count() as u32).max().unwrap_or(0);
    let (width, height) =
        ((PANEL.0 * columns as u32).max(560).max(cell + 40), PANEL.1 * rows as u32);
    let per_row = (width - 40) / cell;
    let mut svg = String::new();
    {
        let size = (width, height + 12 + LEGEND_ROW * (legend.len() as u32).div_ceil(per_row));
        let root = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        root.fill(&WHITE)?;
        for (panel, area) in
            figure.panels.iter().zip(root.split_vertically(height).0.split_evenly((rows, columns)))
        {
            draw_panel(panel, &area, &root)?;
        }
        for (index, curve) in (0..).zip(legend) {
            let (x, y) = (
                (40 + cell * (index % per_row)) as i32,
                (height + 14 + LEGEND_ROW * (index / per_row)) as i32,
            );
            draw_curve(&root, curve.style, vec![(x, y), (x + 40, y)], &[(x + 20, y)])?;
            root.draw(&Text::new(curve.label.as_str(), (x + 46, y - 5), (FONT, 15)))?;
        }
        root.present()?;
    }
    Ok(svg)
}

fn draw_panel(panel: &Panel, area: &Area, root: &Area) -> Result<()> {
    let points = || panel.curves.iter().flat_map(|curve| &curve.points);
    let [mut across, mut upwards] = [extent(points().map(|p| p.0)), extent(points().map(|p| p.1))];
    if panel.is_scatter {
        let reach = [across.start, across.end, upwards.start, upwards.end]
            .into_iter()
            .fold(0.0, |top: f64, own| top.max(own.abs()));
        (across, upwards) = (-reach * ASPECT..reach * ASPECT, -reach..reach);
    }
    let mut chart = ChartBuilder::on(area)
        .caption(&panel.title, (FONT, 17))
        .margin(10)
        .x_label_area_size(40)
        .y_label_area_size(52)
        .build_cartesian_2d(across, upwards)?;
    let number = |x: &f64| format!("{}", (x * 1e6).round() / 1e6 + 0.0);
    let x_text = |x: &f64| match panel.categories.is_empty() {
        true => number(x),
        false => panel
            .categories
            .get(x.round() as usize)
            .filter(|_| (x - x.round()).abs() < 1e-6)
            .cloned()
            .unwrap_or_default(),
    };
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(RGBColor(225, 225, 225))
        .x_labels(9)
        .y_labels(9)
        .x_label_formatter(&x_text)
        .y_label_formatter(&number)
        .x_desc(&panel.x_label)
        .y_desc(&panel.y_label)
        .label_style((FONT, 14))
        .axis_desc_style((FONT, 15))
        .draw()?;
    for curve in &panel.curves {
        let path: Vec<_> = curve.points.iter().map(|point| chart.backend_coord(point)).collect();
        if panel.is_scatter {
            path.into_iter().try_for_each(|point| {
                root.draw(&Circle::new(point, 1, curve.style.colour().filled()))
            })?;
            continue;
        }
        let marked: Vec<_> = path.iter().copied().step_by(path.len().div_ceil(20)).collect();
        draw_curve(root, curve.style, path, &marked)?;
    }
    Ok(())
}

/// The range of the values with a margin, and never empty.
fn extent(values: impl Iterator<Item = f64>) -> Range<f64> {
    let finite = values.filter(|x| x.is_finite());
    let (least, most) =
        finite.map(|x| (x, x)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or_default();
    let margin = if most - least > 1e-9 * most.abs() {
        0.04 * (most - least)
    } else {
        1.0 + 0.01 * most.abs()
    };
    least - margin..most + margin
}

fn draw_curve(
    root: &Area,
    style: Style,
    path: Vec<(i32, i32)>,
    marked: &[(i32, i32)],
) -> Result<()> {
    let (colour, stroke) = (style.colour(), style.colour().stroke_width(2));
    match style.variant {
        0 => root.draw(&PathElement::new(path, stroke))?,
        variant => {
            let (dash, gap) = DASHES[(variant - 1) % DASHES.len()];
            root.draw(&DashedPathElement::new(path, dash, gap, stroke))?;
        }
    }
    for &(x, y) in marked {
        let mut outline: Vec<_> = style.marker().iter().map(|(dx, dy)| (x + dx, y + dy)).collect();
        root.draw(&Polygon::new(outline.clone(), if style.variant == 0 { colour } else { WHITE }))?;
        outline.push(outline[0]);
        root.draw(&PathElement::new(outline, colour))?;
    }
    Ok(())
}
