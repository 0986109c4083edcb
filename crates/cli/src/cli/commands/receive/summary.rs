//! A slot's survey as a table.

use std::fmt::Write;

use crate::{Survey, UserSurvey};

pub(super) fn describe(survey: &Survey, has_hertz: bool) -> String {
    let noise = survey.noise_variances.iter().sum::<f32>() / survey.noise_variances.len() as f32;
    let (unit, digits) = if has_hertz { ("Hz", 0) } else { ("spacings", 4) };
    let db = |ratio: f32| 10.0 * ratio.log10();
    let mut text = format!(
        "slot 0: noise and interference {noise:.3e}, misfit {:.2}\nuser  SINR (dB)  delay (samples)  from      to  offset and Doppler ({unit})\n",
        survey.misfit
    );
    // Writing to a string cannot fail.
    for (index, user) in survey.users.iter().enumerate() {
        let UserSurvey {
            delay, delay_range: [first, last], frequency_offset: offset, doppler, ..
        } = user;
        let ratio = db(user.power.max(f32::MIN_POSITIVE) / noise.max(f32::MIN_POSITIVE));
        let _ = writeln!(
            text,
            "{index:4} {ratio:10.1} {delay:16.1} {first:5.1} {last:7.1} {offset:7.digits$} {doppler:11.digits$}{}",
            if user.active { "" } else { "  (silent)" }
        );
    }
    for (index, user) in
        survey.users.iter().enumerate().filter(|(_, own)| own.active && own.mean_sinr > 0.0)
    {
        let _ = writeln!(
            text,
            "user {index} after the equaliser: SINR {:.1} dB, EVM {:.1} %",
            db(user.mean_sinr),
            100.0 * user.evm
        );
    }
    for (n, image) in
        survey.iq_imbalances.iter().enumerate().filter(|(_, own)| own.norm_sqr() > 0.0)
    {
        let _ = writeln!(
            text,
            "antenna {n} has an image at {:.1} dB, which is taken out",
            db(image.norm_sqr())
        );
    }
    text
}
