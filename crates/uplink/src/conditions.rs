//! What differs from row to row.

use std::ops::Range;

use qchest_core::{Result, internal::check};

/// Each row's own SNR and user powers. By default every row has those of its receiver.
///
/// ```
/// use qchest_uplink::Conditions;
///
/// // Three rows of two users: (T) SNRs and (T, U) gains, all in dB.
/// let conditions = Conditions::new(Some(&[0.0, 5.0, 10.0]), Some(&[0.0, -3.0, 0.0, -6.0, 2.0, 0.0]));
/// conditions.check(3, 2)?;
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct Conditions<'a> {
    /// (T) SNRs in dB, from −60 to 100.
    pub snrs_db: Option<&'a [f32]>,
    /// (T, U) gains in dB on the users' pilots, from −100 to 60.
    pub powers_db: Option<&'a [f32]>,
}

impl<'a> Conditions<'a> {
    /// With these values.
    pub fn new(snrs_db: Option<&'a [f32]>, powers_db: Option<&'a [f32]>) -> Self {
        Self { snrs_db, powers_db }
    }

    /// Checks that they suit so many rows and users.
    pub fn check(self, rows: usize, users: usize) -> Result<()> {
        if let Some(snrs) = self.snrs_db {
            check::length("the number of SNRs (one for each row)", rows, snrs.len())?;
            snrs.iter()
                .try_for_each(|&snr| check::within("SNR in dB", snr.into(), -60.0, 100.0))?;
        }
        if let Some(powers) = self.powers_db {
            let what = "the number of user powers (rows × users)";
            check::length(what, rows.saturating_mul(users), powers.len())?;
            powers
                .iter()
                .try_for_each(|&db| check::within("user power in dB", db.into(), -100.0, 60.0))?;
        }
        Ok(())
    }

    /// The number of rows, if anything differs between them.
    pub fn rows(self, users: usize) -> Option<usize> {
        self.snrs_db.map(<[f32]>::len).or(self.powers_db.map(|powers| powers.len() / users.max(1)))
    }

    /// Those of these rows that exist.
    pub fn of_rows(self, rows: Range<usize>, users: usize) -> Self {
        let cut = |values: &'a [f32], each: usize| {
            let end = rows.end.saturating_mul(each).min(values.len());
            &values[rows.start.saturating_mul(each).min(end)..end]
        };
        Self::new(
            self.snrs_db.map(|snrs| cut(snrs, 1)),
            self.powers_db.map(|powers| cut(powers, users)),
        )
    }

    /// The SNRs and the powers of the rows with these indices.
    #[doc(hidden)]
    pub fn pick(
        self,
        rows: impl Iterator<Item = usize> + Clone,
        users: usize,
    ) -> [Option<Vec<f32>>; 2] {
        let pick = |values: &[f32], each: usize| {
            rows.clone().flat_map(|t| &values[t * each..][..each]).copied().collect()
        };
        [self.snrs_db.map(|snrs| pick(snrs, 1)), self.powers_db.map(|powers| pick(powers, users))]
    }
}
