//! The commands with several users, varying SNRs and front ends.

mod common;

use std::fs;

use common::Folder;
use qchest::{
    io::{ArrayFile, ArrayWriter, read_matrix, write_samples},
    prelude::*,
};

fn trained() -> Folder {
    let folder = Folder::new();
    folder.run("train --antennas 16 --samples 6000 --components 16 --out m.qch");
    folder.run("generate --antennas 16 --samples 1200 --seed 5 --out h.npy");
    folder
}

/// Every user's channel as a row, and the shape in the file.
fn rows(folder: &Folder, name: &str) -> (Samples, Vec<usize>) {
    let file = ArrayFile::open(folder.path(name)).unwrap();
    let shape = file.variables()[0].shape().to_vec();
    let selection = Selection::default().antenna_axis(shape.len() - 1);
    (file.samples(&selection).unwrap().read_all().unwrap(), shape)
}

fn nmse(folder: &Folder, name: &str) -> f64 {
    Nmse::new(&folder.samples("h.npy"), &rows(folder, name).0).unwrap().db
}

#[test]
fn several_users_from_channels_to_scores() {
    let folder = trained();
    fs::write(folder.path("a.csv"), "1,1,2\n1,-1,2j\n1j,1,-2\n1,1j,2\n").unwrap();
    let link = "--model m.qch --pilot-matrix a.csv --user-powers 0,3,-3 --bits 2 --snr 10";
    folder.run(&format!("observe --channels h.npy {link} --out r.npy"));
    for ending in ["npy", "mat"] {
        let said = folder.run(&format!("estimate --observations r.npy {link} --method ep --out e.{ending} --variance-out v.{ending}"));
        assert!(!said.contains("warning"), "{said}");
    }
    assert_eq!(rows(&folder, "e.npy").1, [400, 3, 16]);
    assert_eq!(rows(&folder, "e.npy"), rows(&folder, "e.mat"));
    let variances = read_matrix(folder.path("v.npy")).unwrap();
    assert_eq!((variances.rows(), &variances), (400, &read_matrix(folder.path("v.mat")).unwrap()));

    // The channels may have an axis for the users, and the observations one for the pilots.
    for (from, to, shape) in [("h.npy", "h3.npy", [400, 3, 16]), ("r.npy", "r3.mat", [400, 4, 16])]
    {
        let mut writer = ArrayWriter::complex_stack(folder.path(to), "x", shape).unwrap();
        writer
            .write(&Samples::new(folder.samples(from).into_vec(), shape[1] * 16).unwrap())
            .unwrap();
        writer.finish().unwrap();
    }
    folder.run(&format!("estimate --observations r3.mat {link} --method ep --out e3.npy"));
    assert_eq!(rows(&folder, "e3.npy"), rows(&folder, "e.npy"));
    let table = folder.run(&format!(
        "evaluate --channels h3.npy {link} --method bussgang,ep --user-models m.qch m.qch m.qch"
    ));
    assert!(
        table.contains("zero forcing")
            && table.matches(&format!("{:.2} ±", nmse(&folder, "e.npy"))).count() == 2,
        "{table}"
    );
    assert!(nmse(&folder, "e.npy") < -11.0);
    let said = folder.ends(1, "observe --channels h3.npy --users 2 --bits 2 --snr 10 --out r2.npy");
    assert!(
        said.contains("3 entries on the axis before the antennas, but there are 2 users"),
        "{said}"
    );
}

#[test]
fn a_network_that_is_trained_unquantized_serves_several_users() {
    let folder = trained();
    let link = "--users 4 --bits 2 --snr 10";
    folder.run(&format!("observe --channels h.npy --model m.qch {link} --out r.npy"));
    folder.run("train --model gaussian --antennas 16 --samples 6000 --out gaussian.qch");
    let score = |kind: &str, method: &str| {
        folder.run(&format!(
            "estimate --model {kind}.qch --observations r.npy {link} --method {method} --out e.npy"
        ));
        nmse(&folder, "e.npy")
    };
    for kind in ["vae", "spectral"] {
        folder.run(&format!(
            "train --model {kind} --antennas 16 --samples 6000 --bits inf --out {kind}.qch"
        ));
        let (first, whole) = (score(kind, "bussgang"), score(kind, "ep"));
        assert!(
            first < score("gaussian", "bussgang") - 2.0 && whole < first - 0.5,
            "{kind}: {first} to {whole}"
        );
    }
    folder
        .run("train --model vae --antennas 16 --samples 600 --epochs 1 --bits 2 --out coarse.qch");
    assert!(
        folder
            .ends(
                1,
                &format!("estimate --model coarse.qch --observations r.npy {link} --out e.npy")
            )
            .contains("--bits inf")
    );
}

