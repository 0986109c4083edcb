//! Files as other programs write them. `make_fixtures.py` describes the fixtures.

use std::path::{Path, PathBuf};

use proptest::{prelude::*, test_runner::RngSeed};
use qchest_core::{Complex32, Geometry, Samples};
use qchest_io::{
    ArrayFile, ArrayWriter, ErrorKind, Result, Selection, check_writable, write_samples,
};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

fn fixtures() -> Vec<PathBuf> {
    let mut all: Vec<_> =
        fixture("").read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    all.sort();
    all
}

fn expected() -> Samples {
    Samples::new(
        (0..48).map(|i| Complex32::new(i as f32 + 1.0, -((i / 4) as f32) - 0.5)).collect(),
        4,
    )
    .unwrap()
}

fn read(path: &Path, selection: &Selection) -> Result<Samples> {
    ArrayFile::open(path)?.samples(selection)?.read_all()
}

fn read_bytes(bytes: &[u8], selection: &Selection) -> Result<Samples> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    read(file.path(), selection)
}

fn antennas(count: usize) -> Selection {
    Selection::default().array(Geometry::linear(count).unwrap())
}

/// A `.npy` file of float32 or complex64, with these real numbers.
fn npy(descr: &str, fortran: bool, shape: &[usize], numbers: impl Iterator<Item = f32>) -> Vec<u8> {
    let shape: String = shape.iter().flat_map(|len| [len.to_string(), ",".into()]).collect();
    let header = format!(
        "{{'descr': '{descr}', 'fortran_order': {}, 'shape': ({shape})}}\n",
        if fortran { "True" } else { "False" }
    );
    let start =
        [b"\x93NUMPY\x01\x00".as_slice(), &(header.len() as u16).to_le_bytes(), header.as_bytes()]
            .concat();
    start.into_iter().chain(numbers.flat_map(f32::to_le_bytes)).collect()
}

/// A complex array whose real parts count its entries in C order.
fn counting(shape: &[usize], fortran: bool) -> Vec<u8> {
    let c_index = |stored: usize| {
        shape
            .iter()
            .fold((0, stored), |(index, rest), len| (index * len + rest % len, rest / len))
            .0
    };
    let entries =
        (0..shape.iter().product()).map(|stored| if fortran { c_index(stored) } else { stored });
    npy("<c8", fortran, shape, entries.flat_map(|index| [index as f32, 1.0]))
}

#[test]
fn every_format_gives_the_same_channels() {
    assert_eq!(fixtures().len(), 14);
    for path in fixtures() {
        assert_eq!(read(&path, &antennas(4)).unwrap(), expected(), "{path:?}");
        if !path.ends_with("users.mat") {
            assert_eq!(read(&path, &Selection::default()).unwrap(), expected(), "{path:?}");
        }
    }
}

#[test]
fn ambiguity_lists_the_choices_and_their_settings() {
    let message = |result: Result<Samples>| {
        let error = result.unwrap_err();
        assert!(matches!(error.kind(), ErrorKind::Ambiguous(_)), "{error}");
        error.to_string()
    };
    let variables = message(read(&fixture("users.mat"), &Selection::default()));
    assert!(
        variables.contains("`H` (4 × 2 × 6")
            && variables.contains("`G`")
            && variables.contains("variable=NAME")
    );
    assert!(
        message(read(&fixture("users.mat"), &Selection::default().variable("H")))
            .contains("antenna_axis=0")
    );
    assert_eq!(
        read(&fixture("users.mat"), &Selection::default().variable("H").antenna_axis(0)).unwrap(),
        expected()
    );
    assert!(message(read_bytes(&counting(&[5, 5], false), &antennas(5))).contains("sample_axis=1"));
    assert_eq!(
        read_bytes(&counting(&[5, 5], false), &antennas(5).sample_axis(1)).unwrap().as_slice()[1]
            .re,
        5.0
    );
}

