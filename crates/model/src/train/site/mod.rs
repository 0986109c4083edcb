//! Learning a site's wideband model, from clean channels or from slots.
//!
//! 1. One pass digests the data into second moments and a bounded sample of views.
//! 2. Held-out views choose what the network assumes of the antennas and of ripple.
//! 3. The built-in network is tuned.
//! 4. The same views set the LMMSE's share of an estimate, and give the verdict.

mod checkpoint;
mod choices;
mod digest;
mod jury;

use std::sync::Arc;

use choices::{choose, judge};
pub use digest::Digest;
use qchest_core::{
    Geometry, SampleSource,
    internal::{Quiet, check},
    limits::{MAX_SUBCARRIERS, MAX_WIDEBAND_ANTENNAS},
};
use qchest_neural::{Schedule, Tuned, Tuning, WidebandNetwork};
use qchest_wideband::{Carriers, Covariances};

use super::{Trained, Trainer, network::summary};
use crate::{Advice, Error, Kind, Model, Result, SlotSet};

/// A small set is gone through at most so many times.
const MOST_USUAL_EPOCHS: usize = 20;
const USUAL_BATCH_SIZE: usize = 8;
/// Chosen on simulated sites, for clean channels and for slots.
const USUAL_LEARNING_RATE: f64 = 5e-3;
/// Fewer rows leave too few to hold out.
const LEAST_ROWS: usize = 20;
/// Noise in training is at least so many dB above the channels' floor, which may be the noise of their measurement.
const ABOVE_FLOOR_DB: f64 = 5.0;

