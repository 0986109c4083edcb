//! An OFDM grid as a front end: z = ifft(Σᵤ xᵤ·hᵤ) at each antenna.
//!
//! The FFT is unitary, so the ADCs' message is white noise on the resource elements too.

use qchest_core::{
    Complex32, Complex64, Result, Seed,
    internal::{Table, check, narrow, random, widen},
};
use qchest_quant::internal::Linearization;
use qchest_wideband::{
    BAD_MISFIT, Carriers, Cause, Findings, Part, PilotSymbols, Region, Told, Transform,
};

use super::{FrontEnd, Priors, Step, Stopping, samples};
use crate::{
    PilotGrid, Survey,
    ofdm::{Blend, Elements, GridPriors, least_squares, remainder},
    parts::{
        adc::Adc,
        message::{LEAST_SLOPE, Message, odds},
    },
    setting::{Load, Setting},
};

/// Noise that is not told is what the survey finds beyond the distortion. That is uncertain, and the loop lowers noise
/// more surely than it raises it, so at first it is at least this share of the distortion.
const DISTORTION_AS_NOISE: f32 = 0.3;
/// The loop learns the noise once the excess below has faded to this.
const MOST_EXCESS_FOR_LEARNING: f32 = 0.6;
/// The distortion of signs mimics paths, which the loop would then hold on to. So at one bit the noise starts out
/// larger by this many times itself. On the macrocell that is worth 0.45 dB.
const FIRST_EXCESS_NOISE: f32 = 3.0;
/// The excess shrinks by this factor in each round, and is gone by the last.
const EXCESS_DECAY: f32 = 0.55;
/// The survey's noise gives way to what a site's modes show, if that is below this share of it.
const MOST_REVIEWED_SHARE: f32 = 0.7;

impl FrontEnd for PilotGrid {
    fn vectors(&self) -> usize {
        self.snapshots() * self.subcarriers()
    }

    fn outputs(&self, antennas: usize) -> [usize; 2] {
        [self.symbols() * self.subcarriers(), antennas]
    }

    fn mix(&self, channels: &[Complex32], gains: &[f64], seed: Seed, out: &mut [Complex64]) {
        let (snapshots, subcarriers, size) =
            (self.snapshots(), self.subcarriers(), out.len() / self.symbols());
        let (antennas, mut data) = (size / subcarriers, random::rng(seed));
        let mut transform = Transform::new(subcarriers);
        for (s, out) in out.chunks_exact_mut(size).enumerate() {
            let mut signal = vec![Complex32::ZERO; size];
            for (user, gain) in gains.iter().enumerate() {
                let channel = &channels[(user * snapshots + s % snapshots) * size..][..size];
                for (f, (sums, h)) in signal
                    .chunks_exact_mut(antennas)
                    .zip(channel.chunks_exact(antennas))
                    .enumerate()
                {
                    let mut sent = self.pilot(user, s, f);
                    if self.data(user, s, f) > 0.0 {
                        sent += narrow(random::complex_normal(&mut data))
                            * self.data(user, s, f).sqrt();
                    }
                    sent *= gain.sqrt() as f32;
                    sums.iter_mut().zip(h).for_each(|(sum, h)| *sum += sent * h);
                }
            }
            transform.to_time(&mut signal);
            out.iter_mut().zip(signal).for_each(|(out, z)| *out += widen(z));
        }
    }

    fn stopping(&self) -> Stopping {
        Stopping::WIDEBAND
    }

    fn step<'a>(&'a self, setting: &'a Setting, priors: &'a Priors) -> Result<Box<dyn Step + 'a>> {
        Ok(Box::new(Slot::new(self, setting, priors.wideband.as_deref())?))
    }
}

