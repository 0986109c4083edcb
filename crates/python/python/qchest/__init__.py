"""Wireless channel estimation from pilots seen through coarse ADCs.

``fit`` learns a ``Model`` of the channels. Prepared for a ``Receiver`` or a ``Station``, it gives an ``Estimator``.
``receive`` turns an OFDM slot into channels and soft bits, and needs no model of yours. Arrays have the antennas on
their last axis, and channels may come in any unit.

>>> import qchest
>>> h = qchest.generate(3000, array=16)
>>> model = qchest.fit(h[:2500], components=8)
>>> receiver = qchest.Receiver(bits=2, snr_db=10, power=model.power)
>>> estimates = model.prepare(receiver).estimate(receiver.observe(h[2500:]))
>>> qchest.nmse(h[2500:], estimates) < -9
True
"""

from . import _native
from ._estimator import Detection, Estimator, StationEstimator
from ._evaluate import Table, evaluate, nmse
from ._files import read, write
from ._fit import fit, fit_observations
from ._generator import Generator, generate
from ._model import Model, Report, load
from ._receive import Reception, receive
from ._receiver import Quantizer, Receiver, recover_covariance
from ._runtime import QchestWarning, threads
from ._station import Station

__version__ = _native.VERSION
__all__ = [
    "Detection",
    "Estimator",
    "Generator",
    "Model",
    "QchestWarning",
    "Quantizer",
    "Receiver",
    "Reception",
    "Report",
    "Station",
    "StationEstimator",
    "Table",
    "evaluate",
    "fit",
    "fit_observations",
    "generate",
    "load",
    "nmse",
    "read",
    "receive",
    "recover_covariance",
    "threads",
    "write",
]

# Pickles then name only what is public.
for _name in __all__:
    globals()[_name].__module__ = __name__


def __getattr__(name: str) -> object:
    """Imports a module that needs an extra only when it is asked for."""
    if name in ("sklearn", "sionna"):
        import importlib

        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
