//! The receiver as it really is: several users, an SNR that varies or is unknown, or any front end.

mod adcs;
mod data;
mod design;
mod estimator;
mod grid;
mod misfit;
mod posterior;
mod prepare;
mod settings;
mod simulate;
mod snr;
mod unit;
mod users_snr;

pub use design::StationDesign;
pub use estimator::{StationEstimates, StationEstimator};
pub(crate) use prepare::white;
use qchest_core::{
    Complex64, Geometry, Samples,
    internal::{check, linalg},
    limits::MAX_ANTENNAS,
};
use qchest_quant::{Bits, Levels, MatrixReceiver, Pilots, Receiver};
use qchest_uplink::{Conditions, FrontEnd, ObservationMatrix, PilotGrid, PilotMatrix, Uplink};
pub use settings::StationSettings;
use std::sync::Arc;

use crate::{Adc, Advice, Error, ReceiverDesign, Result};

/// The quantizer of a station that knows no SNR is described at this one.
const NOMINAL_SNR_DB: f64 = 10.0;

/// A receiver with a [`StationDesign`]. A row of its channels holds all antennas of the first user,
/// then of the second. With a pilot grid it is (U, F, N), or (U, S, F, N) if the users move, and a row of
/// observations is (S, F, N) in time.
///
/// ```
/// use qchest_core::{Geometry, Samples, Seed};
/// use qchest_model::{Generator, Kind, ReceiverDesign, Station, StationDesign, Trainer};
/// use qchest_quant::{Bits, EstimatorConfig};
///
/// let cell = Generator::three_gpp(Geometry::linear(16)?, 1)?;
/// let model = Trainer::new(Kind::Gmm).components(8).fit(&cell.generate(2000, Seed::new(0))?)?.model;
/// let mut design = StationDesign::default();
/// design.infers_snr = true;
/// let station = Station::new(&ReceiverDesign::default(), &design, Bits::new(3)?, Some(0.0), model.power())?;
///
/// let channels = cell.generate(100, Seed::new(1))?;
/// let observations = station.observe(&channels, station.conditions(), 0, Seed::new(2), &())?;
/// let estimator = station.prepare(&[&model], EstimatorConfig::default())?;
/// let found = estimator.estimate(&observations.view(), station.conditions(), &())?;
/// assert!((found.snrs_db.iter().sum::<f32>() / 100.0).abs() < 2.0);
/// # Ok::<(), qchest_model::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Station {
    receiver: ReceiverDesign,
    design: StationDesign,
    /// One user counts as an uplink too. Behind a matrix or a grid, it has one pilot of their mean gains.
    uplink: Uplink,
    front: Front,
    /// The signal's power at the ADCs over that of white channels.
    load: f64,
    /// Whether observations can be simulated.
    knows_snr: bool,
    /// One user's mean channel power.
    power: f64,
}

/// The front end.
#[derive(Debug, Clone)]
enum Front {
    /// The uplink's own.
    Pilots,
    Matrix(Arc<ObservationMatrix>),
    /// With the powers that all rows share.
    Grid(PilotGrid),
}

