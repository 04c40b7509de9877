"""Median equal-time gains over our own plain paths, on one core and on unseen θ.

python -m benchmarks.gains [PROBLEM ...] [--curves FILE] [--surface FILE --spot SPOT]
"""

import argparse
import datetime
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import pemc_ray as pemc
from benchmarks.common import EQUITY, EXAMPLES, RATES, inefficiency, model, table
from pemc_ray.core._ranges import draw_theta, training_ranges
from pemc_ray.problems._registry import resolve

_THETAS = 7
_COLUMNS = ("pemc", "sobol", "cv", "auto", "adapt")


def unseen(name: str, count: int = _THETAS) -> list[Mapping[str, Any]]:
    """Fresh draws from the paper's ranges, or from a user's own, with discounted payoffs."""
    problem, rng = resolve(name), np.random.default_rng(2024)
    recipe = problem.recipes.get("paper", problem.recipes["tuned"])
    ranges = training_ranges(problem, recipe)
    thetas = [dict(draw_theta(problem, recipe, rng, ranges)) for _ in range(count)]
    return [{k: v for k, v in theta.items() if k != "discount"} for theta in thetas]


def on_curves(path: str) -> Iterator[dict[str, Any]]:
    """Desk trades near the money, on random dates of a Treasury file."""
    rng, last = np.random.default_rng(2024), pemc.read_curve(path).date
    assert last
    while True:
        try:
            curve = pemc.read_curve(path, last - datetime.timedelta(int(rng.integers(250))))
        except pemc.InputError:  # A holiday.
            continue
        yield {
            "curve": curve,
            "expiry": rng.choice([0.25, 1, 2, 5, 10]),
            "tenor": rng.choice([2, 5, 10, 20]),
            "side": rng.choice(["payer", "receiver"]),
            "sigma0": rng.uniform(0.005, 0.02),
            "vol_decay": rng.uniform(0, 0.3),
        }


def gains(name: str, thetas: Sequence[Mapping[str, Any]]) -> list[float | None]:
    problem, budget = resolve(name), 2.0 if "ambulance" in name else 1.0
    trained = model(name)
    ways: dict[str, dict[str, Any]] = {
        "mc": {"method": "mc"},
        "pemc": {"method": "pemc", "model": trained},
        "auto": {"model": trained},
    }
    if problem.simulate(problem.theta()).from_normals:
        ways["sobol"] = {"method": "sobol"}
    if problem.control:
        ways["cv"] = {"method": "cv"}
    if name in EXAMPLES:
        ways["adapt"] = {"method": "pemc", "adapt": True, "store": ".bench/empty"}
    for way in ways.values():  # Kernels load once in a process.
        pemc.estimate(problem, thetas[0], paths=256, workers=0, **way)
    found: dict[str, list[float]] = {label: [] for label in ways}
    for seed, theta in enumerate(thetas):
        runs = {
            label: pemc.estimate(problem, theta, budget=budget, seed=seed, workers=0, **way)
            for label, way in ways.items()
        }
        for label, run in runs.items():
            # A gain counts only if the answer is right.
            error = np.hypot(run.half_width, runs["mc"].half_width)
            assert abs(run.value - runs["mc"].value) <= 3 * error or runs["mc"].warnings, runs
            if run.std_error and runs["mc"].std_error:
                found[label].append(inefficiency(runs["mc"]) / inefficiency(run))
    return [statistics.median(found[label]) if label in found else None for label in _COLUMNS]


def rows(options: argparse.Namespace) -> Iterator[list[Any]]:
    for name in options.problems or (*RATES, *EQUITY, "ambulance-diversion", *EXAMPLES):
        yield [name, "unseen", *gains(name, unseen(name, options.thetas))]
        if options.curves and name in RATES:
            trades = on_curves(options.curves)
            yield [name, "real curves", *gains(name, [next(trades) for _ in range(options.thetas)])]
        if options.surface and name.startswith("slv"):
            theta = {"surface": pemc.read_surface(options.surface), "spot": options.spot}
            yield [name, "real surface", *gains(name, [theta] * 5)]


def plot(found: Sequence[Sequence[Any]], path: str) -> None:
    figure = Figure((8, 4.2), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(found))
    for offset, method in ((-0.27, "pemc"), (0, "sobol"), (0.27, "auto")):
        values = [row[2 + _COLUMNS.index(method)] or 1 for row in found]
        axes.barh(places + offset, np.subtract(values, 1), 0.26, left=1, label=method)
    axes.set_yticks(places, [row[0].removesuffix(":problem") for row in found])
    axes.set(xscale="log", xlabel="gain over our own plain paths, at equal time (median over θ)")
    axes.invert_yaxis()
    axes.grid(axis="x", alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--thetas", type=int, default=_THETAS)
    parser.add_argument("--curves", help="The Treasury's par yields.")
    parser.add_argument("--surface", help="A local volatility surface.")
    parser.add_argument("--spot", type=float, default=100.0, help="The spot for that surface.")
    parser.add_argument("--plot", help="A picture of the gains on unseen θ.")
    given, kept = parser.parse_args(), []
    table(
        "Equal-time gain", ("problem", "θ", *_COLUMNS), (kept.append(r) or r for r in rows(given))
    )
    if given.plot:
        plot([row for row in kept if row[1] == "unseen"], given.plot)
