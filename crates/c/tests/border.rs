//! C's functions against the Rust ones, and with all that a caller may get wrong.
#![allow(unsafe_code, reason = "it calls as C does, with pointers that are null or to live values")]

mod common;

use std::{
    ffi::{CStr, CString},
    ptr::{null, null_mut},
};

use common::*;
use qchest_c::*;
use qchest_core::{
    Complex32, Estimator as _, Samples, Seed,
    internal::{narrow, random},
};

const WIDTH: usize = 48;

fn message() -> String {
    unsafe { CStr::from_ptr(qchest_last_error()) }.to_string_lossy().into()
}

#[test]
fn every_layout_gives_the_rust_workers_llrs() {
    let (case, worker) = (Case::new(WIDTH), worker());
    let mut all = vec![0.0; 4 * case.grid.pilots().len()];
    receiver()
        .worker()
        .receive_into(
            &case.slot,
            &case.grid,
            &[],
            qchest_model::Outputs::default().with_llrs(&mut all),
        )
        .unwrap();
    let of_data =
        all.chunks(4).zip(case.grid.data_powers().unwrap()).filter(|(_, power)| **power > 0.0);
    let wanted = Vec::from_iter(of_data.flat_map(|(llrs, _)| llrs.to_vec()));
    assert!(wanted.iter().filter(|llr| llr.abs() > 5.0).count() > wanted.len() * 9 / 10);

    let mask = Vec::from_iter(case.grid.data_powers().unwrap().iter().map(|power| *power as u8));
    let dense = [0, SYMBOLS * WIDTH].map(|at| User {
        size: size_of::<User>(),
        pilot_grid: case.grid.pilots()[at..].as_ptr().cast(),
        data_grid: mask[at..].as_ptr(),
        modulation: QCHEST_MODULATION_QAM16,
        ..User::default()
    });
    for format in [QCHEST_FORMAT_CF32, QCHEST_FORMAT_CI16, QCHEST_FORMAT_CBF16] {
        for (strides, users) in [
            ([WIDTH * ANTENNAS, ANTENNAS, 1], case.users()),
            ([64, 1, 1000], dense),
            ([1, 15, 800], case.users()),
        ] {
            let (_values, grid) = case.laid_out(format, strides);
            let (mut floats, mut bytes) = (vec![0.0f32; wanted.len()], vec![0i8; wanted.len() + 1]);
            let mut found = Findings { size: size_of::<Findings>(), ..Findings::default() };
            for outputs in [
                room_of(&mut floats),
                Outputs { llr_sign: QCHEST_SIGN_ZERO_POSITIVE, ..room_of(&mut bytes) },
            ] {
                assert_eq!(
                    unsafe { qchest_receive(worker, &grid, &slot_of(&users), &outputs) },
                    QCHEST_OK,
                    "{}",
                    message()
                );
            }
            assert_eq!(unsafe { qchest_read_findings(worker, &mut found) }, QCHEST_OK);
            assert_eq!(
                (found.llr_count, found.cause, bytes[wanted.len()]),
                (wanted.len(), QCHEST_CAUSE_NONE, 0)
            );
            assert!(
                floats == wanted
                    && bytes
                        .iter()
                        .zip(&wanted)
                        .all(|(own, llr)| (f32::from(*own) + 6.0 * llr).abs() <= 0.5)
            );
        }
    }
    unsafe { qchest_worker_free(worker) };
}

#[test]
fn each_slip_is_an_error_and_the_worker_goes_on() {
    let (case, worker) = (Case::new(WIDTH), worker());
    let (_values, grid) = case.laid_out(QCHEST_FORMAT_CI16, [WIDTH, 1, SYMBOLS * WIDTH]);
    let mut llrs = vec![0i8; 2 * 12 * WIDTH * 4];
    type Slip = fn(&mut Grid, &mut User, &mut Outputs);
    let slips: [(i32, &str, Slip); 14] = [
        (QCHEST_ERROR_POINTER, "values", |grid, _, _| grid.values = null()),
        (QCHEST_ERROR_POINTER, "pilots", |_, user, _| user.pilots = null()),
        (QCHEST_ERROR_POINTER, "LLRs", |_, _, out| out.llrs = null_mut()),
        (QCHEST_ERROR_SIZE, "sizeof(qchest_grid)", |grid, _, _| grid.size = 0),
        (QCHEST_ERROR_SIZE, "sizeof(qchest_user)", |_, user, _| user.size = 8),
        (QCHEST_ERROR_SIZE, "count", |grid, _, _| grid.count -= 1),
        (QCHEST_ERROR_SIZE, "count", |grid, _, _| grid.antenna_stride = usize::MAX),
        (QCHEST_ERROR_SIZE, "overlap", |grid, _, _| grid.symbol_stride = 0),
        (QCHEST_ERROR_SIZE, "room", |_, _, out| out.llr_count -= 1),
        (QCHEST_ERROR_SIZE, "pilots", |_, user, _| user.pilot_count -= 1),
        (QCHEST_ERROR_INVALID, "allocation", |_, user, _| user.first_subcarrier = usize::MAX),
        (QCHEST_ERROR_INVALID, "modulation", |_, user, _| user.modulation = 99),
        (QCHEST_ERROR_INVALID, "format", |grid, _, _| grid.format = 7),
        (QCHEST_ERROR_INVALID, "antennas", |grid, _, _| grid.antennas = 0),
    ];
    let mut found = UserFindings { size: size_of::<UserFindings>(), ..UserFindings::default() };
    for (code, word, slip) in slips {
        let (mut own, mut users, mut outputs) = (grid, case.users(), room_of(&mut llrs));
        slip(&mut own, &mut users[1], &mut outputs);
        assert_eq!(
            unsafe { qchest_receive(worker, &own, &slot_of(&users), &outputs) },
            code,
            "{word}"
        );
        assert!(message().contains(word), "{}", message());
        assert_eq!(unsafe { qchest_read_user(worker, 0, &mut found) }, QCHEST_ERROR_INVALID);
        assert_eq!(
            unsafe { qchest_receive(worker, &grid, &slot_of(&case.users()), &room_of(&mut llrs)) },
            QCHEST_OK
        );
        assert!(
            unsafe { qchest_read_user(worker, 1, &mut found) } == QCHEST_OK
                && (found.power / 2500.0 - 1.0).abs() < 0.05
        );
    }
    unsafe {
        assert_eq!(qchest_read_user(worker, 2, &mut found), QCHEST_ERROR_INVALID);
        assert_eq!(qchest_receive(worker, null(), null(), null()), QCHEST_ERROR_POINTER);
        assert_eq!(qchest_receive(null_mut(), &grid, null(), null()), QCHEST_ERROR_POINTER);
        assert_eq!(qchest_worker_new(null(), &mut null_mut()), QCHEST_ERROR_POINTER);
        qchest_worker_free(worker);
        qchest_worker_free(null_mut());
    }
}

