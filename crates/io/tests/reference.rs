//! Public test files of other projects. They are not part of this one: `QCHEST_REFERENCE_DIR` names
//! the folder that holds `formats/`.

use std::f32::consts::FRAC_PI_4;

use qchest_core::Complex32;
use qchest_io::{ArrayFile, Selection};

fn open(name: &str) -> ArrayFile {
    let folder = std::env::var("QCHEST_REFERENCE_DIR").expect("QCHEST_REFERENCE_DIR is not set");
    ArrayFile::open(format!("{folder}/formats/{name}")).unwrap()
}

fn assert_holds(
    name: &str,
    variable: &str,
    shape: &[usize],
    expected: impl IntoIterator<Item = Complex32>,
) {
    let (file, expected) = (open(name), Vec::from_iter(expected));
    assert_eq!(
        file.variables().iter().find(|v| v.name() == variable).unwrap().shape(),
        shape,
        "{name}"
    );
    let values = file.first_values(variable, expected.len()).unwrap();
    assert!(
        values.len() == expected.len()
            && values.iter().zip(&expected).all(|(a, b)| (a - b).norm() <= 1e-5 * (1.0 + b.norm())),
        "{name}: {values:?}"
    );
}

#[test]
#[ignore = "needs QCHEST_REFERENCE_DIR"]
fn public_files_give_their_known_values() {
    let angles = || (0..9).map(|k| k as f32 * FRAC_PI_4);
    let versions = ["4.2c_SOL2", "6.1_SOL2", "6.5.1_GLNX86", "7.1_GLNX86", "7.4_GLNX86"];
    for version in versions {
        assert_holds(
            &format!("scipy/testcomplex_{version}.mat"),
            "testcomplex",
            &[1, 9],
            angles().map(Complex32::cis),
        );
    }
    for version in &versions[1..] {
        assert_holds(
            &format!("scipy/test3dmatrix_{version}.mat"),
            "test3dmatrix",
            &[2, 3, 4],
            (1..=24).map(|k| (k as f32).into()),
        );
    }
    assert_holds(
        "scipy/testhdf5_7.4_GLNX86.mat",
        "testdouble",
        &[1, 9],
        angles().map(Complex32::from),
    );
    let corners =
        [(1.0, 0.0), (-1.0, 0.0), (1.0, 1.0), (1.0, -1.0), (-1.0, 1.0), (-1.0, -1.0), (0.0, 1.0)];
    for version in ["v6", "v7", "v73"] {
        assert_holds(
            &format!("matjl/complex_{version}.mat"),
            "imaginary",
            &[1, 7],
            corners.map(|(re, im)| Complex32::new(re, im)),
        );
    }
    assert_holds(
        "matfile/double_as_int16.mat",
        "S",
        &[1, 3],
        [-1.0, 0.0, 3.0].map(Complex32::from),
    );
    // These were read with SciPy, h5py and NumPy.
    assert_holds(
        "matfile/single_complex.mat",
        "C",
        &[10, 10],
        [Complex32::new(0.644318, 0.162182), Complex32::new(0.378609, 0.794285)],
    );
    assert_holds(
        "sionna/reference_dmrs_1.npy",
        "",
        &[16, 120],
        [1.0, 3.0].map(|k| Complex32::cis(k * FRAC_PI_4)),
    );
    let firsts = [
        ("<c16", 0.029899, 0.412227),
        ("<c8", 0.964183, 0.365708),
        (">c16", 0.725171, 0.837819),
        (">c8", 0.327249, 0.961279),
        ("c16", 0.220779, 0.236810),
        ("c8", 0.465135, 0.417076),
    ];
    for (variable, re, im) in firsts {
        assert_holds("h5py/compound-dtype-complex.h5", variable, &[100], [Complex32::new(re, im)]);
    }
    assert!(
        open("matfile/sparse2.mat")
            .samples(&Selection::default())
            .unwrap_err()
            .to_string()
            .contains("sparse")
    );
}
