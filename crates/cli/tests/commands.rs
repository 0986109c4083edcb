//! The commands, as a user runs them.

mod common;

use std::{
    fs,
    process::{Command, Stdio},
};

use common::{Folder, Running};
use qchest_core::{Complex32, Samples};
use qchest_eval::Nmse;
use qchest_io::write_samples;

const ESTIMATE: &str = "estimate --model m.qch --bits 2 --snr 10";

/// Training and test channels, observations of the latter, and a GMM.
fn prepared() -> Folder {
    let folder = Folder::new();
    folder.run("generate --antennas 16 --samples 6000 --out h.npy");
    folder.run("generate --antennas 16 --samples 4000 --seed 1 --out test.npy");
    folder.run("observe --channels test.npy --bits 2 --snr 10 --out r.npy");
    folder.run("train --channels h.npy --components 12 --out m.qch");
    folder
}

impl Folder {
    fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn rewrite(&self, from: &str, to: &str, map: impl Fn(usize, Complex32) -> Complex32) {
        let samples = self.samples(from);
        let values =
            samples.as_slice().iter().enumerate().map(|(at, &x)| map(at / samples.width(), x));
        write_samples(
            self.path(to),
            "x",
            &Samples::new(values.collect(), samples.width()).unwrap(),
        )
        .unwrap();
    }

    /// The command, started by a shell after `setup`.
    #[cfg(unix)]
    fn in_shell(&self, setup: &str, arguments: &str) -> Command {
        let mut command = Command::new("sh");
        command.args([
            "-c",
            &format!("{setup}; exec \"$0\" {arguments}"),
            env!("CARGO_BIN_EXE_qchest"),
        ]);
        command.current_dir(self.path(""));
        command
    }

    fn nmse(&self, truth: &str, estimates: &str) -> f64 {
        Nmse::new(&self.samples(truth), &self.samples(estimates)).unwrap().db
    }
}

#[test]
fn every_format_thread_count_and_coding_gives_the_same_estimates() {
    let folder = prepared();
    folder.run(&format!("{ESTIMATE} --observations r.npy --out e.npy --threads 1"));
    assert!(folder.nmse("test.npy", "e.npy") < -11.0);
    folder.rewrite("r.npy", "r.csv", |_, x| x);
    folder.run(&format!("{ESTIMATE} --observations r.csv --out e.mat --threads 3"));
    assert_eq!(folder.samples("e.mat"), folder.samples("e.npy"));
    let code = |x: f32| (x / 0.74).floor() + 2.0;
    folder.rewrite("r.npy", "codes.mat", |_, x| Complex32::new(code(x.re), code(x.im)));
    assert!(
        folder
            .run(&format!("{ESTIMATE} --observations codes.mat --out e.csv"))
            .contains("offset ADC codes")
    );
    assert!(folder.nmse("e.npy", "e.csv") < -30.0);
    folder.run(&format!(
        "{ESTIMATE} --observations r.npy --method ep --variance-out v.csv --out ep.npy"
    ));
    let reported =
        folder.text("v.csv").lines().map(|line| line.parse::<f64>().unwrap()).sum::<f64>() / 4000.0;
    assert!(
        folder.nmse("test.npy", "ep.npy") < -12.0
            && (10.0 * reported.log10() - folder.nmse("test.npy", "ep.npy")).abs() < 1.0
    );
}

#[test]
fn faint_observations_alone_train_a_model_in_their_units() {
    let folder = prepared();
    folder.rewrite("h.npy", "faint.npy", |_, x| x * 3e-6);
    folder.rewrite("test.npy", "faint-test.npy", |_, x| x * 3e-6);
    for (bits, receiver) in
        [("2", ""), ("inf", ""), ("3", "--pilots 2 --quantizer lloyd-max"), ("3", "--step 2e-6")]
    {
        let receiver = format!("--bits {bits} --snr 10 {receiver}");
        folder.run(&format!("observe --channels faint.npy {receiver} --out r.npy"));
        folder.run(&format!(
            "train --model gmm-toeplitz --components 12 --observations r.npy {receiver} --out m.qch"
        ));
        assert!(
            folder
                .run(&format!(
                    "train --warm-start m.qch --observations r.npy {receiver} --out m.qch"
                ))
                .contains("warm start")
        );
        folder.run(&format!("observe --channels faint-test.npy {receiver} --out r.npy"));
        folder.run(&format!("estimate --model m.qch --observations r.npy {receiver} --out e.npy"));
        assert!(folder.nmse("faint-test.npy", "e.npy") < -11.0, "{receiver}");
    }
}

