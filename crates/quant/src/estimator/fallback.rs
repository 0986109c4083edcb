//! A broad linear estimate that takes over where another contradicts the observation.
//!
//! Bussgang's Gaussian model treats distortion as independent of the channel. So a narrow, strong
//! component can explain a channel from elsewhere as its own distortion, and then return nonsense.
//! Such an estimate lies far outside the observed quantizer cells. That distance gives its error as
//! a multiple of the broad estimate's, and the two are weighted accordingly.

use qchest_core::{
    Complex32, Complex64, Matrix, Result, Seed,
    internal::{TILE, narrow, random, simd},
};

use crate::{
    adc::marginal::Linearization,
    linear::{
        bussgang::LinearModel,
        filter::{Average, Filter, FilterScratch},
    },
    receiver::link::Link,
};

/// Simulated entries, from which the distances of a perfect and of a broad estimate are known.
const DRAWS: usize = 2048;
/// Noise alone may put a row this many standard deviations beyond a perfect estimate's distance. It does so once in
/// 700.
const CHANCE_DEVIATIONS: f32 = 3.0;
/// An estimate stands alone while its error seems below this share of the broad one's. Estimates of familiar channels
/// seldom pass it.
const TRUSTED_ERROR_SHARE: f32 = 0.15;
/// An estimate is fitted to the observation, so the distance understates its error by about this. On unfamiliar
/// channels the factor is worth 0.1 dB, and the whole fallback 0.5 dB.
const UNDERSTATED_BY: f32 = 3.0;

/// The broad estimator for one link, and the yardstick for other estimates.
pub struct Fallback {
    filter: Filter,
    antennas: usize,
    symbols: Vec<Complex32>,
    cells: Cells,
    /// The mean squared distance that noise explains.
    harmless: f32,
    /// What the broad estimate's error adds to it.
    broad: f32,
    /// For rows of rising power from one up: the power of their observations, and their own.
    loads: Vec<(f32, f32)>,
}

/// A quantizer's cells, all taken to be as wide as the widest.
#[derive(Clone, Copy)]
struct Cells {
    half_width: f32,
    /// Outputs below the first or above the second come from the open cells at the ends.
    inner: (f32, f32),
}

impl Cells {
    /// The squared distance of `input` from the cell of `output`.
    #[inline(always)]
    fn distance(self, input: Complex32, output: Complex32) -> f32 {
        let part = |x: f32, r: f32| {
            let above = if r > self.inner.1 { 0.0 } else { x - r - self.half_width };
            let below = if r < self.inner.0 { 0.0 } else { r - x - self.half_width };
            let outside = if above > below { above } else { below };
            if outside > 0.0 { outside * outside } else { 0.0 }
        };
        part(input.re, output.re) + part(input.im, output.im)
    }
}

impl Fallback {
    /// For the broad prior with this covariance, in the units of `link`. An unquantized receiver
    /// needs none.
    pub fn new(covariance: &Matrix, link: &Link) -> Result<Option<Self>> {
        let quantizer = link.receiver.quantizer();
        let (labels, thresholds) = (quantizer.labels(), quantizer.thresholds());
        let (Some(&first), Some(&last)) = (thresholds.first(), thresholds.last()) else {
            return Ok(None);
        };
        let widest = labels.windows(2).map(|pair| pair[1] - pair[0]).fold(0.0, f64::max);
        let cells = Cells { half_width: 0.5 * widest as f32, inner: (first as f32, last as f32) };
        let model = LinearModel::new(covariance, &link.receiver, link.config.moments)?;
        let symbols = link.receiver.pilots().symbols();

        // The distances of estimates with this error.
        let simulate = |error: f64| -> Vec<f32> {
            let mut rng = random::rng(Seed::default().named("fallback"));
            let entry = |&symbol: &Complex64| {
                let mut draw = |variance: f64| random::complex_normal(&mut rng) * variance.sqrt();
                let guess = symbol * draw((1.0 - error).max(0.0));
                let input = guess + symbol * draw(error) + draw(link.receiver.noise_variance());
                cells.distance(narrow(guess), quantizer.quantize(input))
            };
            symbols.iter().cycle().take(DRAWS).map(entry).collect()
        };
        let mean = |values: &[f32]| values.iter().sum::<f32>() / DRAWS as f32;
        let perfect = simulate(0.0);
        let usual = mean(&perfect);
        let variance = simd::dot(&perfect, &perfect) / DRAWS as f32 - usual * usual;
        let entries = (covariance.rows() * symbols.len()) as f32;
        let broad = mean(&simulate(model.error_variance)) - usual;
        Ok((broad > 0.0).then(|| Self {
            filter: Filter::new(&model),
            antennas: covariance.rows(),
            symbols: symbols.iter().copied().map(narrow).collect(),
            cells,
            harmless: usual + CHANCE_DEVIATIONS * (variance.max(0.0) / entries).sqrt(),
            broad,
            loads: loads(link),
        }))
    }

