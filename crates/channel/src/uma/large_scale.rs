//! Step 4: the correlated large-scale parameters.

use qchest_core::internal::random::{Rng, normal};

use super::{
    tables::{ASA, ASD, DS, K, LogNormal, PARAMETERS, Propagation, ZSA, ZSD},
    user::{STREET_HEIGHT, User},
};

/// The parameters that shape a channel at the base station. Delays are in seconds and angles in degrees.
#[derive(Debug, Clone, Copy)]
pub(super) struct LargeScale {
    pub(super) delay_spread: f64,
    /// c_DS.
    pub(super) cluster_delay_spread: f64,
    pub(super) azimuth_spread: f64,
    pub(super) zenith_spread: f64,
    /// The spread in zenith of one cluster's rays (equation 7.5-20).
    pub(super) cluster_zenith_spread: f64,
    pub(super) zenith_offset: f64,
    /// Those of azimuth and of zenith at the user.
    pub(super) user_spreads: [f64; 2],
    /// In dB, if there is a direct path.
    pub(super) k_factor: Option<f64>,
}

impl LargeScale {
    pub(super) fn draw(rng: &mut Rng, user: &User, carrier_ghz: f64) -> Self {
        let table = user.propagation();
        let x = correlated_normals(rng, table);
        // Below 6 GHz the standard uses the values at 6 GHz.
        let log_carrier = carrier_ghz.max(6.0).log10();
        let spread = |law: &LogNormal, x: f64| {
            10f64.powf(law.at_1_ghz + law.slope * log_carrier + law.deviation * x)
        };

        // Table 7.5-7.
        let above_street = user.height - STREET_HEIGHT;
        let (base, deviation) = if user.line_of_sight { (0.75, 0.40) } else { (0.9, 0.49) };
        let zenith_mean = (base - 2.1e-3 * user.distance - 0.01 * above_street).max(-0.5);
        let exponent = (0.208 * log_carrier - 0.782) * user.distance.max(25.0).log10()
            + (2.03 - 0.13 * log_carrier)
            - 0.07 * above_street;
        let offset = 7.66 * log_carrier - 5.96 - 10f64.powf(exponent);

        let cluster_nanoseconds =
            if user.indoor { 11.0 } else { (6.5622 - 3.4084 * log_carrier).max(0.25) };
        Self {
            cluster_delay_spread: 1e-9 * cluster_nanoseconds,
            delay_spread: spread(&table.delay_spread, x[DS]),
            azimuth_spread: spread(&table.azimuth_spread, x[ASD]).min(104.0),
            zenith_spread: 10f64.powf(zenith_mean + deviation * x[ZSD]).min(52.0),
            cluster_zenith_spread: 0.375 * 10f64.powf(zenith_mean),
            zenith_offset: if user.line_of_sight { 0.0 } else { offset },
            user_spreads: [
                spread(&table.user_spreads[0], x[ASA]).min(104.0),
                spread(&table.user_spreads[1], x[ZSA]).min(52.0),
            ],
            k_factor: table.k_factor.map(|(mean, deviation)| mean + deviation * x[K]),
        }
    }
}

/// Standard normals with the table's cross-correlations, through their Cholesky factor.
fn correlated_normals(rng: &mut Rng, table: &Propagation) -> [f64; PARAMETERS] {
    let mut factor = [[0.0; PARAMETERS]; PARAMETERS];
    for &(a, b, correlation) in table.correlations {
        factor[a.max(b)][a.min(b)] = correlation;
    }
    for i in 0..PARAMETERS {
        for j in 0..=i {
            let known: f64 = (0..j).map(|k| factor[i][k] * factor[j][k]).sum();
            factor[i][j] =
                if i == j { (1.0 - known).sqrt() } else { (factor[i][j] - known) / factor[j][j] };
        }
    }
    let white: [f64; PARAMETERS] = std::array::from_fn(|_| normal(rng));
    factor.map(|row| row.iter().zip(white).map(|(l, w)| l * w).sum())
}

#[cfg(test)]
mod tests {
    use qchest_core::{Seed, internal::random};

    use super::*;

    fn draws(indoor: bool, line_of_sight: bool) -> Vec<LargeScale> {
        let user = User { distance: 200.0, azimuth: 0.0, height: 1.5, indoor, line_of_sight };
        let mut rng = random::rng(Seed::new(2));
        (0..40_000).map(|_| LargeScale::draw(&mut rng, &user, 6.0)).collect()
    }

    /// The median and the deviation that the lower sixth implies, which no cap touches.
    fn assert_normal(values: impl Iterator<Item = f64>, mean: f64, deviation: f64) {
        let mut values: Vec<f64> = values.collect();
        values.sort_by(f64::total_cmp);
        let quantile = |p: f64| values[(p * values.len() as f64) as usize];
        assert!((quantile(0.5) - mean).abs() < 0.03 * deviation, "median {}", quantile(0.5));
        assert!(((quantile(0.5) - quantile(0.158_66)) / deviation - 1.0).abs() < 0.03);
    }

    #[test]
    fn distributions_match_tables_7_5_6_and_7_5_7_at_6_ghz() {
        let los = draws(false, true);
        assert_normal(los.iter().map(|p| p.azimuth_spread.log10()), 1.1467, 0.28);
        assert_normal(los.iter().map(|p| p.zenith_spread.log10()), 0.33, 0.40);
        assert_normal(los.iter().map(|p| p.k_factor.unwrap()), 9.0, 3.5);
        let nlos = draws(false, false);
        assert_normal(nlos.iter().map(|p| p.azimuth_spread.log10()), 1.4110, 0.28);
        assert_normal(nlos.iter().map(|p| p.zenith_spread.log10()), 0.48, 0.49);
        assert_normal(nlos.iter().map(|p| p.delay_spread.log10()), -6.4387, 0.39);
        let indoor = draws(true, true);
        assert_normal(indoor.iter().map(|p| p.azimuth_spread.log10()), 1.25, 0.42);
        assert!(indoor.iter().chain(&nlos).all(|p| p.k_factor.is_none()));

        let standard = |p: &LargeScale| (p.delay_spread.log10() + 7.0299) / 0.66;
        let products = los.iter().map(|p| standard(p) * (p.k_factor.unwrap() - 9.0) / 3.5);
        assert!((products.sum::<f64>() / 40_000.0 + 0.4).abs() < 0.02);
    }
}
