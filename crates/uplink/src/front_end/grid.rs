//! An OFDM grid as a front end: z = ifft(Σᵤ xᵤ·hᵤ) at each antenna.
//!
//! The FFT is unitary, so the ADCs' message is white noise on the resource elements too.

use qchest_core::{
    Complex32, Complex64, Result, SampleView, Seed,
    internal::{Dft, check, narrow, random, widen},
};
use qchest_quant::internal::Linearization;

use super::{FrontEnd, Priors, Step, Stopping};
use crate::{
    Conditions, PilotGrid,
    ofdm::{Elements, Inference, Misfit, Plan, Posterior, least_squares},
    parts::{
        adc::Adc,
        message::{Message, odds},
        users::Users,
    },
    setting::{Load, Setting},
};

/// The distortion of signs mimics paths, which the loop would then hold on to. So at one bit the noise starts out
/// larger by this many times itself. On the macrocell that is worth 0.45 dB.
const FIRST_EXCESS_NOISE: f32 = 3.0;
/// The excess shrinks by this factor in each round, and is gone by the last.
const EXCESS_DECAY: f32 = 0.55;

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
        let mut dft = self.dft();
        for (s, out) in out.chunks_exact_mut(size).enumerate() {
            let mut signal = vec![Complex32::ZERO; size];
            for (user, gain) in gains.iter().enumerate() {
                let channel = &channels[(user * snapshots + s % snapshots) * size..][..size];
                let amplitude = (gain / subcarriers as f64).sqrt() as f32;
                for (f, h) in channel.chunks_exact(antennas).enumerate() {
                    let mut sent = self.pilot(user, s, f);
                    if self.data(user, s, f) > 0.0 {
                        sent += narrow(random::complex_normal(&mut data))
                            * self.data(user, s, f).sqrt();
                    }
                    let places = signal[self.bin(f)..].iter_mut().step_by(subcarriers);
                    places.zip(h).for_each(|(sum, h)| *sum += sent * amplitude * h);
                }
            }
            dft.inverse(&mut signal);
            for (at, out) in out.iter_mut().enumerate() {
                *out += widen(signal[at % antennas * subcarriers + at / antennas]);
            }
        }
    }

    fn stopping(&self) -> Stopping {
        Stopping::WIDEBAND
    }

    fn step<'a>(&'a self, setting: &'a Setting, priors: &'a Priors) -> Result<Box<dyn Step + 'a>> {
        Ok(Box::new(Slot::new(self, setting, priors.wideband.as_ref())?))
    }
}

/// How these slots of labels lie among the delays of `plan`.
pub(crate) fn misfit(
    setting: &Setting,
    plan: &Plan,
    labels: &SampleView,
    conditions: Conditions,
) -> Result<Misfit> {
    let (mut slot, mut misfit) = (Slot::new(&plan.grid, setting, Some(plan))?, Misfit::default());
    let mut adc = slot.adc();
    for (t, labels) in labels.rows().enumerate() {
        slot.start(labels, &setting.load(conditions, t), &mut adc);
        slot.transform(&adc.message);
        slot.inference
            .iter()
            .for_each(|inference| inference.add_misfit(&slot.elements, &mut misfit));
    }
    Ok(misfit)
}

struct Slot<'a> {
    grid: &'a PilotGrid,
    setting: &'a Setting,
    /// The symbols with pilots.
    symbols: Vec<usize>,
    dft: Dft<f32>,
    /// Each user's expected power.
    powers: Vec<f32>,
    /// The ADCs' message on the resource elements.
    elements: Elements,
    /// None for least squares.
    inference: Option<Inference<'a>>,
    posteriors: Vec<Vec<Posterior>>,
    /// The posterior mean of the noiseless elements, and its error over the noise variance.
    explained: (Vec<Complex32>, f32),
    /// The factor, less one, by which the noise is overstated in this round.
    excess: f32,
    expected_input: f32,
}

impl<'a> Slot<'a> {
    fn new(grid: &'a PilotGrid, setting: &'a Setting, plan: Option<&'a Plan>) -> Result<Self> {
        let symbols = grid.pilot_symbols();
        let values = (symbols.len() * grid.subcarriers() * setting.antennas) as f64;
        check::memory("a slot", 104.0 * values + plan.map_or(0.0, Plan::bytes_per_slot))?;
        Ok(Self {
            grid,
            setting,
            symbols,
            dft: grid.dft(),
            powers: Vec::new(),
            elements: Elements::new(grid, setting.antennas),
            inference: plan.map(|plan| Inference::new(plan, setting.has_shortcuts())),
            posteriors: Vec::new(),
            explained: Default::default(),
            excess: 0.0,
            expected_input: 1.0,
        })
    }

