//! `receive`, from files to files.

mod common;

use common::Folder;
use qchest::{
    io::{ArrayWriter, read_array},
    prelude::*,
};

const SLOTS: usize = 40;
const SHAPE: [usize; 5] = [SLOTS, 1, 14, 72, 4];

fn write(folder: &Folder, name: &str, shape: &[usize], values: Vec<Complex32>) {
    let mut writer = ArrayWriter::with_shape(folder.path(name), "x", shape, true).unwrap();
    writer.write(&Samples::new(values, shape[1..].iter().product()).unwrap()).unwrap();
    writer.finish().unwrap();
}

fn read(folder: &Folder, name: &str) -> (Vec<usize>, Vec<Complex32>) {
    read_array(folder.path(name), 5).unwrap()
}

/// Channels with timing and frequency offsets, and their slots at 20 dB. Each slot has pilots of its own.
fn slots(folder: &Folder) -> [Vec<Complex32>; 3] {
    folder.run(&format!(
        "generate --channel uma-los --array 2x2 --subcarriers 72 --spacing 15e3 --doppler 0 --timing 3 --frequency-offset 200 \
         --samples {SLOTS} --out h.npy"
    ));
    let channels = folder.samples("h.npy").into_vec();
    let phase = |at: usize, purpose: u64| {
        Complex32::cis(Seed::new(purpose).child(at as u64).value() as u16 as f32)
    };
    let pilots: Vec<_> = (0..SLOTS * 14 * 72)
        .map(|at| phase(at, 0) * f32::from(at / 72 % 14 % 9 == 2 && at % 2 == 0))
        .collect();
    let slots = channels
        .iter()
        .enumerate()
        .map(|(at, h)| h * pilots[at / 4] + 0.1 * phase(at, 1))
        .collect();
    [channels, pilots, slots]
}

#[test]
fn from_slots_to_channels() {
    let folder = Folder::new();
    let [channels, pilots, slots] = slots(&folder);
    write(&folder, "y.mat", &[SLOTS, 14, 72, 4], slots.clone());
    write(&folder, "x.mat", &SHAPE[..4], pilots.clone());
    let said = folder.run(
        "receive --slots y.mat --pilots x.mat --array 2x2 --spacing 15e3 --out e.npy --variance-out v.npy --noise-out n.npy \
         --survey-out s.npy --plot",
    );
    assert!(!said.contains("warning") && said.contains("(Hz)"), "{said}");
    let [estimates, variances, noises, surveys] =
        ["e.npy", "v.npy", "n.npy", "s.npy"].map(|name| read(&folder, name));
    assert_eq!(
        [&estimates.0[..], &variances.0, &noises.0, &surveys.0],
        [&SHAPE[..], &SHAPE[..4], &[SLOTS, 4], &[SLOTS, 1, 7]]
    );
    let mean_db =
        |values: Vec<f32>| 10.0 * (values.iter().sum::<f32>() / values.len() as f32).log10();
    let error =
        mean_db(estimates.1.iter().zip(&channels).map(|(a, b)| (a - b).norm_sqr()).collect());
    let [variance, noise] =
        [variances.1, noises.1].map(|values| mean_db(values.iter().map(|x| x.re).collect()));
    assert!(
        error < -31.0 && (variance - error).abs() < 2.0 && (noise + 20.0).abs() < 0.5,
        "{error}, {variance}, {noise}"
    );
    let fastest =
        surveys.1[4..].iter().step_by(7).map(|offset| offset.re.abs()).fold(0.0, f32::max);
    assert!((170.0..215.0).contains(&fastest), "{fastest}");
    assert!(
        std::fs::read_to_string(folder.path("survey.svg"))
            .unwrap()
            .contains("Noise and interference")
    );

    // The library gives the same, a slot at a time.
    let mut config = SlotConfig::default();
    config.array = Some("2x2".parse().unwrap());
    let (receiver, size) = (SlotReceiver::new(config).unwrap(), 14 * 72);
    let (mut own, mut spreads) = (vec![Complex32::ZERO; 4 * size], vec![0.0; size]);
    let grid = PilotGrid::new([1, 14, 72], pilots[7 * size..][..size].into()).unwrap();
    receiver
        .worker()
        .receive(&slots[28 * size..][..4 * size], &grid, &mut own, &mut spreads)
        .unwrap();
    assert_eq!(own, estimates.1[28 * size..][..4 * size]);
}

