"""Our wideband estimator beside Sionna's own, on a rebuild of Sionna Bench's scenario. It is no leaderboard entry."""

import argparse
import math
import time
from collections.abc import Callable
from typing import Any

import scenario
import torch
from sionna.phy import channel, config, mapping, ofdm

import qchest
import qchest.sionna

EBNO_DB = (-10, 0, 10)
#: NMSE in dB on the leaderboard, as of 2026-11-11.
PUBLISHED = {"Least squares": (-3.19, -13.18, -23.02), "LMMSE": (-14.84, -21.65, -29.08), "RKHS": (-18.7, -26.6, -33.6)}
#: The rebuild counts if least squares is this close in dB. The mean power of 252 drops varies by about 0.15 dB.
TOLERANCE = 0.35
#: Each set of channels has a seed of its own.
SEEDS = {"covariances": 2, "test": 3}

Estimator = Callable[[Any, Any], tuple[Any, Any]]


def measure(grid: Any, estimators: dict[str, Estimator], truth: Any) -> dict[str, list[float]]:
    """Prints each estimator's NMSE, reported variance and time on the same slots, and returns the NMSE."""
    send = ofdm.ResourceGridMapper(grid)
    drops, power = len(truth), sum(float(h.abs().square().sum()) for h in truth)
    sums = {name: torch.zeros(2, len(EBNO_DB), dtype=torch.float64) for name in estimators}
    seconds = dict.fromkeys(estimators, 0.0)
    for at, ebno_db in enumerate(EBNO_DB):
        no = torch.tensor(scenario.noise_variance(grid, ebno_db))
        for h in truth.split(1):
            data = mapping.QAMSource(4)([len(h), scenario.USERS, 1, grid.num_data_symbols])
            y = channel.ApplyOFDMChannel()(send(data), h, no)
            for name, estimator in estimators.items():
                start = time.perf_counter()
                h_hat, err_var = estimator(y, no)
                seconds[name] += time.perf_counter() - start
                sums[name][:, at] += torch.stack([(h_hat - h).abs().square().sum(), err_var.expand(h.shape).sum()])

    print(f"\n{drops} drop(s): NMSE in dB at an Eb/N0 of {EBNO_DB} dB (reported), and time per drop")
    found = {}
    for name, both in sums.items():
        errors, reported = (10 * torch.log10(both / power)).tolist()
        cells = "".join(f"{error:8.2f} ({variance:6.2f})" for error, variance in zip(errors, reported, strict=True))
        print(f"{name:16}{cells}{1e3 * seconds[name] / (drops * len(EBNO_DB)):9.1f} ms")
        found[name] = errors
    if "LMMSE" in estimators:
        print(f"qchest is {seconds['LMMSE'] / seconds['qchest']:.0f} times as fast as the LMMSE")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", help="a site's model for this scenario; by default the built-in one")
    parser.add_argument("--drops", type=int, default=252)
    parser.add_argument("--lmmse-drops", type=int, default=2, help="Sionna's LMMSE needs minutes and 12 GB for each")
    parser.add_argument("--kmh", type=float, nargs="+", default=[3, 100])
    arguments = parser.parse_args()

    config.seed, config.device = 0, "cpu"
    grid = scenario.resource_grid()
    model = qchest.load(arguments.model) if arguments.model else None
    ours = qchest.sionna.ChannelEstimator(grid, model, array=scenario.PANEL)
    for kmh in arguments.kmh:
        print(f"\nAt {kmh:g} km/h")
        truth = scenario.drops(grid, arguments.drops, kmh, SEEDS["test"])
        estimators: dict[str, Estimator] = {
            "Least squares": ofdm.LSChannelEstimator(grid, "lin"),
            # It is told neither the noise nor the speed.
            "qchest": lambda y, _: ours(y, None),
        }
        found = measure(grid, estimators, truth)
        if kmh == 3:
            for name, row in PUBLISHED.items():
                print(f"{name:16}{''.join(f'{error:8.2f}         ' for error in row)}published")
            gap = max(abs(a - b) for a, b in zip(found["Least squares"], PUBLISHED["Least squares"], strict=True))
            if gap > TOLERANCE * math.sqrt(max(252 / arguments.drops, 1)):
                raise SystemExit(f"the rebuild is off: least squares is {gap:.2f} dB from the published row")
        if arguments.lmmse_drops:
            estimators["LMMSE"] = scenario.lmmse(grid, scenario.drops(grid, 200, kmh, SEEDS["covariances"]))
            measure(grid, estimators, truth[: arguments.lmmse_drops])


if __name__ == "__main__":
    main()
