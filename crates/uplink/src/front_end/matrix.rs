//! An observation matrix A as a front end: one user's z = A h, and a linear MMSE step back.
//!
//! The step is a diagonal in the eigenbasis of A Aᴴ. The ADCs take the noise for white, so whatever it has beyond
//! its weakest direction counts as part of z.

use qchest_core::{
    Complex32, Complex64, Matrix, Result, Seed,
    internal::{
        check,
        linalg::{self, Eigen},
        narrow, widen,
    },
};
use qchest_quant::MatrixReceiver;

use super::{FrontEnd, Narrowband, RowStep};
use crate::{
    exchange::Step,
    parts::{adc::Adc, message::Message, planes::Planes, users::Users},
    setting::{Load, Setting},
};

/// Eigenvalues that are this close, relative to their mean, count as equal, and the noise picks their directions.
const TIED_WITHIN: f64 = 1e-9;

/// A [`MatrixReceiver`] with that basis.
#[derive(Debug)]
pub struct ObservationMatrix {
    /// The receiver.
    pub receiver: MatrixReceiver,
    /// The basis U, and Uᴴ A.
    basis: Matrix,
    rotated: Matrix,
    /// The gain of A in each direction, and the noise there over the mean noise.
    gains: Vec<f64>,
    noises: Vec<f64>,
}

impl ObservationMatrix {
    /// Finds the basis.
    pub fn new(receiver: &MatrixReceiver) -> Result<Self> {
        let (matrix, noise) = (receiver.matrix(), receiver.noise_covariance());
        check::memory("the observation matrix", 128.0 * noise.as_slice().len() as f64)?;
        let mut gram = linalg::product(matrix, &linalg::adjoint(matrix));
        let weight = TIED_WITHIN * gram.trace() / noise.trace();
        linalg::add_scaled(&mut gram, weight, noise);
        let basis = Eigen::new(&gram)?.vectors;
        let rotated = linalg::product(&linalg::adjoint(&basis), matrix);
        let rows = rotated.as_slice().chunks_exact(matrix.columns());
        let gains = rows.map(|row| row.iter().map(Complex64::norm_sqr).sum()).collect();
        let seen = linalg::product(&linalg::adjoint(&basis), &linalg::product(noise, &basis));
        let noises = (0..seen.rows())
            .map(|i| seen[(i, i)].re * seen.rows() as f64 / noise.trace())
            .collect();
        Ok(Self { receiver: receiver.clone(), basis, rotated, gains, noises })
    }
}

impl FrontEnd for ObservationMatrix {
    fn outputs(&self, _: usize) -> [usize; 2] {
        [1, self.gains.len()]
    }

    fn check(&self, antennas: usize) -> Result<()> {
        self.receiver.check_antennas(antennas)
    }

    /// All its rows have one SNR.
    fn colour(&self, noise: &mut [Complex64], _: f64) {
        self.receiver.colour(noise);
    }

    fn mix(&self, channel: &[Complex32], _: &[f64], _: Seed, out: &mut [Complex64]) {
        let mixed = times(self.receiver.matrix(), channel.iter().copied().map(widen));
        out.iter_mut().zip(mixed).for_each(|(sum, z)| *sum += z);
    }
}

impl Narrowband for ObservationMatrix {
    fn step<'a>(&'a self, setting: &'a Setting) -> Result<Box<dyn RowStep + 'a>> {
        let white = self.noises.iter().copied().fold(1.0, f64::min).max(TIED_WITHIN);
        Ok(Box::new(Operator { front_end: self, setting, users: Users::new(setting), white }))
    }
}

/// M x, for as much of x as M takes.
fn times(matrix: &Matrix, x: impl Iterator<Item = Complex64>) -> Vec<Complex64> {
    let x: Vec<_> = x.take(matrix.columns()).collect();
    matrix
        .as_slice()
        .chunks_exact(x.len())
        .map(|row| row.iter().zip(&x).map(|(m, x)| m * x).sum())
        .collect()
}

/// Mᴴ x.
fn adjoint_times(matrix: &Matrix, x: impl Iterator<Item = Complex64>) -> Vec<Complex64> {
    let mut sums = vec![Complex64::ZERO; matrix.columns()];
    for (row, x) in matrix.as_slice().chunks_exact(matrix.columns()).zip(x) {
        sums.iter_mut().zip(row).for_each(|(sum, m)| *sum += m.conj() * x);
    }
    sums
}

struct Operator<'a> {
    front_end: &'a ObservationMatrix,
    setting: &'a Setting,
    users: Users,
    /// The share of the mean noise that is white.
    white: f64,
}

