//! `cargo xtask fuzz`: the readers on damaged copies of the tests' own files.
//!
//! A damaged file may get any error. A panic, a hang, or memory out of proportion to its size is a fault. Each case depends
//! only on the seed and its number, and the file of a fault is kept.

mod mutate;

use std::{
    fs,
    panic::{self, AssertUnwindSafe},
    path::{Path, PathBuf},
    sync::mpsc::{self, RecvTimeoutError},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use qchest::{
    Bits, Geometry, Model, Seed, SlotConfig, SlotReceiver,
    io::{ArrayFile, Framing, ModelFile, Selection, read_array},
    quant::EstimatorConfig,
};
use qchest_core::internal::random;
use rand::seq::IndexedRandom;

/// The folders of the files that are damaged.
const FIXTURES: [&str; 3] =
    ["crates/io/tests/fixtures", "crates/io/tests/recordings", "crates/cli/tests/fixtures"];
/// A case that takes longer hangs. The files have a few kilobytes.
const MOST_TIME: Duration = Duration::from_secs(20);
/// A case may raise the peak of the process's address space by so many bytes.
const MOST_MEMORY: u64 = 256 << 20;

#[derive(clap::Args)]
pub(crate) struct Fuzz {
    /// How long to run
    #[arg(long, default_value_t = 600, conflicts_with = "cases")]
    seconds: u64,
    /// Run so many cases, however long they take
    #[arg(long, value_name = "COUNT")]
    cases: Option<u64>,
    /// Seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
}

impl Fuzz {
    pub(crate) fn run(self) -> Result<()> {
        let (mut fixtures, folder) = (Vec::new(), crate::target().join("fuzz"));
        FIXTURES.iter().try_for_each(|name| collect(&crate::root().join(name), &mut fixtures))?;
        fs::create_dir_all(&folder)?;
        // The files that a description points to stay whole.
        fixtures.iter().try_for_each(|(name, bytes)| fs::write(folder.join(name), bytes))?;

        let ((paths, of_reader), (outcomes, of_fuzzer)) =
            (mpsc::channel::<PathBuf>(), mpsc::channel());
        std::thread::spawn(move || {
            of_reader.iter().try_for_each(|path| {
                outcomes.send(panic::catch_unwind(AssertUnwindSafe(|| read(&path))).ok())
            })
        });
        let try_file = |name: &str,
                        bytes: &[u8]|
         -> Result<(PathBuf, Result<Option<bool>, RecvTimeoutError>)> {
            let path = folder.join(format!("damaged-{name}"));
            fs::write(&path, bytes)?;
            paths.send(path.clone())?;
            Ok((path, of_fuzzer.recv_timeout(MOST_TIME)))
        };
        // Whole files first, so that threads and their memory do not count against a case.
        fixtures.iter().try_for_each(|(name, bytes)| try_file(name, bytes).map(drop))?;

        let (start, mut case, mut opened, mut faults) = (Instant::now(), 0, 0, 0);
        while self.cases.map_or(start.elapsed().as_secs() < self.seconds, |cases| case < cases) {
            let rng = &mut random::rng(Seed::new(self.seed).child(case));
            let ((name, bytes), (_, other)) =
                fixtures.choose(rng).zip(fixtures.choose(rng)).context("there are no fixtures")?;
            let peak = peak_memory();
            let (path, outcome) = try_file(name, &mutate::damaged(bytes, other, rng))?;
            let fault = match outcome {
                Err(_) => bail!("case {case} hangs on {}", path.display()),
                Ok(None) => Some("a panic"),
                Ok(_) if peak_memory() > peak + MOST_MEMORY => Some("too much memory"),
                Ok(Some(is_read)) => {
                    opened += u64::from(is_read);
                    None
                }
            };
            if let Some(fault) = fault {
                let kept = folder.join(format!("fault-{case}-{name}"));
                fs::rename(&path, &kept)?;
                eprintln!("case {case}: {fault} on {}", kept.display());
                faults += 1;
            }
            case += 1;
        }
        println!(
            "{case} damaged copies of {} files: {opened} were still read, and {faults} showed a fault",
            fixtures.len()
        );
        ensure!(faults == 0, "the readers have faults");
        Ok(())
    }
}

/// Adds the names and the bytes of the files in a folder and below it.
fn collect(folder: &Path, files: &mut Vec<(String, Vec<u8>)>) -> Result<()> {
    let mut paths =
        folder.read_dir()?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.sort();
    for path in paths {
        if path.is_dir() {
            collect(&path, files)?;
        } else {
            files.push((
                path.file_name().unwrap_or_default().to_string_lossy().into(),
                fs::read(&path)?,
            ));
        }
    }
    Ok(())
}

/// Reads a file in every way that a user could, and says whether any gave something.
fn read(path: &Path) -> bool {
    if ModelFile::is_model(path) {
        return Model::load(path).is_ok_and(|model| {
            let config = EstimatorConfig::default();
            drop(
                model
                    .receiver(Bits::INFINITE, 10.0)
                    .and_then(|receiver| model.prepare(&receiver, config)),
            );
            let mut config = SlotConfig::default();
            config.model = Some(model.clone());
            drop(SlotReceiver::new(config));
            !model.describe().is_empty()
        });
    }
    let four = || Geometry::linear(4).into_iter().fold(Selection::default(), Selection::array);
    let selections = [
        Selection::default(),
        four(),
        Selection::default().wideband(None),
        four().wideband(Some(3)).framing(Framing::new(2)),
    ];
    let is_read = ArrayFile::open(path).is_ok_and(|file| {
        file.variables()
            .iter()
            .take(8)
            .for_each(|variable| drop(file.first_values(variable.name(), 16)));
        selections
            .iter()
            .filter(|selection| {
                file.samples(selection).and_then(|samples| samples.read_all()).is_ok()
            })
            .count()
            > 0
    });
    read_array(path, 3).is_ok() || is_read
}

/// The most bytes of address space so far. Only Linux tells.
fn peak_memory() -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let kilobytes = status.lines().find_map(|line| {
        line.strip_prefix("VmPeak:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok()
    });
    kilobytes.unwrap_or(0) << 10
}
