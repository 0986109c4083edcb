//! Numbers for several resource elements at once, which the compiler keeps in vectors.
#![allow(missing_docs, reason = "only qchest's own crates see these")]

use std::ops::{Add, AddAssign, Mul, Sub, SubAssign};

use bytemuck::{Pod, Zeroable};
use qchest_core::{
    Complex32,
    internal::{LANES, transpose_reals},
};

/// A real number in each lane.
#[derive(Debug, Clone, Copy, Default, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct Reals(pub [f32; LANES]);

/// A complex number in each lane.
#[derive(Debug, Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Pairs {
    pub re: Reals,
    pub im: Reals,
}

impl Reals {
    #[inline(always)]
    pub fn splat(value: f32) -> Self {
        Self([value; LANES])
    }

    /// These values in the first lanes, and zeros in any others.
    #[inline(always)]
    pub fn of(values: &[f32]) -> Self {
        let padded;
        Self(*match values.as_array() {
            Some(whole) => whole,
            None => {
                padded = with_zeros(values);
                &padded
            }
        })
    }

    /// Writes as many lanes as there are `values`.
    #[inline(always)]
    pub fn write_to(&self, values: &mut [f32]) {
        match values.as_mut_array::<LANES>() {
            Some(whole) => *whole = self.0,
            None => values.copy_from_slice(&self.0[..values.len()]),
        }
    }

    /// Kept out of line: inlined, this tree makes the compiler split the work before it into pairs of lanes.
    #[inline(never)]
    pub fn sum(self) -> f32 {
        let mut lanes = self.0;
        for half in [8, 4, 2, 1] {
            (0..half).for_each(|lane| lanes[lane] += lanes[lane + half]);
        }
        lanes[0]
    }

    /// self + a·b in one step. Outside `simd::run` that is a call, and slow.
    #[inline(always)]
    pub fn plus(mut self, a: Self, b: Self) -> Self {
        for lane in 0..LANES {
            self.0[lane] = a.0[lane].mul_add(b.0[lane], self.0[lane]);
        }
        self
    }

    #[inline(always)]
    pub fn is_any_positive(self) -> bool {
        self.0.iter().fold(false, |any, &value| any | (value > 0.0))
    }

    #[inline(always)]
    pub fn map(self, function: impl Fn(f32) -> f32) -> Self {
        self.zip(
            self,
            #[inline(always)]
            |a, _| function(a),
        )
    }

    #[inline(always)]
    pub fn zip(mut self, other: Self, function: impl Fn(f32, f32) -> f32) -> Self {
        for lane in 0..LANES {
            self.0[lane] = function(self.0[lane], other.0[lane]);
        }
        self
    }

    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        self.zip(other, |a, b| if a > b { a } else { b })
    }

    #[inline(always)]
    pub fn min(self, other: Self) -> Self {
        self.zip(other, |a, b| if a < b { a } else { b })
    }

    #[inline(always)]
    pub fn at_least(self, least: f32) -> Self {
        self.max(Self::splat(least))
    }

    #[inline(always)]
    pub fn recip(self) -> Self {
        self.map(f32::recip)
    }
}

impl Pairs {
    #[inline(always)]
    pub fn splat(value: Complex32) -> Self {
        Self { re: Reals::splat(value.re), im: Reals::splat(value.im) }
    }

    /// These values in the first lanes, and zeros in any others.
    #[inline(always)]
    pub fn of(values: &[Complex32]) -> Self {
        let padded;
        let whole = match values.as_array::<LANES>() {
            Some(whole) => whole,
            None => {
                padded = with_zeros(values);
                &padded
            }
        };
        let mut pairs = Self::default();
        (0..LANES).for_each(|lane| pairs.set(lane, whole[lane]));
        pairs
    }

    /// Writes as many lanes as there are `values`.
    #[inline(always)]
    pub fn write_to(&self, values: &mut [Complex32]) {
        match values.as_mut_array::<LANES>() {
            Some(whole) => (0..LANES).for_each(|lane| whole[lane] = self.get(lane)),
            None => values.iter_mut().enumerate().for_each(|(lane, value)| *value = self.get(lane)),
        }
    }

