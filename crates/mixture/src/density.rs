//! A mixture as a distribution: likelihoods, responsibilities and draws.

use qchest_core::{
    Complex32, Complex64, Matrix, Progress, Result, SampleSource, Samples, Seed,
    internal::{
        Dft, TILE, check,
        linalg::{self, Eigen},
        narrow, random, stream,
    },
};
use qchest_quant::{EstimatorConfig, Pilots, Quantizer, Receiver, internal::Link};
use rand::RngExt;
use rayon::prelude::*;

use crate::{
    Mixture,
    bank::{Bank, Purpose},
    covariance::Covariance,
    mixture::Term,
};

/// The receiver that stands for clean channels of this power.
pub(crate) fn transparent(power: f64) -> Result<Receiver> {
    Receiver::new(Pilots::paper(1)?, 1e-11 * power, Quantizer::unquantized())
}

impl Mixture {
    /// For each of the (T, N·P) observations, the K responsibilities p(k | r) under the Gaussian
    /// approximation (`eq:resp_r`).
    pub fn responsibilities(
        &self,
        observations: &Samples,
        receiver: &Receiver,
        config: EstimatorConfig,
    ) -> Result<Vec<Vec<f32>>> {
        let link = Link::new(receiver, self.power, config)?;
        self.map_rows(observations, (&link, Purpose::Responsibilities), &(), |terms, _| {
            self.shares(terms)
        })
    }

    /// For each of the (T, N) clean channels, the K responsibilities p(k | h).
    pub fn channel_responsibilities(
        &self,
        channels: &dyn SampleSource,
        progress: &dyn Progress,
    ) -> Result<Vec<Vec<f32>>> {
        let link = Link::new(&transparent(self.power)?, self.power, EstimatorConfig::default())?;
        self.map_rows(channels, (&link, Purpose::Training), progress, |terms, _| self.shares(terms))
    }

    /// For each of the (T, N) clean channels, ln p(h) in nats, with h in the training set's units.
    pub fn log_likelihoods(
        &self,
        channels: &dyn SampleSource,
        progress: &dyn Progress,
    ) -> Result<Vec<f64>> {
        let link = Link::new(&transparent(self.power)?, self.power, EstimatorConfig::default())?;
        let units = self.geometry.antennas() as f64 * self.power.ln();
        self.map_rows(channels, (&link, Purpose::Training), progress, |_, value| value - units)
    }

    /// Each component's responsibility, from those of its levels.
    fn shares(&self, terms: &[f32]) -> Vec<f32> {
        let components = terms.chunks(self.levels.len()).take(self.weights.len());
        components.map(|levels| levels.iter().sum()).collect()
    }

    /// Maps each row's responsibilities by term, and its log-likelihood in the link's units.
    pub(crate) fn map_rows<T: Send>(
        &self,
        source: &dyn SampleSource,
        (link, purpose): (&Link, Purpose),
        progress: &dyn Progress,
        map: impl Fn(&[f32], f64) -> T + Sync,
    ) -> Result<Vec<T>> {
        let width = self.geometry.antennas() * link.pilots();
        check::length("the length of a sample (antennas × pilots)", width, source.width())?;
        map_rows(&Bank::new(self, link, purpose)?, link.input_scale, source, progress, map)
    }

    /// The density of `receiver`'s observations under the Gaussian approximation.
    pub fn observation_density(
        &self,
        receiver: &Receiver,
        config: EstimatorConfig,
    ) -> Result<ObservationDensity> {
        let link = Link::new(receiver, self.power, config)?;
        let bank = Bank::new(self, &link, Purpose::Training)?;
        Ok(ObservationDensity {
            bank,
            scale: link.input_scale,
            width: self.geometry.antennas() * link.pilots(),
        })
    }

    /// Draws (`count`, N) channels in the training set's units, and names each one's component.
    pub fn sample(&self, count: usize, seed: Seed) -> Result<(Samples, Vec<usize>)> {
        self.sample_with(count, seed, &())
    }

    /// Like [`sample`](Self::sample). `progress` can cancel.
    pub fn sample_with(
        &self,
        count: usize,
        seed: Seed,
        progress: &dyn Progress,
    ) -> Result<(Samples, Vec<usize>)> {
        let terms = self.terms();
        let mut total = 0.0;
        let mut ends = Vec::new();
        for term in &terms {
            total += term.weight;
            ends.push(total);
        }
        let pick = |_, rng: &mut random::Rng| {
            let place = rng.random::<f64>() * total;
            terms[ends.partition_point(|&end| end <= place).min(terms.len() - 1)]
        };
        self.draw_terms(count, seed, pick, progress)
    }

