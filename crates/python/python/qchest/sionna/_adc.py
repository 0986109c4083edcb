"""The quantizer in the time domain that Sionna lacks."""

import collections
import functools
import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from sionna.phy import Block

from .._receiver import Quantizer
from ._antennas import Tensor, eager

#: A finer ADC's distortion is taken as white noise.
MOST_BITS = 8
#: So many pairs of samples give the correlation of two ADCs' distortions to a per cent.
_PAIRS = 20_000
#: The last results of ``Adc.noise_variance`` in rising order, each with the noise in it. They are known again by their
#: values, which a copy, a slice and another precision or device keep.
_TOTALS: collections.deque[tuple[NDArray[np.float32], NDArray[Any]]] = collections.deque(maxlen=256)


def in_time(y: Tensor) -> Tensor:
    return torch.fft.ifft(torch.fft.ifftshift(y, dim=-1), norm="ortho")


def slot_power(y: Tensor) -> Tensor:
    """Each receiver's mean power, with as many axes as ``y``."""
    if y.ndim not in (4, 5):
        wanted = "[batch, rx, antennas, symbols, fft_size] or [batch, rx, antennas, samples]"
        raise ValueError(f"y has the shape {tuple(y.shape)}, but must have {wanted}")
    parts = torch.view_as_real(y.detach().resolve_conj()).flatten(2)
    energy = torch.linalg.vector_norm(parts, dim=2, dtype=torch.float64) ** 2
    return (energy / math.prod(y.shape[2:])).clamp(min=1e-60).reshape(*y.shape[:2], *[1] * (y.ndim - 2))


def like_slots(no: Tensor, y: Tensor) -> Tensor:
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

    def __init__(self, bits: int, *, precision: str | None = None, device: str | None = None) -> None:
        super().__init__(precision=precision, device=device)
        self.bits = bits
        self._quantizer = Quantizer.design(bits)
        self._gain, self._output = self._quantizer._native.linearised(1.0)

    @eager
    def call(self, y: Tensor) -> Tensor:
        deviation = slot_power(y).sqrt().to(y.real.dtype)
        samples = y.detach() if y.ndim == 4 else in_time(y.detach())
        labels = torch.from_numpy(self._quantizer((samples / deviation).cpu())).to(samples)
        if y.ndim == 5:
            labels = torch.fft.fftshift(torch.fft.fft(labels, norm="ortho"), dim=-1)
        return labels * (deviation / self._gain)

    @eager
    def noise_variance(self, y: Tensor, no: Tensor) -> Tensor:
        """The [batch, rx, antennas] variance of noise and distortion in its output ``y``, for Sionna's detectors.

        They take noise as independent between the antennas. But antennas that see the same signal distort it alike, and
        combining them gains less than that implies. So the distortion counts as it is in the signal's directions.

        ``ChannelEstimator`` takes the result in place of ``no`` too, as it must inside Sionna's ``PUSCHReceiver``.
        """
        no = noise_alone(no)
        distortion = self._distortion(y) * (self._directed_share(y, no) if self.bits <= MOST_BITS else 1)
        total = (like_slots(no, y) + distortion).to(y.real.dtype).flatten(3)[..., 0].expand(y.shape[:3])
        alone = like_slots(no, y).flatten(3)[..., 0].expand(total.shape)
        totals, firsts = np.unique(_single(total), return_index=True)
        _TOTALS.appendleft((totals, alone.detach().cpu().numpy().ravel()[firsts]))
        return total

    def _distortion(self, y: Tensor) -> Tensor:
        """Its variance on each antenna of the output ``y``."""
        return (1 - self._gain**2 / self._output) * slot_power(y)

    @functools.cached_property
    def _correlations(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """That of two ADCs' outputs and of their distortions, as that of their Gaussian inputs runs from -1 to 1."""
        first, second = np.random.default_rng(0).normal(size=(2, _PAIRS, 2)) @ [1, 1j] / math.sqrt(2)
        of_inputs = np.sin(np.linspace(0, np.pi / 2, 33))[:, None]
        inputs = of_inputs * first + np.sqrt(1 - of_inputs**2) * second
        errors = self._quantizer(inputs) / self._gain - inputs
        of_errors = (errors @ errors[-1].conj()).real / np.vdot(errors[-1], errors[-1]).real
        of_errors[0], share = 0, self._gain**2 / self._output
        of_outputs = share * of_inputs[:, 0] + (1 - share) * of_errors
        return np.r_[-of_outputs[:0:-1], of_outputs], np.r_[-of_errors[:0:-1], of_errors]

    def _directed_share(self, y: Tensor, no: Tensor) -> Tensor:
        """The distortion's variance in the signal's directions, over that on one antenna."""
        samples = (y.detach() / slot_power(y).sqrt().to(y.real.dtype)).flatten(3)
        covariance = (samples @ samples.mH / samples.shape[-1]).cpu().numpy()
        deviations = np.sqrt(np.einsum("...nn->...n", covariance).real).clip(1e-6)
        outputs = covariance / (deviations[..., None] * deviations[..., None, :])
        distortion = np.interp(outputs.real, *self._correlations) + 1j * np.interp(outputs.imag, *self._correlations)
        # In units of the output's power. Only what lies off the diagonal adds to the distortion of one antenna.
        share = self._gain**2 / self._output
        coupling = np.triu((covariance - (1 - share) * distortion) * distortion.conj(), 1).real.sum((-2, -1))
        noise = (like_slots(no, y).detach().mean(2, keepdim=True) / slot_power(y)).flatten(2)[..., 0].cpu().numpy()
        factor = 1 + 2 * coupling / (y.shape[2] * np.maximum(share - noise, 0.1 * share))
        return like_slots(torch.from_numpy(factor.clip(1, y.shape[2])), y)


def noise_alone(no: Tensor) -> Tensor:
    """``no``, or the noise in it if it has come from ``Adc.noise_variance``."""
    if not torch.is_tensor(no) or no.ndim != 3 or no.numel() == 0:
        return no
    values = _single(no)
    alone = np.full(values.shape, np.nan)
    for totals, noises in filter(lambda own: len(own[0]), tuple(_TOTALS)):
        places = np.searchsorted(totals, values).clip(max=len(totals) - 1)
        alone = np.where(np.isnan(alone) & (totals[places] == values), noises[places], alone)
        if not np.isnan(alone).any():
            return torch.from_numpy(alone).to(no)
    return no


def _single(values: Tensor) -> NDArray[np.float32]:
    return np.asarray(values.detach().cpu().numpy(), np.float32)
