"""What the benchmarks share: models, timing and tables."""

import os
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import pemc_ray as pemc

T = TypeVar("T")

STORE = os.environ.get("PEMC_BENCH_STORE", ".bench/models")
EQUITY = ("gbm-asian", "heston-asian", "slv-variance-swap", "heston-lookback")
RATES = ("hjm-swaption", "shifted-hjm-swaption")
EXAMPLES = ("examples/cliquet.py:problem", "examples/inventory.py:problem")


def model(problem: str, recipe: str = "tuned") -> pemc.Model:
    """The model of default training, which is trained if the store lacks it."""
    try:
        return pemc.load(problem, store=STORE, recipe=recipe)
    except pemc.ModelError:
        return pemc.train(problem, store=STORE, recipe=recipe, seed=0)


def timed(function: Callable[[], T]) -> tuple[T, float]:
    started = time.perf_counter()
    return function(), time.perf_counter() - started


def inefficiency(result: pemc.Result) -> float:
    """Variance × seconds, with all the work of the call."""
    return result.std_error**2 * result.seconds


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, a row at a time."""

    def text(cell: Any) -> str:
        if isinstance(cell, float):
            return f"{float(f'{cell:.3g}'):,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"
        return "" if cell is None else str(cell)

    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(text, row))} |", flush=True)
