"""Scores and comparisons."""

from collections.abc import Iterable, Mapping
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from . import _arrays, _native
from ._arrays import Array
from ._fit import channel_rows, source
from ._generator import Band, Generator
from ._model import Model, native_model
from ._runtime import Bar, Progress, advise
from ._station import StationOptions, station_options


class Table(list[dict[str, Any]]):
    """One record for each estimator and receiver. ``pandas.DataFrame(table)`` takes it, and it prints as a table.

    The keys are ``estimator``, ``method``, ``bits``, ``snr_db``, ``nmse_db``, ``nmse_margin_db`` (95 %),
    ``rate``, ``zero_forcing_rate`` and ``perfect_rate`` (bit/s/Hz, summed over users), ``label``, and a given
    ``model``'s name.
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
    models: Model | Iterable[Model] | Mapping[str, Model] = (),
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
        models: Models that are trained already, perhaps by name.
        train_channels: (..., N), for Buss-Scov and the kinds in ``estimators``.
        estimators: Baselines (``"bls"``, ``"scov"``, ``"gamp"``, and with a ``3gpp`` generator
            ``"genie"``) and kinds to train on the spot. By default BLS, Buss-Scov, the genie if it is
            possible, and a GMM if there is no model.
        bits: The resolutions; by default 1, 2 and 3, or those of the networks.
        snr_db: The SNRs in dB; by default -10 to 20. With ``"auto"`` among them, the models are not told.
        method: ``"bussgang"``, ``"ep"`` or both.
        users: Their number, U. Consecutive channels are then the users of one row.
        user_models: A model for each user, which together are one more estimator.
        row_snr_db: One SNR for each row, in place of ``snr_db``.
        samples: How many training and test channels a ``Generator`` draws; by default as for the command.
        subcarriers: F, for (..., F, N) channels. A wideband model or generator implies it. BLS is then
            interpolated, and ``"scov"`` is the Kronecker LMMSE.

    The other arguments are those of ``fit``, ``Receiver``, ``Station`` and ``Model.prepare``.

    >>> h = qchest.generate(3000, array=16)
    >>> table = qchest.evaluate(h, estimators=["bls", "gmm"], components=8, bits=2, snr_db=10)
    >>> [row["estimator"] for row in table], table[1]["nmse_db"] < table[0]["nmse_db"]
    (['bls', 'gmm'], True)
    """
    snr_db = _listed(snr_db)
    if not isinstance(models, Mapping):
        models = {f"model {at}": model for at, model in enumerate(_listed(models))}
    named = [(str(name), native_model(model)) for name, model in models.items()]
    of_users = [*map(native_model, user_models)]
    networks = [model for model in models.values() if model._native.is_network]
    if station.get("pilots") is None and station.get("users") is None and networks:
        station["pilots"] = networks[0].receiver(snr_db=0).pilots
    if array is None and isinstance(channels, Generator):
        array = channels.array
    elif array is None and (natives := of_users + [model for _, model in named]):
        array = natives[0].array
    known_snrs = [snr for snr in snr_db if not (isinstance(snr, str) and snr == "auto")]
    options = station_options(station, row_snr_db=row_snr_db, infers_snr=len(known_snrs) < len(snr_db))
    geometry = _native.geometry({"array": array})
    if isinstance(channels, Generator) and channels._options.get("subcarriers"):
        options |= {name: channels._options.get(name) or options.get(name) for name in Band.__optional_keys__}
    elif "wideband" in (estimators := _listed(estimators)) and not (named or isinstance(channels, Generator)):
        options["subcarriers"] = options.get("subcarriers") or _arrays.band_of(np.shape(channels), geometry)[0]
    users, subcarriers, in_place = _native.test_layout(options | {"models": named})
    if subcarriers and not isinstance(channels, Generator):
        geometry = _arrays.band_of(np.shape(channels), geometry)[1]
    options |= {
        "user_models": of_users,
        "models": named,
        "estimators": _listed(estimators),
        "bits": _listed(bits),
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
    shape = np.shape(channels)
    if not subcarriers and users > 1 and len(shape) == 3 and shape[1] != users and shape[1:] != geometry:
        raise ValueError(f"the channels have the shape {shape}, but {users} users need (rows, {users}, antennas)")
    test = source(channel_rows(channels, geometry, normalize, in_place or bool(of_users), subcarriers))
    training = (
        None
        if train_channels is None
        else source(channel_rows(train_channels, geometry, normalize, subcarriers=subcarriers))
    )
    with Bar("evaluating", progress) as bar:
        records, text, messages = _native.evaluate(test, training, options, bar)
    advise(messages)
    table = Table(records)
    table._text = text
    return table


def _listed(values: Any) -> list[Any]:
    is_single = isinstance(values, str) or not np.iterable(values)
    return [values] if is_single else list(values)
