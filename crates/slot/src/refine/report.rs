//! From the findings and the filter to the caller's survey.

use qchest_wideband::{Part, PilotSymbols, Stretch, Survey, UserSurvey};

use super::inference::{Inference, Solution};

impl Inference {
    /// In the units of the setting, with frequencies in turns a symbol. `thermal` is the part of the base noise that no ADC adds.
    pub(crate) fn survey(
        &self,
        pilots: &PilotSymbols,
        solutions: &[Solution],
        thermal: f32,
        is_noise_told: bool,
    ) -> Survey {
        let (findings, samples) = (&self.plan.findings, pilots.subcarriers() as f64);
        let mut survey = Survey::of_silence(0, self.antennas);
        for Part { region, noise, excess, .. } in &findings.parts {
            let own = thermal + (noise.level - self.base_noise).max(0.0);
            let factor = own / noise.level * if is_noise_told { 1.0 } else { *excess };
            survey.noises.push(Stretch {
                band: region.band.clone(),
                noise: noise.clone(),
                factor: factor.into(),
            });
        }
        let mean = survey.mean_covariance();
        survey.noise_variances = (0..mean.rows()).map(|n| mean[(n, n)].re as f32).collect();
        for (to, from) in survey.dc_offsets.iter_mut().zip(findings.dc_offset.iter().flatten()) {
            *to = from / samples.sqrt() as f32;
        }
        for (user, motion) in findings.motions.iter().enumerate() {
            let paths = || findings.of_user(user).flat_map(|(_, profile)| &profile.paths);
            let delays = || paths().map(|path| (path.delay * samples) as f32);
            let zones = findings.of_user(user).map(|(_, profile)| profile.span.zone);
            survey
                .zones
                .push(zones.reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])]).unwrap_or_default());
            let mut own = UserSurvey::default();
            own.power = findings.power(user) as f32;
            own.delay = paths()
                .max_by(|a, b| a.power.total_cmp(&b.power))
                .map_or(0.0, |path| (path.delay * samples) as f32);
            own.delay_range = [delays().reduce(f32::min), delays().reduce(f32::max)]
                .map(Option::unwrap_or_default);
            own.frequency_offset = motion.offset as f32;
            own.doppler = motion.doppler() as f32;
            own.moves = motion.is_evident;
            own.error_shares = self.error_shares(solutions, user);
            let verdict = findings.verdicts[user];
            (own.active, own.misfit, own.cause) =
                (!verdict.is_silent, verdict.misfit, verdict.cause);
            own.chance_of_absence = verdict.chance_of_absence;
            // A user who could not have been seen has its usual power, which the prior allows for.
            let is_usual = verdict.cause.is_none() && verdict.unseen_power > self.powers[user];
            own.unseen_power = f32::from(!is_usual) * verdict.unseen_power / self.powers[user];
            survey.users.push(own);
        }
        survey
    }
}
