//! No code. Cargo builds a crate anew for each set of features, so this one's manifest asks for all that burn, pyo3 and the tests
//! switch on in the crates that `cargo xtask` uses too. They then all share one build. `.ci/run` checks that the list is complete.
