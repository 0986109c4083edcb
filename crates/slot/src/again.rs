//! Again: the data as pilots. Each user's makes a slot in which it is alone, and that is refined like any other.

use qchest_core::Result;
use qchest_quant::Quantizer;
use qchest_wideband::{Hint, MOST_OFFSET, Told};
use rayon::prelude::*;

use crate::{
    Cause, PilotGrid, Survey,
    detection::{Detector, HARMLESS_SHARE, Known, Pilots, without_adcs},
    follow::Course,
    judge::Doubts,
    priors::GridPriors,
    read::{NOISE_SHARES, Slot},
    refine::refine,
    stages::Estimate,
};

/// The data serves as pilots at most so many times. Where it lies on other users' pilots it has hidden them, and takes longer.
const MOST_ROUNDS: usize = 3;
const MOST_ROUNDS_ON_PILOTS: usize = 12;

/// Improves the channels in `out` and their `course` in turn, for as long as that moves the channels.
pub(crate) fn in_rounds(
    slot: &Slot,
    priors: &GridPriors,
    known: &mut Known,
    course: &mut Course,
    doubts: &mut Vec<Doubts>,
    out: &mut Estimate,
) -> Result<()> {
    let is_on_pilots = known.has_data_on_pilots;
    for round in 0..if is_on_pilots { MOST_ROUNDS_ON_PILOTS } else { MOST_ROUNDS } {
        let moved = again(slot, priors, known, course, doubts, out)?;
        let is_settled = moved < HARMLESS_SHARE && !(round == 0 && is_on_pilots);
        if !(is_settled && course.is_quiet()) {
            *course = Course::of(slot, known, out)?;
            *doubts = Doubts::all(slot, &known.survey, course, doubts);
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
    slot: &Slot,
    priors: &GridPriors,
    known: &mut Known,
    course: &Course,
    doubts: &mut [Doubts],
    out: &mut Estimate,
) -> Result<f32> {
    let is_disturbed = known.survey.is_coloured() || known.has_data_on_pilots;
    let mut detector = Detector::new(known, course, out.channels, out.variances)?;
    let observed = without_adcs(slot, &mut detector)?;
    // Merged symbols leave fewer residuals to show interference.
    let slots = detector.as_pilots(&observed, !is_disturbed);
    let estimates = Vec::from_iter(out.users(slot.grid.users()));
    let of_user = |user: usize, own: Pilots, old: &mut Estimate, doubts: &mut Doubts| {
        let seen = &known.survey.users[user];
        let grid =
            PilotGrid::new([1, slot.grid.symbols(), slot.grid.subcarriers()], own.pilots).ok();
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
            deviation: MOST_OFFSET / grid.symbols() as f64,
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
            &own.values,
            (&Quantizer::unquantized(), NOISE_SHARES[0]),
            slot.link.config,
        )?;
        let (mut new_channel, mut new_variances) =
            (bytemuck::zeroed_vec(old.channels.len()), vec![0.0; old.variances.len()]);
        let new = &mut Estimate {
            channels: &mut new_channel,
            variances: &mut new_variances,
            llrs: &mut [],
        };
        let survey = refine(&alone, &GridPriors { told, ..priors.clone() }, new)?.survey;
        if survey.users[0].cause.is_some() || !survey.users[0].active {
            return Ok(None);
        }
        Ok(Some((doubts.weigh_again(own.unsure, new, old), survey)))
    };
    let found: Vec<Option<(f32, Survey)>> = (slots, estimates, doubts)
        .into_par_iter()
        .enumerate()
        .map(|(user, (own, (channels, variances), doubts))| {
            of_user(user, own, &mut Estimate { channels, variances, llrs: &mut [] }, doubts)
        })
        .collect::<Result<_>>()?;
    let moved =
        found.iter().flatten().map(|(moved, _)| *moved).sum::<f32>() / observed.linear_noises[0];
    // The data leaves far more residuals than the pilots to show where interference comes from.
    let is_open = is_disturbed && slot.quantizer().is_unquantized() && priors.told.noise.is_none();
    let of_active =
        found.into_iter().zip(&known.survey.users).filter(|(_, user)| user.active && is_open);
    if let Some(surveys) = of_active
        .map(|(own, _)| Some(own?.1))
        .collect::<Option<Vec<_>>>()
        .filter(|all| !all.is_empty())
    {
        known.survey.take_noise(&surveys);
    }
    Ok(moved)
}
