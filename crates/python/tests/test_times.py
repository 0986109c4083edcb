"""Symbols at any times, and batches whose slots differ or are broken."""

import numpy as np
import pytest
from test_receive import db, qpsk, white
from test_waveforms import Uplink, efforts, rays

import qchest

pytestmark = pytest.mark.filterwarnings("error::qchest.QchestWarning")
SPACING, SYMBOL = 30e3, 15 / 14 / 30e3


def fading(times, doppler, slots, subcarriers=96, antennas=2, offset=0):
    """(T, 1, S, F, N) channels of six clusters, each of twenty rays."""
    rng = np.random.default_rng(0)
    shifts = offset + doppler * np.cos(rng.uniform(0, 2 * np.pi, (slots, 6, 20)))
    courses = np.einsum(
        "tcrs,tcrn->tcsn", np.exp(2j * np.pi * shifts[..., None] * times), white(1, slots, 6, 20, antennas)
    )
    paths = np.exp(-2j * np.pi * rng.uniform(0, 5, (slots, 6, 1)) * np.arange(subcarriers) / subcarriers)
    return np.einsum("tcsn,tcf->tsfn", courses, paths)[:, None] / np.sqrt(120)


def sounded(h, has_pilots):
    pilots = qpsk(0, 1, *h.shape[2:4]) * has_pilots[:, None] * (np.arange(h.shape[3]) % 2 == 0)
    return pilots[0, ..., None] * h[:, 0] + 0.1 * white(2, *h[:, 0].shape), pilots


@efforts
@pytest.mark.parametrize("jitter, offset", [(0, 0), (0.3, 0), (0, 100)])
def test_soundings_predict_the_next(jitter, offset, effort):
    times = 1e3 + 2.5e-3 * (np.arange(9) + jitter * np.sin(np.arange(9.0) ** 2))
    h = fading(times - times[0], 50, 24, offset=offset)
    found = qchest.receive(*sounded(h, np.arange(9) < 8), times=times, spacing=SPACING, effort=effort)
    error = db(abs(found.channels - h)[:, :, 8] ** 2)
    assert error < db(abs(h[:, :, 8] - h[:, :, 7]) ** 2) - 8
    assert db(found.variances[:, :, 8]) == pytest.approx(error, abs=2)


@efforts
@pytest.mark.parametrize("count, doppler", [(2, 5), (3, 5), (2, 10)])
def test_a_change_that_hides_in_the_noise_counts_in_a_predictions_variance(count, doppler, effort):
    times = 2.5e-3 * np.arange(count + 1)
    h = fading(times, doppler, 24)
    found = qchest.receive(*sounded(h, np.arange(count + 1) < count), times=times, spacing=SPACING, effort=effort)
    assert db(found.variances[:, :, count]) == pytest.approx(db(abs(found.channels - h)[:, :, count] ** 2), abs=2)


@efforts
def test_one_sounding_is_not_sure_of_the_far_future(effort):
    times = np.array([0, 1e-4, 1e-2])
    h = fading(times, 50, 8)
    found = qchest.receive(*sounded(h, np.arange(3) < 1), times=times, spacing=SPACING, effort=effort)
    errors = np.mean(abs(found.channels - h) ** 2, (0, 1, 3, 4))
    assert db(errors[1]) < -20 and db(found.variances[:, :, 2]) > db(errors[2]) - 3


