"""Any array gives the result of the plain one, or an error that names the cause."""

import tracemalloc

import numpy as np
import pytest

import qchest


class Viewable:
    """Like a torch tensor with a gradient: NumPy can view it only once it is detached."""

    def __init__(self, values, detached=False):
        self.values, self.detached = values, detached

    def detach(self):
        return Viewable(self.values, True)

    def resolve_conj(self):
        return self

    def __array__(self, dtype=None, copy=None):
        assert self.detached
        return self.values


def unaligned(values):
    return np.frombuffer(b"\0" + values.tobytes(), values.dtype, offset=1).reshape(values.shape)


FORMS = {
    "double": lambda x: x.astype(np.complex128),
    "fortran": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    "reversed": lambda x: x[::-1].copy()[::-1],
    "big-endian": lambda x: x.astype(">c8"),
    "unaligned": unaligned,
    "list": lambda x: x.tolist(),
    "buffer": memoryview,
    "tensor": Viewable,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same(form, estimator, receiver, truth, observations):
    assert np.array_equal(estimator.estimate(form(observations)), estimator.estimate(observations))
    assert np.array_equal(estimator.estimate(form(observations[:3])), estimator.estimate(observations)[:3])
    assert np.array_equal(receiver.observe(form(truth), seed=3), observations)
    assert np.array_equal(qchest.fit(form(truth), "gaussian").covariances, qchest.fit(truth, "gaussian").covariances)


def test_leading_axes_are_kept(estimator, observations):
    flat, variances = estimator.estimate_with_variance(observations)
    for leading in [(), (1,), (0,), (3, 0), (2, 3, 5)]:
        count = int(np.prod(leading))
        found, spread = estimator.estimate_with_variance(observations[:count].reshape(*leading, 16))
        assert (found.shape, found.dtype, spread.shape) == ((*leading, 16), np.complex64, leading)
        assert np.array_equal(found.reshape(-1, 16), flat[:count])
        assert np.array_equal(spread.ravel(), variances[:count])


def test_pilots_and_panels_may_have_their_own_axes():
    h = qchest.generate(2000, "uma-los", (2, 4))
    model = qchest.fit(h.reshape(-1, 2, 4), "gmm-toeplitz", 4, array=(2, 4))
    assert np.array_equal(model.covariances, qchest.fit(h, "gmm-toeplitz", 4, array="2x4").covariances)
    receiver = qchest.Receiver(2, 10, model.power, pilots=3)
    r, estimator = receiver.observe(h), model.prepare(receiver)
    assert np.array_equal(estimator.estimate(r.reshape(-1, 3, 8)), estimator.estimate(r))
    assert np.array_equal(estimator.estimate(r.reshape(-1, 3, 2, 4)), estimator.estimate(r).reshape(-1, 2, 4))


def test_plain_arrays_are_not_copied(estimator, observations):
    many = np.tile(observations, (20, 1))
    many.flags.writeable = False
    estimator.estimate(observations)
    tracemalloc.start()
    estimator.estimate(many)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert many.nbytes <= peak < 1.1 * many.nbytes


def spoilt(values, row):
    values = values.copy()
    values[row, 2] = np.nan
    return values


def test_bad_observations_are_named(model, receiver, estimator, observations):
    estimator.estimate(observations)
    for values, error, cause in [
        (observations[:, :15], ValueError, r"shape \(1200, 15\).*\(\.\.\., 16\)"),
        (observations.T, ValueError, "shape"),
        (1j, ValueError, "shape"),
        (observations.real, TypeError, "float32"),
        ("r.npy", TypeError, "qchest.read"),
        (None, TypeError, "object"),
        (spoilt(observations, 700), ValueError, "sample 700 holds NaN"),
        (spoilt(observations[:2], 1), ValueError, "sample 1 holds NaN"),
        (observations.astype(complex) * 1e60, ValueError, "too large"),
        (observations * 3, ValueError, "receiver.decode"),
        (observations[0] * 3, ValueError, "receiver.decode"),
        (np.ma.masked_where(observations.real > 0, observations)[:2], ValueError, "masked"),
    ]:
        for used in (estimator, model.prepare(receiver)):
            with pytest.raises(error, match=cause):
                used.estimate(values)


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda h, m: qchest.fit(h, "gmmm"), ValueError, "gmm-toeplitz"),
        (lambda h, m: qchest.fit(h, components=0), ValueError, "components"),
        (lambda h, m: qchest.fit(h, components=-1), ValueError, "components=-1"),
        (lambda h, m: qchest.fit(h, components=2.5), TypeError, "components"),
        (lambda h, m: qchest.fit(h, seed=-1), ValueError, "seed"),
        (lambda h, m: qchest.fit(h, n_components=2), TypeError, "n_components"),
        (lambda h, m: qchest.fit(h, array=(3, 5)), ValueError, "shape"),
        (lambda h, m: qchest.fit(h, array=(0, 5)), ValueError, "rows|antennas"),
        (lambda h, m: qchest.fit(h[:10]), ValueError, "too few"),
        (lambda h, m: qchest.fit(h[:0]), ValueError, "empty"),
        (lambda h, m: qchest.fit(h[:, :0]), ValueError, "shape"),
        (lambda h, m: qchest.fit(0 * h), ValueError, "all zero"),
        (lambda h, m: qchest.fit(h, "vae"), ValueError, "bits"),
        (lambda h, m: qchest.fit(h, warm_start="m.qch"), TypeError, "qchest.load"),
        (lambda h, m: qchest.fit_observations(h, None), TypeError, "Receiver"),
        (lambda h, m: qchest.fit_observations(h, m.receiver(2, 10)), ValueError, "levels"),
        (lambda h, m: qchest.Receiver(0, 10), ValueError, "bits"),
        (lambda h, m: qchest.Receiver(2.5, 10), ValueError, "bits"),
        (lambda h, m: qchest.Receiver(2), TypeError, "snr_db"),
        (lambda h, m: qchest.Receiver(2, np.nan), ValueError, "SNR"),
        (lambda h, m: qchest.Receiver(2, 10, power=0), ValueError, "power"),
        (lambda h, m: qchest.Receiver(2, 10, pilots=[0, 0]), ValueError, "pilots"),
        (lambda h, m: qchest.Quantizer([0], [1, -1]), ValueError, "increasing"),
        (lambda h, m: qchest.Quantizer.design(2)(np.nan), ValueError, "NaN"),
        (lambda h, m: m.prepare(m.receiver(2, 10), "best"), ValueError, "bussgang"),
        (lambda h, m: m.baseline("genie", m.receiver(2, 10)), ValueError, "true covariance"),
        (lambda h, m: m.sample(10**14), ValueError, "memory"),
        (lambda h, m: qchest.generate(10**14), ValueError, "memory"),
        (lambda h, m: qchest.generate(-1), ValueError, "count"),
        (lambda h, m: qchest.nmse(h, h[1:]), ValueError, "shape"),
        (lambda h, m: qchest.Model.from_covariances([1], [-np.eye(2)]), ValueError, "covariance"),
        (lambda h, m: qchest.Model.from_covariances([], np.zeros((0, 2, 2))), ValueError, "components"),
        (lambda h, m: qchest.Model.from_covariances([1], np.zeros((1, 0, 0))), ValueError, "antennas"),
        (lambda h, m: qchest.load("missing.qch"), FileNotFoundError, "missing.qch"),
        (lambda h, m: qchest.load(__file__), ValueError, "not a qchest model"),
        (lambda h, m: qchest.read("missing.npy"), FileNotFoundError, "missing.npy"),
        (lambda h, m: m.save("missing/m.qch"), OSError, "missing"),
    ],
)
def test_bad_input_is_named(call, error, cause, truth, model):
    with pytest.raises(error, match=cause):
        call(truth, model)
