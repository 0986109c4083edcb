"""A caller's own estimators in an evaluation."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from . import _arrays
from ._arrays import Rows
from ._estimator import Estimator
from ._link import Link
from ._receiver import Receiver
from ._runtime import held_advice
from ._station import Station

#: From observations and their ``Receiver`` or ``Station`` to estimates.
Function: TypeAlias = Callable[[Any, Any], ArrayLike]

#: A ``Receiver`` has no other options.
_OF_RECEIVER = {
    "bits",
    "antenna_bits",
    "offsets",
    "snr_db",
    "power",
    "pilots",
    "symbols",
    "quantizer",
    "step",
    "levels",
}


def design_of(estimator: Estimator) -> dict[str, Any]:
    """The options of its receiver that hold at every resolution and SNR."""
    left_out = {"bits", "snr_db", "power", "sample", "codes"}
    return {name: value for name, value in estimator._link._options.items() if name not in left_out}


class Own:
    """Hands an evaluation's rows to a function or an estimator, with the receiver that made them."""

    def __init__(self, name: str, estimator: Function | Estimator, design: dict[str, Any], antennas: int) -> None:
        self._name, self._estimator, self._design, self._antennas = name, estimator, design, antennas
        #: What it has raised. The native module passes on only its text.
        self.error: BaseException | None = None

    def __call__(self, rows: Rows, first: int, settled: dict[str, Any]) -> Rows:
        try:
            link = self._link(slice(first, first + len(rows)), settled)
            observations = rows.reshape(len(rows), *link._station.observation_shape(self._antennas))
            found = _arrays.as_complex(self._estimate(observations, link), f"estimates of {self._name!r}")
            wanted = (len(rows), *link._station.channel_axes, self._antennas)
            if found.shape[: len(wanted) - 1] != wanted[:-1] or found.size != math.prod(wanted):
                raise ValueError(
                    f"the estimates of {self._name!r} have the shape {found.shape}, but must have {wanted}"
                )
            if not np.isfinite(found).all():
                raise ValueError(f"the estimates of {self._name!r} hold NaN or infinity")
            return found.reshape(len(rows), -1)
        except BaseException as error:
            self.error = error
            raise

    def _link(self, rows: slice, settled: dict[str, Any]) -> Link:
        options = self._design | {name: value for name, value in settled.items() if value is not None}
        options["infers_snr"] &= isinstance(self._estimator, Estimator)
        for name in ("row_snr_db", "user_powers_db"):
            if options.get(name) is not None and len(options[name]) > 1:
                options[name] = options[name][rows]
        if options.get("row_snr_db") is not None:
            options["snr_db"] = None
        is_plain = all(value is None or value is False for name, value in options.items() if name not in _OF_RECEIVER)
        return Receiver._of(options) if is_plain else Station._of(options)

    def _estimate(self, observations: Rows, link: Link) -> Any:
        if not isinstance(own := self._estimator, Estimator):
            return own(observations, link)
        # An estimator knows one quantizer and one noise, so it is prepared anew with its settings.
        with held_advice():
            options = own._options | {"check": False} | ({} if own._models else {"antennas": self._antennas})
            return Estimator(own._models, link, options).estimate(observations, progress=False)
