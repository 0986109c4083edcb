//! The prepared estimator of a mixture.

mod background;
mod levels;
mod refine;

use std::sync::Arc;

use levels::Merged;
use qchest_core::{
    Complex32, Complex64, Estimator, Kernel, Result, Samples,
    internal::{Buffer, check},
};
use qchest_quant::{
    EstimatorConfig, Gaussian, MatrixReceiver, Method, Prepared, Receiver,
    internal::{Average, Fallback, FallbackWorker, Link, LowRank, PowerEvidence},
};
use rayon::prelude::*;
use refine::Refiner;

use crate::{
    Mixture,
    bank::{Bank, FormsWorker, Hints, Purpose},
};

impl Mixture {
    /// Prepares the estimator for `receiver`: the paper's componentwise Bussgang estimator
    /// (`eq:BGMM`), or its refinement by EP. Its workers allocate only when they are made.
    pub fn prepare(&self, receiver: &Receiver, config: EstimatorConfig) -> Result<Prepared> {
        let Some((levels, merged)) = levels::behind(self, receiver, config.method) else {
            return self.prepare_as_it_is(receiver, config, None);
        };
        Self { levels, ..self.clone() }.prepare_as_it_is(receiver, config, merged)
    }

    fn prepare_as_it_is(
        &self,
        receiver: &Receiver,
        config: EstimatorConfig,
        merged: Option<Merged>,
    ) -> Result<Prepared> {
        let link = Link::new(receiver, self.power, config)?;
        let rehearsal = self.probes.rehearsal(self.power, receiver)?;
        let observed = rehearsal
            .as_ref()
            .map(|rehearsal| rehearsal.first_draws().scaled(link.input_scale.into()));
        // The guard tries both methods, and they share their linear part.
        let linear = Arc::new(Linear {
            merged,
            ..Linear::new(self, &link, observed.transpose()?.as_ref())?
        });
        // The Bussgang estimator is exact only without a quantizer, so even a mixture that is
        // more likely than its background alone can lose to it.
        let may_lose = self.has_background
            && !receiver.quantizer().is_unquantized()
            && rehearsal.is_some()
            && !self.probes.are_stand_ins();
        let background = || {
            let covariance = self.matrix(self.weights.len() - 1).scaled(self.power);
            Gaussian::new(covariance)?.prepare(receiver, config.with_method(Method::Bussgang))
        };
        Prepared::rehearsed(
            (receiver, config),
            rehearsal.as_ref(),
            may_lose.then(background).transpose()?,
            |config| {
                MixtureEstimator::new(
                    self,
                    Link::new(receiver, self.power, config)?,
                    linear.clone(),
                )
            },
        )
    }

    /// Prepares the componentwise Bussgang estimator behind an observation matrix.
    pub fn prepare_matrix(
        &self,
        receiver: &MatrixReceiver,
        config: EstimatorConfig,
    ) -> Result<Prepared> {
        let antennas = self.geometry.antennas();
        let link = receiver.link(antennas, self.power, config)?;
        Ok(Prepared::new(MixtureEstimator {
            antennas,
            observation_len: receiver.matrix().rows(),
            linear: Arc::new(Linear {
                bank: Bank::behind(self, receiver, &link)?,
                fallback: None,
                levels: None,
                merged: None,
                reach: 0.0,
            }),
            for_ep: None,
            log_weights: Vec::new(),
            link,
        }))
    }
}

/// The part that both methods share.
struct Linear {
    bank: Bank,
    fallback: Option<Fallback>,
    /// What the cells say of the power levels, if there are several.
    levels: Option<Arc<PowerEvidence>>,
    /// The levels that signs do not tell apart, if they have become one.
    merged: Option<Merged>,
    /// How many nats further than usual EP looks for components.
    reach: f32,
}

impl Linear {
    /// `probes` are observed, and in the units of `link`.
    fn new(mixture: &Mixture, link: &Link, probes: Option<&Samples>) -> Result<Self> {
        let (receiver, gains) = (&link.receiver, || mixture.levels.iter().map(|level| level.gain));
        let reach = match link.config.method {
            Method::Ep => refine::extra_reach(link, gains().fold(0.0, f64::max)),
            _ => 0.0,
        };
        let inputs = |symbol: &Complex64| {
            gains().map(|gain| symbol.norm_sqr() * gain + receiver.noise_variance()).collect()
        };
        let inputs: Vec<_> = receiver.pilots().symbols().iter().map(inputs).collect();
        let levels = (mixture.levels.len() > 1)
            .then(|| PowerEvidence::new(receiver.quantizer(), &inputs).map(Arc::new))
            .flatten();
        let hints = Hints { probes, reach, levels: levels.as_ref() };
        let mut bank = Bank::new(mixture, link, Purpose::Estimating(hints))?;
        let fallback = background::prepare(mixture, link, &mut bank, probes)?;
        Ok(Self { bank, fallback, levels, merged: None, reach })
    }
}

struct MixtureEstimator {
    link: Link,
    antennas: usize,
    observation_len: usize,
    linear: Arc<Linear>,
    for_ep: Option<Vec<LowRank>>,
    log_weights: Vec<f32>,
}

