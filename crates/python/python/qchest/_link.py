"""What a receiver and a station share: the shapes of their arrays, each row's conditions, and simulating."""

import math
from typing import Any, Self, TypeAlias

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

    def __setstate__(self, options: dict[str, Any]) -> None:
        raise NotImplementedError

    @classmethod
    def _of(cls, options: dict[str, Any]) -> Self:
        link = object.__new__(cls)
        link.__setstate__(options)
        return link

    def _with(self, **options: object) -> Self:
        return self._of(self._options | options)

    @property
    def offsets(self) -> NDArray[np.complex128] | None:
        """The (N,) offsets that are added before the ADCs."""
        offsets = self._options.get("offsets")
        return None if offsets is None else np.array(offsets[0])

    def observe(self, channels: ArrayLike, seed: int = 0, *, data: ArrayLike | None = None) -> Result:
        """Simulates the (..., P·N) observations of (..., N) channels: all antennas of one pilot, then the next.

        Several users' channels are (..., U, N), with any snapshots or user antennas before the last axis. Snapshots
        give (..., S, P·N), an observation matrix (..., M), and OFDM (..., S, F, N). It is lazy for a Dask array, with
        the same noise whatever the chunks.

        ``data`` is the (..., D, U) symbols, or one user's (..., D), that follow the pilots at their power. The
        observations are then (..., P + D, N).
        """
        station, shape = self._station, np.shape(channels) if self._station.channel_axes else ()
        if self._options.get("ahead") and shape[-2:-1] == (self._options["snapshots"],):
            return self._with(ahead=0).observe(channels, seed, data=data)
        axes = tuple(station.channel_axes)
        if axes and shape[-1 - len(axes) : -1] != axes:
            wanted = ", ".join(["...", *map(str, axes), "antennas"])
            raise ValueError(f"the channels have the shape {shape}, but must have ({wanted})")
        layout = Layout("channels", sample=shape[-1 - len(axes) :] if axes else ())
        rows, leading, channel = _arrays.any_rows(channels, layout)
        sample, width = tuple(station.observation_shape(channel[-1])), rows.shape[1]
        if data is not None:
            station.check_data()
            symbols = _symbols(data, leading, axes)
            sample = (sample[0] // channel[-1] + symbols.shape[1] // station.users, channel[-1])
            rows = _arrays.any_rows(np.concatenate([rows, symbols], axis=1), Layout("channels"))[0]
        conditions = self._conditions(leading, None, None)
        found = _arrays.map_rows(Link._observe, rows, math.prod(sample), self, conditions, seed, width)
        return _arrays.unflatten(found, leading, sample)

    def _observe(self, conditions: Conditions, seed: int, width: int, first: int, rows: Rows) -> Rows:
        """A row has so many entries of channels, and then any data."""
        own = self._of_rows(conditions, first, len(rows))
        channels, data = (np.ascontiguousarray(part) for part in np.split(rows, [width], axis=1))
        options = {"seed": seed, "first": first, "data": data if data.shape[1] else None}
        with Bar("observing") as bar:
            return self._station.observe(channels, own, options, bar)

    def _layout(self, array: tuple[int, int]) -> Layout:
        """That of the observations on this array."""
        adcs = self._station.adcs(array)
        *slot, width = self._station.observation_shape(math.prod(array))
        if slot and self._options.get("snapshots"):
            return Layout("observations", adcs, width // math.prod(adcs)).repeated(slot[0])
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


def _symbols(data: Any, leading: Shape, users: Shape) -> Any:
    """(T, D·U) rows."""
    data = data if _arrays.is_lazy(data) else _arrays.as_double(data, "data")
    count = data.shape[len(leading)] if data.ndim > len(leading) else 0
    if not count or data.shape not in [(*leading, count, *users), (*leading, count, math.prod(users))]:
        wanted = ", ".join(map(str, [*leading, "symbols", *users]))
        raise ValueError(f"the data has the shape {data.shape}, but must have ({wanted})")
    return data.reshape(-1, count * math.prod(users)).astype(np.complex64)


def adc_options(bits: ArrayLike | None, offsets: ArrayLike | None) -> dict[str, Any]:
    """One resolution or each antenna's, and any offsets, as the native module takes them."""
    options: dict[str, Any] = {"bits": bits}
    if bits is not None and np.ndim(bits):
        if np.ndim(bits) > 1 or not np.size(bits):
            raise ValueError(f"bits has the shape {np.shape(bits)}, but must be a number or one for each antenna")
        listed = np.asarray(bits, float).tolist()
        options = {"bits": min(listed)} | ({"antenna_bits": listed} if len(set(listed)) > 1 else {})
    if offsets is not None:
        if np.ndim(offsets) != 1:
            raise ValueError(f"the offsets have the shape {np.shape(offsets)}, but must be one for each antenna")
        options["offsets"] = np.array(_arrays.as_double(offsets, "offsets"))[None]
    return options
