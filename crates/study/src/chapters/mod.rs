//! The figures on what lies beyond one snapshot of pilots. Each is a list of runs, and of the marks that a run's scores make.

mod runs;

use anyhow::{Context, Result};
use qchest_core::{Geometry, Progress, internal::stream::Joined};
use qchest_model::{
    Generator, Kind, Model, ReceiverDesign, Station, StationDesign, Trainer,
    internal::{Knowledge, Scores, Test},
};
use qchest_quant::{Bits, Gaussian};
use qchest_uplink::Modulation;

use crate::{
    Cache, Exhibit, Settings,
    curve::Who,
    report::{Figure, Panel, Style, Table},
};

/// The name of the GMM that these figures share.
const MODEL_KEY: &str = "chapters";

/// One point of a curve.
struct Mark {
    label: &'static str,
    style: Style,
    who: Who,
    axis: &'static str,
    value: fn(&Scores) -> Option<f64>,
}

/// One station on some test channels.
struct Run {
    /// That of its panels.
    title: String,
    x: f64,
    bits: Bits,
    snr_db: f64,
    design: StationDesign,
    /// Of QPSK.
    data_symbols: usize,
    marks: Vec<Mark>,
}

/// A figure's runs.
struct Chapter {
    x_label: &'static str,
    /// Whether its places are evenly spaced.
    has_categories: bool,
    columns: usize,
    /// The antennas and the clusters.
    cell: [usize; 2],
    rows: usize,
    runs: Vec<Run>,
}

pub(crate) fn measure(
    exhibit: Exhibit,
    settings: &Settings,
    cache: &Cache,
    progress: &dyn Progress,
) -> Result<()> {
    let Chapter { cell: [antennas, clusters], rows, runs, .. } = runs::of(exhibit, settings)?;
    let cell = || Generator::three_gpp(Geometry::linear(antennas)?, clusters);
    let training =
        cell()?.generate_with(settings.train_samples, settings.seed("train"), progress)?;
    let mut trainer = Trainer::new(Kind::Gmm).components(settings.chapters.components);
    trainer = trainer.seed(settings.seed("start")).progress(progress);
    trainer.max_iterations = settings.max_iterations;
    let model: Model = match exhibit {
        Exhibit::Arrays => Gaussian::fit(&training)?.into(),
        _ => cache.model(MODEL_KEY, || Ok(trainer.fit(&training)?))?,
    };

    let mut numbers = Vec::new();
    for run in &runs {
        let (design, users) = (&run.design, run.design.user_count());
        let tracked = design.snapshots.map(|seen| seen + design.ahead);
        let generator =
            cell()?.with_vectors(tracked, design.user_antennas, &mut Default::default())?;
        let channels = generator.generate_with(rows * users, settings.seed("test"), progress)?;
        let station = Station::new(
            &ReceiverDesign::default(),
            design,
            run.bits,
            Some(run.snr_db),
            model.power(),
        )?;
        let knowledge = Knowledge::new(&model, Some((&generator, settings.seed("test"))));
        let (mut whos, mut ready) = (Vec::new(), Vec::new());
        for who in run.marks.iter().map(|mark| mark.who) {
            if let Some((contender, config)) =
                who.contender(&model).filter(|_| !whos.contains(&who))
            {
                whos.push(who);
                ready.push(knowledge.prepare(&contender, &station, config)?);
            }
        }
        let test = Test {
            channels: &Joined { source: &channels, each: users },
            seed: settings.seed("test noise"),
            data: (run.data_symbols > 0).then_some((&[Modulation::Qpsk], run.data_symbols)),
            has_true_rates: false,
        };
        let (perfect, scores) = knowledge.scores(&station, &ready, test, progress)?;
        for mark in &run.marks {
            let own =
                whos.iter().position(|who| *who == mark.who).map_or(&perfect, |at| &scores[at]);
            numbers.push((mark.value)(own).context("a score is missing")?);
        }
    }
    cache.store(&exhibit.to_string(), &numbers)
}

pub(crate) fn draw(
    exhibit: Exhibit,
    settings: &Settings,
    cache: &Cache,
) -> Result<(Table, Figure)> {
    let Chapter { x_label, has_categories, columns, runs, .. } = runs::of(exhibit, settings)?;
    let marks =
        Vec::from_iter(runs.iter().flat_map(|run| run.marks.iter().map(move |mark| (run, mark))));
    let mut table = Table::new(["panel", "label", x_label, "quantity", "value"]);
    let (mut panels, mut places) = (Vec::new(), Vec::new());
    for (&(run, mark), [value]) in
        marks.iter().zip(cache.rows::<1>(&exhibit.to_string(), marks.len())?)
    {
        let at = places.iter().position(|place| *place == (&run.title, mark.axis)).unwrap_or_else(
            || {
                places.push((&run.title, mark.axis));
                panels.push(Panel::new(&run.title, x_label, mark.axis));
                panels.len() - 1
            },
        );
        match has_categories {
            true => panels[at].add_category(mark.label, mark.style, &run.x.to_string(), value),
            false => panels[at].add(mark.label, mark.style, run.x, value),
        }
        table.push([&run.title, mark.label, &run.x.to_string(), mark.axis, &format!("{value:.3}")]);
    }
    Ok((table, Figure { panels, columns }))
}
