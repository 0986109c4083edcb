//! A model in words.

use qchest_mixture::Structure;
use qchest_neural::{Antennas, Architecture};

use crate::Model;

impl Model {
    /// The kind, the sizes and the provenance, as pairs of a topic and a text.
    pub fn describe(&self) -> Vec<(String, String)> {
        let mut facts = Vec::new();
        let mut add = |topic: &str, text: &dyn std::fmt::Display| {
            facts.push((topic.to_owned(), text.to_string()));
        };
        add("kind", &self.kind());
        add("antennas", &self.geometry());
        if let Some(mixture) = self.mixture() {
            if let Structure::Factors { latent } = mixture.structure() {
                add("latent size", &latent);
            }
            add("components", &mixture.weights().len());
            let gains: Vec<f64> =
                mixture.power_levels().map(|(gain, _)| 10.0 * gain.log10()).collect();
            if let [highest, .., lowest] = gains[..] {
                add(
                    "power levels",
                    &format!("{}, from {lowest:+.0} to {highest:+.0} dB", gains.len()),
                );
            }
        }
        if let Some(network) = self.network() {
            match network.architecture() {
                Architecture::Vae { latent, input } => {
                    add("latent size", &latent);
                    add("encoder input", &input);
                }
                Architecture::Dnn { width } => add("width", &width),
                _ => {}
            }
            let (lowest, highest) = network.snr_db().into_inner();
            add("bits", &network.quantizer().bits());
            add("pilots", &network.pilots().count());
            add("SNRs", &format!("{lowest:.1} to {highest:.1} dB"));
        }
        if let Some(network) = self.wideband() {
            let ([first, last], subcarriers) = (network.delay_range(), network.subcarriers());
            add("subcarriers", &subcarriers);
            let mut delays = format!("{first:.1} to {last:.1} samples");
            if let Some(spacing) = network.spacing() {
                add("spacing", &format!("{spacing} Hz"));
                let micros = |samples: f64| 1e6 * samples / (spacing * subcarriers as f64);
                delays += &format!(", or {:.2} to {:.2} µs", micros(first), micros(last));
            }
            add("delays", &delays);
            if let Some(tuned) = network.tuned() {
                let site = &tuned.covariances;
                add("null carriers", &network.null_carriers().len());
                add("order", &if site.is_fft_order { "FFT or ascending" } else { "ascending" });
                add("ripple", &if site.ripple.is_empty() { "none" } else { "learnt" });
                add(
                    "array",
                    &match tuned.antennas {
                        Antennas::Uniform => "uniform",
                        Antennas::Calibrated(_) => "uniform, with learnt gains",
                        Antennas::Unknown => "nothing assumed",
                    },
                );
            }
        }
        add("parameters", &self.parameters());
        add("channel power", &format!("{:.4e}", self.power()));
        add("probe channels", &self.probes());
        facts.extend_from_slice(self.provenance());
        facts
    }
}
