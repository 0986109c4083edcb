//! The fast effort, as a radio uses it: one worker, whose slots differ in all but their shape.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
    f32::consts::TAU,
    ops::Range,
};

use qchest_core::{
    Seed,
    internal::{narrow, random},
};
use qchest_slot::{
    Complex32, Domain, Effort, Modulation, Outputs, PilotGrid, SlotConfig, SlotReceiver,
};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: every call goes to the system's allocator unchanged. The counter has a constant start
// and no destructor, so using it does not allocate.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller upholds this method's contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the pointer came from `alloc` above, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

const SYMBOLS: usize = 14;
const SUBCARRIERS: usize = 25 * 12;
const ANTENNAS: usize = 4;
const NOISE: f32 = 1e-3;

/// What may be amiss with a slot.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    Interferer,
    Spur,
    GainStep,
    Offset,
}

#[derive(Clone, Debug)]
struct Case {
    bands: Vec<Range<usize>>,
    pilot_symbols: &'static [usize],
    has_cover_code: bool,
    modulation: Modulation,
    fault: Fault,
}

impl Case {
    /// Its grid, its slot, and each bit's sign, or zero where there is none.
    fn send(&self, seed: u64) -> (PilotGrid, Vec<Complex32>, Vec<f32>) {
        let (mut rng, bits) = (random::rng(Seed::new(seed)), self.modulation.bits());
        let mut draw = || narrow(random::complex_normal(&mut rng));
        let mut slot =
            Vec::from_iter((0..SYMBOLS * SUBCARRIERS * ANTENNAS).map(|_| NOISE.sqrt() * draw()));
        let (mut pilots, mut data, mut signs) = (Vec::new(), Vec::new(), Vec::new());
        for (user, band) in self.bands.iter().enumerate() {
            let paths =
                [0.0, 0.004, 0.011].map(|delay| (delay, [(); ANTENNAS].map(|()| 0.6 * draw())));
            let (comb, code) =
                if self.has_cover_code { (user / 2, user % 2) } else { (user % 2, user / 2) };
            for (s, f) in (0..SYMBOLS).flat_map(|s| (0..SUBCARRIERS).map(move |f| (s, f))) {
                let (is_data, label) = (
                    band.contains(&f) && !self.pilot_symbols.contains(&s),
                    draw().re.to_bits() as usize,
                );
                let is_pilot = band.contains(&f) && !is_data && f % 2 == comb;
                let pilot = Complex32::cis((f * f + s) as f32)
                    * (1.0 - 2.0 * (code * (f / 2) % 2) as f32)
                    * f32::from(is_pilot);
                let gain = match self.fault {
                    Fault::GainStep if s > 11 => 0.6.into(),
                    Fault::Offset => Complex32::cis(TAU * 0.07 * s as f32),
                    _ => Complex32::ONE,
                };
                let sent =
                    gain * (pilot + self.modulation.symbol_at(label, f) * f32::from(is_data));
                for (delay, gains) in paths {
                    let row = &mut slot[(s * SUBCARRIERS + f) * ANTENNAS..];
                    row.iter_mut().zip(gains).for_each(|(y, h)| {
                        *y += sent * h * Complex32::cis(-TAU * delay * f as f32)
                    });
                }
                pilots.push(pilot);
                data.push(f32::from(is_data));
                signs.extend(
                    (0..bits)
                        .rev()
                        .map(|bit| (2.0 * (label >> bit & 1) as f32 - 1.0) * f32::from(is_data)),
                );
            }
        }
        for (at, row) in slot.chunks_mut(ANTENNAS).enumerate() {
            let other = draw();
            match self.fault {
                Fault::Interferer => row
                    .iter_mut()
                    .enumerate()
                    .for_each(|(n, y)| *y += other * Complex32::cis(n as f32)),
                Fault::Spur if at % SUBCARRIERS == 100 => {
                    row.iter_mut().for_each(|y| *y += 3.0 * draw())
                }
                _ => {}
            }
        }
        let grid = PilotGrid::new([self.bands.len(), SYMBOLS, SUBCARRIERS], pilots).unwrap();
        (grid.with_data(data).unwrap(), slot, signs)
    }
}

fn receiver(domain: Domain) -> SlotReceiver {
    let mut config = SlotConfig::default();
    (config.effort, config.domain) = (Effort::Fast, domain);
    SlotReceiver::new(config).unwrap()
}

/// In bits per bit.
fn information(llrs: &[f32], signs: &[f32]) -> f32 {
    let losses = Vec::from_iter(
        llrs.iter()
            .zip(signs)
            .filter(|(_, sign)| **sign != 0.0)
            .map(|(llr, sign)| (-llr * sign).exp().ln_1p()),
    );
    1.0 - losses.iter().sum::<f32>() / losses.len() as f32 / std::f32::consts::LN_2
}

