//! From an observation to a network's input. Training and estimation share this code.

use qchest_core::{
    Complex32, Geometry,
    internal::{Dft, simd},
};
use qchest_quant::Pilots;

use crate::{
    Architecture, EncoderInput,
    architecture::{CONVOLUTIONS, SPECTRAL_INPUTS, TAPS},
};

/// On a line each convolution looks only upwards in frequency, so the input is turned by their joint reach
/// to centre it.
const TURN: usize = CONVOLUTIONS * (TAPS / 2);

pub(crate) struct Features<'a> {
    architecture: Architecture,
    array: Geometry,
    pilots: &'a Pilots,
    dft: Dft<f32>,
    doubled_dft: Dft<f32>,
    signal: Vec<Complex32>,
    oversampled: Vec<Complex32>,
    window: Vec<f32>,
}

impl<'a> Features<'a> {
    pub(crate) fn new(architecture: Architecture, array: Geometry, pilots: &'a Pilots) -> Self {
        let antennas = array.antennas();
        let hann = |n: usize, length: usize| match length {
            1 => 1.0,
            // With a mean square of one.
            _ => {
                (std::f32::consts::PI * (n as f32 + 0.5) / length as f32).sin().powi(2)
                    * (8.0f32 / 3.0).sqrt()
            }
        };
        let window = |n: usize| {
            hann(n / array.columns(), array.rows()) * hann(n % array.columns(), array.columns())
        };
        Self {
            architecture,
            array,
            pilots,
            dft: Dft::new(array),
            doubled_dft: Dft::new(array.doubled()),
            signal: vec![Complex32::ZERO; antennas],
            oversampled: vec![Complex32::ZERO; array.doubled().antennas()],
            window: (0..antennas).map(window).collect(),
        }
    }

    /// The numbers per observation.
    pub(crate) fn len(&self) -> usize {
        match self.architecture {
            Architecture::Vae { input: EncoderInput::Magnitudes, .. } => self.oversampled.len(),
            Architecture::Spectral => self.oversampled.len() * SPECTRAL_INPUTS,
            _ => 2 * self.signal.len() * self.pilots.count(),
        }
    }

    /// `gain` takes the observation to the units in which the quantizer's input has a power of one.
    /// `noise_variance` is relative to the channel power.
    pub(crate) fn write(
        &mut self,
        observation: &[Complex32],
        gain: f32,
        noise_variance: f32,
        out: &mut [f32],
    ) {
        let scale = gain / (self.signal.len() as f32).sqrt();
        match self.architecture {
            Architecture::Vae { input: EncoderInput::Magnitudes, .. } => {
                self.pilots.combine(observation, &mut self.signal);
                self.oversample();
                simd::run(
                    #[inline(always)]
                    || {
                        out.iter_mut()
                            .zip(&self.oversampled)
                            .for_each(|(out, x)| *out = scale * x.norm_sqr().sqrt() - 0.5)
                    },
                );
            }
            Architecture::Spectral => {
                self.spectral(observation, scale * scale, noise_variance, out)
            }
            // Bin by bin, the real and then the imaginary part, each for all pilots.
            _ => {
                let pilots = self.pilots.count();
                for (p, block) in observation.chunks_exact(self.signal.len()).enumerate() {
                    for (out, x) in out.chunks_exact_mut(2 * pilots).zip(self.transform(block)) {
                        (out[p], out[pilots + p]) = (x.re * gain, x.im * gain);
                    }
                }
            }
        }
    }

    /// Bin by bin: the periodogram's log and root, the log of the windowed one, and the SNR.
    fn spectral(
        &mut self,
        observation: &[Complex32],
        scale: f32,
        noise_variance: f32,
        out: &mut [f32],
    ) {
        let out = &mut out.as_chunks_mut::<SPECTRAL_INPUTS>().0[..self.oversampled.len()];
        let log = |power: f32| 0.5 * simd::ln(power + 0.01) + 0.5;
        self.pilots.combine(observation, &mut self.signal);
        self.oversample();
        let noise = 0.4 * noise_variance.ln() + 0.5;
        for (out, x) in out.iter_mut().zip(&self.oversampled) {
            let power = scale * x.norm_sqr();
            *out = [log(power), power.sqrt() - 0.7, 0.0, noise];
        }
        self.signal.iter_mut().zip(&self.window).for_each(|(x, w)| *x *= w);
        self.oversample();
        out.iter_mut()
            .zip(&self.oversampled)
            .for_each(|(out, x)| out[2] = log(scale * x.norm_sqr()));
        if self.array.is_linear() {
            out.rotate_right(TURN % self.oversampled.len());
        }
    }

    fn oversample(&mut self) {
        self.oversampled.fill(Complex32::ZERO);
        let rows = self.oversampled.chunks_exact_mut(self.array.doubled().columns());
        for (to, from) in rows.zip(self.signal.chunks_exact(self.array.columns())) {
            to[..from.len()].copy_from_slice(from);
        }
        self.doubled_dft.forward(&mut self.oversampled);
    }

    /// The unitary DFT of one value per antenna.
    pub(crate) fn transform(&mut self, values: &[Complex32]) -> &[Complex32] {
        let scale = (values.len() as f32).sqrt().recip();
        self.signal.iter_mut().zip(values).for_each(|(to, from)| *to = from * scale);
        self.dft.forward(&mut self.signal);
        &self.signal
    }

    /// Undoes [`transform`](Self::transform), in place.
    pub(crate) fn transform_back(&mut self, values: &mut [Complex32]) {
        let scale = (values.len() as f32).sqrt().recip();
        values.iter_mut().for_each(|x| *x *= scale);
        self.dft.inverse(values);
    }
}
