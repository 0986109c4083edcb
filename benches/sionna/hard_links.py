"""Two links on which Sionna's detectors fail: beside another cell's user, and one user behind one bit."""

import argparse
from typing import Any

import blocks
import numpy as np
import torch
from sionna.phy import channel, config, mapping, mimo, nr, ofdm
from sionna.phy.channel import tr38901

import qchest.sionna

CARRIER = 3.5e9


def microcell(grid: Any, panel: tuple[int, int], users: int) -> Any:
    """One drop of users who stand still, each at a power of one."""
    user = tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER)
    array = tr38901.PanelArray(*panel, "single", "V", "38.901", CARRIER)
    cell = tr38901.UMi(CARRIER, "low", user, array, "uplink", enable_pathloss=False, enable_shadow_fading=False)
    cell.set_topology(*channel.gen_single_sector_topology(1, users, "umi"))
    frequencies = channel.subcarrier_frequencies(grid.fft_size, grid.subcarrier_spacing)
    h = channel.cir_to_ofdm_channel(frequencies, *cell(1, 1.0), normalize=True)
    return h.expand(-1, -1, -1, -1, -1, grid.num_ofdm_symbols, -1)


def transmitter(resource_blocks: int) -> Any:
    """One user's PUSCH with 16-QAM at a rate of 0.54, and two DMRS symbols."""
    own = nr.PUSCHConfig()
    own.carrier.subcarrier_spacing, own.carrier.n_size_grid = 30, resource_blocks
    own.tb.mcs_index, own.dmrs.additional_position = 14, 1
    return nr.PUSCHTransmitter(own)


def measure(
    title: str, drops: int, panel: tuple[int, int], resource_blocks: int, snr_db: float, bits: int | None
) -> None:
    """Without an ADC, another cell's user is as strong as ours, and Sionna's detector is told of it as white noise."""
    config.seed = 0
    send, adc = transmitter(resource_blocks), qchest.sionna.Adc(bits) if bits else None
    grid, no = send.resource_grid, torch.tensor(10 ** (-snr_db / 10))
    theirs = ofdm.LinearDetector(
        "lmmse", "bit", "maxlog", grid, mimo.StreamManagement(np.ones((1, 1), int), 1), "qam", 4
    )
    ours, decode = qchest.sionna.Detector(grid, 4, array=panel, adc=adc), nr.TBDecoder(send._tb_encoder)
    scores: dict[str, list[list[float]]] = {"The true channel, LMMSE": [], "qchest": []}
    for _ in range(drops):
        (x, sent), h = send(1), microcell(grid, panel, 1 if adc else 2)
        if not adc:
            x = torch.cat([x, mapping.QAMSource(4)(list(x.shape))], 1)
        y = channel.ApplyOFDMChannel()(x, h, no)
        y = adc(y) if adc else y
        told = adc.noise_variance(y, no) if adc else no + 1
        for own, llrs in zip(scores.values(), (theirs(y, h[:, :, :, :1], torch.zeros(()), told), ours(y)), strict=True):
            information = blocks.information(llrs[:, 0], send._tb_encoder(sent))
            own.append([float(information), float((decode(llrs[:, 0])[0] != sent).any())])
    print(f"\n{title:39}{'information per coded bit':27}{'lost blocks':27}the least information of a slot")
    for name, own in scores.items():
        columns = "".join(f"{blocks.interval(column, '.3f'):27}" for column in blocks.resampled(np.array(own)).T)
        print(f"{name:39}{columns}{np.min(own, 0)[0]:.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=100)
    drops = parser.parse_args().drops
    torch.set_grad_enabled(False)
    measure("Beside another cell, 4 antennas, 20 dB", drops, (1, 4), 24, 20, None)
    for snr_db in (10, 30):
        measure(f"One bit, a 4 x 8 panel, {snr_db} dB", drops, (4, 8), 4, snr_db, 1)


if __name__ == "__main__":
    main()
