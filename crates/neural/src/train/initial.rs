//! The parameters that training starts from. They come from our own generator, as burn's is global.

use qchest_core::{Seed, internal::random};

use crate::{
    Architecture,
    architecture::{CONVOLUTIONS, TAPS, VAE_DEPTH},
    shape::{CHANNELS, Shape},
};

pub(super) fn parameters(architecture: Architecture, shapes: &[Shape], seed: Seed) -> Vec<f32> {
    let mut rng = random::rng(seed.named("weights"));
    let mut all = Vec::new();
    for (i, shape) in shapes.iter().enumerate() {
        let from_end = shapes.len() - i;
        // He's variance, scaled by `spread`, around `centre(input, output)`.
        let (spread, bias, centre): (f64, f32, &dyn Fn(usize, usize) -> f32) = match architecture {
            // The 1 × 1 convolutions start as averages. They have so few units that a dead one
            // would end training, so the first is biased to be active and the last takes that away.
            Architecture::Vae { .. } if from_end > 2 * VAE_DEPTH => {
                let bias = 2.0 * (f32::from(i == 0) - f32::from(from_end == 2 * VAE_DEPTH + 1));
                (0.05, bias, &|_, _| (shape.inputs as f32).recip())
            }
            Architecture::Vae { .. } if from_end % VAE_DEPTH == 1 => (0.3, 0.0, &|_, _| 0.0),
            // The inner convolutions start near the identity, like residual blocks.
            Architecture::Spectral if (1..CONVOLUTIONS - 1).contains(&i) => {
                (0.4, 0.0, &|input, output| f32::from(input == TAPS / 2 * CHANNELS + output))
            }
            Architecture::Spectral if i > 0 => (0.1, 0.0, &|_, _| 0.0),
            Architecture::Dnn { .. } => (if from_end == 1 { 0.1 } else { 0.5 }, 0.0, &|_, _| 0.0),
            _ => (1.0, 0.0, &|_, _| 0.0),
        };
        let deviation = spread * (2.0 / shape.inputs as f64).sqrt();
        let weight = |at: usize| {
            centre(at / shape.outputs, at % shape.outputs)
                + (deviation * random::normal(&mut rng)) as f32
        };
        all.extend((0..shape.inputs * shape.outputs).map(weight));
        all.extend(std::iter::repeat_n(bias, shape.outputs));
    }
    all
}
