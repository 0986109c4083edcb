"""802.11a frames from the air, as the OpenOFDM project (jhshi/openofdm) has recorded them with a USRP.

The recordings are not distributed with qchest. They are sought under ``QCHEST_REFERENCE_DIR``.
"""

import os
import pathlib
import zlib

import numpy as np
import pytest

import qchest

FOLDER = pathlib.Path(os.environ.get("QCHEST_REFERENCE_DIR", "missing"), "recordings/wifi")
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="there are no recordings")

#: Megabits a second, with the bits of a symbol, the coded bits that are sent, and the code of the SIGNAL field.
MODES = {6: (1, "11", 11), 9: (1, "111001", 15), 12: (2, "11", 10), 24: (4, "11", 9), 48: (6, "1110", 8)}
TRAINING = np.array([int(sign) - 1 for sign in "11111122002202022222200220202222120022020200000220020202222" + "1" * 5])
TONES = [11, 25, 39, 53]
IS_DATA = (TRAINING != 0) & ~np.isin(np.arange(64), TONES)


def scrambler(seven):
    """The 127 bits that start with these."""
    bits = list(seven)
    for _ in range(120):
        bits.append(bits[-7] ^ bits[-4])
    return np.array(bits)


def modulation(bits):
    """With the factor that takes Wi-Fi's pilots to its unit."""
    if bits == 1:
        return "bpsk", -(1j**0.5)
    count = 2 ** (bits // 2)
    levels = 2 * np.argsort(np.arange(count) ^ np.arange(count) >> 1) - count + 1
    return np.add.outer(levels, 1j * levels).ravel() / np.sqrt(2 * np.mean(levels**2)), 1


def soft_bits(samples, count, bits, effort):
    """Those of so many symbols after the SIGNAL field, or with none those of that field."""
    starts = np.r_[0, 64, 144 + 80 * np.arange(count + 1)]
    turn = np.angle(np.vdot(samples[3:67], samples[67:131])) / 64
    samples = samples[: starts[-1] + 64] * np.exp(-1j * turn * np.arange(starts[-1] + 64))
    pilots, data = np.zeros((len(starts), 64)), np.zeros((len(starts), 64), bool)
    pilots[:2], data[3 if count else 2 :] = TRAINING, IS_DATA
    polarities = 1 - 2 * np.resize(scrambler([0, 0, 0, 0, 1, 1, 1]), count + 1)
    pilots[2:, TONES] = np.outer(polarities, [1, 1, 1, -1])
    name, factor = modulation(bits)
    told = {
        "domain": "time",
        "spacing": 312.5e3,
        "prefix": 16,
        "times": starts / 20e6,
        "effort": effort,
        "check": False,
    }
    y = samples[starts[:, None] + np.arange(64), None]
    llrs = qchest.receive(y, factor * pilots, data=data, modulation=name, **told).llrs[0][data].reshape(-1, 48 * bits)
    # The interleaver writes rows of 16, reads columns, and rotates the bits of each axis.
    first, axis = np.arange(48 * bits).reshape(16, -1).T.ravel(), max(bits // 2, 1)
    return llrs[:, first - first % axis + (first - np.arange(48 * bits) % 16) % axis].ravel()


def decoded(llrs, pattern):
    """Viterbi's decoder of the code 133, 171. The highest of seven bits is the newest."""
    is_sent = np.resize([own == "1" for own in pattern], len(llrs) // pattern.count("1") * len(pattern))
    whole = np.zeros(len(is_sent))
    whole[is_sent] = llrs
    outputs = np.array([[(state & taps).bit_count() % 2 for state in range(128)] for taps in (0o133, 0o171)])
    scores, choices = np.where(np.arange(64) == 0, 0, -np.inf), []
    for gains in whole.reshape(-1, 2) @ outputs:
        both = (np.tile(scores, 2) + gains).reshape(64, 2)
        scores = both.max(1)
        choices.append(both.argmax(1))
    state, bits = scores.argmax(), []
    for own in reversed(choices):
        bits.append(state >> 5)
        state = (2 * state + own[state]) % 64
    return np.array(bits[::-1], np.uint8)


def frames(recording):
    """The samples from three before each long training on."""
    wanted = np.fft.ifft(np.fft.ifftshift(TRAINING))
    energies = np.convolve(abs(recording) ** 2, np.ones(64), "valid") + 1
    likeness = abs(np.correlate(recording, wanted)) ** 2 / energies / np.sum(abs(wanted) ** 2)
    twice = np.minimum(likeness[:-64], likeness[64:])
    peaks = (at for at in np.flatnonzero(twice > 0.3) if at > 80 and twice[at] == twice[at - 80 : at + 80].max())
    return [recording[at - 3 :] for at in peaks if at + 400 < len(recording)]


@pytest.mark.parametrize("effort", ["best", "fast"])
@pytest.mark.parametrize("megabits", MODES)
def test_every_whole_frame_passes_its_crc(megabits, effort):
    recording = np.fromfile(FOLDER / f"dot11a_{megabits}mbps.dat", "<i2").reshape(-1, 2) @ [1, 1j]
    (bits, pattern, code), checks = MODES[megabits], []
    for samples in frames(recording):
        signal = int.from_bytes(
            np.packbits(decoded(soft_bits(samples, 0, 1, effort), "11"), bitorder="little"), "little"
        )
        length, each = signal >> 5 & 4095, 24 * bits * len(pattern) // pattern.count("1")
        count = -(-(22 + 8 * length) // each)
        if signal % 16 != code or signal.bit_count() % 2 or 208 + 80 * count > len(samples):
            continue
        scrambled = decoded(soft_bits(samples, count, bits, effort), pattern)
        payload = (scrambled ^ np.resize(scrambler(scrambled[:7]), len(scrambled)))[16 : 16 + 8 * length]
        body = np.packbits(payload, bitorder="little").tobytes()
        checks.append(zlib.crc32(body[:-4]) == int.from_bytes(body[-4:], "little"))
    assert len(checks) >= 5 and all(checks), checks
