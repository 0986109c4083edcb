//! A pilot matrix A as a front end: z = A h at each antenna, and a linear MMSE step back.

use qchest_core::{
    Complex32, Complex64, Matrix, Result, Seed,
    internal::{
        check,
        linalg::{self, Cholesky},
        simd, widen,
    },
};

use super::{FrontEnd, Narrowband, RowStep};
use crate::{
    PilotMatrix,
    exchange::Step,
    parts::{
        adc::Adc,
        message::Message,
        planes::{Mixer, Planes},
        users::Users,
    },
    setting::{Load, Setting},
};

/// A message of which less than this share is new is taken to have that share: single precision shows no less.
const LEAST_NEW: f64 = 1e-7;

impl FrontEnd for PilotMatrix {
    fn outputs(&self, antennas: usize) -> [usize; 2] {
        [self.pilots(), antennas]
    }

    fn mix(&self, channels: &[Complex32], gains: &[f64], _: Seed, out: &mut [Complex64]) {
        mix(self.matrix(), channels, gains, out);
    }
}

/// Adds A h to `out`, with these `gains` on the users' powers.
pub(crate) fn mix(matrix: &Matrix, channels: &[Complex32], gains: &[f64], out: &mut [Complex64]) {
    let antennas = channels.len() / matrix.columns();
    for (p, out) in out.chunks_exact_mut(antennas).enumerate() {
        for (u, channel) in channels.chunks_exact(antennas).enumerate() {
            let symbol = matrix[(p, u)] * gains[u].sqrt();
            out.iter_mut().zip(channel).for_each(|(sum, &h)| *sum += symbol * widen(h));
        }
    }
}

impl Narrowband for PilotMatrix {
    fn step<'a>(&'a self, setting: &'a Setting) -> Result<Box<dyn RowStep + 'a>> {
        let is_simple = self.is_orthogonal && self.is_steady();
        Ok(Box::new(Operator { is_simple, ..Operator::new(setting, self.matrix())? }))
    }
}

/// A row's pilots, followed by its data as far as that is known: z = A h + offset.
pub(crate) struct Decided {
    /// (P + D, U).
    pub(crate) matrix: Matrix,
    /// (P + D, N).
    pub(crate) offsets: Planes,
}

impl Narrowband for Decided {
    fn step<'a>(&'a self, setting: &'a Setting) -> Result<Box<dyn RowStep + 'a>> {
        Ok(Box::new(Operator { decided: Some(self), ..Operator::new(setting, &self.matrix)? }))
    }
}

struct Operator<'a> {
    setting: &'a Setting,
    pilots: &'a Matrix,
    decided: Option<&'a Decided>,
    /// The pilots at this row's powers.
    matrix: Matrix,
    mixer: Mixer,
    /// Whether the columns are orthogonal and each of constant modulus. The step then inverts nothing.
    is_simple: bool,
    users: Users,
    /// The ADCs' message less A times the users'.
    residual: Planes,
    /// What the step adds to the users' message, and A times that.
    correction: Planes,
    mixed: Planes,
}

