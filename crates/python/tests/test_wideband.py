import pickle

import numpy as np
import pytest

import qchest

BAND = {"scenario": "uma-mixed", "array": 8, "subcarriers": 32, "spacing": 60e3}


@pytest.fixture(scope="module")
def wideband():
    return qchest.fit(qchest.generate(1000, **BAND), "wideband", spacing=60e3, epochs=2)


@pytest.fixture(scope="module")
def responses():
    return qchest.generate(120, seed=5, **BAND)


def gap_db(truth, estimates, variances):
    return 10 * np.log10(variances.mean() / np.mean(np.abs(estimates - truth) ** 2))


def test_observations_are_the_quantized_inverse_fft(responses):
    station = qchest.Station(bits=3, snr_db=90, subcarriers=32)
    sent = station.pilot_grid[0, :, :, None] * responses[:, None]
    inputs = np.fft.ifft(np.fft.ifftshift(sent, axes=2), axis=2, norm="ortho")
    assert np.mean(station.observe(responses) == station.quantizer(inputs)) > 0.999


def test_it_beats_the_baselines_and_knows_its_error(wideband, responses):
    station = qchest.Station(bits=2, snr_db=10, power=wideband.power, subcarriers=32)
    r = station.observe(responses)
    estimator = pickle.loads(pickle.dumps(station.prepare(wideband, "ep")))
    estimates, variances = estimator.estimate_with_variance(r)
    assert (r.shape, estimates.shape, variances.shape) == ((120, 1, 32, 8), (120, 32, 8), (120, 32))
    least_squares, linear = (qchest.nmse(responses, station.baseline(b, wideband).estimate(r)) for b in ("bls", "scov"))
    assert qchest.nmse(responses, estimates) + 2 < linear < least_squares - 3
    assert abs(gap_db(responses, estimates, variances)) < 1.5
    np.testing.assert_array_equal(estimator.estimate(r[7]), estimates[7])

    table = qchest.evaluate(responses, wideband, bits=2, snr_db=10, method="ep")
    assert min(row["nmse_db"] for row in table) == pytest.approx(qchest.nmse(responses, estimates), abs=0.5)


def test_units_and_path_loss_do_not_matter(wideband, responses):
    loss = 10 ** np.linspace(-1.5, 0.5, 120, dtype=np.float32)[:, None, None]
    scaled = qchest.fit(1e-5 * qchest.generate(1000, **BAND), "wideband", epochs=2)
    errors = []
    for model, truth in [(wideband, responses * loss), (scaled, 1e-5 * responses * loss)]:
        station = qchest.Station(bits="inf", snr_db=10, power=model.power, subcarriers=32)
        r = station.observe(truth)
        estimates, variances = station.prepare(model).estimate_with_variance(r)
        errors.append(qchest.nmse(truth, estimates))
        assert errors[-1] < qchest.nmse(truth, station.baseline("scov", model).estimate(r)) - 1
        assert abs(gap_db(truth, estimates, variances)) < 1.5
    assert errors[0] == pytest.approx(errors[1], abs=0.3)


def test_far_below_the_noise_it_does_no_harm(wideband, responses):
    station = qchest.Station(bits=1, snr_db=-35, power=wideband.power, subcarriers=32)
    estimates, variances = station.prepare(wideband).estimate_with_variance(station.observe(responses))
    assert qchest.nmse(responses, estimates) < 0.5
    assert abs(gap_db(responses, estimates, variances)) < 1.5


def test_what_does_not_fit_is_refused(wideband, responses):
    station = qchest.Station(bits=3, snr_db=10, subcarriers=32)
    other = qchest.Station(bits=3, snr_db=10, pilot_grid=1j ** np.random.default_rng(0).integers(4, size=32))
    with pytest.raises(ValueError, match="pilot grid is this slot's"):
        station.prepare(wideband).estimate(other.observe(responses))
    with pytest.raises(ValueError, match="trained on 32"):
        qchest.Station(bits=3, snr_db=10, subcarriers=48).prepare(wideband)
    with pytest.raises(ValueError, match="pilot grid"):
        wideband.prepare(qchest.Receiver(2, 10))
    with pytest.raises(ValueError, match="subcarriers"):
        qchest.fit(responses[:, 0], "wideband", array=8)
    with pytest.raises(ValueError, match="all zero"):
        qchest.Station(bits=3, snr_db=10, pilot_grid=np.zeros((1, 1, 32), complex))


