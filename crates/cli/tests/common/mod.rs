//! Runs the command in a folder of its own.

use std::{
    path::PathBuf,
    process::{Command, Output},
};

use qchest_core::Samples;
use qchest_io::{ArrayFile, Selection};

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

    /// Checks the exit status, and returns all that was printed.
    pub(crate) fn ends(&self, status: i32, arguments: &str) -> String {
        let Output { status: found, stdout, stderr } = self.command(arguments).output().unwrap();
        let text = String::from_utf8([stderr, stdout].concat()).unwrap();
        assert_eq!(found.code(), Some(status), "{arguments}\n{text}");
        text
    }

    pub(crate) fn run(&self, arguments: &str) -> String {
        self.ends(0, arguments)
    }

    pub(crate) fn samples(&self, name: &str) -> Samples {
        ArrayFile::open(self.path(name))
            .unwrap()
            .samples(&Selection::default().sample_axis(0))
            .unwrap()
            .read_all()
            .unwrap()
    }
}