    /// The state for one thread.
    pub fn worker(&self) -> FallbackWorker<'_> {
        let inputs = self.antennas * self.symbols.len();
        FallbackWorker {
            fallback: self,
            distances: vec![0.0; inputs],
            picks: Vec::with_capacity(TILE),
            scratch: FilterScratch::new(inputs, self.antennas),
        }
    }

    /// The broad estimate's weight, if `estimate` has a weight of one.
    #[inline(always)]
    fn weight(
        &self,
        observation: &[Complex32],
        estimate: &[Complex32],
        distances: &mut [f32],
    ) -> f32 {
        let slots =
            observation.chunks_exact(self.antennas).zip(distances.chunks_exact_mut(self.antennas));
        for ((outputs, distances), symbol) in slots.zip(&self.symbols) {
            for ((distance, &output), h) in distances.iter_mut().zip(outputs).zip(estimate) {
                *distance = self.cells.distance(symbol * h, output);
            }
        }
        let entries = observation.len() as f32;
        let error = (simd::sum(distances) / entries - self.harmless) / self.broad;
        if error <= TRUSTED_ERROR_SHARE {
            return 0.0;
        }
        // The broad estimate's own error grows fast in a row that overloads the quantizer.
        let parts: &[f32] = bytemuck::cast_slice(observation);
        let power = simd::dot(parts, parts) / entries;
        let load = self.loads.iter().rfind(|load| load.0 < power).map_or(1.0, |load| load.1);
        (UNDERSTATED_BY * (error / (load * load) - TRUSTED_ERROR_SHARE)).min(1e6)
    }
}

/// Powers up to 40 dB in steps of 1 dB, after that of their observations. Signs show no power.
fn loads(link: &Link) -> Vec<(f32, f32)> {
    let (quantizer, symbols) = (link.receiver.quantizer(), link.receiver.pilots().symbols());
    let output = |power: f64| {
        let input = |symbol: &Complex64| power * symbol.norm_sqr() + link.receiver.noise_variance();
        let outputs =
            symbols.iter().map(|symbol| Linearization::new(quantizer, input(symbol)).output);
        outputs.sum::<f64>() / symbols.len() as f64
    };
    let steps = if quantizer.labels().len() > 2 { 40 } else { 0 };
    let powers = (1..=steps).map(|db| 10f64.powf(0.1 * f64::from(db)));
    powers.map(|power| (output(power) as f32, power as f32)).collect()
}

/// Applies a [`Fallback`]. It allocates only when made.
pub struct FallbackWorker<'a> {
    fallback: &'a Fallback,
    distances: Vec<f32>,
    picks: Vec<(u32, f32)>,
    scratch: FilterScratch,
}

impl FallbackWorker<'_> {
    /// Takes the broad estimate into the running means of the rows that call for it.
    pub fn correct(
        &mut self,
        observations: &[Complex32],
        estimates: &mut [Complex32],
        averages: &mut [Average],
    ) {
        let Self { fallback, distances, picks, scratch } = self;
        picks.clear();
        let rows = observations
            .chunks_exact(distances.len())
            .zip(estimates.chunks_exact(fallback.antennas));
        simd::run(
            #[inline(always)]
            || {
                for (row, (observation, estimate)) in rows.enumerate() {
                    let weight = fallback.weight(observation, estimate, distances);
                    if weight > 0.0 {
                        picks.push((row as u32, weight * averages[row].weight));
                    }
                }
            },
        );
        fallback.filter.add_to(observations, picks, scratch, estimates, averages);
    }
}
