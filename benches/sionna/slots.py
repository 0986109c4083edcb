"""The built-in model on NR slots with all that real ones have, on channels that it has never seen."""

import argparse
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sionna.phy import channel, config
from sionna.phy.channel import tr38901

import qchest

CARRIER, SPACING, DELAY_SPREAD, NOISE = 3.5e9, 30e3, 300e-9, 0.01
SYMBOLS, PILOT_SYMBOLS, USERS, ANTENNAS, RAYS = 14, [2, 11], 2, 4, 8
DURATION = 15 / 14 / SPACING
RNG = np.random.default_rng(0)

Values = NDArray[Any]


def white(*shape: int) -> Values:
    return np.asarray(RNG.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2))


def qpsk(*shape: int) -> Values:
    return np.exp(0.5j * np.pi * (RNG.integers(4, size=shape) + 0.5))


def rays(slots: int, subcarriers: int, doppler: float) -> Values:
    """Each has a delay from an exponential profile, and a direction within about 10 degrees of its user's."""
    shape = (slots, USERS, RAYS, 1)
    delays = RNG.exponential(2 * DELAY_SPREAD, shape) * (np.arange(RAYS) > 0)[:, None]
    gains = white(*shape) * np.exp(-delays / (4 * DELAY_SPREAD))
    turns = np.exp(2j * np.pi * doppler * DURATION * np.cos(2 * np.pi * RNG.random(shape)) * np.arange(SYMBOLS))
    angles = RNG.uniform(-1, 1, (slots, USERS, 1, 1)) + 0.17 * RNG.normal(size=shape)
    band = np.exp(-2j * np.pi * delays * SPACING * np.arange(subcarriers))
    h = np.einsum("turs,turf,turn->tusfn", gains * turns, band, np.exp(1j * np.pi * np.sin(angles) * range(ANTENNAS)))
    return np.asarray(h / np.sqrt(np.mean(np.abs(h) ** 2, axis=(2, 3, 4), keepdims=True)))


def channels(model: str, slots: int, blocks: int = 51, doppler: float = 0) -> Values:
    """(T, U, S, F, N) of one of Sionna's clustered delay lines, or of a few rays. Each has a power of one."""
    if model == "rays":
        return rays(slots, 12 * blocks, doppler)
    user, line = (tr38901.PanelArray(1, count, "single", "V", "omni", CARRIER) for count in (1, ANTENNAS))
    speed = doppler * 299_792_458 / CARRIER
    link = tr38901.CDL(model, DELAY_SPREAD, CARRIER, user, line, "uplink", min_speed=speed, max_speed=speed)
    frequencies = channel.subcarrier_frequencies(12 * blocks, SPACING)
    h = channel.cir_to_ofdm_channel(frequencies, *link(slots * USERS, SYMBOLS, 1 / DURATION), normalize=True)
    return np.moveaxis(np.asarray(h)[:, 0, :, 0, 0], 1, -1).reshape(slots, USERS, SYMBOLS, -1, ANTENNAS)


def in_time(y: Values) -> Values:
    return np.fft.ifft(np.fft.ifftshift(y, axes=-2), axis=-2, norm="ortho")


def run(name: str, h: Values, offset: float = 0, dc: float = 0, unit: float = 1, own: int = USERS, **told: Any) -> None:
    """Each user has one comb. Those from `own` on belong to another cell, and send data everywhere."""
    slots, _, _, subcarriers, antennas = h.shape
    sent = qpsk(*h.shape[:-1])
    sent[:, :own, PILOT_SYMBOLS] *= (np.arange(subcarriers) % 2 == np.arange(own)[:, None])[:, None]
    pilots = sent[:, :own] * np.isin(np.arange(SYMBOLS), PILOT_SYMBOLS)[:, None]
    h = h * np.exp(2j * np.pi * offset * DURATION * np.arange(SYMBOLS))[:, None, None]
    within = np.exp(2j * np.pi * offset / SPACING * ((np.arange(subcarriers) + 0.5) / subcarriers - 0.5))[:, None]
    r = in_time(np.sum(sent[..., None] * h, axis=1)) * within + dc
    r = (unit * (r + np.sqrt(NOISE) * white(slots, SYMBOLS, subcarriers, antennas))).astype(np.complex64)

    start = time.perf_counter()
    found = qchest.receive(r, pilots, domain="time", **({"array": antennas} | told))
    seconds = time.perf_counter() - start
    error = np.mean(np.abs(found.channels / unit - h[:, :own]) ** 2)
    ratios = (
        error,
        found.variances.mean() / unit**2 / error,
        found.noise_variance.mean() / unit**2 / (NOISE + USERS - own),
    )
    print(f"{name:34}{''.join(f'{10 * np.log10(ratio):10.2f}' for ratio in ratios)}{1e3 * seconds / slots:8.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=100)
    parser.add_argument(
        "--models", nargs="+", default=["C", "rays"], help="A to E of the clustered delay line, or rays"
    )
    arguments = parser.parse_args()
    config.seed, config.device = 0, "cpu"
    for model in arguments.models:
        print(f"\n{model}: dB of the NMSE, the variance over the error, the noise over the truth; and ms a slot")
        h = channels(model, arguments.slots)
        run("51 resource blocks", h)
        run("told the noise and that all stand", h, noise_variance=NOISE, doppler=0, frequency_offset=0)
        for samples in (-20, 25):
            run(f"timing off by {samples} samples", h * np.exp(-2j * np.pi * samples * np.arange(612) / 612)[:, None])
        run("frequency off by 700 Hz", h, offset=700)
        run("a DC offset at -10 dB", h, dc=np.sqrt(0.1))
        for unit in (1e-6, 3e4):
            run(f"in units of {unit:g}", h, unit=unit)
        run("the array untold", h, array=None)
        run("the array uncalibrated", h * np.exp(2j * np.pi * RNG.random((len(h), 1, 1, 1, ANTENNAS))))
        run("one antenna", h[..., :1])
        run("another cell's user, as strong", h, own=1)
        run("the same, told as white noise", h, own=1, noise_variance=1 + NOISE)
        run("200 Hz of Doppler", channels(model, arguments.slots, doppler=200))
        for blocks in (4, 1):
            run(f"{blocks} resource block(s)", channels(model, 5 * arguments.slots, blocks))


if __name__ == "__main__":
    main()
