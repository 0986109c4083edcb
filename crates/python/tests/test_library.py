"""The library's parts from Python, against NumPy where there is a closed form."""

import math
import subprocess
import sys
import sysconfig

import numpy as np
import pandas as pd
import pytest

import qchest


def command(*arguments):
    program = f"{sysconfig.get_path('scripts')}/qchest"
    return subprocess.run([program, *map(str, arguments)], capture_output=True, text=True, timeout=120)


def test_the_command_gives_the_same(tmp_path, channels, model, observations):
    h, r, m, out = (tmp_path / name for name in ("h.npy", "r.mat", "m.qch", "out.npy"))
    np.save(h, channels)
    qchest.write(r, observations, "r")
    assert command("train", "--channels", h, "--components", 8, "--out", m).returncode == 0
    assert np.array_equal(qchest.load(m).covariances, model.covariances)
    model.save(m)
    command("estimate", "--model", m, "--observations", r, "--bits", 2, "--snr", 10, "--method", "ep", "--out", out)
    assert np.array_equal(np.load(out), model.prepare(model.receiver(2, 10), "ep").estimate(observations))
    assert (command("train", "--nonsense").returncode, command("inspect", tmp_path / "missing").returncode) == (2, 1)


def test_importing_needs_no_extra():
    code = "import qchest, sys; print({'dask', 'sklearn', 'pandas', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_released_model_files_open(root):
    files = list((root / "crates").glob("*/tests/fixtures/**/*.qch"))
    assert len(files) > 5
    for file in files:
        assert qchest.load(file).parameters > 0


@pytest.mark.parametrize("kind", ["gmm", "gmm-toeplitz", "gmm-circulant", "mfa", "gaussian", "vae", "spectral", "dnn"])
@pytest.mark.filterwarnings("ignore:.*behind")
def test_every_kind_learns(kind, channels, truth, receiver, observations, tmp_path):
    is_network = kind in ("vae", "spectral", "dnn")
    options = {"bits": 2, "epochs": 12} if is_network else {"components": 8}
    qchest.fit(channels, kind, **options).save(tmp_path / "m.qch")
    models = [qchest.load(tmp_path / "m.qch")]
    if kind not in ("spectral", "dnn"):
        models.append(qchest.fit_observations(receiver.observe(channels), receiver, kind, **options))
    for model in models:
        assert model.kind == kind and kind in repr(model) and "trained on" in str(model)
        assert qchest.nmse(truth, model.prepare(receiver).estimate(observations)) < -6.5


def test_a_given_mixture_follows_the_formulas(model, truth):
    weights, covariances = np.array([0.2, 0.3, 0.5]), 7 * model.covariances[:3] + 0.1 * np.eye(16)
    given = qchest.Model.from_covariances(10 * weights, covariances)
    assert np.allclose(given.weights, weights) and np.allclose(given.covariances, covariances)

    def posterior(x, noise):
        total = covariances + noise * np.eye(16)
        solved = np.linalg.solve(total, x.T[None])
        logs = np.log(weights) - np.linalg.slogdet(np.pi * total)[1] - np.einsum("tn,knt->tk", x.conj(), solved).real
        likelihoods = np.logaddexp.reduce(logs, axis=1)
        shares = np.exp(logs - likelihoods[:, None])
        return likelihoods, shares, np.einsum("tk,knt->tn", shares, covariances @ solved)

    h, components = given.sample(3000, seed=1)
    assert np.allclose(np.bincount(components) / 3000, weights, atol=0.03)
    likelihoods, shares, _ = posterior(h, 0)
    assert np.allclose(given.log_likelihoods(h), likelihoods, atol=0.02)
    assert np.allclose(given.responsibilities(h), shares, atol=0.01)
    receiver = qchest.Receiver(math.inf, 5, given.power)
    r = receiver.observe(h)
    estimates, variances = given.prepare(receiver).estimate_with_variance(r)
    assert np.allclose(estimates, posterior(r, receiver.noise_variance)[2], atol=0.01)
    assert variances.mean() == pytest.approx(np.mean(abs(h - estimates) ** 2), rel=0.05)


def test_quantizers():
    assert np.array_equal(qchest.Quantizer.design(2, step=1)([0.2 - 7j, -1.2]), [0.5 - 1.5j, -1.5 + 0.5j])
    assert np.array_equal(qchest.Quantizer.design(2, kind="mid-tread", step=1).labels, [-2, -1, 0, 1])
    # Max (1960), for a real input of variance one.
    assert np.allclose(qchest.Quantizer.design(2, 2.0, kind="lloyd-max").labels[2:], [0.4528, 1.510], atol=1e-3)
    own = qchest.Quantizer([-1, 0.5], [-2, 0, 1])
    receiver = qchest.Receiver(snr_db=100, quantizer=own, pilots=[1, -1])
    assert np.array_equal(receiver.observe([0.7 - 1.5j]), [1 - 2j, 1j])
    assert receiver.quantizer == own and receiver.bits == 2


