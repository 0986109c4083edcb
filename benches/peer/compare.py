"""Times qchest beside qce and NumPy on the same data and threads. `cargo xtask bench --peer` runs it.

The problem has 64 antennas, 64 components, one cluster, one pilot, 2 bits and 10 dB. qchest is timed as a whole
process, from file to file; the others in memory.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rivals
from harness import BITS, RECEIVER, Qchest, fastest, nmse_db, read_full_mixture, timed
from threadpoolctl import threadpool_info, threadpool_limits

ANTENNAS = 64
TRAIN, TEST, FEW = 100_000, 500_000, 10_000
# qchest may be this much worse than a rival on the same observations.
AGREEMENT_DB = 0.1


def prepare(qchest: Qchest) -> None:
    """Writes the data and the models that every part uses."""
    qchest.run(f"generate --samples {TRAIN} --seed 1 --out train.npy")
    qchest.run(f"generate --samples {TEST} --seed 2 --out test.npy")
    qchest.run(f"observe --channels test.npy {RECEIVER} --power 1 --out r.npy")
    np.save(qchest.folder / "r-few.npy", qchest.load("r.npy")[:FEW])
    for kind in ("gmm", "gmm-circulant"):
        qchest.run(f"train --model {kind} --channels train.npy --out {kind}.qch")


def check(what: str, ours: float, theirs: float) -> None:
    """Prints two NMSEs, and stops if qchest's is worse."""
    print(f"  NMSE, {what}: qchest {ours:.2f} dB, qce {theirs:.2f} dB")
    if ours > theirs + AGREEMENT_DB:
        raise SystemExit("qchest is less accurate, so the times do not compare")


def fit(qchest: Qchest, kind: str, iterations: int, samples: int) -> tuple[float, Any]:
    """qce's fit, with its seconds."""
    channels = np.array(qchest.load("train.npy")[:samples], dtype=complex)
    prior = rivals.unfitted(kind, iterations)
    return timed(lambda: prior.fit(channels))[0], prior


def qce_score(qchest: Qchest, prior: Any) -> float:
    """qce's NMSE with a prior."""
    return nmse_db(qchest.load("test.npy"), rivals.qce_estimates(prior, qchest.load("r-few.npy")))


def qce_rate(qchest: Qchest, prior: Any, share: float = 1.0) -> float:
    """qce's estimates a second."""
    return FEW / fastest(lambda: rivals.qce_estimates(prior, qchest.load("r-few.npy"), share), runs=2)


def training(qchest: Qchest) -> None:
    """Fitting the full GMM, and generating its channels."""
    their_fit, prior = fit(qchest, "gmm", 15, TRAIN)
    arguments = "train --channels train.npy --out fit.qch"
    our_fit = qchest.time(arguments)
    print(f"Fit: qce's 15 iterations {their_fit:.1f} s, qchest's default {our_fit:.2f} s: {their_fit / our_fit:.0f} x")
    check("full GMM", qchest.score("fit.qch", FEW), qce_score(qchest, prior))
    start = fit(qchest, "gmm", 1, TRAIN)[0]
    one, fifteen = (qchest.run(f"{arguments} --tolerance 0 --max-iterations {count}") for count in (1, 15))
    theirs, ours = (their_fit - start) / 14, (fifteen - one) / 14
    print(f"EM iteration: qce {theirs:.2f} s, qchest {ours:.3f} s: {theirs / ours:.0f} x")
    print(f"Generating the channels: {qchest.time(f'generate --samples {TRAIN} --out made.npy'):.2f} s")


def estimation(qchest: Qchest) -> None:
    """Estimation with one full GMM, which qchest fits and the rivals are given."""
    prior = rivals.with_prior(*read_full_mixture(qchest.folder / "gmm.qch"))
    batched, observations = rivals.Batched(prior, ANTENNAS), np.array(qchest.load("r.npy")[:TRAIN])
    qchest.run(qchest.estimating("gmm.qch", "r-few.npy") + " --moments variance")
    theirs = rivals.qce_estimates(prior, observations[:FEW])
    for name, estimates in (("qchest", qchest.load("hhat.npy")), ("NumPy", batched.estimates(observations[:FEW]))):
        ours, nmse = nmse_db(qchest.load("test.npy"), estimates), nmse_db(qchest.load("test.npy"), theirs)
        print(f"NMSE with qce's moments: {name} {ours:.3f} dB, qce {nmse:.3f} dB")
        if abs(ours - nmse) > 0.01:
            raise SystemExit(f"{name} disagrees with qce, so the times do not compare")
    rate, ceiling = TEST / qchest.time(qchest.estimating("gmm.qch")), rivals.matrix_rate()
    default, pruned = qce_rate(qchest, prior), qce_rate(qchest, prior, 0.999)
    numpy = TRAIN / fastest(lambda: batched.estimates(observations), runs=2)
    print(f"Estimates a second: qchest {rate:,.0f}")
    for name, other in (("qce's default", default), ("qce at 0.999", pruned), ("batched NumPy", numpy)):
        print(f"  {name} {other:,.0f}: {rate / other:.1f} x")
    kept = float(np.mean(np.sum(batched.chunk(observations[: 4 * rivals.CHUNK])[1] >= 1e-4, axis=1)))
    flops = rate * ANTENNAS**2 * (2 * rivals.COMPONENTS + 8 * kept)
    print(f"Arithmetic, with {kept:.1f} filters an estimate: {flops / 1e9:.0f} GFLOP/s", end="")
    print(f", {flops / ceiling:.0%} of the matrix product's {ceiling / 1e9:.0f}")
    refined = TEST / qchest.run(qchest.estimating("gmm.qch") + " --method ep")
    print(f"With EP: {refined:,.0f} a second, {refined / default:.1f} x qce's default")
    # qce expands any structure to full matrices, so it has this one speed.
    circulant = TEST / qchest.time(qchest.estimating("gmm-circulant.qch"))
    print(f"Circulant GMM: {circulant:,.0f} a second, {circulant / default:.0f} x qce's default")


