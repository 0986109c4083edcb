//! Model files: those of each released format version, and damaged ones.
//!
//! Each folder of `fixtures` has a model of each kind that is saved in that version, and its estimates
//! from the observations `v1/r.npy` or `v2/slots.npy` (2 bits, 10 dB). Mixtures with power levels
//! also have their release's estimates from the same values, taken as unquantized. These files never change.

mod common;

use std::{fs, path::Path};

use common::Folder;
use proptest::{prelude::*, test_runner::RngSeed};
use qchest::{Generator, Model, PilotGrid, Station, StationDesign};
use qchest_core::{Estimator, Geometry, Samples, Seed};
use qchest_eval::Nmse;
use qchest_io::{ErrorKind, ModelFile, save_model};
use qchest_mixture::Mixture;
use qchest_neural::Network;
use qchest_quant::{Bits, EstimatorConfig, Method, Pilots, Receiver};

const VERSION_ONE: [&str; 7] =
    ["gmm", "gmm-toeplitz", "gmm-circulant", "mfa", "vae", "spectral", "dnn"];
/// The mixtures have power levels, the GMM a background, and the MFA a shared covariance. The networks are for a panel.
const VERSION_TWO: [&str; 7] =
    ["gmm", "gmm-toeplitz", "gmm-circulant", "mfa", "gaussian", "spectral", "wideband"];
const HEADER: usize = 24;

fn fixture(name: &str) -> Vec<u8> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)).unwrap()
}

/// Each model's version and kind.
fn released() -> Vec<(u8, &'static str)> {
    let earlier =
        VERSION_ONE.map(|kind| (1, kind)).into_iter().chain(VERSION_TWO.map(|kind| (2, kind)));
    // That of version 3 has ripple, gains on its antennas, and null carriers in FFT order.
    earlier.chain([(3, "wideband")]).collect()
}

fn observations_of(kind: &str) -> &'static str {
    if kind == "wideband" { "v2/slots.npy" } else { "v1/r.npy" }
}

fn open(folder: &Folder, bytes: &[u8]) -> qchest_io::Result<ModelFile> {
    fs::write(folder.path("m.qch"), bytes).unwrap();
    ModelFile::open(folder.path("m.qch"))
}

#[test]
fn every_version_opens_whole_and_estimates_as_it_did() {
    let folder = Folder::new();
    for (version, kind) in released() {
        fs::write(folder.path("r.npy"), fixture(observations_of(kind))).unwrap();
        let bytes = fixture(&format!("v{version}/{kind}.qch"));
        let file = open(&folder, &bytes).unwrap();
        let described = folder.run("inspect m.qch");
        assert!(described.contains(&format!("version {version}\nkind:           {kind}\n")));
        let change_db = |bits: &str, ending: &str| {
            folder.run(&format!(
                "estimate --model m.qch --observations r.npy --bits {bits} --snr 10 --out now.npy"
            ));
            fs::write(folder.path("then.npy"), fixture(&format!("v{version}/{kind}{ending}.npy")))
                .unwrap();
            Nmse::new(&folder.samples("then.npy"), &folder.samples("now.npy")).unwrap().db
        };
        if version == 2 && VERSION_TWO[..4].contains(&kind) {
            // That release did not weigh power levels by the quantizer's cells. The next test holds the accuracy.
            assert!(
                change_db("2", "") < -15.0 && change_db("inf", "-unquantized") < -70.0,
                "{kind}"
            );
        } else {
            assert!(change_db("2", "") < -70.0, "{version}, {kind}");
        }

        // Nothing is lost on the way in, or out again.
        let again = folder.path("again.qch");
        Model::from_file(&file).unwrap().save(&again).unwrap();
        assert_eq!(fs::read(&again).unwrap(), bytes, "{version}, {kind}");
        if version == 1 {
            match file.model::<Mixture>() {
                Ok(mixture) => save_model(&again, &mixture, file.provenance()),
                Err(_) => save_model(&again, &file.model::<Network>().unwrap(), file.provenance()),
            }
            .unwrap();
            assert_eq!(fs::read(&again).unwrap(), bytes, "{kind}");
        }
    }
}

/// The NMSE in dB that the mixtures with power levels must keep, on users of one power and then under path loss: at one bit and
/// 10 dB, and at two bits and 10 and 20 dB, each by the linear estimator and by EP. An entry may only ever fall.
const ACCURACIES: [(&str, [f64; 12]); 4] = [
    (
        "gmm",
        [-6.48, -5.72, -10.19, -10.54, -10.40, -11.59, -3.93, -4.20, -9.44, -10.01, -9.88, -10.88],
    ),
    (
        "gmm-toeplitz",
        [-5.23, -4.81, -8.94, -7.96, -9.78, -8.51, -3.06, -3.19, -8.12, -8.33, -8.52, -8.80],
    ),
    (
        "gmm-circulant",
        [-4.58, -4.33, -8.23, -7.51, -8.77, -7.97, -2.63, -2.72, -7.49, -7.78, -7.79, -8.18],
    ),
    ("mfa", [-3.84, -3.59, -7.99, -7.15, -8.43, -7.25, -2.27, -2.36, -7.38, -7.61, -7.62, -7.95]),
];

