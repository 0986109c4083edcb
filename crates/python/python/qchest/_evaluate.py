"""Scores and comparisons."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias, Unpack

import numpy as np
from numpy.typing import ArrayLike

from . import _arrays, _native
from ._arrays import Array
from ._estimator import Estimator
from ._fit import channel_rows, source
from ._generator import Band, Generator
from ._model import Model, native_model
from ._own import Function, Own, design_of
from ._runtime import Bar, Progress, advise
from ._station import StationOptions, station_options

_Scored: TypeAlias = Model | Estimator | Function


class Table(list[dict[str, Any]]):
    """One record for each estimator and receiver. ``pandas.DataFrame(table)`` takes it, and it prints as a table.

    Keys:
        estimator, method, label, model: What was scored. ``model`` is the name that it was given under.
        bits, snr_db: The receiver.
        nmse_db, nmse_margin_db: The error, and half its 95 % confidence interval.
        rate: In bit/s/Hz. For one user it is the paper's bound, and for several the sum rate that maximum-ratio
            combining gets from Gaussian data behind the ADCs.
        zero_forcing_rate: That sum rate with zero forcing, for one user too.
        rate_margin, zero_forcing_rate_margin, perfect_rate, perfect_zero_forcing_rate: Their margins, and the rates
            on the true channels.
        user_nmse_db, user_rate, user_zero_forcing_rate: Lists with each user's own.
        prediction_nmse_db: The error of any snapshots ahead.
        bit_error_rate, perfect_bit_error_rate: Those of any data; the second with the linear equaliser on the true
            channels.
    """

    _text = ""

    def __repr__(self) -> str:
        return self._text or super().__repr__()


def nmse(channels: ArrayLike, estimates: ArrayLike) -> float:
    """Σ|h - ĥ|² / Σ|h|² in dB, for two arrays of one shape.

    >>> h = qchest.generate(100, array=8)
    >>> round(qchest.nmse(h, 0.9 * h), 1)
    -20.0
    """
    truth, guess = _arrays.as_complex(channels, "channels"), _arrays.as_complex(estimates, "estimates")
    if truth.shape != guess.shape:
        raise ValueError(f"the channels have the shape {truth.shape}, but the estimates {guess.shape}")
    layout = _arrays.Layout("channels")
    return _native.nmse(layout.rows(truth)[0], layout.rows(guess)[0])


def evaluate(
    channels: ArrayLike | Generator,
    models: _Scored | Iterable[_Scored] | Mapping[str, _Scored] = (),
    *,
    train_channels: ArrayLike | None = None,
    estimators: str | Iterable[str] = (),
    bits: float | Iterable[float] = (),
    snr_db: float | str | Iterable[float | str] = (),
    method: str | Iterable[str] = "bussgang",
    components: int | None = None,
    array: Array | None = None,
    normalize: str = "global",
    user_models: Iterable[Model] = (),
    row_snr_db: ArrayLike | None = None,
    antenna_bits: ArrayLike | None = None,
    modulation: str | Iterable[str] = (),
    data_symbols: int | None = None,
    moments: str = "exact",
    skip_below: float | None = None,
    guard: bool = True,
    samples: tuple[int, int] | None = None,
    seed: int = 0,
    progress: Progress = None,
    **station: Unpack[StationOptions],
) -> Table:
    """Compares baselines and models on the same channels and the same noise.

    Args:
        channels: (..., N) test channels. Without models or training channels, their last fifth is
            tested and the rest is trained on. A ``Generator`` draws both sets.
        models: Models that are trained already, and estimators of your own, perhaps by name. A function is called
            as ``function(observations, receiver)`` with a ``Receiver`` or a ``Station``, and returns estimates in the
            channels' shape. A prepared ``Estimator`` keeps its settings at every point, and its receiver supplies
            whatever is not given here.
        train_channels: (..., N), for Buss-Scov and the kinds in ``estimators``.
        estimators: Baselines (``"bls"``, ``"scov"``, ``"gamp"``, and with a ``3gpp`` generator
            ``"genie"``), ``"built-in"``, and kinds to train on the spot. By default BLS, Buss-Scov, one user's genie
            if it is possible, the built-in model for users with arrays, and a GMM if there is no model.
        bits: The resolutions; by default 1, 2 and 3, or those of the networks. A list with repeats and an entry for
            each antenna is taken as ``antenna_bits``.
        snr_db: The SNRs in dB; by default -10 to 20. With ``"auto"`` among them, the models are not told.
        method: ``"bussgang"``, ``"ep"`` or both.
        users: Their number, U. Consecutive channels are then the users of one row.
        user_models: A model for each user, which together are one more estimator.
        row_snr_db: One SNR for each row, in place of ``snr_db``.
        antenna_bits: Each antenna's resolution, in place of ``bits``.
        modulation: That of ``data_symbols`` (96) random symbols after the pilots. Models use them as pilots.
        snapshots, ahead, user_antennas: As in ``Station``. A user's vectors are consecutive channels.
        samples: How many training and test channels a ``Generator`` draws; by default as for the command.
        subcarriers: F, for (..., F, N) channels. A wideband model or generator implies it. BLS is then
            interpolated, and ``"scov"`` is the Kronecker LMMSE.

    The other arguments are those of ``fit``, ``Receiver``, ``Station`` and ``Model.prepare``.

    >>> h = qchest.generate(3000, array=16)
    >>> table = qchest.evaluate(h, estimators=["bls", "gmm"], components=8, bits=2, snr_db=10)
    >>> [row["estimator"] for row in table], table[1]["nmse_db"] < table[0]["nmse_db"]
    (['bls', 'gmm'], True)
    """
    snr_db, bits, estimators = _listed(snr_db), _listed(bits), _listed(estimators)
    if not isinstance(models, Mapping):
        models = {f"model {at}": model for at, model in enumerate(_listed(models))}
    own = {str(name): one for name, one in models.items() if callable(one) or isinstance(one, Estimator)}
    named = [(str(name), native_model(model)) for name, model in models.items() if str(name) not in own]
    of_users = [*map(native_model, user_models)]
    prepared = next((one for one in own.values() if isinstance(one, Estimator)), None)
    reference = native_model(prepared.model) if prepared and prepared.model and not named else None
    networks = [model for model in models.values() if isinstance(model, Model) and model._native.is_network]
    _advise_on_pilots(station.get("pilots"))
    if isinstance(channels, Generator):
        channels = _with_vectors(channels, station)
    if station.get("pilots") is None and station.get("users") is None and networks:
        station["pilots"] = networks[0].receiver(snr_db=0).pilots
    if array is None and isinstance(channels, Generator):
        array = channels.array
    elif array is None and (natives := of_users + [model for _, model in named] + ([reference] if reference else [])):
        array = natives[0].array
    last_axis = (math.prod(channels.array),) if isinstance(channels, Generator) else np.shape(channels)[-1:]
    if antenna_bits is None and len(set(bits)) < len(bits) and last_axis == (len(bits),):
        antenna_bits, bits = bits, []
    known_snrs = [snr for snr in snr_db if not (isinstance(snr, str) and snr == "auto")]
    infers_snr = len(known_snrs) < len(snr_db)
    options = station_options(station, bits=antenna_bits, row_snr_db=row_snr_db, infers_snr=infers_snr)
    if options["bits"] is not None and "antenna_bits" not in options:
        bits.append(options["bits"])
    if prepared:
        options |= {name: value for name, value in design_of(prepared).items() if options.get(name) is None}
        options["infers_snr"] |= not snr_db and design_of(prepared).get("infers_snr", False)
        bits = bits or ([] if options.get("antenna_bits") else [prepared.receiver.quantizer.bits])
        if not known_snrs and row_snr_db is None:
            known_snrs = [snr for snr in [prepared._link._options["snr_db"]] if snr is not None]
    geometry = _native.geometry({"array": array})
    if isinstance(channels, Generator) and channels._options.get("subcarriers"):
        options |= {name: channels._options.get(name) or options.get(name) for name in Band.__optional_keys__}
    elif "wideband" in estimators and not (named or isinstance(channels, Generator)):
        options["subcarriers"] = options.get("subcarriers") or _arrays.band_of(np.shape(channels), geometry)[0]
    layout = options | {"models": named or ([("", reference)] if reference else [])}
    users, subcarriers, in_place, axes = _native.test_layout(layout)
    design = options | {"subcarriers": subcarriers}
    if subcarriers and not isinstance(channels, Generator):
        geometry = _arrays.band_of(np.shape(channels), geometry)[1]
    options |= {
        "user_models": of_users,
        "models": named,
        "reference": reference,
        "modulations": _listed(modulation),
        "data_symbols": data_symbols,
        "estimators": estimators,
        "bits": bits,
        "snr_db": known_snrs or None,
        "methods": _listed(method),
        "components": components,
        "array": geometry,
        "moments": moments,
        "skip_below": skip_below,
        "guard": guard,
        "seed": seed,
    }
    if not options["methods"]:
        raise ValueError("give at least one method")
    if isinstance(channels, Generator):
        samples = samples or channels._native.usual_counts
        test_seed = _native.named_seed({"seed": seed}, "test")
        if train_channels is None:
            drawn = {"count": samples[0], "seed": _native.named_seed({"seed": seed}, "train")}
            train_channels = (still := channels._native.standing()).generate(drawn, None).reshape(-1, *still.shape)
        options["origin"] = (channels._native, test_seed)
        channels = channels.generate(samples[1], test_seed)
    shape, has_vectors = np.shape(channels), options.get("snapshots") or options.get("user_antennas")
    if has_vectors and len(shape) > 2 and shape[-2] != axes[-1] and shape[-2:] != geometry:
        raise ValueError(f"the channels have the shape {shape}, but must have (rows, {str(axes)[1:-1]}, antennas)")
    if (
        not (subcarriers or has_vectors)
        and users > 1
        and len(shape) == 3
        and shape[1] != users
        and shape[1:] != geometry
    ):
        raise ValueError(f"the channels have the shape {shape}, but {users} users need (rows, {users}, antennas)")
    test = source(channel_rows(channels, geometry, normalize, in_place or bool(of_users), subcarriers))
    training = (
        None
        if train_channels is None
        else source(channel_rows(train_channels, geometry, normalize, subcarriers=subcarriers))
    )
    width = test.shape[1] if isinstance(test, np.ndarray) else test.width
    callers = [(name, Own(name, one, design, width // (subcarriers or 1))) for name, one in own.items()]
    with Bar("evaluating", progress) as bar:
        try:
            records, text, messages = _native.evaluate(test, training, options | {"own": callers}, bar)
        except ValueError as error:
            raise next((caller.error for _, caller in callers if caller.error), error) from None
    advise(messages)
    table = Table(records)
    table._text = text
    return table


def _advise_on_pilots(pilots: ArrayLike | None) -> None:
    listed = np.asarray(() if pilots is None else pilots)
    if listed.ndim == 1 and listed.dtype.kind in "iu" and len(set(listed.tolist())) > 1 and listed.min() > 0:
        text = (
            f"pilots={listed.tolist()} are taken as {len(listed)} pilot symbols of those sizes; "
            "to compare numbers of pilots, evaluate each alone, and for symbols give complex or real numbers"
        )
        advise([(True, text)])


def _with_vectors(generator: Generator, station: StationOptions) -> Generator:
    """The generator with the station's snapshots and user antennas. A station without any takes the generator's."""
    own, ahead = generator._options, station.get("ahead") or 0
    if own.get("snapshots") and not station.get("snapshots"):
        station["snapshots"] = own["snapshots"] - ahead
    station["user_antennas"] = station.get("user_antennas") or own.get("user_antennas")
    wanted: dict[str, Any] = {"user_antennas": station["user_antennas"]}
    if seen := station.get("snapshots"):
        doppler = own.get("doppler")
        wanted |= {"snapshots": seen + ahead, "doppler": station.get("doppler") if doppler is None else doppler}
    return generator if all(own.get(name) == value for name, value in wanted.items()) else Generator(**own | wanted)


def _listed(values: Any) -> list[Any]:
    is_single = isinstance(values, str) or not np.iterable(values)
    return [values] if is_single else list(values)
