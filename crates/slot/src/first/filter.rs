//! From one comb's delays to its terms on the band.

use qchest_core::{
    Complex32, Result,
    internal::{Eigenbasis, Reused, refill, restart, row_power, simd},
};
use qchest_wideband::{
    Hint, Interference, MOST_BURSTS,
    evidence::{CHANCE_ERRORS, NOISE_UNCERTAINTY, evident},
};

use super::{
    Given, Piece,
    combs::Strand,
    delays::{Bins, pooled},
    gains::{Gains, HIDDEN_SHARE, Paths, smooth, smoothed_count},
    motion::{Chance, Motion},
    noise::{BLOCKS, add_gram, quietest, towards},
};

/// A later term counts if its energy is so many standard errors above the noise.
const TERM_ERRORS: f32 = 1.0;
/// A bin that stands out by chance has about this evidence, in nats.
const COST_OF_A_BIN: f32 = 1.5;
/// Paths reach so many taps past the delays that are told.
const TOLD_SLACK: f32 = 3.0;

/// One of a comb's terms.
#[derive(Clone, Copy)]
pub(super) struct Term {
    /// Whether it is worth its filter.
    pub(super) is_kept: bool,
    /// Its error in all bins and on all antennas, in values of noise.
    pub(super) error: f32,
    /// What one gain for all its paths would lose of it, which a prediction magnifies.
    pub(super) lost: f32,
}

/// The memory for that, which holds the result.
#[derive(Default)]
pub(super) struct Filter {
    pub(super) motion: Motion,
    /// Whose that is.
    last_user: Option<usize>,
    pub(super) terms: Vec<Term>,
    /// (kept terms, N, bins) along N directions, and the (N, N) factors that take those to the antennas.
    pub(super) columns: Reused<Complex32>,
    pub(super) to_antennas: Vec<Complex32>,
    /// The most delays that pass in any column.
    pub(super) delays: f32,
    gains: Gains,
    powers: Vec<f32>,
    /// The mean power in each bin over the noise, and those that have paths.
    profile: Vec<f32>,
    mask: Vec<f32>,
    chosen: Vec<usize>,
    picked: Reused<Complex32>,
    square: Vec<Complex32>,
}

/// Writes the product of a square matrix with some equally long `rows`.
fn mix(matrix: &[Complex32], rows: &[Complex32], out: &mut [Complex32]) {
    let (size, length) = (matrix.len().isqrt(), rows.len() / matrix.len().isqrt());
    for (factors, out) in matrix.chunks_exact(size).zip(out.chunks_exact_mut(length)) {
        simd::write_sum(out, factors.iter().copied().zip(rows.chunks_exact(length)));
    }
}

impl Filter {
    /// Makes room for so many bursts, antennas and bins.
    pub(super) fn reserve(&mut self, bursts: usize, antennas: usize, bins: usize) {
        self.last_user = None;
        restart(&mut self.terms, MOST_BURSTS);
        [&mut self.columns, &mut self.picked]
            .into_iter()
            .for_each(|own| own.restart(bursts * antennas * bins));
        [&mut self.to_antennas, &mut self.square]
            .into_iter()
            .for_each(|own| restart(own, antennas.max(bursts).pow(2)));
        [&mut self.powers, &mut self.profile, &mut self.mask]
            .into_iter()
            .for_each(|own| restart(own, bins));
        restart(&mut self.chosen, bins);
        self.gains.reserve(bursts * antennas, bins);
    }

