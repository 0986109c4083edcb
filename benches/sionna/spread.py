"""A DFT-spread uplink on CDL-C: lost blocks beside the usual equaliser on the true channel, and one bit."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import blocks
import numpy as np
import slots
import torch
from sionna.phy import config, mapping
from sionna.phy.fec import ldpc

import qchest

BLOCKS, RATE, CODE_BLOCKS = 24, 0.8, 2
SUBCARRIERS, REFERENCE = 12 * BLOCKS, "The true channel, linear"
IS_DATA = ~np.isin(np.arange(slots.SYMBOLS), slots.PILOT_SYMBOLS)
BITS = {"pi/2-bpsk": 1, "qpsk": 2, "qam16": 4}


class Drop:
    """One user's slot. Its pilots are a Zadoff-Chu sequence on a comb."""

    def __init__(self, modulation: str, antennas: int, coded: Any, rng: np.random.Generator) -> None:
        self.modulation, self.coded = modulation, coded.reshape(-1)
        h = slots.channels("C", 1, BLOCKS, 50)[0, 0, ..., :antennas]
        self.h = h / np.sqrt(np.mean(abs(h) ** 2))
        self.pilots, places = np.zeros(h.shape[:2], complex), np.arange(SUBCARRIERS // 2)
        self.pilots[~IS_DATA, ::2] = np.sqrt(2) * np.exp(-1j * np.pi * np.outer([22, 45], places * (places + 1)) / 139)
        self.turns = 1j ** (np.arange(SUBCARRIERS) % 2 + 0.5)
        if modulation == "pi/2-bpsk":
            symbols = (1 - 2 * self.coded.numpy().reshape(-1, SUBCARRIERS)) * self.turns
        else:
            symbols = mapping.Mapper("qam", BITS[modulation])(self.coded[None]).numpy().reshape(-1, SUBCARRIERS)
        sent = self.pilots.copy()
        sent[IS_DATA] = np.fft.fft(symbols, norm="ortho")
        self.signal, self.noise = sent[..., None] * self.h, rng.normal(size=(*h.shape, 2)) @ [1, 1j] / np.sqrt(2)

    def heard(self, snr_db: float, bits: int | None) -> tuple[Any, Any, float]:
        """The samples in time; and the grid with its noise, as Bussgang's model has them."""
        z = np.fft.ifft(np.fft.ifftshift(self.signal + 10 ** (-snr_db / 20) * self.noise, 1), axis=1, norm="ortho")
        y = qchest.Quantizer.design(bits, float(np.mean(abs(z) ** 2)))(z) if bits else z
        linear = y * np.vdot(z, z).real / np.vdot(z, y).real
        noise = 10 ** (-snr_db / 10) + float(np.mean(abs(linear - z) ** 2))
        return y, np.fft.fftshift(np.fft.fft(linear, axis=1, norm="ortho"), 1), noise

    def usual(self, snr_db: float, bits: int | None) -> Any:
        (_, grid, noise), h = self.heard(snr_db, bits), self.h[IS_DATA]
        gains = np.sum(abs(h) ** 2, -1)
        share = np.mean(gains / (gains + noise), -1, keepdims=True)
        estimates = np.fft.ifft(np.sum(h.conj() * grid[IS_DATA], -1) / (gains + noise), norm="ortho") / share
        if self.modulation == "pi/2-bpsk":
            return torch.from_numpy(-4 * (estimates / self.turns).real / (1 / share - 1)).flatten().clamp(-20, 20)
        variances = torch.from_numpy((1 / share - 1).repeat(SUBCARRIERS, 1)).float()
        demapper = mapping.Demapper("app", "qam", BITS[self.modulation])
        return demapper(torch.from_numpy(estimates.astype(np.complex64)), variances).flatten().clamp(-20, 20)

    def ours(self, effort: str, snr_db: float, bits: int | None) -> Any:
        data = IS_DATA[:, None].repeat(SUBCARRIERS, 1)
        told: dict[str, Any] = {"data": data, "modulation": self.modulation, "spread": True, "effort": effort}
        found = qchest.receive(self.heard(snr_db, bits)[0], self.pilots, domain="time", bits=bits, check=False, **told)
        return torch.from_numpy(found.llrs[0, IS_DATA]).flatten()


RECEIVERS: dict[str, Callable[[Drop, float, int | None], Any]] = {
    REFERENCE: Drop.usual,
    "qchest, fast": lambda drop, *more: drop.ours("fast", *more),
    "qchest, best": lambda drop, *more: drop.ours("best", *more),
}


def information(receiver: Callable[[Drop, float, int | None], Any], drops: list[Drop], *more: Any) -> float:
    return float(np.mean([blocks.information(receiver(own, *more), own.coded) for own in drops]))


def coded_link(count: int, rng: np.random.Generator) -> None:
    size = 4 * int(IS_DATA.sum()) * SUBCARRIERS // CODE_BLOCKS
    encoder = ldpc.LDPC5GEncoder(round(RATE * size), size, num_bits_per_symbol=4)
    decoder, payloads = ldpc.LDPC5GDecoder(encoder), mapping.BinarySource()([count, CODE_BLOCKS, encoder.k])
    drops, snrs_db = [Drop("qam16", 1, encoder(own), rng) for own in payloads], np.arange(11, 20, 1.5)
    print("16-QAM on one antenna: SNR in dB at an information of 0.85")
    for name, receiver in RECEIVERS.items():
        print(f"{name:39}{np.interp(0.85, [information(receiver, drops, own, None) for own in snrs_db], snrs_db):.2f}")

    def attempt(receiver: Any, index: int, snr_db: float, tried: blocks.Flags) -> blocks.Flags:
        llrs = receiver(drops[index], snr_db, None).reshape(CODE_BLOCKS, -1)
        return np.asarray(tried & (decoder(llrs) != payloads[index]).any(-1).numpy())

    found = {
        name: blocks.crossings(functools.partial(attempt, receiver), range(count), CODE_BLOCKS, 13, 1)
        for name, receiver in RECEIVERS.items()
    }
    blocks.compare(found, REFERENCE, "SNR")


def behind_one_bit(count: int, rng: np.random.Generator) -> None:
    print(f"\n{'Information behind one bit, 4 antennas':39}", *(f"{own:5} dB" for own in (0, 10, 20)))
    for modulation in ("pi/2-bpsk", "qpsk"):
        coded = mapping.BinarySource()([count, BITS[modulation] * int(IS_DATA.sum()) * SUBCARRIERS])
        drops = [Drop(modulation, 4, own, rng) for own in coded]
        for name, receiver in RECEIVERS.items():
            cells = (f"{information(receiver, drops, snr_db, 1):8.3f}" for snr_db in (0, 10, 20))
            print(f"{modulation:10}{name:29}", *cells, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=100)
    count, rng = parser.parse_args().drops, np.random.default_rng(0)
    config.seed = 0
    torch.set_grad_enabled(False)
    coded_link(count, rng)
    behind_one_bit(max(count // 4, 1), rng)


if __name__ == "__main__":
    main()
