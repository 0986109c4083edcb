//! Numbers for several resource elements at once, which the compiler keeps in vectors.
#![allow(missing_docs, reason = "only qchest's own crates see these")]

use std::ops::{Add, AddAssign, Mul, Sub, SubAssign};

use qchest_core::{Complex32, internal::LANES};

/// A real number in each lane.
#[derive(Debug, Clone, Copy, Default)]
#[repr(align(64))]
pub struct Reals(pub [f32; LANES]);

/// A complex number in each lane.
#[derive(Debug, Clone, Copy, Default)]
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
        Self(values.try_into().unwrap_or_else(|_| {
            std::array::from_fn(|lane| values.get(lane).copied().unwrap_or(0.0))
        }))
    }

    #[inline(always)]
    pub fn sum(self) -> f32 {
        self.0.iter().sum()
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
        let mut whole = [Complex32::ZERO; LANES];
        let whole = values.as_array::<LANES>().unwrap_or_else(|| {
            whole[..values.len()].copy_from_slice(values);
            &whole
        });
        let part = |of: fn(Complex32) -> f32| Reals(std::array::from_fn(|lane| of(whole[lane])));
        Self { re: part(|x| x.re), im: part(|x| x.im) }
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
