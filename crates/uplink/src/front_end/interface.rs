//! What the simulator and the loop ask of a front end.

use qchest_core::{Complex32, Complex64, Error, Result, Seed};

use crate::{
    exchange::Step,
    parts::{adc::Adc, planes::Planes, users::Users},
    setting::{Load, Setting},
};

/// A linear map from the users' channels to the ADCs' inputs z. Not part of the public interface.
pub trait FrontEnd: Send + Sync {
    /// The number of channel vectors that one user has in a row, each with an entry for every antenna.
    fn vectors(&self) -> usize {
        1
    }

    /// The number of pilots or samples in a row of observations, and of ADCs.
    fn outputs(&self, antennas: usize) -> [usize; 2];

    /// Checks that it suits so many antennas.
    fn check(&self, _antennas: usize) -> Result<()> {
        Ok(())
    }

    /// Checks that a row of observations has `width` entries, if the pilots are sent so many `times`.
    fn check_row(&self, antennas: usize, times: usize, width: usize) -> Result<()> {
        let [samples, adcs] = self.outputs(antennas);
        let samples = samples * times;
        if width == samples * adcs {
            return Ok(());
        }
        let reason = format!(
            "a row has {width} entries, but {samples} pilot(s) or samples on {adcs} ADCs make {}",
            samples * adcs
        );
        Err(Error::invalid("observations", reason))
    }

    /// Turns white noise of variance one into the receiver's, of this mean `variance`.
    fn colour(&self, noise: &mut [Complex64], variance: f64) {
        let deviation = variance.sqrt();
        noise.iter_mut().for_each(|n| *n *= deviation);
    }

    /// Adds one row's z to `out`. `gains` are on the users' powers, and any data is drawn from `seed`.
    fn mix(&self, channels: &[Complex32], gains: &[f64], seed: Seed, out: &mut [Complex64]);
}

/// The way back through a front end whose rows go through the loop together, each user with a denoiser.
pub(crate) trait Narrowband: Send + Sync {
    /// The linear step back, with scratch memory for one row.
    fn step<'a>(&'a self, setting: &'a Setting) -> Result<Box<dyn RowStep + 'a>>;
}

/// A front end with that way back.
pub(crate) trait BothWays: FrontEnd + Narrowband {}

impl<T: FrontEnd + Narrowband> BothWays for T {}

/// One such row's step. Estimates are in the units of the [`Setting`].
pub(crate) trait RowStep: Step {
    /// The ADCs whose cells it looks at.
    fn adc(&self) -> Adc;

    /// Takes a row of labels, and has `adc` make Bussgang's message of them.
    fn start(&mut self, labels: &[Complex32], load: &Load, adc: &mut Adc) -> Result<()>;

    /// Writes the least-squares estimates from Bussgang's estimate of z.
    fn least_squares(&mut self, of_adc: &Planes, means: &mut [Complex32]) -> Result<()>;

    /// Whether one pass takes all that there is from a message of the ADCs.
    fn is_direct(&self) -> bool;

    /// The users, whose denoisers have yet to answer. The loop asks them for many rows at once.
    fn users(&mut self) -> &mut Users;

    /// Writes the priors' answer, with its variances if there is room for them.
    fn write(&self, means: &mut [Complex32], variances: &mut [f32]);
}
