"""Makes the example recording: two slots of an NR uplink with transform precoding, as a radio with faults hears it."""

import json
import zlib

import numpy as np

SIZE, SUBCARRIERS, SLOTS, ANTENNAS = 128, 72, 2, 2
RATE, CARRIER, FIRST_SAMPLE = SIZE * 30e3, 3.51264e9, 100
PREFIXES = [11] + [9] * 13

rng = np.random.default_rng(0)
pilots, data = np.zeros((1, 14, SUBCARRIERS), np.complex64), np.ones((1, 14, SUBCARRIERS), bool)
places = np.arange(SUBCARRIERS // 2)
pilots[0, [2, 11], ::2] = np.sqrt(2) * np.exp(-1j * np.pi * np.array([[5], [7]]) * places * (places + 1) / 31)
data[0, [2, 11]] = False

samples = [np.zeros(FIRST_SAMPLE)]
for slot in range(SLOTS):
    # Each slot holds some text, and then its CRC-32. The bits are scrambled.
    text = f"Hello from slot {slot}".encode().ljust(data.sum() * 4 // 8 - 4)
    bits = np.unpackbits(np.frombuffer(text + zlib.crc32(text).to_bytes(4, "little"), np.uint8))
    signs = 1.0 - 2 * (bits ^ np.random.RandomState(0).randint(2, size=len(bits))).reshape(12, SUBCARRIERS, 2, 2)
    grid = pilots[0].copy()
    grid[data[0, :, 0]] = np.fft.fft(signs[:, :, 0] * (2 - signs[:, :, 1]) @ [1, 1j] / np.sqrt(10), norm="ortho")
    guards = (SIZE - SUBCARRIERS) // 2
    symbols = np.fft.ifft(np.fft.ifftshift(np.pad(grid, [(0, 0), (guards, guards)]), 1), norm="ortho")
    starts = np.cumsum(np.add(PREFIXES, SIZE)) - SIZE
    for symbol, prefix, start in zip(symbols, PREFIXES, starts, strict=True):
        samples.append(np.r_[symbol[-prefix:], symbol] * np.exp(-2j * np.pi * CARRIER * start / RATE))

sent = np.concatenate(samples) * np.exp(2j * np.pi * 150 * np.arange(sum(map(len, samples))) / RATE)
taps = rng.normal(size=(ANTENNAS, 4, 2)) @ [1, 1j] * [0.5, 0.4, 0.2, 0.1]
heard = np.stack([np.convolve(sent, own) for own in taps], 1)
heard += [0.1j, 0] * heard.conj() + 0.025 * rng.normal(size=(*heard.shape, 2)) @ [1, 1j]
np.round(3000 * heard.view(float)).astype("<i2").tofile("uplink.sigmf-data")
stated = {"core:version": "1.2.0", "core:datatype": "ci16_le", "core:num_channels": ANTENNAS, "core:sample_rate": RATE}
with open("uplink.sigmf-meta", "w") as file:
    json.dump({"global": stated, "captures": [{"core:sample_start": 0}], "annotations": []}, file, indent=1)
np.save("uplink-pilots.npy", pilots)
np.save("uplink-data.npy", data)