impl Station {
    /// `power` is that of one user's channel per antenna, and the noise lies `snr_db` below it. No SNR
    /// is needed if the design has one for each row or a noise covariance, or if it is to be inferred.
    /// Gain control acts on the total input.
    pub fn new(
        receiver: &ReceiverDesign,
        design: &StationDesign,
        bits: Bits,
        snr_db: Option<f64>,
        power: f64,
    ) -> Result<Self> {
        design.check()?;
        check::positive("channel power", power)?;
        let own_snr_db = match (&design.noise_covariance, &design.snrs_db) {
            (Some(noise), _) => Some(10.0 * (power / linalg::check_covariance(noise)?).log10()),
            (None, Some(snrs)) => {
                Some(snrs.iter().map(|&snr| f64::from(snr)).sum::<f64>() / snrs.len().max(1) as f64)
            }
            (None, None) => None,
        };
        let known = snr_db.or(own_snr_db);
        let snr_db = known.or(design.infers_snr.then_some(NOMINAL_SNR_DB));
        let snr_db = snr_db.ok_or_else(|| Error::invalid("SNR", "none is given"))?;

        let white = |size: usize| linalg::zeros(size, size).shifted(1.0);
        let identity = design.noise_covariance.as_ref().map(|noise| white(noise.rows()));
        let matrix = design.observation_matrix.clone().or(identity);
        let grid = design
            .grid
            .as_ref()
            .map(|grid| {
                design.common_powers().map_or(Ok(grid.clone()), |db| grid.with_powers_db(db))
            })
            .transpose()?;
        let vectors = design.vectors();
        let pilots = match (&design.users, &matrix) {
            _ if grid.is_some() && receiver.pilots != Pilots::default() => {
                return Err(Error::invalid("pilots", "make them part of the pilot grid"));
            }
            _ if let Some(grid) = &grid => grid.mean_powers()?,
            (Some(users), _) => match design.common_powers() {
                Some(db) => users.with_powers_db(&Vec::from_iter(
                    db.iter().flat_map(|&db| vec![db; vectors.columns()]),
                ))?,
                None => users.clone(),
            },
            _ if let Some(antennas) = design.user_antennas => {
                let count = Some(receiver.pilots.count()).filter(|&count| count > 1);
                PilotMatrix::of_arrays(count.unwrap_or(antennas), 1, antennas)?
            }
            (None, Some(_)) if receiver.pilots != Pilots::default() => {
                return Err(Error::invalid("pilots", "make them part of the observation matrix"));
            }
            (None, Some(matrix)) => {
                let gain = MatrixReceiver::gain_of(matrix);
                check::within("observation matrix's mean gain", gain, 1e-6, 1e6)?;
                PilotMatrix::new(white(1).scaled(gain.sqrt()))?
            }
            (None, None) => PilotMatrix::of_one_user(&receiver.pilots)?,
        };
        let uplink = Uplink::at_snr(bits, snr_db, pilots, power)?.with_vectors(vectors);
        let load =
            design.channel_covariance.as_ref().map_or(Ok(1.0), |own| adcs::load(design, own))?;
        let input =
            load * (uplink.input_variance() - uplink.noise_variance()) + uplink.noise_variance();
        let uplink = adcs::equip(uplink, (&receiver.adc, bits), design, input)?;
        let quantizer = uplink.quantizer();
        let front = match (grid, matrix) {
            (Some(grid), _) => Front::Grid(grid),
            (None, Some(matrix)) => {
                check::count(
                    "number of the observation matrix's rows",
                    matrix.rows(),
                    MAX_ANTENNAS,
                )?;
                let shape = design.noise_covariance.clone().unwrap_or_else(|| white(matrix.rows()));
                let factor = uplink.noise_variance() * shape.rows() as f64 / shape.trace();
                let behind = MatrixReceiver::new(matrix, shape.scaled(factor), quantizer.clone())?;
                Front::Matrix(Arc::new(ObservationMatrix::new(&behind)?))
            }
            (None, None) => Front::Pilots,
        };
        Ok(Self {
            receiver: receiver.clone(),
            design: design.clone(),
            front,
            uplink,
            load,
            knows_snr: known.is_some(),
            power,
        })
    }

    /// Like [`new`](Self::new), but a plain design gets the paper's receiver, whose gain control takes the pilots to
    /// have a power of one.
    #[doc(hidden)]
    pub fn or_plain(
        receiver: &ReceiverDesign,
        design: &StationDesign,
        bits: Bits,
        snr_db: Option<f64>,
        power: f64,
    ) -> Result<Self> {
        match snr_db.filter(|_| design.is_plain()) {
            Some(snr_db) => Self::of_receiver(&receiver.receiver(bits, snr_db, power)?, power),
            None => Self::new(receiver, design, bits, snr_db, power),
        }
    }

    /// One user of this power behind `receiver`.
    #[doc(hidden)]
    pub fn of_receiver(receiver: &Receiver, power: f64) -> Result<Self> {
        Ok(Self {
            receiver: ReceiverDesign::new(
                receiver.pilots().clone(),
                Adc::Own(receiver.quantizer().clone()),
            ),
            design: StationDesign::default(),
            uplink: Uplink::of_receiver(receiver, power)?,
            front: Front::Pilots,
            load: 1.0,
            knows_snr: true,
            power,
        })
    }

