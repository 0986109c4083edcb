//! Batches of training examples.

use qchest_core::{Complex32, Result, Samples, Seed, internal::random};
use qchest_quant::{Receiver, internal::Link};
use rand::RngExt;

use crate::{Network, features::Features};

/// Where examples come from.
pub(super) enum Source<'a> {
    /// Each use of a channel draws a fresh phase, SNR and noise.
    Channels(&'a Samples),
    /// Fixed observations, each set with its receiver.
    Observations(Vec<(&'a Samples, Link)>),
}

/// Examples in units in which the channel power is one.
#[derive(Default)]
pub(super) struct Batch<'a> {
    pub(super) features: Vec<f32>,
    /// From channels: the channels, and their observations under gain control.
    pub(super) channels: Vec<Complex32>,
    pub(super) observations: Vec<Complex32>,
    pub(super) noise_variances: Vec<f64>,
    /// From observations: each one's receiver.
    pub(super) receivers: Vec<&'a Receiver>,
    /// The unitary DFT of each channel or, without channels, of each pilot's block.
    pub(super) transformed: Vec<Complex32>,
}

impl Batch<'_> {
    pub(super) fn len(&self) -> usize {
        self.noise_variances.len()
    }
}

impl Source<'_> {
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Channels(channels) => channels.len(),
            Self::Observations(sets) => sets.iter().map(|(set, _)| set.len()).sum(),
        }
    }

    pub(super) fn batch(&self, network: &Network, rows: &[usize], seed: Seed) -> Result<Batch<'_>> {
        let antennas = network.geometry.antennas();
        let width = antennas * network.pilots.count();
        let mut features = Features::new(network.architecture, network.geometry, &network.pilots);
        let unit_receiver = Receiver::new(network.pilots.clone(), 1.0, network.quantizer.clone())?;
        let mut batch =
            Batch { features: vec![0.0; rows.len() * features.len()], ..Batch::default() };
        let mut observation = vec![Complex32::ZERO; width];
        for (&row, input) in rows.iter().zip(batch.features.chunks_exact_mut(features.len())) {
            let (noise_variance, gain) = match self {
                Self::Channels(channels) => {
                    let mut rng = random::rng(seed.child(row as u64));
                    let noise = 10f64.powf(-rng.random_range(network.snr_db.clone()) / 10.0);
                    let turn = Complex32::from_polar(
                        network.power.sqrt().recip() as f32,
                        rng.random_range(0.0..std::f32::consts::TAU),
                    );
                    batch.channels.extend(
                        channels.as_slice()[row * antennas..][..antennas].iter().map(|h| h * turn),
                    );
                    let (channel, control) = (
                        &batch.channels[batch.channels.len() - antennas..],
                        (1.0 + noise).sqrt().recip(),
                    );
                    unit_receiver.observe_one(
                        channel,
                        control,
                        control * noise.sqrt(),
                        &mut rng,
                        &mut observation,
                    );
                    batch.observations.extend(&observation);
                    batch.transformed.extend(features.transform(channel));
                    (noise, 1.0)
                }
                Self::Observations(sets) => {
                    let (mut set, mut row) = (0, row);
                    while row >= sets[set].0.len() {
                        (row, set) = (row - sets[set].0.len(), set + 1);
                    }
                    let (samples, link) = &sets[set];
                    observation
                        .iter_mut()
                        .zip(&samples.as_slice()[row * width..])
                        .for_each(|(to, r)| *to = r * link.input_scale);
                    observation
                        .chunks_exact(antennas)
                        .for_each(|block| batch.transformed.extend(features.transform(block)));
                    batch.receivers.push(&link.receiver);
                    (link.receiver.noise_variance(), network.gain_control(link))
                }
            };
            features.write(&observation, gain, noise_variance as f32, input);
            batch.noise_variances.push(noise_variance);
        }
        Ok(batch)
    }
}
