"""Each receiver's time for a slot beside its sensitivity, in one process and on one core."""

import argparse
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import blocks
import numpy as np
import scipy.fft
import slots
import torch
from matplotlib import pyplot
from sionna.phy import channel, config, mapping, mimo, ofdm, utils
from sionna.phy.fec import ldpc

import qchest
import qchest.sionna

#: Times are for a full NR carrier at 30 kHz and 20 dB, and sensitivities for fewer resource blocks.
TIMED_BLOCKS, SENSED_BLOCKS = 273, 51
BITS, DOPPLER = 4, 50
INFORMATIONS, SNRS_DB = [0.75, 0.9, 0.97], np.arange(3, 22, 1.5)
#: Each user's slot holds so many code blocks of this rate.
CODE_BLOCKS, RATE = 4, 0.75
#: Each side runs so many slots in a row before the next takes its turn.
TURN = 5
REFERENCE = "The true channel, exact"

#: It gives LLRs, or all that qchest finds.
Receiver = Callable[["Slot"], Any]


class Slot:
    """As Sionna and as qchest have it, with its noise and its channel."""

    def __init__(self, y: Any, no: float, h: Any) -> None:
        self.y, self.no, self.h = y, torch.tensor(no), h
        self.grid = np.ascontiguousarray(y[0, 0].movedim(0, -1).numpy())


