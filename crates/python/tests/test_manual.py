"""The manual's Python examples run."""

import doctest
import pathlib
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
import torch

import qchest

ROOT = pathlib.Path(__file__).parents[3]
PAGES = [ROOT / "README.md", ROOT / "crates/python/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page, tmp_path, monkeypatch, capsys):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    if page.name == "uplink.md":
        command = re.findall(r"^```sh\n(.*?)^```", page.read_text(), re.M | re.S)[0]
        subprocess.run([sys.executable, "-m", *shlex.split(command.replace("\\\n", ""))], check=True)
    for example in examples(page):
        exec(compile(example, str(page), "exec"), names)
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed)


#: What a function or another class hands out needs no example of its own.
RESULTS = {"Detection", "QchestWarning", "Reception", "Report", "StationEstimator", "Table"}
STARTS = [getattr(qchest, name) for name in qchest.__all__ if name not in RESULTS]
EXTRAS = [qchest.sklearn.GaussianMixture, *(getattr(qchest.sionna, name) for name in qchest.sionna.__all__)]


@pytest.mark.parametrize("start", [qchest, *STARTS, qchest.StationEstimator, *EXTRAS], ids=lambda start: start.__name__)
@pytest.mark.filterwarnings("ignore::qchest.QchestWarning")
def test_docstring(start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, runner = {"qchest": qchest, "np": np, "torch": torch}, doctest.DocTestRunner()
    for test in doctest.DocTestFinder(recurse=start is not qchest).find(start, module=False, globs=names):
        runner.run(test)
    assert runner.tries and not runner.failures
