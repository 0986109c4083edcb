"""From any array to the rows that the library takes."""

import math
import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Rows: TypeAlias = NDArray[np.complex64]
Shape: TypeAlias = tuple[int, ...]
#: A number of antennas in a line, or a panel as ``(rows, columns)`` or ``"4x16"``.
Array: TypeAlias = int | tuple[int, int] | str
Path: TypeAlias = str | os.PathLike[str]
#: A NumPy array, or a Dask array for a Dask array.
Result: TypeAlias = Any

_SINGLE = np.dtype(np.complex64)


def is_lazy(values: object) -> bool:
    """Whether it is a Dask array. Asking does not import Dask."""
    return type(values).__module__.startswith("dask.array")


def as_numpy(values: ArrayLike) -> NDArray[Any]:
    if hasattr(values, "detach") and hasattr(values, "resolve_conj"):
        # NumPy cannot view a torch tensor that has a gradient, or a pending conjugation.
        return np.asarray(values.detach().resolve_conj())
    if np.ma.is_masked(values):
        raise ValueError("the array has masked entries; leave those rows out")
    return np.asarray(values)


def require_complex(dtype: np.dtype[Any], what: str) -> None:
    if dtype.kind != "c":
        raise TypeError(
            f"the {what} must be a complex array, but their type is {dtype}; "
            "join real and imaginary parts as re + 1j * im, and open a file with qchest.read"
        )


def as_complex(values: ArrayLike, what: str) -> Rows:
    """The values as complex64 in C order. If they are that already, they are not copied."""
    if type(values) is np.ndarray and values.dtype == _SINGLE and values.flags.c_contiguous and values.flags.aligned:
        return values
    array = as_numpy(values)
    require_complex(array.dtype, what)
    try:
        with np.errstate(over="raise"):
            return np.require(array, _SINGLE, ["C", "A"])
    except FloatingPointError:
        raise ValueError(f"the {what} are too large for single precision; rescale them") from None


def as_double(values: ArrayLike, what: str) -> NDArray[np.complex128]:
    """Real or complex numbers as complex128 in C order."""
    array = as_numpy(values)
    if array.dtype.kind not in "iufc":
        raise TypeError(f"the {what} must be numbers, but their type is {array.dtype}")
    return np.require(array, np.complex128, ["C", "A"])


class Layout:
    """The axes that one sample may take up: all in one, or pilots and a panel's two apart."""

    def __init__(self, what: str, array: tuple[int, int] | None = None, pilots: int = 1, sample: Shape = ()) -> None:
        """``sample`` is the one shape that is allowed, in place of an array's."""
        self.what = what
        self._pilots = pilots
        #: From a sample's shape to that of its channel.
        self._shapes: dict[Shape, Shape] = {sample: sample} if sample and all(sample) else {}
        if array is not None:
            line = (math.prod(array),)
            self._shapes[(pilots * line[0],)] = line
            for channel in [line, array] if array[0] > 1 else [line]:
                self._shapes.setdefault((pilots, *channel) if pilots > 1 else channel, channel)

    @classmethod
    def wideband(cls, what: str, axes: Shape, array: tuple[int, int]) -> "Layout":
        """Samples that have these axes before the antennas."""
        layout = cls(what, pilots=math.prod(axes))
        line = (math.prod(array),)
        layout._shapes = {(*axes, *channel): channel for channel in ([line, array] if array[0] > 1 else [line])}
        return layout

    def repeated(self, count: int) -> "Layout":
        """With an axis of this length before each sample."""
        layout = Layout(self.what, pilots=count * self._pilots)
        layout._shapes = {(count, *sample): channel for sample, channel in self._shapes.items()}
        return layout

    def split(self, shape: Shape) -> tuple[Shape, Shape]:
        """The leading axes, and the shape of one channel."""
        for sample, channel in self._shapes.items():
            if shape[-len(sample) :] == sample:
                return shape[: -len(sample)], channel
        if self._shapes:
            allowed = " or ".join(f"(..., {', '.join(map(str, sample))})" for sample in self._shapes)
            raise ValueError(f"the {self.what} have the shape {shape}, but must have {allowed}")
        if not shape or shape[-1] == 0 or shape[-1] % self._pilots:
            raise ValueError(
                f"the {self.what} have the shape {shape}, but their last axis must hold "
                f"all antennas of {self._pilots} pilot(s)"
            )
        return shape[:-1], (shape[-1] // self._pilots,)

    def width(self, channel: Shape) -> int:
        return self._pilots * math.prod(channel)

    def rows(self, values: ArrayLike) -> tuple[Rows, Shape, Shape]:
        """The values with one sample per row, and what ``split`` gives."""
        array = as_complex(values, self.what)
        leading, channel = self.split(array.shape)
        return array.reshape(-1, self.width(channel)), leading, channel


def any_rows(values: Any, layout: Layout, sized: bool = True) -> tuple[Any, Shape, Shape]:
    """``Layout.rows`` for NumPy and Dask alike. Unless it must be ``sized``, Dask need not know its length."""
    if not is_lazy(values):
        return layout.rows(values)
    from . import _dask

    return _dask.rows(values, layout, sized=sized)


def map_rows(function: Callable[..., Any], rows: Any, width: int, *arguments: object) -> Result:
    """``function(*arguments, first, rows)``, with ``width`` columns: at once, or lazily for each chunk."""
    if not is_lazy(rows):
        return function(*arguments, 0, rows)
    from . import _dask

    return _dask.map_rows(function, rows, width, *arguments)


def reduce_rows(function: Callable[..., Any], merge: Callable[[list[Any]], Any], rows: Any, *arguments: object) -> Any:
    """``function(*arguments, first, rows)``: at once, or on Dask's workers for each chunk, and then merged."""
    if not is_lazy(rows):
        return function(*arguments, 0, rows)
    from . import _dask

    return _dask.reduce(function, merge, rows, *arguments)


def unflatten(rows: Any, leading: Shape, sample: Shape) -> Result:
    """Gives rows their leading axes back. A Dask array with one such axis need not know its length."""
    return rows if (len(leading), rows.shape[1:]) == (1, sample) else rows.reshape(leading + sample)


def band_of(shape: Shape, array: tuple[int, int] | None) -> tuple[int, tuple[int, int]]:
    """The subcarriers and the array of (..., F, N) channels, or of a panel's (..., F, rows, columns)."""
    if array is not None and array[0] > 1 and len(shape) > 3 and shape[-2:] == array:
        return shape[-3], array
    if len(shape) < 3 or not all(shape[-2:]) or (array is not None and shape[-1] != math.prod(array)):
        antennas = "antennas" if array is None else math.prod(array)
        raise ValueError(
            f"the channels have the shape {shape}, but wideband ones must have (samples, subcarriers, {antennas}); "
            "qchest.sionna.channels takes Sionna's there"
        )
    return shape[-2], array or (1, shape[-1])
