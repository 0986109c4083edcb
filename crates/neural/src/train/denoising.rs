//! The loss of a wideband network as a denoiser of white noise.
//!
//! The loss is the log of each sample's squared error, so that all SNRs count alike. Against a noisy target the log would be biased, and
//! the error over the noise stands in for it. burn has no solver, so the step from the spectrum to the error is differentiated by hand: with u = (C + vI)⁻¹x the error is
//! e = x − v·u − h, and its energy's slope in a path's energy is 2v·Re(conj(aᴴ(C + vI)⁻¹e)·aᴴu).

use std::f64::consts::TAU;

use qchest_core::{
    Complex32, Complex64, Result,
    internal::{Table, narrow},
};
use qchest_wideband::{
    Atoms, Dictionary, Findings, PilotSymbols, Precision, Region, Shape, Solver, Subspace, Told,
    WidebandPrior,
};

use super::graph::{Graph, values};
use crate::{
    lattice::Lattice,
    wideband::output::{BUILT_IN_CEILING, LEAST_OUTPUT, to_spectrum},
};

/// A channel as a receiver meets it, in units in which the noise has a variance of one.
pub(super) struct Problem {
    /// What multiplies the channel on each of F subcarriers. Some are not zero.
    pub(super) pilots: Vec<Complex32>,
    /// (F, N), both.
    pub(super) noisy: Table,
    pub(super) target: Table,
    /// Whether the target has noise of its own.
    pub(super) is_target_noisy: bool,
    /// That of the noise, if all this is whitened.
    pub(super) shape: Option<Shape>,
}

/// A problem on the delays that the survey finds, as in use.
pub(super) struct Example {
    /// (K, D): the delays, in the dimensions that they span.
    pub(super) delays: Table,
    /// (N, D): their inner products with the observation.
    products: Table,
    /// (N, A).
    pub(super) directions: Table,
    /// (N, K), both.
    channel: Table,
    noisy: Table,
    /// The energy of the channel that lies outside the delays.
    pub(super) missed: f32,
    is_target_noisy: bool,
    /// Errors count at the antennas.
    shape: Option<Shape>,
}

/// How an example's error compares with what its spectrum implies, both over its size.
pub(super) struct Calibration {
    pub(super) implied: f32,
    pub(super) error: f32,
}

impl Example {
    /// `directions` takes the (N, D) inner products of the delays with the observation, and any whitening.
    pub(super) fn new(
        Problem { pilots, noisy, target, is_target_noisy, shape }: Problem,
        directions: impl FnOnce(&Table, Option<&Table>) -> Result<Table>,
    ) -> Result<Self> {
        let told = Told { noise: Some(vec![1.0; noisy.columns()]), ..Told::default() };
        let findings =
            Findings::survey(&PilotSymbols::new([1, 1, pilots.len()], &pilots), &noisy, &told)?;
        let (Region { band, elements, .. }, span) =
            (&findings.parts[0].region, findings.parts[0].profiles[0].span);

        let (first, count) = span.grid(band.len());
        let (subcarriers, weights): (Vec<usize>, Vec<Complex32>) =
            elements.iter().map(|&f| (f - band.start, Complex32::from(pilots[f].norm()))).unzip();
        let atoms = Atoms::Delays { length: band.len(), width: band.len() };
        let dictionary = Dictionary::new(atoms, &subcarriers, [(count, &weights[..])]);
        let subspace = Subspace::whole(&dictionary);
        let turn = |&f: &usize| {
            narrow(Complex64::cis(
                TAU * first * (f - band.start) as f64 - f64::from(pilots[f].arg()),
            ))
        };
        let turns: Vec<Complex32> = elements.iter().map(turn).collect();
        let [whole, noisy] = [target, noisy].map(|all| {
            Table::from_fn(all.columns(), turns.len(), |n, m| all.row(elements[m])[n] * turns[m])
        });

        let products = dictionary.correlate(&noisy);
        let [channel, noisy] =
            [&dictionary.correlate(&whole), &products].map(|each| subspace.coordinates(each));
        let mut missed = dictionary.synthesise(&subspace.paths(&channel));
        missed.combine(1.0, -1.0, &whole);
        Ok(Self {
            directions: directions(&products, shape.as_ref().map(|shape| &shape.whitening))?,
            missed: missed.dot(&missed),
            is_target_noisy,
            shape,
            delays: subspace.responses().clone(),
            products,
            channel,
            noisy,
        })
    }

    /// The (A, D) inner products that a network sees.
    pub(super) fn products(&self) -> Table {
        self.directions.adjoint().times(&self.products.factor())
    }

    /// That of each direction, if there is a shape.
    pub(super) fn loudness(&self) -> Vec<f32> {
        self.shape.as_ref().map_or(Vec::new(), |shape| shape.loudness(&self.directions))
    }

