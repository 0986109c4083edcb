//! The refined estimate against the first, by what each leaves of the pilots.

use std::ops::Range;

use qchest_core::{
    Complex32,
    internal::{row_power, simd},
};

use crate::{
    Survey,
    first::{Burst, First, Part, neighbours},
    priors::GridPriors,
    read::Slot,
    stages::Estimate,
};

/// A smaller share is not worth the mixing. A site's model has a linear estimate of its own, and gives way only to a better one.
const LEAST_SHARE: f32 = 0.03;
const LEAST_SHARE_AT_A_SITE: f32 = 0.5;
/// This share of the ADCs' distortion follows the pilots, and passes for channel in a linear estimate.
const STEADY_DISTORTION: f32 = 0.25;

/// The first estimate knows nothing of the error in its own model. That makes its error so many times its claim.
const FIRST_UNDERSTATEMENT: f32 = 2.0;

/// The refined estimate may err by so many times its claim before the first is blamed for their distance.
const LEEWAY: f32 = 4.0;

/// The survey's noise is right to about this share on a stretch.
const NOISE_UNCERTAINTY: f32 = 0.1;

/// What one estimate of a part's users leaves of their pilots, per element and antenna.
#[derive(Default)]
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

/// Mixes the `first` estimate into the refined one in `out`, as far as it is the better. The pilots have this much `distortion`.
pub(crate) fn weigh_first(
    slot: &Slot,
    priors: &GridPriors,
    first: &First,
    distortion: f32,
    survey: &mut Survey,
    out: &mut Estimate,
) {
    let is_site = priors.site.is_some() || priors.covariances.is_some();
    let least_share = if is_site { LEAST_SHARE_AT_A_SITE } else { LEAST_SHARE };
    let noise = distortion + simd::sum(&survey.noise_variances) / slot.antennas as f32;
    for part in &first.parts {
        let users = &part.region.users;
        let Trials { plain, refined, strengths, distances, gap } = trials(slot, first, part, out);
        let received = |index: usize| part.power(index) * strengths[index];
        let all: f32 = (0..users.len()).map(received).sum();
        // Under pilots on every subcarrier, a filter's error is about the noise that it does not leave in its residual.
        let most = if gap == 1 {
            (noise - refined.residual).abs() + NOISE_UNCERTAINTY * noise
        } else {
            f32::MAX
        };
        let mut bursts = None;
        for (index, &user) in users.iter().enumerate() {
            // No estimate can leave more than the noise, which is below what the other leaves of new pilots.
            let blame = received(index) / all.max(f32::MIN_POSITIVE);
            let claim = |own: &Trial, noise: f32| {
                own.claims[index].max(blame * (own.residual - noise.max(distortion)))
            };
            let of_plain = FIRST_UNDERSTATEMENT * claim(&plain, refined.left_out().min(noise))
                + STEADY_DISTORTION * distortion;
            // One that passes through such pilots keeps all their noise, whatever it claims.
            let keeps_noise = gap == 1 && plain.residual < simd::sum(&plain.claims);
            let of_plain = of_plain.max(f32::from(keeps_noise) * (noise - plain.residual));
            let of_refined = claim(&refined, plain.left_out());
            // If the two are further apart than the refined one can be wrong, the first is wrong.
            let most = if of_refined > refined.claims[index] { f32::MAX } else { most };
            let at_stake = of_refined.min(most);
            let apart = (distances[index].sqrt() - (LEEWAY * of_refined).min(most).sqrt()).max(0.0);
            let of_plain = of_plain.max(FIRST_UNDERSTATEMENT * apart * apart);
            let odds = (at_stake / of_plain.max(f32::MIN_POSITIVE)).powi(2);
            let share = 1.0 - (1.0 + odds).recip();
            let own = &mut survey.users[user];
            if own.cause == Some(crate::Cause::Pilots) || share.is_nan() || share < least_share {
                continue;
            }
            let mix = Mix {
                share,
                band: part.region.band.clone(),
                amplitude: slot.powers[user].sqrt().recip(),
                offset: own.frequency_offset,
                raised: [of_plain - plain.claims[index], of_refined - refined.claims[index]]
                    .map(|added| added / strengths[index]),
            };
            own.power = own.power.max(share * part.power(index));
            let bursts = &bursts.get_or_insert_with(|| first.on_band(part))[index];
            out.users(slot.grid.users())
                .nth(user)
                .into_iter()
                .for_each(|room| mix.apply(slot, bursts, room));
        }
    }
}

