//! One slot on its way through the loop.

use qchest_core::{
    Complex32, Geometry, Result,
    internal::{Dft, simd},
};
use qchest_quant::internal::Linearization;

use super::{
    PilotGrid,
    inference::{CHANCE, Elements, Inference, Posterior},
    plan::{Element, Window},
};
use crate::{
    passing::{Setting, adc::Adc, message::Message},
    uplink::RowLink,
};

const MAX_ROUNDS: usize = 10;
/// The shares of the prior's and of the ADCs' new messages that replace the old ones.
const SHARES: [f32; 2] = [0.85, 0.75];
/// Rounds stop once the estimate's squared move is below this share of its error.
const SETTLED: f32 = 0.003;
/// The prior's variance counts as at most this share of its input's, so that it adds something.
const MOST_SLOPE: f32 = 0.95;
/// The distortion of signs mimics paths, which the loop would then hold on to. So the noise starts out larger by
/// the first number times itself, and that excess shrinks by the second in each round.
const ANNEALING: (f32, f32) = (3.0, 0.55);
/// Signs hide the input's envelope, unless noise dithers them. Estimates then miss up to the first share of the
/// power, and half of that at the second signal-to-noise ratio. Both were measured on the macrocell.
const HIDDEN_BY_SIGNS: (f64, f64) = (0.04, 20.0);

/// The loop with one thread's scratch memory.
pub(super) struct Slot<'a> {
    setting: &'a Setting,
    grid: &'a PilotGrid,
    /// The symbols with pilots.
    symbols: Vec<usize>,
    /// Their elements that have no pilot, and whether they are known to have data.
    free: Vec<(Element, bool)>,
    dft: Dft<f32>,
    adc: Adc,
    of_adc: Message,
    to_adc: Message,
    /// The ADCs' message on the resource elements.
    pub(super) elements: Elements,
}

impl<'a> Slot<'a> {
    pub(super) fn new(setting: &'a Setting, grid: &'a PilotGrid) -> Self {
        let (symbols, antennas, bins) =
            (grid.pilot_symbols(), setting.antennas, grid.subcarriers());
        let mut free = Vec::new();
        for (index, &s) in symbols.iter().enumerate() {
            for f in (0..bins).filter(|&f| {
                (0..grid.users()).all(|user| grid.pilot(user, s, f) == Complex32::ZERO)
            }) {
                free.push((
                    (index, grid.bin(f)),
                    (0..grid.users()).any(|user| grid.data(user, s, f) > 0.0),
                ));
            }
        }
        Self {
            setting,
            grid,
            free,
            dft: Dft::new(Geometry::signal(bins)),
            adc: Adc::new(setting.link.receiver.quantizer(), symbols.len(), bins * antennas),
            of_adc: Message::new(symbols.len(), bins * antennas),
            to_adc: Message::new(symbols.len(), bins * antennas),
            elements: Elements {
                values: vec![Complex32::ZERO; symbols.len() * antennas * bins],
                antennas,
                bins,
                noise: 1.0,
            },
            symbols,
        }
    }

