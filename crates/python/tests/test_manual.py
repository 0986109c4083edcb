"""The manual's Python examples run, unless they are marked as untried."""

import doctest
import pathlib
import re

import pytest

import qchest

ROOT = pathlib.Path(__file__).parents[3]
PAGES = [ROOT / "README.md", ROOT / "crates/python/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"(?<!<!-- untried -->\n)^```python\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page, tmp_path, monkeypatch, capsys):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), names)
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed)


def test_docstring():
    outcome = doctest.testmod(qchest)
    assert outcome.attempted and not outcome.failed
