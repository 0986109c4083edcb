//! The sizes of the study.

use qchest_core::Seed;

use crate::report::Table;

/// The sizes of the figure on OFDM.
#[derive(Debug)]
pub(crate) struct Sizes {
    pub(crate) subcarriers: usize,
    pub(crate) antennas: usize,
    pub(crate) train_samples: usize,
    pub(crate) test_samples: usize,
}

/// The sizes of the figures on what lies beyond one snapshot of pilots.
#[derive(Debug)]
pub(crate) struct ChapterSizes {
    pub(crate) antennas: usize,
    pub(crate) components: usize,
    /// Of test channels.
    pub(crate) rows: usize,
    pub(crate) snapshot_counts: &'static [usize],
    pub(crate) symbol_counts: &'static [usize],
    /// Those of a user with an array, whose station has the paper's.
    pub(crate) user_antennas: usize,
}

/// The sizes and the seed.
#[derive(Debug)]
pub struct Settings {
    pub(crate) seed: u64,
    pub(crate) train_samples: usize,
    pub(crate) test_samples: usize,
    pub(crate) antennas: usize,
    pub(crate) components: usize,
    /// Caps on training; none for the defaults.
    pub(crate) epochs: Option<usize>,
    pub(crate) max_iterations: Option<usize>,
    pub(crate) snrs: &'static [i32],
    pub(crate) antenna_counts: &'static [usize],
    pub(crate) pilot_counts: &'static [usize],
    pub(crate) component_counts: &'static [usize],
    pub(crate) sample_counts: &'static [usize],
    pub(crate) user_counts: &'static [usize],
    pub(crate) wideband: Sizes,
    pub(crate) chapters: ChapterSizes,
    pub(crate) recovery_trials: usize,
    pub(crate) recovery_samples: &'static [usize],
}

impl Settings {
    /// The paper's.
    pub fn full(seed: u64) -> Self {
        Self {
            seed,
            train_samples: 100_000,
            test_samples: 10_000,
            antennas: 64,
            components: 64,
            epochs: None,
            max_iterations: None,
            snrs: &[-10, -5, 0, 5, 10, 15, 20],
            antenna_counts: &[16, 32, 64, 96],
            pilot_counts: &[1, 2, 4, 8],
            component_counts: &[1, 2, 4, 8, 16, 32, 64, 128],
            sample_counts: &[100, 300, 1000, 3000, 10_000, 30_000, 100_000],
            user_counts: &[1, 2, 4, 8, 16, 32],
            wideband: Sizes {
                subcarriers: 64,
                antennas: 32,
                train_samples: 6000,
                test_samples: 300,
            },
            chapters: ChapterSizes {
                antennas: 32,
                components: 32,
                rows: 2000,
                snapshot_counts: &[1, 2, 4, 8, 16, 32],
                symbol_counts: &[4, 12, 32, 96, 256],
                user_antennas: 16,
            },
            recovery_trials: 100,
            recovery_samples: &[10, 100, 1000, 10_000, 100_000],
        }
    }

    /// Small ones, to see that it works.
    pub fn quick(seed: u64) -> Self {
        Self {
            seed,
            train_samples: 8000,
            test_samples: 500,
            antennas: 16,
            components: 16,
            epochs: Some(12),
            max_iterations: Some(15),
            snrs: &[-10, 0, 10, 20],
            antenna_counts: &[8, 16, 32],
            pilot_counts: &[1, 2, 4],
            component_counts: &[1, 4, 16],
            sample_counts: &[100, 1000, 8000],
            user_counts: &[1, 2, 4],
            wideband: Sizes { subcarriers: 16, antennas: 8, train_samples: 200, test_samples: 40 },
            chapters: ChapterSizes {
                antennas: 16,
                components: 8,
                rows: 100,
                snapshot_counts: &[1, 4],
                symbol_counts: &[4, 32],
                user_antennas: 2,
            },
            recovery_trials: 10,
            recovery_samples: &[10, 100, 1000, 10_000],
        }
    }

    pub(crate) fn seed(&self, purpose: &str) -> Seed {
        Seed::new(self.seed).named(purpose)
    }

    /// A name that differs whenever these do.
    pub(crate) fn fingerprint(&self) -> String {
        let hash = Seed::default().named(&format!("{self:?}")).value();
        format!("{}-{:08x}", env!("CARGO_PKG_VERSION"), hash as u32)
    }

    pub(crate) fn table(&self) -> Table {
        let capped = |cap: Option<usize>| {
            cap.map_or("the defaults of `train`".into(), |cap| format!("at most {cap}"))
        };
        let rows = [
            ("qchest", env!("CARGO_PKG_VERSION").into()),
            (
                "seed",
                format!(
                    "{}; training and test channels, noise and starts each have a stream of their own from it",
                    self.seed
                ),
            ),
            ("training samples", self.train_samples.to_string()),
            ("test channels", self.test_samples.to_string()),
            ("antennas", self.antennas.to_string()),
            ("components", self.components.to_string()),
            ("latent size", "a quarter of the antennas".into()),
            ("epochs", capped(self.epochs)),
            ("EM iterations", capped(self.max_iterations)),
            (
                "pilots and moments",
                "one pilot and exact moments, unless a figure says otherwise".into(),
            ),
            ("covariances in the recovery figure", self.recovery_trials.to_string()),
        ];
        let mut table = Table::new(["setting", "value"]);
        rows.iter()
            .for_each(|(setting, value): &(&str, String)| table.push([setting, value.as_str()]));
        table
    }
}
