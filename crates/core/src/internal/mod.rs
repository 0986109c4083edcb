//! Numerical building blocks shared between qchest's own crates, which pin each other's exact
//! version. Nothing here is part of the public interface.

mod buffer;
pub mod check;
mod dft;
mod gaps;
mod gemm;
pub mod linalg;
mod powers;
pub mod random;
mod scatter;
pub mod simd;
pub mod stream;
mod table;

pub use buffer::{Buffer, LANES, padded};
pub use dft::{Dft, Real};
pub use gaps::Gaps;
pub use gemm::{Lhs, Product};
pub use powers::Powers;
pub use scatter::Scatter;
pub use table::{Factor, Table};

pub use crate::progress::Quiet;
use crate::{Complex32, Complex64};

/// The most rows that a kernel gets at a time.
pub const TILE: usize = crate::estimator::TILE;

/// To double precision.
#[inline(always)]
pub fn widen(x: Complex32) -> Complex64 {
    Complex64::new(x.re.into(), x.im.into())
}

/// To single precision.
#[inline(always)]
pub fn narrow(x: Complex64) -> Complex32 {
    Complex32::new(x.re as f32, x.im as f32)
}

/// The mean power of a row's entries.
pub fn row_power(row: &[Complex32]) -> f64 {
    // Separate sums let the additions overlap.
    let (groups, rest) = bytemuck::cast_slice::<_, f32>(row).as_chunks::<8>();
    let mut sums = [0.0; 8];
    for group in groups {
        sums.iter_mut().zip(group).for_each(|(sum, &x)| *sum += f64::from(x).powi(2));
    }
    let rest: f64 = rest.iter().map(|&x| f64::from(x).powi(2)).sum();
    (sums.iter().sum::<f64>() + rest) / row.len() as f64
}

/// The value that `text` names, whatever its case. `what` is the setting, for the error.
pub fn parse_name<T: Copy + std::fmt::Display>(
    what: &'static str,
    values: &[T],
    text: &str,
) -> crate::Result<T> {
    let names: Vec<String> = values.iter().map(T::to_string).collect();
    match names.iter().position(|name| name.eq_ignore_ascii_case(text.trim())) {
        Some(index) => Ok(values[index]),
        None => {
            let reason = format!("`{text}` is not one of {}", names.join(", "));
            Err(crate::Error::invalid(what, reason))
        }
    }
}

/// Gives an enum its text form: the list `ALL`, `Display` and `FromStr`.
#[doc(hidden)]
#[macro_export]
macro_rules! text_form {
    ($type:ident, $what:literal, { $($variant:ident => $name:literal),+ $(,)? }) => {
        impl $type {
            #[doc = concat!("Every value. The text forms are", $(" `", $name, "`",)+ ".")]
            pub const ALL: &'static [Self] = &[$(Self::$variant),+];
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(match self { $(Self::$variant => $name),+ })
            }
        }

        impl std::str::FromStr for $type {
            type Err = $crate::Error;

            fn from_str(text: &str) -> $crate::Result<Self> {
                $crate::internal::parse_name($what, Self::ALL, text)
            }
        }
    };
}
