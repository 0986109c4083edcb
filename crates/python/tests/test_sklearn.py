import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV

import qchest
from qchest.sklearn import GaussianMixture


@pytest.fixture(scope="module")
def three_beams():
    beams = np.exp(1j * np.outer([-2, 0, 2], np.arange(8)))
    covariances = beams[:, :, None] * beams[:, None, :].conj() + 0.01 * np.eye(8)
    mixture = qchest.Model.from_covariances([1, 1, 1], covariances)
    return mixture, *mixture.sample(3000)


@pytest.mark.parametrize("covariance_type", ["full", "toeplitz", "mfa"])
def test_it_finds_the_components(three_beams, covariance_type):
    truth, x, components = three_beams
    fitted = GaussianMixture(3, covariance_type=covariance_type, random_state=0).fit(x)
    assert adjusted_rand_score(components, fitted.predict(x)) > 0.95
    assert np.allclose(fitted.predict_proba(x).sum(axis=1), 1)
    assert fitted.score(x) == pytest.approx(fitted.score_samples(x).mean())
    assert fitted.covariances_.shape == (3, 8, 8) and fitted.converged_
    drawn, labels = fitted.sample(1000)
    assert np.mean(fitted.predict(drawn) == labels) > 0.95
    if covariance_type != "toeplitz":
        assert fitted.score(x) == pytest.approx(truth.log_likelihoods(x).mean(), abs=0.1)


def test_a_grid_search_finds_their_number(three_beams):
    search = GridSearchCV(GaussianMixture(random_state=0), {"n_components": [1, 2, 3]}, n_jobs=2, cv=3)
    assert search.fit(three_beams[1]).best_params_ == {"n_components": 3}


def test_more_starts_keep_the_best(channels):
    one = GaussianMixture(8, random_state=4).fit(channels)
    several = clone(one).set_params(n_init=5)
    with pytest.raises(NotFittedError):
        several.predict(channels)
    assert several.fit(channels).score(channels) > one.score(channels)
    assert pickle.loads(pickle.dumps(several)).score(channels) == several.lower_bound_


@pytest.mark.filterwarnings("ignore:.*range of powers")
def test_the_weights_and_covariances_are_the_scored_density_under_path_loss(channels):
    h = channels[:1500] * 10 ** np.random.default_rng(0).normal(0, 0.5, (1500, 1))
    mixture = GaussianMixture(4, random_state=0).fit(h)
    forms = np.einsum("ti,kij,tj->tk", h.conj(), np.linalg.inv(mixture.covariances_), h).real
    terms = np.log(mixture.weights_) - forms - np.linalg.slogdet(np.pi * mixture.covariances_)[1]
    # Scores are in single precision, whose error grows with the quadratic form.
    assert np.all(abs(mixture.score_samples(h) - np.logaddexp.reduce(terms, 1)) < 0.02 + 2e-3 * forms.min(1))


def test_fits_in_threads_keep_their_warnings_and_leave_all_others_alone(channels):
    before = list(warnings.filters), warnings.showwarning, warnings._showwarnmsg_impl
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: GaussianMixture(2, random_state=seed).fit(channels[: 500 * (1 + seed)]), range(8)))
    assert before == (list(warnings.filters), warnings.showwarning, warnings._showwarnmsg_impl)
    with pytest.warns(qchest.QchestWarning, match="iterations") as caught:
        GaussianMixture(4, max_iter=1, tol=1e-9, n_init=3).fit(channels)
    assert sum("iterations" in str(each.message) for each in caught) == 1
