//! The flags of `receive` that may differ from slot to slot.

use std::path::Path;

use anyhow::{Context, Result};
use clap::{Args, Parser, builder::BoolishValueParser};
use qchest_core::internal::check;
use qchest_io::read_array;

use super::usage;
use crate::{Constellation, Modulation, PerSlot, SlotConfig};

/// Files are read in single precision, which holds phases up to so many radians, and times up to so many of their gaps.
const MOST_RADIANS: f64 = 1e3;
const MOST_GAPS: f64 = 1e4;

#[derive(Args)]
#[command(next_help_heading = "What you may tell it of all slots, or of each")]
pub(crate) struct SlotFlags {
    /// That of the data, for all users or each: bpsk, pi/2-bpsk, qpsk, 8psk, qam16, qam64, qam256, qam1024, qam4096, or a file of 2^B points
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = constellation)]
    modulation: Vec<Constellation>,
    /// The data has passed a DFT, as in LTE's uplink: for all users, or a list such as 1,0
    #[arg(long, value_name = "LIST", value_delimiter = ',', num_args = 0..=1, default_missing_value = "1", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    spread: Vec<bool>,
    /// So many subcarriers share a precoder, counted from the pilots' first
    #[arg(long, value_name = "COUNT")]
    precoding_group: Option<usize>,
    /// Radians by which all of each symbol was turned: a list, or a file of (S) or (T, S)
    #[arg(long, value_name = "LIST|FILE", allow_hyphen_values = true)]
    pub(super) symbol_phases: Option<String>,
    /// Seconds at which the symbols start, likewise; it needs --spacing
    #[arg(long, value_name = "LIST|FILE", allow_hyphen_values = true)]
    times: Option<String>,
    /// Variance of noise and interference: one, or one for each antenna
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    pub(crate) noise_variance: Vec<f32>,
    /// Largest Doppler shift: one, or one for each user
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    doppler: Vec<f64>,
    /// Frequency offset: one, or one for each user
    #[arg(long, value_name = "LIST", value_delimiter = ',', allow_hyphen_values = true)]
    frequency_offset: Vec<f64>,
    /// First and last delay in samples: one pair, or one for each user
    #[arg(long, value_name = "LIST", value_delimiter = ',', allow_hyphen_values = true)]
    delay_range: Vec<f64>,
}

/// One line of a file of those flags.
#[derive(Parser)]
#[command(no_binary_name = true, disable_help_flag = true, name = "a line of --per-slot")]
struct Line {
    #[command(flatten)]
    flags: SlotFlags,
}

fn constellation(word: &str) -> Result<Constellation> {
    match word.parse::<Modulation>() {
        Ok(named) => Ok(named.into()),
        Err(_) if Path::new(word).is_file() => Ok(Constellation::new(&read_array(word, 2)?.1)?),
        Err(error) => Err(error.into()),
    }
}

/// The numbers of a list, or each row of a file. `is_exact` says whether single precision has held a row.
fn rows(flag: &str, given: &str, is_exact: fn(&[f64]) -> bool) -> Result<Vec<Vec<f64>>> {
    if let Ok(list) = given.split(',').map(|word| word.trim().parse()).collect() {
        return Ok(vec![list]);
    }
    let (shape, values) = read_array(given, 2)?;
    let width = shape.iter().copied().rfind(|length| *length > 1).unwrap_or(1);
    let rows = Vec::from_iter(
        values.chunks(width).map(|row| Vec::from_iter(row.iter().map(|x| f64::from(x.re)))),
    );
    if values.iter().any(|x| x.im != 0.0) || !rows.iter().all(|row| is_exact(row)) {
        return Err(usage(format!(
            "{given}: {flag} takes real numbers that single precision holds; give phases within a few turns, and count times from each slot's start"
        )));
    }
    Ok(rows)
}

impl SlotFlags {
    /// Puts what is given in the place of what was `told`. Gives those settings for each slot, if a file has a row for each.
    fn apply(&self, told: &mut PerSlot) -> Result<Vec<PerSlot>> {
        fn replace<T: Clone>(old: &mut Vec<T>, new: &[T]) {
            if !new.is_empty() {
                *old = new.into();
            }
        }
        let (ranges, []) = self.delay_range.as_chunks() else {
            return Err(usage("--delay-range takes pairs of delays, such as -2,40"));
        };
        replace(&mut told.constellations, &self.modulation);
        replace(&mut told.spread, &self.spread);
        replace(&mut told.noise_variances, &self.noise_variance);
        replace(&mut told.dopplers, &self.doppler);
        replace(&mut told.frequency_offsets, &self.frequency_offset);
        replace(&mut told.delay_ranges, ranges);
        told.precoding_group = self.precoding_group.or(told.precoding_group);

        let are_small = |row: &[f64]| row.iter().all(|phase| phase.abs() < MOST_RADIANS);
        let are_near = |row: &[f64]| {
            row.windows(2).all(|pair| row[0].abs() <= MOST_GAPS * (pair[1] - pair[0]).abs())
        };
        let phases = self
            .symbol_phases
            .as_ref()
            .map(|own| rows("--symbol-phases", own, are_small))
            .transpose()?
            .unwrap_or_default();
        let times = self
            .times
            .as_ref()
            .map(|own| rows("--times", own, are_near))
            .transpose()?
            .unwrap_or_default();
        let count = phases.len().max(times.len());
        if phases.len().min(times.len()) > 1 {
            check::length("the number of slots that have times", phases.len(), times.len())?;
        }
        let take = |told: &mut PerSlot, t: usize| {
            replace(&mut told.symbol_phases, phases.get(t).map_or(&[], Vec::as_slice));
            replace(&mut told.times, times.get(t).map_or(&[], Vec::as_slice));
        };
        take(told, 0);
        let of_slot = |t: usize| {
            let mut own = told.clone();
            take(&mut own, t);
            own
        };
        Ok((0..count).filter(|_| count > 1).map(of_slot).collect())
    }

    /// Tells a `config` these, and then those on each line of any `file`.
    pub(crate) fn tell(&self, file: Option<&Path>, config: &mut SlotConfig) -> Result<()> {
        let mut told = config.per_slot();
        config.each_slot = self.apply(&mut told)?;
        if let Some(path) = file {
            let text = std::fs::read_to_string(path)
                .with_context(|| format!("{}: cannot read it", path.display()))?;
            let lines = Vec::from_iter(text.trim_start_matches('\u{feff}').lines());
            if config.each_slot.is_empty() {
                config.each_slot = vec![told.clone(); lines.len().max(1)];
            }
            check::length(
                "the number of lines in --per-slot",
                config.each_slot.len(),
                lines.len(),
            )?;
            for (index, (line, own)) in lines.iter().zip(&mut config.each_slot).enumerate() {
                let place = || format!("{}, line {}", path.display(), index + 1);
                let Line { flags } =
                    Line::try_parse_from(line.split_whitespace()).map_err(|error| {
                        let text = error.to_string();
                        usage(format!(
                            "{}: {}",
                            place(),
                            text.lines().next().unwrap_or_default().trim_start_matches("error: ")
                        ))
                    })?;
                if !flags.apply(own).with_context(place)?.is_empty() {
                    return Err(usage(format!(
                        "{}: a line is for one slot, but its file has rows for several",
                        place()
                    )));
                }
            }
        }
        config.set_per_slot(told);
        Ok(())
    }
}
