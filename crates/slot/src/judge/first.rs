//! The first estimate against what its pilots and all that was told imply. That gives its survey.

use std::f32::consts::TAU;

use qchest_wideband::{
    BAD_ALIASED_SHARE, BAD_MISFIT, DOPPLER_SLACK, ERROR_OF_WRONG_PILOTS, LEAST_SHARE,
    LEAST_TAPS_FOR_ALIASES,
    evidence::{
        CHANCE_ERRORS, CLEAR_EVIDENCE, NOISE_UNCERTAINTY, SURE_EVIDENCE, chance_of_absence,
    },
};

use crate::{
    Cause, Survey, UserSurvey,
    first::{First, Given, Piece},
};

/// This share of the ADCs' distortion follows the channel, and passes its filter. Chosen for true variances on simulated slots.
const KEPT_DISTORTION: f32 = 0.07;
/// The lines through irregular pilots are wrong by about this share of their roughness. Chosen for true variances on random pilots.
const MISSED_SHARE: f32 = 0.25;

/// A signal under other pilots gives the noise a colour, and has far more peaks by chance. Evidence then counts by this share.
const EVIDENCE_SHARE_IN_COLOUR: f32 = 0.1;

/// Fills a `survey` that has the noise of the pilots, and gives each piece its doubt.
pub(crate) fn hold_first(given: &Given, first: &mut First, survey: &mut Survey) {
    let (users, subcarriers) = (given.pilots.users(), given.pilots.subcarriers());
    if first.sees_colour() {
        for piece in &mut first.pieces {
            (piece.evidence, piece.of_paths) = (
                EVIDENCE_SHARE_IN_COLOUR * piece.evidence,
                EVIDENCE_SHARE_IN_COLOUR * piece.of_paths,
            );
        }
    }
    // A user who is found shows the noise, and so tells silence from a signal under other pilots.
    let found = first.pieces.iter().filter(|piece| f64::from(piece.of_paths) >= SURE_EVIDENCE);
    let beside_users = found.map(|piece| piece.noise).reduce(f32::max);
    for (user, seen) in survey.users.iter_mut().enumerate().take(users) {
        let pieces = first.pieces_of(user);
        let [evidence, of_paths] = [|own: &Piece| own.evidence, |own: &Piece| own.of_paths]
            .map(|of| pieces.iter().map(of).sum::<f32>());
        *seen = readings(pieces, subcarriers as f32);
        (seen.power, seen.active) =
            (first.users[user].power, f64::from(evidence) >= CLEAR_EVIDENCE);
        seen.chance_of_absence = chance_of_absence(evidence.into());
        seen.doppler = given.doppler(user).map_or(seen.doppler, |told| told as f32);
        for piece in first.pieces.iter_mut().filter(|piece| piece.user == user) {
            piece.doubt = against_noise(given, piece, (beside_users, evidence), seen)
                + against_floor(piece, of_paths, seen)
                + against_told(given, piece, seen)
                + MISSED_SHARE * piece.roughness
                + piece.as_channel(KEPT_DISTORTION * given.distortion);
            seen.unseen_power = seen.unseen_power.max(0.5 * piece.aligned);
        }
    }

    survey
        .interference
        .map(|variance| (variance - given.distortion).max(LEAST_SHARE as f32 * variance));
    let sent = |user: usize| {
        given.pilots.symbols().iter().map(|&s| given.grid.power(user, s) as f32).sum::<f32>()
            / given.pilots.symbols().len() as f32
    };
    let all_sent: f32 = (0..users).map(sent).sum();
    survey.signal_power = survey
        .users
        .iter()
        .enumerate()
        .map(|(user, seen)| sent(user) * (seen.power + seen.unseen_power))
        .sum::<f32>()
        .min(all_sent);
    if let Some(shares) = given.noise {
        survey
            .noise_variances
            .iter_mut()
            .zip(shares)
            .for_each(|(variance, share)| *variance = share * given.thermal);
        return;
    }
    let width: usize = first.pieces.iter().map(|piece| piece.band.len()).sum();
    for piece in &first.pieces {
        let (variances, directions) =
            survey.interference.at(piece.band.start.midpoint(piece.band.end));
        let share = piece.band.len() as f32 / width as f32;
        for (n, mean) in survey.noise_variances.iter_mut().enumerate() {
            let turned = directions
                .chunks_exact(variances.len())
                .zip(variances)
                .map(|(own, variance)| variance * own[n].norm_sqr());
            *mean += share * turned.reduce(|a, b| a + b).unwrap_or(variances[n]);
        }
    }
}

