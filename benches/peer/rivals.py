"""What qchest is timed against: qce, batched NumPy, and the plain matrix product."""

from typing import Any

import numpy as np
from harness import BITS, SNR_DB, Array, fastest
from qce.estimators import BussgangGmmEstimator, BussgangMfaEstimator
from qce.quantizers import uniform_midrise_quantizer, uniform_quantization_step

COMPONENTS = 64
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


def qce_estimates(prior: Any, observations: Array, share: float = 1.0) -> Array:
    """qce's estimates, from the components that hold this share of the responsibility."""
    noise, arguments = receiver(observations.shape[1])
    selection = "n_summands_or_proba" if isinstance(prior, BussgangMfaEstimator) else "n_components_or_probability"
    estimates: Array = prior.estimate_quantized(observations.astype(complex), noise, **arguments, **{selection: share})
    return estimates


class Batched:
    """The same estimator as one complex64 product with every whitening matrix and filter."""

    def __init__(self, prior: Any, antennas: int) -> None:
        noise, arguments = receiver(antennas)
        parts = prior.quantized_observation_parameters(noise, **arguments)
        whitening = np.linalg.inv(np.linalg.cholesky(parts.covariances))
        filters = parts.cross_covariances @ np.linalg.inv(parts.covariances)
        stacked = np.concatenate([whitening, filters]).reshape(-1, antennas)
        self.stacked = np.ascontiguousarray(stacked.T, dtype=np.complex64)
        self.offsets = (np.log(prior.weights_) - np.linalg.slogdet(parts.covariances)[1]).astype(np.float32)

    def chunk(self, observations: Array) -> tuple[Array, Array]:
        """The estimates and the responsibilities of a few observations."""
        count, antennas = observations.shape
        products = (observations @ self.stacked).view(np.float32).reshape(count, 2, COMPONENTS, 2 * antennas)
        scores = self.offsets - np.einsum("tkn,tkn->tk", products[:, 0], products[:, 0])
        weights = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -50))
        weights /= weights.sum(axis=1, keepdims=True)
        return (weights[:, None] @ products[:, 1])[:, 0].view(np.complex64), weights

    def estimates(self, observations: Array) -> Array:
        """The estimates of all observations."""
        return np.concatenate([self.chunk(observations[i : i + CHUNK])[0] for i in range(0, len(observations), CHUNK)])


def matrix_rate() -> float:
    """The best rate of a large float32 matrix product, in flop/s."""
    size = 3072
    matrix = np.random.default_rng(0).standard_normal((size, size), dtype=np.float32)
    other = matrix.copy()
    return 2 * size**3 / fastest(lambda: matrix @ other, runs=5)