    /// Makes the noise of a piece's `values` and `samples` white at the level of its stretch, and finds the level that it has itself.
    pub(super) fn whiten(
        &mut self,
        given: &Given,
        noise: &Interference,
        piece: &mut Piece,
        [values, samples]: [&mut [Complex32]; 2],
    ) {
        let ((variances, directions), antennas) =
            (noise.at(piece.band.start.midpoint(piece.band.end)), given.heard.antennas);
        let (level, mut own) = (simd::sum(variances) / antennas as f32, piece.quiet.level);
        if !directions.is_empty() {
            let entry =
                |(at, q): (usize, &Complex32)| q.conj() * (level / variances[at / antennas]).sqrt();
            let whitening = refill(&mut self.square, directions.iter().enumerate().map(entry));
            for burst in values.chunks_exact_mut(antennas * piece.bins.size) {
                let copy = self.columns.resize(burst.len());
                copy.copy_from_slice(burst);
                mix(whitening, copy, burst);
            }
            let whitened = self.columns.resize(samples.len());
            mix(whitening, samples, whitened);
            own = (row_power(whitened) as f32).max(f32::EPSILON * level);
        }
        let own = towards(level, own, piece.quiet.count * antennas as f32);
        (piece.noise, piece.excess) =
            if given.noise.is_some() { (level, (own / level).max(1.0)) } else { (own, 1.0) };
    }

    /// Filters the (bursts, N, bins) `values` of a piece, which are used up.
    pub(super) fn run(
        &mut self,
        (given, noise): (&Given, &Interference),
        (piece, strands): (&mut Piece, &[Strand]),
        values: &mut [Complex32],
        eigen: &mut Eigenbasis,
    ) -> Result<()> {
        let Bins { size, bursts, .. } = piece.bins;
        let (antennas, density) = (given.heard.antennas, piece.bins.density());
        self.find_paths(given, piece, values);
        let cells = (self.chosen.len() as f32 * density).max(0.5);

        // The terms.
        let mean_time =
            |own: &[Strand]| own.iter().map(|strand| strand.time).sum::<f32>() / own.len() as f32;
        let (hint, told) =
            (given.told.offsets.get(piece.user).copied().flatten(), given.doppler(piece.user));
        self.find_gram(values, [bursts, size], density / piece.noise);
        let times = strands.chunk_by(|a, b| a.burst == b.burst).map(mean_time);
        let ends = [strands[0].time, strands[strands.len() - 1].time].map(f64::from);
        let is_outreached = given.told.outreaches(ends);
        let told = if is_outreached { Some(0.0) } else { told };
        // Follow has one gain for all of a user's pieces, so they must turn alike on the way.
        let is_same_user = self.last_user.replace(piece.user) == Some(piece.user);
        let hint = if is_outreached && is_same_user {
            Some(Hint { offset: self.motion.offset.into(), deviation: 0.0 })
        } else {
            hint
        };
        let in_bursts = Chance::new(cells, piece.bins.carried, antennas);
        let frame = given.pilots.frame();
        let unseen = (bursts == 1).then(|| frame.unseen_doppler());
        self.motion.fit(
            times,
            (&self.square, in_bursts),
            hint,
            told.or(unseen),
            frame.has_pauses(),
        );
        self.choose_terms(in_bursts, told == Some(0.0));
        let kept = self.terms.iter().enumerate().filter(|(_, term)| term.is_kept);
        let terms = self.columns.resize(kept.clone().count() * antennas * size);
        for ((index, _), term) in kept.zip(terms.chunks_exact_mut(antennas * size)) {
            let weights = refill(&mut self.square, self.motion.weights(index));
            simd::write_sum(
                term,
                weights.iter().copied().zip(values.chunks_exact(antennas * size)),
            );
        }
        let terms = &mut values[..terms.len()];
        terms.copy_from_slice(&self.columns);

        // The directions, and the gains.
        self.find_gram(&terms[..antennas * size], [antennas, size], density / piece.noise);
        let (_, basis) = eigen.of(&self.square)?;
        let turning = refill(&mut self.square, (0..antennas).flat_map(|i| basis.row(i)).copied());
        for (term, turned) in
            terms.chunks_exact(antennas * size).zip(self.columns.chunks_exact_mut(antennas * size))
        {
            mix(turning, term, turned);
        }
        self.find_way_back(noise.at(piece.band.start.midpoint(piece.band.end)));
        let paths = Paths {
            mask: &self.mask,
            density,
            cells,
            floor: piece.quiet.floor * bursts as f32 / piece.noise,
        };
        let columns = self.gains.apply(&mut self.columns, antennas, piece.noise, paths);
        let loudness = |i: usize| {
            self.to_antennas[i..].iter().step_by(antennas).map(Complex32::norm_sqr).sum::<f32>()
        };
        for (term, columns) in
            self.terms.iter_mut().filter(|term| term.is_kept).zip(columns.chunks_exact(antennas))
        {
            term.error =
                columns.iter().enumerate().map(|(i, column)| column.error * loudness(i)).sum();
        }
        // Noise that comes from where the channel does may be a floor, which one burst cannot show.
        let strongest = (0..antennas)
            .max_by(|&a, &b| columns[a].power.total_cmp(&columns[b].power))
            .unwrap_or(0);
        let is_open = bursts == 1 && given.noise.is_none() && noise.is_turned();
        piece.aligned = f32::from(is_open)
            * (loudness(strongest) * piece.noise - noise.white()).max(0.0)
            * piece.bins.unit
            / antennas as f32;
        self.delays = columns.iter().map(|column| column.passed).fold(1.0, f32::max);
        Ok(())
    }

