"""Learning a site: from channels as they are measured, and from slots alone."""

import logging
import pickle

import dask
import dask.array as da
import numpy as np
import pytest

import qchest

F, NOISE = 48, 0.01
WIFI = np.isin(np.arange(F), np.r_[4:24, 25:45])


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def rays(count, seed, antennas=4, late=0.0):
    """(T, F, N) channels of a power of one, with five rays each."""
    rng = np.random.default_rng(seed)
    delays = late + np.minimum(rng.exponential(1.0, (count, 5)), 4)
    sines = np.sin(rng.uniform(-1, 1, (count, 1)) + 0.1 * rng.normal(size=(count, 5)))
    along = np.exp(-2j * np.pi * delays[..., None] * np.arange(F) / F)
    across = np.exp(1j * np.pi * sines[..., None] * np.arange(antennas))
    h = np.einsum("tp,tpf,tpn->tfn", normal(seed + 1000, count, 5), along, across)
    return h / np.sqrt(np.mean(abs(h) ** 2, (1, 2), keepdims=True))


RIPPLE = np.exp(0.1 * normal(7, F, 1))


def qpsk(seed, *shape):
    return 1j ** np.random.default_rng(seed).integers(4, size=shape)


def fit(channels, **options):
    return qchest.fit(channels, "wideband", epochs=1, **options)


def noisy(h):
    return h + np.sqrt(NOISE) * normal(3, *h.shape)


def score(model, h, used=slice(None), **told):
    pilots = np.zeros((1, 1, F), complex)
    pilots[..., used] = qpsk(0, F)[used]
    found = qchest.receive(noisy(h)[:, None] * pilots[0, ..., None], pilots, model=model, **told)
    error = np.mean(abs(found.channels[:, 0, 0] - h)[:, used] ** 2)
    assert model is None or abs(10 * np.log10(found.variances[:, 0, 0, used].mean() / error)) < 2.5
    return qchest.nmse(h[:, used], found.channels[:, 0, 0, used])


def plain_lmmse(training, h):
    """With the whole Kronecker product written out."""
    band, array = (np.einsum(form, training, training.conj()) for form in ("tfn,tgn->fg", "tfn,tfm->nm"))
    covariance = np.kron(band, array) / (len(training) * np.trace(array))
    filter_ = covariance @ np.linalg.inv(covariance + NOISE * np.eye(len(covariance)))
    return (noisy(h).reshape(len(h), -1) @ filter_.T).reshape(h.shape)


@pytest.fixture(scope="module")
def tidy():
    return fit(rays(500, 0))


@pytest.fixture(scope="module")
def rippled():
    return fit(rays(500, 0) * RIPPLE)


def test_scov_is_the_plain_lmmse(rippled):
    h = rays(60, 1) * RIPPLE
    station = qchest.Station(np.inf, 20 + 10 * np.log10(rippled.power), rippled.power, subcarriers=F)
    sent = noisy(h)[:, None] * station.pilot_grid[0, ..., None]
    ours = station.baseline("scov", rippled).estimate(np.fft.ifft(np.fft.ifftshift(sent, 2), axis=2, norm="ortho"))
    assert qchest.nmse(plain_lmmse(rays(500, 0) * RIPPLE, h), ours) < -45


def test_ripple_and_the_antennas_gains_are_learnt(tidy, rippled):
    h = rays(100, 1)
    assert score(rippled, h * RIPPLE) < score(tidy, h) + 0.5 < score(None, h * RIPPLE, array=4) - 4
    gains, wide = np.exp(2j * np.pi * np.random.default_rng(4).random(12)), rays(60, 1, 12)
    assert score(fit(rays(200, 0, 12) * gains), wide * gains) < score(None, wide, array=12) + 0.3


def static_site(count, seed):
    """One channel that no few paths explain, with a phase and a timing for each packet."""
    rng = np.random.default_rng(seed)
    turns = rng.random((count, 1, 1)) + rng.uniform(0, 1, (count, 1, 1)) * np.arange(F)[:, None] / F
    return (rays(1, 9, 2) + 0.2 * normal(9, F, 1)) * np.exp(-2j * np.pi * turns)


