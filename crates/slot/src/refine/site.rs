//! What a site's covariances add to the survey of a slot.

use qchest_core::Result;
use qchest_wideband::{Covariances, Findings, PilotSymbols, Subspace, evidence::SURE_EVIDENCE};

use super::{elements::Elements, inference::with_floors, plan::Plan};

/// Fewer values than this show the noise too roughly.
const LEAST_SPARE_VALUES: f32 = 24.0;
/// The modes vouch for the pilots if they leave at least this share of the dimensions, and there less than the next share of the
/// mean power. Wrong pilots leave about all of it.
const LEAST_SPARE_SHARE: f32 = 0.5;
const MOST_UNEXPLAINED_SHARE: f32 = 0.25;
/// A user's floor may be weaker than the site's, so at least this share of what they leave counts as noise.
const LEAST_NOISE_SHARE: f32 = 0.5;

/// Each user's power as the LMMSE's prior counts it: what the survey found, or else the `expected` one.
pub(super) fn powers(
    pilots: &PilotSymbols,
    findings: &Findings,
    site: &Covariances,
    expected: &[f32],
) -> Vec<f32> {
    let usual: Vec<f32> = (0..pilots.subcarriers()).map(|f| site.power_at(f)).collect();
    let of_user = |(user, &expected): (usize, &f32)| {
        let energy = |gains: &[f32]| {
            pilots
                .of_user(user)
                .iter()
                .zip(gains.iter().cycle())
                .map(|(x, gain)| x.norm_sqr() * gain)
                .sum::<f32>()
        };
        // The survey has looked behind the ripple.
        let seen = findings.power(user) as f32
            * pilots.times(&site.ripple).of_user(user).iter().map(|x| x.norm_sqr()).sum::<f32>();
        let evidence: f64 = findings
            .of_user(user)
            .flat_map(|(_, profile)| &profile.paths)
            .map(|path| path.evidence)
            .sum();
        // Paths that may be noise raise no user above its expected power.
        let most = if evidence > SURE_EVIDENCE { f32::INFINITY } else { expected };
        Some(seen / energy(&usual))
            .filter(|power| power.is_normal())
            .map_or(expected, |power| power.min(most))
    };
    expected.iter().enumerate().map(of_user).collect()
}

/// What a site's modes leave of a slot. One pilot symbol cannot tell noise from a channel that is no sum of paths, but the site
/// knows what its channels are like.
pub(crate) struct Remainder {
    /// Its variance, and that of the noise in it.
    pub(crate) level: f32,
    pub(crate) noise: f32,
    /// Whether it is so small that the pilots must be right.
    pub(crate) proves_pilots: bool,
}

/// None if the modes leave too little to tell.
pub(crate) fn remainder(
    pilots: &PilotSymbols,
    findings: &Findings,
    (site, expected): (&Covariances, &[f32]),
    elements: &Elements,
) -> Result<Option<Remainder>> {
    let plan =
        Plan::of_modes(pilots, findings.clone(), site, &powers(pilots, findings, site, expected))?;
    let (mut left, mut floors, mut spare, mut energy, mut values) = (0.0, 0.0, 0.0, 0.0, 0.0);
    for window in &plan.windows {
        let antennas = elements.values.columns();
        let mut own = elements.values.pick(&window.elements);
        let size = (own.rows() * antennas) as f32;
        (energy, values, spare) = (energy + own.dot(&own), values + size, spare + size);
        for group in &window.groups {
            let (dictionary, subspace) = (&group.dictionary, Subspace::whole(&group.dictionary));
            let seen = subspace
                .coordinates(&dictionary.correlate(&group.combiner.gather(&own).transposed()));
            group.combiner.add_to(
                &mut own,
                -1.0,
                &dictionary.synthesise(&subspace.paths(&seen)).transposed(),
            );
            spare -= (seen.columns() * antennas) as f32;
            floors += with_floors(window, group, 0.0)
                * ((group.combiner.subcarriers.len().saturating_sub(seen.columns())) * antennas)
                    as f32;
        }
        left += own.dot(&own);
    }
    Ok((spare >= LEAST_SPARE_VALUES).then(|| Remainder {
        level: left / spare,
        noise: (left - floors).max(LEAST_NOISE_SHARE * left) / spare,
        proves_pilots: spare >= LEAST_SPARE_SHARE * values
            && left / spare < MOST_UNEXPLAINED_SHARE * energy / values,
    }))
}
