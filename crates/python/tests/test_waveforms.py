"""The uplink as it is sent: any constellation, spread symbols, phases, precoders, and a radio's own units."""

import numpy as np
import pytest
from test_detect import mapped
from test_receive import channels, db, in_time, pilots_for, white

import qchest

pytestmark = pytest.mark.filterwarnings("error::qchest.QchestWarning")
efforts = pytest.mark.parametrize("effort", ["best", "fast"])
APSK = np.r_[0.5 * 1j ** (np.arange(4) + 0.5), 1.4 * np.exp(1j * np.pi / 6 * np.arange(12))]


def labels_of(count):
    return np.arange(count)[:, None] >> np.arange(count.bit_length() - 1)[::-1] & 1


def points_of(modulation):
    if not isinstance(modulation, str):
        return modulation
    if modulation.endswith("bpsk"):
        return np.array([1, -1]) * 1j**0.5
    if modulation == "8psk":
        return np.exp(0.25j * np.pi * np.argsort(np.arange(8) ^ np.arange(8) >> 1))
    return mapped(labels_of(4 if modulation == "qpsk" else int(modulation[3:])))


class Uplink:
    """Slots in which each user has a modulation and may be spread."""

    def __init__(self, h, snr_db, modulations, spread=False, sends=True, phases=0, symbols=(2, 11)):
        self.h, self.noise, self.modulations = h, 10 ** (-snr_db / 10), modulations
        self.spread = np.broadcast_to(spread, len(modulations))
        self.pilots = np.sqrt(2) * pilots_for(h, symbols=symbols) * sends
        self.data = np.broadcast_to(~self.pilots.any(axis=(0, 1, 3))[:, None] & sends, h.shape[1:-1])
        self.points = [points_of(own) for own in modulations]
        self.signs = np.zeros((*h.shape[:-1], max(len(own).bit_length() - 1 for own in self.points)))
        self.symbols, rng = np.zeros(h.shape[:-1], complex), np.random.default_rng(0)
        for user, (points, data) in enumerate(zip(self.points, self.data, strict=True)):
            labels, table = rng.integers(len(points), size=(len(h), data.sum())), labels_of(len(points))
            turns = 1j ** (np.arange(data.sum()) % 2 * (str(modulations[user]) == "pi/2-bpsk"))
            self.symbols[:, user][:, data] = points[labels] * turns
            self.signs[:, user, ..., : table.shape[1]][:, data] = 2 * table[labels] - 1
        sent = self.symbols.copy()
        for user, s in np.argwhere(self.data.any(-1) & self.spread[:, None]):
            own = self.data[user, s]
            sent[:, user, s, own] = np.fft.fft(sent[:, user, s, own], norm="ortho")
        sent = (self.pilots + sent) * np.exp(1j * np.reshape(phases, (*np.shape(phases)[:-1], 1, -1, 1)))
        self.y = np.sum(sent[..., None] * h, 1) + np.sqrt(self.noise) * white(3, len(h), *h.shape[2:])

    def receive(self, bits=None, **told):
        y = self.y
        if bits:
            y = qchest.Quantizer.design(bits, float(np.mean(abs(y) ** 2)))(in_time(y))
            told |= {"bits": bits, "domain": "time"}
        told = {"data": self.data, "modulation": self.modulations, "spread": self.spread} | told
        return qchest.receive(y, self.pilots, **told)

    def information(self, llrs, by_slot=False):
        assert not llrs[self.signs == 0].any()
        losses = np.logaddexp(0, -llrs * self.signs)[:, self.signs[0] != 0] / np.log(2)
        return 1 - losses.mean(1 if by_slot else None)

    def exact(self):
        """The LLRs of one or two users who are not spread, on the true channel."""
        llrs, grids = np.zeros(self.signs.shape), np.meshgrid(*self.points, indexing="ij")
        for t, s in np.argwhere(self.signs.any((1, 3, 4))):
            mixed = sum(h[:, None] * x.reshape(-1, 1) for h, x in zip(self.h[t, :, s], grids, strict=True))
            logs = -np.sum(abs(self.y[t, s, :, None] - mixed) ** 2, -1) / self.noise
            chances = np.exp(logs - logs.max(-1, keepdims=True)).reshape(-1, *grids[0].shape)
            for user, points in enumerate(self.points):
                own = np.moveaxis(chances, 1 + user, 1).reshape(len(chances), len(points), -1).sum(-1)
                llrs[t, user, s, :, : len(points).bit_length() - 1] = demapped(own)
        return llrs

    def equalised(self):
        """The LLRs of a lone spread user from the usual equaliser, on the true channel."""
        h = self.h[:, 0]
        gains = np.sum(abs(h) ** 2, -1)
        share = np.mean(gains / (gains + self.noise), -1, keepdims=True)
        estimates = np.fft.ifft(np.sum(h.conj() * self.y, -1) / (gains + self.noise), norm="ortho") / share
        logs = -(abs(estimates[..., None] - self.points[0]) ** 2) * (share / (1 - share))[..., None]
        return demapped(np.exp(logs - logs.max(-1, keepdims=True)))[:, None] * abs(self.signs)

    def sinr_error_db(self, found):
        """How far each slot's and user's SINR is above that which its symbols have."""
        errors = np.sum(abs(found.symbols - self.symbols) ** 2 * found.sinr, (2, 3))
        return 10 * np.log10(errors / self.data.sum((1, 2)))


