//! A worker's single estimate allocates nothing.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
};

mod common;

use common::{STRUCTURES, channels, receiver};
use qchest_core::{Complex32, Estimator, Seed};
use qchest_mixture::MixtureTrainer;
use qchest_quant::{EstimatorConfig, Method};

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

#[test]
fn single_estimates_equal_the_batch_and_allocate_nothing() {
    // The last is large enough for the screen and the subspaces.
    for (structure, array, components) in STRUCTURES
        .map(|structure| (structure, "16", 6))
        .into_iter()
        .chain([(STRUCTURES[0], "64", 48)])
    {
        let (train, test) = (channels(array, 300 * components, 0), channels(array, 40, 1));
        let mixture = MixtureTrainer::new(structure)
            .components(components)
            .max_iterations(3)
            .fit(&train)
            .unwrap()
            .mixture;
        for (method, pilots, snr_db) in [
            (Method::Bussgang, 1, 10.0),
            (Method::Bussgang, 1, -10.0),
            (Method::Bussgang, 2, 10.0),
            (Method::Ep, 1, 10.0),
        ] {
            let receiver = receiver("2", snr_db, pilots, mixture.power());
            let observations = receiver.observe(&test, Seed::new(2)).unwrap();
            let estimator =
                mixture.prepare(&receiver, EstimatorConfig::default().with_method(method)).unwrap();
            let batch = estimator.estimate(&observations).unwrap();
            let (mut worker, mut estimate, mut variance) =
                (estimator.worker(), vec![Complex32::ZERO; test.width()], [0.0]);
            let before = ALLOCATIONS.get();
            assert!(before > 0);
            for (observation, expected) in observations.rows().zip(batch.rows()) {
                worker.estimate_with_variance(observation, &mut estimate, &mut variance).unwrap();
                assert!(estimate.iter().zip(expected).all(|(a, b)| (a - b).norm() < 1e-3));
            }
            assert_eq!(ALLOCATIONS.get(), before, "{structure:?} {method:?}");
        }
    }
}
