"""Learning a wideband model from slots."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _arrays, _native
from ._arrays import Layout, Rows
from ._receive import pilots_of
from ._receiver import design_options
from ._runtime import Bar, Progress
from ._station import Station
from ._told import broadcast, numbers

if TYPE_CHECKING:
    from ._native import _Origin, _Outcome

#: The options of a fit that say how slots with bare pilots are received.
TOLD = ("domain", "bits", "quantizer", "noise_variance")


class Slots:
    """Rows of slots, in NumPy or Dask, and what they came through."""

    def __init__(self, values: ArrayLike, source: Station | ArrayLike, told: dict[str, Any], codes: str | None) -> None:
        shape = np.shape(values)
        if isinstance(source, Station):
            if source.pilot_grid is None:
                raise ValueError("a station's observations must be OFDM slots; give it subcarriers=F or a pilot_grid")
            if told:
                raise ValueError(f"the station says how the slots were received; leave out {', '.join(told)}")
            values, source = source.decode(values, codes)
        elif codes is not None:
            raise ValueError("with bare pilots, ADC codes are found by themselves; leave out codes")
        else:
            source = pilots_of(shape, source)
        self.rows, leading, _ = _arrays.any_rows(values, Layout("slots", sample=shape[-3:]))
        self.origin = _Source(source, told, leading, shape[-1])


class _Source:
    """A station, or pilots and what is told, for any stretch of the slots."""

    def __init__(self, source: Station | Rows, told: dict[str, Any], leading: _arrays.Shape, antennas: int) -> None:
        self._source, self._noise = source, None
        if isinstance(source, Station):
            return
        grid, given = source.shape[-3:], dict(told)
        each = source if math.prod(source.shape[:-3]) == 1 else broadcast(source, leading + grid, "pilots")
        self._source = np.ascontiguousarray(each.reshape(-1, math.prod(grid)))
        if (noise := given.pop("noise_variance", None)) is not None:
            noise = broadcast(numbers(noise, "noise_variance", np.float32), (*leading, antennas), "noise_variance")
            self._noise = noise.reshape(-1, antennas)
        self._told = design_options(None, given.pop("quantizer", None), None) | given
        self._told |= {"shape": grid, "polarizations": 1}

    def native(self, first: int, end: int) -> "_Origin":
        if isinstance(self._source, Station):
            return self._source._station
        pilots = self._source if len(self._source) == 1 else self._source[first:end]
        noise = None if self._noise is None else self._noise[first:end].flatten()
        return pilots, self._told | {"noise_variance": noise}


def _digest(origin: _Source, settings: dict[str, Any], count: int, bar: Bar | None, first: int, chunk: Rows) -> bytes:
    return _native.digest(chunk, origin.native(first, first + len(chunk)), (first, count), settings, bar)


def fit(slots: Slots, settings: dict[str, Any], progress: Progress) -> "_Outcome":
    """Dask's workers receive the slots. This process tunes the network, on the bounded sample that they return."""
    count = len(slots.rows)
    with Bar("training", progress) as bar:
        bar(0, count, "receiving slots")
        local = None if _arrays.is_lazy(slots.rows) else bar
        digest = _arrays.reduce_rows(_digest, _native.merge_digests, slots.rows, slots.origin, settings, count, local)
        return _native.fit_digest(digest, slots.origin.native(0, 1), settings, bar)