def structured(qchest: Qchest, kind: str, iterations: int) -> None:
    """A structured fit on 20,000 channels. qce stops early, and qchest must be as accurate."""
    samples = TRAIN // 5
    np.save(qchest.folder / "some.npy", qchest.load("train.npy")[:samples])
    seconds, prior = fit(qchest, kind, iterations, samples)
    ours = qchest.time(f"train --model {kind} --channels some.npy --out fit.qch")
    print(f"Fit of {kind}: qce's {iterations} iterations {seconds:.1f} s", end="")
    print(f", qchest's default {ours:.2f} s: {seconds / ours:.0f} x")
    check(kind, qchest.score("fit.qch", FEW), qce_score(qchest, prior))


def scaling(qchest: Qchest) -> None:
    """qchest against itself: other models, low SNR, threads and sample counts."""
    base = qchest.time(qchest.estimating("gmm.qch"))
    print(f"Full GMM: {TEST / base:,.0f} estimates a second")
    # A network's speed does not depend on how well it is trained.
    qchest.run(f"train --model vae --channels train.npy --bits {BITS} --epochs 2 --out vae.qch")
    vae = qchest.time(qchest.estimating("vae.qch"))
    print(f"VAE: {TEST / vae:,.0f} a second, {base / vae:.2f} x the full GMM")
    noisy = f"--bits {BITS} --snr -10"
    qchest.run(f"observe --channels test.npy {noisy} --power 1 --out r-noisy.npy")
    print(f"Full GMM at -10 dB: {TEST / qchest.run(qchest.estimating('gmm.qch', 'r-noisy.npy', noisy)):,.0f} a second")
    np.save(qchest.folder / "r-tenth.npy", qchest.load("r.npy")[: TEST // 10])
    np.save(qchest.folder / "some.npy", qchest.load("train.npy")[: TRAIN // 10])
    training = "train --tolerance 0 --max-iterations 5 --out fit.qch --channels"
    jobs = {
        "estimate": (qchest.estimating("gmm.qch"), qchest.estimating("gmm.qch", "r-tenth.npy")),
        "train": (f"{training} train.npy", f"{training} some.npy"),
    }
    for name, (whole, tenth) in jobs.items():
        seconds = qchest.time(whole)
        print(f"{name}: {qchest.threads} threads against one {qchest.time(whole, 1) / seconds:.2f} x", end="")
        print(f"; ten times the samples take {seconds / qchest.time(tenth):.1f} x the time")


def main() -> None:
    """Runs the parts that are named, or all."""
    parts: dict[str, Callable[[Qchest], None]] = {
        "estimation": estimation,
        "training": training,
        "toeplitz": partial(structured, kind="gmm-toeplitz", iterations=50),
        "mfa": partial(structured, kind="mfa", iterations=6),
        "scaling": scaling,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--qchest", type=Path, required=True)
    parser.add_argument("--folder", type=Path, required=True)
    parser.add_argument("--threads", type=int, required=True)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(parts)}")
    options.folder.mkdir(parents=True, exist_ok=True)
    # qce's fits are stopped on purpose.
    warnings.filterwarnings("ignore", message=".*converge.*")
    qchest = Qchest(options.qchest, options.folder, options.threads)
    with threadpool_limits(options.threads):
        kernels = {pool.get("architecture") for pool in threadpool_info()} - {None}
        print(f"{options.threads} threads; NumPy {np.__version__} with the BLAS kernel {', '.join(kernels)}")
        prepare(qchest)
        for name in options.parts or parts:
            parts[name](qchest)
    for file in options.folder.glob("*.npy"):
        file.unlink()


if __name__ == "__main__":
    main()
