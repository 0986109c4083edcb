"""Real slots: pilots that change, any unit, and nothing for the user to train or tell."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _arrays, _native
from ._arrays import Array, Rows, Shape
from ._model import Model, native_model
from ._receiver import Quantizer, design_options
from ._runtime import Bar, Progress, advise
from ._told import Modulations, Told, broadcast, numbers

Reals = NDArray[np.float32]

#: The subcarriers in a resource block.
_BLOCK = 12


class Reception:
    """What ``receive`` finds. Every array starts with the slots' leading axes.

    Delays are in samples, of which ``fft_size`` or else F make a symbol. Frequencies are in Hz if ``spacing`` is given,
    and otherwise in subcarrier spacings. What was told comes back as it was told.

    Attributes:
        channels: (..., U, S, F, N), in the unit of ``y`` over that of the pilots. They are zero outside an allocation.
        variances: (..., U, S, F) expected squared errors per antenna.
        llrs: (..., U, S, F, B) log P(1)/P(0) of the data's bits, each without its own prior, within ±20. B is the most
            bits in any user's symbol, and all other entries are zero. Without a ``modulation``, B is zero.
        symbols: (..., U, S, F), the data from the linear equaliser, without bias, and zeros elsewhere. Spread symbols
            lie in order on their allocation. Without a ``modulation``, F is zero.
        sinr: One over the variance of each one's error, likewise.
        mean_sinr: (..., U), over a user's data, as a ratio.
        evm: (..., U), the root mean square error of its symbols over that of the constellation.
        noise_variance: (..., N), with interference and without the ADCs' distortion.
        power: (..., U) mean channel powers per antenna.
        delay: (..., U), that of each user's strongest path.
        delay_range: (..., U, 2), the first and the last delay of the paths that stand out of the noise.
        frequency_offset: (..., U), with the mean Doppler shift.
        doppler: (..., U) Doppler spreads, as the largest shift of Clarke's spectrum.
        dc_offset: (..., N) on a sample in time, where pilots on the DC subcarrier show one.
        iq_imbalance: (..., N), the β with which an antenna gave z + β·z*, where that stands out. It is taken out.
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
    symbols: Rows
    sinr: Reals
    mean_sinr: Reals
    evm: Reals
    noise_variance: Reals
    power: Reals
    delay: Reals
    delay_range: Reals
    frequency_offset: Reals
    doppler: Reals
    dc_offset: Rows
    iq_imbalance: Rows
    adc_gain: Reals
    adc_load: Reals
    error_shares: Reals
    active: NDArray[np.bool_]
    user_misfit: Reals
    misfit: Reals

    def __init__(self, arrays: dict[str, NDArray[Any]], surveys: _native.Surveys) -> None:
        vars(self).update(arrays)
        self._surveys = surveys
        *leading, users, _, _, antennas = self.channels.shape
        shapes = dict.fromkeys(("power", "delay", "frequency_offset", "doppler", "active", "user_misfit"), [users])
        shapes |= dict.fromkeys(("mean_sinr", "evm"), [users])
        shapes |= dict.fromkeys(("noise_variance", "dc_offset", "iq_imbalance"), [antennas])
        shapes |= {"delay_range": [users, 2], "error_shares": [users, antennas]}
        for name, values in surveys.arrays().items():
            setattr(self, name, values.reshape(leading + shapes.get(name, [])))

    @functools.cached_property
    def noise_covariance(self) -> Rows:
        """The (..., ⌈F/12⌉, N, N) covariance of noise and interference in each block of 12 subcarriers."""
        *leading, _, _, subcarriers, antennas = self.channels.shape
        middles = [(first + min(first + _BLOCK, subcarriers)) // 2 for first in range(0, subcarriers, _BLOCK)]
        return self._surveys.noise_covariance(middles).reshape(*leading, len(middles), antennas, antennas)

    def compute(self) -> "Reception":
        """With NumPy arrays in place of any Dask arrays. All come from one pass over the slots."""
        return self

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
    modulation: Modulations | None = None,
    spread: ArrayLike = False,
    priors: ArrayLike | None = None,
    model: Model | None = None,
    noise_variance: ArrayLike | None = None,
    doppler: ArrayLike | None = None,
    frequency_offset: ArrayLike | None = None,
    delay_range: ArrayLike | None = None,
    spacing: float | None = None,
    prefix: int | None = None,
    fft_size: int | None = None,
    symbol_phases: ArrayLike | None = None,
    times: ArrayLike | None = None,
    precoding_group: ArrayLike | None = None,
    method: str = "ep",
    effort: str = "best",
    on_bad_slot: str = "raise",
    axes: str | None = None,
    check: bool = True,
    progress: Progress = None,
) -> Reception:
    """Estimates all users' channels from OFDM slots and their pilots, and detects their data if you say what it is.

    Whatever else you tell it is used as told. What is given for the users or the symbols may have the slots' leading
    axes before that one, and then differs from slot to slot: a ``doppler`` of (T, 1) is one for each slot.

    Args:
        y: (..., S, F, N) slots of S symbols, F subcarriers and N antennas, in any unit. A Dask array gives Dask
            arrays; its chunks are received on the workers, where any warnings arise.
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
        modulation: ``"bpsk"``, ``"pi/2-bpsk"``, ``"qpsk"``, ``"8psk"``, or ``"qam16"`` to ``"qam4096"``, at a power of
            one; or an array of 2ᴮ points, whose index is the bits with the first one highest. For all users or each.
            The data then gives ``llrs`` and ``symbols``, and serves as further pilots.
        spread: Whether each symbol's data went through a unitary DFT over its subcarriers, for all users or each.
        priors: A decoder's LLRs of the data's bits, in the shape of ``llrs``. They may be infinite.
        model: A site's wideband model, beside the built-in one.
        noise_variance: That of noise and interference: one, (N,), or (..., N) for each slot.
        doppler, frequency_offset: The largest Doppler shift and the offset: one for all users, or (U,).
        delay_range: The first and the last delay in samples: (2,) or (U, 2).
        spacing: That of the subcarriers in Hz. Without it, frequencies count in spacings.
        prefix: The cyclic prefix in samples; by default a fourteenth of a symbol.
        fft_size: That of the radio, if the grid is narrower. Delays and the prefix then count in its samples.
        symbol_phases: (S,) radians by which everything in a symbol was turned. They are no part of the channels.
        times: (S,) seconds at which the symbols start, which need the ``spacing``. An empty symbol is predicted.
        precoding_group: So many subcarriers share a precoder, counted from the grid's first.
        method: Behind ADCs, ``"ep"`` is the whole loop and ``"bussgang"`` its first pass.
        effort: ``"best"``, or ``"fast"``, which goes from the first estimate straight to the soft bits. That has no
            use for an array, a model or a method, and the data does not serve as pilots.
        on_bad_slot: ``"raise"``, or ``"skip"`` for a slot with a NaN or off the ADCs' levels. It then keeps its place,
            with zero channels and LLRs, infinite variances and a misfit of one.
        axes: ``"matlab"`` for (F, S, N, ...) slots and (F, S, U, ...) pilots and data; all else keeps the ``"usual"``
            order. Without it, pilots that look like MATLAB's are an error.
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
    if axes not in (None, "usual", "matlab"):
        raise ValueError(f"axes is {axes!r}, but must be 'usual' or 'matlab'")
    if axes == "matlab":
        y, pilots, data, axes = _from_matlab(y, 3), _from_matlab(pilots), _from_matlab(data), "usual"
    if _arrays.is_lazy(y):
        arguments = dict(locals())
        from ._lazy_slots import receive_lazily

        return receive_lazily(**arguments)
    slots = _arrays.as_complex(y, "slots")
    sent = pilots_of(slots.shape, pilots)
    leading, grid = slots.shape[:-3], sent.shape[-3:]
    mask = None if data is None else _mask(data)
    is_shared = math.prod(leading) == 0 or all(
        math.prod(each.shape[:-3]) == 1 for each in (sent, mask) if each is not None
    )

    def of_slots(values: NDArray[Any], what: str) -> NDArray[Any]:
        lead = (1,) * max(values.ndim - 3, 0) if is_shared else leading
        return np.require(broadcast(values, lead + grid, what).reshape(-1, math.prod(grid)), requirements=["C", "A"])

    told = Told(leading)
    told.add_modulation(modulation)
    told.add_list("delay_range", delay_range, (2,))
    told.add_count("precoding_group", precoding_group)
    lists = {"doppler": doppler, "frequency_offset": frequency_offset, "symbol_phases": symbol_phases, "times": times}
    for name, values in (lists | {"spread": None if spread is False else spread}).items():
        told.add_list(name, values)
    options = design_options(None, quantizer, None) | told.options(noise_variance, slots.shape[-1])
    options |= {
        "shape": grid,
        "array": array,
        "polarizations": polarizations,
        "domain": domain,
        "bits": bits,
        "model": None if model is None else native_model(model),
        "spacing": spacing,
        "prefix": prefix,
        "fft_size": fft_size,
        "method": method,
        "effort": effort,
        "on_bad_slot": on_bad_slot,
        "doubts_axes": axes is None,
    }
    if priors is not None:
        if not (each := _native.bits_per_symbol(options)):
            raise ValueError("priors need the data's modulation")
        with np.errstate(over="ignore"):
            known = numbers(priors, "priors", np.float32)
        options["priors"] = broadcast(known, (*leading, *grid, each), "priors").flatten()
    if math.prod(leading) == 0:
        sent, mask = np.ones(grid, np.complex64), None
    rows, powers = slots.reshape(-1, math.prod(slots.shape[-3:])), None if mask is None else of_slots(mask, "data")
    with Bar("receiving", progress) as bar:
        found = _native.receive(rows, of_slots(sent, "pilots"), powers, options, bar)
    (channels, symbols), (variances, llrs, sinr), surveys, advice = found
    advise(advice if check else ())
    shape, each = leading + grid, llrs.shape[1] // math.prod(grid)
    of_data = shape if each else (*shape[:-1], 0)
    arrays: dict[str, NDArray[Any]] = {
        "channels": channels.reshape(shape + slots.shape[-1:]),
        "variances": variances.reshape(shape),
        "llrs": llrs.reshape(*shape, each),
        "symbols": symbols.reshape(of_data),
        "sinr": sinr.reshape(of_data),
    }
    return Reception(arrays, surveys)


def _from_matlab(values: Any, least_axes: int = 0) -> Any:
    """With its axes in the other order. Slots have at least three, of which MATLAB drops a last of length one."""
    if values is None:
        return None
    array = values if _arrays.is_lazy(values) else _arrays.as_numpy(values)
    array = array.reshape(array.shape + (1,) * (least_axes - array.ndim)).T
    return np.moveaxis(array, -3, -1) if least_axes else array


def pilots_of(shape: Shape, pilots: ArrayLike) -> Rows:
    """The (..., U, S, F) pilots of slots that have this shape."""
    sent = numbers(pilots, "pilots", np.complex64)
    sent = sent[None] if sent.ndim == 2 else sent
    if len(shape) < 3 or sent.ndim < 3 or shape[-3:-1] != sent.shape[-2:] or 0 in shape[-3:] + sent.shape[-3:]:
        raise ValueError(
            f"the slots have the shape {shape} and the pilots {sent.shape}, but they must have (..., S, F, N) and "
            "(..., U, S, F), with the same S symbols and F subcarriers. One antenna needs its axis too, and "
            "MATLAB's order needs axes='matlab'"
        )
    return sent


def _mask(data: ArrayLike) -> Reals:
    """One on the data and zero off it. What is negative or not a number stays so, to be refused."""
    values = _arrays.as_numpy(data)
    return values.astype(np.float32) if values.dtype == bool else np.sign(numbers(values, "data", np.float32))
