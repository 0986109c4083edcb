"""Times qchest beside qce and NumPy on the same data and threads. `cargo xtask bench --peer` runs it.

The problem has 64 antennas, 64 components, one cluster, one pilot, 2 bits and 10 dB. All run in this process, with
qce's model of the moments, and an estimator's time includes preparing it.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import rivals
from harness import BITS, COMPONENTS, SNR_DB, Array, fastest, nmse_db, timed
from threadpoolctl import threadpool_info, threadpool_limits

import qchest

TRAIN, TEST = 100_000, 10_000
#: Estimators this close in dB count as equally accurate, and fits this close.
SAME_ESTIMATES, SAME_FITS = 0.02, 0.05
#: The numbers of EM iterations that each side tries, until a fit takes so many seconds.
LADDER, PATIENCE = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64), 30
RECEIVER = qchest.Receiver(BITS, SNR_DB)

#: From observations and a setting for pruning to estimates.
Estimator = Callable[[Array, float], Array]


def observed(count: int, seed: int) -> tuple[Array, Array]:
    channels = qchest.generate(count, seed=seed)
    return channels, RECEIVER.observe(channels, seed=seed)


def ours(model: qchest.Model, observations: Array, skip_below: float | None = None) -> Array:
    estimator = model.prepare(RECEIVER, moments="variance", skip_below=skip_below)
    estimates: Array = estimator.estimate(observations)
    return estimates


def most_pruned(estimator: Estimator, settings: tuple[float, ...]) -> float:
    """The last setting that is as accurate as the first, on other channels than the timed ones."""
    channels, observations = observed(TEST // 5, 3)
    errors = [nmse_db(channels, estimator(observations, setting)) for setting in settings]
    return [setting for setting, error in zip(settings, errors, strict=True) if error <= errors[0] + SAME_ESTIMATES][-1]


def estimation() -> None:
    """One full GMM, which qchest fits and the rivals are given."""
    model = qchest.fit(qchest.generate(TRAIN, seed=1), components=COMPONENTS)
    prior = rivals.with_prior(np.array(model.weights), np.array(model.covariances))
    channels, observations = observed(TEST, 2)
    thresholds = (0, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.2, 0.3, 0.5)
    # Each with its settings from none to the most pruned, and its default.
    sides: dict[str, tuple[Estimator, tuple[float, ...], float]] = {
        "qchest": (partial(ours, model), thresholds, 1e-4),
        "qce": (partial(rivals.qce_estimates, prior), (1.0, 0.999, 0.99, 0.97, 0.9, 0.8, 0.7, 0.5), 1.0),
        "NumPy": (partial(rivals.numpy_estimates, prior), thresholds, 0),
    }
    seconds, errors = {}, []
    for name, (estimator, settings, default) in sides.items():
        done = {}
        for row, setting in {
            "default": default,
            "best": most_pruned(estimator, settings),
            "unpruned": settings[0],
        }.items():
            if setting not in done:
                done[setting] = fastest(partial(estimator, observations, setting))
            seconds[name, row], estimates = done[setting]
            errors.append(nmse_db(channels, estimates))
            rate, ratio = TEST / seconds[name, row], seconds[name, row] / seconds["qchest", row]
            print(f"{name:7}{row:9}({setting:g}): {rate:9,.0f} a second at {errors[-1]:.3f} dB; qchest {ratio:.1f} x")
    if not np.ptp(errors) <= 2 * SAME_ESTIMATES:
        raise SystemExit("the estimators differ in accuracy, so the times do not compare")
    refined, estimates = fastest(lambda: model.prepare(RECEIVER, method="ep").estimate(observations))
    error, ratio = nmse_db(channels, estimates), seconds["qce", "default"] / refined
    print(f"qchest with EP: {TEST / refined:9,.0f} a second at {error:.3f} dB; {ratio:.1f} x qce's default")
    print(f"NumPy's float32 matrix product: {rivals.matrix_rate() / 1e9:.0f} GFLOP/s")


def training(kind: str, samples: int) -> None:
    """Each side's time to the best held-out accuracy that both reach. Every fit runs once, from the start."""
    channels, (truth, observations) = qchest.generate(samples, seed=1), observed(TEST, 2)
    wide = channels.astype(complex)

    def theirs(iterations: int) -> tuple[float, qchest.Model]:
        prior = rivals.unfitted(kind, iterations)
        return timed(lambda: prior.fit(wide))[0], qchest.Model.from_covariances(prior.weights_, prior.covariances_)

    def own(iterations: int) -> tuple[float, qchest.Model]:
        return timed(lambda: qchest.fit(channels, kind, COMPONENTS, max_iterations=iterations, tolerance=0))

    def climb(fit: Callable[[int], tuple[float, qchest.Model]]) -> Iterator[tuple[int, float, float]]:
        for iterations in LADDER:
            seconds, model = fit(iterations)
            yield iterations, seconds, nmse_db(truth, ours(model, observations))
            if seconds > PATIENCE:
                return

    runs = {"qce": list(climb(theirs))}
    runs["qchest"] = [run for run, _ in zip(climb(own), runs["qce"], strict=False)]
    target = max(min(error for *_, error in steps) for steps in runs.values()) + SAME_FITS
    first = {name: next(run for run in steps if run[2] <= target) for name, steps in runs.items()}
    print(f"{kind} on {samples:,} channels, to {target:.2f} dB: qchest {first['qce'][1] / first['qchest'][1]:.1f} x")
    for name, (iterations, seconds, error) in first.items():
        ladder = ", ".join(f"{count}: {time:.2f} s, {nmse:.2f} dB" for count, time, nmse in runs[name])
        print(f"  {name}: {seconds:.2f} s for {iterations} iteration(s), at {error:.2f} dB ({ladder})")
    seconds, model = timed(lambda: qchest.fit(channels, kind, COMPONENTS))
    print(f"  qchest's default: {seconds:.2f} s, at {nmse_db(truth, ours(model, observations)):.2f} dB")


