//! One user behind any observation matrix, in noise of any covariance.

use qchest_core::{
    Complex32, Complex64, Error, Matrix, Result, SampleSource, SampleView, Samples, Seed,
    internal::{
        check,
        linalg::{self, Cholesky, Eigen},
        narrow, widen,
    },
    limits::MAX_ANTENNAS,
};
use rayon::prelude::*;

use crate::{
    Bussgang, EstimatorConfig, Method, Pilots, Quantizer, Receiver,
    adc::marginal::Linearization,
    linear::solved::Solved,
    receiver::{link::Link, simulator::simulate},
};

/// The receiver `r = Q(A h + n)` with any (M, N) matrix A, as antenna selection and hybrid combining
/// give, and any noise covariance.
///
/// ```
/// use qchest_core::{Complex32, Matrix, Samples, Seed};
/// use qchest_quant::{Bits, MatrixReceiver, Quantizer};
///
/// let every_other = Matrix::from_fn(4, 8, |m, n| f64::from(n == 2 * m).into());
/// let noise = Matrix::from_fn(4, 4, |_, _| 0.05.into()).shifted(0.05);
/// let receiver = MatrixReceiver::new(every_other, noise, Quantizer::uniform(Bits::new(2)?, 1.1)?)?;
/// let channels = Samples::new(vec![Complex32::ONE; 40], 8)?;
/// assert_eq!(receiver.observe_chunk(&channels.view(), 0, Seed::new(0))?.width(), 4);
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct MatrixReceiver {
    matrix: Matrix,
    noise_covariance: Matrix,
    /// Times its adjoint, it is that covariance.
    noise_root: Matrix,
    quantizer: Quantizer,
}

impl MatrixReceiver {
    /// The (M, M) `noise_covariance` and the quantizer are in the channels' units.
    pub fn new(matrix: Matrix, noise_covariance: Matrix, quantizer: Quantizer) -> Result<Self> {
        let (outputs, antennas) = (matrix.rows(), matrix.columns());
        check::count("number of the observation matrix's rows", outputs, MAX_ANTENNAS)?;
        check::count("number of the observation matrix's columns", antennas, MAX_ANTENNAS)?;
        check::within("observation matrix's mean gain", Self::gain_of(&matrix), 1e-6, 1e6)?;
        let found = (noise_covariance.rows(), noise_covariance.columns());
        if found != (outputs, outputs) {
            let reason = format!(
                "it is {} × {}, but the {outputs} × {antennas} observation matrix needs {outputs} × {outputs}",
                found.0, found.1
            );
            return Err(Error::invalid("noise covariance", reason));
        }
        check::memory("the noise covariance", 96.0 * (outputs * outputs) as f64)?;
        linalg::check_covariance(&noise_covariance)?;
        if (0..outputs).any(|m| noise_covariance[(m, m)].re <= 0.0) {
            return Err(Error::invalid("noise covariance", "its diagonal must be positive"));
        }
        let noise_root = Eigen::new(&noise_covariance)?.factor(outputs, 0.0);
        Ok(Self { matrix, noise_covariance, noise_root, quantizer })
    }

    /// The mean power that a row of `matrix` passes of white channels of power one.
    pub fn gain_of(matrix: &Matrix) -> f64 {
        linalg::inner(matrix, matrix) / matrix.rows() as f64
    }

    /// This receiver with another quantizer.
    pub fn with_quantizer(self, quantizer: Quantizer) -> Self {
        Self { quantizer, ..self }
    }

    /// The (M, N) matrix A.
    pub fn matrix(&self) -> &Matrix {
        &self.matrix
    }

    /// The (M, M) covariance of the noise.
    #[doc(hidden)]
    pub fn noise_covariance(&self) -> &Matrix {
        &self.noise_covariance
    }

    /// Simulates the (T, M) observations of the (T, N) channels from row `first` of a set on.
    pub fn observe_chunk(
        &self,
        channels: &SampleView,
        first: usize,
        seed: Seed,
    ) -> Result<Samples> {
        let signals = self.combine(channels)?;
        simulate(
            &self.quantizer,
            (&signals.view(), first),
            signals.width(),
            Some(seed),
            |_, signal, inputs| {
                self.colour(inputs);
                inputs.iter_mut().zip(signal).for_each(|(input, &z)| *input += widen(z));
                1.0
            },
        )
    }

    /// Turns white noise of variance one into this receiver's.
    #[doc(hidden)]
    pub fn colour(&self, noise: &mut [Complex64]) {
        let white = Matrix::from_fn(noise.len(), 1, |m, _| noise[m]);
        noise.copy_from_slice(linalg::product(&self.noise_root, &white).as_slice());
    }

