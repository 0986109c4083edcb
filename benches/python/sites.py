"""A site's model beside the built-in one and a plain LMMSE, learnt from clean channels and from slots alone.

The arguments are ``.npy`` files of (T, F, N) or (T, F) channels; without any, the sites are simulated. The last fifth
of a set is held out, and received at 20 dB with one pilot symbol on all subcarriers but the null ones. The noise is
told to all.
"""

import logging
import pathlib
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

import qchest

Channels = NDArray[Any]

SNR_DB = 20
SLOTS = 3000
#: The bits and the SNR of the slots that are learnt from.
RECEIVERS = ((np.inf, 10), (3, 15))


def normal(rng: np.random.Generator, *shape: int) -> Channels:
    return np.asarray(rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2))


def simulated() -> Iterator[tuple[str, Channels]]:
    rng = np.random.default_rng(100)
    h = qchest.generate(3750, "uma-mixed", array=8, subcarriers=64, spacing=60e3, seed=100)
    yield "macrocell", h
    yield "with ripple", h * np.exp(0.08 * normal(rng, 64, 1))
    yield "uncalibrated", h * np.exp(2j * np.pi * rng.random(8))


def lmmse(training: Channels, noisy: Channels, noise: float) -> Channels:
    """Under the Kronecker product of the sample covariances over subcarriers and over antennas."""
    (of_band, modes), (of_array, directions) = (
        np.linalg.eigh(np.einsum(form, training, training.conj(), dtype=complex, optimize=True))
        for form in ("tfn,tgn->fg", "tfn,tfm->nm")
    )
    powers = np.outer(of_band.clip(0), of_array.clip(0)) / (len(training) * of_array.sum())
    return np.asarray(modes @ (modes.conj().T @ noisy @ directions.conj() * powers / (powers + noise)) @ directions.T)


def measure(name: str, channels: Channels) -> None:
    rng, (count, subcarriers, _) = np.random.default_rng(1), channels.shape
    training, test = channels[: count * 4 // 5], channels[count * 4 // 5 :]
    models, seconds = [qchest.fit(training, "wideband")], []
    used = np.setdiff1d(np.arange(subcarriers), models[0].null_carriers)
    pilots = np.zeros((1, 1, subcarriers), complex)
    pilots[..., used] = 1j ** rng.integers(4, size=len(used))
    power = float(np.mean(np.abs(training[:, used]) ** 2))
    for bits, snr_db in RECEIVERS:
        station = qchest.Station(bits, snr_db, power, pilot_grid=pilots)
        slots, start = station.observe(training[np.arange(SLOTS) % len(training)]), time.perf_counter()
        models.append(qchest.fit_observations(slots, station, "wideband"))
        seconds.append(time.perf_counter() - start)

    noise = power / 10 ** (SNR_DB / 10)
    noisy = test + np.sqrt(noise) * normal(rng, *test.shape)
    slots = noisy[:, None] * pilots[0, ..., None]
    found = [qchest.receive(slots, pilots, model=model, noise_variance=noise) for model in (None, *models)]
    estimates = [lmmse(training[:, used], noisy[:, used], noise), *(each.channels[:, 0, 0, used] for each in found)]
    scores = [qchest.nmse(test[:, used], each) for each in estimates]
    reported = 10 * np.log10(found[1].variances[:, 0, 0, used].mean() / np.mean(np.abs(test[:, used]) ** 2))
    print(
        f"{name:14}",
        *(f"{score:9.2f}" for score in (*scores, reported)),
        *(f"{each:6.0f} s" for each in seconds),
        flush=True,
    )


if __name__ == "__main__":
    logging.getLogger("qchest").setLevel(logging.ERROR)
    print("NMSE in dB         LMMSE  built-in  channels     slots    3 bits  reported  the time to learn from slots")
    loaded = ((path.stem, np.atleast_3d(np.load(path))) for path in map(pathlib.Path, sys.argv[1:]))
    for site, values in loaded if sys.argv[1:] else simulated():
        measure(site, values[np.any(values != 0, axis=(1, 2))])
