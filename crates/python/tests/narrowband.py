"""What the tests of snapshots, data, ADCs and arrays share."""

import numpy as np

ANTENNAS = 32


def db(values):
    return 10 * np.log10(np.mean(values))


def white(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def error_db(truth, estimates, variances):
    """The mean squared error, once the variances are seen to be right."""
    error = db(abs(estimates - truth) ** 2)
    assert abs(db(variances) - error) < 2
    return error
