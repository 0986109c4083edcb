//! The prepared estimator of a network.

mod convolution;
mod denoiser;
mod forward;
pub(crate) mod lattice;
mod layer;

use forward::{BATCH, Forward, Weights};
use qchest_core::{
    Complex32, Complex64, Error, Estimator, Geometry, Kernel, Result,
    internal::{Buffer, Dft, simd},
};
use qchest_quant::{
    EstimatorConfig, Method, Prepared, Receiver,
    internal::{AdaptiveInference, Link},
};

use crate::{Architecture, Network, architecture::LOG_VARIANCE_RANGE, features::Features};

impl Network {
    /// Prepares the estimator for `receiver`, which must have the trained pilots and quantizer.
    pub fn prepare(&self, receiver: &Receiver, config: EstimatorConfig) -> Result<Prepared> {
        self.check_receiver(receiver)?;
        let rehearsal = self.probes.rehearsal(self.power, receiver)?;
        let build = |config| NetworkEstimator::new(self, receiver, config);
        Prepared::rehearsed((receiver, config), rehearsal.as_ref(), None, build)?
            .joined(|ep_share| Ok(NetworkEstimator { ep_share, ..build(config)? }))
    }

    /// A noise variance relative to the channel power, kept within the trained range.
    fn told_noise(&self, noise: f64) -> f32 {
        let snr_db = (-10.0 * noise.log10()).clamp(*self.snr_db.start(), *self.snr_db.end());
        10f64.powf(-snr_db / 10.0) as f32
    }
}

/// A network prepared for one receiver. The VAE and the spectral network predict a covariance for
/// each observation and estimate under it; the DNN's output is the estimate.
struct NetworkEstimator {
    link: Link,
    architecture: Architecture,
    geometry: Geometry,
    weights: Weights,
    /// Takes an observation from the link's units to those of training.
    gain: f32,
    /// The noise variance that the network is told.
    told_noise: f32,
    /// The share of EP's correction that is applied, so that one pass of the network serves both methods.
    ep_share: f32,
}

impl NetworkEstimator {
    fn new(network: &Network, receiver: &Receiver, config: EstimatorConfig) -> Result<Self> {
        let Network { architecture, geometry, .. } = *network;
        if matches!(architecture, Architecture::Dnn { .. }) && config.method == Method::Ep {
            return Err(Error::Unsupported(
                "the DNN yields no covariance for EP to work on; use the Bussgang method".into(),
            ));
        }
        let link = Link::new(receiver, network.power, config)?;
        AdaptiveInference::check_memory(&link, geometry, architecture == Architecture::Spectral)?;
        let noise = link.receiver.noise_variance();
        let gain = network.gain_control(&link);
        Ok(Self {
            link,
            architecture,
            geometry,
            weights: Weights::new(network)?,
            gain,
            told_noise: network.told_noise(noise),
            ep_share: 1.0,
        })
    }
}

/// The network's outputs for rows of features, for comparison with burn's.
#[cfg(all(test, feature = "train"))]
pub(crate) fn plain_forward(
    network: &Network,
    features: &[f32],
    rows: usize,
    outputs: usize,
) -> Vec<f32> {
    let weights = Weights::new(network).unwrap();
    let mut forward = Forward::new(&weights, features.len() / rows);
    let (values, stride) = forward.run(&mut features.to_vec());
    values.chunks(stride).take(rows).flat_map(|row| &row[..outputs]).copied().collect()
}

impl Estimator for NetworkEstimator {
    fn antennas(&self) -> usize {
        self.geometry.antennas()
    }

    fn observation_len(&self) -> usize {
        self.antennas() * self.link.pilots()
    }

    fn reports_variance(&self) -> bool {
        !matches!(self.architecture, Architecture::Dnn { .. })
    }

    fn kernel(&self) -> Box<dyn Kernel + '_> {
        let features = Features::new(self.architecture, self.geometry, self.link.receiver.pilots());
        let grid = if self.architecture == Architecture::Spectral {
            self.geometry.doubled()
        } else {
            self.geometry
        };
        let kernel = NetworkKernel {
            estimator: self,
            inputs: Buffer::zeros(BATCH * features.len()),
            forward: Forward::new(&self.weights, features.len()),
            features,
            inference: AdaptiveInference::new(&self.link, self.geometry)
                .with_ep_share(self.ep_share),
            dft: Dft::new(grid),
            spectrum: vec![0.0; grid.antennas()],
            lags: vec![Complex64::ZERO; grid.antennas()],
        };
        self.link.in_user_units(self.antennas(), kernel)
    }
}

struct NetworkKernel<'a> {
    estimator: &'a NetworkEstimator,
    features: Features<'a>,
    inputs: Buffer,
    forward: Forward<'a>,
    inference: AdaptiveInference<'a>,
    dft: Dft<f64>,
    spectrum: Vec<f64>,
    lags: Vec<Complex64>,
}

impl Kernel for NetworkKernel<'_> {
    fn run(
        &mut self,
        observations: &[Complex32],
        estimates: &mut [Complex32],
        variances: Option<&mut [f32]>,
    ) -> Result<()> {
        let estimator = self.estimator;
        let (antennas, width, features) =
            (estimator.antennas(), estimator.observation_len(), self.features.len());
        let mut variances = variances.unwrap_or_default().iter_mut();
        for (observations, estimates) in
            observations.chunks(BATCH * width).zip(estimates.chunks_mut(BATCH * antennas))
        {
            let inputs = &mut self.inputs[..observations.len() / width * features];
            for (r, input) in
                observations.chunks_exact(width).zip(inputs.chunks_exact_mut(features))
            {
                self.features.write(r, estimator.gain, estimator.told_noise, input);
            }
            let (outputs, stride) = self.forward.run(inputs);
            let rows = observations.chunks_exact(width).zip(estimates.chunks_exact_mut(antennas));
            for ((r, h), output) in rows.zip(outputs.chunks(stride)) {
                if let Architecture::Dnn { .. } = estimator.architecture {
                    h.copy_from_slice(bytemuck::cast_slice(&output[..2 * antennas]));
                    self.features.transform_back(h);
                    continue;
                }
                spectrum_of(output, &mut self.spectrum);
                if estimator.architecture == Architecture::Spectral {
                    self.dft.lags_of(&self.spectrum, &mut self.lags);
                    let white = self.spectrum.iter().copied().fold(f64::INFINITY, f64::min);
                    self.inference.toeplitz((&self.lags, white), r, h, variances.next())?;
                } else {
                    self.inference.circulant(&self.spectrum, r, h, variances.next());
                }
            }
        }
        Ok(())
    }
}

/// The powers that a network's log-variances stand for.
pub(crate) fn spectrum_of(log_variances: &[f32], spectrum: &mut [f64]) {
    simd::run(
        #[inline(always)]
        || {
            for (power, log) in spectrum.iter_mut().zip(log_variances) {
                *power =
                    simd::exp(log.clamp(LOG_VARIANCE_RANGE.start, LOG_VARIANCE_RANGE.end)).into();
            }
        },
    );
}
