"""Blocks for Sionna's OFDM links. They need the extra ``sionna``, and compute on the CPU."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import _arrays, _native
from ._arrays import Array, Rows
from ._model import Model, native_model
from ._receive import Reception, receive
from ._receiver import Quantizer

try:
    import torch
    from sionna.phy import Block
    from sionna.phy.ofdm import BaseChannelEstimator
except ImportError as _error:
    raise ImportError("qchest.sionna needs Sionna; install qchest[sionna]") from _error

__all__ = ["Adc", "ChannelEstimator", "channels"]

Tensor: TypeAlias = Any

#: A finer ADC's distortion is taken as white noise.
_MOST_BITS = 8
#: Gain control sets the ADCs' load. One that is off by this factor shows other bits than were named.
_MOST_LOAD_RATIO = 1.45


class _Antennas:
    """An array as ``receive`` takes it, with Sionna's number for each of its antennas."""

    def __init__(self, array: Any, count: int, column_major: bool = True) -> None:
        self.shape: tuple[int, int] | None = None
        self.order: NDArray[np.intp] = np.arange(count)
        if hasattr(array, "ant_pos"):
            self._of_sionna(array, count)
        elif array is not None:
            self.shape = rows, columns = _native.geometry({"array": array}) or (1, 1)
            if count not in (rows * columns, 2 * rows * columns):
                raise ValueError(f"the array has {rows * columns} antennas, but the tensor's shape has {count}")
            if column_major:
                self.order = self.order.reshape(-1, columns, rows).swapaxes(1, 2).ravel()
        self.polarizations = count // math.prod(self.shape) if self.shape else 1

    def _of_sionna(self, array: Any, count: int) -> None:
        """Several panels count as one, unless the gaps between them differ from those inside."""
        places = _arrays.as_numpy(array.ant_pos.cpu()).astype(float)
        if len(places) != count:
            raise ValueError(f"the array has {len(places)} antennas, but the tensor's shape has {count}")
        places = np.round(places / max(np.abs(places).max(), 1e-30), 4)
        (across, column), (down, row) = (np.unique(places[:, axis], return_inverse=True) for axis in (1, 2))
        if all(len(axis) < 3 or np.ptp(np.diff(axis)) < 1e-3 for axis in (across, down)):
            is_second = np.zeros(count, bool)
            if array.polarization == "dual":
                is_second[_arrays.as_numpy(torch.as_tensor(array.ant_ind_pol2).cpu())] = True
            self.shape, self.order = (len(down), len(across)), np.lexsort((column, -row, is_second))


def channels(h_freq: Tensor, array: Array | Any) -> Rows:
    """The (T, F, N) channels that ``qchest.fit`` takes, from Sionna's frequency responses.

    Args:
        h_freq: [batch, rx, rx antennas, tx, tx antennas, symbols, fft_size]. The first symbol is taken.
        array: The antennas in a line, a panel's ``(rows, columns)``, or Sionna's own array. Sionna numbers a panel
            column by column, and the result is row by row. Each of two polarisations gives a channel of its own.

    >>> qchest.sionna.channels(torch.ones(5, 1, 8, 2, 1, 14, 32, dtype=torch.complex64), array=(2, 4)).shape
    (10, 32, 8)
    """
    h = _arrays.as_complex(h_freq.cpu() if torch.is_tensor(h_freq) else h_freq, "channels")
    if h.ndim != 7:
        wanted = "[batch, rx, antennas, tx, tx antennas, symbols, fft_size]"
        raise ValueError(f"the channels have the shape {h.shape}, but must have {wanted}")
    antennas = _Antennas(array, h.shape[2])
    first = np.take(np.moveaxis(h[..., 0, :], 2, -1), antennas.order, axis=-1)
    each = h.shape[2] // antennas.polarizations
    return first.reshape(-1, h.shape[-1], antennas.polarizations, each).swapaxes(1, 2).reshape(-1, h.shape[-1], each)


def _in_time(y: Tensor) -> Tensor:
    return torch.fft.ifft(torch.fft.ifftshift(y, dim=-1), norm="ortho")


def _slot_power(y: Tensor) -> Tensor:
    """Each receiver's mean power, with as many axes as ``y``."""
    if y.ndim not in (4, 5):
        wanted = "[batch, rx, antennas, symbols, fft_size] or [batch, rx, antennas, samples]"
        raise ValueError(f"y has the shape {tuple(y.shape)}, but must have {wanted}")
    parts = torch.view_as_real(y.detach().resolve_conj()).flatten(2)
    energy = torch.linalg.vector_norm(parts, dim=2, dtype=torch.float64) ** 2
    return (energy / math.prod(y.shape[2:])).clamp(min=1e-60).reshape(*y.shape[:2], *[1] * (y.ndim - 2))


