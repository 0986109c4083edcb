"""Blocks for Sionna's OFDM links. They need the extra ``sionna``, and compute on the CPU."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import _arrays, _native
from ._arrays import Array, Rows
from ._model import Model, native_model
from ._receiver import Quantizer
from ._station import Station

try:
    import torch
    from sionna.phy import Block
    from sionna.phy.ofdm import BaseChannelEstimator, ResourceGridMapper
except ImportError as _error:
    raise ImportError("qchest.sionna needs Sionna; install qchest[sionna]") from _error

__all__ = ["Adc", "ChannelEstimator", "channels"]

Tensor: TypeAlias = Any

#: A finer ADC's distortion is taken as white noise.
_MOST_BITS = 8


def channels(h_freq: Tensor, array: Array) -> Rows:
    """The (T, F, N) channels that ``qchest.fit`` takes, from Sionna's frequency responses.

    Args:
        h_freq: [batch, rx, rx antennas, tx, tx antennas, symbols, fft_size]. The first symbol is taken.
        array: The antennas in a line, or a panel's ``(rows, columns)``. Sionna numbers a panel column by
            column, and the result is row by row.

    >>> qchest.sionna.channels(torch.ones(5, 1, 8, 2, 1, 14, 32, dtype=torch.complex64), array=(2, 4)).shape
    (10, 32, 8)
    """
    rows, columns = _native.geometry({"array": array}) or (1, 1)
    h = _arrays.as_complex(h_freq.cpu() if torch.is_tensor(h_freq) else h_freq, "channels")
    if h.ndim != 7 or h.shape[2] != rows * columns:
        wanted = f"[batch, rx, {rows * columns}, tx, tx antennas, symbols, fft_size]"
        raise ValueError(f"the channels have the shape {h.shape}, but must have {wanted}")
    first = np.moveaxis(h[..., 0, :], 2, -1)
    return np.take(first, _by_rows(rows, columns), axis=-1).reshape(-1, h.shape[-1], rows * columns)


def _by_rows(rows: int, columns: int) -> NDArray[np.intp]:
    """Sionna's number for each of our antennas."""
    return np.arange(rows * columns).reshape(columns, rows).T.ravel()


def _in_time(y: Tensor) -> Tensor:
    return torch.fft.ifft(torch.fft.ifftshift(y, dim=-1), norm="ortho")


def _slot_power(y: Tensor) -> Tensor:
    """Each receiver's mean power, as [batch, rx, 1, 1, 1]."""
    if y.ndim != 5:
        raise ValueError(f"y has the shape {tuple(y.shape)}, but must have [batch, rx, antennas, symbols, fft_size]")
    energy = torch.linalg.vector_norm(torch.view_as_real(y.resolve_conj()), dim=(2, 3, 4, 5), dtype=torch.float64) ** 2
    return (energy / math.prod(y.shape[2:])).clamp(min=1e-60)[..., None, None, None]


def _like_slots(no: Tensor, y: Tensor) -> Tensor:
    """Sionna's noise variances, which have y's first few axes, with all five."""
    no = torch.as_tensor(no, device=y.device)
    return no.reshape(*no.shape, *[1] * (y.ndim - no.ndim))


