"""Random slots with a radio's faults, each held against least squares with straight lines and an LMMSE detector."""

import argparse
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import qchest

Values = NDArray[Any]

SYMBOLS, SPACING = 14, 30e3
DURATION = 15 / 14 / SPACING
MODULATIONS = {2: "qpsk", 4: "qam16", 6: "qam64", 8: "qam256"}
EFFORTS = ["best", "fast"]
PILOT_SYMBOLS = [[2], [3], [2, 11], [3, 10], [2, 7, 11], [2, 5, 8, 11]]


@dataclass
class Slot:
    """One drop. The textbook sees ``grid`` in ``noise``, and qchest ``y`` with what is ``told``."""

    h: Values
    pilots: Values
    data: Values
    bits: Values
    grid: Values
    noise: float
    y: Values
    told: dict[str, Any]
    band: slice


def white(rng: np.random.Generator, *shape: int) -> Values:
    return np.asarray(rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2))


def mapped(bits: Values) -> Values:
    """TS 38.211, 5.1."""
    count, axes = bits.shape[-1] // 2, np.zeros((*bits.shape[:-1], 2))
    for j in reversed(range(count)):
        axes = (1 - 2 * bits[..., 2 * j : 2 * j + 2]) * (2 ** (count - 1 - j) - axes)
    return np.asarray(axes @ [1, 1j] / np.sqrt(2 * (4**count - 1) / 3))


def channel(rng: np.random.Generator, subcarriers: int, antennas: int, spread: float, doppler: float) -> Values:
    """(S, F, N) of a power of one, from 2 to 50 rays in a cluster of any width."""
    rays = int(np.exp(rng.uniform(np.log(2), np.log(50))))
    delays = np.r_[0, spread * rng.exponential(size=rays - 1).clip(max=3.5)]
    gains = white(rng, rays) * np.r_[3 * np.sqrt(rays) if rng.random() < 0.2 else 1, np.ones(rays - 1)]
    sines = np.sin(rng.uniform(-1.2, 1.2) + 10 ** rng.uniform(-1.4, 0) * rng.normal(size=rays))
    shifts = doppler * np.cos(2 * np.pi * rng.random(rays))
    turns = [(shifts * DURATION, SYMBOLS), (-delays * SPACING, subcarriers), (sines / 2, antennas)]
    h = np.einsum("r,rs,rf,rn->sfn", gains, *(np.exp(2j * np.pi * np.outer(a, np.arange(n))) for a, n in turns))
    return np.asarray(h / np.sqrt(np.mean(abs(h) ** 2)))


