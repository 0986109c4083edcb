//! Wireless channel estimation from pilots seen through coarse ADCs.
//!
//! A [`Model`] is a prior on channels. Prepared for a [`Receiver`], it gives an [`Estimator`].
//! Arrays have one sample per row, and channels may come in any unit.
//!
//! ```
//! use qchest::prelude::*;
//!
//! # let folder = tempfile::tempdir().unwrap();
//! # let path = folder.path().join("m.qch");
//! let cell = Generator::three_gpp(Geometry::linear(16)?, 1)?;
//! let channels = cell.generate(2000, Seed::new(0))?;
//! Trainer::new(Kind::Gmm).components(8).fit(&channels)?.model.save(&path)?;
//!
//! let model = Model::load(&path)?;
//! let receiver = model.receiver(Bits::new(2)?, 10.0)?;
//! let truth = cell.generate(200, Seed::new(1))?;
//! let observations = receiver.observe(&truth, Seed::new(2))?;
//! let estimates = model.prepare(&receiver, EstimatorConfig::default())?.estimate(&observations)?;
//! assert!(Nmse::new(&truth, &estimates)?.db < -9.0);
//! # Ok::<(), qchest::Error>(())
//! ```
//!
//! | Feature | Adds | Default |
//! |---|---|---|
//! | `train-networks` | Training networks of all kinds, with burn | Yes |
//! | `commands` | The `qchest` command, and `run` | Yes |
//! | `cli` | Both of those | Yes |
//! | `flex` | Training on burn's `flex` back end | No |
//!
//! With `default-features = false`, every model still loads and runs, and mixtures train.

#[cfg(feature = "commands")]
mod cli;

#[cfg(feature = "commands")]
pub use cli::run;
#[cfg(feature = "commands")]
#[doc(hidden)]
pub use cli::trains_networks;
pub use qchest_channel as channel;
pub use qchest_core::{
    Complex32, Complex64, Denoiser, DenoiserKernel, Error as ComputeError, Estimates, Estimator,
    Geometry, Kernel, Matrix, Progress, SampleSource, SampleView, Samples, Seed, Toeplitz, Worker,
    limits,
};
pub use qchest_eval as eval;
pub use qchest_io as io;
pub use qchest_mixture as mixture;
#[doc(hidden)]
pub use qchest_model::internal;
pub use qchest_model::{
    Adc, AdcKind, Advice, ArrayFiles, Band, Baseline, Batch, ChannelFiles, Choice, Constellation,
    Domain, Effort, Entry, Error, Evaluation, Generator, Kind, Margin, Model, Normalize,
    ObservationFiles, OnBadSlot, Outputs, OwnEstimator, PerSlot, Point, ReceiverDesign, Reception,
    Result, Results, Scenario, SlotConfig, SlotReceiver, SlotSet, SlotWorker, Station,
    StationDesign, StationEstimates, StationEstimator, Trained, Trainer, Verdict, infer_power,
};
pub use qchest_neural as neural;
pub use qchest_quant as quant;
pub use qchest_quant::{
    Bits, Codes, EstimatorConfig, Method, Moments, Pilots, Prepared, Quantizer, Receiver,
};
pub use qchest_slot as slot;
pub use qchest_uplink as uplink;
pub use qchest_uplink::{
    Cause, Conditions, Modulation, PilotGrid, PilotMatrix, Survey, UserSurvey,
};

/// The manual's Rust examples run as tests.
#[cfg(doctest)]
#[doc = include_str!("../../../README.md")]
#[doc = include_str!("../../../docs/library.md")]
struct Manual;

/// What most programs need: `use qchest::prelude::*`.
pub mod prelude {
    pub use crate::{
        Bits, ChannelFiles, Complex32, Complex64, Conditions, Constellation, Denoiser, Domain,
        Effort, Estimator, EstimatorConfig, Evaluation, Generator, Geometry, Kind, Method, Model,
        Modulation, Moments, Normalize, OnBadSlot, Outputs, PerSlot, PilotGrid, PilotMatrix,
        Pilots, Quantizer, Receiver, ReceiverDesign, SampleSource, SampleView, Samples, Seed,
        SlotConfig, SlotReceiver, SlotSet, Station, StationDesign, Trainer, eval::Nmse,
        io::Selection,
    };
}