#[test]
fn bad_input_is_named_and_leaves_outputs_alone() {
    let folder = prepared();
    folder.run("generate --antennas 10 --samples 30 --out few.npy");
    folder.run("observe --channels test.npy --bits 1 --snr 10 --out signs.npy");
    folder.rewrite("h.npy", "zero.npy", |_, _| Complex32::ZERO);
    folder.rewrite("r.npy", "late.npy", |row, x| if row == 3999 { x * 0.7 } else { x });
    let mut bytes = fs::read(folder.path("r.npy")).unwrap();
    bytes[128..132].copy_from_slice(&f32::NAN.to_le_bytes());
    fs::write(folder.path("nan.npy"), bytes).unwrap();
    fs::write(folder.path("cut.qch"), &fs::read(folder.path("m.qch")).unwrap()[..500]).unwrap();
    fs::write(folder.path("old.npy"), "old").unwrap();
    let files = folder.path("").read_dir().unwrap().count();
    let cases = [
        (1, format!("{ESTIMATE} --observations few.npy"), "wrong shape"),
        (1, format!("{ESTIMATE} --observations nan.npy"), "NaN"),
        (1, format!("{ESTIMATE} --observations test.npy"), "levels"),
        (1, format!("{ESTIMATE} --observations late.npy"), "levels"),
        (1, format!("{ESTIMATE} --observations missing.npy"), "missing.npy"),
        (1, format!("{ESTIMATE} --observations m.qch"), "it is a model"),
        (1, "estimate --model cut.qch --bits 2 --snr 10 --observations r.npy".into(), "cut short"),
        (1, "train --channels zero.npy".into(), "all zero"),
        (1, "train --channels few.npy".into(), "too few"),
        (1, "train --model vae --observations signs.npy --bits 1 --snr 10".into(), "only signs"),
        (1, "train --model vae --bits 2 --channels h.npy --learning-rate 1e5".into(), "diverged"),
        (1, "train --antennas 4096 --components 16384 --samples 10000000000".into(), "memory"),
        (1, "generate --samples 1000000000000000".into(), "free"),
        (2, "train --model vae --channels h.npy".into(), "--bits"),
        (2, "train --channels old.npy".into(), "both read and written"),
        (2, "observe --channels h.npy --bits 17 --snr 0".into(), "1 to 16"),
        (2, "observe --channels h.npy --bits 2 --snr nan".into(), "SNR"),
        (2, "generate --samples 5 --antennas 5000".into(), "4096"),
    ];
    for (status, arguments, cause) in cases {
        let text = folder.ends(status, &format!("{arguments} --out old.npy"));
        assert!(text.contains(cause), "{arguments}\n{text}");
    }
    assert!(!folder.ends(1, "train --out nowhere/m.qch").contains("training on"));
    assert_eq!(
        (folder.text("old.npy"), folder.path("").read_dir().unwrap().count()),
        ("old".into(), files)
    );
}

#[test]
fn doubtful_data_and_settings_draw_warnings() {
    let folder = prepared();
    folder.rewrite("h.npy", "rays.npy", |row, x| x * [0.0, 1.0, 1e-2, 1e-3][row % 4]);
    let text = folder.run("train --channels rays.npy --components 200 --max-iterations 1");
    for warning in ["1500 of 6000 samples are all zero", "--normalize per-sample", "not converged"]
    {
        assert!(text.contains(warning), "{warning}\n{text}");
    }
    assert!(
        !folder
            .run("train --channels rays.npy --components 4 --normalize per-sample")
            .contains("spread")
    );
    assert!(folder.run("inspect rays.npy").contains("all-zero rows:  1500"));
    assert!(folder.run("evaluate --model m.qch --channels test.npy --moments paper --pilots 2 --bits 2 --snr -10").contains("break down"));
}

