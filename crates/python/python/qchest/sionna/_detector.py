"""Soft bits for Sionna's decoders."""

from typing import Any

import numpy as np
import torch
from sionna.phy import Block, mapping

from .. import _arrays
from .._arrays import Array
from .._model import Model
from .._told import bits_of
from ._adc import Adc
from ._antennas import Tensor, eager
from ._keywords import split
from ._link import Link

_MODULATIONS = {2: "qpsk", 4: "qam16", 6: "qam64", 8: "qam256", 10: "qam1024", 12: "qam4096"}


class Detector(Block):  # type: ignore[misc]
    """``qchest.receive`` in the place of both Sionna's channel estimator and its detector.

    Args:
        resource_grid: As for ``ChannelEstimator``.
        num_bits_per_symbol, constellation_type, constellation, hard_out: As for Sionna's detectors.
        output, demapping_method: Only ``"bit"`` and ``"app"``.
        modulation: One of ``receive``'s in place of those, such as ``"pi/2-bpsk"``.
        stream_management: With several receivers, it says which one serves each stream.
        model, array, adc, doppler, method, column_major, check, kwargs: As for ``ChannelEstimator``.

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
        num_bits_per_symbol: int | None = None,
        model: Model | None = None,
        *,
        stream_management: Any | None = None,
        array: Array | Any | None = None,
        adc: Adc | None = None,
        doppler: float | None = None,
        method: str = "ep",
        column_major: bool = True,
        check: bool = True,
        constellation_type: str | None = None,
        constellation: Any | None = None,
        modulation: str | None = None,
        hard_out: bool = False,
        output: str = "bit",
        demapping_method: str = "app",
        **kwargs: Any,
    ) -> None:
        of_block, told = split("Detector", kwargs, "constellation", "constellation_type", "hard_out", "output")
        super().__init__(**of_block)
        if (output, demapping_method) != ("bit", "app"):
            raise ValueError(
                "the detector gives exact LLRs of bits, so output must be 'bit' and demapping_method 'app'"
            )
        self._hard_out, self._modulation = hard_out, modulation
        if modulation is not None and (constellation, constellation_type) != (None, None):
            raise ValueError("give a modulation or a constellation, not both")
        if constellation is None and constellation_type not in (None, "qam"):
            constellation = mapping.Constellation.check_or_create(
                constellation_type=constellation_type, num_bits_per_symbol=num_bits_per_symbol, **of_block
            )
        elif constellation is None and modulation is None:
            if num_bits_per_symbol not in _MODULATIONS:
                raise ValueError(
                    f"the number of bits in a symbol is {num_bits_per_symbol}, but QAM has 2, 4, 6, 8, 10 or 12"
                )
            self._modulation = _MODULATIONS[num_bits_per_symbol]
        self._constellation: Any = constellation
        self._bits = bits_of(self._points(), ())
        if num_bits_per_symbol not in (None, self._bits):
            raise ValueError(
                f"the number of bits in a symbol is {num_bits_per_symbol}, but its points have {self._bits}"
            )
        told |= {"modulation": self._points(), "doppler": doppler, "method": method, "check": check}
        self._link = Link(resource_grid, model, array, adc, column_major, **told)
        streams = resource_grid.num_tx, resource_grid.num_streams_per_tx
        self._served = np.ones((1, *streams)) if stream_management is None else stream_management.stream_association
        if self._served.shape[1:] != streams or not self._served.any(0).all():
            raise ValueError(f"the stream_management must give a receiver to each of the grid's {streams} streams")

    def _points(self) -> Any:
        """A name, or the constellation as it is now."""
        return self._modulation or _arrays.as_numpy(self._constellation().detach().cpu())

    @eager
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
        found = self._link.receive(y, no, antennas, priors, modulation=self._points())
        llrs = found.llrs[:, :, 0, data].reshape(len(y), y.shape[1], *shape[1:])
        llrs = llrs[(slice(None), self._served.argmax(0), *np.indices(shape[1:3]))]
        if self._hard_out:
            whole = llrs if prior is None else llrs + _arrays.as_numpy(prior.detach().cpu())
            llrs = (whole > 0).astype(np.float32)
        return torch.from_numpy(np.ascontiguousarray(llrs)).to(self.device, self.dtype)
