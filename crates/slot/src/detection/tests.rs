//! The detector on known channels, against the enumeration of all that may have been sent.

use qchest_core::{
    Complex32, Complex64, Matrix, Seed,
    internal::{linalg, narrow, random, widen},
};
use qchest_quant::{Bits, EstimatorConfig, Method, Quantizer};
use qchest_wideband::{Interference, Noise, Shape, Stretch, Told, Transform};

use super::{Channels, Data, Desk, Detector, Known, Loop};
use crate::{Modulation, PilotGrid, Survey, read::Slot};

const ANTENNAS: usize = 4;

/// A slot of data alone, but for the pilots that a grid needs in its first symbol. Every element has a channel of its own.
struct Case {
    grid: PilotGrid,
    modulation: Modulation,
    /// (U, S, F, N).
    channels: Vec<Complex32>,
    /// (U, S, F).
    labels: Vec<u8>,
    rng: random::Rng,
}

impl Case {
    fn new(shape: [usize; 3], modulation: Modulation) -> Self {
        let (mut rng, count) = (random::rng(Seed::new(1)), shape.iter().product::<usize>());
        let is_pilot = |at: usize| at % (shape[1] * shape[2]) < shape[2];
        let grid =
            PilotGrid::new(shape, (0..count).map(|at| f32::from(is_pilot(at)).into()).collect())
                .unwrap();
        Self {
            grid: grid.with_data((0..count).map(|at| f32::from(!is_pilot(at))).collect()).unwrap(),
            modulation,
            channels: (0..count * ANTENNAS)
                .map(|_| narrow(random::complex_normal(&mut rng)))
                .collect(),
            labels: (0..count).map(|at| Seed::new(2).child(at as u64).value() as u8).collect(),
            rng,
        }
    }

    fn elements(&self) -> usize {
        self.grid.symbols() * self.grid.subcarriers()
    }

    /// The antennas' noiseless values on an element, if each user sends the symbol with this `label`.
    fn mixed(&self, element: usize, label: impl Fn(usize) -> u8) -> [Complex32; ANTENNAS] {
        let term = |user: usize, n: usize| {
            let at = user * self.elements() + element;
            let sent = if element < self.grid.subcarriers() {
                Complex32::ONE
            } else {
                self.modulation.symbol(label(user))
            };
            sent * self.channels[at * ANTENNAS + n]
        };
        std::array::from_fn(|n| (0..self.grid.users()).map(|user| term(user, n)).sum())
    }

    /// The (S, F, N) slot, with white noise of variance one times this matrix.
    fn slot(&mut self, colouring: &Matrix) -> Vec<Complex32> {
        let mut slot = Vec::new();
        for element in 0..self.elements() {
            let white: Vec<Complex64> =
                (0..ANTENNAS).map(|_| random::complex_normal(&mut self.rng)).collect();
            let noise =
                |n: usize| narrow((0..ANTENNAS).map(|m| colouring[(n, m)] * white[m]).sum());
            let signal = self.mixed(element, |user| self.labels[user * self.elements() + element]);
            slot.extend((0..ANTENNAS).map(|n| signal[n] + noise(n)));
        }
        slot
    }

    /// Ours.
    fn llrs(&self, slot: &Slot, noise: Noise, priors: &[f32]) -> Vec<f32> {
        let (bits, mut known, mut desk) =
            (self.modulation.bits(), Known::default(), Desk::default());
        let constellations = [self.modulation.into()];
        let data = Some(Data { constellations: &constellations, priors, bits, ..Data::default() });
        known.survey = Survey::of_silence(self.grid.users(), ANTENNAS);
        known.survey.noises.push(Stretch { band: 0..1, noise: noise.into(), factor: 1.0 });
        known.prepare(slot, &self.grid, data, &Told::default()).unwrap();
        known.survey.interference =
            Interference::of(&known.survey, self.grid.subcarriers()).unwrap();
        desk.reserve(slot, data);
        let (variances, mut llrs) =
            (vec![0.0; self.labels.len()], vec![f32::NAN; self.labels.len() * bits]);
        let mut detector =
            Detector::new(slot, &known, Channels::Whole(&self.channels, &variances), data);
        let observed = Loop::default().without_adcs(&mut detector).unwrap();
        detector
            .detect(&observed, &mut desk, &mut crate::Outputs::default().with_llrs(&mut llrs).data)
            .unwrap();
        llrs
    }

    fn llrs_without_adcs(&self, slot: &[Complex32], noise: Noise, priors: &[f32]) -> Vec<f32> {
        let slot = Slot::new(
            self.grid.clone(),
            slot,
            (&Quantizer::unquantized(), 1.0),
            EstimatorConfig::default(),
        );
        self.llrs(&slot.unwrap(), noise, priors)
    }

