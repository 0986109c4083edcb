//! Criterion benchmarks. An element is a sample, except in `prepare`.

use std::{cell::LazyCell, hint::black_box, time::Duration};

use criterion::{Criterion, SamplingMode, Throughput};
use faer::{Accum, MatMut, MatRef, Par, linalg::matmul::matmul};
use qchest::{
    Bits, Conditions, Generator, Method, Model, Modulation, PilotGrid, PilotMatrix, Station,
    StationDesign, StationEstimator, uplink::Data,
};
use qchest_benches::{
    ESTIMATORS, SIZE, STRUCTURES, SUBCARRIERS, channels, estimator, mixture, observations,
    receiver, wideband_channels, wideband_model,
};
use qchest_channel::{ChannelModel, ThreeGpp, Uma};
use qchest_core::{
    Complex32, Estimator, Geometry, Result, Samples, Seed,
    internal::{Buffer, Lhs, Product},
};
use qchest_eval::genie_estimates;
use qchest_mixture::{EmPlan, MixtureTrainer, Structure};
use qchest_neural::{Architecture, NetworkTrainer};
use qchest_quant::{EstimatorConfig, Inversion, Quantizer, RecoveryConfig, recover_covariance};

const BATCH: usize = 12_288;

/// Times `run` on what `set_up` makes. A benchmark that is filtered out sets nothing up.
fn bench<S, T>(
    criterion: &mut Criterion,
    (group, name): (&str, &str),
    elements: usize,
    set_up: impl FnOnce() -> Result<S>,
    run: impl Fn(&S) -> Result<T>,
) {
    let state = LazyCell::new(|| set_up().unwrap());
    let mut group = criterion.benchmark_group(group);
    group.sampling_mode(SamplingMode::Flat).throughput(Throughput::Elements(elements as u64));
    group.bench_function(name, |bencher| {
        let state = &*state;
        bencher.iter(|| run(state).unwrap());
    });
}

fn simulation(criterion: &mut Criterion) -> Result<()> {
    let (array, receiver) = (Geometry::linear(SIZE)?, receiver(10.0, 1)?);
    let models: [(&str, Box<dyn ChannelModel>); 4] = [
        ("3gpp-1", Box::new(ThreeGpp::new(array, 1)?)),
        ("3gpp-3", Box::new(ThreeGpp::new(array, 3)?)),
        ("uma-los", Box::new(Uma::line_of_sight(array, Uma::DEFAULT_CARRIER_GHZ)?)),
        ("uma-mixed", Box::new(Uma::mixed(array, Uma::DEFAULT_CARRIER_GHZ)?)),
    ];
    for (name, model) in models {
        bench(
            criterion,
            ("generate", name),
            BATCH,
            || Ok(()),
            |()| model.generate(BATCH, Seed::new(0)),
        );
    }
    bench(
        criterion,
        ("quantize", "observe"),
        BATCH,
        || channels(SIZE, BATCH, 0),
        |channels| receiver.observe(channels, Seed::new(0)),
    );
    Ok(())
}

fn after_pass(mut plan: EmPlan, data: &Samples) -> Result<EmPlan> {
    plan.update(plan.pass().accumulate(0, data, &())?, &())?;
    Ok(plan)
}

