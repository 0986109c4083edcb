"""A radio's ordinary faults: each harms only what it touches, and the variances and the LLRs stay true."""

import numpy as np
import pytest
from test_detect import Slots
from test_receive import TURNS_PER_HERTZ, channels, db, pilots_for, qpsk, send, white

import qchest

pytestmark = pytest.mark.filterwarnings("error::qchest.QchestWarning")
SYMBOL = np.arange(14)[:, None, None]


def user(subcarriers=120, array=2, slots=6, **more):
    return channels(1, subcarriers, array, slots=slots, **more)


def is_true(h, found, within=3):
    """Whether no slot's variances are far below its error."""
    errors = np.mean(abs(found.channels - h) ** 2, (2, 3, 4))
    return np.all(10 * np.log10(errors / found.variances.mean((2, 3))) < within)


@pytest.mark.parametrize("symbols, hertz", [((2,), 200), ((2,), -600), ((2, 11), 1800), ((2, 11), -2500)])
def test_the_data_shows_an_offset_that_the_pilots_cannot(symbols, hertz):
    h = user() * np.exp(2j * np.pi * hertz * TURNS_PER_HERTZ * SYMBOL)
    slots = Slots(h, 22, symbols=symbols)
    found = slots.receive(spacing=30e3)
    assert slots.information(found, 1).min() > 0.98 and qchest.nmse(h, found.channels) < -25
    assert found.frequency_offset == pytest.approx(hertz, abs=60)


@pytest.mark.parametrize("step", [0.5, 1.5, np.exp(0.25j)])
def test_a_step_in_the_gain_is_followed(step):
    h = user() * np.where(SYMBOL >= 7, step, 1)
    slots = Slots(h, 28, symbols=(2,))
    found = slots.receive(check=False)
    assert slots.information(found, 1).min() > 0.98 and qchest.nmse(h, found.channels) < -25


def test_phase_noise_is_followed():
    h = user() * np.exp(0.08j * np.cumsum(np.random.default_rng(0).normal(size=(6, 1, 14, 1, 1)), 2))
    slots = Slots(h, 28, "qam64")
    assert slots.information(slots.receive(), 1).min() > 0.97


@pytest.mark.parametrize("is_hit", [SYMBOL == 6, np.arange(120)[:, None] == 41, np.arange(120)[:, None] == 40])
def test_a_burst_or_a_spur_harms_only_its_own_elements(is_hit):
    h = user()
    slots = Slots(h, 25, extra=3 * is_hit * white(5, *h[:, 0].shape))
    found = slots.receive(check=False)
    losses = np.logaddexp(0, found.llrs * (1 - 2 * slots.bits))[:, 0].mean((0, -1)) / np.log(2)
    is_hit = np.broadcast_to(is_hit, (14, 120, 1))[..., 0]
    assert losses[slots.data[0] & ~is_hit].mean() < 0.01 and losses[slots.data[0] & is_hit].mean() < 1.1


def test_a_long_frame_follows_its_tracking_pilots_and_its_clock():
    s, f = np.ogrid[:2048, :52]
    phases = 0.01 * s + 2 * np.pi * 1e-5 * s * (f - 26) + 0.02 * np.cumsum(white(1, 2048, 1).real, 0)
    h = user(52, 1, 1)[0, :, :1] * np.exp(1j * phases)[..., None]
    pilots = ((s < 2) | np.isin(f, [5, 19, 32, 46])) * qpsk(1, 1, 2048, 52)
    sent = qpsk(2, 1, 2048, 52) * np.exp(0.25j * np.pi)
    y = np.where(pilots, pilots, sent)[0, ..., None] * h[0] + 0.05 * white(3, 2048, 52, 1)
    found = qchest.receive(y, pilots, data=pilots == 0, modulation="qpsk")
    assert np.mean(((found.llrs[..., 0] > 0) != (sent.real < 0))[pilots == 0]) < 1e-3
    assert qchest.nmse(h, found.channels) < -22
    assert qchest.nmse(h, qchest.receive(y, pilots).channels) < -12


