//! The figure on several users.

use anyhow::Result;
use qchest_core::{Progress, internal::stream::Joined};
use qchest_model::{Kind, ReceiverDesign, Station, StationDesign, Trainer};
use qchest_quant::Bits;

use crate::{
    Cache, Settings,
    case::Scenario,
    curve::Curve,
    report::{Figure, MR_AXIS, NMSE_AXIS, PERFECT, Panel, Style, Table, ZF_AXIS, bits_title},
};

pub(crate) const KEY: &str = "users";
const SNR_DB: f64 = 10.0;

const CURVES: [Curve; 4] = Curve::OF_GMM;

/// Each point's resolution and number of users.
fn points(settings: &Settings) -> Result<Vec<(Bits, usize)>> {
    let resolutions = [Bits::new(1)?, Bits::new(2)?];
    Ok(resolutions
        .into_iter()
        .flat_map(|bits| settings.user_counts.iter().map(move |&users| (bits, users)))
        .collect())
}

pub(crate) fn measure(settings: &Settings, cache: &Cache, progress: &dyn Progress) -> Result<()> {
    let generator = Scenario::Clusters(1).generator(settings.antennas)?;
    let training =
        generator.generate_with(settings.train_samples, settings.seed("train"), progress)?;
    let test = generator.generate_with(settings.test_samples, settings.seed("test"), progress)?;
    let mut trainer = Trainer::new(Kind::Gmm)
        .components(settings.components)
        .seed(settings.seed("start"))
        .progress(progress);
    trainer.max_iterations = settings.max_iterations;
    let model = cache.model(KEY, || Ok(trainer.fit(&training)?))?;
    let mut numbers = Vec::new();
    for (bits, users) in points(settings)? {
        let mut design = StationDesign::default();
        design.set_users(Some(users), None, None)?;
        let station =
            Station::new(&ReceiverDesign::default(), &design, bits, Some(SNR_DB), model.power())?;
        let rows = Joined { source: &test, each: users };
        let (perfect, scores) = Curve::scores(
            &CURVES,
            (&station, &model),
            (&rows, settings.seed("test noise")),
            progress,
        )?;
        for score in scores.iter().chain([&perfect]) {
            // One user's `rate` is the paper's bound. Its true rate is the same with both combiners.
            let rate = if users == 1 { score.zero_forcing_rate } else { score.rate };
            numbers.extend([score.nmse.db, rate, score.zero_forcing_rate]);
        }
    }
    cache.store(KEY, &numbers)
}

pub(crate) fn draw(settings: &Settings, cache: &Cache) -> Result<(Table, Figure)> {
    let points = points(settings)?;
    let rows = cache.rows::<3>(KEY, points.len() * (CURVES.len() + 1))?;
    let mut table =
        Table::new(["label", "bits", "snr_db", "users", "nmse_db", "rate", "zero_forcing_rate"]);
    let mut panels = Vec::new();
    for (&(bits, users), scores) in points.iter().zip(rows.chunks(CURVES.len() + 1)) {
        if users == settings.user_counts[0] {
            let title = format!("{}, {SNR_DB} dB", bits_title(bits));
            panels.extend(
                [NMSE_AXIS, MR_AXIS, ZF_AXIS]
                    .map(|axis| Panel::new(&title, "users and pilots", axis)),
            );
        }
        let looks = CURVES.iter().map(|curve| (curve.label, curve.who.style(Kind::Gmm)));
        for ((label, style), values) in looks.chain([(PERFECT, Style::PERFECT)]).zip(scores) {
            let mut cells = values.map(|value| format!("{value:.3}"));
            // The true channels have no error to show.
            let skipped = usize::from(label == PERFECT);
            cells[..skipped].fill(String::new());
            let first = panels.len() - values.len();
            for (panel, &value) in panels[first..].iter_mut().zip(values).skip(skipped) {
                panel.add_category(label, style, &users.to_string(), value);
            }
            let place = [label.into(), bits.to_string(), SNR_DB.to_string(), users.to_string()];
            table.push(place.into_iter().chain(cells));
        }
    }
    Ok((table, Figure { panels, columns: 3 }))
}