class Link:
    """Two users on CDL-C, whose pilots are combs with the power of the data."""

    def __init__(self, size: int) -> None:
        self.size, more = size, {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": slots.PILOT_SYMBOLS}
        self.grid = ofdm.ResourceGrid(slots.SYMBOLS, 12 * size, slots.SPACING, num_tx=slots.USERS, **more)
        zeros = torch.zeros(1, slots.USERS, 1, self.grid.num_data_symbols, dtype=torch.complex64)
        self.pilots = np.ascontiguousarray(ofdm.ResourceGridMapper(self.grid)(zeros)[0, :, 0].numpy())
        self.data = np.ascontiguousarray((self.grid.build_type_grid()[:, 0] == 0).numpy())

    def drop(self, bits: Any) -> Callable[[float], Slot]:
        """One channel and one noise, at any SNR."""
        h = torch.from_numpy(slots.channels("C", 1, self.size, DOPPLER).astype(np.complex64))
        h = h.movedim(-1, 1)[:, None, :, :, None]
        sent = ofdm.ResourceGridMapper(self.grid)(mapping.Mapper("qam", BITS)(bits.reshape(1, slots.USERS, 1, -1)))
        signal = channel.ApplyOFDMChannel()(sent, h)
        noise = utils.complex_normal(signal.shape)
        return lambda snr_db: Slot(signal + 10 ** (-snr_db / 20) * noise, 10 ** (-snr_db / 10), h)

    def random_bits(self) -> Any:
        return mapping.BinarySource()([slots.USERS, BITS * self.grid.num_data_symbols])

    def ours(self, effort: str, **more: Any) -> Receiver:
        told: dict[str, Any] = {"data": self.data, "modulation": "qam16", "effort": effort, "check": False}
        return lambda slot: qchest.receive(slot.grid, self.pilots, **told, **more)

    def receivers(self) -> dict[str, Receiver]:
        streams = mimo.StreamManagement(np.ones((1, slots.USERS), int), 1)
        least_squares = ofdm.LSChannelEstimator(self.grid, "lin")
        linear = ofdm.LinearDetector("lmmse", "bit", "app", self.grid, streams, "qam", BITS)
        ep = ofdm.EPDetector("bit", self.grid, streams, BITS)
        exact = ofdm.MaximumLikelihoodDetector("bit", "app", self.grid, streams, "qam", BITS)
        return {
            REFERENCE: lambda slot: exact(slot.y, slot.h, torch.zeros(()), slot.no),
            "Sionna, LS and LMMSE": lambda slot: linear(slot.y, *least_squares(slot.y, slot.no), slot.no),
            "Sionna, LS and EP": lambda slot: ep(slot.y, *least_squares(slot.y, slot.no), slot.no),
            "qchest, fast": self.ours("fast"),
            "qchest, best": self.ours("best"),
        }

    def llrs(self, found: Any) -> Any:
        own = torch.from_numpy(found.llrs[self.data]) if isinstance(found, qchest.Reception) else found
        return own.reshape(slots.USERS, -1)


def medians(calls: Mapping[str, Receiver], some: list[Slot]) -> dict[str, float]:
    """Each call's median milliseconds over the slots."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for first in range(0, len(some), TURN):
        for name, call in calls.items():
            call(some[first - 1])
            for slot in some[first : first + TURN]:
                start = time.perf_counter()
                call(slot)
                times[name].append(1e3 * (time.perf_counter() - start))
    return {name: statistics.median(own) for name, own in times.items()}


def timed(count: int) -> dict[str, float]:
    link = Link(TIMED_BLOCKS)
    some = [link.drop(link.random_bits())(20) for _ in range(count)]
    samples = np.ones((slots.SYMBOLS * slots.ANTENNAS, 4096), np.complex64)
    calls = {"SciPy's FFTs": lambda _: scipy.fft.fft(samples)} | link.receivers()
    del calls[REFERENCE]
    found = medians(calls, some)
    coarse = [Slot(qchest.sionna.Adc(2)(slot.y), 0, None) for slot in some]
    found |= medians({f"qchest, {own}, behind 2 bits": link.ours(own, bits=2) for own in ("fast", "best")}, coarse)
    print(f"{'A full carrier with LLRs':39}{'ms':>9}{'in FFTs':>9}")
    for name, own in found.items():
        print(f"{name:39}{own:9.2f}{own / next(iter(found.values())):9.1f}", flush=True)
    return found


def sensed(count: int) -> dict[str, Any]:
    """The dB that each receiver is behind the reference at each information. It also prints that at lost blocks."""
    link = Link(SENSED_BLOCKS)
    size = BITS * link.grid.num_data_symbols // CODE_BLOCKS
    encoder = ldpc.LDPC5GEncoder(round(RATE * size), size, num_bits_per_symbol=BITS)
    decoder, receivers = ldpc.LDPC5GDecoder(encoder), link.receivers()
    payloads = [mapping.BinarySource()([slots.USERS * CODE_BLOCKS, encoder.k]) for _ in range(count)]
    drops = [(own, coded := encoder(own).reshape(slots.USERS, -1), link.drop(coded)) for own in payloads]

    def snrs_db(receiver: Receiver) -> Any:
        lacks: list[float] = []
        for snr_db in SNRS_DB:
            each = [blocks.information(link.llrs(receiver(at(snr_db))), coded).mean() for _, coded, at in drops]
            lacks.append(1 - float(np.mean(each)))
            if lacks[-1] < 1 - INFORMATIONS[-1]:
                break
        return np.interp(-np.log1p(-np.array(INFORMATIONS)), -np.log(lacks), SNRS_DB[: len(lacks)], right=np.inf)

    def crossing(receiver: Receiver) -> Any:
        def attempt(drop: Any, snr_db: float, tried: blocks.Flags) -> blocks.Flags:
            llrs, lost = link.llrs(receiver(drop[2](snr_db))).reshape(len(tried), -1), tried.copy()
            lost[tried] = (decoder(llrs[tried]) != drop[0][tried]).any(-1).numpy()
            return lost

        return blocks.crossings(attempt, drops, slots.USERS * CODE_BLOCKS, 6, 1)

    found = {name: snrs_db(receiver) for name, receiver in receivers.items()}
    print(f"\n{'dB behind, at an information of':39}", *(f"{own:8}" for own in INFORMATIONS))
    behind = {name: own - found[REFERENCE] for name, own in found.items() if name != REFERENCE}
    for name, own in behind.items():
        print(f"{name:39}", *(f"{value:8.2f}" for value in own), flush=True)
    blocks.compare({name: crossing(receiver) for name, receiver in receivers.items()}, REFERENCE, "SNR")
    return behind


def draw(points: Mapping[str, tuple[float, float]], path: Path) -> None:
    """Each receiver's milliseconds, and the dB that it is behind."""
    pyplot.rcParams["svg.fonttype"] = "none"
    figure, axes = pyplot.subplots(figsize=(6.4, 3.6), layout="constrained")
    for name, point in points.items():
        axes.plot(*point, "o", color="C0" if name.startswith("qchest") else "C7")
        axes.annotate(name, point, xytext=(0, 7), textcoords="offset points", ha="center")
    axes.set(xscale="log", xlabel="Milliseconds for a full carrier on one core")
    axes.set(ylabel=f"dB behind the true channel\nat an information of {INFORMATIONS[1]}")
    axes.margins(0.15)
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=20)
    parser.add_argument("--drops", type=int, default=30)
    parser.add_argument("--plot", type=Path, default=Path("results/speed.svg"))
    arguments = parser.parse_args()
    config.seed, config.device = 0, "cpu"
    torch.set_grad_enabled(False)
    torch.set_num_threads(1)
    with qchest.threads(1):
        times, behind = timed(arguments.slots), sensed(arguments.drops)
    draw({name: (times[name], own[1]) for name, own in behind.items()}, arguments.plot)


if __name__ == "__main__":
    main()
