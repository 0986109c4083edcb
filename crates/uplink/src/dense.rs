//! The joint Bussgang LMMSE estimator of Li et al., "Channel Estimation and Performance Analysis of
//! One-Bit Massive MIMO Systems" (2017), for any quantizer and any covariances.

use qchest_core::{Complex32, Complex64, Matrix, Result, internal::check};
use qchest_quant::{
    Bussgang, Gaussian,
    internal::{Average, Filter, FilterScratch, LinearModel},
};

use crate::setting::Setting;

/// Beyond so many entries in a row of observations or of channels, it would take minutes to prepare.
const MOST_ENTRIES: usize = 2048;

/// It serves rows that have the receiver's own conditions.
pub(crate) struct Dense {
    filter: Filter,
    inputs: usize,
    /// For each user.
    variances: Vec<f32>,
}

impl Dense {
    /// For one Gaussian a user, unless the problem is too large.
    pub(crate) fn new(setting: &Setting, priors: &[&Gaussian]) -> Result<Option<Self>> {
        let (pilots, antennas, users) =
            (setting.uplink.pilots().matrix(), setting.antennas, priors.len());
        let scaled =
            |p, u: usize| pilots[(p, u)] * (setting.powers[u] / setting.uplink.power()).sqrt();
        let pilots = Matrix::from_fn(pilots.rows(), users, scaled);
        let (inputs, outputs) = (pilots.rows() * antennas, users * antennas);
        if inputs.max(outputs) > MOST_ENTRIES {
            return Ok(None);
        }
        check::memory("the joint linear estimator", 96.0 * (inputs * inputs.max(outputs)) as f64)?;
        // Each user's covariance, in the units in which its estimates are made.
        let covariances: Vec<Matrix> = (priors.iter().zip(&setting.powers))
            .map(|(prior, power)| prior.covariance().clone().scaled(power.recip()))
            .collect();
        let input = |i: usize, j: usize| {
            let ((p, m), (q, n)) = ((i / antennas, i % antennas), (j / antennas, j % antennas));
            let terms =
                (0..users).map(|u| pilots[(p, u)] * pilots[(q, u)].conj() * covariances[u][(m, n)]);
            let signal: Complex64 = terms.sum();
            if i == j {
                (signal.re.max(0.0) + setting.link.receiver.noise_variance()).into()
            } else {
                signal
            }
        };
        let link = &setting.link;
        let output =
            Bussgang::of_input(inputs, input, link.receiver.quantizer(), link.config.moments);
        let cross = Matrix::from_fn(inputs, outputs, |i, j| {
            let user = j / antennas;
            pilots[(i / antennas, user)]
                * output.gains[i]
                * covariances[user][(i % antennas, j % antennas)]
        });
        let mut errors: Vec<f64> = covariances.iter().map(Matrix::trace).collect();
        let model = LinearModel::from_moments(&output.covariance, &cross, errors.iter().sum())?;
        for (at, (w, c)) in model.filter_adjoint.as_slice().iter().zip(cross.as_slice()).enumerate()
        {
            errors[at % outputs / antennas] -= (w.conj() * c).re;
        }
        let variances =
            errors.iter().map(|error| (error.max(0.0) / antennas as f64) as f32).collect();
        Ok(Some(Self { filter: Filter::new(&model), inputs, variances }))
    }

    /// Writes the estimates of these labels, with their variances if there is room for them.
    pub(crate) fn run(
        &self,
        setting: &Setting,
        labels: &[Complex32],
        means: &mut [Complex32],
        variances: &mut [f32],
    ) {
        let labels: Vec<_> = labels.iter().map(|r| r * setting.link.input_scale).collect();
        let rows = labels.len() / self.inputs;
        let all: Vec<_> = (0..rows as u32).map(|row| (row, 1.0)).collect();
        let mut scratch = FilterScratch::new(self.inputs, means.len() / rows);
        means.fill(Complex32::ZERO);
        self.filter.add_to(&labels, &all, &mut scratch, means, &mut vec![Average::default(); rows]);
        variances.iter_mut().zip(self.variances.iter().cycle()).for_each(|(to, from)| *to = *from);
    }
}
