//! Batches of training examples.

use qchest_core::{Complex32, Result, Seed, internal::random};
use qchest_quant::Receiver;
use rand::RngExt;

use super::source::Buffer;
use crate::{Network, features::Features};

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

impl<'a> Buffer<'a> {
    /// The examples at these places in the buffer. Each use of a channel draws a fresh phase, SNR
    /// and noise.
    pub(super) fn batch(&self, network: &Network, rows: &[usize], seed: Seed) -> Result<Batch<'a>> {
        let antennas = network.geometry.antennas();
        let width = antennas * network.pilots.count();
        let mut features = Features::new(network.architecture, network.geometry, &network.pilots);
        let unit_receiver = Receiver::new(network.pilots.clone(), 1.0, network.quantizer.clone())?;
        let mut batch =
            Batch { features: vec![0.0; rows.len() * features.len()], ..Batch::default() };
        let mut observation = vec![Complex32::ZERO; width];
        for (&row, input) in rows.iter().zip(batch.features.chunks_exact_mut(features.len())) {
            let (index, link) = self.origins[row];
            let (noise_variance, gain) = match link {
                None => {
                    let mut rng = random::rng(seed.child(index as u64));
                    let noise = 10f64.powf(-rng.random_range(network.snr_db.clone()) / 10.0);
                    let turn = Complex32::from_polar(
                        network.power.sqrt().recip() as f32,
                        rng.random_range(0.0..std::f32::consts::TAU),
                    );
                    batch
                        .channels
                        .extend(self.values[row * antennas..][..antennas].iter().map(|h| h * turn));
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
                Some(link) => {
                    observation
                        .iter_mut()
                        .zip(&self.values[row * width..])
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