#[test]
fn snrs_come_from_a_file_or_are_inferred_also_from_adc_codes() {
    let folder = trained();
    let snrs: Vec<f64> = (0..1200).map(|t| f64::from(t % 2 * 15 - 3)).collect();
    let lines: String = snrs.iter().enumerate().map(|(t, snr)| format!("{t},{snr}\n")).collect();
    fs::write(folder.path("s.csv"), format!(",snr\n{lines}")).unwrap();
    folder.run("observe --channels h.npy --model m.qch --bits 3 --snr-file s.csv --out r.npy");
    let power = Model::load(folder.path("m.qch")).unwrap().power();
    let mut codes = Vec::new();
    for (row, snr) in folder.samples("r.npy").rows().zip(&snrs) {
        let receiver =
            Receiver::at_snr(Bits::new(3).unwrap(), *snr, Pilots::default(), power).unwrap();
        let step = receiver.quantizer().step().unwrap() as f32;
        codes.extend(
            row.iter().map(|r| Complex32::new((r.re / step).floor(), (r.im / step).floor())),
        );
    }
    write_samples(folder.path("c.npy"), "r", &Samples::new(codes, 16).unwrap()).unwrap();
    let score = |file: &str, snr: &str| {
        let said = folder.run(&format!(
            "estimate --model m.qch --observations {file} --bits 3 {snr} --out e.npy"
        ));
        assert!(!said.contains("warning"), "{said}");
        nmse(&folder, "e.npy")
    };
    let (known, inferred) =
        (score("r.npy", "--snr-file s.csv"), score("r.npy", "--snr auto --snr-out o.csv"));
    assert!(known < -7.0 && (inferred - known).abs() < 0.3, "{known} {inferred}");
    assert!(
        (score("c.npy", "--snr-file s.csv") - known).abs() < 1e-3
            && (score("c.npy", "--snr auto") - inferred).abs() < 1e-3
    );
    let said = folder
        .ends(1, "estimate --model m.qch --observations r.npy --bits 4 --snr auto --out x.npy");
    assert!(said.contains("check the number of bits"), "{said}");
    let found = read_matrix(folder.path("o.csv")).unwrap();
    assert!(
        found.as_slice().iter().zip(&snrs).map(|(a, b)| (a.re - b).abs()).sum::<f64>()
            < 2.0 * 1200.0
    );
    for (snr, expected) in [("--snr-file s.csv", known), ("--snr-file s.csv --snr auto", inferred)]
    {
        let table = folder.run(&format!("evaluate --model m.qch --channels h.npy --bits 3 {snr}"));
        assert!(table.contains(&format!("{expected:.2} ±")), "{expected}\n{table}");
    }
}

#[test]
fn shapes_that_do_not_agree_are_named() {
    let folder = trained();
    folder.run("observe --channels h.npy --model m.qch --users 4 --bits 2 --snr 10 --out r.npy");
    fs::write(folder.path("a.csv"), "1,1\n1,-1\n1,1j\n").unwrap();
    fs::write(folder.path("s.csv"), "0\n5\n").unwrap();
    fs::write(folder.path("nan.csv"), "0\nnan\n").unwrap();
    let cases = [
        (1, "--users 3 --snr 10", "16 antennas × 3 pilots"),
        (
            2,
            "--users 4 --pilot-matrix a.csv --snr 10",
            "it is 3 × 2, but must be pilots × users, which is 3 × 4",
        ),
        (2, "--users 257 --snr 10", "between 1 and 256"),
        (2, "--users 4 --user-powers 0,1 --snr 10", "they are 1 × 2, but 4 user(s)"),
        (1, "--users 4 --snr-file s.csv", "should be 300 but is 2"),
        (1, "--users 4 --snr-file nan.csv", "row 1 holds NaN"),
        (2, "--users 4 --snr-file a.csv", "they are 3 × 2"),
        (2, "--users 5 --pilots 4 --snr auto", "sums of the others"),
        (2, "--users 4 --snr 10 --model m.qch", "there are 2 for 4 user(s)"),
        (2, "--users 4 --snr 10 --snr-out o.npy", "--snr auto"),
        (1, "--noise-covariance a.csv", "columns should be 3 but is 2"),
    ];
    for (status, options, cause) in cases {
        let said = folder.ends(
            status,
            &format!("estimate --model m.qch --observations r.npy --bits 2 --out e.npy {options}"),
        );
        assert!(said.contains(cause), "{options}: {said}");
    }
    let said = folder.ends(
        2,
        "observe --channels h.npy --observation-matrix a.csv --bits 2 --snr 0 --out e.npy",
    );
    assert!(said.contains("it is 3 × 2, but needs a column for each of 16 antennas"), "{said}");
    assert!(!folder.path("e.npy").exists());
}

/// Writes `values` in this shape.
fn save(folder: &Folder, name: &str, shape: &[usize], values: Vec<Complex32>) {
    let mut writer = ArrayWriter::with_shape(folder.path(name), "x", shape, true).unwrap();
    writer.write(&Samples::new(values, shape[1..].iter().product()).unwrap()).unwrap();
    writer.finish().unwrap();
}

