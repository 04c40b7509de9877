"""Bias, and the coverage of 95% intervals, against exact prices. It fails if any case does.

python -m benchmarks.coverage [--runs RUNS] [--only TEXT]
"""

import argparse
import functools
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

import pemc_ray as pemc
from benchmarks.common import model, table
from pemc_ray.cluster._spread import spread
from pemc_ray.core._streams import derive_seed
from tests.problems.oracles import arithmetic_asian, geometric_asian, jamshidian

_COVERAGE, _BIAS_SIGMAS = (0.93, 0.975), 4.0
_METHODS = ("pemc", "sobol", "cv", "mc")


@dataclass(frozen=True)
class Case:
    label: str
    problem: str
    parameters: Mapping[str, Any]
    truth: float
    options: Mapping[str, Any] = field(default_factory=dict)
    greek: str | None = None
    #: Whether a run may say that it saw too little, in place of covering.
    may_warn: bool = False


def slope(function: Callable[[float], float], at: float, bump: float) -> float:
    return (function(at + bump) - function(at - bump)) / (2 * bump)


def poor(_: Any, x: Any) -> Any:
    return np.exp(x[:, 0]) + 3 * x[:, 1]


def swaption(rate: float = 0.03, strike: float = 0.031) -> float:
    return float(jamshidian(lambda t: np.exp(-rate * t), 2, np.arange(3.0, 13), strike, 0.012, 0.1))


def cases() -> Iterator[Case]:
    for method in _METHODS:
        # The control of a geometric option is the option itself.
        price, trade = geometric_asian, {"average": "geometric", "fixings": 52}
        if method == "cv":
            price, trade = arithmetic_asian, {"fixings": 4}
        exact = functools.partial(price, fixings=trade["fixings"])

        def asian(label: str, changes: Mapping[str, Any], rare: bool = False, **size: Any) -> Case:
            options = {"method": method, **size}
            return Case(
                label, "gbm-asian", trade | changes, exact(**changes), options, may_warn=rare
            )

        yield asian("n = 256", {}, True, paths=256)
        yield asian("n = 1,000", {}, paths=1000)
        yield asian("strike 130", {"strike": 130}, True, paths=8192)
        yield asian("strike 145", {"strike": 145}, True, paths=8192)
        yield asian("θ outside the ranges", {"vol": 0.9}, paths=4096)
        yield asian("to a tolerance", {}, tolerance={"mc": 0.1, "sobol": 4e-3}.get(method, 2e-3))
        yield asian("to 5%, strike 125", {"strike": 125}, rel_tolerance=0.05)
        sized = {"method": method, "paths": 2048}
        for greek, truth in (
            ("delta", slope(lambda spot: exact(spot=spot), 100, 1e-3)),
            ("gamma", slope(lambda s: slope(lambda spot: exact(spot=spot), s, 0.02), 100, 0.02)),
            ("vega", slope(lambda vol: exact(vol=vol), 0.2, 1e-5)),
        ):
            yield Case(greek, "gbm-asian", trade, truth, sized, greek)
        if method != "cv":
            market = {"f0": 0.03, "curve_rise": 0, "sigma0": 0.012, "vol_decay": 0.1}
            rates = market | {"expiry": 2, "tenor": 10, "strike": 0.031}
            yield Case("n = 2,048", "hjm-swaption", rates, swaption(), sized)
            far = rates | {"strike": 0.015}
            yield Case(
                "strike 1.5%", "hjm-swaption", far, swaption(strike=0.015), sized, may_warn=True
            )
            yield Case(
                "DV01", "hjm-swaption", rates, 1e-4 * slope(swaption, 0.03, 1e-6), sized, "dv01"
            )
    for label, size in (("n = 1,000", {"paths": 1000}), ("to a tolerance", {"tolerance": 2e-3})):
        yield Case(
            label, "gbm-asian", {"fixings": 4}, arithmetic_asian(), {"method": "auto", **size}
        )
    trade, sized = {"average": "geometric", "fixings": 52}, {"method": "pemc", "paths": 2048}
    for label, options in (
        ("a poor g", {"model": poor}),
        ("adapted, no model", {"model": None, "adapt": True, "store": ".bench/empty"}),
        ("the paper's recipe", {"recipe": "paper-14", "paths": 500}),
    ):
        yield Case(label, "gbm-asian", trade, geometric_asian(fixings=52), sized | options)


def study(runs: int, case: Case) -> list[Any]:
    options = {"model": model(case.problem, case.options.get("recipe", "tuned")), **case.options}

    def once(index: int) -> pemc.Result:
        given = {"seed": derive_seed(index, case.label), "workers": 0, **options}
        if case.greek:
            return pemc.greeks(case.problem, case.parameters, names=[case.greek], **given)[
                case.greek
            ]
        return pemc.estimate(case.problem, case.parameters, **given)

    results = list(map(once, range(runs)))
    errors = np.array([result.value for result in results]) - case.truth
    covered = np.array([result.ci_low <= case.truth <= result.ci_high for result in results])
    warned = np.array([any(w.startswith(("Only", "Every")) for w in r.warnings) for r in results])
    # Where an interval is far wider than its standard error, the excess is its bound on rounding.
    allowance = np.median([max(r.half_width**2 - 9 * r.std_error**2, 0) for r in results]) ** 0.5
    bias, noise = errors.mean(), stats.sem(errors)
    coverage = covered.mean() if warned.mean() < 0.9 else None
    passed = (
        abs(bias) < _BIAS_SIGMAS * noise + allowance
        and (case.may_warn or not warned.any())
        and (coverage is None or _COVERAGE[0] <= coverage <= _COVERAGE[1])
    )
    spread_ratio = errors.std() / np.sqrt(np.mean([result.std_error**2 for result in results]))
    return [
        *(case.problem, case.options["method"], case.label, coverage and f"{coverage:.1%}"),
        *(
            f"{warned.mean():.0%}",
            f"{bias / noise:+.1f}",
            f"{spread_ratio:.2f}",
            "" if passed else "FAILED",
        ),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--only", default="")
    given = parser.parse_args()
    chosen = [c for c in cases() if given.only in f"{c.problem} {c.options['method']} {c.label}"]
    for case in chosen:  # Train here, not in the actors.
        model(case.problem, case.options.get("recipe", "tuned"))
    done = spread(
        functools.partial(study, given.runs), chosen, workers=None, address=None, seconds=600
    )
    rows: list[Any] = []
    columns = (
        "problem",
        "method",
        "case",
        "coverage",
        "warned",
        "bias in σ",
        "spread / reported",
        "",
    )
    table("Coverage", columns, (rows.append(row) or row for _, row in done))
    sys.exit(any(row[-1] for row in rows))
