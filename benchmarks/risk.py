"""Greeks on one core: their cost in prices, against an earlier release, and against DAL."""

import argparse
import functools
import json
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

import pemc_ray as pemc
from benchmarks.common import NO_MODELS, print_tables, text, timed
from benchmarks.peer_timing import Run, time_to_reach
from benchmarks.race import PEERS
from examples import term_sheets

_TEN = {"combine": "worst", "spots": [100] * 10, "vols": np.linspace(0.15, 0.35, 10).tolist()}
_THREE = {"sigma0": [0.008, 0.006, 0.005], "vol_decay": [0.02, 0.3, 0.9], "correlation": -0.3}
_RATES = ["vega", *(f"dv01_{years}y" for years in (1, 2, 3, 5, 7, 10, 15, 20, 30))]
_SETS = {
    "Worst-of autocall, 10 assets": ("basket-autocall", _TEN, ["delta", "vega"]),
    "The same, with a daily knock-in": (
        "basket-autocall",
        _TEN | {"knock_in_monitoring": "daily"},
        ["delta", "vega"],
    ),
    "Shifted swaption, 3 factors": ("shifted-hjm-swaption", _THREE, _RATES),
}
_OPTIONS: dict[str, Any] = {"workers": 0, "store": NO_MODELS}
_SEEDS = range(3)
_EARLIER = """
import json, sys, time, pemc_ray as pemc
name, terms, names, options, seeds = json.loads(sys.argv[1])
for method in ("auto", "sobol", "mc"):
    pemc.greeks(name, terms, names=names[:1], method=method, paths=256, **options)
for seed in seeds:
    started = time.perf_counter()
    found = pemc.greeks(name, terms, names=names, seed=seed, **options)
    print(json.dumps([{k: v.half_width for k, v in found.items()}, time.perf_counter() - started]))
"""
#: In the race, the error of each Greek is to be this share of it, at 95%.
_SHARE = 0.01
_RACES = {
    "Worst-of phoenix, 3 assets": ("phoenix", [0.2, 0.25, 0.3]),
    "Worst-of autocall, 3 assets": ("autocall", [0.2, 0.25, 0.3]),
    "Worst-of autocall, 10 assets": ("autocall", np.linspace(0.25, 0.35, 10).tolist()),
}


def _seconds(function: Callable[..., Any]) -> float:
    return statistics.median(timed(functools.partial(function, seed=k))[1] for k in range(4)[::-1])


def costs(_: argparse.Namespace) -> Iterator[list[Any]]:
    """At the paths that a price takes by default, and at an eighth of them."""
    for label, (name, terms, names) in _SETS.items():
        usual = pemc.estimate(name, terms, **_OPTIONS).paths
        pemc.greeks(name, terms, names=names, paths=1024, **_OPTIONS)
        for paths in (usual, usual // 8):
            price = functools.partial(pemc.estimate, name, terms, paths=paths, **_OPTIONS)
            risk = functools.partial(pemc.greeks, name, terms, names=names, paths=paths, **_OPTIONS)
            one, all_of_them = _seconds(price), _seconds(risk)
            yield [label, float(paths), one, all_of_them, all_of_them / one]


def _time_to(widths: Mapping[str, float], risk: Callable[..., Mapping[str, pemc.Result]]) -> Run:
    """Until no Greek's half-width is above its own, as a root mean square over seeds."""

    def run(paths: int) -> Run:
        found, seconds = zip(
            *(timed(functools.partial(risk, paths=paths, seed=k)) for k in _SEEDS), strict=True
        )
        shares = np.array(
            [[own[k].half_width / widths[k] for k in widths if widths[k]] for own in found]
        )
        return Run(0.0, np.sqrt((shares**2).mean(axis=0)).max(), statistics.median(seconds))

    risk(paths=1024)
    return time_to_reach(1.0, (run(2**power) for power in range(10, 25)))


def sooner(given: argparse.Namespace) -> Iterator[list[Any]]:
    """`--release` is a checkout, which runs at its default size."""
    for label, (name, terms, names) in _SETS.items() if given.release else ():
        asked = json.dumps([name, terms, names, _OPTIONS, [*_SEEDS]])
        lines = subprocess.check_output([sys.executable, "-c", _EARLIER, asked], cwd=given.release)
        found, seconds = zip(*map(json.loads, lines.splitlines()), strict=True)
        widths = {k: float(np.sqrt(np.mean([own[k] ** 2 for own in found]))) for k in found[0]}
        ours = _time_to(
            widths, functools.partial(pemc.greeks, name, terms, names=names, **_OPTIONS)
        )
        yield [label, theirs := statistics.median(seconds), ours.seconds, theirs / ours.seconds]


def race(_: argparse.Namespace) -> Iterator[list[Any]]:
    """Each delta and vega. A long run of ours stands for the truth."""
    for label, (note, vols) in _RACES.items():
        sheet = note == "phoenix" and pemc.define_from_payoff(term_sheets.phoenix, "basket")
        terms = {"combine": "worst", "spots": [100] * len(vols), "vols": vols}
        risk = functools.partial(
            pemc.greeks, sheet or "basket-autocall", terms, names=["delta", "vega"], **_OPTIONS
        )
        truths = {name: each.value for name, each in risk(paths=2**25, seed=99).items()}
        ours = _time_to({name: _SHARE * abs(value) for name, value in truths.items()}, risk)
        asked = json.dumps([note, vols, _SHARE, truths])
        lines = subprocess.check_output([PEERS, "-m", "benchmarks.dal_peers", "risk", asked])
        for settings, numbers in json.loads(lines.splitlines()[-1]):
            theirs = Run(*numbers)
            lead = theirs.seconds / ours.seconds
            yield [label, settings, ours.seconds, f"{text(theirs.seconds)} ({theirs.how})", lead]


_TABLES: dict[Any, Sequence[str]] = {
    costs: ("trade", "paths", "seconds for a price", "for the Greeks", "ratio"),
    sooner: ("trade", "the release's seconds", "ours, to the same intervals", "ratio"),
    race: ("trade", "DAL's settings", "our seconds", "its", "our lead"),
}

if __name__ == "__main__":
    print_tables(__doc__, _TABLES, "--release")
