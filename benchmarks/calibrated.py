"""Gains and races on the markets that `calibrate` gives, with an empty store and on one core.

The files are those of `benchmarks.calibration`. Without them, only invented markets are measured.
"""

import argparse
import functools
import json
import resource
import statistics
import subprocess
from collections.abc import Iterator, Mapping
from typing import Any

import pemc_ray as pemc
from benchmarks import quantlib_peers
from benchmarks.common import (
    CONTRACTS,
    INDEX,
    NO_MODELS,
    as_trained,
    calibrated_markets,
    inefficiency,
    no_models,
    print_tables,
    text,
    trade_on,
)
from benchmarks.peer_timing import Run
from benchmarks.race import PEERS

_SEEDS, _FRESH, _FRESH_FITS, _FIT_BUDGET = 3, 9, 3, 30
_EXPIRIES = ("1M", 1 / 12, "2M", 0.25, "6M", 1, "2Y", 3, "5Y", 7, "10Y")
_HALF_WIDTHS = {"autocall": 1e-2, "barrier": 5e-3}


@functools.cache
def fit(model: str, quotes: str, curve: str | None = None) -> dict[str, Any]:
    given = {"curve": pemc.read_curve(curve)} if curve else {}
    return dict(pemc.calibrate(model, quotes, given, factors=2 if curve else 1).parameters)


def gain(name: str, theta: Mapping[str, Any], seed: int, over: str, **options: Any) -> float:
    """At equal time, over the method `over`."""
    shared = {"store": NO_MODELS, "seed": seed, "workers": 0}
    for way in ({"method": over}, options):  # Kernels load once in a process.
        pemc.estimate(name, theta, **shared | way | {"budget": None, "paths": 256})
    base = pemc.estimate(name, theta, method=over, budget=1, **shared)
    run = pemc.estimate(name, theta, **{"budget": 1} | shared | options)
    assert abs(run.value - base.value) <= 2.5 * (run.half_width + base.half_width), (run, base)
    return inefficiency(base) / inefficiency(run)


def median_gain(name: str, thetas: list[Any], over: str = "mc", **options: Any) -> float:
    return statistics.median(gain(name, t, seed, over, **options) for seed, t in enumerate(thetas))


def shipped(files: argparse.Namespace) -> Iterator[list[Any]]:
    markets = {"fresh": list(calibrated_markets(_FRESH)), "index": [INDEX] * _SEEDS}
    if files.options:
        markets["DAX"] = [fit("heston", files.options)] * _SEEDS
        markets["DAX, slv"] = [fit("slv", files.options)] * _SEEDS
    for label, some in markets.items():
        for contract in CONTRACTS:
            name = f"{'slv' if 'slv' in label else 'heston'}-{contract}"
            thetas = [trade_on(market, contract) for market in some]
            pemc.estimate(name, thetas[0], paths=256, workers=0, store=NO_MODELS, adapt=True)
            with as_trained():
                alone = median_gain(name, thetas, method="pemc")
            sobol, auto = (median_gain(name, thetas, method=way) for way in ("sobol", "auto"))
            yield [label, contract, sobol, alone, auto]


def adapted(files: argparse.Namespace) -> Iterator[list[Any]]:
    markets = {"fresh": list(calibrated_markets(_FRESH_FITS))}
    markets |= {"DAX": [fit("heston", files.options)]} if files.options else {}
    for label, some in markets.items():
        for contract in CONTRACTS:
            thetas = [trade_on(market, contract) for market in some]
            with no_models():
                found = median_gain(
                    f"heston-{contract}", thetas, recipe="hedge", adapt=True, budget=_FIT_BUDGET
                )
            yield [label, contract, found, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6]


def swaptions(files: argparse.Namespace) -> Iterator[list[Any]]:
    name = "shifted-hjm-swaption"
    for expiry in _EXPIRIES if files.swaptions else ():
        terms = {"expiry": expiry, "tenor": "9Y" if isinstance(expiry, str) else 9}
        thetas = [fit(name, files.swaptions, files.curve) | terms] * _SEEDS
        yield [expiry, median_gain(name, thetas, over="sobol")]


def race(files: argparse.Namespace) -> Iterator[list[Any]]:
    """QuantArk's trades have a spot of 100 and a flat rate of 2%, and so do ours beside them."""
    whole = fit("heston", files.options) if files.options else {}
    flat = {name: whole[name] for name in INDEX if whole}
    for contract in CONTRACTS if whole else ():
        name, theta = (
            f"heston-{contract}",
            trade_on(whole if contract == "asian" else flat, contract),
        )
        half_width = _HALF_WIDTHS.get(contract) or 2e-5 * whole["spot"]
        price = functools.partial(pemc.estimate, name, store=NO_MODELS, workers=0)
        runs = [price(theta, tolerance=half_width, seed=seed) for seed in range(9)]
        value, seconds = (
            statistics.mean(r.value for r in runs),
            statistics.median(r.seconds for r in runs),
        )
        if contract == "asian":
            peer, found = "QuantLib", list(quantlib_peers.on_a_market(theta, half_width))
        else:
            fine = price(theta | {"steps_per_year": 832}, tolerance=half_width / 2, seed=0).value
            given = json.dumps([flat, contract, half_width, fine, value - fine])
            lines = subprocess.check_output([PEERS, "-m", "benchmarks.quantark_peers", given])
            peer = f"QuantArk (our step bias is {value - fine:.3f})"
            found = [(settings, Run(*run)) for settings, run in json.loads(lines.splitlines()[-1])]
        for settings, run in found:
            times = seconds, f"{text(run.seconds)} ({run.how})", run.seconds / seconds
            yield [contract, peer, settings, f"{value:.3f}", f"{run.value:.3f}", *times]


_TABLES = {
    adapted: ("market", "trade", "adapt with no model, in 30 s", "peak GB so far"),
    shipped: ("market", "trade", "sobol", "the shipped hedge alone", "auto"),
    swaptions: ("expiry", "auto over sobol"),
    race: ("trade", "peer", "settings", "our value", "its value", "our seconds", "its", "our lead"),
}

if __name__ == "__main__":
    print_tables(__doc__, _TABLES, "--swaptions", "--curve", "--options")
