//! The file from which a site's training goes on. It serves one release, and is no model.

use std::path::Path;

use qchest_core::Storable;
use qchest_io::{ModelFile, save_model};
use qchest_neural::Stage;
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

#[derive(Serialize, Deserialize)]
struct Checkpoint(Option<Stage>);

impl Storable for Checkpoint {
    const FAMILY: &'static str = "checkpoint";
}

fn label(job: &str) -> [(String, String); 1] {
    [("job".into(), format!("qchest {}: {job}", env!("CARGO_PKG_VERSION")))]
}

/// For the `job` that this text tells from all others.
pub(super) fn save(path: &Path, job: &str, stage: Option<&Stage>) -> Result<()> {
    Ok(save_model(path, &Checkpoint(stage.cloned()), &label(job))?)
}

/// The stage that this job has reached. A missing file is made, so that a bad name shows at once.
pub(super) fn resume(path: &Path, job: &str) -> Result<Option<Stage>> {
    if !path.exists() {
        return save(path, job, None).map(|()| None);
    }
    let refusal =
        |reason: &str| Error::invalid("checkpoint", format!("{} {reason}", path.display()));
    let file = ModelFile::is_model(path).then(|| ModelFile::open(path)).transpose()?;
    let file = file.filter(|file| file.family() == Checkpoint::FAMILY);
    let file = file.ok_or_else(|| {
        refusal(
            "exists, and is no checkpoint of a wideband model; give the checkpoint another name",
        )
    })?;
    if file.provenance() != label(job) {
        return Err(refusal(
            "is that of other data, other settings or another release; repeat that call, or delete the file",
        ));
    }
    Ok(file.model::<Checkpoint>()?.0)
}
