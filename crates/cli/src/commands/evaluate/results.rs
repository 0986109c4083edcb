//! An evaluation's table, CSV file and plots.

use std::path::Path;

use anyhow::Result;
use qchest_eval::Score;
use qchest_quant::Bits;

use super::lineup::Entry;
use crate::{
    console,
    options::{MomentsName, name_of},
    report::{Figure, NMSE_AXIS, PERFECT, Panel, RATE_AXIS, SNR_AXIS, Style, Table, bits_title},
};

pub(super) const FILES: [&str; 3] = ["results.csv", "nmse.svg", "rate.svg"];

/// One receiver.
pub(super) struct Point {
    pub(super) bits: Bits,
    pub(super) snr: f64,
    /// By entry; none where a network does not serve the receiver.
    pub(super) scores: Vec<Option<Score>>,
    pub(super) perfect_rate: f64,
}

pub(super) struct Results<'a> {
    entries: &'a [Entry<'a>],
    pilots: usize,
    moments: MomentsName,
    /// By resolution, then by SNR.
    points: Vec<Point>,
}

impl<'a> Results<'a> {
    pub(super) fn new(entries: &'a [Entry<'a>], pilots: usize, moments: MomentsName) -> Self {
        Self { entries, pilots, moments, points: Vec::new() }
    }

    pub(super) fn push(&mut self, point: Point) {
        self.points.push(point);
    }

    /// The number of points at which an entry has a score.
    pub(super) fn coverage(&self, entry: usize) -> usize {
        self.points.iter().filter(|point| point.scores[entry].is_some()).count()
    }

    pub(super) fn report(&self, folder: &Path, tested: usize) -> Result<()> {
        let [csv, nmse, rate] = FILES.map(|file| folder.join(file));
        let nmse_text =
            |score: &Score| format!("{:.2} ±{:.2}", score.nmse.db, score.nmse.margin_db);
        console::say(format!(
            "NMSE in dB on {tested} test channels, with 95 % confidence\n{}",
            self.table(nmse_text, false).to_text()
        ))?;
        console::say(format!(
            "Rate bound in bit/s/Hz\n{}",
            self.table(|score| format!("{:.2}", score.rate), true).to_text()
        ))?;
        self.csv().write_csv(&csv)?;
        self.figure(NMSE_AXIS, |score| score.nmse.db, false).write(&nmse)?;
        self.figure(RATE_AXIS, |score| score.rate, true).write(&rate)?;
        console::say(format!("wrote {}, {} and {}", csv.display(), nmse.display(), rate.display()))
    }

    fn table(&self, text: impl Fn(&Score) -> String, with_perfect: bool) -> Table {
        let labels = self
            .entries
            .iter()
            .map(|entry| entry.label.as_str())
            .chain(with_perfect.then_some(PERFECT));
        let mut table = Table::new(["bits", "SNR"].into_iter().chain(labels));
        for point in &self.points {
            let scores = point.scores.iter().map(|score| score.as_ref().map_or("-".into(), &text));
            let perfect = with_perfect.then(|| format!("{:.2}", point.perfect_rate));
            table.push(
                [point.bits.to_string(), point.snr.to_string()]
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
        for point in &self.points {
            let (bits, snr, pilots) =
                (point.bits.to_string(), point.snr.to_string(), self.pilots.to_string());
            for (entry, score) in self
                .entries
                .iter()
                .zip(&point.scores)
                .filter_map(|(entry, score)| Some((entry, (*score)?)))
            {
                let [nmse, margin, rate] =
                    [score.nmse.db, score.nmse.margin_db, score.rate].map(number);
                let (method, moments) = (name_of(&entry.method), name_of(&self.moments));
                table.push([
                    &entry.name,
                    &bits,
                    &snr,
                    &nmse,
                    &margin,
                    &rate,
                    &pilots,
                    &method,
                    &moments,
                    &entry.label,
                    &entry.file,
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
                for (entry, score) in self.entries.iter().zip(&point.scores) {
                    score.inspect(|score| {
                        panel.add(&entry.label, entry.style, point.snr, value(score))
                    });
                }
                if with_perfect {
                    panel.add(PERFECT, Style::PERFECT, point.snr, point.perfect_rate);
                }
            }
            panel
        };
        Figure {
            panels: self.points.chunk_by(|a, b| a.bits == b.bits).map(panel).collect(),
            columns: 3,
        }
    }
}