impl Operator<'_> {
    /// The prior's news as a mean and a variance in the receiver's units of power.
    fn news(&self) -> (impl Iterator<Item = Complex64>, f64) {
        let power = self.setting.powers[0] / self.setting.uplink.power();
        let means = self.users.news.means.get(0).map(move |h| widen(h) * power.sqrt());
        (means, f64::from(self.users.news.variances[0]) * power)
    }

    /// In the basis: the precisions of the ADCs' message less A times the prior's news, and that times those.
    fn solve(&self, of_adc: &Message) -> (Vec<f64>, Vec<Complex64>) {
        let ObservationMatrix { basis, rotated, gains, noises, .. } = self.front_end;
        let ((news, variance), noise) = (self.news(), self.setting.link.receiver.noise_variance());
        let total = |(gain, own): (&f64, &f64)| {
            variance * gain + (own - self.white).max(0.0) * noise + f64::from(of_adc.variances[0])
        };
        let precisions: Vec<f64> = gains.iter().zip(noises).map(total).map(f64::recip).collect();
        let seen = adjoint_times(basis, of_adc.means.get(0).map(widen));
        let residuals = seen.iter().zip(times(rotated, news)).map(|(z, expected)| z - expected);
        let weighted = residuals.zip(&precisions).map(|(e, precision)| e * precision).collect();
        (precisions, weighted)
    }
}

impl Step for Operator<'_> {
    fn towards_priors(&mut self, of_adc: &Message) -> Result<()> {
        let ((precisions, weighted), (news, variance)) = (self.solve(of_adc), self.news());
        let power = self.setting.powers[0] / self.setting.uplink.power();
        // What the ADCs show of one antenna has this precision beside the news.
        let shown =
            precisions.iter().zip(&self.front_end.gains).map(|(precision, gain)| precision * gain);
        let shown = shown.sum::<f64>() / self.setting.antennas as f64;
        let steps = adjoint_times(&self.front_end.rotated, weighted.into_iter());
        let means: Vec<_> =
            news.zip(steps).map(|(h, step)| narrow((h + step / shown) / power.sqrt())).collect();
        self.users.question.set(0, means, (shown.recip() - variance) / power);
        Ok(())
    }

    fn moved(&mut self) -> f32 {
        self.users.moved()
    }

    fn towards_adc(
        &mut self,
        of_adc: &Message,
        share: f32,
        to_adc: Option<&mut Message>,
    ) -> Result<()> {
        self.users.pass_on(share);
        let Some(out) = to_adc else { return Ok(()) };
        let (precisions, weighted) = self.solve(of_adc);
        let precision = precisions.iter().sum::<f64>() / precisions.len() as f64;
        let steps = times(&self.front_end.basis, weighted.into_iter());
        let means = of_adc.means.get(0).zip(steps).map(|(z, step)| z - narrow(step / precision));
        out.set(0, means, precision.recip() - f64::from(of_adc.variances[0]));
        Ok(())
    }
}

impl RowStep for Operator<'_> {
    fn adc(&self) -> Adc {
        Adc::of(self.setting, self.front_end.outputs(0), true)
    }

    fn start(&mut self, labels: &[Complex32], load: &Load, adc: &mut Adc) -> Result<()> {
        self.users.reset();
        let signal = load.powers[0] * self.setting.uplink.pilots().user_power(0)
            + (1.0 - self.white) * load.noise;
        adc.start(labels, self.setting, &[signal], self.white * load.noise);
        Ok(())
    }

    fn least_squares(&mut self, of_adc: &Planes, means: &mut [Complex32]) -> Result<()> {
        let ObservationMatrix { basis, rotated, gains, .. } = self.front_end;
        let seen = adjoint_times(basis, of_adc.get(0).map(widen));
        let ridge = TIED_WITHIN * gains.iter().sum::<f64>();
        let found =
            adjoint_times(rotated, seen.iter().zip(gains).map(|(z, gain)| z / (gain + ridge)));
        let amplitude = (self.setting.powers[0] / self.setting.uplink.power()).sqrt();
        means.iter_mut().zip(found).for_each(|(mean, h)| *mean = narrow(h / amplitude));
        Ok(())
    }

    fn is_direct(&self) -> bool {
        false
    }

    fn users(&mut self) -> &mut Users {
        &mut self.users
    }

    fn write(&self, means: &mut [Complex32], variances: &mut [f32]) {
        self.users.write(means, variances);
    }
}
