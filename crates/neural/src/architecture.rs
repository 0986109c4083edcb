//! The kinds of network, and the shapes of their layers.

use qchest_core::{Error, Geometry, Result, internal::check};

use crate::{
    lattice::Lattice,
    shape::{CHANNELS, Shape},
};

/// The spectral network's convolutions: their number and length.
pub(crate) const CONVOLUTIONS: usize = 5;
pub(crate) const TAPS: usize = 9;
pub(crate) const SPECTRAL_INPUTS: usize = 4;
/// Layers in the VAE's encoder, and in its decoder.
pub(crate) const VAE_DEPTH: usize = 4;
/// A network's log-variances are clamped to this range. It keeps the exponential finite, and saved models depend on
/// it.
pub(crate) const LOG_VARIANCE_RANGE: std::ops::Range<f32> = -12.0..10.0;

/// A kind of network.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Architecture {
    /// The paper's VAE: a four-layer encoder and decoder that give a circulant covariance.
    Vae {
        /// The latent size L.
        latent: usize,
        /// What the encoder sees.
        input: EncoderInput,
    },
    /// Circular convolutions from the oversampled periodogram to the spectrum of a Toeplitz
    /// covariance. On a panel they are residual blocks in two dimensions.
    Spectral,
    /// The paper's three-layer baseline, which maps an observation straight to an estimate.
    Dnn {
        /// The neurons in each hidden layer. The paper has 2N².
        width: usize,
    },
}

/// What the VAE's encoder sees.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EncoderInput {
    /// The magnitudes of the twice oversampled DFT, after the pilots are combined coherently.
    #[default]
    Magnitudes,
    /// The paper's: real and imaginary parts of each pilot's DFT, merged by 1 × 1 convolutions.
    Parts,
}

qchest_core::text_form!(EncoderInput, "encoder input", { Magnitudes => "magnitudes", Parts => "parts" });

impl Architecture {
    /// The VAE with the paper's latent size N/4, and the default input.
    pub fn vae(antennas: usize) -> Self {
        Self::Vae { latent: (antennas / 4).max(1), input: EncoderInput::default() }
    }

    /// The DNN with a width that trains in minutes.
    pub fn dnn() -> Self {
        Self::Dnn { width: 512 }
    }

    /// The number of weights and biases.
    pub fn parameters(self, array: Geometry, pilots: usize) -> Result<usize> {
        Ok(self.shapes(array, pilots)?.iter().map(|shape| shape.parameters()).sum())
    }

    /// The layers of a spectral network on a panel.
    pub(crate) fn lattice(self, array: Geometry) -> Option<Lattice> {
        (self == Self::Spectral && !array.is_linear())
            .then(|| Lattice::of_panel(array, SPECTRAL_INPUTS))
    }

    /// The layers, in the order of their parameters.
    ///
    /// - VAE: the 1 × 1 convolutions if there are any, the encoder, the decoder.
    /// - Spectral: the convolutions, with inputs ordered by tap and then channel; then for each
    ///   inner convolution the map from its input's mean over frequency to its output. On a panel, those
    ///   of its lattice.
    pub(crate) fn shapes(self, array: Geometry, pilots: usize) -> Result<Vec<Shape>> {
        check::count("number of pilots", pilots, qchest_core::limits::MAX_PILOTS)?;
        let antennas = array.antennas();
        let shape = |inputs, outputs| Shape { inputs, outputs };
        Ok(match self {
            Self::Vae { latent, input } => {
                check::count("latent size", latent, antennas)?;
                let (merging, seen) = match input {
                    EncoderInput::Magnitudes => (0, array.doubled().antennas()),
                    EncoderInput::Parts => (pilots / 2, 2 * antennas),
                };
                [
                    taper(pilots, 1, merging),
                    taper(seen, 2 * latent, VAE_DEPTH),
                    taper(latent, antennas, VAE_DEPTH),
                ]
                .concat()
            }
            Self::Spectral if let Some(lattice) = self.lattice(array) => lattice.shapes(),
            Self::Spectral => {
                if antennas < TAPS / 2 {
                    return Err(Error::Unsupported(format!(
                        "the spectral network needs at least {} antennas; \
                         use the VAE or a Toeplitz mixture",
                        TAPS / 2
                    )));
                }
                let inner = |inputs| vec![shape(inputs, CHANNELS); CONVOLUTIONS - 2];
                let (first, last) =
                    (shape(TAPS * SPECTRAL_INPUTS, CHANNELS), shape(TAPS * CHANNELS, 1));
                [vec![first], inner(TAPS * CHANNELS), vec![last], inner(CHANNELS)].concat()
            }
            Self::Dnn { width } => {
                check::count("width", width, 1 << 15)?;
                vec![
                    shape(2 * antennas * pilots, width),
                    shape(width, width),
                    shape(width, 2 * antennas),
                ]
            }
        })
    }
}

/// `count` layers whose widths step linearly.
fn taper(from: usize, to: usize, count: usize) -> Vec<Shape> {
    let width = |i: usize| (from * (count - i) + to * i) / count;
    (0..count).map(|i| Shape { inputs: width(i), outputs: width(i + 1) }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameter_counts_match_table_one() {
        let array = Geometry::linear(64).unwrap();
        for input in [EncoderInput::Parts, EncoderInput::Magnitudes] {
            assert_eq!(Architecture::Vae { latent: 16, input }.parameters(array, 1), Ok(35_336));
        }
        let n: usize = 64;
        let table = 4 * n.pow(4) + (4 * 4 + 4) * n.pow(3) + 4 * n * n + 2 * n;
        assert_eq!(Architecture::Dnn { width: 2 * n * n }.parameters(array, 4), Ok(table));
    }
}
