//! Accuracy at the paper's size, on channels from other people's simulators, against the authors'
//! package. `QCHEST_REFERENCE_DIR` names the folder that holds `channels/` and `reference/nmse.csv`.
//! With `--nocapture` each check prints its figures.

mod cases;
mod common;

use std::{collections::HashMap, path::PathBuf};

use common::Folder;
use qchest_eval::Nmse;

/// NMSE by estimator, bits and SNR.
type Rows = HashMap<(String, u8, i32), f64>;

fn reference() -> PathBuf {
    std::env::var_os("QCHEST_REFERENCE_DIR").expect("QCHEST_REFERENCE_DIR is not set").into()
}

/// Reads lines that start with an estimator, bits, an SNR and an NMSE.
fn parse<'a>(lines: impl Iterator<Item = &'a str>) -> Rows {
    let row = |line: &str| {
        let cells: Vec<_> = line.split(',').collect();
        Some((
            (cells[0].into(), cells[1].parse().ok()?, cells[2].parse().ok()?),
            cells[3].parse().ok()?,
        ))
    };
    lines.filter_map(row).collect()
}

/// A set of test channels, with qce's results on it.
struct Scene {
    folder: Folder,
    name: &'static str,
    theirs: Rows,
}

impl Scene {
    /// `generator` has the options that make the training set, `h.npy`.
    fn new(name: &'static str, generator: &str) -> Self {
        let (folder, table) = (
            Folder::new(),
            std::fs::read_to_string(reference().join("reference/nmse.csv")).unwrap(),
        );
        std::fs::copy(
            reference().join(format!("channels/{name}-test.npy")),
            folder.path("test.npy"),
        )
        .unwrap();
        folder.run(&format!("generate {generator} --samples 100000 --out h.npy"));
        Self {
            folder,
            name,
            theirs: parse(table.lines().filter_map(|line| line.strip_prefix(&format!("{name},")))),
        }
    }

    fn results(&self, options: &str) -> Rows {
        self.folder.run(&format!("evaluate {options}"));
        parse(std::fs::read_to_string(self.folder.path("results/results.csv")).unwrap().lines())
    }

    fn train(&self, options: &str) {
        self.folder.run(&format!("train {options} --out m.qch"));
    }

    fn evaluate(&self, options: &str) -> Rows {
        self.results(&format!("--model m.qch --channels test.npy {options}"))
    }

    /// Ours less theirs lies in `allowed` at each of our points.
    fn compare(
        &self,
        what: &str,
        ours: &Rows,
        (own, their): (&str, &str),
        allowed: std::ops::Range<f64>,
    ) {
        let gaps: Vec<f64> = ours
            .iter()
            .filter(|row| row.0.0 == own)
            .map(|(key, nmse)| nmse - self.theirs[&(their.into(), key.1, key.2)])
            .collect();
        let (least, most) = gaps
            .iter()
            .fold((f64::MAX, f64::MIN), |(least, most), &gap| (least.min(gap), most.max(gap)));
        println!("{} {own} {what} less qce's {their}: {least:+.2} to {most:+.2} dB", self.name);
        assert!(
            !gaps.is_empty() && allowed.contains(&least) && allowed.contains(&most),
            "{} {own} {what}",
            self.name
        );
    }

    fn meets(&self, what: &str, ours: &Rows, names: (&str, &str), slack: f64) {
        self.compare(what, ours, names, -10.0..slack);
    }

    /// The model's NMSE at 2 bits is at most each limit.
    fn reaches(&self, kind: &str, options: &str, limits: &[(i32, f64)]) {
        for &(snr, limit) in limits {
            let nmse =
                self.evaluate(&format!("--bits 2 --snr {snr} {options}"))[&(kind.into(), 2, snr)];
            println!("{} {kind} {options} at {snr} dB: {nmse:.2} dB, limit {limit}", self.name);
            assert!(nmse <= limit);
        }
    }

    fn observe(&self, snr: i32) -> String {
        self.folder.run(&format!("observe --channels h.npy --bits 2 --snr {snr} --out r.npy"));
        format!("--observations r.npy --bits 2 --snr {snr}")
    }
}

