"""Soft bits from real slots: how much they say, whether they mean it, and what is refused."""

import pickle

import numpy as np
import pytest
from test_receive import channels, db, in_time, pilots_for, qpsk, white

import qchest

BITS = {"qpsk": 2, "qam16": 4, "qam64": 6, "qam256": 8}


def mapped(bits):
    """TS 38.211, 5.1."""
    count, axes = bits.shape[-1] // 2, np.zeros((*bits.shape[:-1], 2))
    for j in reversed(range(count)):
        axes = (1 - 2 * bits[..., 2 * j : 2 * j + 2]) * (2 ** (count - 1 - j) - axes)
    return axes @ [1, 1j] / np.sqrt(2 * (4**count - 1) / 3)


class Slots:
    def __init__(self, h, snr_db, modulation="qam16", pattern="combs", data=None, extra=0, sends=True, symbols=(2, 11)):
        self.h, self.pilots, self.modulation = h, pilots_for(h, pattern, symbols) * sends, modulation
        self.data = (~self.pilots.any(axis=(0, 1, 3))[:, None] if data is None else data) & sends
        self.data = np.broadcast_to(self.data, h.shape[1:-1])
        counts = [BITS[name] for name in np.broadcast_to(modulation, h.shape[1])]
        self.bits = np.random.default_rng(0).integers(2, size=(*h.shape[:-1], max(counts)))
        self.is_sent = self.data[..., None] & (np.arange(max(counts)) < np.reshape(counts, (-1, 1, 1, 1)))
        symbols = np.stack([mapped(self.bits[:, user, ..., :count]) for user, count in enumerate(counts)], 1)
        y = np.sum((self.pilots + symbols * self.data)[..., None] * h, 1) + extra
        self.y = y + 10 ** (-snr_db / 20) * white(3, *y.shape)

    def receive(self, bits=None, **told):
        y = self.y
        if bits:
            y = qchest.Quantizer.design(bits, float(np.mean(abs(y) ** 2)))(in_time(y))
            told |= {"bits": bits, "domain": "time"}
        return qchest.receive(y, self.pilots, data=self.data, modulation=self.modulation, **told)

    def margins(self, found):
        """Each slot's LLRs, with the sign that makes right ones positive."""
        assert not found.llrs[:, ~self.is_sent].any()
        return (found.llrs * (2 * self.bits - 1))[:, self.is_sent]

    def information(self, found, axis=None):
        return 1 - np.mean(np.logaddexp(0, -self.margins(found)), axis) / np.log(2)

    def is_calibrated(self, found):
        """Whether the LLRs of each size are wrong about as often as they say."""
        margins = self.margins(found).ravel()
        sizes = np.digitize(abs(margins), [1, 2, 4])
        wrong, expected = np.bincount(sizes, margins < 0), np.bincount(sizes, 1 / (1 + np.exp(abs(margins))))
        return np.all(abs(np.log((wrong + 10) / (expected + 10))) < np.log([1.1, 1.2, 1.4, 2.5]))


@pytest.fixture(scope="module")
def slots():
    return Slots(channels(subcarriers=96), 8)


@pytest.mark.parametrize("modulation, snr_db", [("qpsk", 0), ("qam16", 6), ("qam64", 12), ("qam256", 17)])
def test_a_lone_user_is_near_the_true_channels_exact_llrs(modulation, snr_db):
    slots = Slots(channels(1, 96, 2, doppler=100), snr_db, modulation)
    labels = np.arange(2 ** BITS[modulation])[:, None] >> np.arange(BITS[modulation]) & 1
    gaps = slots.y[..., None] - slots.h[:, 0, ..., None] * mapped(labels)
    logs = -np.sum(abs(gaps) ** 2, -2) * 10 ** (snr_db / 10)
    chances, found = np.exp(logs - logs.max(-1, keepdims=True)) + 1e-30, slots.receive()
    ours = slots.information(found)
    assert slots.is_calibrated(found)
    found.llrs = np.log(chances @ labels / (chances @ (1 - labels)))[:, None] * slots.is_sent
    assert slots.information(found) - 0.02 < ours < 0.9


@pytest.mark.parametrize("bits", [None, 3, 2, 1])
def test_data_serves_as_pilots_and_the_llrs_are_calibrated(slots, bits):
    found = slots.receive(bits, array=4)
    assert slots.is_calibrated(found)
    if bits != 1:
        y = qchest.Quantizer.design(bits, float(np.mean(abs(slots.y) ** 2)))(in_time(slots.y)) if bits else slots.y
        plain = qchest.receive(y, slots.pilots, array=4, bits=bits, domain="time" if bits else "frequency")
        assert qchest.nmse(slots.h, found.channels) < qchest.nmse(slots.h, plain.channels) - 2
        assert db(found.variances) == pytest.approx(db(abs(found.channels - slots.h) ** 2), abs=2)


@pytest.mark.parametrize("bits, snr_db, gain, least", [(2, 15, 0.06, 0), (1, 10, 0.1, 0.88), (1, 35, 0.08, 0.63)])
def test_the_cells_say_more_than_their_distortion_and_no_slot_diverges(bits, snr_db, gain, least):
    slots = Slots(channels(1 if bits == 1 else 2, 48, (4, 8) if bits == 1 else 4), snr_db)
    whole, first = (slots.receive(bits, method=method) for method in ("ep", "bussgang"))
    assert slots.information(whole) > max(slots.information(first) + gain, least)
    assert slots.information(whole, 1).min() > 0.2


def test_another_cell_is_rejected():
    h = channels(subcarriers=240)
    slots = Slots(h[:, :1], 20, extra=h[:, 1] * qpsk(9, *h[:, 1].shape[:-1], 1))
    assert slots.information(slots.receive()) > 0.95 > 0.7 > slots.information(slots.receive(noise_variance=1.01))


