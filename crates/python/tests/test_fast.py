"""The fast effort: nearly the best one's soft bits, with true variances and the same warnings."""

import numpy as np
import pytest
from test_detect import Slots
from test_faults import SYMBOL, user
from test_receive import NOISE, TURNS_PER_HERTZ, channels, db, error_db, pilots_for, qpsk, send, white

import qchest

pytestmark = pytest.mark.filterwarnings("error::qchest.QchestWarning")


def fast(y, pilots, **told):
    return qchest.receive(y, pilots, effort="fast", **told)


@pytest.mark.parametrize(
    "pattern, users, doppler",
    [("combs", 2, 0), ("combs", 2, 200), ("full", 1, 0), ("type 1", 4, 0), ("type 2", 4, 0), ("lte", 1, 0)],
)
def test_the_channels_are_near_the_best_efforts_and_their_variances_are_true(pattern, users, doppler):
    h = channels(users, doppler=doppler)
    pilots = pilots_for(h, pattern)
    y = send(h, pilots)
    assert error_db(h, fast(y, pilots)) < qchest.nmse(h, qchest.receive(y, pilots).channels) + 3


@pytest.mark.parametrize("users, modulation, snr_db", [(1, "qam256", 18), (2, "qam16", 8), (4, "qpsk", 0)])
def test_the_llrs_are_calibrated_and_near_the_best_efforts(users, modulation, snr_db):
    slots = Slots(channels(users), snr_db, modulation, "type 1")
    found = slots.receive(effort="fast")
    assert slots.is_calibrated(found)
    assert np.all(slots.information(found, 1) > slots.information(slots.receive(), 1) - 0.05)


@pytest.mark.parametrize("bits", [1, 2, 4])
def test_behind_adcs_it_is_bussgangs_linear_model(bits):
    slots = Slots(channels(), 10, "qpsk")
    linear = slots.information(slots.receive(bits, method="bussgang"))
    assert slots.information(slots.receive(bits, effort="fast")) > linear - 0.04


def test_another_cell_is_rejected():
    h = channels()
    slots = Slots(h[:, :1], 20, extra=h[:, 1] * qpsk(9, *h[:, 1].shape[:-1], 1))
    found = slots.receive(effort="fast", check=False)
    assert slots.information(found) > 0.9 and db(found.noise_variance) == pytest.approx(0, abs=1)


@pytest.mark.parametrize(
    "gains", [np.exp(2j * np.pi * 200 * TURNS_PER_HERTZ * SYMBOL), np.where(SYMBOL >= 7, 0.5, 1)], ids=["turn", "step"]
)
def test_the_data_shows_what_one_pilot_symbol_cannot(gains):
    slots = Slots(user() * gains, 25, symbols=(2,))
    assert slots.information(slots.receive(effort="fast", check=False), 1).min() > 0.97


def test_a_burst_harms_only_its_own_symbol():
    h = user()
    slots = Slots(h, 25, extra=3 * (SYMBOL == 6) * white(5, *h[:, 0].shape))
    losses = np.logaddexp(0, slots.receive(effort="fast", check=False).llrs * (1 - 2 * slots.bits)) / np.log(2)
    assert losses[:, 0, 6].mean() < 1.1 and losses[:, 0, [5, 7]].mean() < 0.01


@pytest.mark.parametrize(
    "seed, told, cause",
    [(9, {}, "pilot grid"), (1, {"noise_variance": NOISE / 30}, "more noise"), (1, {"doppler": 0}, "faster")],
)
def test_what_does_not_fit_is_named_and_doubted(seed, told, cause):
    h = channels(doppler=400 if "doppler" in told else 0)
    with pytest.warns(qchest.QchestWarning, match=cause):
        found = fast(send(h, pilots_for(h)), pilots_for(h, seed=seed), **told)
    assert db(found.variances) > db(abs(found.channels - h) ** 2) - 2


def test_a_slot_depends_on_no_other_nor_on_its_unit():
    slots = Slots(channels(subcarriers=48, slots=4), 10)
    found, told = slots.receive(effort="fast"), {"data": slots.data, "modulation": "qam16"}
    np.testing.assert_array_equal(fast(slots.y[3], slots.pilots[3], **told).llrs, found.llrs[3])
    for unit in (1e-12, 1e-3, 3e4):
        np.testing.assert_allclose(fast(slots.y * unit, slots.pilots, **told).llrs, found.llrs, atol=0.2)


def test_small_and_odd_slots_give_finite_answers():
    rng = np.random.default_rng(0)
    for index in range(300):
        shape = rng.integers(1, [4, 6, 40])
        pilots = qpsk(index, *shape) * (rng.random(shape) < rng.random())
        pilots[:, 0, 0] = 1
        y = white(index, *shape[1:], rng.integers(1, 4))
        found = fast(y, pilots, data=pilots == 0, modulation="qam16", check=False)
        assert all(np.isfinite(own).all() for own in (found.channels, found.variances, found.llrs))


def test_an_unknown_effort_is_refused():
    with pytest.raises(ValueError, match="best.*fast"):
        qchest.receive(np.ones((1, 12, 1), complex), np.ones((1, 1, 12)), effort="quick")


def test_the_two_sides_of_a_null_carrier_turn_alike_through_a_long_frame():
    s, f = np.ogrid[:60, :53]
    h = user(53, 1, 20)[:, :, :1] * (f != 26)[..., None]
    pilots = ((s < 2) | np.isin(f, [5, 19, 33, 47])) * (f != 26) * qpsk(1, 1, 60, 53)
    sent, data = qpsk(2, 1, 60, 53) * np.exp(0.25j * np.pi), (pilots == 0) & (f != 26)
    # Each side's second symbol is a little off, as a transmitter's own distortion leaves it.
    twist = np.exp(0.03j * (s == 1) * np.sign(f - 26))[..., None]
    y = np.where(pilots, pilots, sent)[0, ..., None] * h[:, 0] * twist + 0.02 * white(3, 20, 60, 53, 1)
    llrs = fast(y, pilots, data=data, modulation="qpsk", check=False).llrs[..., 0]
    assert np.mean(((llrs > 0) != (sent.real < 0))[:, data]) < 1e-3
