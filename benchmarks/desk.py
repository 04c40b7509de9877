"""Books, priced with the shipped models, and the equal-time gains of Greeks."""

import csv
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import pemc_ray as pemc
from benchmarks.common import NO_MODELS, RATES, inefficiency, model, table, unseen
from benchmarks.training import watched

_PROBLEMS = (*RATES, "gbm-asian", "heston-asian")
_CURVE = Path(__file__).parents[1] / "examples" / "curve.csv"


def trade(rng: np.random.Generator, problem: str) -> dict[str, Any]:
    if problem in RATES:
        return {
            "curve": _CURVE,
            "expiry": rng.choice([0.25, 0.5, 1, 2, 5, 10]),
            "tenor": rng.choice([1, 2, 5, 10, 20]),
            "side": rng.choice(["payer", "receiver"]),
            "strike": round(rng.uniform(0.03, 0.055), 4),
            "sigma0": round(rng.uniform(0.006, 0.015), 4),
            "vol_decay": round(rng.uniform(0, 0.2), 4),
        }
    maturity, vol = rng.choice([0.25, 0.5, 1, 2]), round(rng.uniform(0.1, 0.5), 2)
    return {
        "strike": round(rng.uniform(85, 115), 2),
        "kind": rng.choice(["call", "put"]),
        "maturity": maturity,
        "fixings": int(maturity * rng.choice([12, 52, 252])),
        **(
            {"vol": vol}
            if "gbm" in problem
            else dict.fromkeys(("v0", "long_variance"), round(vol**2, 4))
        ),
    }


def write_book(path: Path, size: int, problems: tuple[str, ...]) -> None:
    rng = np.random.default_rng(0)
    names = [problems[index % len(problems)] for index in range(size)]
    rows = [{"id": f"T{i}", "problem": name, **trade(rng, name)} for i, name in enumerate(names)]
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list({name: None for row in rows for name in row}))
        writer.writeheader()
        writer.writerows(rows)


def book_rows() -> Iterator[list[Any]]:
    simple = ("hjm-swaption", "gbm-asian")
    books = [(1000, simple, ""), (10_000, simple, "")]
    for size, problems, greeks in (
        *books,
        *((1000, _PROBLEMS, g) for g in ("", "first-order", "all")),
    ):
        with tempfile.TemporaryDirectory() as folder:
            write_book(book := Path(folder, "book.csv"), size, problems)
            total, seconds, memory = watched(
                "book",
                str(book),
                f"--out={folder}/out.csv",
                f"--store={NO_MODELS}",
                "--seed=0",
                *[f"--greek={greeks}"] * bool(greeks),
            )
        assert not total["failed"]
        yield [float(size), ", ".join(problems), greeks, seconds, memory]


def greek_rows() -> Iterator[list[Any]]:
    for name, recipe, greek in (
        ("gbm-asian", "tuned", "delta"),
        ("gbm-asian", "tuned", "vega"),
        ("hjm-swaption", "tuned", "dv01"),
        ("heston-asian", "hedge", "delta"),
    ):
        options: dict[str, Any] = {"names": [greek], "model": model(name, recipe), "workers": 0}
        pemc.greeks(name, paths=256, **options)
        gains = []
        for seed, theta in enumerate(unseen(name, 5)):
            plain, tuned = (
                pemc.greeks(name, theta, method=method, budget=1, seed=seed, **options)[greek]
                for method in ("mc", "pemc")
            )
            if plain.std_error and tuned.std_error:
                gains.append(inefficiency(plain) / inefficiency(tuned))
        yield [name, recipe, greek, statistics.median(gains)]


if __name__ == "__main__":
    table("Greeks", ("problem", "recipe", "Greek", "gain of pemc"), greek_rows())
    table(
        "Books, to 0.1%", ("trades", "in equal parts", "Greeks", "seconds", "peak GB"), book_rows()
    )
