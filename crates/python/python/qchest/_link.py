"""What a receiver and a station share: the shapes of their arrays, each row's conditions, and simulating."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _arrays, _native
from ._arrays import Layout, Result, Rows, Shape
from ._runtime import Bar

#: The rows' SNRs and their users' powers, both flat.
Conditions: TypeAlias = tuple[NDArray[np.float32] | None, NDArray[np.float32] | None]


class Link:
    """Everything between channels and their observations. It pickles as its arguments."""

    _options: dict[str, Any]
    _station: _native.Station

    def __getstate__(self) -> dict[str, Any]:
        return self._options

    def observe(self, channels: ArrayLike, seed: int = 0) -> Result:
        """Simulates the (..., P·N) observations of (..., N) channels: all antennas of one pilot, then the next.

        Several users' channels are (..., U, N). Observations behind an observation matrix are (..., M), and those
        of OFDM (..., S, F, N). It is lazy for a Dask array, with the same noise whatever the chunks.
        """
        axes = tuple(self._station.channel_axes)
        shape = np.shape(channels) if axes else ()
        if axes and shape[-1 - len(axes) : -1] != axes:
            wanted = ", ".join(["...", *map(str, axes), "antennas"])
            raise ValueError(f"the channels have the shape {shape}, but must have ({wanted})")
        layout = Layout("channels", sample=shape[-1 - len(axes) :] if axes else ())
        rows, leading, channel = _arrays.any_rows(channels, layout)
        sample = tuple(self._station.observation_shape(channel[-1]))
        conditions = self._conditions(leading, None, None)
        found = _arrays.map_rows(Link._observe, rows, math.prod(sample), self, conditions, seed)
        return _arrays.unflatten(found, leading, sample)

    def _observe(self, conditions: Conditions, seed: int, first: int, channels: Rows) -> Rows:
        own = self._of_rows(conditions, first, len(channels))
        with Bar("observing") as bar:
            return self._station.observe(channels, own, {"seed": seed, "first": first}, bar)

    def _layout(self, array: tuple[int, int]) -> Layout:
        """That of the observations on this array."""
        adcs = self._station.adcs(array)
        *slot, width = self._station.observation_shape(math.prod(array))
        if slot:
            return Layout.wideband("observations", tuple(slot), adcs)
        return Layout("observations", adcs, width // math.prod(adcs))

    def _conditions(self, leading: Shape, snr_db: ArrayLike | None, powers_db: ArrayLike | None) -> Conditions:
        """Those that are given for rows with these axes, and otherwise the station's own."""
        users = self._station.users

        def flat(given: ArrayLike | None, own: Any, what: str, each: Shape) -> NDArray[np.float32] | None:
            if given is not None and np.iscomplexobj(given):
                raise TypeError("SNRs and powers must be real numbers of dB")
            if given is not None:
                return np.broadcast_to(np.asarray(given, np.float32), leading + each).ravel()
            if own is None or (each and own.size == users):
                return None
            if (rows := own.size // math.prod(each)) != math.prod(leading):
                raise ValueError(f"there are {what} for {rows} rows, but the array has {math.prod(leading)}")
            return np.asarray(own.real, np.float32).ravel()

        snrs = flat(snr_db, self._options.get("row_snr_db"), "SNRs", ())
        return snrs, flat(powers_db, self._options.get("user_powers_db"), "user powers", (users,))

    def _of_rows(self, conditions: Conditions, first: int, count: int) -> Conditions:
        (snrs, powers), users = conditions, self._station.users
        return (
            None if snrs is None else np.array(snrs[first : first + count]),
            None if powers is None else np.array(powers[first * users : (first + count) * users]),
        )
