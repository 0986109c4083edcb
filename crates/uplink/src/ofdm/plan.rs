//! A surveyed slot as independent problems.

use std::{f64::consts::TAU, ops::Range, sync::Arc};

use qchest_core::{
    Complex32, Complex64, Result,
    internal::{check, narrow},
};
use qchest_wideband::{
    Delays, Findings, MOST_TAPS, Noise, Part, Path, PilotSymbols, Profile, Region, Told,
    WidebandPrior,
};
use rayon::prelude::*;

use super::group::{Group, Stream};

/// All streams of a window together resolve at most about so many delays.
const MOST_JOINT_TAPS: f64 = 400.0;
/// A window has at least so many subcarriers.
const LEAST_WIDTH: usize = 24;
/// A site's network serves pilots on at least this share of its band. On less, its periodogram is too blurred.
const LEAST_SITE_SHARE: f64 = 0.7;
/// It serves a user whose power lies at delays that are at most so many nats rarer than usual. Chosen for the least error on
/// shifted channels.
const MOST_RARITY: f64 = 1.0;

/// What is known of the channels on a grid. Not part of the public interface.
#[derive(Clone, Default)]
pub struct GridPriors {
    /// One that has delays of its own, and serves the users who keep to those.
    pub site: Option<Arc<dyn WidebandPrior>>,
    /// One that serves any delays. Without it there is no survey, and the site's serves all.
    pub general: Option<Arc<dyn WidebandPrior>>,
    /// What is known of the users. Its noise gives only the antennas' shares of the station's; without it, none is known.
    pub told: Told,
}

/// One user in a window.
pub(super) struct Member {
    pub(super) user: usize,
    pub(super) profile: Profile,
    /// The response of its first delay on each of the window's subcarriers.
    pub(super) ramp: Vec<Complex32>,
    /// Under a site's profile, the share of each delay that is no alias. Otherwise it is empty.
    pub(super) own_shares: Vec<f32>,
}

/// A stretch of subcarriers on which some users are estimated alone.
pub(super) struct Window {
    pub(super) band: Range<usize>,
    /// The delays are half a tap of so many subcarriers apart.
    pub(super) width: usize,
    pub(super) elements: Vec<usize>,
    pub(super) prior: Arc<dyn WidebandPrior>,
    pub(super) noise: Arc<Noise>,
    /// The noise that there may be, over that.
    pub(super) excess: f32,
    pub(super) members: Vec<Member>,
    pub(super) groups: Vec<Group>,
}

/// A slot's findings, with the problems that follow from them.
pub(crate) struct Plan {
    pub(crate) findings: Findings,
    pub(super) windows: Vec<Window>,
}

impl Plan {
    pub(crate) fn new(
        pilots: &PilotSymbols,
        mut findings: Findings,
        priors: &GridPriors,
    ) -> Result<Self> {
        if priors.site.is_some() {
            // A site's model is for the whole band.
            findings.parts.iter_mut().for_each(|part| part.region.reach_edges(pilots));
        }
        let of_user = |user: usize| findings.motions[user].courses(pilots, user);
        let courses = (0..pilots.users()).map(of_user).collect::<Result<Vec<_>>>()?;
        let (mut pieces, mut weights) = (Vec::new(), 0.0);
        for part in &findings.parts {
            let site = priors.site.as_ref().filter(|site| {
                priors.general.is_none() || site.delays().is_some_and(|own| suits(own, part))
            });
            let Some(prior) = site.or(priors.general.as_ref()) else { continue };
            let regions = match prior.delays() {
                Some(delays) => {
                    delays.windows().filter_map(|band| part.region.within(pilots, band)).collect()
                }
                None => part.region.split(pilots, windows_for(part, &courses)),
            };
            weights += (part.region.users.iter().map(|&user| courses[user].len()).sum::<usize>()
                * part.region.elements.len()) as f64;
            pieces.extend(regions.into_iter().map(|region| (part, region, prior)));
        }
        check::memory("planning the slot", 32.0 * weights)?;
        let window = |(part, region, prior)| {
            Window::new(pilots, (part, region), Arc::clone(prior), &courses)
        };
        let windows: Vec<Window> = pieces.into_par_iter().map(window).collect::<Result<_>>()?;
        check::memory("a slot", windows.iter().map(Window::bytes).sum())?;
        Ok(Self { findings, windows })
    }

    /// Whether the noise has a colour anywhere.
    pub(crate) fn is_coloured(&self) -> bool {
        self.windows.iter().any(|window| window.noise.is_coloured())
    }
}

