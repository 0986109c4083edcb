//! What is known of the antennas, and the directions that follow from it.

use std::f64::consts::TAU;

use qchest_core::{
    Complex32, Geometry, Matrix, Result,
    internal::{
        Table,
        linalg::{self, Eigen},
        narrow, simd, write_turns,
    },
};

/// An antenna array.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Array {
    /// So many antennas, anywhere.
    Unknown(usize),
    /// A line or a panel.
    Uniform(Geometry),
    /// The same with two polarisations: all antennas of the first, then those of the second.
    Dual(Geometry),
}

impl Array {
    /// N.
    pub fn antennas(self) -> usize {
        match self {
            Self::Unknown(antennas) => antennas,
            Self::Uniform(geometry) => geometry.antennas(),
            Self::Dual(geometry) => 2 * geometry.antennas(),
        }
    }

    /// The (N, A) responses of norm one. What the geometry leaves open comes from the eigenvectors of the (N, any)
    /// observations, which have been `seen` through any `whitening`.
    pub fn directions(self, seen: &[&Table], whitening: Option<&Table>) -> Result<Table> {
        let scatter = || {
            let mut sum = linalg::zeros(self.antennas(), self.antennas());
            for table in seen {
                linalg::add_scaled(&mut sum, 1.0, &table.transposed().scatter());
            }
            sum
        };
        Ok(match self {
            Self::Unknown(_) => Table::of(&Eigen::new(&scatter())?.vectors),
            Self::Uniform(geometry) => whitened(directions(geometry), whitening),
            Self::Dual(geometry) => {
                let (scatter, each, one) = (scatter(), geometry.antennas(), directions(geometry));
                let pair = |i, j| (0..each).map(|n| scatter[(i * each + n, j * each + n)]).sum();
                let mixes = Eigen::new(&Matrix::from_fn(2, 2, pair))?.vectors;
                let both = Table::from_fn(2 * each, 2 * one.columns(), |n, a| {
                    narrow(mixes[(n / each, a / one.columns())])
                        * one.row(n % each)[a % one.columns()]
                });
                whitened(both, whitening)
            }
        })
    }
}

/// The (N, A) responses of norm one to the directions of the twice oversampled DFT.
pub fn directions(array: Geometry) -> Table {
    let grid = array.doubled();
    let turns = |place: usize, count: usize| {
        let mut turns = vec![Complex32::ZERO; count];
        write_turns(TAU * place as f64 / count as f64, &mut turns);
        turns
    };
    let downs = Vec::from_iter((0..array.rows()).map(|row| turns(row, grid.rows())));
    let mut all = Table::zeros(array.antennas(), grid.antennas());
    for column in 0..array.columns() {
        let across = turns(column, grid.columns());
        for (row, down) in downs.iter().enumerate() {
            let own = all.row_mut(row * array.columns() + column).chunks_exact_mut(across.len());
            for (responses, turn) in own.zip(down) {
                simd::add_turned(responses, turn / (array.antennas() as f32).sqrt(), &across);
            }
        }
    }
    all
}

/// These (N, A) responses as they look behind an (N, N) `whitening`, each of norm one.
pub fn whitened(directions: Table, whitening: Option<&Table>) -> Table {
    let Some(whitening) = whitening else { return directions };
    let mut seen = whitening.times(&directions.factor());
    let norm = |a: usize| (0..seen.rows()).map(|n| seen.row(n)[a].norm_sqr()).sum::<f32>().sqrt();
    let scales: Vec<f32> = (0..seen.columns()).map(|a| norm(a).recip()).collect();
    seen.weigh(&scales);
    seen
}
