//! The path of a slot, from top to bottom.

use std::borrow::Cow;

use qchest_core::{
    Complex32, Result,
    internal::{Reused, row_power},
};

use crate::{
    Effort, Outputs,
    again::in_rounds,
    balance::Balance,
    detection::{Channels, Data, Desk, Detector, Known, Loop, conclude_symbols},
    first::{First, Given, Heard},
    follow::Course,
    judge::{self, Doubts},
    priors::GridPriors,
    read::{Anchors, Slot},
    refine,
};

/// What the stages find and what they work with, in memory that serves one slot after another.
#[derive(Default)]
pub(crate) struct Stages {
    anchors: Anchors,
    balance: Balance,
    pub(crate) first: First,
    /// With the slot's survey.
    pub(crate) known: Known,
    course: Course,
    /// The same as the detector takes it.
    for_detection: Course,
    doubts: Reused<Doubts>,
    desk: Desk,
    /// The gains that make the noise even, if there are spurs.
    quiet: Vec<f32>,
}

impl Stages {
    /// Takes a slot that has been read through the stages of its effort. At the best one, `out` must have room for the channels.
    pub(crate) fn receive(
        &mut self,
        slot: &Slot,
        priors: &mut GridPriors,
        data: Option<Data>,
        out: &mut Outputs,
    ) -> Result<()> {
        let Self { anchors, balance, first, known, course, for_detection, doubts, desk, quiet } =
            self;
        let is_best = slot.effort == Effort::Best;
        desk.reserve(slot, data);
        balance.restart(slot);

        // The first estimate, and Refine. Tracking pilots have no part in them. If they show an IQ imbalance, the slot is freed of it.
        let without_tracking = anchors.of(&slot.grid);
        let is_followed = (priors.general.is_some() || !is_best)
            && (data.is_some() || without_tracking.is_some());
        let last = slot.grid.used_symbols().last().filter(|_| is_followed);
        priors.told.followed_until = last.map(|s| slot.grid.frame().time(s) + 1.0);
        let grid = without_tracking.unwrap_or(&slot.grid);
        let has_images = from_pilots(
            (&slot.under(grid.clone()), &[]),
            priors,
            (first, known, Some(balance)),
            out,
        )?;
        let balanced = has_images.then(|| balance.of(slot));
        let slot = balanced.as_ref().unwrap_or(slot);
        let anchors = slot.under(grid.clone());
        if has_images {
            from_pilots((&anchors, &[]), priors, (first, known, None), out)?;
        }

        if is_followed {
            // Follow. If that shows the pilots' offset to be an alias, or a spur among them, they are read anew.
            known.prepare(slot, &anchors.grid, data, &priors.told)?;
            course.follow(&Detector::new(slot, known, Channels::of(slot, first, out), data), desk);
            let has_offsets = course.other_offsets(
                (known, slot.grid.frame()),
                Channels::of(slot, first, out),
                &mut priors.told,
            );
            course.against_spurs(slot, anchors.grid.pilot_symbols(), quiet);
            if has_offsets || !quiet.is_empty() {
                from_pilots((&anchors, quiet), priors, (first, known, None), out)?;
                known.prepare(slot, &anchors.grid, data, &priors.told)?;
                course.follow(
                    &Detector::new(slot, known, Channels::of(slot, first, out), data),
                    desk,
                );
            }
            Doubts::restart(doubts, slot, &known.survey, course);
        }

        if let Some(data) = data {
            // Again.
            let (before, mut cells) = (is_best.then(|| course.clone()), Loop::default());
            if is_best {
                in_rounds((slot, priors, data), (known, course, doubts), (desk, &mut cells), out)?;
            }
            judge::hold_against_data(before.as_ref().unwrap_or(course), course, &mut known.survey);

            // Detect.
            if !out.data.is_empty() {
                let mut found = std::mem::take(&mut out.data);
                let mut detector =
                    Detector::new(slot, known, Channels::of(slot, first, out), Some(data));
                detector.take_for_llrs(course, for_detection);
                let observed = cells.without_adcs(&mut detector)?;
                detector.detect(&observed, desk, &mut found)?;
                let users =
                    found.parts(slot.grid.users()).zip(&known.users).zip(&mut known.survey.users);
                for (user, ((own, sent), seen)) in users.enumerate() {
                    [seen.mean_sinr, seen.evm] = conclude_symbols(
                        &sent.constellation,
                        data.turns_of(user, own.symbols.len()),
                        own,
                    );
                }
                out.data = found;
            }
        }

        // What Follow and the judge have found goes into the results. No data shows the scale that signs hide.
        if !is_best {
            first.write([slot.grid.symbols(), slot.grid.subcarriers()], out, desk.lanes());
        }
        if is_followed {
            let hidden = known.hidden_share
                * f32::from(data.is_some() && slot.quantizer().keeps_only_signs());
            for ((channel, variances), doubts) in out.users(slot.grid.users()).zip(doubts.iter()) {
                doubts.add_to(
                    variances,
                    if hidden > 0.0 { hidden * row_power(channel) as f32 } else { 0.0 },
                );
            }
            course.apply(slot, &priors.told, &mut known.survey, out);
        }
        judge::conclude(&mut known.survey, out);
        known.survey.iq_imbalances.clone_from(&balance.images);
        Ok(())
    }
}

