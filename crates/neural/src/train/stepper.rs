//! burn's Adam, with adaptive gradient clipping.

use burn::{
    optim::{AdamConfig, AdamState, AdaptiveMomentumState, Optimizer},
    tensor::{Tensor, TensorData},
};
use qchest_core::{Result, internal::simd};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::graph::{device, values};

/// A gradient is cut to this many times the recent mean length. Usual batches stay below it.
const MOST_GRADIENT_RATIO: f32 = 3.0;
/// Adam treats each parameter alone, so threads take this many at a time.
const PART: usize = 1 << 14;

#[derive(Default)]
pub(super) struct Stepper {
    /// One for each part of the parameters.
    states: Vec<Option<AdamState<1>>>,
    length: Option<f32>,
}

/// A stepper as plain numbers.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Memory {
    /// Each part's number of steps, and its two moments.
    parts: Vec<(usize, [Vec<f32>; 2])>,
    length: Option<f32>,
}

fn tensor(values: Vec<f32>) -> Tensor<1> {
    let len = values.len();
    Tensor::from_data(TensorData::new(values, [len]), &device())
}

impl Stepper {
    pub(super) fn new(Memory { parts, length }: Memory) -> Self {
        let state = |(time, [first, second]): (usize, [Vec<f32>; 2])| {
            Some(AdamState::new(AdaptiveMomentumState::new(time, tensor(first), tensor(second))))
        };
        Self { states: parts.into_iter().map(state).collect(), length }
    }

    pub(super) fn memory(&self) -> Result<Memory> {
        let part = |AdamState { momentum }: &AdamState<1>| {
            Ok((
                momentum.time,
                [values(momentum.moment_1.clone())?, values(momentum.moment_2.clone())?],
            ))
        };
        Ok(Memory {
            parts: self.states.iter().flatten().map(part).collect::<Result<_>>()?,
            length: self.length,
        })
    }

    pub(super) fn step(
        &mut self,
        parameters: &mut [f32],
        gradient: &[f32],
        rate: f64,
    ) -> Result<()> {
        let length = simd::dot(gradient, gradient).sqrt().max(1e-20);
        let usual = self.length.unwrap_or(length);
        let allowed = length.min(MOST_GRADIENT_RATIO * usual);
        self.length = Some(0.95 * usual + 0.05 * allowed);
        let adam = AdamConfig::new().with_epsilon(1e-8).build();
        let size = parameters.len().div_ceil(parameters.len().div_ceil(PART).next_multiple_of(2));
        self.states.resize_with(parameters.len().div_ceil(size), || None);
        let parts = parameters.par_chunks_mut(size).zip(gradient.par_chunks(size));
        parts.zip(&mut self.states).try_for_each(|((parameters, gradient), state)| {
            // A dead unit's momentum would decay into subnormal numbers, which are slow.
            let clipped = gradient.iter().map(|g| g * (allowed / length) + 1e-15).collect();
            let (updated, next) =
                adam.step(rate, tensor(parameters.to_vec()), tensor(clipped), state.take());
            parameters.copy_from_slice(&values(updated)?);
            *state = next;
            Ok(())
        })
    }
}
