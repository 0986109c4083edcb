//! An evaluation's table, CSV file and plots.

use std::path::Path;

use anyhow::Result;
use qchest_eval::Score;
use qchest_model::{Choice, Point, Results};
use qchest_quant::{Method, Moments};

use super::{Figure, NMSE_AXIS, PERFECT, Panel, RATE_AXIS, SNR_AXIS, Style, Table, bits_title};

/// The files that a [`Report`] writes.
pub const FILES: [&str; 3] = ["results.csv", "nmse.svg", "rate.svg"];

/// An evaluation's results, with the settings that they do not hold.
pub struct Report<'a> {
    /// The scores.
    pub results: &'a Results,
    /// The number of pilots.
    pub pilots: usize,
    /// The moment model.
    pub moments: Moments,
}

impl Report<'_> {
    /// The tables of NMSE and rate.
    pub fn to_text(&self) -> String {
        let nmse = |score: &Score| format!("{:.2} ±{:.2}", score.nmse.db, score.nmse.margin_db);
        format!(
            "NMSE in dB on {} test channels, with 95 % confidence\n{}\nRate bound in bit/s/Hz\n{}",
            self.results.tested,
            self.table(nmse, false).to_text(),
            self.table(|score| format!("{:.2}", score.rate), true).to_text()
        )
    }

    /// Writes the [`FILES`] into `folder`.
    pub fn write(&self, folder: &Path) -> Result<()> {
        let [csv, nmse, rate] = FILES.map(|file| folder.join(file));
        self.csv().write_csv(&csv)?;
        self.figure(NMSE_AXIS, |score| score.nmse.db, false).write(&nmse)?;
        self.figure(RATE_AXIS, |score| score.rate, true).write(&rate)
    }

    /// Each entry's own style, unless an earlier entry has it.
    fn styles(&self) -> Vec<Style> {
        let mut styles = Vec::new();
        for entry in &self.results.entries {
            let plain = match entry.choice {
                Choice::Baseline(baseline) => Style::of_baseline(baseline),
                Choice::Kind(kind) => Style::of_kind(kind),
                _ => Style::nth(styles.len()),
            };
            let own = if entry.method == Method::Ep { plain.refined() } else { plain };
            styles.push(if styles.contains(&own) { Style::nth(styles.len()) } else { own });
        }
        styles
    }

    fn table(&self, text: impl Fn(&Score) -> String, with_perfect: bool) -> Table {
        let labels = self
            .results
            .entries
            .iter()
            .map(|entry| entry.label.as_str())
            .chain(with_perfect.then_some(PERFECT));
        let mut table = Table::new(["bits", "SNR"].into_iter().chain(labels));
        for point in &self.results.points {
            let scores = point.scores.iter().map(|score| score.as_ref().map_or("-".into(), &text));
            let perfect = with_perfect.then(|| format!("{:.2}", point.perfect_rate));
            table.push(
                [point.bits.to_string(), point.snr_db.to_string()]
                    .into_iter()
                    .chain(scores)
                    .chain(perfect),
            );
        }
        table
    }

    fn csv(&self) -> Table {
        let mut table = Table::new([
            "estimator",
            "bits",
            "snr_db",
            "nmse_db",
            "nmse_margin_db",
            "rate",
            "pilots",
            "method",
            "moments",
            "label",
            "model",
        ]);
        let number = |x: f64| format!("{x:.4}");
        for point in &self.results.points {
            let (bits, snr, pilots) =
                (point.bits.to_string(), point.snr_db.to_string(), self.pilots.to_string());
            for (entry, score) in self
                .results
                .entries
                .iter()
                .zip(&point.scores)
                .filter_map(|(entry, score)| Some((entry, (*score)?)))
            {
                let [nmse, margin, rate] =
                    [score.nmse.db, score.nmse.margin_db, score.rate].map(number);
                let (method, moments) = (entry.method.to_string(), self.moments.to_string());
                table.push([
                    &entry.choice.to_string(),
                    &bits,
                    &snr,
                    &nmse,
                    &margin,
                    &rate,
                    &pilots,
                    &method,
                    &moments,
                    &entry.label,
                    &entry.name,
                ]);
            }
            table.push([
                "perfect",
                &bits,
                &snr,
                "",
                "",
                &number(point.perfect_rate),
                &pilots,
                "",
                "",
                PERFECT,
                "",
            ]);
        }
        table
    }

    fn figure(&self, axis: &str, value: impl Fn(&Score) -> f64, with_perfect: bool) -> Figure {
        let panel = |points: &[Point]| {
            let mut panel = Panel::new(&bits_title(points[0].bits), SNR_AXIS, axis);
            for point in points {
                for ((entry, style), score) in
                    self.results.entries.iter().zip(self.styles()).zip(&point.scores)
                {
                    if let Some(score) = score {
                        panel.add(&entry.label, style, point.snr_db, value(score));
                    }
                }
                if with_perfect {
                    panel.add(PERFECT, Style::PERFECT, point.snr_db, point.perfect_rate);
                }
            }
            panel
        };
        Figure {
            panels: self.results.points.chunk_by(|a, b| a.bits == b.bits).map(panel).collect(),
            columns: 3,
        }
    }
}
