//! A site's second moments: its covariances over the subcarriers and the antennas, and its ripple.

use std::{f64::consts::TAU, sync::Arc};

use qchest_core::{
    Complex32, Complex64, Error, Matrix, Result,
    internal::{
        Table, check,
        linalg::{self, Eigen},
        narrow,
    },
    limits::{MAX_SUBCARRIERS, MAX_WIDEBAND_ANTENNAS},
};
use serde::{Deserialize, Serialize};

use super::{
    Carriers, Modes, Moments,
    gains::{are_gains, gains},
    modes::MOST_MODES,
    moments,
};

/// No direction has less than this share of the mean one's power.
const LEAST_DIRECTION_SHARE: f64 = 1e-6;
/// The delay range leaves out this share of the power on either side.
const SHARE_OUTSIDE_RANGE: f64 = 0.005;

/// What a site's channels have in common. Subcarriers run from the lowest frequency to the highest.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "Stored", into = "Stored")]
pub struct Covariances {
    /// The prior of the Kronecker LMMSE in each window.
    pub windows: Vec<Arc<Modes>>,
    /// (N, N), with a mean diagonal of one.
    pub over_antennas: Matrix,
    /// Whether each subcarrier had a channel.
    pub are_used: Vec<bool>,
    /// Whether the channels came in FFT order. Slots may then come in either.
    pub is_fft_order: bool,
    /// The gain on each subcarrier that all paths share. Without one it is empty.
    pub ripple: Vec<Complex32>,
    /// Points of an SNR in dB, and the LMMSE's usual share of an estimate there.
    pub linear_shares: Vec<[f32; 2]>,
    /// The model's error at this site, over the one that it reports.
    pub variance_scale: f32,
}

impl Covariances {
    /// With the ripple that the moments show, and no share for the LMMSE yet. Null `carriers` stay in the LMMSE's prior, where
    /// they matter only if pilots lie on them.
    pub fn new(moments: &Moments, carriers: Option<&Carriers>) -> Result<Self> {
        let over_antennas = moments.over_antennas();
        let directions = directions(&over_antennas)?;
        let Carriers { mut are_used, is_fft_order } =
            carriers.cloned().unwrap_or_else(|| Carriers::tidy(moments.subcarriers()));
        are_used.rotate_left(if is_fft_order {
            Carriers::fft_shift(moments.subcarriers())
        } else {
            0
        });
        let (mut windows, mut ripple) = (Vec::new(), Vec::<Complex32>::new());
        for (band, sample) in
            moments::windows(moments.subcarriers()).zip(moments.over_subcarriers())
        {
            windows.push(Arc::new(Modes::of_sample(band.clone(), &sample, directions.clone())?));
            let are_used = &mut are_used[band.clone()];
            are_used
                .iter_mut()
                .enumerate()
                .for_each(|(f, is_used)| *is_used &= sample.covariance[(f, f)].re != 0.0);
            let used = Matrix::from_fn(band.len(), band.len(), |i, j| {
                sample.covariance[(i, j)] * f64::from(are_used[i] && are_used[j])
            });
            let turn = ripple.last().map_or(Complex32::ONE, |last| last / last.norm());
            ripple.extend(gains(&used, band.len()).iter().map(|gain| gain * turn));
        }
        Ok(Self {
            windows,
            over_antennas,
            are_used,
            is_fft_order,
            ripple,
            linear_shares: Vec::new(),
            variance_scale: 1.0,
        })
    }

    /// The power that the LMMSE expects on a subcarrier.
    pub fn power_at(&self, subcarrier: usize) -> f32 {
        let modes =
            &self.windows[self.windows.partition_point(|modes| modes.band.end <= subcarrier)];
        let shapes = modes.shapes.row(subcarrier - modes.band.start);
        modes.floor
            + shapes
                .iter()
                .zip(&modes.shares)
                .map(|(shape, share)| shape.norm_sqr() * share)
                .sum::<f32>()
    }

    /// F.
    pub fn subcarriers(&self) -> usize {
        self.are_used.len()
    }

    /// As the channels stored them.
    pub fn carriers(&self) -> Carriers {
        let mut are_used = self.are_used.clone();
        are_used.rotate_right(if self.is_fft_order {
            Carriers::fft_shift(self.subcarriers())
        } else {
            0
        });
        Carriers { are_used, is_fft_order: self.is_fft_order }
    }

    /// The share of the channels' power that is white along the band.
    pub fn floor(&self) -> f32 {
        self.windows.iter().map(|modes| modes.floor).sum::<f32>() / self.windows.len() as f32
    }

    /// The first and the last delay that hold much power, in samples.
    pub fn delay_range(&self) -> [f64; 2] {
        let modes = &self.windows[self.windows.len() / 2];
        let width = modes.band.len();
        // Hann's taper keeps the band's edges from spreading the paths.
        let taps = Table::from_fn(width, width, |tap, f| {
            let taper = (1.0 - (TAU * (f as f64 + 0.5) / width as f64).cos())
                * f64::from(self.are_used[modes.band.start + f]);
            narrow(taper * Complex64::cis(TAU * (tap * f % width) as f64 / width as f64))
        });
        let of_modes = taps.times(&modes.shapes.factor()).powers();
        let power = |row: &[f32]| {
            row.iter().zip(&modes.shares).map(|(power, share)| f64::from(power * share)).sum()
        };
        let mut powers: Vec<f64> = of_modes.chunks_exact(modes.shares.len()).map(power).collect();
        // A null carrier leaks into all taps alike.
        let mut sorted = powers.clone();
        sorted.sort_by(f64::total_cmp);
        powers.iter_mut().for_each(|power| *power -= sorted[width / 2].min(*power));
        let peak = (0..width).max_by(|&a, &b| powers[a].total_cmp(&powers[b])).unwrap_or(0);
        let first = ((peak + width / 2) % width) as i64 - (width / 2 * 2) as i64;
        let total: f64 = powers.iter().sum();
        [SHARE_OUTSIDE_RANGE, 1.0 - SHARE_OUTSIDE_RANGE].map(|share| {
            let mut sum = 0.0;
            let is_reached = |tap: &i64| {
                sum += powers[tap.rem_euclid(width as i64) as usize];
                sum >= share * total
            };
            (first..first + width as i64).find(is_reached).unwrap_or(0) as f64
                * self.subcarriers() as f64
                / width as f64
        })
    }

