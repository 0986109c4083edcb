//! The independent pieces of work.

use std::collections::BTreeMap;

use anyhow::Result;

use crate::{Cache, Exhibit, Settings, case::Case, parameters, recovery, users, wideband};

pub(crate) struct Job {
    name: String,
    pub(crate) work: Work,
}

pub(crate) enum Work {
    Recovery,
    Users,
    Wideband,
    Parameters,
    /// Cases that share channels and a model.
    Cases(Vec<Case>),
}

impl Job {
    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn is_done(&self, cache: &Cache) -> bool {
        match &self.work {
            Work::Cases(cases) => cases.iter().all(|case| cache.numbers(&case.key()).is_some()),
            _ => cache.numbers(&self.name).is_some(),
        }
    }
}

/// The jobs behind `exhibits`, in an order that keeps those on the same channels together.
pub(crate) fn jobs(exhibits: &[Exhibit], settings: &Settings) -> Result<Vec<Job>> {
    let (mut jobs, mut groups) = (Vec::new(), BTreeMap::<String, Vec<Case>>::new());
    for &exhibit in exhibits {
        match exhibit.plan(settings)? {
            Some(plan) => plan
                .panels
                .iter()
                .flat_map(|panel| &panel.cases)
                .for_each(|case| groups.entry(case.model_key()).or_default().push(*case)),
            None if exhibit == Exhibit::Recovery => {
                jobs.push(Job { name: recovery::KEY.into(), work: Work::Recovery })
            }
            None if exhibit == Exhibit::Users => {
                jobs.push(Job { name: users::KEY.into(), work: Work::Users })
            }
            None if exhibit == Exhibit::Wideband => {
                jobs.push(Job { name: wideband::KEY.into(), work: Work::Wideband })
            }
            None => jobs.push(Job { name: parameters::KEY.into(), work: Work::Parameters }),
        }
    }
    jobs.extend(groups.into_iter().map(|(name, cases)| Job { name, work: Work::Cases(cases) }));
    Ok(jobs)
}
