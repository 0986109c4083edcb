//! A table as text, CSV or HTML. Names stay plain text in each.

use std::path::Path;

use anyhow::Result;

/// The first row is the header.
pub(crate) struct Table(Vec<Vec<String>>);

impl Table {
    pub(crate) fn new(header: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let mut table = Self(Vec::new());
        table.push(header);
        table
    }

    pub(crate) fn push(&mut self, row: impl IntoIterator<Item = impl AsRef<str>>) {
        self.0.push(row.into_iter().map(|cell| super::plain(cell.as_ref())).collect());
    }

    pub(crate) fn to_text(&self) -> String {
        let width =
            |column: usize| self.0.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
        let widths: Vec<usize> = (0..self.0[0].len()).map(width).collect();
        let line = |row: &Vec<String>| {
            let cells: Vec<_> =
                row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:>width$}")).collect();
            cells.join("  ") + "\n"
        };
        self.0.iter().map(line).collect()
    }

    pub(crate) fn write_csv(&self, path: &Path) -> Result<()> {
        // A spreadsheet would run a cell that starts like a formula.
        let inert = |cell: &String| match cell.trim_start().starts_with(['=', '+', '-', '@'])
            && cell.parse::<f64>().is_err()
        {
            true => format!("'{cell}"),
            false => cell.clone(),
        };
        let mut writer = csv::Writer::from_writer(Vec::new());
        self.0.iter().try_for_each(|row| writer.write_record(row.iter().map(inert)))?;
        Ok(qchest_io::write_atomically(path, &writer.into_inner()?)?)
    }

    pub(crate) fn to_html(&self) -> String {
        let line = |(index, row): (usize, &Vec<String>)| {
            let tag = if index == 0 { "th" } else { "td" };
            let cells: Vec<_> =
                row.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape_html(cell))).collect();
            format!("<tr>{}</tr>", cells.concat())
        };
        format!(
            "<table>\n{}\n</table>",
            self.0.iter().enumerate().map(line).collect::<Vec<_>>().join("\n")
        )
    }
}

pub(crate) fn escape_html(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
