//! The ways in which ADCs write their codes, and telling them apart.

use qchest_core::text_form;

use super::survey::Survey;

/// Codes are left-justified in words of these sizes.
const WORD_BITS: [u32; 7] = [8, 10, 12, 14, 16, 24, 32];

/// What the numbers in a file of observations are. The examples are for 2 bits, from the lowest
/// level to the highest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Codes {
    /// The quantizer's labels, or a multiple of them.
    Labels,
    /// Two's complement: −2, −1, 0, 1.
    Signed,
    /// Offset binary: 0, 1, 2, 3.
    Offset,
    /// Odd numbers: −3, −1, 1, 3.
    Odd,
    /// Two's complement read as unsigned: 2, 3, 0, 1; or in a byte 254, 255, 0, 1.
    Unsigned,
}

text_form!(Codes, "codes", {
    Labels => "labels",
    Signed => "signed",
    Offset => "offset",
    Odd => "odd",
    Unsigned => "unsigned",
});

/// One way to write the codes of `count` levels.
#[derive(Debug, Clone)]
pub(super) struct Convention {
    pub(super) codes: Codes,
    /// The bits by which they are moved up in their word.
    pub(super) shift: u32,
    /// The number for each level, from the lowest level up.
    pub(super) stored: Vec<f64>,
}

impl Convention {
    /// Every convention that these whole numbers could be in, or those of the `given` kind.
    pub(super) fn candidates(survey: &Survey, count: usize, given: Option<Codes>) -> Vec<Self> {
        let bits = count.next_power_of_two().ilog2();
        let half = (count / 2) as f64;
        let shifts = WORD_BITS
            .into_iter()
            .filter_map(|word| word.checked_sub(bits))
            .filter(|&shift| shift > 0);
        let mut all = Vec::new();
        let mut add = |codes: Codes, shift: u32, code: &dyn Fn(f64) -> f64| {
            let scale = f64::from(1u32 << shift);
            let is_multiple = survey.values.iter().all(|x| x % scale == 0.0);
            if is_multiple && given.is_none_or(|given| given == codes) {
                all.push(Self {
                    codes,
                    shift,
                    stored: (0..count).map(|i| code(i as f64) * scale).collect(),
                });
            }
        };
        add(Codes::Odd, 0, &|level| 2.0 * level + 1.0 - count as f64);
        for shift in [0].into_iter().chain(shifts.clone()) {
            add(Codes::Offset, shift, &|level| level);
            add(Codes::Signed, shift, &|level| level - half);
            add(Codes::Unsigned, shift, &|level| (level - half).rem_euclid(count as f64));
        }
        // The sign may be extended through a wider word, which single precision holds up to 24 bits.
        for word in shifts.map(|shift| bits + shift).filter(|&word| word <= 24) {
            add(Codes::Unsigned, 0, &|level| (level - half).rem_euclid(f64::from(1u32 << word)));
        }
        all
    }

    pub(super) fn describe(&self) -> String {
        let name = match self.codes {
            Codes::Unsigned => "unsigned two's-complement".into(),
            other => other.to_string(),
        };
        let first = self.stored.iter().copied().fold(f64::MAX, f64::min);
        let last = self.stored.iter().copied().fold(f64::MIN, f64::max);
        let place = if self.shift > 0 {
            format!(", left-justified by {} bits", self.shift)
        } else {
            String::new()
        };
        format!("read as {name} ADC codes from {first} to {last}{place}")
    }
}
