"""Data after narrowband pilots."""

import dask.array
import numpy as np
import pytest
from narrowband import ANTENNAS, db, error_db

import qchest


def send(station, rows, users, symbols=96, antennas=ANTENNAS, seed=0):
    """The channels, the bits as the sign of a right LLR, and the observations."""
    h = qchest.generate(rows * users, array=antennas, seed=seed + 2).reshape(rows, users, antennas)
    signs = 2 * np.random.default_rng(seed).integers(2, size=(rows, users, symbols, 2)) - 1
    return h, signs, station.observe(h, data=(-signs @ [1, 1j] / np.sqrt(2)).swapaxes(1, 2))


def information(signs, llrs):
    return 1 - np.mean(np.logaddexp(0, -signs * llrs)) / np.log(2)


@pytest.mark.parametrize(("bits", "snr_db", "gain"), [(1, 0, 3.5), (2, 10, 6.5)])
def test_data_serves_as_pilots_and_its_llrs_are_calibrated(cell, bits, snr_db, gain):
    station = qchest.Station(bits, snr_db, cell.power, users=4)
    h, signs, r = send(station, 200, 4)
    np.testing.assert_array_equal(r[:, :4].reshape(200, -1), station.observe(h))
    estimator = station.prepare(cell, "ep")
    found = estimator.detect(r, "qpsk")
    assert error_db(h, found.channels, found.variances) < db(abs(estimator.estimate(r[:, :4]) - h) ** 2) - gain
    wrong = np.mean(signs * found.llrs < 0)
    assert 0.5 < wrong / np.mean(1 / (1 + np.exp(abs(found.llrs)))) < 2
    assert information(signs, found.llrs) > max(information(signs, c * found.llrs) for c in (0.5, 0.7, 1.4)) - 0.003
    table = qchest.evaluate(
        h, cell, users=4, estimators="bls", bits=bits, snr_db=snr_db, method="ep", modulation="qpsk"
    )
    assert table[1]["bit_error_rate"] < table[1]["perfect_bit_error_rate"] < table[0]["bit_error_rate"]


def test_a_lone_users_llrs_on_a_known_channel_are_the_closed_form():
    model = qchest.Model.from_covariances([1], [np.eye(4)])
    station = qchest.Station(np.inf, -6, pilots=np.ones(256))
    h = np.full((20, 4), 1 + 0j)
    r = station.observe(h, data=np.full((20, 8), (1 + 1j) / np.sqrt(2)))
    found = station.baseline("bls", model, check=False).detect(r, "qpsk")
    matched = np.einsum("tn,tdn->td", found.channels.conj(), r[:, 256:])
    exact = -np.sqrt(8) * np.stack([matched.real, matched.imag], -1) / 10**0.6
    assert found.variances is None and np.median(found.llrs / exact) == pytest.approx(1, abs=0.15)


def test_priors_help_the_channels_and_stay_out_of_their_own_llrs(cell):
    station = qchest.Station(1, -5, cell.power, users=4)
    h, signs, r = send(station, 100, 4)
    estimator = station.prepare(cell, "ep")
    plain, told = (estimator.detect(r, "qpsk", priors) for priors in (None, np.inf * signs))
    assert error_db(h, told.channels, told.variances) < error_db(h, plain.channels, plain.variances) - 3
    assert information(signs, plain.llrs) + 0.03 < information(signs, told.llrs) < 0.95
    np.testing.assert_array_equal(estimator.detect(r, "qpsk", 0 * signs).llrs, plain.llrs)


@pytest.mark.parametrize("seed", range(10))
def test_data_never_loses_to_the_pilots_or_the_textbook(model, seed):
    rng = np.random.default_rng(seed)
    users, symbols = int(rng.choice([1, 2, 4, 6])), int(rng.choice([1, 5, 17, 64]))
    bits = [1, 2, 3, np.inf, [1, 1, 1, 4] * 4][rng.integers(5)]
    options = {"users": users, "user_powers_db": rng.uniform(-10, 0, users), "pilots": users + int(rng.integers(3))}
    station = qchest.Station(bits, rng.uniform(-10, 30), model.power, **options)
    h, signs, r = send(station, 300 // users, users, symbols, 16, seed)
    estimator = station.prepare(model, ["bussgang", "ep"][seed % 2])
    found, textbook = estimator.detect(r, "qpsk"), station.baseline("scov", model).detect(r, "qpsk")
    pilots = r[:, :-symbols].reshape(len(r), -1)
    assert qchest.nmse(h, found.channels) < qchest.nmse(h, estimator.estimate(pilots)) + 0.3
    assert information(signs, found.llrs) > max(information(signs, textbook.llrs) - 0.02, 0)


def test_users_who_share_a_pilot_and_a_prior_get_no_sure_and_wrong_bits(model):
    station = qchest.Station(2, 10, model.power, users=2, pilots=1)
    _, signs, r = send(station, 100, 2, 32, 16)
    assert information(signs, station.prepare(model, "ep", check=False).detect(r, "qpsk").llrs) > 0.1


def test_a_wrong_modulation_draws_a_warning(model):
    station = qchest.Station(4, 20, model.power, users=2)
    _, _, r = send(station, 50, 2, 64, 16)
    r[:, 2:] = station.observe(qchest.generate(6400, array=16).reshape(50, 64, 2, 16))[..., :16]
    with pytest.warns(qchest.QchestWarning, match="constellation"):
        station.prepare(model, "ep").detect(r, "qpsk")


def test_a_receiver_each_users_modulation_and_dask(model, receiver, truth):
    r = receiver.observe(truth[:40], data=np.full((40, 5), (1 - 1j) / np.sqrt(2)))
    estimator = model.prepare(receiver, "ep")
    found = estimator.detect(r, "qpsk")
    assert found.llrs.shape == (40, 5, 2) and np.mean((found.llrs > 0) == [False, True]) > 0.97
    lazy = estimator.detect(dask.array.from_array(r, chunks=(16, 6, 16)), "qpsk")
    np.testing.assert_array_equal(lazy.llrs.compute(scheduler="synchronous"), found.llrs)
    np.testing.assert_array_equal(estimator.detect(r[3], "qpsk").channels, found.channels[3])
    assert estimator.detect(r[:0], "qpsk").llrs.shape == (0, 5, 2)

    station = qchest.Station(3, 15, model.power, users=2)
    h, _, r = send(station, 10, 2, 3, 16)
    llrs = station.prepare(model, check=False).detect(r, ["qpsk", "qam64"]).llrs
    assert llrs.shape == (10, 2, 3, 6) and not llrs[:, 0, :, 2:].any() and llrs[:, 1].all()
    for call, cause in [
        (lambda: station.prepare(model).detect(r[:, :2], "qpsk"), "symbols"),
        (lambda: station.prepare(model).detect(r, ["qpsk"] * 3), "modulations"),
        (lambda: station.prepare(model).detect(r, "qpsk", np.zeros((10, 3, 2, 2))), "priors"),
        (lambda: station.prepare(model).detect(r, "qpsk", np.full((10, 2, 3, 2), np.nan)), "NaN"),
        (lambda: station.observe(h, data=np.ones((10, 2, 3))), "the data has the shape"),
        (
            lambda: qchest.Station(2, 10, snapshots=2).observe(h, data=np.ones((10, 3))),
            "data after the pilots and snap",
        ),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
