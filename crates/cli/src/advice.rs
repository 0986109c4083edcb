//! Warnings about data and settings that work, but probably not as the user hopes.

use qchest_mixture::FitReport;
use qchest_quant::{EstimatorConfig, Method, Moments, Receiver};

use crate::{console::warn, kind::Kind, model::Model};

/// The spread of row powers, in dB, from which a few strong rows decide a fit.
const WIDE_SPREAD_DB: f64 = 20.0;
/// Among fewer rows, fading alone can spread as far.
const LEAST_FOR_SPREAD: usize = 50;
/// Complex training values per real parameter, below which a model overfits.
const VALUES_PER_PARAMETER: usize = 4;

/// The powers of a data set's rows.
pub(crate) struct Powers {
    pub(crate) zero_rows: usize,
    /// The other rows, and their mean power.
    count: usize,
    pub(crate) mean: f64,
    /// From their 5th to their 95th percentile.
    pub(crate) spread_db: f64,
}

impl Powers {
    pub(crate) fn new(rows: impl Iterator<Item = f64>) -> qchest_core::Result<Self> {
        let (mut powers, zero): (Vec<f64>, Vec<f64>) = rows.partition(|&power| power > 0.0);
        let last = powers.len().checked_sub(1).ok_or(qchest_core::Error::NoSignal)?;
        let mean = powers.iter().sum::<f64>() / powers.len() as f64;
        let mut ranked = |rank: usize| *powers.select_nth_unstable_by(rank, f64::total_cmp).1;
        let spread_db = 10.0 * (ranked(last - last / 20) / ranked(last / 20)).log10();
        Ok(Self { zero_rows: zero.len(), count: last + 1, mean, spread_db })
    }

    pub(crate) fn hint(&self) -> Option<String> {
        (self.spread_db > WIDE_SPREAD_DB && self.count >= LEAST_FOR_SPREAD).then(|| {
            format!(
                "the samples' powers spread over {:.0} dB, so the strongest decide the fit and the \
                 NMSE; if that is path loss, use --normalize per-sample",
                self.spread_db
            )
        })
    }
}

pub(crate) fn on_sample_count(model: &Model, samples: usize) {
    let antennas = model.geometry().antennas();
    let wanted = (VALUES_PER_PARAMETER * model.parameters()).div_ceil(antennas);
    if samples >= wanted {
        return;
    }
    let better = match model {
        Model::Mixture(mixture) => {
            let fewer =
                format!("--components {}", (mixture.weights().len() * samples / wanted).max(1));
            let dense = matches!(model.design().kind(), Kind::Gmm | Kind::Mfa);
            if dense { format!("--model gmm-toeplitz, or {fewer}") } else { fewer }
        }
        Model::Network(_) => "--model gmm-toeplitz".into(),
    };
    warn(format!(
        "{samples} samples are too few for {} parameters, which call for about {wanted}; try {better}",
        model.parameters()
    ));
}

pub(crate) fn on_fit(report: &FitReport) {
    if !report.converged {
        warn(format!(
            "EM has not converged after {} iterations; the model is kept, and more --max-iterations may improve it",
            report.log_likelihoods.len()
        ));
    }
}

pub(crate) fn on_moments(config: EstimatorConfig, receivers: &[Receiver]) {
    let uneven = |receiver: &Receiver| {
        let symbols = receiver.pilots().symbols();
        receiver.quantizer().labels().len() > 2
            && symbols.iter().any(|a| (a.norm() - symbols[0].norm()).abs() > 1e-3)
    };
    if config.moments == Moments::Paper && receivers.iter().any(uneven) {
        warn(
            "`paper` moments break down when pilots differ in amplitude, and can lose over 20 dB; \
             use --moments exact unless you are reproducing that",
        );
    }
}

pub(crate) fn on_use(model: &Model, snrs_db: &[f64], config: EstimatorConfig) {
    let label = model.design().label();
    if let Some(trained) = model.network().map(|network| network.snr_db()) {
        let (lowest, highest) = (trained.start(), trained.end());
        if let Some(snr) = snrs_db.iter().find(|snr| !(lowest - 1.0..=highest + 1.0).contains(snr))
        {
            warn(format!(
                "the {label} network was trained from {lowest:.0} to {highest:.0} dB, and does less well at {snr} dB"
            ));
        }
    }
    if config.method == Method::Ep && config.guard_ep && model.probes() == 0 {
        warn(format!(
            "the {label} model keeps no clean channels, so EP runs without its guard; compare it with --method bussgang"
        ));
    }
}
