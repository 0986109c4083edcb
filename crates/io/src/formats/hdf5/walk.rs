//! From groups, links and MATLAB's references to a flat list of variables.

use std::collections::HashMap;

use hdf5_reader::{Dataset, Datatype, Storage, group::Group, reference};
use qchest_core::Complex32;

use super::{dataset, errors::parse, storage::Bytes};
use crate::{ErrorKind, Variable, error::Outcome, formats::contents::check_walk};

/// MATLAB keeps the contents of cells and struct arrays in this group.
const REFERENCES: &str = "#refs#";

#[derive(Clone)]
enum Object {
    Group(Group),
    Dataset(Box<Dataset>),
    /// With the cause.
    Unreadable(String),
}

struct Walk<'a> {
    bytes: &'a Bytes,
    matlab: bool,
    offset_size: u8,
    referred: HashMap<u64, Object>,
    /// The groups above the present one, since a link may lead back to them.
    above: Vec<(usize, u64)>,
    visits: usize,
    /// Each with its address, if it has one.
    variables: Vec<(Variable, Option<u64>)>,
}

pub(super) fn variables(root: &Group, bytes: &Bytes, matlab: bool) -> Outcome<Vec<Variable>> {
    let mut walk = Walk {
        bytes,
        matlab,
        offset_size: root.offset_size(),
        referred: HashMap::new(),
        above: Vec::new(),
        visits: 0,
        variables: Vec::new(),
    };
    if let Ok(store) = parse(|| root.group(REFERENCES)) {
        for (_, object) in members(&store)? {
            match &object {
                Object::Group(group) => walk.referred.insert(group.address(), object),
                Object::Dataset(dataset) => walk.referred.insert(dataset.address(), object),
                Object::Unreadable(_) => None,
            };
        }
    }
    walk.group(root, "", 0)?;
    bytes.end_listing();
    // Objects in linked files can share an address, so an alias must also start with the same values.
    let mut firsts: HashMap<u64, Variable> = HashMap::new();
    for (variable, address) in &mut walk.variables {
        if let Some(address) = address {
            match firsts.get(address) {
                Some(first) => {
                    variable.is_alias =
                        first.shape == variable.shape && start(first) == start(variable)
                }
                None => drop(firsts.insert(*address, variable.clone())),
            }
        }
    }
    Ok(walk.variables.into_iter().map(|(variable, _)| variable).collect())
}

fn start(variable: &Variable) -> Vec<Complex32> {
    let mut values = vec![Complex32::ZERO; variable.len().min(1024)];
    // A fault shows if the variable is chosen.
    let _ = variable.load().and_then(|stored| stored.read(0, &mut values));
    values
}

/// One member that cannot be opened does not hide the others.
fn members(group: &Group) -> Outcome<Vec<(String, Object)>> {
    let named_group = |group: Group| (group.name().to_owned(), Object::Group(group));
    let named_dataset =
        |dataset: Dataset| (dataset.name().to_owned(), Object::Dataset(Box::new(dataset)));
    if let Ok((groups, datasets)) = parse(|| group.members()) {
        return Ok(datasets
            .into_iter()
            .map(named_dataset)
            .chain(groups.into_iter().map(named_group))
            .collect());
    }
    let (groups, datasets) = parse(|| group.member_names())?;
    let mut all = Vec::new();
    for name in datasets {
        all.push(match parse(|| group.dataset(&name)) {
            Ok(dataset) => named_dataset(dataset),
            Err(ErrorKind::Unsupported(cause)) => (name, Object::Unreadable(cause)),
            Err(damage) => return Err(damage),
        });
    }
    for name in groups {
        all.push(named_group(parse(|| group.group(&name))?));
    }
    Ok(all)
}

impl Walk<'_> {
    fn group(&mut self, group: &Group, name: &str, depth: usize) -> Outcome<()> {
        let file = std::ptr::from_ref(group.storage()).addr();
        if self.above.contains(&(file, group.address())) {
            return Ok(());
        }
        self.above.push((file, group.address()));
        let separator = if name.is_empty() {
            ""
        } else if self.matlab {
            "."
        } else {
            "/"
        };
        for (own, object) in members(group)? {
            if own == REFERENCES || own == "#subsystem#" {
                continue;
            }
            // A struct array has, for each field, bare references to its values.
            if let Object::Dataset(field) = &object
                && !name.is_empty()
                && parse(|| field.attribute("MATLAB_class")).is_err()
                && self.has_references(field)
            {
                self.elements(field, |index| format!("{name}({index}).{own}"), depth)?;
            } else {
                self.object(&object, &format!("{name}{separator}{own}"), depth + 1)?;
            }
        }
        self.above.pop();
        Ok(())
    }

    fn object(&mut self, object: &Object, name: &str, depth: usize) -> Outcome<()> {
        self.visits += 1;
        check_walk(depth.saturating_sub(1), self.visits / 2)?;
        let found = match object {
            Object::Group(group) if parse(|| group.attribute("MATLAB_sparse")).is_ok() => {
                (Variable::other(name, "sparse storage"), None)
            }
            Object::Group(group) => return self.group(group, name, depth),
            Object::Dataset(cell) if self.has_references(cell) => {
                return self.elements(cell, |index| format!("{name}{{{index}}}"), depth);
            }
            Object::Dataset(own) => {
                let repair = self.bytes.repair(own.address());
                (
                    dataset::variable(name, own, &repair, self.matlab, self.bytes.len())?,
                    Some(own.address()),
                )
            }
            Object::Unreadable(cause) => {
                (Variable::other(name, format!("unreadable: {cause}")), None)
            }
        };
        self.variables.push(found);
        Ok(())
    }

    fn has_references(&self, dataset: &Dataset) -> bool {
        !self.referred.is_empty() && matches!(dataset.dtype(), Datatype::Reference { .. })
    }

    fn elements(
        &mut self,
        references: &Dataset,
        name: impl Fn(usize) -> String,
        depth: usize,
    ) -> Outcome<()> {
        check_walk(
            depth,
            usize::try_from(parse(|| references.num_elements())?).unwrap_or(usize::MAX),
        )?;
        let addresses = parse(|| {
            reference::read_object_references(&references.read_raw_bytes()?, self.offset_size)
        })?;
        for (index, address) in (1..).zip(addresses) {
            if let Some(object) = self.referred.get(&address).cloned() {
                self.object(&object, &name(index), depth + 1)?;
            }
        }
        Ok(())
    }
}
