"""ADCs that differ from antenna to antenna, and gain control behind a matrix."""

import pickle

import numpy as np
import pytest
from narrowband import ANTENNAS, error_db, white

import qchest

MIXED = [np.inf, 1, 1, 1, 1, 1, 1, 1] * 4


@pytest.mark.parametrize(
    ("options", "snr_db", "gain"),
    [({"bits": MIXED}, 10, 3), ({"bits": MIXED}, 20, 9), ({"bits": 1, "offsets": 0.6 * white(0, ANTENNAS)}, 20, 1.5)],
)
def test_fine_antennas_and_dither_gain_on_one_bit(cell, options, snr_db, gain):
    h = qchest.generate(3000, array=ANTENNAS, seed=2)

    def error(receiver):
        return error_db(h, *cell.prepare(receiver, "ep").estimate_with_variance(receiver.observe(h)))

    receiver = qchest.Receiver(snr_db=snr_db, power=cell.power, **options)
    assert pickle.loads(pickle.dumps(receiver)) == receiver != qchest.Receiver(1, snr_db, cell.power)
    assert error(receiver) < error(qchest.Receiver(1, snr_db, cell.power)) - gain


def test_each_antenna_puts_out_its_own_quantizers_labels(truth):
    offsets = 1e-3 * white(1, 16)
    receiver = qchest.Receiver([1, 2, 3, np.inf] * 4, 10, 1e-6, pilots=2, offsets=offsets)
    inputs = qchest.Receiver(np.inf, 10, 1e-6, pilots=2).observe(1e-3 * truth).reshape(-1, 2, 16) + offsets
    expected = np.stack([own(inputs[..., n]) for n, own in enumerate(receiver.quantizers)], -1)
    assert np.mean(abs(receiver.observe(1e-3 * truth).reshape(-1, 2, 16) - expected) > 1e-8) < 1e-3


@pytest.mark.parametrize("seed", range(8))
def test_any_adcs_beat_the_linear_estimator_with_true_variances(model, truth, seed):
    rng = np.random.default_rng(seed)
    users = int(rng.choice([1, 2, 4]))
    bits, offsets = rng.choice([1, 1, 2, 3, 8, np.inf], 16), rng.choice([0, 0.5, 1.5]) * white(seed, 16)
    station = qchest.Station(bits, rng.uniform(-10, 30), model.power, users=users, offsets=offsets)
    h = truth.reshape(-1, users, 16)
    r = station.observe(h)
    estimators = station.baseline("scov", model), station.prepare(model), station.prepare(model, "ep")
    linear, first, whole = (error_db(h, *own.estimate_with_variance(r)) for own in estimators)
    assert whole < first + 0.2 and first < linear + 0.1


def test_adcs_that_do_not_fit_are_refused(model, truth, observations):
    receiver = qchest.Receiver([1, 2] * 8, 10, model.power)
    for call, cause in [
        (lambda: model.prepare(receiver).estimate(observations), "antenna 0"),
        (lambda: qchest.Receiver([1, 2], 10).observe(truth), "one entry for each ADC"),
        (lambda: qchest.Receiver([1, 2], 10, offsets=np.ones(3)), "number of offsets"),
        (lambda: qchest.Receiver(1, 10, offsets=[np.nan, 0]), "NaN"),
        (lambda: qchest.fit_observations(receiver.observe(truth), receiver), "all alike"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_gain_control_behind_designed_beams_goes_by_the_model():
    sines = np.sin(np.radians(np.random.default_rng(0).uniform(-12, 12, (3000, 3, 1))))
    h = np.sum(white(0, 3000, 3, 1) * np.exp(1j * np.pi * sines * np.arange(ANTENNAS)), 1) / np.sqrt(3)
    model, test = qchest.fit(h[:2500], components=4), h[2500:]
    beams = np.linalg.eigh(h.T @ h.conj())[1][:, -8:].conj().T

    def error(power, **options):
        station = qchest.Station(4, 20, power, observation_matrix=beams, **options)
        return qchest.nmse(test, station.prepare(model).estimate(station.observe(test)))

    matched = error(model.power, quantizer=qchest.Quantizer.design(4, np.mean(abs(h @ beams.T) ** 2) + 0.01))
    assert error(model.power) == pytest.approx(matched, abs=0.2)
    row = qchest.evaluate(test, model, observation_matrix=beams, estimators="bls", bits=4, snr_db=20)[1]
    assert row["nmse_db"] == pytest.approx(matched, abs=0.2)
    with pytest.warns(qchest.QchestWarning, match="gain control"):
        assert error(float(model.power)) > matched + 2
    assert type(pickle.loads(pickle.dumps(model.power))) is float