/// Those of the first estimate and of the refined one in `out`.
fn trials(slot: &Slot, first: &First, part: &Part, out: &Estimate) -> Trials {
    let (pilots, antennas, stretch) = (slot.grid.pilot_symbols(), slot.antennas, &part.stretch);
    let (bursts, each) = (part.on_stretch(), (stretch.elements.len() as f32).recip());
    let mut strengths = vec![0.0; stretch.users.len()];
    let mut distances = strengths.clone();
    let mut trials = [(); 2].map(|()| Trial { residual: 0.0, claims: strengths.clone() });
    let symbols = stretch.elements.chunk_by(|&a, &b| pilots.row(a) == pilots.row(b)).count();
    let gap = (symbols * stretch.band.len()).div_ceil(stretch.elements.len());
    let mut left = vec![Complex32::ZERO; 2 * antennas];
    for &element in &stretch.elements {
        let (s, f) = (pilots.symbol(element), pilots.subcarrier(element));
        left.chunks_exact_mut(antennas)
            .for_each(|own| own.copy_from_slice(first.values.row(element)));
        for (index, &user) in stretch.users.iter().enumerate() {
            let (pilot, own) = (pilots.of_user(user)[element], &bursts[index]);
            let Some(burst) = own.get(own.partition_point(|burst| burst.symbols[1] < s)) else {
                continue;
            };
            let (near, at) = (
                f - stretch.band.start,
                (user * slot.grid.symbols() + s) * slot.grid.subcarriers() + f,
            );
            // The variances count up to the next pilot.
            let reach = (stretch.band.end - f).min(gap);
            let both = [
                (
                    pilot,
                    &burst.channel.values[near * antennas..],
                    &burst.channel.variances[near..][..reach],
                ),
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
    /// The two differ by so much in each burst, and by straight lines between the bursts. So the refined one's course in time stays.
    fn apply(
        &self,
        slot: &Slot,
        bursts: &[Burst],
        (channel, variances): (&mut [Complex32], &mut [f32]),
    ) {
        let (subcarriers, antennas, band) = (slot.grid.subcarriers(), slot.antennas, &self.band);
        let places = |s: usize| s * subcarriers + band.start..s * subcarriers + band.end;
        let values = |s: usize| places(s).start * antennas..places(s).end * antennas;
        let turn = |s: usize| Complex32::cis(std::f32::consts::TAU * self.offset * s as f32);
        let symbols =
            Vec::from_iter(bursts.iter().map(|burst| (burst.symbols[0] + burst.symbols[1]) / 2));
        let (mut changes, mut errors, unit) = (Vec::new(), Vec::new(), self.amplitude.powi(2));
        for (Burst { channel: own, .. }, &s) in bursts.iter().zip(&symbols) {
            let pairs = own.values.iter().zip(&channel[values(s)]);
            changes.push(Vec::from_iter(
                pairs.map(|(new, old)| (new * self.amplitude - old) * turn(s).conj()),
            ));
            let pairs = own.variances.iter().zip(&variances[places(s)]);
            errors.push(Vec::from_iter(
                pairs.map(|(new, old)| ((new + self.raised[0]) * unit, *old)),
            ));
        }
        let times = Vec::from_iter(symbols.iter().map(|&s| s as f32));
        let unsteady = |pair: &[Vec<Complex32>]| {
            row_power(&Vec::from_iter(pair[0].iter().zip(&pair[1]).map(|(a, b)| a - b)))
        };
        let unsteady = Vec::from_iter(changes.windows(2).map(unsteady));
        // The better estimate's error is a part of the other's too.
        let weight = self.share.powi(2) / (self.share.powi(2) + (1.0 - self.share).powi(2));
        for s in 0..slot.grid.symbols() {
            let ([left, right], along) = neighbours(&times, s as f32);
            for (weight, at) in
                [(1.0 - along.clamp(0.0, 1.0), left), (along.clamp(0.0, 1.0), right)]
            {
                simd::add_turned(
                    &mut channel[values(s)],
                    self.share * weight * turn(s),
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
