//! The losses and their gradients against plain computations in double precision.

use std::f64::consts::{SQRT_2, TAU};

use qchest_channel::{ChannelModel, ThreeGpp, Uma};
use qchest_core::{
    Complex32, Complex64,
    internal::{random, widen},
};
use qchest_quant::Bits;
use qchest_wideband::{Precision, Trial, View};

use super::{data::Batch, graph::Graph, *};
use crate::{
    EncoderInput,
    architecture::VAE_DEPTH,
    infer::{lattice::LatticeForward, plain_forward},
    lattice::Lattice,
    wideband::built_in::{STORED, unfold},
};

const ANTENNAS: usize = 8;
const ROWS: [usize; 5] = [0, 1, 2, 3, 4];

fn channels() -> Samples {
    ThreeGpp::new(Geometry::linear(ANTENNAS).unwrap(), 2)
        .unwrap()
        .generate(ROWS.len(), Seed::new(0))
        .unwrap()
}

fn buffer<'a>(source: &'a Source) -> Buffer<'a> {
    let mut buffer = Buffer::default();
    source.load(&source.stretches().0, |_| true, &mut buffer).unwrap();
    buffer
}

/// A network with no parameter left at zero.
fn network(architecture: Architecture, pilots: usize) -> Network {
    let quantizer = Quantizer::uniform(Bits::new(2).unwrap(), 1.0).unwrap();
    let mut network = NetworkTrainer::new(architecture)
        .untrained(ANTENNAS, 1.0, quantizer, &Pilots::paper(pilots).unwrap())
        .unwrap();
    let mut rng = random::rng(Seed::new(1));
    network
        .parameters
        .iter_mut()
        .for_each(|p| *p = 0.7 * *p + 0.04 * random::normal(&mut rng) as f32);
    network
}

/// Applies the next layers, with ReLUs between them, and moves `parameters` past them.
fn perceptron(
    shapes: &[crate::shape::Shape],
    parameters: &mut &[f64],
    mut x: Vec<f64>,
) -> Vec<f64> {
    for (depth, shape) in shapes.iter().enumerate() {
        let own = parameters.split_off(..shape.parameters()).unwrap();
        let input = |i: usize| if depth > 0 { x[i].max(0.0) } else { x[i] };
        let sum = |j: usize| {
            (0..shape.inputs).map(|i| input(i) * own[i * shape.outputs + j]).sum::<f64>()
        };
        x = (0..shape.outputs).map(|j| sum(j) + own[shape.inputs * shape.outputs + j]).collect();
    }
    x
}

fn periodogram(x: &[Complex32], bin: usize) -> f64 {
    let terms = x
        .iter()
        .enumerate()
        .map(|(n, &value)| widen(value) * Complex64::cis(-TAU * (n * bin) as f64 / x.len() as f64));
    terms.sum::<Complex64>().norm_sqr() / x.len() as f64
}

/// The Bussgang gain and the output power, by the midpoint rule within each cell.
fn integrated(quantizer: &Quantizer, variance: f64) -> (f64, f64) {
    let deviation = variance.sqrt() / SQRT_2;
    let edges = [&[-9.0 * deviation], quantizer.thresholds(), &[9.0 * deviation]].concat();
    let (mut cross, mut power) = (0.0, 0.0);
    for (cell, label) in edges.windows(2).zip(quantizer.labels()) {
        let width = (cell[1] - cell[0]) / 2000.0;
        for x in (0..2000).map(|i| cell[0] + (f64::from(i) + 0.5) * width) {
            let mass = (-0.5 * (x / deviation).powi(2)).exp() / (deviation * TAU.sqrt()) * width;
            (cross, power) = (cross + 2.0 * label * x * mass, power + 2.0 * label * label * mass);
        }
    }
    (cross / variance, power)
}

