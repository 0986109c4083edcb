//! A station's ADCs, under gain control.

use qchest_core::{
    Complex64, Matrix,
    internal::{check, linalg},
};
use qchest_quant::{AdcArray, Bits};
use qchest_uplink::Uplink;

use super::StationDesign;
use crate::{Adc, Result};

/// The power behind a design's observation matrix of channels with this `covariance`, over that of white ones.
pub(super) fn load(design: &StationDesign, covariance: &Matrix) -> Result<f64> {
    let power = linalg::check_covariance(covariance)?;
    let Some(matrix) = &design.observation_matrix else { return Ok(1.0) };
    check::length(
        "the number of the observation matrix's columns (antennas)",
        covariance.rows(),
        matrix.columns(),
    )?;
    Ok(linalg::inner(&linalg::product(matrix, covariance), matrix).max(0.0)
        / (power * linalg::inner(matrix, matrix)))
}

/// `uplink` with the design's ADCs, for an `input` of this variance.
pub(super) fn equip(
    uplink: Uplink,
    (adc, bits): (&Adc, Bits),
    design: &StationDesign,
    input: f64,
) -> Result<Uplink> {
    let of_offsets = design.offsets.as_ref().map(|offsets| vec![bits; offsets.len()]);
    let Some(bits) = design.antenna_bits.as_deref().or(of_offsets.as_deref()) else {
        return Ok(uplink.with_quantizer(adc.quantizer(bits, input)?, !adc.is_fixed()));
    };
    let quantizers = bits.iter().map(|&bits| adc.quantizer(bits, input)).collect::<Result<_>>()?;
    let offsets = design.offsets.as_deref().map_or(vec![Complex64::ZERO; bits.len()], Vec::from);
    Ok(uplink.with_adcs(AdcArray::new(quantizers, offsets)?))
}