def test_covariance_recovery(model):
    covariance = model.covariances[0] + np.eye(16)
    y, _ = qchest.Model.from_covariances([1], [covariance]).sample(40_000)
    quantizer = qchest.Quantizer.design(2, covariance[0, 0].real)
    for inversion in ("exact", "arcsine"):
        found = qchest.recover_covariance(quantizer(y), quantizer, inversion=inversion)
        assert qchest.nmse(covariance, found) < -28


def test_adc_codes_are_decoded(receiver, observations, caplog):
    step = np.diff(receiver.quantizer.labels)[0]
    codes = np.round(observations / step - (0.5 + 0.5j))
    labels, found = receiver.decode(codes)
    assert np.allclose(labels, observations) and found == receiver
    assert "codes" in caplog.text


def test_power_is_inferred_from_observations_at_several_snrs(channels, truth):
    made = [qchest.Receiver(2, snr, power=9) for snr in (5, 15)]
    sets = [receiver.observe(3 * half) for receiver, half in zip(made, np.split(channels, 2), strict=True)]
    model = qchest.fit_observations(sets, [qchest.Receiver(2, 5), qchest.Receiver(2, 15)], components=8)
    assert model.power == pytest.approx(9, rel=1e-3)
    assert qchest.nmse(3 * truth, model.prepare(made[1]).estimate(made[1].observe(3 * truth))) < -10


def test_evaluation_is_a_table_for_pandas(model, truth, receiver):
    table = qchest.evaluate(truth, model, bits=[2, math.inf], snr_db=10, method=["bussgang", "ep"], seed=3)
    frame = pd.DataFrame(table).set_index(["estimator", "method", "bits"])
    assert "Buss-Scov" in str(table)
    r = receiver.observe(truth, seed=3)
    for name, estimator in [
        ("gmm", model.prepare(receiver)),
        *((b, model.baseline(b, receiver)) for b in ("bls", "scov")),
    ]:
        assert frame.nmse_db[name, "bussgang", 2] == pytest.approx(qchest.nmse(truth, estimator.estimate(r)), abs=1e-3)
    assert frame.nmse_db["gmm", "ep", math.inf] < frame.nmse_db["gmm", "ep", 2] < frame.nmse_db["gmm", "bussgang", 2]

    drawn = qchest.evaluate(qchest.Generator(array=16), bits=2, snr_db=10, components=8, samples=(3000, 500))
    ranked = sorted(drawn, key=lambda record: record["nmse_db"])
    assert [record["estimator"] for record in ranked] == ["genie", "gmm", "scov", "bls"]


def test_files_are_read(tmp_path, truth):
    np.savez(tmp_path / "h.npz", H=np.stack([truth.real.T, truth.imag.T]), other=truth[:3])
    assert np.array_equal(qchest.read(tmp_path / "h.npz", "H", parts_axis=0, array=16), truth)
    (tmp_path / "days").mkdir()
    qchest.write(tmp_path / "days/day2.csv", truth[:100])
    qchest.write(tmp_path / "days/day10.mat", truth[100:])
    assert np.array_equal(qchest.read(tmp_path / "days"), truth)


def test_advice_arrives_as_warnings_at_the_callers_line(channels, model, truth):
    blocked = np.concatenate([channels, np.zeros((5, 16))])
    with pytest.warns(qchest.QchestWarning, match="5 of 6005 samples are all zero") as caught:
        assert np.array_equal(qchest.fit(blocked, components=8).covariances, model.covariances)
    assert caught[0].filename == __file__
    with pytest.warns(qchest.QchestWarning, match="not converged"):
        assert not qchest.fit(channels, components=8, max_iterations=1).report.converged
    with pytest.warns(qchest.QchestWarning, match="ignores epochs"):
        qchest.fit(truth, components=2, epochs=3)
    sent, assumed = (qchest.Receiver(3, 10, pilots=pilots) for pilots in ([1, 1], [1, -1]))
    with pytest.warns(qchest.QchestWarning, match="check the pilots"):
        model.prepare(assumed).estimate(sent.observe(truth))
    with pytest.raises(ValueError, match="units"):
        model.prepare(model.receiver(math.inf, 10)).estimate(1000 * truth)


def test_a_lower_error_gives_a_rate_in_line(channels, truth):
    network = qchest.fit(channels, "spectral", bits=2, epochs=2)
    table = qchest.evaluate(truth, network, estimators="bls", snr_db=5, method=["bussgang", "ep"])
    plain, *better = table
    assert len(better) == 2
    assert all(row["nmse_db"] < plain["nmse_db"] - 2 and row["rate"] > plain["rate"] - 0.1 for row in better), table
