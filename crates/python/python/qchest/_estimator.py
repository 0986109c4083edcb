"""Models that are prepared for a receiver or a station."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _arrays, _native
from ._arrays import Layout, Result, Rows
from ._link import Conditions, Link
from ._runtime import Bar, Progress, advise

if TYPE_CHECKING:
    from ._model import Model


@dataclasses.dataclass(frozen=True)
class Detection:
    """What ``Estimator.detect`` finds. Without ``users``, the axis U is left out.

    Attributes:
        channels: (..., U, N), from the pilots and the data.
        variances: (..., U) expected squared errors per antenna. Least squares has none.
        llrs: (..., U, D, B) log P(1)/P(0), each without its own prior and within ±20. Entries that hold no bit are 0.
    """

    channels: Result
    variances: Result
    llrs: Result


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
        advise(self._native.advice if self._array else [])

    def __getstate__(self) -> tuple[Any, Link, dict[str, Any]]:
        return self._given, self._link, self._options

    def __setstate__(self, state: tuple[Any, Link, dict[str, Any]]) -> None:
        self._given, self._link, self._options = state
        self._models: list[Model] = self._given if isinstance(self._given, list) else [self._given]
        self._must_check = self._options["check"]
        #: A receiver's observations are its labels, and can take the short way.
        self._is_plain = not isinstance(self._given, list)
        self._array: tuple[int, int] | None = None
        if self._models or self._options["antennas"] is not None:
            self._prepare(self._models[0].array if self._models else (1, self._options["antennas"]))

    def _prepare(self, array: tuple[int, int]) -> None:
        options = self._options if self._models else self._options | {"antennas": array[1]}
        self._native = _native.Estimator([model._native for model in self._models], self._link._station, options)
        self._options, self._layout, self._array = options, self._link._layout(array), array

    def _antennas(self, values: ArrayLike, pilots: int) -> int:
        """Their number. The built-in model may have waited for these (..., P, N) or (..., P·N) values to show it."""
        if self._array is None:
            shape, axes = np.shape(values), len(self._link._station.observation_shape(1))
            is_apart = len(shape) > axes + 1 and shape[-2] == pilots
            self._prepare((1, shape[-1] if is_apart else Layout("observations", pilots=pilots).split(shape)[1][0]))
        return math.prod(self._array or ())

    @property
    def model(self) -> Any:
        """The ``Model`` that it was prepared from, or the first user's. The built-in one is ``None``."""
        return self._models[0] if self._models else None

    @property
    def receiver(self) -> Any:
        """The ``Receiver`` or the ``Station`` that it was prepared for."""
        return self._link

    @property
    def ep_share(self) -> float:
        """How far the guard lets estimates go from the linear one (0) towards EP's (1)."""
        return self._native.ep_share if self._array else float(self._options["method"] == "ep")

    def estimate(
        self,
        observations: ArrayLike,
        *,
        snr_db: ArrayLike | None = None,
        user_powers_db: ArrayLike | None = None,
        progress: Progress = None,
    ) -> Result:
        """The (..., N) estimates as complex64, or several users' (..., U, N), in the units of the training channels.

        Snapshots or user antennas have an axis before the last.

        Args:
            observations: (..., P·N) or (..., P, N) labels of the quantizer; (..., S, P·N) of snapshots, (..., M)
                behind an observation matrix, and (..., S, F, N) with OFDM.
                A panel may have two axes in place of N, and then the estimates do too.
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

    def detect(
        self,
        observations: ArrayLike,
        modulation: str | Sequence[str],
        priors: ArrayLike | None = None,
        *,
        snr_db: ArrayLike | None = None,
        user_powers_db: ArrayLike | None = None,
        progress: Progress = None,
    ) -> Detection:
        """Detects the data that follows the pilots, and estimates the channels with its help.

        With ``"ep"`` the symbols are seen through the ADCs' cells. Baselines keep the pilots' estimate, and use the
        linear equaliser.

        Args:
            observations: (..., P + D, N) labels, as from ``observe(channels, data=symbols)``. A Dask array stays lazy.
            modulation: A name as for ``receive``, such as ``"qpsk"`` or ``"qam16"``, for all users or for each.
            priors: A decoder's LLRs, in the shape of ``llrs``.

        The other arguments are those of ``estimate``.

        >>> h = qchest.generate(2000, array=16)
        >>> model = qchest.fit(h, components=8)
        >>> station = qchest.Station(2, 10, model.power, users=2)
        >>> r = station.observe(h[:20].reshape(10, 2, 16), data=np.full((10, 30, 2), (1 + 1j) / np.sqrt(2)))
        >>> found = station.prepare(model, "ep").detect(r, "qpsk")
        >>> r.shape, found.channels.shape, found.llrs.shape
        ((10, 32, 16), (10, 2, 16), (10, 2, 30, 2))
        """
        station, names = self._link._station, [modulation] if isinstance(modulation, str) else list(modulation)
        station.check_data()
        antennas, pilots, shape = self._antennas(observations, 1), len(station.pilots()), np.shape(observations)
        sample = shape[-2:] if shape[-1:] == (antennas,) else shape[-1:]
        if math.prod(sample) % antennas or (symbols := math.prod(sample) // antennas - pilots) < 1:
            raise ValueError(
                f"the observations have the shape {shape}, but must have (..., {pilots} + symbols, {antennas})"
            )
        rows, leading, _ = _arrays.any_rows(observations, Layout("observations", sample=sample))
        axes = tuple(station.channel_axes)
        shapes = [(*axes, antennas), axes, (*axes, symbols, _native.bits_per_symbol({"modulation": names}))]
        if priors is not None:
            if np.shape(priors) != leading + shapes[2] or np.iscomplexobj(priors):
                raise ValueError(
                    f"the priors must be real and have the shape {leading + shapes[2]}, not {np.shape(priors)}"
                )
            priors = np.asarray(_arrays.as_numpy(priors), np.float32).reshape(-1, math.prod(shapes[2]))
        arguments = (self._link._conditions(leading, snr_db, user_powers_db), names, priors)
        if _arrays.is_lazy(rows):
            ends = np.cumsum([math.prod(own) for own in shapes]).tolist()
            joined = _arrays.map_rows(Estimator._detect_chunk, rows, ends[2], self, *arguments)
            found = [joined[:, : ends[0]], joined[:, ends[0] : ends[1]].real, joined[:, ends[1] :].real]
        else:
            found = self._detect(*arguments, rows, progress)
        channels, variances, llrs = (_arrays.unflatten(own, leading, to) for own, to in zip(found, shapes, strict=True))
        return Detection(channels, None if self._options.get("baseline") in ("bls", "gamp") else variances, llrs)

    def _detect(
        self, conditions: Conditions, names: list[str], priors: Any, rows: Rows, progress: Progress
    ) -> list[Any]:
        priors = None if priors is None else np.require(priors, requirements=["C", "A"])
        options = {"modulations": names, "priors": priors, "check": self._must_check}
        with Bar("detecting", progress) as bar:
            estimates, variances, llrs, advice = self._native.detect(rows, conditions, options, bar)
        self._must_check &= not len(rows)
        advise(advice if self._options["check"] else [])
        variances = variances if len(variances) else np.full((len(rows), self._link._station.users), np.inf, np.float32)
        return [estimates, variances, llrs]

    def _detect_chunk(self, conditions: Conditions, names: list[str], priors: Any, first: int, rows: Rows) -> Result:
        own = None if priors is None else priors[first : first + len(rows)]
        return np.column_stack(self._detect(self._link._of_rows(conditions, first, len(rows)), names, own, rows, False))

    def _estimate(
        self, values: ArrayLike, snrs: ArrayLike | None, powers: ArrayLike | None, extra: str | None, progress: Progress
    ) -> tuple[Result, Result]:
        is_ready = self._is_plain and not self._must_check and snrs is None and powers is None
        if is_ready and (found := self._native.estimate_plain(values, bool(extra), False, None)):
            return found
        antennas = self._antennas(values, self._link._station.observation_shape(1)[-1])
        rows, leading, channel = _arrays.any_rows(values, self._layout, sized=not self._is_plain)
        conditions = self._link._conditions(leading, snrs, powers)
        axes = tuple(self._link._station.channel_axes)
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
        name = self._options.get("baseline") or (self.model.kind if self._models else "built-in")
        antennas = f", {math.prod(self._array)} antennas" if self._array else ""
        method = f", method={self._options['method']}" if "method" in self._options else ""
        return f"{type(self).__name__}({name}{antennas}{method}, {self._link!r})"


class StationEstimator(Estimator):
    """The ``Estimator`` of a station. ``Station.prepare`` and ``Station.baseline`` make one."""

    def __init__(self, models: Any, station: Link, options: dict[str, Any]) -> None:
        super().__init__(models if isinstance(models, list) else [models], station, options)

    def estimate_with_snr(self, observations: ArrayLike, *, progress: Progress = None) -> tuple[Result, Result]:
        """Like ``estimate``, with the (...) SNRs in dB that ``snr_db="auto"`` infers.

        >>> h = qchest.generate(2000, array=16)
        >>> model = qchest.fit(h, components=8)
        >>> r = qchest.Receiver(bits=3, snr_db=0, power=model.power).observe(h[:500])
        >>> estimator = qchest.Station(bits=3, snr_db="auto", power=model.power).prepare(model)
        >>> estimates, snr_db = estimator.estimate_with_snr(r)
        >>> snr_db.shape, bool(abs(snr_db.mean()) < 2)
        ((500,), True)
        """
        if not self._link._options["infers_snr"]:
            raise ValueError('SNRs are inferred only by a station with snr_db="auto"')
        return self._estimate(observations, None, None, "snrs", progress)
