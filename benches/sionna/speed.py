"""The time of a slot in qchest and in Sionna's own blocks, in one process and on the same cores."""

import argparse
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scenario
import slots
import torch
from sionna.phy import channel, config, mapping, mimo, ofdm

import qchest
import qchest.sionna

#: A full NR carrier at 30 kHz.
BLOCKS = 273
BITS_PER_SYMBOL = 4
#: Each side runs so many slots in a row before the other takes its turn.
TURN = 5

Call = Callable[[int], object]


def medians(calls: Sequence[Call], count: int) -> list[float]:
    """Each call's median milliseconds over so many slots, every one of which is new to it."""
    times: list[list[float]] = [[] for _ in calls]
    for first in range(1, count + 1, TURN):
        for call, own in zip(calls, times, strict=True):
            # This wakes its own threads, and lets the other side's fall asleep.
            call(0)
            for index in range(first, min(first + TURN, count + 1)):
                start = time.perf_counter()
                call(index)
                own.append(1e3 * (time.perf_counter() - start))
    return [statistics.median(own) for own in times]


def race(name: str, theirs: Call, ours: Call, count: int) -> None:
    sionna, own = medians([theirs, ours], count)
    print(f"{name:46}{sionna:9.1f}{own:9.1f}{sionna / own:8.2f}", flush=True)


def send(grid: Any, h: Any, no: Any) -> Any:
    data = mapping.QAMSource(BITS_PER_SYMBOL)([len(h), grid.num_tx, 1, grid.num_data_symbols])
    return channel.ApplyOFDMChannel()(ofdm.ResourceGridMapper(grid)(data), h, no)


def pilots_and_data(grid: Any) -> tuple[Any, Any]:
    """Both as (U, S, F)."""
    zeros = torch.zeros(1, grid.num_tx, 1, grid.num_data_symbols, dtype=torch.complex64)
    return ofdm.ResourceGridMapper(grid)(zeros)[0, :, 0].numpy(), (grid.build_type_grid()[:, 0] == 0).numpy()


def as_slots(y: Any) -> Any:
    """As (T, S, F, N)."""
    return np.ascontiguousarray(y[:, 0].movedim(1, -1).numpy())


def carrier_grid(blocks: int) -> Any:
    return ofdm.ResourceGrid(
        slots.SYMBOLS,
        12 * blocks,
        slots.SPACING,
        num_tx=slots.USERS,
        cyclic_prefix_length=12 * blocks // 14,
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=slots.PILOT_SYMBOLS,
    )


def full_carrier(model: str, doppler: float, count: int) -> None:
    grid, no = carrier_grid(BLOCKS), torch.tensor(slots.NOISE)
    h = torch.from_numpy(slots.channels(model, count + 1, BLOCKS, doppler).astype(np.complex64))
    y = send(grid, h.movedim(-1, 1)[:, None, :, :, None], no)
    (pilots, data), plain, coarse = pilots_and_data(grid), as_slots(y), as_slots(qchest.sionna.Adc(2)(y))
    least_squares = ofdm.LSChannelEstimator(grid, "lin")
    streams = mimo.StreamManagement(np.ones((1, slots.USERS), int), 1)
    detector = ofdm.EPDetector("bit", grid, streams, BITS_PER_SYMBOL)

    def estimate(t: int) -> Any:
        return least_squares(y[t : t + 1], no)

    def detect(t: int) -> Any:
        return detector(y[t : t + 1], *estimate(t), no)

    name, told = f"{model} at {doppler:g} Hz", {"data": data, "modulation": "qam16"}
    race(f"{name}: channels and variances", estimate, lambda t: qchest.receive(plain[t], pilots), count)
    race(f"{name}: with LLRs", detect, lambda t: qchest.receive(plain[t], pilots, **told), count)
    race(f"{name}: qchest behind 2 bits", detect, lambda t: qchest.receive(coarse[t], pilots, bits=2, **told), count)


def sionna_bench(count: int) -> None:
    grid = scenario.resource_grid()
    no = torch.tensor(scenario.noise_variance(grid, 0))
    y = send(grid, scenario.drops(grid, count + 1, 3, seed=4), no)
    theirs, ours = ofdm.LSChannelEstimator(grid, "lin"), qchest.sionna.ChannelEstimator(grid, array=scenario.PANEL)
    race("Sionna Bench", lambda t: theirs(y[t : t + 1], no), lambda t: ours(y[t : t + 1], None), count)


def scaling(count: int) -> None:
    """Ten times the work, on the same paths."""

    def call(blocks: int = 27, antennas: int = 4, batch: int = 1) -> Call:
        pilots = pilots_and_data(carrier_grid(blocks))[0]
        h = qchest.generate(
            slots.USERS * (count + batch), "uma-mixed", array=antennas, subcarriers=12 * blocks, spacing=slots.SPACING
        )
        y = np.einsum("usf,tufn->tsfn", pilots, h.reshape(-1, slots.USERS, *h.shape[1:]))
        y = np.ascontiguousarray(y + np.sqrt(slots.NOISE) * slots.white(*y.shape), np.complex64)
        return lambda t: qchest.receive(y[t : t + batch], pilots)

    print("\nMilliseconds for 27 resource blocks, 4 antennas and 2 slots; for ten times as many; and the ratio")
    for name, larger in {"subcarriers": call(270, 4, 2), "antennas": call(27, 40, 2), "slots": call(27, 4, 20)}.items():
        small, large = medians([call(batch=2), larger], count)
        print(f"{name:46}{small:9.1f}{large:9.1f}{large / small:8.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=20)
    parser.add_argument(
        "--models", nargs="*", default=["C", "rays"], help="A to E of the clustered delay line, or rays"
    )
    arguments = parser.parse_args()
    config.seed, config.device = 0, "cpu"
    print(f"{'Median milliseconds for one slot':46}{'Sionna':>9}{'qchest':>9}{'ratio':>8}")
    for model in arguments.models:
        for doppler in (0, 200):
            full_carrier(model, doppler, arguments.slots)
    sionna_bench(arguments.slots)
    scaling(arguments.slots)


if __name__ == "__main__":
    main()
