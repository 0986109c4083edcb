//! A slot's shape, and what is checked against it before any work.

use qchest_core::{Complex32, Error, Result, internal::check};

use crate::{Effort, Outputs, PilotGrid};

/// That of a slot.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) users: usize,
    symbols: usize,
    pilot_symbols: usize,
    pub(crate) subcarriers: usize,
    pub(crate) antennas: usize,
}

impl Shape {
    /// For so many values.
    pub(crate) fn of(values: usize, pilots: &PilotGrid) -> Result<Self> {
        let (symbols, subcarriers) = (pilots.symbols(), pilots.subcarriers());
        if values == 0 || !values.is_multiple_of(symbols * subcarriers) {
            let reason = format!(
                "a slot has {values} values, which is not {symbols} symbols × {subcarriers} subcarriers × antennas"
            );
            return Err(Error::invalid("slots", reason));
        }
        let (users, pilot_symbols) = (pilots.users(), pilots.pilot_symbols().symbols().len());
        Ok(Self {
            users,
            symbols,
            pilot_symbols,
            subcarriers,
            antennas: values / (symbols * subcarriers),
        })
    }

    /// About the memory that the stages take, beside the slot and its results.
    pub(crate) fn bytes(self, effort: Effort, has_data: bool) -> f64 {
        let [users, symbols, pilot_symbols, subcarriers, antennas] =
            [self.users, self.symbols, self.pilot_symbols, self.subcarriers, self.antennas]
                .map(|own| own as f64);
        let (symbol, readings) =
            (8.0 * subcarriers * antennas, 24.0 * users * symbols * subcarriers);
        let of_first = pilot_symbols * (users + 4.0) * (3.0 * symbol + 16e3 * antennas)
            + (48.0 + 128.0 * users) * antennas * antennas;
        let of_best = match (effort, has_data) {
            (Effort::Fast, _) => 0.0,
            (_, false) => 20.0 * pilot_symbols * symbol,
            (_, true) => (3.0 * users + 30.0) * symbols * symbol,
        };
        of_first + readings + of_best + symbols * symbol
    }
}

pub(crate) fn no_modulation(what: &'static str) -> Error {
    Error::invalid(what, "they need the data's modulation=NAME")
}

pub(crate) fn check_channels(
    slot: &[Complex32],
    pilots: &PilotGrid,
    channels: &[Complex32],
    variances: &[f32],
) -> Result<()> {
    Shape::of(slot.len(), pilots)?;
    check::length(
        "the length of the channels (users × the slot's)",
        pilots.users() * slot.len(),
        channels.len(),
    )?;
    check::length("the length of the variances", pilots.pilots().len(), variances.len())
}

pub(crate) fn check_finite(slot: &[Complex32], pilots: &PilotGrid, antennas: usize) -> Result<()> {
    let Err(Error::NotFinite { sample, entry }) = check::rows(slot, antennas) else {
        return Ok(());
    };
    let (symbol, place) = (sample / pilots.subcarriers(), sample % pilots.subcarriers());
    let reason = format!(
        "there is NaN or infinity in symbol {symbol}, place {place}, antenna {entry}; repair it, or give on_bad_slot=skip"
    );
    Err(Error::invalid("values", reason))
}

/// Whether all room that there is has the right size, for symbols of so many `bits`.
pub(crate) fn check_room(
    slot: &[Complex32],
    pilots: &PilotGrid,
    bits: usize,
    out: &Outputs,
) -> Result<()> {
    let elements = pilots.pilots().len();
    if !(out.channels.is_empty() && out.variances.is_empty()) {
        check_channels(slot, pilots, out.channels, out.variances)?;
    }
    if !out.data.llrs.is_empty() {
        check_llrs(pilots, bits, out.data.llrs)?;
    }
    match (out.data.symbols.len(), out.data.sinr.len(), bits) {
        (0, 0, _) => Ok(()),
        (_, _, 0) => Err(no_modulation("symbols")),
        (symbols, sinr, _) => {
            check::length(
                "the length of the symbols (users × symbols × subcarriers)",
                elements,
                symbols,
            )?;
            check::length("the length of the SINRs", elements, sinr)
        }
    }
}

pub(crate) fn check_llrs(pilots: &PilotGrid, bits: usize, llrs: &[f32]) -> Result<()> {
    match bits {
        0 => Err(no_modulation("LLRs")),
        _ => check::length(
            "the length of the LLRs (users × symbols × subcarriers × bits)",
            pilots.pilots().len() * bits,
            llrs.len(),
        ),
    }
}
