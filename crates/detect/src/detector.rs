//! Soft bits under channels that the caller knows.

use qchest_core::{
    Complex32, Error, Result,
    internal::{LANES, check},
    limits::{MAX_ANTENNAS, MAX_USERS},
};

use crate::{
    Modulation,
    constellation::Constellation,
    lanes::{Pairs, Reals},
    tile::{ROUNDS, Sender, Tile, User, load_priors, write_llrs},
};

/// Detects U users who send on the same E elements: y = Σᵤ hᵤ·xᵤ + noise, at N antennas.
///
/// A lone user's LLRs are exact, and several are told apart by expectation propagation. The channels and the noise are taken as given.
///
/// ```
/// use qchest_core::Complex32;
/// use qchest_detect::{Detector, Modulation};
///
/// // One user sends the bits 1, 0 to two antennas.
/// let channels = [Complex32::ONE, Complex32::I];
/// let observed = channels.map(|h| h * Modulation::Qpsk.symbol(0b10));
/// let mut llrs = [0.0; 2];
/// Detector::new(&[Modulation::Qpsk], 2)?.detect(&observed, &channels, &[1.0], &[], &mut llrs)?;
/// assert!((llrs[0] - 4.0).abs() < 1e-3 && (llrs[1] + 4.0).abs() < 1e-3);
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Clone)]
pub struct Detector {
    users: Vec<User>,
    antennas: usize,
    tile: Tile,
}

impl Detector {
    /// For users with these modulations, and so many antennas.
    pub fn new(modulations: &[Modulation], antennas: usize) -> Result<Self> {
        check::count("number of users", modulations.len(), MAX_USERS)?;
        check::count("number of antennas", antennas, MAX_ANTENNAS)?;
        let users = modulations
            .iter()
            .map(|&own| User { constellation: Constellation::new(own), trust: 1.0 });
        let mut tile = Tile::default();
        let sender = |user: usize| Sender {
            user,
            has_data: true,
            channel: vec![Pairs::default(); antennas],
            ..Sender::default()
        };
        tile.senders = (0..modulations.len()).map(sender).collect();
        (tile.observed, tile.disturbance) =
            (vec![Pairs::default(); antennas], vec![Reals::default(); antennas]);
        Ok(Self { users: users.collect(), antennas, tile })
    }

    /// The most bits in any user's symbol, B.
    pub fn bits_per_symbol(&self) -> usize {
        self.users.iter().map(|user| user.constellation.bits()).max().unwrap_or(0)
    }

    /// Writes the (U, E, B) log P(1)/P(0), each without its own prior and within ±20. Entries that hold no bit are zero.
    ///
    /// `observed` is (E, N), and `channels` (U, E, N). `noises` has one variance for all elements or one for each, to which a
    /// channel's error variance should be added. `priors` is like the LLRs, or empty.
    pub fn detect(
        &mut self,
        observed: &[Complex32],
        channels: &[Complex32],
        noises: &[f32],
        priors: &[f32],
        llrs: &mut [f32],
    ) -> Result<()> {
        let (antennas, bits, elements) =
            (self.antennas, self.bits_per_symbol(), observed.len() / self.antennas);
        check::length(
            "the length of the observations (elements × antennas)",
            elements * antennas,
            observed.len(),
        )?;
        check::length(
            "the length of the channels (users × the observations')",
            self.users.len() * observed.len(),
            channels.len(),
        )?;
        check::length(
            "the length of the LLRs (users × elements × bits)",
            self.users.len() * elements * bits,
            llrs.len(),
        )?;
        if noises.len() != 1 {
            check::length(
                "the number of noise variances (one, or one for each element)",
                elements,
                noises.len(),
            )?;
        }
        if !priors.is_empty() {
            check::length("the number of priors (as the LLRs)", llrs.len(), priors.len())?;
        }
        [observed, channels]
            .into_iter()
            .try_for_each(|values| check::rows(values, antennas).map(drop))?;
        noises.iter().try_for_each(|&noise| check::positive("noise variance", noise.into()))?;
        if priors.iter().any(|prior| prior.is_nan()) {
            return Err(Error::invalid(
                "priors",
                "there is a NaN; give zero for a bit of which nothing is known",
            ));
        }

        llrs.fill(0.0);
        let tile = &mut self.tile;
        for first in (0..elements).step_by(LANES) {
            // Each element is scaled to noise of variance one, so any unit serves.
            let count = LANES.min(elements - first);
            let load = |values: &[Complex32], rooms: &mut [Pairs]| {
                rooms.fill(Pairs::default());
                for (lane, row) in
                    values[first * antennas..].chunks_exact(antennas).take(count).enumerate()
                {
                    let deviation = noises[(first + lane) % noises.len()].sqrt();
                    rooms
                        .iter_mut()
                        .zip(row)
                        .for_each(|(room, value)| room.set(lane, value / deviation));
                }
            };
            load(observed, &mut tile.observed);
            for (sender, user) in tile.senders.iter_mut().zip(&self.users) {
                load(&channels[sender.user * observed.len()..], &mut sender.channel);
                sender.is_data = Reals::of(&[1.0; LANES][..count]);
                let own = priors.get((sender.user * elements + first) * bits..).unwrap_or_default();
                load_priors(&user.constellation, (own, bits), &sender.is_data, &mut sender.priors);
            }
            tile.start(&self.users, None, 1.0);
            tile.iterate(&self.users, ROUNDS, false);
            for (sender, user) in tile.senders.iter().zip(&self.users) {
                let found = user.constellation.llrs(&sender.evidence, &sender.priors);
                write_llrs(
                    &found,
                    &sender.is_data,
                    (&mut llrs[(sender.user * elements + first) * bits..], bits),
                );
            }
        }
        if llrs.iter().any(|llr| llr.is_nan()) { Err(check::overflow()) } else { Ok(()) }
    }
}

