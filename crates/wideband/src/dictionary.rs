//! What each delay looks like to a receiver.

use qchest_core::{
    Matrix, Result,
    internal::{
        Factor, Table,
        linalg::{self, Eigen},
    },
};

/// A singular vector is dropped if it has less than this share of the first one's energy. That is an error of −60 dB.
const LEAST_ENERGY_SHARE: f64 = 1e-6;

/// The responses of M resource elements to C delays, in the K dimensions that they span. White noise stays
/// white there, whatever the pilots.
#[derive(Debug)]
pub struct Dictionary {
    /// (K, C).
    responses: Table,
    /// The (M, K) orthonormal basis, conjugated and transposed.
    conjugate: Factor,
    transpose: Factor,
}

impl Dictionary {
    /// From (M, C) responses, each of norm one.
    pub fn new(responses: &Matrix) -> Result<Self> {
        let adjoint = linalg::adjoint(responses);
        let is_tall = responses.rows() > responses.columns();
        let gram = if is_tall {
            linalg::product(&adjoint, responses)
        } else {
            linalg::product(responses, &adjoint)
        };
        let Eigen { values, vectors } = Eigen::new(&gram)?;
        let rank =
            values.iter().take_while(|&&value| value >= LEAST_ENERGY_SHARE * values[0]).count();
        let scale = |k: usize| if is_tall { values[k].sqrt().recip() } else { 1.0 };
        let leading = Matrix::from_fn(vectors.rows(), rank, |i, k| vectors[(i, k)] * scale(k));
        let basis = if is_tall { linalg::product(responses, &leading) } else { leading };
        let responses = Table::of(&linalg::product(&adjoint, &basis)).adjoint();
        let basis = Table::of(&basis);
        Ok(Self {
            responses,
            transpose: basis.transposed().factor(),
            conjugate: basis.conjugated().factor(),
        })
    }

    /// The (K, C) responses.
    pub fn responses(&self) -> &Table {
        &self.responses
    }

    /// The (D, K) adjoint of the responses to some delays.
    pub fn adjoint_of(&self, delays: std::ops::Range<usize>) -> Table {
        Table::from_fn(delays.len(), self.responses.rows(), |d, k| {
            self.responses.row(k)[delays.start + d].conj()
        })
    }

    /// Takes (N, M) elements to their (N, K) coordinates.
    pub fn project(&self, elements: &Table) -> Table {
        elements.times(&self.conjugate)
    }

    /// Takes (N, K) coordinates back.
    pub fn expand(&self, coordinates: &Table) -> Table {
        coordinates.times(&self.transpose)
    }

    /// The (A, D) inner products of (N, K) coordinates with each direction and each of these delays. Their squares are
    /// the periodogram.
    pub fn products(
        &self,
        coordinates: &Table,
        directions: &Table,
        delays: std::ops::Range<usize>,
    ) -> Table {
        let own = self.adjoint_of(delays).transposed();
        directions.adjoint().times(&coordinates.times(&own.factor()).factor())
    }

    /// About the memory that it takes.
    pub fn bytes(&self) -> usize {
        4 * (self.conjugate.len() + self.transpose.len())
            + 8 * self.responses.rows() * self.responses.columns()
    }
}