/// Their estimates may change, since the weights of their levels depend on the quantizer.
#[test]
fn mixtures_with_power_levels_keep_their_accuracy() {
    let cell = Generator::three_gpp(Geometry::linear(8).unwrap(), 1).unwrap();
    let even = cell.generate(4000, Seed::new(9)).unwrap();
    let gains = Vec::from_iter((0..4000).map(|t| 10f32.powf((t % 31 - 15) as f32 / 10.0)));
    let mean = gains.iter().sum::<f32>() / 4000.0;
    let rows = even
        .rows()
        .zip(&gains)
        .flat_map(|(row, gain)| row.iter().map(move |h| h * (gain / mean).sqrt()));
    let spread = Samples::new(rows.collect(), 8).unwrap();
    for (kind, expected) in ACCURACIES {
        let (model, mut found) =
            (Model::from_bytes(&fixture(&format!("v2/{kind}.qch"))).unwrap(), Vec::new());
        for channels in [&even, &spread] {
            for (bits, snr_db) in [(1, 10.0), (2, 10.0), (2, 20.0)] {
                let receiver = model.receiver(Bits::new(bits).unwrap(), snr_db).unwrap();
                let observations = receiver.observe(channels, Seed::new(0)).unwrap();
                for &method in Method::ALL {
                    let estimator = model
                        .prepare(&receiver, EstimatorConfig::default().with_method(method))
                        .unwrap();
                    found.push(
                        Nmse::new(channels, &estimator.estimate(&observations).unwrap())
                            .unwrap()
                            .db,
                    );
                }
            }
        }
        assert!(
            found.iter().zip(expected).all(|(found, most)| *found < most + 0.05),
            "{kind}: {found:.2?}"
        );
    }
}

#[test]
fn a_newer_version_says_so() {
    let mut bytes = fixture("v1/gmm.qch");
    bytes[8] = 4;
    assert!(matches!(open(&Folder::new(), &bytes).unwrap_err().kind(), ErrorKind::NewerVersion(4)));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, rng_seed: RngSeed::Fixed(0), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_cut_or_change_is_refused((version, kind) in prop::sample::select(released()), at: prop::sample::Index, change in 1..=255u8) {
        let (folder, mut bytes) = (Folder::new(), fixture(&format!("v{version}/{kind}.qch")));
        let at = at.index(bytes.len());
        prop_assert!(open(&folder, &bytes[..at]).is_err());
        bytes[at] ^= change;
        prop_assert!(open(&folder, &bytes).is_err());
    }

    #[test]
    fn a_change_under_a_right_checksum_gives_an_error_or_a_model_that_works(
        changes in prop::collection::vec((prop_oneof![0..400usize, 0..6000usize], any::<u8>()), 1..4),
    ) {
        let folder = Folder::new();
        for (version, kind) in released() {
            fs::write(folder.path("r.npy"), fixture(observations_of(kind))).unwrap();
            let observations = folder.samples("r.npy");
            let mut bytes = fixture(&format!("v{version}/{kind}.qch"));
            let body = bytes.len() - HEADER;
            changes.iter().for_each(|(at, byte)| bytes[HEADER + at % body] = *byte);
            let checksum = crc32fast::hash(&bytes[HEADER..]);
            bytes[HEADER - 4..HEADER].copy_from_slice(&checksum.to_le_bytes());
            let Ok(Ok(model)) = open(&folder, &bytes).map(|file| Model::from_file(&file)) else { continue };
            for method in [Method::Bussgang, Method::Ep] {
                if let Ok((estimates, variances)) = estimate(&model, method, &observations) {
                    prop_assert_eq!(estimates.len(), observations.len());
                    prop_assert!(variances.iter().all(|variance| (0.0..=f32::MAX).contains(variance)), "{}", kind);
                }
            }
        }
    }
}

/// The estimates of any kind of model, and their variances if it has any.
fn estimate(
    model: &Model,
    method: Method,
    observations: &Samples,
) -> qchest::Result<(Samples, Vec<f32>)> {
    let config = EstimatorConfig::default().with_method(method).with_guard_ep(false);
    if let Some(network) = model.wideband() {
        let mut design = StationDesign::default();
        design.grid = Some(PilotGrid::zadoff_chu(1, network.subcarriers())?);
        let station = Station::new(&Default::default(), &design, Bits::new(2)?, Some(10.0), 1.0)?;
        let found = station.prepare(&[model], config)?.estimate_with_variance(
            &observations.view(),
            Default::default(),
            &(),
        )?;
        return Ok((found.channels, found.variances));
    }
    let prepared =
        model.prepare(&Receiver::at_snr(Bits::new(2)?, 10.0, Pilots::paper(1)?, 1.0)?, config)?;
    if !prepared.reports_variance() {
        return Ok((prepared.estimate(observations)?, Vec::new()));
    }
    let found = prepared.estimate_with_variance(observations)?;
    Ok((found.channels, found.variances))
}
