"""A user's several vectors: its snapshots, and the antennas of its array."""

import pickle

import dask.array
import numpy as np
import pytest
from narrowband import ANTENNAS, db, error_db, white
from scipy.special import j0

import qchest


@pytest.mark.parametrize(("bits", "snr_db", "gain"), [(1, 0, 4.5), (2, 10, 3.5)])
def test_snapshots_gain_on_each_alone_and_predict(cell, bits, snr_db, gain):
    h = qchest.generate(1500, array=ANTENNAS, snapshots=9, seed=2)
    station = qchest.Station(bits, snr_db, cell.power, snapshots=8, ahead=1)
    r = station.observe(h)
    np.testing.assert_array_equal(r, station.observe(h[:, :8]))
    found, variances = station.prepare(cell, "ep").estimate_with_variance(r)
    alone = cell.prepare(qchest.Receiver(bits, snr_db, cell.power), "ep").estimate(r)
    assert error_db(h[:, :8], found[:, :8], variances[:, :8]) < db(abs(alone - h[:, :8]) ** 2) - gain
    held = db(abs(found[:, 7] - h[:, 8]) ** 2)
    assert error_db(h[:, 8], found[:, 8], variances[:, 8]) < held - (3.5 if bits == 2 else 0.5)


def test_a_told_shift_under_one_gaussian_gives_the_dense_wiener_filter():
    root = white(0, 6, 6)
    covariance = root @ root.conj().T / 6
    model = qchest.Model.from_covariances([1], [covariance])
    lags = j0(2 * np.pi * 0.07 * np.subtract.outer(range(7), range(7)))
    prior = np.kron(lags, covariance)
    h = white(1, 50, 42) @ np.linalg.cholesky(prior + 1e-9 * np.eye(42)).T
    station = qchest.Station(np.inf, 10, model.power, snapshots=5, ahead=2, doppler=0.07)
    r = station.observe(h.reshape(50, 7, 6))
    filter_ = prior[:, :30] @ np.linalg.inv(prior[:30, :30] + 0.1 * model.power * np.eye(30))
    found, variances = station.prepare(model, check=False).estimate_with_variance(r)
    assert qchest.nmse(r.reshape(50, 30) @ filter_.T, found.reshape(50, 42)) < -35
    errors = np.diag(prior - filter_ @ prior[:30]).real.reshape(7, 6).mean(1)
    np.testing.assert_allclose(variances.mean(0), errors, rtol=0.15)


@pytest.mark.parametrize("seed", range(8))
def test_snapshots_never_lose_to_the_textbook_on_each(model, seed):
    rng = np.random.default_rng(seed)
    users, snapshots, bits = (int(rng.choice(all_)) for all_ in ([1, 2, 4], [1, 2, 5, 20], [1, 2, 3, 8]))
    snr_db, doppler = rng.uniform(-10, 30), rng.choice([0, 0.02, 0.15, 0.45])
    h = qchest.generate(120 * users, array=16, snapshots=snapshots, doppler=doppler, seed=seed + 2)
    h = h.reshape(120, users, snapshots, 16)
    station = qchest.Station(bits, snr_db, model.power, users=users, snapshots=snapshots)
    r = station.observe(h)
    textbook = qchest.Station(bits, snr_db, model.power, users=users).baseline("scov", model, check=False).estimate(r)
    found = station.prepare(model, "ep").estimate(r)
    assert qchest.nmse(h, found) < qchest.nmse(h, textbook.swapaxes(1, 2))


def test_the_macrocell_has_tracks_and_they_stay_lazy(model):
    h = qchest.generate(200, "uma-mixed", 16, snapshots=3, doppler=0.01)
    assert h.shape == (200, 3, 16) and -40 < qchest.nmse(h[:, 0], h[:, 1]) < -20
    station = pickle.loads(pickle.dumps(qchest.Station(2, 10, model.power, snapshots=2, ahead=1)))
    estimator, r = station.prepare(model, check=False), station.observe(h)
    lazy = estimator.estimate_with_variance(station.observe(dask.array.from_array(h, chunks=(64, 3, 16))))
    for one, other in zip(lazy, estimator.estimate_with_variance(r), strict=True):
        np.testing.assert_allclose(one.compute(scheduler="synchronous"), other, atol=1e-5)


@pytest.mark.parametrize(("snr_db", "published"), [(0, -8.0), (10, -15.7), (20, -24.2)])
def test_the_built_in_model_meets_the_diffusion_estimator(snr_db, published):
    h = qchest.generate(200, array=64, clusters=3, user_antennas=16, seed=3)
    station = qchest.Station(np.inf, snr_db, user_antennas=16)
    found = station.prepare(None, "ep").estimate_with_variance(station.observe(h))
    assert error_db(h, *found) - db(abs(h) ** 2) < published + 0.2


@pytest.mark.parametrize("bits", [1, 3, [1, 1, 1, np.inf] * 8], ids=["1", "3", "mixed"])
@pytest.mark.parametrize("snr_db", [0, 20])
def test_two_users_with_arrays_beat_least_squares_behind_any_adcs(cell, bits, snr_db):
    h = 3 * qchest.generate(120, array=ANTENNAS, user_antennas=4, seed=3).reshape(60, 2, 4, ANTENNAS)
    station = qchest.Station(bits, snr_db, 9.0, users=2, user_antennas=4, pilots=10)
    r = station.observe(h)
    white_model = qchest.Model.from_covariances([1], [9 * np.eye(ANTENNAS)])
    plain = db(abs(station.baseline("bls", white_model, check=False).estimate(r) - h) ** 2)
    estimator = pickle.loads(pickle.dumps(station.prepare(None, "ep")))
    found, variances = estimator.estimate_with_variance(r.reshape(60, 10, ANTENNAS))
    assert db(abs(found - h) ** 2) < plain - 3 and db(variances) > db(abs(found - h) ** 2) - 2
    station = qchest.Station(bits, snr_db, cell.power, users=2, user_antennas=4, pilots=10)
    assert error_db(h / 3, *station.prepare(cell, "ep").estimate_with_variance(station.observe(h / 3))) < plain - 14


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({"snapshots": 2, "user_antennas": 2}, "snapshots and user antennas"),
        ({"snapshots": 2, "subcarriers": 16}, "snapshots and a pilot grid"),
        ({"snapshots": 2, "observation_matrix": np.eye(4)}, "snapshots and an observation matrix"),
        ({"offsets": np.ones(4), "subcarriers": 16}, "each antenna and a pilot grid"),
        ({"ahead": 1}, "need snapshots=S"),
        ({"doppler": 0.1}, "snapshots=S"),
        ({"snapshots": 4, "doppler": 50}, "turns a snapshot"),
        ({"snapshots": 0}, "number of snapshots"),
        ({"user_antennas": 0}, "user's antennas"),
        ({"user_antennas": 2, "pilots": np.ones((3, 3))}, "columns"),
        ({"user_antennas": 2, "pilots": [1, 1j]}, "user with an array"),
    ],
)
def test_settings_that_clash_are_named(options, names):
    with pytest.raises(ValueError, match=names):
        qchest.Station(2, 10, **options)
