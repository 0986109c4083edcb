"""The command between other programs: pipes, raw files, waveforms, SigMF and MATLAB."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

import qchest

SLOTS, WIDTH, SIZE, ANTENNAS = 5, 120, 256, 2
PREFIXES = np.array([36] + [32] * 13)
LENGTH = 14 * SIZE + PREFIXES.sum()
TOLD = "--pilots x.npy --data mask.npy --modulation qam16 --effort fast"
FRAMED = f"{TOLD} --fft-size {SIZE} --prefix 36,32"
RAW = f"{FRAMED} --raw cf32_le --antennas {ANTENNAS}"

rng = np.random.default_rng(0)
PILOTS = np.zeros((1, 14, WIDTH), np.complex64)
PILOTS[0, [2, 11], ::2] = 1j ** rng.integers(4, size=(2, WIDTH // 2))
MASK = ~PILOTS.any(-1, keepdims=True) & np.ones(WIDTH, bool)
BITS = rng.integers(2, size=(SLOTS, 1, 14, WIDTH, 4))
SIGNS = 1 - 2 * BITS
SENT = (SIGNS[..., 0] * (2 - SIGNS[..., 2]) + 1j * SIGNS[..., 1] * (2 - SIGNS[..., 3])) / 10**0.5 * MASK + PILOTS


def waveform(taps=4, lead=0):
    """(samples, antennas), with the noise 30 dB down."""
    rng, grid = np.random.default_rng(1), np.zeros((SLOTS * 14, SIZE), complex)
    grid[:, (SIZE - WIDTH) // 2 :][:, :WIDTH] = SENT.reshape(-1, WIDTH)
    symbols = np.fft.ifft(np.fft.ifftshift(grid, -1), norm="ortho")
    x = np.concatenate([np.zeros(lead)] + [np.r_[own[-PREFIXES[s % 14] :], own] for s, own in enumerate(symbols)])
    paths = rng.normal(size=(ANTENNAS, taps, 2)) @ [1, 1j] / np.sqrt(2 * taps)
    y = np.stack([np.convolve(x, own)[: len(x)] for own in paths], 1)
    return (y + rng.normal(size=(*y.shape, 2)) @ [1, 1j] * 0.0224).astype(np.complex64)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", PILOTS)
    np.save("mask.npy", MASK)


def start(words):
    command = [sys.executable, "-m", "qchest", "receive", "--slots", *words.split()]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def run(words, given=b"", status=0):
    with start(words) as process:
        out, errors = process.communicate(given)
    assert process.returncode == status, errors
    return out, errors.decode()


def llrs(words):
    run(f"{words} --llr-out l.npy")
    return np.load("l.npy")


def test_pipes_files_and_waveforms_give_the_same_llrs():
    y = waveform()
    y.tofile("y.bin")
    wanted = llrs(f"y.bin {RAW}")
    assert np.mean((wanted > 0)[:, MASK] != BITS[:, MASK]) < 1e-3
    out, errors = run(f"- {RAW} --llr-format f32 --survey-out s.npy", y.tobytes() + b"odd bytes at the end")
    assert np.array_equal(np.frombuffer(out, np.float32), wanted[:, MASK].ravel())
    assert np.load("s.npy").shape == (SLOTS, 1, 7) and "left out the last 1 sample" in errors
    run(f"y.bin {RAW} --llr-format i8 --llr-scale -4 --llr-out l.bin")
    assert np.array_equal(np.fromfile("l.bin", np.int8), np.round(-4 * wanted[:, MASK].ravel()))

    for n in range(ANTENNAS):
        y[:, n].tofile(f"{n}.bin")
    np.save("y.npy", y.T)
    scipy.io.savemat("all.mat", {"rx": y, "x": PILOTS, "mask": MASK})
    named = FRAMED.replace("x.npy", "all.mat --pilot-variable x").replace("mask.npy", "all.mat --data-variable mask")
    for words in (f"0.bin 1.bin {RAW}", f"y.npy {FRAMED}", f"all.mat --variable rx {named}"):
        assert np.array_equal(llrs(words), wanted), words
    assert "--pilot-variable" in run("y.npy --pilots all.mat", status=1)[1]
    assert "--antennas" in run(f"- {FRAMED} --raw cf32_le", status=1)[1]
    assert "no whole slot" in run(f"- {RAW}", status=1)[1]


def test_named_pipes_may_be_fed_in_turns():
    y = waveform()
    y.tofile("y.bin")
    for n in range(ANTENNAS):
        os.mkfifo(f"{n}.pipe")
    words = f"0.pipe 1.pipe {RAW} --llr-out piped.npy"
    with start(words) as process, open("1.pipe", "wb", 0) as second, open("0.pipe", "wb", 0) as first:
        for piece in np.array_split(y, 20):
            second.write(piece[:, 1].tobytes())
            first.write(piece[:, 0].tobytes())
    assert process.returncode == 0 and np.array_equal(np.load("piped.npy"), llrs(f"y.bin {RAW}"))


@pytest.mark.parametrize("ending", ["reader", "signal"])
def test_each_slot_comes_out_before_the_next_goes_in(ending):
    slots, each = waveform().reshape(SLOTS, -1), 4 * MASK.sum()
    np.save("s.npy", [7])
    with start(f"- {RAW} --llr-format i8 --survey-out s.npy --plot s.svg") as process:
        for t in range(2):
            process.stdin.write(slots[t].tobytes())
            process.stdin.flush()
            assert np.mean((np.frombuffer(process.stdout.read(each), np.int8) > 0) != BITS[t][MASK].ravel()) < 0.01
        if ending == "reader":
            process.stdout.close()
            process.stdin.write(slots[2].tobytes())
            process.stdin.flush()
            assert (process.wait(), process.stderr.read()) == (0, b"")
        else:
            process.send_signal(signal.SIGINT)
            assert process.wait() == 1
    assert np.load("s.npy") == [7] and sorted(os.listdir()) == ["mask.npy", "s.npy", "x.npy"]


@pytest.mark.parametrize("taps", [4, 24])
def test_a_first_sample_off_by_half_a_prefix_costs_nothing(taps):
    np.save("y.npy", waveform(taps, lead=100))

    def errors(offset):
        run(f"y.npy {FRAMED} --first-sample {100 + offset} --symbols-out s.npy --survey-out d.npy")
        return 10 * np.log10(np.mean(abs(np.load("s.npy") - SENT)[:, MASK] ** 2)), np.load("d.npy")[0, 0, 1]

    right, delay = errors(0)
    assert right < -20
    for offset in (-16, 3, 16):
        error, seen = errors(offset)
        assert error < right + 0.3 and (taps > 4 or seen == pytest.approx(delay - offset, abs=0.5))


def record(name, y, captures, **more):
    y.tofile(f"{name}.sigmf-data")
    stated = {"core:datatype": "cf32_le", "core:num_channels": y.shape[1], **more}
    with open(f"{name}.sigmf-meta", "w") as file:
        json.dump({"global": stated, "captures": captures}, file)


def test_lost_samples_keep_later_slots_in_their_places():
    y, at, lost = waveform(), LENGTH + 1000, LENGTH + 77
    captures = [{"core:sample_start": 0, "core:global_index": 50}]
    captures.append({"core:sample_start": int(at), "core:global_index": int(50 + at + lost)})
    record("whole", y, captures[:1])
    record("gap", np.delete(y, slice(at, at + lost), 0), captures)
    assert f"lost {lost} sample" in run(f"gap.sigmf-meta {FRAMED} --llr-out gap.npy")[1]
    assert np.array_equal(np.load("gap.npy")[[0, 3, 4]], llrs(f"whole.sigmf-meta {FRAMED}")[[0, 3, 4]])


@pytest.mark.parametrize(
    "key, name", [("rate", "sample rate"), ("frequency", "carrier"), ("global_index", "first sample")]
)
def test_a_collection_must_agree(key, name):
    for n in range(2):
        rate = {"core:sample_rate": 1e6 + n * (key == "rate")}
        record(f"r{n}", np.ones((8, 1), np.complex64), [{"core:sample_start": 0, f"core:{key}": n}], **rate)
    with open("all.sigmf-collection", "w") as file:
        json.dump({"collection": {"core:streams": [{"name": "r0"}, {"name": "r1"}]}}, file)
    with pytest.raises(ValueError, match=name):
        qchest.read("all.sigmf-collection")


def test_matlabs_order_is_asked_about_and_then_read():
    y = (SENT[:, 0, ..., None] * [1, 1j] + 0.02 * rng.normal(size=(SLOTS, 14, WIDTH, 2))).astype(np.complex64)
    told = {"modulation": "qam16", "effort": "fast"}
    wanted = qchest.receive(y, PILOTS, data=MASK, **told).llrs
    theirs = y.transpose(2, 1, 3, 0)
    for width in (12, 72):
        with pytest.raises(ValueError, match="MATLAB"):
            qchest.receive(theirs[:width, ..., 0], PILOTS[0].T[:width])
    with pytest.raises(ValueError, match="by users"):
        qchest.receive(theirs, np.concatenate([PILOTS, np.roll(PILOTS, 1, -1)]).T)
    assert qchest.receive(theirs[..., 0], PILOTS[0].T, axes="usual", check=False).channels.shape == (1, WIDTH, 14, 2)
    assert np.array_equal(qchest.receive(theirs, PILOTS.T, data=MASK.T, axes="matlab", **told).llrs, wanted)

    scipy.io.savemat("y.mat", {"y": theirs})
    scipy.io.savemat("mask.mat", {"mask": MASK[0].T})
    words = "y.mat --pilots x.mat --data mask.mat --modulation qam16 --effort fast"
    for pilots in (np.stack([PILOTS.T] * SLOTS, -1), PILOTS[0].T):
        scipy.io.savemat("x.mat", {"x": pilots})
        assert np.array_equal(llrs(f"{words} --axes matlab"), wanted)
    assert "--axes matlab" in run(words, status=2)[1]


def test_pilots_may_lie_at_any_address():
    shifted = np.frombuffer(b"\0" + PILOTS.tobytes(), np.complex64, offset=1).reshape(PILOTS.shape)
    y = SENT[0, 0, ..., None]
    assert np.array_equal(qchest.receive(y, shifted).channels, qchest.receive(y, PILOTS).channels)


@pytest.mark.parametrize(
    "first, last, rows",
    [
        ("run", "Total", 6),
        ("run", "Grand total", 6),
        ("run", "Total,9+3j,1j\nTotal", 6),
        ("all", "all", 7),
        ("run", "summer", 7),
    ],
)
def test_a_last_row_named_as_a_total_is_no_sample(first, last, rows):
    lines = [f"{first},{t}.5+1j,2.5-{t}j" for t in range(6)]
    with open("h.csv", "w") as file:
        file.write("\n".join(["name,h0,h1", *lines, f"{last},18+6j,15-15j\n"]))
    assert np.shape(qchest.read("h.csv")) == (rows, 2)
