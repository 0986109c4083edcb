//! Criterion benchmarks of qchest
