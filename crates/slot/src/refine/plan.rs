//! A surveyed slot as independent problems.

use std::{f64::consts::TAU, ops::Range, sync::Arc};

use qchest_core::{
    Complex32, Result,
    internal::{check, row_power, write_turns},
};
use qchest_wideband::{
    Atoms, Covariances, Delays, Findings, MOST_TAPS, Modes, Noise, Part, Path, PilotSymbols,
    Profile, Region, WidebandPrior,
};
use rayon::prelude::*;

use super::group::{Group, MOST_DIMENSIONS, Stream};
use crate::priors::GridPriors;

/// All streams of a window together resolve at most about so many delays.
const MOST_JOINT_TAPS: f64 = 400.0;
/// A path that the survey has found takes about so many dimensions, with the faint ones around it.
const DIMENSIONS_PER_PATH: f64 = 1.5;
/// Where the paths take few dimensions, a window may span so many times more taps. Fewer windows see each path longer, which is worth 2 dB
/// on a full carrier.
const SPARSE_WIDENING: f64 = 4.0;
/// A window has at least so many subcarriers.
const LEAST_WIDTH: usize = 24;
/// A site's network serves pilots on at least this share of its band. On less, its periodogram is too blurred.
const LEAST_SITE_SHARE: f64 = 0.7;
/// It serves a user whose power lies at delays that are at most so many nats rarer than usual. Chosen for the least error on
/// shifted channels.
const MOST_RARITY: f64 = 1.0;

/// One user in a window.
pub(super) struct Member {
    pub(super) user: usize,
    pub(super) profile: Profile,
    /// The response of its first delay on each of the window's subcarriers, with any ripple.
    pub(super) ramp: Vec<Complex32>,
    /// Under a site's profile, the share of each delay that is no alias. Otherwise it is empty.
    pub(super) own_shares: Vec<f32>,
}

/// A stretch of subcarriers on which some users are estimated alone.
pub(super) struct Window {
    pub(super) band: Range<usize>,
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

/// A region of a part, with the prior that serves it.
type Piece<'a> = (&'a Part, Region, Arc<dyn WidebandPrior>);

impl Plan {
    /// Under a network, or the Kronecker prior of a delay profile.
    pub(crate) fn of_paths(
        pilots: &PilotSymbols,
        findings: Findings,
        priors: &GridPriors,
    ) -> Result<Self> {
        Self::new(pilots, findings, priors.ripple(), |part, courses| {
            let site = priors.site.as_ref().filter(|site| {
                priors.general.is_none() || site.delays().is_some_and(|own| suits(own, part))
            });
            let Some(prior) = site.or(priors.general.as_ref()) else { return Vec::new() };
            let regions = match prior.delays() {
                Some(delays) => {
                    delays.windows().filter_map(|band| part.region.within(pilots, band)).collect()
                }
                None => part.region.split(pilots, windows_for(pilots, part, courses)),
            };
            regions.into_iter().map(|region| (part, region, prior.clone())).collect()
        })
    }

    /// Under a site's covariances, for users of these `powers`.
    pub(crate) fn of_modes(
        pilots: &PilotSymbols,
        mut findings: Findings,
        site: &Covariances,
        powers: &[f32],
    ) -> Result<Self> {
        for part in &mut findings.parts {
            for (&user, profile) in part.region.users.iter().zip(&mut part.profiles) {
                // The site knows its floor, which one slot cannot always tell from noise.
                if profile.floor > 0.0 && findings.verdicts[user].cause.is_none() {
                    profile.doubt = 0.0;
                }
                profile.floor = site.floor() * powers[user];
            }
        }
        Self::new(pilots, findings, &[], |part, _| {
            let piece = |modes: &Arc<Modes>| {
                Some((part, part.region.within(pilots, modes.band.clone())?, modes.clone() as _))
            };
            site.windows.iter().filter_map(piece).collect()
        })
    }

