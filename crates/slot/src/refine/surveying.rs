//! Asking the survey, with all that is told and that a site knows.

use qchest_core::Result;
use qchest_uplink::internal::Message;
use qchest_wideband::{
    BAD_MISFIT, Carriers, Cause, Findings, Part, PilotSymbols, Region, Told, Verdict,
};

use super::{Elements, GridPriors, site::remainder};
use crate::{PilotGrid, read::Slot};

/// The survey's noise gives way to what a site's modes show, if that is below this share of it.
const MOST_REVIEWED_SHARE: f32 = 0.7;

/// A slot's pilot symbols, with their subcarriers in ascending order.
pub(super) struct Seen {
    pub(super) grid: PilotGrid,
    /// By so many places the slot's subcarriers turn into those.
    pub(super) shift: usize,
    pub(super) elements: Elements,
}

/// The survey, in the order that shows the clearest paths.
pub(super) fn survey(
    slot: &Slot,
    priors: &GridPriors,
    of_adc: Option<&Message>,
) -> Result<(Seen, Findings)> {
    let (shifts, mut best) = (shifts(slot.grid.pilot_symbols(), priors), None::<(Seen, Findings)>);
    for &shift in &shifts {
        let grid = if shift == 0 { slot.grid.clone() } else { slot.grid.rotated(shift) };
        let mut seen = Seen { elements: Elements::new(&grid, slot.antennas)?, grid, shift };
        seen.elements.read(slot, shift, of_adc);
        if let Some((start, level)) = &priors.start {
            let findings = Findings::known(seen.pilots(), start, *level);
            return Ok((seen, findings));
        }
        let needs_look = priors.general.is_some() || shifts.len() > 1;
        let findings = if needs_look { seen.surveyed(priors, slot)? } else { seen.assumed(slot) };
        if best.as_ref().is_none_or(|(_, other)| findings.evidence() > other.evidence()) {
            best = Some((seen, findings));
        }
    }
    let (seen, findings) = best.ok_or(qchest_core::Error::NoSignal)?;
    let findings = match priors.general {
        Some(_) => seen.reviewed(findings, priors, slot)?,
        None => seen.assumed(slot),
    };
    Ok((seen, findings))
}

/// Those that may put the subcarriers in order. The slots of a site whose channels came in FFT order may come in either.
fn shifts(pilots: &PilotSymbols, priors: &GridPriors) -> Vec<usize> {
    let Some(site) = priors.covariances.as_ref().filter(|site| site.is_fft_order) else {
        return vec![0];
    };
    let subcarriers = pilots.subcarriers();
    let meets_nulls = |shift: usize| {
        (0..pilots.elements())
            .filter(|element| !site.are_used[(element + subcarriers - shift) % subcarriers])
            .any(|element| (0..pilots.users()).any(|user| pilots.sends(user, element)))
    };
    let both = [0, Carriers::fft_shift(subcarriers)];
    // Pilots on the site's null carriers rule an order out, if the other has none there.
    both.into_iter().filter(|&own| !meets_nulls(own) || both.into_iter().all(meets_nulls)).collect()
}

impl Seen {
    fn pilots(&self) -> &PilotSymbols {
        self.grid.pilot_symbols()
    }

    /// With what a site's modes show of the noise and the pilots.
    fn reviewed(
        &self,
        mut findings: Findings,
        priors: &GridPriors,
        slot: &Slot,
    ) -> Result<Findings> {
        let is_doubted = |findings: &Findings| {
            findings.verdicts.iter().any(|own| own.cause == Some(Cause::Pilots))
        };
        let may_change =
            priors.general.is_some() && (is_doubted(&findings) || priors.told.noise.is_none());
        let Some(site) = priors.covariances.as_deref().filter(|_| may_change) else {
            return Ok(findings);
        };
        let Some(left) = remainder(self.pilots(), &findings, (site, slot.powers), &self.elements)?
        else {
            return Ok(findings);
        };
        let is_overstated =
            |part: &Part| left.level < MOST_REVIEWED_SHARE * part.noise.level * part.excess;
        let is_sound = left.proves_pilots || !is_doubted(&findings);
        if is_sound && priors.told.noise.is_none() && findings.parts.iter().all(is_overstated) {
            let mut told = priors.clone();
            told.told.noise = Some(vec![
                ((left.noise - self.distortion(slot)) / slot.noise as f32)
                    .max(1.0);
                slot.antennas
            ]);
            findings = self.surveyed(&told, slot)?;
        }
        if left.proves_pilots && is_doubted(&findings) {
            findings.verdicts.fill(Verdict { misfit: BAD_MISFIT, ..Verdict::default() });
            findings
                .parts
                .iter_mut()
                .flat_map(|part| &mut part.profiles)
                .for_each(|profile| profile.doubt = 0.0);
        }
        Ok(findings)
    }

    /// The part of the elements' noise that the ADCs add.
    pub(super) fn distortion(&self, slot: &Slot) -> f32 {
        if slot.quantizer().is_unquantized() {
            0.0
        } else {
            (self.elements.noise - slot.noise as f32).max(0.0)
        }
    }

    /// With no look at the elements. Data counts as noise.
    fn assumed(&self, slot: &Slot) -> Findings {
        let data = |user: usize, element: usize| {
            slot.powers[user]
                * self.grid.data(
                    user,
                    self.pilots().symbol(element),
                    self.pilots().subcarrier(element),
                )
        };
        let level = |region: &Region| {
            let all = region
                .elements
                .iter()
                .flat_map(|&element| (0..slot.powers.len()).map(move |user| (user, element)));
            self.elements.noise
                + all.map(|(user, element)| data(user, element)).sum::<f32>()
                    / region.elements.len() as f32
        };
        Findings::assumed(self.pilots(), self.grid.doppler().unwrap_or(0.0), level)
    }

    /// What the elements show.
    fn surveyed(&self, priors: &GridPriors, slot: &Slot) -> Result<Findings> {
        let (thermal, distortion) = (slot.noise as f32, self.distortion(slot));
        let mut told = Told {
            uncertain_noise: distortion,
            has_data: self.elements.has_data.clone(),
            ..priors.told.clone()
        };
        told.noise.iter_mut().flatten().for_each(|share| *share = *share * thermal + distortion);
        if let Some(doppler) = self.grid.doppler().filter(|_| told.dopplers.is_empty()) {
            told.dopplers = vec![doppler; self.grid.users()];
        }
        Findings::survey(&self.pilots().times(priors.ripple()), &self.elements.values, &told)
    }
}