#[test]
fn evaluate_takes_any_mix_of_models_and_keeps_names_plain() {
    let folder = prepared();
    assert!(
        folder
            .run("train --model vae --channels h.npy --bits 2 --epochs 3 --out vae.qch")
            .contains("vae.loss.svg")
    );
    assert!(!folder.path("vae.checkpoint.qch").exists());
    let hostile = if cfg!(unix) { "=1+<b>&.qch" } else { "=1+&.qch" };
    fs::copy(folder.path("m.qch"), folder.path(hostile)).unwrap();
    folder.run(&format!("evaluate --model m.qch --model vae.qch --model {hostile} --channels test.npy --bits 1,2 --snr -10,10 --method bussgang,ep"));
    let (csv, svg) = (folder.text("results/results.csv"), folder.text("results/nmse.svg"));
    let rows =
        |name: &str| csv.lines().filter(|line| line.starts_with(&format!("{name},"))).count();
    assert_eq!(
        [rows("bls"), rows("scov"), rows("gmm"), rows("vae"), rows("perfect")],
        [4, 8, 16, 4, 4]
    );
    assert!(csv.contains(",'=1+") && svg.contains("&amp;.qch") && !svg.contains("<b>"));
    let text = folder
        .ends(1, "estimate --model vae.qch --observations r.npy --bits 3 --snr 10 --out e.npy");
    assert!(text.contains("2 bits") && text.contains("3 bits"), "{text}");
    assert!(
        folder.ends(2, "evaluate --channels h.npy --estimators genie").contains("true covariance")
    );
    assert!(folder.run("evaluate --channels h.npy --components 4 --bits 2").contains("first 4800"));
}

#[test]
fn a_closed_pipe_is_no_fault() {
    let folder = Folder::new();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut command = folder
        .command("evaluate --antennas 8 --components 2 --train-samples 500 --test-samples 50");
    command.stdout(writer.try_clone().unwrap()).stderr(writer);
    assert!(Running(command.spawn().unwrap()).wait().success());
    assert!(folder.text("results/results.csv").contains("genie,3,20,"));
}

