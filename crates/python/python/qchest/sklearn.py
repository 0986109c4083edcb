"""qchest's mixtures as a scikit-learn estimator. It needs the extra ``qchest[sklearn]``."""

import math
import numbers
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

try:
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state
except ModuleNotFoundError as _error:
    raise ModuleNotFoundError("qchest.sklearn needs scikit-learn: pip install 'qchest[sklearn]'") from _error

from ._arrays import Array, Rows, as_complex
from ._fit import fit
from ._model import Model, Report
from ._runtime import advise, held_advice

__all__ = ["GaussianMixture"]

_KINDS = {"full": "gmm", "toeplitz": "gmm-toeplitz", "circulant": "gmm-circulant", "mfa": "mfa"}


class GaussianMixture(DensityMixin, BaseEstimator):  # type: ignore[misc]
    """A zero-mean mixture of circular complex Gaussians, for (T, N) complex samples in any unit.

    ``weights_`` and ``covariances_`` are the whole density. Under path loss, ``qchest.fit`` does better with its
    power levels.

    Args:
        n_components: The number of components, K.
        covariance_type: ``"full"``, ``"toeplitz"``, ``"circulant"`` or ``"mfa"``.
        latent: The latent size of ``"mfa"``; N/4.
        array: A panel's ``(rows, columns)``, for block-Toeplitz and block-circulant covariances.
        tol: EM stops at a smaller gain in log-likelihood per antenna; 2e-3.
        max_iter: The most EM iterations.
        n_init: The number of starts. The one under which the data is most likely is kept.
        regularise: With False, the fit is plain maximum likelihood.
        random_state: An integer is the seed of ``qchest.fit`` for the first start.

    Attributes:
        model_: The ``qchest.Model``, to prepare for a receiver or to save.
        weights_: (K,)
        means_: (K, N) zeros.
        covariances_: (K, N, N)
        converged_, n_iter_: The course of the kept start.
        lower_bound_: Its mean log-likelihood of a training sample, in nats.

    >>> h = qchest.generate(1000, array=8)
    >>> qchest.sklearn.GaussianMixture(n_components=4, random_state=0).fit(h).predict_proba(h).shape
    (1000, 4)
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "full",
        latent: int | None = None,
        array: Array | None = None,
        tol: float | None = None,
        max_iter: int = 100,
        n_init: int = 1,
        regularise: bool = True,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.latent = latent
        self.array = array
        self.tol = tol
        self.max_iter = max_iter
        self.n_init = n_init
        self.regularise = regularise
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Fits the (T, N) samples ``X``. Only the kept start's warnings are raised."""
        if self.covariance_type not in _KINDS:
            raise ValueError(f"covariance_type is {self.covariance_type!r}, which is not one of {', '.join(_KINDS)}")
        if self.n_init < 1:
            raise ValueError(f"n_init is {self.n_init}, but must be at least 1")
        samples = as_complex(X, "samples")
        starts = (self._fit_once(samples, seed) for seed in self._seeds(self.n_init))
        self.lower_bound_, self.model_, advice = max(starts, key=lambda start: start[0])
        advise(advice)
        report = self.model_.report or Report([], True, [])
        self.converged_ = report.converged
        self.n_iter_ = len(report.log_likelihoods)
        self.n_features_in_ = self.model_.antennas
        self.weights_ = self.model_.weights
        self.means_ = np.zeros((len(self.weights_), self.n_features_in_), complex)
        return self

    def _fit_once(self, samples: Rows, seed: int) -> tuple[float, Model, list[tuple[bool, str]]]:
        with held_advice() as advice:
            model = fit(
                samples,
                _KINDS[self.covariance_type],
                self.n_components,
                array=self.array,
                seed=seed,
                latent=self.latent if self.covariance_type == "mfa" else None,
                tolerance=self.tol,
                max_iterations=self.max_iter,
                regularise=self.regularise,
                power_levels=False,
            )
        return float(model.log_likelihoods(samples).mean()), model, advice

    def _seeds(self, count: int) -> list[int]:
        seeds = [int(seed) for seed in check_random_state(self.random_state).randint(2**31 - 1, size=count)]
        if isinstance(self.random_state, numbers.Integral):
            seeds[0] = int(self.random_state)
        return seeds

    def _fitted(self) -> Model:
        check_is_fitted(self, "model_")
        return self.model_

    @property
    def covariances_(self) -> NDArray[np.complex128]:
        """The (K, N, N) covariances. They are made on demand, since a compact model's may be large."""
        return self._fitted().covariances

    def fit_predict(self, X: ArrayLike, y: object = None) -> NDArray[np.intp]:
        """Fits ``X``, and returns its (T,) most likely components."""
        return self.fit(X).predict(X)

    def predict(self, X: ArrayLike) -> NDArray[np.intp]:
        """The (T,) most likely components of the (T, N) samples."""
        return np.asarray(self.predict_proba(X).argmax(axis=-1))

    def predict_proba(self, X: ArrayLike) -> NDArray[np.float64]:
        """The (T, K) probabilities of the components."""
        shares = self._fitted().responsibilities(X).astype(np.float64)
        shares /= shares.sum(axis=-1, keepdims=True)
        return shares

    def score_samples(self, X: ArrayLike) -> NDArray[np.float64]:
        """The (T,) log-likelihoods in nats."""
        return self._fitted().log_likelihoods(X)

    def score(self, X: ArrayLike, y: object = None) -> float:
        """The mean log-likelihood of a sample, in nats."""
        values = self.score_samples(X)
        if not values.size:
            raise ValueError("there are no samples to score")
        return float(values.mean())

    def sample(self, n_samples: int = 1) -> tuple[Rows, NDArray[Any]]:
        """Draws (n_samples, N) samples, and names their (n_samples,) components."""
        return self._fitted().sample(n_samples, self._seeds(1)[0])

    def aic(self, X: ArrayLike) -> float:
        """Akaike's information criterion on ``X``; lower is better."""
        return float(2 * self._fitted().parameters - 2 * self.score_samples(X).sum())

    def bic(self, X: ArrayLike) -> float:
        """The Bayesian information criterion on ``X``; lower is better."""
        values = self.score_samples(X)
        return float(math.log(values.size) * self._fitted().parameters - 2 * values.sum())
