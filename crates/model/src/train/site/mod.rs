//! Learning a site's wideband model, from clean channels or from slots.
//!
//! 1. One pass digests the data into second moments and a bounded sample of views.
//! 2. Held-out views choose what the network assumes of the antennas and of ripple.
//! 3. The built-in network is tuned.
//! 4. The same views set the LMMSE's share of an estimate, and give the verdict.

mod checkpoint;
mod digest;
mod jury;

use std::sync::Arc;

pub use digest::Digest;
use jury::Jury;
use qchest_core::{
    Geometry, Progress, SampleSource,
    internal::{Quiet, check},
    limits::{MAX_SUBCARRIERS, MAX_WIDEBAND_ANTENNAS},
};
use qchest_neural::{Antennas, BuiltIn, Schedule, Tuned, Tuning, WidebandNetwork};
use qchest_quant::Bits;
use qchest_uplink::GridPriors;
use qchest_wideband::{Array, Carriers, Covariances, View, antenna_gains};

use super::{Trained, Trainer, Verdict, network::summary};
use crate::{Advice, Error, Kind, Margin, Model, Result, SlotSet};

/// A small set is gone through at most so many times.
const MOST_USUAL_EPOCHS: usize = 20;
const USUAL_BATCH_SIZE: usize = 8;
/// Chosen on simulated sites, for clean channels and for slots.
const USUAL_LEARNING_RATE: f64 = 5e-3;
/// Fewer rows leave too few to hold out.
const LEAST_ROWS: usize = 20;
/// The SNRs in dB at which clean channels set the LMMSE's share and give the verdict.
const JUDGED_AT: [f64; 4] = [0.0, 10.0, 20.0, 30.0];
/// The one at which they choose what the network assumes.
const CHOSEN_AT: f64 = 20.0;
/// A further assumption must lower the error by this share.
const LEAST_GAIN: f64 = 0.02;
/// Noise in training is at least so many dB above the channels' floor, which may be the noise of their measurement.
const ABOVE_FLOOR_DB: f64 = 5.0;
/// An error that is measured on noisy views is taken to be at least this share of the model's.
const LEAST_ERROR_SHARE: f64 = 0.01;

impl Trainer<'_> {
    /// Trains a wideband model on slots alone, with no clean channel.
    ///
    /// ```
    /// use qchest_core::{Geometry, Seed};
    /// use qchest_model::{Band, Generator, Kind, SlotSet, Station, StationDesign, Trainer};
    /// use qchest_uplink::PilotGrid;
    ///
    /// // 100 slots of one symbol, 24 subcarriers and 2 antennas, behind 3 bits at 15 dB.
    /// let (mut band, mut design) = (Band::default(), StationDesign::default());
    /// band.spacing = Some(60e3);
    /// design.grid = Some(PilotGrid::zadoff_chu(1, 24)?);
    /// let channels = Generator::uma_mixed(Geometry::linear(2)?, 3.5)?.wideband(24, band, 1)?.generate(100, Seed::new(0))?;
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
                ..of_all.clone()
            });
            Ok(WidebandNetwork::of_tuned(tuned, self.spacing, power.unwrap_or(moments.power()))?
                .into())
        };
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
        trained.advice.extend(notes(&of_all));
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

/// The built-in network with the assumptions that serve it best on held-out views.
fn choose(
    geometry: Geometry,
    covariances: Covariances,
    [kept, held]: [&[View]; 2],
    progress: &dyn Progress,
) -> Result<Tuned> {
    let jury = Jury::new(held, CHOSEN_AT, progress);
    // Views are in ascending order.
    let covariances = Covariances { is_fft_order: false, ..covariances };
    let plain = Arc::new(Covariances { ripple: Vec::new(), ..covariances.clone() });
    let mut best = Tuned::new(geometry, Antennas::Uniform, plain)?;
    let mut answers = jury.ask(&jury::blended(&best))?;
    let gains = bytemuck::cast_vec(antenna_gains(kept, &covariances.over_antennas, geometry)?);
    let rippled = Arc::new(covariances);
    let of_arrays = [Antennas::Calibrated(gains), Antennas::Unknown]
        .into_iter()
        .filter(|_| geometry.antennas() > 1)
        .map(Some);
    for antennas in of_arrays.chain([None]) {
        let rival = match antennas {
            Some(antennas) => Tuned::new(geometry, antennas, best.covariances.clone())?,
            None => Tuned::new(geometry, best.antennas.clone(), rippled.clone())?,
        };
        let own = jury.ask(&jury::blended(&rival))?;
        if jury.error(&own) < jury.error(&answers) - LEAST_GAIN * answers.reported {
            (best, answers) = (rival, own);
        }
    }
    Ok(best)
}

