//! Model files: those of each released format version, and damaged ones.
//!
//! `fixtures/v1` has a model of each kind, the observations `r.npy` (2 bits, 10 dB), and each model's
//! estimates from them. These files never change.

mod common;

use std::{fs, path::Path};

use common::Folder;
use proptest::{prelude::*, test_runner::RngSeed};
use qchest_core::Estimator;
use qchest_eval::Nmse;
use qchest_io::{ErrorKind, ModelFile, save_model};
use qchest_mixture::Mixture;
use qchest_neural::Network;
use qchest_quant::{Bits, EstimatorConfig, Method, Pilots, Receiver};

const KINDS: [&str; 7] = ["gmm", "gmm-toeplitz", "gmm-circulant", "mfa", "vae", "spectral", "dnn"];
const HEADER: usize = 24;

fn fixture(name: &str) -> Vec<u8> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1").join(name)).unwrap()
}

fn open(folder: &Folder, bytes: &[u8]) -> qchest_io::Result<ModelFile> {
    fs::write(folder.path("m.qch"), bytes).unwrap();
    ModelFile::open(folder.path("m.qch"))
}

#[test]
fn version_one_opens_whole_and_estimates_as_it_did() {
    let folder = Folder::new();
    fs::write(folder.path("r.npy"), fixture("r.npy")).unwrap();
    for kind in KINDS {
        let file = open(&folder, &fixture(&format!("{kind}.qch"))).unwrap();
        assert!(folder.run("inspect m.qch").contains(&format!("kind:           {kind}\n")));
        folder.run("estimate --model m.qch --observations r.npy --bits 2 --snr 10 --out now.npy");
        fs::write(folder.path("then.npy"), fixture(&format!("{kind}.npy"))).unwrap();
        assert!(
            Nmse::new(&folder.samples("then.npy"), &folder.samples("now.npy")).unwrap().db < -70.0,
            "{kind}"
        );
        // Nothing is lost on the way in, or out again.
        match file.model::<Mixture>() {
            Ok(mixture) => save_model(folder.path("again.qch"), &mixture, file.provenance()),
            Err(_) => save_model(
                folder.path("again.qch"),
                &file.model::<Network>().unwrap(),
                file.provenance(),
            ),
        }
        .unwrap();
        assert_eq!(
            fs::read(folder.path("again.qch")).unwrap(),
            fixture(&format!("{kind}.qch")),
            "{kind}"
        );
    }
}

#[test]
fn a_newer_version_says_so() {
    let mut bytes = fixture("gmm.qch");
    bytes[8] += 1;
    assert!(matches!(open(&Folder::new(), &bytes).unwrap_err().kind(), ErrorKind::NewerVersion(2)));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, rng_seed: RngSeed::Fixed(0), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_cut_or_change_is_refused(kind in prop::sample::select(&KINDS), at: prop::sample::Index, change in 1..=255u8) {
        let (folder, mut bytes) = (Folder::new(), fixture(&format!("{kind}.qch")));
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
        fs::write(folder.path("r.npy"), fixture("r.npy")).unwrap();
        let observations = folder.samples("r.npy");
        let receiver = Receiver::at_snr(Bits::new(2).unwrap(), 10.0, Pilots::paper(1).unwrap(), 1.0).unwrap();
        for kind in KINDS {
            let mut bytes = fixture(&format!("{kind}.qch"));
            let body = bytes.len() - HEADER;
            changes.iter().for_each(|(at, byte)| bytes[HEADER + at % body] = *byte);
            let checksum = crc32fast::hash(&bytes[HEADER..]);
            bytes[HEADER - 4..HEADER].copy_from_slice(&checksum.to_le_bytes());
            let Ok(file) = open(&folder, &bytes) else { continue };
            for config in [Method::Bussgang, Method::Ep].map(|method| EstimatorConfig::default().with_method(method).with_guard_ep(false)) {
                let mixture = file.model::<Mixture>().ok().map(|model| model.prepare(&receiver, config));
                let prepared = mixture.or_else(|| file.model::<Network>().ok().map(|model| model.prepare(&receiver, config)));
                if let Some(Ok(estimates)) = prepared.map(|prepared| prepared?.estimate(&observations)) {
                    prop_assert!(estimates.as_slice().iter().all(|h| h.is_finite()));
                }
            }
        }
    }
}
