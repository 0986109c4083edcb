//! The one driver of evaluations, for every station.

use qchest_core::{SampleSource, internal::stream::Joined};
use qchest_quant::Bits;
use qchest_wideband::Carriers;

use super::{Evaluation, Point, Results, lineup, nulls::Nulled, sets::Sets};
use crate::{
    Advice, Error, Result, Station,
    scoring::{Ready, Test},
};

impl Evaluation<'_> {
    /// Trains what is asked for, and scores everything.
    pub fn run(&self) -> Result<Results> {
        let Some(grid) = self
            .station
            .grid
            .as_ref()
            .filter(|grid| self.channels.width().is_multiple_of(grid.subcarriers()))
        else {
            return self.score(1.0, Vec::new());
        };
        let are_used = &Carriers::of_source(self.channels, grid.subcarriers())?.are_used;
        let (all, nulls) = (are_used.len(), are_used.iter().filter(|is_used| !**is_used).count());
        if nulls == 0 {
            return self.score(1.0, Vec::new());
        }
        let nulled = |source| Nulled { source, are_used };
        let (channels, training) = (nulled(self.channels), self.training.map(nulled));
        let mut rest = Evaluation {
            channels: &channels,
            training: training.as_ref().map(|set| set as _),
            ..self.clone()
        };
        rest.station.grid =
            Some(grid.times(&Vec::from_iter(are_used.iter().copied().map(f32::from)))?);
        let note = format!(
            "{nulls} of {all} subcarriers hold no channel; they get no pilots, and are not scored"
        );
        rest.score((all - nulls) as f64 / all as f64, vec![Advice::Note(note)])
    }

    /// With channels that are zero but for this share of their entries.
    fn score(&self, used_share: f64, mut advice: Vec<Advice>) -> Result<Results> {
        let (mut settled, design) = (self.settled()?, &self.station);
        let sets = Sets::new(&settled, used_share, &mut advice)?;
        settled.station.control_gain_for(sets.gaussian.clone().map(Into::into).as_ref());
        let (users, test) =
            (design.user_count(), Joined { source: &sets.test, each: design.channels_per_row() });
        // All that can be refused is, before anything is trained.
        let stations = settled.stations(sets.power)?;
        advice.extend(Advice::on_leftover(sets.test.count(), test.each)?);
        design.conditions().check(test.count(), users)?;
        if design.infers_snr {
            advice.push(Advice::Note(
                "the models infer the SNR, and the baselines are told it".into(),
            ));
        }
        let baselines = lineup::baselines(&settled, &sets, &mut advice)?;
        let trained = lineup::train(&settled, &sets, &mut advice)?;
        let (knowledge, lineup) =
            (sets.knowledge(&settled, &trained)?, lineup::entries(&settled, &baselines, &trained));

        let (mut points, mut refusals) = (Vec::new(), vec![None; lineup.len()]);
        for (bits, snr_db, station) in &stations {
            self.progress.update(
                points.len(),
                stations.len(),
                &format!("{bits} bit(s), {snr_db} dB"),
            );
            let (mut ready, mut places) = (Vec::new(), vec![None; lineup.len()]);
            for (index, (entry, contenders)) in lineup.iter().enumerate() {
                let config = self.config.with_method(entry.method);
                // A network that is trained here has one model per resolution.
                for contender in contenders {
                    self.progress.proceed()?;
                    match knowledge.prepare(contender, station, config) {
                        Err(Error::Compute(refusal @ qchest_core::Error::WrongReceiver { .. })) => {
                            refusals[index] = Some(refusal)
                        }
                        prepared => {
                            places[index] = Some(ready.len());
                            ready.push(prepared?);
                            break;
                        }
                    }
                }
                if let Some(Ready::Estimator(estimator)) = places[index].map(|place| &ready[place])
                {
                    let is_news = |item: &Advice| !advice.iter().any(|known| known.is_like(item));
                    advice.extend(Vec::from_iter(
                        estimator.advice_on_use(config).into_iter().filter(is_news),
                    ));
                }
            }
            let data = (!self.modulations.is_empty())
                .then_some((&self.modulations[..], self.data_symbols));
            let test = Test { channels: &test, seed: self.seed, data, has_true_rates: true };
            let (perfect, found) = knowledge.scores(station, &ready, test, self.progress)?;
            let scores =
                Vec::from_iter(places.iter().map(|place| place.map(|place| &found[place])));
            points.push(Point::new(*bits, *snr_db, &scores, perfect.all));
        }

        for (index, ((entry, _), refusal)) in lineup.iter().zip(refusals).enumerate() {
            match (refusal, points.iter().filter(|point| point.scores[index].is_some()).count()) {
                (Some(refusal), 0) => return Err(refusal.into()),
                (Some(refusal), served) if served < points.len() => {
                    advice.push(Advice::Note(format!(
                        "{} is left out at some points: {refusal}",
                        entry.label
                    )));
                }
                _ => {}
            }
        }
        let entries = lineup.into_iter().map(|(entry, _)| entry).collect();
        Ok(Results {
            entries,
            points,
            tested: test.count() * users,
            users: design.has_users().then_some(users),
            pilots: stations.first().map_or(1, |(.., station)| station.uplink().pilots().pilots()),
            has_rate_bound: design.has_rate_bound(),
            advice,
        })
    }

    /// Each resolution and SNR, with its station.
    fn stations(&self, power: f64) -> Result<Vec<(Bits, f64, Station)>> {
        let mut snrs_db: Vec<_> = self.snrs_db.iter().copied().map(Some).collect();
        if self.station.snrs_db.is_some() || (snrs_db.is_empty() && !self.station.is_plain()) {
            snrs_db = vec![None];
        }
        let mut stations = Vec::new();
        for &bits in &self.bits {
            for &snr_db in &snrs_db {
                let station = Station::or_plain(&self.design, &self.station, bits, snr_db, power)?;

                stations.push((
                    bits,
                    snr_db.unwrap_or((100.0 * station.snr_db()).round() / 100.0),
                    station,
                ));
            }
        }
        Ok(stations)
    }
}
