//! The interface of release 0.1, used as an outside program uses it. Items are added to qchest, but
//! this file does not change: it must keep compiling and passing.

use std::{
    ffi::OsString,
    process::ExitCode,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use qchest_channel::{ChannelModel, ThreeGpp, Uma};
use qchest_core::{
    Complex32, Complex64, Error, Estimates, Estimator, Geometry, Kernel, Matrix, Progress, Samples,
    Seed, Storable, Toeplitz, Worker, limits,
};
use qchest_eval::{Gamp, LeastSquares, Nmse, Score, Trial, genie_estimates};
use qchest_io::{
    ArrayFile, ArrayWriter, ErrorKind, FORMAT_VERSION, ModelFile, SampleReader, Selection,
    Variable, check_writable, save_model, write_atomically, write_samples,
};
use qchest_mixture::{Fit, FitReport, Mixture, MixtureTrainer, Structure};
use qchest_neural::{
    Architecture, EncoderInput, Losses, Network, NetworkTrainer, Training, TrainingObserver,
};
use qchest_quant::{
    Bits, Bussgang, EstimatorConfig, Gaussian, Inversion, Levels, Method, Moments, Pilots,
    Prepared, Quantizer, Receiver, Recovery, RecoveryConfig, recover_covariance,
};

type Outcome = Result<(), Box<dyn std::error::Error>>;

fn channels(count: usize, seed: u64) -> qchest_core::Result<Samples> {
    ThreeGpp::new(Geometry::linear(8)?, 1)?.generate(count, Seed::new(seed))
}

fn receiver() -> qchest_core::Result<Receiver> {
    Receiver::at_snr(Bits::new(2)?, 10.0, Pilots::paper(1)?, 1.0)
}

fn nmse(estimator: &dyn Estimator) -> qchest_core::Result<f64> {
    let test = channels(500, 1)?;
    let trial = Trial::new(&test, &receiver()?, &test.covariance()?, Seed::new(2))?;
    let Score { nmse: Nmse { db, margin_db, .. }, rate, .. } = trial.run(estimator)?;
    assert!(margin_db > 0.0 && rate < trial.perfect_rate());
    assert_eq!(trial.score(&estimator.estimate(trial.observations())?)?.nmse.db, db);
    Ok(db)
}

/// Counts its calls.
#[derive(Default)]
struct Counter(AtomicUsize);

impl Progress for Counter {
    fn update(&self, _done: usize, _total: usize, _status: &str) {
        self.0.fetch_add(1, Relaxed);
    }
}

impl TrainingObserver for Counter {
    fn improved(&self, _network: &Network) {
        self.0.fetch_add(1, Relaxed);
    }

    fn should_stop(&self) -> bool {
        false
    }
}

/// Someone else's estimator, which hands back the observation.
struct Echo;

impl Estimator for Echo {
    fn antennas(&self) -> usize {
        8
    }

    fn observation_len(&self) -> usize {
        8
    }

    fn reports_variance(&self) -> bool {
        false
    }

    fn kernel(&self) -> Box<dyn Kernel + '_> {
        Box::new(Echo)
    }
}

impl Kernel for Echo {
    fn run(
        &mut self,
        observations: &[Complex32],
        estimates: &mut [Complex32],
        _variances: Option<&mut [f32]>,
    ) -> qchest_core::Result<()> {
        estimates.copy_from_slice(observations);
        Ok(())
    }
}

/// Someone else's channel model.
struct Ones;

impl ChannelModel for Ones {
    fn geometry(&self) -> Geometry {
        Geometry::linear(2).unwrap()
    }

    fn generate_range(
        &self,
        rows: std::ops::Range<usize>,
        _: Seed,
    ) -> qchest_core::Result<Samples> {
        Samples::new(vec![Complex32::ONE; 2 * rows.len()], 2)
    }
}

