import pathlib

import pytest

import qchest


@pytest.fixture(scope="session")
def root():
    return pathlib.Path(__file__).parents[3]


@pytest.fixture(scope="session")
def channels():
    return qchest.generate(6000, array=16, seed=1)


@pytest.fixture(scope="session")
def truth():
    return qchest.generate(1200, array=16, seed=2)


@pytest.fixture(scope="session")
def model(channels):
    return qchest.fit(channels, components=8)


@pytest.fixture(scope="session")
def receiver(model):
    return qchest.Receiver(bits=2, snr_db=10, power=model.power)


@pytest.fixture(scope="session")
def observations(receiver, truth):
    return receiver.observe(truth, seed=3)


@pytest.fixture(scope="session")
def estimator(model, receiver):
    return model.prepare(receiver)


@pytest.fixture(scope="session")
def cell():
    """A GMM of 32 components on 32 antennas."""
    return qchest.fit(qchest.generate(40_000, array=32, seed=1), components=32)
