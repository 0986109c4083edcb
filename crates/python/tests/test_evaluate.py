"""Scores that a paper can rest on, and the slips that draw a warning."""

import numpy as np
import pytest
from narrowband import white

import qchest

POINT = {"estimators": "bls", "bits": 2, "snr_db": 10}


@pytest.mark.parametrize(("bits", "snr_db"), [(1, 20), (2, 10), (1, 0), (np.inf, 5), ([1, 1, 2, np.inf] * 4, 15)])
@pytest.mark.parametrize("users", [1, 2, 4])
def test_rates_are_those_of_data_sent_through_the_adcs(model, truth, users, bits, snr_db):
    h = truth[: 150 * users].reshape(150, users, 16)
    station = qchest.Station(bits, snr_db, model.power, users=users)
    row = qchest.evaluate(h, model, users=users, estimators="bls", bits=bits, snr_db=snr_db)[1]
    estimates, x = station.prepare(model).estimate(station.observe(h)), white(0, 150, 4000, users)
    r = station.observe(h, data=x)[:, users:]
    if station.quantizers:
        y = np.sqrt(users * model.power + 10 ** (-snr_db / 10)) * white(1, 100_000)
        r = r / [np.vdot(y, own(y)).real / np.vdot(y, y).real for own in station.quantizers]

    def measured(combiners):
        z = r @ combiners
        fit = abs(np.mean(z * x.conj(), 1)) ** 2 / (np.mean(abs(z) ** 2, 1) * np.mean(abs(x) ** 2, 1))
        return -np.log2(1 - fit)

    forced = measured(np.linalg.pinv(estimates))
    np.testing.assert_allclose(row["user_zero_forcing_rate"], forced.mean(0), rtol=0.02)
    assert row["zero_forcing_rate"] == pytest.approx(forced.sum(1).mean(), rel=0.01)
    assert row["zero_forcing_rate_margin"] == pytest.approx(1.96 * forced.sum(1).std() / np.sqrt(150), rel=0.1)
    assert row["perfect_zero_forcing_rate"] == pytest.approx(measured(np.linalg.pinv(h)).sum(1).mean(), rel=0.01)
    if users > 1:
        assert row["rate"] == pytest.approx(measured(estimates.conj().swapaxes(1, 2)).sum(1).mean(), rel=0.01)


def test_one_user_is_one_user_however_it_is_given(model, truth):
    options = {"estimators": ["bls", "scov"], "bits": [1, 3], "snr_db": 20, "method": ["bussgang", "ep"]}
    for plain, one in zip(*(qchest.evaluate(truth, model, users=users, **options) for users in (None, 1)), strict=True):
        for key in ("nmse_db", "rate", "rate_margin", "zero_forcing_rate", "perfect_rate"):
            assert one[key] == pytest.approx(plain[key], abs=0.01)
        assert 0 < plain["rate_margin"] < 1


@pytest.mark.parametrize(
    "options", [{}, {"users": 2}, {"users": 2, "snapshots": 3}, {"row_snr_db": np.arange(1200) % 9, "snr_db": ()}]
)
def test_own_estimators_see_the_same_channels_and_noise(model, truth, options):
    def mine(observations, receiver):
        assert isinstance(receiver, qchest.Station if options else qchest.Receiver)
        return model.prepare(receiver, check=False).estimate(observations)

    prepared = model.prepare(model.receiver(3, 0))
    given = {"model": model, "mine": mine, "prepared": prepared}
    _, ours, *theirs = qchest.evaluate(truth, given, **POINT | options)
    assert [row["estimator"] for row in theirs] == ["mine", "prepared"]
    for row in theirs:
        assert (row["nmse_db"], row["rate"]) == pytest.approx((ours["nmse_db"], ours["rate"]), abs=1e-3)


def test_a_prepared_estimator_brings_its_receiver_and_a_function_its_errors(model, truth):
    station = qchest.Station(3, 5, model.power, users=2, pilots=3)
    estimator, h = station.prepare(model, "ep"), truth.reshape(-1, 2, 16)
    row = qchest.evaluate(h, estimator)[-1]
    assert (row["bits"], row["snr_db"]) == (3, 5)
    assert row["nmse_db"] == pytest.approx(qchest.nmse(h, estimator.estimate(station.observe(h))), abs=1e-3)
    with pytest.raises(ZeroDivisionError):
        qchest.evaluate(truth, {"mine": lambda r, receiver: 1 / 0}, **POINT)
    with pytest.raises(ValueError, match="'mine' have the shape"):
        qchest.evaluate(truth, {"mine": lambda r, receiver: r.T}, **POINT)


