//! Several users, and SNRs that vary or are unknown, under trained models.

use std::sync::LazyLock;

use qchest_core::{Complex32, Complex64, Estimator, Geometry, Matrix, Samples, Seed};
use qchest_eval::Nmse;
use qchest_model::{
    Adc, Baseline, Generator, Kind, Model, ReceiverDesign, Scenario, Station, StationDesign,
    StationEstimates, StationEstimator, Trainer,
};
use qchest_quant::{Bits, EstimatorConfig, Method};

const ANTENNAS: usize = 32;

fn cell(count: usize, seed: u64) -> Samples {
    Generator::three_gpp(Geometry::linear(ANTENNAS).unwrap(), 1)
        .unwrap()
        .generate(count, Seed::new(seed))
        .unwrap()
}

static MODEL: LazyLock<Model> =
    LazyLock::new(|| Trainer::new(Kind::Gmm).components(32).fit(&cell(20_000, 0)).unwrap().model);

fn config(method: Method) -> EstimatorConfig {
    EstimatorConfig::default().with_method(method)
}

fn users(users: usize, pilots: usize) -> StationDesign {
    let mut design = StationDesign::default();
    design.set_users(Some(users), Some(pilots), None).unwrap();
    design
}

/// A station with its channels and their observations.
struct Case {
    station: Station,
    channels: Samples,
    observations: Samples,
}

impl Case {
    fn new(design: &StationDesign, bits: u8, snr_db: Option<f64>, channels: &Samples) -> Self {
        Self::behind(
            &ReceiverDesign::default(),
            design,
            (Bits::new(bits).unwrap(), snr_db),
            channels,
        )
    }

    fn behind(
        receiver: &ReceiverDesign,
        design: &StationDesign,
        (bits, snr_db): (Bits, Option<f64>),
        channels: &Samples,
    ) -> Self {
        let station = Station::new(receiver, design, bits, snr_db, MODEL.power()).unwrap();
        let channels =
            Samples::new(channels.as_slice().into(), station.users() * ANTENNAS).unwrap();
        let observations =
            station.observe(&channels, station.conditions(), 0, Seed::new(7), &()).unwrap();
        Self { station, channels, observations }
    }

    fn run(&self, estimator: &StationEstimator) -> StationEstimates {
        estimator
            .estimate_with_variance(&self.observations.view(), self.station.conditions(), &())
            .unwrap()
    }

    fn nmse(&self, found: &Samples) -> f64 {
        Nmse::new(&self.channels, found).unwrap().db
    }

    fn score(&self, models: &[&Model], method: Method) -> f64 {
        self.nmse(&self.run(&self.station.prepare(models, config(method)).unwrap()).channels)
    }

    fn linear(&self, models: &[&Model]) -> f64 {
        let estimator = self.station.baseline(Baseline::Scov, models, EstimatorConfig::default());
        self.nmse(&self.run(&estimator.unwrap()).channels)
    }
}

#[test]
fn the_loop_beats_its_first_pass_and_knows_its_error() {
    let channels = cell(1600, 1);
    let mut strong = users(4, 4);
    strong.user_powers_db = Some([15.0, 0.0, 0.0, 0.0].into());
    let mut varying = users(4, 4);
    varying.user_powers_db = Some((0..1600).map(|at| (at * 7 % 13) as f32 - 6.0).collect());
    varying.snrs_db = Some((0..400).map(|t| (t % 21) as f32).collect());
    for (design, bits, gain) in
        [(users(4, 4), 1, 1.5), (users(4, 6), 2, 2.0), (strong, 2, 2.0), (varying, 2, 1.5)]
    {
        let case = Case::new(&design, bits, design.snrs_db.is_none().then_some(10.0), &channels);
        let estimator = case.station.prepare(&[&MODEL], config(Method::Ep)).unwrap();
        let found = case.run(&estimator);
        let (first, whole) = (case.score(&[&MODEL], Method::Bussgang), case.nmse(&found.channels));
        assert!(first < case.linear(&[&MODEL]) - 2.0 && whole < first - gain, "{first} to {whole}");
        let reported = 10.0 * (found.variances.iter().sum::<f32>() / 1600.0).log10();
        assert!((f64::from(reported) - whole).abs() < 1.0, "{reported} against {whole}");
        assert_eq!(
            estimator.check(&case.observations.view(), case.station.conditions()).unwrap(),
            None
        );
    }
}