struct Slot<'a> {
    /// As it was given, but rotated by the shift.
    grid: PilotGrid,
    /// By so many places the slot's subcarriers turn into ascending ones.
    shift: usize,
    setting: &'a Setting,
    /// None for least squares.
    priors: Option<&'a GridPriors>,
    transform: Transform,
    /// Each user's expected power.
    powers: Vec<f32>,
    /// The quantizer in each pilot symbol.
    models: Vec<Linearization>,
    /// The ADCs' message on the resource elements.
    elements: Elements,
    blend: Option<Blend>,
    /// The posterior mean of the noiseless elements, and its error over the noise variance.
    explained: Option<(Table, f32)>,
    /// The factor, less one, by which the noise is overstated in this round.
    excess: f32,
    expected_input: f32,
}

impl<'a> Slot<'a> {
    fn new(
        grid: &'a PilotGrid,
        setting: &'a Setting,
        priors: Option<&'a GridPriors>,
    ) -> Result<Self> {
        let pilots = grid.pilot_symbols();
        check::memory("a slot", 160.0 * (pilots.elements() * setting.antennas.max(4)) as f64)?;
        Ok(Self {
            grid: grid.clone(),
            shift: 0,
            setting,
            priors,
            transform: grid.transform(),
            powers: Vec::new(),
            models: Vec::new(),
            elements: Elements::new(grid, setting.antennas),
            blend: None,
            explained: None,
            excess: 0.0,
            expected_input: 1.0,
        })
    }

    fn pilots(&self) -> &PilotSymbols {
        self.grid.pilot_symbols()
    }

    fn is_noise_told(&self) -> bool {
        self.priors.is_none_or(|priors| priors.told.noise.is_some())
    }

    /// The labels of the pilot symbols, in the link's units. Each symbol has enough of them to show its own power.
    fn linearise(&mut self, slot: &[Complex32], load: &Load) -> Vec<Complex32> {
        let (link, noise, symbols) =
            (&self.setting.link, load.noise, self.grid.pilot_symbols().symbols());
        let (quantizer, size) =
            (link.receiver.quantizer(), self.grid.subcarriers() * self.setting.antennas);
        let (mut labels, mut signal) = (Vec::with_capacity(symbols.len() * size), 0.0);
        self.models.clear();
        for &s in symbols {
            labels.extend(slot[s * size..][..size].iter().map(|r| r * link.input_scale));
            let expected: f64 = load
                .powers
                .iter()
                .enumerate()
                .map(|(user, power)| power * self.grid.power(user, s))
                .sum();
            self.models.push(samples::linearised(
                quantizer,
                &labels[labels.len() - size..],
                expected,
                noise,
            ));
            signal += expected / symbols.len() as f64;
        }
        self.expected_input = (signal + noise) as f32;
        labels
    }

    /// Takes the ADCs' message to the resource elements.
    fn transform(&mut self, of_adc: &Message) {
        let (subcarriers, antennas) = (self.grid.subcarriers(), self.setting.antennas);
        let mut all = vec![Complex32::ZERO; self.elements.values.rows() * antennas];
        samples::to_elements(&self.transform, of_adc, &mut all);
        all.chunks_exact_mut(subcarriers * antennas)
            .for_each(|symbol| symbol.rotate_left(self.shift * antennas));
        for (element, values) in all.chunks_exact(antennas).enumerate() {
            self.elements
                .values
                .row_mut(element)
                .iter_mut()
                .zip(values)
                .for_each(|(to, from)| *to = *from);
        }
        self.take_noise(of_adc);
    }

    fn take_noise(&mut self, of_adc: &Message) {
        self.elements.noise =
            (of_adc.variances.iter().sum::<f32>() / of_adc.variances.len() as f32).max(1e-12);
        if !self.setting.link.receiver.quantizer().is_unquantized() {
            self.elements.allow_for_combs();
        }
    }

    /// Takes the ADCs' message to elements whose subcarriers are moved by this `shift`.
    fn reorder(&mut self, shift: usize, of_adc: &Message) {
        if shift != self.shift {
            let subcarriers = self.grid.subcarriers();
            self.grid = self.grid.rotated((shift + subcarriers - self.shift) % subcarriers);
            self.shift = shift;
            self.elements = Elements::new(&self.grid, self.setting.antennas);
        }
        self.transform(of_adc);
    }

