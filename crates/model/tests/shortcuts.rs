//! What the filter's shortcuts cost under the built-in model.

use std::sync::Arc;

use qchest_channel::{ChannelModel, Uma};
use qchest_core::{
    Complex32, Complex64, Geometry, Samples, Seed,
    internal::{narrow, random},
};
use qchest_neural::BuiltIn;
use qchest_quant::{Bits, EstimatorConfig};
use qchest_slot::internal::{GridEstimator, GridPriors};
use qchest_uplink::{Conditions, PilotGrid, Uplink};
use qchest_wideband::{Array, Transform};

const SUBCARRIERS: usize = 72;
const ANTENNAS: usize = 8;
const NOISE: f64 = 0.1;

/// A gain that wanders along the band gives every path a long, faint tail.
#[test]
fn they_cost_under_a_tenth_of_a_db_under_ripple() {
    let cell = Uma::mixed(Geometry::linear(ANTENNAS).unwrap(), Uma::DEFAULT_CARRIER_GHZ).unwrap();
    let channels = cell.wideband(SUBCARRIERS, 120e3).unwrap().generate(100, Seed::new(0)).unwrap();
    let pilots = vec![Complex32::ONE; 2 * SUBCARRIERS];
    let grid = PilotGrid::new([1, 2, SUBCARRIERS], pilots).unwrap();
    let uplink =
        Uplink::at_snr(Bits::INFINITE, -10.0 * NOISE.log10(), grid.mean_powers().unwrap(), 1.0)
            .unwrap();
    let built_in = Arc::new(BuiltIn::new(Array::Unknown(ANTENNAS)).unwrap());
    let priors = GridPriors { general: Some(built_in), ..GridPriors::default() };

    let error = |config: EstimatorConfig| {
        let estimator =
            GridEstimator::new(&uplink, &grid, priors.clone(), (ANTENNAS, 1.0), config).unwrap();
        let (mut rng, mut error) = (random::rng(Seed::new(1)), 0.0);
        for channel in channels.rows() {
            let (mut channel, mut log_gain) = (channel.to_vec(), Complex64::ZERO);
            for antennas in channel.chunks_exact_mut(ANTENNAS) {
                log_gain += 0.04 * random::complex_normal(&mut rng);
                antennas.iter_mut().for_each(|h| *h *= narrow(log_gain.exp()));
            }
            let noisy = |h: &Complex32| h + narrow(random::complex_normal(&mut rng) * NOISE.sqrt());
            let mut slot = Vec::from_iter(channel.iter().chain(&channel).map(noisy));
            slot.chunks_mut(channel.len()).for_each(|own| Transform::new(SUBCARRIERS).to_time(own));
            let slot = Samples::new(slot, 2 * channel.len()).unwrap();
            let found = estimator.estimate(&slot.view(), Conditions::default(), &()).unwrap();
            error += found
                .channels
                .as_slice()
                .iter()
                .zip(&channel)
                .map(|(a, b)| (a - b).norm_sqr())
                .sum::<f32>();
        }
        error
    };
    let usual = EstimatorConfig::default();
    let cost = 10.0 * (error(usual) / error(usual.with_skip_below(0.0))).log10();
    assert!(cost != 0.0 && cost < 0.1, "{cost}");
}
