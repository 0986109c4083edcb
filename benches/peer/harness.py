"""Runs and times the qchest command on files in one folder."""

import io
import os
import struct
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
T = TypeVar("T")

BITS = 2
SNR_DB = 10
RECEIVER = f"--bits {BITS} --snr {SNR_DB}"


def timed(job: Callable[[], T]) -> tuple[float, T]:
    """The seconds that a job takes, and its result."""
    start = time.perf_counter()
    result = job()
    return time.perf_counter() - start, result


def fastest(job: Callable[[], object], runs: int) -> float:
    """The least seconds of several runs."""
    return min(timed(job)[0] for _ in range(runs))


def read_full_mixture(path: Path) -> tuple[Array, Array]:
    """The weights and covariances in a model file, as docs/model-format.md lays it out."""
    stream = io.BytesIO(path.read_bytes()[24:])

    def number(form: str) -> Any:
        return struct.unpack(form, stream.read(struct.calcsize(form)))[0]

    def items(size: int) -> bytes:
        return stream.read(size * number("<Q"))

    family = items(1)
    for _ in range(2 * number("<Q")):
        items(1)
    variant, structure, rows, columns = (number("<I") for _ in range(4))
    if (family, variant, structure) != (b"mixture", 0, 0):
        raise SystemExit(f"{path} is not a full mixture")
    power, weights = number("<d"), np.frombuffer(items(8), "<f8")
    packed = power * np.frombuffer(items(8), "<f8").reshape(-1, rows * columns, rows * columns)
    lower = np.tril(packed, -1) + 1j * np.triu(packed, 1).swapaxes(1, 2)
    return weights, lower + lower.conj().swapaxes(1, 2) + packed * np.eye(rows * columns)


def nmse_db(channels: Array, estimates: Array) -> float:
    """The NMSE over as many channels as there are estimates."""
    truth = channels[: len(estimates)]
    return float(10 * np.log10(np.sum(np.abs(truth - estimates) ** 2) / np.sum(np.abs(truth) ** 2)))


@dataclass
class Qchest:
    """The command, and the folder that it works in."""

    program: Path
    folder: Path
    threads: int

    def run(self, arguments: str, threads: int | None = None) -> float:
        """The seconds of one whole process, whose output file does not exist before it."""
        words = arguments.split()
        (self.folder / words[words.index("--out") + 1]).unlink(missing_ok=True)
        if hasattr(os, "sync"):
            os.sync()
        command = [str(self.program), *words, "--threads", str(threads or self.threads)]
        seconds, done = timed(lambda: subprocess.run(command, cwd=self.folder, capture_output=True, text=True))
        if done.returncode != 0:
            raise SystemExit(f"qchest {arguments} failed:\n{done.stderr}")
        return seconds

    def time(self, arguments: str, threads: int | None = None) -> float:
        """The least of five runs: other work on the machine only ever adds time."""
        return min(self.run(arguments, threads) for _ in range(5))

    def load(self, name: str) -> Array:
        """An array file of the folder."""
        array: Array = np.load(self.folder / name, mmap_mode="r")
        return array

    def estimating(self, model: str, observations: str = "r.npy", receiver: str = RECEIVER) -> str:
        """The arguments that estimate into hhat.npy."""
        return f"estimate --model {model} --observations {observations} {receiver} --out hhat.npy"

    def score(self, model: str, count: int) -> float:
        """A model's NMSE on the first test channels."""
        self.run(self.estimating(model, "r-few.npy"))
        return nmse_db(self.load("test.npy"), self.load("hhat.npy")[:count])