def test_interference_that_the_pilots_do_not_meet_lowers_the_llrs():
    h = channels(1, 96)
    extra = 0.5 * white(8, *h[:, 0].shape) * ~np.isin(np.arange(14), [2, 11])[:, None, None]
    slots = Slots(h, 30, extra=extra)
    assert slots.is_calibrated(slots.receive())


def test_each_user_has_its_modulation_its_allocation_and_data_on_the_others_pilots():
    h, subcarriers = channels(subcarriers=96, array=8), np.arange(96)
    sends = np.array([subcarriers < 72, subcarriers >= 48])[:, None]
    slots = Slots(h, 25, ["qpsk", "qam64"], data=pilots_for(h)[0] == 0, sends=sends)
    slots.y += 0.3 * white(4, 8) * (subcarriers == 48)[:, None]
    # About one slot in ten settles on wrong symbols, and those few decide the mean.
    each = slots.information(slots.receive(check=False), 1)
    assert np.quantile(each, 0.25) > 0.97 and each.mean() > 0.94


def test_a_user_below_the_distortion_gains_no_false_channel():
    slots = Slots(channels(subcarriers=96, slots=8) * np.reshape([1, 0.03], (2, 1, 1, 1)), 40, "qpsk")
    assert qchest.nmse(slots.h, slots.receive(3, check=False).channels) < -28


def test_more_users_than_antennas():
    slots = Slots(channels(3, 96, 2), 20, "qpsk", "type 1")
    assert slots.information(slots.receive()) > 0.6 and slots.information(slots.receive(), 1).min() > 0.2


def test_priors_help_and_do_not_come_back(slots):
    plain, signs = slots.receive(), 2 * slots.bits - 1
    assert np.array_equal(slots.receive(priors=0).llrs, plain.llrs)
    certain = slots.receive(priors=np.inf * signs)
    assert slots.information(plain) + 0.03 < slots.information(certain) < 0.97 and slots.is_calibrated(certain)
    # One bit in a hundred has a prior, and that is wrong.
    chosen = (np.random.default_rng(1).random(signs.shape) < 0.01) & slots.is_sent
    change = slots.receive(priors=-8.0 * signs * chosen).llrs - plain.llrs
    assert abs(np.mean((change * signs)[chosen])) < 0.5


def test_any_unit_and_any_batch(slots):
    found, told = slots.receive(), {"data": slots.data, "modulation": "qam16"}
    assert np.array_equal(qchest.receive(slots.y[3], slots.pilots[3], **told).llrs, found.llrs[3])
    assert np.mean(abs(qchest.receive(1e-6 * slots.y, slots.pilots, **told).llrs - found.llrs)) < 0.02
    assert np.array_equal(
        qchest.receive(slots.y, slots.pilots, data=255 * slots.data, modulation="qam16").llrs, found.llrs
    )
    assert qchest.receive(slots.y[:0], slots.pilots[0], **told).llrs.shape == (0, 2, 14, 96, 4)
    assert np.array_equal(pickle.loads(pickle.dumps(found)).llrs, found.llrs)


def test_wrong_pilots_silence_and_no_noise_mislead_no_decoder(slots):
    told = {"data": slots.data, "modulation": "qam16", "check": False}
    assert slots.information(qchest.receive(slots.y, slots.pilots[::-1], **told), 1).min() > -0.05
    assert not qchest.receive(0 * slots.y, slots.pilots, **told).llrs.any()
    clean = Slots(slots.h, 200, "qam256")
    assert np.mean(clean.margins(clean.receive()) < 0) < 1e-3


def test_bad_input_is_refused(slots):
    def refused(words, **told):
        with pytest.raises(ValueError, match=words):
            qchest.receive(slots.y, slots.pilots, **{"data": slots.data, "modulation": "qam16"} | told)

    priors = np.zeros(slots.bits.shape)
    priors[5, 1, 3, 7, 2] = np.nan
    refused("slot 5.*NaN at user 1, symbol 3, subcarrier 7", priors=priors)
    refused("own pilot at user 0, symbol 2, subcarrier 0", data=True)
    refused("data=", data=None)
    refused("qam16", modulation="16qam")
    refused("modulations", modulation=["qpsk"] * 3)
    refused("shape of priors", priors=priors[..., :2])
    refused("modulation", modulation=None, priors=0)


def test_small_and_odd_slots_give_finite_answers():
    rng = np.random.default_rng(0)
    for case in range(120):
        users, symbols, subcarriers, antennas = rng.integers([1, 2, 3, 1], [5, 5, 40, 6])
        pilots = qpsk(case, users, symbols, subcarriers) * (rng.random((users, symbols, subcarriers)) < 0.3)
        pilots[:, 0, 0] = 1
        data = (pilots == 0) & (rng.random(pilots.shape) < rng.choice([0, 0.1, 1]))
        h = white(case, users, 1, 1, antennas) * 10 ** rng.uniform(-3, 0, (users, 1, 1, 1))
        y = np.sum((pilots + data * qpsk(case + 1, *data.shape))[..., None] * h, 0)
        y, bits = y + rng.choice([0, 0.01, 3]) * white(case + 2, *y.shape), rng.choice([0, 0, 1, 3])
        y = qchest.Quantizer.design(bits, float(np.mean(abs(y) ** 2)))(in_time(y)) if bits else in_time(y)
        told = {"modulation": rng.choice([*BITS], users), "priors": rng.choice([0, np.inf, -1e38]), "check": False}
        found = qchest.receive(y, pilots, domain="time", bits=bits or None, data=data, **told)
        assert np.all(abs(found.llrs) <= 20) and np.all(found.variances >= 0)