    /// The survey, in the order that shows the clearest paths. The slots of a site whose channels came in FFT order may come
    /// in either.
    fn ordered(&mut self, priors: &GridPriors, thermal: f32, of_adc: &Message) -> Result<Findings> {
        self.reorder(0, of_adc);
        let mut surveyed = None;
        if let Some(site) = priors.covariances.as_ref().filter(|site| site.is_fft_order) {
            let (pilots, subcarriers) = (self.pilots(), self.grid.subcarriers());
            let shifts = [0, Carriers::fft_shift(subcarriers)];
            let on_nulls = shifts.map(|shift| {
                let is_null =
                    |element: &usize| !site.are_used[(element + subcarriers - shift) % subcarriers];
                (0..pilots.elements())
                    .filter(is_null)
                    .filter(|&element| (0..pilots.users()).any(|user| pilots.sends(user, element)))
                    .count()
            });
            let mut best: Option<(usize, Findings)> = None;
            // Pilots on the site's null carriers rule an order out, if the other has none there.
            for (shift, _) in shifts
                .into_iter()
                .zip(on_nulls)
                .filter(|(_, count)| *count == 0 || !on_nulls.contains(&0))
            {
                self.reorder(shift, of_adc);
                let findings = self.surveyed(priors, thermal)?;
                if best.as_ref().is_none_or(|(_, other)| findings.evidence() > other.evidence()) {
                    best = Some((shift, findings));
                }
            }
            surveyed = best.map(|(shift, findings)| {
                self.reorder(shift, of_adc);
                findings
            });
        }
        match (priors.general.is_some(), surveyed) {
            (true, Some(findings)) => Ok(findings),
            (true, None) => self.surveyed(priors, thermal),
            (false, _) => Ok(self.assumed()),
        }
    }

    /// With what a site's modes show of the noise and the pilots.
    fn reviewed(
        &self,
        mut findings: Findings,
        priors: &GridPriors,
        thermal: f32,
    ) -> Result<Findings> {
        let is_doubted =
            |findings: &Findings| findings.misfit > BAD_MISFIT && findings.cause == Cause::Pilots;
        let may_change =
            priors.general.is_some() && (is_doubted(&findings) || !self.is_noise_told());
        let Some(site) = priors.covariances.as_deref().filter(|_| may_change) else {
            return Ok(findings);
        };
        let Some(left) = remainder(self.pilots(), &findings, (site, &self.powers), &self.elements)?
        else {
            return Ok(findings);
        };
        let is_overstated =
            |part: &Part| left.level < MOST_REVIEWED_SHARE * part.noise.level * part.excess;
        let is_sound = left.proves_pilots || !is_doubted(&findings);
        if is_sound && !self.is_noise_told() && findings.parts.iter().all(is_overstated) {
            let mut told = priors.clone();
            told.told.noise = Some(vec![
                ((left.noise - self.distortion(thermal)) / thermal)
                    .max(1.0);
                self.setting.antennas
            ]);
            findings = self.surveyed(&told, thermal)?;
        }
        if left.proves_pilots && is_doubted(&findings) {
            findings.misfit = BAD_MISFIT;
            findings
                .parts
                .iter_mut()
                .flat_map(|part| &mut part.profiles)
                .for_each(|profile| profile.doubt = 0.0);
        }
        Ok(findings)
    }

    /// The part of the elements' noise that is not this `thermal` noise.
    fn distortion(&self, thermal: f32) -> f32 {
        if self.setting.link.receiver.quantizer().is_unquantized() {
            0.0
        } else {
            (self.elements.noise - thermal).max(0.0)
        }
    }

