//! An evaluation's table, CSV file and plots.

use std::path::Path;

use anyhow::Result;
use qchest_eval::Score;
use qchest_model::{Choice, Point, Results};
use qchest_quant::{Method, Moments};

use super::{
    Figure, MR_AXIS, NMSE_AXIS, PERFECT, Panel, RATE_AXIS, SNR_AXIS, Style, Table, ZF_AXIS,
    bits_title,
};

/// The files that a [`Report`] writes.
pub const FILES: [&str; 3] = ["results.csv", "nmse.svg", "rate.svg"];

/// A kind of rate.
struct Rate {
    title: &'static str,
    axis: &'static str,
    of_score: fn(&Score) -> f64,
    of_truth: OfTruth,
}

type OfTruth = fn(&Point) -> f64;

/// That of one user, and those of several.
const RATES: [Rate; 3] = [
    Rate {
        title: "Rate bound in bit/s/Hz",
        axis: RATE_AXIS,
        of_score: |score| score.rate,
        of_truth: |point| point.perfect_rate,
    },
    Rate {
        title: "Sum rate in bit/s/Hz, with maximum-ratio combining",
        axis: MR_AXIS,
        of_score: |score| score.rate,
        of_truth: |point| point.perfect_rate,
    },
    Rate {
        title: "Sum rate in bit/s/Hz, with zero forcing",
        axis: ZF_AXIS,
        of_score: |score| score.zero_forcing_rate,
        of_truth: |point| point.perfect_zero_forcing_rate,
    },
];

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
        let mut text = format!(
            "NMSE in dB on {} test channels, with 95 % confidence\n{}",
            self.results.tested,
            self.table(nmse, None).to_text()
        );
        for rate in self.rates() {
            let table =
                self.table(|score| format!("{:.2}", (rate.of_score)(score)), Some(rate.of_truth));
            text += &format!("\n{}\n{}", rate.title, table.to_text());
        }
        text
    }

    /// Writes the [`FILES`] into `folder`.
    pub fn write(&self, folder: &Path) -> Result<()> {
        let [csv, nmse, rate] = FILES.map(|file| folder.join(file));
        self.csv().write_csv(&csv)?;
        Figure { panels: self.panels(NMSE_AXIS, |score| score.nmse.db, None), columns: 3 }
            .write(&nmse)?;
        let of_rate = |rate: &Rate| self.panels(rate.axis, rate.of_score, Some(rate.of_truth));
        let panels: Vec<_> = self.rates().iter().flat_map(of_rate).collect();
        let columns = if self.results.users.is_some() { (panels.len() / 2).min(4) } else { 3 };
        Figure { panels, columns }.write(&rate)
    }

    fn rates(&self) -> &'static [Rate] {
        if self.results.users.is_some() { &RATES[1..] } else { &RATES[..1] }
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

    fn table(&self, text: impl Fn(&Score) -> String, perfect: Option<OfTruth>) -> Table {
        let labels = self
            .results
            .entries
            .iter()
            .map(|entry| entry.label.as_str())
            .chain(perfect.map(|_| PERFECT));
        let mut table = Table::new(["bits", "SNR"].into_iter().chain(labels));
        for point in &self.results.points {
            let scores = point.scores.iter().map(|score| score.as_ref().map_or("-".into(), &text));
            let perfect = perfect.map(|rate| format!("{:.2}", rate(point)));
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
        let mut table = Table::new(
            [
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
            ]
            .into_iter()
            .chain(
                ["users", "zero_forcing_rate"].into_iter().filter(|_| self.results.users.is_some()),
            ),
        );
        let number = |x: f64| format!("{x:.4}");
        let of_users = |rate: f64| {
            self.results.users.map_or(Vec::new(), |users| vec![users.to_string(), number(rate)])
        };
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
                table.push(
                    [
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
                    ]
                    .into_iter()
                    .chain(&of_users(score.zero_forcing_rate)),
                );
            }
            table.push(
                [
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
                ]
                .into_iter()
                .chain(of_users(point.perfect_zero_forcing_rate).iter().map(String::as_str)),
            );
        }
        table
    }

    fn panels(
        &self,
        axis: &str,
        value: impl Fn(&Score) -> f64,
        perfect: Option<OfTruth>,
    ) -> Vec<Panel> {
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
                if let Some(rate) = perfect {
                    panel.add(PERFECT, Style::PERFECT, point.snr_db, rate(point));
                }
            }
            panel
        };
        self.results.points.chunk_by(|a, b| a.bits == b.bits).map(panel).collect()
    }
}
