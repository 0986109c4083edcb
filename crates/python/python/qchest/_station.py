"""Several users, an SNR that varies or is unknown, and any front end."""

from collections.abc import Sequence
from typing import Any, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _arrays, _native
from ._arrays import Layout, Result, Rows
from ._estimator import Estimator
from ._generator import Band
from ._link import Link
from ._model import Model, native_model
from ._receiver import Quantizer, design_options
from ._runtime import Progress, advise, known_options

_MATRICES = ("pilot_matrix", "user_powers_db", "row_snr_db", "observation_matrix", "noise_covariance")
_GRIDS = ("pilot_grid", "data_grid")
#: Conventions are told from about so many values.
_SAMPLE = 1 << 17


class StationOptions(Band, total=False):
    users: int | None
    pilots: ArrayLike | None
    user_powers_db: ArrayLike | None
    observation_matrix: ArrayLike | None
    noise_covariance: ArrayLike | None
    quantizer: str | Quantizer
    step: float | None
    pilot_grid: ArrayLike | None
    data_grid: ArrayLike | None


def station_options(given: StationOptions, **others: Any) -> dict[str, Any]:
    """The arguments of a station, as the native module takes them."""
    others |= known_options("a station", given, StationOptions)
    pilots = others.pop("pilots", None)
    if pilots is not None and np.ndim(pilots) == 2:
        others["pilot_matrix"], pilots = pilots, None
    design = design_options(pilots, others.pop("quantizer", None), others.pop("step", None))
    if (snrs := others.get("row_snr_db")) is not None:
        others["row_snr_db"] = np.reshape(snrs, (-1, 1))
    if (powers := others.get("user_powers_db")) is not None:
        others["user_powers_db"] = np.reshape(powers, (-1, np.shape(powers)[-1] if np.ndim(powers) else 1))
    return _with_matrices(design | others)


def _with_matrices(options: dict[str, Any]) -> dict[str, Any]:
    matrices = {name: _arrays.as_double(options[name], name) for name in _MATRICES if options.get(name) is not None}
    for name, matrix in matrices.items():
        if matrix.ndim != 2:
            raise ValueError(f"{name} has the shape {matrix.shape}, but must be a matrix")
    grids = {name: _arrays.as_double(options[name], name) for name in _GRIDS if options.get(name) is not None}
    return options | matrices | {name: _arrays.as_complex(grid, name) for name, grid in grids.items()}


class Station(Link):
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

    >>> h = qchest.generate(2000, array=16)
    >>> model = qchest.fit(h, components=8)
    >>> station = qchest.Station(bits=2, snr_db=10, power=model.power, users=4, pilots=6)
    >>> r = station.observe(h[:400].reshape(100, 4, 16))  # (T, U, N) channels give (T, P·N) labels
    >>> r.shape, station.prepare(model, method="ep").estimate(r).shape
    ((100, 96), (100, 4, 16))
    """

    def __init__(
        self,
        bits: float | None = None,
        snr_db: ArrayLike | None = None,
        power: float = 1.0,
        **options: Unpack[StationOptions],
    ) -> None:
        infers, varies = isinstance(snr_db, str) and snr_db == "auto", snr_db is not None and np.ndim(snr_db) > 0
        snrs = {"snr_db": None if infers or varies else snr_db, "row_snr_db": snr_db if varies else None}
        self.__setstate__(station_options(options, bits=bits, power=power, infers_snr=infers, **snrs))

    def __setstate__(self, options: dict[str, Any]) -> None:
        self._options = _with_matrices(options)
        if "sample" in options:
            self._options["sample"] = _arrays.as_complex(options["sample"], "observations")
        self._station = _native.Station(self._options)
        #: The symbols and subcarriers of an OFDM slot.
        self._slot = tuple(self._station.observation_shape(1)[:-1])

    @property
    def pilot_grid(self) -> Rows | None:
        """The (U, S, F) pilots of OFDM."""
        grid = self._station.grid()
        return None if grid is None else np.array(grid[1], np.complex64).reshape(grid[0])

    @property
    def pilots(self) -> NDArray[np.complex128]:
        """The (P, U) pilot matrix, with the user powers that all rows share."""
        return self._station.pilots()

    @property
    def quantizer(self) -> Quantizer:
        """The quantizer of a row that has no SNR or powers of its own."""
        return Quantizer(*self._station.levels)

    def decode(self, values: ArrayLike, codes: str | None = None) -> tuple[Result, Self]:
        """Like ``Receiver.decode``: the observations in ADC codes, and the station that made them."""
        sample = (*self._slot, *np.shape(values)[-1:]) if self._slot else ()
        rows, leading, line = _arrays.any_rows(values, Layout("observations", sample=sample))
        found = object.__new__(type(self))
        found.__setstate__(self._options | {"sample": np.array(rows[: 1 + _SAMPLE // rows.shape[1]]), "codes": codes})
        advise(found._station.advice)
        return _arrays.unflatten(_arrays.map_rows(Station._decode, rows, rows.shape[1], found), leading, line), found

    def _decode(self, _first: int, values: Rows) -> Rows:
        return self._station.decode(values)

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
        pilots = f"slot={self._slot}" if self._slot else f"pilots={len(self.pilots)}"
        return f"Station(bits={self.quantizer.bits}, snr_db={snr}, users={self._station.users}, {pilots})"


class StationEstimator(Estimator):
    """The ``Estimator`` of a station. ``Station.prepare`` and ``Station.baseline`` make one."""

    def __init__(self, models: Model | Sequence[Model], station: Station, options: dict[str, Any]) -> None:
        listed = list(models) if isinstance(models, list | tuple) else [models]
        for model in listed:
            native_model(model)
        super().__init__(listed, station, options)

    def estimate_with_snr(self, observations: ArrayLike, *, progress: Progress = None) -> tuple[Result, Result]:
        """Like ``estimate``, with the (...) SNRs in dB that ``snr_db="auto"`` infers.

        >>> h = qchest.generate(2000, array=16)
        >>> model = qchest.fit(h, components=8)
        >>> r = qchest.Receiver(bits=3, snr_db=0, power=model.power).observe(h[:500])
        >>> estimator = qchest.Station(bits=3, snr_db="auto", power=model.power).prepare(model)
        >>> estimates, snr_db = estimator.estimate_with_snr(r)
        >>> snr_db.shape, bool(abs(snr_db.mean()) < 2)
        ((500,), True)
        """
        if not self._link._options["infers_snr"]:
            raise ValueError('SNRs are inferred only by a station with snr_db="auto"')
        return self._estimate(observations, None, None, "snrs", progress)
