//! The constants of 3GPP TR 38.901 v16.1 for the urban macrocell (Tables 7.5-2 to 7.5-7).

/// Offsets of a cluster's rays in units of its spread (Table 7.5-3). Each is used with both signs.
pub(super) const RAY_OFFSETS: [f64; 10] =
    [0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551];

/// The delay of each pair of those rays in the two strongest clusters, in units of c_DS (Table 7.5-5).
pub(super) const SUB_CLUSTER_DELAYS: [f64; 10] =
    [0.0, 0.0, 0.0, 0.0, 1.28, 1.28, 2.56, 2.56, 1.28, 0.0];

/// The large-scale parameters, in the standard's order: shadow fading, Ricean K-factor, delay
/// spread, and the azimuth and zenith spreads of departure and arrival.
pub(super) const PARAMETERS: usize = 7;
const SF: usize = 0;
pub(super) const K: usize = 1;
pub(super) const DS: usize = 2;
pub(super) const ASD: usize = 3;
pub(super) const ASA: usize = 4;
pub(super) const ZSD: usize = 5;
pub(super) const ZSA: usize = 6;

/// The log₁₀ of a spread is normal, with the mean `at_1_ghz + slope·log₁₀(f/GHz)`.
#[derive(Debug)]
pub(super) struct LogNormal {
    pub(super) at_1_ghz: f64,
    pub(super) slope: f64,
    pub(super) deviation: f64,
}

/// One column of Table 7.5-6.
#[derive(Debug)]
pub(super) struct Propagation {
    /// Seconds.
    pub(super) delay_spread: LogNormal,
    /// Degrees, at the base station.
    pub(super) azimuth_spread: LogNormal,
    /// Degrees of azimuth and of zenith, at the user.
    pub(super) user_spreads: [LogNormal; 2],
    /// c_ASA and c_ZSA in degrees.
    pub(super) user_cluster_spreads: [f64; 2],
    /// Mean and deviation in dB, if there is a direct path.
    pub(super) k_factor: Option<(f64, f64)>,
    /// The cross-correlations that are not zero.
    pub(super) correlations: &'static [(usize, usize, f64)],
    /// r_τ.
    pub(super) delay_scaling: f64,
    pub(super) clusters: usize,
    /// ζ in dB.
    pub(super) cluster_shadowing: f64,
    /// c_ASD in degrees.
    pub(super) cluster_azimuth_spread: f64,
    /// C_φ for this number of clusters (Table 7.5-2).
    pub(super) azimuth_scaling: f64,
    /// C_θ for this number of clusters (Table 7.5-4).
    pub(super) zenith_scaling: f64,
}

#[rustfmt::skip]
pub(super) const LOS: Propagation = Propagation {
    delay_spread: LogNormal { at_1_ghz: -6.955, slope: -0.0963, deviation: 0.66 },
    azimuth_spread: LogNormal { at_1_ghz: 1.06, slope: 0.1114, deviation: 0.28 },
    user_spreads: [
        LogNormal { at_1_ghz: 1.81, slope: 0.0, deviation: 0.2 },
        LogNormal { at_1_ghz: 0.95, slope: 0.0, deviation: 0.16 },
    ],
    user_cluster_spreads: [11.0, 7.0],
    k_factor: Some((9.0, 3.5)),
    correlations: &[
        (ASD, DS, 0.4), (ASA, DS, 0.8), (ASA, SF, -0.5), (ASD, SF, -0.5), (DS, SF, -0.4),
        (ASA, K, -0.2), (DS, K, -0.4), (ZSA, SF, -0.8), (ZSD, DS, -0.2), (ZSD, ASD, 0.5),
        (ZSD, ASA, -0.3), (ZSA, ASA, 0.4),
    ],
    delay_scaling: 2.5,
    clusters: 12,
    cluster_shadowing: 3.0,
    cluster_azimuth_spread: 5.0,
    azimuth_scaling: 1.146,
    zenith_scaling: 1.104,
};

#[rustfmt::skip]
#[allow(clippy::approx_constant, reason = "the standard's −6.28 is not 2π")]
pub(super) const NLOS: Propagation = Propagation {
    delay_spread: LogNormal { at_1_ghz: -6.28, slope: -0.204, deviation: 0.39 },
    azimuth_spread: LogNormal { at_1_ghz: 1.5, slope: -0.1144, deviation: 0.28 },
    user_spreads: [
        LogNormal { at_1_ghz: 2.08, slope: -0.27, deviation: 0.11 },
        LogNormal { at_1_ghz: 1.512, slope: -0.3236, deviation: 0.16 },
    ],
    user_cluster_spreads: [15.0, 7.0],
    k_factor: None,
    correlations: &[
        (ASD, DS, 0.4), (ASA, DS, 0.6), (ASD, SF, -0.6), (DS, SF, -0.4), (ASD, ASA, 0.4),
        (ZSA, SF, -0.4), (ZSD, DS, -0.5), (ZSD, ASD, 0.5), (ZSA, ASD, -0.1),
    ],
    delay_scaling: 2.3,
    clusters: 20,
    cluster_shadowing: 3.0,
    cluster_azimuth_spread: 2.0,
    azimuth_scaling: 1.289,
    zenith_scaling: 1.178,
};

#[rustfmt::skip]
pub(super) const OUTDOOR_TO_INDOOR: Propagation = Propagation {
    delay_spread: LogNormal { at_1_ghz: -6.62, slope: 0.0, deviation: 0.32 },
    azimuth_spread: LogNormal { at_1_ghz: 1.25, slope: 0.0, deviation: 0.42 },
    user_spreads: [
        LogNormal { at_1_ghz: 1.76, slope: 0.0, deviation: 0.16 },
        LogNormal { at_1_ghz: 1.01, slope: 0.0, deviation: 0.43 },
    ],
    user_cluster_spreads: [8.0, 3.0],
    k_factor: None,
    correlations: &[
        (ASD, DS, 0.4), (ASA, DS, 0.4), (ASD, SF, 0.2), (DS, SF, -0.5), (ZSD, DS, -0.6),
        (ZSA, DS, -0.2), (ZSD, ASD, -0.2), (ZSA, ASA, 0.5), (ZSD, ZSA, 0.5),
    ],
    delay_scaling: 2.2,
    cluster_shadowing: 4.0,
    ..LOS
};

#[cfg(test)]
mod tests {
    #[test]
    fn ray_offsets_have_unit_rms() {
        let mean_square = super::RAY_OFFSETS.iter().map(|x| x * x).sum::<f64>() / 10.0;
        assert!((mean_square - 1.0).abs() < 1e-3);
    }
}
