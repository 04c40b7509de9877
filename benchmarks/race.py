"""Time to a given half-width at the default θ, on one core, against peers and among our methods.

Each peer runs at the best settings that we found for it.
"""

import json
import statistics
import subprocess
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any, NamedTuple

import pemc_ray as pemc
from benchmarks import quantlib_peers
from benchmarks.common import HEDGED, NO_MODELS, STORE, model, table, text
from pemc_ray.problems._registry import resolve

PEERS = ".venv-peers/bin/python"
HALF_WIDTHS = {
    "gbm-asian": 2e-4,
    "heston-asian": 2e-3,
    "slv-variance-swap": 4e-5,
    "heston-lookback": 1e-2,
}
_SEEDS = 9
_WAYS = ("mc (scaled)", "sobol", "cv", "pemc", "hedge", "auto", "auto, no model")
_LEADS = ("auto, no model", "auto", "pemc")
_QUANTLIB = (
    ("gbm-asian", "Sobol, Brownian bridge, control", quantlib_peers.gbm_sobol),
    ("gbm-asian", "finite differences", quantlib_peers.gbm_grid),
    ("heston-asian", "Sobol, control", quantlib_peers.heston_sobol),
    ("heston-asian", "pseudo-random, antithetic, control", quantlib_peers.heston_pseudo_random),
)


class Time(NamedTuple):
    seconds: float
    #: The methods that ran, which `auto` chooses afresh for each seed.
    methods: str


def ours(name: str, **options: Any) -> Time:
    """The median over seeds. Plain paths would take hours, so their time is scaled from 2 s."""
    half_width = HALF_WIDTHS[name]
    pemc.estimate(name, paths=256, workers=0, **options)
    if options.get("method") == "mc":
        result = pemc.estimate(name, budget=2, workers=0, **options)
        return Time(result.seconds * (result.half_width / half_width) ** 2, "mc")
    runs = [
        pemc.estimate(name, tolerance=half_width, seed=seed, workers=0, **options)
        for seed in range(_SEEDS)
    ]
    assert all(run.half_width <= half_width for run in runs)
    methods = [f"{run.method} {run.recipe or ''}".strip() for run in runs]
    commonest_first = sorted(dict.fromkeys(methods), key=methods.count, reverse=True)
    return Time(statistics.median(run.seconds for run in runs), " or ".join(commonest_first))


def own_times(name: str) -> dict[str, Time]:
    ways: dict[str, dict[str, Any]] = {
        "mc (scaled)": {"method": "mc"},
        "sobol": {"method": "sobol"},
        "pemc": {"method": "pemc", "model": model(name)},
        "auto": {"store": STORE},
        "auto, no model": {"store": NO_MODELS},
    }
    if name in HEDGED:
        ways["hedge"] = {"method": "pemc", "model": model(name, "hedge")}
    if resolve(name).control:
        ways["cv"] = {"method": "cv"}
    return {way: ours(name, **options) for way, options in ways.items()}


def cell(number: float, way: str, time: Time) -> str:
    """A figure of `auto` names the method that earned it."""
    return f"{text(number)} ({time.methods})" if way.startswith("auto") else text(number)


def own_rows(times: dict[str, dict[str, Time]]) -> Iterator[list[Any]]:
    for name, found in times.items():
        cells = (cell(found[w].seconds, w, found[w]) if w in found else None for w in _WAYS)
        yield [name, HALF_WIDTHS[name], *cells]


def peers() -> Iterator[tuple[str, str, str, float, float, str]]:
    """The problem, the peer, its settings, its value, its seconds, and how they were found."""
    command = [PEERS, "benchmarks/peers.py", str(HALF_WIDTHS["gbm-asian"])]
    for row in json.loads(subprocess.check_output(command)):
        yield "gbm-asian", *row
    for name, settings, engine in _QUANTLIB:
        run = engine(HALF_WIDTHS[name])
        yield name, f"QuantLib {version('QuantLib')}", settings, run.value, run.seconds, run.how


def peer_rows(times: dict[str, dict[str, Time]]) -> Iterator[list[Any]]:
    for name, peer, settings, value, seconds, how in peers():
        found = times[name]
        leads = (cell(seconds / found[way].seconds, way, found[way]) for way in _LEADS)
        yield [name, peer, settings, f"{value:.4f}", f"{text(seconds)} ({how})", *leads]


if __name__ == "__main__":
    times = {name: own_times(name) for name in HALF_WIDTHS}
    table("Seconds to a half-width", ("problem", "half-width", *_WAYS), own_rows(times))
    columns = ("problem", "peer", "settings", "its value", "its seconds")
    table("Peers", (*columns, *(f"lead of {way}" for way in _LEADS)), peer_rows(times))