#[test]
fn faults_are_named_with_their_slot() {
    let folder = Folder::new();
    let [_, mut pilots, mut slots] = slots(&folder);
    write(&folder, "y.npy", &[SLOTS, 14, 72, 4], slots.clone());
    write(&folder, "first.npy", &SHAPE[1..4], pilots[..14 * 72].into());
    write(&folder, "few.npy", &[3, 1, 14, 72], pilots[..3 * 14 * 72].into());
    pilots[5 * 14 * 72..][..14 * 72].fill(Complex32::ZERO);
    write(&folder, "empty.npy", &SHAPE[..4], pilots);
    let said = folder.run("receive --slots y.npy --pilots empty.npy");
    assert!(said.contains("1 of 40 slot(s) do not fit, from slot 5"), "{said}");

    let said = folder.run("receive --slots y.npy --pilots first.npy");
    assert!(
        said.matches("warning").count() == 1
            && said.contains("39 of 40 slot(s) do not fit, from slot 1"),
        "{said}"
    );
    // No writer takes a NaN, so it goes in by hand.
    slots[9 * 14 * 72 * 4].re = 12345.0;
    write(&folder, "nan.npy", &[SLOTS, 14, 72, 4], slots);
    let mut bytes = std::fs::read(folder.path("nan.npy")).unwrap();
    let at = bytes.windows(4).position(|value| value == 12345f32.to_le_bytes()).unwrap();
    bytes[at..at + 4].copy_from_slice(&f32::NAN.to_le_bytes());
    std::fs::write(folder.path("nan.npy"), bytes).unwrap();
    for (status, options, cause) in [
        (1, "--slots nan.npy --pilots first.npy", "slot 9 "),
        (1, "--slots y.npy --pilots few.npy", "slots that have pilots"),
        (1, "--slots y.npy --pilots first.npy --bits 2", "levels"),
        (2, "--slots y.npy --pilots first.npy --doppler 100", "--spacing"),
        (2, "--slots y.npy --pilots first.npy --variance-out y.npy", "both read and written"),
    ] {
        let said = folder.ends(status, &format!("receive {options} --out no.npy"));
        assert!(said.contains(cause) && !folder.path("no.npy").exists(), "{said}");
    }
}

