//! What a region's paths explain, and what they leave.

use qchest_core::{
    Complex32, Matrix, Result,
    internal::{Table, linalg, narrow, widen},
};
use rayon::prelude::*;

use super::{
    Told,
    atoms::{Atoms, Burst},
    candidates::Screen,
    looks::Looks,
    pursuit::{Basis, MOST_PATHS, Pursuit},
    readings,
    span::Path,
};
use crate::{PilotSymbols, Region, Shape, pivots::Pivots};

/// A region that has about as many paths as are sought is cut in two, if each user has at least so many subcarriers.
const LEAST_WIDTH_TO_HALVE: usize = 48;
/// Products in single precision serve if the screen's noise is at least this share of the power. Close paths magnify their rounding.
const LEAST_SINGLE_SHARE: f64 = 5e-4;
/// A gap in the pilots spreads strong paths over all delays. If the screen has met so many times the true noise, that may have
/// hidden weak ones, and it looks again at what the paths leave.
const BLINDED_BY: f64 = 4.0;
/// Each look sees about 30 dB deeper.
const MOST_LOOKS: usize = 3;

pub(super) struct Trace {
    pub(super) region: Region,
    pub(super) users: Vec<UserTrace>,
    /// (M, N), on the region's elements.
    pub(super) residual: Table,
    /// Those of its rows that had a say, and the dimensions that the paths leave them.
    pub(super) rows: Vec<usize>,
    pub(super) spare: f64,
    /// The residual on those rows, and its variance.
    pub(super) left: Table,
    pub(super) level: f64,
    /// The variance of the fit on the other rows, over that of the noise.
    pub(super) leverage: f64,
    /// The antennas count as this share of their number.
    pub(super) independence: f64,
}

pub(super) struct UserTrace {
    /// The strongest first.
    pub(super) paths: Vec<Path>,
    /// The unambiguous delays, as shares of a symbol.
    pub(super) zone: [f64; 2],
    /// For its paths, in nats.
    pub(super) evidence: f64,
    /// The power of those that another reading puts elsewhere, times the chance of that reading.
    pub(super) aliased: f64,
    /// The energy of its pilots.
    pub(super) strength: f64,
    /// (M, N): its paths' part of the observations.
    pub(super) fitted: Table,
    pub(super) looks: Looks,
}

