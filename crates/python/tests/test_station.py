"""Several users, varying SNRs and front ends."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from qce.estimators import BussgangGmmEstimator
from qce.quantizers import uniform_midrise_quantizer

import qchest


def normal(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


@pytest.mark.filterwarnings("ignore:Initialization did not converge")
@pytest.mark.parametrize("bits", [1, 2, 3, np.inf])
@pytest.mark.parametrize("front_end", ["selection", "combining"])
def test_a_front_end_equals_the_authors_package(bits, front_end, channels, truth):
    theirs = BussgangGmmEstimator(n_components=4, zero_mean=True, random_state=0, max_iter=3).fit(channels[:1000])
    model = qchest.Model.from_covariances(theirs.weights_, theirs.covariances_)
    matrix = np.eye(16)[[0, 1, 4, 7, 9, 15]] if front_end == "selection" else normal(0, 6, 16)
    matrix = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
    root = normal(1, 6, 6)
    noise = root @ root.conj().T
    noise *= 0.6 / np.trace(noise).real
    station = qchest.Station(bits, observation_matrix=matrix, noise_covariance=noise)
    r = station.observe(truth[:200])
    step = np.diff(station.quantizer.labels)[0] if 1 < bits < np.inf else None
    expected = theirs.estimate_quantized(
        y=r,
        noise_covariance=noise,
        observation_matrix=matrix.astype(complex),
        n_bits=bits,
        quantizer=step and uniform_midrise_quantizer(step=step, n_bits=bits),
        snr_db=10,
    )
    assert qchest.nmse(expected, station.prepare(model, moments="variance", skip_below=0).estimate(r)) < -60


def test_noise_has_the_given_covariance_at_the_given_snr():
    noise = np.array([[3, 1j], [-1j, 1]])
    r = qchest.Station(np.inf, 10, power=20, noise_covariance=noise).observe(np.zeros((50_000, 2), complex))
    assert np.allclose(r.T @ r.conj() / len(r), noise, atol=0.05)


def test_users_are_mixed_by_their_pilots(truth):
    h, pilots, powers = truth.reshape(20, 20, 3, 16), normal(2, 5, 3), 6 * normal(3, 20, 20, 3).real
    r = qchest.Station(np.inf, 100, pilots=pilots, user_powers_db=powers).observe(h)
    assert np.allclose(r.reshape(20, 20, 5, 16), pilots @ (h * 10 ** (powers[..., None] / 20)), atol=1e-3)
    assert np.allclose(qchest.Station(2, 0, users=4).pilots, np.fft.fft(np.eye(4)))


def test_several_users(model, truth):
    h, snrs, powers = truth.reshape(-1, 4, 16), np.linspace(0, 20, 300), 4 * normal(4, 300, 4).real
    station = qchest.Station(2, snrs, model.power, users=4, user_powers_db=powers)
    r = station.observe(h)
    estimator = station.prepare([model] * 4, "ep")
    estimates, variances = estimator.estimate_with_variance(r.reshape(-1, 4, 16))
    scores = [qchest.nmse(h, station.baseline(name, model).estimate(r)) for name in ("bls", "scov")]
    scores += [qchest.nmse(h, station.prepare(model).estimate(r)), qchest.nmse(h, estimates)]
    assert np.all(np.diff(scores) < -0.5) and variances.shape == (300, 4)

    table = qchest.evaluate(h, model, users=4, row_snr_db=snrs, user_powers_db=powers, bits=2, method="ep")
    assert pd.DataFrame(table).nmse_db.iloc[-1] == pytest.approx(scores[-1], abs=1e-3)
    assert np.array_equal(estimator.estimate(r[7], snr_db=snrs[7], user_powers_db=powers[7]), estimates[7])
    lazy = pickle.loads(pickle.dumps(estimator)).estimate_with_variance(station.observe(da.from_array(h, (70, 2, 16))))
    assert np.array_equal(lazy[0].compute(), estimates) and np.array_equal(lazy[1].compute(), variances)
    with pytest.raises(ValueError, match="SNRs for 300 rows, but the array has 7"):
        estimator.estimate(r[:7])
    with pytest.raises(ValueError, match=r"shape \(1200, 16\), but must have \(\.\.\., 4, antennas\)"):
        station.observe(truth)


def test_an_unknown_snr_from_adc_codes(model, truth):
    receiver = model.receiver(3, 2)
    r = receiver.observe(truth)
    codes = np.round(r / np.diff(receiver.quantizer.labels)[0] - (0.5 + 0.5j))
    labels, station = qchest.Station(3, "auto", model.power).decode(codes)
    estimates, snrs = station.prepare(model).estimate_with_snr(labels)
    assert qchest.nmse(truth, estimates) < qchest.nmse(truth, model.prepare(receiver).estimate(r)) + 0.3
    assert snrs.shape == (1200,) and snrs.mean() == pytest.approx(2, abs=1)


def test_an_unknown_snr_of_several_users(model, truth):
    r = da.from_array(qchest.Station(3, 2, model.power, users=4).observe(truth.reshape(-1, 4, 16)), (150, 64))
    estimates, snrs = qchest.Station(3, "auto", model.power, users=4).prepare(model).estimate_with_snr(r)
    assert (estimates.shape, snrs.shape) == ((300, 4, 16), (300,)) and snrs.mean().compute() == pytest.approx(2, abs=1)