def scaling() -> None:
    """qchest against itself, by threads and by samples."""
    channels, observations = observed(5 * TRAIN, 1)
    estimator = qchest.fit(channels[:TRAIN], components=COMPONENTS).prepare(RECEIVER)
    jobs: dict[str, Callable[[int], object]] = {
        "estimate": lambda share: estimator.estimate(observations[: len(observations) // share]),
        "train": lambda share: qchest.fit(channels[: TRAIN // share], max_iterations=5, tolerance=0),
    }
    for name, job in jobs.items():
        whole, tenth = (fastest(partial(job, share))[0] for share in (1, 10))
        with qchest.threads(1):
            alone = fastest(partial(job, 1))[0]
        print(f"{name}: {alone / whole:.2f} x one thread; ten times the samples take {whole / tenth:.1f} x the time")


def main() -> None:
    """Runs the parts that are named, or all."""
    parts: dict[str, Callable[[], None]] = {
        "estimation": estimation,
        "training": partial(training, "gmm", TRAIN),
        "circulant": partial(training, "gmm-circulant", TRAIN),
        "toeplitz": partial(training, "gmm-toeplitz", TRAIN // 5),
        "mfa": partial(training, "mfa", TRAIN // 5),
        "scaling": scaling,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--threads", type=int, required=True)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(parts)}")
    # Fits are stopped early on purpose.
    warnings.filterwarnings("ignore", message=".*converge.*")
    with threadpool_limits(options.threads), qchest.threads(options.threads):
        kernels = {pool.get("architecture") for pool in threadpool_info()} - {None}
        print(f"{options.threads} threads; NumPy {np.__version__} with the BLAS kernel {', '.join(kernels)}")
        for name in options.parts or parts:
            parts[name]()


if __name__ == "__main__":
    main()
