"""Models that are prepared for a receiver or a station."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _arrays, _native
from ._arrays import Result, Rows
from ._link import Conditions, Link
from ._runtime import Bar, Progress, advise

if TYPE_CHECKING:
    from ._model import Model


class Estimator:
    """Turns observations into channel estimates. ``Model.prepare`` and ``Model.baseline`` make one.

    Threads can share it. It pickles as its model, its receiver and its settings.

    >>> h = qchest.generate(2000, array=16)
    >>> model = qchest.fit(h, components=8)
    >>> receiver = qchest.Receiver(bits=2, snr_db=10, power=model.power, pilots=2)
    >>> r = receiver.observe(h[:100])
    >>> estimates, variances = model.prepare(receiver, method="ep").estimate_with_variance(r)
    >>> r.shape, estimates.shape, variances.shape
    ((100, 32), (100, 16), (100,))
    """

    def __init__(self, model: Any, receiver: Link, options: dict[str, Any]) -> None:
        self.__setstate__((model, receiver, options))
        advise(self._native.advice)

    def __getstate__(self) -> tuple[Any, Link, dict[str, Any]]:
        return self._given, self._link, self._options

    def __setstate__(self, state: tuple[Any, Link, dict[str, Any]]) -> None:
        self._given, self._link, self._options = state
        self._models: list[Model] = self._given if isinstance(self._given, list) else [self._given]
        self._native = _native.Estimator([model._native for model in self._models], self._link._station, self._options)
        self._layout = self._link._layout(self.model.array)
        self._must_check = self._options["check"]
        #: A receiver's observations are its labels, and can take the short way.
        self._is_plain = not isinstance(self._given, list)

    @property
    def model(self) -> "Model":
        """The ``Model`` that it was prepared from, or the first user's."""
        return self._models[0]

    @property
    def receiver(self) -> Any:
        """The ``Receiver`` or the ``Station`` that it was prepared for."""
        return self._link

    @property
    def ep_share(self) -> float:
        """How far the guard lets estimates go from the linear one (0) towards EP's (1)."""
        return self._native.ep_share

    def estimate(
        self,
        observations: ArrayLike,
        *,
        snr_db: ArrayLike | None = None,
        user_powers_db: ArrayLike | None = None,
        progress: Progress = None,
    ) -> Result:
        """The (..., N) estimates as complex64, or several users' (..., U, N), in the units of the training channels.

        Args:
            observations: (..., P·N) or (..., P, N) labels of the quantizer; (..., M) behind an observation matrix,
                and (..., S, F, N) with OFDM. A panel may have two axes in place of N, and then the estimates do too.
                Under a station's gain control each row may have a scale of its own. A Dask array stays lazy.
            snr_db: (...) SNRs of these rows, in place of the station's.
            user_powers_db: (..., U) gains of these rows, on top of those in ``Station.pilots``.
            progress: As for ``fit``.
        """
        return self._estimate(observations, snr_db, user_powers_db, None, progress)[0]

    def estimate_with_variance(
        self,
        observations: ArrayLike,
        *,
        snr_db: ArrayLike | None = None,
        user_powers_db: ArrayLike | None = None,
        progress: Progress = None,
    ) -> tuple[Result, Result]:
        """Like ``estimate``, with each estimate's expected squared error per antenna, as float32.

        The variances have the estimates' shape without the antennas.
        """
        return self._estimate(observations, snr_db, user_powers_db, "variances", progress)

    def _estimate(
        self, values: ArrayLike, snrs: ArrayLike | None, powers: ArrayLike | None, extra: str | None, progress: Progress
    ) -> tuple[Result, Result]:
        is_ready = self._is_plain and not self._must_check and snrs is None and powers is None
        if is_ready and (found := self._native.estimate_plain(values, bool(extra), False, None)):
            return found
        rows, leading, channel = _arrays.any_rows(values, self._layout, sized=not self._is_plain)
        conditions = self._link._conditions(leading, snrs, powers)
        axes, antennas = tuple(self._link._station.channel_axes), self.model.antennas
        width, extra_shape = math.prod(axes) * antennas, axes if extra == "variances" else ()
        if _arrays.is_lazy(rows):
            more = math.prod(extra_shape) if extra else 0
            both = _arrays.map_rows(Estimator._of_chunk, rows, width + more, self, conditions, extra)
            estimates, others = both[:, :width], both[:, width:].real if extra_shape else both[:, -1].real
        else:
            estimates, others = self._of_rows(conditions, extra, rows, progress)
        is_behind_matrix = self._link._options.get("observation_matrix") is not None
        return (
            _arrays.unflatten(estimates, leading, axes + ((antennas,) if is_behind_matrix else channel)),
            _arrays.unflatten(others, leading, extra_shape) if extra else None,
        )

    def _of_rows(self, conditions: Conditions, extra: str | None, rows: Rows, progress: Progress) -> tuple[Rows, Any]:
        if self._must_check and len(rows):
            advise(self._native.check(rows, conditions))
            self._must_check = False
        with Bar("estimating", progress) as bar:
            is_plain = self._is_plain and all(own is None for own in conditions)
            if is_plain and (found := self._native.estimate_plain(rows, bool(extra), True, bar)):
                return found
            estimates, variances, snrs, advice = self._native.estimate(rows, conditions, extra == "variances", bar)
        if self._options["check"]:
            advise(advice)
        return estimates, snrs if extra == "snrs" else variances

    def _of_chunk(self, conditions: Conditions, extra: str | None, first: int, rows: Rows) -> Result:
        """A task has one result, so variances or SNRs travel as last columns."""
        estimates, others = self._of_rows(self._link._of_rows(conditions, first, len(rows)), extra, rows, False)
        return np.column_stack([estimates, others]) if extra else estimates

    def __repr__(self) -> str:
        name = self._options.get("baseline") or self.model.kind
        method = f", method={self._options['method']}" if "method" in self._options else ""
        return f"{type(self).__name__}({name}, {self.model.antennas} antennas{method}, {self._link!r})"
