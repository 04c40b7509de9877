"""Early exercise: the width of both bounds, against references and Longstaff and Schwartz's method
in DAL and QuantLib, on one core."""

import functools
import json
import resource
import subprocess
import tempfile
from collections.abc import Iterator
from typing import Any

import pemc_ray as pemc
from benchmarks import quantlib_peers
from benchmarks.common import NO_MODELS, print_tables, timed
from benchmarks.peer_timing import Run
from benchmarks.race import PEERS
from examples import term_sheets
from tests.exercise import oracles

_BUDGET = 30
#: The 95% intervals of Becker, Cheridito and Jentzen (2019), by the number of assets.
_PUBLISHED = {2: (13.880, 13.910), 3: (18.673, 18.699), 5: (26.138, 26.174), 10: (38.300, 38.367)}
_TEN_YEARS = {"expiry": 1, "tenor": 10, "exercise": "bermudan"}
_THREE = {"sigma0": (0.01, 0.012, 0.006), "vol_decay": (0.02, 0.4, 0.9), "correlation": -0.3}


def _bounds(problem: Any, values: dict[str, Any], **options: Any) -> pemc.Result:
    price = functools.partial(pemc.estimate, problem, values, seed=0, workers=0)
    price(paths=256, store=NO_MODELS)  # It compiles.
    return price(**{"store": NO_MODELS} | (options or {"budget": _BUDGET}))


def _interval(result: pemc.Result) -> list[Any]:
    ends = f"{result.ci_low:.5f} to {result.ci_high:.5f}"
    return [ends, result.ci_high - result.ci_low, result.seconds]


@functools.cache
def _max_call(assets: int) -> pemc.Result:
    return _bounds("basket-bermudan", oracles.max_call(assets))


def max_calls() -> Iterator[list[Any]]:
    for assets, (low, high) in _PUBLISHED.items():
        result = _max_call(assets)
        meets = result.ci_low <= high and low <= result.ci_high
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        yield [assets, *_interval(result), peak, f"{low:.3f} to {high:.3f}", meets]


def grids() -> Iterator[list[Any]]:
    """A grid is charged for the coarsest size whose error is within our half-width."""
    cases = [
        ("GBM put", "gbm-bermudan", oracles.PUT, oracles.put),
        ("Heston put", "heston-bermudan", oracles.HESTON_PUT | {"scheme": "qe"}, oracles.put),
    ]
    for factors in (1, 2):
        terms = oracles.random_swaption(0, factors) | _TEN_YEARS
        cases.append((f"Swaption, {factors} factors", "hjm-swaption", terms, oracles.swaption))
    for label, name, terms, grid in cases:
        result, fine, finer = _bounds(name, terms), grid(terms, 1), grid(terms, 2)
        for nodes in (2.0**power for power in range(-4, 2)):
            value, seconds = timed(functools.partial(grid, terms, nodes))
            if abs(value - finer) <= result.half_width:
                break
        share = f"{2 * result.half_width / result.value:.3%}"
        yield [label, *_interval(result), share, f"{fine:.5f}, {finer:.5f}", seconds]


def others() -> Iterator[list[Any]]:
    """Those that no grid of QuantLib's prices."""
    worst = pemc.define_from_payoff(term_sheets.callable_worst_of, "basket")
    accrual = pemc.define_from_payoff(term_sheets.callable_range_accrual, "hjm")
    for label, problem, terms in (
        ("Shifted swaption, 3 factors", "shifted-hjm-swaption", _TEN_YEARS | _THREE),
        ("Callable worst of three", worst, {"combine": "worst"}),
        ("Callable range accrual", accrual, {}),
    ):
        result = _bounds(problem, terms)
        yield [label, *_interval(result), f"{2 * result.half_width / result.value:.3%}"]


def trained() -> Iterator[list[Any]]:
    """Default training, and then short runs of trades that it has not seen."""
    with tempfile.TemporaryDirectory() as store:
        model = pemc.train("gbm-bermudan", store=store, seed=0, workers=0)
        for terms in ({"spot": 95, "vol": 0.25}, {"spot": 105, "vol": 0.15, "rate": 0.04}):
            widths = (
                2 * _bounds("gbm-bermudan", terms, store=own, budget=0.5).half_width
                for own in (store, NO_MODELS)
            )
            yield [terms, model.manifest.training_seconds, *widths]


def race() -> Iterator[list[Any]]:
    for assets in _PUBLISHED:
        command = [PEERS, "-m", "benchmarks.dal_peers", "max_call", json.dumps([assets, _BUDGET])]
        dal = json.loads(subprocess.check_output(command).splitlines()[-1])
        theirs = {"DAL": Run(*dal[0][1]), "QuantLib": quantlib_peers.max_call(assets, _BUDGET)}
        ours = f"{_max_call(assets).ci_low:.4f}"
        for peer, run in theirs.items():
            yield [assets, ours, peer, f"{run.value - run.half_width:.4f}", run.seconds, run.how]


_INTERVAL = "95% interval", "width", "seconds"
_TABLES = {
    max_calls: ("assets", *_INTERVAL, "peak GB so far", "published", "they meet"),
    grids: ("trade", *_INTERVAL, "of the value", "a grid, and a finer", "a grid's seconds"),
    others: ("trade", *_INTERVAL, "of the value"),
    trained: ("trade", "seconds to train", "width in 0.5 s", "with no model"),
    race: ("assets", "our low end", "peer", "its low end", "its seconds", "its settings"),
}

if __name__ == "__main__":
    print_tables(__doc__, _TABLES)
