//! What the user should hear of data and settings that work, but perhaps not as hoped.

use std::{fmt, path::PathBuf};

use qchest_core::{
    Complex32, Progress, SampleSource,
    internal::{Powers, stream},
};
use qchest_quant::{Bits, EstimatorConfig, Method, Moments, Prepared, Receiver};
use qchest_uplink::{Cause, Survey};

use crate::{
    Kind, Margin, Model, Result,
    data::{Distinct, Glance},
};

/// A strongest path that is this share of a symbol from zero is no mere error of timing.
const SUSPECT_DELAY: f32 = 0.42;

/// A note or a warning. It displays as a sentence, which names a setting as `components=16`.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "a variant's doc covers its fields")]
pub enum Advice {
    /// Something was inferred or left out. This alone is a note rather than a warning.
    Note(String),
    /// Other advice, about one file or folder.
    About { path: PathBuf, advice: Box<Advice> },
    /// So many of all the rows are all zero.
    #[non_exhaustive]
    ZeroRows { zero: u64, all: u64 },
    /// The rows' powers spread by so many dB, from the 5th to the 95th percentile.
    #[non_exhaustive]
    WidePowers { spread_db: f64 },
    /// So many rows hold this share of all the energy.
    #[non_exhaustive]
    DominantRows { rows: u64, share: f64 },
    /// This share of the channels' power is an offset that all antennas and rows have in common.
    #[non_exhaustive]
    CommonOffset { share: f64 },
    /// This share of the channels' power is their mean, which the models take to be zero.
    #[non_exhaustive]
    ClearMean { share: f64 },
    /// The real and imaginary parts of what should be channels take only so many values.
    #[non_exhaustive]
    LikeLabels { levels: usize },
    /// The power at the ADCs is so many dB from what gain control expects.
    #[non_exhaustive]
    MisjudgedInput { gap_db: f64 },
    /// Many users' symbols scatter far more widely than the noise and the channels' errors explain.
    UnfitData,
    /// The model and the receiver leave this share of the observations' energy unexplained, where
    /// sound observations leave the `expected` share.
    #[non_exhaustive]
    Misfit { share: f64, expected: f64, pilots: usize },
    /// The observations' power is so many dB from what the model and the receiver imply.
    #[non_exhaustive]
    UnexpectedPower { gap_db: f64 },
    /// This share of the pilots' energy lies where a wideband model expects next to none. Its delays run from the
    /// `first` sample to the `last`. Estimators follow such delays now, and give this no more.
    #[non_exhaustive]
    StrayDelays { share: f64, first: f64, last: f64 },
    /// So many of all slots are `bad`: their misfit is above one half. The `first` counts from zero, and most have this cause.
    #[non_exhaustive]
    BadSlots { cause: Cause, bad: usize, all: usize, first: usize },
    /// Channels change during their slot, but the station gives one for all symbols.
    ChannelsMove,
    /// Paths lie about half a symbol late, as they seem to if a transmitter and its receiver number the subcarriers differently.
    HalfSymbolLate,
    /// The pilots of OFDM are a few pulses in time, which coarse ADCs clip.
    PeakyPilots,
    /// Wideband channels were read with so many subcarriers and antennas, but are not smooth as such channels are.
    #[non_exhaustive]
    SuspectAxes { subcarriers: usize, antennas: usize },
    /// A kind of model has no use for these settings.
    #[non_exhaustive]
    Ignored { kind: Kind, settings: Vec<&'static str> },
    /// EM ran out of iterations.
    #[non_exhaustive]
    NotConverged { iterations: usize },
    /// A warm start keeps nothing of the data that the start was fitted to.
    WarmStartForgets,
    /// One-bit observations were taken to come from antennas of equal power.
    EqualPowersAssumed,
    /// The model is behind Buss-Scov on held-out channels: this is the worst point.
    #[non_exhaustive]
    Behind { kind: Kind, margin: Margin },
    /// Held-out observations are less likely under the model than under one Gaussian.
    #[non_exhaustive]
    LessLikely { kind: Kind },
    /// The model takes the array to be uniform, but this share of the covariance's energy is not.
    #[non_exhaustive]
    ArrayNotUniform { kind: Kind, share: f64 },
    /// Another kind was tried on the same channels, and gained so many dB.
    #[non_exhaustive]
    BetterKind { kind: Kind, gain_db: f64 },
    /// The paper's moments are used with pilots that differ in amplitude.
    UnevenPilots,
    /// A network is used at an SNR outside the trained range, all in dB.
    #[non_exhaustive]
    OutsideTrainedSnrs { kind: Kind, snr_db: f64, lowest: f64, highest: f64 },
    /// EP runs without its guard.
    #[non_exhaustive]
    Unguarded { kind: Kind },
    /// The test channels' power is so many dB from that of the named training set or model.
    #[non_exhaustive]
    PowerGap { name: String, gap_db: f64 },
}

impl Advice {
    /// Whether it is more than a note.
    pub fn is_warning(&self) -> bool {
        match self {
            Self::Note(_) => false,
            Self::About { advice, .. } => advice.is_warning(),
            _ => true,
        }
    }