    /// Writes the exact extrinsic LLRs of the symbols at these `places`, from the log-likelihood of each choice of their labels.
    fn enumerate(
        &self,
        places: &[usize],
        priors: &[f32],
        log_likelihood: impl Fn(&[u8]) -> f64,
        llrs: &mut [f32],
    ) {
        let bits = self.modulation.bits();
        let all: Vec<usize> = places.iter().flat_map(|at| at * bits..(at + 1) * bits).collect();
        let bit = |choice: usize, index: usize| choice >> (all.len() - 1 - index) & 1;
        let prior = |index: usize| f64::from(priors.get(all[index]).copied().unwrap_or(0.0));
        let log = |choice: usize| {
            let labels: Vec<u8> =
                (0..places.len()).rev().map(|place| (choice >> (place * bits)) as u8).collect();
            log_likelihood(&labels)
                + (0..all.len()).map(|index| bit(choice, index) as f64 * prior(index)).sum::<f64>()
        };
        let logs: Vec<f64> = (0..1 << all.len()).map(log).collect();
        let top = logs.iter().copied().fold(f64::MIN, f64::max);
        for (index, &at) in all.iter().enumerate() {
            let mut sums = [1e-300; 2];
            logs.iter()
                .enumerate()
                .for_each(|(choice, log)| sums[bit(choice, index)] += (log - top).exp());
            llrs[at] = ((sums[1] / sums[0]).ln() - prior(index)).clamp(-20.0, 20.0) as f32;
        }
    }

    /// Under Gaussian noise of this covariance, element by element.
    fn exact(&self, slot: &[Complex32], covariance: &Matrix, priors: &[f32]) -> Vec<f32> {
        let inverse = linalg::Cholesky::new(covariance).unwrap().inverse();
        let mut llrs = vec![0.0; self.labels.len() * self.modulation.bits()];
        for element in self.grid.subcarriers()..self.elements() {
            let log_likelihood = |labels: &[u8]| {
                let mixed = self.mixed(element, |user| labels[user]);
                let gap = |n: usize| widen(slot[element * ANTENNAS + n] - mixed[n]);
                let pairs = (0..ANTENNAS).flat_map(|i| (0..ANTENNAS).map(move |j| (i, j)));
                -pairs.map(|(i, j)| (gap(i).conj() * inverse[(i, j)] * gap(j)).re).sum::<f64>()
            };
            let places: Vec<usize> =
                (0..self.grid.users()).map(|user| user * self.elements() + element).collect();
            self.enumerate(&places, priors, log_likelihood, &mut llrs);
        }
        llrs
    }

    /// In bits per bit of data.
    fn information(&self, llrs: &[f32]) -> f32 {
        let bits = self.modulation.bits();
        let of_data = llrs
            .iter()
            .enumerate()
            .filter(|(at, _)| at / bits % self.elements() >= self.grid.subcarriers());
        let losses: Vec<f32> = of_data
            .map(|(at, llr)| {
                let bit = f32::from(self.labels[at / bits] >> (bits - 1 - at % bits) & 1);
                (llr * (1.0 - 2.0 * bit)).exp().ln_1p() / std::f32::consts::LN_2
            })
            .collect();
        1.0 - losses.iter().sum::<f32>() / losses.len() as f32
    }
}

fn white(variance: f64) -> Matrix {
    linalg::zeros(ANTENNAS, ANTENNAS).shifted(variance)
}

#[test]
fn the_symbols_are_those_of_the_standard() {
    for label in 0..=255u8 {
        let s = |index: usize| 1.0 - 2.0 * f32::from(label >> (7 - index) & 1);
        let of_256 = |i: usize| {
            s(i) * (8.0 - s(i + 2) * (4.0 - s(i + 4) * (2.0 - s(i + 6)))) / 170f32.sqrt()
        };
        let of_64 = |i: usize| s(i + 2) * (4.0 - s(i + 4) * (2.0 - s(i + 6))) / 42f32.sqrt();
        let of_16 = |i: usize| s(i + 4) * (2.0 - s(i + 6)) / 10f32.sqrt();
        let of_4 = |i: usize| s(i + 6) / 2f32.sqrt();
        let axes: [&dyn Fn(usize) -> f32; 4] = [&of_4, &of_16, &of_64, &of_256];
        for (modulation, axis) in Modulation::ALL.iter().zip(axes) {
            assert!((modulation.symbol(label) - Complex32::new(axis(0), axis(1))).norm() < 1e-6);
        }
    }
}