def test_a_user_may_hop():
    h = user(144)
    slots = Slots(h, 25, sends=(np.arange(144) < 72) == (SYMBOL[..., 0] < 7))
    assert slots.information(slots.receive(), 1).min() > 0.98


@pytest.mark.parametrize("modulation", ["qam16", "qam256"])
def test_data_that_fits_no_constellation_draws_a_warning_and_no_sure_bits(modulation):
    slots = Slots(user(), 30, modulation)
    slots.y = np.where(slots.data[0, ..., None], 3 * white(6, *slots.y.shape), slots.y)
    with pytest.warns(qchest.QchestWarning, match="constellation"):
        found = slots.receive()
    assert slots.information(found) > -0.02


@pytest.mark.parametrize("bits", [None, 3])
@pytest.mark.parametrize("is_scheduled", [True, False])
def test_a_silent_user_harms_nobody(is_scheduled, bits):
    h = channels(2, 120, slots=6) * np.reshape([1, 0], (2, 1, 1, 1))
    both, alone = Slots(h, 15, sends=np.reshape([True, is_scheduled], (2, 1, 1))), Slots(h[:, :1], 15)
    found = both.receive(bits)
    assert np.all(found.active == [True, False]) and found.user_misfit.max() < 0.5
    assert abs(found.llrs[:, 1]).mean() < 0.1
    errors = (qchest.nmse(h[:, :1], own.channels[:, :1]) for own in (found, alone.receive(bits)))
    assert next(errors) < next(errors) + 0.5


def test_overloaded_adcs_get_the_rounds_that_they_need():
    h = qchest.generate(300, "uma-mixed", (2, 2), seed=5, subcarriers=32, spacing=30e3).reshape(300, 32, 4)
    h *= 3 / np.sqrt(np.mean(abs(h) ** 2, (1, 2), keepdims=True))
    station = qchest.Station(2, 10, subcarriers=32)
    told = {"bits": 2, "domain": "time", "array": (2, 2), "noise_variance": 0.1, "check": False}
    found = qchest.receive(station.observe(h), station.pilot_grid, **told)
    assert qchest.nmse(h, found.channels[:, 0, 0]) < -8


def test_a_told_delay_is_believed_beyond_what_the_pilots_tell_apart():
    h = white(1, 4, 1, 1, 1, 4) * np.exp(-2j * np.pi * 30 * np.arange(240) / 240)[:, None] * np.ones((14, 1, 1))
    pilots = pilots_for(h) * (np.arange(240) % 6 == 0)
    found = qchest.receive(send(h, pilots), pilots, delay_range=(25, 35))
    assert qchest.nmse(h, found.channels) < -30 and found.delay == pytest.approx(30, abs=0.1)


@pytest.mark.parametrize("delay", [8, 15, 20])
def test_a_strong_late_path_is_found_within_the_reach_of_a_cover_code(delay):
    def path(samples, seed):
        return np.exp(-2j * np.pi * samples * np.arange(144) / 144)[:, None] * white(seed, 8, 1, 1, 4)

    h = np.stack([0.5 * path(0, 1) + path(delay, 2), path(0, 3) + 0.5 * path(1.3, 4)], 1) * np.ones((14, 1, 1))
    f = np.arange(144)
    pilots = qpsk(5, 14, 144) * np.isin(SYMBOL[..., 0], [2, 11]) * (f % 6 < 2) * (-1.0) ** np.outer([0, 1], f)[:, None]
    found = qchest.receive(np.sum(pilots[..., None] * h, 1) + 0.03 * white(6, 8, 14, 144, 4), pilots)
    assert qchest.nmse(h, found.channels) < -35


