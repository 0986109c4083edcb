//! The files in the reference folder's `cases/`, as radios and pandas wrote them.

use qchest_core::{Complex32, Samples};
use qchest_eval::Nmse;

use crate::{common::Folder, reference};

/// A folder in which `name` stands for that part of the cases.
fn beside(name: &str) -> Folder {
    let folder = Folder::new();
    std::os::unix::fs::symlink(reference().join("cases").join(name), folder.path(name)).unwrap();
    folder
}

/// The channels that these options select, with next to no noise.
fn channels(folder: &Folder, options: &str) -> Samples {
    folder.run(&format!("observe --channels {options} --bits inf --snr 100 --out h.npy"));
    folder.samples("h.npy")
}

/// Checks that `found` has this shape, and that each row begins a row of `truth`.
fn assert_among(found: &Samples, shape: (usize, usize), truth: &Samples, what: &str) {
    assert_eq!((found.len(), found.width()), shape, "{what}");
    for row in found.rows() {
        let matches =
            |known: &[Complex32]| row.iter().zip(known).all(|(a, b)| (a - b).norm() < 1e-3);
        assert!(truth.rows().any(matches), "{what}");
    }
}

#[test]
#[ignore = "needs QCHEST_REFERENCE_DIR"]
fn captures_score_as_the_clean_codes_do() {
    let folder = beside("captures");
    let truth = folder.samples("captures/test16.npy");
    folder.run("train --channels captures/train16.npy --components 16");
    let command = |options: &str| {
        format!("estimate --model model.qch --snr 10 --out e.npy --observations captures/{options}")
    };
    let score = |options: &str| {
        folder.run(&command(options));
        Nmse::new(&truth, &folder.samples("e.npy")).unwrap().db
    };
    let clean = score("adc3_signed.npy --bits 3");
    for options in [
        "adc3_twos_unsigned.npy",
        "adc3_q_first.npy --q-first",
        "adc3_left_justified.npy",
        "adc3_interleaved.npy --parts interleaved",
        "capture.sigmf-meta",
    ] {
        assert_eq!(score(&format!("{options} --bits 3")), clean, "{options}");
    }
    assert!(clean < -14.8 && score("adc3_mid_tread.npy --bits 3") < clean + 0.4);
    assert!(score("adc2_mid_tread.npy --bits 2") < -11.8);
    assert!(score("adc12.npy --bits 12") < clean - 1.5);
    assert!(folder.ends(1, &command("adc12.npy --bits inf")).contains("units"));

    for (options, rows) in [
        ("parts_halves.npy --parts halves", 500),
        ("parts_interleaved.npy --parts interleaved", 500),
        ("polar_last.npy --parts polar", 500),
        ("iq_names.npz", 500),
        ("prefix_names.npz", 500),
        ("ri_names.npz", 500),
        ("nan_rows.npy --skip-nan", 498),
        ("struct_array.mat", 200),
        ("group_per_sample.h5", 200),
    ] {
        let found = channels(&folder, &format!("captures/{options}"));
        assert_among(&found, (rows, 16), &truth, options);
    }
}

#[test]
#[ignore = "needs QCHEST_REFERENCE_DIR"]
fn tables_give_their_rows() {
    let folder = beside("tables");
    let truth = folder.samples("tables/truth.npy");
    let read = |options: &str| channels(&folder, &format!("tables/{options}"));
    for options in [
        "cpp_pairs.txt",
        "latest_capped.h5",
        "native_complex.h5",
        "o_default.mat",
        "parts_plus_complex_side.npz",
        "pd_dates.csv",
        "pd_reim.csv",
        "pd_shuffled.csv",
        "pd_snr_column.csv",
        "pd_subarray.csv",
        "pd_time.csv",
        "savetxt.csv.gz",
        "savetxt_pairs.csv --parts interleaved",
        "soft.h5 --variable runs/H",
        "v73_cell.mat --variable c{1}",
        "vds_side.h5",
    ] {
        assert_among(&read(options), (40, 8), &truth, options);
    }
    assert_among(&read("pd_filtered.csv"), (39, 8), &truth, "filtered");
    assert_among(&read("pd_two.csv"), (40, 2), &truth, "two");
    assert_among(&read("disp_scaled.txt").scaled(1e3).unwrap(), (40, 8), &truth, "scaled");
    let signs = read("lzf_signs.h5");
    assert_eq!((signs.len(), signs.width()), (5000, 8));
    assert!(signs.as_slice().iter().all(|x| (x.re.abs() - x.im.abs()).abs() < 1e-3));
}