@pytest.mark.parametrize(
    "training, h",
    [
        (rays(60, 0), rays(100, 1)),
        (rays(400, 0, 1), rays(200, 1, 1)),
        (rays(400, 0) + 0.1 * normal(5, 400, F, 4), rays(100, 1)),
        (static_site(300, 0), static_site(100, 1)),
    ],
    ids=["few", "one antenna", "noisy", "static"],
)
def test_it_is_behind_neither_the_lmmse_nor_the_built_in_model(training, h):
    model = fit(training[..., 0] if h.shape[-1] == 1 else training)
    error = max(score(model, h), score(model, h, noise_variance=NOISE))
    assert error < qchest.nmse(h, plain_lmmse(training, h)) + 0.1
    # Noisy channels hide from the verdict how well clean ones are estimated.
    assert error < score(None, h, array=h.shape[-1], noise_variance=NOISE) + 0.2
    assert "the Kronecker LMMSE and the built-in model" in model.describe()["held-out score"]


@pytest.mark.parametrize("used", [np.r_[8:41:10], np.r_[3:48:8], np.r_[8:20:4]], ids=len)
@pytest.mark.parametrize("snr_db", [10, 30])
def test_a_handful_of_pilots_leaves_it_level_with_the_lmmse(tidy, used, snr_db):
    h, between = rays(100, 1), np.s_[:, used[0] : used[-1] + 1]
    station = qchest.Station(np.inf, snr_db, pilot_grid=qpsk(0, 1, 1, F) * np.isin(np.arange(F), used))
    both = station.prepare(tidy, check=False), station.baseline("scov", tidy)
    ours, lmmse = (qchest.nmse(h[between], each.estimate(station.observe(h))[between]) for each in both)
    assert ours < lmmse + 1


def test_its_variances_hold_beside_a_noisy_antenna(tidy):
    h, noise, pilots = rays(100, 1), NOISE * np.array([30, 1, 1, 1]), qpsk(0, 1, 1, F)
    y = (h + np.sqrt(noise) * normal(3, *h.shape))[:, None] * pilots[0, ..., None]
    found = qchest.receive(y, pilots, model=tidy, noise_variance=noise)
    assert abs(10 * np.log10(found.variances.mean() / np.mean(abs(found.channels[:, 0, 0] - h) ** 2))) < 2


def test_users_unlike_the_sites_lose_little(tidy):
    h = rays(100, 1, late=15)
    assert score(tidy, h) < score(None, h, array=4) + 0.5


@pytest.mark.parametrize("junk", [0, 0.1, 8])
@pytest.mark.parametrize("in_fft_order", [False, True])
def test_null_carriers_and_fft_order_cost_nothing(tidy, junk, in_fft_order, caplog):
    def stored(h):
        return np.fft.ifftshift(h, 1) if in_fft_order else h

    h, used = rays(100, 1), stored(WIFI[None])[0]
    with caplog.at_level(logging.WARNING, "qchest"):
        model = fit(stored(np.where(WIFI[:, None], rays(500, 0), junk * normal(2, F, 4))))
    assert model.null_carriers == list(np.flatnonzero(~used)) and abs(model.power - 1) < 0.02
    assert "8 of 48" in caplog.text and ("FFT order" in caplog.text) == in_fft_order
    assert max(score(model, h, WIFI), score(model, stored(h), used)) < score(tidy, h, WIFI) + 0.3


@pytest.mark.parametrize("junk", [0, 8])
def test_an_evaluation_leaves_null_carriers_out(tidy, junk, caplog):
    h = rays(100, 1)
    measured = np.where(WIFI[:, None], h, junk * normal(2, F, 4))
    with caplog.at_level(logging.WARNING, "qchest"):
        least_squares, _, own = qchest.evaluate(measured, tidy, subcarriers=F, bits=np.inf, snr_db=20)
    assert "8 of 48" in caplog.text and abs(least_squares["nmse_db"] + 20) < 0.2
    assert abs(own["nmse_db"] - score(tidy, h, WIFI, noise_variance=NOISE)) < 0.3


def test_swapped_axes_draw_a_warning():
    with pytest.warns(qchest.QchestWarning, match="another order"):
        fit(rays(40, 0).transpose(0, 2, 1))