    /// With no look at the elements. Data counts as noise.
    fn assumed(&self) -> Findings {
        let data = |user: usize, element: usize| {
            self.powers[user]
                * self.grid.data(
                    user,
                    self.pilots().symbol(element),
                    self.pilots().subcarrier(element),
                )
        };
        let level = |region: &Region| {
            let all = region
                .elements
                .iter()
                .flat_map(|&element| (0..self.powers.len()).map(move |user| (user, element)));
            self.elements.noise
                + all.map(|(user, element)| data(user, element)).sum::<f32>()
                    / region.elements.len() as f32
        };
        Findings::assumed(self.pilots(), self.grid.doppler().unwrap_or(0.0), level)
    }

    /// What the elements show. If the noise is told, it is this much `thermal` noise.
    fn surveyed(&self, priors: &GridPriors, thermal: f32) -> Result<Findings> {
        let distortion = self.distortion(thermal);
        let mut told = Told {
            uncertain_noise: distortion,
            has_data: self.elements.has_data.clone(),
            ..priors.told.clone()
        };
        told.noise.iter_mut().flatten().for_each(|share| *share = *share * thermal + distortion);
        if let Some(doppler) = self.grid.doppler().filter(|_| told.dopplers.is_empty()) {
            told.dopplers = vec![doppler; self.grid.users()];
        }
        Findings::survey(&self.pilots().times(priors.ripple()), &self.elements.values, &told)
    }
}

