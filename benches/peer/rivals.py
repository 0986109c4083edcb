"""What qchest is timed against: qce, batched NumPy, and the plain matrix product."""

from typing import Any

import numpy as np
from harness import BITS, COMPONENTS, SNR_DB, Array, fastest
from qce.estimators import BussgangGmmEstimator, BussgangMfaEstimator
from qce.quantizers import uniform_midrise_quantizer, uniform_quantization_step

#: Rows that NumPy scores at a time.
CHUNK = 512


def unfitted(kind: str, iterations: int) -> Any:
    """qce's estimator for a kind of qchest model, set to run just so many iterations."""
    common = {"n_components": COMPONENTS, "zero_mean": True, "max_iter": iterations, "tol": 1e-12, "random_state": 0}
    if kind == "mfa":
        return BussgangMfaEstimator(latent_dim=16, ppca=True, verbose=False, **common)
    return BussgangGmmEstimator(covariance_type=kind.removeprefix("gmm").lstrip("-") or "full", **common)


def with_prior(weights: Array, covariances: Array) -> Any:
    """qce's estimator for a given full mixture."""
    prior = unfitted("gmm", 1)
    prior.weights_, prior.covariances_, prior.means_ = weights, covariances, np.zeros(covariances.shape[:2], complex)
    prior.n_features_in_ = covariances.shape[1]
    return prior


def receiver(antennas: int) -> tuple[Array, dict[str, Any]]:
    """qce's noise covariance and quantizer arguments."""
    quantizer = uniform_midrise_quantizer(uniform_quantization_step(SNR_DB, BITS), BITS)
    noise = 10 ** (-SNR_DB / 10) * np.eye(antennas, dtype=complex)
    return noise, {"n_bits": BITS, "quantizer": quantizer, "snr_db": SNR_DB}


def qce_estimates(prior: Any, observations: Array, share: float) -> Array:
    """qce's estimates, from the components that hold this share of the responsibility."""
    noise, arguments = receiver(observations.shape[1])
    wide = observations.astype(complex)
    estimates: Array = prior.estimate_quantized(wide, noise, **arguments, n_components_or_probability=share)
    return estimates


def numpy_estimates(prior: Any, observations: Array, skip_below: float) -> Array:
    """The same estimator in complex64: one product scores all components, and each filters the rows that need it."""
    antennas = observations.shape[1]
    noise, arguments = receiver(antennas)
    parts = prior.quantized_observation_parameters(noise, **arguments)
    whitening = np.linalg.inv(np.linalg.cholesky(parts.covariances))
    filters = (parts.cross_covariances @ np.linalg.inv(parts.covariances)).swapaxes(1, 2).astype(np.complex64)
    stacked = np.ascontiguousarray(whitening.reshape(-1, antennas).T, dtype=np.complex64)

    def forms(chunk: Array) -> Array:
        white = (chunk @ stacked).view(np.float32).reshape(len(chunk), COMPONENTS, 2 * antennas)
        energies: Array = np.einsum("tkn,tkn->tk", white, white)
        return energies

    offsets = (np.log(prior.weights_) - np.linalg.slogdet(parts.covariances)[1]).astype(np.float32)
    scores = offsets - np.concatenate([forms(observations[i : i + CHUNK]) for i in range(0, len(observations), CHUNK)])
    weights = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -50))
    weights[weights < np.minimum(skip_below * weights.sum(axis=1, keepdims=True), 1)] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    estimates = np.zeros_like(observations)
    for own, matrix in zip(weights.T, filters, strict=True):
        rows = np.flatnonzero(own) if skip_below else slice(None)
        estimates[rows] += (observations[rows] * own[rows, None]) @ matrix
    return estimates


def matrix_rate() -> float:
    """The best rate of a large float32 matrix product, in flop/s."""
    size = 3072
    matrix = np.random.default_rng(0).standard_normal((size, size), dtype=np.float32)
    other = matrix.copy()
    return 2 * size**3 / fastest(lambda: matrix @ other)[0]