/// Finds what a slot's pilots show, with any gains that make it `quiet`. At the best effort that writes the refined channels, and the
/// first ones as far as those are better. If a `balance` finds images, it stops there and says so.
fn from_pilots(
    (slot, quiet): (&Slot, &[f32]),
    priors: &GridPriors,
    (first, known, balance): (&mut First, &mut Known, Option<&mut Balance>),
    out: &mut Outputs,
) -> Result<bool> {
    if slot.effort == Effort::Best && priors.general.is_none() {
        // A plain LMMSE is asked for.
        known.take(Some(refine::refine(slot, priors, out)?), &priors.told);
        return Ok(false);
    }
    let (values, distortion) = pilot_elements(slot)?;
    let heard = Heard::new(&values, slot.antennas);
    let mut estimate = |first: &mut First, heard: Heard| {
        let given =
            Given::new((&slot.grid, heard, quiet), &priors.told, [slot.noise as f32, distortion]);
        known.survey.silence(slot.grid.users(), slot.antennas);
        first
            .estimate(given, &mut known.survey.interference)
            .map(|()| judge::hold_first(&given, first, &mut known.survey))
    };
    estimate(first, heard)?;
    if balance.map_or(Ok(false), |own| own.find((slot, heard), first, estimate))? {
        return Ok(true);
    }
    if slot.effort == Effort::Fast {
        known.take(None, &priors.told);
        return Ok(false);
    }
    let mut priors = priors.clone();
    let evidence =
        |user: usize| first.pieces_of(user).iter().map(|piece| f64::from(piece.of_paths)).sum();
    priors.told.evidence = (0..slot.grid.users()).map(evidence).collect();
    let mut refined = match quiet {
        [] => refine::refine(slot, &priors, out)?,
        gains => refine::refine(&slot.times(gains)?, &priors, out)?,
    };
    judge::weigh_first(
        (slot, &priors),
        (first, heard, quiet),
        distortion,
        &mut refined.survey,
        out,
    );
    known.take(Some(refined), &priors.told);
    Ok(false)
}

/// At least those of a slot's pilot symbols, with what any ADCs add to their noise.
fn pilot_elements<'a>(slot: &'a Slot) -> Result<(Cow<'a, [Complex32]>, f32)> {
    if slot.effort == Effort::Best {
        let elements = refine::elements(slot)?;
        return Ok((
            elements.values.flattened().into_owned().into(),
            (elements.noise - slot.noise as f32).max(0.0),
        ));
    }
    let symbols = slot.grid.pilot_symbols().symbols();
    let distortion = symbols.iter().filter_map(|&s| slot.distortions.get(s)).sum::<f32>();
    Ok((Cow::Borrowed(&slot.samples), distortion / symbols.len() as f32))
}
