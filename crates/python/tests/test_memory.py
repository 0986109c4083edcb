"""Sizes that are products of limits run, or are refused before they allocate."""

import subprocess
import sys

import pytest

import qchest

PREAMBLE = """
import resource, sys, warnings
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
import numpy as np, qchest
warnings.simplefilter("ignore")
wide, narrow = qchest.load(sys.argv[1]), qchest.load(sys.argv[2])
def phases(*shape):
    return np.exp(7j * np.random.default_rng(0).random(shape, np.float32))
try:
    {}
except (MemoryError, ValueError) as error:
    assert any(cause in str(error) for cause in (" MB", " GB", "not between")), error
"""
MOVING = "doppler=3000, spacing=60e3"
JOBS = {
    "moving users": f"qchest.Station(2, 10, pilot_grid=phases(256, 3, 32), {MOVING}).prepare(wide, 'ep')",
    "pilots and antennas": "narrow.prepare(qchest.Receiver(2, 10, pilots=256), 'ep')",
    "a tall matrix": "qchest.Station(2, 10, observation_matrix=phases(16384, 64))",
    "a network": "qchest.fit(phases(40, 512), 'spectral', bits=2, pilots=64, epochs=1)",
    "generating": f"qchest.generate(8, 'uma-los', 256, subcarriers=8192, symbols=256, {MOVING})",
    "components": "qchest.fit(phases(16384, 1024), components=16384)",
    "observing": "qchest.Receiver(2, 10, pilots=256).observe(phases(1000, 4096))",
}


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    paths = [tmp_path_factory.mktemp("models") / name for name in ("wide.qch", "narrow.qch")]
    qchest.fit(qchest.generate(300, "uma-mixed", 4, subcarriers=32, spacing=60e3), "wideband", epochs=2).save(paths[0])
    qchest.fit(qchest.generate(2000), components=4).save(paths[1])
    return paths


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.filterwarnings("ignore::qchest.QchestWarning")
@pytest.mark.parametrize("job", JOBS)
def test_under_a_cap_of_4_gb(job, models):
    done = subprocess.run([sys.executable, "-c", PREAMBLE.format(JOBS[job]), *models], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