#[test]
fn a_recording_is_cut_into_slots() {
    let folder = Folder::new();
    let [channels, pilots, slots] = slots(&folder);
    write(&folder, "x.npy", &SHAPE[..4], pilots);
    // One recording for each antenna, of an FFT of 96 with prefixes of 9 and 7, after 5 samples of silence.
    std::fs::create_dir(folder.path("air")).unwrap();
    for n in 0..4 {
        let mut samples = vec![Complex32::ZERO; 5];
        for (s, symbol) in slots.chunks_exact(72 * 4).enumerate() {
            let turn = |f: i32, t: i32| {
                Complex32::cis(std::f32::consts::TAU * ((f - 36) * t % 96) as f32 / 96.0)
            };
            let at = |t: i32| {
                (0..72).map(|f| symbol[4 * f as usize + n] * turn(f, t)).sum::<Complex32>()
                    / 96f32.sqrt()
            };
            samples.extend((if s % 14 == 0 { -9 } else { -7 }..96).map(at));
        }
        let bytes: Vec<u8> =
            samples.iter().flat_map(|x| [x.re, x.im]).flat_map(f32::to_le_bytes).collect();
        std::fs::write(folder.path(&format!("air/{n}.bin")), bytes).unwrap();
        let meta =
            format!(r#"{{"global": {{"core:datatype": "cf32_le", "core:dataset": "{n}.bin"}}}}"#);
        std::fs::write(folder.path(&format!("air/{n}.sigmf-meta")), meta).unwrap();
    }
    let streams = r#"{"collection": {"core:streams": [{"name": "0"}, {"name": "1"}, {"name": "2"}, {"name": "3"}]}}"#;
    std::fs::write(folder.path("air/all.sigmf-collection"), streams).unwrap();

    let framing = "--fft-size 96 --prefix 9,7 --first-sample 5";
    folder.run(&format!("receive --slots air --pilots x.npy {framing} --array 2x2 --out e.npy"));
    let (shape, estimates) = read(&folder, "e.npy");
    let nmse = Nmse::new(&Samples::new(channels, 4).unwrap(), &Samples::new(estimates, 4).unwrap())
        .unwrap()
        .db;
    assert!(shape == SHAPE && nmse < -26.0, "{nmse}");
    let said = folder.run(&format!("train --model wideband --observations air --pilot-grid x.npy {framing} --epochs 1 --out m.qch"));
    assert!(said.contains("built-in model"), "{said}");
    folder.run(&format!("receive --slots air --pilots x.npy {framing} --model m.qch"));
    assert!(
        folder
            .ends(2, "receive --slots air --pilots x.npy --fft-size 64")
            .contains("72 subcarriers")
    );
}

#[test]
fn from_slots_to_soft_bits() {
    let folder = Folder::new();
    let [channels, pilots, mut slots] = slots(&folder);
    let label = |at: usize| Seed::new(5).child(at as u64).value() as u8;
    let is_data = |at: usize| at / 72 % 14 % 9 != 2;
    for (at, (y, h)) in slots.iter_mut().zip(channels).enumerate().filter(|(at, _)| is_data(at / 4))
    {
        *y += h * Modulation::Qam16.symbol(label(at / 4));
    }
    write(&folder, "y.npy", &[SLOTS, 14, 72, 4], slots.clone());
    write(&folder, "x.npy", &SHAPE[..4], pilots.clone());
    let mask: Vec<f32> = (0..14 * 72).map(|at| f32::from(is_data(at))).collect();
    write(&folder, "mask.npy", &[14, 72], mask.iter().map(|&is| is.into()).collect());
    let command = "receive --slots y.npy --pilots x.npy --data mask.npy --modulation qam16";
    folder.run(&format!("{command} --llr-out first.mat"));
    folder.run(&format!("{command} --priors first.mat --llr-out second.npy"));
    let [(shape, first), (_, second)] = ["first.mat", "second.npy"].map(|name| read(&folder, name));
    assert_eq!(shape, [SLOTS, 1, 14, 72, 4]);
    let is_wrong = |(at, llr): &(usize, &Complex32)| match is_data(at / 4) {
        true => (llr.re > 0.0) != (label(at / 4) >> (3 - at % 4) & 1 == 1),
        false => llr.re != 0.0,
    };
    assert!(first.iter().enumerate().filter(is_wrong).count() < first.len() / 500);

    // A worker gives the same for the last slot.
    let mut config = SlotConfig::default();
    config.modulations = vec![Modulation::Qam16];
    let last = |values: &[Complex32]| values[values.len() - values.len() / SLOTS..].to_vec();
    let real = |values: &[Complex32]| Vec::from_iter(last(values).iter().map(|x| x.re));
    let grid = PilotGrid::new([1, 14, 72], last(&pilots)).unwrap().with_data(mask).unwrap();
    let (mut h, mut variances, mut llrs) = (last(&slots), vec![0.0; 14 * 72], real(&first));
    let receiver = SlotReceiver::new(config).unwrap();
    receiver
        .worker()
        .detect(&last(&slots), &grid, &real(&first), &mut h, &mut variances, &mut llrs)
        .unwrap();
    assert_eq!(llrs, real(&second));

    assert!(folder.ends(2, &format!("{command} --priors x.npy")).contains("[40, 1, 14, 72, 4]"));
    assert!(
        folder
            .ends(1, "receive --slots y.npy --pilots x.npy --data mask.npy --modulation qpsk,qpsk")
            .contains("modulations")
    );
}

#[test]
fn a_slot_with_a_nan_keeps_its_place_and_is_not_spliced() {
    let folder = Folder::new();
    let [_, pilots, slots] = slots(&folder);
    write(&folder, "x.npy", &SHAPE[..4], pilots);
    write(&folder, "y.npy", &[SLOTS, 14, 72, 4], slots);
    let (mut bytes, size) = (std::fs::read(folder.path("y.npy")).unwrap(), 14 * 72 * 4);
    // Fourteen symbols that were left out would make one whole slot.
    for t in 20..34 {
        let at = bytes.len() - 8 * size * (SLOTS - t) + 8 * 5 * 72 * 4;
        bytes[at..at + 4].copy_from_slice(&f32::NAN.to_le_bytes());
    }
    std::fs::write(folder.path("nan.npy"), bytes).unwrap();
    folder.run("receive --slots y.npy --pilots x.npy --effort fast --out whole.npy");
    for flag in ["--skip-nan", "--on-bad-slot skip"] {
        let said = folder.run(&format!("receive --slots nan.npy --pilots x.npy --effort fast --out e.npy --variance-out v.npy {flag}"));
        assert!(said.contains("14 of 40 slot(s)") && said.contains("skipped"), "{said}");
        let [(_, whole), (_, found)] = ["whole.npy", "e.npy"].map(|name| read(&folder, name));
        for (t, (whole, found)) in whole.chunks(size).zip(found.chunks(size)).enumerate() {
            assert!(if (20..34).contains(&t) {
                found.iter().all(|h| *h == Complex32::ZERO)
            } else {
                found == whole
            });
        }
    }
}

#[test]
fn the_example_uplink_gives_symbols_and_takes_settings_for_each_slot() {
    let (folder, example) =
        (Folder::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/../../data/example"));
    for name in ["uplink.sigmf-meta", "uplink.sigmf-data", "uplink-pilots.npy", "uplink-data.npy"] {
        std::fs::copy(format!("{example}/{name}"), folder.path(name)).unwrap();
    }
    let receive = "receive --slots uplink.sigmf-meta --pilots uplink-pilots.npy --data uplink-data.npy --fft-size 128 --prefix 11,9 \
                   --first-sample 100 --carrier 3.51264e9";
    let said = folder.run(&format!("{receive} --modulation qam16 --spread --symbols-out x.npy --sinr-out s.npy --quality-out q.npy --llr-out l.npy --plot"));
    assert!(!said.contains("warning") && said.contains("antenna 0 has an image at -"), "{said}");
    assert!(std::fs::read_to_string(folder.path("survey.svg")).unwrap().contains("EVM"));
    let ((shape, symbols), (_, sinr)) = (read(&folder, "x.npy"), read(&folder, "s.npy"));
    let error = |x: &Complex32| {
        (0..16).map(|label| (x - Modulation::Qam16.symbol(label)).norm_sqr()).fold(9.0, f32::min)
    };
    let measured = symbols.iter().zip(&sinr).map(|(x, sinr)| error(x) * sinr.re).sum::<f32>()
        / (2.0 * 12.0 * 72.0);
    assert!(
        shape == [2, 1, 14, 72]
            && (measured - 1.0).abs() < 0.1
            && read(&folder, "q.npy").1[1].re < 0.1,
        "{measured}"
    );

    write(
        &folder,
        "points.npy",
        &[1, 16],
        (0..16).map(|label| Modulation::Qam16.symbol(label)).collect(),
    );
    std::fs::write(folder.path("each.txt"), "--modulation points.npy\n--spread 0\n").unwrap();
    let said = folder.run(&format!(
        "{receive} --modulation qam16 --spread --per-slot each.txt --llr-out each.npy"
    ));
    assert!(said.contains("1 of 2 slot(s) do not fit, from slot 1"), "{said}");
    let [(_, named), (_, own)] = ["l.npy", "each.npy"].map(|name| read(&folder, name));
    assert!(named.iter().zip(own).take(14 * 72 * 4).all(|(a, b)| (a - b).norm() < 0.5));
}
