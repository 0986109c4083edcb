//! Where a worker writes what it finds.

use qchest_core::Complex32;

/// The caller's memory for a slot's results. What has no room here is not written, and at [`Effort::Fast`](crate::Effort) costs nothing.
#[derive(Debug, Default)]
pub struct Outputs<'a> {
    pub(crate) channels: &'a mut [Complex32],
    pub(crate) variances: &'a mut [f32],
    pub(crate) llrs: &'a mut [f32],
}

impl<'a> Outputs<'a> {
    /// With room for the (U, S, F, N) channels and their (U, S, F) error variances.
    pub fn with_channels(self, channels: &'a mut [Complex32], variances: &'a mut [f32]) -> Self {
        Self { channels, variances, ..self }
    }

    /// With room for the data's (U, S, F, B) LLRs.
    pub fn with_llrs(self, llrs: &'a mut [f32]) -> Self {
        Self { llrs, ..self }
    }

    /// The channel and the variances of each of so many users, if there is room for them.
    pub(crate) fn users(
        &mut self,
        count: usize,
    ) -> impl Iterator<Item = (&mut [Complex32], &mut [f32])> {
        let [size, each] =
            [self.channels.len(), self.variances.len()].map(|all| (all / count).max(1));
        self.channels.chunks_exact_mut(size).zip(self.variances.chunks_exact_mut(each))
    }
}