    /// The slope of an error's energy at the antennas, over two, in the solver's coordinates.
    fn weighted(&self, solver: &Solver, error: &Table) -> Table {
        let Some(shape) = &self.shape else { return error.clone() };
        let colouring = solver.behind(&shape.colouring);
        colouring.adjoint().times(&colouring.times(&error.factor()).factor())
    }

    /// The number of its coordinates.
    pub(super) fn size(&self) -> f32 {
        (self.noisy.rows() * self.noisy.columns()) as f32
    }

    /// The filter of a spectrum, with u and e in its coordinates.
    fn denoise(&self, spectrum: Vec<f32>, precision: Precision) -> Result<(Solver, Table, Table)> {
        let mut solver = Solver::new(&self.directions, &self.delays, spectrum, 1.0)?;
        let mut error = solver.rotated(&self.noisy);
        let solution = solver.solve(&error, precision, solver.freedom());
        error.combine(1.0, -solver.noise(), &solution);
        error.combine(1.0, -1.0, &solver.rotated(&self.channel));
        Ok((solver, solution, error))
    }

    /// The loss for these outputs of the network and, if it is asked for, its gradient by them.
    pub(super) fn judge(
        &self,
        (outputs, features): (&[f32], &[f32]),
        precision: Precision,
        with_gradient: bool,
    ) -> Result<(f64, Vec<f32>)> {
        let mut spectrum = outputs.to_vec();
        to_spectrum(&mut spectrum, features, 1.0, BUILT_IN_CEILING);
        let (mut solver, solution, error) = self.denoise(spectrum.clone(), precision)?;
        let weighted = self.weighted(&solver, &error);
        // One more degree of freedom keeps an all-zero channel from deciding the loss.
        let energy = error.dot(&weighted) + 1.0;
        let (loss, slope) = match self.is_target_noisy {
            true => (f64::from(energy / self.size()), self.size().recip()),
            false => (f64::from(energy / self.size()).ln(), energy.recip()),
        };
        if !with_gradient {
            return Ok((loss, Vec::new()));
        }
        let of_solution = solver.correlate(&solution).clone();
        let solved = solver.solve(&weighted, precision, 0.1 * (weighted.dot(&weighted) + 1.0));
        let factor = 2.0 * solver.noise() * slope;
        let of_error = solver.correlate(&solved);
        let pairs =
            (0..of_error.rows()).flat_map(|a| of_error.row(a).iter().zip(of_solution.row(a)));
        for ((slope, output), (w, u)) in spectrum.iter_mut().zip(outputs).zip(pairs) {
            let is_free = (LEAST_OUTPUT..BUILT_IN_CEILING).contains(output);
            *slope *= if is_free { factor * (w.re * u.re + w.im * u.im) } else { 0.0 };
        }
        Ok((loss, spectrum))
    }

    /// The loss of a lattice that sees these features and, if it is asked for, its gradient by the parameters.
    pub(super) fn loss(
        &self,
        (lattice, parameters): (Lattice, &[f32]),
        features: Vec<f32>,
        with_gradient: bool,
    ) -> Result<(f64, Vec<f32>)> {
        let graph = Graph::new(&lattice.shapes(), parameters, with_gradient);
        let output = graph
            .lattice(lattice, graph.constant(features.clone(), lattice.cells() * lattice.inputs));
        let outputs = values(output.clone())?;
        if !outputs.iter().all(|output| output.is_finite()) {
            return Ok((f64::NAN, Vec::new()));
        }
        let (loss, slopes) = self.judge((&outputs, &features), Precision::ROUGH, with_gradient)?;
        if !with_gradient {
            return Ok((loss, slopes));
        }
        // Linear in the output, with the true loss's gradient.
        Ok((loss, graph.gradient(&(output * graph.constant(slopes, lattice.cells())).sum())?))
    }

    /// Under a prior.
    pub(super) fn calibration(&self, prior: &dyn WidebandPrior) -> Result<Calibration> {
        let spectrum = prior.spectrum(&self.products(), &self.loudness(), 1.0, 1.0);
        let (solver, _, error) = self.denoise(spectrum, Precision::USUAL)?;
        let by_antenna = self
            .shape
            .as_ref()
            .map_or(vec![1.0], |shape| solver.error_by_antenna(&shape.colouring));
        let at_antennas = by_antenna.iter().sum::<f32>() / by_antenna.len() as f32;
        let error = error.dot(&self.weighted(&solver, &error)) / at_antennas.max(f32::MIN_POSITIVE);
        Ok(Calibration { implied: solver.freedom() / self.size(), error: error / self.size() })
    }
}
