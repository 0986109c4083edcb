"""Training."""

import pathlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypedDict, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from . import _arrays, _native, _site, _steps
from ._arrays import Array, Layout, Path
from ._model import Model, Report, native_model
from ._receiver import Quantizer, Receiver, design_options, native_receiver
from ._runtime import Bar, Progress, advise, known_options
from ._station import Station

if TYPE_CHECKING:
    from ._native import _Outcome

_NETWORKS = ("vae", "spectral", "dnn", "wideband")


class Options(TypedDict, total=False):
    max_iterations: int | None
    tolerance: float | None
    floor: float | None
    inversion: str
    regularise: bool
    power_levels: bool
    warm_start: Model | None
    bits: float | None
    snr_db: float | tuple[float, float] | None
    pilots: ArrayLike
    quantizer: str | Quantizer
    step: float | None
    epochs: int | None
    batch_size: int | None
    learning_rate: float | None
    encoder_input: str
    width: int | None
    latent: int | None
    spacing: float | None
    probes: bool


class ObservationOptions(Options, total=False):
    domain: str
    noise_variance: ArrayLike | None


def fit(
    channels: ArrayLike,
    kind: str | None = None,
    components: int | None = None,
    *,
    array: Array | None = None,
    seed: int = 0,
    normalize: str = "global",
    checkpoint: Path | None = None,
    progress: Progress = None,
    **options: Unpack[Options],
) -> Model:
    """Learns a model from clean channels, and warns if it is behind Buss-Scov on held-out ones.

    Args:
        channels: (..., N) complex, in any unit. With a Dask array, a mixture's EM runs on the workers.
        kind: ``"gmm"`` (the default), ``"gmm-toeplitz"``, ``"gmm-circulant"``, ``"mfa"``, ``"gaussian"``,
            or a network: ``"vae"``, ``"spectral"``, ``"dnn"``, or ``"wideband"`` for (..., F, N) or (T, F) channels.
        components: A mixture's number of components; 64.
        array: ``(rows, columns)`` of a panel, numbered row by row. The channels may then have both axes.
        seed: Of everything random.
        normalize: ``"global"`` keeps the units; ``"per-sample"`` scales each channel to a power of one.
        checkpoint: A file that holds the fit of a mixture or a wideband model until it ends.
            The same call goes on from it.
        progress: True, False, or a function of the steps done, their total and a status. By default
            a bar shows after a second, in a terminal or a notebook.
        latent: The latent size of an MFA or a VAE; N/4.
        probes: Whether the model keeps up to 256 held-out channels, which guard EP; True.

    For mixtures:
        max_iterations: The most EM iterations; 100.
        tolerance: EM stops at a smaller gain in log-likelihood per antenna; 2e-3, on observations 2e-4.
        floor: The least eigenvalue, relative to the power; 1e-4.
        inversion: How covariances are recovered from observations: ``"exact"`` or ``"arcsine"``.
        regularise: With False, the fit is plain maximum likelihood on all rows.
        power_levels: With False, path loss is left to the components, and ``Model.power_levels`` has one.
        warm_start: A mixture to start from. The result fits the new data alone.

    For networks:
        bits, pilots, quantizer, step: The receiver that it is for, as in ``Receiver``. It needs ``bits``.
        snr_db: Its lowest and highest SNR in dB; (-10, 20).
        epochs, batch_size, learning_rate: By default the kind's own.
        encoder_input: What a VAE sees: ``"magnitudes"``, or the paper's ``"parts"``.
        width: The neurons in each hidden layer of a DNN; 512.
        spacing: That of a wideband model's subcarriers in Hz, which it keeps. This kind serves every
            receiver, and its ``snr_db`` are (-15, 30), relative to each channel's own power.

    >>> h = qchest.generate(2000, array=(2, 8))  # (T, N), in any unit
    >>> model = qchest.fit(h, "gmm-toeplitz", components=8, array=(2, 8))
    >>> model.array, model.report.converged
    ((2, 8), True)
    """
    settings = _settings(kind, components, array, seed, options)
    if settings["kind"] == "wideband":
        if np.ndim(channels) == 2 and settings["array"] in (None, (1, 1)):
            advise([(False, f"the channels are read as {np.shape(channels)[1]} subcarriers of one antenna")])
            channels = cast(Any, channels if _arrays.is_lazy(channels) else _arrays.as_numpy(channels))[..., None]
        settings["subcarriers"], settings["array"] = _arrays.band_of(np.shape(channels), settings["array"])
    rows = channel_rows(channels, settings["array"], normalize, subcarriers=settings.get("subcarriers"))
    return _fit([rows], [], settings, checkpoint, progress)


