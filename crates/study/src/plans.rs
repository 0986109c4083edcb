//! The cases in each figure.

use qchest_core::Result;
use qchest_model::{Baseline, Kind};
use qchest_quant::{Bits, Inversion, Method, Moments};

use crate::report::bits_title;
use crate::{
    Settings,
    case::{Case, Prior, Scenario},
};

const CLUSTERS: [Scenario; 2] = [Scenario::Clusters(1), Scenario::Clusters(3)];
const GENIE: Prior = Prior::Baseline(Baseline::Genie);
const GMM: Prior = Prior::Clean(Kind::Gmm);
const VAE: Prior = Prior::Clean(Kind::Vae);
const SCOV: Prior = Prior::Baseline(Baseline::Scov);
/// The paper's estimators and baselines, without the genie.
const FIELD: [Prior; 9] = [
    Prior::Baseline(Baseline::Bls),
    SCOV,
    Prior::Baseline(Baseline::Gamp),
    Prior::Clean(Kind::Dnn),
    VAE,
    Prior::Clean(Kind::GmmCirculant),
    Prior::Clean(Kind::GmmToeplitz),
    Prior::Clean(Kind::Mfa),
    GMM,
];

/// What varies along a panel.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Sweep {
    Snr,
    Bits,
    Antennas,
    Pilots,
    Components,
    Samples,
}

pub(crate) struct PanelPlan {
    pub(crate) title: String,
    pub(crate) sweep: Sweep,
    /// Whether it shows the rate rather than the NMSE.
    pub(crate) rate: bool,
    pub(crate) cases: Vec<Case>,
}

pub(crate) struct Plan {
    pub(crate) panels: Vec<PanelPlan>,
    pub(crate) columns: usize,
}

fn base(settings: &Settings, scenario: Scenario, bits: Bits, snr: i32) -> Case {
    let (antennas, components) = (settings.antennas, settings.components);
    Case {
        scenario,
        antennas,
        prior: GMM,
        components,
        samples: settings.train_samples,
        bits,
        pilots: 1,
        snr,
        moments: Moments::Exact,
        method: Method::Bussgang,
    }
}

fn resolutions<const N: usize>(list: [&str; N]) -> Result<Vec<Bits>> {
    list.into_iter().map(str::parse).collect()
}

fn with_priors(case: Case, priors: &[Prior]) -> Vec<Case> {
    priors.iter().map(|&prior| Case { prior, ..case }).collect()
}

/// A panel over the SNR for each scenario and resolution. `at` lists the cases at one point.
fn by_snr(
    settings: &Settings,
    scenarios: &[Scenario],
    bits: &[Bits],
    rate: bool,
    at: impl Fn(Case) -> Vec<Case>,
) -> Plan {
    let panel = |scenario: Scenario, bits: Bits| PanelPlan {
        title: format!("{}, {}", scenario.title(), bits_title(bits)),
        sweep: Sweep::Snr,
        rate,
        cases: settings
            .snrs
            .iter()
            .flat_map(|&snr| at(base(settings, scenario, bits, snr)))
            .collect(),
    };
    let panels =
        scenarios.iter().flat_map(|&scenario| bits.iter().map(move |&bits| (scenario, bits)));
    Plan {
        panels: panels.map(|(scenario, bits)| panel(scenario, bits)).collect(),
        columns: bits.len(),
    }
}

pub(crate) fn snr(settings: &Settings) -> Result<Plan> {
    let priors = [FIELD.as_slice(), &[GENIE]].concat();
    Ok(by_snr(settings, &CLUSTERS, &resolutions(["1", "2", "3"])?, false, |case| {
        with_priors(case, &priors)
    }))
}

pub(crate) fn rate(settings: &Settings) -> Result<Plan> {
    let priors = [SCOV, VAE, GMM, GENIE, Prior::Perfect];
    Ok(by_snr(settings, &CLUSTERS, &resolutions(["1", "3", "inf"])?, true, |case| {
        with_priors(case, &priors)
    }))
}

pub(crate) fn bits(settings: &Settings) -> Result<Plan> {
    let all = resolutions(["1", "2", "3", "4", "inf"])?;
    let panel = |rate: bool| {
        let priors = [FIELD.as_slice(), Some(Prior::Perfect).filter(|_| rate).as_slice()].concat();
        let cases = all.iter().flat_map(|&bits| {
            with_priors(base(settings, Scenario::LineOfSight, bits, 10), &priors)
        });
        PanelPlan {
            title: "UMa LOS, 10 dB".into(),
            sweep: Sweep::Bits,
            rate,
            cases: cases.collect(),
        }
    };
    Ok(Plan { panels: vec![panel(false), panel(true)], columns: 2 })
}