const GRID: &str = "--snr -10,0,10,20";
const CLUSTERS: [(&str, &str); 2] = [("3gpp-1", "--clusters 1"), ("3gpp-3", "--clusters 3")];

#[test]
#[ignore = "needs QCHEST_REFERENCE_DIR"]
fn mixtures_and_baselines_meet_the_peer() {
    for (name, generator) in CLUSTERS {
        let scene = Scene::new(name, generator);
        for kind in ["gmm", "gmm-toeplitz", "gmm-circulant", "mfa"] {
            scene.train(&format!("--model {kind} --channels h.npy"));
            let ours = scene.evaluate(GRID);
            scene.meets(
                "",
                &ours,
                (kind, if (name, kind) == ("3gpp-1", "mfa") { "gmm" } else { kind }),
                0.15,
            );
            if kind == "gmm" {
                ["bls", "scov"]
                    .into_iter()
                    .for_each(|baseline| scene.compare("", &ours, (baseline, baseline), -0.1..0.1));
            }
        }
        let genie =
            scene.results(&format!("{generator} --estimators genie --moments paper {GRID}"));
        scene.compare("on our own channels", &genie, ("genie", "genie"), -0.2..0.2);
        for snr in [0, 10] {
            scene.train(&scene.observe(snr));
            scene.meets(
                &format!("from observations at {snr} dB"),
                &scene.evaluate(&format!("--bits 2 --snr {snr}")),
                ("gmm", "gmm"),
                1.0,
            );
        }
    }
}

#[test]
#[ignore = "needs QCHEST_REFERENCE_DIR"]
fn our_macrocell_serves_for_sionnas() {
    for name in ["uma-los", "uma-mixed"] {
        let scene = Scene::new(name, &format!("--channel {name}"));
        scene.train("--channels h.npy");
        scene.meets("trained on ours", &scene.evaluate(GRID), ("gmm", "gmm"), 0.3);
    }
}

#[test]
#[ignore = "needs QCHEST_REFERENCE_DIR"]
fn sionnas_files_go_through_the_commands() {
    let scene = Scene::new("uma-los", "");
    std::fs::copy(reference().join("channels/uma-los-train.npy"), scene.folder.path("sionna.npy"))
        .unwrap();
    scene.train("--channels sionna.npy");
    let through_files = |(key, _): (&(String, u8, i32), _)| {
        let receiver = format!("--bits {} --snr {}", key.1, key.2);
        scene.folder.run(&format!("observe --channels test.npy {receiver} --out r.npy"));
        scene
            .folder
            .run(&format!("estimate --model m.qch --observations r.npy {receiver} --out e.npy"));
        (
            key.clone(),
            Nmse::new(&scene.folder.samples("test.npy"), &scene.folder.samples("e.npy"))
                .unwrap()
                .db,
        )
    };
    let ours = scene.theirs.iter().filter(|row| row.0.0 == "gmm").map(through_files).collect();
    scene.meets("trained on Sionna's", &ours, ("gmm", "gmm"), 0.15);
}

#[test]
#[ignore = "needs QCHEST_REFERENCE_DIR"]
fn the_gmm_passes_the_genie_with_ep_and_serves_four_pilots() {
    let scene = Scene::new(CLUSTERS[0].0, CLUSTERS[0].1);
    scene.train("--channels h.npy");
    scene.reaches("gmm", "--pilots 4", &[(10, -16.5)]);
    for (bits, snr, gain) in
        [(1, 10, 1.3), (1, 20, 0.8), (2, 10, 1.6), (2, 20, 3.4), (3, 10, 0.5), (3, 20, 2.5)]
    {
        let options = format!("--method ep --bits {bits} --snr {snr}");
        scene.meets(&options, &scene.evaluate(&options), ("gmm", "genie"), -gain);
    }
}

