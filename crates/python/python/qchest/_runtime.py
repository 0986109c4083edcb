"""Advice, progress, threads and keyword arguments."""

import contextlib
import contextvars
import inspect
import logging
import operator
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self, TypeAlias

from . import _native

Progress: TypeAlias = bool | Callable[[int, int, str], object] | None


class QchestWarning(UserWarning):
    """Data or settings work, but perhaps not as hoped."""


_HELD: contextvars.ContextVar[list[tuple[bool, str]] | None] = contextvars.ContextVar("held advice", default=None)


@contextlib.contextmanager
def held_advice() -> Iterator[list[tuple[bool, str]]]:
    """Collects this thread's advice in a list. ``warnings.catch_warnings`` would take that of all threads."""
    held: list[tuple[bool, str]] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def advise(messages: Iterable[tuple[bool, str]]) -> None:
    """Raises warnings at the user's line. Notes on what was assumed go to the logger ``qchest``."""
    if (held := _HELD.get()) is not None:
        return held.extend(messages)
    for is_warning, text in messages:
        if is_warning:
            warnings.warn(text, QchestWarning, stacklevel=_own_frames())
        else:
            logging.getLogger("qchest").warning("note: %s", text)


def _own_frames() -> int:
    count, frame = 0, inspect.currentframe()
    while frame and os.path.dirname(frame.f_code.co_filename) == os.path.dirname(__file__):
        count, frame = count + 1, frame.f_back
    return count


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    """Limits the calls in a ``with`` block to so many threads. Results do not depend on it.

    By default a call uses all cores, or ``RAYON_NUM_THREADS``. A Dask task uses one.

    >>> with qchest.threads(1):
    ...     h = qchest.generate(100)
    >>> np.array_equal(h, qchest.generate(100))
    True
    """
    if not 1 <= operator.index(count) <= 4096:
        raise ValueError(f"the number of threads is {count}, which is not between 1 and 4096")
    before = _native.set_threads(count)
    try:
        yield
    finally:
        _native.set_threads(before)


class Bar:
    """Takes a job's reports. By default it shows them after a second, in a terminal or a notebook."""

    __slots__ = ("_job", "_length", "_progress", "_start")

    def __init__(self, job: str, progress: Progress = None) -> None:
        self._job = job
        self._progress = progress
        self._start = time.monotonic()
        self._length = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._length:
            print(f"\r{'':{self._length}}\r", end="", file=sys.stderr, flush=True)

    def __call__(self, done: int, total: int, status: str) -> None:
        if callable(self._progress):
            self._progress(done, total, status)
            return
        elapsed = time.monotonic() - self._start
        if self._progress or (self._progress is None and elapsed > 1 and _is_watched()):
            filled = "=" * (20 * done // max(total, 1))
            line = f"{self._job} [{filled:20}] {done}/{total} {elapsed:.0f}s {status}"[:79]
            self._length = max(self._length, len(line))
            print(f"\r{line:{self._length}}", end="", file=sys.stderr, flush=True)


def _is_watched() -> bool:
    stream = sys.stderr
    return stream is not None and (stream.isatty() or type(stream).__module__.startswith("ipykernel"))


def known_options(what: str, given: Mapping[str, Any], names: Any) -> dict[str, Any]:
    """Keyword arguments, if all are keys of the ``TypedDict`` ``names``."""
    if unknown := given.keys() - names.__optional_keys__:
        raise TypeError(f"{what} has no option {min(unknown)!r}; it has {', '.join(sorted(names.__optional_keys__))}")
    return dict(given)
