"""``receive`` on a Dask array: a task for each chunk of slots."""

import math
from typing import Any

import dask.array
import numpy as np
from dask.base import compute
from dask.sizeof import sizeof

from . import _arrays
from ._dask import Box, task_name
from ._receive import Reception, pilots_of, receive
from ._runtime import threads
from ._told import bits_of, broadcast

#: The axes of an argument for one slot. With more, it differs from slot to slot.
_OWN_AXES = {"pilots": 3, "data": 3, "priors": 4, "delay_range": 2, "precoding_group": 0} | dict.fromkeys(
    ("noise_variance", "doppler", "frequency_offset", "spread", "symbol_phases", "times", "modulation"), 1
)


class LazyReception(Reception):
    """Its arrays are Dask's."""

    def __init__(self, arrays: dict[str, Any]) -> None:
        vars(self).update(arrays)

    def compute(self) -> Reception:
        found = Reception.__new__(Reception)
        vars(found).update(compute(vars(self))[0])
        return found

    def __repr__(self) -> str:
        return f"Reception(channels={self.channels.shape}, lazy)"


def _size(found: Reception) -> int:
    return sum(getattr(values, "nbytes", 0) for values in vars(found).values())


# Workers spill by this size.
sizeof.register(Reception)(_size)


def _receive_chunk(shared: Box, y: Any, places: Any, *values: Any) -> Reception:
    arguments, names, bits = shared.content
    arguments = arguments | dict(zip(names, values, strict=True))
    own_bits = bits_of(arguments["modulation"], y.shape[:-3])
    if own_bits < bits and np.ndim(arguments["priors"]):
        arguments["priors"] = np.asarray(arguments["priors"])[..., :own_bits]
    try:
        with threads(1):
            found = receive(y, **arguments)
    except ValueError as error:
        raise ValueError(f"in the chunk from slot {np.min(places)} on: {error}") from None
    if own_bits < bits:
        found.llrs = np.pad(found.llrs, [(0, 0)] * (found.llrs.ndim - 1) + [(0, bits - own_bits)])
    return found


def _of_slots(name: str, values: Any) -> Any:
    """An argument as a Dask array, if it differs from slot to slot."""
    if values is None or name not in _OWN_AXES:
        return None
    if not _arrays.is_lazy(values):
        if name == "modulation" and isinstance(values, list | tuple) and len({np.shape(own) for own in values}) > 1:
            return None
        values = _arrays.as_numpy(values)
    if values.ndim <= _OWN_AXES[name] or (name == "modulation" and values.dtype.kind in "biufc"):
        return None
    return values if _arrays.is_lazy(values) else dask.array.from_array(values, -1, name=False)


def _like_slots(name: str, values: Any, y: Any) -> Any:
    """With the leading axes and the chunks of ``y``."""
    own = values.shape[values.ndim - _OWN_AXES[name] :]
    shape = broadcast(np.broadcast_to(0, values.shape), y.shape[:-3] + own, name).shape
    return dask.array.broadcast_to(values, shape).rechunk(y.chunks[:-3] + own)


def receive_lazily(y: Any, **arguments: Any) -> Reception:
    _arrays.require_complex(y.dtype, "slots")
    y = y.copy().compute_chunk_sizes() if math.isnan(y.size) else y
    leading, slot = y.shape[:-3], y.shape[-3:]
    each = {name: own for name, values in arguments.items() if (own := _of_slots(name, values)) is not None}
    pilots = pilots_of(y.shape, np.zeros(np.shape(arguments["pilots"])[-3:]))
    bits = bits_of(arguments["modulation"], leading)
    shared: dict[str, Any] = {
        name: np.asarray(own) if _arrays.is_lazy(own) else own for name, own in arguments.items() if name not in each
    }
    shared["progress"] = False
    if y.size == 0:
        return receive(np.empty(y.shape, np.complex64), **arguments)
    # No slots cost nothing, show the results' shapes, and have the settings checked now.
    of_none: dict[str, Any] = shared | {"pilots": pilots, "priors": None}
    empty = receive(np.empty((0, *slot), np.complex64), **of_none)

    y = y.rechunk({-3: -1, -2: -1, -1: -1})
    axes = tuple(f"leading{axis}" for axis in range(len(leading)))
    places = dask.array.arange(math.prod(leading), chunks=-1).reshape(leading).rechunk(y.chunks[:-3])
    inputs: list[Any] = [Box((shared, list(each), bits)), None]
    for name, values in (
        {"y": y, "places": places} | {name: _like_slots(name, each[name], y) for name in each}
    ).items():
        inputs += [values, axes + tuple(f"{name}{axis}" for axis in range(values.ndim - len(axes)))]
    meta = np.empty((0,) * len(axes), object)
    chunks = dask.array.blockwise(_receive_chunk, axes, *inputs, name=task_name("receive"), concatenate=True, meta=meta)

    def result(name: str, like: Any) -> Any:
        shape = like.shape[1:]
        if bits and name in ("llrs", "symbols", "sinr"):
            shape = pilots.shape + ((bits,) if name == "llrs" else ())
        own = {f"own{axis}": length for axis, length in enumerate(shape)}
        meta = np.empty((0,) * (len(axes) + len(own)), like.dtype)
        return dask.array.blockwise(getattr, (*axes, *own), chunks, axes, name, None, new_axes=own, meta=meta)

    return LazyReception({name: result(name, like) for name, like in empty.__getstate__().items()})
