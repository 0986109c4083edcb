//! Scoring only the terms that an observation's periodogram speaks for.
//!
//! Whittle's likelihood sees only each term's mean periodogram, and so costs next to nothing. The terms that come
//! within a margin of its best are then scored exactly. The probes show how wide that margin must be, and on an
//! irregular array that it is of no use.

use std::{ops::Range, sync::Arc};

use qchest_core::{
    Complex32, Geometry, Matrix, Samples,
    internal::{Buffer, Dft, Lhs, Product, TILE, linalg, narrow, padded, simd},
};
use qchest_quant::{Pilots, internal::PowerEvidence};
use rayon::prelude::*;

use super::{
    form::Form,
    forms::{Hints, set_column},
};

/// Observations per product.
const SAMPLES: usize = 24;
/// Fewer probes say too little of the margin.
const LEAST_PROBES: usize = 100;
/// The margin loses this share of the probes' responsibility, before it is widened.
const LOST_SHARE: f32 = 3e-4;
/// The margin is widened by this factor, for the rows that the probes are too few to show.
const MARGIN_FACTOR: f32 = 1.25;
/// It is widened by so many nats too. With all three, the screen costs under 0.01 dB on nine pairs of model and test
/// set.
const EXTRA_MARGIN_NATS: f32 = 1.5;
/// The probes are scored exactly under at most so many terms each.
const MOST_TRIED: usize = 32;

/// How observations become periodograms.
#[derive(Clone)]
pub(super) struct View {
    array: Geometry,
    dft: Dft<f32>,
    pilots: Pilots,
    /// With more terms an observation than this, scoring all in one product is about as fast.
    worthwhile: f32,
    /// Nats that are added to the margin.
    reach: f32,
    levels: Option<Arc<PowerEvidence>>,
}

impl View {
    /// None if the mixture is so small that a screen cannot pay.
    pub(super) fn new(
        array: Geometry,
        pilots: &Pilots,
        terms: usize,
        hints: Hints,
    ) -> Option<Self> {
        // In the flops of a large product that take as long.
        let (entries, bins) =
            ((array.antennas() * pilots.count()).pow(2) as f32, array.doubled().antennas() as f32);
        let worthwhile =
            ((1.4 * entries - 2.0 * bins) * terms as f32 - 300.0 * bins) / (8000.0 + 5.0 * entries);
        (worthwhile >= 3.0 && hints.probes?.len() >= LEAST_PROBES).then(|| Self {
            array,
            dft: Dft::new(array.doubled()),
            pilots: pilots.clone(),
            reach: hints.reach,
            levels: hints.levels.cloned(),
            worthwhile: worthwhile.min(0.5 * MOST_TRIED as f32),
        })
    }

    /// The mean periodogram of observations with this covariance.
    pub(super) fn mean_periodogram(&self, output: &Matrix) -> Vec<f32> {
        let lags =
            linalg::lag_sums(self.array, self.array.doubled(), &self.pilots.combined(output));
        let mut powers: Vec<_> = lags.iter().copied().map(narrow).collect();
        self.dft.clone().forward(&mut powers);
        powers.iter().map(|power| power.re.max(1e-6 * lags[0].re as f32)).collect()
    }

    /// Writes an observation's periodogram, with its pilots combined.
    #[inline(always)]
    fn periodogram(
        &mut self,
        observation: &[Complex32],
        signal: &mut [Complex32],
        out: &mut [f32],
    ) {
        let (columns, grid) = (self.array.columns(), self.array.doubled());
        signal.fill(Complex32::ZERO);
        for (block, weight) in
            observation.chunks_exact(self.array.antennas()).zip(self.pilots.weights())
        {
            for (to, from) in
                signal.chunks_exact_mut(grid.columns()).zip(block.chunks_exact(columns))
            {
                to.iter_mut().zip(from).for_each(|(to, from)| *to += narrow(weight) * from);
            }
        }
        self.dft.forward(signal);
        out.iter_mut().zip(&*signal).for_each(|(out, x)| *out = x.norm_sqr());
    }
}

/// What the screen needs of one term.
pub(super) struct Term<'a> {
    pub(super) log_weight: f32,
    pub(super) log_determinant: f32,
    pub(super) form: &'a Arc<Form>,
    pub(super) periodogram: &'a [f32],
}

pub(super) struct Screen {
    view: View,
    size: usize,
    /// Whittle's log-likelihoods are these plus a periodogram times the (bins, terms) table.
    offsets: Vec<f32>,
    table: Buffer,
    forms: Vec<Arc<Form>>,
    /// Terms that are always scored, and do not count as the best.
    background: Range<usize>,
    margin: f32,
}

impl Screen {
    /// None unless it leaves few terms for these observed `probes`.
    pub(super) fn new(
        view: View,
        terms: &[Term],
        background: Range<usize>,
        probes: &Samples,
    ) -> Option<Self> {
        let (bins, stride, size) =
            (view.array.doubled().antennas(), padded(terms.len()), probes.width());
        // Neighbouring bins of the doubled grid say the same.
        let share = view.array.antennas() as f32 / bins as f32;
        let (mut offsets, mut table) = (vec![f32::MIN; stride], Buffer::zeros(bins * stride));
        for (k, term) in terms.iter().enumerate() {
            offsets[k] = (term.log_weight
                - share * term.periodogram.iter().map(|&power| simd::ln(power)).sum::<f32>())
            .max(f32::MIN);
            set_column(
                &mut table,
                stride,
                k,
                &term.periodogram.iter().map(|power| -share / power).collect::<Vec<_>>(),
            );
        }
        let forms = terms.iter().map(|term| term.form.clone()).collect();
        let mut screen = Self { view, size, offsets, table, forms, background, margin: 0.0 };

        let groups = probes.as_slice().par_chunks(SAMPLES * size);
        let mut found: Vec<_> = groups
            .map_init(|| screen.worker(), |worker, group| worker.gaps(group, terms))
            .flatten_iter()
            .collect();
        found.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        let mut lost = 0.0;
        let (needed, _) = found.iter().find(|(_, responsibility)| {
            lost += responsibility;
            lost > LOST_SHARE * probes.len() as f32
        })?;
        screen.margin = MARGIN_FACTOR * needed + EXTRA_MARGIN_NATS + screen.view.reach;
        let kept = found.iter().filter(|(gap, _)| *gap <= screen.margin).count();
        (kept as f32 <= screen.view.worthwhile * probes.len() as f32).then_some(screen)
    }