    /// Takes (S, F, N) labels, and leaves Bussgang's message in `elements`. `powers` are the users' expected ones.
    /// Returns the share of their power that the ADCs hide from an adaptive prior.
    pub(super) fn start(
        &mut self,
        observation: &[Complex32],
        link: &RowLink,
        powers: &[f32],
    ) -> f32 {
        let (setting, quantizer) = (self.setting, self.setting.link.receiver.quantizer());
        let size = self.grid.subcarriers() * setting.antennas;
        let noise = link.noise_variance / (setting.uplink.power * link.scale * link.scale);
        let mut labels = Vec::with_capacity(self.symbols.len() * size);
        let mut models = Vec::new();
        let mut signal = 0.0;
        for &s in &self.symbols {
            labels.extend(
                observation[s * size..][..size].iter().map(|r| r * setting.link.input_scale),
            );
            let expected: f64 = powers
                .iter()
                .enumerate()
                .map(|(user, &power)| f64::from(power) * self.grid.power(user, s))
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
        self.adc.start_from(&labels, (&models, noise), &mut self.of_adc);
        self.transform();
        let (most, half) = HIDDEN_BY_SIGNS;
        if quantizer.keeps_only_signs() {
            (most * signal / (signal + half * noise)) as f32
        } else {
            0.0
        }
    }

    /// Takes the ADCs' message to the resource elements.
    fn transform(&mut self) {
        let Elements { values, antennas, bins, noise } = &mut self.elements;
        let scale = (*bins as f32).sqrt().recip();
        for (index, symbol) in values.chunks_exact_mut(*antennas * *bins).enumerate() {
            let mut message = self.of_adc.means.get(index);
            for time in 0..*bins {
                symbol[time..]
                    .iter_mut()
                    .step_by(*bins)
                    .zip(&mut message)
                    .for_each(|(y, r)| *y = r * scale);
            }
        }
        self.dft.forward(values);
        *noise = (self.of_adc.variances.iter().sum::<f32>() / self.symbols.len() as f32).max(1e-12);

        // A comb repeats in time, and so does its distortion. What the empty elements lack of it lies on the others.
        let empty = || {
            self.free
                .iter()
                .filter(|(_, has_data)| !has_data)
                .flat_map(|&(element, _)| self.elements.at(element))
        };
        let count = empty().count() as f32;
        let lacking = count
            - CHANCE * count.sqrt()
            - empty().map(Complex32::norm_sqr).sum::<f32>() / self.elements.noise;
        self.elements.noise *= 1.0 + lacking.max(0.0) / (self.elements.values.len() as f32 - count);
    }

    /// Each window's posteriors, after the first pass or the `whole` loop.
    pub(super) fn run(
        &mut self,
        inference: &Inference,
        windows: &[Window],
        whole: bool,
    ) -> Result<Vec<Vec<Posterior>>> {
        let link = &self.setting.link;
        let mut excess =
            if whole && link.receiver.quantizer().keeps_only_signs() { ANNEALING.0 } else { 0.0 };
        let mut infer = |elements: &mut Elements| {
            elements.noise *= 1.0 + excess;
            excess *= ANNEALING.1;
            windows.iter().map(|window| inference.run(window, elements)).collect::<Result<Vec<_>>>()
        };
        let mut posteriors = infer(&mut self.elements)?;
        let mut before: Vec<Complex32> = Vec::new();
        self.to_adc.means.values.fill(0.0);
        for round in 1..if whole { MAX_ROUNDS } else { 1 } {
            let (mean, freedom) = self.explain(windows, &posteriors);
            let moved: f32 = mean
                .values
                .iter()
                .zip(&before)
                .map(|(now, before)| (now - before).norm_sqr())
                .sum();
            if link.config.skip_below > 0.0
                && round > 1
                && moved < SETTLED * freedom * self.elements.noise
            {
                break;
            }
            before.clone_from(&mean.values);
            self.ask_adc(mean, freedom, if round == 1 { 1.0 } else { SHARES[0] });
            posteriors = infer(&mut self.elements)?;
        }
        Ok(posteriors)
    }

    /// The posterior mean of the noiseless elements, and its error over the noise variance.
    fn explain(&self, windows: &[Window], posteriors: &[Vec<Posterior>]) -> (Elements, f32) {
        let Elements { antennas, noise, .. } = self.elements;
        let mut mean = Elements { values: self.elements.values.clone(), ..self.elements };
        let mut freedom = 0.0;
        // What no pilot explains is Gaussian, with the power that it shows. This is James and Stein's estimator.
        let mut shrink = |mean: &mut Elements, elements: &[Element], count: f32, chance: f32| {
            let energy: f32 = elements
                .iter()
                .flat_map(|&element| mean.at(element))
                .map(Complex32::norm_sqr)
                .sum();
            let loss =
                (noise * (count + chance * count.sqrt()) / energy.max(f32::MIN_POSITIVE)).min(1.0);
            elements
                .iter()
                .for_each(|&element| mean.at_mut(element).for_each(|y| *y *= 1.0 - loss));
            freedom += if loss < 1.0 { count * (1.0 - loss) + loss } else { 0.0 };
        };
        for &(element, has_data) in &self.free {
            shrink(&mut mean, &[element], antennas as f32, if has_data { 0.0 } else { CHANCE });
        }
        for (window, posteriors) in windows.iter().zip(posteriors) {
            let mut outside = window.elements.len();
            for (group, posterior) in window.groups.iter().zip(posteriors) {
                let mut inside = group.dictionary.expand(&posterior.seen);
                inside.weigh(&vec![-1.0; group.elements.len()]);
                mean.add(&group.elements, &inside);
                outside = outside.saturating_sub(posterior.seen.columns());
            }
            shrink(&mut mean, &window.elements, (outside.max(1) * antennas) as f32, CHANCE);
            for (group, posterior) in window.groups.iter().zip(posteriors) {
                mean.add(&group.elements, &group.dictionary.expand(&posterior.fit.coordinates));
            }
        }
        (mean, freedom + posteriors.iter().flatten().map(Posterior::freedom).sum::<f32>())
    }

    /// Tells the ADCs, by this `share`, what the posterior has added to their message, and takes their answer.
    fn ask_adc(&mut self, mut mean: Elements, freedom: f32, share: f32) {
        let Elements { antennas, bins, noise, .. } = self.elements;
        let slope = (freedom / mean.values.len() as f32).clamp(1e-6, MOST_SLOPE);
        let (odds, scale) = (slope / (1.0 - slope), (bins as f32).sqrt().recip());
        mean.values
            .iter_mut()
            .zip(&self.elements.values)
            .for_each(|(m, y)| *m = (*m + (*m - y) * odds) * scale);
        self.dft.inverse(&mut mean.values);
        let mut news = Message::new(1, antennas * bins);
        for (index, symbol) in mean.values.chunks_exact(antennas * bins).enumerate() {
            news.means
                .set(0, (0..bins).flat_map(|time| symbol[time..].iter().step_by(bins).copied()));
            self.to_adc.move_towards(index, share, news.means.row(0).iter().copied(), odds * noise);
        }
        simd::run(
            #[inline(always)]
            || self.adc.answer(&self.to_adc, true, SHARES[1], &mut self.of_adc),
        );
        self.transform();
    }
}