#[test]
fn shared_words() -> Outcome {
    let samples = Ones.generate(3, Seed::default().child(1).named("ones"))?.scaled(2.0)?;
    assert_eq!((samples.len(), samples.width(), samples.is_empty()), (3, 2, false));
    assert_eq!((samples.power()?, samples.row_powers().sum::<f64>()), (4.0, 12.0));
    assert_eq!(samples.select(|row| row > 0).rows().len(), 2);
    assert_eq!(samples.clone().normalized_per_sample().into_vec(), [Complex32::ONE; 6]);
    assert_eq!(samples.as_slice()[0].re, Seed::new(2).value() as f32);

    let array: Geometry = "2x3".parse()?;
    assert_eq!(array, Geometry::planar(2, 3)?);
    assert_eq!((array.rows(), array.columns(), array.antennas()), (2, 3, 6));
    assert!(!array.is_linear() && array.to_string() == "2x3");
    let white =
        Toeplitz::from_fn(array, |rows, columns| f64::from((rows, columns) == (0, 0)).into());
    assert_eq!((white.geometry(), white.to_matrix().trace()), (array, 6.0));

    let mut matrix = Matrix::new(1, 1, vec![Complex64::ONE])?.scaled(2.0).shifted(1.0);
    matrix.as_mut_slice()[0] += 1.0;
    matrix[(0, 0)] += 1.0;
    assert_eq!(matrix, Matrix::from_fn(matrix.rows(), matrix.columns(), |_, _| 5.0.into()));
    assert_eq!(matrix.as_slice().len(), 1);

    let most = [limits::MAX_ANTENNAS, limits::MAX_PILOTS, limits::MAX_COMPONENTS];
    assert!(most.iter().zip([4096, 256, 16_384]).all(|(now, then)| *now >= then));
    let errors = [
        Error::Shape { what: "a", expected: 1, found: 2 },
        Error::NotFinite { sample: 0, entry: 0 },
        Error::NoSignal,
        Error::Invalid { name: "a", reason: "b".into() },
        Error::TooFewSamples { purpose: "a".into(), needed: 2, found: 1 },
        Error::OffLevels("a".into()),
        Error::WrongReceiver { trained: "a".into(), given: "b".into() },
        Error::Unsupported("a".into()),
        Error::Numerical("a".into()),
        Error::OutOfMemory { what: "a".into(), megabytes: 1 },
    ];
    assert_eq!(errors[3].clone(), Error::invalid("a", "b"));
    Ok(())
}

#[test]
fn receivers_generators_and_baselines() -> Outcome {
    let (array, bits) = (Geometry::linear(8)?, "2".parse::<Bits>()?);
    assert_eq!((bits.finite(), Bits::INFINITE.to_string()), (Some(2), "inf".into()));
    let pilots = Pilots::new(vec![Complex64::ONE, Complex64::I])?;
    assert_eq!((pilots.count(), pilots.energy(), pilots.mean_power()), (2, 2.0, 1.0));
    let quantizer = Quantizer::with_step(bits, 1.0)?.scaled(2.0)?;
    assert_eq!(
        quantizer,
        Quantizer::new(quantizer.thresholds().into(), quantizer.labels().into())?
    );
    assert_eq!(quantizer.quantize(pilots.symbols()[1] * 2.5), Complex32::new(1.0, 3.0));
    assert_eq!(Quantizer::lloyd_max(bits, 1.0)?.bits(), bits);
    let plain = Receiver::new(pilots, 0.1, quantizer)?.with_quantizer(Quantizer::unquantized());
    assert_eq!((plain.noise_variance(), plain.pilots().count()), (0.1, 2));

    for model in [Uma::line_of_sight(array, Uma::DEFAULT_CARRIER_GHZ)?, Uma::mixed(array, 3.5)?] {
        assert_eq!(model.generate_range(2..5, Seed::new(0))?.len(), 3);
    }
    let model = ThreeGpp::with_spread(array, 1, ThreeGpp::DEFAULT_SPREAD)?;
    let (train, receiver) = (model.generate(2000, Seed::new(0))?, receiver()?);
    let observations = receiver.observe(&train, Seed::new(1))?;
    let levels = Levels::detect(&observations, receiver.quantizer(), Some(1.1))?;
    assert_eq!((levels.assumption(), levels.quantizer()), (None, receiver.quantizer()));
    Levels::exact(receiver.quantizer()).check(&levels.decode(observations.clone())?)?;
    let config = RecoveryConfig::default().with_inversion(Inversion::Arcsine).with_pooled(true);
    assert_eq!((config.inversion, config.pooled), (Inversion::Arcsine, true));
    let Recovery { covariance, iterations, .. } =
        recover_covariance(&observations, None, receiver.quantizer(), config)?;
    assert!((covariance.trace() / 8.0 - 1.1).abs() < 0.1 && iterations.len() == 1);

    let gaussian = Gaussian::new(Gaussian::fit(&train)?.covariance().clone())?;
    let Bussgang { gains, covariance, .. } =
        Bussgang::new(gaussian.covariance(), &receiver, Moments::Paper)?;
    assert_eq!(gains.len(), covariance.rows());
    let config = EstimatorConfig::default();
    assert!(nmse(&gaussian.prepare(&receiver, config)?)? < -6.0);
    assert!(nmse(&LeastSquares::new(gaussian.covariance(), &receiver)?)? < -5.0);
    assert!(nmse(&Gamp::new(array, gaussian.power(), &receiver)?)? < -5.0);
    assert!(nmse(&Echo)? < -5.0);
    let genie =
        genie_estimates(&observations, |t| model.covariance(t, Seed::new(0)), &receiver, config)?;
    assert!(Nmse::new(&train, &genie)?.db < -9.0);
    Ok(())
}