#[test]
fn the_loop_loses_to_its_first_pass_only_on_foreign_channels_and_then_little() {
    let array = Geometry::linear(ANTENNAS).unwrap();
    let other = |scenario, clusters| {
        Generator::new(scenario, array, clusters, None, None)
            .unwrap()
            .generate(400, Seed::new(2))
            .unwrap()
    };
    let steady =
        (0..400 * ANTENNAS).map(|at| Complex32::cis((at / ANTENNAS * (1 + at % ANTENNAS)) as f32));
    let sets = [
        cell(400, 3),
        cell(400, 3).scaled(0.3).unwrap(),
        cell(400, 3).scaled(3.0).unwrap(),
        other(Scenario::ThreeGpp, Some(3)),
        other(Scenario::UmaMixed, None),
        Samples::new(steady.collect(), ANTENNAS).unwrap(),
    ];
    // Without snapshots, a lone user has its own EP in place of the loop.
    let mut lone = users(1, 1);
    lone.snapshots = Some(1);
    let mut strong = users(4, 4);
    strong.user_powers_db = Some([30.0, 20.0, 0.0, -10.0].into());
    let rounding = ReceiverDesign::new(Default::default(), Adc::MidTread(None));
    let mut losses = Vec::new();
    for (name, design) in
        [("1", lone), ("4", users(4, 4)), ("4 on 3", users(4, 3)), ("strong", strong)]
    {
        for (bits, snr_db) in
            [(1, -10.0), (1, 10.0), (1, 60.0), (2, 30.0), (3, 0.0), (8, 80.0), (16, 20.0)]
        {
            let receiver = if bits == 3 { &rounding } else { &ReceiverDesign::default() };
            let mut prepared = None;
            for (set, channels) in sets.iter().enumerate() {
                let case = Case::behind(
                    receiver,
                    &design,
                    (Bits::new(bits).unwrap(), Some(snr_db)),
                    channels,
                );
                let prepare = |method| case.station.prepare(&[&MODEL], config(method)).unwrap();
                let both =
                    prepared.get_or_insert_with(|| [Method::Bussgang, Method::Ep].map(prepare));
                let [first, whole] =
                    both.each_ref().map(|estimator| case.nmse(&case.run(estimator).channels));
                let limit = match (set, bits, name) {
                    (0, ..) => 0.1,
                    // The signs of one steady wave are those of a fading one, so no row shows the prior to be wrong.
                    (5, 1, "1" | "strong") => 2.0,
                    // One user has too few cells to show that a macrocell's channel is foreign.
                    (4, 1 | 8, "1") => 0.5,
                    _ => 0.3,
                };
                if whole > first + limit {
                    losses.push(format!(
                        "{name}, {bits} bit(s), {snr_db} dB, set {set}: {first:.2} to {whole:.2}"
                    ));
                }
            }
        }
    }
    assert!(losses.is_empty(), "{losses:#?}");
}

#[test]
fn probes_hold_the_loop_back_where_the_prior_is_wrong() {
    let steady = |rows: std::ops::Range<usize>| {
        let wave = |t: usize| {
            (0..ANTENNAS).map(move |n| {
                Complex32::cis((t % 97) as f32 + (t % 1009) as f32 * 0.006 * n as f32)
            })
        };
        Samples::new(rows.flat_map(wave).collect(), ANTENNAS).unwrap()
    };
    let model = Trainer::new(Kind::Gmm).components(32).fit(&steady(0..5000)).unwrap().model;
    let apart: Vec<_> = (0..1200).flat_map(|t| steady(t * 331..t * 331 + 1).into_vec()).collect();
    for (design, snr_db) in [(users(1, 1), 10.0), (users(1, 1), 40.0), (users(4, 3), 40.0)] {
        let case =
            Case::new(&design, 1, Some(snr_db), &Samples::new(apart.clone(), ANTENNAS).unwrap());
        let [first, whole] =
            [Method::Bussgang, Method::Ep].map(|method| case.score(&[&model], method));
        assert!(whole < first + 0.1, "{snr_db} dB: {first} to {whole}");
    }
}

#[test]
fn with_one_user_the_loop_is_near_expectation_propagation() {
    let channels = cell(2000, 4);
    for (bits, snr_db) in [(1, 0.0), (1, 10.0), (2, 10.0), (3, 20.0)] {
        let case = Case::new(&users(1, 1), bits, Some(snr_db), &channels);
        let receiver = MODEL.receiver(Bits::new(bits).unwrap(), snr_db).unwrap();
        let single = MODEL
            .prepare(&receiver, config(Method::Ep))
            .unwrap()
            .estimate(&case.observations)
            .unwrap();
        let (ours, theirs) = (case.score(&[&MODEL], Method::Ep), case.nmse(&single));
        // EP keeps a variance for each antenna, where the loop has one.
        assert!((ours - theirs).abs() < 0.4, "{bits} bit(s): {ours} against {theirs}");
    }
}