pub(crate) fn antennas_pilots(settings: &Settings) -> Result<Plan> {
    let one_bit = Bits::new(1)?;
    let panel = |sweep: Sweep, snr: i32, counts: &[usize]| {
        let case = base(settings, Scenario::LineOfSight, one_bit, snr);
        let sized = |&count: &usize| match sweep {
            Sweep::Antennas => Case { antennas: count, ..case },
            _ => Case { pilots: count, ..case },
        };
        let cases = counts.iter().map(sized).flat_map(|case| with_priors(case, &FIELD)).collect();
        PanelPlan { title: format!("UMa LOS, 1 bit, {snr} dB"), sweep, rate: false, cases }
    };
    let panels = vec![
        panel(Sweep::Antennas, 10, settings.antenna_counts),
        panel(Sweep::Pilots, 5, settings.pilot_counts),
    ];
    Ok(Plan { panels, columns: 2 })
}

pub(crate) fn components(settings: &Settings) -> Result<Plan> {
    // At one bit the moment models are the same.
    let all = [Moments::Exact, Moments::Variance, Moments::Paper];
    let mut panels = Vec::new();
    for (bits, models) in [(Bits::new(1)?, &all[..1]), (Bits::new(3)?, &all[..])] {
        for scenario in [Scenario::LineOfSight, Scenario::Mixed] {
            panels.extend([0, 10, 20].map(|snr| {
                let case = base(settings, scenario, bits, snr);
                let sized = |&components: &usize| {
                    models.iter().map(move |&moments| Case { components, moments, ..case })
                };
                let title = format!("{}, {}, {snr} dB", scenario.title(), bits_title(bits));
                PanelPlan {
                    title,
                    sweep: Sweep::Components,
                    rate: false,
                    cases: settings.component_counts.iter().flat_map(sized).collect(),
                }
            }));
        }
    }
    Ok(Plan { panels, columns: 3 })
}

pub(crate) fn samples(settings: &Settings) -> Result<Plan> {
    let priors =
        [SCOV, Prior::Clean(Kind::GmmToeplitz), Prior::Clean(Kind::Mfa), GMM, Prior::Unregularised];
    let mut panels = Vec::new();
    for (bits, snr) in [(Bits::new(2)?, 10), (Bits::new(3)?, 20)] {
        for scenario in [Scenario::Clusters(1), Scenario::Clusters(3), Scenario::LineOfSight] {
            let case = base(settings, scenario, bits, snr);
            let sized = |&samples: &usize| with_priors(Case { samples, ..case }, &priors);
            panels.push(PanelPlan {
                title: format!("{}, {}, {snr} dB", scenario.title(), bits_title(bits)),
                sweep: Sweep::Samples,
                rate: false,
                cases: settings.sample_counts.iter().flat_map(sized).collect(),
            });
        }
    }
    Ok(Plan { panels, columns: 3 })
}

pub(crate) fn quantized(settings: &Settings) -> Result<Plan> {
    let priors = [
        SCOV,
        VAE,
        Prior::ObservedVae,
        GMM,
        Prior::ObservedGmm(Inversion::Exact),
        Prior::ObservedGmm(Inversion::Arcsine),
    ];
    // These mixtures are fitted anew at each point, so they take every 10 dB.
    let wanted = |case: &Case| !matches!(case.prior, Prior::ObservedGmm(_)) || case.snr % 10 == 0;
    let at = |case| with_priors(case, &priors).into_iter().filter(wanted).collect();
    Ok(by_snr(settings, &CLUSTERS, &resolutions(["2", "3"])?, false, at))
}

pub(crate) fn beyond(settings: &Settings) -> Result<Plan> {
    let scenarios = [CLUSTERS.as_slice(), &[Scenario::LineOfSight]].concat();
    let at = |case: Case| {
        let linear = with_priors(case, &[VAE, GMM, GENIE]);
        let refined = with_priors(
            Case { method: Method::Ep, ..case },
            &[GMM, Prior::Clean(Kind::Spectral), GENIE],
        );
        let possible = |case: &Case| case.prior != GENIE || case.scenario != Scenario::LineOfSight;
        linear.into_iter().chain(refined).filter(possible).collect()
    };
    Ok(by_snr(settings, &scenarios, &resolutions(["1", "2", "3"])?, false, at))
}