fn training(criterion: &mut Criterion) -> Result<()> {
    let receiver = receiver(10.0, 1)?;
    let (clean, observed) =
        (channels(SIZE, 4 * BATCH, 0)?, observations(SIZE, 4 * BATCH, &receiver)?);
    for (name, structure) in STRUCTURES {
        let fitted = || mixture(structure, SIZE, SIZE);
        let trainer = MixtureTrainer::new(structure).components(SIZE).tolerance(0.0);
        let plans = [
            ("em-iteration", &clean, trainer.plan(clean.len(), SIZE)?),
            (
                "em-iteration-observed",
                &observed,
                trainer.plan_observations(&[(observed.len(), &receiver)], SIZE, 1.0)?,
            ),
        ];
        for (group, data, plan) in plans {
            // The survey and the start take two passes, and two more let the components settle.
            let started = || (0..4).try_fold(plan, |plan, _| after_pass(plan, data));
            bench(criterion, (group, name), data.len(), started, |plan| {
                after_pass(plan.clone(), data)
            });
        }
        bench(criterion, ("prepare", name), 1, fitted, |prior| {
            prior.prepare(&receiver, EstimatorConfig::default())
        });
    }
    for (name, inversion) in [("exact", Inversion::Exact), ("arcsine", Inversion::Arcsine)] {
        let config = RecoveryConfig::default().with_inversion(inversion);
        bench(
            criterion,
            ("recover", name),
            observed.len(),
            || Ok(()),
            |()| recover_covariance(&observed, None, receiver.quantizer(), config),
        );
    }
    // An epoch of 18 steps of 256 samples, and the validation on 512 more.
    let (some, quantizer) =
        (clean.select(|row| row < 5120), Quantizer::uniform(receiver.quantizer().bits(), 1.0)?);
    let trainer = NetworkTrainer::new(Architecture::vae(SIZE)).epochs(1);
    bench(
        criterion,
        ("training-steps", "vae"),
        18 * 256,
        || Ok(()),
        |()| trainer.fit(&some, &quantizer, receiver.pilots()),
    );
    Ok(())
}

fn estimation(criterion: &mut Criterion) -> Result<()> {
    for (name, snr_db) in ESTIMATORS.map(|name| (name, 10.0)).into_iter().chain([("gmm", -10.0)]) {
        let receiver = receiver(snr_db, 1)?;
        let (label, batch) = (format!("{name}/{snr_db}dB"), observations(SIZE, BATCH, &receiver)?);
        let estimator = LazyCell::new(|| estimator(name, &receiver).unwrap());
        bench(
            criterion,
            ("estimate", &label),
            BATCH,
            || Ok(&*estimator),
            |estimator| estimator.estimate(&batch),
        );
        criterion.benchmark_group("single").throughput(Throughput::Elements(1)).bench_function(
            &label,
            |bencher| {
                let (mut worker, mut rows, mut estimate) =
                    (estimator.worker(), batch.rows().cycle(), [Complex32::ZERO; SIZE]);
                bencher.iter(|| worker.estimate(rows.next().unwrap(), &mut estimate).unwrap());
            },
        );
    }
    let (model, receiver) = (ThreeGpp::new(Geometry::linear(SIZE)?, 1)?, receiver(10.0, 1)?);
    bench(
        criterion,
        ("estimate", "genie/10dB"),
        BATCH,
        || observations(SIZE, BATCH, &receiver),
        |batch| {
            genie_estimates(
                batch,
                |t| model.covariance(t, Seed::new(1)),
                &receiver,
                EstimatorConfig::default(),
            )
        },
    );
    Ok(())
}

fn scaling(criterion: &mut Criterion) {
    let by_antennas = [16, 32, 64, 128, 256].map(|n| (n, SIZE, 1));
    let others = [(SIZE, 16, 1), (SIZE, 256, 1), (SIZE, SIZE, 2), (SIZE, SIZE, 4), (SIZE, SIZE, 8)];
    for (name, structure) in [("gmm", Structure::Full), ("gmm-circulant", Structure::Circulant)] {
        for (antennas, components, pilots) in by_antennas.into_iter().chain(others) {
            let set_up = || {
                let receiver = receiver(10.0, pilots)?;
                let estimator = mixture(structure, antennas, components)?
                    .prepare(&receiver, EstimatorConfig::default())?;
                Ok((estimator, observations(antennas, BATCH / 4, &receiver)?))
            };
            let label = format!("{name}/n{antennas}-k{components}-p{pilots}");
            bench(criterion, ("scaling", &label), BATCH / 4, set_up, |(estimator, batch)| {
                estimator.estimate(batch)
            });
        }
    }
}