    /// Takes the ADCs' message to the resource elements.
    fn transform(&mut self, of_adc: &Message) {
        let Elements { values, antennas, bins, .. } = &mut self.elements;
        let scale = (*bins as f32).sqrt().recip();
        for (index, symbol) in values.chunks_exact_mut(*antennas * *bins).enumerate() {
            let mut message = of_adc.means.get(index);
            for time in 0..*bins {
                symbol[time..]
                    .iter_mut()
                    .step_by(*bins)
                    .zip(&mut message)
                    .for_each(|(y, r)| *y = r * scale);
            }
        }
        self.dft.forward(values);
        self.elements.set_noise(of_adc.variances.iter().sum::<f32>() / self.symbols.len() as f32);
    }
}

impl Step for Slot<'_> {
    fn adc(&self) -> Adc {
        Adc::new(
            self.setting,
            [self.symbols.len(), self.grid.subcarriers() * self.setting.antennas],
            true,
        )
    }

    /// A symbol has enough samples to show its own power.
    fn start(&mut self, slot: &[Complex32], load: &Load, adc: &mut Adc) {
        let (link, noise) = (&self.setting.link, load.noise);
        let (quantizer, size) =
            (link.receiver.quantizer(), self.grid.subcarriers() * self.setting.antennas);
        let mut labels = Vec::with_capacity(self.symbols.len() * size);
        let mut models = Vec::new();
        let mut signal = 0.0;
        for &s in &self.symbols {
            labels.extend(slot[s * size..][..size].iter().map(|r| r * link.input_scale));
            let expected: f64 = load
                .powers
                .iter()
                .enumerate()
                .map(|(user, power)| power * self.grid.power(user, s))
                .sum();
            models.push(
                match Linearization::of_outputs(quantizer, &labels[labels.len() - size..]) {
                    Some(model) if model.input > noise => model,
                    Some(_) => Linearization::new(quantizer, noise),
                    None => Linearization::new(quantizer, expected + noise),
                },
            );
            signal += expected / self.symbols.len() as f64;
        }
        adc.start_from(&labels, &models, noise);
        self.powers = load.powers.iter().map(|&power| power as f32).collect();
        self.explained.0.clear();
        self.expected_input = (signal + noise) as f32;
        self.inference.iter_mut().for_each(|inference| inference.start(&self.powers));
        self.excess =
            if link.config.method == qchest_quant::Method::Ep && quantizer.keeps_only_signs() {
                FIRST_EXCESS_NOISE
            } else {
                0.0
            };
    }

    fn least_squares(&mut self, of_adc: &Message, means: &mut [Complex32]) -> Result<()> {
        self.transform(of_adc);
        least_squares(self.grid, &self.elements, &self.powers, means)
    }

    fn is_direct(&self) -> bool {
        true
    }

    fn towards_priors(&mut self, of_adc: &Message) -> Result<()> {
        self.transform(of_adc);
        self.elements.noise *= 1.0 + self.excess;
        self.excess *= EXCESS_DECAY;
        if let Some(inference) = &self.inference {
            self.posteriors = inference.run(&self.elements)?;
        }
        Ok(())
    }

    fn users(&mut self) -> Option<&mut Users> {
        None
    }

    fn moved(&mut self) -> f32 {
        let Some(inference) = &self.inference else { return 0.0 };
        let (mean, freedom) = inference.explain(&self.elements, &self.posteriors);
        let moved: f32 =
            mean.iter().zip(&self.explained.0).map(|(now, before)| (now - before).norm_sqr()).sum();
        self.explained = (mean, freedom);
        moved / (freedom * self.elements.noise).max(f32::MIN_POSITIVE)
    }

    fn towards_adc(&mut self, _: &Message, share: f32, to_adc: Option<&mut Message>) -> Result<()> {
        let Some(out) = to_adc else { return Ok(()) };
        let (Elements { antennas, bins, noise, values, .. }, (mean, freedom)) =
            (&self.elements, &self.explained);
        let (odds, scale) =
            (odds((freedom / mean.len() as f32).max(1e-6)), (*bins as f32).sqrt().recip());
        let mut added: Vec<_> =
            mean.iter().zip(values).map(|(m, y)| (m + (m - y) * odds) * scale).collect();
        self.dft.inverse(&mut added);
        let mut news = Message::new(1, antennas * bins);
        for (index, symbol) in added.chunks_exact(antennas * bins).enumerate() {
            news.means
                .set(0, (0..*bins).flat_map(|time| symbol[time..].iter().step_by(*bins).copied()));
            out.move_towards(index, share, news.means.row(0).iter().copied(), odds * noise);
        }
        Ok(())
    }

    fn unrehearsed_input(&self) -> Option<f32> {
        Some(self.expected_input)
    }

    fn write(&self, means: &mut [Complex32], variances: &mut [f32]) {
        self.inference
            .iter()
            .for_each(|inference| inference.write(&self.posteriors, means, variances));
    }
}
