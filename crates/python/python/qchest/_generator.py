"""Simulated channels."""

import math
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._arrays import Array, Result, Rows, unflatten
from ._runtime import Bar, known_options


class Band(TypedDict, total=False):
    subcarriers: int | None
    spacing: float | None
    doppler: float | None
    prefix: int | None


class GeneratorOptions(Band, total=False):
    clusters: int | None
    spread: float | None
    carrier: float | None
    symbols: int | None
    snapshots: int | None
    user_antennas: int | None
    floor_db: float | None
    ripple_db: float | None
    gain_error_db: float | None
    phase_error: float | None
    timing: float | None
    frequency_offset: float | None


class Generator:
    """A channel model with a mean power of one.

    Args:
        scenario: ``"3gpp"`` (the paper's), ``"3gpp-physical"``, ``"uma-los"`` or ``"uma-mixed"``.
        array: The antennas in a line, or a panel's ``(rows, columns)``.
        clusters: The clusters of ``3gpp``; 1.
        spread: Their angular spread in degrees; 2.
        carrier: The carrier of ``uma`` in GHz; 6.
        snapshots: S, for users who fade. A channel is then (S, N). ``doppler`` is their largest Doppler shift in
            turns a snapshot; by default each user's is uniform up to 0.1.
        user_antennas: M, for ``3gpp`` users with a line of antennas. A channel is then (M, N).
        subcarriers, spacing: For ``uma`` on F subcarriers, so many Hz apart. A channel is then (F, N).
        doppler, prefix: For moving users, as in ``Station``. A channel is then (S, F, N).
        symbols: S; 14.
        floor_db: The relative power of a white floor that the hardware leaves in a wideband channel.
        ripple_db, gain_error_db, phase_error: The deviations of the filters' ripple, and of each antenna's gain and
            phase in degrees.
        timing, frequency_offset: Each channel is off by up to so many samples, and so many Hz.

    >>> cell = qchest.Generator("uma-mixed", array=(2, 4), subcarriers=32, spacing=60e3)
    >>> cell.generate(10, seed=1).shape
    (10, 32, 8)
    """

    def __init__(self, scenario: str = "3gpp", array: Array = 64, **options: Unpack[GeneratorOptions]) -> None:
        self.__setstate__(
            {"scenario": scenario, "array": array} | known_options("a generator", options, GeneratorOptions)
        )

    def __getstate__(self) -> dict[str, Any]:
        return self._options

    def __setstate__(self, options: dict[str, Any]) -> None:
        self._options = options
        self._native = _native.Generator(options)

    @property
    def array(self) -> tuple[int, int]:
        """The array's rows and columns."""
        return self._native.array

    def generate(self, count: int, seed: int = 0, *, chunks: int | None = None) -> Result:
        """Draws (count, N) channels as complex64, or ones with more axes.

        With ``chunks`` rows a chunk, they are a lazy Dask array.
        """
        shape = tuple(self._native.shape)
        if chunks is None:
            return unflatten(self._draw(seed, 0, count), (count,), shape)
        from . import _dask

        rows = _dask.make_rows(Generator._draw, [count], math.prod(shape), chunks, self, seed)
        return unflatten(rows, (count,), shape)

    def covariances(self, count: int, seed: int = 0) -> NDArray[np.complex128]:
        """The (count, N, N) covariances E[h hᴴ] that ``generate`` draws ``3gpp`` channels from under this seed."""
        antennas = math.prod(self.array)
        return self._native.covariances({"count": count, "seed": seed}).reshape(count, antennas, antennas)

    def _draw(self, seed: int, first: int, end: int) -> Rows:
        with Bar("generating") as bar:
            return self._native.generate({"first": first, "count": end - first, "seed": seed}, bar)

    def __repr__(self) -> str:
        return f"Generator({self._native.description})"


def generate(
    count: int,
    scenario: str = "3gpp",
    array: Array = 64,
    *,
    seed: int = 0,
    chunks: int | None = None,
    **options: Unpack[GeneratorOptions],
) -> Result:
    """Draws (count, N) or (count, F, N) channels with a mean power of one. See ``Generator`` for the arguments.

    >>> qchest.generate(100, array=16, clusters=3).shape
    (100, 16)
    """
    return Generator(scenario, array, **options).generate(count, seed, chunks=chunks)