def demapped(chances):
    table = labels_of(chances.shape[-1])
    return np.log((chances @ table + 1e-30) / (chances @ (1 - table) + 1e-30)).clip(-20, 20)


def rays(slots, subcarriers, antennas, users=1, last=12, seed=0):
    """Eight rays for each user, up to so many samples late."""
    delays = np.random.default_rng(seed).uniform(0, last, (slots, users, 1, 8))
    h = np.exp(-2j * np.pi * np.arange(subcarriers)[:, None] * delays / subcarriers) @ white(
        seed, slots, users, 8, antennas
    )
    h /= np.sqrt(np.mean(abs(h) ** 2, (2, 3), keepdims=True))
    return np.broadcast_to(h[:, :, None], (slots, users, 14, subcarriers, antennas))


@efforts
@pytest.mark.parametrize(
    "modulations, snr_db",
    [
        (["bpsk"], 0),
        (["8psk"], 8),
        (["qam1024"], 27),
        (["qam4096"], 33),
        ([APSK], 10),
        ([np.array([0.0, 3.0])], 0),
        (["8psk", "bpsk"], 10),
        ([2 * APSK, "qpsk"], 10),
    ],
)
def test_any_constellation_is_near_the_true_channels_exact_llrs(modulations, snr_db, effort):
    link = Uplink(channels(len(modulations), 240, 2, slots=2), snr_db, modulations)
    found, exact = link.receive(effort=effort), link.information(link.exact())
    assert exact - {"best": 0.015, "fast": 0.03}[effort] < link.information(found.llrs) and exact < 0.99
    assert np.all(abs(link.sinr_error_db(found)) < 0.5)


@efforts
@pytest.mark.parametrize("spread", [False, True])
def test_half_pi_bpsk_counts_through_all_of_a_users_data(spread, effort):
    h = channels(2, 96, slots=3)
    sends = np.array([np.arange(96) < 45, np.arange(96) >= 21])[:, None]
    link = Uplink(h, 15, ["pi/2-bpsk", "pi/2-bpsk"], spread, sends)
    found = link.receive(effort=effort)
    assert link.information(found.llrs) > 0.97 and np.all(abs(link.sinr_error_db(found)) < 1)


