"""Soft bits for Sionna's decoders."""

from typing import Any

import numpy as np
import torch
from sionna.phy import Block

from .. import _arrays
from .._arrays import Array
from .._model import Model
from ._adc import Adc
from ._antennas import Tensor
from ._link import Link

_MODULATIONS = {2: "qpsk", 4: "qam16", 6: "qam64", 8: "qam256"}


class Detector(Block):  # type: ignore[misc]
    """``qchest.receive`` in the place of both Sionna's channel estimator and its detector.

    Args:
        resource_grid: As for ``ChannelEstimator``.
        num_bits_per_symbol: 2, 4, 6 or 8, for Sionna's ``"qam"`` constellations.
        stream_management: With several receivers, it says which one serves each transmitter.
        model, array, adc, doppler, method, column_major, check: As for ``ChannelEstimator``.

    It takes ``y`` and ``no`` as ``ChannelEstimator`` does, and perhaps a decoder's LLRs as ``prior``. It gives
    extrinsic LLRs, log P(1)/P(0). Both are [batch, tx, streams, data symbols * bits]. They have no gradient.

    >>> from sionna.phy import mapping, ofdm
    >>> grid = ofdm.ResourceGrid(3, 16, 60e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1])
    >>> bits = mapping.BinarySource()([5, 1, 1, 4 * grid.num_data_symbols])
    >>> y = ofdm.ResourceGridMapper(grid)(mapping.Mapper("qam", 4)(bits)).expand(5, 1, 4, 3, 16)
    >>> bool(((qchest.sionna.Detector(grid, 4)(y, 0.01) > 0) == bits).all())
    True
    """

    def __init__(
        self,
        resource_grid: Any,
        num_bits_per_symbol: int,
        model: Model | None = None,
        *,
        stream_management: Any | None = None,
        array: Array | Any | None = None,
        adc: Adc | None = None,
        doppler: float | None = None,
        method: str = "ep",
        column_major: bool = True,
        check: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._bits = int(num_bits_per_symbol)
        if num_bits_per_symbol != self._bits or self._bits not in _MODULATIONS:
            raise ValueError(f"the number of bits in a symbol is {num_bits_per_symbol}, but must be 2, 4, 6 or 8")
        options = {"modulation": _MODULATIONS[self._bits], "doppler": doppler, "method": method, "check": check}
        self._link = Link(resource_grid, model, array, adc, column_major, **options)
        served = (
            np.ones((1, resource_grid.num_tx)) if stream_management is None else stream_management.rx_tx_association
        )
        self._served = np.asarray(served)

    def call(self, y: Tensor, no: Tensor | None = None, prior: Tensor | None = None) -> Tensor:
        grid, antennas, data = self._link.grid, self._link.antennas(y), self._link.sent()[1]
        if y.shape[1] != len(self._served):
            raise ValueError(f"y has {y.shape[1]} receivers; give a stream_management that has as many")
        if self._link.panels(antennas) > 1:
            raise ValueError("a site's model is for one polarisation, but detection needs both; leave the model out")
        shape = (len(y), grid.num_tx, grid.num_streams_per_tx, grid.num_data_symbols * self._bits)
        priors = None
        if prior is not None:
            if tuple(prior.shape) != shape:
                raise ValueError(f"the prior has the shape {tuple(prior.shape)}, but must have {shape}")
            priors = np.zeros((len(y), 1, 1, *data.shape, self._bits), np.float32)
            priors[:, 0, 0, data] = _arrays.as_numpy(prior.detach().cpu()).reshape(len(y), int(data.sum()), self._bits)
        llrs = self._link.receive(y, no, antennas, priors).llrs[:, :, 0, data].reshape(len(y), y.shape[1], *shape[1:])
        return torch.from_numpy(llrs[:, self._served.argmax(0), np.arange(grid.num_tx)]).to(self.device, self.dtype)