#[test]
fn mixtures() -> Outcome {
    let (train, receiver, counter) = (channels(2000, 0)?, receiver()?, Counter::default());
    let config = EstimatorConfig::default()
        .with_moments(Moments::Variance)
        .with_method(Method::Ep)
        .with_skip_below(1e-3)
        .with_guard_ep(true);
    let EstimatorConfig { moments, method, skip_below, guard_ep, .. } = config;
    assert_eq!(
        (moments, method, skip_below, guard_ep),
        (Moments::Variance, Method::Ep, 1e-3, true)
    );
    let factors = Structure::Factors { latent: 2 };
    for structure in [Structure::Full, Structure::Toeplitz, Structure::Circulant, factors] {
        let array = Geometry::linear(8)?;
        let trainer = MixtureTrainer::new(structure).components(6).geometry(array);
        let trainer = trainer.max_iterations(20).tolerance(1e-3).floor(1e-4).seed(Seed::new(1));
        let trainer = trainer.inversion(Inversion::Exact).progress(&counter);
        let Fit { mixture, report, .. } = trainer.clone().fit(&train)?;
        let FitReport { log_likelihoods, converged, restarts, .. } = report;
        assert!((converged || log_likelihoods.len() == 20) && restarts <= 12);
        assert_eq!((mixture.structure(), mixture.geometry()), (structure, array));
        assert!(mixture.parameters() >= 6 * structure.parameters(array));
        assert!(mixture.probes() > 0 && mixture.clone().without_probes().probes() == 0);
        assert!((mixture.to_gaussian()?.power() - mixture.power()).abs() < 1e-3);

        let estimator: Prepared = mixture.prepare(&receiver, config)?;
        assert!(nmse(&estimator)? < -7.5 && estimator.ep_share() <= 1.0);
        let observations = receiver.observe(&train, Seed::new(3))?;
        let Estimates { channels, variances, .. } =
            estimator.estimate_with_variance(&observations)?;
        let mut worker: Worker = estimator.worker();
        let (mut estimate, mut variance) = ([Complex32::ZERO; 8], [0.0]);
        worker.estimate(&observations.as_slice()[..8], &mut estimate)?;
        worker.estimate_with_variance(
            &observations.as_slice()[..8],
            &mut estimate,
            &mut variance,
        )?;
        assert_eq!((&estimate[..], variance[0]), (&channels.as_slice()[..8], variances[0]));

        let again = MixtureTrainer::warm_start(&mixture).max_iterations(3);
        let refitted = again.fit_observations(&observations, &receiver, 1.0)?.mixture;
        let covariances: Vec<Matrix> = refitted.covariances().collect();
        let copy = Mixture::from_covariances(refitted.weights(), &covariances)?;
        let shares: Vec<Vec<f32>> = copy.responsibilities(&observations, &receiver, config)?;
        assert_eq!((shares.len(), shares[0].len()), (2000, 6));
    }
    assert!(counter.0.load(Relaxed) >= 4);
    Ok(())
}

#[test]
fn networks() -> Outcome {
    let (train, receiver, counter) = (channels(2000, 0)?, receiver()?, Counter::default());
    let (array, pilots) = (Geometry::linear(8)?, Pilots::paper(1)?);
    let quantizer = Quantizer::uniform(Bits::new(2)?, 1.0)?;
    assert_eq!(Architecture::dnn(), Architecture::Dnn { width: 512 });
    assert!(Architecture::Spectral.parameters(array, 1)? > 0);
    let vae = Architecture::Vae { latent: 2, input: EncoderInput::Magnitudes };
    assert!(vae == Architecture::vae(8) && EncoderInput::default() != EncoderInput::Parts);
    let trainer = NetworkTrainer::new(vae).geometry(array).epochs(4).batch_size(64);
    let trainer = trainer.learning_rate(3e-3).snr_db(0.0..=20.0).seed(Seed::new(1));
    let trainer = trainer.progress(&counter).observer(&counter);
    let Training { network, losses, best_epoch, interrupted, .. } =
        trainer.clone().fit(&train, &quantizer, &pilots)?;
    let Losses { training, validation, .. } = losses[best_epoch - 1];
    assert!(training < losses[0].training && validation < losses[0].validation && !interrupted);
    assert_eq!((network.architecture(), network.geometry()), (vae, array));
    assert_eq!((network.quantizer(), network.pilots()), (&quantizer, &pilots));
    assert_eq!((network.snr_db(), network.parameters()), (0.0..=20.0, vae.parameters(array, 1)?));
    assert!((network.to_gaussian()?.power() / network.power() - 1.0).abs() < 0.1);
    assert!(network.probes() > 0 && network.clone().without_probes().probes() == 0);
    assert!(nmse(&network.prepare(&receiver, EstimatorConfig::default())?)? < -5.0);
    let observations = receiver.observe(&train, Seed::new(1))?;
    assert!(trainer.fit_observations(&[(&observations, &receiver)], 1.0)?.best_epoch > 0);
    assert!(counter.0.load(Relaxed) > 0);
    Ok(())
}

