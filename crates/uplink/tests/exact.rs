//! The loop against estimators that are exact, on small problems.

use qchest_core::{
    Complex32, Complex64, Matrix, Samples, Seed,
    internal::{linalg, narrow, random, widen},
};
use qchest_quant::{Bits, EstimatorConfig, Gaussian, Method, Pilots, Receiver};
use qchest_uplink::{Conditions, PilotMatrix, Uplink, UplinkEstimator, UserPrior};

const ALIKE: fn() -> Conditions<'static> = Conditions::default;

fn white(rows: usize, width: usize, seed: u64) -> Samples {
    let mut rng = random::rng(Seed::new(seed));
    Samples::new(
        (0..rows * width).map(|_| narrow(random::complex_normal(&mut rng))).collect(),
        width,
    )
    .unwrap()
}

fn white_prior(antennas: usize) -> [UserPrior; 1] {
    [UserPrior::gaussian(&Gaussian::new(linalg::zeros(antennas, antennas).shifted(1.0)).unwrap())
        .unwrap()]
}

fn whole_loop() -> EstimatorConfig {
    EstimatorConfig::default().with_method(Method::Ep)
}

fn error_db(truth: &[Complex32], guess: &[Complex32]) -> f32 {
    let total: f32 = truth.iter().zip(guess).map(|(a, b)| (a - b).norm_sqr()).sum();
    10.0 * (total / truth.len() as f32).log10()
}

fn run(estimator: &UplinkEstimator, observations: &Samples) -> Vec<Complex32> {
    estimator.estimate(&observations.view(), ALIKE(), &()).unwrap().channels.into_vec()
}

/// Under a white prior each antenna is a problem of its own. Its conditional mean given the cells is
/// the mean of all simulated channels that fall in the same ones.
#[test]
fn the_loop_is_near_the_exact_conditional_mean() {
    let symbols = [(1.0, 0.0), (1.0, 0.3), (1.0, 0.4), (1.0, 2.9), (1.0, 0.8), (0.7, -1.0)];
    let overlapping =
        Matrix::new(3, 2, symbols.map(|(r, angle)| Complex64::from_polar(r, angle)).into());
    for (bits, pilots) in [(1, PilotMatrix::new(overlapping.unwrap())), (2, PilotMatrix::dft(2, 2))]
    {
        let uplink = Uplink::at_snr(Bits::new(bits).unwrap(), 10.0, pilots.unwrap(), 1.0).unwrap();
        let many = white(400_000, 2, 0);
        let key = |r: &mut dyn Iterator<Item = &Complex32>| {
            r.map(|r| (r.re.to_bits(), r.im.to_bits())).collect::<Vec<_>>()
        };
        let mut cells = std::collections::HashMap::<_, ([Complex64; 2], f64)>::new();
        for (h, r) in
            many.rows().zip(uplink.observe(&many.view(), ALIKE(), 0, Seed::new(1)).unwrap().rows())
        {
            let (sums, count) = cells.entry(key(&mut r.iter())).or_default();
            sums.iter_mut().zip(h).for_each(|(sum, &h)| *sum += widen(h));
            *count += 1.0;
        }

        let channels = white(500, 2 * 16, 2);
        let observations = uplink.observe(&channels.view(), ALIKE(), 0, Seed::new(3)).unwrap();
        let mut exact = Vec::new();
        for r in observations.rows() {
            for (user, antenna) in (0..32).map(|at| (at / 16, at % 16)) {
                let (sums, count) = cells[&key(&mut r.iter().skip(antenna).step_by(16))];
                exact.push(narrow(sums[user] / count));
            }
        }
        let found =
            run(&uplink.prepare(&white_prior(16), whole_loop(), ALIKE()).unwrap(), &observations);
        let [ours, best] = [&found, &exact].map(|guess| error_db(channels.as_slice(), guess));
        assert!((ours - best).abs() < 0.05, "{bits} bit(s): {ours} against {best}");
        assert!(error_db(&exact, &found) < best - 18.0);
    }
}