impl Trainer<'_> {
    /// Trains a wideband model on slots alone, with no clean channel.
    ///
    /// ```
    /// use qchest_core::{Geometry, Seed};
    /// use qchest_model::{Band, Generator, Kind, Scenario, SlotSet, Station, StationDesign, Trainer};
    /// use qchest_uplink::PilotGrid;
    ///
    /// // 100 slots of one symbol, 24 subcarriers and 2 antennas, behind 3 bits at 15 dB.
    /// let (mut band, mut design) = (Band::default(), StationDesign::default());
    /// band.spacing = Some(60e3);
    /// design.grid = Some(PilotGrid::zadoff_chu(1, 24)?);
    /// let cell = Generator::new(Scenario::UmaMixed, Geometry::linear(2)?, None, None, None)?;
    /// let channels = cell.wideband(24, band, 1)?.generate(100, Seed::new(0))?;
    /// let station = Station::new(&Default::default(), &design, "3".parse()?, Some(15.0), 1.0)?;
    /// let slots = station.observe(&channels, station.conditions(), 0, Seed::new(1), &())?;
    ///
    /// let mut trainer = Trainer::new(Kind::Wideband);
    /// trainer.epochs = Some(1);
    /// let trained = trainer.fit_slots(&SlotSet::of_station(&slots, &station)?)?;
    /// assert_eq!(trained.model.geometry().antennas(), 2);
    /// # Ok::<(), qchest_model::Error>(())
    /// ```
    pub fn fit_slots(&self, set: &SlotSet) -> Result<Trained> {
        self.fit_digest(&self.digest(set, [0, set.slots.count()])?, set)
    }

    /// That of a chunk of slots, which are those from the `first` on of so many in `all`.
    #[doc(hidden)]
    pub fn digest(&self, chunk: &SlotSet, [first, all]: [usize; 2]) -> Result<Digest> {
        if self.kind != Kind::Wideband {
            return Err(Error::invalid(
                "kind",
                format!("a {} is narrowband; slots need kind=wideband", self.kind),
            ));
        }
        self.check_warm_start()?;
        self.schedule(1).check()?;
        check_count(all)?;
        let mut chunk = chunk.clone();
        chunk.config.array = chunk.config.array.or(self.array);
        Digest::of_slots(&chunk, [first, all], self.progress)
    }

    /// Trains on the merged digests of all slots that were received as those of `set` are.
    #[doc(hidden)]
    pub fn fit_digest(&self, digest: &Digest, set: &SlotSet) -> Result<Trained> {
        let Digest { rows, bad_slots, .. } = *digest;
        let fault = "their pilots show no channel; check the pilots, the bits, and whether the slots are in time or in frequency";
        if 2 * bad_slots > rows {
            return Err(Error::invalid("slots", format!("in {bad_slots} of {rows}, {fault}")));
        }
        let array = set.config.array.filter(|_| set.config.polarizations == 1).or(self.array);
        let trainer = Trainer { spacing: self.spacing.or(set.config.spacing), ..self.clone() };
        let mut trained = trainer.learn(digest, array, set.power)?;
        trained.advice.extend(
            (bad_slots > 0).then(|| {
                Advice::Note(format!("{bad_slots} of {rows} slots were left out: {fault}"))
            }),
        );
        Ok(self.finished(trained, &format!("{rows} slots")))
    }

    pub(super) fn fit_wideband(&self, channels: &dyn SampleSource) -> Result<Trained> {
        let array = match (self.array, self.subcarriers) {
            (Some(array), _) => array,
            (None, Some(subcarriers)) => Geometry::linear(channels.width() / subcarriers.max(1))?,
            (None, None) => {
                return Err(Error::invalid(
                    "wideband channels",
                    "give their subcarriers=F or their array=N",
                ));
            }
        };
        let subcarriers = self.subcarriers.unwrap_or(channels.width().div_ceil(array.antennas()));
        check::length(
            "the length of a channel (subcarriers × antennas)",
            subcarriers.saturating_mul(array.antennas()),
            channels.width(),
        )?;
        check::count(
            "number of antennas of a wideband model",
            array.antennas(),
            MAX_WIDEBAND_ANTENNAS,
        )?;
        check::count("number of subcarriers", subcarriers, MAX_SUBCARRIERS)?;
        self.schedule(1).check()?;
        check_count(channels.count())?;
        let digest = Digest::of_channels(channels, subcarriers, self.progress)?;
        let mut trained = self.learn(&digest, Some(array), None)?;
        if Carriers::are_axes_suspect(&digest.views[1]) {
            trained
                .advice
                .insert(0, Advice::SuspectAxes { subcarriers, antennas: array.antennas() });
        }
        Ok(trained)
    }

    /// For so many views to learn from.
    fn schedule(&self, views: usize) -> Schedule<'_> {
        Schedule {
            epochs: self.epochs.unwrap_or(digest::MOST_KEPT.div_ceil(views).min(MOST_USUAL_EPOCHS)),
            batch_size: self.batch_size.unwrap_or(USUAL_BATCH_SIZE),
            learning_rate: self.learning_rate.unwrap_or(USUAL_LEARNING_RATE),
            seed: self.seed,
            progress: self.progress,
        }
    }

    /// Without an `array` the antennas count as a line, and without a `power` the views show it.
    fn learn(
        &self,
        digest: &Digest,
        array: Option<Geometry>,
        power: Option<f64>,
    ) -> Result<Trained> {
        let [kept, held] = &digest.views;
        if kept.is_empty() || held.is_empty() {
            return Err(qchest_core::Error::NoSignal.into());
        }
        let geometry = array.map_or_else(|| Geometry::linear(kept[0].antennas()), Ok)?;
        let schedule = self.schedule(kept.len());
        let job = format!(
            "{:x} {geometry} {:?}",
            digest.fingerprint,
            (
                kept.len(),
                kept[0].noise,
                schedule.epochs,
                schedule.batch_size,
                schedule.learning_rate,
                self.seed,
                &self.snr_db
            )
        );
        let stage =
            self.resume_from.map(|path| checkpoint::resume(path, &job)).transpose()?.flatten();

        self.progress.update(0, 1, "choosing what to assume");
        let start = choose(
            geometry,
            Covariances::new(&digest.moments[0], digest.carriers.as_ref())?,
            [kept, held],
            &Quiet(self.progress),
        )?;
        // The covariances that are saved take in the held-out rows too.
        let mut moments = digest.moments[0].clone();
        moments.merge(&digest.moments[1])?;
        let of_all = Covariances::new(&moments, digest.carriers.as_ref())?;
        let model = |tuned: &Tuned| -> Result<Model> {
            let mut tuned = tuned.clone();
            let ripple = if tuned.covariances.ripple.is_empty() {
                Vec::new()
            } else {
                of_all.ripple.clone()
            };
            tuned.covariances = Arc::new(Covariances {
                ripple,
                linear_shares: tuned.covariances.linear_shares.clone(),
                variance_scale: tuned.covariances.variance_scale,
                ..of_all.clone()
            });
            Ok(WidebandNetwork::of_tuned(tuned, self.spacing, power.unwrap_or(moments.power()))?
                .into())
        };
        // Whatever makes a model invalid, as a wrong spacing does, is refused before tuning.
        model(&start)?;

        let highest_db =
            (-10.0 * f64::from(of_all.floor()).log10() - ABOVE_FLOOR_DB).clamp(0.0, 30.0);
        let reached = |stage: &_, best: Tuned| {
            let keep = || -> Result<()> {
                self.resume_from
                    .map_or(Ok(()), |path| checkpoint::save(path, &job, Some(stage)))?;
                self.checkpoint.map_or(Ok(()), |keep| {
                    model(&best).map(|model| {
                        keep(self.labelled(
                            model,
                            &format!("{} rows", digest.rows),
                            "checkpoint of an unfinished run",
                        ))
                    })
                })
            };
            keep().map_err(|error| qchest_core::Error::Unreadable(error.to_string()))
        };
        let tuning = Tuning {
            start: &start,
            views: [kept, held],
            snr_db: self.snr_db.clone().unwrap_or(-15.0..=highest_db),
            reached: &reached,
        };
        let (tuned, best_epoch, losses, interrupted) = tuning.run(&schedule, stage)?;
        if interrupted && losses.is_empty() {
            return Err(Error::Interrupted);
        }
        // From here on the model must reach its file, even if the job is cancelled.
        let (tuned, verdict) = judge([tuned, start], held)?;
        let mut trained = Trained::new(model(&tuned)?, summary(&losses, best_epoch, interrupted));
        trained.advice.extend(notes(&of_all, digest.carriers.is_some()));
        let losses = losses.iter().map(|epoch| (epoch.training, epoch.validation)).collect();
        Ok(Trained { verdict: Some(verdict), losses, interrupted, ..trained })
    }
}

fn check_count(rows: usize) -> Result<()> {
    let purpose = "training and validating a network".into();
    if rows < LEAST_ROWS {
        Err(qchest_core::Error::TooFewSamples { purpose, needed: LEAST_ROWS, found: rows }.into())
    } else {
        Ok(())
    }
}

/// What was found of the subcarriers.
fn notes(covariances: &Covariances, are_channels: bool) -> Vec<Advice> {
    let nulls = covariances.are_used.iter().filter(|is_used| !**is_used).count();
    let fault = match are_channels {
        true => "hold no channel, and are left out; send no pilots on them",
        false => "had no pilot in any slot, so their ripple and covariances are not learnt",
    };
    let on_nulls = format!("{nulls} of {} subcarriers {fault}", covariances.subcarriers());
    let on_order = "the subcarriers are in FFT order, with DC first; the model takes slots in that order, or from the lowest frequency to the highest";
    [(nulls > 0, on_nulls), (covariances.is_fft_order, on_order.into())]
        .into_iter()
        .filter(|(holds, _)| *holds)
        .map(|(_, text)| Advice::Note(text))
        .collect()
}