#[test]
fn files_and_the_command_line() -> Outcome {
    let folder = std::env::temp_dir().join(format!("qchest-released-{}", std::process::id()));
    std::fs::create_dir_all(&folder)?;
    let (samples, path) = (channels(400, 0)?, folder.join("h.mat"));
    check_writable(&path)?;
    write_samples(&path, "h", &samples)?;
    let file = ArrayFile::open(&path)?;
    let variable: &Variable = &file.variables()[0];
    assert_eq!((variable.name(), variable.shape()), ("h", &[400, 8][..]));
    assert!(variable.is_numeric() && file.format().contains("MATLAB"));
    assert_eq!(file.first_values("h", 1)?, samples.as_slice()[..1]);
    let selection = Selection::default().variable("h").array(Geometry::linear(8)?).pilots(1);
    let reader: SampleReader = file.samples(&selection.clone().sample_axis(0).antenna_axis(1))?;
    assert_eq!((reader.count(), reader.width(), reader.assumptions().len()), (400, 8, 0));
    assert!(reader.read_all()? == samples && reader.read(398..402)?.len() == 2);
    let refusal: qchest_io::Error = file.samples(&selection.parts_axis(1)).unwrap_err();
    assert!(matches!(refusal.kind(), ErrorKind::Mismatch(_)) && refusal.path() == path);

    let mut writer = ArrayWriter::complex(folder.join("h.npy"), "h", 400, 8)?;
    writer.write(&samples)?;
    writer.finish()?;
    let mut writer = ArrayWriter::real(folder.join("v.csv"), "v", 1)?;
    writer.write_real(&[1.0])?;
    writer.finish()?;
    write_atomically(folder.join("note"), b"text")?;
    assert!(!ModelFile::is_model(folder.join("note")));

    let mixture = MixtureTrainer::new(Structure::Full).components(2).fit(&samples)?.mixture;
    save_model(folder.join("m.qch"), &mixture, &[("topic".into(), "text".into())])?;
    let file = ModelFile::open(folder.join("m.qch"))?;
    assert!(file.version() <= FORMAT_VERSION && file.provenance().len() == 1);
    assert!(file.family() == Mixture::FAMILY && file.family() != Network::FAMILY);
    assert_eq!(file.model::<Mixture>()?, mixture);

    let commands = [
        "generate --channel 3gpp --clusters 1 --spread 2 --antennas 8 --samples 900 --seed 1 --out @g.npy",
        "generate --channel uma-los --carrier 6 --array 2x4 --samples 5 --out @u.csv",
        "inspect @h.mat --variable h --sample-axis 0 --antenna-axis 1 --pilots 1",
        "train --model mfa --latent 2 --channels @g.npy --components 4 --max-iterations 9 \
         --tolerance 1e-3 --floor 1e-4 --normalize global --no-probes --seed 1 --out @m.qch",
        "observe --channels @g.npy --bits 2 --snr 10 --model @m.qch --quantizer uniform --out @r.npy",
        "train --warm-start @m.qch --observations @r.npy --bits 2 --snr 10 --power 1 \
         --inversion arcsine --out @m.qch",
        "train --model vae --samples 900 --antennas 8 --bits 2 --snr 0,10 --epochs 2 --batch-size 64 \
         --learning-rate 3e-3 --encoder-input parts --pilot-symbols 1 --out @v.qch",
        "train --model dnn --width 16 --channels @g.npy --thresholds=-1,0,1 \
         --labels=-1.5,-0.5,0.5,1.5 --epochs 2 --out @d.qch",
        "estimate --model @m.qch --observations @r.npy --bits 2 --snr 10 --method ep --unguarded \
         --moments variance --skip-below 0 --variance-out @v.npy --out @e.npy --threads 1",
        "evaluate --model @m.qch --channels @h.npy --train-channels @g.npy --components 2 --step 1 \
         --estimators bls,scov,gamp,gmm-circulant --bits 2 --snr 0 --method bussgang,ep --out @results",
        "evaluate --antennas 8 --train-samples 300 --test-samples 30 --estimators genie --out @results",
        "reproduce recovery --quick --shard 1/1 --seed 0 --out @study",
    ];
    for command in commands {
        let word = |word: &str| match word.strip_prefix('@') {
            Some(name) => folder.join(name).into_os_string(),
            None => OsString::from(word),
        };
        let status = qchest::run("qchest", command.split_whitespace().map(word));
        assert_eq!(status, ExitCode::SUCCESS, "{command}");
    }
    Ok(std::fs::remove_dir_all(folder)?)
}