/// Snapshots, data, ADCs that differ and users with arrays, on 32 antennas. An element is a snapshot, a symbol or a user's antenna.
fn beyond_one_snapshot(criterion: &mut Criterion) {
    const ANTENNAS: usize = 32;
    const ELEMENTS: usize = 4096;
    let model =
        LazyCell::new(|| Model::from(mixture(Structure::Full, ANTENNAS, ANTENNAS).unwrap()));
    let mut cases = Vec::new();
    for count in [1, 8, 16, 32, 64] {
        let [mut tracked, mut sending] = [(); 2].map(|()| StationDesign::default());
        (tracked.snapshots, sending.users) = (Some(count), PilotMatrix::dft(4, 4).ok());
        cases.extend([
            (format!("snapshots/{count}"), tracked, 0),
            (format!("data/{count}"), sending, count),
        ]);
    }
    let [mut mixed, mut array] = [(); 2].map(|()| StationDesign::default());
    mixed.antenna_bits = (0..ANTENNAS)
        .map(|n| if n % 8 == 0 { Some(Bits::INFINITE) } else { Bits::new(1).ok() })
        .collect();
    array.user_antennas = Some(16);
    cases.extend([("mixed-adcs".into(), mixed, 0), ("built-in/16".into(), array, 0)]);

    let (config, same) =
        (EstimatorConfig::default().with_method(Method::Ep), Conditions::default());
    for (label, design, symbols) in cases {
        let set_up = || {
            let station =
                Station::new(&Default::default(), &design, Bits::new(2)?, Some(10.0), 1.0)?;
            let cell = Generator::three_gpp(Geometry::linear(ANTENNAS)?, 1)?.with_vectors(
                design.snapshots,
                design.user_antennas,
                &mut Default::default(),
            )?;
            let (users, count) = (
                station.users(),
                ELEMENTS / symbols.max(design.channels_per_row() / station.users()),
            );
            let rows = Samples::new(
                cell.generate(count * users, Seed::new(1))?.into_vec(),
                design.channels_per_row() * ANTENNAS,
            )?;
            let batch = match symbols {
                0 => station.observe(&rows, same, 0, Seed::new(2), &())?,
                _ => {
                    let data = Data { modulations: &[Modulation::Qpsk], priors: &[] }
                        .draw(0..count, [users, symbols], Seed::new(3))?
                        .0;
                    station.observe_with_data(&rows, &data, same, 0, Seed::new(2), &())?
                }
            };
            let estimator = match design.user_antennas {
                Some(_) => station.prepare_built_in(ANTENNAS, config)?,
                None => station.prepare(&[&model], config)?,
            };
            Ok::<_, qchest::Error>((estimator, batch))
        };
        let run = |(estimator, batch): &(StationEstimator, Samples)| match symbols {
            0 => estimator.estimate(&batch.view(), same, &()),
            _ => estimator.detect(&batch.view(), &[Modulation::Qpsk], &[], same, &()),
        };
        bench(
            criterion,
            ("beyond", &label),
            ELEMENTS,
            || Ok(set_up().unwrap()),
            |state| Ok(run(state).unwrap()),
        );
    }
}

/// An element is one user's channel, as in `estimate`.
fn several_users(criterion: &mut Criterion) {
    let model = LazyCell::new(|| Model::from(mixture(Structure::Full, SIZE, SIZE).unwrap()));
    let mut designs = Vec::new();
    for (users, pilots) in [(2, 2), (4, 4), (8, 8), (16, 16), (32, 32), (8, 6)] {
        let mut design = StationDesign::default();
        design.users = PilotMatrix::dft(pilots, users).ok();
        designs.push((format!("loop/u{users}-p{pilots}"), design, Method::Ep));
    }
    designs.push(("first-pass/u8-p8".into(), designs[2].1.clone(), Method::Bussgang));
    let (mut each, mut inferred) = (StationDesign::default(), StationDesign::default());
    each.snrs_db = Some((0..BATCH).map(|t| 5.0 + (t % 101) as f32 * 0.1).collect());
    inferred.infers_snr = true;
    designs.push(("snr-for-each-row".into(), each, Method::Bussgang));
    designs.push(("snr-inferred".into(), inferred, Method::Bussgang));
    for (label, design, method) in designs {
        let set_up = || {
            let station =
                Station::new(&Default::default(), &design, Bits::new(2)?, Some(10.0), 1.0)?;
            let rows = Samples::new(channels(SIZE, BATCH, 1)?.into_vec(), station.users() * SIZE)?;
            let batch = station.observe(&rows, station.conditions(), 0, Seed::new(2), &())?;
            let config = EstimatorConfig::default().with_method(method);
            Ok::<_, qchest::Error>((station.prepare(&[&model], config)?, batch))
        };
        bench(
            criterion,
            ("station", &label),
            BATCH,
            || Ok(set_up().unwrap()),
            |(estimator, batch)| {
                Ok(estimator.estimate(&batch.view(), design.conditions(), &()).unwrap())
            },
        );
    }
}