impl<'a> Operator<'a> {
    fn new(setting: &'a Setting, matrix: &'a Matrix) -> Result<Self> {
        let (pilots, users, width) = (matrix.rows(), matrix.columns(), setting.width());
        check::memory("the loop", 80.0 * ((pilots + users) * width) as f64)?;
        Ok(Self {
            setting,
            pilots: matrix,
            decided: None,
            matrix: matrix.clone(),
            mixer: Mixer::new(matrix),
            is_simple: false,
            users: Users::new(setting),
            residual: Planes::zeros(pilots, width),
            correction: Planes::zeros(users, width),
            mixed: Planes::zeros(pilots, width),
        })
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
    fn solve(&mut self, of_adc: &Message) -> Result<Matrix> {
        let filter = self.filter(&of_adc.variances, &self.users.news.variances)?;
        self.residual.set_product(&self.mixer, &self.users.news.means);
        self.residual.values.iter_mut().zip(&*of_adc.means.values).for_each(|(e, z)| *e = z - *e);
        if let Some(decided) = self.decided {
            simd::add_scaled(&mut self.residual.values, -1.0, &decided.offsets.values);
        }
        self.correction.set_product(&Mixer::new(&filter), &self.residual);
        Ok(filter)
    }

    /// Leaves what the ADCs and the other users say of each user as its question.
    #[inline(always)]
    fn ask_users(&mut self, of_adc: &Message) -> Result<()> {
        let filter = self.solve(of_adc)?;
        let Users { question, news, .. } = &mut self.users;
        for u in 0..filter.rows() {
            // The slope of the step's estimate in the user's own channel, and the variance of all else in it.
            let (mut slope, mut noise) = (0.0, 0.0);
            for (p, &variance) in of_adc.variances.iter().enumerate() {
                slope += (filter[(u, p)] * self.matrix[(p, u)]).re;
                noise += filter[(u, p)].norm_sqr() * f64::from(variance);
            }
            let slope = slope.max(f64::MIN_POSITIVE.sqrt());
            // The second form holds with overlap too, but loses its digits as the slope nears one.
            let variance =
                (noise / (slope * slope)).max(f64::from(news.variances[u]) * (1.0 - slope) / slope);
            let reach = slope.recip().min(1e12) as f32;
            let means = news
                .means
                .row(u)
                .iter()
                .zip(self.correction.row(u))
                .map(|(h, step)| h + reach * step);
            question.move_towards(u, 1.0, means, variance as f32);
        }
        Ok(())
    }

    /// Writes what the users and the other pilots say of each pilot's z.
    #[inline(always)]
    fn ask_adc(&mut self, of_adc: &Message, out: &mut Message) -> Result<()> {
        let filter = self.solve(of_adc)?;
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
}

impl Step for Operator<'_> {
    fn towards_priors(&mut self, of_adc: &Message) -> Result<()> {
        simd::run(
            #[inline(always)]
            || self.ask_users(of_adc),
        )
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
        simd::run(
            #[inline(always)]
            || {
                self.users.pass_on(share);
                let Some(out) = to_adc else { return Ok(()) };
                self.ask_adc(of_adc, out)
            },
        )
    }
}

impl RowStep for Operator<'_> {
    fn adc(&self) -> Adc {
        Adc::of(self.setting, [self.pilots.rows(), self.setting.width()], self.is_simple)
    }

    fn start(&mut self, labels: &[Complex32], load: &Load, adc: &mut Adc) -> Result<()> {
        let (pilots, users) = (self.pilots.rows(), self.pilots.columns());
        let amplitudes: Vec<f64> = load.powers.iter().map(|power| power.sqrt()).collect();
        self.matrix = Matrix::from_fn(pilots, users, |p, u| self.pilots[(p, u)] * amplitudes[u]);
        self.mixer = Mixer::new(&self.matrix);
        self.users.reset();
        let rows = self.matrix.as_slice().chunks_exact(users);
        let signals: Vec<f64> = rows.map(|row| row.iter().map(Complex64::norm_sqr).sum()).collect();
        // A row comes snapshot by snapshot, and the loop holds it pilot by pilot.
        let vectors = || labels.chunks_exact(self.setting.antennas);
        let by_pilot = (0..pilots).flat_map(|p| vectors().skip(p).step_by(pilots));
        adc.start(&Vec::from_iter(by_pilot).concat(), self.setting, &signals, load.noise);
        Ok(())
    }

    /// They are of the least norm if the pilots leave them open. The last snapshot stands for those ahead.
    fn least_squares(&mut self, of_adc: &Planes, means: &mut [Complex32]) -> Result<()> {
        let (pilots, users) = (self.matrix.rows(), self.matrix.columns());
        let energy = |u| (0..pilots).map(|p| self.matrix[(p, u)].norm_sqr()).sum::<f64>();
        let vague: Vec<f32> = (0..users).map(|u| (1e8 / energy(u)) as f32).collect();
        let filter = self.filter(&vec![1.0; pilots], &vague)?;
        self.correction.set_product(&Mixer::new(&filter), of_adc);
        let (width, antennas) = (self.setting.width(), self.setting.antennas);
        for (user, own) in means.chunks_exact_mut(means.len() / users).enumerate() {
            own[..width]
                .iter_mut()
                .zip(self.correction.get(user))
                .for_each(|(to, from)| *to = from);
            (width..own.len()).for_each(|at| own[at] = own[at - antennas]);
        }
        Ok(())
    }

    fn is_direct(&self) -> bool {
        self.is_simple
    }

    fn users(&mut self) -> &mut Users {
        &mut self.users
    }

    fn write(&self, means: &mut [Complex32], variances: &mut [f32]) {
        self.users.write(means, variances);
    }
}