impl Step for Slot<'_> {
    fn adc(&self) -> Adc {
        Adc::new(
            self.setting,
            [self.pilots().symbols().len(), self.grid.subcarriers() * self.setting.antennas],
            true,
        )
    }

    fn start(&mut self, slot: &[Complex32], load: &Load, adc: &mut Adc) -> Result<()> {
        let labels = self.linearise(slot, load);
        self.powers = load.powers.iter().map(|&power| power as f32).collect();
        adc.start_from(&labels, &self.models, load.noise);
        let Some(priors) = self.priors else {
            self.transform(&adc.message);
            return Ok(());
        };

        let findings = self.ordered(priors, load.noise as f32, &adc.message)?;
        let findings = self.reviewed(findings, priors, load.noise as f32)?;
        let is_coloured = findings.parts.iter().any(|part| part.noise.is_coloured());
        if !self.is_noise_told() {
            let distortion = self.distortion(load.noise as f32);
            let least = findings.parts.iter().map(|part| part.noise.level).fold(f32::MAX, f32::min);
            // Noise with a colour is not learnt later.
            let start = if is_coloured { 0.0 } else { DISTORTION_AS_NOISE * distortion };
            adc.restate(&self.models, f64::from((least - distortion).max(start)));
            self.take_noise(&adc.message);
        }
        let link = &self.setting.link;
        let has_loop = link.config.method == qchest_quant::Method::Ep && !is_coloured;
        self.excess = if has_loop && link.receiver.quantizer().keeps_only_signs() {
            FIRST_EXCESS_NOISE
        } else {
            0.0
        };
        self.blend = Some(Blend::new(
            self.pilots(),
            findings,
            priors,
            (&self.powers, self.elements.noise),
            self.setting,
        )?);
        self.explained = None;
        Ok(())
    }

    fn least_squares(&mut self, _: &Message, means: &mut [Complex32]) -> Result<()> {
        least_squares(self.pilots(), &self.elements, &self.powers, means)
    }

    fn is_direct(&self) -> bool {
        true
    }

    /// The cells take the noise to be white. Where it has a colour it is well above the distortion, and they would add little.
    fn heeds_cells(&self) -> bool {
        self.blend.as_ref().is_none_or(|blend| !blend.is_coloured())
    }

    fn learns_noise(&self) -> bool {
        !self.is_noise_told() && self.excess < MOST_EXCESS_FOR_LEARNING * EXCESS_DECAY
    }

    fn towards_priors(&mut self, of_adc: &Message) -> Result<()> {
        if self.explained.is_some() {
            self.transform(of_adc);
        }
        self.elements.noise *= 1.0 + self.excess;
        self.excess *= EXCESS_DECAY;
        self.blend
            .iter_mut()
            .try_for_each(|blend| blend.run(self.grid.pilot_symbols(), &self.elements))
    }

    fn moved(&mut self) -> f32 {
        let Some(blend) = &self.blend else { return 0.0 };
        let (mean, freedom) = blend.explain(&self.elements);
        let moved = self.explained.take().map_or(0.0, |(mut before, _)| {
            before.combine(1.0, -1.0, &mean);
            before.dot(&before)
        });
        self.explained = Some((mean, freedom));
        moved / (freedom * self.elements.noise).max(f32::MIN_POSITIVE)
    }

    fn towards_adc(&mut self, _: &Message, share: f32, to_adc: Option<&mut Message>) -> Result<()> {
        let (Some(out), Some((mean, freedom))) = (to_adc, &self.explained) else { return Ok(()) };
        let (subcarriers, antennas) = (self.grid.subcarriers(), self.setting.antennas);
        let odds = odds((freedom / (mean.rows() * antennas) as f32).max(LEAST_SLOPE));
        let mut added = mean.clone();
        added.combine(1.0 + odds, -odds, &self.elements.values);
        let mut all = added.flattened().into_owned();
        all.chunks_exact_mut(subcarriers * antennas)
            .for_each(|symbol| symbol.rotate_right(self.shift * antennas));
        let variances = vec![odds * self.elements.noise; self.pilots().symbols().len()];
        samples::move_towards(&self.transform, (out, share), &mut all, &variances);
        Ok(())
    }

    fn unrehearsed_input(&self) -> Option<f32> {
        self.heeds_cells().then_some(self.expected_input)
    }

    /// Behind signs all of it does, since the channel's scale then follows from the data's power too.
    fn pilots_share(&self) -> f32 {
        let shows_power = !self.setting.link.receiver.quantizer().keeps_only_signs();
        let signal = self.explained.as_ref().filter(|_| shows_power);
        signal.map_or(1.0, |(mean, _)| self.elements.pilots_share(mean))
    }

    fn write(&self, means: &mut [Complex32], variances: &mut [f32]) {
        self.blend.iter().for_each(|blend| blend.write(self.pilots(), means, variances));
        let (subcarriers, antennas) = (self.grid.subcarriers(), self.setting.antennas);
        means
            .chunks_exact_mut(subcarriers * antennas)
            .for_each(|symbol| symbol.rotate_right(self.shift * antennas));
        variances.chunks_exact_mut(subcarriers).for_each(|symbol| symbol.rotate_right(self.shift));
    }

    fn survey(&self, adc: &Adc) -> Option<Survey> {
        let priors = self.priors.filter(|priors| priors.general.is_some())?;
        let mut survey = self.blend.as_ref()?.survey(self.pilots(), adc.noise, priors);
        let mean = |of: fn(&Linearization) -> f64| {
            self.models.iter().map(of).sum::<f64>() / self.models.len() as f64
        };
        let quantizer = self.setting.link.receiver.quantizer();
        let step = quantizer.step().filter(|_| quantizer.labels().len() > 2);
        survey.shift = [self.shift, self.grid.subcarriers()];
        survey.adc_gain = mean(|model| model.gain) as f32;
        survey.adc_load =
            step.map_or(0.0, |step| ((0.5 * mean(|model| model.input)).sqrt() / step) as f32);
        let size = (self.elements.values.rows() * self.setting.antennas) as f32;
        survey.signal_power = match &self.explained {
            Some((mean, freedom)) => (mean.dot(mean) + freedom * self.elements.noise) / size,
            None => mean(|model| model.input) as f32 - adc.noise,
        };
        if quantizer.keeps_only_signs() && !self.is_noise_told() {
            // Signs leave the scale to the loop.
            survey.adc_gain *=
                (mean(|model| model.input) as f32 / (survey.signal_power + adc.noise)).sqrt();
        }
        Some(survey)
    }
}