    /// The number of its real parameters.
    pub fn parameters(&self) -> usize {
        let of_windows: usize =
            self.windows.iter().map(|modes| modes.shares.len() * (2 * modes.band.len() + 1)).sum();
        of_windows + self.over_antennas.rows().pow(2) + 2 * self.ripple.len()
    }
}

fn directions(covariance: &Matrix) -> Result<Arc<(Table, Vec<f32>)>> {
    let Eigen { values, vectors } = Eigen::new(covariance)?;
    let share = |value: &f64| (value.max(LEAST_DIRECTION_SHARE) / values.len() as f64) as f32;
    Ok(Arc::new((Table::of(&vectors), values.iter().map(share).collect())))
}

/// The serialised form. Saved models depend on it: change nothing.
#[derive(PartialEq, Serialize, Deserialize)]
struct Stored {
    are_used: Vec<bool>,
    is_fft_order: bool,
    windows: Vec<StoredModes>,
    /// As `linalg::pack` lays it out.
    over_antennas: Vec<f64>,
    ripple: Vec<[f32; 2]>,
    linear_shares: Vec<[f32; 2]>,
    variance_scale: f32,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct StoredModes {
    /// Each of the K modes' share of the power.
    shares: Vec<f32>,
    /// (subcarriers, K), at a mean square of one.
    shapes: Vec<[f32; 2]>,
    floor: f32,
}

impl From<Covariances> for Stored {
    fn from(all: Covariances) -> Self {
        let stored = |modes: &Arc<Modes>| StoredModes {
            shares: modes.shares.clone(),
            shapes: (0..modes.band.len())
                .flat_map(|f| modes.shapes.row(f))
                .map(|x| [x.re, x.im])
                .collect(),
            floor: modes.floor,
        };
        Self {
            are_used: all.are_used,
            is_fft_order: all.is_fft_order,
            windows: all.windows.iter().map(stored).collect(),
            over_antennas: linalg::pack(&all.over_antennas).collect(),
            ripple: bytemuck::cast_vec(all.ripple),
            linear_shares: all.linear_shares,
            variance_scale: all.variance_scale,
        }
    }
}

impl TryFrom<Stored> for Covariances {
    type Error = Error;

    fn try_from(stored: Stored) -> Result<Self> {
        let Stored {
            are_used,
            is_fft_order,
            windows,
            over_antennas,
            ripple,
            linear_shares,
            variance_scale,
        } = stored;
        let (subcarriers, antennas) = (are_used.len(), over_antennas.len().isqrt());
        check::count("number of subcarriers", subcarriers, MAX_SUBCARRIERS)?;
        check::count("number of antennas of a wideband model", antennas, MAX_WIDEBAND_ANTENNAS)?;
        check::length("the size of the covariance", antennas * antennas, over_antennas.len())?;
        // The windows are of about one width, however many there are.
        let count = windows.len();
        check::count("number of windows", count, subcarriers)?;
        let ripple: Vec<Complex32> = bytemuck::cast_vec(ripple);
        let are_within = |values: &[f32], most: f32| values.iter().all(|value| value.abs() <= most);
        let is_sound = [0, subcarriers].contains(&ripple.len())
            && are_gains(&ripple)
            && are_within(&Vec::from_iter(over_antennas.iter().map(|&value| value as f32)), 1e3)
            && linear_shares
                .iter()
                .all(|[db, share]| db.abs() < 1e3 && (0.0..=1.0).contains(share))
            && (0.1..10.0).contains(&variance_scale)
            && linear_shares.is_sorted_by(|a, b| a[0] <= b[0])
            && windows.iter().all(|modes| {
                are_within(modes.shapes.as_flattened(), 1e3)
                    && modes
                        .shares
                        .iter()
                        .chain([&modes.floor])
                        .all(|share| (0.0..1e5).contains(share))
            });
        if !is_sound {
            return Err(Error::invalid("covariances", "they are not all finite and in order"));
        }
        let over_antennas = linalg::unpack(&over_antennas);
        let directions = directions(&over_antennas)?;
        let restore = |(index, StoredModes { shares, shapes, floor })| {
            let band = index * subcarriers / count..(index + 1) * subcarriers / count;
            check::count("number of modes", shares.len(), MOST_MODES)?;
            check::length("the size of the modes", band.len() * shares.len(), shapes.len())?;
            check::count("width of a window", band.len(), moments::MOST_WIDTH)?;
            Ok(Arc::new(Modes::new(
                band,
                bytemuck::cast_slice(&shapes),
                shares,
                floor,
                directions.clone(),
            )))
        };
        let windows = windows.into_iter().enumerate().map(restore).collect::<Result<_>>()?;
        Ok(Self {
            windows,
            over_antennas,
            are_used,
            is_fft_order,
            ripple,
            linear_shares,
            variance_scale,
        })
    }
}

impl PartialEq for Covariances {
    fn eq(&self, other: &Self) -> bool {
        Stored::from(self.clone()) == Stored::from(other.clone())
    }
}