class Adc(Block):  # type: ignore[misc]
    """The paper's uniform quantizer at each antenna, acting on the OFDM symbols in time.

    Gain control follows each receiver's mean power in the slot. The output is divided by Bussgang's gain, so
    it is the input plus distortion, and the rest of the link needs only ``noise_variance``.

    Args:
        bits: 1 to 16, for real and imaginary parts alike.

    It takes and gives resource grids of the shape [batch, rx, antennas, symbols, fft_size]. It has no gradient.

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
        labels = torch.from_numpy(self._quantizer((_in_time(y) / deviation).cpu())).to(y)
        return torch.fft.fftshift(torch.fft.fft(labels, norm="ortho"), dim=-1) * (deviation / self._gain)

    def noise_variance(self, y: Tensor, no: Tensor) -> Tensor:
        """The [batch, rx, antennas] variance of noise and distortion in its output ``y``, for a detector."""
        distortion = (1 - self._gain**2 / self._output) * _slot_power(y)
        return (_like_slots(no, y) + distortion).to(y.real.dtype)[..., 0, 0].expand(y.shape[:3])

    def _undo(self, samples: Rows) -> tuple[Rows, NDArray[np.float64]]:
        """The labels of (T, ...) outputs in time, and each row's input power."""
        parts = samples.reshape(len(samples), -1).view(np.float32)
        inner = self._quantizer.labels[2 ** (self.bits - 1)]
        odd, is_on_levels = _odd_multiples(parts)
        if not is_on_levels or np.abs(odd).max(initial=0) >= 2**self.bits:
            raise ValueError(f"y is not the output of an Adc of {self.bits} bit(s)")
        unit = np.sum(parts * odd, axis=1, dtype=np.float64) / np.sum(odd * odd, axis=1, dtype=np.float64)
        return (odd * np.float32(inner)).view(np.complex64).reshape(samples.shape), (unit * self._gain / inner) ** 2


def _odd_multiples(parts: NDArray[np.float32]) -> tuple[NDArray[np.float32], bool]:
    """The odd multiples of each row's least value that are nearest, and whether the values are just those."""
    with np.errstate(all="ignore"):
        ratios = parts / np.abs(parts).min(axis=1, keepdims=True)
        odd = 2 * np.floor(ratios / 2) + 1
        return odd, bool(np.all(np.abs(ratios - odd) < 0.25) and np.all(np.abs(odd) < 2**_MOST_BITS))