@pytest.mark.parametrize("amplitude", [0.2, 1, 3])
@pytest.mark.parametrize("method", ["bussgang", "ep"])
def test_variances_hold_far_from_the_amplitude_of_the_adcs(amplitude, method, wideband, responses):
    truth = amplitude * responses / np.sqrt(np.mean(np.abs(responses) ** 2, axis=(1, 2), keepdims=True))
    station = qchest.Station(bits=2, snr_db=30, power=1, subcarriers=32)
    found = station.prepare(wideband, method, check=False).estimate_with_variance(station.observe(truth))
    assert abs(gap_db(truth, *found)) < 3


@pytest.mark.parametrize("samples", [-9, -1, 11])
def test_timing_costs_a_site_next_to_nothing(samples, wideband, responses):
    station = qchest.Station(bits="inf", snr_db=20, subcarriers=32)
    late = responses * np.exp(-2j * np.pi * samples * np.arange(32) / 32)[:, None]
    estimator = station.prepare(wideband)
    estimates, variances = estimator.estimate_with_variance(station.observe(late))
    usual = qchest.nmse(responses, estimator.estimate(station.observe(responses)))
    assert qchest.nmse(late, estimates) < usual + 0.5 and abs(gap_db(late, estimates, variances)) < 2


def test_every_call_is_checked(wideband, responses):
    pilots = 1j ** np.random.default_rng(0).integers(4, size=(2, 32))
    own, other = (qchest.Station(bits=2, snr_db=10, pilot_grid=grid) for grid in pilots)
    estimator = own.prepare(wideband, "ep")
    estimator.estimate(own.observe(responses))
    with pytest.warns(qchest.QchestWarning, match="pilot grid"):
        found = estimator.estimate_with_variance(other.observe(responses))
    assert gap_db(responses, *found) > -2


def test_a_frequency_offset_keeps_the_first_pilot_symbol(wideband, responses):
    pilots = 1j ** np.random.default_rng(0).integers(4, size=(14, 32)) * np.isin(range(14), [2, 11])[:, None]
    station = qchest.Station(bits="inf", snr_db=20, pilot_grid=pilots)
    r, estimator = station.observe(responses), station.prepare(wideband)
    with pytest.warns(qchest.QchestWarning, match="first pilot symbol"):
        found = estimator.estimate(r * np.exp(0.08j * (np.arange(14) - 2))[:, None, None])
    assert qchest.nmse(responses, found) < qchest.nmse(responses, estimator.estimate(r)) + 0.5


def test_another_unit_is_named_and_decoded(wideband, responses):
    station = qchest.Station(bits="inf", snr_db=20, power=np.mean(np.abs(responses) ** 2), subcarriers=32)
    r = station.observe(responses)
    with pytest.warns(qchest.QchestWarning, match=r"power is -18\.\d dB"):
        station.prepare(wideband).estimate(r / 8)
    assert qchest.nmse(r, station.decode(r * 300)[0]) < -50
    weak = station.observe(responses / 8)
    np.testing.assert_array_equal(station.decode(weak)[0], weak)


def test_least_squares_undoes_cover_codes_and_scores_leave_out_guards(wideband, responses):
    f, flat = np.arange(32), np.broadcast_to(responses[:, :1], responses.shape).reshape(60, 2, 32, 8)
    pilots = np.exp(0.3j * f**2) * (f % 2 == 0) * np.array([[1], [-1]]) ** (f // 2)
    station = qchest.Station(bits="inf", snr_db=60, pilot_grid=pilots[:, None])
    assert qchest.nmse(flat, station.baseline("bls", wideband).estimate(station.observe(flat))) < -55

    guarded = {"bits": "inf", "snr_db": 20, "pilot_grid": np.exp(0.3j * f**2) * (abs(f - 15.5) < 10)}
    station = qchest.Station(power=wideband.power, **guarded)
    used = qchest.nmse(responses[:, 6:26], station.prepare(wideband).estimate(station.observe(responses))[:, 6:26])
    assert min(row["nmse_db"] for row in qchest.evaluate(responses, wideband, **guarded)) == pytest.approx(
        used, abs=0.5
    )


def test_subcarriers_in_another_order_draw_a_warning(wideband, responses):
    station = qchest.Station(bits="inf", snr_db=20, subcarriers=32)
    with pytest.warns(qchest.QchestWarning, match="half a symbol"):
        station.prepare(wideband).estimate(station.observe(responses) * (-1) ** np.arange(32)[:, None])
