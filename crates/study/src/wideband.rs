//! The figure on OFDM.

use anyhow::Result;
use qchest_core::{Geometry, Progress};
use qchest_model::{
    Band, Generator, Kind, ReceiverDesign, Scenario, Station, StationDesign, Trainer,
};
use qchest_quant::Bits;
use qchest_uplink::PilotGrid;

use crate::{
    Cache, Settings,
    curve::Curve,
    report::{Figure, NMSE_AXIS, Panel, SNR_AXIS, Table, bits_title},
    settings::Sizes,
};

pub(crate) const KEY: &str = "wideband";
const SPACING_HZ: f64 = 120e3;
const CURVES: [Curve; 4] =
    Curve::usual(["Interpolated LS", "Kronecker LMMSE", "Wideband first pass", "Wideband loop"]);

/// Each point's resolution and SNR.
fn points(settings: &Settings) -> Result<Vec<(Bits, i32)>> {
    let resolutions = [Bits::new(1)?, Bits::new(2)?, Bits::new(3)?];
    Ok(resolutions
        .into_iter()
        .flat_map(|bits| settings.snrs.iter().map(move |&snr| (bits, snr)))
        .collect())
}

pub(crate) fn measure(settings: &Settings, cache: &Cache, progress: &dyn Progress) -> Result<()> {
    let Sizes { subcarriers, antennas, train_samples, test_samples } = settings.wideband;
    let mut band = Band::default();
    band.spacing = Some(SPACING_HZ);
    let generator =
        Generator::new(Scenario::UmaMixed, Geometry::linear(antennas)?, None, None, None)?
            .wideband(subcarriers, band, 1)?;
    let training = generator.generate_with(train_samples, settings.seed("train"), progress)?;
    let test = generator.generate_with(test_samples, settings.seed("test"), progress)?;
    let mut trainer = Trainer::new(Kind::Wideband).seed(settings.seed("start")).progress(progress);
    trainer.subcarriers = Some(subcarriers);
    trainer.epochs = settings.epochs;
    let model = cache.model(KEY, || Ok(trainer.fit(&training)?))?;

    let mut design = StationDesign::default();
    design.grid = Some(PilotGrid::zadoff_chu(1, subcarriers)?);
    let mut numbers = Vec::new();
    for (bits, snr) in points(settings)? {
        let station = Station::new(
            &ReceiverDesign::default(),
            &design,
            bits,
            Some(snr.into()),
            model.power(),
        )?;
        let (_, scores) = Curve::scores(
            &CURVES,
            (&station, &model),
            (&test, settings.seed("test noise")),
            progress,
        )?;
        numbers.extend(scores.iter().map(|score| score.nmse.db));
    }
    cache.store(KEY, &numbers)
}

pub(crate) fn draw(settings: &Settings, cache: &Cache) -> Result<(Table, Figure)> {
    let points = points(settings)?;
    let mut table = Table::new(["label", "bits", "snr_db", "nmse_db"]);
    let mut panels = Vec::new();
    for (&(bits, snr), errors) in points.iter().zip(cache.rows::<4>(KEY, points.len())?) {
        if snr == settings.snrs[0] {
            panels.push(Panel::new(&bits_title(bits), SNR_AXIS, NMSE_AXIS));
        }
        let last = panels.len() - 1;
        for (curve, error) in CURVES.iter().zip(errors) {
            panels[last].add(curve.label, curve.who.style(Kind::Wideband), snr.into(), error);
            table.push([
                curve.label.into(),
                bits.to_string(),
                snr.to_string(),
                format!("{error:.3}"),
            ]);
        }
    }
    Ok((table, Figure { panels, columns: 3 }))
}
