"""Median equal-time gains over our own plain paths, on one core and on unseen θ.

python -m benchmarks.gains [PROBLEM ...] [--curves FILE] [--surface FILE --spot SPOT] [--plot FILE]

"untrained" is method pemc with the weights that training starts from: what the recipe's features,
proxy and Sobol points gain alone. "training earns" is the median ratio of "pemc" to it, θ by θ.
"first features" is that recipe as it was first defined, where it has since been improved.
"pemc" has the tuned recipe, and "hedge" is the same method with the hedge recipe. "auto" has the
shipped models, as after a fresh install, and it alone may refine a hedge within the call.
"""

import argparse
import contextlib
import datetime
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import pemc_ray as pemc
from benchmarks.common import (
    CASES,
    EQUITY,
    EXAMPLES,
    HEDGED,
    NO_MODELS,
    RATES,
    STORE,
    TUNED,
    as_trained,
    inefficiency,
    model,
    table,
    text,
    unseen,
    untrained,
    with_first_features,
)
from pemc_ray.problems._registry import resolve

_THETAS, _BUDGET = 7, 1.0
_COLUMNS = (
    "pemc",
    "untrained",
    "training earns",
    "first features",
    "hedge",
    "untrained hedge",
    "sobol",
    "cv",
    "auto",
    "adapt",
)
_STRESSED = {
    "vol_of_vol 1": {"vol_of_vol": 1},
    "five years": {"maturity": 5, "fixings": 60},
}
_BARS = {
    "hedge": ("pemc, hedge", "#a4161a"),
    "pemc": ("pemc, tuned", "#0b5394"),
    "untrained": ("tuned, untrained", "#9fc5e8"),
    "sobol": ("sobol", "#e69f00"),
    "cv": ("cv", "#009e73"),
    "auto": ("auto", "#666666"),
}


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


def three_factors(name: str, count: int) -> list[dict[str, Any]]:
    """The paper's curves, with any valid correlation."""
    rng = np.random.default_rng(2024)

    def factors() -> dict[str, Any]:
        return {
            "sigma0": rng.uniform(0.004, 0.015, 3),
            "vol_decay": rng.uniform(0.001, 0.9, 3),
            "correlation": np.corrcoef(rng.standard_normal((3, 5))),
        }

    return [{"curve": theta["curve"], **factors()} for theta in unseen(name, count)]


def gains(
    name: str, thetas: Sequence[Mapping[str, Any]], budget: float, only: Sequence[str]
) -> list[float | None]:
    problem = resolve(name)
    budget *= 2 if "ambulance" in name else 1
    ways: dict[str, dict[str, Any]] = {"mc": {"method": "mc"}}
    ways["auto"] = {"store": STORE if name in EXAMPLES else NO_MODELS}
    if name in TUNED and {"pemc", "untrained"} & set(only or _COLUMNS):  # Or it need not train.
        ways["pemc"] = {"method": "pemc", "model": model(name)}
        ways["untrained"] = {"method": "pemc", "model": untrained(name, model(name))}
    if problem.recipes["tuned"].successor:
        ways["first features"] = {"method": "pemc", "model": with_first_features(name)}
    if name in HEDGED:
        hedge = model(name, "hedge")
        ways["hedge"] = {"method": "pemc", "model": hedge}
        ways["untrained hedge"] = {"method": "pemc", "model": untrained(name, hedge)}
    if problem.simulate(problem.theta()).from_normals:
        ways["sobol"] = {"method": "sobol"}
    if problem.control:
        ways["cv"] = {"method": "cv"}
    if name in EXAMPLES:
        ways["adapt"] = {"method": "pemc", "adapt": True, "store": NO_MODELS}
    ways = {label: way for label, way in ways.items() if label in ("mc", *(only or ways))}
    for way in ways.values():  # Kernels load once in a process.
        pemc.estimate(problem, thetas[0], paths=256, workers=0, **way)
    if name in HEDGED:
        pemc.estimate(problem, thetas[0], paths=256, workers=0, recipe="hedge", adapt=True)
    found: dict[str, list[float]] = {label: [] for label in _COLUMNS}
    for seed, theta in enumerate(thetas):
        runs = {}
        for label, way in ways.items():
            with contextlib.nullcontext() if label == "auto" else as_trained():
                runs[label] = pemc.estimate(
                    problem, theta, budget=budget, seed=seed, workers=0, **way
                )
        for label, run in runs.items():
            # A gain counts only if the answer is right.
            error = np.hypot(run.half_width, runs["mc"].half_width)
            assert abs(run.value - runs["mc"].value) <= 3 * error or runs["mc"].warnings, runs
            if label != "mc" and run.std_error and runs["mc"].std_error:
                found[label].append(inefficiency(runs["mc"]) / inefficiency(run))
        if all(label in runs and runs[label].std_error for label in ("untrained", "pemc")):
            before, after = (inefficiency(runs[label]) for label in ("untrained", "pemc"))
            found["training earns"].append(before / after)
    return [statistics.median(values) if values else None for values in found.values()]


