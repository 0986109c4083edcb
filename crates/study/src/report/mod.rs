//! Tables and plots.

mod figure;
mod losses;
mod results;
mod style;
mod survey;
mod svg;
mod table;

pub(crate) use figure::{Figure, Panel};
pub use losses::write_losses;
use qchest_quant::Bits;
pub use results::{FILES, Report};
pub(crate) use style::Style;
pub use survey::survey_svg;
pub(crate) use table::{Table, escape_html};

pub(crate) const MR_AXIS: &str = "sum rate, MR (bit/s/Hz)";
pub(crate) const ZF_AXIS: &str = "sum rate, ZF (bit/s/Hz)";
pub(crate) const SNR_AXIS: &str = "SNR (dB)";
pub(crate) const NMSE_AXIS: &str = "NMSE (dB)";
pub(crate) const RATE_AXIS: &str = "rate (bit/s/Hz)";
pub(crate) const PERFECT: &str = "Perfect CSI";

pub(crate) fn bits_title(bits: Bits) -> String {
    match bits.finite() {
        None => "unquantized".into(),
        Some(1) => "1 bit".into(),
        Some(bits) => format!("{bits} bits"),
    }
}

/// A name on one line, without the characters that XML forbids.
fn plain(text: &str) -> String {
    text.replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), "?")
}