/// The NMSE of the estimates `e.npy`, which must have this shape.
fn error_of(folder: &Folder, channels: &str, shape: &[usize]) -> f64 {
    let (estimates, found) = rows(folder, "e.npy");
    assert_eq!(found, shape);
    Nmse::new(&rows(folder, channels).0, &estimates).unwrap().db
}

#[test]
fn snapshots_arrays_and_unequal_adcs_from_channels_to_scores() {
    let folder = trained();
    fs::write(
        folder.path("d.csv"),
        "0.5,-0.3j,0.2+0.4j,-0.6\n".repeat(4).replace('\n', ",").trim_end_matches(','),
    )
    .unwrap();
    folder
        .run("generate --antennas 16 --samples 200 --snapshots 5 --doppler 0.02 --out tracks.npy");
    folder.run("generate --antennas 16 --samples 200 --user-antennas 4 --out arrays.npy");
    for (channels, link, shape, most_db) in [
        ("tracks.npy", "--snapshots 4 --ahead 1 --bits 2", &[200, 5, 16][..], -15.0),
        ("tracks.npy", "--snapshots 5 --doppler 0.02 --users 2 --bits 2", &[100, 2, 5, 16], -17.0),
        ("arrays.npy", "--user-antennas 4 --users 2 --bits 2", &[100, 2, 4, 16], -13.0),
        ("h.npy", "--antenna-bits 1,1,1,inf --offsets d.csv --users 2", &[600, 2, 16], -12.0),
    ] {
        let link = format!("--model m.qch --snr 10 {link}");
        folder.run(&format!("observe --channels {channels} {link} --out r.npy"));
        let said = folder.run(&format!(
            "estimate --observations r.npy {link} --method ep --out e.npy --variance-out v.npy"
        ));
        let error = error_of(&folder, channels, shape);
        assert!(error < most_db && !said.contains("warning"), "{link}: {error}, {said}");
        let table = folder
            .run(&format!("evaluate --channels {channels} {link} --method ep --estimators bls"));
        assert_eq!(table.contains("snapshots ahead"), link.contains("ahead"));
        assert!(
            link.contains("ahead") || table.contains(&format!("{error:.2} ±")),
            "{error}\n{table}"
        );
    }

    let link = "--user-antennas 4 --bits 1,3 --snr 10";
    folder.run(&format!("observe --channels arrays.npy {link} --power 1 --out r.mat"));
    folder.run(&format!(
        "estimate --observations r.mat {link} --antennas 16 --method ep --out e.npy"
    ));
    assert!(error_of(&folder, "arrays.npy", &[200, 4, 16]) < -9.0);
    let said =
        folder.ends(1, "observe --channels tracks.npy --snapshots 4 --bits 2 --snr 10 --out r.npy");
    assert!(said.contains("5 entries"), "{said}");
    let said = folder.ends(2, "observe --channels h.npy --bits 1,2,3 --snr 10 --out r.npy");
    assert!(said.contains("16 ADCs"), "{said}");
    assert!(folder.ends(2, "fit --channels h.npy").contains("`train`"));
}

#[test]
fn data_is_sent_detected_and_scored() {
    let folder = trained();
    let label = |at: usize| Seed::new(at as u64).child(0).value() as u8 % 4;
    save(
        &folder,
        "x.npy",
        &[600, 20, 2],
        (0..24_000).map(|at| Modulation::Qpsk.symbol(label(at))).collect(),
    );
    let link = "--model m.qch --users 2 --bits 2 --snr 10";
    folder.run(&format!("observe --channels h.npy {link} --data x.npy --out r.npy"));
    let detect =
        format!("estimate --observations r.npy {link} --method ep --modulation qpsk --out e.npy");
    folder.run(&format!("{detect} --llr-out llr.npy"));
    assert!(error_of(&folder, "h.npy", &[600, 2, 16]) < -19.0);
    let llrs = qchest::io::read_array(folder.path("llr.npy"), 4).unwrap();
    assert_eq!(llrs.0, [600, 2, 20, 2]);
    let is_wrong = |&(at, llr): &(usize, &Complex32)| {
        let (t, user, symbol) = (at / 80, at / 40 % 2, at / 2 % 20);
        (llr.re > 0.0) != (label(t * 40 + symbol * 2 + user) >> (1 - at % 2) & 1 == 1)
    };
    assert!(llrs.1.iter().enumerate().filter(is_wrong).count() < 480);
    folder.run(&format!("{detect} --data-symbols 20 --priors llr.npy --llr-out again.npy"));
    assert_ne!(qchest::io::read_array(folder.path("again.npy"), 4).unwrap(), llrs);
    assert!(folder.ends(2, &format!("{detect} --priors x.npy")).contains("[600, 2, 20, 2]"));

    let table =
        folder.run(&format!("evaluate --channels h.npy {link} --modulation qpsk --data-symbols 8"));
    assert!(table.contains("Wrong bits"), "{table}");
    let users = fs::read_to_string(folder.path("results/users.csv")).unwrap();
    assert_eq!(users.lines().count(), 1 + 3 * 2);
}