#[test]
#[ignore = "needs QCHEST_REFERENCE_DIR"]
fn networks_reach_their_marks() {
    let [one, three] = CLUSTERS.map(|(name, generator)| Scene::new(name, generator));
    for (scene, limits) in [
        (&one, [(0, -7.0), (10, -11.2), (20, -11.4)]),
        (&three, [(0, -5.2), (10, -10.1), (20, -11.2)]),
    ] {
        scene.train("--model vae --channels h.npy --bits 2");
        scene.reaches("vae", "", &limits);
        let clean = scene.evaluate("--snr 10")[&("vae".into(), 2, 10)];
        scene.train(&format!("--model vae {}", scene.observe(10)));
        scene.reaches("vae", "", &[(10, clean + 1.0)]);
    }
    three.train("--model spectral --channels h.npy --bits 2");
    for (snr, gain) in [(-10, -0.1), (0, 1.0), (10, 2.2), (20, 2.8)] {
        let options = format!("--method ep --snr {snr}");
        three.meets(&options, &three.evaluate(&options), ("spectral", "gmm"), -gain);
    }
}

#[test]
#[ignore = "needs QCHEST_REFERENCE_DIR"]
fn a_wideband_model_from_our_generator_serves_sionnas_channels() {
    let folder = Folder::new();
    std::fs::copy(reference().join("channels/uma-wideband-test.npy"), folder.path("test.npy"))
        .unwrap();
    folder.run("generate --channel uma-mixed --antennas 32 --subcarriers 64 --spacing 120e3 --samples 6000 --out h.npy");

    // Each channel's correlation between subcarriers, averaged over the set.
    let correlation = |channels: &qchest::Samples, lag: usize| {
        let of_row = |row: &[qchest::Complex32]| {
            let products = row[32 * lag..].iter().zip(row).map(|(a, b)| a * b.conj());
            products.sum::<qchest::Complex32>() / row.iter().map(|h| h.norm_sqr()).sum::<f32>()
                * 64.0
                / (64 - lag) as f32
        };
        channels.rows().map(of_row).sum::<qchest::Complex32>() / channels.len() as f32
    };
    let (ours, theirs) = (folder.samples("h.npy"), folder.samples("test.npy"));
    for lag in [1, 2, 4, 8, 16, 32] {
        let (ours, theirs) = (correlation(&ours, lag), correlation(&theirs, lag));
        println!("correlation over {lag} subcarriers: {ours:.3} against Sionna's {theirs:.3}");
        assert!((ours - theirs).norm() < 0.05);
    }

    folder.run(
        "train --model wideband --channels h.npy --normalize per-sample --epochs 1 --out m.qch",
    );
    for (bits, snr, limit) in
        [(1, 0, -11.3), (1, 10, -12.9), (2, 0, -13.2), (2, 10, -18.1), (3, 20, -22.5)]
    {
        let link = format!("--model m.qch --bits {bits} --snr {snr}");
        folder.run(&format!("observe --channels test.npy {link} --out r.npy"));
        folder.run(&format!(
            "estimate --observations r.npy {link} --method ep --out e.npy --variance-out v.npy"
        ));
        let nmse = Nmse::new(&theirs, &folder.samples("e.npy")).unwrap().db;
        let variances = qchest::io::read_matrix(folder.path("v.npy")).unwrap();
        let reported = 10.0
            * (variances.as_slice().iter().map(|v| v.re).sum::<f64>() / (500.0 * 64.0)).log10();
        println!(
            "wideband at {bits} bit(s) and {snr} dB: {nmse:.2} dB, reported {reported:.2}, limit {limit}"
        );
        assert!(nmse <= limit && (reported - nmse).abs() < 1.5);
    }
}

#[test]
#[ignore = "needs QCHEST_REFERENCE_DIR"]
fn the_linear_estimators_shortcuts_cost_next_to_nothing() {
    for (name, generator) in [CLUSTERS[0], ("3gpp-3", "--clusters 1")] {
        let scene = Scene::new(name, generator);
        scene.train("--channels h.npy");
        let grid = "--bits 1,2,4 --snr -10,0,30";
        let (few, all) = (scene.evaluate(grid), scene.evaluate(&format!("{grid} --skip-below 0")));
        let cost = few.iter().map(|(key, nmse)| nmse - all[key]).fold(f64::MIN, f64::max);
        println!("{name} under a model of {generator}: the shortcuts cost up to {cost:.3} dB");
        assert!((-0.02..=0.02).contains(&cost));
    }
}