/// The better of two networks on held-out views, with the LMMSE's shares, and its verdict.
fn judge(networks: [Tuned; 2], held: &[View]) -> Result<(Tuned, Verdict)> {
    let is_noisy = held[0].noise > 0.0;
    let juries: Vec<Jury> = JUDGED_AT[..if is_noisy { 1 } else { JUDGED_AT.len() }]
        .iter()
        .map(|&snr_db| Jury::new(held, snr_db, &()))
        .collect();
    let ask_all = |priors: GridPriors| {
        juries.iter().map(|jury| jury.ask(&priors)).collect::<Result<Vec<_>>>()
    };
    let general = BuiltIn::new(Array::Uniform(networks[0].geometry))?;
    let built_in =
        ask_all(GridPriors { general: Some(Arc::new(general)), ..GridPriors::default() })?;
    let linear = ask_all(jury::linear(&networks[0].covariances))?;
    let mut judged = Vec::new();
    for mut tuned in networks {
        let alone = ask_all(jury::blended(&tuned))?;
        let share = |(at, jury): (usize, &Jury)| {
            [jury.snr_db() as f32, jury.best_share(&alone[at], &linear[at])]
        };
        Arc::make_mut(&mut tuned.covariances).linear_shares =
            juries.iter().enumerate().map(share).collect();
        let blended = ask_all(jury::blended(&tuned))?;
        let errors = |at: usize| {
            [&blended, &linear, &built_in].map(|answers| juries[at].error(&answers[at]))
        };
        let margin = |at: usize| {
            // Noisy targets show only differences, so the model's own variance sets the level.
            let (errors, reported) = (errors(at), blended[at].reported);
            let level = |error: f64| {
                if is_noisy {
                    (error - errors[0] + reported).max(LEAST_ERROR_SHARE * reported)
                } else {
                    error
                }
            };
            let [model_db, baseline_db, built_in_db] =
                errors.map(|error| 10.0 * level(error).log10());
            let snr_db = if is_noisy { juries[at].snr_db().round() } else { JUDGED_AT[at] };
            Margin {
                bits: Bits::INFINITE,
                snr_db,
                model_db,
                baseline_db,
                built_in_db: Some(built_in_db),
            }
        };
        let cost: f64 = (0..juries.len()).map(|at| errors(at)[0].ln()).sum();
        judged.push((cost, tuned, Vec::from_iter((0..juries.len()).map(margin))));
    }
    let (_, tuned, margins) = judged.swap_remove(usize::from(judged[1].0 < judged[0].0));
    let rows = held.len();
    Ok((
        tuned,
        if is_noisy {
            Verdict::Slots { rows, margins }
        } else {
            Verdict::Wideband { rows, margins }
        },
    ))
}

/// What was found of the subcarriers.
fn notes(covariances: &Covariances) -> Vec<Advice> {
    let nulls = covariances.are_used.iter().filter(|is_used| !**is_used).count();
    let on_nulls = format!(
        "{nulls} of {} subcarriers hold no channel, and are left out; send no pilots on them",
        covariances.subcarriers()
    );
    let on_order = "the subcarriers are in FFT order, with DC first; the model takes slots in that order, or from the lowest frequency to the highest";
    [(nulls > 0, on_nulls), (covariances.is_fft_order, on_order.into())]
        .into_iter()
        .filter(|(holds, _)| *holds)
        .map(|(_, text)| Advice::Note(text))
        .collect()
}
