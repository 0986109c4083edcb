//! A slot's estimate: a network's, the LMMSE's under a site's covariances, or a mix of the two.
//!
//! Two estimates whose difference has the energy d, and whose errors are e and e − Δ, are best mixed with a share of
//! ½ + Δ/2d for the second. Stein's unbiased risk estimate gives Δ from the slot itself, but roughly. So the site's usual
//! share stands, unless the slot rules it out.

use std::sync::Arc;

use qchest_core::{
    Complex32, Result,
    internal::{Table, interpolate},
};
use qchest_wideband::{Covariances, Findings, PilotSymbols, Survey};

use super::{
    elements::Elements,
    inference::{Inference, Solution, with_floors},
    plan::Plan,
    site,
};
use crate::{priors::GridPriors, read::Slot};

// These were chosen for the least error at simulated sites, with users like and unlike those of the training set.
/// The share stays within so many standard errors of the one that the slot shows.
const SHARE_ERRORS: f32 = 1.5;
/// A network's degrees of freedom are known to about this share.
const FREEDOM_UNCERTAINTY: f32 = 0.15;
/// The usual share holds for pilots on at least so many subcarriers of a window.
const LEAST_PILOTS_FOR_PATHS: usize = 8;
/// On fewer, the LMMSE has a least share. These points give it by the part of the pilots' dimensions that the LMMSE takes up.
const SHARE_BY_CROWDING: [[f32; 2]; 2] = [[0.4, 0.0], [0.75, 1.0]];
/// A user is unlike the site's if the LMMSE leaves more of its pilots than so many times what is usual.
const MOST_USUAL_RESIDUAL: f32 = 5.0;

/// The estimates of one slot.
pub(crate) struct Blend {
    first: Outputs,
    /// The LMMSE's, if the first is a network's.
    second: Option<Outputs>,
    site: Option<Arc<Covariances>>,
    /// The second one's.
    share: f32,
}

struct Outputs {
    inference: Inference,
    solutions: Vec<Solution>,
}

impl Blend {
    /// For users of these expected `powers`, and elements with this `base_noise`.
    pub(crate) fn new(
        pilots: &PilotSymbols,
        mut findings: Findings,
        priors: &GridPriors,
        (powers, base_noise): (&[f32], f32),
        slot: &Slot,
    ) -> Result<Self> {
        if priors.site.is_some() || priors.covariances.is_some() {
            // A site's model is for the whole band.
            findings.parts.iter_mut().for_each(|part| part.region.reach_edges(pilots));
        }
        let has_paths = priors.general.is_some() || priors.site.is_some();
        let variance_scale = priors
            .covariances
            .as_ref()
            .filter(|_| has_paths)
            .map_or(1.0, |site| site.variance_scale);
        let inference =
            |plan| Inference::new(plan, powers.into(), [base_noise, variance_scale], slot);
        let estimate = |inference| Outputs { inference, solutions: Vec::new() };
        let mut linear = None;
        if let Some(site) =
            priors.covariances.as_ref().filter(|site| !has_paths || !site.linear_shares.is_empty())
        {
            let seen = if has_paths {
                site::powers(pilots, &findings, site, powers)
            } else {
                powers.into()
            };
            let mut own = inference(Plan::of_modes(pilots, findings.clone(), site, &seen)?);
            own.prior_powers = seen;
            linear = Some(estimate(own));
        }
        let first = match linear.take_if(|_| !has_paths) {
            Some(linear) => linear,
            None => estimate(inference(Plan::of_paths(pilots, findings, priors)?)),
        };
        Ok(Self { first, second: linear, site: priors.covariances.clone(), share: 0.0 })
    }

    /// Whether the noise has a colour anywhere.
    pub(crate) fn is_coloured(&self) -> bool {
        self.first.inference.plan.is_coloured()
    }

    /// Estimates from these elements.
    pub(crate) fn run(&mut self, pilots: &PilotSymbols, elements: &Elements) -> Result<()> {
        for each in std::iter::once(&mut self.first).chain(&mut self.second) {
            each.solutions = each.inference.run(pilots, elements)?;
        }
        let Some(second) = &self.second else { return Ok(()) };
        let [(left, [freedom, of_paths]), (mut gap, [other_freedom, _])] =
            [&self.first, second].map(|each| each.residual(elements));
        let least = second.least_share(gap.dot(&gap), other_freedom);
        let gain = left.dot(&left) - gap.dot(&gap) + 2.0 * (freedom - other_freedom);
        gap.combine(1.0, -1.0, &left);
        let distance = gap.dot(&gap).max(f32::MIN_POSITIVE);
        let shown = 0.5 + 0.5 * gain / distance;
        let error = SHARE_ERRORS
            * (0.5 * distance + (FREEDOM_UNCERTAINTY * of_paths).powi(2)).sqrt()
            / distance;
        let usual = self
            .site
            .as_ref()
            .and_then(|site| interpolate(&site.linear_shares, 10.0 * second.snr().log10()))
            .unwrap_or(0.0);
        self.share = usual.max(shown - error).min(shown + error).clamp(least, 1.0);
        Ok(())
    }

    fn second(&self) -> Option<&Outputs> {
        self.second.as_ref().filter(|_| self.share > 0.0)
    }