/// The negative ELBO of channels or, given observations, the quantization-aware one.
fn plain_elbo(
    network: &Network,
    parameters: &[f64],
    batch: &Batch,
    observed: Option<(&Samples, &Receiver)>,
) -> f64 {
    let shapes = network.architecture.shapes(network.geometry, network.pilots.count()).unwrap();
    let (merging, coder) = shapes.split_at(shapes.len() - 2 * VAE_DEPTH);
    let latent = coder[VAE_DEPTH].inputs;
    let noise = elbo::latent_noise(batch.len() * latent, Seed::new(3));
    let of_row = |(t, features): (usize, &[f32])| {
        let (mut rest, mut x) =
            (parameters, features.iter().map(|&x| f64::from(x)).collect::<Vec<_>>());
        if let Some(first) = merging.first() {
            let merge = |pilots: &[f64]| {
                rest = parameters;
                perceptron(merging, &mut rest, pilots.to_vec())[0]
            };
            x = x.chunks(first.inputs).map(merge).collect();
        }
        let code = perceptron(&coder[..VAE_DEPTH], &mut rest, x);
        let (mean, log_deviation) = code.split_at(latent);
        let z = (0..latent)
            .map(|l| mean[l] + log_deviation[l].exp() * f64::from(noise[t * latent + l]))
            .collect();
        let spectrum: Vec<f64> =
            perceptron(&coder[VAE_DEPTH..], &mut rest, z).into_iter().map(f64::exp).collect();
        let divergence: f64 = (0..latent)
            .map(|l| 0.5 * (mean[l].powi(2) + (2.0 * log_deviation[l]).exp()) - log_deviation[l])
            .sum();
        let misfit = |x: &[Complex32], variance: &dyn Fn(f64) -> f64| -> f64 {
            spectrum
                .iter()
                .enumerate()
                .map(|(f, &c)| periodogram(&x[..ANTENNAS], f) / variance(c) + variance(c).ln())
                .sum()
        };
        let Some((observations, receiver)) = observed else {
            return misfit(&batch.channels[t * ANTENNAS..], &|c| c) + divergence;
        };
        let (symbols, power) =
            (receiver.pilots().symbols(), spectrum.iter().sum::<f64>() / ANTENNAS as f64);
        let of_pilot = |(p, a): (usize, &Complex64)| {
            let input = |c: f64| a.norm_sqr() * c + receiver.noise_variance();
            let (gain, output) = integrated(receiver.quantizer(), input(power));
            misfit(&observations.as_slice()[(t * symbols.len() + p) * ANTENNAS..], &|c| {
                gain * gain * (input(c) - input(power)) + output
            })
        };
        symbols.iter().enumerate().map(of_pilot).sum::<f64>() / symbols.len() as f64 + divergence
    };
    batch.features.chunks(batch.features.len() / batch.len()).enumerate().map(of_row).sum::<f64>()
        / ANTENNAS as f64
}

#[test]
fn both_elbos_and_their_gradients_match_a_plain_computation() {
    let channels = channels();
    for (input, pilots) in
        [(EncoderInput::Magnitudes, 1), (EncoderInput::Parts, 1), (EncoderInput::Parts, 4)]
    {
        let network = network(Architecture::Vae { latent: 2, input }, pilots);
        let receiver =
            Receiver::at_snr(Bits::new(2).unwrap(), 5.0, network.pilots.clone(), 1.0).unwrap();
        let observations = receiver.observe(&channels, Seed::new(4)).unwrap();
        let link = Link::new(&receiver, 1.0, EstimatorConfig::default()).unwrap();
        let sources = [
            (Source { sets: vec![(&channels, None)] }, None),
            (Source { sets: vec![(&observations, Some(link))] }, Some((&observations, &receiver))),
        ];
        for (source, observed) in sources {
            let batch = buffer(&source).batch(&network, &ROWS, Seed::new(2)).unwrap();
            let (loss, gradient) =
                objective::evaluate((&network, &network.parameters), &batch, Seed::new(3), true)
                    .unwrap();
            let moved = |index: usize, step: f64| {
                let mut parameters: Vec<f64> =
                    network.parameters.iter().map(|&p| p.into()).collect();
                parameters[index] += step;
                plain_elbo(&network, &parameters, &batch, observed)
            };
            assert!((loss - moved(0, 0.0)).abs() < 1e-4, "{loss} against {}", moved(0, 0.0));
            assert!(gradient.iter().any(|g| g.abs() > 0.01));
            for index in (0..gradient.len()).filter(|index| *index < 16 || index % 7 == 0) {
                let slope = (moved(index, 1e-6) - moved(index, -1e-6)) / 2e-6;
                assert!(
                    (slope - f64::from(gradient[index])).abs() < 1e-4,
                    "{input:?} parameter {index}: {slope} against {}",
                    gradient[index]
                );
            }
        }
    }
}

#[test]
fn the_hand_made_spectral_gradient_matches_finite_differences() {
    let (network, channels) = (network(Architecture::Spectral, 2), channels());
    let source = Source { sets: vec![(&channels, None)] };
    let batch = buffer(&source).batch(&network, &ROWS, Seed::new(2)).unwrap();
    let example = (
        &batch.channels[..ANTENNAS],
        &batch.observations[..2 * ANTENNAS],
        batch.noise_variances[0],
    );
    let output: Vec<f32> = (0..2 * ANTENNAS).map(|f| (f as f32).sin() - 0.5).collect();
    let (mut loss, mut gradient) =
        (spectral_loss::SpectralLoss::new(&network), vec![0.0; output.len()]);
    loss.evaluate(&output, example, &mut gradient);
    let size = gradient.iter().fold(0.0f32, |top, g| top.max(g.abs()));
    for (bin, &expected) in gradient.iter().enumerate() {
        let [below, above] = [-0.015625, 0.015625].map(|step| {
            let mut moved = output.clone();
            moved[bin] += step;
            loss.evaluate(&moved, example, &mut [0.0; 2 * ANTENNAS])
        });
        assert!((32.0 * (above - below) as f32 - expected).abs() < 2e-3 * size, "bin {bin}");
    }
}

