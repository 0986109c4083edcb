"""The problem that both sides solve, and the clock that they share."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
T = TypeVar("T")

COMPONENTS = 64
BITS = 2
SNR_DB = 10
#: Every estimator gets so many tries, and its best counts: other work on the machine only ever adds time.
TRIES = 3


def timed(job: Callable[[], T]) -> tuple[float, T]:
    """The seconds that a job takes, and its result."""
    start = time.perf_counter()
    result = job()
    return time.perf_counter() - start, result


def fastest(job: Callable[[], T]) -> tuple[float, T]:
    """The least seconds of the tries, and the result."""
    return min((timed(job) for _ in range(TRIES)), key=lambda attempt: attempt[0])


def nmse_db(channels: Array, estimates: Array) -> float:
    return float(10 * np.log10(np.sum(np.abs(channels - estimates) ** 2) / np.sum(np.abs(channels) ** 2)))