impl MixtureEstimator {
    fn new(mixture: &Mixture, link: Link, linear: Arc<Linear>) -> Result<Self> {
        let terms = mixture.terms();
        let for_ep = (link.config.method == Method::Ep).then(|| {
            let each = LowRank::most_bytes(mixture.geometry.antennas());
            check::memory(
                "preparing EP",
                each * (terms.len() + 8 * rayon::current_num_threads()) as f64,
            )?;
            terms
                .par_iter()
                .map(|term| LowRank::new(&mixture.matrix_of(Some(term)), &link))
                .collect()
        });
        Ok(Self {
            antennas: mixture.geometry.antennas(),
            observation_len: mixture.geometry.antennas() * link.pilots(),
            linear,
            for_ep: for_ep.transpose()?,
            log_weights: terms.iter().map(|term| term.weight.ln() as f32).collect(),
            link,
        })
    }
}

impl Estimator for MixtureEstimator {
    fn antennas(&self) -> usize {
        self.antennas
    }

    fn observation_len(&self) -> usize {
        self.observation_len
    }

    fn reports_variance(&self) -> bool {
        true
    }

    fn kernel(&self) -> Box<dyn Kernel + '_> {
        let Linear { bank, fallback, levels, reach, .. } = &*self.linear;
        let kernel = MixtureKernel {
            estimator: self,
            forms: bank.worker(),
            weights: Buffer::zeros(bank.tile() * bank.stride()),
            log_likelihoods: vec![0.0; bank.tile()],
            hidden_errors: vec![0.0; bank.tile()],
            averages: vec![Average::default(); bank.tile()],
            fallback: fallback.as_ref().map(Fallback::worker),
            refiner: (self.for_ep.as_deref()).map(|priors| {
                Refiner::new(
                    &self.link,
                    self.antennas,
                    priors,
                    &self.log_weights,
                    (*reach, levels.as_deref()),
                )
            }),
        };
        self.link.in_user_units(self.observation_len / self.link.pilots(), kernel)
    }
}

struct MixtureKernel<'a> {
    estimator: &'a MixtureEstimator,
    forms: Box<dyn FormsWorker + 'a>,
    weights: Buffer,
    log_likelihoods: Vec<f32>,
    hidden_errors: Vec<f32>,
    averages: Vec<Average>,
    refiner: Option<Refiner<'a>>,
    fallback: Option<FallbackWorker<'a>>,
}

impl Kernel for MixtureKernel<'_> {
    fn run(
        &mut self,
        observations: &[Complex32],
        estimates: &mut [Complex32],
        variances: Option<&mut [f32]>,
    ) -> Result<()> {
        let MixtureEstimator { antennas, observation_len, linear, .. } = self.estimator;
        let tile = linear.bank.tile();
        let mut variances = variances.map(|variances| variances.chunks_mut(tile));
        for (observations, estimates) in
            observations.chunks(tile * observation_len).zip(estimates.chunks_mut(tile * antennas))
        {
            self.run_tile(observations, estimates, variances.as_mut().and_then(Iterator::next));
        }
        Ok(())
    }
}

impl MixtureKernel<'_> {
    fn run_tile(
        &mut self,
        observations: &[Complex32],
        estimates: &mut [Complex32],
        variances: Option<&mut [f32]>,
    ) {
        let (bank, antennas) = (&self.estimator.linear.bank, &self.estimator.antennas);
        let rows = estimates.len() / antennas;
        let weights = &mut self.weights[..rows * bank.stride()];
        if !bank.responsibilities(
            &mut *self.forms,
            observations,
            weights,
            &mut self.log_likelihoods,
        ) {
            // The worker reports this as an overflow.
            estimates.fill(Complex32::from(f32::NAN));
            return;
        }
        let averages = &mut self.averages[..rows];
        averages.fill(Average::default());
        estimates.fill(Complex32::ZERO);
        if let Some(merged) = self.estimator.linear.merged {
            let rows = self.hidden_errors.iter_mut().zip(weights.chunks_exact(bank.stride()));
            rows.for_each(|(out, weights)| *out = merged.hidden_error(weights));
        }
        if let Some(refiner) = &mut self.refiner {
            let inputs = observations.chunks_exact(observations.len() / rows);
            let outputs = estimates.chunks_exact_mut(*antennas).zip(averages.iter_mut());
            for ((observation, weights), (estimate, average)) in
                inputs.zip(weights.chunks_exact_mut(bank.stride())).zip(outputs)
            {
                refiner.take_over(observation, weights, estimate, average);
            }
        }
        self.forms.combine(observations, weights, estimates, averages, variances.is_some());
        if let Some(fallback) = &mut self.fallback {
            fallback.correct(observations, estimates, averages);
        }
        let Some(variances) = variances else { return };
        for ((out, average), hidden) in variances.iter_mut().zip(averages).zip(&self.hidden_errors)
        {
            *out = average.variance() + hidden;
        }
        if let Some(levels) = &self.estimator.linear.levels {
            let receiver = &self.estimator.link.receiver;
            let power_of = |input: f64| {
                (input - receiver.noise_variance()).max(0.0) / receiver.pilots().mean_power()
            };
            let inputs = observations.chunks_exact(observations.len() / rows);
            for ((observation, estimate), variance) in
                inputs.zip(estimates.chunks_exact(*antennas)).zip(variances)
            {
                *variance += levels.hidden_error(observation, (estimate, *variance), power_of);
            }
        }
    }
}