def test_motion_between_staggered_pilots_passes_for_no_late_path():
    f, hertz = np.arange(240), 400 * np.cos(np.arange(6))
    turns = hertz * TURNS_PER_HERTZ * SYMBOL - np.outer(f, np.arange(6) * 1.7 / 240)
    h = np.exp(2j * np.pi * turns) @ white(1, 8, 1, 1, 6, 4) / 6**0.5
    pilots = qpsk(1, 1, 14, 240) * (((SYMBOL[..., 0] == 1) & (f % 6 == 0)) | ((SYMBOL[..., 0] == 8) & (f % 6 == 3)))
    found = qchest.receive(pilots[..., None] * h[:, 0] + 0.03 * white(2, *h[:, 0].shape), pilots)
    assert np.all(found.doppler > 0) and is_true(h, found, 10)


@pytest.mark.parametrize("snr_db", [25, 50])
def test_the_data_of_a_fast_user_shows_its_motion(snr_db):
    slots = Slots(user(144, 4, 12, doppler=1200), snr_db, "qpsk", symbols=(2, 5, 8, 11))
    found = slots.receive()
    assert np.mean(abs(found.channels - slots.h) ** 2, (1, 2, 3, 4)).max() < 10**-3.2 and is_true(slots.h, found, 5)


def test_a_spur_on_the_outermost_pilot_costs_no_subcarrier():
    h = user()
    slots = Slots(h, 25, extra=3 * (np.arange(120)[:, None] == 0) * white(5, *h[:, 0].shape))
    assert qchest.nmse(h, slots.receive(check=False).channels) < -30


def test_a_weak_user_gains_from_the_data_whether_or_not_the_doppler_is_told():
    h = channels(2, 144, doppler=50, slots=8) * np.reshape([1, 0.03], (2, 1, 1, 1))
    slots = Slots(h, 40, "qpsk", symbols=(2,))
    plain = qchest.nmse(h[:, 1], qchest.receive(slots.y, slots.pilots).channels[:, 1])
    for told in {}, {"doppler": 50, "spacing": 30e3}:
        assert qchest.nmse(h[:, 1], slots.receive(**told).channels[:, 1]) < plain - 3


@pytest.mark.parametrize("hint", [{"noise_variance": 0.01}, {"frequency_offset": 0}, {"doppler": 0}, {"array": 4}])
def test_a_true_hint_never_hurts(hint):
    h = channels(2, 96, slots=8)
    pilots = pilots_for(h)
    told, untold = (qchest.receive(send(h, pilots), pilots, **own).channels for own in (hint, {}))
    assert all(db(abs(a - own) ** 2) < db(abs(b - own) ** 2) + 1 for a, b, own in zip(told, untold, h, strict=True))


def test_the_order_of_users_and_antennas_changes_nothing():
    slots = Slots(channels(2, 96, slots=6), 15)
    found, order = slots.receive(), [2, 0, 3, 1]
    other = qchest.receive(slots.y[..., order], slots.pilots[:, ::-1], data=slots.data, modulation="qam16")
    error = qchest.nmse(slots.h, found.channels)
    assert qchest.nmse(found.channels[:, ::-1][..., order], other.channels) < error - 10
    assert np.mean((found.llrs[:, ::-1] > 0) != (other.llrs > 0)) < 0.002


@pytest.mark.parametrize("snr_db, modulation", [(-5, "qpsk"), (0, "qam64"), (10, "qam256"), (30, "qam16")])
def test_data_never_makes_the_channels_worse(snr_db, modulation):
    slots = Slots(channels(2, 96, doppler=100, slots=8), snr_db, modulation)
    found, plain = slots.receive(check=False), qchest.receive(slots.y, slots.pilots, check=False)
    for new, old, h in zip(found.channels, plain.channels, slots.h, strict=True):
        assert db(abs(new - h) ** 2) < db(abs(old - h) ** 2) + 0.5
    assert is_true(slots.h, found)
