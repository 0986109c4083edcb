"""Several users, an SNR that varies or is unknown, and any front end."""

from collections.abc import Sequence
from typing import Any, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _arrays, _native
from ._arrays import Layout, Result, Rows
from ._estimator import StationEstimator
from ._generator import Band
from ._link import Link, adc_options
from ._model import Model, Power, native_model
from ._receiver import Quantizer, design_options, own_quantizers
from ._runtime import advise, known_options

_MATRICES = (
    "pilot_matrix",
    "user_powers_db",
    "row_snr_db",
    "observation_matrix",
    "noise_covariance",
    "channel_covariance",
    "offsets",
)
_GRIDS = ("pilot_grid", "data_grid")
#: Conventions are told from about so many values.
_SAMPLE = 1 << 17


class StationOptions(Band, total=False):
    users: int | None
    pilots: ArrayLike | None
    user_powers_db: ArrayLike | None
    observation_matrix: ArrayLike | None
    noise_covariance: ArrayLike | None
    channel_covariance: ArrayLike | None
    snapshots: int | None
    ahead: int | None
    user_antennas: int | None
    offsets: ArrayLike | None
    quantizer: str | Quantizer
    step: float | None
    pilot_grid: ArrayLike | None
    data_grid: ArrayLike | None


def station_options(given: StationOptions, **others: Any) -> dict[str, Any]:
    """The arguments of a station, as the native module takes them."""
    others |= known_options("a station", given, StationOptions)
    others |= adc_options(others.get("bits"), others.get("offsets"))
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
    """A receiver with several users, snapshots, an SNR that varies or is unknown, a front end, or OFDM.

    Several users are seen as R = Q(A H + N), and one behind a front end as r = Q(A h + n). Gain control
    acts on the total input.

    Args:
        bits: 1 to 16, or ``math.inf``; or a list with each antenna's.
        snr_db: That of one user on pilots of modulus one, in dB: a number, one for each row, or
            ``"auto"`` to have it inferred for each row.
        power: One user's mean channel power per antenna, usually ``model.power``.
        users: Their number U, up to 256. Their channels are then (..., U, N).
        pilots: The users' (P, U) matrix, or a number of DFT pilots; by default U. For one user, as in
            ``Receiver``.
        user_powers_db: Gains on the users' pilots: (U,), or (..., U) for each row.
        observation_matrix: The (M, N) matrix that one user is seen through.
        noise_covariance: One user's (M, M) noise covariance. With ``snr_db``, it is scaled to that.
        channel_covariance: The (N, N) covariance that gain control goes by behind that matrix; by default that of
            the model whose ``power`` is given, and otherwise white.
        snapshots: The pilots are sent S times while the users fade. Observations are then (..., S, P·N).
        ahead: So many more snapshots are predicted. Each user's channel is then (S + ahead, N).
        user_antennas: Each user has M antennas that share its power, and a channel of (M, N). Each antenna has a
            column of the pilots, which by default are U·M shifts of a Zadoff-Chu sequence.
        quantizer, step, offsets: As in ``Receiver``.
        subcarriers: F, for OFDM with a wideband model. Channels are then (..., F, N), or (..., U, F, N)
            for several users, and observations (..., S, F, N) samples in time.
        pilot_grid: (U, S, F) pilots, zero off a user's own; by default one Zadoff-Chu symbol.
        data_grid: The (U, S, F) powers of data that is sent beside them.
        doppler: The largest Doppler shift in Hz. Each user's channel is then (S, F, N). With snapshots it counts in
            turns a snapshot, and is found if it is not given.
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
        bits: ArrayLike | None = None,
        snr_db: ArrayLike | None = None,
        power: float = 1.0,
        **options: Unpack[StationOptions],
    ) -> None:
        infers, varies = isinstance(snr_db, str) and snr_db == "auto", snr_db is not None and np.ndim(snr_db) > 0
        snrs = {"snr_db": None if infers or varies else snr_db, "row_snr_db": snr_db if varies else None}
        if isinstance(power, Power):
            if options.get("observation_matrix") is not None and options.get("channel_covariance") is None:
                options["channel_covariance"] = power.native.covariance()
            power = float(power)
        self.__setstate__(station_options(options, bits=bits, power=power, infers_snr=infers, **snrs))

    def __setstate__(self, options: dict[str, Any]) -> None:
        self._options = _with_matrices(options)
        if "sample" in options:
            self._options["sample"] = _arrays.as_complex(options["sample"], "observations")
        self._station = _native.Station(self._options)
        #: The symbols and subcarriers of an OFDM slot.
        self._slot = () if options.get("snapshots") else tuple(self._station.observation_shape(1)[:-1])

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
        """The quantizer of a row that has no SNR or powers of its own. If the ADCs differ, it is the coarsest."""
        if own := self.quantizers:
            return min(own, key=lambda quantizer: quantizer.bits)
        return Quantizer(*self._station.levels)

    @property
    def quantizers(self) -> list[Quantizer] | None:
        """Each antenna's, if they differ or have offsets."""
        return own_quantizers(self)

    def decode(self, values: ArrayLike, codes: str | None = None) -> tuple[Result, Self]:
        """Like ``Receiver.decode``: the observations in ADC codes, and the station that made them."""
        sample = (*self._slot, *np.shape(values)[-1:]) if self._slot else ()
        rows, leading, line = _arrays.any_rows(values, Layout("observations", sample=sample))
        found = self._with(sample=np.array(rows[: 1 + _SAMPLE // rows.shape[1]]), codes=codes)
        advise(found._station.advice)
        return _arrays.unflatten(_arrays.map_rows(Station._decode, rows, rows.shape[1], found), leading, line), found

    def _decode(self, _first: int, values: Rows) -> Rows:
        return self._station.decode(values)

    def prepare(
        self,
        models: Model | Sequence[Model] | None,
        method: str = "bussgang",
        *,
        moments: str = "exact",
        skip_below: float | None = None,
        guard: bool = True,
        check: bool = True,
        antennas: int | None = None,
    ) -> StationEstimator:
        """The estimator for one model that all users share, or one for each.

        ``None`` is the built-in model, for a line of ``antennas``. By default the first observations show their number.
        With several users, ``"bussgang"`` is the loop's first pass and ``"ep"`` the whole loop. The other
        arguments are those of ``Model.prepare``.
        """
        options = {"method": method, "moments": moments, "skip_below": skip_below, "guard": guard, "check": check}
        if models is None:
            return StationEstimator([], self, options | {"antennas": antennas})
        if antennas is not None:
            raise ValueError("antennas are for the built-in model; any other knows its own")
        return StationEstimator(_listed(models), self, options)

    def baseline(self, name: str, models: Model | Sequence[Model], *, check: bool = True) -> StationEstimator:
        """``"bls"``, or ``"scov"``: the Bussgang LMMSE under the models' overall covariances.

        With OFDM they are interpolated least squares and the Kronecker LMMSE.
        """
        return StationEstimator(_listed(models), self, {"baseline": str(name), "check": check})

    def __repr__(self) -> str:
        options = self._options
        snr = "auto" if options["infers_snr"] else "varies" if options["row_snr_db"] is not None else options["snr_db"]
        pilots = f"slot={self._slot}" if self._slot else f"pilots={len(self.pilots)}"
        bits = "vary" if options.get("antenna_bits") else self.quantizer.bits
        more = "".join(
            f", {name}={options[name]}" for name in ("snapshots", "ahead", "user_antennas") if options.get(name)
        )
        return f"Station(bits={bits}, snr_db={snr}, users={self._station.users}, {pilots}{more})"


def _listed(models: Model | Sequence[Model]) -> list[Any]:
    listed: list[Any] = list(models) if isinstance(models, list | tuple) else [models]
    if not listed:
        raise ValueError("give one model for all users, or one for each")
    for model in listed:
        native_model(model)
    return listed
