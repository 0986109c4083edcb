"""Blocks for Sionna's OFDM links. They need the extra ``sionna``, and compute on the CPU."""

try:
    import sionna.phy  # noqa: F401
except ImportError as _error:
    raise ImportError("qchest.sionna needs Sionna; install qchest[sionna]") from _error

from ._adc import Adc
from ._antennas import channels
from ._detector import Detector
from ._estimator import ChannelEstimator
from ._pusch import PUSCHReceiver

__all__ = ["Adc", "ChannelEstimator", "Detector", "PUSCHReceiver", "channels"]