/// What a user's pieces show of its delays and its motion, on so many subcarriers.
fn readings(pieces: &[Piece], subcarriers: f32) -> UserSurvey {
    let (mut seen, energy) =
        (UserSurvey::default(), |piece: &Piece| piece.power * piece.band.len() as f32);
    let total = pieces.iter().map(energy).sum::<f32>().max(f32::MIN_POSITIVE);
    let delays = |index: usize| pieces.iter().map(move |piece| piece.delays[index] * subcarriers);
    seen.delay = pieces
        .iter()
        .max_by(|a, b| energy(a).total_cmp(&energy(b)))
        .map_or(0.0, |piece| piece.delays[0] * subcarriers);
    seen.delay_range = [delays(1).fold(seen.delay, f32::min), delays(2).fold(seen.delay, f32::max)];
    for piece in pieces {
        seen.frequency_offset += piece.offset * (energy(piece) / total);
        seen.doppler += piece.doppler * (energy(piece) / total);
        seen.moves |= piece.moves;
    }
    seen
}

/// More noise than is told, or than there is `beside_users`, may be a signal under other pilots. Gives the doubt that follows.
fn against_noise(
    given: &Given,
    piece: &Piece,
    (beside_users, evidence): (Option<f32>, f32),
    seen: &mut UserSurvey,
) -> f32 {
    let (noise, values) =
        (piece.noise * piece.excess, piece.noise_samples() * given.heard.antennas as f32);
    let known = given.noise.map(|_| piece.noise).or(beside_users).unwrap_or(0.0);
    let most = (known + given.distortion)
        * (1.0 + NOISE_UNCERTAINTY as f32 + CHANCE_ERRORS as f32 / values.sqrt());
    let unexplained = if known == 0.0 || noise > most { noise - known } else { 0.0 };
    if given.noise.is_some() && unexplained > 0.0 {
        seen.object(Cause::Noise, (1.0 - (known + given.distortion) / noise).into());
    }
    if piece.is_confused {
        seen.object(Cause::Pilots, 1.0);
        return piece.power;
    }
    let misfit = CLEAR_EVIDENCE as f32 / (CLEAR_EVIDENCE as f32 + evidence) * unexplained / noise;
    seen.object(Cause::Pilots, misfit.into());
    // Otherwise a user who is not found has at most the power by which the noise strays.
    let hidden = if misfit > BAD_MISFIT { unexplained } else { noise / values.sqrt() };
    seen.unseen_power = seen.unseen_power.max(f32::from(!seen.active) * piece.as_channel(hidden));
    0.0
}

/// A floor without paths is that of wrong pilots. Beside paths it shows that some may be aliases, as do paths that leave no
/// quarter of the delays empty.
fn against_floor(piece: &Piece, of_paths: f32, seen: &mut UserSurvey) -> f32 {
    let ([taps, reach], floor) = (piece.taps(), piece.floor());
    let (doubt, power) =
        (ERROR_OF_WRONG_PILOTS as f32 * floor, piece.power.max(floor).max(f32::MIN_POSITIVE));
    if f64::from(taps) < LEAST_TAPS_FOR_ALIASES || !seen.active {
        return doubt * (1.0 - reach);
    }
    if f64::from(of_paths) < CLEAR_EVIDENCE
        && floor / power > BAD_MISFIT
        && !piece.has_varied_pilots
    {
        seen.object(Cause::Pilots, (floor / power).into());
        return doubt;
    }
    let aliased = doubt.max(ERROR_OF_WRONG_PILOTS as f32 * piece.outlying) * (1.0 - reach);
    seen.object(Cause::Aliases, (aliased / (aliased + BAD_ALIASED_SHARE as f32 * power)).into());
    aliased
}

fn against_told(given: &Given, piece: &Piece, seen: &mut UserSurvey) -> f32 {
    let over_usual = |doubt: f32| f64::from(doubt / (doubt + piece.error).max(f32::MIN_POSITIVE));
    seen.object(Cause::Delays, over_usual(piece.stray));
    let Some(told) = given
        .doppler(piece.user)
        .filter(|told| f64::from(piece.least_doppler) > DOPPLER_SLACK * told)
    else {
        return 0.0;
    };
    let kept = |doppler: f32| {
        libm::j0f((TAU * doppler * (given.pilots.duration() / 2.0).floor() as f32).min(2.0))
    };
    let doubt = (kept(told as f32) - kept(piece.least_doppler)).max(0.0) * piece.power;
    seen.object(Cause::Motion, over_usual(doubt));
    doubt
}
