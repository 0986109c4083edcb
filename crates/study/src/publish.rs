//! From cached results to CSV files, plots and the report.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::report::{Figure, NMSE_AXIS, Panel, RATE_AXIS, SNR_AXIS, Table, escape_html};
use crate::{
    Cache, Exhibit, Settings,
    case::Prior,
    chapters, parameters,
    plans::{Plan, Sweep},
    recovery, users, wideband,
};

/// The report's name in the output folder.
pub const REPORT: &str = "report.html";

const HEAD: &str = "<!DOCTYPE html>
<html lang=\"en\">
<meta charset=\"utf-8\">
<title>qchest study</title>
<style>
body { font-family: sans-serif; max-width: 78em; margin: 2em auto; padding: 0 1em }
svg { max-width: 100%; height: auto }
table { border-collapse: collapse; margin: 1em 0 }
th, td { border-bottom: 1px solid #ddd; padding: 0.2em 0.8em; text-align: left }
</style>
<h1>qchest study</h1>
<p>After Fesl, Turan, Böck and Utschick, “Channel Estimation for Quantized Systems based on Conditionally
Gaussian Latent Models”. UMa is the urban macrocell of 3GPP TR 38.901, not QuaDRiGa.</p>";

/// Writes each exhibit's files and the report, whose path it returns.
pub(crate) fn publish(
    exhibits: &[Exhibit],
    settings: &Settings,
    cache: &Cache,
    out: &Path,
) -> Result<PathBuf> {
    let mut html = vec![HEAD.into(), settings.table().to_html()];
    for &exhibit in exhibits {
        let (table, figure) = match exhibit.plan(settings)? {
            None if exhibit == Exhibit::Table => (parameters::draw(cache)?, None),
            plan => {
                let (table, figure) = match plan {
                    Some(plan) => draw(&plan, cache)?,
                    None if exhibit.is_chapter() => chapters::draw(exhibit, settings, cache)?,
                    None if exhibit == Exhibit::Users => users::draw(settings, cache)?,
                    None if exhibit == Exhibit::Wideband => wideband::draw(settings, cache)?,
                    None => recovery::draw(settings, cache)?,
                };
                (table, Some(figure))
            }
        };
        let name = exhibit.to_string();
        table.write_csv(&out.join(format!("{name}.csv")))?;
        html.push(format!("<h2 id=\"{name}\">{}</h2>", escape_html(exhibit.caption())));
        html.push(match figure {
            Some(figure) => {
                figure.write(&out.join(format!("{name}.svg")))?;
                format!(
                    "{}<details><summary>Numbers</summary>{}</details>",
                    figure.to_svg()?,
                    table.to_html()
                )
            }
            None => table.to_html(),
        });
    }
    let path = out.join(REPORT);
    qchest_io::write_atomically(&path, (html.join("\n") + "\n</html>\n").as_bytes())?;
    Ok(path)
}

fn draw(plan: &Plan, cache: &Cache) -> Result<(Table, Figure)> {
    let mut table = Table::new([
        "channels",
        "estimator",
        "bits",
        "snr_db",
        "nmse_db",
        "nmse_margin_db",
        "rate",
        "antennas",
        "pilots",
        "components",
        "moments",
        "method",
        "label",
        "training_samples",
    ]);
    let (mut panels, mut listed) = (Vec::new(), std::collections::HashSet::new());
    for planned in &plan.panels {
        let x_label = match planned.sweep {
            Sweep::Snr => SNR_AXIS,
            Sweep::Bits => "bits",
            Sweep::Antennas => "antennas",
            Sweep::Pilots => "pilots",
            Sweep::Components => "components",
            Sweep::Samples => "training channels",
        };
        let mut panel =
            Panel::new(&planned.title, x_label, if planned.rate { RATE_AXIS } else { NMSE_AXIS });
        for case in &planned.cases {
            let [nmse, margin, rate] = cache.rows(&case.key(), 1)?[0];
            let (label, style) = case.look();
            let y = if planned.rate { rate } else { nmse };
            let [antennas, pilots, components] =
                [case.antennas, case.pilots, case.components].map(|count| count.to_string());
            match planned.sweep {
                Sweep::Snr => panel.add(&label, style, case.snr.into(), y),
                Sweep::Bits => panel.add_category(&label, style, &case.bits.to_string(), y),
                Sweep::Antennas => panel.add_category(&label, style, &antennas, y),
                Sweep::Pilots => panel.add_category(&label, style, &pilots, y),
                Sweep::Samples => panel.add_category(&label, style, &thousands(case.samples), y),
                Sweep::Components => panel.add_category(&label, style, &components, y),
            }
            let error = |x: f64| {
                if case.prior == Prior::Perfect { String::new() } else { format!("{x:.3}") }
            };
            let is_mixture = matches!(case.prior, Prior::ObservedGmm(_) | Prior::Unregularised)
                || matches!(case.prior, Prior::Clean(kind) if !kind.is_network());
            if listed.insert(case.key()) {
                table.push([
                    case.scenario.name(),
                    case.estimator(),
                    case.bits.to_string(),
                    case.snr.to_string(),
                    error(nmse),
                    error(margin),
                    format!("{rate:.3}"),
                    antennas,
                    pilots,
                    if is_mixture { components } else { String::new() },
                    case.moments.to_string(),
                    case.method.to_string(),
                    label,
                    case.samples.to_string(),
                ]);
            }
        }
        panels.push(panel);
    }
    Ok((table, Figure { panels, columns: plan.columns }))
}

/// A count, short enough for an axis.
fn thousands(count: usize) -> String {
    if count.is_multiple_of(1000) { format!("{}k", count / 1000) } else { count.to_string() }
}