    /// What there is to say on using `model` with `receivers`.
    pub fn on_use(model: &Model, receivers: &[Receiver], config: EstimatorConfig) -> Vec<Self> {
        let kind = model.kind();
        let mut advice = Vec::from_iter(Self::on_moments(receivers, config));
        if let Some(network) = model.network() {
            let (lowest, highest) = network.snr_db().into_inner();
            let mut snrs =
                receivers.iter().map(|r| 10.0 * (model.power() / r.noise_variance()).log10());
            if let Some(snr_db) = snrs.find(|snr| !(lowest - 1.0..=highest + 1.0).contains(snr)) {
                advice.push(Self::OutsideTrainedSnrs { kind, snr_db, lowest, highest });
            }
        }
        if config.method == Method::Ep
            && config.guard_ep
            && model.probes() == 0
            && kind != Kind::Wideband
        {
            advice.push(Self::Unguarded { kind });
        }
        advice
    }

    /// What there is to say on (T, N) `channels`: all-zero rows, path loss, a mean, and whether they look like an ADC's labels.
    pub fn on_channels(channels: &dyn SampleSource, progress: &dyn Progress) -> Result<Vec<Self>> {
        let mut glance = Glance::default();
        for block in stream::blocks(channels, progress) {
            glance.add(&block?.1);
        }
        glance.powers.mean()?;
        Ok(glance.advice())
    }

    /// A warning if these values look like an ADC's labels.
    #[doc(hidden)]
    pub fn on_labels(values: &[Complex32]) -> Option<Self> {
        let mut levels = Distinct::default();
        levels.add(values);
        levels.advice()
    }

    /// A note if so many channels do not make whole rows of so many users. Less than one row is refused.
    pub fn on_leftover(channels: usize, users: usize) -> Result<Option<Self>> {
        if channels < users.max(1) {
            let reason = format!("{channels} channel(s) make no row of {users} users");
            return Err(crate::Error::invalid("channels", reason));
        }
        let left = channels % users.max(1);
        let note = format!(
            "the last {left} of {channels} channels make no whole row of {users} users, and are left out"
        );
        Ok((left > 0).then_some(Self::Note(note)))
    }

    /// One warning for all these slots of so many subcarriers, if any is bad or suspect.
    pub(crate) fn on_slots(surveys: &[Survey], subcarriers: usize) -> Option<Self> {
        let users = || surveys.iter().flat_map(|survey| &survey.users);
        let late =
            users().filter(|user| user.delay.abs() > SUSPECT_DELAY * subcarriers as f32).count();
        Self::on_misfits(surveys).or((2 * late > users().count()).then_some(Self::HalfSymbolLate))
    }

