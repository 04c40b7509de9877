"""What the benchmarks share: models, parameters, timing and tables."""

import argparse
import contextlib
import dataclasses
import os
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar
from unittest import mock

import numpy as np

import pemc_ray as pemc
from pemc_ray.core._ranges import draw_theta, training_ranges
from pemc_ray.problems._registry import resolve
from pemc_ray.store import shipped_models

T = TypeVar("T")

_RATE = "pemc_ray.fitting._descent.Descent._rate"

STORE = os.environ.get("PEMC_BENCH_STORE", ".bench/models")
#: An empty store, as a new user has. The shipped models then serve.
NO_MODELS = ".bench/empty"
EQUITY = ("gbm-asian", "heston-asian", "slv-variance-swap", "heston-lookback")
#: Trades that jump, and the parameters in which they differ from the defaults.
CASES: dict[str, dict[str, Any]] = {
    "heston-autocall": {},
    "heston-barrier": {"monitoring": "discrete"},
    "basket-autocall": {"combine": "worst", "knock_in_monitoring": "daily"},
}
#: Those on which the hedge recipe is measured.
HEDGED = ("heston-asian", "slv-variance-swap", "heston-lookback", *CASES)
RATES = ("hjm-swaption", "shifted-hjm-swaption")
EXAMPLES = ("examples/cliquet.py:problem", "examples/inventory.py:problem")
#: Those on which the tuned recipe is measured.
TUNED = (*RATES, *EQUITY, "ambulance-diversion", *EXAMPLES)
_QE = {"scheme": "qe", "steps_per_year": 52}
_HESTON = ("v0", "long_variance", "kappa", "vol_of_vol", "rho")
#: About as `pemc calibrate` fits the DAX options of 5 July 2002, and an invented index.
DAX = dict(zip(_HESTON, (0.192, 0.0747, 15.8, 3.32, -0.515), strict=True)) | _QE
INDEX = dict(zip(_HESTON, (0.025, 0.05, 2.5, 1.1, -0.75), strict=True)) | _QE
CONTRACTS = ("asian", "autocall", "barrier")


def trade_on(market: Mapping[str, Any], contract: str) -> dict[str, Any]:
    """The trade of this kind by which calibrated markets are compared."""
    spot = market.get("spot", 100.0)
    weekly = {"monitoring": "discrete", "observations": 52}
    return (
        dict(market)
        | {
            "asian": {"strike": spot, "fixings": 52},
            "autocall": {"maturity": 1.5, "observations": 6},
            "barrier": {"strike": spot, "barrier": 1.3 * spot, **weekly},
        }[contract]
    )


def calibrated_markets(count: int) -> Iterator[dict[str, Any]]:
    """Fresh ones, of the kind that `pemc calibrate` fits."""
    rng = np.random.default_rng(2024)
    for _ in range(count):
        variances, kappa = rng.uniform(0.015, 0.2, 2), rng.uniform(1, 16)
        values = *variances, kappa, rng.uniform(0.4, 0.9) * kappa**0.5, rng.uniform(-0.85, -0.4)
        steps = {"steps_per_year": int(rng.choice([52, 104]))}
        yield dict(zip(_HESTON, values, strict=True)) | _QE | steps


@contextlib.contextmanager
def no_models() -> Iterator[dict[str, Any]]:
    """Options for a run with no model at all, not even a shipped one."""
    with mock.patch.dict(os.environ, PEMC_SHIPPED_MODELS="0"):
        yield {"store": NO_MODELS}


@contextlib.contextmanager
def as_trained() -> Iterator[None]:
    """Within this, a long run does not refine its hedge, so any gain is the model's own."""
    with mock.patch("pemc_ray.evaluation.planning._adapt._UNASKED", (0.0, 0)):
        yield


def model(problem: str, recipe: str = "tuned") -> pemc.Model:
    """The model of default training: the shipped one, or else one that is trained and stored."""
    if shipped := shipped_models(resolve(problem)).get(recipe):
        return shipped
    try:
        return pemc.load(problem, store=STORE, recipe=recipe)
    except pemc.ModelError:
        return pemc.train(problem, store=STORE, recipe=recipe, seed=0)


def with_first_features(name: str) -> pemc.Model:
    """The model that default training gives without the tuned recipe's successor."""
    problem, store = resolve(name), f"{STORE}/first-features"
    try:
        return pemc.load(problem, store=store)
    except pemc.ModelError:
        first = dataclasses.replace(problem.recipes["tuned"], successor=None)
        return pemc.train(
            dataclasses.replace(problem, recipes={"tuned": first}), store=store, seed=0
        )


def untrained(problem: str, trained: pemc.Model) -> pemc.Model:
    """`trained` with the weights that its training started from, and all else as it is."""
    recipe, seed = trained.manifest.recipe, trained.manifest.seed
    # The first weights depend only on the seed, so the shortest run finds them.
    with mock.patch(_RATE, return_value=0.0) as rate, tempfile.TemporaryDirectory() as store:
        start = pemc.train(problem, store=store, recipe=recipe, seed=seed, samples=100, workers=0)
    assert rate.called, "No descent trained this model, so its start is unknown."
    # These are measured from the data, with no help from the optimiser.
    standardisation = {
        name: values
        for name, values in trained.weights.items()
        if name.startswith(("centre.", "gain.")) or ".running_" in name
    }
    return pemc.Model(trained.manifest, {**start.weights, **standardisation})


def unseen(name: str, count: int) -> list[Mapping[str, Any]]:
    """Fresh draws from the paper's ranges, or from a user's own, with discounted payoffs."""
    problem, rng = resolve(name), np.random.default_rng(2024)
    if name in CASES:
        return [CASES[name] | _terms(name, rng) for _ in range(count)]
    recipe = problem.recipes.get("paper", problem.recipes["tuned"])
    ranges = training_ranges(problem, recipe)
    thetas = [dict(draw_theta(problem, recipe, rng, ranges)) for _ in range(count)]
    return [{k: v for k, v in theta.items() if k != "discount"} for theta in thetas]


def _terms(name: str, rng: np.random.Generator) -> dict[str, Any]:
    """The paper has no ranges for these, so the market keeps its defaults and the terms vary."""
    if name.endswith("barrier"):
        return {"strike": rng.uniform(90, 110), "barrier": rng.uniform(120, 145)}
    terms = {"autocall_barrier": rng.uniform(0.95, 1.05), "knock_in": rng.uniform(0.6, 0.8)}
    if name.startswith("basket"):
        return terms | {"vols": rng.uniform(0.15, 0.4, 3), "correlation": rng.uniform(0.2, 0.8)}
    return terms


def timed(function: Callable[[], T]) -> tuple[T, float]:
    started = time.perf_counter()
    return function(), time.perf_counter() - started


def inefficiency(result: pemc.Result) -> float:
    """Variance × seconds, with all the work of the call."""
    return result.std_error**2 * result.seconds


def text(cell: Any) -> str:
    """Numbers to three figures."""
    if isinstance(cell, float):
        return f"{float(f'{cell:.3g}'):,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"
    return "" if cell is None else str(cell)


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, a row at a time."""
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(text, row))} |", flush=True)


def print_tables(about: str, tables: Mapping[Any, Sequence[str]], *flags: str) -> None:
    """A command with a table for each function of rows. If it has flags, each is given those."""
    parser, names = argparse.ArgumentParser(description=about), [rows.__name__ for rows in tables]
    for flag in flags:
        parser.add_argument(flag)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    given = parser.parse_args()
    for rows, columns in tables.items():
        if rows.__name__ in given.only:
            table(rows.__name__.capitalize(), columns, rows(given) if flags else rows())
