//! The path of a slot, from top to bottom.

use qchest_core::{Complex32, Result, internal::row_power};

use crate::{
    Survey,
    again::in_rounds,
    detection::{Data, Detector, Known, without_adcs},
    first::First,
    follow::Course,
    judge::{self, Doubts},
    priors::GridPriors,
    read::{self, Slot},
    refine::{self, Refined},
};

/// Room for what is found of a slot.
pub(crate) struct Estimate<'a> {
    /// (U, S, F, N).
    pub(crate) channels: &'a mut [Complex32],
    /// (U, S, F).
    pub(crate) variances: &'a mut [f32],
    /// (U, S, F, B), or none.
    pub(crate) llrs: &'a mut [f32],
}

impl Estimate<'_> {
    /// The channel and the variances of each of so many users.
    pub(crate) fn users(
        &mut self,
        count: usize,
    ) -> impl Iterator<Item = (&mut [Complex32], &mut [f32])> {
        let (size, each) = (self.channels.len() / count, self.variances.len() / count);
        self.channels.chunks_exact_mut(size).zip(self.variances.chunks_exact_mut(each))
    }
}

/// Takes a slot that has been read through all stages.
pub(crate) fn receive(
    slot: &Slot,
    priors: &GridPriors,
    data: Option<Data>,
    out: &mut Estimate,
) -> Result<Survey> {
    // The first estimate, and Refine. Tracking pilots have no part in them.
    let (without_tracking, mut priors) = (read::anchors(&slot.grid), priors.clone());
    priors.told.is_followed =
        priors.general.is_some() && (data.is_some() || without_tracking.is_some());
    let anchors =
        Slot { grid: without_tracking.unwrap_or_else(|| slot.grid.clone()), ..slot.clone() };
    let mut refined = from_pilots(&anchors, &priors, out)?;
    if !priors.told.is_followed {
        return Ok(judge::concluded(refined.survey, out));
    }

    // Follow. If that shows the pilots' offset to be an alias, or a spur among them, they are read anew.
    let mut known = Known::new(slot, &anchors.grid, data, &refined, &priors.told)?;
    let mut course = Course::of(slot, &known, out)?;
    let offsets = course.other_offsets(&known, &priors.told, out);
    let gains = course
        .against_spurs(anchors.grid.pilot_symbols())
        .filter(|_| slot.quantizer().is_unquantized());
    if offsets.is_some() || gains.is_some() {
        priors.told.offsets = offsets.unwrap_or(priors.told.offsets);
        refined = match gains {
            Some(gains) => from_pilots(&anchors.times(&gains)?, &priors, out)?,
            None => from_pilots(&anchors, &priors, out)?,
        };
        known = Known::new(slot, &anchors.grid, data, &refined, &priors.told)?;
        course = Course::of(slot, &known, out)?;
    }
    let mut doubts = Doubts::all(slot, &known.survey, &course, &[]);

    if data.is_some() {
        // Again.
        let first = course.clone();
        in_rounds(slot, &priors, &mut known, &mut course, &mut doubts, out)?;
        judge::hold_against_data(&first, &course, &mut refined.survey);

        // Detect.
        let course = course.for_detection();
        let mut detector = Detector::new(&known, &course, out.channels, out.variances)?;
        let observed = without_adcs(slot, &mut detector)?;
        detector.write_llrs(&observed, out.llrs);
    }

    // What Follow and the judge have found goes into the results. No data shows the scale that signs hide.
    let hidden =
        refined.hidden_share * f32::from(data.is_some() && slot.quantizer().keeps_only_signs());
    for ((channel, variances), doubts) in out.users(slot.grid.users()).zip(&doubts) {
        doubts
            .add_to(variances, if hidden > 0.0 { hidden * row_power(channel) as f32 } else { 0.0 });
    }
    course.apply(slot, &priors.told, &mut refined.survey, out);
    Ok(judge::concluded(refined.survey, out))
}

/// Writes the channels that a slot's pilots show: the refined ones, and the first ones as far as those are better.
fn from_pilots(slot: &Slot, priors: &GridPriors, out: &mut Estimate) -> Result<Refined> {
    if priors.general.is_none() {
        // A plain LMMSE is asked for.
        return refine::refine(slot, priors, out);
    }
    let (elements, mut priors) = (refine::elements(slot)?, priors.clone());
    let noise = priors.told.noise.is_some().then_some(elements.noise);
    let first = First::new(slot.grid.pilot_symbols(), &elements.values, noise);
    priors.told.evidence = first.evidence();
    let mut refined = refine::refine(slot, &priors, out)?;
    judge::weigh_first(
        slot,
        &priors,
        &first,
        elements.noise - slot.noise as f32,
        &mut refined.survey,
        out,
    );
    Ok(refined)
}