    pub(super) fn worker(&self) -> ScreenWorker<'_> {
        let bins = self.view.array.doubled().antennas();
        ScreenWorker {
            screen: self,
            view: self.view.clone(),
            signal: vec![Complex32::ZERO; bins],
            periodograms: Buffer::zeros(SAMPLES * bins),
            gaps: Buffer::zeros(SAMPLES * self.offsets.len()),
            planes: Form::planes(self.size),
            picks: self.forms.iter().map(|_| Vec::with_capacity(TILE)).collect(),
        }
    }
}

pub(super) struct ScreenWorker<'a> {
    screen: &'a Screen,
    view: View,
    signal: Vec<Complex32>,
    periodograms: Buffer,
    /// For a few observations, each term's Whittle log-likelihood less the best one's.
    gaps: Buffer,
    planes: Buffer,
    /// For each term, the rows that it is scored on.
    picks: Vec<Vec<u16>>,
}

impl ScreenWorker<'_> {
    #[inline(always)]
    fn sift(&mut self, group: &[Complex32]) {
        let Screen { size, offsets, table, background, .. } = self.screen;
        let (bins, stride, rows) = (self.signal.len(), offsets.len(), group.len() / size);
        let gaps = &mut self.gaps[..rows * stride];
        for ((observation, out), gaps) in group
            .chunks_exact(*size)
            .zip(self.periodograms.chunks_exact_mut(bins))
            .zip(gaps.chunks_exact_mut(stride))
        {
            self.view.periodogram(observation, &mut self.signal, out);
            gaps.copy_from_slice(offsets);
            self.view.levels.iter().for_each(|levels| levels.add_to(observation, gaps));
            gaps[background.clone()].fill(f32::MIN);
        }
        Product {
            rows,
            columns: stride,
            depth: bins,
            lhs: Lhs::Rows(&self.periodograms, bins),
            rhs: (table, stride),
        }
        .add_to(gaps, stride);
        for gaps in gaps.chunks_exact_mut(stride) {
            let best = simd::largest(gaps);
            gaps.iter_mut().for_each(|score| *score -= best);
            gaps[background.clone()].fill(0.0);
        }
    }

    /// For each observation's leading terms, how far they are behind the best, and their exact responsibility.
    fn gaps(&mut self, group: &[Complex32], terms: &[Term]) -> Vec<(f32, f32)> {
        self.sift(group);
        let screen = self.screen;
        let tried = ((2.0 * screen.view.worthwhile) as usize).min(terms.len());
        let (mut found, mut order) = (Vec::new(), Vec::from_iter(0..terms.len()));
        for (observation, gaps) in
            group.chunks_exact(screen.size).zip(self.gaps.chunks_exact(screen.offsets.len()))
        {
            order.select_nth_unstable_by(tried - 1, |&a, &b| gaps[b].total_cmp(&gaps[a]));
            let mut offsets: Vec<_> =
                terms.iter().map(|term| term.log_weight - term.log_determinant).collect();
            screen.view.levels.iter().for_each(|levels| levels.add_to(observation, &mut offsets));
            let mut exact = [f32::MIN; MOST_TRIED];
            for (score, &k) in exact.iter_mut().zip(&order[..tried]) {
                *score = offsets[k] + screen.forms[k].of(observation, &mut self.planes);
            }
            simd::softmax(&mut exact);
            found.extend(
                order[..tried]
                    .iter()
                    .zip(exact)
                    .map(|(&k, responsibility)| (-gaps[k], responsibility)),
            );
        }
        found
    }

    /// Adds the exact forms to the scores of the terms that pass, and takes all weight from the others.
    pub(super) fn score(&mut self, observations: &[Complex32], scores: &mut [f32]) {
        let Screen { size, margin, .. } = *self.screen;
        let stride = self.screen.offsets.len();
        for (g, (group, scores)) in
            observations.chunks(SAMPLES * size).zip(scores.chunks_mut(SAMPLES * stride)).enumerate()
        {
            simd::run(
                #[inline(always)]
                || {
                    self.sift(group);
                    for (t, (scores, gaps)) in scores
                        .chunks_exact_mut(stride)
                        .zip(self.gaps.chunks_exact(stride))
                        .enumerate()
                    {
                        for (score, &gap) in scores.iter_mut().zip(gaps) {
                            *score = if gap >= -margin { *score } else { f32::NEG_INFINITY };
                        }
                        simd::for_each_at_least(gaps, -margin, |k| {
                            if let Some(picks) = self.picks.get_mut(k) {
                                picks.push((g * SAMPLES + t) as u16);
                            }
                        });
                    }
                },
            );
        }
        // Term by term, each form stays in the first cache.
        for (k, (form, picks)) in self.screen.forms.iter().zip(&mut self.picks).enumerate() {
            for row in picks.drain(..).map(usize::from) {
                scores[row * stride + k] +=
                    form.of(&observations[row * size..][..size], &mut self.planes);
            }
        }
    }
}