def rows(options: argparse.Namespace) -> Iterator[list[Any]]:
    for name in options.problems or (*RATES, *EQUITY, *CASES, "ambulance-diversion", *EXAMPLES):
        groups = {"unseen": unseen(name, options.thetas)}
        if options.curves and name in RATES:
            trades = on_curves(options.curves)
            groups["real curves"] = [next(trades) for _ in range(options.thetas)]
        if options.surface and name.startswith("slv"):
            theta = {"surface": pemc.read_surface(options.surface), "spot": options.spot}
            groups["real surface"] = [theta] * min(options.thetas, 5)
        if name.startswith("slv"):
            groups["no noise"] = [{**theta, "surface": None} for theta in groups["unseen"]]
        if name in RATES:
            groups["three factors"] = three_factors(name, options.thetas)
        if name == "heston-asian":
            groups |= {
                label: [theta] * min(options.thetas, 3) for label, theta in _STRESSED.items()
            }
        for label, thetas in groups.items():
            yield [name, label, *gains(name, thetas, options.budget, options.only)]


def plot(found: Sequence[Sequence[Any]], path: str) -> None:
    """A group of bars for each problem, with no gap for a method that it lacks."""
    figure = Figure((8, 1.2 + 0.8 * len(found)), layout="constrained")
    axes, place, middles = figure.subplots(), 0, []
    for row in found:
        gain = dict(zip(_COLUMNS, row[2:], strict=True))
        shown = [column for column in _BARS if gain[column]]
        for index, column in enumerate(shown):
            bar = axes.barh(place + index, gain[column] - 1, 0.9, left=1, color=_BARS[column][1])
            axes.bar_label(bar, [text(gain[column])], padding=3, fontsize=8)
        middles.append(place + (len(shown) - 1) / 2)
        place += len(shown) + 1
    axes.set_yticks(middles, [row[0].removesuffix(":problem") for row in found])
    axes.set(xscale="log", xlabel="gain over our own plain paths, at equal time (median over θ)")
    axes.set(ylim=(place - 1, -1), axisbelow=True)
    axes.margins(x=0.12)
    axes.grid(axis="x", alpha=0.3)
    keys = [Patch(color=colour, label=label) for label, colour in _BARS.values()]
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys), frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--thetas", type=int, default=_THETAS)
    parser.add_argument("--budget", type=float, default=_BUDGET, help="Seconds for each run.")
    parser.add_argument("--only", nargs="+", default=(), choices=_COLUMNS, help="These columns.")
    parser.add_argument("--curves", help="The Treasury's par yields.")
    parser.add_argument("--surface", help="A local volatility surface.")
    parser.add_argument("--spot", type=float, default=100.0, help="The spot for that surface.")
    parser.add_argument("--plot", help="A picture of the gains on unseen θ.")
    given, kept = parser.parse_args(), []
    title = f"Equal-time gain, in runs of {given.budget:g} s (twice that for the ambulances)"
    table(title, ("problem", "θ", *_COLUMNS), (kept.append(r) or r for r in rows(given)))
    if given.plot:
        plot([row for row in kept if row[1] == "unseen"], given.plot)