#[test]
fn estimation_runs_the_same_networks_as_training() {
    let channels = channels();
    let parts = Architecture::Vae { latent: 2, input: EncoderInput::Parts };
    for architecture in [
        Architecture::vae(ANTENNAS),
        parts,
        Architecture::Spectral,
        Architecture::Dnn { width: 21 },
    ] {
        let (network, source) =
            (network(architecture, 4), Source { sets: vec![(&channels, None)] });
        let features = buffer(&source).batch(&network, &ROWS, Seed::new(2)).unwrap().features;
        let graph = Graph::new(
            &architecture.shapes(network.geometry, 4).unwrap(),
            &network.parameters,
            false,
        );
        let input = graph.constant(features.clone(), features.len() / ROWS.len());
        let trained = graph::values(match architecture {
            Architecture::Spectral => graph.spectral(input),
            Architecture::Dnn { .. } => graph.dnn(input),
            Architecture::Vae { .. } => graph.decode(graph.encode(input).0),
        })
        .unwrap();
        let own = plain_forward(&network, &features, ROWS.len(), trained.len() / ROWS.len());
        assert!(
            own.len() == trained.len()
                && own.iter().zip(&trained).all(|(a, b)| (a - b).abs() < 1e-4),
            "{architecture:?}"
        );
    }
}

#[test]
fn a_lattice_runs_as_it_is_trained() {
    let all = [[1, 6, 32], [4, 6, 10], [1, 4, 8], [1, 1, 5], [2, 2, 3], [1, 3, 2]];
    for (axes, is_tied) in all.into_iter().flat_map(|axes| [(axes, false), (axes, true)]) {
        let shape = Lattice { axes, inputs: if is_tied { STORED.inputs } else { 3 } };
        let mut rng = random::rng(Seed::new(1));
        let mut parameters = lattice::initial(if is_tied { STORED } else { shape }, Seed::new(0));
        parameters.iter_mut().for_each(|p| *p += 0.05 * random::normal(&mut rng) as f32);
        if is_tied {
            parameters = unfold(shape, &parameters);
        }
        let size = shape.inputs * shape.cells();
        let features: Vec<f32> = (0..2 * size).map(|_| random::normal(&mut rng) as f32).collect();
        let graph = Graph::new(&shape.shapes(), &parameters, false);
        let trained =
            graph::values(graph.lattice(shape, graph.constant(features.clone(), size))).unwrap();
        let (mut forward, mut own) =
            (LatticeForward::new(shape, &parameters), vec![0.0; shape.cells()]);
        for (features, trained) in features.chunks(size).zip(trained.chunks(own.len())) {
            forward.run(features, &mut own);
            assert!(own.iter().zip(trained).all(|(a, b)| (a - b).abs() < 1e-3), "{axes:?}");
        }
    }
}

#[test]
fn the_hand_made_wideband_gradient_matches_finite_differences() {
    let array = Geometry::linear(4).unwrap();
    let channel = Uma::mixed(array, 6.0)
        .unwrap()
        .wideband(12, 120e3)
        .unwrap()
        .generate(1, Seed::new(0))
        .unwrap();
    for noise in [0.0, 0.1] {
        let Trial { noisy, target, is_target_noisy, .. } =
            View::new(channel.as_slice(), vec![1.0; 12], noise).unwrap().trial(
                3.0,
                0.7,
                Seed::new(1),
            );
        let problem = denoising::Problem {
            pilots: vec![Complex32::ONE; 12],
            noisy,
            target,
            is_target_noisy,
            shape: None,
        };
        check_gradient(
            &denoising::Example::new(problem, |_, _| Ok(qchest_wideband::directions(array)))
                .unwrap(),
        );
    }
}

fn check_gradient(example: &denoising::Example) {
    let cells = example.products().powers().len();
    let features = vec![0.5; cells];
    let judge =
        |outputs: &[f32]| example.judge((outputs, &features), Precision::FULL, true).unwrap();
    let outputs: Vec<f32> = (0..cells).map(|cell| (cell as f32).sin()).collect();
    let gradient = judge(&outputs).1;
    for turn in 1..6 {
        let direction = |cell: usize| ((turn * cell * cell) as f32).cos();
        let [below, above] = [-0.1, 0.1].map(|step| {
            judge(
                &(0..cells).map(|cell| outputs[cell] + step * direction(cell)).collect::<Vec<_>>(),
            )
            .0
        });
        let expected: f32 = (0..cells).map(|cell| gradient[cell] * direction(cell)).sum();
        let size = gradient.iter().map(|g| g * g).sum::<f32>().sqrt();
        assert!(
            (5.0 * (above - below) as f32 - expected).abs() < 0.05 * size,
            "{expected} of {size}"
        );
    }
}