#[test]
fn a_lone_users_llrs_are_exact_under_any_priors_and_beside_an_interferer() {
    for (&modulation, level) in Modulation::ALL.iter().zip([10.0, 3.0, 1.0, 0.3]) {
        let mut case = Case::new([1, 40, 21], modulation);
        let covariance =
            linalg::hermitian(ANTENNAS, |i, j| 0.9 * Complex64::cis(i as f64 - j as f64))
                .shifted(0.1);
        let shape = Shape::new(&covariance).unwrap();
        let slot = case.slot(&shape.colouring.to_matrix().scaled(f64::sqrt(level)));
        let mut noise = Noise::white(level as f32);
        noise.shape = Some(shape);
        let priors: Vec<f32> = (0..case.labels.len() * modulation.bits())
            .map(|_| 2.0 * random::normal(&mut case.rng) as f32)
            .collect();
        let exact = case.exact(&slot, &covariance.scaled(level), &priors);
        for (ours, exact) in case.llrs_without_adcs(&slot, noise, &priors).iter().zip(exact) {
            // Calibration is that far from leaving the evidence as it is.
            assert!(
                (ours - exact).abs() < 0.15 + 0.03 * exact.abs(),
                "{modulation}: {ours} against {exact}"
            );
        }
    }
}

#[test]
fn several_users_lose_little_to_enumeration() {
    for (users, modulation, noise, most) in [
        (2, Modulation::Qam16, 0.4, 0.002),
        (4, Modulation::Qpsk, 1.0, 0.03),
        (5, Modulation::Qpsk, 0.7, 0.07),
    ] {
        let mut case = Case::new([users, 14, 48], modulation);
        let slot = case.slot(&white(f64::sqrt(noise)));
        let ours =
            case.information(&case.llrs_without_adcs(&slot, Noise::white(noise as f32), &[]));
        let exact = case.information(&case.exact(&slot, &white(noise), &[]));
        assert!(ours > exact - most && exact < 0.9, "{users}: {ours} against {exact}");
    }
}

#[test]
fn through_the_cells_little_is_lost_to_enumeration() {
    const SUBCARRIERS: usize = 6;
    for (bits, noise, most) in [(1, 0.3, 0.03), (2, 0.7, 0.01)] {
        let mut case = Case::new([1, 150, SUBCARRIERS], Modulation::Qpsk);
        let quantizer = Quantizer::uniform(Bits::new(bits).unwrap(), 1.0 + noise).unwrap();
        let (mut slot, transform) = (case.slot(&white(noise.sqrt())), Transform::new(SUBCARRIERS));
        slot.chunks_mut(SUBCARRIERS * ANTENNAS)
            .for_each(|symbol| transform.clone().to_time(symbol));
        slot.iter_mut().for_each(|x| *x = quantizer.quantize(widen(*x)));

        let edges = [&[f64::NEG_INFINITY], quantizer.thresholds(), &[f64::INFINITY]].concat();
        let log_chance = |(label, mean): (f32, f32)| {
            let cell = edges.partition_point(|&edge| edge < label.into());
            let above = |edge: f64| 0.5 * libm::erfc((edge - f64::from(mean)) / noise.sqrt());
            (above(edges[cell - 1]) - above(edges[cell])).max(1e-300).ln()
        };
        let mut exact = vec![0.0; 2 * case.labels.len()];
        for (s, labels) in slot.chunks(SUBCARRIERS * ANTENNAS).enumerate().skip(1) {
            let places = Vec::from_iter(s * SUBCARRIERS..(s + 1) * SUBCARRIERS);
            let log_likelihood = |sent: &[u8]| {
                let mut z: Vec<Complex32> = places
                    .iter()
                    .zip(sent)
                    .flat_map(|(&at, &label)| case.mixed(at, |_| label))
                    .collect();
                transform.clone().to_time(&mut z);
                labels
                    .iter()
                    .zip(z)
                    .flat_map(|(r, z)| [(r.re, z.re), (r.im, z.im)])
                    .map(log_chance)
                    .sum()
            };
            case.enumerate(&places, &[], log_likelihood, &mut exact);
        }

        let [first_pass, ours] = [Method::Bussgang, Method::Ep].map(|method| {
            let config = EstimatorConfig::default().with_method(method);
            let slot = Slot::new(case.grid.clone(), &slot, (&quantizer, noise), config).unwrap();
            case.information(&case.llrs(&slot, Noise::white(noise as f32), &[]))
        });
        let exact = case.information(&exact);
        assert!(
            ours > exact - most && ours > first_pass,
            "{bits}: {first_pass}, {ours} against {exact}"
        );
    }
}