    /// The receiver of one user on its own pilots.
    pub(crate) fn receiver(&self) -> Result<Receiver> {
        let pilots = if self.design.users.is_some() {
            self.uplink.receiver_at(None)?.pilots().clone()
        } else {
            self.receiver.pilots.clone()
        };
        Ok(Receiver::new(pilots, self.uplink.noise_variance(), self.uplink.quantizer().clone())?)
    }

    /// This station with no snapshot ahead.
    fn without_ahead(&self) -> Self {
        let design = StationDesign { ahead: 0, ..self.design.clone() };
        Self { uplink: self.uplink.clone().with_vectors(design.vectors()), design, ..self.clone() }
    }

    /// This station, with estimators that are told the SNR.
    pub(crate) fn told(&self) -> Self {
        Self { design: StationDesign { infers_snr: false, ..self.design.clone() }, ..self.clone() }
    }

    /// Takes the channel power that these slots of labels show at its SNR, and keeps its quantizer.
    #[doc(hidden)]
    pub fn infer_power(&mut self, slots: &Samples) -> Result<()> {
        let Some(grid) = self.grid() else { return Ok(()) };
        let (uplink, power) =
            (&self.uplink, self.power * unit::power_ratio(slots, grid, &self.uplink));
        let snr_db = 10.0 * (self.power / uplink.noise_variance()).log10();
        let scaled = Uplink::at_snr(Bits::INFINITE, snr_db, uplink.pilots().clone(), power)?;
        (self.uplink, self.power) =
            (scaled.with_quantizer(uplink.quantizer().clone(), false), power);
        Ok(())
    }

    /// With the powers that all rows share.
    pub(crate) fn grid(&self) -> Option<&PilotGrid> {
        if let Front::Grid(grid) = &self.front { Some(grid) } else { None }
    }

    /// The resolution, or that of the coarsest ADC.
    pub(crate) fn bits(&self) -> Bits {
        let own = self
            .uplink
            .adcs()
            .and_then(|adcs| adcs.quantizers().iter().map(|own| own.bits()).min());
        own.unwrap_or(self.uplink.quantizer().bits())
    }

    /// Without the rounding errors of the way to the noise variance and back.
    pub(crate) fn snr_db(&self) -> f64 {
        (1e10 * (self.power / self.uplink.noise_variance()).log10()).round() / 1e9
    }

    pub(crate) fn power(&self) -> f64 {
        self.power
    }

    fn front_end(&self) -> &dyn FrontEnd {
        match &self.front {
            Front::Pilots => self.uplink.pilots(),
            Front::Matrix(matrix) => &**matrix,
            Front::Grid(grid) => grid,
        }
    }

    /// The design.
    pub fn design(&self) -> &StationDesign {
        &self.design
    }

    /// The pilots, the noise and the quantizer of a row that has no conditions of its own.
    pub fn uplink(&self) -> &Uplink {
        &self.uplink
    }

    /// The number of users, U.
    pub fn users(&self) -> usize {
        self.design.user_count()
    }

    /// The number of pilots, P. With a pilot grid, that of the samples in a slot: S·F.
    pub fn pilots(&self) -> usize {
        self.front_end().outputs(1)[0]
    }

    /// The number of ADC outputs during one pilot, on an array of so many antennas.
    pub fn outputs(&self, antennas: usize) -> usize {
        self.front_end().outputs(antennas)[1]
    }

    /// The axes of a row of observations, on an array of so many antennas: (P·N), (S, P·N), (M) or (S, F, N).
    #[doc(hidden)]
    pub fn observation_shape(&self, antennas: usize) -> Vec<usize> {
        match &self.front {
            Front::Grid(grid) => vec![grid.symbols(), grid.subcarriers(), antennas],
            _ => self
                .design
                .snapshots
                .into_iter()
                .chain([self.pilots() * self.outputs(antennas)])
                .collect(),
        }
    }

