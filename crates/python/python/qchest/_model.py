"""Trained models."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _arrays, _native
from ._arrays import Layout, Path, Rows
from ._estimator import Estimator, StationEstimator
from ._link import Link
from ._receiver import Quantizer, Receiver, native_receiver
from ._runtime import Bar, advise

if TYPE_CHECKING:
    from ._station import Station


@dataclasses.dataclass(frozen=True)
class Report:
    """How a fit went.

    Attributes:
        log_likelihoods: For each EM iteration, the mean per entry in nats, at a channel power of one.
        converged: Whether EM met its stopping rule.
        losses: For each epoch of a network, the training and the validation loss.
    """

    log_likelihoods: list[float]
    converged: bool
    losses: list[tuple[float, float]]


class Power(float):
    """A model's power. Behind an observation matrix that depends on the direction, so it knows its model."""

    __slots__ = ("native",)
    native: _native.Model

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)


class Model:
    """A prior on channels: a mixture, a network or one Gaussian.

    ``fit``, ``fit_observations``, ``load`` and ``from_covariances`` make one. ``print`` shows what it
    was trained on, and its held-out score.

    Attributes:
        report: The course of its fit. A file does not keep it.

    >>> model = qchest.fit(1e-3 * qchest.generate(2000, array=16), components=8)
    >>> model.covariances.shape, f"{model.power:.0e}"
    ((8, 16, 16), '1e-06')
    """

    def __init__(self, native: _native.Model, report: Report | None = None) -> None:
        if not isinstance(native, _native.Model):
            raise TypeError("a Model comes from qchest.fit, qchest.load or Model.from_covariances")
        self._native = native
        self.report = report

    def __getstate__(self) -> tuple[bytes, Report | None]:
        return self._native.to_bytes(), self.report

    def __setstate__(self, state: tuple[bytes, Report | None]) -> None:
        self._native = _native.Model.from_bytes(state[0])
        self.report = state[1]

    @classmethod
    def from_covariances(cls, weights: ArrayLike, covariances: ArrayLike, *, probes: ArrayLike | None = None) -> Self:
        """The zero-mean mixture with someone else's parameters.

        Args:
            weights: (K,) non-negative; they are scaled to sum to one.
            covariances: (K, N, N) E[h hᴴ], in the channels' units squared.
            probes: (..., N) channels that it was not fitted to. Up to 256 are kept, to guard EP and to
                calibrate error variances.

        >>> qchest.Model.from_covariances([0.5, 0.5], [np.eye(4), 3 * np.eye(4)]).power
        2.0
        """
        matrices = _arrays.as_double(covariances, "covariances")
        shares = _arrays.as_double(weights, "weights")
        if matrices.ndim != 3 or shares.shape != matrices.shape[:1] or shares.imag.any():
            raise ValueError(
                f"the weights must be (K,) and real, and the covariances (K, N, N), "
                f"but they are {shares.shape} and {matrices.shape}"
            )
        rows = None if probes is None else Layout("probes").rows(probes)[0]
        return cls(_native.Model.from_covariances(shares.real.tolist(), list(matrices), rows))

    def save(self, path: Path) -> None:
        """Writes a model file, atomically. The ``qchest`` command and the Rust library read it too."""
        self._native.save(path)

    @property
    def kind(self) -> str:
        """The kind, as ``fit`` names it."""
        return self._native.kind

    @property
    def array(self) -> tuple[int, int]:
        """The array's rows and columns. A line has one row."""
        return self._native.array

    @property
    def antennas(self) -> int:
        """The number of antennas, N."""
        return math.prod(self.array)

    @property
    def subcarriers(self) -> int | None:
        """A wideband model's number of subcarriers, F."""
        return self._native.subcarriers

    @property
    def null_carriers(self) -> list[int]:
        """The subcarriers on which a wideband model's training set had no channel, counted as that set stored them."""
        return self._native.null_carriers

    @property
    def spacing(self) -> float | None:
        """Their spacing in Hz, if ``fit`` was told it."""
        return self._native.spacing

    @property
    def power(self) -> float:
        """The training set's mean power per antenna, to which SNRs refer.

        A ``Station`` that is given it as it is also takes the model's covariance, for gain control behind a matrix.
        """
        power = Power(self._native.power)
        power.native = self._native
        return power

    @property
    def parameters(self) -> int:
        """The number of free real parameters."""
        return self._native.parameters

    @property
    def weights(self) -> NDArray[np.float64]:
        """A mixture's (K,) weights."""
        return np.array(self._native.weights())

    @property
    def covariances(self) -> NDArray[np.complex128]:
        """A mixture's (K, N, N) covariances E[h hᴴ], in the channels' units squared."""
        return self._native.covariances().reshape(-1, self.antennas, self.antennas)

    @property
    def power_levels(self) -> NDArray[np.float64]:
        """(L, 2) factors on a mixture's covariances, each with its probability. Without path loss, L is 1."""
        return np.array(self._native.power_levels())

    def describe(self) -> dict[str, str]:
        """The sizes, the training data and the held-out score, by topic."""
        return dict(self._native.describe())

    def receiver(self, bits: float | None = None, snr_db: float | None = None) -> Receiver:
        """The paper's receiver at the model's power. A network gets its own pilots and quantizer."""
        if self._native.is_network:
            symbols, levels = self._native.receiver({"bits": bits, "snr_db": snr_db})
            return Receiver(bits, snr_db, self.power, pilots=symbols, quantizer=Quantizer(*levels))
        return Receiver(bits, snr_db, self.power)

    def prepare(
        self,
        receiver: "Receiver | Station",
        method: str = "bussgang",
        *,
        moments: str = "exact",
        skip_below: float | None = None,
        guard: bool = True,
        check: bool = True,
    ) -> Estimator:
        """The estimator for a receiver or a station in the units of the training channels.

        Args:
            method: ``"bussgang"``, or ``"ep"``, which is slower and more accurate from about 5 dB up.
            moments: The quantizer output's second moments: ``"exact"``, ``"variance"`` or ``"paper"``.
            skip_below: Components with less responsibility are skipped; 0 switches off every shortcut.
            guard: Whether EP is held back where it does harm on the model's probe channels.
            check: Whether the first observations are held against the model and the receiver, and a
                few of each later call against the quantizer's levels.
        """
        options = {"method": method, "moments": moments, "skip_below": skip_below, "guard": guard, "check": check}
        return self._estimator(receiver, options)

    def baseline(self, name: str, receiver: "Receiver | Station", *, check: bool = True) -> Estimator:
        """``"bls"``, ``"scov"`` or ``"gamp"``, with what the model knows of its training set."""
        return self._estimator(receiver, {"baseline": str(name), "check": check})

    def _estimator(self, link: object, options: dict[str, Any]) -> Estimator:
        if not isinstance(link, Link):
            raise TypeError(f"the receiver must be a qchest.Receiver or a qchest.Station, not {type(link).__name__}")
        return (Estimator if isinstance(link, Receiver) else StationEstimator)(self, link, options)

    def log_likelihoods(self, channels: ArrayLike) -> NDArray[np.float64]:
        """A mixture's (...) values of ln p(h) in nats, for (..., N) clean channels."""
        rows, leading, _ = Layout("channels", self.array).rows(channels)
        advise(_native.on_labels(rows))
        with Bar("scoring") as bar:
            return self._native.log_likelihoods(rows, bar).reshape(leading)

    def responsibilities(self, channels: ArrayLike, receiver: Receiver | None = None) -> NDArray[np.float32]:
        """A mixture's (..., K) values of p(k | h), for (..., N) clean channels.

        With a ``receiver`` they are p(k | r), for its (..., P·N) observations r.
        """
        native = None if receiver is None else native_receiver(receiver)
        layout = Layout("channels", self.array) if receiver is None else receiver._layout(self.array)
        rows, leading, _ = layout.rows(channels)
        advise(_native.on_labels(rows) if receiver is None else [])
        with Bar("scoring") as bar:
            shares = self._native.responsibilities(rows, native, bar)
        return shares.reshape(*leading, shares.shape[1])

    def sample(self, count: int, seed: int = 0) -> tuple[Rows, NDArray[Any]]:
        """Draws (count, N) channels from a mixture, and names their (count,) components."""
        channels, components = self._native.sample({"count": count, "seed": seed})
        return channels, np.array(components, dtype=np.intp)

    def __repr__(self) -> str:
        facts = self.describe()
        shown = ("antennas", "subcarriers", "components", "bits")
        sizes = "".join(f", {topic}={facts[topic]}" for topic in shown if topic in facts)
        return f"Model(kind={self.kind!r}{sizes}, power={self.power:.4g})"

    def __str__(self) -> str:
        return "\n".join(f"{topic:16}{text}" for topic, text in self.describe().items())


def native_model(model: object) -> _native.Model:
    if not isinstance(model, Model):
        raise TypeError(f"a model must be a qchest.Model, not {type(model).__name__}; open a file with qchest.load")
    return model._native


def load(path: Path) -> Model:
    """Opens a model file of any kind and any released version.

    >>> qchest.fit(qchest.generate(500, array=8), components=2).save("cell.qch")
    >>> qchest.load("cell.qch").antennas
    8
    """
    return Model(_native.Model.load(path))
