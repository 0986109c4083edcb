//! Comparing estimators over resolutions and SNRs.

pub(crate) mod contender;
mod lineup;
mod sets;
pub(crate) mod station;
mod wideband;

pub use contender::Baseline;
use contender::{Contender, Ready};
pub use lineup::{Choice, Entry};
use qchest_core::{Geometry, Progress, SampleSource, Seed};
use qchest_eval::Score;
use qchest_quant::{Bits, EstimatorConfig, Method};

use crate::{Advice, Error, Generator, Model, ReceiverDesign, Result, StationDesign};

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
    /// Baselines, and kinds to train on the spot. By default BLS, Buss-Scov, the genie where it is
    /// possible, and a GMM if there is no model.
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
    /// pilot grid, channels are (F, N), and a moving user has one for each symbol.
    pub station: StationDesign,
    /// A model for each user, which together are one more estimator. The baselines then take each
    /// user's covariance from them.
    pub user_models: Vec<&'a Model>,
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

/// The outcome of an [`Evaluation`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Results {
    /// The estimators.
    pub entries: Vec<Entry>,
    /// By resolution, then by SNR.
    pub points: Vec<Point>,
    /// The number of test channels.
    pub tested: usize,
    /// The number of users, if there is a pilot matrix. Rates are then sum rates.
    pub users: Option<usize>,
    /// What the user should hear.
    pub advice: Vec<Advice>,
}

/// The scores with one receiver.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Point {
    /// Its resolution.
    pub bits: Bits,
    /// Its SNR.
    pub snr_db: f64,
    /// By entry; none where a network does not serve the receiver.
    pub scores: Vec<Option<Score>>,
    /// The rate bound with the true channels, in bit/s/Hz.
    pub perfect_rate: f64,
    /// The same with zero forcing.
    pub perfect_zero_forcing_rate: f64,
}

impl Point {
    fn new(bits: Bits, snr_db: f64, scores: Vec<Option<Score>>, perfect: Score) -> Self {
        Self {
            bits,
            snr_db,
            scores,
            perfect_rate: perfect.rate,
            perfect_zero_forcing_rate: perfect.zero_forcing_rate,
        }
    }
}

impl<'a> Evaluation<'a> {
    /// All given models with their names, those of single users first.
    fn all_models(&self) -> Vec<(&str, &'a Model)> {
        let of_users = self.user_models.iter().map(|&model| ("a user's model", model));
        of_users.chain(self.models.iter().map(|(name, model)| (name.as_str(), *model))).collect()
    }

    /// The default comparison on these channels.
    pub fn new(channels: &'a dyn SampleSource) -> Self {
        Self {
            channels,
            training: None,
            origin: None,
            models: Vec::new(),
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

    /// Trains what is asked for, and scores everything.
    pub fn run(&self) -> Result<Results> {
        let mut advice = Vec::new();
        let settled = self.settled()?;
        if let Some(grid) = &self.station.grid {
            return wideband::run(&settled, grid);
        }
        if let Some(network) = self.all_models().iter().find_map(|(_, model)| model.wideband()) {
            return Err(network.refusal().into());
        }
        let sets = sets::Sets::new(&settled, &mut advice)?;
        if !self.station.is_plain() || !self.user_models.is_empty() {
            return station::run(&settled, &sets, advice);
        }
        let mut grid = Vec::new();
        let mut receivers = Vec::new();
        for &bits in &settled.bits {
            for &snr_db in &settled.snrs_db {
                grid.push((bits, snr_db));
                receivers.push(self.design.receiver(bits, snr_db, sets.power)?);
            }
        }
        advice.extend(Advice::on_moments(&receivers, self.config));
        let baselines = lineup::baselines(&settled, &sets, &mut advice)?;
        let trained = lineup::train(&settled, &sets, &mut advice)?;
        let lineup = lineup::entries(&settled, &baselines, &trained);

        let mut points = Vec::new();
        let mut refusals = vec![None; lineup.len()];
        for (&(bits, snr_db), receiver) in grid.iter().zip(&receivers) {
            self.progress.update(points.len(), grid.len(), &format!("{bits} bit(s), {snr_db} dB"));
            let mut ready = vec![Ready::Perfect];
            let mut places = vec![None; lineup.len()];
            for (index, (entry, contenders)) in lineup.iter().enumerate() {
                // A network that is trained here has one model per resolution.
                for &contender in contenders {
                    self.progress.proceed()?;
                    match sets.knowledge.prepare(
                        contender,
                        receiver,
                        self.config.with_method(entry.method),
                    ) {
                        Err(Error::Compute(refusal @ qchest_core::Error::WrongReceiver { .. })) => {
                            refusals[index] = Some(refusal);
                        }
                        other => {
                            places[index] = Some(ready.len());
                            ready.push(other?);
                            break;
                        }
                    }
                }
            }
            let found =
                sets.knowledge.scores(&ready, &sets.test, (receiver, self.seed), self.progress)?;
            let scores = places.iter().map(|place| place.map(|place| found[place])).collect();
            points.push(Point::new(bits, snr_db, scores, found[0]));
        }

        for (index, ((entry, contenders), refusal)) in lineup.iter().zip(refusals).enumerate() {
            let served = points.iter().filter(|point| point.scores[index].is_some()).count();
            match refusal {
                Some(refusal) if served == 0 => return Err(refusal.into()),
                Some(refusal) if served < points.len() => {
                    advice.push(Advice::Note(format!(
                        "{} is left out at some points: {refusal}",
                        entry.label
                    )));
                }
                _ => {}
            }
            if let Contender::Model(model) = contenders[0] {
                for item in Advice::on_use(model, &receivers, self.config.with_method(entry.method))
                {
                    if !advice.contains(&item) {
                        advice.push(item);
                    }
                }
            }
        }
        let entries = lineup.into_iter().map(|(entry, _)| entry).collect();
        Ok(Results { entries, points, tested: sets.test.count(), users: None, advice })
    }

    /// With the defaults filled in, and the lists in order.
    fn settled(&self) -> Result<Self> {
        let mut settled = self.clone();
        if settled.bits.is_empty() {
            settled.bits.extend(self.design.adc.bits());
        }
        if settled.bits.is_empty() && self.station.users.is_none() {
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
