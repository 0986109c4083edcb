//! Gram and Schmidt on vectors of which only the inner products are known: a Cholesky factorisation, one pivot at a time.

use std::ops::Range;

use qchest_core::{Complex64, Matrix, internal::simd};

/// Each candidate counts as having this share of its energy in a dimension of its own. Close ones would otherwise get huge gains
/// that cancel, and rounding would rule.
pub(crate) const RIDGE: f64 = 1e-7;

/// A complex number for each candidate: all real parts, and then all imaginary parts.
pub(crate) struct Line(Vec<f64>);

impl Line {
    pub(crate) fn zeros(count: usize) -> Self {
        Self(vec![0.0; 2 * count])
    }

    /// Gives these `places` the first of the `values`.
    pub(crate) fn set(&mut self, places: Range<usize>, values: &[Complex64]) {
        let count = self.0.len() / 2;
        let (re, im) = self.0.split_at_mut(count);
        for ((re, im), value) in re[places.clone()].iter_mut().zip(&mut im[places]).zip(values) {
            (*re, *im) = (value.re, value.im);
        }
    }

    #[inline]
    pub(crate) fn from_fn(count: usize, mut value: impl FnMut(usize) -> Complex64) -> Self {
        let mut parts = vec![0.0; 2 * count];
        let (re, im) = parts.split_at_mut(count);
        for (place, (re, im)) in re.iter_mut().zip(im).enumerate() {
            Complex64 { re: *re, im: *im } = value(place);
        }
        Self(parts)
    }

    #[inline(always)]
    pub(crate) fn get(&self, place: usize) -> Complex64 {
        Complex64::new(self.0[place], self.0[self.0.len() / 2 + place])
    }

    /// Its first `count` real and imaginary parts.
    #[inline(always)]
    fn parts(&self, count: usize) -> [&[f64]; 2] {
        [&self.0[..count], &self.0[count..][..count]]
    }

    /// Takes away each of these lines, times its factor.
    #[inline(always)]
    pub(crate) fn subtract<const LINES: usize>(&mut self, lines: [(Complex64, &Self); LINES]) {
        let count = self.0.len() / 2;
        let (re, im) = self.0.split_at_mut(count);
        subtract(re, &mut im[..count], lines.map(|(factor, line)| (factor, line.parts(count))));
    }

    /// Adds each value's squared modulus, times a factor.
    #[inline(always)]
    pub(crate) fn add_powers(&self, factor: f64, sums: &mut [f64]) {
        let [re, im] = self.parts(sums.len());
        for (sum, (re, im)) in sums.iter_mut().zip(re.iter().zip(im)) {
            *sum += factor * (re * re + im * im);
        }
    }
}

#[inline(always)]
fn subtract<const LINES: usize>(
    re: &mut [f64],
    im: &mut [f64],
    lines: [(Complex64, [&[f64]; 2]); LINES],
) {
    for (i, (re, im)) in re.iter_mut().zip(im).enumerate() {
        let mut own = Complex64::new(*re, *im);
        for (factor, [x, y]) in lines {
            own -= factor * Complex64::new(x[i], y[i]);
        }
        (*re, *im) = (own.re, own.im);
    }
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
    pub(crate) fn new(norms: impl Iterator<Item = f64>) -> Self {
        Self {
            norms: norms.map(|norm| norm * (1.0 + RIDGE)).collect(),
            places: Vec::new(),
            lines: Vec::new(),
        }
    }

    /// Adds what is new in the candidate p at this `place`, given every candidate c's cᴴp. Returns its line.
    pub(crate) fn add(&mut self, place: usize, mut line: Line) -> &Line {
        let (length, count) = (self.norms[place].sqrt(), self.norms.len());
        simd::run(
            #[inline(always)]
            || {
                let (pairs, rest) = self.lines.as_chunks();
                for [a, b] in pairs {
                    line.subtract([(a.get(place).conj(), a), (b.get(place).conj(), b)]);
                }
                for last in rest {
                    line.subtract([(last.get(place).conj(), last)]);
                }
                let scale = length.recip();
                line.0.iter_mut().for_each(|part| *part *= scale);
                line.add_powers(-1.0, &mut self.norms);
            },
        );
        (line.0[place], line.0[count + place], self.norms[place]) = (length, 0.0, 0.0);
        self.places.push(place);
        self.lines.push_mut(line)
    }

    /// The [`factor`](Self::factor) of so many vectors in their own order, from their inner `products`.
    pub(crate) fn factor_of(count: usize, products: impl Fn(usize, usize) -> Complex64) -> Matrix {
        let mut pivots = Self::new((0..count).map(|place| products(place, place).re));
        for place in 0..count {
            pivots.norms[place] = pivots.norms[place].max(0.5 * RIDGE * products(place, place).re);
            pivots.add(place, Line::from_fn(count, |other| products(other, place)));
        }
        pivots.factor(count)
    }

    /// The Cholesky factor L of the inner products of the first `count` pivots. L⁻¹ takes a vector's inner products with them to
    /// its coordinates, and L⁻ᴴ takes those to the pivots' gains.
    pub(crate) fn factor(&self, count: usize) -> Matrix {
        Matrix::from_fn(count, count, |i, j| {
            if j <= i { self.lines[j].get(self.places[i]) } else { Complex64::ZERO }
        })
    }
}
