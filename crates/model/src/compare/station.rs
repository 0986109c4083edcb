//! An evaluation at a [`Station`].

use qchest_core::{
    Progress, SampleSource, Seed,
    internal::{
        Quiet,
        stream::{self, Joined},
    },
};
use qchest_eval::{Score, UsersScorer};
use qchest_quant::Bits;
use rayon::prelude::*;

use super::{Entry, Evaluation, Point, Results, contender::Contender, lineup, sets::Sets};
use crate::{Advice, Error, Model, Result, Station, StationDesign, StationEstimator};

pub(super) fn run(
    evaluation: &Evaluation,
    sets: &Sets,
    mut advice: Vec<Advice>,
) -> Result<Results> {
    // A receiver is refused before anything is trained.
    stations(evaluation, sets.power)?;
    let baselines = lineup::baselines(evaluation, sets, &mut advice)?;
    let trained = lineup::train(evaluation, sets, &mut advice)?;
    let lineup = lineup::entries(evaluation, &baselines, &trained);
    let gaussian = Model::from(sets.knowledge.gaussian.clone());
    let overall =
        if evaluation.user_models.is_empty() { &[&gaussian][..] } else { &evaluation.user_models };
    score_all(evaluation, (&sets.test, sets.power), lineup, overall, advice)
}

/// Each resolution and SNR, with its station.
pub(super) fn stations(
    evaluation: &Evaluation,
    power: f64,
) -> Result<Vec<(Bits, Option<f64>, Station)>> {
    let design = &evaluation.station;
    let mut snrs_db: Vec<_> = evaluation.snrs_db.iter().copied().map(Some).collect();
    if design.snrs_db.is_some() || snrs_db.is_empty() {
        snrs_db = vec![None];
    }
    let mut stations = Vec::new();
    for &bits in &evaluation.bits {
        for &snr_db in &snrs_db {
            stations.push((
                bits,
                snr_db,
                Station::new(&evaluation.design, design, bits, snr_db, power)?,
            ));
        }
    }
    Ok(stations)
}

/// Scores a lineup on single channels of this power. The baselines know what the `overall` models do.
pub(super) fn score_all(
    evaluation: &Evaluation,
    (channels, power): (&dyn SampleSource, f64),
    lineup: Vec<(Entry, Vec<Contender>)>,
    overall: &[&Model],
    mut advice: Vec<Advice>,
) -> Result<Results> {
    let design = &evaluation.station;
    let (users, each) = (design.user_count(), design.channels_per_row());
    let test = Joined { source: channels, each };
    advice.extend(Advice::on_leftover(channels.count(), each)?);
    design.conditions().check(test.count(), users)?;
    let stations = stations(evaluation, power)?;
    // One Gaussian cannot tell weak channels from noise.
    let told = StationDesign { infers_snr: false, ..design.clone() };
    if design.infers_snr {
        advice.push(Advice::Note("the models infer the SNR, and the baselines are told it".into()));
    }
    let mut points = Vec::new();
    for (bits, snr_db, station) in &stations {
        let knowing = Station::new(&evaluation.design, &told, *bits, *snr_db, power)?;
        let own_snr_db = 10.0 * (power / station.uplink().noise_variance()).log10();
        let snr_db = snr_db.unwrap_or((100.0 * own_snr_db).round() / 100.0);
        evaluation.progress.update(
            points.len(),
            stations.len(),
            &format!("{bits} bit(s), {snr_db} dB"),
        );
        let mut estimators = Vec::new();
        for (entry, contenders) in &lineup {
            evaluation.progress.proceed()?;
            let config = evaluation.config.with_method(entry.method);
            // A network that is trained here has one model per resolution.
            let own = evaluation
                .bits
                .iter()
                .position(|other| other == bits)
                .and_then(|at| contenders.get(at));
            estimators.push(match own.or(contenders.first()) {
                Some(&Contender::Baseline(baseline)) => {
                    knowing.baseline(baseline, overall, config)?
                }
                Some(&Contender::Model(model)) => station.prepare(&[model], config)?,
                _ => station.prepare(&evaluation.user_models, config)?,
            });
        }
        let (perfect, found) =
            scores(station, &estimators, &test, evaluation.seed, evaluation.progress)?;
        points.push(Point::new(*bits, snr_db, found.into_iter().map(Some).collect(), perfect));
    }
    let entries = lineup.into_iter().map(|(entry, _)| entry).collect();
    Ok(Results {
        entries,
        points,
        tested: test.count() * users,
        users: design.has_users().then_some(users),
        advice,
    })
}

/// The scores of the true (T, U·N) channels and of each estimator, in one pass.
pub fn scores(
    station: &Station,
    estimators: &[StationEstimator],
    test: &dyn SampleSource,
    seed: Seed,
    progress: &dyn Progress,
) -> Result<(Score, Vec<Score>)> {
    let (users, progress) = (station.users(), &Quiet(progress));
    let has_users = station.design().has_users();
    let mut perfect = if has_users { UsersScorer::new(users) } else { UsersScorer::of_one_user() };
    let mut scorers = vec![perfect.clone(); estimators.len()];
    for block in stream::blocks(test, progress) {
        let (first, channels) = block?;
        let conditions = station.conditions().of_rows(first..first + channels.count(), users);
        let observations = station.observe(&channels, conditions, first, seed, progress)?;
        station.score(&mut perfect, [&channels, &channels], conditions)?;
        estimators.par_iter().zip(&mut scorers).try_for_each(|(estimator, scorer)| {
            let found = estimator.estimate(&observations.view(), conditions, progress)?;
            station.score(scorer, [&channels, &found.channels.view()], conditions)
        })?;
    }
    let scores = scorers.iter().map(UsersScorer::score).collect::<qchest_core::Result<_>>();
    Ok((perfect.score()?, scores.map_err(Error::from)?))
}
