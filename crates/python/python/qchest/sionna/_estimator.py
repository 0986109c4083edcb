"""Channels for Sionna's detectors."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from sionna.phy.ofdm import BaseChannelEstimator

from .._arrays import Array
from .._model import Model
from ._adc import Adc
from ._antennas import Tensor, eager
from ._keywords import split
from ._link import Link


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
        kwargs: Sionna's ``precision`` and ``device``, and what else ``receive`` may be told for all slots, such as
            ``effort`` or ``delay_range``. Any other is an error.

    It takes ``y`` of the shape [batch, rx, antennas, symbols, fft_size], and ``no``: the variance of the noise alone
    with up to three of those axes, the result of ``adc.noise_variance``, or ``None`` to have it found. It gives the
    estimates and their error variances, each as [batch, rx, antennas, tx, streams, symbols, effective subcarriers].
    They have no gradient.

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
        of_block, told = split("ChannelEstimator", kwargs)
        super().__init__(resource_grid, **of_block)
        told |= {"doppler": doppler, "method": method, "check": check}
        self._link = Link(resource_grid, model, array, adc, column_major, **told)

    @eager
    def call(self, y: Tensor, no: Tensor | None = None) -> tuple[Tensor, Tensor]:
        grid, antennas = self._link.grid, self._link.antennas(y)
        found = self._link.receive(y, no, antennas)

        def for_sionna(values: NDArray[Any]) -> Tensor:
            """From (batch, rx, panels, U, S, F, N)."""
            array = np.moveaxis(values, -1, 3).reshape(
                *values.shape[:2], values.shape[2] * values.shape[-1], *values.shape[3:-1]
            )
            if array.shape[2] > 1 and antennas.are_reordered():
                array = np.moveaxis(np.take(np.moveaxis(array, 2, -1), np.argsort(antennas.order), axis=-1), -1, 2)
            if grid.num_effective_subcarriers < grid.fft_size:
                array = array[..., np.array(grid.effective_subcarrier_ind)]
            tensor = torch.from_numpy(array)
            return tensor.unflatten(3, (grid.num_tx, grid.num_streams_per_tx)).to(self.device)

        # What is alike for all antennas is not copied.
        variances = found.variances[..., None]
        if variances.shape[2] > 1 or np.any(found.error_shares != 1):
            variances = variances * found.error_shares[..., None, None, :]
        h_hat = for_sionna(found.channels).to(self.cdtype)
        return h_hat, for_sionna(variances).to(self.dtype).expand(h_hat.shape)