    /// Chooses the bins that stand out of the noise, or else the strongest, and notes what they show.
    fn find_paths(&mut self, given: &Given, piece: &mut Piece, values: &[Complex32]) {
        let (bins, profile) = (&piece.bins, &mut self.profile);
        let (columns, density) = ((values.len() / bins.size) as f32, bins.density());
        let powers = pooled(values, bins.size, &mut self.powers);
        simd::run(
            #[inline(always)]
            || {
                smooth(powers, profile);
                profile.iter_mut().for_each(|own| *own *= piece.noise.recip());
            },
        );
        let independence = quietest(powers).independence(
            (profile, smoothed_count(density)),
            bins,
            given.heard.antennas,
        );
        let chance =
            CHANCE_ERRORS as f32 / (columns * independence * smoothed_count(density)).sqrt();
        let (least, top) = (1.0 + NOISE_UNCERTAINTY as f32 + chance, simd::largest(profile));
        self.chosen.clear();
        simd::for_each_at_least(profile, least.min(0.5 * (1.0 + top)).min(top), |bin| {
            self.chosen.push(bin)
        });
        let mask = refill(&mut self.mask, std::iter::repeat_n(0.0, bins.size));
        self.chosen.iter().for_each(|&bin| mask[bin] = 1.0);

        // Noise that is known from few values leaves less evidence, and each bin that is chosen costs some, as does the search.
        let evidence = |level: f32| {
            let (columns, known) = (
                columns * independence,
                piece.quiet.count * (given.heard.antennas as f32 * independence).max(1.0),
            );
            let of_bin = |&bin: &usize| {
                let ratio = (profile[bin] / level).max(1.0);
                (columns * (ratio - 1.0 - simd::ln(ratio)) - COST_OF_A_BIN).max(0.0)
            };
            let plain =
                (self.chosen.iter().map(of_bin).sum::<f32>() * density - bins.pilots.ln()).max(0.0);
            known * (plain / known).ln_1p()
        };
        piece.evidence = evidence(piece.excess);
        piece.of_paths = evidence(piece.excess + piece.quiet.floor / piece.noise);

        // A path must lie further above the noise, and above the strongest one's side lobes.
        let strongest = profile.iter().position(|own| *own == top).unwrap_or(0);
        let [before, after] =
            [strongest + bins.size - 1, strongest + 1].map(|bin| profile[bin % bins.size].sqrt());
        let peak = strongest as f32
            + 0.5 * (after - before) / (2.0 * top.sqrt() - before - after).max(f32::EPSILON);
        let is_path = |&&bin: &&usize| {
            profile[bin] > least + chance
                && profile[bin] * (1.0 + 2.0 * ((bin as f32 - peak) * density).powi(2)) >= top
        };
        let paths = || self.chosen.iter().filter(is_path).map(|&bin| bin as f32);
        piece.delays = [peak, paths().fold(peak, f32::min), paths().fold(peak, f32::max)]
            .map(|bin| bins.delay(bin));
        let mut blocks = [0.0; BLOCKS];
        let power = |bin: f32| {
            (profile[bin as usize] - 1.0).max(0.0) * piece.noise * bins.unit / bins.size as f32
        };
        paths().for_each(|bin| blocks[bin as usize * BLOCKS / bins.size] += power(bin));
        let of_quarter = |first: usize| {
            (first..first + BLOCKS / 4).map(|block| blocks[block % BLOCKS]).sum::<f32>()
        };
        piece.outlying = (0..BLOCKS).map(of_quarter).fold(f32::MAX, f32::min);
        piece.stray = given.told.delay_ranges.get(piece.user).map_or(0.0, |&[first, last]| {
            let slack = TOLD_SLACK / (density * bins.in_symbol as f32);
            let is_stray = |bin: &f32| {
                !(first as f32 - slack..=last as f32 + slack).contains(&bins.delay(*bin))
            };
            paths().filter(is_stray).map(power).sum()
        });
    }