    /// A h for each of the (T, N) channels.
    pub fn combine(&self, channels: &SampleView) -> Result<Samples> {
        self.check_antennas(channels.width())?;
        times(&self.matrix, channels)
    }

    /// The Bussgang least-squares estimates (B A)⁺r of (T, M) observations. The channels' covariance
    /// serves only for the gains B.
    pub fn least_squares(&self, covariance: &Matrix, observations: &SampleView) -> Result<Samples> {
        self.check_antennas(covariance.rows())?;
        check::length("the length of an observation", self.matrix.rows(), observations.width())?;
        let (_, input) = self.moments(covariance, 1.0);
        let adjoint = linalg::adjoint(&self.matrix);
        let gram = linalg::product(&adjoint, &self.matrix);
        let ridge = 1e-9 * gram.trace();
        let inverse = Cholesky::new(&gram.shifted(ridge))?.solve(&adjoint);
        let gains: Vec<f64> = (0..input.rows())
            .map(|m| Linearization::new(&self.quantizer, input[(m, m)].re).gain)
            .collect();
        let filter =
            Matrix::from_fn(inverse.rows(), gains.len(), |n, m| inverse[(n, m)] / gains[m]);
        times(&filter, observations)
    }

    /// The link of one output, for a prior of so many antennas and this power.
    #[doc(hidden)]
    pub fn link(&self, antennas: usize, power: f64, config: EstimatorConfig) -> Result<Link> {
        self.check_antennas(antennas)?;
        let noise = self.noise_covariance.trace() / self.matrix.rows() as f64;
        let receiver = Receiver::new(Pilots::default(), noise, self.quantizer.clone())?;
        let link = Link::new(&receiver, power, config)?;
        if link.config.method == Method::Ep {
            let reason = "behind an observation matrix, EP is the loop of a Station; use one, or method=bussgang";
            return Err(Error::Unsupported(reason.into()));
        }
        Ok(link)
    }

    /// The linear estimator under a covariance in the units of `link`.
    #[doc(hidden)]
    pub fn linear_model(&self, channel: &Matrix, link: &Link) -> Result<Solved> {
        let size = self.matrix.rows();
        let to_link = link.receiver.noise_variance() * size as f64 / self.noise_covariance.trace();
        let (cross, input) = self.moments(channel, to_link);
        let quantizer = link.receiver.quantizer();
        let output = Bussgang::of_input(size, |i, j| input[(i, j)], quantizer, link.config.moments);
        let cross = Matrix::from_fn(size, channel.rows(), |m, n| cross[(m, n)] * output.gains[m]);
        Solved::from_moments(output.covariance, Some(&cross), channel.trace())
    }

    /// A C, and the covariance of the quantizer's input with the noise's times `factor`.
    fn moments(&self, channel: &Matrix, factor: f64) -> (Matrix, Matrix) {
        let cross = linalg::product(&self.matrix, channel);
        let mut input = linalg::product(&cross, &linalg::adjoint(&self.matrix));
        (0..input.rows()).for_each(|m| input[(m, m)] = input[(m, m)].re.max(0.0).into());
        linalg::add_scaled(&mut input, factor, &self.noise_covariance);
        (cross, input)
    }

    /// Checks that the matrix is for so many antennas.
    #[doc(hidden)]
    pub fn check_antennas(&self, antennas: usize) -> Result<()> {
        let (rows, columns) = (self.matrix.rows(), self.matrix.columns());
        if columns == antennas {
            return Ok(());
        }
        let reason =
            format!("it is {rows} × {columns}, but needs a column for each of {antennas} antennas");
        Err(Error::invalid("observation matrix", reason))
    }
}

/// M x for each row x.
fn times(matrix: &Matrix, rows: &SampleView) -> Result<Samples> {
    const GROUP: usize = 256;
    let transposed = Matrix::from_fn(matrix.columns(), matrix.rows(), |i, j| matrix[(j, i)]);
    let width = rows.width();
    let of_group = |group: &[Complex32]| {
        let left = Matrix::from_fn(group.len() / width, width, |t, n| widen(group[t * width + n]));
        linalg::product(&left, &transposed)
            .as_slice()
            .iter()
            .copied()
            .map(narrow)
            .collect::<Vec<_>>()
    };
    Samples::new(
        rows.as_slice().par_chunks(GROUP * width).flat_map_iter(of_group).collect(),
        matrix.rows(),
    )
}