    fn on_misfits(surveys: &[Survey]) -> Option<Self> {
        let causes = || surveys.iter().filter_map(|survey| survey.cause);
        let mut counts: Vec<(Cause, usize)> = Vec::new();
        for cause in causes() {
            match counts.iter_mut().find(|(known, _)| *known == cause) {
                Some((_, count)) => *count += 1,
                None => counts.push((cause, 1)),
            }
        }
        let (cause, _) = counts.into_iter().max_by_key(|(_, count)| *count)?;
        let first = surveys.iter().position(|survey| survey.cause.is_some())?;
        Some(Self::BadSlots { cause, bad: causes().count(), all: surveys.len(), first })
    }

    /// Adds the advice on the slots from `start` on, of so many in all, to that on the slots before.
    #[doc(hidden)]
    pub fn gather(gathered: &mut Vec<Self>, new: &[Self], start: usize, all: usize) {
        for known in gathered.iter_mut() {
            if let Self::BadSlots { all: so_far, .. } = known {
                *so_far = all;
            }
        }
        for advice in new {
            let known = gathered
                .iter_mut()
                .find(|known| std::mem::discriminant(*known) == std::mem::discriminant(advice));
            match (known, advice) {
                (Some(Self::BadSlots { bad, .. }), Self::BadSlots { bad: more, .. }) => {
                    *bad += more
                }
                (None, &Self::BadSlots { cause, bad, first, .. }) => {
                    gathered.push(Self::BadSlots { cause, bad, all, first: start + first })
                }
                (None, _) => gathered.push(advice.clone()),
                _ => {}
            }
        }
    }

    /// A note if the guard has held EP back.
    pub fn on_guard(estimator: &Prepared, config: EstimatorConfig) -> Option<Self> {
        Self::on_share(estimator.ep_share(), config)
    }

    pub(crate) fn on_share(share: f32, config: EstimatorConfig) -> Option<Self> {
        (config.method == Method::Ep && share < 0.995).then(|| {
            Self::Note(format!(
                "with this receiver {:.0} % of EP's correction helps, and only that is applied",
                100.0 * share
            ))
        })
    }

    fn on_moments(receivers: &[Receiver], config: EstimatorConfig) -> Option<Self> {
        let uneven = |receiver: &Receiver| {
            let symbols = receiver.pilots().symbols();
            receiver.quantizer().labels().len() > 2
                && symbols.iter().any(|a| (a.norm() - symbols[0].norm()).abs() > 1e-3)
        };
        (config.moments == Moments::Paper && receivers.iter().any(uneven))
            .then_some(Self::UnevenPilots)
    }

    #[doc(hidden)]
    pub fn on_powers(powers: &Powers) -> Vec<Self> {
        let mut advice = Vec::new();
        if powers.zero_rows() > 0 {
            let zero = powers.zero_rows();
            advice.push(Self::ZeroRows { zero, all: zero + powers.count() });
        }
        if let Some((rows, share)) = powers.dominant_rows() {
            advice.push(Self::DominantRows { rows, share });
        } else if powers.are_wide() {
            advice.push(Self::WidePowers { spread_db: powers.spread_db() });
        }
        advice
    }

    /// Whether it says the same, if perhaps of another SNR.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        match (self, other) {
            (
                Self::OutsideTrainedSnrs { kind, .. },
                Self::OutsideTrainedSnrs { kind: theirs, .. },
            ) => kind == theirs,
            _ => self == other,
        }
    }

    pub(crate) fn about(self, path: impl Into<PathBuf>) -> Self {
        Self::About { path: path.into(), advice: Box::new(self) }
    }
}

const ON_PATH_LOSS: &str = "a mixture or a wideband model covers that range of powers, and other networks do not; if each \
                            user's power is controlled, use normalize=per-sample";

