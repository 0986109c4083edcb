//! The text forms of enums.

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
