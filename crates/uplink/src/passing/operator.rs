//! The pilots' part of the loop: a linear MMSE step between the users' channels h and z = A h.

use qchest_core::{
    Complex64, Matrix, Result,
    internal::linalg::{self, Cholesky},
};

use super::{
    message::Message,
    planes::{Mixer, Planes},
};

/// A message of which less than this share is new is taken to have that share.
const LEAST_NEW: f64 = 1e-7;

/// One row's pilot matrix.
pub(super) struct Operator {
    matrix: Matrix,
    mixer: Mixer,
    /// Whether the columns are orthogonal and each of constant modulus. The step then inverts nothing.
    pub(super) is_simple: bool,
    /// The ADCs' message less A times the users'.
    residual: Planes,
    /// What the step adds to the users' message, and A times that.
    correction: Planes,
    mixed: Planes,
}

impl Operator {
    pub(super) fn new(matrix: &Matrix, is_simple: bool, antennas: usize) -> Self {
        Self {
            matrix: matrix.clone(),
            mixer: Mixer::new(matrix),
            is_simple,
            residual: Planes::zeros(matrix.rows(), antennas),
            correction: Planes::zeros(matrix.columns(), antennas),
            mixed: Planes::zeros(matrix.rows(), antennas),
        }
    }

    /// Takes `pilots` with a factor on each column. Returns the power of z during each pilot.
    pub(super) fn set(&mut self, pilots: &Matrix, amplitudes: &[f64]) -> Vec<f64> {
        self.matrix =
            Matrix::from_fn(pilots.rows(), pilots.columns(), |p, u| pilots[(p, u)] * amplitudes[u]);
        self.mixer = Mixer::new(&self.matrix);
        let rows = self.matrix.as_slice().chunks_exact(pilots.columns());
        rows.map(|row| row.iter().map(Complex64::norm_sqr).sum()).collect()
    }

    /// F = (Aᴴ T⁻¹ A + V⁻¹)⁻¹ Aᴴ T⁻¹, for the variances T of the ADCs' message and V of the users'.
    fn filter(&self, of_adc: &[f32], of_users: &[f32]) -> Result<Matrix> {
        let (a, pilots, users) = (&self.matrix, of_adc.len(), of_users.len());
        if self.is_simple {
            let ratio = |u: usize| f64::from(of_adc[0]) / f64::from(of_users[u]);
            let scales: Vec<f64> = (0..users)
                .map(|u| (pilots as f64 * a[(0, u)].norm_sqr() + ratio(u)).recip())
                .collect();
            return Ok(Matrix::from_fn(users, pilots, |u, p| a[(p, u)].conj() * scales[u]));
        }
        // With B = T^(−½) A V^(½), F = V^(½) (BᴴB + I)⁻¹ Bᴴ T^(−½).
        let weights: Vec<f64> = of_adc.iter().map(|&t| f64::from(t).sqrt().recip()).collect();
        let deviations: Vec<f64> = of_users.iter().map(|&v| f64::from(v).sqrt()).collect();
        let whitened =
            Matrix::from_fn(pilots, users, |p, u| a[(p, u)] * (weights[p] * deviations[u]));
        let adjoint = linalg::adjoint(&whitened);
        let solved =
            Cholesky::new(&linalg::product(&adjoint, &whitened).shifted(1.0))?.solve(&adjoint);
        Ok(Matrix::from_fn(users, pilots, |u, p| solved[(u, p)] * (deviations[u] * weights[p])))
    }

    /// Finds the residual and the correction, and returns F.
    #[inline(always)]
    fn step(&mut self, of_adc: &Message, of_users: &Message) -> Result<Matrix> {
        let filter = self.filter(&of_adc.variances, &of_users.variances)?;
        self.residual.set_product(&self.mixer, &of_users.means);
        self.residual.values.iter_mut().zip(&*of_adc.means.values).for_each(|(e, z)| *e = z - *e);
        self.correction.set_product(&Mixer::new(&filter), &self.residual);
        Ok(filter)
    }

    /// Writes what the ADCs and the other users say of each user.
    #[inline(always)]
    pub(super) fn towards_users(
        &mut self,
        of_adc: &Message,
        of_users: &Message,
        out: &mut Message,
    ) -> Result<()> {
        let filter = self.step(of_adc, of_users)?;
        for u in 0..filter.rows() {
            // The slope of the step's estimate in the user's own channel, and the variance of all else in it.
            let (mut slope, mut noise) = (0.0, 0.0);
            for (p, &variance) in of_adc.variances.iter().enumerate() {
                slope += (filter[(u, p)] * self.matrix[(p, u)]).re;
                noise += filter[(u, p)].norm_sqr() * f64::from(variance);
            }
            let slope = slope.max(f64::MIN_POSITIVE.sqrt());
            // The second form holds with overlap too, but loses its digits as the slope nears one.
            let variance = (noise / (slope * slope))
                .max(f64::from(of_users.variances[u]) * (1.0 - slope) / slope);
            let reach = slope.recip().min(1e12) as f32;
            let means = of_users
                .means
                .row(u)
                .iter()
                .zip(self.correction.row(u))
                .map(|(h, step)| h + reach * step);
            out.move_towards(u, 1.0, means, variance as f32);
        }
        Ok(())
    }

    /// Writes what the users and the other pilots say of each pilot's z.
    #[inline(always)]
    pub(super) fn towards_adc(
        &mut self,
        of_adc: &Message,
        of_users: &Message,
        out: &mut Message,
    ) -> Result<()> {
        let filter = self.step(of_adc, of_users)?;
        self.mixed.set_product(&self.mixer, &self.correction);
        for (p, &variance) in of_adc.variances.iter().enumerate() {
            let slope: f64 =
                (0..filter.rows()).map(|u| (self.matrix[(p, u)] * filter[(u, p)]).re).sum();
            let reach = (1.0 - slope).max(LEAST_NEW).recip() as f32;
            let terms = of_adc.means.row(p).iter().zip(self.residual.row(p)).zip(self.mixed.row(p));
            let means = terms.map(|((z, e), explained)| z - reach * (e - explained));
            out.move_towards(p, 1.0, means, variance * slope.max(0.0) as f32 * reach);
        }
        Ok(())
    }

    /// The least-squares estimates, of the least norm if the pilots leave them open.
    pub(super) fn least_squares(&mut self, of_adc: &Message) -> Result<&Planes> {
        let (pilots, users) = (self.matrix.rows(), self.matrix.columns());
        let energy = |u| (0..pilots).map(|p| self.matrix[(p, u)].norm_sqr()).sum::<f64>();
        let vague: Vec<f32> = (0..users).map(|u| (1e8 / energy(u)) as f32).collect();
        let filter = self.filter(&vec![1.0; pilots], &vague)?;
        self.correction.set_product(&Mixer::new(&filter), &of_adc.means);
        Ok(&self.correction)
    }
}
