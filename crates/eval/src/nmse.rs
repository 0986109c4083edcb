//! The normalised mean squared error.

use qchest_core::{
    Complex32, Error, Result, SampleSource, SampleView, Samples,
    internal::{check, row_power, widen},
};

/// Half a 95 % confidence interval is so many standard errors.
pub(crate) const ERRORS_IN_A_MARGIN: f64 = 1.96;

/// Σ‖h − ĥ‖² / Σ‖h‖² in dB, with its 95 % confidence interval over the test samples.
///
/// ```
/// use qchest_core::{Complex32, Samples};
///
/// let channels = Samples::new(vec![Complex32::ONE; 8], 4)?;
/// let nmse = qchest_eval::Nmse::new(&channels, &channels.clone().scaled(0.9)?)?;
/// assert!((nmse.db + 20.0).abs() < 1e-4);
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Nmse {
    /// The NMSE in dB; never below −300.
    pub db: f64,
    /// Half the interval's width in dB, by the delta method for a ratio of means.
    pub margin_db: f64,
}

impl Nmse {
    /// Compares (T, N) estimates with the true channels.
    pub fn new(channels: &Samples, estimates: &Samples) -> Result<Self> {
        Self::of_views(&channels.view(), &estimates.view())
    }

    /// Like [`new`](Self::new), for borrowed rows.
    pub fn of_views(channels: &SampleView, estimates: &SampleView) -> Result<Self> {
        let mut sums = ErrorSums::default();
        sums.add(channels, estimates)?;
        sums.nmse()
    }
}

/// Sums over rows of the squared error e and the power p, both per antenna.
#[derive(Debug, Clone, Default)]
pub(crate) struct ErrorSums {
    count: f64,
    error: f64,
    power: f64,
    /// Of e², e·p and p².
    products: [f64; 3],
}

impl ErrorSums {
    pub(crate) fn add(&mut self, channels: &SampleView, estimates: &SampleView) -> Result<()> {
        check::length("the length of an estimate", channels.width(), estimates.width())?;
        check::length("the number of estimates", channels.count(), estimates.count())?;
        channels.rows().zip(estimates.rows()).for_each(|(h, guess)| self.add_row(h, guess));
        Ok(())
    }

    pub(crate) fn add_row(&mut self, channel: &[Complex32], estimate: &[Complex32]) {
        let squares = channel.iter().zip(estimate).map(|(&h, &g)| (widen(h) - widen(g)).norm_sqr());
        let (error, power) = (squares.sum::<f64>() / channel.len() as f64, row_power(channel));
        self.count += 1.0;
        self.error += error;
        self.power += power;
        let terms = [error * error, error * power, power * power];
        self.products.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
    }

    pub(crate) fn nmse(&self) -> Result<Nmse> {
        if self.power == 0.0 {
            return Err(Error::NoSignal);
        }
        let error = self.error.max(1e-30 * self.power);
        let [errors, both, powers] = self.products;
        let spread = errors / (error * error) - 2.0 * both / (error * self.power)
            + powers / (self.power * self.power);
        let relative = (spread.max(0.0) * self.count / (self.count - 1.0).max(1.0)).sqrt();
        Ok(Nmse {
            db: 10.0 * (error / self.power).log10(),
            margin_db: ERRORS_IN_A_MARGIN * relative * 10.0 / std::f64::consts::LN_10,
        })
    }
}
