//! The data through the ADCs' cells: z = ifft(Σᵤ hᵤ·xᵤ), where the channels are given and the symbols are sought.

use qchest_core::{
    Complex32, Result,
    internal::{LEAST_SLOPE, odds},
};
use qchest_quant::internal::Linearization;
use qchest_uplink::internal::{Adc, Exchange, Message, Step, Stopping, distortion, undone};
use qchest_wideband::Transform;
use rayon::prelude::*;

use super::{
    detector::{Detector, Observed},
    noiseless::{Noiseless, samples},
};
use crate::samples::{self as signal, linearised};

/// The loop runs at most so many rounds at first, and so many each time that it goes on. Twice as many gain about 0.1 dB.
/// Behind signs it starts afresh and has all its rounds, since it would hold on to wrong symbols.
const FIRST_ROUNDS: usize = 8;
const LATER_ROUNDS: usize = 6;

/// The symbols in which anything is sent, in Bussgang's white noise.
pub(crate) fn linear<'a>(detector: &Detector<'a>) -> Observed<'a> {
    let (slot, noise) = (detector.slot, detector.white_noise());
    if slot.quantizer().is_unquantized() && detector.known.leakage == 0.0 {
        return Observed::Slot(slot, noise);
    }
    let (mut values, plain) = (slot.samples_of(&detector.known.symbols), slot.transform());
    let (models, steadying) =
        (models(detector, &values), plain.clone().steadying(detector.known.leakage));
    let symbols = values.par_chunks_mut(slot.symbol_size()).zip(&models);
    symbols.for_each_with((plain, steadying), |(plain, steadying), (symbol, model)| {
        match slot.quantizer().is_unquantized() {
            true => plain.to_time(symbol),
            false => symbol.iter_mut().for_each(|label| *label = undone(*label, model)),
        }
        steadying.to_frequency(symbol);
    });
    let noises =
        Vec::from_iter(models.iter().map(|model| noise + distortion(model).max(0.0) as f32));
    Observed::Made { values, linear_noises: noises.clone(), noises }
}

/// The quantizer during each of those symbols, from their `labels`.
fn models(detector: &Detector, labels: &[Complex32]) -> Vec<Linearization> {
    let (slot, noise) = (detector.slot, detector.white_noise().into());
    // Only signs hide the power of a symbol.
    let signals = match slot.quantizer().keeps_only_signs() {
        true => detector.signal_powers(),
        false => vec![0.0; detector.known.symbols.len()],
    };
    let model = |(labels, signal)| linearised(slot.quantizer(), labels, signal, noise);
    labels.chunks_exact(slot.symbol_size()).zip(signals).map(model).collect()
}

/// The loop between the cells and the symbols of one slot. Under better channels it goes on from where it stood.
#[derive(Default)]
pub(crate) struct Loop(Option<Reached>);

struct Reached {
    exchange: Exchange,
    linear_noises: Vec<f32>,
    /// The tiles that calibrate, each by its symbol and its place there.
    samples: Vec<(usize, usize)>,
    /// The detector's last answer.
    symbols: Vec<Noiseless>,
    trusts: Vec<f32>,
}

impl Loop {
    /// The symbols as they would be without ADCs. That is the ADCs' last message.
    pub(crate) fn without_adcs<'a>(&mut self, detector: &mut Detector<'a>) -> Result<Observed<'a>> {
        if !detector.has_loop() {
            return Ok(linear(detector));
        }
        let stopping = match (detector.slot.quantizer().keeps_only_signs(), &self.0) {
            (true, _) => {
                self.0 = None;
                Stopping::DATA
            }
            (false, None) => Stopping::DATA.within(FIRST_ROUNDS),
            (false, Some(_)) => Stopping::DATA.within(LATER_ROUNDS),
        };
        let (slot, known) = (detector.slot, detector.known);
        let Reached { exchange, linear_noises, samples, symbols, trusts } =
            self.0.get_or_insert_with(|| Reached::new(detector));
        // Better channels earn back half of the distrust in dB.
        detector
            .users
            .to_mut()
            .iter_mut()
            .zip(&*trusts)
            .for_each(|(user, trust)| user.trust = user.trust.min(trust.sqrt()));
        let values = bytemuck::zeroed_vec(symbols.len() * slot.symbol_size());
        let observed =
            Observed::Made { values, noises: Vec::new(), linear_noises: linear_noises.clone() };
        let transform = slot.transform().steadying(known.leakage);
        let mut step = DataStep { detector, transform, observed, samples, symbols };
        let is_settled = exchange.run(&mut step, &slot.link, stopping)?;
        let DataStep { observed, .. } = step;
        *trusts = detector.users.iter().map(|user| user.trust).collect();
        if is_settled {
            return Ok(observed);
        }
        self.0 = None;
        Ok(linear(detector))
    }
}

impl Reached {
    /// With Bussgang's message.
    fn new(detector: &Detector) -> Self {
        let (slot, symbols) = (detector.slot, &detector.known.symbols);
        let (labels, mut adc) = (
            slot.samples_of(symbols),
            Adc::new(&slot.link, [symbols.len(), slot.symbol_size()], false),
        );
        adc.start_from(&labels, &models(detector, &labels), detector.white_noise().into());
        Self {
            linear_noises: adc.message.variances.clone(),
            exchange: Exchange::new(adc),
            samples: samples(&detector.grid, symbols),
            symbols: vec![Noiseless::default(); symbols.len()],
            trusts: Vec::new(),
        }
    }
}

/// The step between the ADCs and the symbols.
struct DataStep<'a, 'b> {
    detector: &'b mut Detector<'a>,
    transform: Transform,
    observed: Observed<'a>,
    samples: &'b [(usize, usize)],
    symbols: &'b mut [Noiseless],
}

impl Step for DataStep<'_, '_> {
    fn towards_priors(&mut self, of_adc: &Message) -> Result<()> {
        if let Observed::Made { values, noises, .. } = &mut self.observed {
            noises.clone_from(&of_adc.variances);
            signal::to_elements(&self.transform, of_adc, values);
        }
        Ok(())
    }

    fn moved(&mut self) -> f32 {
        self.detector.renew(&self.observed, self.samples, self.symbols);
        let errors = self
            .symbols
            .iter()
            .enumerate()
            .map(|(symbol, own)| own.error * self.observed.noise(symbol, 0));
        self.symbols.iter().map(|own| own.moved).sum::<f32>()
            / errors.sum::<f32>().max(f32::MIN_POSITIVE)
    }

    fn towards_adc(&mut self, _: &Message, share: f32, to_adc: Option<&mut Message>) -> Result<()> {
        let (Some(out), Observed::Made { values, noises, .. }) = (to_adc, &mut self.observed)
        else {
            return Ok(());
        };
        let (size, mut variances) = (values.len() / noises.len(), Vec::new());
        // The values become what the symbols have added to them.
        for ((symbol, values), noise) in
            self.symbols.iter().zip(values.chunks_exact_mut(size)).zip(&*noises)
        {
            let [freedom, error] =
                [symbol.freedom, symbol.error].map(|sum| (sum / size as f32).max(LEAST_SLOPE));
            let odds = odds(freedom);
            values
                .iter_mut()
                .zip(&symbol.means)
                .for_each(|(value, mean)| *value = mean + (mean - *value) * odds);
            variances.push(odds * noise * error / freedom);
        }
        signal::move_towards(&self.transform, (out, share), values, &variances);
        Ok(())
    }
}
