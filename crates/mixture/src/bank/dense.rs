//! The bank for covariances that are handled as dense matrices.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use qchest_core::{
    Complex32, Result, Samples,
    internal::{Buffer, TILE, check, linalg, padded, simd},
};
use qchest_quant::{
    MatrixReceiver,
    internal::{Average, Filter, FilterScratch, Link, Solved, ToeplitzSolver},
};
use rayon::prelude::*;

use super::{
    form::Form,
    forms::{Built, Forms, FormsWorker, Hints, Purpose},
    quadratic,
    screen::{self, Screen, ScreenWorker, View},
    subspace::{self, Subspaces},
};
use crate::{Mixture, Structure, covariance::Covariance, mixture::Term};

struct Dense {
    size: usize,
    antennas: usize,
    stride: usize,
    scoring: Scoring,
    filters: Vec<Filter>,
    skip_below: f32,
}

enum Scoring {
    /// Features × terms.
    All(Buffer),
    Screened(Box<Screen>),
}

/// What is kept of one term's linear model.
struct Kept {
    form: Arc<Form>,
    log_determinant: f64,
    filter: Option<Filter>,
    /// For the shortcuts, if they are tried.
    periodogram: Vec<f32>,
    subspace: Option<subspace::Term>,
}

/// The shortcuts that are tried.
#[derive(Default)]
struct Shortcuts<'a> {
    subspaces: bool,
    screen: Option<(View, &'a Samples)>,
}

pub(super) fn build(mixture: &Mixture, link: &Link, purpose: Purpose) -> Result<Built> {
    let mut shortcuts = Shortcuts::default();
    if let Purpose::Estimating(hints) = purpose
        && link.config.skip_below > 0.0
    {
        let view =
            View::new(mixture.geometry, link.receiver.pilots(), mixture.terms().len(), hints);
        shortcuts =
            Shortcuts { subspaces: subspace::may_serve(link), screen: view.zip(hints.probes) };
    }
    let solver = || {
        let mut toeplitz = (mixture.structure == Structure::Toeplitz)
            .then(|| ToeplitzSolver::new(link, mixture.geometry))
            .flatten();
        move |term: Option<&Term>| {
            let with_filter = term.is_some() && matches!(purpose, Purpose::Estimating(_));
            let from_lags = toeplitz.as_mut().and_then(|solver| {
                let covariance = term
                    .map(|term| mixture.covariances[term.component].scaled(term.gain))
                    .or_else(|| mixture.compact_overall())?;
                solver.solve(Covariance::spectrum(&covariance)?, with_filter)
            });
            from_lags.map_or_else(|| Solved::new(&mixture.matrix_of(term), link, with_filter), Ok)
        }
    };
    build_from(
        mixture,
        mixture.geometry.antennas() * link.pilots(),
        (link, purpose),
        shortcuts,
        solver,
    )
}

pub(super) fn build_behind(
    mixture: &Mixture,
    receiver: &MatrixReceiver,
    link: &Link,
) -> Result<Built> {
    let solve = |term: Option<&Term>| receiver.linear_model(&mixture.matrix_of(term), link);
    build_from(
        mixture,
        receiver.matrix().rows(),
        (link, Purpose::Estimating(Hints::default())),
        Shortcuts::default(),
        || solve,
    )
}

