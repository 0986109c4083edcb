"""From Sionna's grids and tensors to ``receive``."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from .. import _arrays
from .._arrays import Array, Rows
from .._model import Model, native_model
from .._receive import Reception, receive
from ._adc import MOST_BITS, Adc, in_time, like_slots, noise_alone, slot_power
from ._antennas import Antennas, Tensor

#: Gain control sets the ADCs' load. One that is off by this factor shows other bits than were named.
_MOST_LOAD_RATIO = 1.45
#: So many samples are all but sure to reach the smallest label of an ``Adc``.
_TELLING_SAMPLES = 512


def _is_quantized(samples: Rows) -> bool:
    """Whether all values are odd multiples of the least, as those of a coarse ``Adc`` are."""
    parts = np.abs(samples.ravel().view(np.float32))
    with np.errstate(all="ignore"):
        ratios = parts / parts.min(initial=np.inf)
        is_on_levels = np.all(np.abs(ratios - 2 * np.floor(ratios / 2) - 1) < 0.25) and np.all(ratios < 2**MOST_BITS)
    return len(parts) > 0 and bool(is_on_levels)


def _has_passed_adc(slots: Rows) -> bool:
    """Whether the first of these (..., S, F, N) slots is quantized in time. Most are not, which one symbol shows."""
    first = slots.reshape(-1, *slots.shape[-3:])[:1]
    parts = (first[:, :1, :, :1], first) if first.shape[-2] >= _TELLING_SAMPLES else (first,)
    with np.errstate(all="ignore"):
        in_samples = (np.fft.ifft(np.fft.ifftshift(part, -2), axis=-2) for part in parts)
        return all(_is_quantized(samples.astype(np.complex64)) for samples in in_samples)


class Link:
    """All that is told of a link. ``options`` are further arguments of ``receive``."""

    def __init__(
        self,
        grid: Any,
        model: Model | None,
        array: Array | Any | None,
        adc: Adc | None,
        column_major: bool,
        **options: Any,
    ) -> None:
        self.grid, self._model, self._adc, self._column_major = grid, model, adc, column_major
        if model is not None:
            native_model(model)
        self._array = model.array if model is not None and array is None else array
        self._options: dict[str, Any] = {
            "model": model,
            "spacing": float(grid.subcarrier_spacing),
            "prefix": int(grid.cyclic_prefix_length),
            "axes": "usual",
            "progress": False,
        } | options
        self._pattern, self._places, self._data = None, np.empty(0, np.intp), np.empty(0, np.bool_)
        # Settings that cannot work are refused here, and not at the first call.
        pilots = self.sent()[0]
        receive(np.zeros((0, *pilots.shape[1:], model.antennas if model else 1), np.complex64), pilots, **self._options)

    def sent(self) -> tuple[Rows, NDArray[np.bool_]]:
        """The (U, S, F) pilots as they are now, and the mask of the data."""
        if self._pattern is not self.grid.pilot_pattern:
            kinds = self.grid.build_type_grid().cpu().numpy()
            self._pattern, self._places = self.grid.pilot_pattern, np.flatnonzero(kinds == 1)
            self._data = (kinds == 0).reshape(-1, *kinds.shape[2:])
        pilots = np.zeros(self._data.shape, np.complex64)
        pilots.ravel()[self._places] = _arrays.as_numpy(self.grid.pilot_pattern.pilots.cpu()).ravel()
        return pilots, self._data

    def antennas(self, y: Tensor) -> Antennas:
        """Those of ``y``, whose shape must suit the grid."""
        slot = (self.grid.num_ofdm_symbols, self.grid.fft_size)
        if y.ndim != 5 or tuple(y.shape[3:]) != slot:
            raise ValueError(f"y has the shape {tuple(y.shape)}, but the grid needs (batch, rx, antennas, *{slot})")
        antennas = Antennas(self._array, y.shape[2], self._column_major)
        if self._model is None:
            antennas.spare_reordering()
        return antennas

    def panels(self, antennas: Antennas) -> int:
        """A site's model takes each polarisation as a panel of its own."""
        return antennas.polarizations if self._model else 1

    def receive(
        self, y: Tensor, no: Tensor | None, antennas: Antennas, priors: NDArray[Any] | None = None, **told: Any
    ) -> Reception:
        """With the leading axes (batch, rx, panels)."""
        y, no, adc, bits = y.detach(), noise_alone(no), self._adc, None
        if adc is not None and adc.bits <= MOST_BITS:
            # Labels count in the unit of the ADCs' input. Signs have no unit, and get the power of the signal.
            bits, power = adc.bits, slot_power(y)
            noise = 0 if no is None else like_slots(no, y).detach().mean(2, keepdim=True)
            share = adc._gain**2 / adc._output
            gain = (share - noise / power).clamp(min=1e-3 * share).sqrt().to(y.real.dtype) if bits == 1 else adc._gain
            y = y * gain
        elif adc is not None and no is not None:
            no = like_slots(no, y) + adc._distortion(y)

        panels = self.panels(antennas)

        def by_panel(values: Tensor) -> NDArray[Any]:
            """In NumPy, since torch's threads keep the cores busy for a while after they are done."""
            array = np.moveaxis(_arrays.as_numpy(values.cpu()), 2, -1)
            ordered = np.take(array, antennas.order, axis=-1) if antennas.are_reordered() else array
            return np.moveaxis(ordered.reshape(*ordered.shape[:-1], panels, y.shape[2] // panels), -2, 2)

        slots = _arrays.as_complex(by_panel(y), "received values")
        if adc is None and _has_passed_adc(slots):
            raise ValueError("y has passed an Adc; give that as adc=")
        pilots, data = self.sent()
        options: dict[str, Any] = {"array": antennas.shape, "polarizations": antennas.polarizations // panels}
        options = self._options | options | told
        if no is not None:
            options["noise_variance"] = by_panel(like_slots(no, y).detach()[..., 0, 0].expand(y.shape[:3]))
        try:
            found = receive(slots, pilots, data=data, bits=bits, priors=priors, **options)
        except ValueError as error:
            if "levels" not in str(error):
                raise
            raise ValueError(f"y is not the output of an Adc of {bits} bit(s)") from error
        if adc is not None and bits == 1 and no is None:
            # The signal has less than the whole input's power, by what the survey has found of the noise.
            scale = found.adc_gain / np.float32(adc._gain)
            found.channels *= scale[..., None, None, None, None]
            found.variances *= scale[..., None, None, None] ** 2
        elif adc is not None and bits is not None and bits > 1:
            self._check_bits(y, adc)
        return found

    @staticmethod
    def _check_bits(y: Tensor, adc: Adc) -> None:
        """Gain control fixes the power of a slot in steps, which fewer bits would lower."""
        samples = torch.view_as_real(in_time(y[:1, :1]))
        if samples.numel() > 2**adc.bits * 8 and float(samples.abs().max()) > 1e-25:
            labels = adc._quantizer.labels
            load = float(samples.square().mean().sqrt() / samples.abs().min())
            if load * _MOST_LOAD_RATIO < math.sqrt(adc._output / 2) / labels[len(labels) // 2]:
                raise ValueError(f"y is not the output of an Adc of {adc.bits} bit(s)")