def fit_observations(
    observations: ArrayLike | Sequence[ArrayLike],
    receiver: Receiver | Sequence[Receiver] | Station | ArrayLike,
    kind: str | None = None,
    components: int | None = None,
    *,
    array: Array | None = None,
    seed: int = 0,
    codes: str | None = None,
    checkpoint: Path | None = None,
    progress: Progress = None,
    **options: Unpack[ObservationOptions],
) -> Model:
    """Learns a model from quantized, noisy observations alone.

    Args:
        observations: (..., P·N) complex labels or ADC codes, in NumPy or Dask; with ``array``, also
            (..., P, N). Give a list of them with a list of receivers, such as one for each SNR.
        receiver: What they came through. If it states no power, that is inferred.
        codes: As for ``Receiver.decode``.

    For the kind ``"wideband"``:
        observations: (..., S, F, N) slots, in NumPy or Dask.
        receiver: The ``Station`` that they came through, or their pilots as ``receive`` takes them.
        domain, bits, quantizer, noise_variance: With pilots, as for ``receive``.

    The other arguments are those of ``fit``.

    >>> receiver = qchest.Receiver(bits=3, snr_db=10)
    >>> r = receiver.observe(qchest.generate(3000, array=8))  # (T, P·N) labels
    >>> qchest.fit_observations(r, receiver, components=4).antennas
    8

    >>> h = qchest.generate(100, "uma-mixed", array=2, subcarriers=24, spacing=60e3)
    >>> station = qchest.Station(bits=3, snr_db=15, subcarriers=24)
    >>> qchest.fit_observations(station.observe(h), station, "wideband", epochs=1).subcarriers
    24
    """
    if str(kind).lower() == "wideband" or isinstance(receiver, Station):
        if isinstance(receiver, Receiver):
            raise ValueError("a wideband model learns from slots; give their Station, or their pilots")
        given: dict[str, Any] = dict(options)
        told = {name: value for name in _site.TOLD if (value := given.pop(name, None)) is not None}
        if isinstance(receiver, Station):
            given["spacing"] = given.get("spacing") or receiver._options.get("spacing")
        settings = _settings(kind or "wideband", components, array, seed, cast(Options, given))
        slots = _site.Slots(cast(ArrayLike, observations), cast(Station | ArrayLike, receiver), told, codes)
        return _model(_site.fit(slots, settings | {"checkpoint": checkpoint}, progress), checkpoint)
    settings = _settings(kind, components, array, seed, options)
    sets, receivers = [observations], [receiver]
    if isinstance(receiver, list | tuple):
        if not isinstance(observations, list | tuple) or not 0 < len(observations) == len(receiver):
            raise ValueError(f"give a list of observations with one array for each of the {len(receiver)} receivers")
        sets, receivers = list(observations), list(receiver)
    powers = {native_receiver(each).power for each in receivers} - {None}
    if len(powers) > 1:
        raise ValueError("the receivers state different channel powers; give them one")
    start = options.get("warm_start")
    power = powers.pop() if powers else start and start.power
    rows, found = [], []
    for values, each in zip(sets, cast(list[Receiver], receivers), strict=True):
        layout = Layout("observations", settings["array"], len(each.pilots))
        labels, each = each._with(power=power).decode(_arrays.any_rows(values, layout)[0], codes)
        power = each.power
        rows.append(labels)
        found.append(each._native)
    return _fit(rows, found, settings, checkpoint, progress)


def _settings(
    kind: str | None, components: int | None, array: Array | None, seed: int, options: Options
) -> dict[str, Any]:
    """The arguments of a fit, as the native module takes them."""
    settings: dict[str, Any] = {"kind": kind, "components": components, "seed": seed} | known_options(
        "a fit", options, Options
    )
    if (start := options.get("warm_start")) is not None:
        settings["warm_start"] = native_model(start)
        settings["kind"] = kind or start.kind
        array = start.array if array is None else array
    settings["kind"] = str(settings["kind"] or "gmm").lower()
    if isinstance(settings.get("snr_db"), int | float):
        settings["snr_db"] = (settings["snr_db"],) * 2
    design = design_options(*(settings.pop(name, None) for name in ("pilots", "quantizer", "step")))
    settings |= design | {"array": _native.geometry({"array": array})}
    advise(_native.unused(settings))
    return settings


def channel_rows(
    channels: ArrayLike,
    array: tuple[int, int] | None,
    normalize: str,
    in_place: bool = False,
    subcarriers: int | None = None,
) -> Any:
    """(T, N) channels, normalised. In memory, unless they stay ``in_place``, they draw advice and lose zero rows."""
    layout = Layout.wideband("channels", (subcarriers,), array) if subcarriers and array else Layout("channels", array)
    rows, _, _ = _arrays.any_rows(channels, layout)
    if _arrays.is_lazy(rows):
        return rows if normalize == "global" else _arrays.map_rows(_normalized, rows, rows.shape[1], normalize)
    changed, messages = _native.tidy(rows, {"normalize": normalize, "keep_zero_rows": in_place})
    advise(messages)
    return rows if changed is None else changed


def _normalized(normalize: str, _first: int, rows: _arrays.Rows) -> _arrays.Rows:
    changed, _ = _native.tidy(rows, {"normalize": normalize, "keep_zero_rows": True})
    return rows if changed is None else changed


def source(rows: Any) -> Any:
    """Rows as the native module reads them. Those of a Dask array are fetched as they are needed."""
    if not _arrays.is_lazy(rows):
        return rows
    from . import _dask

    return _dask.Fetched(rows)


def _fit(
    sets: list[Any],
    receivers: list[_native.Receiver],
    settings: dict[str, Any],
    checkpoint: Path | None,
    progress: Progress,
) -> Model:
    is_spread = any(map(_arrays.is_lazy, sets)) and settings["kind"] not in _NETWORKS
    with Bar("training", progress) as bar:
        if settings["kind"] != "wideband" and (is_spread or checkpoint is not None):
            outcome = _steps.run(sets, receivers, settings, checkpoint, bar)
        else:
            outcome = _native.fit(list(map(source, sets)), receivers, settings | {"checkpoint": checkpoint}, bar)
    return _model(outcome, checkpoint)


def _model(outcome: "_Outcome", checkpoint: Path | None) -> Model:
    native, messages, log_likelihoods, converged, losses = outcome
    if checkpoint is not None:
        pathlib.Path(checkpoint).unlink(missing_ok=True)
    advise(messages)
    return Model(native, Report(log_likelihoods, converged, losses))