    /// Finds the inner products of so many rows over the chosen bins of their columns of this size, times a factor.
    fn find_gram(&mut self, values: &[Complex32], [rows, size]: [usize; 2], factor: f32) {
        let picked = self.picked.resize(values.len() / size * self.chosen.len());
        for (picked, column) in
            picked.chunks_exact_mut(self.chosen.len().max(1)).zip(values.chunks_exact(size))
        {
            picked.iter_mut().zip(&self.chosen).for_each(|(to, &bin)| *to = column[bin]);
        }
        add_gram(
            picked,
            factor,
            refill(&mut self.square, std::iter::repeat_n(Complex32::ZERO, rows * rows)),
        );
    }

    /// From the bursts' inner products and their noise. A user who is told to stand still keeps only the first.
    fn choose_terms(&mut self, noise: Chance, is_still: bool) {
        let Self { motion, square: gram, terms, .. } = self;
        let (count, mut weights) = (gram.len().isqrt(), [Complex32::ZERO; MOST_BURSTS]);
        terms.clear();
        for index in 0..count {
            weights.iter_mut().zip(motion.weights(index)).for_each(|(to, from)| *to = from);
            let rows = gram.chunks_exact(count).zip(&weights);
            let above = rows
                .map(|(row, weight)| (weight * simd::inner(row, &weights[..count])).re)
                .sum::<f32>()
                - noise.energy;
            let (energy, chance) = (above.max(0.0), TERM_ERRORS * noise.deviation);
            let error =
                evident(energy, chance) + HIDDEN_SHARE * noise.cells.sqrt() * f32::from(!is_still);
            let is_kept = index == 0 || (above > chance && !is_still);
            let lost = energy * (noise.energy / (energy + noise.energy)).powi(2);
            terms.push(Term { is_kept, error, lost });
        }
    }

    /// Undoes the turn to the directions, and then any whitening.
    fn find_way_back(&mut self, (variances, directions): (&[f32], &[Complex32])) {
        let (turning, antennas) = (&self.square, variances.len());
        let level = simd::sum(variances) / antennas as f32;
        let entry = |at: usize| {
            let (n, row) = (at / antennas, &turning[at % antennas * antennas..][..antennas]);
            let terms = directions.chunks_exact(antennas).zip(variances).zip(row);
            match directions {
                [] => row[n].conj(),
                _ => terms
                    .map(|((q, variance), own)| q[n] * own.conj() * (variance / level).sqrt())
                    .sum(),
            }
        };
        refill(&mut self.to_antennas, (0..antennas * antennas).map(entry));
    }
}
