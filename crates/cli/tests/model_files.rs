//! Model files: those of each released format version, and damaged ones.
//!
//! Each folder of `fixtures` has a model of each kind that is saved in that version, and its estimates
//! from the observations `v1/r.npy` (2 bits, 10 dB). These files never change.

mod common;

use std::{fs, path::Path};

use common::Folder;
use proptest::{prelude::*, test_runner::RngSeed};
use qchest::Model;
use qchest_core::Estimator;
use qchest_eval::Nmse;
use qchest_io::{ErrorKind, ModelFile, save_model};
use qchest_mixture::Mixture;
use qchest_neural::Network;
use qchest_quant::{Bits, EstimatorConfig, Method, Pilots, Receiver};

const VERSION_ONE: [&str; 7] =
    ["gmm", "gmm-toeplitz", "gmm-circulant", "mfa", "vae", "spectral", "dnn"];
/// The mixtures have power levels, the GMM a background, and the MFA a shared covariance.
const VERSION_TWO: [&str; 5] = ["gmm", "gmm-toeplitz", "gmm-circulant", "mfa", "gaussian"];
const HEADER: usize = 24;

fn fixture(name: &str) -> Vec<u8> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)).unwrap()
}

/// Each model's version and kind.
fn released() -> Vec<(u8, &'static str)> {
    VERSION_ONE.map(|kind| (1, kind)).into_iter().chain(VERSION_TWO.map(|kind| (2, kind))).collect()
}

fn open(folder: &Folder, bytes: &[u8]) -> qchest_io::Result<ModelFile> {
    fs::write(folder.path("m.qch"), bytes).unwrap();
    ModelFile::open(folder.path("m.qch"))
}

#[test]
fn every_version_opens_whole_and_estimates_as_it_did() {
    let folder = Folder::new();
    fs::write(folder.path("r.npy"), fixture("v1/r.npy")).unwrap();
    for (version, kind) in released() {
        let bytes = fixture(&format!("v{version}/{kind}.qch"));
        let file = open(&folder, &bytes).unwrap();
        let described = folder.run("inspect m.qch");
        assert!(described.contains(&format!("version {version}\nkind:           {kind}\n")));
        folder.run("estimate --model m.qch --observations r.npy --bits 2 --snr 10 --out now.npy");
        fs::write(folder.path("then.npy"), fixture(&format!("v{version}/{kind}.npy"))).unwrap();
        let change = Nmse::new(&folder.samples("then.npy"), &folder.samples("now.npy")).unwrap();
        assert!(change.db < -70.0, "{version}, {kind}");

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

#[test]
fn a_newer_version_says_so() {
    let mut bytes = fixture("v1/gmm.qch");
    bytes[8] = 3;
    assert!(matches!(open(&Folder::new(), &bytes).unwrap_err().kind(), ErrorKind::NewerVersion(3)));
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
    fn a_change_under_a_right_checksum_gives_an_error_or_finite_estimates(
        changes in prop::collection::vec((prop_oneof![0..400usize, 0..6000usize], any::<u8>()), 1..4),
    ) {
        let folder = Folder::new();
        fs::write(folder.path("r.npy"), fixture("v1/r.npy")).unwrap();
        let observations = folder.samples("r.npy");
        let receiver = Receiver::at_snr(Bits::new(2).unwrap(), 10.0, Pilots::paper(1).unwrap(), 1.0).unwrap();
        for (version, kind) in released() {
            let mut bytes = fixture(&format!("v{version}/{kind}.qch"));
            let body = bytes.len() - HEADER;
            changes.iter().for_each(|(at, byte)| bytes[HEADER + at % body] = *byte);
            let checksum = crc32fast::hash(&bytes[HEADER..]);
            bytes[HEADER - 4..HEADER].copy_from_slice(&checksum.to_le_bytes());
            let Ok(Ok(model)) = open(&folder, &bytes).map(|file| Model::from_file(&file)) else { continue };
            for config in [Method::Bussgang, Method::Ep].map(|method| EstimatorConfig::default().with_method(method).with_guard_ep(false)) {
                if let Ok(Ok(estimates)) = model.prepare(&receiver, config).map(|prepared| prepared.estimate(&observations)) {
                    prop_assert!(estimates.as_slice().iter().all(|h| h.is_finite()));
                }
            }
        }
    }
}
