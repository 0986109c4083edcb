//! Data in files.

use qchest_core::{Complex32, Progress, SampleSource, Samples};
use qchest_io::{Selection, write_samples};
use qchest_model::{Advice, ChannelFiles, Error, Evaluation, Kind, Model, Normalize, Trainer};

/// Rows of two antennas, which hold their own number or zero.
fn numbered(rows: std::ops::Range<usize>) -> Samples {
    let value = |row: usize| Complex32::from(if row % 7 < 2 { 0.0 } else { row as f32 });
    Samples::new(rows.flat_map(|row| [value(row); 2]).collect(), 2).unwrap()
}

#[test]
fn a_folder_reads_as_its_files_in_natural_order_without_zero_rows() {
    let folder = tempfile::tempdir().unwrap();
    // More files than stay open.
    for file in 0..120 {
        write_samples(
            folder.path().join(format!("m{file}.npy")),
            "h",
            &numbered(5 * file..5 * file + 5),
        )
        .unwrap();
    }
    let channels =
        ChannelFiles::open(&[folder.path()], &Selection::default(), Normalize::Global, &())
            .unwrap();
    let live = numbered(0..600).select(|row| row % 7 >= 2);
    assert_eq!(channels.count(), live.len());
    assert!((channels.power() / live.power().unwrap() - 1.0).abs() < 1e-12);
    for rows in [0..1, 0..1000, 3..5, 5..6, 4..377, 400..428, 428..430, 900..usize::MAX] {
        assert_eq!(channels.read(rows.clone()).unwrap(), live.read(rows).unwrap());
    }
    let Advice::About { advice, .. } = &channels.advice()[0] else { panic!() };
    assert!(matches!(**advice, Advice::ZeroRows { zero: 172, all: 600, .. }));
    assert_eq!(channels.with_zero_rows().read(0..600).unwrap().into_samples(), numbered(0..600));
}

#[test]
fn a_gaussian_is_saved_whole() {
    let folder = tempfile::tempdir().unwrap();
    let model = Trainer::new(Kind::Gaussian).fit(&numbered(0..50)).unwrap().model;
    model.save(folder.path().join("m.qch")).unwrap();
    assert_eq!(Model::load(folder.path().join("m.qch")).unwrap(), model);
}

#[test]
fn interruption_is_its_own_error() {
    struct Stop;
    impl Progress for Stop {
        fn update(&self, _: usize, _: usize, _: &str) {}

        fn cancelled(&self) -> bool {
            true
        }
    }
    let folder = tempfile::tempdir().unwrap();
    let (path, channels) = (folder.path().join("h.npy"), numbered(0..500));
    write_samples(&path, "h", &channels).unwrap();
    let mut evaluation = Evaluation::new(&channels);
    evaluation.progress = &Stop;
    let errors = [
        ChannelFiles::open(&[path], &Selection::default(), Normalize::Global, &Stop).err(),
        Trainer::new(Kind::Gmm).progress(&Stop).fit(&channels).err(),
        Trainer::new(Kind::Gaussian).progress(&Stop).fit(&channels).err(),
        evaluation.run().err(),
    ];
    assert!(errors.iter().all(|error| matches!(error, Some(Error::Interrupted))), "{errors:?}");
}
