//! Models and results on disk. Each file is written atomically, so runs can share the folder.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::Settings;
use crate::{model::Model, options::prepare_folder};

pub(crate) struct Cache(PathBuf);

impl Cache {
    pub(crate) fn new(out: &Path, settings: &Settings) -> Result<Self> {
        let folder = out.join("cache").join(settings.fingerprint());
        prepare_folder(&folder, &[])?;
        Ok(Self(folder))
    }

    fn result_path(&self, key: &str) -> PathBuf {
        self.0.join(format!("{key}.txt"))
    }

    /// A result. One that is unreadable counts as missing.
    pub(super) fn numbers(&self, key: &str) -> Option<Vec<f64>> {
        let text = std::fs::read_to_string(self.result_path(key)).ok()?;
        text.strip_suffix('\n')?.split(' ').map(|number| number.parse().ok()).collect()
    }

    /// The result of a finished job, as rows of `N` numbers.
    pub(super) fn rows<const N: usize>(&self, key: &str, count: usize) -> Result<Vec<[f64; N]>> {
        let numbers = self.numbers(key).filter(|numbers| numbers.len() == N * count);
        let numbers = numbers.with_context(|| {
            format!("{} is damaged; remove it and run again", self.result_path(key).display())
        })?;
        Ok(numbers.as_chunks().0.to_vec())
    }

    pub(super) fn store(&self, key: &str, numbers: &[f64]) -> Result<()> {
        let words: Vec<_> = numbers.iter().map(f64::to_string).collect();
        Ok(qchest_io::write_atomically(self.result_path(key), (words.join(" ") + "\n").as_bytes())?)
    }

    pub(super) fn model_path(&self, key: &str) -> PathBuf {
        self.0.join(format!("{key}.qch"))
    }

    /// The cached model, or else the one that `train` makes.
    pub(super) fn model(&self, key: &str, train: impl FnOnce() -> Result<Model>) -> Result<Model> {
        let path = self.model_path(key);
        Model::load(&path).or_else(|_| {
            let model = train()?;
            model.save(&path, &vec![("trained on".into(), key.into())])?;
            Ok(model)
        })
    }
}