#[test]
fn a_later_releases_struct_serves_while_its_new_fields_are_zero() {
    #[repr(C)]
    struct Later(Config, usize);
    for (more, code) in [(0, QCHEST_OK), (1, QCHEST_ERROR_SIZE)] {
        let (later, mut receiver) =
            (Later(Config { size: size_of::<Later>(), ..Config::default() }, more), null_mut());
        assert_eq!(unsafe { qchest_receiver_new((&raw const later).cast(), &mut receiver) }, code);
        assert_eq!(receiver.is_null(), code != QCHEST_OK);
        unsafe { qchest_receiver_free(receiver) };
    }
}

#[test]
fn a_saved_model_estimates_as_in_rust() {
    let mut rng = random::rng(Seed::new(0));
    let mut wave = |_| {
        let (gain, turn) =
            (narrow(random::complex_normal(&mut rng)), random::normal(&mut rng) as f32);
        (0..8).map(move |n| gain * Complex32::cis(turn * n as f32))
    };
    let channels = Samples::new((0..500).flat_map(&mut wave).collect(), 8).unwrap();
    let own = qchest_model::Trainer::new(qchest_model::Kind::Gmm)
        .components(4)
        .fit(&channels)
        .unwrap()
        .model;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("model.qch");
    let name = CString::new(path.to_str().unwrap()).unwrap();
    let (mut model, mut estimator) = (null_mut(), null_mut());
    assert_eq!(unsafe { qchest_model_load(name.as_ptr(), &mut model) }, QCHEST_ERROR_FILE);
    own.save(&path).unwrap();

    let receiver = own.receiver(qchest_quant::Bits::new(2).unwrap(), 10.0).unwrap();
    let observed = receiver.observe(&channels, Seed::new(1)).unwrap();
    let wanted = own
        .prepare(
            &receiver,
            qchest_quant::EstimatorConfig::default().with_method(qchest_quant::Method::Ep),
        )
        .unwrap()
        .estimate_with_variance(&observed)
        .unwrap();
    let (mut found, mut variances) = (vec![Complex32::ZERO; 4000], vec![0.0; 500]);
    let config = EstimatorConfig {
        size: size_of::<EstimatorConfig>(),
        snr_db: 10.0,
        bits: 2,
        ..Default::default()
    };
    unsafe {
        assert_eq!(
            [
                qchest_model_load(name.as_ptr(), &mut model),
                qchest_estimator_new(model, &config, &mut estimator)
            ],
            [QCHEST_OK; 2]
        );
        assert_eq!(qchest_model_antennas(model), 8);
        qchest_model_free(model);
        let mut estimate = |values: &Samples, count| {
            qchest_estimate(
                estimator,
                values.as_slice().as_ptr().cast(),
                count,
                found.as_mut_ptr().cast(),
                4000,
                variances.as_mut_ptr(),
            )
        };
        assert_eq!(
            [estimate(&observed, 3999), estimate(&channels, 4000), estimate(&observed, 4000)],
            [QCHEST_ERROR_SIZE, QCHEST_ERROR_INVALID, QCHEST_OK]
        );
        qchest_estimator_free(estimator);
    }
    assert!(
        found
            .iter()
            .zip(wanted.channels.as_slice())
            .all(|(own, other)| (own - other).norm() < 1e-3)
    );
    assert!(
        variances
            .iter()
            .zip(&wanted.variances)
            .all(|(own, other)| (own / other - 1.0).abs() < 1e-2)
    );
}
