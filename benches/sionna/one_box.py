"""A rebuild of the one-bit link of Mirfarshbafan et al., "Algorithm and VLSI Design for 1-bit Data Detection in Massive
MIMO-OFDM" (2020), with their detector 1BOX on the true channel as the baseline. The bits are uncoded."""

import argparse
from typing import Any

import blocks
import numpy as np
import torch
from sionna.phy import config, mapping, utils

import qchest

ANTENNAS, USERS, FFT_SIZE, TAPS, PILOT_SYMBOLS = 64, 4, 128, 15, 8
USED = np.abs(np.arange(FFT_SIZE) - 63.5) < 50
#: Bit errors of 1BOX by SNR in dB, as published: on the true channel, and on its own estimate.
PUBLISHED = {5: (2.2e-2, 3.1e-2), 10: (5.1e-3, 8.4e-3), 15: (2.0e-3, 3.5e-3)}
#: 1BOX takes so many steps of this size, and assumes no SNR above this.
STEPS, STEP_SIZE, MOST_SNR_DB = 3, np.sqrt(2) / 64, 10


def in_time(grid: Any) -> Any:
    return torch.fft.ifft(torch.fft.ifftshift(grid, -2), dim=-2, norm="ortho")


def one_box(signs: Any, h: Any, snr_db: float) -> Any:
    """The (U, F) symbols behind (F, N) signs, by gradient ascent on their likelihood in the constellation's box."""
    h = h / h.abs().square().mean(-1, keepdim=True).sqrt()
    signs, scale = torch.view_as_real(signs), np.sqrt(2 * 10 ** (min(snr_db, MOST_SNR_DB) / 10) / USERS)
    x = torch.zeros(h.shape[:2], dtype=h.dtype)
    for _ in range(STEPS):
        margins = scale * signs * torch.view_as_real(in_time((x[..., None] * h).sum(0)))
        slopes = signs * torch.exp(-0.5 * margins**2 - torch.special.log_ndtr(margins)) / np.sqrt(2 * np.pi)
        on_grid = torch.fft.fftshift(torch.fft.fft(torch.view_as_complex(slopes.contiguous()), dim=0, norm="ortho"), 0)
        parts = torch.view_as_real(x + STEP_SIZE * (h.conj() * on_grid).sum(-1) * torch.from_numpy(USED))
        x = torch.view_as_complex(parts.clamp(-3 / np.sqrt(10), 3 / np.sqrt(10)))
    return x / x[:, USED].abs().square().mean().sqrt()


def errors(snr_db: float) -> list[float]:
    """Those of 1BOX and of qchest on one drop, which has one symbol of data. qchest is told the pilots and the bits."""
    taps = utils.complex_normal([USERS, TAPS, ANTENNAS]) / np.sqrt(TAPS)
    h = torch.fft.fftshift(torch.fft.fft(taps, FFT_SIZE, dim=1), 1)
    bits = mapping.BinarySource()([USERS, 4 * int(USED.sum())])
    x = mapping.QAMSource(2)([USERS, PILOT_SYMBOLS + 1, FFT_SIZE]) * torch.from_numpy(USED)
    x[:, -1, USED] = mapping.Mapper("qam", 4)(bits)
    samples = in_time(torch.einsum("usf,ufn->sfn", x, h))
    samples = samples + utils.complex_normal(samples.shape) * np.sqrt(USERS * USED.mean() / 10 ** (snr_db / 10))
    signs = torch.view_as_complex(torch.view_as_real(samples).sign().contiguous())

    theirs = mapping.Demapper("maxlog", "qam", 4)(one_box(signs[-1], h, snr_db)[:, USED], 1.0)
    data = np.zeros(x.shape, bool)
    data[:, -1] = USED
    found = qchest.receive(signs, x.numpy() * ~data, domain="time", bits=1, data=data, modulation="qam16")
    ours = torch.from_numpy(found.llrs[data]).reshape(bits.shape)
    return [float(((llrs > 0) != bits).float().mean()) for llrs in (theirs, ours)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=100)
    arguments = parser.parse_args()
    config.seed = 0
    for snr_db, (on_truth, on_estimate) in PUBLISHED.items():
        theirs, ours = blocks.resampled(np.array([errors(snr_db) for _ in range(arguments.drops)])).T
        print(f"\nBit errors at {snr_db} dB\nqchest: {blocks.interval(ours, '.1e')}")
        print(f"1BOX on its own estimate: {on_estimate:.1e} as published")
        blocks.check_rebuild("1BOX on the true channel", theirs, on_truth, ".1e")


if __name__ == "__main__":
    main()
