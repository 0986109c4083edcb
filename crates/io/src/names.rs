//! What names say: their order, their families, and which two make a complex number.

/// Names of a real and an imaginary part, in lower case.
const CARTESIAN: [(&str, &str); 5] =
    [("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q")];
const MAGNITUDES: [&str; 5] = ["magnitude", "mag", "amplitude", "amp", "abs"];
const PHASES: [&str; 4] = ["phase", "angle", "ang", "arg"];

/// Orders `m2` before `m10`.
pub fn natural_key(name: &str) -> Vec<(usize, Vec<u8>)> {
    let runs = name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    let key = |run: &[u8]| {
        let digits: Vec<u8> = run.iter().copied().skip_while(|&byte| byte == b'0').collect();
        if run[0].is_ascii_digit() { (digits.len(), digits) } else { (usize::MAX, run.into()) }
    };
    runs.map(key).collect()
}

/// The name with `*` for each number in it.
pub(crate) fn family(name: &str) -> String {
    let mut family = String::new();
    for c in name.chars() {
        if !c.is_ascii_digit() {
            family.push(c);
        } else if !family.ends_with('*') {
            family.push('*');
        }
    }
    family
}

/// Whether two field names stand for a real and an imaginary part, in that order.
pub(crate) fn are_parts(first: &str, second: &str) -> bool {
    CARTESIAN.iter().any(|(a, b)| first.eq_ignore_ascii_case(a) && second.eq_ignore_ascii_case(b))
}

/// The name that the other half of a complex array would have.
pub(crate) struct Partner {
    pub(crate) name: String,
    /// A name for the two together.
    pub(crate) joint: String,
    /// Whether they are a magnitude and a phase.
    pub(crate) polar: bool,
}

/// The partners of a name like `h_real`, `real_H`, `H_r`, `I0` or `mag3`.
pub(crate) fn partners(name: &str) -> Vec<Partner> {
    let cartesian = CARTESIAN.into_iter().map(|(first, second)| (first, second, false));
    let polar = MAGNITUDES.into_iter().flat_map(|first| PHASES.map(|second| (first, second, true)));
    let lower = name.to_ascii_lowercase();
    let mut partners = Vec::new();
    for (first, second, polar) in cartesian.chain(polar) {
        for (at, _) in lower.rmatch_indices(first) {
            let (before, own, after) =
                (&name[..at], &name[at..at + first.len()], &name[at + first.len()..]);
            // The partner is in the same case: real, Real or REAL.
            let upper = |i: usize| own.as_bytes()[i.min(own.len() - 1)].is_ascii_uppercase();
            let cased = |(i, c): (usize, char)| if upper(i) { c.to_ascii_uppercase() } else { c };
            let other: String = second.chars().enumerate().map(cased).collect();
            let joint = format!("{before}{own}+{other}{after}");
            partners.push(Partner { name: format!("{before}{other}{after}"), joint, polar });
        }
    }
    partners
}
