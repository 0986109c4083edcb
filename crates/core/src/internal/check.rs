//! Checks on input.

use super::simd;
use crate::{Complex32, Error, Result};

/// `found` equals `expected`.
pub fn length(what: &'static str, expected: usize, found: usize) -> Result<()> {
    if expected == found { Ok(()) } else { Err(Error::Shape { what, expected, found }) }
}

/// `value` is between 1 and `most`.
pub fn count(name: &'static str, value: usize, most: usize) -> Result<()> {
    if (1..=most).contains(&value) {
        return Ok(());
    }
    Err(Error::invalid(name, format!("{value} is not between 1 and {most}")))
}

/// `value` is positive and finite.
pub fn positive(name: &'static str, value: f64) -> Result<()> {
    if value > 0.0 && value.is_finite() {
        return Ok(());
    }
    Err(Error::invalid(name, format!("{value} is not a positive, finite number")))
}

/// `value` is between `least` and `most`.
pub fn within(name: &'static str, value: f64, least: f64, most: f64) -> Result<()> {
    if (least..=most).contains(&value) {
        return Ok(());
    }
    Err(Error::invalid(name, format!("{value} is not between {least} and {most}")))
}

/// `values` are whole rows of `width` finite entries. Returns the number of rows.
pub fn rows(values: &[Complex32], width: usize) -> Result<usize> {
    if width == 0 || !values.len().is_multiple_of(width) {
        let reason = format!("{} values do not make whole rows of {width}", values.len());
        return Err(Error::invalid("shape", reason));
    }
    let parts: &[f32] = bytemuck::cast_slice(values);
    let finite = simd::run(
        #[inline(always)]
        || parts.iter().fold(true, |all, x| all & x.is_finite()),
    );
    if !finite {
        let at = values.iter().position(|x| !x.is_finite()).unwrap_or(0);
        return Err(Error::NotFinite { sample: at / width, entry: at % width });
    }
    Ok(values.len() / width)
}

/// The error for an estimate that is not finite.
pub fn overflow() -> Error {
    Error::Numerical(
        "an estimate overflowed; check that the observations are in the model's units".into(),
    )
}

/// The process can get `bytes` more memory.
pub fn memory(what: &str, bytes: f64) -> Result<()> {
    // Asking the allocator respects an address-space limit, and touches no page.
    let granted = || {
        let mut probe = Vec::<u8>::new();
        let granted = probe.try_reserve_exact(bytes as usize).is_ok();
        std::hint::black_box(&probe);
        granted
    };
    if bytes < 64e6 || (available_memory().is_none_or(|free| bytes <= free) && granted()) {
        return Ok(());
    }
    Err(Error::OutOfMemory { what: what.into(), megabytes: (bytes / 1e6) as u64 })
}

/// On Linux, the smaller of the available memory with swap and the control group's limit.
fn available_memory() -> Option<f64> {
    let info = std::fs::read_to_string("/proc/meminfo").ok()?;
    let field = |name: &str| -> Option<f64> {
        info.lines()
            .find_map(|line| line.strip_prefix(name))?
            .split_whitespace()
            .next()?
            .parse()
            .ok()
    };
    let free = (field("MemAvailable:")? + field("SwapFree:").unwrap_or(0.0)) * 1024.0;
    let group = std::fs::read_to_string("/sys/fs/cgroup/memory.max").ok();
    Some(group.and_then(|text| text.trim().parse().ok()).map_or(free, |limit| free.min(limit)))
}
