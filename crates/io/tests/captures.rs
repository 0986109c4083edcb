//! Captures as people keep them: SigMF in all its forms, named columns, and wideband arrays in any order.
//! `make_recordings.py` describes the recordings.

use std::path::{Path, PathBuf};

use qchest_core::{Complex32, Geometry, Samples};
use qchest_io::{ArrayFile, ArrayWriter, Framing, Result, SampleReader, Selection};

fn recording(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/recordings").join(name)
}

/// Those of the 12 samples of 4 antennas that `keep` accepts.
fn expected(keep: impl Fn(usize) -> bool) -> Vec<Complex32> {
    (0..48)
        .filter(|i| keep(i / 4))
        .map(|i| Complex32::new(i as f32 + 1.0, -((i / 4) as f32) - 0.5))
        .collect()
}

fn open(path: &Path, selection: &Selection) -> Result<SampleReader> {
    ArrayFile::open_with(path, selection)?.samples(selection)
}

fn refusal(result: Result<impl std::fmt::Debug>) -> String {
    result.unwrap_err().to_string()
}

const RECORDINGS: [&str; 4] =
    ["plain.sigmf-meta", "plain.sigmf-collection", "collection.sigmf", "headers.sigmf"];

#[test]
fn every_form_of_sigmf_gives_the_same_samples_in_any_stretch() {
    for name in RECORDINGS {
        let reader = open(&recording(name), &Selection::default()).unwrap();
        assert_eq!(
            reader.read_all().unwrap(),
            Samples::new(expected(|_| true), 4).unwrap(),
            "{name}"
        );
        assert_eq!(
            reader.read(5..9).unwrap().into_vec(),
            expected(|t| (5..9).contains(&t)),
            "{name}"
        );
        let symbols = open(&recording(name), &Selection::default().wideband(Some(3))).unwrap();
        assert_eq!((symbols.count(), symbols.width()), (4, 12));
    }
    assert!(
        refusal(open(&recording("headers.sigmf"), &Selection::default().raw("cf32_le")))
            .contains("archive")
    );
}

#[test]
fn slots_lose_their_prefixes() {
    let mut framing = Framing::new(3);
    (framing.prefixes, framing.first_sample) = (vec![2, 1], 1);
    let framed = |size: usize| Selection::default().wideband(Some(size)).framing(framing.clone());
    for name in RECORDINGS {
        let reader = open(&recording(name), &framed(2)).unwrap();
        assert_eq!(
            reader.read_all().unwrap().into_vec(),
            expected(|t| [3, 4, 6, 7, 9, 10].contains(&t))
        );
        assert!(reader.assumptions().iter().any(|note| note.contains("last 1 sample")));
        assert!(refusal(open(&recording(name), &framed(3))).contains("no whole slot"));
    }
}

#[test]
fn columns_go_by_their_numbers_and_need_their_partners() {
    let read = |text: &str| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        let reader = open(file.path(), &Selection::default().sample_axis(0))?;
        Ok(Vec::from_iter(reader.read(0..1)?.as_slice().iter().map(|x| (x.re, x.im))))
    };
    let rows = "0.5,1.5,2.5,3.5,4.5,5.5\n".repeat(4);
    let in_order = [(3.5, 0.5), (5.5, 2.5), (4.5, 1.5)];
    for header in [
        "im1,im10,im2,re1,re10,re2",
        "Q_1,Q_10,Q_2,I_1,I_10,I_2\nV,V,V,mV,mV,mV",
        "run 3\nim-1,im-10,im-2,re-1,re-10,re-2\n-,-,-,-,-,-",
    ] {
        assert_eq!(read(&format!("{header}\n{rows}")).unwrap(), in_order, "{header}");
    }
    // Frequencies are no counts.
    let signed = read(&format!("im_-2,im_-1,im_1,re_-2,re_-1,re_1\n{rows}")).unwrap();
    assert_eq!(signed, [(3.5, 0.5), (4.5, 1.5), (5.5, 2.5)]);
    assert!(refusal(read(&format!("re0,im0,re1,im1,snr,re2\n{rows}"))).contains("`re2`"));
    assert!(refusal(read(&format!("re0,im0,re1,im1,im2,time\n{rows}"))).contains("`im2`"));
}

#[test]
fn wideband_axes_are_named_or_asked_about() {
    let folder = tempfile::tempdir().unwrap();
    // The numbers of samples, subcarriers and antennas, and whether a note says how they were read.
    let read = |shape: &[usize], selection: Selection| {
        let (path, width) = (folder.path().join("h.npy"), shape[1..].iter().product());
        let mut writer = ArrayWriter::with_shape(&path, "h", shape, true)?;
        writer.write(&Samples::new(vec![Complex32::I; shape[0] * width], width).unwrap())?;
        writer.finish()?;
        let reader = open(&path, &selection)?;
        let subcarriers = reader.subcarriers().unwrap();
        Ok((
            [reader.count(), subcarriers, reader.width() / subcarriers],
            !reader.assumptions().is_empty(),
        ))
    };
    let (open, four) = (|| Selection::default().wideband(None), Geometry::linear(4).unwrap());
    assert_eq!(read(&[30, 24, 4], open()).unwrap(), ([30, 24, 4], false));
    assert_eq!(read(&[30, 16, 32], open()).unwrap(), ([30, 16, 32], true));
    assert_eq!(read(&[30, 24], open()).unwrap(), ([30, 24, 1], true));
    assert_eq!(read(&[24, 30], open().subcarrier_axis(0)).unwrap(), ([30, 24, 1], true));
    assert_eq!(read(&[4, 24], open().array(four)).unwrap(), ([1, 24, 4], true));
    for (shape, axes) in [
        (&[30, 4, 24][..], [2, 1]),
        (&[30, 1, 4, 24], [3, 2]),
        (&[24, 4, 30], [0, 1]),
        (&[24, 15, 4, 2], [0, 2]),
        (&[2, 4, 15, 24], [3, 1]),
    ] {
        assert!(refusal(read(shape, open())).contains("subcarrier_axis=I"), "{shape:?}");
        assert_eq!(
            read(shape, open().subcarrier_axis(axes[0]).antenna_axis(axes[1])).unwrap().0,
            [30, 24, 4],
            "{shape:?}"
        );
    }
    assert_eq!(read(&[30, 4, 24], open().subcarrier_axis(2)).unwrap().0, [30, 24, 4]);
    assert!(refusal(read(&[24, 4, 30], open().subcarrier_axis(0))).contains("antenna_axis=I"));
}
