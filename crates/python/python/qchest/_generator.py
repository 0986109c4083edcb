"""Simulated channels."""

import math
from typing import Any

from . import _native
from ._arrays import Array, Result, Rows
from ._runtime import Bar


class Generator:
    """A channel model with a mean power of one.

    Args:
        scenario: ``"3gpp"`` (the paper's), ``"3gpp-physical"``, ``"uma-los"`` or ``"uma-mixed"``.
        array: The antennas in a line, or a panel's ``(rows, columns)``.
        clusters: The clusters of ``3gpp``; 1.
        spread: Their angular spread in degrees; 2.
        carrier: The carrier of ``uma`` in GHz; 6.
    """

    def __init__(
        self,
        scenario: str = "3gpp",
        array: Array = 64,
        *,
        clusters: int | None = None,
        spread: float | None = None,
        carrier: float | None = None,
    ) -> None:
        options = {"scenario": scenario, "array": array, "clusters": clusters, "spread": spread, "carrier": carrier}
        self.__setstate__(options)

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
        """Draws (count, N) channels as complex64. With ``chunks`` rows a chunk, they are a lazy Dask array."""
        if chunks is None:
            return self._draw(seed, 0, count)
        from . import _dask

        return _dask.make_rows(Generator._draw, count, math.prod(self.array), chunks, self, seed)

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
    clusters: int | None = None,
    spread: float | None = None,
    carrier: float | None = None,
    seed: int = 0,
    chunks: int | None = None,
) -> Result:
    """Draws (count, N) channels with a mean power of one. See ``Generator`` for the arguments."""
    generator = Generator(scenario, array, clusters=clusters, spread=spread, carrier=carrier)
    return generator.generate(count, seed, chunks=chunks)
