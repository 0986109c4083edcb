//! The settings of an evaluation.

use qchest_core::{Geometry, Progress, SampleSource, Seed, internal::check};
use qchest_quant::{Bits, EstimatorConfig, Method};

use qchest_uplink::Modulation;

use super::Choice;
use crate::{Error, Generator, Kind, Model, OwnEstimator, ReceiverDesign, Result, StationDesign};

/// More are a slip.
const MOST_DATA_SYMBOLS: usize = 1 << 16;

/// A comparison of baselines and models on the same test channels and the same noise. Set the
/// fields that you need. The channels need not fit in memory.
///
/// ```
/// use qchest_core::{Geometry, Seed};
/// use qchest_model::{Evaluation, Generator};
///
/// let channels = Generator::three_gpp(Geometry::linear(16)?, 1)?.generate(2000, Seed::new(0))?;
/// let mut evaluation = Evaluation::new(&channels);
/// evaluation.estimators = vec!["scov".parse()?, "gmm".parse()?];
/// evaluation.components = Some(8);
/// evaluation.snrs_db = vec![10.0];
/// for point in evaluation.run()?.points {
///     let [Some(scov), Some(gmm)] = point.scores[..] else { unreachable!() };
///     assert!(gmm.nmse.db < scov.nmse.db - 1.0);
/// }
/// # Ok::<(), qchest_model::Error>(())
/// ```
#[derive(Clone)]
#[non_exhaustive]
pub struct Evaluation<'a> {
    /// The (T, N) test channels. Without training channels or models, the last fifth of them, at
    /// most 10,000, is the test set and the rest the training set.
    pub channels: &'a dyn SampleSource,
    /// Training channels, for Buss-Scov and the kinds in `estimators`.
    pub training: Option<&'a dyn SampleSource>,
    /// The generator and seed that drew `channels`. The genie needs them.
    pub origin: Option<(&'a Generator, Seed)>,
    /// Models that are trained already, each with a name.
    pub models: Vec<(String, &'a Model)>,
    /// Estimators of your own, each with a name. They get the same observations of the pilots as all others.
    pub own: Vec<(String, OwnEstimator<'a>)>,
    /// A model that is not scored, but counts as given: it sets the power, and stands for the training set.
    pub reference: Option<&'a Model>,
    /// Baselines, the built-in model, and kinds to train on the spot. By default BLS, Buss-Scov, one user's genie where it is
    /// possible, the built-in model for users with arrays, and a GMM if there is no model.
    pub estimators: Vec<Choice>,
    /// The methods for each prior; by default Bussgang's.
    pub methods: Vec<Method>,
    /// The resolutions; by default those of the networks or the converter, or else 1, 2 and 3.
    pub bits: Vec<Bits>,
    /// The SNRs in dB; by default −10 to 20 in steps of 5.
    pub snrs_db: Vec<f64>,
    /// The pilots and the converter.
    pub design: ReceiverDesign,
    /// Several users and the like. Consecutive channels are then the users of one row. With an SNR for
    /// each row, or a noise covariance and no `snrs_db`, there is one point for each resolution. With a
    /// pilot grid, channels are (F, N). A user has one for each of its snapshots, antennas or symbols.
    pub station: StationDesign,
    /// A model for each user, which together are one more estimator. The baselines then take each
    /// user's covariance from them.
    pub user_models: Vec<&'a Model>,
    /// The modulation of random data that follows the pilots: one for all users, or one for each. Models then use the data as pilots,
    /// and all others detect it with the linear equaliser.
    pub modulations: Vec<Modulation>,
    /// The number of its symbols; 96.
    pub data_symbols: usize,
    /// The estimators' settings, but for the method.
    pub config: EstimatorConfig,
    /// The array; by default the first model's, or a line.
    pub array: Option<Geometry>,
    /// The components of a mixture that is trained on the spot; 64.
    pub components: Option<usize>,
    /// The seed of training and of the noise.
    pub seed: Seed,
    /// Where to report, and to ask whether to stop.
    pub progress: &'a dyn Progress,
}

impl<'a> Evaluation<'a> {
    /// All given models with their names, those of single users first.
    pub(super) fn all_models(&self) -> Vec<(&str, &'a Model)> {
        let of_users = self.user_models.iter().map(|&model| ("a user's model", model));
        let named = self.models.iter().map(|(name, model)| (name.as_str(), *model));
        of_users
            .chain(named)
            .chain(self.reference.map(|model| ("the estimator's model", model)))
            .collect()
    }

    /// The default comparison on these channels.
    pub fn new(channels: &'a dyn SampleSource) -> Self {
        Self {
            channels,
            training: None,
            origin: None,
            models: Vec::new(),
            own: Vec::new(),
            reference: None,
            modulations: Vec::new(),
            data_symbols: 96,
            estimators: Vec::new(),
            methods: vec![Method::Bussgang],
            bits: Vec::new(),
            snrs_db: (-2..=4).map(|step| f64::from(5 * step)).collect(),
            design: ReceiverDesign::default(),
            station: StationDesign::default(),
            user_models: Vec::new(),
            config: EstimatorConfig::default(),
            array: None,
            components: None,
            seed: Seed::default(),
            progress: &(),
        }
    }

    /// Takes the SNRs that a user has listed. With none, the usual ones stay, unless the station's noise is given.
    #[doc(hidden)]
    pub fn set_snrs(&mut self, snrs_db: Vec<f64>) {
        if !snrs_db.is_empty() || self.station.noise_covariance.is_some() {
            self.snrs_db = snrs_db;
        }
    }

    /// The kinds that are trained on the spot. The baselines of a grid need a model too.
    pub(super) fn kinds_to_train(&self) -> impl Iterator<Item = Kind> {
        let has_no_model = self.all_models().is_empty();
        let unasked = match self.station.grid {
            Some(_) => has_no_model.then_some(Kind::Wideband),
            None => (has_no_model && self.estimators.is_empty()).then_some(Kind::Gmm),
        };
        Kind::ALL.iter().copied().filter(move |&kind| {
            unasked == Some(kind) || self.estimators.contains(&Choice::Kind(kind))
        })
    }

    /// With the defaults filled in, and the lists in order.
    pub(super) fn settled(&self) -> Result<Self> {
        let mut settled = self.clone();
        if !self.modulations.is_empty() {
            self.station.check_data()?;
            check::count("number of data symbols", self.data_symbols, MOST_DATA_SYMBOLS)?;
        }
        if let Some(bits) = &self.station.antenna_bits {
            if !self.bits.is_empty() {
                return Err(Error::invalid(
                    "number of bits",
                    "give resolutions to go through or one for each antenna, not both",
                ));
            }
            settled.bits.extend(bits.iter().min());
        }
        if settled.bits.is_empty() {
            settled.bits.extend(self.design.adc.bits());
        }
        if settled.bits.is_empty() && self.station.users.is_none() && !self.station.needs_loop() {
            let networks = self.models.iter().filter_map(|(_, model)| model.network());
            settled.bits.extend(networks.map(|network| network.quantizer().bits()));
        }
        if settled.bits.is_empty() {
            settled.bits = vec![Bits::new(1)?, Bits::new(2)?, Bits::new(3)?];
        }
        settled.bits.sort();
        settled.bits.dedup();
        settled.snrs_db.sort_by(f64::total_cmp);
        settled.snrs_db.dedup();
        settled.methods.sort_by_key(|&method| method == Method::Ep);
        settled.methods.dedup();
        settled.array = self.array.or(self.all_models().first().map(|(_, model)| model.geometry()));
        Ok(settled)
    }
}