    /// The ADCs behind this array.
    #[doc(hidden)]
    pub fn adcs(&self, array: Geometry) -> Result<Geometry> {
        let behind =
            self.design.observation_matrix.as_ref().map(|matrix| Geometry::linear(matrix.rows()));
        Ok(behind.unwrap_or(Ok(array))?)
    }

    /// The design's SNRs and powers for all its rows.
    pub fn conditions(&self) -> Conditions<'_> {
        self.design.conditions()
    }

    /// Checks that a row of observations on so many `antennas` has this `width`.
    fn check_row(&self, antennas: usize, width: usize) -> Result<()> {
        Ok(self.front_end().check_row(antennas, self.design.snapshots.unwrap_or(1), width)?)
    }

    fn check_conditions(&self, conditions: Conditions, rows: usize) -> Result<()> {
        if self.design.has_matrix() && conditions != Conditions::default() {
            return Err(Error::invalid("SNRs", "behind an observation matrix all rows have one"));
        }
        if !self.design.has_users() && conditions.powers_db.is_some() {
            return Err(Error::invalid("user powers", "they are for several users; give users=U"));
        }
        if (self.design.infers_snr || self.design.user_antennas.is_some())
            && conditions.powers_db.is_some()
        {
            return Err(Error::invalid(
                "user powers",
                "they cannot differ from row to row if the SNR is inferred, or if users have arrays",
            ));
        }
        Ok(conditions.check(rows, self.users())?)
    }

    /// Works out from some rows how observations are stored, and takes on the quantizer that made them.
    /// Returns what decodes them, unless each row may have a gain of its own: estimators find that.
    pub fn detect(&mut self, sample: &Samples) -> Result<(Option<Levels>, Option<Advice>)> {
        if self.uplink.adcs().is_some() {
            // ADCs that differ put out their own labels.
            return Ok((None, None));
        }
        let varies = self.design.infers_snr || self.conditions() != Conditions::default();
        let are_codes =
            sample.as_slice().iter().all(|r| r.re.fract() == 0.0 && r.im.fract() == 0.0);
        let has_own_gains = varies && self.uplink.has_varying_levels() && !are_codes;
        // One pilot stands for the mean input of all users.
        let pilots = self.uplink.pilots();
        let signal = self.load * (0..pilots.users()).map(|u| pilots.user_power(u)).sum::<f64>();
        let (noise, quantizer) = (self.uplink.noise_variance(), self.uplink.quantizer().clone());
        let declared = Receiver::new(Pilots::new(vec![Complex64::ONE])?, noise, quantizer)?;
        let is_known = !varies || self.uplink.has_varying_levels();
        let power = is_known.then_some(signal * self.uplink.power());
        if has_own_gains {
            // A quantizer of fewer bits fits at some gain too, and is caught here.
            let labels = self.uplink.common_labels(&sample.view(), Conditions::default())?;
            return Ok((None, self.receiver.detect(&labels, &declared, power)?.1));
        }
        let (levels, note) = self.receiver.detect(sample, &declared, power)?;
        self.uplink = self
            .uplink
            .clone()
            .with_quantizer(levels.quantizer().clone(), !self.receiver.adc.is_fixed());
        Ok((Some(levels), note))
    }

    /// The factor that takes unquantized slots like these to the station's units, if their noise and their power both show
    /// others, with a note that says so.
    #[doc(hidden)]
    pub fn detect_unit(&self, sample: &Samples) -> Result<Option<(f64, Advice)>> {
        let is_steady =
            self.uplink.quantizer().is_unquantized() && self.conditions() == Conditions::default();
        let (Front::Grid(grid), true) = (&self.front, is_steady) else { return Ok(None) };
        grid.check_row(sample.width().div_ceil(self.pilots()), 1, sample.width())?;
        let note = |factor: f64| {
            Advice::Note(format!(
                "observations: their noise and their power are both {:+.1} dB from what the model and the SNR imply, so they are \
                 taken to be in another unit, and multiplied by {factor:.4e}; `receive` keeps their own",
                -20.0 * factor.log10()
            ))
        };
        Ok(unit::factor(sample, grid, &self.uplink)?.map(|factor| (factor, note(factor))))
    }
}