impl fmt::Display for Advice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Note(text) => f.write_str(text),
            Self::About { path, advice } => write!(f, "{}: {advice}", path.display()),
            Self::ZeroRows { zero, all } => write!(
                f,
                "{zero} of {all} samples are all zero; they count in no fit, score or mean power"
            ),
            Self::WidePowers { spread_db } => write!(
                f,
                "the samples' powers spread over {spread_db:.0} dB, so the strongest decide the NMSE; {ON_PATH_LOSS}"
            ),
            Self::DominantRows { rows, share } => write!(
                f,
                "{rows} row(s) hold {:.0} % of all the energy, so those few decide the mean power, the \
                 meaning of an SNR and the NMSE; {ON_PATH_LOSS}",
                100.0 * share
            ),
            Self::CommonOffset { share } => write!(
                f,
                "{:.0} % of the channels' power is one offset common to all entries; if they were \
                 shifted into a range such as 0 to 1, take the offset away",
                100.0 * share
            ),
            Self::ClearMean { share } => write!(
                f,
                "{:.0} % of the channels' power is their mean, which every model takes to be zero; if it is real, as for a user \
                 who stands in line of sight, take it away before fitting and estimating, and add it to the estimates",
                100.0 * share
            ),
            Self::LikeLabels { levels } => write!(
                f,
                "the real and imaginary parts take only {levels} values, like an ADC's labels, but are treated as clean channels; \
                 to learn from observations use fit_observations or observations=FILE, and give responsibilities their receiver"
            ),
            Self::MisjudgedInput { gap_db } => write!(
                f,
                "behind the observation matrix the model's channels are {gap_db:+.1} dB from the white ones that gain control \
                 expects; give the station the model's own power, or its channel_covariance, or set step=SIZE"
            ),
            Self::UnfitData => f.write_str(
                "the data does not fit its constellation under the channels that the pilots show, so its LLRs are scaled down; \
                 check the modulation, the SNR, and that the data comes at the pilots' power",
            ),
            Self::Misfit { share, expected, pilots } => write!(
                f,
                "the observations do not fit the model and the receiver: {:.0} % of their energy is \
                 unexplained, where {:.0} % is usual; check {}the SNR, and the order of the antennas",
                100.0 * share,
                100.0 * expected,
                if *pilots > 1 { "the pilots, that a row holds all antennas of one pilot before the next, " } else { "" }
            ),
            Self::UnexpectedPower { gap_db } => write!(
                f,
                "the observations' power is {gap_db:+.1} dB from what the model and the receiver imply; \
                 give them in the training set's units, or for ADC counts give bits=B, and check the SNR"
            ),
            Self::StrayDelays { share, first, last } => write!(
                f,
                "{:.0} % of the pilots' energy lies outside the model's delay range, {first:.0} to {last:.0} samples, or in \
                 its faint tail; check the pilot grid, the symbol timing, the SNR, and that the observations are \
                 samples in time, or train on channels like these",
                100.0 * share
            ),
            Self::BadSlots { cause, bad, all, first } => {
                write!(f, "{bad} of {all} slot(s) do not fit, from slot {first} on (counting from 0), so their variances are raised: ")?;
                f.write_str(match cause {
                    Cause::Noise => "they hold far more noise or interference than was told; check the noise variance or the SNR, and the units",
                    Cause::Motion => "their channels change far faster than the Doppler shift that was told",
                    Cause::Delays => "they have paths outside the delay range that was told",
                    Cause::Aliases => "their paths fill all the delays that the pilots tell apart; these channels need denser pilots",
                    Cause::Skipped => "they hold a NaN, have no pilots or lie off the ADCs' levels, and were skipped",
                    Cause::Levels => "they use only two of the ADCs' levels; check the number of bits, and the gain",
                    Cause::Data => "their data does not fit its constellation under the channel that the pilots show; check the \
                                    modulation, the mask, the pilots' power, any spreading or phase on the symbols, and whether symbols are lost or the channel changes too fast",
                    _ => "a user's pilots show no paths in any delay range; check that the pilot grid is this slot's, and whether \
                          the slot is in time or in frequency. A slot in which all are silent looks the same, and so do two users with one pilot",
                })
            }
            Self::HalfSymbolLate => f.write_str(
                "the paths lie about half a symbol late; unless the timing is that far off, check that subcarriers run from \
                 the lowest frequency to the highest, in the pilots and in the slots",
            ),
            Self::ChannelsMove => f.write_str(
                "channels change during their slot, by a frequency offset or by motion, and the estimates are those of each \
                 user's first pilot symbol; `receive` gives every symbol's, and so does a station with a Doppler shift",
            ),
            Self::PeakyPilots => f.write_str(
                "in time these pilots are a few pulses, which the ADCs clip, so estimates will be poor and their \
                 variances too low; give the pilots random phases, or those of a Zadoff-Chu sequence",
            ),
            Self::Ignored { kind, settings } => write!(f, "a {kind} model ignores {}", settings.join(", ")),
            Self::NotConverged { iterations } => write!(
                f,
                "EM has not converged after {iterations} iterations; the model is kept, and a larger \
                 max_iterations=COUNT may improve it"
            ),
            Self::SuspectAxes { subcarriers, antennas } => write!(
                f,
                "the channels were read as {subcarriers} subcarriers on {antennas} antenna(s), but they are rough along the first, or \
                 far smoother along the second; if the axes are in another order, move them, or for a file give subcarrier_axis=I \
                 and antenna_axis=I"
            ),
            Self::WarmStartForgets => f.write_str(
                "a warm start fits the new data alone, and forgets the old; to learn from both, give all the files together",
            ),
            Self::EqualPowersAssumed => f.write_str(
                "one-bit observations keep only signs, so all antennas and users are assumed to have equal power",
            ),
            Self::Behind { kind, margin } => {
                write!(
                    f,
                    "on held-out channels the {} is {:.1} dB behind {} at {} and {:.0} dB; ",
                    kind.label(),
                    margin.loss_db(),
                    match margin.built_in_db {
                        Some(db) if db < margin.baseline_db => "the built-in model",
                        Some(_) => "the Kronecker LMMSE",
                        None => "Buss-Scov",
                    },
                    in_words(margin.bits),
                    margin.snr_db
                )?;
                f.write_str(match kind {
                    Kind::Gmm | Kind::Mfa => "use kind=gaussian, which is Buss-Scov, or more channels",
                    Kind::Wideband => "give it more channels or epochs, or for a panel array=ROWSxCOLUMNS",
                    _ => "use kind=gmm, which falls back on Buss-Scov where the data shows no more",
                })
            }
            Self::LessLikely { kind } => write!(
                f,
                "the {} is behind one Gaussian on held-out observations; use kind=gaussian or more observations",
                kind.label()
            ),
            Self::ArrayNotUniform { kind, share } => write!(
                f,
                "the {} does not suit this array: it needs antennas that are calibrated and evenly \
                 spaced, but {:.0} % of the covariance is not Toeplitz; use kind=gmm or kind=mfa, or \
                 for a panel array=ROWSxCOLUMNS",
                kind.label(),
                100.0 * share
            ),
            Self::BetterKind { kind, gain_db } => write!(
                f,
                "the samples are few for this model; try kind={kind}, which was {gain_db:.1} dB better on the same held-out channels"
            ),
            Self::UnevenPilots => f.write_str(
                "`paper` moments break down when pilots differ in amplitude, and can lose over 20 dB; \
                 use moments=exact unless you are reproducing that",
            ),
            Self::OutsideTrainedSnrs { kind, snr_db, lowest, highest } => write!(
                f,
                "the {} network was trained from {lowest:.0} to {highest:.0} dB, and does less well at {snr_db:.0} dB",
                kind.label()
            ),
            Self::Unguarded { kind } => write!(
                f,
                "the {} model keeps no probe channels, so EP runs without its guard; compare it with method=bussgang",
                kind.label()
            ),
            Self::PowerGap { name, gap_db } => write!(
                f,
                "the test channels' power is {gap_db:+.1} dB from that of {name}; give them in the \
                 training set's units, normalised in the same way"
            ),
        }
    }
}

pub(crate) fn in_words(bits: Bits) -> String {
    match bits.finite() {
        None => "no quantization".into(),
        Some(1) => "1 bit".into(),
        Some(bits) => format!("{bits} bits"),
    }
}
