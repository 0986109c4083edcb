"""On a local cluster of worker processes."""

import os
import pathlib
import signal
import sys

import cloudpickle
import dask
import dask.array as da
import h5py
import numpy as np
import pytest
from distributed import Client, LocalCluster

import qchest

WORKER_MEMORY = 400_000_000

# The workers cannot import this file.
cloudpickle.register_pickle_by_value(sys.modules[__name__])


@pytest.fixture(scope="module", autouse=True)
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": WORKER_MEMORY, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def score(truth, receiver, observations):
    return lambda model: qchest.nmse(truth, model.prepare(receiver).estimate(observations))


@pytest.mark.parametrize("kind", ["gmm", "gmm-toeplitz", "gmm-circulant", "mfa", "gaussian"])
def test_any_chunks_give_the_fit_in_memory(kind, channels, score):
    expected = score(qchest.fit(channels, kind, 8))
    for array in [
        da.from_array(channels, ((1, 0, 2999, 7, 2993), (5, 11))),
        da.from_array(channels.astype(complex).reshape(60, 100, 16), (7, 50, 16)),
    ]:
        assert score(qchest.fit(array, kind, 8)) == pytest.approx(expected, abs=0.05)


def test_sorted_and_filtered_rows(channels, score):
    ordered = channels[np.argsort(abs(np.fft.fft(channels)).argmax(axis=1))]
    keep = np.arange(len(ordered)) % 7 > 0
    array = da.from_array(ordered, (500, 16))[da.from_array(keep, 500)]
    expected = score(qchest.fit(ordered[keep], components=8))
    assert score(qchest.fit(array, components=8)) == pytest.approx(expected, abs=0.05)


def test_zarr_hdf5_and_npy_files(channels, model, score, tmp_path):
    array = da.from_array(channels, (1000, 16))
    array.to_zarr(tmp_path / "h.zarr")
    da.to_npy_stack(tmp_path / "stack", array)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["h"] = channels
    with h5py.File(tmp_path / "h.h5") as file:
        for stored in [
            da.from_zarr(tmp_path / "h.zarr"),
            da.from_npy_stack(tmp_path / "stack"),
            da.from_array(file["h"], (1000, 16)),
            qchest.read(tmp_path / "h.h5", chunks=700),
            qchest.read(tmp_path / "stack", chunks=700),
        ]:
            assert score(qchest.fit(stored, components=8)) == pytest.approx(score(model), abs=0.05)


def test_observations_and_adc_codes(channels, receiver, score):
    r = receiver.observe(da.from_array(channels, (900, 16)))
    assert np.array_equal(r.compute(), receiver.observe(channels))
    codes = da.round(r / np.diff(receiver.quantizer.labels)[0] - (0.5 + 0.5j))
    expected = score(qchest.fit_observations(r.compute(), receiver, components=8))
    for stored in (r, codes):
        assert score(qchest.fit_observations(stored, receiver, components=8)) == pytest.approx(expected, abs=0.05)


@pytest.mark.filterwarnings("ignore:.*behind")
def test_networks_and_evaluations_fetch_their_rows(channels, model, score):
    array = da.from_array(channels, (2500, 16))
    assert score(qchest.fit(array, "vae", bits=2, epochs=1)) == score(qchest.fit(channels, "vae", bits=2, epochs=1))
    assert qchest.evaluate(array, model, bits=2, snr_db=0) == qchest.evaluate(channels, model, bits=2, snr_db=0)


def test_estimates_are_lazy(estimator, observations):
    def unreadable(block):
        raise OSError("it was read")

    shaped = observations.reshape(12, 100, 16)
    array = da.from_array(shaped, (5, 30, 8))
    lazy = estimator.estimate(array.map_blocks(unreadable, meta=shaped[:0]))
    assert (lazy.shape, lazy.dtype) == (shaped.shape, np.complex64)
    with pytest.raises(OSError, match="it was read"):
        lazy.compute()
    found = dask.compute(estimator.estimate(array), *estimator.estimate_with_variance(array))
    estimates, variances = estimator.estimate_with_variance(shaped)
    assert all(map(np.array_equal, found, (estimates, estimates, variances)))