/// An element is one user's channel of 64 subcarriers and 32 antennas.
fn wideband(criterion: &mut Criterion) {
    let model = LazyCell::new(|| wideband_model().unwrap());
    for (users, method) in [(1, Method::Bussgang), (1, Method::Ep), (2, Method::Ep)] {
        let set_up = || {
            let mut design = StationDesign::default();
            design.grid = Some(PilotGrid::zadoff_chu(users, SUBCARRIERS)?);
            let station =
                Station::new(&Default::default(), &design, Bits::new(2)?, Some(10.0), 1.0)?;
            let channels = wideband_channels(32, 1)?;
            let width = users * channels.width();
            let batch = station.observe(
                &Samples::new(channels.into_vec(), width)?,
                station.conditions(),
                0,
                Seed::new(2),
                &(),
            )?;
            Ok::<_, qchest::Error>((
                station.prepare(&[&model], EstimatorConfig::default().with_method(method))?,
                batch,
            ))
        };
        bench(
            criterion,
            ("wideband", &format!("{method}/u{users}")),
            32,
            || Ok(set_up().unwrap()),
            |(estimator, batch)| {
                Ok(estimator.estimate(&batch.view(), Default::default(), &()).unwrap())
            },
        );
    }
}

/// Our f32 product beside faer's, on one thread, at the shapes of the hot loops. An element is a flop.
fn products(criterion: &mut Criterion) {
    let shapes = [
        ("single-filter", [2, 64, 128]),
        ("convolution", [43, 48, 16]),
        ("filter", [48, 64, 128]),
        ("scores", [96, 64, 64]),
        ("subspaces", [96, 128, 896]),
        ("large", [512, 512, 512]),
    ];
    for (name, [rows, depth, columns]) in shapes {
        let [left, right, mut out] = [rows * depth, depth * columns, rows * columns].map(|len| {
            let mut values = Buffer::zeros(len);
            values.fill(0.5);
            values
        });
        let mut group = criterion.benchmark_group("product");
        group.throughput(Throughput::Elements((2 * rows * depth * columns) as u64));
        group.bench_function(format!("{name}/qchest"), |bencher| {
            let product = Product {
                rows,
                columns,
                depth,
                lhs: Lhs::Rows(&left, depth),
                rhs: (&right, columns),
            };
            bencher.iter(|| product.write(black_box(&mut out)));
        });
        group.bench_function(format!("{name}/faer"), |bencher| {
            let (left, right) = (
                MatRef::from_row_major_slice(&left, rows, depth),
                MatRef::from_row_major_slice(&right, depth, columns),
            );
            bencher.iter(|| {
                matmul(
                    MatMut::from_row_major_slice_mut(black_box(&mut out), rows, columns),
                    Accum::Replace,
                    left,
                    right,
                    1.0,
                    Par::Seq,
                )
            });
        });
    }
}

fn main() -> Result<()> {
    let brief = Criterion::default().sample_size(10).warm_up_time(Duration::from_millis(300));
    let mut criterion =
        brief.measurement_time(Duration::from_millis(1200)).nresamples(5000).configure_from_args();
    simulation(&mut criterion)?;
    training(&mut criterion)?;
    estimation(&mut criterion)?;
    scaling(&mut criterion);
    several_users(&mut criterion);
    beyond_one_snapshot(&mut criterion);
    wideband(&mut criterion);
    products(&mut criterion);
    criterion.final_summary();
    Ok(())
}
