"""Sionna's arrays, and its order of antennas."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import torch
from numpy.typing import NDArray

from .. import _arrays, _native
from .._arrays import Array, Rows

Tensor: TypeAlias = Any
_Function = TypeVar("_Function", bound=Callable[..., Any])


def eager(function: _Function) -> _Function:
    """``torch.compile`` leaves it as it is, since it computes in NumPy and Rust."""
    return cast(_Function, torch.compiler.disable(function))


def _by_columns(count: int, rows: int, columns: int) -> NDArray[np.intp]:
    """Row by row, the number of each antenna in panels that are numbered column by column."""
    return np.arange(count).reshape(-1, columns, rows).swapaxes(1, 2).ravel()


class Antennas:
    """An array as ``receive`` takes it, with Sionna's number for each of its antennas."""

    def __init__(self, array: Any, count: int, column_major: bool = True) -> None:
        self.shape: tuple[int, int] | None = None
        self.order: NDArray[np.intp] = np.arange(count)
        if hasattr(array, "ant_pos"):
            self._of_sionna(array, count)
        elif array is not None:
            self.shape = rows, columns = _native.geometry({"array": array}) or (1, 1)
            if count not in (rows * columns, 2 * rows * columns):
                raise ValueError(f"the array has {rows * columns} antennas, but the tensor's shape has {count}")
            if column_major:
                self.order = _by_columns(count, rows, columns)
        self.polarizations = count // math.prod(self.shape) if self.shape else 1

    def are_reordered(self) -> bool:
        return bool(np.any(self.order[1:] < self.order[:-1]))

    def spare_reordering(self) -> None:
        """A panel by columns is its transpose by rows, and the built-in model serves both alike."""
        if self.shape:
            rows, columns = self.shape
            if np.array_equal(self.order, _by_columns(len(self.order), rows, columns)):
                self.order = np.arange(len(self.order))
                if min(rows, columns) > 1:
                    self.shape = columns, rows

    def _of_sionna(self, array: Any, count: int) -> None:
        """Several panels count as one, unless the gaps between them differ from those inside."""
        places = _arrays.as_numpy(array.ant_pos.cpu()).astype(float)
        if len(places) != count:
            raise ValueError(f"the array has {len(places)} antennas, but the tensor's shape has {count}")
        places = np.round(places / max(np.abs(places).max(), 1e-30), 4)
        (across, column), (down, row) = (np.unique(places[:, axis], return_inverse=True) for axis in (1, 2))
        if all(len(axis) < 3 or np.ptp(np.diff(axis)) < 1e-3 for axis in (across, down)):
            is_second = np.zeros(count, bool)
            if array.polarization == "dual":
                is_second[_arrays.as_numpy(torch.as_tensor(array.ant_ind_pol2).cpu())] = True
            self.shape, self.order = (len(down), len(across)), np.lexsort((column, -row, is_second))


def channels(h_freq: Tensor, array: Array | Any) -> Rows:
    """The (T, F, N) channels that ``qchest.fit`` takes, from Sionna's frequency responses.

    Args:
        h_freq: [batch, rx, rx antennas, tx, tx antennas, symbols, fft_size]. The first symbol is taken.
        array: The antennas in a line, a panel's ``(rows, columns)``, or Sionna's own array. Sionna numbers a panel
            column by column, and the result is row by row. Each of two polarisations gives a channel of its own.

    >>> qchest.sionna.channels(torch.ones(5, 1, 8, 2, 1, 14, 32, dtype=torch.complex64), array=(2, 4)).shape
    (10, 32, 8)
    """
    h = _arrays.as_complex(h_freq.cpu() if torch.is_tensor(h_freq) else h_freq, "channels")
    if h.ndim != 7:
        wanted = "[batch, rx, antennas, tx, tx antennas, symbols, fft_size]"
        raise ValueError(f"the channels have the shape {h.shape}, but must have {wanted}")
    antennas = Antennas(array, h.shape[2])
    first = np.take(np.moveaxis(h[..., 0, :], 2, -1), antennas.order, axis=-1)
    each = h.shape[2] // antennas.polarizations
    return first.reshape(-1, h.shape[-1], antennas.polarizations, each).swapaxes(1, 2).reshape(-1, h.shape[-1], each)
