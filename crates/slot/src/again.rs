//! Again: the data as pilots. Each user's makes a slot in which it is alone, and that is refined like any other.

use qchest_core::{Result, internal::Buffer};
use qchest_quant::Quantizer;
use qchest_wideband::{Hint, Interference, MOST_OFFSET, Told};
use rayon::prelude::*;

use crate::{
    Cause, Outputs, PilotGrid, Survey,
    detection::{Channels, Data, Desk, Detector, HARMLESS_SHARE, Known, Loop, Pilots},
    follow::Course,
    judge::Doubts,
    priors::GridPriors,
    read::{NOISE_SHARES, Slot},
    refine::refine,
};

/// The data serves as pilots at most so many times. Where it lies on other users' pilots it has hidden them, and takes longer.
const MOST_ROUNDS: usize = 3;
const MOST_ROUNDS_ON_PILOTS: usize = 12;

/// The pilots show the motion of a slot that is up to so many times as long as from their first symbol to their last.
const MOST_SLOT_IN_SPANS: f32 = 4.0;

/// Improves the channels in `out` and their `course` in turn, for as long as that moves the channels.
pub(crate) fn in_rounds(
    (slot, priors, data): (&Slot, &GridPriors, Data),
    (known, course, doubts): (&mut Known, &mut Course, &mut [Doubts]),
    (desk, cells): (&mut Desk, &mut Loop),
    out: &mut Outputs,
) -> Result<()> {
    let is_on_pilots = known.has_data_on_pilots;
    for round in 0..if is_on_pilots { MOST_ROUNDS_ON_PILOTS } else { MOST_ROUNDS } {
        let moved = again((slot, priors, data), (known, course, doubts), cells, out)?;
        let is_settled = moved < HARMLESS_SHARE && !(round == 0 && is_on_pilots);
        if !(is_settled && course.is_quiet()) {
            course.follow(
                &Detector::new(
                    slot,
                    known,
                    Channels::Whole(out.channels, out.variances),
                    Some(data),
                ),
                desk,
            );
            Doubts::renew(doubts, slot, &known.survey, course);
        }
        if is_settled {
            break;
        }
    }
    Ok(())
}

/// Improves the channels in `out`, under the gains of their `course`. The noise that is `known` may improve too. Gives the
/// square of all users' moves over the noise.
fn again(
    (slot, priors, data): (&Slot, &GridPriors, Data),
    (known, course, doubts): (&mut Known, &Course, &mut [Doubts]),
    cells: &mut Loop,
    out: &mut Outputs,
) -> Result<f32> {
    let is_disturbed = known.survey.interference.is_turned() || known.has_data_on_pilots;
    let mut detector =
        Detector::new(slot, known, Channels::Whole(out.channels, out.variances), Some(data));
    detector.course = Some(course);
    let observed = cells.without_adcs(&mut detector)?;
    // Merged symbols leave fewer residuals to show interference.
    let slots = detector.as_pilots(&observed, out, !is_disturbed);
    let noise = observed.linear_noise(0, known.symbols[0]);
    let estimates = Vec::from_iter(out.users(slot.grid.users()));
    let of_user = |user: usize, own: Pilots, old: &mut Outputs, doubts: &mut Doubts| {
        let seen = &known.survey.users[user];
        let grid = PilotGrid::new([1, slot.grid.symbols(), slot.grid.subcarriers()], own.pilots)
            .ok()
            .map(|own| own.framed_as(&slot.grid));
        // A user who does not fit its pilots, or is lost in the noise, has nothing to learn from its data.
        let has_pilots = |grid: &PilotGrid| !grid.pilot_symbols().symbols().is_empty();
        let Some(grid) = grid
            .filter(|grid| has_pilots(grid) && seen.active && seen.cause != Some(Cause::Pilots))
        else {
            return Ok(None);
        };
        let mut told = Told { zone: Some(own.zone), ..priors.told.of_user(user) };
        // The data shows the motion, and the course has taken a part of it out. Only a user who stands still stays as told.
        told.dopplers.retain(|doppler| *doppler == 0.0);
        // Its offset lies within about a quarter of a turn a slot of the pilots'.
        let near = Hint {
            offset: seen.frequency_offset.into(),
            deviation: MOST_OFFSET / grid.pilot_symbols().duration(),
        };
        told.offsets = vec![Some(
            told.offsets
                .first()
                .copied()
                .flatten()
                .filter(|own| own.deviation == 0.0)
                .unwrap_or(near),
        )];
        let alone = Slot::new(
            grid,
            bytemuck::cast_slice(&own.values),
            (&Quantizer::unquantized(), NOISE_SHARES[0]),
            slot.link.config,
        )?;
        let (mut new_channel, mut new_variances) =
            (Buffer::zeros(2 * old.channels.len()), Buffer::zeros(old.variances.len()));
        let new = &mut Outputs::default()
            .with_channels(bytemuck::cast_slice_mut(&mut new_channel), &mut new_variances);
        // Where the pilots have shown the paths and the motion, the data is not surveyed for them.
        let anchors = &known.anchors[user];
        let shows_motion = MOST_SLOT_IN_SPANS
            * slot.grid.frame().lag(anchors[0], anchors[anchors.len() - 1])
            >= alone.grid.pilot_symbols().duration() as f32;
        let start = known.starts[user].clone().zip(own.noise).filter(|_| {
            shows_motion
                && !is_disturbed
                && !slot.quantizer().keeps_only_signs()
                && !course.tracks[user].moves()
        });
        let survey = refine(&alone, &GridPriors { told, start, ..priors.clone() }, new)?.survey;
        if survey.users[0].cause.is_some() || !survey.users[0].active {
            return Ok(None);
        }
        Ok(Some((doubts.weigh_again(own.unsure, new, old), survey)))
    };
    let found: Vec<Option<(f32, Survey)>> = (slots, estimates, doubts)
        .into_par_iter()
        .enumerate()
        .map(|(user, (own, (channels, variances), doubts))| {
            of_user(user, own, &mut Outputs::default().with_channels(channels, variances), doubts)
        })
        .collect::<Result<_>>()?;
    let moved = found.iter().flatten().map(|(moved, _)| *moved).sum::<f32>() / noise;
    // The data leaves far more residuals than the pilots to show where interference comes from.
    let is_open = is_disturbed && slot.quantizer().is_unquantized() && priors.told.noise.is_none();
    let of_active =
        found.into_iter().zip(&known.survey.users).filter(|(_, user)| user.active && is_open);
    if let Some(surveys) = of_active
        .map(|(own, _)| Some(own?.1))
        .collect::<Option<Vec<_>>>()
        .filter(|all| !all.is_empty())
    {
        let mut of_data = known.survey.clone();
        of_data.noises = surveys.into_iter().flat_map(|own| own.noises).collect();
        known.survey.interference = Interference::of(&of_data, slot.grid.subcarriers())?;
    }
    Ok(moved)
}
