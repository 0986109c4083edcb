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
    let (train, test) = (channels("16", 2000, 0), channels("16", 40, 1));
    for structure in STRUCTURES {
        let mixture = MixtureTrainer::new(structure)
            .components(6)
            .max_iterations(3)
            .fit(&train)
            .unwrap()
            .mixture;
        for (method, pilots) in [(Method::Bussgang, 1), (Method::Bussgang, 2), (Method::Ep, 1)] {
            let receiver = receiver("2", 10.0, pilots, mixture.power());
            let observations = receiver.observe(&test, Seed::new(2)).unwrap();
            let estimator =
                mixture.prepare(&receiver, EstimatorConfig::default().with_method(method)).unwrap();
            let batch = estimator.estimate(&observations).unwrap();
            let (mut worker, mut estimate, mut variance) =
                (estimator.worker(), [Complex32::ZERO; 16], [0.0]);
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
