"""Term sheets: the cost of a path and of an edit, their gains, and a race with DAL, on one core.

The files are those of `benchmarks.calibration`. Without them, only default markets are measured.
"""

import argparse
import functools
import json
import statistics
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import pemc_ray as pemc
from benchmarks.calibrated import fit, gain
from benchmarks.common import NO_MODELS, STORE, as_trained, print_tables, text, timed
from benchmarks.peer_timing import Run
from benchmarks.race import PEERS
from examples import term_sheets
from pemc_ray.problems import resolve
from tests.sheets.built_ins import TWINS

_BUDGET, _EQUITY = 30, ("tarf", "snowball", "cliquet")
_WORST = {"combine": "worst", "vols": (0.2, 0.25, 0.3), "correlation": 0.5}
_HALF_WIDTH = 0.01


def seconds_a_path(problem: pemc.Problem, values: dict[str, Any]) -> float:
    draw, rng = problem.simulate(problem.theta(values)).draw, np.random.default_rng(0)
    return min(timeit.repeat(lambda: draw(rng, 2**14), number=1, repeat=15)) / 2**14


def seconds_to_set_up(problem: pemc.Problem, values: dict[str, Any]) -> float:
    make = problem.smoothed or problem.simulate
    return min(
        timeit.repeat(
            lambda: make(problem.theta(values)).draw(np.random.default_rng(0), 2),
            number=1,
            repeat=5,
        )
    )


def paths(files: argparse.Namespace) -> Iterator[list[Any]]:
    """With `--release`, the hand-written contracts are those of that checkout."""
    code = (
        "import json, sys, timeit, numpy as np; from pemc_ray.problems._registry import resolve;"
        "p = resolve(sys.argv[1]); draw = p.simulate(p.theta(json.loads(sys.argv[2]))).draw;"
        "rng = np.random.default_rng(0);"
        "print(min(timeit.repeat(lambda: draw(rng, 2**14), number=1, repeat=15)) / 2**14)"
    )
    for process in ("gbm", "heston"):
        for label, (contract, terms, function, own) in TWINS.items():
            name, sheet = f"{process}-{contract}", pemc.define_from_payoff(function, process)
            command = [sys.executable, "-c", code, name, json.dumps(terms)]
            turns = [
                (
                    float(subprocess.check_output(command, cwd=files.release)),
                    seconds_a_path(sheet, own),
                )
                for _ in range(3)
            ]
            theirs, ours = np.min(turns, axis=0).tolist()
            set_ups = (
                1e3 * seconds_to_set_up(*pair) for pair in ((resolve(name), terms), (sheet, own))
            )
            yield [process, label, 1e9 * theirs, 1e9 * ours, ours / theirs, *set_ups]


def edits(_: argparse.Namespace) -> Iterator[list[Any]]:
    def seconds(*words: str) -> float:
        command = [sys.executable, "-m", "pemc_ray", "estimate", *words, "--store", NO_MODELS]
        return timed(lambda: subprocess.run(command, check=True, capture_output=True))[1]

    with tempfile.TemporaryDirectory() as folder:
        file, source = Path(folder, "notes.py"), Path(term_sheets.__file__).read_text()
        for name in ("phoenix", "snowball"):
            found = []
            for turn in range(6):
                edit = f"np.where(level > 1.{turn + 1}, {turn}, np.sqrt(level)) + np.where("
                file.write_text(source.replace("np.where(", edit))
                sheet = f"{file}:{name}", "--process", "heston"
                found.append([seconds(*sheet), seconds(*sheet), seconds("heston-autocall")])
            edited, again, built_in = np.median(found[1:], axis=0).tolist()
            yield [name, edited, again, built_in, edited / min(again, built_in)]


def _cases(files: argparse.Namespace) -> Iterator[tuple[str, pemc.Problem, dict[str, Any]]]:
    dax = fit("heston", files.options) if files.options else None
    for label, market in {"default": {}, "DAX": dax}.items():
        for name in _EQUITY if market is not None else ():
            struck = {"reference": market["spot"]} if market and name != "cliquet" else {}
            yield (
                label,
                pemc.define_from_payoff(getattr(term_sheets, name), "heston"),
                market | struck,
            )
    for process in ("hjm", "shifted-hjm") if files.swaptions else ():
        market = fit(f"{process}-swaption", files.swaptions, files.curve)
        yield "EUR", pemc.define_from_payoff(term_sheets.cms_spread, process), market


def _warm(problem: pemc.Problem, values: dict[str, Any]) -> None:
    pemc.estimate(problem, values, method="pemc", paths=256, workers=0, store=NO_MODELS)


def fitted(files: argparse.Namespace) -> Iterator[list[Any]]:
    for label, problem, values in _cases(files):
        _warm(problem, values)
        ways = ({"method": way, "budget": _BUDGET} for way in ("sobol", "auto"))
        yield [label, problem.name, *(gain(problem, values, 0, "mc", **way) for way in ways)]


def trained(files: argparse.Namespace) -> Iterator[list[Any]]:
    """Default training, which serves every market."""
    for label, problem, values in _cases(files):
        if problem.name.startswith("heston"):
            try:
                model = pemc.load(problem, store=STORE)
            except pemc.ModelError:
                model = pemc.train(problem, store=STORE, seed=0, workers=0)
            if "reference" in values:  # It has learned of spots near 100.
                values = values | {"spot": 100.0, "reference": 100.0}
            _warm(problem, values)
            with as_trained():
                alone = gain(problem, values, 0, "mc", method="pemc", store=STORE)
            sobol, auto = (
                gain(problem, values, 0, "mc", method=way, store=STORE) for way in ("sobol", "auto")
            )
            yield [label, problem.name, model.manifest.training_seconds, sobol, alone, auto]


def race(_: argparse.Namespace) -> Iterator[list[Any]]:
    def price(seed: int) -> pemc.Result:
        problem = pemc.define_from_payoff(term_sheets.phoenix, "basket")
        return pemc.estimate(
            problem, _WORST, tolerance=_HALF_WIDTH, seed=seed, store=NO_MODELS, workers=0
        )

    runs = [timed(functools.partial(price, seed)) for seed in range(10)][1:]
    seconds = statistics.median(each for _, each in runs)
    value = statistics.mean(result.value for result, _ in runs)
    given = json.dumps([_WORST["vols"], _HALF_WIDTH, value])
    lines = subprocess.check_output([PEERS, "-m", "benchmarks.dal_peers", "phoenix", given])
    for settings, numbers in json.loads(lines.splitlines()[-1]):
        run = Run(*numbers)
        theirs = f"{text(run.seconds)} ({run.how})"
        yield [
            settings,
            runs[0][0].method,
            f"{value:.3f}",
            f"{run.value:.3f}",
            seconds,
            theirs,
            run.seconds / seconds,
        ]


_TABLES = {
    paths: (
        "process",
        "contract",
        "ns by hand",
        "ns as a term sheet",
        "ratio",
        "ms to set up by hand",
        "as a term sheet",
    ),
    edits: ("term sheet", "seconds when edited", "again", "a built-in", "ratio"),
    fitted: ("market", "term sheet", "sobol", "auto, in 30 s with no model"),
    trained: ("market", "term sheet", "seconds to train", "sobol", "the hedge alone", "auto"),
    race: (
        "DAL's settings",
        "our method",
        "our value",
        "its value",
        "our seconds",
        "its",
        "our lead",
    ),
}

if __name__ == "__main__":
    print_tables(__doc__, _TABLES, "--swaptions", "--curve", "--options", "--release")
