"""The arguments of ``receive`` that may differ from slot to slot, as the native code takes them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _arrays, _native
from ._arrays import Shape

#: A name or points, for all users or each; or names for each slot and user.
Modulations = str | ArrayLike | Sequence[str | ArrayLike]


def numbers(values: ArrayLike, what: str, dtype: type[np.generic]) -> NDArray[Any]:
    array = _arrays.as_numpy(values)
    if array.dtype.kind not in ("biufc" if np.dtype(dtype).kind == "c" else "biuf"):
        raise TypeError(f"{what} cannot be of the type {array.dtype}")
    return array.astype(dtype, copy=False)


def broadcast(values: NDArray[Any], shape: Shape, what: str) -> NDArray[Any]:
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(f"the shape of {what} is {values.shape}, which does not fit {shape}") from None


class Told:
    """It sorts the arguments into those for all slots and those for each, which have the slots' ``leading`` axes."""

    def __init__(self, leading: Shape) -> None:
        self._leading = leading
        self._shared: dict[str, object] = {}
        self._of_slots: dict[str, list[Any]] = {}

    def options(self, noise_variance: ArrayLike | None, antennas: int) -> dict[str, object]:
        if noise_variance is not None:
            noise = numbers(noise_variance, "noise_variance", np.float32)
            noise = broadcast(noise, (*self._leading, antennas), "noise_variance").flatten()
            if self._of_slots:
                self._of_slots["noise_variance"] = list(noise.reshape(-1, antennas))
            else:
                self._shared["noise_variance"] = noise
        rows = zip(*self._of_slots.values(), strict=True)
        return self._shared | {"each_slot": [dict(zip(self._of_slots, row, strict=True)) for row in rows]}

    def add_list(self, name: str, values: ArrayLike | None, each: Shape = ()) -> None:
        """Entries of the shape ``each``, on an axis for the users or the symbols. One alone needs no such axis."""
        if values is None:
            return
        array = numbers(values, name, np.bool_ if name == "spread" else np.float64)
        if array.shape[array.ndim - len(each) :] != each or (array.size == 0 and math.prod(self._leading) > 0):
            raise ValueError(f"the shape of {name} is {array.shape}, but it must be {each} or that for each user")
        self._add(name, array if array.ndim > len(each) else array[None], 1 + len(each))

    def add_count(self, name: str, values: ArrayLike | None) -> None:
        if values is not None:
            self._add(name, _arrays.as_numpy(values), 0)

    def add_modulation(self, given: Any) -> None:
        if given is None:
            return
        if isinstance(given, str):
            self._shared["modulation"] = [given]
        elif isinstance(given, list | tuple) and not all(np.ndim(own) == 0 and _is_number(own) for own in given):
            if all(np.ndim(own) > 0 and not _is_number(own) for own in given):
                self._add("modulation", np.array(given), 1)
            else:
                self._shared["modulation"] = [own if isinstance(own, str) else _points(own) for own in given]
        elif (array := _arrays.as_numpy(given)).size and not _is_number(array):
            self._add("modulation", np.atleast_1d(array), 1)
        elif array.size:
            self._shared["modulation"] = [_points(own) for own in np.atleast_2d(array)]

    def _add(self, name: str, array: NDArray[Any], axes: int) -> None:
        """Its last so many ``axes`` are those of one slot."""
        own = array.shape[array.ndim - axes :]
        if array.ndim == axes:
            self._shared[name] = array.tolist()
        else:
            whole = broadcast(array, self._leading + own, name)
            self._of_slots[name] = whole.reshape(math.prod(self._leading), *own).tolist()


def bits_of(modulation: Any, leading: Shape) -> int:
    """The most in a symbol, for slots with these ``leading`` axes."""
    told = Told(leading)
    told.add_modulation(modulation)
    return _native.bits_per_symbol(told.options(None, 1))


def _is_number(values: Any) -> bool:
    return _arrays.as_numpy(values).dtype.kind in "biufc"


def _points(values: Any) -> object:
    points = numbers(values, "modulation", np.complex64)
    if points.ndim != 1:
        raise ValueError(f"the points of a modulation must be a vector, but their shape is {points.shape}")
    return points.tolist()