#[test]
fn with_more_users_than_pilots_it_beats_the_linear_estimator() {
    let channels = cell(2400, 5);
    for (bits, snr_db) in [(1, 10.0), (3, 20.0)] {
        for design in [users(2, 1), users(6, 4)] {
            let case = Case::new(&design, bits, Some(snr_db), &channels);
            for method in [Method::Bussgang, Method::Ep] {
                let (ours, linear) = (case.score(&[&MODEL], method), case.linear(&[&MODEL]));
                // Where users are alike the linear estimate is nearly the best, and chance decides.
                assert!(ours < linear + 0.03, "{bits} bit(s), {method}: {ours} against {linear}");
            }
        }
    }

    // Two users on one pilot, on either side of the cell and at different powers.
    let side = |channels: &Samples, left: bool| {
        let turn = |row: &[Complex32]| row.windows(2).map(|h| (h[1] * h[0].conj()).im).sum::<f32>();
        let sides: Vec<_> = channels.rows().map(|row| (turn(row) > 0.0) == left).collect();
        channels.select(|t| sides[t]).scaled(if left { 1.0 } else { 1.5 }).unwrap()
    };
    let models = [true, false].map(|left| {
        Trainer::new(Kind::Gmm).components(16).fit(&side(&cell(20_000, 0), left)).unwrap().model
    });
    let [left, right] = [true, false].map(|left| side(&channels, left));
    let pairs = left.rows().zip(right.rows()).flat_map(|(a, b)| [a, b].concat());
    let case =
        Case::new(&users(2, 1), 3, Some(10.0), &Samples::new(pairs.collect(), ANTENNAS).unwrap());
    let (ours, linear) =
        (case.score(&models.each_ref(), Method::Ep), case.linear(&models.each_ref()));
    assert!(linear < -5.0 && ours < linear - 1.0, "{ours} against {linear}");
}

#[test]
fn antennas_of_unequal_power_do_not_put_the_first_pass_behind_the_linear_estimator() {
    let uncalibrated = |channels: Samples| {
        let gain = |at: usize| 10f32.powf(0.1 * (at % ANTENNAS * 5 % 11) as f32) / 5.0;
        let values = channels.as_slice().iter().enumerate().map(|(at, h)| h * gain(at));
        Samples::new(values.collect(), ANTENNAS).unwrap()
    };
    let model =
        Trainer::new(Kind::Gmm).components(16).fit(&uncalibrated(cell(10_000, 0))).unwrap().model;
    for (bits, snr_db) in [(1, 10.0), (3, 20.0)] {
        let case = Case::new(&users(4, 4), bits, Some(snr_db), &uncalibrated(cell(1200, 11)));
        let [first, whole] =
            [Method::Bussgang, Method::Ep].map(|method| case.score(&[&model], method));
        let linear = case.linear(&[&model]);
        assert!(first < linear - 2.0 && whole < first, "{bits} bit(s): {linear}, {first}, {whole}");
    }
}

#[test]
fn rows_do_not_depend_on_their_neighbours_or_the_threads() {
    let case = Case::new(&users(3, 4), 2, Some(10.0), &cell(900, 6));
    let estimator = case.station.prepare(&[&MODEL], config(Method::Ep)).unwrap();
    let all = case.run(&estimator);
    let pool = rayon::ThreadPoolBuilder::new().num_threads(5).build().unwrap();
    assert_eq!(
        pool.install(|| case.run(&case.station.prepare(&[&MODEL], config(Method::Ep)).unwrap())),
        all
    );
    let some = case.observations.select(|t| t % 7 == 3);
    let found = estimator.estimate(&some.view(), Default::default(), &()).unwrap();
    assert_eq!(found.channels, all.channels.select(|t| t % 7 == 3));
}

#[test]
fn an_snr_for_each_row_equals_separate_runs() {
    // Each lies midway between two points of the grid.
    let (snrs, channels) = ([-5.83, 2.5, 14.17], cell(3000, 8));
    let mut design = StationDesign::default();
    design.snrs_db = Some((0..3000).map(|t| snrs[t % 3]).collect());
    for (bits, method) in [(1, Method::Bussgang), (2, Method::Ep), (4, Method::Bussgang)] {
        let case = Case::new(&design, bits, None, &channels);
        let together = case.run(&case.station.prepare(&[&MODEL], config(method)).unwrap()).channels;
        for (at, snr_db) in snrs.into_iter().enumerate() {
            let own = |rows: &Samples| rows.select(|t| t % 3 == at);
            let receiver = MODEL.receiver(Bits::new(bits).unwrap(), snr_db.into()).unwrap();
            let alone = MODEL
                .prepare(&receiver, config(method))
                .unwrap()
                .estimate(&own(&case.observations))
                .unwrap();
            let [ours, theirs] =
                [own(&together), alone].map(|found| Nmse::new(&own(&channels), &found).unwrap().db);
            assert!(
                (ours - theirs).abs() < 0.1,
                "{bits} bit(s), {snr_db} dB: {ours} against {theirs}"
            );
        }
    }
}

