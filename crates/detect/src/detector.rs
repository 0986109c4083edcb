//! Soft bits under channels that the caller knows.

use qchest_core::{
    Complex32, Result,
    internal::{LANES, check},
    limits::{MAX_ANTENNAS, MAX_USERS},
};

use crate::{
    Modulation,
    constellation::Constellation,
    lanes::{Pairs, Reals},
    llrs::{check_priors, load_priors, write_llrs},
    tile::{Tile, User},
};

/// Detects U users who send on the same E elements: y = Σᵤ hᵤ·xᵤ + noise, at N antennas.
///
/// The LLRs of one or two users are exact, and more are told apart by expectation propagation, as are two whose constellations are both large.
/// The channels and the noise are taken as given.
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
        Self::with_constellations(
            &Vec::from_iter(modulations.iter().map(|&own| own.into())),
            antennas,
        )
    }

    /// The same for any points.
    pub fn with_constellations(constellations: &[Constellation], antennas: usize) -> Result<Self> {
        check::count("number of users", constellations.len(), MAX_USERS)?;
        check::count("number of antennas", antennas, MAX_ANTENNAS)?;
        let (users, mut tile) = (constellations.iter().cloned().map(User::new), Tile::default());
        tile.reserve(constellations.len(), antennas);
        for (user, sender) in tile.senders.iter_mut().enumerate() {
            (sender.user, sender.has_data) = (user, true);
        }
        Ok(Self { users: users.collect(), antennas, tile })
    }

    /// The most bits in any user's symbol, B.
    pub fn bits_per_symbol(&self) -> usize {
        Constellation::most_bits(self.users.iter().map(|user| &user.constellation))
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
        check_priors(priors.iter().copied().enumerate(), |at| {
            format!("user {}, element {}", at / bits / elements, at / bits % elements)
        })?;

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
                let factors = user.constellation.factors();
                sender.channel.iter_mut().for_each(|h| *h = *h * factors);
                sender.is_data = Reals::of(&[1.0; LANES][..count]);
                let own = priors.get((sender.user * elements + first) * bits..).unwrap_or_default();
                load_priors(&user.constellation, (own, bits), &sender.is_data, &mut sender.priors);
            }
            tile.match_channels(1.0);
            tile.detect(&self.users);
            for sender in tile.senders.iter() {
                let rows = &mut llrs[(sender.user * elements + first) * bits..][..count * bits];
                let own = &sender.llrs[..self.users[sender.user].constellation.bits()];
                if !write_llrs(own, &sender.is_data, (rows, bits)) {
                    return Err(check::overflow());
                }
            }
        }
        Ok(())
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
    use qchest_core::{
        Seed,
        internal::{narrow, random},
    };

    use super::*;

    #[test]
    fn a_lone_users_llrs_are_those_of_all_symbols_counted_out() {
        const ELEMENTS: usize = 21;
        let channels =
            Vec::from_iter((0..2 * ELEMENTS).map(|at| 1e-3 * Complex32::cis(0.7 * at as f32)));
        let observed =
            Vec::from_iter((0..2 * ELEMENTS).map(|at| 1e-3 * Complex32::cis((at * at) as f32)));
        let noises = Vec::from_iter((0..ELEMENTS).map(|at| 1e-6 * (1 + at % 3) as f32));
        let own_point = |k: usize| Complex32::from_polar(0.1 * k as f32, (k * k) as f32);
        let own = Vec::from_iter((0..32).map(own_point));
        for named in Modulation::ALL.iter().copied().map(Some).chain([None]) {
            let constellation =
                named.map_or_else(|| Constellation::new(&own).unwrap(), Constellation::from);
            let bits = constellation.bits();
            let priors =
                Vec::from_iter((0..bits * ELEMENTS).map(|at| 3.0 * f32::sin((at * at) as f32)));
            let mut llrs = vec![0.0; priors.len()];
            let mut detector = Detector::with_constellations(&[constellation], 2).unwrap();
            detector.detect(&observed, &channels, &noises, &priors, &mut llrs).unwrap();
            for (at, llr) in llrs.iter().enumerate() {
                let (element, mut sums) = (at / bits, [0.0; 2]);
                for label in 0..1 << bits {
                    let x = named
                        .map_or_else(|| own_point(label), |named| named.symbol_at(label, element));
                    let gap = |n: usize| (observed[n] - channels[n] * x).norm_sqr();
                    let bit = |j: usize| label >> (bits - 1 - j) & 1;
                    let prior: f32 =
                        (0..bits).map(|j| bit(j) as f32 * priors[element * bits + j]).sum();
                    sums[bit(at % bits)] +=
                        (prior - (gap(2 * element) + gap(2 * element + 1)) / noises[element]).exp();
                }
                assert!(
                    (llr + priors[at] - f32::ln(sums[1] / sums[0])).abs() < 1e-2,
                    "{named:?}, bit {at}"
                );
            }
        }
    }

    #[test]
    fn points_that_cannot_carry_bits_are_refused() {
        let nan = Complex32::from(f32::NAN);
        for points in [
            &[][..],
            &[Complex32::ONE],
            &[Complex32::I; 3],
            &[Complex32::ZERO; 2],
            &[nan; 2],
            &[Complex32::ONE; 8192],
        ] {
            assert!(Constellation::new(points).is_err());
        }
    }

    #[test]
    fn two_users_llrs_are_those_of_all_pairs_counted_out() {
        use Modulation::{Bpsk, HalfPiBpsk, Psk8, Qam16, Qam64, Qam256, Qam1024, Qpsk};
        const ELEMENTS: usize = 19;
        let mut rng = random::rng(Seed::new(0));
        let pairs = [
            [Qpsk, Qpsk],
            [Qam16, Qam16],
            [Qam64, Qpsk],
            [Qam16, Qam256],
            [Qam64, Qam64],
            [Bpsk, HalfPiBpsk],
            [Qam16, Psk8],
            [Qpsk, Qam1024],
        ];
        for (pair, noise, spread) in pairs
            .into_iter()
            .flat_map(|pair| [(pair, 3.0, 0.0), (pair, 0.2, 2.0), (pair, 0.003, 30.0)])
        {
            let mut draw = |count: usize| {
                Vec::from_iter((0..count).map(|_| narrow(random::complex_normal(&mut rng))))
            };
            let (mut channels, mut observed, bits) =
                (draw(4 * ELEMENTS), draw(2 * ELEMENTS), Modulation::most_bits(&pair));
            // The channels are alike, which is where EP loses.
            (0..2 * ELEMENTS)
                .for_each(|at| channels[at] = 0.3 * channels[at] + channels[2 * ELEMENTS + at]);
            let mixed = |at: usize, labels: [usize; 2]| {
                channels[at] * pair[0].symbol_at(labels[0], at / 2)
                    + channels[2 * ELEMENTS + at] * pair[1].symbol_at(labels[1], at / 2)
            };
            for (at, y) in observed.iter_mut().enumerate() {
                *y = *y * f32::sqrt(noise) + mixed(at, [at / 2 * 7, at / 2 * 11]);
            }
            let priors = Vec::from_iter(
                draw(2 * ELEMENTS * bits).iter().map(|x| (spread * x.re).clamp(-16.0, 16.0)),
            );
            let mut llrs = vec![f32::NAN; priors.len()];
            Detector::new(&pair, 2)
                .unwrap()
                .detect(
                    &observed,
                    &channels,
                    &[noise],
                    if spread > 0.0 { &priors } else { &[] },
                    &mut llrs,
                )
                .unwrap();

            for element in 0..ELEMENTS {
                let own =
                    || (0..2).flat_map(|user| (0..pair[user].bits()).map(move |bit| (user, bit)));
                let at = |(user, bit): (usize, usize)| (user * ELEMENTS + element) * bits + bit;
                let is_one = |labels: [usize; 2], (user, bit): (usize, usize)| {
                    labels[user] >> (pair[user].bits() - 1 - bit) & 1 == 1
                };
                let all = || {
                    (0..1 << pair[0].bits())
                        .flat_map(|a| (0..1 << pair[1].bits()).map(move |b| [a, b]))
                };
                let logs = Vec::from_iter(all().map(|labels| {
                    let gap = |n: usize| {
                        (observed[2 * element + n] - mixed(2 * element + n, labels)).norm_sqr()
                    };
                    let prior: f32 =
                        own().filter(|&bit| is_one(labels, bit)).map(|bit| priors[at(bit)]).sum();
                    f64::from(prior - (gap(0) + gap(1)) / noise)
                }));
                let top = logs.iter().copied().fold(f64::MIN, f64::max);
                for bit in own() {
                    let mut sums = [1e-300; 2];
                    all().zip(&logs).for_each(|(labels, log)| {
                        sums[usize::from(is_one(labels, bit))] += (log - top).exp()
                    });
                    let exact =
                        ((sums[1] / sums[0]).ln() as f32 - priors[at(bit)]).clamp(-20.0, 20.0);
                    // Two powers and a logarithm are each up to 6 % off.
                    assert!(
                        (llrs[at(bit)] - exact).abs() < 0.18,
                        "{pair:?} at {noise}: {} against {exact}",
                        llrs[at(bit)]
                    );
                }
            }
        }
    }

    #[test]
    fn symbols_that_stand_clear_have_the_llrs_of_the_likeliest_pairs() {
        use Modulation::{Qam16, Qam64, Qam256, Qpsk};
        let mut rng = random::rng(Seed::new(1));
        for pair in [[Qpsk, Qpsk], [Qam16, Qam16], [Qam64, Qam16], [Qpsk, Qam256], [Qam64, Qam64]] {
            let (bits, noise) =
                (Modulation::most_bits(&pair), 0.5f32.powi(Modulation::most_bits(&pair) as i32));
            for _ in 0..20 {
                let mut draw = || narrow(random::complex_normal(&mut rng));
                let (channels, observed) = ([(); 2].map(|()| Complex32::cis(draw().arg())), draw());
                let mut llrs = vec![0.0; 2 * bits];
                Detector::new(&pair, 1)
                    .unwrap()
                    .detect(&[observed], &channels, &[noise], &[], &mut llrs)
                    .unwrap();
                for (user, bit) in
                    (0..2).flat_map(|user| (0..pair[user].bits()).map(move |bit| (user, bit)))
                {
                    let mut costs = [f32::MAX; 2];
                    for labels in (0..1 << pair[0].bits())
                        .flat_map(|a| (0..1 << pair[1].bits()).map(move |b| [a as u8, b as u8]))
                    {
                        let left = observed
                            - channels[0] * pair[0].symbol(labels[0])
                            - channels[1] * pair[1].symbol(labels[1]);
                        let cost = &mut costs
                            [usize::from(labels[user] >> (pair[user].bits() - 1 - bit) & 1 == 1)];
                        *cost = cost.min(left.norm_sqr() / noise);
                    }
                    assert!(
                        (llrs[user * bits + bit] - (costs[0] - costs[1]).clamp(-20.0, 20.0)).abs()
                            < 2e-3,
                        "{pair:?}"
                    );
                }
            }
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
