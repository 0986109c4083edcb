//! Detecting the data that follows a station's pilots.

use qchest_core::{Progress, SampleSource, SampleView, Samples, internal::Quiet};
use qchest_uplink::{Conditions, Data, Detected, Modulation};

use super::{Station, StationEstimates, StationEstimator, estimator::Form};
use crate::{Advice, Error, Result};

/// A user's data does not fit if its symbols scatter so many times as widely as they should.
const MOST_EXCESS: f32 = 3.0;
/// So many users' data in a hundred may look so by chance, as when a user with the same pilot hides another.
const UNFIT_BY_CHANCE: usize = 25;

impl StationEstimator {
    /// Detects the D symbols that follow the pilots in (T, (P + D)·N) observations, and estimates the channels with their help.
    ///
    /// There is one modulation for all users, or one for each. `priors` is empty, or has a decoder's LLRs in the shape of
    /// [`llrs`](StationEstimates::llrs). Least squares and Buss-Scov keep the pilots' estimate, and use the linear equaliser.
    ///
    /// ```
    /// use qchest_core::{Geometry, Samples, Seed};
    /// use qchest_model::{Generator, Kind, ReceiverDesign, Station, StationDesign, Trainer};
    /// use qchest_quant::{Bits, EstimatorConfig, Method};
    /// use qchest_uplink::{Conditions, Modulation};
    ///
    /// let cell = Generator::three_gpp(Geometry::linear(16)?, 3)?;
    /// let model = Trainer::new(Kind::Gmm).components(4).fit(&cell.generate(2000, Seed::new(0))?)?.model;
    /// let station = Station::new(&ReceiverDesign::default(), &StationDesign::default(), Bits::new(2)?, Some(10.0), 1.0)?;
    ///
    /// // One user sends the bits 1, 0 twenty times.
    /// let (symbols, same) = (Samples::new(vec![Modulation::Qpsk.symbol(0b10); 20], 20)?, Conditions::default());
    /// let r = station.observe_with_data(&cell.generate(1, Seed::new(1))?, &symbols, same, 0, Seed::new(2), &())?;
    /// let estimator = station.prepare(&[&model], EstimatorConfig::default().with_method(Method::Ep))?;
    /// let found = estimator.detect(&r.view(), &[Modulation::Qpsk], &[], same, &())?;
    /// assert!(found.llrs.chunks(2).all(|bits| bits[0] > 0.0 && bits[1] < 0.0));
    /// # Ok::<(), qchest_model::Error>(())
    /// ```
    pub fn detect(
        &self,
        observations: &SampleView,
        modulations: &[Modulation],
        priors: &[f32],
        conditions: Conditions,
        progress: &dyn Progress,
    ) -> Result<StationEstimates> {
        let (station, quiet) = (&self.station, &Quiet(progress));
        station.design.check_data()?;
        station.check_conditions(conditions, observations.count())?;
        let estimator = match &self.form {
            Form::Loop(estimator, _) => estimator,
            Form::OneUser(_, looped) => looped.get(station, self.antennas())?,
            Form::Grid(_) | Form::Sparse(..) => {
                return Err(Error::unsupported("this estimator detects no data"));
            }
        };
        estimator.data_symbols(observations.width())?;
        let mut snrs_db = Vec::new();
        if station.design.infers_snr {
            let pilots = observations.first_entries(station.pilots() * self.antennas());
            snrs_db = self.estimate(&pilots.view(), conditions, quiet)?.snrs_db;
        }
        let conditions =
            if snrs_db.is_empty() { conditions } else { Conditions::new(Some(&snrs_db), None) };
        let from_pilots = |pilots: &SampleView, conditions: Conditions| {
            let found = self.run(pilots, conditions, true, quiet).map_err(Error::into_compute)?;
            Ok((found.channels, found.variances))
        };
        let Detected { estimates, llrs, excesses } = estimator.detect(
            observations,
            conditions,
            Data { modulations, priors },
            &from_pilots,
            progress,
        )?;
        // An estimate without a variance has nothing to hold the scatter against.
        let (bad, all) = (
            excesses.iter().filter(|&&excess| excess > MOST_EXCESS).count(),
            estimates.variances.len(),
        );
        let advice = Vec::from_iter(
            (all > 0 && 100 * bad > UNFIT_BY_CHANCE * all).then_some(Advice::UnfitData),
        );
        Ok(StationEstimates {
            llrs,
            advice,
            ..StationEstimates::of_narrowband(estimates.channels, estimates.variances, snrs_db)
        })
    }
}

impl Station {
    /// The LLRs of the linear equaliser, which takes these (T, U·N) `channels` to be right.
    pub(crate) fn equalise(
        &self,
        observations: &SampleView,
        channels: &Samples,
        data: Data,
        conditions: Conditions,
    ) -> Result<Vec<f32>> {
        let estimator = self.uplink.least_squares(channels.width() / self.users())?;
        Ok(estimator
            .detect(
                observations,
                conditions,
                data,
                &|_, _| Ok((channels.clone(), Vec::new())),
                &(),
            )?
            .llrs)
    }
}