@pytest.mark.parametrize("effort, lead_db", [("best", 1.2), ("fast", 1)])
def test_spread_symbols_are_ahead_of_the_usual_equaliser_on_the_true_channel(effort, lead_db):
    ours, louder = (Uplink(rays(12, 288, 1), 16.3 + more, ["qam16"], True) for more in (-lead_db, 0))
    usual = louder.information(louder.equalised())
    assert 0.8 < usual < 0.9 and ours.information(ours.receive(effort=effort).llrs) > usual


@efforts
@pytest.mark.parametrize("spread", [True, [True, False]])
def test_spread_users_share_their_band_and_may_have_gaps(spread, effort):
    f = np.arange(144)
    link = Uplink(rays(4, 144, 4, 2, 6), 15, ["qam16", "qam16"], spread, np.array([f // 48 != 1, f >= 24])[:, None])
    found = link.receive(effort=effort)
    assert link.information(found.llrs) > 0.95 and np.all(abs(link.sinr_error_db(found)) < 0.7)


def test_spread_data_serves_as_pilots_and_takes_priors():
    link = Uplink(rays(6, 144, 2, last=6), 9, ["qam16"], True)
    found = link.receive()
    assert qchest.nmse(link.h, found.channels) < qchest.nmse(link.h, qchest.receive(link.y, link.pilots).channels) - 2
    priors = link.signs * (2 + 2 * np.random.default_rng(1).normal(size=link.signs.shape))
    assert link.information(link.receive(priors=priors).llrs) > link.information(found.llrs) + 0.03
    assert link.information(link.receive(priors=priors).llrs) < 0.97


@efforts
@pytest.mark.parametrize("modulation", ["pi/2-bpsk", "qpsk"])
def test_spread_symbols_pass_one_bit(modulation, effort):
    link = Uplink(rays(4, 96, 4, last=4), 10, [modulation], True)
    assert link.information(link.receive(1, effort=effort, check=False).llrs) > 0.9


def test_a_spread_symbol_with_a_pilot_is_refused_and_spreading_that_is_not_told_is_named():
    link = Uplink(rays(2, 96, 2, last=4), 25, ["qam16"], True)
    with pytest.raises(ValueError, match="spread symbol.*pilot at user 0, symbol 2"):
        link.receive(data=link.pilots == 0)
    with pytest.warns(qchest.QchestWarning, match="spreading"):
        link.receive(spread=False)


@efforts
@pytest.mark.parametrize("bits, spread", [(None, False), (None, True), (2, False), (1, True)])
def test_a_known_phase_on_each_symbol_costs_nothing(bits, spread, effort):
    h, phases = channels(2, 96, slots=6), np.random.default_rng(0).uniform(-1e4, 1e4, (6, 14))
    plain, turned = (Uplink(h, 8, ["qpsk"] * 2, spread, phases=own) for own in (0, phases))
    usual = plain.receive(bits, effort=effort, check=False)
    found = turned.receive(bits, symbol_phases=phases, effort=effort, check=False)
    assert turned.information(found.llrs) == pytest.approx(plain.information(usual.llrs), abs=0.015)
    assert qchest.nmse(h, found.channels) == pytest.approx(qchest.nmse(h, usual.channels), abs=1)


@efforts
@pytest.mark.parametrize("width, users, spread, bits", [(24, 1, False, None), (48, 2, True, None), (36, 2, False, 5)])
def test_channels_may_jump_between_precoding_groups(width, users, spread, bits, effort):
    jumps = np.exp(2j * np.pi * np.random.default_rng(0).random((3, users, 1, 240 // width + 1, 4)))
    h = rays(3, 240, 4, users, 5) * jumps.repeat(width, 3)[:, :, :, :240]
    link = Uplink(h, 25, ["qam64"] * users, spread)
    found = link.receive(bits, precoding_group=width, effort=effort)
    assert link.information(found.llrs) > 0.97
    assert db(found.variances) == pytest.approx(db(abs(found.channels - h) ** 2), abs=2.5)


@efforts
def test_delays_and_the_prefix_count_in_the_radios_samples(effort):
    s, f = np.ogrid[:14, :48]
    h = np.exp(-2j * np.pi * 24 * f / 512 + 2j * np.pi * 1000 * s * 548 / 15.36e6)[None, None, ..., None] * [1, 1j]
    link, told = Uplink(h, 30, ["qam16"]), {"fft_size": 512, "prefix": 36, "spacing": 30e3, "effort": effort}
    found = link.receive(**told)
    assert found.delay == pytest.approx(24, abs=1) and found.frequency_offset == pytest.approx(1000, abs=10)
    assert link.information(link.receive(frequency_offset=1000, delay_range=(20, 28), **told).llrs) > 0.999


def with_images(y, images, axis):
    return y + images * y[:, :, (axis - np.arange(y.shape[2])) % y.shape[2]].conj()


@efforts
@pytest.mark.parametrize("users, axis, bits", [(1, 288, None), (1, 287, None), (2, 288, None), (2, 288, 8)])
def test_each_antennas_iq_imbalance_is_found(users, axis, bits, effort):
    link = Uplink(rays(3, 288, 2 * users - 1, users), 35, ["qam256"] * users)
    usual = link.receive(bits, effort=effort)
    assert not usual.iq_imbalance.any()
    images = np.array([0.056j, -0.1, 0])[: 2 * users - 1]
    link.y = with_images(link.y, images, axis)
    found = link.receive(bits, effort=effort)
    assert link.information(found.llrs) > link.information(usual.llrs) - 0.005
    np.testing.assert_allclose(found.iq_imbalance, np.broadcast_to(images, found.iq_imbalance.shape), atol=0.005)


@efforts
@pytest.mark.parametrize("users, snr_db, bits", [(1, 20, None), (2, 5, None), (2, 30, None), (3, 15, None), (2, 15, 3)])
def test_the_sinr_is_that_of_the_symbols_beside_another_cell(users, snr_db, bits, effort):
    h = rays(6, 288, 4, 4)
    link = Uplink(h[:, :users], snr_db, ["qam16"] * users)
    if users == 3:
        link.pilots[:, 2] = link.pilots[:, 0] * (-1.0) ** (np.arange(288) // 2)
        link.y += link.pilots[:, 2, ..., None] * h[:, 2]
    else:
        link.y += 0.3 * h[:, 3] * white(7, 6, 14, 288, 1)
    found = link.receive(bits, effort=effort)
    assert abs(link.sinr_error_db(found).mean()) < 0.5 and np.all(abs(link.sinr_error_db(found)) < 1.5)
    errors, count = abs(found.symbols - link.symbols) ** 2, link.data.sum((1, 2))
    assert np.median(found.evm / np.sqrt(errors.sum((2, 3)) / count)) == pytest.approx(1, abs=0.06)
    np.testing.assert_allclose(found.mean_sinr, found.sinr.sum((2, 3)) / count, rtol=1e-3)
    gains = np.sum(found.symbols * link.symbols.conj() * found.sinr) / np.sum(abs(link.symbols) ** 2 * found.sinr)
    assert gains == pytest.approx(1, abs=0.03) and not found.symbols[:, ~link.data].any()


@pytest.mark.parametrize(
    "told, cause",
    [
        ({"modulation": np.ones(6)}, "6 points.*power of two"),
        ({"modulation": [np.nan, 1]}, "finite points"),
        ({"modulation": np.ones((1, 1, 2))}, "vector"),
        ({"spread": [True, False]}, "spread"),
        ({"symbol_phases": np.zeros(13)}, "symbol phases should be 14"),
        ({"symbol_phases": np.full(14, np.inf)}, "finite"),
        ({"precoding_group": 0}, "precoding group"),
        ({"fft_size": 32}, "48 subcarriers"),
        ({"fft_size": 64, "domain": "time"}, "guard carriers"),
    ],
)
def test_what_cannot_be_is_refused(told, cause):
    with pytest.raises(ValueError, match=cause):
        Uplink(rays(1, 48, 1), 20, ["qpsk"]).receive(**told)
