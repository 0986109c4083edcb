//! An evaluation's table, CSV file and plots.

use std::path::Path;

use anyhow::Result;
use qchest_eval::{Nmse, Score};
use qchest_model::{Choice, Entry, Kind, Point, Results};
use qchest_quant::{Method, Moments};

use super::{
    Figure, MR_AXIS, NMSE_AXIS, PERFECT, Panel, RATE_AXIS, SNR_AXIS, Style, Table, ZF_AXIS,
    bits_title,
};

/// The files that a [`Report`] writes.
pub const FILES: [&str; 4] = ["results.csv", "users.csv", "nmse.svg", "rate.svg"];

/// Those of results.csv. New ones go to the end.
const COLUMNS: [&str; 17] = [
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
    "users",
    "zero_forcing_rate",
    "rate_margin",
    "zero_forcing_rate_margin",
    "prediction_nmse_db",
    "bit_error_rate",
];

/// A kind of rate.
struct Rate {
    title: &'static str,
    axis: &'static str,
    /// With its margin.
    of: fn(&Score) -> [f64; 2],
}

/// That of one user, and those of several.
const RATES: [Rate; 3] = [
    Rate {
        title: "Rate bound in bit/s/Hz",
        axis: RATE_AXIS,
        of: |score| [score.rate, score.rate_margin],
    },
    Rate {
        title: "Sum rate in bit/s/Hz, with maximum-ratio combining",
        axis: MR_AXIS,
        of: |score| [score.rate, score.rate_margin],
    },
    Rate {
        title: "Sum rate in bit/s/Hz, with zero forcing",
        axis: ZF_AXIS,
        of: |score| [score.zero_forcing_rate, score.zero_forcing_rate_margin],
    },
];

/// An evaluation's results, with the settings that they do not hold.
pub struct Report<'a> {
    /// The scores.
    pub results: &'a Results,

    /// The moment model.
    pub moments: Moments,
}