/// Starts a command as `nohup … &` does, waits until `ready`, and sends it signals. It must fail.
#[cfg(unix)]
fn stop(folder: &Folder, arguments: &str, signals: &[&str], ready: impl Fn() -> bool) {
    let mut command = folder.in_shell("trap '' INT HUP", arguments);
    let mut job = Running(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    job.until(|child| {
        assert!(child.try_wait().unwrap().is_none());
        ready().then_some(())
    });
    for signal in signals {
        common::ends(0, Command::new("sh").args(["-c", &format!("kill {signal} {}", job.0.id())]));
    }
    assert!(!job.wait().success());
}

#[cfg(unix)]
#[test]
fn interrupted_or_killed_training_keeps_its_best_model() {
    let folder = prepared();
    let gmm = fs::read(folder.path("m.qch")).unwrap();
    // Had the hang-up counted, the signal after it would end the process with nothing saved.
    let cases: [(&[&str], _); 3] =
        [(&["-KILL"], "m.checkpoint.qch"), (&["-INT"], "m.qch"), (&["-HUP", "-TERM"], "m.qch")];
    for (signals, kept) in cases {
        let _ = fs::remove_file(folder.path("m.checkpoint.qch"));
        fs::write(folder.path("m.qch"), &gmm).unwrap();
        let arguments = "train --model vae --channels h.npy --bits 2 --epochs 100000 --out m.qch";
        stop(&folder, arguments, signals, || {
            assert_eq!(fs::read(folder.path("m.qch")).unwrap(), gmm);
            folder.path("m.checkpoint.qch").exists()
        });
        assert!(folder.run(&format!("inspect {kept}")).contains("vae"));
    }
}

#[cfg(unix)]
#[test]
fn an_interrupted_stream_leaves_no_file() {
    let folder = Folder::new();
    let files = || folder.path("").read_dir().unwrap().count();
    stop(&folder, "generate --channel uma-mixed --samples 1000000 --out h.npy", &["-TERM"], || {
        files() > 0
    });
    assert_eq!(files(), 0);
}

#[test]
fn files_and_folders_train_as_one_set_and_name_their_flags() {
    let folder = prepared();
    let channels = folder.samples("h.npy");
    fs::create_dir(folder.path("days")).unwrap();
    fs::write(folder.path("days/README.md"), "notes").unwrap();
    for (day, name) in ["day2.mat", "day10.npy", "day11.csv"].into_iter().enumerate() {
        let part = channels.select(|row| row / 2000 == day);
        write_samples(folder.path("days").join(name), "h", &part).unwrap();
    }
    let estimate = |model: &str| {
        folder.run(&format!(
            "estimate --model {model} --observations r.npy --bits 2 --snr 10 --out e.npy"
        ));
        folder.samples("e.npy")
    };
    for sources in ["days", "days/day2.mat days/day10.npy days/day11.csv"] {
        let text = folder.run(&format!("train --channels {sources} --components 12 --out all.qch"));
        assert!(text.contains("6000 channels") && text.contains("against Buss-Scov"), "{text}");
        assert_eq!(estimate("all.qch"), estimate("m.qch"));
    }
    assert!(folder.run("inspect all.qch").contains("held-out score"));
    assert!(
        folder
            .ends(2, "train --channels days --out days/day10.npy")
            .contains("both read and written")
    );
    assert!(folder.run("train --warm-start m.qch --channels test.npy").contains("forgets"));
    folder.run("generate --antennas 16 --samples 16 --out square.npy");
    assert!(folder.ends(1, "train --channels square.npy").contains("--sample-axis 1"));

    folder.run("observe --channels h.npy --bits 2 --snr 0 --out r0.npy");
    folder.run("observe --channels days --bits 2 --snr 0 --out again.npy");
    assert_eq!(folder.samples("again.npy"), folder.samples("r0.npy"));
    folder.run(
        "train --observations r0.npy r.npy --snr 0,10 --bits 2 --components 12 --out both.qch",
    );
    estimate("both.qch");
    assert!(folder.nmse("test.npy", "e.npy") < -11.0);
}

#[cfg(target_os = "linux")]
#[test]
fn a_file_larger_than_the_memory_limit_streams() {
    let folder = Folder::new();
    folder.run("generate --antennas 8 --samples 2500000 --out h.npy");
    let commands = [
        "train --channels h.npy --components 4 --max-iterations 2 --out m.qch",
        "observe --channels h.npy --bits 2 --snr 10 --out r.npy",
        "evaluate --model m.qch --channels h.npy --bits 2 --snr 10",
    ];
    for arguments in commands {
        // The file has 160 MB, and the heap may have 100.
        common::ends(
            0,
            &mut folder.in_shell("ulimit -d 100000", &format!("{arguments} --threads 2")),
        );
    }
}

#[cfg(target_os = "linux")]
#[test]
fn limits_on_file_size_and_address_space_give_messages() {
    let folder = prepared();
    let before = fs::read(folder.path("h.npy")).unwrap();
    let cases = [
        ("-f 100", "generate --samples 5000 --out h.npy", "cannot write"),
        ("-v 4000000", "train --samples 20000000 --threads 2", "memory"),
    ];
    for (limit, arguments, cause) in cases {
        let setup = format!("trap '' XFSZ; ulimit {limit}");
        let text = common::ends(1, &mut folder.in_shell(&setup, arguments));
        assert!(text.contains(cause), "{text}");
    }
    assert_eq!(fs::read(folder.path("h.npy")).unwrap(), before);
}

#[test]
fn shards_share_the_study_and_a_second_run_resumes() {
    let folder = Folder::new();
    assert!(
        folder
            .run("reproduce components recovery --quick --shard 1/2 --out shared")
            .contains("still open")
    );
    assert!(
        folder
            .run("reproduce components recovery --quick --shard 2/2 --out shared")
            .contains("report.html")
    );
    assert!(folder.run("reproduce components --quick --out shared").contains("0 of the 6 jobs"));
    folder.run("reproduce components --quick --threads 1 --out alone");
    assert_eq!(folder.text("shared/components.csv"), folder.text("alone/components.csv"));
    assert!(
        folder.text("alone/report.html").contains("<svg")
            && folder.text("shared/recovery.svg").contains("iterations")
    );
}

#[test]
fn captures_give_the_clean_result_or_a_warning() {
    let folder = prepared();
    let estimate = |arguments: &str| {
        let text = folder.run(&format!("estimate --model m.qch --snr 10 {arguments} --out e.npy"));
        (folder.nmse("test.npy", "e.npy"), text)
    };
    folder.run("observe --channels test.npy --bits inf --snr 10 --out y.npy");
    let (unquantized, _) = estimate("--observations y.npy --bits inf");
    let parts = |map: &dyn Fn(f32) -> f32| {
        folder.rewrite("y.npy", "c.npy", |_, y| Complex32::new(map(y.re), map(y.im)))
    };
    parts(&|y| (y / 0.4346).floor().clamp(-4.0, 3.0));
    let (mid_rise, _) = estimate("--observations c.npy --bits 3");
    parts(&|y| (y / 0.4346).round().clamp(-4.0, 3.0).rem_euclid(8.0) * 8192.0);
    let (mid_tread, text) = estimate("--observations c.npy --bits 3");
    assert!(
        mid_tread < mid_rise + 0.4 && text.contains("mid-tread") && !text.contains("warning"),
        "{text}"
    );
    parts(&|y| (300.0 * y).round());
    assert!((estimate("--observations c.npy --bits 12").0 - unquantized).abs() < 0.05);
    let text = folder
        .ends(1, "estimate --model m.qch --snr 10 --observations c.npy --bits inf --out e.npy");
    assert!(text.contains("--bits B"), "{text}");

    folder.run("observe --channels test.npy --bits 3 --snr 10 --pilot-symbols 1,-1,1j --out p.npy");
    assert!(
        !estimate("--observations p.npy --bits 3 --pilot-symbols 1,-1,1j").1.contains("warning")
    );
    assert!(estimate("--observations p.npy --bits 3 --pilots 3").1.contains("check the pilots"));
    folder.rewrite("h.npy", "shifted.npy", |_, h| h * 0.1 + Complex32::new(0.5, 0.5));
    assert!(folder.run("train --model gaussian --channels shifted.npy").contains("offset"));
}

#[test]
fn a_column_major_panel_goes_in_and_out_in_its_own_order() {
    let folder = Folder::new();
    folder.run("generate --array 2x4 --samples 2000 --out rows.npy");
    let turned = |name: &str| {
        let values = folder
            .samples(name)
            .rows()
            .flat_map(|h| [0, 4, 1, 5, 2, 6, 3, 7].map(|n| h[n]))
            .collect();
        Samples::new(values, 8).unwrap()
    };
    write_samples(folder.path("columns.npy"), "h", &turned("rows.npy")).unwrap();
    for (name, flag) in [("rows", ""), ("columns", "--column-major")] {
        folder.run(&format!(
            "train --model gmm-toeplitz --components 4 --channels {name}.npy --array 2x4 {flag}"
        ));
        folder.run(&format!("observe --model model.qch --channels {name}.npy --bits 2 --snr 10 --pilots 2 {flag} --out r.npy"));
        folder.run(&format!("estimate --model model.qch --observations r.npy --bits 2 --snr 10 --pilots 2 {flag} --out e-{name}.npy"));
    }
    assert_eq!(folder.samples("e-columns.npy"), turned("e-rows.npy"));
}

#[test]
fn outputs_are_checked_before_the_work_and_spare_the_inputs() {
    let folder = prepared();
    fs::create_dir(folder.path("sub")).unwrap();
    folder.rewrite("test.npy", "sub/results.csv", |_, h| h);
    let cases = [
        (2, "evaluate --channels sub/results.csv --out sub", "both read and written"),
        (
            2,
            &format!("{ESTIMATE} --observations r.npy --out e.npy --variance-out sub/../e.npy"),
            "same file",
        ),
        (1, "observe --channels missing.npy --bits 2 --snr 0 --out r.xlsx", "must end in"),
    ];
    for (status, arguments, cause) in cases {
        assert!(folder.ends(status, arguments).contains(cause), "{arguments}");
    }
    assert_eq!(folder.samples("sub/results.csv"), folder.samples("test.npy"));
}