#[test]
fn axes_take_their_roles_in_either_order() {
    let planar = Selection::default().array("2x3".parse().unwrap());
    // A shape, a selection, and the C index of entry `n` of sample `t`.
    type Case = (&'static [usize], Selection, fn(usize, usize) -> usize);
    let cases: [Case; 8] = [
        (&[7, 1, 3, 4], antennas(4).pilots(3), |t, n| 12 * t + n),
        (&[7, 3, 4], Selection::default().pilots(3), |t, n| 12 * t + n),
        (&[4, 3, 7], antennas(4).pilots(3), |t, n| n % 4 * 21 + n / 4 * 7 + t),
        (&[7, 4, 5], antennas(4), |t, n| t / 5 * 20 + n * 5 + t % 5),
        (&[7, 2, 3], planar, |t, n| 6 * t + n),
        (&[2, 9], antennas(9), |t, n| 9 * t + n),
        (&[5, 600_000], Selection::default(), |t, n| 600_000 * n + t),
        (&[300, 40, 200], antennas(40), |t, n| t / 200 * 8000 + n * 200 + t % 200),
    ];
    for (shape, selection, index) in cases {
        for fortran in [false, true] {
            let samples = read_bytes(&counting(shape, fortran), &selection).unwrap();
            assert_eq!(samples.as_slice().len(), shape.iter().product());
            let right = |(t, row): (usize, &[Complex32])| {
                row.iter().enumerate().all(|(n, x)| *x == Complex32::new(index(t, n) as f32, 1.0))
            };
            assert!(samples.rows().enumerate().all(right), "{shape:?} {fortran}");
        }
    }
}

#[test]
fn unusable_arrays_are_named() {
    let refusal =
        |bytes: &[u8], selection: &Selection| read_bytes(bytes, selection).unwrap_err().to_string();
    let any = Selection::default();
    assert!(refusal(&counting(&[9, 4], false), &antennas(5)).contains("wrong shape"));
    assert!(
        refusal(&npy("<f4", false, &[9, 4], [1.0; 36].into_iter()), &any)
            .contains("real numbers only")
    );
    assert!(
        refusal(
            &npy("<c8", false, &[3, 2], (0..12).map(|i| if i == 9 { f32::NAN } else { 1.0 })),
            &any
        )
        .contains("sample 2 holds NaN")
    );
    assert!(
        refusal(&npy("<c8", false, &[1 << 40, 64], [].into_iter()), &any).contains("cut short")
    );
    assert!(refusal(&npy("<c8", false, &[0, 64], [].into_iter()), &any).contains("no samples"));
    assert!(refusal(&npy("|O", false, &[2], [].into_iter()), &any).contains("pickled"));
}

#[test]
fn text_is_read_as_spreadsheets_and_matlab_write_it() {
    let table = |delimiter: &str, end: &str| -> String {
        let line = |row: &[Complex32]| {
            row.iter().map(|x| format!("{}{}i", x.re, x.im)).collect::<Vec<_>>().join(delimiter)
                + end
        };
        expected().rows().map(line).collect()
    };
    let utf16 = |text: String| {
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()
    };
    let pandas: String = table(",", "\n")
        .lines()
        .enumerate()
        .flat_map(|(t, line)| [format!("{t},"), format!("{line}\n")])
        .collect();
    let forms = [
        format!("\u{feff}{}", table(",", "\r\n")).into_bytes(),
        format!("Channels, 2026\n\na1;a2;a3;a4\n{};;;\n", table(";", ";\n").replace('.', ","))
            .into_bytes(),
        utf16(table("\t", "\r\n\r\n")),
        table("   ", "\r").replace('-', " - ").into_bytes(),
        format!("\"{}", table("\",\"", "\"\n\"")).trim_end_matches('"').into(),
        format!(",0,1,2,3\n{pandas}").into_bytes(),
    ];
    for (index, bytes) in forms.iter().enumerate() {
        assert_eq!(read_bytes(bytes, &Selection::default()).unwrap(), expected(), "form {index}");
    }
    let plain = table(",", "\n");
    for (text, cause) in [
        (plain.replacen("2-", "x-", 1), "line 1"),
        (plain.replacen('i', "i?", 4), "line 1"),
        (plain.replacen(",8-1.5i", "", 1), "3 cells"),
        (plain.trim_end_matches("-11.5i\n").into(), "cut short"),
    ] {
        assert!(
            read_bytes(text.as_bytes(), &Selection::default())
                .unwrap_err()
                .to_string()
                .contains(cause),
            "{cause}"
        );
    }
}

#[test]
fn written_files_read_back_exactly_and_never_appear_in_part() {
    let (folder, samples) = (tempfile::tempdir().unwrap(), expected().scaled(1e-11 / 3.0).unwrap());
    for name in ["h.npy", "h.mat", "h.csv"] {
        let path = folder.path().join(name);
        let mut writer = ArrayWriter::complex(&path, "h", 12, 4).unwrap();
        writer.write(&samples.select(|t| t < 5)).unwrap();
        assert!(!path.exists());
        writer.write(&samples.select(|t| t >= 5)).unwrap();
        writer.finish().unwrap();
        let mut unfinished = ArrayWriter::complex(&path, "h", 20, 4).unwrap();
        unfinished.write(&expected()).unwrap();
        assert!(unfinished.finish().is_err());
        assert_eq!(read(&path, &Selection::default()).unwrap(), samples);
    }
    assert!(write_samples(folder.path().join("h.xlsx"), "h", &samples).is_err());
    assert!(
        check_writable(folder.path().join("missing/h.npy")).is_err()
            && check_writable(folder.path()).is_err()
    );
    assert_eq!(folder.path().read_dir().unwrap().count(), 3);
}

#[test]
fn a_cut_binary_file_never_gives_other_samples() {
    for path in fixtures().iter().filter(|path| !path.ends_with("numpy.txt")) {
        let bytes = std::fs::read(path).unwrap();
        for len in (0..bytes.len()).step_by(1 + bytes.len() / 300) {
            assert!(
                read_bytes(&bytes[..len], &antennas(4))
                    .ok()
                    .is_none_or(|samples| samples == expected()),
                "{path:?} at {len}"
            );
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 400, rng_seed: RngSeed::Fixed(0), failure_persistence: None, ..Default::default() })]

    #[test]
    fn an_altered_file_gives_an_error_or_finite_samples(
        changes in prop::collection::vec((any::<prop::sample::Index>(), prop_oneof![any::<u8>(), Just(0), Just(255)]), 1..6),
        cut in prop::option::weighted(0.2, any::<prop::sample::Index>()),
    ) {
        for path in fixtures() {
            let mut bytes = std::fs::read(path).unwrap();
            // Most of an HDF5 file is padding, so aim at the bytes that say something.
            let telling: Vec<usize> = (0..bytes.len()).filter(|&at| bytes[at.saturating_sub(3)..=at].iter().any(|&byte| byte != 0)).collect();
            changes.iter().for_each(|(at, byte)| bytes[*at.get(&telling)] = *byte);
            bytes.truncate(cut.map_or(bytes.len(), |cut| cut.index(bytes.len())));
            match read_bytes(&bytes, &Selection::default()) {
                Ok(samples) => prop_assert!(samples.as_slice().iter().all(|x| x.is_finite())),
                Err(error) => prop_assert!(!error.kind().to_string().is_empty()),
            }
        }
    }
}
