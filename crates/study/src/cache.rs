//! Models and results on disk. Each file is written atomically, so runs can share the folder.

use std::{
    path::{Path, PathBuf},
    sync::OnceLock,
};

use anyhow::{Context, Result};
use qchest_model::{Error, Model, Trained};

use crate::Settings;

/// The file that holds this code, where that is a library and not the running program.
pub static LIBRARY: OnceLock<PathBuf> = OnceLock::new();

pub(crate) struct Cache(PathBuf);

impl Cache {
    pub(crate) fn new(out: &Path, settings: &Settings) -> Result<Self> {
        let program =
            LIBRARY.get().cloned().map_or_else(std::env::current_exe, Ok).and_then(std::fs::read);
        Self::of_program(out, settings, &program.context("cannot read the running program")?)
    }

    /// Each build of the program has a folder of its own, so no result outlives a change of code.
    fn of_program(out: &Path, settings: &Settings, program: &[u8]) -> Result<Self> {
        let name = format!("{}-{:08x}", settings.fingerprint(), crc32fast::hash(program));
        let folder = out.join("cache").join(name);
        std::fs::create_dir_all(&folder)
            .with_context(|| format!("{}: cannot make the folder", folder.display()))?;
        Ok(Self(folder))
    }

    fn result_path(&self, key: &str) -> PathBuf {
        self.0.join(format!("{key}.txt"))
    }

    /// A result. One that is unreadable counts as missing.
    pub(crate) fn numbers(&self, key: &str) -> Option<Vec<f64>> {
        let text = std::fs::read_to_string(self.result_path(key)).ok()?;
        text.strip_suffix('\n')?.split(' ').map(|number| number.parse().ok()).collect()
    }

    /// The result of a finished job, as rows of `N` numbers.
    pub(crate) fn rows<const N: usize>(&self, key: &str, count: usize) -> Result<Vec<[f64; N]>> {
        let numbers = self.numbers(key).filter(|numbers| numbers.len() == N * count);
        let numbers = numbers.with_context(|| {
            format!("{} is damaged; remove it and run again", self.result_path(key).display())
        })?;
        Ok(numbers.as_chunks().0.to_vec())
    }

    pub(crate) fn store(&self, key: &str, numbers: &[f64]) -> Result<()> {
        let words: Vec<_> = numbers.iter().map(f64::to_string).collect();
        Ok(qchest_io::write_atomically(self.result_path(key), (words.join(" ") + "\n").as_bytes())?)
    }

    pub(crate) fn model_path(&self, key: &str) -> PathBuf {
        self.0.join(format!("{key}.qch"))
    }

    /// The cached model, or else the one that `train` makes.
    pub(crate) fn model(
        &self,
        key: &str,
        train: impl FnOnce() -> Result<Trained>,
    ) -> Result<Model> {
        let path = self.model_path(key);
        Model::load(&path).or_else(|_| {
            let Trained { model, interrupted, .. } = train()?;
            // A model whose training was cut short must not reach the cache.
            if interrupted {
                return Err(Error::Interrupted.into());
            }
            model.save(&path)?;
            Ok(model)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_result_is_found_by_the_same_program_only() {
        let out = tempfile::tempdir().unwrap();
        let open = |program| Cache::of_program(out.path(), &Settings::quick(0), program).unwrap();
        open(b"old code").store("key", &[1.5]).unwrap();
        assert_eq!(open(b"old code").numbers("key"), Some(vec![1.5]));
        assert_eq!(open(b"new code").numbers("key"), None);
    }
}
