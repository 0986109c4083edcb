"""Times estimates from Python beside the same from Rust, in turns."""

import argparse
import pathlib
import statistics
import subprocess
import tempfile
import time

import qchest

ROUNDS = 7
SINGLES = 20_000


def from_python(model: qchest.Model, observations: qchest._arrays.Rows) -> tuple[float, float]:
    """What ``benches/src/bin/rates.rs`` measures: rows a second in a batch, and a single call's median µs."""
    estimator = model.prepare(model.receiver(2, 10))
    estimator.estimate(observations[:1000])
    start = time.perf_counter()
    estimator.estimate(observations)
    rate = len(observations) / (time.perf_counter() - start)
    times = []
    for row in observations[:SINGLES]:
        start = time.perf_counter()
        estimator.estimate(row)
        times.append(time.perf_counter() - start)
    return rate, 1e6 * statistics.median(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rates", help="the built program `rates`")
    program = parser.parse_args().rates
    channels = qchest.generate(200_000)
    with tempfile.TemporaryDirectory() as name:
        files = [pathlib.Path(name) / file for file in ("m.qch", "r.npy")]
        for kind in ("gmm", "gmm-circulant"):
            model = qchest.fit(channels[:50_000], kind)
            observations = model.receiver(2, 10).observe(channels)
            model.save(files[0])
            qchest.write(files[1], observations)
            rounds = []
            for _ in range(ROUNDS):
                rust = map(float, subprocess.check_output([program, *files]).split())
                rounds.append((*rust, *from_python(model, observations)))
            rust_rate, rust_single, rate, single = map(statistics.median, zip(*rounds, strict=True))
            print(f"{kind}: {rate:,.0f} /s against Rust's {rust_rate:,.0f}; {single:.1f} µs against {rust_single:.1f}")


if __name__ == "__main__":
    main()