/// Whether a part's users are like those that a site's `delays` were learnt from.
fn suits(delays: &Delays, part: &Part) -> bool {
    let steps = (2 * delays.width()) as i64;
    let share =
        |step: i64| delays.profile().get(step.rem_euclid(steps) as usize).copied().unwrap_or(0.0);
    // The profile is spiky, so an earlier neighbour counts too. A later one would excuse paths that come before any did.
    let rarity = |step: i64| -(share(step - 1) + share(step)).ln();
    let usual: f64 = (0..delays.count() as i64).map(|step| share(step) * rarity(step)).sum();
    let keeps_to_them = |profile: &Profile| {
        let step = |path: &Path| {
            (((path.delay - delays.delay(0)) * steps as f64).round() as i64).rem_euclid(steps)
        };
        // Whatever lies beyond the delays would be lost altogether.
        profile.paths.iter().all(|path| step(path) < delays.count() as i64)
            && profile
                .paths
                .iter()
                .map(|path| path.power * (rarity(step(path)) - usual - MOST_RARITY))
                .sum::<f64>()
                <= 0.0
    };
    part.region.band.len() as f64 >= LEAST_SITE_SHARE * delays.subcarriers() as f64
        && part.profiles.iter().all(keeps_to_them)
}

/// So many windows keep a part's delays few enough.
fn windows_for(part: &Part, courses: &[Vec<Vec<Complex32>>]) -> usize {
    let width = part.region.band.len();
    let taps = || part.profiles.iter().map(|profile| profile.span.taps(width));
    // A lone user's streams are mostly apart.
    let streams = |&user: &usize| if part.profiles.len() > 1 { courses[user].len() } else { 1 };
    let joint: f64 = taps()
        .zip(part.region.users.iter().map(streams))
        .map(|(taps, streams)| taps * streams as f64)
        .sum();
    let wanted = (taps().fold(0.0, f64::max) / MOST_TAPS as f64).max(joint / MOST_JOINT_TAPS);
    (wanted.ceil() as usize).min(width / LEAST_WIDTH).max(1)
}

impl Window {
    fn new(
        pilots: &PilotSymbols,
        (part, region): (&Part, Region),
        prior: Arc<dyn WidebandPrior>,
        courses: &[Vec<Vec<Complex32>>],
    ) -> Result<Self> {
        let Region { users, band, elements } = region;
        let width = prior.delays().map_or(band.len(), Delays::width);
        let subcarriers: Vec<usize> =
            elements.iter().map(|&element| pilots.subcarrier(element) - band.start).collect();
        let (mut members, mut streams) = (Vec::new(), Vec::new());
        for (&user, profile) in
            part.region.users.iter().zip(&part.profiles).filter(|(user, _)| users.contains(user))
        {
            let (first, count) = prior
                .delays()
                .map_or_else(|| profile.span.grid(width), |own| (own.delay(0), own.count()));
            let ramp: Vec<Complex32> =
                (0..band.len()).map(|f| narrow(Complex64::cis(-TAU * first * f as f64))).collect();
            let mut is_first = true;
            for course in &courses[user] {
                let weight = |(&element, &f): (&usize, &usize)| {
                    pilots.of_user(user)[element] * course[pilots.symbol(element)] * ramp[f]
                };
                let weights: Vec<Complex32> =
                    elements.iter().zip(&subcarriers).map(weight).collect();
                let strength =
                    weights.iter().map(|weight| f64::from(weight.norm_sqr())).sum::<f64>() as f32;
                if strength > 1e-20 {
                    let is_first = std::mem::take(&mut is_first);
                    streams.push(Stream {
                        member: members.len(),
                        course: course.clone(),
                        is_first,
                        weights,
                        strength,
                        count,
                    });
                }
            }
            members.push(Member { user, profile: profile.clone(), ramp, own_shares: Vec::new() });
        }
        let groups = Group::all(streams, &subcarriers, width)?;
        if let Some(delays) = prior.delays().filter(|_| prior.adapts()) {
            for group in &groups {
                for (index, stream) in
                    group.streams.iter().enumerate().filter(|(_, stream)| stream.is_first)
                {
                    members[stream.member].own_shares = group.own_shares(index, delays);
                }
            }
        }
        Ok(Self {
            band,
            width,
            elements,
            prior,
            noise: part.noise.clone(),
            excess: part.excess,
            members,
            groups,
        })
    }

    /// About the memory that its solution takes: tables over directions or dimensions, and all streams' delays.
    fn bytes(&self) -> f64 {
        let responses = self.groups.iter().map(|group| group.dictionary.responses());
        responses
            .map(|table| {
                128.0 * (table.rows() + 4 * self.prior.antennas()) as f64 * table.columns() as f64
            })
            .sum()
    }
}
