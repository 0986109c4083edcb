//! Runs the command in a folder of its own.

use std::{
    fs::{self, File},
    path::PathBuf,
    process::{Child, Command, ExitStatus},
    time::{Duration, Instant},
};

use qchest_core::Samples;
use qchest_io::{ArrayFile, Selection};

/// No wait takes this long unless something hangs.
const DEADLINE: Duration = Duration::from_secs(900);

/// A child process, which is killed if a test ends first.
pub(crate) struct Running(pub(crate) Child);

impl Running {
    /// Asks `found` until it gives a value, and fails at the deadline.
    pub(crate) fn until<T>(&mut self, mut found: impl FnMut(&mut Child) -> Option<T>) -> T {
        let start = Instant::now();
        loop {
            if let Some(value) = found(&mut self.0) {
                return value;
            }
            assert!(start.elapsed() < DEADLINE, "the command hangs");
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    pub(crate) fn wait(&mut self) -> ExitStatus {
        self.until(|child| child.try_wait().unwrap())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Checks the exit status, and returns all that was printed.
pub(crate) fn ends(status: i32, command: &mut Command) -> String {
    let log = tempfile::NamedTempFile::new().unwrap();
    let stream = || File::options().append(true).open(log.path()).unwrap();
    let found = Running(command.stdout(stream()).stderr(stream()).spawn().unwrap()).wait();
    let text = fs::read_to_string(log.path()).unwrap();
    assert_eq!(found.code(), Some(status), "{command:?}\n{text}");
    text
}

pub(crate) struct Folder(tempfile::TempDir);

impl Folder {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_qchest"));
        command.current_dir(self.0.path()).args(arguments.split_whitespace());
        command
    }

    pub(crate) fn ends(&self, status: i32, arguments: &str) -> String {
        ends(status, &mut self.command(arguments))
    }

    pub(crate) fn run(&self, arguments: &str) -> String {
        self.ends(0, arguments)
    }

    /// A row for each place on the file's first axis.
    pub(crate) fn samples(&self, name: &str) -> Samples {
        let file = ArrayFile::open(self.path(name)).unwrap();
        let (shape, selection) = (file.variables()[0].shape(), Selection::default());
        if shape.len() <= 2 {
            return file.samples(&selection.sample_axis(0)).unwrap().read_all().unwrap();
        }
        let lines =
            file.samples(&selection.antenna_axis(shape.len() - 1)).unwrap().read_all().unwrap();
        Samples::new(lines.into_vec(), shape[1..].iter().product()).unwrap()
    }
}
