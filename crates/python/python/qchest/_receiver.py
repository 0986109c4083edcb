"""Quantizers and receivers."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _arrays, _native
from ._arrays import Layout, Result, Rows
from ._link import Link, adc_options
from ._runtime import advise

#: Conventions are told from about so many values.
_SAMPLE = 1 << 19


class Quantizer:
    """A scalar quantizer, applied to real and imaginary parts alike.

    Args:
        thresholds: (L - 1,) increasing, in the channels' units. An input on one takes the label above.
        labels: (L,) increasing outputs. With neither, the quantizer passes its input unchanged.

    >>> quantizer = qchest.Quantizer.design(bits=2, step=1.0)
    >>> quantizer.labels.tolist(), complex(quantizer(0.2 - 7j))
    ([-1.5, -0.5, 0.5, 1.5], (0.5-1.5j))
    """

    def __init__(self, thresholds: ArrayLike = (), labels: ArrayLike = ()) -> None:
        if np.size(thresholds) and not np.size(labels):
            raise ValueError("give the quantizer's labels too")
        levels = (np.asarray(thresholds).tolist(), np.asarray(labels).tolist())
        self._native = _native.Receiver({"levels": levels, "snr_db": 0.0})

    @classmethod
    def design(
        cls, bits: float, input_variance: float = 1.0, *, kind: str = "uniform", step: float | None = None
    ) -> Self:
        """The quantizer of 1 to 16 ``bits`` for a complex input of this variance.

        ``kind`` is ``"uniform"`` (mid-rise), ``"mid-tread"`` or ``"lloyd-max"``. A ``step`` in the
        input's units replaces the best one.
        """
        # At 0 dB, half of the input is noise.
        options = {"bits": bits, "snr_db": 0.0, "power": input_variance / 2, "quantizer": kind, "step": step}
        return cls(*_native.Receiver(options).levels)

    @property
    def bits(self) -> float:
        """The resolution, or ``math.inf``."""
        return self._native.bits or math.inf

    @property
    def thresholds(self) -> NDArray[np.float64]:
        """The (L - 1,) finite thresholds."""
        return np.array(self._native.levels[0])

    @property
    def labels(self) -> NDArray[np.float64]:
        """The (L,) outputs."""
        return np.array(self._native.levels[1])

    def __call__(self, values: ArrayLike) -> Rows:
        """Q(values) as complex64, in the shape of ``values``."""
        array = _arrays.as_double(values, "values")
        return self._native.quantize(array.reshape(-1, 1)).reshape(array.shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Quantizer) and self._native.levels == other._native.levels

    def __hash__(self) -> int:
        return hash(tuple(self._native.levels[1]))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._native.levels

    def __repr__(self) -> str:
        return f"Quantizer(bits={self.bits}, labels={np.array2string(self.labels, precision=4, threshold=8)})"


def design_options(pilots: ArrayLike | None, quantizer: str | Quantizer | None, step: float | None) -> dict[str, Any]:
    """The pilots and the converter, as the native module takes them."""
    options: dict[str, Any] = {"step": step}
    if pilots is None or np.ndim(pilots) == 0:
        options["pilots"] = pilots
    elif np.ndim(pilots) == 1:
        options["symbols"] = _arrays.as_double(pilots, "pilots").tolist()
    else:
        raise ValueError(
            f"the pilots have the shape {np.shape(pilots)}, but must be a count or (P,); several users need a Station"
        )
    if not isinstance(quantizer, Quantizer):
        options["quantizer"] = quantizer
    elif step is None:
        options["levels"] = quantizer._native.levels
    else:
        raise ValueError("a Quantizer has its own levels; leave out step")
    return options


class Receiver(Link):
    """Everything between a channel h and its observation r = Q(a ⊗ h + n).

    Args:
        bits: 1 to 16, or ``math.inf``; or a list with each antenna's. A ``Quantizer`` brings its own.
        snr_db: The channel power over the noise variance, in dB.
        power: The channels' mean power per antenna, usually ``model.power``. Without it, it is 1,
            and ``decode`` and ``fit_observations`` infer it.
        pilots: A number of the paper's pilots, or your own (P,) symbols.
        quantizer: ``"uniform"``, ``"mid-rise"``, ``"mid-tread"`` or ``"lloyd-max"`` under gain
            control, or a ``Quantizer``.
        step: A uniform quantizer's step in the channels' units, in place of gain control.
        offsets: (N,) complex numbers in the channels' units that are added before the ADCs, as dither.

    >>> receiver = qchest.Receiver(bits=2, snr_db=10, power=4.0, pilots=3)
    >>> round(receiver.noise_variance, 3), receiver.observe(2 * qchest.generate(100, array=16)).shape
    (0.4, (100, 48))
    """

    def __init__(
        self,
        bits: ArrayLike | None = None,
        snr_db: float | None = None,
        power: float | None = None,
        *,
        pilots: ArrayLike = 1,
        quantizer: str | Quantizer = "uniform",
        step: float | None = None,
        offsets: ArrayLike | None = None,
    ) -> None:
        converters = adc_options(bits, offsets) | design_options(pilots, quantizer, step)
        self.__setstate__({"snr_db": snr_db, "power": power, **converters})

    def __setstate__(self, options: dict[str, Any]) -> None:
        self._options = options
        self._native = _native.Receiver(options)
        if self._has_own_adcs:
            offsets = None if self.offsets is None else self.offsets[None]
            self._station = _native.Station(options | {"power": self.power, "offsets": offsets})
        else:
            self._station = _native.Station.of_receiver(self._native)

    @property
    def _has_own_adcs(self) -> bool:
        return any(self._options.get(name) is not None for name in ("antenna_bits", "offsets"))

    @property
    def bits(self) -> float:
        """The resolution, or ``math.inf``. If the ADCs differ, it is the lowest."""
        return self._native.bits or math.inf

    @property
    def snr_db(self) -> float:
        """The SNR in dB."""
        return self._native.snr_db

    @property
    def power(self) -> float:
        """The mean channel power per antenna that the SNR refers to."""
        return self._native.power or 1.0

    @property
    def noise_variance(self) -> float:
        """The noise's variance per complex sample, in the channels' units squared."""
        return self._native.noise_variance

    @property
    def pilots(self) -> NDArray[np.complex128]:
        """The (P,) pilot symbols."""
        return np.array(self._native.symbols)

    @property
    def quantizer(self) -> Quantizer:
        """The quantizer, in the channels' units. If the ADCs differ, it is the coarsest."""
        return Quantizer(*self._native.levels)

    @property
    def quantizers(self) -> list[Quantizer] | None:
        """Each antenna's, if they differ or have offsets."""
        return own_quantizers(self)

    def decode(self, values: ArrayLike, codes: str | None = None) -> tuple[Result, Self]:
        """Turns what an ADC wrote into observations, and returns them with the receiver that made them.

        Args:
            values: (..., P·N) complex: integer codes as I + jQ, or labels that are rounded or rescaled.
            codes: ``"labels"``, ``"signed"``, ``"offset"``, ``"odd"`` or ``"unsigned"``. By default
                the data decides, and a note says what was assumed.
        """
        native_receiver(self)
        rows, leading, line = _arrays.any_rows(values, Layout("observations"))
        # Rows from all over a Dask array would cost a pass over it.
        some = rows[: 1 + _SAMPLE // line[0]] if _arrays.is_lazy(rows) else rows[:: 1 + rows.size // _SAMPLE]
        sample = _arrays.as_complex(some, "observations")
        levels, power, are_labels, messages = self._native.detect(sample, {"codes": codes})
        advise(messages)
        if not are_labels:
            rows = _arrays.map_rows(Receiver._decode, rows, line[0], self, codes, sample)
        return _arrays.unflatten(rows, leading, line), self._with(power=power, levels=levels)

    def _decode(self, codes: str | None, sample: Rows, _first: int, values: Rows) -> Rows:
        # An array that has crossed the network may not be aligned.
        return self._native.decode(_arrays.as_complex(sample, "observations"), values, {"codes": codes})

    def _identity(self) -> tuple[object, ...]:
        own = tuple(self.quantizers or ()), () if self.offsets is None else tuple(self.offsets)
        return self.snr_db, self.power, tuple(self._native.symbols), self.quantizer, own

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Receiver) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        bits = "vary" if self._options.get("antenna_bits") else self.bits
        return f"Receiver(bits={bits}, snr_db={self.snr_db:g}, power={self.power:.4g}, pilots={len(self.pilots)})"


