"""The library's calls as Dask tasks.

Each task loads its own chunk, so a lost worker takes nothing with it that cannot be made again.
A task uses one thread: Dask decides how many run at once.
"""

import functools
import itertools
import math
import operator
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask.array
import numpy as np
from dask.delayed import delayed

from . import _arrays, _native
from ._arrays import Layout, Rows, Shape
from ._runtime import threads

#: A task merges the statistics of so many others.
_FAN_IN = 8
_META = np.empty((0, 0), np.complex64)


def rows(array: Any, layout: Layout, *, sized: bool = False) -> tuple[Any, Shape, Shape]:
    """Like ``Layout.rows``, with whole rows in every chunk. ``sized`` finds chunk sizes that are unknown."""
    _arrays.require_complex(array.dtype, layout.what)
    if math.isnan(array.size) and (sized or array.ndim != 2):
        array = array.copy().compute_chunk_sizes()
    leading, channel = layout.split(array.shape)
    if len(array.chunks[-1]) > 1:
        array = array.rechunk({-1: -1})
    if (len(leading), array.ndim) != (1, 2):
        array = array.reshape(-1, layout.width(channel)).rechunk({1: -1})
    return array, leading, channel


def task_name(job: str) -> str:
    # Hashing a model for a name would cost more than it could save.
    return f"qchest-{job}-{uuid.uuid4().hex}"


def _shared(*arguments: object) -> Any:
    """One key in the graph, which each worker gets once."""
    return delayed(_identity)(Box(arguments), dask_key_name=task_name("arguments"))


class Box:
    """Keeps Dask from looking inside."""

    def __init__(self, content: tuple[Any, ...]) -> None:
        self.content = content


def _identity(box: Box) -> Box:
    return box


def _on_chunk(chunk: Any, shared: Box, block_info: Any) -> Any:
    function, *arguments = shared.content
    first = block_info[0]["array-location"][0][0]
    values = _arrays.as_complex(chunk, "rows")
    try:
        with threads(1):
            return function(*arguments, first, values)
    except ValueError as error:
        fault = error
    # The function has counted rows from the start of its chunk.
    _native.check_finite(values, first)
    raise fault


def map_rows(function: Callable[..., Any], array: Any, width: int, *arguments: object) -> Any:
    """The rows of ``function(*arguments, first, chunk)``, where ``first`` is the chunk's first row."""
    name = task_name(function.__name__.strip("_").replace("_", "-"))
    chunks = (array.chunks[0], (width,))
    return array.map_blocks(_on_chunk, _shared(function, *arguments), name=name, chunks=chunks, meta=_META)


def _made_chunk(shared: Box, block_info: Any) -> Any:
    function, *arguments = shared.content
    with threads(1):
        return function(*arguments, *block_info[None]["array-location"][0])


def make_rows(function: Callable[..., Rows], counts: Sequence[int], width: int, chunk: int, *arguments: object) -> Any:
    """The array whose chunks are ``function(*arguments, first, end)``. It has parts of these ``counts`` of rows.

    No chunk spans two parts. Concatenating those would make loading a task apart, whose chunks may then move.
    """
    if operator.index(chunk) < 1 or min(map(operator.index, counts)) < 0:
        raise ValueError(f"{sum(counts)} rows cannot be cut into chunks of {chunk}")
    sizes = tuple(min(chunk, count - first) for count in counts for first in range(0, count, chunk))
    shared, chunks = _shared(function, *arguments), (sizes or (0,), (width,))
    return dask.array.map_blocks(_made_chunk, shared, name=task_name("load"), chunks=chunks, meta=_META)


def reduce(function: Callable[..., Any], merge: Callable[[list[Any]], Any], array: Any, *arguments: object) -> Any:
    """Merges ``function(*arguments, first, chunk)`` of all chunks, in their order.

    The tree depends on the chunks alone, so the rounding does not depend on the workers.
    """
    level = list(map_rows(function, array, 1, *arguments).to_delayed().ravel())
    while len(level) > 1:
        groups = (level[at : at + _FAN_IN] for at in range(0, len(level), _FAN_IN))
        level = [delayed(merge)(group, dask_key_name=task_name("merge")) for group in groups]
    return level[0].compute()


class Fetched:
    """A Dask array that this process reads a few chunks at a time."""

    def __init__(self, array: Any) -> None:
        self.count, self.width = array.shape
        self._ends = list(itertools.accumulate(array.chunks[0], initial=0))
        self._chunk = functools.lru_cache(2)(lambda at: _arrays.as_complex(array.blocks[at].compute(), "rows"))

    def fetch(self, first: int, end: int) -> Rows:
        pieces = [np.empty((0, self.width), np.complex64)]
        for at, (start, stop) in enumerate(itertools.pairwise(self._ends)):
            if start < end and first < stop:
                pieces.append(self._chunk(at)[max(first - start, 0) : end - start])
        return np.concatenate(pieces)
