"""Counting lost blocks on the same drops for several receivers, with confidence intervals."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

Flags = NDArray[np.bool_]
#: Given a drop, an Eb/N0 in dB and which of the drop's blocks are to be tried, it says which of those are lost.
Attempt = Callable[[Any, float, Flags], Flags]

#: Receivers are compared where they lose this share of the blocks.
TARGET = 0.1
RESAMPLES = 2000
MOST_POINTS = 12


def resampled(values: NDArray[Any]) -> NDArray[np.float64]:
    """The mean over the drops on the first axis, and then that of many resamples, which are the same for all values."""
    count = len(values)
    weights = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), RESAMPLES)
    return np.asarray(np.tensordot(np.vstack([np.ones(count), weights]) / count, values, 1))


def crossings(
    attempt: Attempt, drops: Sequence[Any], blocks: int, first_db: float, step_db: float
) -> NDArray[np.float64]:
    """The Eb/N0 at which the target is reached: on these drops of so many blocks each, and then in each resample.

    A drop's noise only changes its scale, so a block that is right is taken to stay right as Eb/N0 rises.
    """
    lost = np.ones((len(drops), blocks), bool)
    shares: list[NDArray[np.float64]] = []
    while lost.mean() > TARGET / 2 and len(shares) < MOST_POINTS:
        for drop, own in zip(drops, lost, strict=True):
            if own.any():
                own &= attempt(drop, first_db + step_db * len(shares), own)
        shares.append(lost.mean(1))
    rates, ebnos_db = resampled(np.transpose(shares)).clip(0.5 / lost.size), first_db + step_db * np.arange(len(shares))
    print("Lost blocks from", first_db, "dB in steps of", step_db, rates[0].round(3), flush=True)
    if not rates[0, 0] >= TARGET >= rates[0, -1]:
        raise SystemExit(f"{TARGET:.0%} is not among those rates; take more drops")
    return np.array([np.interp(-np.log(TARGET), -np.log(own), ebnos_db) for own in rates])


def interval(values: NDArray[np.float64], form: str = ".2f") -> str:
    """A figure with its 95 % interval, from the output of ``resampled``."""
    low, high = np.quantile(values[1:], [0.025, 0.975])
    return f"{values[0]:{form}} [{low:{form}}, {high:{form}}]"


def check_rebuild(what: str, values: NDArray[np.float64], published: float, form: str = ".2f") -> None:
    """The published figure has its own drops, so it may lie √2 times as far off as the interval reaches."""
    print(f"{what}: {interval(values, form)} in the rebuild, and {published:{form}} as published")
    if abs(values[0] - published) > 1.96 * np.sqrt(2) * values[1:].std():
        raise SystemExit("the rebuild is off")


def compare(found: dict[str, NDArray[np.float64]], reference: str, what: str = "Eb/N0") -> None:
    """Prints each receiver's ``crossings``, and its distance from the reference on the same drops."""
    print(f"\n{f'{what} in dB at {TARGET:.0%} block errors':44}{'[95 %]':22}behind {reference.lower()}")
    for name, own in found.items():
        print(f"{name:39}{interval(own):27}{'' if name == reference else interval(own - found[reference], '+.2f')}")


def information(llrs: Any, bits: Any) -> Any:
    """In bits per coded bit, over the last axis. LLRs of zero have none, and wrong ones that are sure have less."""
    return 1 - torch.nn.functional.softplus(llrs * (1 - 2 * bits)).mean(-1) / np.log(2)
