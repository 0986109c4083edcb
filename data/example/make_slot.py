"""Writes the example slot into the current folder: two moving users on NR combs, beside another cell's user."""

import numpy as np

import qchest

SUBCARRIERS, SYMBOLS, SPACING = 144, 14, 30e3
rng = np.random.default_rng(0)
band = qchest.Generator(
    "uma-mixed", 4, subcarriers=SUBCARRIERS, spacing=SPACING, doppler=60, timing=4, frequency_offset=300
)
h = band.generate(3, seed=5)
h *= np.reshape([1, 0.6, 0.12], (3, 1, 1, 1)) / np.sqrt(np.mean(np.abs(h) ** 2, axis=(1, 2, 3), keepdims=True))

sent = np.exp(0.5j * np.pi * (rng.integers(4, size=h.shape[:-1]) + 0.5))
sent[:2, [2, 11]] *= (np.arange(SUBCARRIERS) % 2 == np.arange(2)[:, None])[:, None]
y = np.sum(sent[..., None] * h, axis=0) + 0.05 * rng.normal(size=(*h.shape[1:], 2)) @ [1, 1j]
pilots = sent[:2] * np.isin(np.arange(SYMBOLS), [2, 11])[:, None]
for name, values in {"slot": y, "pilots": pilots, "slot-channels": h[:2]}.items():
    np.save(f"{name}.npy", values.astype(np.complex64))

# The rest is QPSK data, whose bits are the signs of its parts.
data = np.broadcast_to(~pilots.any(axis=(0, 2))[:, None], pilots.shape)
np.save("data.npy", data.astype(np.uint8))
np.save("slot-bits.npy", (np.stack([sent[:2].real < 0, sent[:2].imag < 0], -1) & data[..., None]).astype(np.uint8))
