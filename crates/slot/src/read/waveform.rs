//! How a slot was sent, beyond its grid: when its symbols start, how they are turned, and where precoders change.

use qchest_core::{
    Complex32, Error, Result,
    internal::{check, refill, restart},
};

use crate::{Constellation, PerSlot, PilotGrid, SlotConfig};

/// Symbols may start this share of their FFT too soon after each other, since times are rounded.
const SLACK_OF_TIMES: f64 = 0.02;
/// A slot lasts at most as long as so many symbols, which single precision still counts to a sixteenth.
const MOST_DURATION: f64 = 1e6;

/// That of a slot, in memory that serves the next one too.
#[derive(Default)]
pub(crate) struct Waveform {
    /// As [`Data`](crate::detection::Data) has them.
    pub(crate) constellations: Vec<Constellation>,
    pub(crate) phases: Vec<Complex32>,
    pub(crate) turns: Vec<f32>,
    grid: Option<PilotGrid>,
}

impl Waveform {
    /// Takes what is `told` of a slot. Gives its grid with the pilots as they are sent, the data at its constellation's power, and its frame.
    pub(crate) fn take(
        &mut self,
        (config, told): (&SlotConfig, &PerSlot),
        grid: &PilotGrid,
    ) -> Result<PilotGrid> {
        told.write_constellations(grid.users(), &mut self.constellations)?;
        self.find_turns(grid);
        for (what, count) in [
            ("the number of symbol phases", told.symbol_phases.len()),
            ("the number of times", told.times.len()),
        ] {
            check::length(what, grid.symbols(), if count > 0 { count } else { grid.symbols() })?;
        }
        if !told.symbol_phases.iter().all(|phase| phase.is_finite()) {
            return Err(Error::invalid("symbol phases", "they must be finite radians"));
        }
        restart(&mut self.phases, grid.symbols());
        self.phases.extend(
            told.symbol_phases
                .iter()
                .map(|phase| Complex32::cis((phase % std::f64::consts::TAU) as f32)),
        );
        let rate = config.symbol_rate(grid.subcarriers());
        check_times(&told.times, config.spacing, rate)?;
        if let Some(width) = told.precoding_group {
            check::count("width of a precoding group in subcarriers", width, u32::MAX as usize)?;
        }

        let is_scaled = self.constellations.iter().any(|own| own.size() != 1.0);
        if !is_scaled
            && self.phases.is_empty()
            && told.times.is_empty()
            && told.precoding_group.is_none()
        {
            return Ok(grid.clone());
        }
        let power = |user: usize| {
            self.constellations.iter().cycle().nth(user).map_or(1.0, |own| own.size().powi(2))
        };
        let factors = |user: usize, s: usize| {
            (self.phases.get(s).copied().unwrap_or(Complex32::ONE), power(user))
        };
        let sent = grid.write_rows(0..grid.users(), factors, &mut self.grid);
        sent.frame_mut().set_times(told.times.iter().map(|time| (time - told.times[0]) * rate));
        sent.frame_mut().group = told.precoding_group;
        Ok(sent.clone())
    }

    /// Every second symbol of π/2-BPSK is turned, counted through all of a user's data.
    fn find_turns(&mut self, grid: &PilotGrid) {
        restart(
            &mut self.turns,
            if self.constellations.is_empty() { 0 } else { grid.pilots().len() },
        );
        let Some(powers) =
            grid.data_powers().filter(|_| self.constellations.iter().any(Constellation::is_turned))
        else {
            return;
        };
        let (turns, size) = (
            refill(&mut self.turns, std::iter::repeat_n(0.0, powers.len())),
            powers.len() / grid.users(),
        );
        let users =
            turns.chunks_mut(size).zip(powers.chunks(size)).zip(self.constellations.iter().cycle());
        for ((turns, powers), _) in users.filter(|(_, own)| own.is_turned()) {
            let of_data = turns.iter_mut().zip(powers).filter(|(_, power)| **power > 0.0);
            of_data.skip(1).step_by(2).for_each(|(turn, _)| *turn = 1.0);
        }
    }
}

/// For symbols of this `spacing`, of which so many a second can follow each other.
fn check_times(times: &[f64], spacing: Option<f64>, rate: f64) -> Result<()> {
    let refusal = |reason: String| Err(Error::invalid("times", reason));
    let (Some(first), Some(last)) = (times.first(), times.last()) else { return Ok(()) };
    if !times.iter().all(|time| time.is_finite()) {
        return refusal("they must be finite seconds".into());
    }
    if let Some(s) = (1..times.len()).find(|&s| times[s] <= times[s - 1]) {
        return refusal(format!(
            "they must rise, but symbol {s} does not start after the one before"
        ));
    }
    let Some(spacing) = spacing else {
        return refusal("they are in seconds, so give the subcarriers' spacing=HZ too".into());
    };
    if let Some(s) =
        (1..times.len()).find(|&s| (times[s] - times[s - 1]) * spacing < 1.0 - SLACK_OF_TIMES)
    {
        return refusal(format!(
            "symbol {s} starts before the one before has ended, which takes {:.3e} s; check the spacing",
            spacing.recip()
        ));
    }
    if (last - first) * rate > MOST_DURATION {
        return refusal(format!(
            "they span {:.3e} s, and may span {:.3e}; give them in seconds",
            last - first,
            MOST_DURATION / rate
        ));
    }
    Ok(())
}