#[test]
fn a_warm_worker_allocates_nothing_and_its_past_changes_no_result() {
    for users in [2, 3] {
        let usual = Case {
            bands: vec![0..48; users],
            pilot_symbols: &[2, 11],
            has_cover_code: false,
            modulation: Modulation::Qpsk,
            fault: Fault::None,
        };
        let wide = Case {
            bands: vec![0..SUBCARRIERS; users],
            modulation: Modulation::Qam16,
            ..usual.clone()
        };
        let mut cases =
            vec![usual.clone(), wide.clone(), Case { has_cover_code: true, ..wide.clone() }];
        cases.extend(
            [Fault::Interferer, Fault::Spur, Fault::GainStep, Fault::Offset]
                .map(|fault| Case { fault, ..wide.clone() }),
        );
        let bands = [12..204, 96..300, 0..12][..users].to_vec();
        cases.push(Case { bands: bands.clone(), modulation: Modulation::Qam64, ..usual.clone() });
        cases.push(Case { bands, has_cover_code: true, ..usual });
        cases.push(Case { pilot_symbols: &[3], ..wide });

        let receiver = receiver(Domain::Frequency);
        let mut worker = receiver.worker();
        let size = users * SYMBOLS * SUBCARRIERS;
        for (index, case) in cases.iter().enumerate() {
            let (grid, slot, signs) = case.send(index as u64);
            let (mut channels, mut variances, mut llrs) =
                (vec![Complex32::ONE; size * ANTENNAS], vec![0.0; size], vec![1.0; signs.len()]);
            let told = worker.per_slot();
            told.modulations = vec![case.modulation];
            (told.noise_variances, told.dopplers) =
                if index == 2 { (vec![NOISE], vec![0.0]) } else { Default::default() };
            let told = told.clone();

            let before = ALLOCATIONS.get();
            let outputs = Outputs::default()
                .with_channels(&mut channels, &mut variances)
                .with_llrs(&mut llrs);
            let survey = worker.receive_into(&slot, &grid, &[], outputs).unwrap();
            assert!(index == 0 || ALLOCATIONS.get() == before, "{case:?}");
            // Three users and an interferer leave no antenna spare.
            let least = if users == 3 && case.fault == Fault::Interferer { 0.9 } else { 0.97 };
            assert!(survey.users.iter().all(|user| user.active), "{case:?}");
            assert!(information(&llrs, &signs) > least, "{case:?}");

            let (mut fresh, mut alone) = (receiver.worker(), vec![f32::NAN; llrs.len()]);
            *fresh.per_slot() = told;
            assert_eq!(
                fresh
                    .receive_into(&slot, &grid, &[], Outputs::default().with_llrs(&mut alone))
                    .unwrap(),
                survey
            );
            assert!(alone == llrs, "{case:?}");
            // Its memory must not come back.
            std::mem::forget(fresh);
        }
    }
}

#[test]
fn samples_in_time_and_users_who_are_not_scheduled_allocate_nothing_the_second_time() {
    let case = Case {
        bands: vec![0..120, 0..0, 60..300],
        pilot_symbols: &[2, 11],
        has_cover_code: false,
        modulation: Modulation::Qam16,
        fault: Fault::None,
    };
    let receiver = receiver(Domain::Time);
    let mut worker = receiver.worker();
    worker.per_slot().modulations.push(case.modulation);
    for seed in 0..3 {
        let (grid, mut slot, signs) = case.send(seed);
        slot.chunks_mut(SUBCARRIERS * ANTENNAS)
            .for_each(|symbol| qchest_wideband::Transform::new(SUBCARRIERS).to_time(symbol));
        let mut llrs = vec![0.0; signs.len()];
        let before = ALLOCATIONS.get();
        let survey = worker
            .receive_into(&slot, &grid, &[], Outputs::default().with_llrs(&mut llrs))
            .unwrap();
        assert!(seed == 0 || ALLOCATIONS.get() == before);
        assert!(
            survey.users.iter().map(|user| user.active).eq([true, false, true])
                && information(&llrs, &signs) > 0.99
        );
    }
}

#[test]
fn waveforms_allocate_nothing_once_each_has_been_seen() {
    let receiver = receiver(Domain::Frequency);
    let (mut worker, size) = (receiver.worker(), 2 * SYMBOLS * SUBCARRIERS);
    let (mut symbols, mut sinr) = (vec![Complex32::ZERO; size], vec![0.0; size]);
    for (index, (width, modulation)) in
        [(48, Modulation::HalfPiBpsk), (120, Modulation::Psk8), (300, Modulation::Qam1024)]
            .into_iter()
            .enumerate()
    {
        let case = Case {
            bands: vec![0..width; 2],
            pilot_symbols: &[2, 11],
            has_cover_code: false,
            modulation,
            fault: Fault::None,
        };
        let ((grid, slot, signs), told) = (case.send(0), worker.per_slot());
        (told.modulations, told.spread, told.symbol_phases) =
            (vec![modulation], vec![true, false], vec![0.1; SYMBOLS]);
        let mut llrs = vec![0.0; signs.len()];
        let before = ALLOCATIONS.get();
        let outputs = Outputs::default().with_llrs(&mut llrs).with_symbols(&mut symbols, &mut sinr);
        assert!(worker.receive_into(&slot, &grid, &[], outputs).unwrap().users[1].mean_sinr > 0.0);
        assert!(index == 0 || ALLOCATIONS.get() == before, "{case:?}");
    }
}