def test_a_bad_row_is_named(channels):
    spoilt = channels.copy()
    spoilt[4321, 5] = np.nan
    with pytest.raises(ValueError, match="sample 4321 holds NaN"):
        qchest.fit(da.from_array(spoilt, (1000, 16)), components=8)


def die_once_armed(block, trigger):
    try:
        pathlib.Path(trigger).unlink()
    except FileNotFoundError:
        return block
    os.kill(os.getpid(), signal.SIGKILL)


def test_killing_a_worker_changes_nothing(client, tmp_path):
    trigger = tmp_path / "trigger"
    plain = qchest.generate(6000, array=16, chunks=300)
    array = plain.map_blocks(die_once_armed, str(trigger), meta=np.empty((0, 0), np.complex64))
    before = set(client.run(os.getpid).values())
    survivor = qchest.fit(array, components=8, progress=lambda done, *_: done == 1 and trigger.touch())
    client.wait_for_workers(2, timeout=60)
    assert set(client.run(os.getpid).values()) != before
    assert np.array_equal(survivor.covariances, qchest.fit(plain, components=8).covariances)


def test_an_interrupted_fit_resumes(channels, tmp_path):
    def interrupt(done, *_):
        if done == 2:
            raise KeyboardInterrupt

    array, path, seen = da.from_array(channels, (1000, 16)), tmp_path / "fit.checkpoint", []
    with pytest.raises(KeyboardInterrupt):
        qchest.fit(array, components=8, checkpoint=path, progress=interrupt)
    for data, components in [(array, 9), (2 * array, 8)]:
        with pytest.raises(ValueError, match="other data, other settings"):
            qchest.fit(data, components=components, checkpoint=path)
    (tmp_path / "cut").write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="damaged"):
        qchest.fit(array, components=8, checkpoint=tmp_path / "cut")
    resumed = qchest.fit(array, components=8, checkpoint=path, progress=lambda done, *_: seen.append(done))
    assert seen[0] == 2 and not path.exists()
    assert np.array_equal(resumed.covariances, qchest.fit(array, components=8).covariances)


def test_each_chunk_of_several_files_is_loaded_by_the_task_that_uses_it(tmp_path, channels, receiver):
    paths = [tmp_path / f"{index}.npy" for index in range(3)]
    for path, part in zip(paths, np.split(channels[:1000], [450, 500]), strict=True):
        np.save(path, part)
    array = qchest.read(paths, chunks=200)
    assert array.chunks[0] == (200, 200, 50, 50, 200, 200, 100)
    np.testing.assert_array_equal(array.compute(), channels[:1000])
    tasks = receiver.observe(array).to_delayed().ravel()[0].dask
    assert sum(isinstance(key, tuple) for key in tasks) == array.npartitions


def test_more_data_than_the_workers_can_hold(client, tmp_path, score):
    np.save(tmp_path / "h.npy", qchest.generate(100_000, array=16))
    array = qchest.read([tmp_path / "h.npy"] * 190, chunks=100_000)
    assert array.nbytes > 3 * 2 * WORKER_MEMORY
    before = set(client.run(os.getpid).values())
    with pytest.warns(qchest.QchestWarning, match="not converged"):
        model = qchest.fit(array, "gmm-circulant", 8, max_iterations=1)
    assert score(model) < -8.5 and model.describe()["trained on"] == "19000000 channels"
    assert set(client.run(os.getpid).values()) == before
    moved = client.run(lambda dask_worker: [transfer["total"] for transfer in dask_worker.transfer_incoming_log])
    assert max(max(sizes, default=0) for sizes in moved.values()) < array.blocks[0].nbytes / 2