def test_each_user_has_a_score_and_a_genie(model):
    cell = qchest.Generator(array=16)
    options = {"users": 2, "pilots": 1, "user_powers_db": [0, -10], "samples": (2000, 1000)}
    genie, ours = qchest.evaluate(cell, model, estimators="genie", bits=2, snr_db=10, method="ep", **options)
    own, neighbour = ours["user_nmse_db"]
    assert own < ours["nmse_db"] - 3 < neighbour - 3 and genie["user_nmse_db"][1] < neighbour - 1
    h, covariances = cell.generate(500, 4), cell.covariances(500, 4)
    whitened = np.linalg.solve(covariances + 1e-3 * np.eye(16), np.dstack([h, covariances]))
    expected = np.trace(whitened[..., 1:], axis1=1, axis2=2).real.mean()
    assert np.sum(h.conj() * whitened[..., 0], 1).real.mean() == pytest.approx(expected, rel=0.1)


def test_a_generator_follows_the_stations_snapshots_and_arrays(model):
    options = {"estimators": ["genie", "built-in"], "bits": 2, "snr_db": 10, "samples": (2000, 200)}
    genie, _, ours = qchest.evaluate(qchest.Generator(array=16), model, snapshots=4, ahead=1, **options)
    assert genie["nmse_db"] < ours["prediction_nmse_db"] and ours["nmse_db"] < ours["prediction_nmse_db"] < -5
    assert all(row["nmse_db"] < -8 for row in qchest.evaluate(qchest.Generator(array=16, user_antennas=4), **options))


def test_responsibilities_of_observations_find_the_beam(model, truth):
    receiver = qchest.Receiver(1, 0, model.power, pilots=2)
    best = model.responsibilities(truth).argmax(1)
    assert np.mean(model.responsibilities(receiver.observe(truth), receiver).argmax(1) == best) > 0.75
    with pytest.raises(ValueError, match="levels"):
        model.responsibilities(np.tile(truth, 2), receiver)


def test_slips_draw_a_warning(model, channels, truth, observations):
    for call, cause in [
        (lambda: qchest.evaluate(truth, model, pilots=[1, 2, 4], **POINT), "evaluate each alone"),
        (lambda: qchest.fit(observations, components=2), "fit_observations"),
        (lambda: model.responsibilities(observations), "their receiver"),
        (lambda: model.log_likelihoods(observations), "labels"),
        (lambda: qchest.fit(channels + np.exp(1j * np.arange(16)), components=2), "their mean"),
    ]:
        with pytest.warns(qchest.QchestWarning, match=cause):
            call()


@pytest.mark.filterwarnings("ignore::qchest.QchestWarning")
def test_a_model_of_path_loss_serves_users_of_one_power(channels, truth):
    def spread(h):
        gains = 10 ** np.random.default_rng(len(h)).normal(0, 0.4, (len(h), 1))
        return h * gains / np.sqrt(np.mean(gains**2))

    model = qchest.fit(spread(channels), components=8)
    for h in (truth, spread(channels[::-1][:5000])):
        table = qchest.evaluate(h, model, estimators="scov", bits=[1, 2], snr_db=[0, 10], method=["bussgang", "ep"])
        for scov, _, linear, refined in zip(*[iter(table)] * 4, strict=True):
            assert max(linear["nmse_db"], refined["nmse_db"]) < scov["nmse_db"]


@pytest.mark.filterwarnings("ignore::qchest.QchestWarning")
@pytest.mark.parametrize(("bits", "users", "method"), [(2, 2, "ep"), (2, 2, "bussgang"), ([1, 2, 4, 1] * 4, 1, "ep")])
def test_the_loop_doubts_users_who_overload_the_adcs_under_path_loss(channels, bits, users, method):
    h = channels * 10 ** np.random.default_rng(0).normal(0, 0.3, (len(channels), 1))
    model, h = qchest.fit(h[4000:], components=8), h[:4000].reshape(-1, users, 16)
    station = qchest.Station(bits, 20, model.power, users=users)
    found, variances = station.prepare(model, method).estimate_with_variance(station.observe(h))
    errors, is_strong = np.mean(abs(found - h) ** 2, -1), np.mean(abs(h) ** 2, -1) > 8 * model.power
    assert is_strong.sum() > 20 and variances[is_strong].mean() > errors[is_strong].mean() / 5
    assert 0.5 < variances.mean() / errors.mean() < 2
