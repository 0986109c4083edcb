"""The coded link of our rebuild of Sionna Bench: lost blocks with no ADC, and information behind ADCs."""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any

import blocks
import numpy as np
import scenario
import torch
from sionna.phy import channel, config, mapping, mimo, ofdm, utils
from sionna.phy.fec import ldpc

import qchest.sionna

CODE_BLOCKS, RATE, KMH, SEED = 3, 0.6, 3, 3
#: The published Eb/N0 in dB at 10 % block errors of least squares with an LMMSE detector.
PUBLISHED_LEAST_SQUARES = 6.81
REFERENCE = "The true channel, LMMSE"
FIRST_EBNOS_DB = {"Least squares, LMMSE": 5.0, REFERENCE: 1.0, "qchest": 0.0}
ADC_EBNO_DB = 10
#: Most blocks are right after so few iterations, and need no more.
FIRST_ITERATIONS = 4

#: From a slot, its noise and its channel to LLRs.
Receiver = Callable[[Any, Any, Any], Any]


class Link:
    def __init__(self) -> None:
        config.seed = 0
        self.grid = scenario.resource_grid()
        size = 4 * self.grid.num_data_symbols // CODE_BLOCKS
        self.encoder = ldpc.LDPC5GEncoder(round(RATE * size), size, num_bits_per_symbol=4)
        self.decoder = ldpc.LDPC5GDecoder(self.encoder)
        self.soft_decoder = ldpc.LDPC5GDecoder(self.encoder, hard_out=False, return_infobits=False)

    def drops(self, count: int) -> Iterator[tuple[Any, ...]]:
        """Each one's information bits, coded bits, channel, noiseless slot and noise of variance one."""
        for h in scenario.drops(self.grid, count, KMH, SEED).split(1):
            bits = mapping.BinarySource()([scenario.USERS * CODE_BLOCKS, self.encoder.k])
            coded = self.encoder(bits).reshape(1, scenario.USERS, 1, -1)
            signal = channel.ApplyOFDMChannel()(ofdm.ResourceGridMapper(self.grid)(mapping.Mapper("qam", 4)(coded)), h)
            yield bits, coded, h, signal, utils.complex_normal(signal.shape)

    def receivers(self, adc: qchest.sionna.Adc | None) -> dict[str, Receiver]:
        streams = mimo.StreamManagement(np.ones((1, scenario.USERS), int), 1)
        detect = ofdm.LinearDetector("lmmse", "bit", "maxlog", self.grid, streams, "qam", 4)
        estimate = ofdm.LSChannelEstimator(self.grid, "lin")
        ours = qchest.sionna.Detector(self.grid, 4, array=scenario.PANEL, adc=adc)

        def iterating(y: Any, *_: Any) -> Any:
            llrs = ours(y)
            for _round in range(2):
                decoded = self.soft_decoder(llrs.reshape(-1, self.encoder.n)).reshape(llrs.shape)
                llrs = ours(y, prior=decoded - llrs)
            return llrs

        return {
            "Least squares, LMMSE": lambda y, no, _: detect(y, *estimate(y, no), no),
            REFERENCE: lambda y, no, h: detect(y, h, torch.zeros(()), no),
            # It is told neither the noise nor the channel.
            "qchest": lambda y, *_: ours(y),
            "qchest, 2 rounds with the decoder": iterating,
        }

    def lost(self, llrs: Any, bits: Any, tried: blocks.Flags) -> blocks.Flags:
        lost, llrs = tried.copy(), llrs.reshape(len(bits), -1)
        for iterations in (FIRST_ITERATIONS, None):
            if lost.any():
                lost[lost] = (self.decoder(llrs[lost], num_iter=iterations) != bits[lost]).any(-1).numpy()
        return lost


def without_adc(link: Link, drops: int) -> None:
    receivers = link.receivers(None)
    del receivers["qchest, 2 rounds with the decoder"]

    def attempt(receiver: Receiver, drop: Any, ebno_db: float, tried: blocks.Flags) -> blocks.Flags:
        (bits, _, h, signal, noise), no = drop, torch.tensor(scenario.noise_variance(link.grid, ebno_db))
        return link.lost(receiver(signal + no.sqrt() * noise, no, h), bits, tried)

    all_drops, each = list(link.drops(drops)), scenario.USERS * CODE_BLOCKS
    found = {
        name: blocks.crossings(functools.partial(attempt, receiver), all_drops, each, FIRST_EBNOS_DB[name], 1)
        for name, receiver in receivers.items()
    }
    blocks.compare(found, REFERENCE)
    blocks.check_rebuild("Least squares", found["Least squares, LMMSE"], PUBLISHED_LEAST_SQUARES)


def behind_adc(link: Link, drops: int, adc: qchest.sionna.Adc) -> None:
    receivers, no = link.receivers(adc), torch.tensor(scenario.noise_variance(link.grid, ADC_EBNO_DB))
    scores: dict[str, list[list[float]]] = {name: [] for name in receivers}
    for bits, coded, h, signal, noise in link.drops(drops):
        y = adc(signal + no.sqrt() * noise)
        for name, receiver in receivers.items():
            llrs = receiver(y, adc.noise_variance(y, no), h)
            lost = link.lost(llrs, bits, np.ones(len(bits), bool))
            scores[name].append([float(blocks.information(llrs, coded).mean()), lost.mean()])
    print(f"\n{f'{adc.bits} bits, Eb/N0 {ADC_EBNO_DB} dB':39}{'information per coded bit':27}lost blocks")
    for name, own in scores.items():
        information, lost_share = blocks.resampled(np.array(own)).T
        print(f"{name:39}{blocks.interval(information, '.3f'):27}{blocks.interval(lost_share, '.3f')}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=252)
    parser.add_argument("--adc-drops", type=int, default=32)
    arguments = parser.parse_args()
    torch.set_grad_enabled(False)
    link = Link()
    for bits in (3, 2) if arguments.adc_drops else ():
        behind_adc(link, arguments.adc_drops, qchest.sionna.Adc(bits))
    if arguments.drops:
        without_adc(link, arguments.drops)


if __name__ == "__main__":
    main()