/// For observations of `size` entries. `solver` makes a thread's function from a term, or from none for the whole
/// mixture, to its linear model.
fn build_from<S: FnMut(Option<&Term>) -> Result<Solved>>(
    mixture: &Mixture,
    size: usize,
    (link, purpose): (&Link, Purpose),
    shortcuts: Shortcuts,
    solver: impl Fn() -> S + Sync + Send,
) -> Result<Built> {
    let (terms, antennas) = (mixture.terms(), mixture.geometry.antennas());
    let stride = padded(terms.len());
    let per_entry = 22 * stride + 96 * rayon::current_num_threads();
    check::memory("preparing the mixture", per_entry as f64 * (size * size.max(antennas)) as f64)?;
    // At high SNR all precisions share large terms, which would drown their differences in f32.
    let shared = match purpose {
        Purpose::Training => linalg::zeros(size, size),
        _ => solver()(None)?.precision,
    };
    // Subspaces serve all terms or none, so the first that fails ends the trial.
    let tries_subspaces = AtomicBool::new(shortcuts.subspaces);
    let keep = |solve: &mut S, term: &Term| {
        let solved = solve(Some(term))?;
        let form = Form::new(&solved.precision, &shared);
        // Rounding a large precision shifts all its scores alike, by more than late iterations gain.
        let rounding = match purpose {
            Purpose::Training => {
                form.mean(&solved.output) + linalg::inner(&solved.precision, &solved.output)
            }
            _ => 0.0,
        };
        let subspace =
            tries_subspaces.load(Relaxed).then(|| subspace::Term::new(&solved)).flatten();
        tries_subspaces.fetch_and(subspace.is_some(), Relaxed);
        Ok(Kept {
            form: Arc::new(form),
            log_determinant: solved.log_determinant + rounding,
            filter: solved
                .filter
                .as_ref()
                .map(|(adjoint, error)| Filter::of_adjoint(adjoint, *error)),
            periodogram: shortcuts
                .screen
                .as_ref()
                .map(|(view, _)| view.mean_periodogram(&solved.output))
                .unwrap_or_default(),
            subspace,
        })
    };
    let kept = terms
        .par_iter()
        .with_min_len(terms.len() / (4 * rayon::current_num_threads()))
        .map_init(&solver, keep)
        .collect::<Result<Vec<_>>>()?;
    let log_determinants = kept.iter().map(|term| term.log_determinant).collect();

    let subspaces: Option<Vec<_>> = kept.iter().map(|term| term.subspace.as_ref()).collect();
    if let Some(bank) = subspaces.and_then(|terms| Subspaces::new(&terms, antennas)) {
        return Ok((Box::new(bank), log_determinants));
    }
    let screen = shortcuts.screen.and_then(|(view, probes)| {
        let terms: Vec<_> = (terms.iter().zip(&kept))
            .map(|(term, kept)| screen::Term {
                log_weight: term.weight.ln() as f32,
                log_determinant: kept.log_determinant as f32,
                form: &kept.form,
                periodogram: &kept.periodogram,
            })
            .collect();
        Screen::new(view, &terms, mixture.background_terms(), probes)
    });
    let scoring = screen.map_or_else(
        || Scoring::All(table(&kept, size, stride)),
        |screen| Scoring::Screened(Box::new(screen)),
    );
    let filters = kept.into_iter().filter_map(|term| term.filter).collect();
    let skip_below = (link.config.skip_below as f32).max(f32::MIN_POSITIVE);
    Ok((Box::new(Dense { size, antennas, stride, scoring, filters, skip_below }), log_determinants))
}

fn table(terms: &[Kept], size: usize, stride: usize) -> Buffer {
    let columns: Vec<_> =
        terms.par_iter().map(|term| quadratic::weights(&term.form, size)).collect();
    let mut table = Buffer::zeros(columns[0].len() * stride);
    for (feature, row) in table.chunks_exact_mut(stride).enumerate() {
        row.iter_mut().zip(&columns).for_each(|(weight, column)| *weight = column[feature]);
    }
    table
}

impl Forms for Dense {
    fn tile(&self) -> usize {
        TILE
    }

    fn worker(&self) -> Box<dyn FormsWorker + '_> {
        Box::new(DenseWorker {
            bank: self,
            scorer: match &self.scoring {
                Scoring::All(table) => Scorer::All(table, quadratic::Scratch::new(self.size)),
                Scoring::Screened(screen) => Scorer::Screened(Box::new(screen.worker())),
            },
            filter: FilterScratch::new(self.size, self.antennas),
            picks: self.filters.iter().map(|_| Vec::with_capacity(TILE)).collect(),
        })
    }
}

enum Scorer<'a> {
    All(&'a [f32], quadratic::Scratch),
    Screened(Box<ScreenWorker<'a>>),
}

struct DenseWorker<'a> {
    bank: &'a Dense,
    scorer: Scorer<'a>,
    filter: FilterScratch,
    /// For each component, the rows that it matters to.
    picks: Vec<Vec<(u32, f32)>>,
}

impl FormsWorker for DenseWorker<'_> {
    fn score(&mut self, observations: &[Complex32], scores: &mut [f32]) {
        match &mut self.scorer {
            Scorer::All(table, scratch) => {
                scratch.score(table, self.bank.stride, observations, scores)
            }
            Scorer::Screened(worker) => worker.score(observations, scores),
        }
    }

    fn combine(
        &mut self,
        observations: &[Complex32],
        weights: &[f32],
        estimates: &mut [Complex32],
        averages: &mut [Average],
        _wanted: bool,
    ) {
        simd::run(
            #[inline(always)]
            || {
                for (row, weights) in weights.chunks_exact(self.bank.stride).enumerate() {
                    let mut least = self.bank.skip_below;
                    // However high the threshold, an estimate needs its leading term.
                    if averages[row].weight == 0.0 {
                        least = least.min(simd::largest(weights)).max(f32::MIN_POSITIVE);
                    }
                    simd::for_each_at_least(weights, least, |k| {
                        self.picks[k].push((row as u32, weights[k]))
                    });
                }
            },
        );
        for (filter, picks) in self.bank.filters.iter().zip(&mut self.picks) {
            if !picks.is_empty() {
                filter.add_to(observations, picks, &mut self.filter, estimates, averages);
                picks.clear();
            }
        }
    }
}
