//! The commands on wideband channels, and on a panel.

mod common;

use common::Folder;
use qchest::{
    io::{ArrayFile, ArrayWriter},
    prelude::*,
};

const BAND: &str = "--channel uma-mixed --array 2x4 --subcarriers 32 --spacing 60e3";

fn shape(folder: &Folder, name: &str) -> Vec<usize> {
    ArrayFile::open(folder.path(name)).unwrap().variables()[0].shape().to_vec()
}

/// Every subcarrier's antennas as a row.
fn rows(folder: &Folder, name: &str) -> Samples {
    let selection = Selection::default().antenna_axis(shape(folder, name).len() - 1);
    ArrayFile::open(folder.path(name)).unwrap().samples(&selection).unwrap().read_all().unwrap()
}

fn write(folder: &Folder, name: &str, shape: [usize; 3], value: impl Fn(usize) -> Complex32) {
    let mut writer = ArrayWriter::complex_stack(folder.path(name), "x", shape).unwrap();
    writer
        .write(
            &Samples::new((0..shape.iter().product()).map(value).collect(), shape[1] * shape[2])
                .unwrap(),
        )
        .unwrap();
    writer.finish().unwrap();
}

/// The NMSE of each estimator in an evaluation at one point.
fn scores(folder: &Folder, options: &str) -> Vec<f64> {
    folder.run(&format!("evaluate {options}"));
    let table = std::fs::read_to_string(folder.path("results/results.csv")).unwrap();
    table.lines().filter_map(|line| line.split(',').nth(3)?.parse().ok()).collect()
}

#[test]
fn from_channels_to_estimates() {
    let folder = Folder::new();
    folder.run(&format!("generate {BAND} --samples 1000 --out train.npy"));
    folder.run(&format!("generate {BAND} --samples 120 --seed 5 --out h.mat"));
    assert_eq!(shape(&folder, "train.npy"), [1000, 32, 8]);
    let said = folder.run("train --model wideband --channels train.npy --array 2x4 --spacing 60e3 --epochs 2 --out m.qch");
    assert!(said.contains("Kronecker LMMSE") && !said.contains("warning"), "{said}");

    let link = "--model m.qch --bits 2 --snr 10";
    folder.run(&format!("observe --channels h.mat {link} --out r.npy"));
    let estimate = format!("estimate --observations r.npy {link} --method ep");
    let said = folder.run(&format!("{estimate} --out e.npy --variance-out v.npy"));
    assert!(!said.contains("warning"), "{said}");
    let shapes = ["r.npy", "e.npy", "v.npy"].map(|name| shape(&folder, name));
    assert_eq!(shapes, [&[120, 1, 32, 8][..], &[120, 32, 8], &[120, 32]]);
    common::ends(
        0,
        folder.command(&format!("{estimate} --out alone.npy")).env("RAYON_NUM_THREADS", "1"),
    );
    assert_eq!(rows(&folder, "alone.npy"), rows(&folder, "e.npy"));

    let found = scores(&folder, &format!("--channels h.mat {link} --method bussgang,ep"));
    let nmse = Nmse::new(&rows(&folder, "h.mat"), &rows(&folder, "e.npy")).unwrap().db;
    assert!(
        (nmse - found[found.len() - 1]).abs() < 0.5 && nmse < found[0] - 6.0,
        "{nmse} and {found:?}"
    );
    assert!(nmse < found[1] - 2.0, "{nmse} and {found:?}");

    // Two moving users on combs in the first and the last of six symbols, with guard carriers.
    let pilot = |at: usize| {
        let (user, symbol, f) = (at / 192, at / 32 % 6, at % 32);
        Complex32::cis((at * at) as f32)
            * f32::from(symbol % 5 == 0 && f % 2 == user && (2..30).contains(&f))
    };
    write(&folder, "grid.npy", [2, 6, 32], pilot);
    folder.run(&format!(
        "generate {BAND} --doppler 1500 --symbols 6 --samples 80 --seed 6 --out moving.npy"
    ));
    let slot = format!("{link} --pilot-grid grid.npy --doppler 1500");
    folder.run(&format!("observe --channels moving.npy {slot} --out slots.npy"));
    folder.run(&format!("estimate --observations slots.npy {slot} --method ep --out followed.npy"));
    assert_eq!(shape(&folder, "followed.npy"), [40, 2, 6, 32, 8]);
    assert!(
        Nmse::new(&rows(&folder, "moving.npy"), &rows(&folder, "followed.npy")).unwrap().db < -10.0
    );

    // What does not fit is refused, with its cause.
    write(&folder, "short.npy", [1, 1, 24], |f| Complex32::cis((f * f) as f32));
    write(&folder, "other.npy", [1, 1, 32], |f| Complex32::cis((f * f) as f32));
    write(&folder, "flat.npy", [1, 1, 32], |_| Complex32::ONE);
    for (options, cause) in [
        ("--pilot-grid short.npy", "32 subcarriers"),
        ("--pilot-grid other.npy", "delay range"),
        ("--spacing 15e3", "spacing"),
    ] {
        let said = folder.ends(2, &format!("{estimate} {options} --out no.npy"));
        assert!(said.contains(cause), "{said}");
    }
    folder.run(&format!("observe --channels h.mat {link} --pilot-grid flat.npy --out pulses.npy"));
    let said = folder.run(&format!(
        "estimate --observations pulses.npy {link} --pilot-grid flat.npy --out p.npy"
    ));
    assert!(said.contains("a few pulses"), "{said}");
}

