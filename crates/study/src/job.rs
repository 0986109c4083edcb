//! The independent pieces of work.

use std::collections::BTreeMap;

use anyhow::Result;
use qchest_core::Progress;

use crate::{Cache, Exhibit, Settings, case::Case, parameters, recovery, users, wideband};

pub(crate) struct Job {
    name: String,
    pub(crate) work: Work,
}

pub(crate) enum Work {
    /// An exhibit that measures itself, and stores the result under its own name.
    Whole(fn(&Settings, &Cache, &dyn Progress) -> Result<()>),
    /// Cases that share channels and a model.
    Cases(Vec<Case>),
    /// A figure on what lies beyond one snapshot of pilots.
    Chapter(Exhibit),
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
        if let Some(plan) = exhibit.plan(settings)? {
            let cases = plan.panels.iter().flat_map(|panel| &panel.cases);
            cases.for_each(|case| groups.entry(case.model_key()).or_default().push(*case));
            continue;
        }
        if exhibit.is_chapter() {
            jobs.push(Job { name: exhibit.to_string(), work: Work::Chapter(exhibit) });
            continue;
        }
        let (name, work) = match exhibit {
            Exhibit::Recovery => (recovery::KEY, Work::Whole(recovery::measure)),
            Exhibit::Users => (users::KEY, Work::Whole(users::measure)),
            Exhibit::Wideband => (wideband::KEY, Work::Whole(wideband::measure)),
            _ => (parameters::KEY, Work::Whole(parameters::measure)),
        };
        jobs.push(Job { name: name.into(), work });
    }
    jobs.extend(groups.into_iter().map(|(name, cases)| Job { name, work: Work::Cases(cases) }));
    Ok(jobs)
}
