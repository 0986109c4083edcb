"""Several users, an SNR that varies or is unknown, and any front end."""

import math
from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _arrays, _native
from ._arrays import Layout, Result, Rows, Shape
from ._model import Model, native_model
from ._receiver import Quantizer, design_options
from ._runtime import Bar, Progress, advise

#: The rows' SNRs and their users' powers, both flat.
Conditions: TypeAlias = tuple[NDArray[np.float32] | None, NDArray[np.float32] | None]

_MATRICES = ("pilot_matrix", "user_powers_db", "row_snr_db", "observation_matrix", "noise_covariance")
_GRIDS = ("pilot_grid", "data_grid")
#: Conventions are told from about so many values.
_SAMPLE = 1 << 17


def station_options(
    pilots: ArrayLike | None, quantizer: str | Quantizer, step: float | None, **others: Any
) -> dict[str, Any]:
    """The arguments of a station, as the native module takes them."""
    if pilots is not None and np.ndim(pilots) == 2:
        others["pilot_matrix"], pilots = pilots, None
    elif others["users"] is not None and pilots is not None and np.ndim(pilots):
        raise ValueError(f"the pilots have the shape {np.shape(pilots)}, but several users need a count or (P, U)")
    if (snrs := others.get("row_snr_db")) is not None:
        others["row_snr_db"] = np.reshape(snrs, (-1, 1))
    if (powers := others.get("user_powers_db")) is not None:
        others["user_powers_db"] = np.reshape(powers, (-1, np.shape(powers)[-1] if np.ndim(powers) else 1))
    if others["subcarriers"] is None and others["pilot_grid"] is not None:
        others["subcarriers"] = (np.shape(others["pilot_grid"]) or [1])[-1]
    if others["subcarriers"] is None and any(others[name] is not None for name in ("data_grid", "spacing", "doppler")):
        raise ValueError("data_grid, spacing and doppler are for OFDM; give subcarriers or a pilot_grid too")
    return _with_matrices(design_options(pilots, quantizer, step) | others)


def _with_matrices(options: dict[str, Any]) -> dict[str, Any]:
    matrices = {name: _arrays.as_double(options[name], name) for name in _MATRICES if options.get(name) is not None}
    for name, matrix in matrices.items():
        if matrix.ndim != 2:
            raise ValueError(f"{name} has the shape {matrix.shape}, but must be a matrix")
    grids = {name: _arrays.as_double(options[name], name) for name in _GRIDS if options.get(name) is not None}
    return options | matrices | {name: _arrays.as_complex(grid, name) for name, grid in grids.items()}


