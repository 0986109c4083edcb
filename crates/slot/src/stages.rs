//! The path of a slot, from top to bottom.

use qchest_core::{
    Result,
    internal::{Reused, row_power},
};

use crate::{
    Effort, Outputs,
    again::in_rounds,
    detection::{Channels, Data, Desk, Detector, Known, Loop},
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
        let Self { anchors, first, known, course, for_detection, doubts, desk, quiet } = self;
        let is_best = slot.effort == Effort::Best;
        desk.reserve(slot);

        // The first estimate, and Refine. Tracking pilots have no part in them.
        let without_tracking = anchors.of(&slot.grid);
        priors.told.is_followed = (priors.general.is_some() || !is_best)
            && (data.is_some() || without_tracking.is_some());
        let anchors = slot.under(without_tracking.unwrap_or(&slot.grid).clone());
        from_pilots((&anchors, &[]), priors, (first, known), out)?;

        if priors.told.is_followed {
            // Follow. If that shows the pilots' offset to be an alias, or a spur among them, they are read anew.
            known.prepare(slot, &anchors.grid, data, &priors.told)?;
            course.follow(&Detector::new(slot, known, Channels::of(slot, first, out), data), desk);
            let has_offsets =
                course.other_offsets(known, Channels::of(slot, first, out), &mut priors.told);
            course.against_spurs(slot, anchors.grid.pilot_symbols(), quiet);
            if has_offsets || !quiet.is_empty() {
                from_pilots((&anchors, quiet), priors, (first, known), out)?;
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
            if !out.llrs.is_empty() {
                let llrs = std::mem::take(&mut out.llrs);
                let mut detector =
                    Detector::new(slot, known, Channels::of(slot, first, out), Some(data));
                detector.take_for_llrs(course, for_detection);
                let observed = cells.without_adcs(&mut detector)?;
                detector.write_llrs(&observed, desk, llrs)?;
                out.llrs = llrs;
            }
        }

        // What Follow and the judge have found goes into the results. No data shows the scale that signs hide.
        if !is_best {
            first.write([slot.grid.symbols(), slot.grid.subcarriers()], out, desk.lanes());
        }
        if priors.told.is_followed {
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
        Ok(())
    }
}

/// Finds what a slot's pilots show, with any gains that make it `quiet`. At the best effort that writes the refined channels, and the
/// first ones as far as those are better.
fn from_pilots(
    (slot, quiet): (&Slot, &[f32]),
    priors: &GridPriors,
    (first, known): (&mut First, &mut Known),
    out: &mut Outputs,
) -> Result<()> {
    let mut estimate = |heard: Heard, distortion: f32| {
        let given =
            Given::new((&slot.grid, heard, quiet), &priors.told, [slot.noise as f32, distortion]);
        known.survey.silence(slot.grid.users(), slot.antennas);
        first
            .estimate(given, &mut known.survey.interference)
            .map(|()| judge::hold_first(&given, first, &mut known.survey))
    };
    if slot.effort == Effort::Fast {
        let symbols = slot.grid.pilot_symbols().symbols();
        let distortion = symbols.iter().filter_map(|&s| slot.distortions.get(s)).sum::<f32>()
            / symbols.len() as f32;
        estimate(Heard::new(&slot.samples, slot.antennas), distortion)?;
        known.take(None, &priors.told);
        return Ok(());
    }
    if priors.general.is_none() {
        // A plain LMMSE is asked for.
        known.take(Some(refine::refine(slot, priors, out)?), &priors.told);
        return Ok(());
    }
    let (elements, mut priors) = (refine::elements(slot)?, priors.clone());
    let (values, distortion) =
        (elements.values.flattened(), (elements.noise - slot.noise as f32).max(0.0));
    let heard = Heard::new(&values, slot.antennas);
    estimate(heard, distortion)?;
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
    Ok(())
}