impl std::fmt::Debug for Detector {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Detector")
            .field("users", &self.users.len())
            .field("antennas", &self.antennas)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lone_users_llrs_are_those_of_all_symbols_counted_out() {
        const ELEMENTS: usize = 21;
        let channels =
            Vec::from_iter((0..2 * ELEMENTS).map(|at| 1e-3 * Complex32::cis(0.7 * at as f32)));
        let observed =
            Vec::from_iter((0..2 * ELEMENTS).map(|at| 1e-3 * Complex32::cis((at * at) as f32)));
        let noises = Vec::from_iter((0..ELEMENTS).map(|at| 1e-6 * (1 + at % 3) as f32));
        let mut llrs = [0.0; 4 * ELEMENTS];
        Detector::new(&[Modulation::Qam16], 2)
            .unwrap()
            .detect(&observed, &channels, &noises, &[], &mut llrs)
            .unwrap();
        for (at, llr) in llrs.iter().enumerate() {
            let (element, mut sums) = (at / 4, [0.0; 2]);
            for label in 0..16 {
                let gap = |n: usize| {
                    (observed[n] - channels[n] * Modulation::Qam16.symbol(label)).norm_sqr()
                };
                sums[usize::from(label >> (3 - at % 4) & 1 == 1)] +=
                    (-(gap(2 * element) + gap(2 * element + 1)) / noises[element]).exp();
            }
            assert!((llr - f32::ln(sums[1] / sums[0])).abs() < 1e-2, "bit {at}");
        }
    }

    #[test]
    fn two_users_are_told_apart_and_bad_input_is_refused() {
        let mut detector = Detector::new(&[Modulation::Qpsk; 2], 2).unwrap();
        let channels = [Complex32::ONE, Complex32::I, Complex32::ONE, Complex32::ONE];
        let sent = [0b10, 0b01].map(|label| Modulation::Qpsk.symbol(label));
        let observed = [0, 1].map(|n| channels[n] * sent[0] + channels[2 + n] * sent[1]);
        let mut llrs = [0.0; 4];
        detector.detect(&observed, &channels, &[0.01], &[], &mut llrs).unwrap();
        assert_eq!(llrs.map(|llr| llr > 0.0), [true, false, false, true]);

        assert!(detector.detect(&observed, &channels[1..], &[0.01], &[], &mut llrs).is_err());
        assert!(detector.detect(&observed, &channels, &[0.0], &[], &mut llrs).is_err());
        assert!(detector.detect(&observed, &channels, &[0.01], &[f32::NAN; 4], &mut llrs).is_err());
        assert!(
            detector
                .detect(&[Complex32::from(f32::NAN); 2], &channels, &[0.01], &[], &mut llrs)
                .is_err()
        );
    }
}
