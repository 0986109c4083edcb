"""Driving the library's EM pass by pass, over Dask arrays or with a checkpoint."""

import hashlib
import pathlib
from typing import TYPE_CHECKING, Any

from . import _arrays, _native
from ._arrays import Path
from ._runtime import Bar

if TYPE_CHECKING:
    from ._native import _Outcome

#: So many rows from each end of a set tell it from another.
_FINGERPRINT_ROWS = 64


def run(
    sets: list[Any], receivers: list[_native.Receiver], settings: dict[str, Any], path: Path | None, bar: Bar
) -> "_Outcome":
    steps = _native.Steps([len(rows) for rows in sets], sets[0].shape[1], receivers, settings)
    checkpoint = None if path is None else _Checkpoint(path, steps, sets)
    while True:
        values = steps.log_likelihoods
        bar(len(values), settings.get("max_iterations") or 100, f"log-likelihood {values[-1]:.4f}" if values else "")
        outcome = steps.update(_statistics(steps.next_pass(), sets))
        if outcome is not None:
            if checkpoint:
                checkpoint.remove()
            return outcome
        if checkpoint:
            checkpoint.save(steps)


def _statistics(pass_: bytes, sets: list[Any]) -> bytes:
    parts, first = [], 0
    for rows in sets:
        if _arrays.is_lazy(rows):
            from . import _dask

            parts.append(_dask.statistics(pass_, first, rows))
        else:
            parts.append(_native.accumulate(pass_, first, rows))
        first += len(rows)
    return parts[0] if len(parts) == 1 else _native.merge(parts)


class _Checkpoint:
    """A file of ``_MAGIC``, a digest of the job, a digest of the plan, and the plan."""

    _MAGIC = b"qchest checkpoint\n"

    def __init__(self, path: Path, steps: _native.Steps, sets: list[Any]) -> None:
        """Takes ``steps``, which have not begun, to where the file left off."""
        job = hashlib.sha256(_native.VERSION.encode() + steps.state())
        for rows in sets:
            for end in (rows[:_FINGERPRINT_ROWS], rows[-_FINGERPRINT_ROWS:]):
                job.update(_arrays.as_complex(end, "rows").tobytes())
        self._path = pathlib.Path(path)
        self._header = self._MAGIC + job.digest()
        if self._path.exists():
            steps.resume(self._read())
        else:
            self.save(steps)

    def _read(self) -> bytes:
        content = self._path.read_bytes()
        if not content.startswith(self._MAGIC):
            raise ValueError(f"{self._path} exists, and is no checkpoint; give the checkpoint another name")
        if not content.startswith(self._header):
            raise ValueError(
                f"{self._path} is the checkpoint of other data, other settings or another release; "
                "repeat that call, or delete the file"
            )
        digest, state = content[len(self._header) :][:32], content[len(self._header) + 32 :]
        if hashlib.sha256(state).digest() != digest:
            raise ValueError(f"{self._path} is damaged; delete it to start again")
        return state

    def save(self, steps: _native.Steps) -> None:
        state = steps.state()
        _native.write_atomically(self._path, self._header + hashlib.sha256(state).digest() + state)

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)
