"""Real slots: pilots that change, any unit, and nothing for the user to train or tell."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _arrays, _native
from ._arrays import Array, Rows, Shape
from ._model import Model, native_model
from ._receiver import Quantizer, design_options
from ._runtime import Bar, Progress, advise

Reals = NDArray[np.float32]

#: The subcarriers in a resource block.
_BLOCK = 12


class Reception:
    """What ``receive`` finds. Every array starts with the slots' leading axes.

    Delays are in samples, of which F make a symbol. Frequencies are in Hz if ``spacing`` is given, and otherwise in
    subcarrier spacings. What was told comes back as it was told.

    Attributes:
        channels: (..., U, S, F, N), in the unit of ``y`` over that of the pilots. They are zero outside an allocation.
        variances: (..., U, S, F) expected squared errors per antenna.
        llrs: (..., U, S, F, B) log P(1)/P(0) of the data's bits, each without its own prior, within ±20. B is the most
            bits in any user's symbol, and all other entries are zero. Without a ``modulation``, B is zero.
        noise_variance: (..., N), with interference and without the ADCs' distortion.
        power: (..., U) mean channel powers per antenna.
        delay: (..., U), that of each user's strongest path.
        delay_range: (..., U, 2), the first and the last delay of the paths that stand out of the noise.
        frequency_offset: (..., U), with the mean Doppler shift.
        doppler: (..., U) Doppler spreads, as the largest shift of Clarke's spectrum.
        dc_offset: (..., N) on a sample in time, where pilots on the DC subcarrier show one.
        adc_gain: (...), Bussgang's gain from the ADCs' input to their output.
        adc_load: (...), the deviation of the input's real part in steps of the ADCs; zero with one bit or no ADC.
        error_shares: (..., U, N), each antenna's error variance over their mean.
        active: (..., U), whether the slot shows that the user has sent anything.
        user_misfit: (..., U), from 0 to 1. Above one half its variances rise, and a warning names the cause.
        misfit: (...), the largest of those.
    """

    channels: Rows
    variances: Reals
    llrs: Reals
    noise_variance: Reals
    power: Reals
    delay: Reals
    delay_range: Reals
    frequency_offset: Reals
    doppler: Reals
    dc_offset: Rows
    adc_gain: Reals
    adc_load: Reals
    error_shares: Reals
    active: NDArray[np.bool_]
    user_misfit: Reals
    misfit: Reals

    def __init__(self, channels: Rows, variances: Reals, llrs: Reals, surveys: _native.Surveys) -> None:
        self.channels, self.variances, self.llrs, self._surveys = channels, variances, llrs, surveys
        *leading, users, _, _, antennas = channels.shape
        shapes = dict.fromkeys(("power", "delay", "frequency_offset", "doppler", "active", "user_misfit"), [users])
        shapes |= dict.fromkeys(("noise_variance", "dc_offset"), [antennas])
        shapes |= {"delay_range": [users, 2], "error_shares": [users, antennas]}
        for name, values in surveys.arrays().items():
            setattr(self, name, values.reshape(leading + shapes.get(name, [])))

    @functools.cached_property
    def noise_covariance(self) -> Rows:
        """The (..., ⌈F/12⌉, N, N) covariance of noise and interference in each block of 12 subcarriers."""
        *leading, _, _, subcarriers, antennas = self.channels.shape
        middles = [(first + min(first + _BLOCK, subcarriers)) // 2 for first in range(0, subcarriers, _BLOCK)]
        return self._surveys.noise_covariance(middles).reshape(*leading, len(middles), antennas, antennas)

    def __getstate__(self) -> dict[str, Any]:
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return public | {"noise_covariance": self.noise_covariance}

    def __repr__(self) -> str:
        return f"Reception(channels={self.channels.shape}, bad slots={int(np.sum(self.misfit > 0.5))})"


def receive(
    y: ArrayLike,
    pilots: ArrayLike,
    *,
    array: Array | None = None,
    polarizations: int = 1,
    domain: str = "frequency",
    bits: float | None = None,
    quantizer: Quantizer | None = None,
    data: ArrayLike | None = None,
    modulation: str | Sequence[str] | None = None,
    priors: ArrayLike | None = None,
    model: Model | None = None,
    noise_variance: ArrayLike | None = None,
    doppler: ArrayLike | None = None,
    frequency_offset: ArrayLike | None = None,
    delay_range: ArrayLike | None = None,
    spacing: float | None = None,
    prefix: int | None = None,
    method: str = "ep",
    effort: str = "best",
    check: bool = True,
    progress: Progress = None,
) -> Reception:
    """Estimates all users' channels from OFDM slots and their pilots, and detects their data if you say what it is.

    Whatever else you tell it is used as told.

    Args:
        y: (..., S, F, N) slots of S symbols, F subcarriers and N antennas, in any unit.
        pilots: (U, S, F) for all slots, or (..., U, S, F) for each. They are zero where a user sends no known symbol.
            A user without any is not scheduled.
        array: N for a calibrated line, or a panel's ``(rows, columns)``, numbered row by row. Without it, nothing is
            assumed of the antennas.
        polarizations: 2 if ``y`` has all of the array's antennas in one polarisation, and then all in the other.
        domain: ``"frequency"``, from the lowest subcarrier to the highest; or ``"time"``, each symbol's samples
            without the prefix. The FFT between them is unitary.
        bits: The resolution of uniform ADCs, 1 to 16. The samples are their labels or codes, at any scale.
        quantizer: ADCs with levels of their own, in the unit of ``y``.
        data: A mask like ``pilots`` of where users send data. Only a ``modulation`` needs it.
        modulation: NR's ``"qpsk"``, ``"qam16"``, ``"qam64"`` or ``"qam256"`` at a power of one, for all users or each.
            The data then gives ``llrs``, and serves as further pilots.
        priors: A decoder's LLRs of the data's bits, in the shape of ``llrs``. They may be infinite.
        model: A site's wideband model, beside the built-in one.
        noise_variance: That of noise and interference: one, (N,), or (..., N) for each slot.
        doppler, frequency_offset: The largest Doppler shift and the offset: one for all users, or (U,).
        delay_range: The first and the last delay in samples: (2,) or (U, 2).
        spacing: That of the subcarriers in Hz. Without it, frequencies count in spacings.
        prefix: The cyclic prefix in samples; by default a fourteenth of a symbol.
        method: Behind ADCs, ``"ep"`` is the whole loop and ``"bussgang"`` its first pass.
        effort: ``"best"``, or ``"fast"``, which goes from the first estimate straight to the soft bits. That has no
            use for an array, a model or a method, and the data does not serve as pilots.
        check: Whether bad slots draw a warning.
        progress: As for ``fit``.

    >>> rng = np.random.default_rng(0)
    >>> h = qchest.generate(5, "uma-mixed", array=4, subcarriers=120, spacing=30e3)  # (T, F, N)
    >>> pilots = np.zeros((1, 14, 120), complex)
    >>> pilots[0, [2, 11], ::2] = 1j ** rng.integers(4, size=(2, 60))
    >>> y = pilots[0, :, :, None] * h[:, None] + 0.07 * rng.normal(size=(5, 14, 120, 4, 2)) @ [1, 1j]
    >>> found = qchest.receive(y, pilots, array=4)
    >>> found.channels.shape, qchest.nmse(h, found.channels[:, 0, 7]) < -25
    ((5, 1, 14, 120, 4), True)
    """
    slots = _arrays.as_complex(y, "slots")
    sent = pilots_of(slots.shape, pilots)
    leading, grid = slots.shape[:-3], sent.shape[-3:]
    mask = None if data is None else _mask(data)
    is_shared = math.prod(leading) == 0 or all(
        math.prod(each.shape[:-3]) == 1 for each in (sent, mask) if each is not None
    )

    def of_slots(values: NDArray[Any], what: str) -> NDArray[Any]:
        lead = (1,) * max(values.ndim - 3, 0) if is_shared else leading
        return np.ascontiguousarray(broadcast(values, lead + grid, what).reshape(-1, math.prod(grid)))

    options = design_options(None, quantizer, None) | {
        "shape": grid,
        "array": array,
        "polarizations": polarizations,
        "domain": domain,
        "bits": bits,
        "model": None if model is None else native_model(model),
        "doppler": _listed(doppler, "doppler", ()),
        "frequency_offset": _listed(frequency_offset, "frequency_offset", ()),
        "delay_range": _listed(delay_range, "delay_range", (2,)),
        "spacing": spacing,
        "prefix": prefix,
        "method": method,
        "effort": effort,
    }
    names = [modulation] if isinstance(modulation, str) else list(() if modulation is None else modulation)
    options["modulation"], each = names, _native.bits_per_symbol(names)
    if priors is not None:
        if not names:
            raise ValueError("priors need the data's modulation")
        with np.errstate(over="ignore"):
            known = numbers(priors, "priors", np.float32)
        options["priors"] = broadcast(known, (*leading, *grid, each), "priors").flatten()
    if noise_variance is not None:
        noise = numbers(noise_variance, "noise_variance", np.float32)
        options["noise_variance"] = broadcast(noise, leading + slots.shape[-1:], "noise_variance").flatten()
    if math.prod(leading) == 0:
        sent, mask = np.ones(grid, np.complex64), None
    rows, powers = slots.reshape(-1, math.prod(slots.shape[-3:])), None if mask is None else of_slots(mask, "data")
    with Bar("receiving", progress) as bar:
        h, variances, llrs, surveys, advice = _native.receive(rows, of_slots(sent, "pilots"), powers, options, bar)
    advise(advice if check else ())
    shape = leading + grid
    return Reception(h.reshape(shape + slots.shape[-1:]), variances.reshape(shape), llrs.reshape(*shape, each), surveys)


def pilots_of(shape: Shape, pilots: ArrayLike) -> Rows:
    """The (..., U, S, F) pilots of slots that have this shape."""
    sent = numbers(pilots, "pilots", np.complex64)
    sent = sent[None] if sent.ndim == 2 else sent
    if len(shape) < 3 or sent.ndim < 3 or shape[-3:-1] != sent.shape[-2:] or 0 in shape[-3:] + sent.shape[-3:]:
        raise ValueError(
            f"the slots have the shape {shape} and the pilots {sent.shape}, but they must have (..., S, F, N) and "
            "(..., U, S, F), with the same S symbols and F subcarriers. One antenna needs its axis too"
        )
    return sent


def numbers(values: ArrayLike, what: str, dtype: type[np.generic]) -> NDArray[Any]:
    array = _arrays.as_numpy(values)
    if array.dtype.kind not in ("biufc" if np.dtype(dtype).kind == "c" else "biuf"):
        raise TypeError(f"{what} cannot be of the type {array.dtype}")
    return array.astype(dtype, copy=False)


def broadcast(values: NDArray[Any], shape: Shape, what: str) -> NDArray[Any]:
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(f"the shape of {what} is {values.shape}, which does not fit {shape}") from None


def _mask(data: ArrayLike) -> Reals:
    """One on the data and zero off it. What is negative or not a number stays so, to be refused."""
    values = _arrays.as_numpy(data)
    return values.astype(np.float32) if values.dtype == bool else np.sign(numbers(values, "data", np.float32))


def _listed(values: ArrayLike | None, what: str, each: Shape) -> object:
    """One entry of this shape for all users, or one for each."""
    if values is None:
        return None
    array = numbers(values, what, np.float64)
    if array.shape not in (each, array.shape[:1] + each):
        raise ValueError(f"the shape of {what} is {array.shape}, but it must be {each} or that for each user")
    return array.reshape(-1, *each).tolist()