class ChannelEstimator(BaseChannelEstimator):  # type: ignore[misc]
    """A wideband model in the place of Sionna's channel estimators.

    Args:
        resource_grid: Any pilot pattern, guard carriers and number of streams. Each stream is a user.
        model: Of the kind ``"wideband"``, trained on ``fft_size`` subcarriers; see ``channels``.
        adc: The ``Adc`` that the received grid has passed, if any.
        doppler: The largest Doppler shift in Hz. Without it the users stand still, and all symbols get one estimate.
        method: Behind an ADC, ``"ep"`` is the whole loop and ``"bussgang"`` its first pass.
        column_major: Whether ``y`` numbers a panel column by column, as Sionna's arrays do.
        check: Whether the first call is refused if its pilots do not fit the model's delays.

    It takes ``y`` of the shape [batch, rx, antennas, symbols, fft_size], and ``no``: the variance of the noise alone,
    with up to three of those axes. It gives the estimates and their error variances, each as
    [batch, rx, antennas, tx, streams, symbols, effective subcarriers]. They have no gradient.

    >>> from sionna.phy import ofdm
    >>> model = qchest.fit(qchest.generate(300, "uma-mixed", 4, subcarriers=16, spacing=60e3), "wideband", epochs=2)
    >>> grid = ofdm.ResourceGrid(3, 16, 60e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1])
    >>> x = ofdm.ResourceGridMapper(grid)(torch.ones(5, 1, 1, grid.num_data_symbols, dtype=torch.complex64))
    >>> h_hat, err_var = qchest.sionna.ChannelEstimator(grid, model)(x.expand(5, 1, 4, 3, 16), 0.01)
    >>> tuple(h_hat.shape)
    (5, 1, 4, 1, 1, 3, 16)
    """

    def __init__(
        self,
        resource_grid: Any,
        model: Model,
        *,
        adc: Adc | None = None,
        doppler: float | None = None,
        method: str = "ep",
        column_major: bool = True,
        check: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(resource_grid, **kwargs)
        native_model(model)
        grid = resource_grid
        self._streams = (grid.num_tx, grid.num_streams_per_tx)
        self._slot = (grid.num_ofdm_symbols, grid.fft_size)
        self._kept = torch.as_tensor(np.array(grid.effective_subcarrier_ind)).cpu()
        self._model, self._adc = model, adc
        self._order = _by_rows(*model.array) if column_major else np.arange(model.antennas)
        self._must_check = check

        silence = torch.zeros(1, *self._streams, grid.num_data_symbols, dtype=self.cdtype, device=self.device)
        mapper = ResourceGridMapper(grid, precision=self.precision, device=self.device)
        pilots = mapper(silence).cpu().numpy().reshape(-1, *self._slot)
        data = (grid.build_type_grid() == 0).cpu().numpy().reshape(pilots.shape).astype(np.float32)
        self._sent = float(np.mean(np.sum(np.abs(pilots) ** 2 + data, axis=0)))
        # Every slot is scaled to an input of the model's power, and so meets one quantizer.
        self._is_coarse = adc is not None and adc.bits <= _MOST_BITS
        self._quantizer = Quantizer.design(adc.bits if adc and self._is_coarse else math.inf, model.power)
        station = Station(
            snr_db=0,
            power=model.power,
            quantizer=self._quantizer if self._is_coarse else "uniform",
            bits=self._quantizer.bits,
            pilot_grid=pilots,
            data_grid=data,
            doppler=doppler,
            spacing=float(grid.subcarrier_spacing),
            prefix=int(grid.cyclic_prefix_length),
        )
        self._estimator = station.prepare(model, method, check=check)

    def call(self, y: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        wanted = (self._model.antennas, *self._slot)
        if y.ndim != 5 or tuple(y.shape[2:]) != wanted:
            raise ValueError(f"y has the shape {tuple(y.shape)}, but the model and the grid need (batch, rx, {wanted})")
        y = y.detach()
        if self._adc is not None and not self._is_coarse:
            no = self._adc.noise_variance(y, no)
        noise = _like_slots(no, y).detach().expand(*y.shape[:3], 1, 1).double().mean(2).cpu().numpy().ravel()
        observations, inputs = self._observations(y)

        power = self._model.power
        noise_share = np.clip(noise / inputs, 1e-10, 0.999)
        gain = (1 - noise_share) / self._sent
        means, variances = self._estimator.estimate_with_variance(
            observations, snr_db=-10 * np.log10(noise_share), user_powers_db=10 * np.log10(gain)[:, None]
        )
        scale = torch.from_numpy(gain * inputs / power).to(torch.float32).reshape(*y.shape[:2], 1, 1, 1, 1, 1)
        shape = (*y.shape[:2], *self._streams, -1, self._slot[1])
        h_hat = torch.from_numpy(means).reshape(*shape, self._model.antennas).mul_(scale.sqrt())
        err_var = torch.from_numpy(variances).reshape(*shape, 1) * scale
        return self._for_sionna(h_hat.to(self.cdtype), True), self._for_sionna(err_var.to(self.dtype), False)

    def _observations(self, y: Tensor) -> tuple[Rows, NDArray[np.float64]]:
        """The (T, S, F, N) samples in time at the model's power, and each slot's true input power."""
        samples = _in_time(y[:, :, self._order]).permute(0, 1, 3, 4, 2).flatten(0, 1)
        rows = _arrays.as_complex(samples.cpu(), "received values")
        if self._adc is not None and self._is_coarse:
            labels, inputs = self._adc._undo(rows)
            return labels * np.float32(self._quantizer.labels[-1] / self._adc._quantizer.labels[-1]), inputs
        if self._must_check and self._adc is None and _odd_multiples(rows[:1].reshape(1, -1).view(np.float32))[1]:
            raise ValueError("y has passed an Adc; give that as adc=")
        self._must_check = False
        inputs = _slot_power(y).cpu().numpy().ravel()
        rows *= np.sqrt(self._model.power / inputs).astype(np.float32)[:, None, None, None]
        return rows, inputs

    def _for_sionna(self, values: Tensor, has_antennas: bool) -> Tensor:
        """From [batch, rx, tx, streams, snapshots, fft_size, antennas]. What is alike is not copied."""
        if len(self._kept) < self._slot[1]:
            values = values[..., self._kept, :]
        values = values.permute(0, 1, 6, 2, 3, 4, 5)
        if has_antennas:
            values = values[:, :, np.argsort(self._order)]
        return values.to(self.device).expand(-1, -1, self._model.antennas, -1, -1, self._slot[0], -1)