#[test]
fn an_unknown_snr_costs_little() {
    let channels = cell(3000, 9);
    let mut design = StationDesign::default();
    design.infers_snr = true;
    for bits in [1, 2, 3] {
        let blind = Station::new(
            &ReceiverDesign::default(),
            &design,
            Bits::new(bits).unwrap(),
            None,
            MODEL.power(),
        );
        let estimator = blind.unwrap().prepare(&[&MODEL], EstimatorConfig::default()).unwrap();
        for snr_db in [-5.0, 0.0, 10.0, 20.0] {
            let mut case = Case::new(&StationDesign::default(), bits, Some(snr_db), &channels);
            let known = case.score(&[&MODEL], Method::Bussgang);
            if bits > 1 {
                // The labels' scale must not give the SNR away.
                case.observations = case.observations.scaled(7.3).unwrap();
            }
            let found = case.run(&estimator);
            let loss = case.nmse(&found.channels) - known;
            let mean = f64::from(found.snrs_db.iter().sum::<f32>()) / 3000.0;
            assert!(loss < 0.3, "{bits} bit(s), {snr_db} dB: {loss}");
            assert!(
                snr_db > 5.0 * f64::from(bits) || (mean - snr_db).abs() < 2.0,
                "{bits} bit(s), {snr_db} dB: {mean}"
            );
        }
    }
}

#[test]
fn an_unknown_snr_costs_several_users_little() {
    let channels = cell(2400, 12);
    let mut strong = users(3, 5);
    strong.user_powers_db = Some([6.0, 0.0, -3.0].into());
    for (mut design, bits) in [(users(4, 4), 1), (users(4, 4), 2), (strong, 3)] {
        let known = design.clone();
        design.infers_snr = true;
        let blind = Station::new(
            &ReceiverDesign::default(),
            &design,
            Bits::new(bits).unwrap(),
            None,
            MODEL.power(),
        );
        let estimator = blind.unwrap().prepare(&[&MODEL], config(Method::Ep)).unwrap();
        for snr_db in [-5.0, 2.5, 10.0, 20.0] {
            let case = Case::new(&known, bits, Some(snr_db), &channels);
            let found = case.run(&estimator);
            let loss = case.nmse(&found.channels) - case.score(&[&MODEL], Method::Ep);
            // At one bit the distortion of few users is far from white, and passes for less noise.
            assert!(loss < if bits == 1 { 0.8 } else { 0.3 }, "{bits} bit(s), {snr_db} dB: {loss}");
        }
    }
}

#[test]
fn an_observation_matrix_of_pilots_is_the_plain_receiver() {
    let plain = ReceiverDesign::new(qchest_quant::Pilots::paper(2).unwrap(), Adc::Uniform);
    let symbol = |m: usize, n| plain.pilots.symbols()[m / ANTENNAS] * f64::from(m % ANTENNAS == n);
    let mut design = StationDesign::default();
    design.observation_matrix = Some(Matrix::from_fn(2 * ANTENNAS, ANTENNAS, symbol));
    let case = Case::new(&design, 2, Some(5.0), &cell(300, 10));
    let receiver = plain.receiver(Bits::new(2).unwrap(), 5.0, MODEL.power()).unwrap();
    let expected = MODEL
        .prepare(&receiver, EstimatorConfig::default())
        .unwrap()
        .estimate(&case.observations)
        .unwrap();
    let found = case.run(&case.station.prepare(&[&MODEL], EstimatorConfig::default()).unwrap());
    assert!(
        Nmse::new(&expected, &found.channels).unwrap().db < -70.0 && case.nmse(&expected) < -12.0
    );
}

#[test]
fn behind_an_observation_matrix_the_loop_gains_and_knows_its_error() {
    let combiner = |m: usize, n: usize| {
        Complex64::cis(((3 * m + n) * (m + 7 * n) % 101) as f64) / (ANTENNAS as f64).sqrt()
    };
    let mut design = StationDesign::default();
    design.observation_matrix = Some(Matrix::from_fn(24, ANTENNAS, combiner));
    let case = Case::new(&design, 2, Some(20.0), &cell(1000, 13));
    let found = case.run(&case.station.prepare(&[&MODEL], config(Method::Ep)).unwrap());
    let (linear, whole) = (case.score(&[&MODEL], Method::Bussgang), case.nmse(&found.channels));
    let reported = f64::from(10.0 * (found.variances.iter().sum::<f32>() / 1000.0).log10());
    assert!(
        whole < linear - 0.5 && (reported - whole).abs() < 1.5,
        "{linear}, {whole}, {reported}"
    );
}
