//! Gram and Schmidt on vectors of which only the inner products are known: a Cholesky factorisation, one pivot at a time.

use qchest_core::{Complex64, internal::simd};

/// The values in a [`Block`].
const WIDTH: usize = 8;

/// The real parts of some values, and then their imaginary parts.
type Block = [[f64; WIDTH]; 2];

/// A complex number for each candidate, laid out for vectors.
#[derive(Clone)]
pub(crate) struct Line(Vec<Block>);

impl Line {
    pub(crate) fn from_fn(count: usize, mut value: impl FnMut(usize) -> Complex64) -> Self {
        let mut blocks = vec![Block::default(); count.div_ceil(WIDTH)];
        for place in 0..count {
            let ([re, im], own) = (&mut blocks[place / WIDTH], value(place));
            (re[place % WIDTH], im[place % WIDTH]) = (own.re, own.im);
        }
        Self(blocks)
    }

    #[inline(always)]
    pub(crate) fn get(&self, place: usize) -> Complex64 {
        let [re, im] = &self.0[place / WIDTH];
        Complex64::new(re[place % WIDTH], im[place % WIDTH])
    }

    /// Takes away each of these lines, times its factor.
    #[inline(always)]
    pub(crate) fn subtract<const LINES: usize>(&mut self, lines: [(Complex64, &Self); LINES]) {
        let count = self.0.len();
        let lines = lines.map(|(factor, line)| (factor, &line.0[..count]));
        for (at, block) in self.0.iter_mut().enumerate() {
            let [mut re, mut im] = *block;
            for (factor, line) in lines {
                let [x, y] = line[at];
                for i in 0..WIDTH {
                    re[i] -= factor.re * x[i] - factor.im * y[i];
                    im[i] -= factor.re * y[i] + factor.im * x[i];
                }
            }
            *block = [re, im];
        }
    }

    /// Σ self*·other.
    pub(crate) fn inner(&self, other: &Self) -> Complex64 {
        let [mut re, mut im] = Block::default();
        simd::run(
            #[inline(always)]
            || {
                for ([a, b], [x, y]) in self.0.iter().zip(&other.0) {
                    re = std::array::from_fn(|i| re[i] + (a[i] * x[i] + b[i] * y[i]));
                    im = std::array::from_fn(|i| im[i] + (a[i] * y[i] - b[i] * x[i]));
                }
            },
        );
        Complex64::new(re.iter().sum(), im.iter().sum())
    }

    /// Adds each value's squared modulus, times a factor, to a list that is [`padded`].
    #[inline(always)]
    pub(crate) fn add_powers(&self, factor: f64, sums: &mut [f64]) {
        for (sums, &[re, im]) in sums.as_chunks_mut::<WIDTH>().0.iter_mut().zip(&self.0) {
            *sums = std::array::from_fn(|i| sums[i] + factor * (re[i] * re[i] + im[i] * im[i]));
        }
    }
}

/// These values, with zeros up to the length of a [`Line`].
pub(crate) fn padded(mut values: Vec<f64>) -> Vec<f64> {
    values.resize(values.len().next_multiple_of(WIDTH), 0.0);
    values
}

/// An orthonormal basis of some of the candidates.
pub(crate) struct Pivots {
    /// Each candidate's energy outside the basis.
    pub(crate) norms: Vec<f64>,
    /// For each basis vector, the candidate that it came from.
    pub(crate) places: Vec<usize>,
    /// For each basis vector q, every candidate c's cᴴq.
    pub(crate) lines: Vec<Line>,
}

impl Pivots {
    /// For candidates of these energies.
    pub(crate) fn new(norms: Vec<f64>) -> Self {
        Self { norms: padded(norms), places: Vec::new(), lines: Vec::new() }
    }

    /// Adds what is new in the candidate p at this `place`, given every candidate c's cᴴp. Returns its line.
    pub(crate) fn add(&mut self, place: usize, mut line: Line) -> &Line {
        let scale = self.norms[place].sqrt().recip();
        simd::run(
            #[inline(always)]
            || {
                let (groups, rest) = self.lines.as_chunks::<3>();
                for group in groups {
                    line.subtract(group.each_ref().map(|other| (other.get(place).conj(), other)));
                }
                for other in rest {
                    line.subtract([(other.get(place).conj(), other)]);
                }
                for part in line.0.as_flattened_mut().as_flattened_mut() {
                    *part *= scale;
                }
                line.add_powers(-1.0, &mut self.norms);
            },
        );
        let [re, im] = &mut line.0[place / WIDTH];
        (re[place % WIDTH], im[place % WIDTH], self.norms[place]) = (scale.recip(), 0.0, 0.0);
        self.places.push(place);
        self.lines.push_mut(line)
    }

    /// Keeps the first so many basis vectors. The norms are then of no use.
    pub(crate) fn truncate(&mut self, count: usize) {
        self.places.truncate(count);
        self.lines.truncate(count);
    }

    /// Turns (K, `width`) inner products with the pivots into coordinates.
    pub(crate) fn to_coordinates(&self, values: &mut [Complex64], width: usize) {
        for (k, &place) in self.places.iter().enumerate() {
            let (known, own) = values[..(k + 1) * width].split_at_mut(k * width);
            let factors = self.lines.iter().map(|line| line.get(place));
            substitute(own, known.chunks_exact(width).zip(factors), self.lines[k].get(place).re);
        }
    }

    /// Turns (K, `width`) coordinates into the gains of the pivots that make them up.
    pub(crate) fn to_gains(&self, values: &mut [Complex64], width: usize) {
        for (k, line) in self.lines.iter().enumerate().rev() {
            let (own, known) = values[k * width..].split_at_mut(width);
            let factors = self.places[k + 1..].iter().map(|&place| line.get(place).conj());
            substitute(own, known.chunks_exact(width).zip(factors), line.get(self.places[k]).re);
        }
    }
}

/// One row of a triangular solve.
fn substitute<'a>(
    own: &mut [Complex64],
    known: impl Iterator<Item = (&'a [Complex64], Complex64)>,
    pivot: f64,
) {
    simd::run(
        #[inline(always)]
        || {
            for (row, factor) in known {
                own.iter_mut().zip(row).for_each(|(own, value)| *own -= factor * value);
            }
        },
    );
    own.iter_mut().for_each(|own| *own /= pivot);
}
