"""Array files."""

import bisect
import itertools
import os
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from . import _native
from ._arrays import Array, Layout, Path, Result, Rows
from ._runtime import Bar, advise


def read(
    path: Path | Sequence[Path],
    variable: str | None = None,
    *,
    array: Array | None = None,
    pilots: int = 1,
    subcarriers: int | None = None,
    sample_axis: int | Sequence[int] = (),
    antenna_axis: int | None = None,
    subcarrier_axis: int | None = None,
    parts_axis: int | None = None,
    parts: str | None = None,
    q_first: bool = False,
    column_major: bool = False,
    raw: str | None = None,
    skip_nan: bool = False,
    chunks: int | None = None,
) -> Result:
    """The (T, P·N) samples, as complex64, in NumPy, MATLAB, Octave, HDF5, SigMF or text files.

    What is left open is inferred where only one reading is possible. Axes count from 0.

    Args:
        path: A file, a folder of them, or a list of either.
        variable: The variable or data set; a pattern such as ``"ue*/H"`` stacks all that match.
        array: The antennas in a line, or a panel's ``(rows, columns)``.
        pilots: The pilots in a sample, P.
        subcarriers: Those of wideband samples, F. The result is then (T, F, N).
        sample_axis: The axis or axes that count samples.
        antenna_axis: The axis that counts antennas.
        subcarrier_axis: The axis that counts subcarriers. The result is then (T, F, N) too.
        parts_axis: The axis of a real array that holds real and imaginary parts.
        parts: ``"interleaved"``, ``"halves"`` or ``"polar"``, if a real array holds complex numbers so.
        q_first: Whether Q is stored before I.
        column_major: Whether the file numbers a panel column by column. The result is row by row.
        raw: The type of bare I and Q, such as ``"ci16_le"``.
        skip_nan: Whether rows with NaN or infinity are counted and left out.
        chunks: Rows a chunk, for a lazy Dask array. Each task opens its file, so workers must see it.

    >>> np.save("codes.npy", np.ones((100, 8, 2), np.int16))  # I and Q on the last axis
    >>> qchest.read("codes.npy").shape
    (100, 8)
    """
    paths: list[Any] = list(path) if isinstance(path, list | tuple) else [path]
    options = {
        "variable": variable,
        "array": array,
        "pilots": pilots,
        "subcarriers": subcarriers,
        "sample_axis": sample_axis if isinstance(sample_axis, Sequence) else [sample_axis],
        "antenna_axis": antenna_axis,
        "subcarrier_axis": subcarrier_axis,
        "parts_axis": parts_axis,
        "parts": parts,
        "q_first": q_first,
        "column_major": column_major,
        "raw": raw,
        "skip_nan": skip_nan,
    }
    if subcarrier_axis is not None and subcarriers is None:
        subcarriers = _native.file_subcarriers(paths, options)
    if chunks is None:
        with Bar("reading") as bar:
            rows, messages = _native.read(paths, options, bar)
        advise(messages)
        return _by_subcarrier(rows, subcarriers)
    from . import _dask

    files, width, messages = _native.file_rows(paths, options)
    advise(messages)
    # The first file settles the antennas for the others.
    options["array"] = array or width // (subcarriers or pilots)
    paths, counts = [os.path.abspath(file) for file, _ in files], [count for _, count in files]
    starts = list(itertools.accumulate(counts, initial=0))
    return _by_subcarrier(_dask.make_rows(_read_rows, counts, width, chunks, paths, starts, options), subcarriers)


def _by_subcarrier(rows: Any, subcarriers: int | None) -> Result:
    return rows if subcarriers is None else rows.reshape(rows.shape[0], subcarriers, rows.shape[1] // subcarriers)


def _read_rows(paths: list[str], starts: list[int], options: dict[str, Any], first: int, end: int) -> Rows:
    """Rows of the whole set that lie in one of its files, which have these ``starts``."""
    index = bisect.bisect(starts, first, hi=len(paths)) - 1
    path, start = paths[index], starts[index]
    rows, _ = _native.read([path], options | {"rows": (first - start, end - start)}, None)
    if len(rows) != end - first:
        raise ValueError(f"{path} has changed since it was opened")
    return rows


def write(path: Path, values: ArrayLike, name: str = "h") -> None:
    """Writes (..., N) samples as (T, N), atomically, to ``.npy``, ``.csv``, or ``.mat`` under ``name``.

    >>> qchest.write("h.mat", qchest.generate(100, array=8), name="H")
    >>> qchest.read("h.mat", "H").shape
    (100, 8)
    """
    _native.write(path, name, Layout("samples").rows(values)[0])
