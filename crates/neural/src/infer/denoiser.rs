//! A network as a denoiser: it names a spectrum for each row, and that gives a Wiener filter.

use qchest_core::{
    Complex32, Complex64, Denoiser, DenoiserKernel, Error, Geometry, Result,
    internal::{Buffer, Dft, check, narrow, widen},
};
use qchest_quant::{Bits, internal::Stationary};

use super::{
    forward::{BATCH, Forward, Weights},
    spectrum_of,
};
use crate::{Architecture, Network, features::Features};

impl Network {
    /// A VAE or a spectral network as a denoiser. It must have been trained with one pilot and no
    /// quantizer, and is best at the SNRs of its training.
    pub fn denoiser(&self) -> Result<impl Denoiser + use<>> {
        if matches!(self.architecture, Architecture::Dnn { .. }) {
            let reason = "the DNN yields no error variance, so it cannot denoise; use a mixture, a VAE or the spectral network";
            return Err(Error::Unsupported(reason.into()));
        }
        if self.quantizer.bits() != Bits::INFINITE || self.pilots.count() != 1 {
            let reason = "for several users a network must denoise white noise; train it with one pilot and bits=inf, or use a mixture";
            return Err(Error::Unsupported(reason.into()));
        }
        Ok(NetworkDenoiser { network: self.clone(), weights: Weights::new(self)? })
    }
}

struct NetworkDenoiser {
    network: Network,
    weights: Weights,
}

impl Denoiser for NetworkDenoiser {
    fn antennas(&self) -> usize {
        self.network.geometry.antennas()
    }

    fn power(&self) -> f64 {
        self.network.power
    }

    fn kernel(&self) -> Box<dyn DenoiserKernel + '_> {
        let Network { architecture, geometry, ref pilots, .. } = self.network;
        let features = Features::new(architecture, geometry, pilots);
        let is_toeplitz = architecture == Architecture::Spectral;
        let grid = if is_toeplitz { geometry.doubled() } else { geometry };
        Box::new(NetworkKernel {
            network: &self.network,
            observation: vec![Complex32::ZERO; geometry.antennas()],
            inputs: Buffer::zeros(BATCH * features.len()),
            forward: Forward::new(&self.weights, features.len()),
            features,
            filter: Wiener {
                array: geometry,
                grid,
                dft: Dft::new(grid),
                inverse: is_toeplitz.then(|| Stationary::new(geometry)),
                spectrum: vec![0.0; grid.antennas()],
                work: vec![Complex64::ZERO; grid.antennas()],
            },
        })
    }
}

struct NetworkKernel<'a> {
    network: &'a Network,
    features: Features<'a>,
    observation: Vec<Complex32>,
    inputs: Buffer,
    forward: Forward<'a>,
    filter: Wiener,
}

impl DenoiserKernel for NetworkKernel<'_> {
    fn run(
        &mut self,
        noisy: &[Complex32],
        noise: &[f32],
        means: &mut [Complex32],
        variances: &mut [f32],
    ) -> Result<()> {
        let (antennas, features) = (self.observation.len(), self.features.len());
        let pilot = narrow(self.network.pilots.symbols()[0]);
        for first in (0..noise.len()).step_by(BATCH) {
            let rows = first..noise.len().min(first + BATCH);
            let inputs = &mut self.inputs[..rows.len() * features];
            for (t, input) in rows.clone().zip(inputs.chunks_exact_mut(features)) {
                // The row as the network's own receiver would have seen it.
                let row = &noisy[t * antennas..][..antennas];
                self.observation.iter_mut().zip(row).for_each(|(r, x)| *r = pilot * x);
                let noise = noise[t] * pilot.norm_sqr();
                let told = self.network.told_noise(noise.into());
                self.features.write(&self.observation, (1.0 + noise).sqrt().recip(), told, input);
            }
            let (outputs, stride) = self.forward.run(inputs);
            for (t, output) in rows.zip(outputs.chunks(stride)) {
                spectrum_of(output, &mut self.filter.spectrum);
                let own = t * antennas..(t + 1) * antennas;
                variances[t] =
                    self.filter.apply(&noisy[own.clone()], noise[t].into(), &mut means[own])?;
            }
        }
        Ok(())
    }
}

/// m = x − v·(C + vI)⁻¹x, for the stationary C with this spectrum.
struct Wiener {
    array: Geometry,
    /// That of the spectrum.
    grid: Geometry,
    dft: Dft<f64>,
    /// Without it, C is circulant.
    inverse: Option<Stationary>,
    spectrum: Vec<f64>,
    work: Vec<Complex64>,
}

impl Wiener {
    /// Returns the error variance.
    fn apply(&mut self, x: &[Complex32], noise: f64, mean: &mut [Complex32]) -> Result<f32> {
        let Self { array, grid, dft, inverse, spectrum, work } = self;
        let place = |n: usize| array.lag(*grid, n, 0);
        if let Some(inverse) = inverse {
            dft.lags_of(spectrum, work);
            work[0] += noise;
            if !inverse.factor(work) {
                return Err(check::overflow());
            }
        }
        work.fill(Complex64::ZERO);
        x.iter().enumerate().for_each(|(n, &x)| work[place(n)] = widen(x));
        dft.forward(work);
        let inverse_trace = match inverse {
            Some(inverse) => {
                inverse.solve(work);
                inverse.inverse_trace()
            }
            None => {
                work.iter_mut().zip(&*spectrum).for_each(|(z, power)| *z /= power + noise);
                spectrum.iter().map(|power| (power + noise).recip()).sum()
            }
        };
        dft.inverse(work);
        let scale = noise / work.len() as f64;
        for (n, (mean, &x)) in mean.iter_mut().zip(x).enumerate() {
            *mean = narrow(widen(x) - work[place(n)] * scale);
        }
        Ok((noise * (1.0 - noise * inverse_trace / x.len() as f64)).max(0.0) as f32)
    }
}
