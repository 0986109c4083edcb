//! Refine: the users' paths, the prior's spectrum, the exact filter, and the ADCs' cells.
//!
//! Under the built-in network it takes these shortcuts. Their costs in NMSE are measured on simulated slots.
//!
//! | Where | What is left out | Cost |
//! |---|---|---|
//! | Filter | Delays and dimensions whose expected power is under a tenth of the noise. That bound falls where many faint delays add up | 0.02 dB; up to 0.1 dB under ripple |
//! | Survey | Paths are sought only near delays that stand out of a tapered periodogram. If gaps in the pilots have blurred that, it is taken again of what the paths leave | Up to 0.05 dB |
//! | Survey | Leakage is not sought if the frequency offset is too small to cause any | Under 0.01 dB |
//! | Data as pilots | For slow users with small errors, three symbols count as one, and a comb as a whole symbol. Sure elements get no further round | Up to 0.05 dB |
//!
//! The survey of a slot gives its plan. White noise stays white in the few dimensions that a user's delays span. There the
//! prior denoises, and its paths give the channel on every subcarrier.

mod blend;
mod cells;
mod channels;
mod elements;
mod group;
mod inference;
mod plan;
mod report;
mod site;
mod spectrum;
mod surveying;
mod views;

use blend::Blend;
use cells::Cells;
pub(crate) use elements::{Elements, shrinkage};
use qchest_core::{Result, internal::row_power};
use qchest_wideband::{Start, Survey};

use crate::{Outputs, priors::GridPriors, read::Slot};

/// What comes of refining, beside the channels.
pub(crate) struct Refined {
    pub(crate) survey: Survey,
    /// The frequency offset that each user's leakage between subcarriers stands for, in spacings.
    pub(crate) leakages: Vec<f64>,
    /// The share of each channel's power that the ADCs' cells leave open. It is part of the variances.
    pub(crate) hidden_share: f32,
    /// What each user's next estimate can start from.
    pub(crate) starts: Vec<Option<Start>>,
}

/// The pilot symbols of a slot, as resource elements in Bussgang's white noise.
pub(crate) fn elements(slot: &Slot) -> Result<Elements> {
    let mut elements = Elements::new(&slot.grid, slot.antennas)?;
    elements.read(slot, 0, Cells::of(slot).as_ref().map(Cells::message));
    Ok(elements)
}

/// Surveys a slot, and writes the channels that its pilots show under these priors.
pub(crate) fn refine(slot: &Slot, priors: &GridPriors, out: &mut Outputs) -> Result<Refined> {
    let mut cells = Cells::of(slot);
    let (mut seen, findings) = surveying::survey(slot, priors, cells.as_ref().map(Cells::message))?;
    let leakages = findings.leakages.clone();
    let gain = slot.grid.symbols() as f64 / slot.grid.pilot_symbols().symbols().len() as f64;
    let starts = (0..slot.grid.users())
        .map(|user| findings.start(user, gain).filter(|_| priors.covariances.is_none()))
        .collect();
    let mut thermal = slot.noise as f32;
    if priors.told.noise.is_none() {
        let least = findings.parts.iter().map(|part| part.noise.level).fold(f32::MAX, f32::min);
        let is_coloured = findings.parts.iter().any(|part| part.noise.is_coloured());
        thermal = least;
        seen.elements.noise = match &mut cells {
            None => least,
            Some(cells) => {
                thermal = cells.restate(least, seen.distortion(slot), is_coloured);
                seen.elements.take_noise(cells.message())
            }
        };
    }
    let pilots = seen.grid.pilot_symbols();
    let mut blend = Blend::new(pilots, findings, priors, (slot.powers, seen.elements.noise), slot)?;
    let through = match &mut cells {
        Some(cells) => Some(cells.run(&mut seen, &mut blend, priors)?),
        None => blend.run(pilots, &seen.elements).map(|()| None)?,
    };

    let (pilots, subcarriers) = (seen.grid.pilot_symbols(), slot.grid.subcarriers());
    blend.write(pilots, out.channels, out.variances);
    let mut survey =
        blend.survey(pilots, through.as_ref().map_or(thermal, |own| own.noise), priors);
    survey.shift = [seen.shift, subcarriers];
    for (channel, variances) in out.users(slot.grid.users()) {
        let symbols = channel.chunks_exact_mut(subcarriers * slot.antennas);
        symbols.for_each(|symbol| symbol.rotate_right(seen.shift * slot.antennas));
        variances.chunks_exact_mut(subcarriers).for_each(|symbol| symbol.rotate_right(seen.shift));
        if let Some(through) = &through {
            let hidden = through.hidden_share * row_power(channel) as f32;
            variances.iter_mut().for_each(|variance| *variance += hidden);
        }
    }
    let hidden_share = through.as_ref().map_or(0.0, |own| own.hidden_share);
    if let Some(through) = through {
        (survey.adc_gain, survey.adc_load) = (through.gain, through.load);
        survey.signal_power = through.signal_power;
    }
    Ok(Refined { survey, leakages, hidden_share, starts })
}