    /// Gives each antenna its lanes, from up to so many rows of (elements, N) `values`. Any other lanes are zero.
    #[inline(always)]
    pub fn spread(values: &[Complex32], antennas: &mut [Self]) {
        let parts = 2 * antennas.len();
        let count = if values.len() == LANES * antennas.len() {
            LANES
        } else {
            values.len() / antennas.len()
        };
        match (antennas, count) {
            ([only], _) => *only = Self::of(values),
            // With known sizes, nothing is left of the loops and their checks.
            (antennas @ [_, _, _, _], LANES) => {
                let from = bytemuck::cast_slice(&values[..4 * LANES]);
                transpose_reals((from, 8), (bytemuck::cast_slice_mut(antennas), LANES), [LANES, 8]);
            }
            (antennas, _) => {
                if count < LANES {
                    antennas.fill(Self::default());
                }
                let to = (bytemuck::cast_slice_mut(antennas), LANES);
                transpose_reals((bytemuck::cast_slice(values), parts), to, [count, parts]);
            }
        }
    }

    /// Writes those rows from each antenna's lanes.
    #[inline(always)]
    pub fn join(antennas: &[Self], values: &mut [Complex32]) {
        let parts = 2 * antennas.len();
        let count = if values.len() == LANES * antennas.len() {
            LANES
        } else {
            values.len() / antennas.len()
        };
        match (antennas, count) {
            ([_, _, _, _], LANES) => {
                let to = bytemuck::cast_slice_mut(&mut values[..4 * LANES]);
                transpose_reals((bytemuck::cast_slice(antennas), LANES), (to, 8), [8, LANES]);
            }
            _ => transpose_reals(
                (bytemuck::cast_slice(antennas), LANES),
                (bytemuck::cast_slice_mut(values), parts),
                [parts, count],
            ),
        }
    }

    /// self + a·b, as [`Reals::plus`] has it.
    #[inline(always)]
    pub fn plus(self, a: Self, b: Self) -> Self {
        Self {
            re: self.re.plus(a.re, b.re).plus(a.im.map(|im| -im), b.im),
            im: self.im.plus(a.re, b.im).plus(a.im, b.re),
        }
    }

    /// Likewise, self + a*·b.
    #[inline(always)]
    pub fn plus_inner(self, a: Self, b: Self) -> Self {
        self.plus(a.conj(), b)
    }

    #[inline(always)]
    pub fn conj(self) -> Self {
        Self { im: self.im.map(|im| -im), ..self }
    }

    #[inline(always)]
    pub fn norm_sqr(self) -> Reals {
        self.re * self.re + self.im * self.im
    }

    #[inline(always)]
    pub fn get(&self, lane: usize) -> Complex32 {
        Complex32::new(self.re.0[lane], self.im.0[lane])
    }

    #[inline(always)]
    pub fn set(&mut self, lane: usize, value: Complex32) {
        (self.re.0[lane], self.im.0[lane]) = (value.re, value.im);
    }
}

/// Kept out of line, so that the usual case stays in whole vectors.
#[cold]
#[inline(never)]
fn with_zeros<T: Copy + Default>(values: &[T]) -> [T; LANES] {
    std::array::from_fn(|lane| values.get(lane).copied().unwrap_or_default())
}

macro_rules! operator {
    ($name:ident::$method:ident, |$a:ident: $left:ty, $b:ident: $right:ty| $result:expr) => {
        impl $name<$right> for $left {
            type Output = Self;

            #[inline(always)]
            fn $method(self, $b: $right) -> Self {
                let $a = self;
                $result
            }
        }
    };
}

operator!(Add::add, |a: Reals, b: Reals| a.zip(b, |a, b| a + b));
operator!(Sub::sub, |a: Reals, b: Reals| a.zip(b, |a, b| a - b));
operator!(Mul::mul, |a: Reals, b: Reals| a.zip(b, |a, b| a * b));
operator!(Add::add, |a: Reals, b: f32| a + Reals::splat(b));
operator!(Mul::mul, |a: Reals, b: f32| a * Reals::splat(b));
operator!(Add::add, |a: Pairs, b: Pairs| Pairs { re: a.re + b.re, im: a.im + b.im });
operator!(Sub::sub, |a: Pairs, b: Pairs| Pairs { re: a.re - b.re, im: a.im - b.im });
operator!(Mul::mul, |a: Pairs, b: Reals| Pairs { re: a.re * b, im: a.im * b });
operator!(Mul::mul, |a: Pairs, b: Pairs| Pairs {
    re: a.re * b.re - a.im * b.im,
    im: a.re * b.im + a.im * b.re
});

macro_rules! assigning {
    ($($type:ty),+) => {$(
        impl AddAssign for $type {
            #[inline(always)]
            fn add_assign(&mut self, other: Self) {
                *self = *self + other;
            }
        }

        impl SubAssign for $type {
            #[inline(always)]
            fn sub_assign(&mut self, other: Self) {
                *self = *self - other;
            }
        }
    )+};
}

assigning!(Reals, Pairs);
