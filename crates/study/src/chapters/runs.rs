//! What each of those figures runs and shows.

use anyhow::Result;
use qchest_core::{Complex64, internal::random};
use qchest_model::{Baseline, Kind, StationDesign};
use qchest_quant::{Bits, Method};

use super::{Chapter, Mark, Run};
use crate::{
    Exhibit, Settings,
    curve::{Curve, Who},
    report::{NMSE_AXIS, SNR_AXIS, Style, bits_title},
};

const AHEAD_AXIS: &str = "NMSE of the next snapshot (dB)";
const BITS_AXIS: &str = "wrong bits (%)";
/// The resolutions and SNRs of the panels.
const RECEIVERS: [(u8, f64); 2] = [(1, 0.0), (2, 10.0)];
/// The dither's deviation, over the signal's.
const DITHER: f64 = 0.6;

impl Mark {
    /// The NMSE of all users.
    fn new(label: &'static str, who: Who) -> Self {
        let style = who.style(Kind::Gmm);
        Self { label, style, who, axis: NMSE_AXIS, value: |scores| Some(scores.all.nmse.db) }
    }

    /// Least squares, the linear estimator, and the GMM's first pass and whole loop.
    fn usual() -> [Self; 4] {
        Curve::OF_GMM.map(|own| Self::new(own.label, own.who))
    }
}

impl Run {
    fn new(
        (bits, snr_db): (u8, f64),
        x: f64,
        design: StationDesign,
        marks: impl IntoIterator<Item = Mark>,
    ) -> Result<Self> {
        let bits = Bits::new(bits)?;
        let title = format!("{}, {snr_db} dB", bits_title(bits));
        Ok(Self { title, x, bits, snr_db, design, data_symbols: 0, marks: Vec::from_iter(marks) })
    }
}

pub(super) fn of(exhibit: Exhibit, settings: &Settings) -> Result<Chapter> {
    let (cell, rows) = ([settings.chapters.antennas, 1], settings.chapters.rows);
    let usual =
        |x_label, runs| Chapter { x_label, has_categories: false, columns: 2, cell, rows, runs };
    Ok(match exhibit {
        Exhibit::Snapshots => {
            Chapter { has_categories: true, ..usual("snapshots", snapshots(settings)?) }
        }
        Exhibit::Data => Chapter {
            has_categories: true,
            rows: rows / 2,
            ..usual("data symbols", data(settings)?)
        },
        Exhibit::Adcs => usual(SNR_AXIS, adcs(settings)?),
        Exhibit::Arrays => Chapter {
            cell: [settings.antennas, 3],
            rows: rows / 10,
            ..usual(SNR_AXIS, arrays(settings)?)
        },
        _ => usual("neighbour's power (dB)", contamination()?),
    })
}

fn snapshots(settings: &Settings) -> Result<Vec<Run>> {
    let mut runs = Vec::new();
    for receiver in RECEIVERS {
        for &count in settings.chapters.snapshot_counts {
            let mut design = StationDesign::default();
            (design.snapshots, design.ahead) = (Some(count), 1);
            let ahead = Mark::usual().map(|mark| Mark {
                axis: AHEAD_AXIS,
                value: |scores| Some(scores.all.prediction?.db),
                ..mark
            });
            runs.push(Run::new(
                receiver,
                count as f64,
                design,
                Mark::usual().into_iter().chain(ahead),
            )?);
        }
    }
    Ok(runs)
}

fn data(settings: &Settings) -> Result<Vec<Run>> {
    let (mut runs, mut design) = (Vec::new(), StationDesign::default());
    design.set_users(Some(4), None, None)?;
    for receiver in RECEIVERS {
        for &data_symbols in settings.chapters.symbol_counts {
            let all = Mark::usual()
                .into_iter()
                .chain([Mark::new("True channel, linear equaliser", Who::Perfect)]);
            let bits = all.map(|mark| Mark {
                axis: BITS_AXIS,
                value: |scores| Some(100.0 * scores.all.bit_error_rate?),
                ..mark
            });
            let run = Run::new(
                receiver,
                data_symbols as f64,
                design.clone(),
                Mark::usual().into_iter().chain(bits),
            )?;
            runs.push(Run { data_symbols, ..run });
            let alone = Mark {
                style: Style::of_kind(Kind::Gmm).variant(2),
                ..Mark::new("GMM loop, pilots alone", Who::Model(Method::Ep))
            };
            runs.push(Run::new(receiver, data_symbols as f64, design.clone(), [alone])?);
        }
    }
    Ok(runs)
}

fn adcs(settings: &Settings) -> Result<Vec<Run>> {
    let (antennas, mut rng) = (settings.chapters.antennas, random::rng(settings.seed("dither")));
    let [plain, mut dithered, mut mixed] = [(); 3].map(|()| StationDesign::default());
    dithered.offsets = Some(
        (0..antennas).map(|_| -> Complex64 { DITHER * random::complex_normal(&mut rng) }).collect(),
    );
    let one = Bits::new(1)?;
    mixed.antenna_bits =
        Some((0..antennas).map(|n| if n % 8 == 0 { Bits::INFINITE } else { one }).collect());
    let designs =
        [("All at one bit", plain), ("With dither", dithered), ("Every eighth unquantized", mixed)];
    let mut runs = Vec::new();
    for (title, method) in [("GMM", Method::Bussgang), ("GMM + EP", Method::Ep)] {
        for (index, (label, design)) in designs.iter().enumerate() {
            for snr_db in settings.snrs.iter().copied().map(f64::from) {
                let mark =
                    Mark { style: Style::nth(index), ..Mark::new(label, Who::Model(method)) };
                runs.push(Run {
                    title: title.into(),
                    ..Run::new((1, snr_db), snr_db, design.clone(), [mark])?
                });
            }
        }
    }
    Ok(runs)
}

fn arrays(settings: &Settings) -> Result<Vec<Run>> {
    let (mut runs, mut design) = (Vec::new(), StationDesign::default());
    design.user_antennas = Some(settings.chapters.user_antennas);
    for bits in [Bits::new(1)?, Bits::new(2)?, Bits::new(3)?, Bits::INFINITE] {
        for snr_db in settings.snrs.iter().copied().map(f64::from) {
            let marks = [
                Mark::new("BLS", Who::Baseline(Baseline::Bls)),
                Mark::new("EM-GM-GAMP", Who::Baseline(Baseline::Gamp)),
                Mark::new("Built-in first pass", Who::BuiltIn(Method::Bussgang)),
                Mark::new("Built-in loop", Who::BuiltIn(Method::Ep)),
            ];
            runs.push(Run {
                title: bits_title(bits),
                bits,
                ..Run::new((1, snr_db), snr_db, design.clone(), marks)?
            });
        }
    }
    Ok(runs)
}

/// Both users have the same prior, so only their powers tell them apart. The genie knows where each one is.
fn contamination() -> Result<Vec<Run>> {
    let mut runs = Vec::new();
    for receiver in RECEIVERS {
        for power_db in [-30, -20, -15, -10, -6, -3, 0].map(|db: i8| f32::from(db)) {
            let mut design = StationDesign::default();
            design.set_users(Some(2), Some(1), None)?;
            design.user_powers_db = Some([0.0, power_db].into());
            let marks = Mark::usual()
                .into_iter()
                .chain([Mark::new("Genie loop", Who::Baseline(Baseline::Genie))]);
            let own =
                marks.map(|mark| Mark { value: |scores| Some(scores.users[0]?.nmse.db), ..mark });
            runs.push(Run::new(receiver, power_db.into(), design, own)?);
        }
    }
    Ok(runs)
}
