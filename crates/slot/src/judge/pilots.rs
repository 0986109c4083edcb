//! The refined estimate against the first, by what each leaves of the pilots.

use std::ops::Range;

use qchest_core::{
    Complex32,
    internal::{LANES, row_power, simd},
};
use qchest_detect::internal::{Pairs, Reals};
use qchest_wideband::{PilotSymbols, Region, evidence::NOISE_UNCERTAINTY};

use crate::{
    Cause, Outputs, Survey,
    first::{First, Heard, neighbours},
    priors::GridPriors,
    read::Slot,
};

/// A smaller share is not worth the mixing. A site's model has a linear estimate of its own, and gives way only to a better one.
const LEAST_SHARE: f32 = 0.03;
const LEAST_SHARE_AT_A_SITE: f32 = 0.5;

/// This share of the ADCs' distortion follows the pilots, and passes for channel in a linear estimate. The loop leaves it in
/// its residual.
const STEADY_DISTORTION: f32 = 0.5;

/// The first estimate knows nothing of the error in its own model. That makes its error so many times its claim.
const FIRST_UNDERSTATEMENT: f32 = 3.0;

/// They are tried on a *stretch* in the middle of the band, with about so many pilots in a symbol.
const STRETCH_PILOTS: usize = 48;

/// The two estimates may lie so many times their errors apart.
const LEEWAY: f32 = 10.0;

/// What one estimate of a part's users leaves of their pilots, per element and antenna.
struct Trial {
    residual: f32,
    /// What each user's variance adds to an element.
    claims: Vec<f32>,
}

/// Both estimates on a part's stretch.
struct Trials {
    plain: Trial,
    refined: Trial,
    /// Each user's mean power of pilots, and what the difference of its estimates adds to an element.
    strengths: Vec<f32>,
    distances: Vec<f32>,
    /// From one pilot to the next, in subcarriers.
    gap: usize,
}

impl Trial {
    /// About what it would leave of pilots that it was not fitted to: generalised cross-validation.
    fn left_out(&self) -> f32 {
        (self.residual + simd::sum(&self.claims)).powi(2) / self.residual.max(f32::MIN_POSITIVE)
    }
}

/// The variances of noise that the survey has found on an element, with the ADCs' `distortion`.
struct Noises {
    distortion: f32,
    mean: f32,
    /// Those of the quietest and of the loudest region.
    range: [f32; 2],
    /// What a stretch may have more than the first estimate allows for, where the noise changes along the band.
    uneven: f32,
}

impl Noises {
    fn of(survey: &Survey, distortion: f32) -> Self {
        let levels =
            || survey.noises.iter().map(|own| distortion + own.noise.level * own.factor as f32);
        let mean = simd::sum(&survey.noise_variances) / survey.noise_variances.len() as f32;
        let range = [levels().fold(f32::MAX, f32::min), levels().fold(0.0, f32::max)];
        let is_uneven = survey.noises.iter().any(|own| own.noise.changes_along_band());
        Self {
            distortion,
            mean: distortion + mean,
            range,
            uneven: f32::from(is_uneven) * NOISE_UNCERTAINTY as f32 * 2.0 * mean,
        }
    }
}

impl Trials {
    /// The errors of the first and of the refined estimate of one user. Each is its claim, or else the user's part of what it leaves
    /// beyond the noise. The noise is at most what the other estimate would leave of new pilots.
    fn errors(&self, index: usize, noises: &Noises) -> [f32; 2] {
        let Self { plain, refined, .. } = self;
        let part = self.distances[index] / simd::sum(&self.distances).max(f32::MIN_POSITIVE);
        let error = |own: &Trial, noise: f32| {
            own.claims[index].max(part * (own.residual - noise.max(noises.distortion)))
        };
        let steady = STEADY_DISTORTION * noises.distortion;
        let mut of_plain =
            FIRST_UNDERSTATEMENT * error(plain, refined.left_out().min(noises.mean)) + steady;
        let mut of_refined = error(refined, plain.left_out() + steady + noises.uneven);
        if plain.residual < simd::sum(&plain.claims) {
            // The first passes through the pilots, and bounds no noise. Other regions do. Dense pilots leave it all of theirs.
            let [least, most] = noises.range;
            of_refined = of_refined.max(part * (refined.residual.min(most) - 2.0 * least));
            of_plain = of_plain.max(f32::from(self.gap == 1) * (noises.mean - plain.residual));
        }
        // Two that fit the pilots and yet lie far apart are aliases, and only the refined one has a prior for that.
        [of_plain.max(self.distances[index] - LEEWAY * (of_plain + of_refined)), of_refined]
    }

    /// The most by which a refined estimate can be wrong where that shows in the pilots. Under pilots on every subcarrier, a filter's
    /// error is about the noise that it does not leave in its residual.
    fn most_error(&self, noise: f32) -> f32 {
        let most = (noise - self.refined.residual).abs() + NOISE_UNCERTAINTY as f32 * noise;
        if self.gap == 1 { most } else { f32::MAX }
    }
}