class Station:
    """A receiver with several users, an SNR that varies or is unknown, a front end, or OFDM.

    Several users are seen as R = Q(A H + N), and one behind a front end as r = Q(A h + n). Gain control
    acts on the total input.

    Args:
        bits: 1 to 16, or ``math.inf``.
        snr_db: That of one user on pilots of modulus one, in dB: a number, one for each row, or
            ``"auto"`` to have it inferred for each row.
        power: One user's mean channel power per antenna, usually ``model.power``.
        users: Their number U, up to 256. Their channels are then (..., U, N).
        pilots: The users' (P, U) matrix, or a number of DFT pilots; by default U. For one user, as in
            ``Receiver``.
        user_powers_db: Gains on the users' pilots: (U,), or (..., U) for each row.
        observation_matrix: The (M, N) matrix that one user is seen through.
        noise_covariance: One user's (M, M) noise covariance. With ``snr_db``, it is scaled to that.
        quantizer, step: As in ``Receiver``.
        subcarriers: F, for OFDM with a wideband model. Channels are then (..., F, N), or (..., U, F, N)
            for several users, and observations (..., S, F, N) samples in time.
        pilot_grid: (U, S, F) pilots, zero off a user's own; by default one Zadoff-Chu symbol.
        data_grid: The (U, S, F) powers of data that is sent beside them.
        doppler: The largest Doppler shift in Hz. Each user's channel is then (S, F, N).
        spacing: That of the subcarriers in Hz, which ``doppler`` needs.
        prefix: The cyclic prefix in samples; by default a fourteenth of a symbol.
    """

    def __init__(
        self,
        bits: float | None = None,
        snr_db: ArrayLike | None = None,
        power: float = 1.0,
        *,
        users: int | None = None,
        pilots: ArrayLike | None = None,
        user_powers_db: ArrayLike | None = None,
        observation_matrix: ArrayLike | None = None,
        noise_covariance: ArrayLike | None = None,
        quantizer: str | Quantizer = "uniform",
        step: float | None = None,
        subcarriers: int | None = None,
        pilot_grid: ArrayLike | None = None,
        data_grid: ArrayLike | None = None,
        doppler: float | None = None,
        spacing: float | None = None,
        prefix: int | None = None,
    ) -> None:
        infers, varies = isinstance(snr_db, str) and snr_db == "auto", snr_db is not None and np.ndim(snr_db) > 0
        options = station_options(
            pilots,
            quantizer,
            step,
            bits=bits,
            power=power,
            snr_db=None if infers or varies else snr_db,
            row_snr_db=snr_db if varies else None,
            infers_snr=infers,
            users=users,
            user_powers_db=user_powers_db,
            observation_matrix=observation_matrix,
            noise_covariance=noise_covariance,
            subcarriers=subcarriers,
            pilot_grid=pilot_grid,
            data_grid=data_grid,
            doppler=doppler,
            spacing=spacing,
            prefix=prefix,
        )
        self.__setstate__(options)

    def __getstate__(self) -> dict[str, Any]:
        return self._options

    def __setstate__(self, options: dict[str, Any]) -> None:
        self._options = _with_matrices(options)
        if "sample" in options:
            self._options["sample"] = _arrays.as_complex(options["sample"], "observations")
        self._native = _native.Station(self._options)
        self._pilots, self._users = self.pilots.shape
        #: What stands before the antennas in one row's channels.
        self._axes: Shape = tuple(self._native.channel_axes)
        #: The symbols and subcarriers of an OFDM slot.
        self._slot: Shape = () if (grid := self.pilot_grid) is None else grid.shape[1:]
        self._pilots = math.prod(self._slot) if self._slot else self._pilots

    @property
    def pilot_grid(self) -> Rows | None:
        """The (U, S, F) pilots of OFDM."""
        grid = self._native.grid()
        return None if grid is None else np.array(grid[1], np.complex64).reshape(grid[0])

    @property
    def pilots(self) -> NDArray[np.complex128]:
        """The (P, U) pilot matrix, with the user powers that all rows share."""
        return self._native.pilots()

    @property
    def quantizer(self) -> Quantizer:
        """The quantizer of a row that has no SNR or powers of its own."""
        return Quantizer(*self._native.levels)

    def _conditions(self, leading: Shape, snr_db: ArrayLike | None, powers_db: ArrayLike | None) -> Conditions:
        """Those that are given, and otherwise the station's own."""

        def flat(given: ArrayLike | None, name: str, shape: Shape) -> NDArray[np.float32] | None:
            own = self._options.get(name)
            if given is None:
                is_common = name == "user_powers_db" and own is not None and own.size == self._users
                return None if own is None or is_common else own.real.astype(np.float32).ravel()
            if np.iscomplexobj(given):
                raise TypeError("SNRs and powers must be real numbers of dB")
            return np.broadcast_to(np.asarray(given, np.float32), shape).ravel()

        return flat(snr_db, "row_snr_db", leading), flat(powers_db, "user_powers_db", (*leading, self._users))

    def _of_rows(self, conditions: Conditions, first: int, count: int) -> Conditions:
        snrs, powers = conditions
        return (
            None if snrs is None else np.array(snrs[first : first + count]),
            None if powers is None else np.array(powers[first * self._users : (first + count) * self._users]),
        )

    def _check_count(self, conditions: Conditions, count: int) -> None:
        for values, what, each in zip(conditions, ("SNRs", "user powers"), (1, self._users), strict=True):
            if values is not None and len(values) != count * each:
                raise ValueError(f"there are {what} for {len(values) // each} rows, but the array has {count}")

    def observe(self, channels: ArrayLike, seed: int = 0) -> Result:
        """Simulates the (..., P·N) observations of (..., U, N) channels, or of one user's (..., N).

        Behind an observation matrix they are (..., M), and with OFDM (..., S, F, N). It is lazy for a Dask array.
        """
        shape = np.shape(channels)
        if not shape or shape[-1 - len(self._axes) : -1] != self._axes:
            wanted = ", ".join(["...", *map(str, self._axes), "antennas"])
            raise ValueError(f"the channels have the shape {shape}, but must have ({wanted})")
        layout = Layout("channels", sample=shape[-1 - len(self._axes) :])
        width = self._pilots * self._native.outputs(shape[-1])
        rows, leading, _ = _arrays.any_rows(channels, layout)
        conditions = self._conditions(leading, None, None)
        self._check_count(conditions, len(rows))
        return _arrays.unflatten(
            _arrays.map_rows(Station._observe, rows, width, self, conditions, seed),
            leading,
            (*self._slot, shape[-1]) if self._slot else (width,),
        )

    def _observe(self, conditions: Conditions, seed: int, first: int, channels: Rows) -> Rows:
        own = self._of_rows(conditions, first, len(channels))
        with Bar("observing") as bar:
            return self._native.observe(channels, own, {"seed": seed, "first": first}, bar)

    def decode(self, values: ArrayLike, codes: str | None = None) -> tuple[Result, Self]:
        """Like ``Receiver.decode``: the observations in ADC codes, and the station that made them."""
        sample = (*self._slot, *np.shape(values)[-1:]) if self._slot else ()
        rows, leading, line = _arrays.any_rows(values, Layout("observations", sample=sample))
        found = object.__new__(type(self))
        found.__setstate__(self._options | {"sample": np.array(rows[: 1 + _SAMPLE // rows.shape[1]]), "codes": codes})
        advise(found._native.advice)
        return _arrays.unflatten(_arrays.map_rows(Station._decode, rows, rows.shape[1], found), leading, line), found

    def _decode(self, _first: int, values: Rows) -> Rows:
        return self._native.decode(values)

    def prepare(
        self,
        models: Model | Sequence[Model],
        method: str = "bussgang",
        *,
        moments: str = "exact",
        skip_below: float | None = None,
        guard: bool = True,
        check: bool = True,
    ) -> "StationEstimator":
        """The estimator for one model that all users share, or one for each.

        With several users, ``"bussgang"`` is the loop's first pass and ``"ep"`` the whole loop. The other
        arguments are those of ``Model.prepare``.
        """
        options = {"method": method, "moments": moments, "skip_below": skip_below, "guard": guard, "check": check}
        return StationEstimator(models, self, options)

    def baseline(self, name: str, models: Model | Sequence[Model], *, check: bool = True) -> "StationEstimator":
        """``"bls"``, or ``"scov"``: the Bussgang LMMSE under the models' overall covariances.

        With OFDM they are interpolated least squares and the Kronecker LMMSE.
        """
        return StationEstimator(models, self, {"baseline": str(name), "check": check})

    def __repr__(self) -> str:
        options = self._options
        snr = "auto" if options["infers_snr"] else "varies" if options["row_snr_db"] is not None else options["snr_db"]
        pilots = f"slot={self._slot}" if self._slot else f"pilots={self._pilots}"
        return f"Station(bits={self.quantizer.bits}, snr_db={snr}, users={self._users}, {pilots})"


class StationEstimator:
    """Turns a station's observations into estimates. ``Station.prepare`` and ``Station.baseline`` make one."""

    def __init__(self, models: Model | Sequence[Model], station: Station, options: dict[str, Any]) -> None:
        self.__setstate__((list(models) if isinstance(models, list | tuple) else [models], station, options))
        advise(self._native.advice)

    def __getstate__(self) -> tuple[list[Model], Station, dict[str, Any]]:
        return self._models, self._station, self._options

    def __setstate__(self, state: tuple[list[Any], Station, dict[str, Any]]) -> None:
        self._models, self._station, self._options = state
        station = self._station
        self._native = _native.StationEstimator([*map(native_model, self._models)], station._native, self._options)
        array = self._models[0].array
        self._is_behind_matrix = station._options["observation_matrix"] is not None
        adcs = (1, station._native.outputs(math.prod(array))) if self._is_behind_matrix else array
        self._layout = Layout("observations", adcs, station._pilots)
        if station._slot:
            self._layout = Layout.wideband("observations", station._slot, array)
        self._must_check = self._options["check"]

    def estimate(
        self,
        observations: ArrayLike,
        *,
        snr_db: ArrayLike | None = None,
        user_powers_db: ArrayLike | None = None,
        progress: Progress = None,
    ) -> Result:
        """The (..., U, N) estimates, or one user's (..., N), each in the units of its model.

        Args:
            observations: (..., P·N) or (..., P, N) labels; (..., M) behind an observation matrix. Under
                gain control each row may have a scale of its own. A Dask array stays lazy.
            snr_db: (...) SNRs of these rows, in place of the station's.
            user_powers_db: (..., U) gains of these rows, on top of those in ``Station.pilots``.
            progress: As for ``fit``.
        """
        return self._estimate(observations, snr_db, user_powers_db, None, progress)[0]

    def estimate_with_variance(
        self,
        observations: ArrayLike,
        *,
        snr_db: ArrayLike | None = None,
        user_powers_db: ArrayLike | None = None,
        progress: Progress = None,
    ) -> tuple[Result, Result]:
        """Like ``estimate``, with the (..., U) or (...) expected squared errors per antenna.

        With OFDM there is one for each subcarrier.
        """
        return self._estimate(observations, snr_db, user_powers_db, "variances", progress)

    def estimate_with_snr(self, observations: ArrayLike, *, progress: Progress = None) -> tuple[Result, Result]:
        """Like ``estimate``, with the (...) SNRs in dB that ``snr_db="auto"`` infers."""
        if not self._station._options["infers_snr"]:
            raise ValueError('SNRs are inferred only by a station with snr_db="auto"')
        return self._estimate(observations, None, None, "snrs", progress)

    def _estimate(
        self, values: ArrayLike, snrs: ArrayLike | None, powers: ArrayLike | None, extra: str | None, progress: Progress
    ) -> tuple[Result, Result]:
        station, antennas = self._station, self._models[0].antennas
        rows, leading, channel = _arrays.any_rows(values, self._layout)
        conditions = station._conditions(leading, snrs, powers)
        station._check_count(conditions, len(rows))
        width = math.prod(station._axes) * antennas
        extra_shape = station._axes if extra == "variances" else ()
        if _arrays.is_lazy(rows):
            more = math.prod(extra_shape) if extra else 0
            both = _arrays.map_rows(StationEstimator._of_chunk, rows, width + more, self, conditions, extra)
            estimates, others = both[:, :width], both[:, width:].real
        else:
            estimates, others = self._of_rows(conditions, extra, rows, progress)
        sample = station._axes + ((antennas,) if self._is_behind_matrix else channel)
        return (
            _arrays.unflatten(estimates, leading, sample),
            _arrays.unflatten(others, leading, extra_shape) if extra else None,
        )

    def _of_rows(self, conditions: Conditions, extra: str | None, rows: Rows, progress: Progress) -> tuple[Rows, Any]:
        if self._must_check and len(rows):
            advise(self._native.check(rows, conditions))
            self._must_check = False
        with Bar("estimating", progress) as bar:
            estimates, variances, snrs = self._native.estimate(rows, conditions, extra == "variances", bar)
        return estimates, snrs if extra == "snrs" else variances

    def _of_chunk(self, conditions: Conditions, extra: str | None, first: int, rows: Rows) -> Result:
        """A task has one result, so variances or SNRs travel as last columns."""
        estimates, others = self._of_rows(self._station._of_rows(conditions, first, len(rows)), extra, rows, False)
        return np.column_stack([estimates, others]) if extra else estimates

    def __repr__(self) -> str:
        name = self._options.get("baseline") or f"{self._models[0].kind}, method={self._options['method']}"
        return f"StationEstimator({name}, {self._station!r})"
