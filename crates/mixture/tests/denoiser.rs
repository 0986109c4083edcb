//! The denoisers against the plain formulas.

use qchest_channel::{ChannelModel, ThreeGpp};
use qchest_core::{
    Complex64, Denoiser, Geometry, Matrix, Samples, Seed,
    internal::{
        linalg::{self, Cholesky},
        narrow, random, widen,
    },
};
use qchest_mixture::{Mixture, MixtureTrainer, Structure};
use qchest_quant::EstimatorConfig;

/// The posterior mean and variance, with a factorisation for each term.
fn plain(mixture: &Mixture, x: &[Complex64], noise: f64) -> (Vec<Complex64>, f64) {
    let size = x.len();
    let column = Matrix::new(size, 1, x.into()).unwrap();
    let mut terms = Vec::new();
    for (weight, covariance) in mixture.weights().iter().zip(mixture.covariances()) {
        for (gain, chance) in mixture.power_levels() {
            let covariance = covariance.clone().scaled(gain);
            let factor = Cholesky::new(&covariance.clone().shifted(noise)).unwrap();
            let solved = factor.solve(&column);
            let log =
                (weight * chance).ln() - factor.log_determinant() - linalg::inner(&solved, &column);
            terms.push((
                log,
                linalg::product(&covariance, &solved),
                noise * factor.solve(&covariance).trace(),
            ));
        }
    }
    let top = terms.iter().fold(f64::MIN, |top, term| top.max(term.0));
    let total: f64 = terms.iter().map(|term| (term.0 - top).exp()).sum();
    let weight = |log: f64| (log - top).exp() / total;
    let mut mean = linalg::zeros(size, 1);
    terms.iter().for_each(|(log, own, _)| linalg::add_scaled(&mut mean, weight(*log), own));
    let spread = |(log, own, error): &(f64, Matrix, f64)| {
        let gap = own.as_slice().iter().zip(mean.as_slice()).map(|(a, b)| (a - b).norm_sqr());
        weight(*log) * (error + gap.sum::<f64>())
    };
    (mean.as_slice().into(), terms.iter().map(spread).sum::<f64>() / size as f64)
}

/// The denoiser's largest departures from the plain form: of the mean, as a share of the posterior
/// variance, and of that variance.
fn departures(mixture: &Mixture, denoiser: &dyn Denoiser) -> (f64, f64) {
    let (channels, _) = mixture.sample(50, Seed::new(1)).unwrap();
    let noise: Vec<f64> =
        (0..50).map(|t| mixture.power() * 10f64.powf(2.0 - 0.16 * f64::from(t))).collect();
    let mut rng = random::rng(Seed::new(2));
    let mut values = Vec::new();
    for (row, noise) in channels.rows().zip(&noise) {
        values.extend(
            row.iter().map(|&h| h + narrow(random::complex_normal(&mut rng) * noise.sqrt())),
        );
    }
    let noisy = Samples::new(values, channels.width()).unwrap();
    let found = denoiser.denoise(&noisy, &noise).unwrap();
    let (mut of_mean, mut of_variance) = (0.0f64, 0.0f64);
    for (t, (x, estimate)) in noisy.rows().zip(found.channels.rows()).enumerate() {
        let (mean, variance) =
            plain(mixture, &x.iter().copied().map(widen).collect::<Vec<_>>(), noise[t]);
        let gap: f64 = mean.iter().zip(estimate).map(|(a, &b)| (a - widen(b)).norm_sqr()).sum();
        of_mean = of_mean.max(gap / (variance * x.len() as f64));
        of_variance = of_variance.max((f64::from(found.variances[t]) / variance - 1.0).abs());
    }
    (of_mean, of_variance)
}

#[test]
fn every_structure_gives_the_posterior_from_minus_20_to_60_db() {
    let exact = EstimatorConfig::default().with_skip_below(0.0);
    let cases = [
        (Structure::Full, Geometry::linear(21), 0.0),
        (Structure::Full, Geometry::linear(12), 0.04),
        (Structure::Toeplitz, Geometry::planar(3, 8), 0.0),
        (Structure::Circulant, Geometry::planar(3, 7), 0.04),
        (Structure::Factors { latent: 3 }, Geometry::linear(32), 0.0),
    ];
    for (structure, array, path_loss) in cases {
        let array = array.unwrap();
        let channels = ThreeGpp::new(array, 1).unwrap().generate(3000, Seed::new(0)).unwrap();
        let gain = |t: usize| 1e-3 * (-path_loss * (t % 100) as f32).exp();
        let rows =
            channels.rows().enumerate().flat_map(|(t, row)| row.iter().map(move |h| h * gain(t)));
        let channels = Samples::new(rows.collect(), array.antennas()).unwrap();
        let mixture = MixtureTrainer::new(structure)
            .geometry(array)
            .components(6)
            .fit(&channels)
            .unwrap()
            .mixture;
        assert_eq!(mixture.power_levels().len() > 1, path_loss > 0.0);

        let found = departures(&mixture, &mixture.denoiser(exact).unwrap());
        assert!(found.0 < 1e-4 && found.1 < 1e-2, "{structure:?}: {found:?}");
        let found = departures(&mixture, &mixture.denoiser(EstimatorConfig::default()).unwrap());
        assert!(found.0 < 0.02 && found.1 < 0.05, "{structure:?} with shortcuts: {found:?}");

        let gaussian = mixture.to_gaussian().unwrap();
        let single = Mixture::from_covariances(&[1.0], &[gaussian.covariance().clone()]).unwrap();
        let found = departures(&single, &gaussian.denoiser().unwrap());
        assert!(found.0 < 1e-4 && found.1 < 1e-2, "one Gaussian: {found:?}");
    }
}