/// Nguyen et al. report these gains for their network FBM-CENet, with 4 users and 20 pilots at 10 dB.
#[test]
fn on_white_channels_the_loop_gains_as_much_as_a_trained_network() {
    let dft = PilotMatrix::dft(20, 5).unwrap();
    let pilots = PilotMatrix::new(Matrix::from_fn(20, 4, |p, u| dft.matrix()[(p, u + 1)])).unwrap();
    let channels = white(1500, 4 * 32, 4);
    for (bits, published) in [(1, 1.0), (2, 1.9), (3, 1.1)] {
        let uplink = Uplink::at_snr(Bits::new(bits).unwrap(), 10.0, pilots.clone(), 1.0).unwrap();
        let observations = uplink.observe(&channels.view(), ALIKE(), 0, Seed::new(5)).unwrap();
        let linear = uplink.linear(&white_prior(32), EstimatorConfig::default(), ALIKE()).unwrap();
        let whole = uplink.prepare(&white_prior(32), whole_loop(), ALIKE()).unwrap();
        let [before, after] =
            [&linear, &whole].map(|e| error_db(channels.as_slice(), &run(e, &observations)));
        // The published figures are rounded to 0.1 dB.
        assert!(before - after >= published - 0.05, "{bits} bit(s): {before} to {after}");
        let reported = linear.estimate(&observations.view(), ALIKE(), &()).unwrap().variances;
        let reported = reported[..4].iter().sum::<f32>() / 4.0;
        assert!((10.0 * reported.log10() - before).abs() < 0.1);
    }
}

#[test]
fn without_a_quantizer_overlapping_users_get_the_joint_linear_estimate() {
    let sector = |angle: f64| {
        let lag = |i: usize, j: usize| i as f64 - j as f64;
        let covariance = Matrix::from_fn(12, 12, |i, j| {
            Complex64::from_polar(0.8f64.powf(lag(i, j).abs()), angle * lag(i, j))
        });
        UserPrior::gaussian(&Gaussian::new(covariance.scaled(1.0 + angle.abs())).unwrap()).unwrap()
    };
    let priors = [sector(0.0), sector(2.0), sector(-2.0)];
    let pilots =
        Matrix::new(2, 3, white(1, 6, 6).as_slice().iter().copied().map(widen).collect()).unwrap();
    let uplink =
        Uplink::at_snr(Bits::INFINITE, 5.0, PilotMatrix::new(pilots).unwrap(), 1.0).unwrap();
    let observations = white(30, 24, 7);
    let dense =
        run(&uplink.linear(&priors, EstimatorConfig::default(), ALIKE()).unwrap(), &observations);
    let found = run(
        &uplink.prepare(&priors, whole_loop().with_skip_below(0.0), ALIKE()).unwrap(),
        &observations,
    );
    assert!(error_db(&dense, &found) < -50.0, "{}", error_db(&dense, &found));
}

#[test]
fn one_user_is_observed_as_by_a_receiver_and_least_squares_undoes_any_pilots() {
    let (bits, channels, symbols) =
        (Bits::new(2).unwrap(), white(40, 3 * 5, 8), Pilots::paper(3).unwrap());
    let column = PilotMatrix::new(Matrix::new(3, 1, symbols.symbols().into()).unwrap()).unwrap();
    let ours = Uplink::at_snr(bits, 3.0, column, 1.0).unwrap().observe(
        &channels.view(),
        ALIKE(),
        0,
        Seed::new(9),
    );
    assert_eq!(
        ours.unwrap(),
        Receiver::at_snr(bits, 3.0, symbols, 1.0)
            .unwrap()
            .observe(&channels, Seed::new(9))
            .unwrap()
    );

    let pilots =
        Matrix::new(4, 3, white(1, 12, 10).as_slice().iter().copied().map(widen).collect())
            .unwrap();
    let uplink =
        Uplink::at_snr(Bits::INFINITE, 100.0, PilotMatrix::new(pilots).unwrap(), 1.0).unwrap();
    let powers: Vec<f32> = (0..120).map(|at| (at % 7) as f32 * 3.0 - 9.0).collect();
    let conditions = Conditions::new(None, Some(&powers));
    let observations = uplink.observe(&channels.view(), conditions, 0, Seed::new(9)).unwrap();
    let found =
        uplink.least_squares(5).unwrap().estimate(&observations.view(), conditions, &()).unwrap();
    assert!(error_db(channels.as_slice(), found.channels.as_slice()) < -80.0);
}

#[test]
fn rows_with_gains_of_their_own_get_their_labels_back() {
    let uplink =
        Uplink::at_snr(Bits::new(2).unwrap(), 0.0, PilotMatrix::dft(1, 1).unwrap(), 1.0).unwrap();
    // With two antennas, many rows have only inner or only outer labels.
    let labels = uplink.observe(&white(500, 2, 11).view(), ALIKE(), 0, Seed::new(12)).unwrap();
    let stored =
        labels.as_slice().iter().enumerate().map(|(at, r)| r * (70.0 + (at / 2 % 50) as f32));
    let found =
        uplink.common_labels(&Samples::new(stored.collect(), 2).unwrap().view(), ALIKE()).unwrap();
    assert!(error_db(labels.as_slice(), found.as_slice()) < -100.0);
    assert!(uplink.common_labels(&white(5, 2, 13).view(), ALIKE()).is_err());
}