impl Trace {
    /// Those of a region in (P·F, N) observations: one, or several if it has too many paths.
    pub(super) fn all(
        pilots: &PilotSymbols,
        region: Region,
        values: &Table,
        (least_level, told): (f64, &Told),
    ) -> Result<Vec<Self>> {
        let whole = readings::likeliest(pilots, &region, values, (least_level, told))?;
        match whole {
            Some(trace) => Ok(vec![trace]),
            None => {
                let halves = region
                    .split(pilots, 2)
                    .into_iter()
                    .map(|half| Self::all(pilots, half, values, (least_level, told)));
                Ok(halves.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
            }
        }
    }

    /// None if the region must be halved.
    pub(super) fn sought(atoms: &Atoms, values: &Table, least_level: f64) -> Option<Self> {
        let (region, mut screen) = (atoms.region, Screen::new(atoms));
        let may_halve = region.band.len() >= LEAST_WIDTH_TO_HALVE * region.users.len();
        let rows: Vec<usize> =
            (0..region.elements.len()).filter(|&row| atoms.counts(row)).collect();
        let observed = values.pick(&Vec::from_iter(rows.iter().map(|&row| region.elements[row])));
        let (power, mut looks) =
            (f64::from(observed.dot(&observed)) / (observed.rows() * observed.columns()) as f64, 1);
        loop {
            let exact = (screen.noise < LEAST_SINGLE_SHARE * power).then_some(values);
            let pursuit =
                Pursuit::new(atoms, &screen.candidates(atoms), (&observed, exact), least_level);
            if may_halve && pursuit.choices.len() >= MOST_PATHS - 8 {
                return None;
            }
            let trace = Self::new(atoms, &pursuit, (values, rows.clone()));
            if looks == MOST_LOOKS || screen.noise <= BLINDED_BY * trace.level.max(least_level) {
                return Some(trace);
            }
            let mut left = Table::zeros(values.rows(), values.columns());
            region.elements.iter().enumerate().for_each(|(row, &element)| {
                left.row_mut(element).copy_from_slice(trace.residual.row(row))
            });
            screen.widen(&atoms.for_values(&left));
            looks += 1;
        }
    }

    fn new(atoms: &Atoms, pursuit: &Pursuit, (values, rows): (&Table, Vec<usize>)) -> Self {
        let region = atoms.region;
        let used = pursuit
            .bases
            .iter()
            .zip(&atoms.classes)
            .map(|(basis, class)| basis.coordinates.rows() * class.bursts.len());
        let spare = (rows.len() - used.sum::<usize>()) as f64;
        let mut residual = values.pick(&region.elements);
        let mut users: Vec<UserTrace> = (0..region.users.len())
            .into_par_iter()
            .map(|user| UserTrace::new(atoms, pursuit, user, values.columns()))
            .collect();
        users.iter().for_each(|user| residual.combine(1.0, -1.0, &user.fitted));

        let left = residual.pick(&rows);
        let level = f64::from(left.dot(&left)) / (spare * values.columns() as f64);
        for (index, user) in users.iter_mut().enumerate() {
            for choice in pursuit.choices.iter().filter(|choice| choice.user == index) {
                let power = (choice.energy - level * choice.values).max(0.0)
                    / (user.strength * values.columns() as f64);
                user.paths.push(Path {
                    delay: (choice.step as f64 + choice.fraction) / atoms.size as f64,
                    power,
                    evidence: choice.evidence,
                });
                user.evidence += choice.evidence;
            }
        }
        let mut leverage = 0.0f64;
        for (class, Basis { to_gains, .. }) in atoms.classes.iter().zip(&pursuit.bases) {
            for row in class.bursts[0].rows.clone().filter(|&row| !atoms.counts(row)) {
                let values = Matrix::from_fn(1, pursuit.choices.len(), |_, path| {
                    atoms.value(pursuit.choices[path].user, pursuit.choices[path].step, row)
                });
                let weights = linalg::product(&values, to_gains);
                leverage = leverage.max(linalg::inner(&weights, &weights));
            }
        }
        Self {
            region: region.clone(),
            users,
            residual,
            rows,
            spare,
            left,
            level,
            leverage,
            independence: pursuit.independence,
        }
    }

    /// That of all its paths, per element and antenna.
    pub(super) fn power(&self) -> f64 {
        let energy = self.users.iter().map(|user| f64::from(user.fitted.dot(&user.fitted)));
        energy.sum::<f64>() / (self.residual.rows() * self.residual.columns()) as f64
    }

    /// Takes a trace of whitened observations back to the antennas.
    pub(super) fn colour(&mut self, shape: &Shape) {
        let colouring = shape.colouring.transposed().factor();
        self.residual = self.residual.times(&colouring);
        self.left = self.residual.pick(&self.rows);
        self.level =
            f64::from(self.left.dot(&self.left)) / (self.spare * self.left.columns() as f64);
        for user in &mut self.users {
            let before = user.fitted.dot(&user.fitted).max(f32::MIN_POSITIVE);
            user.fitted = user.fitted.times(&colouring);
            let ratio = f64::from(user.fitted.dot(&user.fitted) / before);
            user.paths.iter_mut().for_each(|path| path.power *= ratio);
        }
        let covariance = shape.colouring.times(&shape.colouring.factor());
        self.independence *=
            (covariance.rows() as f64 / f64::from(covariance.dot(&covariance))).min(1.0);
    }
}

/// That of each row.
pub(super) fn energies(values: &Table) -> Vec<f64> {
    (0..values.rows())
        .map(|row| values.row(row).iter().map(Complex32::norm_sqr).sum::<f32>().into())
        .collect()
}

impl UserTrace {
    /// With no paths listed yet.
    fn new(atoms: &Atoms, pursuit: &Pursuit, user: usize, antennas: usize) -> Self {
        let (pilots, region) = (atoms.pilots, atoms.region);
        let own: Vec<usize> =
            (0..pursuit.choices.len()).filter(|&path| pursuit.choices[path].user == user).collect();
        let steps = Vec::from_iter(own.iter().map(|&path| pursuit.choices[path].step));
        let classes: Vec<usize> =
            (0..pursuit.bases.len()).filter(|&class| atoms.energy(class, user) > 0.0).collect();
        // In the coordinates of its own paths, a user's channel can be compared between any bursts. With one user and one class, the
        // pursuit has used those already.
        let product = |i: usize, j: usize| {
            let lag = atoms.index(steps[i] - steps[j]);
            classes.iter().map(|&class| atoms.gram(class, user, user)[lag]).sum()
        };
        let to_own = (region.users.len() > 1 || pursuit.bases.len() > 1)
            .then(|| linalg::adjoint(&Pivots::factor_of(own.len(), product)));
        let sent = pilots.of_user(region.users[user]);
        let mut fitted = Table::zeros(region.elements.len(), antennas);
        let (mut times, mut bursts, mut noise_gains) = (Vec::new(), Vec::new(), Vec::new());
        for &class in classes.iter().filter(|_| !own.is_empty()) {
            let Basis { to_gains, coordinates } = &pursuit.bases[class];
            let to_gains =
                Matrix::from_fn(own.len(), to_gains.columns(), |path, k| to_gains[(own[path], k)]);
            let gains = linalg::product(&to_gains, coordinates);
            let (seen, of_noise) = match &to_own {
                Some(to_own) => {
                    let map = linalg::product(to_own, &to_gains);
                    let energy =
                        |k: usize| (0..map.columns()).map(|j| map[(k, j)].norm_sqr()).sum();
                    (linalg::product(to_own, &gains), (0..own.len()).map(energy).collect())
                }
                None => (coordinates.clone(), vec![1.0; own.len()]),
            };
            for (index, Burst { rows, amplitude, .. }) in
                atoms.classes[class].bursts.iter().enumerate()
            {
                let of_burst = |all: &Matrix, k: usize, n: usize| {
                    narrow(all[(k, index * antennas + n)] / amplitude)
                };
                let channel =
                    atoms.channel((rows, antennas), &steps, |path, n| of_burst(&gains, path, n));
                let term = |(m, row): (usize, usize)| (row, m, sent[region.elements[row]]);
                fitted.add_rows(&channel.transposed(), rows.clone().enumerate().map(term));
                times.push(pilots.time(&region.elements[rows.clone()]));
                bursts.push(Table::from_fn(own.len(), antennas, |k, n| of_burst(&seen, k, n)));
                noise_gains
                    .push(Vec::from_iter(of_noise.iter().map(|own| own / amplitude.powi(2))));
            }
        }
        let zone = &atoms.zones[user];
        Self {
            paths: Vec::new(),
            zone: [zone.start, zone.end].map(|step| step as f64 / atoms.size as f64),
            evidence: 0.0,
            aliased: 0.0,
            strength: region.elements.iter().map(|&element| widen(sent[element]).norm_sqr()).sum(),
            fitted,
            looks: Looks { times, bursts, noise_gains },
        }
    }
}
