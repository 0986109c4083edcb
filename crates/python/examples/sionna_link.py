"""Lost blocks by Eb/N0 on a 4-user PUSCH in Sionna, with no ADC and behind 3 and 2 bits, for four receivers.

It needs ``qchest[sionna]`` and Matplotlib, takes a few minutes on two cores, and writes a plot.
"""

import argparse
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from sionna.phy import channel, config, nr, utils
from sionna.phy.channel import tr38901

import qchest.sionna

USERS, CARRIER = 4, 3.5e9
#: The Eb/N0 in dB for each resolution.
POINTS = {None: (-8, -6, -4, -2, 0, 2), 3: (-8, -6, -4, -2, 0, 2), 2: (-8, -5, -2, 1, 4, 7)}
#: Slots that Sionna works on at a time.
BATCH = 10


def transmitter() -> Any:
    """16-QAM at a rate of 0.54, on 4 resource blocks with two DMRS symbols."""
    users = [nr.PUSCHConfig() for _ in range(USERS)]
    for port, user in enumerate(users):
        user.carrier.subcarrier_spacing, user.tb.mcs_index = 30, 14
        user.dmrs.additional_position, user.dmrs.dmrs_port_set = 1, [port]
    return nr.PUSCHTransmitter(users)


def draw(grid: Any, panel: Any) -> Any:
    """A batch of microcell channels of users who walk, each at a power of one."""
    user = tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER)
    cell = tr38901.UMi(CARRIER, "low", user, panel, "uplink", enable_pathloss=False, enable_shadow_fading=False)
    cell.set_topology(*channel.gen_single_sector_topology(BATCH, USERS, "umi"))
    return channel.GenerateOFDMChannel(cell, grid, normalize_channel=True)(BATCH)


def lost_blocks(send: Any, panel: Any, bits: int | None, channels: list[Any]) -> dict[str, list[float]]:
    """Each receiver's share of them, at each Eb/N0."""
    adc = qchest.sionna.Adc(bits) if bits else None
    theirs, genie = nr.PUSCHReceiver(send), nr.PUSCHReceiver(send, "perfect")
    ours, iterating = (qchest.sionna.PUSCHReceiver(send, array=panel, adc=adc, iterations=count) for count in (0, 2))
    lost = []
    for ebno_db in POINTS[bits]:
        no = utils.ebnodb2no(ebno_db, 4, 0.54, send.resource_grid)
        for h in channels:
            x, sent = send(BATCH)
            y = channel.ApplyOFDMChannel()(x, h, no)
            y = adc(y) if adc else y
            # Sionna's receivers are told the noise, with the distortion as more of it. Ours is told nothing.
            total = adc.noise_variance(y, no) if adc else no
            received = theirs(y, total), genie(y, total, h), ours(y), iterating(y)
            lost.append([float((each != sent).any(-1).float().mean()) for each in received])
    names = "Sionna's receiver", "The same with the true channel", "qchest", "qchest, 2 rounds with the decoder"
    return dict(zip(names, np.reshape(lost, (-1, len(channels), len(names))).mean(1).T.tolist(), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=50, help="at each point")
    parser.add_argument("--out", default="blocks.svg")
    arguments = parser.parse_args()

    config.seed = 0
    torch.set_grad_enabled(False)
    send, panel = transmitter(), tr38901.PanelArray(2, 8, "single", "V", "38.901", CARRIER)
    channels = [draw(send.resource_grid, panel) for _ in range(0, arguments.slots, BATCH)]

    plt.rcParams["svg.fonttype"] = "none"
    figure, plots = plt.subplots(1, len(POINTS), figsize=(11, 3.8), sharey=True, layout="constrained")
    for (bits, ebnos_db), plot in zip(POINTS.items(), plots, strict=True):
        title = f"{bits} bits" if bits else "No ADC"
        for (name, rates), marker in zip(lost_blocks(send, panel, bits, channels).items(), "vso^", strict=True):
            print(f"{title:8}{name:35}", *(f"{rate:.3f}" for rate in rates))
            plot.semilogy(ebnos_db, np.where(rates, rates, np.nan), marker=marker, label=name)
        plot.set(title=title, xlabel="Eb/N0 (dB)")
        plot.grid(alpha=0.3)
    plots[0].set_ylabel("share of lost blocks")
    figure.legend(*plots[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.set_facecolor("white")
    figure.savefig(arguments.out)


if __name__ == "__main__":
    main()
