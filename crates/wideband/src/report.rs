//! What the caller learns of a slot beside its channels.

use std::{iter::repeat_n, ops::Range, sync::Arc};

use qchest_core::{
    Complex32, Matrix,
    internal::{linalg, refill},
};

use crate::{Cause, Interference, Noise, Verdict, View};

/// What a slot shows of the noise and the users. What was told comes back as it was told.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Survey {
    /// Each antenna's variance of noise and interference, in the square of the slot's unit. The ADCs' distortion is no
    /// part of it.
    pub noise_variances: Vec<f32>,
    /// Each antenna's DC offset on a sample in time. It is zero unless pilots on the DC subcarrier show one.
    pub dc_offsets: Vec<Complex32>,
    /// Each antenna's IQ imbalance β: it gave z + β·z* for the samples z. It is zero unless it stands out of the noise, and is then taken out.
    pub iq_imbalances: Vec<Complex32>,
    /// Bussgang's gain from the ADCs' input to their output; one without ADCs.
    pub adc_gain: f32,
    /// The deviation of the ADCs' input, for each of its two parts, in their steps; zero without ADCs or with one bit.
    pub adc_load: f32,
    /// Each user's.
    pub users: Vec<UserSurvey>,
    /// The largest of its users' misfits. Above one half the slot is bad, and that user's variances are raised.
    pub misfit: f32,
    /// The likely cause, if the misfit is bad.
    pub cause: Option<Cause>,
    /// The mean power of the pilot symbols without their noise, in the units of the loop.
    #[doc(hidden)]
    pub signal_power: f32,
    /// Each user's channel as it is learnt from, if that was asked for.
    #[doc(hidden)]
    pub views: Vec<Option<View>>,
    /// The noise along the band, if Refine has looked at it.
    #[doc(hidden)]
    pub noises: Vec<Stretch>,
    /// The noise as the first estimate has found it, or as the detector takes it.
    #[doc(hidden)]
    pub interference: Interference,
    /// For each user, the delays that its pilots tell apart, as shares of a symbol.
    #[doc(hidden)]
    pub zones: Vec<[f64; 2]>,
    /// By so many places of so many the slot's subcarriers turn into ascending ones.
    #[doc(hidden)]
    pub shift: [usize; 2],
}

/// What a slot shows of one user. Delays are in samples, of which F make a symbol unless the FFT's size is told. Frequencies are in Hz if the spacing of
/// the subcarriers is known, and otherwise in spacings.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct UserSurvey {
    /// The channel's mean power per antenna.
    pub power: f32,
    /// The delay of the strongest path.
    pub delay: f32,
    /// The first and the last delay of the paths that stand out of the noise.
    pub delay_range: [f32; 2],
    /// The frequency offset, with the mean Doppler shift.
    pub frequency_offset: f32,
    /// The Doppler spread, as the largest shift of Clarke's spectrum. One pilot symbol shows none.
    pub doppler: f32,
    /// Whether the slot shows beyond doubt that the channel changes.
    pub moves: bool,
    /// Each antenna's error variance over their mean. It is empty if they are alike.
    pub error_shares: Vec<f32>,
    /// Whether the slot shows that it has sent anything.
    pub active: bool,
    /// The mean SINR of its equalised symbols, as a ratio. It is zero unless it has data, and those symbols are asked for.
    pub mean_sinr: f32,
    /// Likewise, the root mean square of their error, over that of the constellation.
    pub evm: f32,
    /// From 0 to 1: how far it is from what its pilots, its data and all that was told imply. Above one half it is bad.
    pub misfit: f32,
    /// The likely cause, if that is bad.
    pub cause: Option<Cause>,
    /// As its [`Verdict`] has them.
    #[doc(hidden)]
    pub chance_of_absence: f32,
    #[doc(hidden)]
    pub unseen_power: f32,
}

impl UserSurvey {
    /// Notes that a `share` of something is amiss.
    #[doc(hidden)]
    pub fn object(&mut self, cause: Cause, share: f64) {
        let mut verdict = Verdict { misfit: self.misfit, cause: self.cause, ..Verdict::default() };
        verdict.object(cause, share);
        (self.misfit, self.cause) = (verdict.misfit, verdict.cause);
    }
}

/// The noise on some subcarriers, times a factor.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct Stretch {
    pub band: Range<usize>,
    pub noise: Arc<Noise>,
    pub factor: f64,
}

impl PartialEq for Stretch {
    fn eq(&self, other: &Self) -> bool {
        (&self.band, self.noise.level, self.factor)
            == (&other.band, other.noise.level, other.factor)
    }
}

impl Survey {
    /// That of a slot that is all zero.
    #[doc(hidden)]
    pub fn of_silence(users: usize, antennas: usize) -> Self {
        let mut survey = Self {
            noise_variances: Vec::new(),
            dc_offsets: Vec::new(),
            iq_imbalances: Vec::new(),
            adc_gain: 1.0,
            adc_load: 0.0,
            users: Vec::new(),
            misfit: 1.0,
            cause: None,
            signal_power: 0.0,
            views: Vec::new(),
            noises: Vec::new(),
            interference: Interference::default(),
            zones: Vec::new(),
            shift: [0, 0],
        };
        survey.silence(users, antennas);
        survey
    }