impl Report<'_> {
    /// The tables of NMSE and rate, and of any predictions and bit errors.
    pub fn to_text(&self) -> String {
        let with_margin = |[value, margin]: [f64; 2]| format!("{value:.2} ±{margin:.2}");
        let error = |nmse: Nmse| with_margin([nmse.db, nmse.margin_db]);
        let title =
            format!("NMSE in dB on {} test channels, with 95 % confidence", self.results.tested);
        let mut tables = vec![(&title[..], self.table(|score| Some(error(score.nmse)), false))];
        let perfect = self.results.points.first().map(|point| point.perfect);
        if perfect.is_some_and(|score| score.prediction.is_some()) {
            tables.push((
                "NMSE in dB of the snapshots ahead",
                self.table(|score| score.prediction.map(error), false),
            ));
        }
        if perfect.is_some_and(|score| score.bit_error_rate.is_some()) {
            let title = "Wrong bits in %; baselines and the true channel have the linear equaliser";
            tables.push((
                title,
                self.table(|score| Some(format!("{:.3}", 100.0 * score.bit_error_rate?)), true),
            ));
        }
        for rate in self.rates() {
            tables
                .push((rate.title, self.table(|score| Some(with_margin((rate.of)(score))), true)));
        }
        Vec::from_iter(tables.iter().map(|(title, table)| format!("{title}\n{}", table.to_text())))
            .join("\n")
    }

    /// Writes the [`FILES`] into `folder`.
    pub fn write(&self, folder: &Path) -> Result<()> {
        let [csv, users, nmse, rate] = FILES.map(|file| folder.join(file));
        self.csv().write_csv(&csv)?;
        self.users_csv().write_csv(&users)?;
        Figure { panels: self.panels(NMSE_AXIS, |score| score.nmse.db, false), columns: 3 }
            .write(&nmse)?;
        let of_rate = |rate: &Rate| self.panels(rate.axis, |score| (rate.of)(score)[0], true);
        let panels: Vec<_> = self.rates().iter().flat_map(of_rate).collect();
        let columns = if self.results.has_rate_bound { 3 } else { (panels.len() / 2).min(4) };
        Figure { panels, columns }.write(&rate)
    }

    fn rates(&self) -> &'static [Rate] {
        if self.results.has_rate_bound { &RATES[..1] } else { &RATES[1..] }
    }

    /// Each entry's own style, unless an earlier entry has it.
    fn styles(&self) -> Vec<Style> {
        let mut styles = Vec::new();
        for entry in &self.results.entries {
            let plain = match entry.choice {
                Choice::Baseline(baseline) => Style::of_baseline(baseline),
                Choice::Kind(kind) => Style::of_kind(kind),
                Choice::BuiltIn => Style::of_kind(Kind::Wideband),
                _ => Style::nth(styles.len()),
            };
            let own = if entry.method == Method::Ep { plain.refined() } else { plain };
            styles.push(if styles.contains(&own) { Style::nth(styles.len()) } else { own });
        }
        styles
    }

    /// With a column for the true channels if it `has_perfect`.
    fn table(&self, text: impl Fn(&Score) -> Option<String>, has_perfect: bool) -> Table {
        let labels = self.results.entries.iter().map(|entry| entry.label.as_str());
        let mut table = Table::new(
            ["bits", "SNR"].into_iter().chain(labels).chain(has_perfect.then_some(PERFECT)),
        );
        for point in &self.results.points {
            let scores =
                point.scores.iter().copied().chain(has_perfect.then_some(Some(point.perfect)));
            let cells = scores.map(|score| score.as_ref().and_then(&text).unwrap_or("-".into()));
            table.push([point.bits.to_string(), point.snr_db.to_string()].into_iter().chain(cells));
        }
        table
    }

    fn csv(&self) -> Table {
        let mut table = Table::new(COLUMNS);
        let users = self.results.users.unwrap_or(1);
        for point in &self.results.points {
            let scores = self.results.entries.iter().zip(&point.scores);
            scores
                .filter_map(|(entry, score)| {
                    Some(self.record(point, Some(entry), score.as_ref()?, users))
                })
                .for_each(|record| table.push(record));
            table.push(self.record(point, None, &point.perfect, users));
        }
        table
    }

    /// The same for each user, who counts from zero.
    fn users_csv(&self) -> Table {
        let mut table = Table::new(COLUMNS.map(|name| if name == "users" { "user" } else { name }));
        for point in &self.results.points {
            for (entry, scores) in self.results.entries.iter().zip(&point.user_scores) {
                let records = scores.iter().enumerate().filter_map(|(user, score)| {
                    Some(self.record(point, Some(entry), score.as_ref()?, user))
                });
                records.for_each(|record| table.push(record));
            }
        }
        table
    }

    /// The [`COLUMNS`] of an entry, or of the true channels.
    fn record(
        &self,
        point: &Point,
        entry: Option<&Entry>,
        score: &Score,
        users: usize,
    ) -> [String; COLUMNS.len()] {
        let number = |x: f64| format!("{x:.4}");
        let of_entry = |text: Option<String>| text.filter(|_| entry.is_some()).unwrap_or_default();
        [
            entry.map_or("perfect".into(), |entry| entry.choice.to_string()),
            point.bits.to_string(),
            point.snr_db.to_string(),
            of_entry(Some(number(score.nmse.db))),
            of_entry(Some(number(score.nmse.margin_db))),
            number(score.rate),
            self.results.pilots.to_string(),
            of_entry(entry.map(|entry| entry.method.to_string())),
            of_entry(Some(self.moments.to_string())),
            entry.map_or(PERFECT.into(), |entry| entry.label.clone()),
            of_entry(entry.map(|entry| entry.name.clone())),
            users.to_string(),
            number(score.zero_forcing_rate),
            number(score.rate_margin),
            number(score.zero_forcing_rate_margin),
            of_entry(score.prediction.map(|nmse| number(nmse.db))),
            score.bit_error_rate.map_or(String::new(), |share| format!("{share:.3e}")),
        ]
    }

    fn panels(&self, axis: &str, value: impl Fn(&Score) -> f64, has_perfect: bool) -> Vec<Panel> {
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
                if has_perfect {
                    panel.add(PERFECT, Style::PERFECT, point.snr_db, value(&point.perfect));
                }
            }
            panel
        };
        self.results.points.chunk_by(|a, b| a.bits == b.bits).map(panel).collect()
    }
}
