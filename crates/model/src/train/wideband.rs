//! Training a wideband network.

use qchest_core::{Geometry, Samples, Seed, internal::check};
use qchest_neural::{Schedule, WidebandTraining, fit_wideband};
use qchest_quant::{Bits, EstimatorConfig};
use qchest_uplink::PilotGrid;

use super::{Examples, Trained, Trainer, Verdict, network::summary};
use crate::{
    Baseline, Error, Margin, Model, ReceiverDesign, Result, Station, StationDesign,
    scoring::{Contender, Knowledge},
};

/// By default training sees about so many channels, which takes a few minutes on two cores.
const USUAL_EXAMPLES: usize = 18_000;
/// A small set is gone through at most so many times.
const MOST_USUAL_EPOCHS: usize = 20;
/// The resolution and the SNR in dB of each receiver in the verdict.
const JUDGED_AT: [(u8, f64); 3] = [(1, 0.0), (2, 10.0), (3, 20.0)];

impl Trainer<'_> {
    pub(super) fn fit_wideband(&self, examples: Examples) -> Result<Trained> {
        let Examples::Channels(channels) = examples else {
            return Err(Error::unsupported("a wideband model learns from clean channels only"));
        };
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
        let width = self
            .subcarriers
            .map_or(channels.width(), |subcarriers| subcarriers.saturating_mul(array.antennas()));
        check::length("the length of a channel (subcarriers × antennas)", width, channels.width())?;
        let schedule = Schedule {
            epochs: self
                .epochs
                .unwrap_or(USUAL_EXAMPLES.div_ceil(channels.count().max(1)).min(MOST_USUAL_EPOCHS)),
            batch_size: self.batch_size.unwrap_or(8),
            learning_rate: self.learning_rate.unwrap_or(8e-3),
            seed: self.seed,
            progress: self.progress,
        };
        let WidebandTraining { network, losses, best_epoch, interrupted, held_out } = fit_wideband(
            channels,
            (array, self.spacing),
            self.snr_db.clone().unwrap_or(-15.0..=30.0),
            &schedule,
            &|network| self.keep_checkpoint(network.into(), examples),
        )?;
        let mut trained = Trained::new(network, summary(&losses, best_epoch, interrupted));
        // The model must reach its file even if the job is cancelled.
        trained.verdict = Some(verdict(&trained.model, &held_out)?);
        let losses = losses.iter().map(|epoch| (epoch.training, epoch.validation)).collect();
        Ok(Trained { losses, interrupted, ..trained })
    }
}

fn verdict(model: &Model, channels: &Samples) -> Result<Verdict> {
    let grid = PilotGrid::zadoff_chu(1, channels.width() / model.geometry().antennas())?;
    let design = StationDesign { grid: Some(grid), ..StationDesign::default() };
    let (knowledge, mut margins) = (Knowledge::new(model, None), Vec::new());
    for (bits, snr_db) in JUDGED_AT {
        let (bits, config) = (Bits::new(bits)?, EstimatorConfig::default());
        let station =
            Station::new(&ReceiverDesign::default(), &design, bits, Some(snr_db), model.power())?;
        let contenders = [Contender::Models(vec![model]), Contender::Baseline(Baseline::Scov)];
        let ready = contenders
            .iter()
            .map(|contender| knowledge.prepare(contender, &station, config))
            .collect::<Result<Vec<_>>>()?;
        let (_, found) = knowledge.scores(
            &station,
            &ready,
            (channels, Seed::default().named("verdict")),
            &(),
        )?;
        margins.push(Margin {
            bits,
            snr_db,
            model_db: found[0].nmse.db,
            baseline_db: found[1].nmse.db,
        });
    }
    Ok(Verdict::Wideband { rows: channels.len(), margins })
}