def test_a_checkpoint_knows_every_row(channels, tmp_path):
    def stop(done, *_):
        if done == 2:
            raise KeyboardInterrupt

    path, other = tmp_path / "checkpoint", channels.copy()
    other[[3000, 3001]] = channels[[3001, 3000]]
    with pytest.raises(KeyboardInterrupt):
        qchest.fit(channels, components=4, checkpoint=path, progress=stop)
    with pytest.raises(ValueError, match="other data"):
        qchest.fit(da.from_array(other, 1000), components=4, checkpoint=path)
    qchest.fit(da.from_array(channels, 700), components=4, checkpoint=path)
    assert not path.exists()


def test_an_error_counts_rows_in_the_whole_set(estimator, receiver, observations):
    bad = observations.copy()
    bad[457, 1] = np.nan
    for job in (estimator.estimate, receiver.observe):
        with pytest.raises(ValueError, match=" 457"):
            job(da.from_array(bad, (100, 16))).compute()
    with pytest.raises(ValueError, match=" 457"):
        qchest.fit(da.from_array(bad.reshape(-1, 8, 2), (100, 8, 2)), "wideband")


def comb(subcarriers):
    pilots = np.zeros((1, 14, subcarriers), np.complex64)
    pilots[0, [2, 11], ::2] = 1j ** np.random.default_rng(0).integers(4, size=(2, subcarriers // 2))
    return pilots, ~pilots.any(-1, keepdims=True) & np.ones(subcarriers, bool)


def test_lazy_slots_give_what_those_in_memory_do():
    rng, (pilots, data) = np.random.default_rng(1), comb(48)
    pilots = pilots * 1j ** rng.integers(4, size=(3, 2, 1, 14, 48))
    y = (pilots + data * (1 + 1j) / 2**0.5)[:, :, 0, ..., None] + 0.1 * rng.normal(size=(3, 2, 14, 48, 2, 2)) @ [1, 1j]
    told = {
        "data": data,
        "modulation": np.array(["qpsk", "qpsk", "qam16"])[:, None, None],
        "priors": rng.normal(size=(3, 2, 1, 14, 48, 4)),
        "doppler": [[0], [0.01]],
        "noise_variance": 0.02,
        "check": False,
    }
    wanted = qchest.receive(y, pilots, **told)
    lazy = qchest.receive(da.from_array(y, (2, 1, 5, 48, 1)), da.from_array(pilots, 1), **told)
    found = lazy.compute()
    for name, values in wanted.__getstate__().items():
        assert isinstance(getattr(lazy, name), da.Array) and getattr(lazy, name).shape == values.shape, name
        assert np.array_equal(getattr(found, name), values), name
    alone = qchest.receive(da.from_array(y[0, 0]), pilots[0, 0])
    assert np.array_equal(alone.channels.compute(), qchest.receive(y[0, 0], pilots[0, 0]).channels)
    y[2, 1, 0, 0, 0] = np.nan
    with pytest.raises(ValueError, match="from slot 4 on"):
        qchest.receive(da.from_array(y, (1, 2, 14, 48, 2)), pilots).misfit.compute()


def test_more_slots_than_the_workers_can_hold():
    pilots, data = comb(1200)
    sent = (pilots + data * (1 + 1j) / 2**0.5)[0, ..., None].astype(np.complex64)
    parts = da.random.default_rng(0).standard_normal((2000, 14, 1200, 8), (20, -1, -1, -1), dtype=np.float32)
    y = sent + 0.1 * parts.view(np.complex64)
    assert y.nbytes > 2 * WORKER_MEMORY
    found = qchest.receive(y, pilots, data=data, modulation="qpsk", effort="fast")
    wrong, error = dask.compute((found.llrs > 0).mean(), (abs(found.channels - 1) ** 2).mean())
    assert wrong == 0 and error < 1e-3
