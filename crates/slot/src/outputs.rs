//! Where a worker writes what it finds.

use qchest_core::Complex32;

/// The caller's memory for a slot's results. What has no room here is not written, and at [`Effort::Fast`](crate::Effort) costs nothing.
#[derive(Debug, Default)]
pub struct Outputs<'a> {
    pub(crate) channels: &'a mut [Complex32],
    pub(crate) variances: &'a mut [f32],
    pub(crate) data: DataOutputs<'a>,
}

/// Those that the detector writes, for all of a slot or some of its rows.
#[derive(Debug, Default)]
pub(crate) struct DataOutputs<'a> {
    pub(crate) llrs: &'a mut [f32],
    pub(crate) symbols: &'a mut [Complex32],
    pub(crate) sinr: &'a mut [f32],
}

impl DataOutputs<'_> {
    pub(crate) fn is_empty(&self) -> bool {
        self.llrs.is_empty() && self.symbols.is_empty()
    }

    /// In so many equal parts.
    pub(crate) fn parts(&mut self, count: usize) -> impl Iterator<Item = DataOutputs<'_>> {
        fn parts<T>(values: &mut [T], count: usize) -> impl Iterator<Item = &mut [T]> {
            values
                .chunks_mut((values.len() / count).max(1))
                .chain(std::iter::repeat_with(Default::default))
        }
        let all =
            parts(self.llrs, count).zip(parts(self.symbols, count)).zip(parts(self.sinr, count));
        all.map(|((llrs, symbols), sinr)| DataOutputs { llrs, symbols, sinr }).take(count)
    }

    /// One of so many equal parts.
    pub(crate) fn part(&mut self, index: usize, count: usize) -> DataOutputs<'_> {
        fn part<T>(values: &mut [T], index: usize, count: usize) -> &mut [T] {
            let size = values.len() / count;
            &mut values[index * size..][..size]
        }
        DataOutputs {
            llrs: part(self.llrs, index, count),
            symbols: part(self.symbols, index, count),
            sinr: part(self.sinr, index, count),
        }
    }

    /// As it is where nothing is known.
    pub(crate) fn clear(&mut self) {
        self.llrs.fill(0.0);
        self.symbols.fill(Complex32::ZERO);
        self.sinr.fill(0.0);
    }
}

impl<'a> Outputs<'a> {
    /// With room for the (U, S, F, N) channels and their (U, S, F) error variances.
    pub fn with_channels(self, channels: &'a mut [Complex32], variances: &'a mut [f32]) -> Self {
        Self { channels, variances, ..self }
    }

    /// With room for the data's (U, S, F, B) LLRs.
    pub fn with_llrs(self, llrs: &'a mut [f32]) -> Self {
        Self { data: DataOutputs { llrs, ..self.data }, ..self }
    }

    /// With room for the data's (U, S, F) symbols from the linear equaliser, without bias, and for one over their error's variance.
    pub fn with_symbols(self, symbols: &'a mut [Complex32], sinr: &'a mut [f32]) -> Self {
        Self { data: DataOutputs { symbols, sinr, ..self.data }, ..self }
    }

    /// As it is where nothing is known, and the channels have this `variance`.
    pub(crate) fn clear(&mut self, variance: f32) {
        self.channels.fill(Complex32::ZERO);
        self.variances.fill(variance);
        self.data.clear();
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