def _like_slots(no: Tensor, y: Tensor) -> Tensor:
    """Sionna's noise variances, which have y's first few axes, with all of them."""
    no = torch.as_tensor(no, dtype=y.real.dtype, device=y.device)
    return no.reshape(*no.shape, *[1] * (y.ndim - no.ndim))


class Adc(Block):  # type: ignore[misc]
    """The paper's uniform quantizer at each antenna, acting on the OFDM symbols in time.

    Gain control follows each receiver's mean power in the slot. The output is divided by Bussgang's gain, so
    it is the input plus distortion, and the rest of the link needs only ``noise_variance``.

    Args:
        bits: 1 to 16, for real and imaginary parts alike.

    It takes and gives resource grids of the shape [batch, rx, antennas, symbols, fft_size], or samples in time of the
    shape [batch, rx, antennas, samples]. It passes no gradient.

    >>> y = torch.randn(5, 1, 8, 14, 32, dtype=torch.complex64)
    >>> tuple(qchest.sionna.Adc(bits=2)(y).shape)
    (5, 1, 8, 14, 32)
    """

    def __init__(self, bits: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.bits = bits
        self._quantizer = Quantizer.design(bits)
        self._gain, self._output = self._quantizer._native.linearised(1.0)

    def call(self, y: Tensor) -> Tensor:
        deviation = _slot_power(y).sqrt().to(y.real.dtype)
        samples = y.detach() if y.ndim == 4 else _in_time(y.detach())
        labels = torch.from_numpy(self._quantizer((samples / deviation).cpu())).to(samples)
        if y.ndim == 5:
            labels = torch.fft.fftshift(torch.fft.fft(labels, norm="ortho"), dim=-1)
        return labels * (deviation / self._gain)

    def noise_variance(self, y: Tensor, no: Tensor) -> Tensor:
        """The [batch, rx, antennas] variance of noise and distortion in its output ``y``, for a detector."""
        distortion = (1 - self._gain**2 / self._output) * _slot_power(y)
        return (_like_slots(no, y) + distortion).to(y.real.dtype).flatten(3)[..., 0].expand(y.shape[:3])


def _is_quantized(samples: Rows) -> bool:
    """Whether all values are odd multiples of the least, as those of a coarse ``Adc`` are."""
    parts = np.abs(samples.ravel().view(np.float32))
    with np.errstate(all="ignore"):
        ratios = parts / parts.min(initial=np.inf)
        is_on_levels = np.all(np.abs(ratios - 2 * np.floor(ratios / 2) - 1) < 0.25) and np.all(ratios < 2**_MOST_BITS)
    return len(parts) > 0 and bool(is_on_levels)


class ChannelEstimator(BaseChannelEstimator):  # type: ignore[misc]
    """``qchest.receive`` in the place of Sionna's channel estimators.

    Args:
        resource_grid: Any pilot pattern, guard carriers and number of streams. Each stream is a user. Its pilots may
            change between calls.
        model: A site's wideband model, trained on ``fft_size`` subcarriers; see ``channels``. None is needed.
        array: Sionna's own array, the antennas in a line, or a panel's ``(rows, columns)``; with one polarisation or
            two. Without it or a model, nothing is assumed of the antennas.
        adc: The ``Adc`` that the received signal has passed, if any.
        doppler: The largest Doppler shift in Hz. By default each slot shows each user's.
        method: Behind an ADC, ``"ep"`` is the whole loop and ``"bussgang"`` its first pass.
        column_major: Whether ``y`` numbers a panel column by column, as Sionna's arrays do.
        check: Whether slots that do not fit draw a warning.

    It takes ``y`` of the shape [batch, rx, antennas, symbols, fft_size], and ``no``: the variance of the noise alone,
    with up to three of those axes, or ``None`` to have it found. It gives the estimates and their error variances, each
    as [batch, rx, antennas, tx, streams, symbols, effective subcarriers]. They have no gradient.

    >>> from sionna.phy import ofdm
    >>> grid = ofdm.ResourceGrid(3, 16, 60e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1])
    >>> x = ofdm.ResourceGridMapper(grid)(torch.ones(5, 1, 1, grid.num_data_symbols, dtype=torch.complex64))
    >>> h_hat, err_var = qchest.sionna.ChannelEstimator(grid)(x.expand(5, 1, 4, 3, 16), 0.01)
    >>> tuple(h_hat.shape)
    (5, 1, 4, 1, 1, 3, 16)
    """

    def __init__(
        self,
        resource_grid: Any,
        model: Model | None = None,
        *,
        array: Array | Any | None = None,
        adc: Adc | None = None,
        doppler: float | None = None,
        method: str = "ep",
        column_major: bool = True,
        check: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(resource_grid, **kwargs)
        self._grid, self._model, self._adc, self._column_major = resource_grid, model, adc, column_major
        if model is not None:
            native_model(model)
        self._array = model.array if model is not None and array is None else array
        self._options: dict[str, Any] = {
            "model": model,
            "doppler": doppler,
            "method": method,
            "check": check,
            "spacing": float(resource_grid.subcarrier_spacing),
            "prefix": int(resource_grid.cyclic_prefix_length),
            "progress": False,
        }
        # Settings that cannot work are refused here, and not at the first call.
        pilots = self._sent()[0]
        receive(np.zeros((0, *pilots.shape[1:], model.antennas if model else 1), np.complex64), pilots, **self._options)

    def _sent(self) -> tuple[Rows, NDArray[np.bool_]]:
        """The (U, S, F) pilots as they are now, and the mask of the data."""
        kinds = self._grid.build_type_grid().cpu().numpy()
        pilots = np.zeros(kinds.shape, np.complex64)
        pilots[kinds == 1] = _arrays.as_numpy(self._grid.pilot_pattern.pilots.cpu()).ravel()
        return pilots.reshape(-1, *kinds.shape[2:]), (kinds == 0).reshape(-1, *kinds.shape[2:])

    def call(self, y: Tensor, no: Tensor | None = None) -> tuple[Tensor, Tensor]:
        grid = self._grid
        slot = (grid.num_ofdm_symbols, grid.fft_size)
        if y.ndim != 5 or tuple(y.shape[3:]) != slot:
            raise ValueError(f"y has the shape {tuple(y.shape)}, but the grid needs (batch, rx, antennas, *{slot})")
        antennas = _Antennas(self._array, y.shape[2], self._column_major)
        found = self._receive(y.detach(), no, antennas)

        def for_sionna(values: NDArray[Any]) -> Tensor:
            """From (batch, rx, panels, U, S, F, N)."""
            tensor = torch.from_numpy(values).permute(0, 1, 2, 6, 3, 4, 5).flatten(2, 3)
            if tensor.shape[2] > 1 and np.any(np.diff(antennas.order) < 0):
                tensor = tensor[:, :, np.argsort(antennas.order)]
            if grid.num_effective_subcarriers < grid.fft_size:
                tensor = tensor[..., np.array(grid.effective_subcarrier_ind)]
            return tensor.unflatten(3, (grid.num_tx, grid.num_streams_per_tx)).to(self.device)

        # What is alike for all antennas is not copied.
        variances = found.variances[..., None]
        if variances.shape[2] > 1 or np.any(found.error_shares != 1):
            variances = variances * found.error_shares[..., None, None, :]
        h_hat = for_sionna(found.channels).to(self.cdtype)
        return h_hat, for_sionna(variances).to(self.dtype).expand(h_hat.shape)

    def _receive(self, y: Tensor, no: Tensor | None, antennas: _Antennas) -> Reception:
        """With the leading axes (batch, rx, panels). A site's model takes each polarisation as a panel of its own."""
        adc, bits = self._adc, None
        if adc is not None and adc.bits <= _MOST_BITS:
            # Labels count in the unit of the ADCs' input. Signs have no unit, and get the power of the signal.
            bits, power = adc.bits, _slot_power(y)
            noise = 0 if no is None else _like_slots(no, y).detach().mean(2, keepdim=True)
            share = adc._gain**2 / adc._output
            gain = (share - noise / power).clamp(min=1e-3 * share).sqrt().to(y.real.dtype) if bits == 1 else adc._gain
            y = y * gain
        elif adc is not None and no is not None:
            no = adc.noise_variance(y, no)
        elif adc is None and _is_quantized(_arrays.as_complex(_in_time(y[:1, :1]).cpu(), "received values")):
            raise ValueError("y has passed an Adc; give that as adc=")

        panels = antennas.polarizations if self._model else 1
        each = y.shape[2] // panels

        def by_panel(values: Tensor) -> Tensor:
            return values[:, :, antennas.order].unflatten(2, (panels, each)).movedim(3, -1).cpu()

        pilots, data = self._sent()
        options: dict[str, Any] = {"array": antennas.shape, "polarizations": antennas.polarizations // panels}
        options = self._options | options
        if no is not None:
            options["noise_variance"] = by_panel(_like_slots(no, y).detach()[..., 0, 0].expand(y.shape[:3]))
        try:
            found = receive(by_panel(y), pilots, data=data, bits=bits, **options)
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
        samples = torch.view_as_real(_in_time(y[:1, :1]))
        if samples.numel() > 2**adc.bits * 8 and float(samples.abs().max()) > 1e-25:
            labels = adc._quantizer.labels
            load = float(samples.square().mean().sqrt() / samples.abs().min())
            if load * _MOST_LOAD_RATIO < math.sqrt(adc._output / 2) / labels[len(labels) // 2]:
                raise ValueError(f"y is not the output of an Adc of {adc.bits} bit(s)")