/// Mixes the `first` estimate into the refined one in `out`, as far as it is the better. The pilots are `heard` with this much
/// `distortion`, and have any gains that make them `quiet`.
pub(crate) fn weigh_first(
    (slot, priors): (&Slot, &GridPriors),
    (first, heard, quiet): (&First, Heard, &[f32]),
    distortion: f32,
    survey: &mut Survey,
    out: &mut Outputs,
) {
    let is_site = priors.site.is_some() || priors.covariances.is_some();
    let least_share = if is_site { LEAST_SHARE_AT_A_SITE } else { LEAST_SHARE };
    let (noises, pilots) = (Noises::of(survey, distortion), slot.grid.pilot_symbols());
    for region in pilots.allocations().iter().filter(|_| !first.is_misled()) {
        let trials = trials(slot, (first, heard, quiet), &stretch(pilots, region), out);
        for (index, &user) in region.users.iter().enumerate() {
            let [of_plain, of_refined] = trials.errors(index, &noises);
            let claims = [&trials.plain, &trials.refined].map(|own| own.claims[index]);
            let most =
                if of_refined > claims[1] { f32::MAX } else { trials.most_error(noises.mean) };
            let odds = (of_refined.min(most) / of_plain.max(f32::MIN_POSITIVE)).powi(2);
            let (share, own) = (1.0 - (1.0 + odds).recip(), &mut survey.users[user]);
            // A user who is found without fitting its pilots has least squares already.
            let is_plain = own.active && own.cause == Some(Cause::Pilots);
            if is_plain || share.is_nan() || share < least_share {
                continue;
            }
            let mix = Mix {
                share,
                user,
                band: region.band.clone(),
                amplitude: slot.powers[user].sqrt().recip(),
                offset: own.frequency_offset,
                raised: [of_plain - claims[0], of_refined - claims[1]]
                    .map(|added| added / trials.strengths[index]),
            };
            own.power = own.power.max(share * first.users[user].power);
            let middle = |run: &Range<usize>| {
                let [start, end] =
                    [run.start, run.end - 1].map(|at| pilots.symbol(region.elements[at]));
                Some(start.midpoint(end)).filter(|_| {
                    region.elements[run.clone()].iter().any(|&at| pilots.sends(user, at))
                })
            };
            let symbols = Vec::from_iter(region.runs(pilots, 1).iter().filter_map(middle));
            out.users(slot.grid.users())
                .nth(user)
                .into_iter()
                .for_each(|room| mix.apply(slot, (first, &symbols), room));
        }
    }
}

fn stretch(pilots: &PilotSymbols, region: &Region) -> Region {
    let width =
        STRETCH_PILOTS * region.symbols(pilots).count() * region.band.len() / region.elements.len();
    let start = region.band.start + region.band.len().saturating_sub(width) / 2;
    region
        .within(pilots, start..start + width)
        .filter(|own| own.users == region.users)
        .unwrap_or_else(|| region.clone())
}

/// A user's first estimate on some subcarriers of one symbol.
struct Plain {
    /// (subcarriers, N).
    values: Vec<Complex32>,
    variances: Vec<f32>,
}

impl Plain {
    fn of(first: &First, [user, s]: [usize; 2], band: &Range<usize>, antennas: usize) -> Self {
        let (mut lanes, mut own) =
            (vec![Pairs::default(); antennas], Self { values: Vec::new(), variances: Vec::new() });
        for tile in band.start / LANES..band.end.div_ceil(LANES) {
            let mut variances = Reals::default();
            simd::run(
                #[inline(always)]
                || first.write_tile([user, s, tile], &mut lanes, &mut variances),
            );
            for lane in band.start.saturating_sub(tile * LANES)..LANES.min(band.end - tile * LANES)
            {
                own.values.extend(lanes.iter().map(|h| h.get(lane)));
                own.variances.push(variances.0[lane]);
            }
        }
        own
    }
}

