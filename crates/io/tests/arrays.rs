//! Files as other programs write them. `make_fixtures.py` describes the fixtures.

use std::path::{Path, PathBuf};

use proptest::{prelude::*, test_runner::RngSeed};
use qchest_core::{Complex32, Geometry, Samples};
use qchest_io::{
    ArrayFile, ArrayWriter, ErrorKind, Parts, Result, Selection, check_writable, write_samples,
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
    ArrayFile::open_with(path, selection)?.samples(selection)?.read_all()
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
    assert_eq!(fixtures().len(), 28);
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
            assert_eq!(samples.as_slice().len(), shape.iter().product::<usize>());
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
        (plain.replacen("5-1.5i", "#VALUE!", 1), "line 2"),
        (plain.replacen("5-1.5i", "(5)", 1), "line 2"),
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

/// The expected table under `header`, with `line(row, cells)` for each row.
fn table_with(header: &str, line: impl Fn(usize, Vec<String>) -> String) -> String {
    let cells = |row: &[Complex32]| row.iter().map(|x| format!("({}{}j)", x.re, x.im)).collect();
    let lines: Vec<_> = expected().rows().enumerate().map(|(t, row)| line(t, cells(row))).collect();
    format!("{header}{}\n", lines.join("\n"))
}

/// The same, from each entry's own text.
fn table_of(header: &str, cell: impl Fn(Complex32) -> String, delimiter: &str) -> String {
    let own =
        |t: usize| expected().as_slice()[4 * t..][..4].iter().map(|&x| cell(x)).collect::<Vec<_>>();
    table_with(header, |t, _| own(t).join(delimiter))
}

fn tables() -> Vec<String> {
    let shuffled = |t: usize, cells: Vec<String>| format!("{},{}", t * 5 % 12, cells.join(","));
    let half = |columns: std::ops::Range<usize>| {
        let shown = |x: Complex32| format!("{} - {}i", x.re / 100.0, -x.im / 100.0);
        table_with("", |t, _| {
            columns
                .clone()
                .map(|n| shown(expected().as_slice()[4 * t + n]))
                .collect::<Vec<_>>()
                .join("   ")
        })
    };
    vec![
        table_with(",0,1,2,3\n", shuffled),
        table_with("", shuffled),
        table_with("id,h1,h2,h3,h4\n", shuffled),
        table_with("8,9,10,11\n", |_, cells| cells.join(",")),
        table_with("2.40e9;2.41e9;2.42e9;2.43e9\n", |_, cells| cells.join(";")),
        table_with("0,1,2,3,snr\n", |t, cells| {
            format!("{},{}", cells.join(","), 3.5 * (t % 5) as f32)
        }),
        table_with("", |t, cells| format!("{},{},10", 0.25 * t as f32, cells.join(","))),
        table_with("date\ta\tb\tc\td\tsite\n", |t, cells| {
            format!("2026-01-{t:02} 10:00\t{}\tlab 2", cells.join("\t"))
        }),
        table_with("\"V1\",\"V2\",\"V3\",\"V4\"\n", shuffled),
        table_of("", |x| format!("({},{})", x.re, x.im), " "),
        table_of("", |x| format!("({}, {})", x.re, x.im), ","),
        table_of("", |x| format!("({},{})", x.re, x.im), " ").replace('\n', ",\n"),
        table_with("h0,h1,h2,h3,remarks\n", |_, cells| cells.join(",") + ","),
        table_of("I0,Q0,I1,Q1,I2,Q2,I3,Q3\n", |x| format!("{},{}", x.re, x.im), ","),
        table_of(
            "a_im a_re b_im b_re c_im c_re d_im d_re\n",
            |x| format!("{} {}", x.im, x.re),
            " ",
        ),
        table_of(
            "mag1,phase1,mag2,phase2,mag3,phase3,mag4,phase4\n",
            |x| format!("{},{}", x.norm(), x.arg()),
            ",",
        ),
        format!(
            "H =\n\n   1.0e+02 *\n\n  Columns 1 through 3\n\n{}\n  Column 4\n\n{}",
            half(0..3),
            half(3..4)
        ),
    ]
}

fn assert_near(found: &Samples, expected: &Samples, what: &str) {
    assert_eq!((found.len(), found.width()), (expected.len(), expected.width()), "{what}");
    assert!(
        found.as_slice().iter().zip(expected.as_slice()).all(|(a, b)| (a - b).norm() < 1e-4),
        "{what}"
    );
}

#[test]
fn indices_dates_and_side_columns_are_no_antennas_and_headers_no_samples() {
    for text in tables() {
        let found = read_bytes(text.as_bytes(), &Selection::default());
        assert_near(&found.unwrap_or_else(|error| panic!("{error}\n{text}")), &expected(), &text);
    }
}

#[test]
fn a_real_antenna_and_a_real_first_row_are_kept() {
    let magnitude = |t: usize| (t * 5 % 12) as f32 + 10.25;
    let firsts: [&dyn Fn(usize) -> f32; 2] = [&magnitude, &|_| 1.0];
    for (first, header) in
        firsts.into_iter().flat_map(|first| ["", "a0,a1,a2,a3\n"].map(|header| (first, header)))
    {
        let text = table_with(header, |t, cells| format!("{},{}", first(t), cells[1..].join(",")));
        let found = read_bytes(text.as_bytes(), &Selection::default()).unwrap();
        assert_eq!((found.len(), found.width(), found.as_slice()[4]), (12, 4, first(1).into()));
    }
    for row in ["1,1,1,1\n", "0.5,-0.25,2,1\n", "0,0,0,0\n"] {
        let text = table_with(row, |_, cells| cells.join(","));
        assert_eq!(read_bytes(text.as_bytes(), &Selection::default()).unwrap().len(), 13, "{row}");
    }
}

#[test]
fn real_arrays_hold_their_parts_as_they_are_said_to() {
    let real = |shape: &[usize], row: &dyn Fn(&[Complex32]) -> Vec<f32>| {
        npy("<f4", false, shape, expected().rows().flat_map(row))
    };
    let any = Selection::default;
    let interleaved = real(&[12, 8], &|row| row.iter().flat_map(|x| [x.re, x.im]).collect());
    let halves =
        real(&[12, 8], &|row| row.iter().map(|x| x.re).chain(row.iter().map(|x| x.im)).collect());
    let swapped = real(&[12, 4, 2], &|row| row.iter().flat_map(|x| [x.im, x.re]).collect());
    let polar = real(&[12, 4, 2], &|row| row.iter().flat_map(|x| [x.norm(), x.arg()]).collect());
    let by_column = real(&[12, 4, 2], &|row| {
        [0, 2, 1, 3].iter().flat_map(|&n| [row[n].re, row[n].im]).collect()
    });
    let cases = [
        (&interleaved, any().parts(Parts::Interleaved)),
        (&interleaved, antennas(2).pilots(2).parts(Parts::Interleaved)),
        (&halves, antennas(4).parts(Parts::Halves)),
        (&swapped, any().q_first(true)),
        (&polar, any().parts(Parts::Polar)),
        (&by_column, any().array("2x2".parse().unwrap()).column_major(true)),
    ];
    for (bytes, selection) in cases {
        assert_near(
            &read_bytes(bytes, &selection).unwrap(),
            &expected(),
            &format!("{selection:?}"),
        );
    }
    let turning = real(&[12, 4, 2], &|row| {
        row.iter().flat_map(|x| [x.norm(), Complex32::cis(x.re).arg()]).collect()
    });
    for (bytes, fix) in [(&halves, "parts=halves"), (&turning, "parts=polar")] {
        assert!(read_bytes(bytes, &any()).unwrap_err().to_string().contains(fix));
    }
}

#[test]
fn patterns_links_and_cells_name_their_variables() {
    let named = |file: &str, name: &str| {
        read(&fixture(file), &Selection::default().variable(name)).unwrap()
    };
    assert_eq!(named("groups.h5", "ue?/H"), expected().select(|t| t < 10));
    assert_eq!(named("v73-cells.mat", "c{1?}"), expected().select(|t| t >= 9));
    for (file, name) in
        [("links.h5", "runs/H"), ("links.h5", "latest"), ("structs.mat", "H"), ("cells.mat", "c")]
    {
        assert_eq!(named(file, name), expected(), "{file}");
    }
}

#[test]
fn rows_with_nan_are_counted_and_pointers_named() {
    let text = table_with(",0,1,2,3\n", |t, cells| match t {
        0 => "0,,,,".into(),
        5 | 6 => format!("{t},(nan+0j),{}", cells[1..].join(",")),
        _ => format!("{t},{}", cells.join(",")),
    });
    assert!(
        read_bytes(text.as_bytes(), &Selection::default())
            .unwrap_err()
            .to_string()
            .contains("skip_nan")
    );
    let skipped = read_bytes(text.as_bytes(), &Selection::default().skip_nan(true)).unwrap();
    assert_eq!(skipped, expected().select(|t| ![0, 5, 6].contains(&t)));
    let pointer = b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n";
    assert!(
        read_bytes(pointer, &Selection::default()).unwrap_err().to_string().contains("Git LFS")
    );
}

const DESCRIPTION: &str = r#"{"global": {"core:datatype": "ci16_be", "core:num_channels": 2, "core:trailing_bytes": 1},
    "captures": [{"core:sample_start": 0, "core:header_bytes": 3}]}"#;

