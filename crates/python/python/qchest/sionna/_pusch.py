"""NR's uplink from slots to transport blocks, with rounds around Sionna's decoder."""

from typing import Any

import torch
from sionna.phy import nr
from sionna.phy.fec.ldpc import LDPC5GDecoder

from .._arrays import Array
from .._model import Model
from ._adc import Adc, noise_alone
from ._antennas import Tensor, eager
from ._detector import Detector
from ._keywords import split


class PUSCHReceiver(nr.PUSCHReceiver):  # type: ignore[misc]
    """``Detector`` and Sionna's decoder, in the place of Sionna's ``PUSCHReceiver``.

    Each layer is a user, so any precoding is part of its channel.

    Args:
        pusch_transmitter: Sionna's.
        iterations: So many times the decoder's LLRs go back to the detector, for slots that still have a wrong block.
        tb_decoder, return_tb_crc_status, stream_management, input_domain, l_min: As for Sionna's.
        model, array, adc, doppler, method, column_major, check, kwargs: As for ``ChannelEstimator``.

    It takes ``y``, and the variance ``no`` of the noise alone or ``None``. It gives the [batch, tx, block size] bits.

    >>> from sionna.phy import nr
    >>> transmitter = nr.PUSCHTransmitter(nr.PUSCHConfig())
    >>> x, bits = transmitter(3)
    >>> bool((qchest.sionna.PUSCHReceiver(transmitter)(x + 0.1 * torch.randn_like(x)) == bits).all())
    True
    """

    def __init__(
        self,
        pusch_transmitter: Any,
        *,
        adc: Adc | None = None,
        array: Array | Any | None = None,
        model: Model | None = None,
        iterations: int = 0,
        tb_decoder: Any | None = None,
        return_tb_crc_status: bool = False,
        stream_management: Any | None = None,
        input_domain: str = "freq",
        l_min: int | None = None,
        doppler: float | None = None,
        method: str = "ep",
        column_major: bool = True,
        check: bool = True,
        **kwargs: Any,
    ) -> None:
        if iterations < 0:
            raise ValueError(f"iterations is {iterations}, but must be 0 or more")
        of_block, _ = split("PUSCHReceiver", kwargs, "iterations", "tb_decoder", "return_tb_crc_status", "input_domain")
        detector = Detector(
            pusch_transmitter.resource_grid,
            pusch_transmitter._num_bits_per_symbol,
            model,
            stream_management=stream_management,
            array=array,
            adc=adc,
            doppler=doppler,
            method=method,
            column_major=column_major,
            check=check,
            **kwargs,
        )
        # The detector estimates the channel itself, so Sionna's receiver needs to build no estimator.
        sionnas = tb_decoder, return_tb_crc_status, stream_management, input_domain, l_min
        super().__init__(pusch_transmitter, "perfect", detector, *sionnas, **of_block)
        self._iterations, self._encoder = iterations, pusch_transmitter._tb_encoder
        self._soft_decoder = LDPC5GDecoder(
            self._encoder.ldpc_encoder,
            num_iter=self._tb_decoder._decoder.num_iter,
            hard_out=False,
            return_infobits=False,
            **of_block,
        )

    @eager
    def call(self, y: Tensor, no: Tensor | None = None) -> Tensor | tuple[Tensor, Tensor]:
        if self._ofdm_demodulator is not None:
            y = self._ofdm_demodulator(y)
        by_layer = self._mimo_detector(y, no)
        llrs = self._layer_demapper(by_layer)
        bits, is_right = self._tb_decoder(llrs)
        for _ in range(self._iterations):
            again = ~is_right.all(1)
            if not again.any():
                break
            certain = torch.inf * (2 * self._encoder(bits[again]) - 1)
            priors = torch.where(is_right[again, :, None], certain, self._extrinsic(llrs[again]))
            layers, each = by_layer.shape[2], self._mimo_detector._bits
            priors = priors.unflatten(-1, (-1, layers, each)).transpose(2, 3).flatten(3)
            llrs[again] = self._layer_demapper(self._mimo_detector(y[again], _of_slots(no, again), priors))
            new_bits, is_right_now = self._tb_decoder(llrs[again])
            bits[again] = torch.where(is_right[again, :, None], bits[again], new_bits)
            is_right[again] |= is_right_now
        return (bits, is_right) if self._return_tb_crc_status else bits

    def _extrinsic(self, llrs: Tensor) -> Tensor:
        """What the code adds to the [batch, tx, coded bits] LLRs."""
        encoder, descramble = self._encoder, self._tb_decoder._descrambler or (lambda llrs: llrs)
        padded = torch.nn.functional.pad(descramble(llrs), (0, len(encoder.output_perm_inv) - llrs.shape[-1]))
        blocks = padded[..., encoder.output_perm_inv].unflatten(-1, (encoder.num_cbs, -1))
        added = (self._soft_decoder(blocks) - blocks).flatten(2)
        # Scrambling flips signs, so it is its own inverse.
        return descramble(added[..., encoder.output_perm_inv.argsort()[: llrs.shape[-1]]])


def _of_slots(no: Tensor | None, chosen: Tensor) -> Tensor | None:
    """The noise of some slots of the batch."""
    no = noise_alone(no)
    return no[chosen] if torch.is_tensor(no) and no.ndim > 0 and len(no) > 1 else no