    /// `pieces` cuts a part, given each user's courses.
    fn new(
        pilots: &PilotSymbols,
        findings: Findings,
        ripple: &[Complex32],
        pieces: impl for<'a> Fn(&'a Part, &[Vec<Vec<Complex32>>]) -> Vec<Piece<'a>>,
    ) -> Result<Self> {
        let of_user = |user: usize| findings.motions[user].courses(pilots, user);
        let courses = (0..pilots.users()).map(of_user).collect::<Result<Vec<_>>>()?;
        let weights = |Part { region, .. }: &Part| {
            (region.users.iter().map(|&user| courses[user].len()).sum::<usize>()
                * region.elements.len()) as f64
        };
        check::memory("planning the slot", 32.0 * findings.parts.iter().map(weights).sum::<f64>())?;
        let pieces: Vec<Piece> =
            findings.parts.iter().flat_map(|part| pieces(part, &courses)).collect();
        let window = |piece| Window::new(pilots, piece, ripple, &courses);
        let windows: Vec<Window> = pieces
            .into_par_iter()
            .map(window)
            .filter_map(Result::transpose)
            .collect::<Result<_>>()?;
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
fn windows_for(pilots: &PilotSymbols, part: &Part, courses: &[Vec<Vec<Complex32>>]) -> usize {
    let width = part.region.band.len();
    let taps = |profile: &Profile| profile.span.taps(width);
    let dimensions = |profile: &Profile| DIMENSIONS_PER_PATH * profile.paths.len() as f64;
    // A lone user's streams are apart if all its symbols have pilots on the same subcarriers.
    let symbols = || part.region.symbols(pilots);
    let subcarriers = |symbol: &'_ [usize]| {
        Vec::from_iter(symbol.iter().map(|&element| pilots.subcarrier(element)))
    };
    let first = symbols().next().map(subcarriers);
    let are_apart = part.profiles.len() == 1
        && symbols().skip(1).all(|symbol| Some(subcarriers(symbol)) == first);
    let streams = |&user: &usize| if are_apart { 1 } else { courses[user].len() };
    let load = |size: &dyn Fn(&Profile) -> f64| {
        let users = part.profiles.iter().zip(part.region.users.iter().map(streams));
        let joint: f64 = users.map(|(profile, streams)| size(profile) * streams as f64).sum();
        (part.profiles.iter().map(size).fold(0.0, f64::max) / MOST_TAPS as f64)
            .max(joint / MOST_JOINT_TAPS)
    };
    let wanted = load(&taps) / if load(&dimensions) <= 1.0 { SPARSE_WIDENING } else { 1.0 };
    // Moving users of a crowded slot have so many streams that those must be narrow.
    let wanted = wanted
        .max(load(&taps) * MOST_JOINT_TAPS / (MOST_DIMENSIONS / 4) as f64 * f64::from(!are_apart));
    (wanted.ceil() as usize).min(width / LEAST_WIDTH).max(1)
}

/// Those of a prior on some subcarriers.
fn atoms(prior: &dyn WidebandPrior, band: &Range<usize>) -> Atoms {
    match prior.modes() {
        Some(modes) => Atoms::Modes(
            modes.shapes.pick(&Vec::from_iter(band.clone().map(|f| f - modes.band.start))),
        ),
        None => Atoms::Delays {
            length: band.len(),
            width: prior.delays().map_or(band.len(), Delays::width),
        },
    }
}

impl Window {
    /// None if it is too large. Its users then keep their first estimates.
    fn new(
        pilots: &PilotSymbols,
        (part, region, prior): Piece,
        ripple: &[Complex32],
        courses: &[Vec<Vec<Complex32>>],
    ) -> Result<Option<Self>> {
        let Region { users, band, elements } = region;
        let subcarriers: Vec<usize> =
            elements.iter().map(|&element| pilots.subcarrier(element) - band.start).collect();
        let (mut members, mut streams) = (Vec::new(), Vec::new());
        for (&user, profile) in
            part.region.users.iter().zip(&part.profiles).filter(|(user, _)| users.contains(user))
        {
            let (first, count) = match (prior.delays(), prior.modes()) {
                (Some(own), _) => (own.delay(0), own.count()),
                (_, Some(own)) => (0.0, own.shares.len()),
                _ => profile.span.grid(band.len()),
            };
            let mut ramp = vec![Complex32::ZERO; band.len()];
            write_turns(-TAU * first, &mut ramp);
            ramp.iter_mut()
                .zip(ripple.iter().skip(band.start))
                .for_each(|(turn, gain)| *turn *= gain);
            let mut is_first = true;
            for course in &courses[user] {
                let weight = |(&element, &f): (&usize, &usize)| {
                    pilots.of_user(user)[element] * course[pilots.symbol(element)] * ramp[f]
                };
                let weights: Vec<Complex32> =
                    elements.iter().zip(&subcarriers).map(weight).collect();
                let strength = (row_power(&weights) * weights.len() as f64) as f32;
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
        let Some(groups) = Group::all(streams, &subcarriers, &atoms(&*prior, &band))? else {
            return Ok(None);
        };
        if let Some(delays) = prior.delays().filter(|_| prior.adapts()) {
            for group in &groups {
                for (index, stream) in
                    group.streams.iter().enumerate().filter(|(_, stream)| stream.is_first)
                {
                    members[stream.member].own_shares = group.own_shares(index, delays);
                }
            }
        }
        Ok(Some(Self {
            band,
            elements,
            prior,
            noise: part.weighing.clone(),
            excess: part.excess,
            members,
            groups,
        }))
    }

    /// About the memory that its solution takes: tables over directions or dimensions, and all streams' delays.
    fn bytes(&self) -> f64 {
        let dictionaries = self.groups.iter().map(|group| &group.dictionary);
        dictionaries
            .map(|own| {
                64.0 * (own.dimensions() + 4 * self.prior.antennas()) as f64 * own.size() as f64
            })
            .sum()
    }
}
