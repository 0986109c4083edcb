"""The bit error rate of a 4-user uplink in Sionna behind ADCs of 1, 2 and 3 bits, with four ways to know the channel.

It needs ``qchest[sionna]``, takes a few minutes on two cores, and writes a plot.
"""

import argparse
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from sionna.phy import channel, config, mapping, mimo, ofdm
from sionna.phy.channel import tr38901

import qchest
import qchest.sionna

USERS, PANEL, CARRIER = 4, (4, 8), 3.5e9
BITS, SNRS_DB = (1, 2, 3), (-15, -10, -5, 0, 5, 10)
#: Slots that Sionna works on at a time.
BATCH = 10


def draw(grid: Any, slots: int, symbols: int) -> Any:
    """Microcell channels of users who stand still, each at a power of one."""
    user = tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER)
    panel = tr38901.PanelArray(*PANEL, "single", "V", "38.901", CARRIER)
    cell = tr38901.UMi(CARRIER, "low", user, panel, "uplink", enable_pathloss=False, enable_shadow_fading=False)
    frequencies = channel.subcarrier_frequencies(grid.fft_size, grid.subcarrier_spacing)
    parts = []
    for _ in range(0, slots, BATCH):
        cell.reset_topology()
        cell.set_topology(*channel.gen_single_sector_topology(BATCH, USERS, "umi"))
        parts.append(channel.cir_to_ofdm_channel(frequencies, *cell(1, 1.0), normalize=True))
    return torch.cat(parts).expand(-1, -1, -1, -1, -1, symbols, -1)


def sionna_lmmse(grid: Any, training: Any) -> Any:
    def covariance(axis: int) -> Any:
        h = training.movedim(axis, 0).flatten(1)
        return h @ h.mH / h.shape[1]

    still = torch.ones(grid.num_ofdm_symbols, grid.num_ofdm_symbols, dtype=training.dtype)
    return ofdm.LMMSEChannelEstimator(grid, still, covariance(6), covariance(2), order="t-f-s")


def error_rates(
    grid: Any, adc: qchest.sionna.Adc, estimators: dict[str, Any], h: Any, snr_db: float
) -> dict[str, float]:
    """The uncoded rates of QPSK with an LMMSE detector."""
    streams = mimo.StreamManagement(np.ones((1, USERS), int), 1)
    detect = ofdm.LinearDetector("lmmse", "bit", "maxlog", grid, streams, "qam", 2, hard_out=True)
    no = torch.tensor(10 ** (-snr_db / 10))
    bits = mapping.BinarySource()([len(h), USERS, 1, 2 * grid.num_data_symbols])
    y = adc(channel.ApplyOFDMChannel()(ofdm.ResourceGridMapper(grid)(mapping.Mapper("qam", 2)(bits)), h, no))
    # Sionna's blocks are told of the distortion as more noise. Ours models the ADC, and takes the noise alone.
    total = adc.noise_variance(y, no)
    known = {name: estimator(y, no if name == "qchest" else total) for name, estimator in estimators.items()}
    known["True channel"] = (h, torch.zeros(()))
    return {name: float((detect(y, *found, total) != bits).float().mean()) for name, found in known.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=2000, help="for training")
    parser.add_argument("--epochs", type=int, default=2)
    parser.add_argument("--slots", type=int, default=20, help="at each point")
    parser.add_argument("--out", default="ber.svg")
    arguments = parser.parse_args()

    config.seed = 0
    grid = ofdm.ResourceGrid(4, 48, 30e3, USERS, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1])
    training = draw(grid, arguments.channels // USERS, 1)
    model = qchest.fit(qchest.sionna.channels(training, PANEL), "wideband", array=PANEL, epochs=arguments.epochs)
    test = draw(grid, arguments.slots, grid.num_ofdm_symbols)

    plt.rcParams["svg.fonttype"] = "none"
    figure, panels = plt.subplots(1, len(BITS), figsize=(11, 3.6), sharey=True, layout="constrained")
    for bits, panel in zip(BITS, panels, strict=True):
        adc = qchest.sionna.Adc(bits)
        estimators = {
            "Least squares": ofdm.LSChannelEstimator(grid, "lin"),
            "Sionna's LMMSE": sionna_lmmse(grid, training),
            "qchest": qchest.sionna.ChannelEstimator(grid, model, adc=adc),
        }
        points = [[error_rates(grid, adc, estimators, h, snr_db) for h in test.split(BATCH)] for snr_db in SNRS_DB]
        for name, marker in zip(points[0][0], "vso.", strict=True):
            rates = [np.mean([batch[name] for batch in point]) for point in points]
            print(f"{bits} bit(s), {name:15}", *(f"{rate:.4f}" for rate in rates))
            panel.semilogy(SNRS_DB, np.where(rates, rates, np.nan), marker=marker, label=name)
        panel.set(title=f"{bits} bit" + "s" * (bits > 1), xlabel="SNR (dB)")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("bit error rate")
    panels[0].legend()
    figure.set_facecolor("white")
    figure.savefig(arguments.out)


if __name__ == "__main__":
    main()
