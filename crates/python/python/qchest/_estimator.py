"""A model that is prepared for one receiver."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _arrays, _native
from ._arrays import Layout, Result, Rows
from ._receiver import Receiver, native_receiver
from ._runtime import Bar, Progress, advise

if TYPE_CHECKING:
    from ._model import Model


class Estimator:
    """Turns observations into channel estimates. ``Model.prepare`` and ``Model.baseline`` make one.

    Threads can share it. It pickles as its model, its receiver and its settings.
    """

    def __init__(self, model: "Model", receiver: Receiver, options: dict[str, Any]) -> None:
        self.__setstate__((model, receiver, options))
        advise(self._native.advice)

    def __getstate__(self) -> tuple["Model", Receiver, dict[str, Any]]:
        return self._model, self._receiver, self._options

    def __setstate__(self, state: tuple["Model", Receiver, dict[str, Any]]) -> None:
        self._model, self._receiver, self._options = state
        self._native = _native.Estimator(self._model._native, native_receiver(self._receiver), self._options)
        self._layout = Layout("observations", self._model.array, len(self._receiver.pilots))
        self._must_check = self._options["check"]

    @property
    def model(self) -> "Model":
        """The model that it was prepared from."""
        return self._model

    @property
    def receiver(self) -> Receiver:
        """The receiver that it was prepared for."""
        return self._receiver

    @property
    def ep_share(self) -> float:
        """How far the guard lets estimates go from the linear one (0) towards EP's (1)."""
        return self._native.ep_share

    def estimate(self, observations: ArrayLike, *, progress: Progress = None) -> Result:
        """The (..., N) estimates as complex64, in the units of the training channels.

        Args:
            observations: (..., P·N) or (..., P, N) labels of the receiver's quantizer. A panel may
                have two axes in place of N, and then the estimates do too. A Dask array stays lazy.
            progress: As for ``fit``.
        """
        return self._estimate(observations, False, progress)[0]

    def estimate_with_variance(self, observations: ArrayLike, *, progress: Progress = None) -> tuple[Result, Result]:
        """Like ``estimate``, with each estimate's expected squared error per antenna, as (...) float32."""
        return self._estimate(observations, True, progress)

    def _estimate(self, observations: ArrayLike, with_variances: bool, progress: Progress) -> tuple[Result, Result]:
        if not self._must_check and (found := self._native.estimate_few(observations, with_variances)):
            return found
        if _arrays.is_lazy(observations):
            return self._estimate_lazily(observations, with_variances)
        rows, leading, channel = self._layout.rows(observations)
        if self._must_check and len(rows):
            advise(self._native.check(self._model._native, self._receiver._native, rows))
            self._must_check = False
        with Bar("estimating", progress) as bar:
            estimates, variances = self._native.estimate(rows, with_variances, bar)
        return estimates.reshape(leading + channel), None if variances is None else variances.reshape(leading)

    def _estimate_lazily(self, observations: ArrayLike, with_variances: bool) -> tuple[Result, Result]:
        from . import _dask

        rows, leading, channel = _dask.rows(observations, self._layout)
        antennas = self._model.antennas
        both = _dask.map_rows(Estimator._of_chunk, rows, antennas + with_variances, self, with_variances)
        if not with_variances:
            return _arrays.unflatten(both, leading, channel), None
        return _arrays.unflatten(both[:, :-1], leading, channel), _arrays.unflatten(both[:, -1].real, leading, ())

    def _of_chunk(self, with_variances: bool, _first: int, observations: Rows) -> Result:
        """A task has one result, so variances travel as a last column."""
        estimates, variances = self._estimate(observations, with_variances, False)
        return np.column_stack([estimates, variances]) if with_variances else estimates

    def __repr__(self) -> str:
        name = self._options.get("baseline") or self._model.kind
        method = f", method={self._options['method']}" if "method" in self._options else ""
        return f"Estimator({name}, {self._model.antennas} antennas{method}, {self._receiver!r})"
