"""Time to a given half-width on one core, against peers and among our methods.

θ is the default, but for `CASES`. Each peer runs at the best settings that we found for it.
"""

import json
import statistics
import subprocess
import sys
from collections.abc import Container, Iterator
from importlib.metadata import version
from typing import Any, NamedTuple

import pemc_ray as pemc
from benchmarks import quantlib_peers
from benchmarks.common import CASES, HEDGED, NO_MODELS, TUNED, model, no_models, table, text
from benchmarks.peer_timing import Run
from pemc_ray.problems._registry import resolve

PEERS = ".venv-peers/bin/python"
HALF_WIDTHS = {
    "gbm-asian": 2e-4,
    "heston-asian": 2e-3,
    "slv-variance-swap": 4e-5,
    "heston-lookback": 1e-2,
    "heston-autocall": 1e-2,
    "heston-barrier": 5e-3,
    "basket-autocall": 1e-2,
}
_SEEDS = 9
_WAYS = ("mc (scaled)", "sobol", "cv", "pemc", "hedge", "auto", "auto, no model")
_LEADS = ("auto, no model", "auto")


class Time(NamedTuple):
    value: float
    seconds: float
    #: The methods that ran, which `auto` chooses afresh for each seed.
    methods: str


def ours(name: str, **options: Any) -> Time:
    """The median over seeds. Plain paths would take hours, so their time is scaled from 2 s."""
    half_width, theta = HALF_WIDTHS[name], CASES.get(name, {})
    pemc.estimate(name, theta, paths=256, workers=0, **options)
    if options.get("method") == "mc":
        result = pemc.estimate(name, theta, budget=2, workers=0, **options)
        return Time(result.value, result.seconds * (result.half_width / half_width) ** 2, "mc")
    runs = [
        pemc.estimate(name, theta, tolerance=half_width, seed=seed, workers=0, **options)
        for seed in range(_SEEDS)
    ]
    assert all(run.half_width <= half_width for run in runs)
    methods = [f"{run.method} {run.recipe or ''}".strip() for run in runs]
    commonest_first = sorted(dict.fromkeys(methods), key=methods.count, reverse=True)
    value = statistics.mean(run.value for run in runs)
    return Time(value, statistics.median(run.seconds for run in runs), " or ".join(commonest_first))


def own_times(name: str) -> dict[str, Time]:
    ways: dict[str, dict[str, Any]] = {
        "mc (scaled)": {"method": "mc"},
        "sobol": {"method": "sobol"},
        # As a new user has it: with an empty store, the models that we ship serve.
        "auto": {"store": NO_MODELS},
    }
    if name in TUNED:
        ways["pemc"] = {"method": "pemc", "model": model(name)}
    if name in HEDGED:
        ways["hedge"] = {"method": "pemc", "model": model(name, "hedge")}
    if resolve(name).control:
        ways["cv"] = {"method": "cv"}
    times = {way: ours(name, **options) for way, options in ways.items()}
    with no_models() as options:
        return {**times, "auto, no model": ours(name, **options)}


def cell(number: float, way: str, time: Time) -> str:
    """A figure of `auto` names the method that earned it."""
    return f"{text(number)} ({time.methods})" if way.startswith("auto") else text(number)


def own_rows(times: dict[str, dict[str, Time]]) -> Iterator[list[Any]]:
    for name, found in times.items():
        cells = (cell(found[w].seconds, w, found[w]) if w in found else None for w in _WAYS)
        yield [name, HALF_WIDTHS[name], *cells]


def peers(names: Container[str]) -> Iterator[tuple[str, str, str, Run]]:
    """The problem, the peer, its settings, and its run."""
    wanted = {name: width for name, width in HALF_WIDTHS.items() if name in names}
    command = [PEERS, "-m", "benchmarks.peers", json.dumps(wanted)]
    for name, peer, settings, run in json.loads(subprocess.check_output(command).splitlines()[-1]):
        yield name, peer, settings, Run(*run)
    for name, settings, engine in quantlib_peers.ENTRIES:
        if name in names:
            yield name, f"QuantLib {version('QuantLib')}", settings, engine(HALF_WIDTHS[name])


def peer_rows(times: dict[str, dict[str, Time]]) -> Iterator[list[Any]]:
    """Each problem's fastest peer comes first. A lead below 1 means that the peer wins."""
    rows = sorted(peers(times), key=lambda row: (list(times).index(row[0]), row[-1].seconds))
    for name, peer, settings, run in rows:
        found = times[name]
        values = (f"{value:.4f}" for value in (found["auto"].value, run.value))
        leads = (cell(run.seconds / found[way].seconds, way, found[way]) for way in _LEADS)
        yield [name, peer, settings, *values, f"{text(run.seconds)} ({run.how})", *leads]


if __name__ == "__main__":
    times = {name: own_times(name) for name in sys.argv[1:] or HALF_WIDTHS}
    table("Seconds to a half-width", ("problem", "half-width", *_WAYS), own_rows(times))
    columns = ("problem", "peer", "settings", "our value", "its value", "its seconds")
    table("Peers", (*columns, *(f"lead of {way}" for way in _LEADS)), peer_rows(times))
