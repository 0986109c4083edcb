//! A model beside Buss-Scov, on rows that neither was fitted to.

use std::fmt;

use qchest_core::{Estimator, Progress, Samples, Seed};
use qchest_eval::Nmse;
use qchest_quant::{EstimatorConfig, Gaussian, Receiver};

use crate::{Advice, Kind, Margin, Model, Result, advice::in_words};

/// Few channels are observed several times, to make about this many observations.
const OBSERVATIONS: usize = 1024;
/// A smaller loss in dB is within the noise of the measurement.
const TIE_DB: f64 = 0.1;
/// The same for a log-likelihood per entry.
const TIE_NATS: f64 = 5e-3;

/// A model's held-out score beside that of one Gaussian. It displays as a line of text.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Verdict {
    /// On clean channels.
    #[non_exhaustive]
    Channels {
        /// Their number.
        rows: usize,
        /// The errors with a few receivers.
        margins: Vec<Margin>,
    },
    /// On clean wideband channels, beside the Kronecker LMMSE and the built-in model.
    #[non_exhaustive]
    Wideband {
        /// Their number.
        rows: usize,
        /// The errors at a few SNRs.
        margins: Vec<Margin>,
    },
    /// On slots, beside the same two. The errors' differences are measured, and their level is what the model reports.
    #[non_exhaustive]
    Slots {
        /// The number of users' channels in them.
        rows: usize,
        /// The errors near the slots' own SNR.
        margins: Vec<Margin>,
    },
    /// On observations, where no error can be measured.
    #[non_exhaustive]
    Observations {
        /// Their number.
        rows: usize,
        /// The model's mean log-likelihood per entry, in nats.
        model: f64,
        /// That of one Gaussian.
        baseline: f64,
    },
}

impl Verdict {
    pub(super) fn on_channels(
        model: &Model,
        baseline: &Gaussian,
        channels: &Samples,
        receivers: &[Receiver],
        progress: &dyn Progress,
    ) -> Result<Self> {
        let rows = channels.len();
        let repeats = (OBSERVATIONS / rows.max(1)).max(1);
        let channels = Samples::new(channels.as_slice().repeat(repeats), channels.width())?;
        let (model, baseline) = (model.clone().without_probes(), baseline.clone().without_probes());
        let config = EstimatorConfig::default();
        let mut margins = Vec::new();
        for receiver in receivers {
            progress.proceed()?;
            let observations = receiver.observe(&channels, Seed::default().named("verdict"))?;
            let nmse = |estimator: &dyn Estimator| {
                Nmse::new(&channels, &estimator.estimate(&observations)?)
            };
            margins.push(Margin {
                bits: receiver.quantizer().bits(),
                snr_db: (10.0 * (model.power() / receiver.noise_variance()).log10()).round() + 0.0,
                model_db: nmse(&model.prepare(receiver, config)?)?.db,
                baseline_db: nmse(&baseline.prepare(receiver, config)?)?.db,
                built_in_db: None,
            });
        }
        Ok(Self::Channels { rows, margins })
    }

    /// Whether the model loses anywhere, by more than a tie.
    pub fn is_behind(&self) -> bool {
        self.advice(Kind::default()).is_some()
    }

    pub(super) fn advice(&self, kind: Kind) -> Option<Advice> {
        match self {
            Self::Channels { margins, .. }
            | Self::Wideband { margins, .. }
            | Self::Slots { margins, .. } => {
                let margin = *margins.iter().max_by(|a, b| a.loss_db().total_cmp(&b.loss_db()))?;
                (margin.loss_db() > TIE_DB).then_some(Advice::Behind { kind, margin })
            }
            Self::Observations { model, baseline, .. } => {
                (baseline - model > TIE_NATS).then_some(Advice::LessLikely { kind })
            }
        }
    }

    /// The model's NMSE in dB, as a mean over the receivers.
    pub(super) fn mean_db(&self) -> Option<f64> {
        let Self::Channels { margins, .. } = self else { return None };
        Some(margins.iter().map(|margin| margin.model_db).sum::<f64>() / margins.len() as f64)
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Wideband { rows, margins } | Self::Slots { rows, margins } => {
                let point = |m: &Margin| {
                    format!(
                        "{:.1} against {:.1} and {:.1} at {} dB",
                        m.model_db,
                        m.baseline_db,
                        m.built_in_db.unwrap_or(f64::NAN),
                        m.snr_db
                    )
                };
                let what = if matches!(self, Self::Slots { .. }) {
                    "channels in noise"
                } else {
                    "channels"
                };
                let points = Vec::from_iter(margins.iter().map(point)).join("; ");
                write!(
                    f,
                    "NMSE in dB on {rows} held-out {what}, against the Kronecker LMMSE and the built-in model: {points}"
                )
            }
            Self::Channels { rows, margins } => {
                let point = |m: &Margin| {
                    format!(
                        "{:.1} against {:.1} at {}, {} dB",
                        m.model_db,
                        m.baseline_db,
                        in_words(m.bits),
                        m.snr_db
                    )
                };
                let points: Vec<_> = margins.iter().map(point).collect();
                write!(
                    f,
                    "NMSE in dB on {rows} held-out channels, against Buss-Scov: {}",
                    points.join("; ")
                )
            }
            Self::Observations { rows, model, baseline } => write!(
                f,
                "log-likelihood per entry on {rows} held-out observations, against Buss-Scov's one Gaussian: {model:.3} against {baseline:.3}"
            ),
        }
    }
}