#[test]
fn a_cell_is_learnt_from_its_slots_in_any_unit() {
    let folder = Folder::new();
    folder.run(&format!("generate {BAND} --samples 400 --out h.npy"));
    let slots = "--subcarriers 32 --users 2 --bits inf --snr 10";
    folder.run(&format!("observe --channels h.npy {slots} --out r.npy"));
    let louder = rows(&folder, "r.npy").scaled(1.5).unwrap().into_vec();
    write(&folder, "loud.npy", [200, 32, 8], |at| louder[at]);
    let train = format!(
        "train --model wideband --array 2x4 --observations loud.npy {slots} --epochs 1 --checkpoint c --out m.qch"
    );
    let said = folder.run(&train);
    assert!(
        said.contains("in noise, against")
            && !said.contains("warning")
            && !folder.path("c").exists(),
        "{said}"
    );
    let power = rows(&folder, "h.npy").row_powers().sum::<f64>() / (400.0 * 32.0);
    assert!(
        (Model::load(folder.path("m.qch")).unwrap().power() / (2.25 * power) - 1.0).abs() < 0.05
    );

    std::fs::write(folder.path("c"), "notes").unwrap();
    assert!(folder.ends(2, &train).contains("no checkpoint"));
    assert!(folder.ends(2, "train --model gmm --observations r.npy --bits 2").contains("--snr"));
}

#[test]
fn a_spectral_network_learns_a_panel() {
    let folder = Folder::new();
    folder.run("generate --array 4x4 --samples 4000 --out train.npy");
    folder.run("generate --array 4x4 --samples 500 --seed 5 --out h.npy");
    folder.run(
        "train --model spectral --channels train.npy --array 4x4 --bits 2 --epochs 2 --out m.qch",
    );
    let found = scores(
        &folder,
        "--channels h.npy --model m.qch --estimators scov --bits 2 --snr 10 --method bussgang,ep",
    );
    let link = "--model m.qch --bits 2 --snr 10";
    folder.run(&format!("observe --channels h.npy {link} --out r.npy"));
    folder.run(&format!("estimate --observations r.npy {link} --method ep --out e.npy"));
    let nmse = Nmse::new(&folder.samples("h.npy"), &folder.samples("e.npy")).unwrap().db;
    assert!(nmse < found[0] - 3.0 && nmse < found[1], "{nmse} and {found:?}");
}
