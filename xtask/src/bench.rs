//! `cargo xtask bench`.

use std::{path::PathBuf, process::Command};

use anyhow::Result;
use clap::ValueEnum;

use crate::{cargo, execute, python_with_wheel, target};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  cargo xtask bench estimate/
  cargo xtask bench --latency
  cargo xtask bench --speed
  cargo xtask bench --sweep
  cargo xtask bench --link neural-rx
  cargo xtask bench --peer
  cargo xtask bench --peer scaling")]
pub(crate) struct Bench {
    /// Only the criterion benchmarks that match, or with --peer only these parts (estimation, training, circulant, toeplitz, mfa, scaling)
    filter: Vec<String>,
    /// Time the Python package qce, NumPy and qchest on the same data; needs Python 3 and PyPI
    #[arg(long, conflicts_with = "latency")]
    peer: bool,
    /// Time the wheel beside Rust, and EM on one and two Dask workers; needs Python 3 and PyPI
    #[arg(long, conflicts_with_all = ["latency", "peer", "filter", "threads"])]
    python: bool,
    /// Rebuild Sionna Bench's scenario, and run our wideband estimator beside Sionna's; needs Python 3, PyPI and 16 GB
    #[arg(long, conflicts_with_all = ["latency", "peer", "python", "filter", "threads"])]
    sionna: bool,
    /// Run the built-in model on NR slots with timing, frequency and DC offsets, motion and interference; needs Python 3 and PyPI
    #[arg(long, conflicts_with_all = ["latency", "peer", "python", "sionna", "filter", "threads"])]
    slots: bool,
    /// Learn each of these sites from its clean channels and from its slots, beside the LMMSE; needs Python 3 and PyPI [default: simulated sites]
    #[arg(long, value_name = "FILE", num_args = 0.., conflicts_with_all = ["latency", "peer", "python", "sionna", "slots", "filter", "threads"])]
    sites: Option<Vec<PathBuf>>,
    /// Count the errors of qchest's soft bits and of Sionna's on these links; needs Python 3 and PyPI [default: all, in about an hour]
    #[arg(long, value_enum, num_args = 0.., conflicts_with_all = ["latency", "peer", "python", "sionna", "slots", "sites", "filter", "threads"])]
    link: Option<Vec<Link>>,
    /// Time qchest's two efforts and Sionna's receivers, beside their sensitivity; needs Python 3 and PyPI
    #[arg(long, conflicts_with_all = ["latency", "peer", "python", "sionna", "slots", "sites", "link", "filter", "threads"])]
    speed: bool,
    /// Hold the slot receiver against least squares on random slots with a radio's faults; needs Python 3 and PyPI
    #[arg(long, conflicts_with_all = ["latency", "peer", "python", "sionna", "slots", "sites", "link", "speed", "filter", "threads"])]
    sweep: bool,
    /// Only the percentiles of the time of one estimate, and of one slot
    #[arg(long)]
    latency: bool,
    /// Threads for every program [default: all cores]
    #[arg(long)]
    threads: Option<std::num::NonZeroUsize>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Link {
    /// A rebuild of NVIDIA's two-user PUSCH
    NeuralRx,
    /// A rebuild of Sionna Bench's coded link, with no ADC and behind 3 and 2 bits
    SionnaBench,
    /// A rebuild of the one-bit link of 1BOX
    OneBox,
    /// One user beside another cell's, and one behind one bit
    Hard,
    /// A DFT-spread uplink, with no ADC and behind one bit
    Spread,
}

impl Link {
    fn script(self) -> &'static str {
        match self {
            Self::NeuralRx => "benches/sionna/neural_rx.py",
            Self::SionnaBench => "benches/sionna/bench_link.py",
            Self::OneBox => "benches/sionna/one_box.py",
            Self::Hard => "benches/sionna/hard_links.py",
            Self::Spread => "benches/sionna/spread.py",
        }
    }
}

impl Bench {
    pub(crate) fn run(self) -> Result<()> {
        let threads = self.threads.map_or_else(std::thread::available_parallelism, Ok)?.to_string();
        if self.peer {
            return self.peer(&threads);
        }
        if self.python {
            return python();
        }
        if let Some(files) = &self.sites {
            let files = files.iter().map(std::path::absolute).collect::<Result<Vec<_>, _>>()?;
            return execute(
                python_with_wheel()?.args(["-B", "benches/python/sites.py"]).args(files),
            );
        }
        if let Some(links) = &self.link {
            let (python, links) = (
                python_with_wheel()?,
                if links.is_empty() { Link::value_variants() } else { links },
            );
            return links.iter().try_for_each(|link| {
                execute(Command::new(python.get_program()).args(["-B", link.script()]))
            });
        }
        let scripts = [
            (self.sionna, "benches/sionna/leaderboard.py"),
            (self.slots, "benches/sionna/slots.py"),
            (self.speed, "benches/sionna/speed.py"),
            (self.sweep, "benches/python/sweep.py"),
        ];
        if let Some((_, script)) = scripts.into_iter().find(|(is_asked, _)| *is_asked) {
            return execute(python_with_wheel()?.args(["-B", script]));
        }
        let bench = |name: &str| {
            // With the whole workspace's features, what is built already can be used again.
            execute(
                cargo()
                    .args(["bench", "--workspace", "--bench", name, "--"])
                    .args(&self.filter)
                    .env("RAYON_NUM_THREADS", &threads),
            )
        };
        if !self.latency {
            bench("throughput")?;
        }
        if self.latency || self.filter.is_empty() {
            bench("latency")?;
            bench("slot")?;
            bench("call")?;
        }
        Ok(())
    }

    fn peer(&self, threads: &str) -> Result<()> {
        let mut script = python_with_wheel()?;
        script.args(["-B", "benches/peer/compare.py", "--threads", threads]).args(&self.filter);
        // These would hold OpenBLAS to a slower kernel than the processor's own.
        execute(script.env_remove("OPENBLAS_CORETYPE").env_remove("OPENBLAS_L2_SIZE"))
    }
}

fn python() -> Result<()> {
    execute(cargo().args(["build", "--release", "--workspace", "--bin", "rates"]))?;
    let mut python = python_with_wheel()?;
    let mut cluster = Command::new(python.get_program());
    execute(python.arg("benches/python/overhead.py").arg(target().join("release/rates")))?;
    execute(cluster.arg("benches/python/cluster.py"))
}