    /// As [`Inference::explain`].
    pub(crate) fn explain(&self, elements: &Elements) -> (Table, f32) {
        let (mut mean, mut freedom) = self.first.inference.explain(elements, &self.first.solutions);
        if let Some(Outputs { inference, solutions }) = self.second() {
            let (other, other_freedom) = inference.explain(elements, solutions);
            mean.combine(1.0 - self.share, self.share, &other);
            freedom += self.share * (other_freedom - freedom);
        }
        (mean, freedom)
    }

    /// As [`Inference::write`].
    pub(crate) fn write(
        &self,
        pilots: &PilotSymbols,
        means: &mut [Complex32],
        variances: &mut [f32],
    ) {
        self.first.inference.write(pilots, &self.first.solutions, means, variances);
        if let Some(Outputs { inference, solutions }) = self.second() {
            let (mut other_means, mut other_variances) = (means.to_vec(), variances.to_vec());
            inference.write(pilots, solutions, &mut other_means, &mut other_variances);
            // On a null carrier without pilots, the LMMSE would give what the training set had there.
            let is_known = |f: usize| {
                let has_pilot =
                    |element| (0..pilots.users()).any(|user| pilots.sends(user, element));
                self.site.as_ref().is_some_and(|site| site.are_used[f])
                    || (f..pilots.elements()).step_by(pilots.subcarriers()).any(has_pilot)
            };
            let shares: Vec<f32> =
                (0..pilots.subcarriers()).map(|f| self.share * f32::from(is_known(f))).collect();
            let antennas = inference.antennas;
            for ((own, other), share) in means
                .chunks_exact_mut(antennas)
                .zip(other_means.chunks_exact(antennas))
                .zip(shares.iter().cycle())
            {
                own.iter_mut().zip(other).for_each(|(own, other)| *own += share * (other - *own));
            }
            for ((own, other), share) in
                variances.iter_mut().zip(other_variances).zip(shares.iter().cycle())
            {
                *own += share * (other - *own);
            }
        }
    }

    /// As [`Inference::survey`], with any views.
    pub(crate) fn survey(
        &self,
        pilots: &PilotSymbols,
        thermal: f32,
        priors: &GridPriors,
    ) -> Survey {
        let Outputs { inference, solutions } = &self.first;
        let mut survey = inference.survey(pilots, solutions, thermal, priors.told.noise.is_some());
        if priors.wants_views {
            survey.views =
                (0..pilots.users()).map(|user| inference.view(pilots, solutions, user)).collect();
        }
        survey
    }
}

impl Outputs {
    /// What it leaves of the (P·F, N) elements, in units in which their noise is white and of variance one, and its degrees
    /// of freedom: all, and those of its paths.
    fn residual(&self, elements: &Elements) -> (Table, [f32; 2]) {
        let (mut all, mut of_floors, mut of_paths) =
            (Table::zeros(elements.values.rows(), elements.values.columns()), 0.0, 0.0);
        for (window, solution) in self.inference.plan.windows.iter().zip(&self.solutions) {
            let mut own = window.noise.whiten(self.inference.observed(window, elements));
            for (group, found) in window.groups.iter().zip(&solution.groups) {
                // A floor takes its share of what the paths leave.
                let kept = solution.noise / with_floors(window, group, solution.noise);
                let mut fitted = found.left(group);
                fitted.combine(-kept, 1.0, &found.rows);
                group.combiner.add_to(&mut own, -1.0, &fitted.transposed());
                let size = (fitted.rows() * fitted.columns()) as f32;
                of_floors += (1.0 - kept) * size;
                of_paths += kept * found.freedom().min(size);
            }
            for (m, &element) in window.elements.iter().enumerate() {
                all.row_mut(element)
                    .iter_mut()
                    .zip(own.row(m))
                    .for_each(|(to, from)| *to = from / solution.noise.sqrt());
            }
        }
        (all, [of_floors + of_paths, of_paths])
    }

    /// The least share of this estimate, which is the LMMSE's. It has `left` this energy of the pilots, and has this `freedom`.
    ///
    /// A network finds no paths in a few pilots that leave no dimension to spare, and it knows no delay beforehand. Both estimates
    /// then fit the pilots, and only the site's holds between them, as long as the user is like the site's.
    fn least_share(&self, left: f32, freedom: f32) -> f32 {
        let all = || self.solutions.iter().flat_map(|solution| &solution.groups);
        let few = all().filter(|found| found.rows.columns() < LEAST_PILOTS_FOR_PATHS);
        let size: usize = all().map(|found| found.rows.rows() * found.rows.columns()).sum();
        let crowding = few.map(|found| found.freedom()).sum::<f32>() / size.max(1) as f32;
        let windows = self.inference.plan.windows.iter();
        let elements: usize = windows.map(|own| own.elements.len() * own.prior.antennas()).sum();
        let is_usual = left <= MOST_USUAL_RESIDUAL * (elements as f32 - freedom).max(1.0);
        interpolate(&SHARE_BY_CROWDING, crowding).filter(|_| is_usual).unwrap_or(0.0)
    }

    /// That of a user's channel on a subcarrier, with the energy of its pilots spread over the band.
    fn snr(&self) -> f32 {
        let (mut sum, mut count) = (0.0, 0);
        for (window, solution) in self.inference.plan.windows.iter().zip(&self.solutions) {
            for stream in window
                .groups
                .iter()
                .flat_map(|group| &group.streams)
                .filter(|stream| stream.is_first)
            {
                sum += self.inference.prior_powers[window.members[stream.member].user]
                    * stream.strength
                    / solution.noise;
                count += window.band.len();
            }
        }
        sum / count as f32
    }
}
