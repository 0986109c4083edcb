"""A short run of the benchmark's sweep, in which each slot is held against the textbook by itself."""

import runpy

import numpy as np


def test_hardly_any_random_slot_is_behind_least_squares_or_sure_and_wrong(root):
    sweep = runpy.run_path(str(root / "benches/python/sweep.py"))
    rows = [sweep["score"](sweep["draw"](1, index)) for index in range(200)]
    for fault in (name for name in rows[0] if not name.startswith("lead")):
        failed = [index for index, row in enumerate(rows) if row[fault]]
        assert len(failed) <= 10, fault
    assert np.median(np.hstack([row["lead with data"] for row in rows])) > 12