/// Twice the expected channels, as big-endian counts.
fn counts() -> Vec<u8> {
    expected()
        .as_slice()
        .iter()
        .flat_map(|x| [x.re, x.im])
        .flat_map(|x| ((2.0 * x) as i16).to_be_bytes())
        .collect()
}

fn read_recording(description: &[u8], selection: &Selection) -> Result<Samples> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("r.sigmf-meta"), description).unwrap();
    std::fs::write(folder.path().join("r.sigmf-data"), [&[9; 3], &counts()[..], &[9]].concat())
        .unwrap();
    read(&folder.path().join("r.sigmf-data"), selection)
}

#[test]
fn recordings_are_cut_into_rows() {
    let doubled = expected().scaled(2.0).unwrap();
    assert_eq!(
        read_recording(DESCRIPTION.as_bytes(), &Selection::default().pilots(2)).unwrap(),
        doubled
    );
    assert_eq!(read_bytes(&counts(), &antennas(4).raw("ci16_be")).unwrap(), doubled);
    for (selection, cause) in [
        (Selection::default().raw("ci16_be"), "antennas=N"),
        (antennas(5).raw("ci16_be"), "whole rows"),
        (antennas(4).raw("ri16_le"), "no type"),
        (antennas(4), "raw=ci16_le"),
    ] {
        assert!(
            read_bytes(&counts(), &selection).unwrap_err().to_string().contains(cause),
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
    fn an_altered_file_gives_an_error_or_the_same_samples_in_any_stretch(
        changes in prop::collection::vec((any::<prop::sample::Index>(), prop_oneof![any::<u8>(), Just(0), Just(255)]), 1..6),
        cut in prop::option::weighted(0.2, any::<prop::sample::Index>()),
    ) {
        for path in fixtures() {
            let mut bytes = std::fs::read(path).unwrap();
            // Most of an HDF5 file is padding, so aim at the bytes that say something.
            let telling: Vec<usize> = (0..bytes.len()).filter(|&at| bytes[at.saturating_sub(3)..=at].iter().any(|&byte| byte != 0)).collect();
            changes.iter().for_each(|(at, byte)| bytes[*at.get(&telling)] = *byte);
            bytes.truncate(cut.map_or(bytes.len(), |cut| cut.index(bytes.len())));
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, bytes).unwrap();
            match read(file.path(), &Selection::default()) {
                Ok(samples) => {
                    let (reader, half) = (ArrayFile::open(file.path()).unwrap().samples(&Selection::default()).unwrap(), samples.len() / 2);
                    prop_assert_eq!(reader.read(half..samples.len()).unwrap(), samples.select(|row| row >= half));
                }
                Err(error) => prop_assert!(!error.kind().to_string().is_empty()),
            }
        }
    }

    #[test]
    fn altered_text_and_descriptions_give_an_error_or_no_more_than_they_hold(
        changes in prop::collection::vec((any::<prop::sample::Index>(), prop::sample::select(&b"0129 ,;\n\t()+-.*ij\"\xff"[..])), 1..6),
    ) {
        let altered = |text: &str| {
            let mut bytes = text.as_bytes().to_vec();
            changes.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
            bytes
        };
        let selection = Selection::default().skip_nan(true);
        for text in tables() {
            if let Ok(samples) = read_bytes(&altered(&text), &selection) {
                prop_assert!((1..=13 * 9).contains(&samples.as_slice().len()));
            }
        }
        if let Ok(samples) = read_recording(&altered(DESCRIPTION), &selection) {
            prop_assert!((1..=49).contains(&samples.as_slice().len()));
        }
    }
}
