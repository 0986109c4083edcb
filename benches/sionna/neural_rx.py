"""A rebuild of the two-user PUSCH link of NVIDIA's neural_rx, from its published settings."""

import argparse
import functools
from typing import Any

import blocks
import numpy as np
import torch
from sionna.phy import channel, config, mimo, nr, ofdm, utils
from sionna.phy.channel import tr38901

import qchest.sionna

CARRIER, ANTENNAS, RESOURCE_BLOCKS = 2.14e9, 4, 132
#: Each user's DMRS port, TDL model, delay spread and largest Doppler shift.
USERS = ((0, "B100", 100e-9, 400), (2, "C300", 300e-9, 100))
#: The published Eb/N0 in dB at 10 % block errors of least squares with an LMMSE detector.
PUBLISHED_LEAST_SQUARES = 4.19
REFERENCE = "The true channel, exact detection"


def transmitter() -> Any:
    def user(port: int) -> Any:
        own = nr.PUSCHConfig(num_antenna_ports=2, precoding="codebook", tpmi=2)
        own.carrier.subcarrier_spacing, own.carrier.n_size_grid, own.tb.mcs_index = 30, RESOURCE_BLOCKS, 14
        own.dmrs.additional_position, own.dmrs.dmrs_port_set = 1, [port]
        return own

    return nr.PUSCHTransmitter([user(port) for port, *_ in USERS])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=100)
    arguments = parser.parse_args()

    config.seed = 0
    torch.set_grad_enabled(False)
    send = transmitter()
    grid, streams = send.resource_grid, mimo.StreamManagement(np.ones((1, len(USERS)), int), 1)
    models = (
        tr38901.TDL(name, spread, CARRIER, max_speed=doppler * 3e8 / CARRIER, num_rx_ant=ANTENNAS, num_tx_ant=2)
        for _, name, spread, doppler in USERS
    )
    draws = [channel.GenerateOFDMChannel(model, grid) for model in models]
    exact = ofdm.MaximumLikelihoodDetector("bit", "app", grid, streams, "qam", 4)
    theirs, genie = nr.PUSCHReceiver(send), nr.PUSCHReceiver(send, "perfect", exact)
    ours, iterating = qchest.sionna.PUSCHReceiver(send), qchest.sionna.PUSCHReceiver(send, iterations=2)
    # Each with its first Eb/N0. qchest is told neither the noise nor the channel.
    receivers = {
        "Least squares, LMMSE": (3.0, lambda y, no, _: theirs(y, no)),
        REFERENCE: (0.75, genie),
        "qchest": (0.75, lambda y, *_: ours(y)),
        "qchest, 2 rounds with the decoder": (0.25, lambda y, *_: iterating(y)),
    }

    def attempt(receiver: Any, drop: Any, ebno_db: float, _: blocks.Flags) -> blocks.Flags:
        bits, h, signal, noise = drop
        no = utils.ebnodb2no(ebno_db, 4, send._target_coderate, grid)
        return np.asarray((receiver(signal + no.sqrt() * noise, no, h) != bits).any(-1)[0])

    drops = []
    for _ in range(arguments.drops):
        (x, bits), h = send(1), torch.cat([draw(1) for draw in draws], 3)
        signal = channel.ApplyOFDMChannel()(x, h)
        drops.append((bits, h, signal, utils.complex_normal(list(signal.shape))))
    found = {
        name: blocks.crossings(functools.partial(attempt, receiver), drops, len(USERS), first_db, 0.5)
        for name, (first_db, receiver) in receivers.items()
    }
    blocks.compare(found, REFERENCE)
    blocks.check_rebuild("Least squares", found["Least squares, LMMSE"], PUBLISHED_LEAST_SQUARES)


if __name__ == "__main__":
    main()