def two_users(count):
    """(T, U, S, F, N) channels with a frequency offset, and pilots on combs that change with the slot."""
    h = (rays(2 * count, 0) * RIPPLE).reshape(count, 2, 1, F, 4) * np.exp(0.1j * np.arange(3))[:, None, None]
    combs = (np.arange(F) + np.arange(count)[:, None, None, None] + np.arange(2)[:, None, None]) % 2
    return h, qpsk(1, count, 2, 3, F) * combs * [[1], [0], [1]]


@pytest.mark.parametrize("bits, snr_db", [(np.inf, 10), (3, 15)])
def test_slots_teach_nearly_as_much_as_channels(rippled, bits, snr_db):
    station = qchest.Station(bits, snr_db, 4.0, subcarriers=F)
    model = qchest.fit_observations(station.observe(2 * rays(800, 0) * RIPPLE), station, "wideband", epochs=1)
    h = rays(100, 1) * RIPPLE
    assert score(model, h) < score(rippled, h) + 0.7
    assert model.power == 4.0 and "built-in model" in model.describe()["held-out score"]


def test_several_users_with_pilots_of_each_slot_and_nothing_told(rippled):
    h, pilots = two_users(800)
    slots = 1e3 * ((h * pilots[..., None]).sum(1) + 0.2 * normal(6, 800, 3, F, 4))
    test = rays(100, 1) * RIPPLE
    model = qchest.fit_observations(slots, pilots, "wideband", array=4, epochs=1)
    # Least squares has -20 dB, and the built-in model, which cannot know the ripple, about -23.
    assert score(model, test) < -25 and abs(model.power / 1e6 - 1) < 0.1
    with pytest.raises(ValueError, match="pilots show no channel"):
        qchest.fit_observations(slots[:30], qpsk(9, 30, 2, 3, F) * abs(pilots[:30]), "wideband")


@pytest.fixture(scope="module")
def cell():
    station = qchest.Station(3, 15, subcarriers=F, users=2)
    return station.observe(rays(200, 0).reshape(100, 2, F, 4)), station


def test_dask_and_threads_change_only_the_rounding(cell):
    (slots, station), h = cell, rays(50, 1)
    whole = qchest.fit_observations(slots, station, epochs=1)
    with qchest.threads(1):
        assert pickle.dumps(qchest.fit_observations(slots, station, epochs=1)) == pickle.dumps(whole)
    with dask.config.set(scheduler="processes", num_workers=1):
        chunked = qchest.fit_observations(
            da.from_array(slots, ((0, 33, 1, 66), 1, F, 2)), station, "wideband", epochs=1
        )
    assert abs(score(chunked, h) - score(whole, h)) < 0.02


def test_a_checkpoint_gives_the_same_model_and_knows_its_data(cell, tmp_path):
    (slots, station), path, epochs = cell, tmp_path / "checkpoint", []

    def learn(values=slots, **options):
        return qchest.fit_observations(values, station, "wideband", epochs=20, **options)

    def stop_late(_done, _total, status):
        if status.startswith("epoch") and not status.startswith("epoch 1,"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        learn(checkpoint=path, progress=stop_late)
    other = slots.copy()
    other[50] = slots[51]
    with pytest.raises(ValueError, match="other data"):
        learn(other, checkpoint=path)
    resumed = learn(checkpoint=path, progress=lambda *report: epochs.append(report[2]))
    assert pickle.dumps(resumed) == pickle.dumps(learn()) and not path.exists()
    assert not any(status.startswith("epoch 1,") for status in epochs)


def test_what_does_not_fit_is_named(cell):
    slots, station = cell
    for arguments, options, cause in [
        ((slots[:10], station), {}, "20"),
        ((slots, station, "gmm"), {}, "kind=wideband"),
        ((slots, station), {"domain": "time"}, "leave out domain"),
        ((slots, qchest.Receiver(3, 15), "wideband"), {}, "Station"),
        ((slots, np.ones((1, 1, F + 1)), "wideband"), {}, "shape"),
    ]:
        with pytest.raises(ValueError, match=cause):
            qchest.fit_observations(*arguments, **options)