    /// For each of the (T, N) channels, a row of so many `vectors` that its user might have: the channel itself, and draws from its
    /// likeliest component.
    #[doc(hidden)]
    pub fn companions(&self, channels: &Samples, vectors: usize) -> Result<Samples> {
        let link = Link::new(&transparent(self.power)?, self.power, EstimatorConfig::default())?;
        let (terms, antennas) = (self.terms(), channels.width());
        let likeliest =
            self.map_rows(channels, (&link, Purpose::Training), &(), |weights, _| {
                (0..terms.len()).max_by(|&a, &b| weights[a].total_cmp(&weights[b])).unwrap_or(0)
            })?;
        let pick = |t: usize, _: &mut random::Rng| terms[likeliest[t / vectors]];
        let mut values =
            self.draw_terms(channels.len() * vectors, Seed::default(), pick, &())?.0.into_vec();
        for (row, channel) in values.chunks_exact_mut(vectors * antennas).zip(channels.rows()) {
            row[..antennas].copy_from_slice(channel);
        }
        Samples::new(values, vectors * antennas)
    }

    /// Draws each row from the term that `pick` gives for its index and its stream.
    fn draw_terms(
        &self,
        count: usize,
        seed: Seed,
        pick: impl Fn(usize, &mut random::Rng) -> Term,
        progress: &dyn Progress,
    ) -> Result<(Samples, Vec<usize>)> {
        let antennas = self.geometry.antennas();
        check::memory("drawing the channels", 8.0 * count as f64 * (antennas + 8) as f64)?;
        let mut values = vec![Complex32::ZERO; count * antennas];
        let mut members: Vec<Vec<Draw>> = self.weights.iter().map(|_| Vec::new()).collect();
        let mut components = Vec::with_capacity(count);
        for (t, out) in values.chunks_exact_mut(antennas).enumerate() {
            let mut rng = random::rng(seed.named("mixture").child(t as u64));
            let term = pick(t, &mut rng);
            components.push(term.component);
            members[term.component].push(Draw { rng, scale: (term.gain * self.power).sqrt(), out });
        }
        let wanted = members.into_par_iter().enumerate().filter(|(_, draws)| !draws.is_empty());
        wanted.try_for_each(|(component, draws)| self.draw(component, draws, progress))?;
        Ok((Samples::new(values, antennas)?, components))
    }

    fn draw(&self, component: usize, draws: Vec<Draw>, progress: &dyn Progress) -> Result<()> {
        if let Covariance::Spectrum { grid, powers } = &self.covariances[component] {
            let mut dft = Dft::new(*grid);
            for mut draw in draws {
                progress.proceed()?;
                let bin = |power: &f64| {
                    random::complex_normal(&mut draw.rng) * (power / powers.len() as f64).sqrt()
                };
                let mut field: Vec<Complex64> = powers.iter().map(bin).collect();
                dft.inverse(&mut field);
                draw.write(|n| field[self.geometry.lag(*grid, n, 0)]);
            }
            return Ok(());
        }
        let antennas = self.geometry.antennas();
        let root = Eigen::new(&self.matrix(component))?.factor(antennas, 0.0);
        for mut draw in draws {
            progress.proceed()?;
            let white = Matrix::from_fn(antennas, 1, |_, _| random::complex_normal(&mut draw.rng));
            let channel = linalg::product(&root, &white);
            draw.write(|n| channel[(n, 0)]);
        }
        Ok(())
    }
}

/// A mixture's density of one receiver's observations.
pub struct ObservationDensity {
    bank: Bank,
    scale: f32,
    width: usize,
}

impl ObservationDensity {
    /// For each of the (T, N·P) observations, ln p(r) in nats, with r in the receiver's units.
    pub fn log_likelihoods(&self, observations: &dyn SampleSource) -> Result<Vec<f64>> {
        check::length(
            "the length of an observation (antennas × pilots)",
            self.width,
            observations.width(),
        )?;
        let units = 2.0 * self.width as f64 * f64::from(self.scale).ln();
        map_rows(&self.bank, self.scale, observations, &(), |_, value| value + units)
    }
}

/// `scale` takes the rows to the bank's units.
fn map_rows<T: Send>(
    bank: &Bank,
    scale: f32,
    source: &dyn SampleSource,
    progress: &dyn Progress,
    map: impl Fn(&[f32], f64) -> T + Sync,
) -> Result<Vec<T>> {
    let width = source.width();
    let of_tile = |tile: &[Complex32]| {
        let scaled: Vec<_> = tile.iter().map(|x| x * scale).collect();
        let mut out = Vec::new();
        bank.visit(&scaled, width, |_, terms, value| out.push(map(terms, value)))?;
        Ok(out)
    };
    let mut all = Vec::new();
    for block in stream::blocks(source, progress) {
        let (_, block) = block?;
        let tiles = block.as_slice().par_chunks(TILE * width).map(of_tile);
        all.extend(tiles.collect::<Result<Vec<_>>>()?.into_iter().flatten());
        progress.update(all.len(), source.count(), "");
    }
    Ok(all)
}

/// A channel that is still to be drawn.
struct Draw<'a> {
    rng: random::Rng,
    scale: f64,
    out: &'a mut [Complex32],
}

impl Draw<'_> {
    fn write(self, entry: impl Fn(usize) -> Complex64) {
        self.out.iter_mut().enumerate().for_each(|(n, h)| *h = narrow(entry(n) * self.scale));
    }
}