def native_receiver(receiver: object) -> _native.Receiver:
    if not isinstance(receiver, Receiver):
        raise TypeError(f"the receiver must be a qchest.Receiver, not {type(receiver).__name__}")
    if receiver._has_own_adcs:
        raise ValueError("that needs a receiver whose ADCs are all alike, and have no offsets")
    return receiver._native


def own_quantizers(link: Link) -> list[Quantizer] | None:
    tables = link._station.own_levels()
    return None if tables is None else [Quantizer(*table) for table in tables]


def recover_covariance(
    observations: ArrayLike,
    quantizer: Quantizer | Receiver,
    *,
    weights: ArrayLike | None = None,
    inversion: str = "exact",
    pooled: bool = False,
) -> NDArray[np.complex128]:
    """The (N, N) covariance of a quantizer's Gaussian input, noise included, from its output.

    Args:
        observations: (..., N) labels of two or more bits.
        quantizer: The quantizer, or its receiver.
        weights: One non-negative number for each sample.
        inversion: ``"exact"``, or the paper's ``"arcsine"``.
        pooled: Whether all antennas share one variance.

    >>> receiver = qchest.Receiver(bits=2, snr_db=0)
    >>> covariance = qchest.recover_covariance(receiver.observe(qchest.generate(5000, array=4)), receiver)
    >>> covariance.shape, round(float(covariance[0, 0].real))
    ((4, 4), 2)
    """
    rows, _, _ = Layout("observations").rows(observations)
    native = quantizer._native if isinstance(quantizer, Quantizer) else native_receiver(quantizer)
    listed = None if weights is None else np.ravel(weights).tolist()
    return _native.recover_covariance(rows, native, {"weights": listed, "inversion": inversion, "pooled": pooled})
