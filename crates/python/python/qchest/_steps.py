"""Driving the library's EM pass by pass, over Dask arrays or with a checkpoint."""

import hashlib
import pathlib
from typing import TYPE_CHECKING, Any

from . import _arrays, _native
from ._arrays import Path, Rows
from ._runtime import Bar

if TYPE_CHECKING:
    from ._native import _Outcome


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
            return outcome
        if checkpoint:
            checkpoint.save(steps)


def _accumulate(pass_: bytes, offset: int, first: int, chunk: Rows) -> bytes:
    return _native.accumulate(pass_, offset + first, chunk)


def _statistics(pass_: bytes, sets: list[Any]) -> bytes:
    parts, first = [], 0
    for rows in sets:
        parts.append(_arrays.reduce_rows(_accumulate, _native.merge, rows, pass_, first))
        first += len(rows)
    return parts[0] if len(parts) == 1 else _native.merge(parts)


def _fingerprint(first: int, chunk: Rows) -> int:
    """It depends on every row and its place. The sum of those of all chunks does not depend on the chunks."""
    digests = (
        hashlib.blake2b(row.data, digest_size=16, salt=t.to_bytes(8)).digest() for t, row in enumerate(chunk, first)
    )
    return sum(map(int.from_bytes, digests))


class _Checkpoint:
    """A file of ``_MAGIC``, a digest of the job, a digest of the plan, and the plan."""

    _MAGIC = b"qchest checkpoint\n"

    def __init__(self, path: Path, steps: _native.Steps, sets: list[Any]) -> None:
        """Takes ``steps``, which have not begun, to where the file left off."""
        job = hashlib.sha256(_native.VERSION.encode() + steps.state())
        for rows in sets:
            job.update(f"{_arrays.reduce_rows(_fingerprint, sum, rows)},".encode())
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