@efforts
@pytest.mark.parametrize("pause, gain_db", [(0, 5), (56, 4)])
def test_eight_slots_of_a_still_user_gain_on_one(pause, gain_db, effort):
    s = np.arange(112)
    times, has_pilots = SYMBOL * (s + pause * (s // 14)), np.isin(s % 14, [2, 11])
    h = fading(times, 0, 6)
    y, pilots = sounded(h, has_pilots)
    one = qchest.receive(y[:, :14], pilots[:, :14], effort=effort)
    found = qchest.receive(y, pilots, times=times, spacing=SPACING, effort=effort)
    assert qchest.nmse(h, found.channels) < qchest.nmse(h[:, :, :14], one.channels) - gain_db


@efforts
def test_data_is_detected_across_pauses(effort):
    s = np.arange(42)
    times = SYMBOL * (s + 41.3 * (s // 14))
    h = fading(times, 30, 4, offset=400)
    link = Uplink(h, 22, ["qam16"], symbols=s[np.isin(s % 14, [2, 11])])
    found = link.receive(times=times, spacing=SPACING, effort=effort)
    assert link.information(found.llrs) > 0.98 and found.frequency_offset == pytest.approx(400, abs=30)
    assert -2 < db(found.variances) - db(abs(found.channels - h) ** 2) < 5


@pytest.mark.parametrize(
    "times, spacing, cause",
    [
        ([0, 2e-3, 1e-3], SPACING, "must rise"),
        ([0, 1e-3, 1e-3], SPACING, "must rise"),
        ([0, 1e-3, np.nan], SPACING, "finite"),
        ([0, 1e-3], SPACING, "times should be 3"),
        ([0, 1e-3, 2e-3], None, "spacing"),
        ([0, 1e-6, 2e-6], SPACING, "before the one before has ended"),
        ([0, 1e3, 2e3], SPACING, "in seconds"),
    ],
)
def test_times_that_cannot_be_are_refused(times, spacing, cause):
    with pytest.raises(ValueError, match=cause):
        qchest.receive(white(0, 3, 12, 1), np.ones((1, 3, 12)), times=times, spacing=spacing)


@efforts
def test_each_slot_may_have_its_own_settings(effort):
    names, spread, groups = ["qam64", "bpsk", "8psk"], [False, True, False], [24, 48, 12]
    links = [Uplink(rays(1, 48, 2, last=2), 20, [names[t]], spread[t]) for t in range(3)]
    told = {
        "modulation": np.reshape(names, (3, 1)),
        "spread": np.reshape(spread, (3, 1)),
        "precoding_group": np.array(groups),
        "doppler": np.array([[0], [0.001], [0.002]]),
        "delay_range": np.array([[[-1, 3]], [[-2, 4]], [[-1, 5]]]),
        "noise_variance": np.array([[0.01], [0.011], [0.012]]),
    }
    y, pilots, data = np.concatenate([own.y for own in links]), links[0].pilots[0], links[0].data
    found = qchest.receive(y, pilots, data=data, effort=effort, **told)
    for t in range(3):
        alone = qchest.receive(y[t], pilots, data=data, effort=effort, **{name: own[t] for name, own in told.items()})
        bits = alone.llrs.shape[-1]
        np.testing.assert_allclose(found.llrs[t, ..., :bits], alone.llrs, atol=1e-3)
        assert not found.llrs[t, ..., bits:].any()


@efforts
@pytest.mark.parametrize("fault", ["slot", "pilots", "priors", "levels"])
def test_a_bad_slot_that_is_skipped_costs_only_itself(fault, effort):
    link = Uplink(rays(3, 48, 2, last=2), 20, ["qpsk"])
    y = np.fft.ifft(np.fft.ifftshift(link.y, axes=-2), axis=-2, norm="ortho")
    given = {"y": qchest.Quantizer.design(4, 1.0)(y), "pilots": link.pilots.copy(), "priors": 0 * link.signs}
    told = {"data": link.data, "modulation": "qpsk", "bits": 4, "domain": "time", "effort": effort}
    usual = qchest.receive(**given, **told)
    if fault == "levels":
        given["y"][1] = y[1]
    else:
        given[{"slot": "y"}.get(fault, fault)][1].flat[7] = np.nan
    with pytest.raises(ValueError, match="slot 1"):
        qchest.receive(**given, **told)
    with pytest.warns(qchest.QchestWarning, match="1 of 3 slot.*skipped"):
        found = qchest.receive(**given, **told, on_bad_slot="skip")
    np.testing.assert_array_equal(found.llrs[::2], usual.llrs[::2])
    assert not any(own[1].any() for own in (found.channels, found.llrs, found.symbols, found.sinr, found.active))
    assert np.isinf(found.variances[1]).all() and found.misfit[1] == 1