/// Those of the first estimate, and of the refined one in `out`.
fn trials(
    slot: &Slot,
    (first, heard, quiet): (&First, Heard, &[f32]),
    stretch: &Region,
    out: &Outputs,
) -> Trials {
    let (pilots, antennas) = (slot.grid.pilot_symbols(), slot.antennas);
    let each = (stretch.elements.len() as f32).recip();
    let mut strengths = vec![0.0; stretch.users.len()];
    let mut distances = strengths.clone();
    let mut trials = [(); 2].map(|()| Trial { residual: 0.0, claims: strengths.clone() });
    let gap =
        (stretch.symbols(pilots).count() * stretch.band.len()).div_ceil(stretch.elements.len());
    let (mut left, mut plains, mut known) =
        (vec![Complex32::ZERO; 2 * antennas], Vec::new(), usize::MAX);
    for &element in &stretch.elements {
        let (s, f) = (pilots.symbol(element), pilots.subcarrier(element));
        if std::mem::replace(&mut known, s) != s {
            plains = Vec::from_iter(
                stretch
                    .users
                    .iter()
                    .map(|&user| Plain::of(first, [user, s], &stretch.band, antennas)),
            );
        }
        let gain = quiet.get(f).copied().unwrap_or(1.0);
        left.iter_mut()
            .zip(heard.element(pilots, element).iter().cycle())
            .for_each(|(to, y)| *to = y * gain);
        for (index, (&user, own)) in stretch.users.iter().zip(&plains).enumerate() {
            let pilot = pilots.of_user(user)[element] * gain;
            let (near, at) = (
                f - stretch.band.start,
                (user * slot.grid.symbols() + s) * slot.grid.subcarriers() + f,
            );
            // The variances count up to the next pilot.
            let reach = (stretch.band.end - f).min(gap);
            let both = [
                (pilot, &own.values[near * antennas..], &own.variances[near..][..reach]),
                (
                    pilot * slot.powers[user].sqrt(),
                    &out.channels[at * antennas..],
                    &out.variances[at..][..reach],
                ),
            ];
            let [(plain_sent, plain, _), (sent, refined, _)] = both;
            let gaps = plain.iter().zip(refined).take(reach * antennas);
            distances[index] += each / (reach * antennas) as f32
                * gaps.map(|(a, b)| (plain_sent * a - sent * b).norm_sqr()).sum::<f32>();
            for ((trial, left), (sent, channel, variances)) in
                trials.iter_mut().zip(left.chunks_exact_mut(antennas)).zip(both)
            {
                left.iter_mut().zip(channel).for_each(|(y, h)| *y -= sent * h);
                trial.claims[index] +=
                    each * sent.norm_sqr() * variances.iter().sum::<f32>() / reach as f32;
            }
            strengths[index] += each * pilot.norm_sqr();
        }
        for (trial, left) in trials.iter_mut().zip(left.chunks_exact(antennas)) {
            trial.residual +=
                each * left.iter().map(Complex32::norm_sqr).sum::<f32>() / antennas as f32;
        }
    }
    let [plain, refined] = trials;
    Trials { plain, refined, strengths, distances, gap }
}

/// How a user's first estimate goes into the refined one.
struct Mix {
    user: usize,
    share: f32,
    band: Range<usize>,
    /// The factor that takes it to the units of the refined one.
    amplitude: f32,
    /// In turns a symbol.
    offset: f32,
    /// What the variances of both lack.
    raised: [f32; 2],
}

impl Mix {
    /// The two differ by so much in each burst's middle symbol, and by straight lines between the bursts. So the refined one's course in time stays.
    fn apply(
        &self,
        slot: &Slot,
        (first, symbols): (&First, &[usize]),
        (channel, variances): (&mut [Complex32], &mut [f32]),
    ) {
        let (subcarriers, antennas, band) = (slot.grid.subcarriers(), slot.antennas, &self.band);
        let places = |s: usize| s * subcarriers + band.start..s * subcarriers + band.end;
        let values = |s: usize| places(s).start * antennas..places(s).end * antennas;
        let time = |s: usize| slot.grid.frame().lag(0, s);
        let turn = |s: usize| Complex32::cis(std::f32::consts::TAU * self.offset * time(s));
        let (mut changes, mut errors, unit) = (Vec::new(), Vec::new(), self.amplitude.powi(2));
        for &s in symbols {
            // In a hole among its pilots, the first has no estimate.
            let own = Plain::of(first, [self.user, s], band, antennas);
            let pairs = own.values.iter().zip(&channel[values(s)]);
            let change = |(new, old): (&Complex32, &Complex32)| {
                (new * self.amplitude - old) * turn(s).conj() * f32::from(*new != Complex32::ZERO)
            };
            changes.push(Vec::from_iter(pairs.map(change)));
            let pairs = own.variances.iter().zip(&variances[places(s)]);
            errors.push(Vec::from_iter(
                pairs.map(|(new, old)| ((new + self.raised[0]) * unit, *old)),
            ));
        }
        let times = Vec::from_iter(symbols.iter().map(|&s| time(s)));
        let unsteady = |pair: &[Vec<Complex32>]| {
            row_power(&Vec::from_iter(pair[0].iter().zip(&pair[1]).map(|(a, b)| a - b)))
        };
        let unsteady = Vec::from_iter(changes.windows(2).map(unsteady));
        // The better estimate's error is a part of the other's too.
        let weight = self.share.powi(2) / (self.share.powi(2) + (1.0 - self.share).powi(2));
        for s in 0..slot.grid.symbols() {
            let ([left, right], along) = neighbours(&times, time(s));
            for (nearness, at) in
                [(1.0 - along.clamp(0.0, 1.0), left), (along.clamp(0.0, 1.0), right)]
            {
                simd::add_turned(
                    &mut channel[values(s)],
                    self.share * nearness * turn(s),
                    &changes[at],
                );
            }
            let away = along.abs().min((1.0 - along).abs()).min(1.0).powi(2);
            let between = away * unsteady.get(left).copied().unwrap_or(0.0) as f32;
            let nearest = &errors[if along < 0.5 { left } else { right }];
            for (variance, (new, old)) in variances[places(s)].iter_mut().zip(nearest) {
                let of_first = new + between + (*variance - old).max(0.0);
                *variance += self.raised[1] * unit;
                *variance += weight * (of_first - *variance);
            }
        }
    }
}
