"""Times EM and `receive` on one and on two single-threaded Dask workers, and measures what an iteration sends."""

import argparse
import itertools
import pathlib
import statistics
import tempfile
import time
from collections.abc import Callable

import dask.array
import numpy as np
from distributed import Client, LocalCluster

import qchest
from qchest import _native

ITERATIONS = 3
SETTINGS = {"host": "127.0.0.1", "threads_per_worker": 1, "dashboard_address": None}


def seconds(job: Callable[[], object]) -> float:
    """The median of five runs."""
    times = []
    for _ in range(5):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def on_cluster(folder: pathlib.Path, chunk: int, workers: int) -> tuple[float, float]:
    """The seconds of a whole fit, and of an iteration."""
    marks: dict[int, float] = {}

    def mark(done: int, _total: int, _status: str) -> None:
        marks[done] = time.perf_counter()

    with LocalCluster(n_workers=workers, **SETTINGS) as cluster, Client(cluster) as client:
        client.run(qchest.generate, 1)
        start = time.perf_counter()
        qchest.fit(qchest.read(folder, chunks=chunk), tolerance=0, max_iterations=ITERATIONS, progress=mark)
        whole = time.perf_counter() - start
    return whole, statistics.median(b - a for a, b in itertools.pairwise(marks.values()))


def slots_on_cluster(workers: int) -> float:
    """The seconds to make and receive 1,000 slots of 100 resource blocks on four antennas."""
    pilots = np.zeros((1, 14, 1200), np.complex64)
    pilots[0, [2, 11], ::2] = 1j ** np.random.default_rng(0).integers(4, size=(2, 600))
    data = ~pilots.any(-1, keepdims=True) & np.ones(1200, bool)
    noise = dask.array.random.default_rng(0).standard_normal((1000, 14, 1200, 8), (20, -1, -1, -1), dtype=np.float32)
    y = (pilots + data * (1 + 1j) / 2**0.5)[0, ..., None].astype(np.complex64) + 0.1 * noise.view(np.complex64)
    with LocalCluster(n_workers=workers, **SETTINGS) as cluster, Client(cluster):
        return seconds(qchest.receive(y, pilots, data=data, modulation="qpsk").llrs.mean().compute)


def one_step(channels: np.ndarray) -> None:
    """Prints the sizes and times of an iteration's parts, for one chunk on one thread."""
    steps = _native.Steps([len(channels)], channels.shape[1], [], {"tolerance": 0})
    for _ in range(2):
        steps.update(_native.accumulate(steps.next_pass(), 0, channels))
    task, half = steps.next_pass(), len(channels) // 2
    halves = [_native.accumulate(task, 0, channels[:half]), _native.accumulate(task, half, channels[half:])]
    print(f"the model: {len(task) / 1e6:.2f} MB; statistics: {len(halves[0]) / 1e6:.2f} MB")
    print(f"a chunk: {seconds(lambda: _native.accumulate(task, 0, channels)):.3f} s")
    print(f"merging two: {seconds(lambda: _native.merge(halves)):.4f} s")
    start = time.perf_counter()
    steps.update(_native.merge(halves))
    print(f"the update: {time.perf_counter() - start:.3f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=2_000_000)
    parser.add_argument("--chunk", type=int, default=100_000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        for seed in range(options.channels // options.chunk):
            np.save(folder / f"h{seed}.npy", qchest.generate(options.chunk, seed=seed))
        with qchest.threads(1):
            one_step(np.load(folder / "h0.npy"))
        one, two = (on_cluster(folder, options.chunk, workers) for workers in (1, 2))
    times = (*zip(one, two, strict=True), (slots_on_cluster(1), slots_on_cluster(2)))
    for what, (alone, together) in zip(("the fit", "an iteration", "the slots"), times, strict=True):
        print(f"{what}: {alone:.2f} s on one worker, {together:.2f} s on two, {alone / together:.2f} times")


if __name__ == "__main__":
    main()
