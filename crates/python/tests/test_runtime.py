"""Pickles, forks, threads, interruption and progress."""

import concurrent.futures
import multiprocessing
import os
import pickle
import signal
import threading

import numpy as np
import pytest

import qchest


def endless(channels, progress):
    qchest.fit(channels, components=8, tolerance=0, max_iterations=1_000_000, progress=progress)


def test_everything_pickles(model, estimator, observations, receiver):
    copy = pickle.loads(pickle.dumps(estimator))
    assert np.array_equal(copy.estimate(observations), estimator.estimate(observations))
    assert (str(copy.model), copy.model.report, copy.receiver) == (str(model), model.report, receiver)
    assert repr(copy) == repr(estimator)
    for thing in (qchest.Generator("uma-los", (2, 4)), receiver.quantizer):
        assert repr(pickle.loads(pickle.dumps(thing))) == repr(thing)


def test_the_pickles_of_a_release_open(root):
    """The file was written by the release that has format 2, and never changes."""
    saved = pickle.loads((root / "crates/python/tests/fixtures/release-2.pickle").read_bytes())
    assert np.allclose(saved["generator"].generate(len(saved["channels"]), seed=1), saved["channels"], atol=1e-4)
    assert (saved["model"].kind, len(saved["model"].report.log_likelihoods) > 0) == ("gmm", True)
    for link, estimator, channels, observations, estimates in saved["links"]:
        assert np.mean(np.isclose(link.observe(channels), observations, atol=1e-4)) > 0.99
        assert qchest.nmse(estimates, estimator.estimate(observations)) < -25


def test_a_pickled_sites_model_of_format_3_opens(root):
    saved = pickle.loads((root / "crates/python/tests/fixtures/release-3.pickle").read_bytes())
    assert qchest.nmse(saved["estimates"], saved["estimator"].estimate(saved["observations"])) < -25


def test_a_forked_child_trains_and_estimates(channels, model, estimator, observations):
    expected = estimator.estimate(observations)

    def child():
        assert np.array_equal(estimator.estimate(observations), expected)
        assert np.array_equal(estimator.estimate(observations[0]), expected[0])
        assert np.array_equal(qchest.fit(channels, components=8).weights, model.weights)

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(120)
    assert process.exitcode == 0


def test_threads_change_no_result(channels, model, estimator, observations):
    for count in (1, 3):
        with qchest.threads(count):
            assert np.array_equal(qchest.fit(channels, components=8).covariances, model.covariances)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(estimator.estimate, observations)), estimator.estimate(observations))


def test_another_thread_runs_during_a_fit_and_can_interrupt_it(channels, model):
    begun = threading.Event()
    threading.Thread(target=lambda: begun.wait(120) and os.kill(os.getpid(), signal.SIGINT), daemon=True).start()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            endless(channels, lambda *_: begun.set())
    finally:
        signal.signal(signal.SIGINT, before)
    assert np.array_equal(qchest.fit(channels, components=8).weights, model.weights)


def test_progress_is_reported_and_can_end_a_job(channels):
    def stop_at_the_first_iteration(done, total, status):
        if done:
            raise LookupError(total, status)

    with pytest.raises(LookupError, match="1000000, 'log-likelihood"):
        endless(channels, stop_at_the_first_iteration)


def test_a_bar_shows_only_where_it_is_watched_or_asked_for(channels, tmp_path, capsys):
    qchest.fit(channels, components=8, checkpoint=tmp_path / "fit")
    assert capsys.readouterr().err == ""
    qchest.fit(channels, components=8, checkpoint=tmp_path / "fit", progress=True)
    assert "training [" in capsys.readouterr().err