def pilots_of(rng: np.random.Generator, users: int, subcarriers: int) -> Values:
    """(U, S, F): NR's DMRS of either type, or staggered pilots."""
    u, s, f = np.ogrid[:users, :SYMBOLS, :subcarriers]
    kind, symbols = rng.integers(4), PILOT_SYMBOLS[rng.integers(len(PILOT_SYMBOLS))]
    if kind == 3:
        turn = np.where(u < 2, np.isin(s, [4, 11]), s == 8)
        places = np.where(u < 2, np.isin(s, [0, 4, 7, 11]), np.isin(s, [1, 8])) & (f % 6 == 3 * ((u + turn) % 2))
    else:
        group, code = (u % 2, u // 2) if kind == 0 else (u // 2, u % 2)
        own = (
            (f % 6 // 2 == group) * (-1.0) ** (code * f)
            if kind == 2
            else (f % 2 == group) * (-1.0) ** (code * (f // 2))
        )
        places = np.sqrt(2) * own * np.isin(s, symbols)
    return np.asarray(places * 1j ** (rng.integers(4, size=(SYMBOLS, subcarriers)) + 0.5))


def faults(rng: np.random.Generator, subcarriers: int, antennas: int) -> tuple[Values, Values]:
    """For a third of the slots, one of a radio's faults: (S, F, 1) gains, and (S, F, N) more noise over the usual."""
    s, f, _ = np.ogrid[:SYMBOLS, :subcarriers, :1]
    gains = [
        np.exp(2j * np.pi * rng.uniform(-600, 600) * DURATION * s),  # A frequency offset.
        np.where(s < rng.integers(1, SYMBOLS), 1, 10 ** rng.uniform(-0.2, 0.2)),  # A step of the gain.
        np.exp(1j * rng.uniform(0, 0.1) * np.cumsum(rng.normal(size=s.shape), 0)),  # Phase noise.
        np.exp(2j * np.pi * rng.uniform(-4e-5, 4e-5) * s * (f - subcarriers / 2)),  # A sampling clock's error.
    ]
    places = [s == rng.integers(SYMBOLS), f == rng.integers(subcarriers)]  # A burst, and a spur.
    kind, noise = rng.integers(18), 10 ** rng.uniform(0.5, 1.5) * white(rng, SYMBOLS, subcarriers, antennas)
    return gains[kind] if kind < 4 else np.ones(s.shape), noise * (places[kind - 4] if kind in (4, 5) else 0)


def draw(seed: int, index: int) -> Slot:
    rng = np.random.default_rng([seed, index])
    subcarriers, antennas = (
        12 * int(np.exp(rng.uniform(0, np.log(30)))),
        2 ** int(rng.choice(5, p=[0.1, 0.25, 0.3, 0.25, 0.1])),
    )
    users = int(rng.integers(1, 1 + min(antennas + (rng.random() < 0.1), 4)))
    spread, doppler = 10 ** rng.uniform(-7.8, -5.7), 10 ** rng.uniform(1, 3.2) * (rng.random() < 0.8)
    levels = np.r_[0, -rng.uniform(0, 35, users - 1) * (rng.random() < 0.7)]
    h = np.stack([10 ** (level / 20) * channel(rng, subcarriers, antennas, spread, doppler) for level in levels])
    gains, disturbance = faults(np.random.default_rng([seed, index, 1]), subcarriers, antennas)
    h, pilots = h * gains, pilots_of(rng, users, subcarriers)
    # A symbol that is over a third full of pilots holds no data.
    used = pilots.any(0)
    data = np.broadcast_to(~used & ((used.mean(1, keepdims=True) < 0.3) | (abs(pilots).max() < 1.1)), pilots.shape)
    bits = rng.integers(2, size=(*pilots.shape, 2 * rng.integers(1, 5)))
    clean, noise = np.sum((pilots + data * mapped(bits))[..., None] * h, 0), 10 ** -rng.uniform(-1, 5)
    clean += np.sqrt(noise) * disturbance
    told: dict[str, Any] = {"spacing": SPACING, "array": antennas if rng.random() < 0.5 else None}
    if rng.random() < 0.6:
        y = clean + np.sqrt(noise) * white(rng, *clean.shape)
        return Slot(h, pilots, data, bits, y, noise, y, told, slice(0, subcarriers))

    guard = 2 * int(rng.integers(1, 1 + subcarriers // 4))
    z = np.fft.ifft(np.fft.ifftshift(np.pad(clean, [(0, 0), (guard, guard), (0, 0)]), 1), axis=1, norm="ortho")
    z += np.sqrt(noise) * white(rng, *z.shape)
    power, resolution = float(np.mean(abs(z) ** 2)), int(rng.integers(1, 5))
    y = qchest.Quantizer.design(resolution, power)(z)
    if resolution == 1:  # Signs show no power, and qchest takes that of the labels for the signal's.
        y = y * np.sqrt(np.sum(abs(clean) ** 2) / np.sum(abs(y) ** 2))
    linear = y / (np.vdot(z, y).real / np.vdot(z, z).real)
    band = slice(guard, guard + subcarriers)
    grid = np.fft.fftshift(np.fft.fft(linear, axis=1, norm="ortho"), 1)[:, band]
    noise += float(np.mean(abs(linear - z) ** 2))
    return Slot(h, pilots, data, bits, grid, noise, y, told | {"domain": "time", "bits": resolution}, band)


def through(places: Values, values: Values, count: int) -> Values:
    """Straight lines through the values along their first axis, which are level beyond the ends."""
    weights = np.stack([np.interp(np.arange(count), places, unit) for unit in np.eye(len(places))], 1)
    return np.tensordot(weights, values, 1)


def textbook(slot: Slot) -> tuple[Values, Values]:
    """Its channels and LLRs."""
    users, _, subcarriers = slot.pilots.shape
    channels, noise = [], slot.noise
    for own in slot.pilots:
        symbols, rows = np.flatnonzero(own.any(1)), []
        sharing = int(np.sum(np.any(slot.pilots * own, (1, 2))))
        for s in symbols:
            places = np.flatnonzero(own[s]).reshape(-1, sharing)
            looks = np.mean(slot.grid[s, places] / own[s, places, None], 1)
            rows.append(through(places.mean(1), looks, subcarriers))
        channels.append(through(symbols, np.array(rows), SYMBOLS))
        noise += slot.noise / sharing / abs(own).max() ** 2
    h = np.array(channels)
    errors = np.linalg.inv(np.einsum("usfn,vsfn->sfuv", h.conj(), h) / noise + np.eye(users))
    left = np.einsum("sfuu->usf", errors).real.clip(1e-12, 1 - 1e-9)
    estimates = np.einsum("sfuv,vsfn,sfn->usf", errors, h.conj(), slot.grid) / noise / (1 - left)
    count = slot.bits.shape[-1]
    labels = np.arange(2**count)[:, None] >> np.arange(count) & 1
    logs = -(abs(estimates[..., None] - mapped(labels)) ** 2) * ((1 - left) / left)[..., None]
    chances = np.exp(logs - logs.max(-1, keepdims=True)) + 1e-30
    return h, np.log(chances @ labels / (chances @ (1 - labels))).clip(-20, 20)


def receive(slot: Slot, has_data: bool, effort: str) -> qchest.Reception:
    def padded(values: Values) -> Values:
        return np.pad(values, [(0, 0), (0, 0), (slot.band.start, slot.band.start)])

    data: dict[str, Any] = (
        {"data": padded(slot.data), "modulation": MODULATIONS[slot.bits.shape[-1]]} if has_data else {}
    )
    return qchest.receive(slot.y, padded(slot.pilots), effort=effort, check=False, progress=False, **(slot.told | data))


def score(slot: Slot, effort: str = "best") -> dict[str, Any]:
    """Whether each fault occurs for any user, and each user's leads in dB."""

    def db(values: Values) -> Values:
        return np.asarray(10 * np.log10(values.reshape(len(values), -1).mean(1) + 1e-30))

    def information(llrs: Values) -> Values:
        losses = np.logaddexp(0, (1 - 2 * slot.bits) * llrs) / np.log(2)
        return np.asarray(1 - losses[:, slot.data[0]].mean((1, 2)))

    (h, llrs), alone, found = textbook(slot), receive(slot, False, effort), receive(slot, True, effort)
    plain, of_pilots, error = (
        db(abs(own - slot.h) ** 2) for own in (h, alone.channels[:, :, slot.band], found.channels[:, :, slot.band])
    )
    ours, understated = information(found.llrs[:, :, slot.band]), error - db(found.variances[:, :, slot.band])
    is_sound = max(error - db(abs(slot.h) ** 2)) < -10 and max(understated) < 3 and min(ours) >= 0
    return {
        "1 dB behind, from pilots alone": max(of_pilots - plain) > 1,
        "1 dB behind, with data": max(error - plain) > 1,
        "0.02 less information": max(information(llrs) - ours) > 0.02,
        "information below -0.02": min(ours) < -0.02,
        "a variance 10 dB low, and no warning": max(understated) > 10 and found.misfit <= 0.5,
        "a warning on a sound result": is_sound and max(found.misfit, alone.misfit) > 0.5,
        "lead from pilots alone": plain - of_pilots,
        "lead with data": plain - error,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    slots = (draw(arguments.seed, index) for index in range(arguments.slots))
    rows = [[score(slot, effort) for effort in EFFORTS] for slot in slots]
    print(f"{'':40}", *(f"{effort:>5}   " for effort in EFFORTS))
    for name in rows[0][0]:
        columns = [np.hstack([row[name] for row in own]) for own in zip(*rows, strict=True)]
        cells = (f"{100 * own.mean():5.1f} % " if own.dtype == bool else f"{np.median(own):5.1f} dB" for own in columns)
        print(f"{name:40}", *cells)


if __name__ == "__main__":
    main()