    /// Makes it that one, in its own memory.
    #[doc(hidden)]
    pub fn silence(&mut self, users: usize, antennas: usize) {
        let silent = UserSurvey { misfit: 1.0, cause: Some(Cause::Pilots), ..Default::default() };
        (self.misfit, self.cause) = (silent.misfit, silent.cause);
        (self.adc_gain, self.adc_load, self.signal_power, self.shift) = (1.0, 0.0, 0.0, [0, 0]);
        refill(&mut self.noise_variances, repeat_n(0.0, antennas));
        refill(&mut self.dc_offsets, repeat_n(Complex32::ZERO, antennas));
        refill(&mut self.iq_imbalances, repeat_n(Complex32::ZERO, antennas));
        refill(&mut self.users, repeat_n(silent, users));
        refill(&mut self.zones, repeat_n([0.0; 2], users));
        self.views.clear();
        self.noises.clear();
        self.interference.restart(antennas, 0);
    }

    /// The (N, N) covariance of noise and interference at a subcarrier, as the nearest pilots show it.
    pub fn noise_covariance(&self, subcarrier: usize) -> Matrix {
        let of_first = self.noises.is_empty().then(|| self.interference.covariance(subcarrier));
        let subcarrier = self.ascending(subcarrier);
        of_first
            .flatten()
            .unwrap_or_else(|| self.mean_noise(self.nearest(subcarrier), Some(subcarrier)))
    }

    /// Takes the misfit and the cause from its users.
    #[doc(hidden)]
    pub fn sum_up(&mut self) {
        let mut verdict = Verdict::default();
        for user in &self.users {
            verdict.object(user.cause.unwrap_or(Cause::Pilots), user.misfit.into());
        }
        (self.misfit, self.cause) = (verdict.misfit, verdict.cause);
    }

    /// Its mean over the band.
    #[doc(hidden)]
    pub fn mean_covariance(&self) -> Matrix {
        self.mean_noise(self.noises.iter(), None)
    }

    fn ascending(&self, subcarrier: usize) -> usize {
        let [shift, all] = self.shift;
        if shift > 0 { (subcarrier % all + all - shift) % all } else { subcarrier }
    }

    /// The place of DC among so many subcarriers of the slot.
    #[doc(hidden)]
    pub fn dc_subcarrier(&self, subcarriers: usize) -> usize {
        (subcarriers / 2 + self.shift[0]) % subcarriers
    }

    /// The stretches that are nearest to an ascending subcarrier.
    fn nearest(&self, subcarrier: usize) -> impl Iterator<Item = &Stretch> + Clone {
        let distance = move |each: &Stretch| {
            each.band
                .start
                .saturating_sub(subcarrier)
                .max((subcarrier + 1).saturating_sub(each.band.end))
        };
        let least = self.noises.iter().map(distance).min();
        self.noises.iter().filter(move |each| Some(distance(each)) == least)
    }

    /// Whether the covariance of the noise may differ between any subcarriers.
    #[doc(hidden)]
    pub fn may_noise_change(&self) -> bool {
        let differs = |each: &Stretch| each.band != self.noises[0].band;
        self.noises.iter().any(|each| differs(each) || each.noise.changes_along_band())
    }

    /// Whether two subcarriers are known to have one covariance of noise.
    #[doc(hidden)]
    pub fn has_same_noise(&self, first: usize, second: usize) -> bool {
        let pieces = |f: usize| {
            self.nearest(f).map(move |each| (std::ptr::from_ref(each), each.noise.block(f)))
        };
        pieces(self.ascending(first)).eq(pieces(self.ascending(second)))
    }

    /// Whether the noise has a colour anywhere.
    #[doc(hidden)]
    pub fn is_coloured(&self) -> bool {
        self.noises.iter().any(|each| each.noise.is_coloured())
    }

    fn mean_noise<'a>(
        &self,
        stretches: impl Iterator<Item = &'a Stretch> + Clone,
        subcarrier: Option<usize>,
    ) -> Matrix {
        let (antennas, total) =
            (self.dc_offsets.len(), stretches.clone().map(|each| each.band.len()).sum::<usize>());
        let mut mean = linalg::zeros(antennas, antennas);
        for Stretch { band, noise, factor } in stretches {
            linalg::add_scaled(
                &mut mean,
                factor * band.len() as f64 / total as f64,
                &noise.covariance(antennas, subcarrier),
            );
        }
        mean
    }

    /// In other units: the factors on the slot's amplitude, on the channels', on frequencies in turns a symbol, and on delays.
    #[doc(hidden)]
    pub fn rescale(&mut self, slot: f64, channels: f64, [frequencies, delays]: [f64; 2]) {
        let power =
            |value: f32, factor: f64| ((f64::from(value) * factor * factor) as f32).min(f32::MAX);
        self.noise_variances.iter_mut().for_each(|variance| *variance = power(*variance, slot));
        self.noises.iter_mut().for_each(|each| each.factor *= slot * slot);
        self.interference.map(|variance| power(variance, slot));
        self.dc_offsets.iter_mut().for_each(|offset| *offset *= slot as f32);
        self.views.iter_mut().flatten().for_each(|view| view.power *= channels * channels);
        for user in &mut self.users {
            user.power = power(user.power, channels);
            user.frequency_offset *= frequencies as f32;
            user.doppler *= frequencies as f32;
            user.delay *= delays as f32;
            user.delay_range = user.delay_range.map(|own| own * delays as f32);
        }
    }
}
