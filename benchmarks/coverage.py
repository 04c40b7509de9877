"""Bias, and the coverage of 95% intervals, against exact prices. It fails if any case does.

python -m benchmarks.coverage [--runs RUNS] [--only TEXT]
"""

import argparse
import contextlib
import functools
import itertools
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import numpy as np
from scipy import stats

import pemc_ray as pemc
from benchmarks.common import (
    CASES,
    CONTRACTS,
    DAX,
    HEDGED,
    INDEX,
    NO_MODELS,
    calibrated_markets,
    model,
    no_models,
    table,
    trade_on,
)
from benchmarks.hard_cases import hard_cases, unseen_cases
from examples import term_sheets
from pemc_ray.cluster import map_in_order
from pemc_ray.core._streams import derive_seed
from tests.exercise import oracles
from tests.exercise.policies import poor_policy
from tests.problems.oracles import arithmetic_asian, geometric_asian, jamshidian
from tests.risk.cases import hard_greeks

_COVERAGE, _BIAS_SIGMAS = (0.93, 0.975), 4.0
_ADJOINTS = "pemc_ray.evaluation.risk._choice.adjoints_for"
_METHODS = ("pemc", "sobol", "cv", "mc")
_DOUBT = re.compile("interval may be|rare event")
_HARD = {"Jumps, rare events and heavy tails": hard_cases, "The same, unseen": unseen_cases}
_GREEKS = "Greeks"
_SHORT_SWAPTION = {"expiry": 1, "tenor": 2, "sigma0": 0.012, "vol_decay": 0.1}
_THREE_FACTORS = {
    "sigma0": (0.01, 0.012, 0.006),
    "vol_decay": (0.02, 0.4, 0.9),
    "correlation": -0.3,
}
_LIKE_EUR = {
    "sigma0": (0.011, 0.0152),
    "vol_decay": (0.025, 0.44),
    "correlation": -0.945,
    "f0": -0.001,
    "curve_rise": 0.015,
    "curve_speed": 0.2,
    "expiry": 0.25,
    "tenor": 9,
}
# A hedge leaves so little of these that, in a small run, one jump can hold most of the variance.
_FEW_JUMPS = ("heston-autocall", "heston-barrier")
_COLUMNS = (
    *("problem", "method", "case", "covered", "warned", "either"),
    *("bias in σ", "observed / reported error", ""),
)


@dataclass(frozen=True)
class Case:
    label: str
    problem: pemc.Problem | str
    parameters: Mapping[str, Any]
    #: Where no formula has the stepped model's mean, it comes from a long run on Sobol points.
    truth: float | None
    options: Mapping[str, Any] = field(default_factory=dict)
    greek: str | None = None
    #: Whether a run may say that it saw too little, in place of covering.
    may_warn: bool = False
    #: For a hard case, in which a run must cover or else warn: the title of its table.
    hard: str = ""
    #: For early exercise: whether the policy has random weights.
    is_poor: bool = False

    @property
    def title(self) -> list[str]:
        return [getattr(self.problem, "name", self.problem), self.options["method"], self.label]

    def model(self) -> Any:
        """Of default training, unless the case brings its own g or needs none."""
        if "model" in self.options or self.options["method"] not in ("pemc", "auto") or self.hard:
            return self.options.get("model")
        return model(str(self.problem), self.options.get("recipe", "tuned"))


def slope(function: Callable[[float], float], at: float, bump: float) -> float:
    return (function(at + bump) - function(at - bump)) / (2 * bump)


def poor(_: Any, x: Any) -> Any:
    return np.abs(x[:, 0] + 1) + 3 * x[:, 1]


def poor_and_heavy(_: Any, x: Any) -> Any:
    """Now and then one value of this holds most of a term's variance, which earns a warning."""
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
        ("adapted, no model", {"model": None, "adapt": True, "store": NO_MODELS}),
        ("the paper's recipe", {"recipe": "paper-14", "paths": 500}),
    ):
        yield Case(label, "gbm-asian", trade, geometric_asian(fixings=52), sized | options)
    label, options = "a poor g with a heavy tail", sized | {"model": poor_and_heavy}
    yield Case(label, "gbm-asian", trade, geometric_asian(fixings=52), options, may_warn=True)
    for name in HEDGED:
        hedged, jumps = sized | {"recipe": "hedge"}, name in _FEW_JUMPS
        yield Case("a hedge", name, CASES.get(name, {}), None, hedged, may_warn=jumps)
        if jumps:
            yield Case("a hedge, n = 16,384", name, CASES[name], None, hedged | {"paths": 2**14})
    yield from on_calibrated_markets()
    yield from of_term_sheets()
    yield from with_rights()
    yield from of_greeks()
    for label, factors in (
        ("one factor", {}),
        ("three factors", _THREE_FACTORS),
        ("like EUR", _LIKE_EUR),
    ):
        yield Case(label, "shifted-hjm-swaption", _SHORT_SWAPTION | factors, None, sized)
    for title, hard in _HARD.items():
        for *given, options in hard():
            yield Case(*given, {"store": NO_MODELS, **options}, hard=title)


def on_calibrated_markets() -> Iterator[Case]:
    hedged = {"method": "pemc", "recipe": "hedge", "paths": 2**14}
    markets = {"DAX": DAX, "index": INDEX, "fresh": next(calibrated_markets(1))}
    for contract, (label, market) in itertools.product(CONTRACTS, markets.items()):
        name, trade = f"heston-{contract}", trade_on(market, contract)
        jumps = name in _FEW_JUMPS
        yield Case(f"a hedge, {label}", name, trade, None, hedged, may_warn=jumps)
        if market is DAX:
            fitted = hedged | {"model": None, "adapt": True, "store": NO_MODELS}
            yield Case(f"a fitted hedge, {label}", name, trade, None, fitted, may_warn=jumps)
    yield Case(
        "a fitted hedge",
        "shifted-hjm-swaption",
        _SHORT_SWAPTION | _LIKE_EUR | {"steps_per_year": 12},
        None,
        fitted,
    )


def of_term_sheets() -> Iterator[Case]:
    """Each run of `pemc` fits a hedge of its own."""
    markets = {"": ("heston", {}), ", DAX": ("heston", DAX)}
    trades = [(name, *pair) for pair in markets.items() for name in ("tarf", "snowball", "cliquet")]
    rates = {k: v for k, v in _LIKE_EUR.items() if k not in ("expiry", "tenor")}
    trades += [("cms_spread", ", like EUR", ("hjm", rates | {"steps_per_year": 4}))]
    trades += [("phoenix", ", worst of three", ("basket", {"combine": "worst"}))]
    for (name, label, (process, market)), method in itertools.product(trades, ("pemc", "sobol")):
        problem = pemc.define_from_payoff(getattr(term_sheets, name), process)
        options = {"method": method, "model": None, "store": NO_MODELS, "paths": 2**13}
        yield Case(f"a term sheet{label}", problem, market, None, options, may_warn=True)


def with_rights() -> Iterator[Case]:
    """Each run fits a policy of its own."""
    rates, put = oracles.random_swaption(0, 1) | {"steps_per_year": 2}, {"exercises": 6}
    note = pemc.define_from_payoff(term_sheets.callable_worst_of, "gbm")
    once = oracles.PUT | {"exercises": 1}
    options = {"method": "pemc", "model": None, "store": NO_MODELS, "paths": 2**11}
    for label, *trade in (
        ("a put", "gbm-bermudan", oracles.PUT | put, oracles.quadrature_put()[0]),
        ("one date", "gbm-bermudan", once, oracles.put(once)),
        ("the max-call", "basket-bermudan", oracles.max_call(2), 13.902),
        ("a swaption", "hjm-swaption", rates, oracles.swaption(rates)),
        ("an issuer's call", note, {}, oracles.callable_note()),
    ):
        yield Case(f"exercise, {label}", *trade, options)
        yield Case(f"exercise, {label}, a poor policy", *trade, options, is_poor=True)


def of_greeks() -> Iterator[Case]:
    """Their intervals also bound rounding and truncation, so they may cover more often."""
    options = {"method": "auto", "store": NO_MODELS, "paths": 2**13}

    def cases(
        label: str, name: Any, terms: Mapping[str, Any], truths: Mapping[str, Any], **more: Any
    ) -> Iterator[Case]:
        for greek, truth in truths.items():
            yield Case(f"{greek}, {label}", name, terms, truth, options | more, greek, hard=_GREEKS)

    for case in hard_greeks():
        yield from cases(*case)
    for contract in CONTRACTS:
        truths = dict.fromkeys(("delta", "gamma", "vega"))
        yield from cases("QE on the DAX", f"heston-{contract}", trade_on(DAX, contract), truths)
    worst, truths = (
        {"combine": "worst", "vols": (0.2, 0.25, 0.3)},
        dict.fromkeys(("delta_1", "vega_3")),
    )
    yield from cases("an adjoint", "basket-autocall", worst, truths, method="sobol")
    yield from cases(
        "an adjoint with jumps",
        pemc.define_from_payoff(term_sheets.phoenix, "basket"),
        worst,
        truths,
        method="sobol",
    )
    truths = dict.fromkeys(("dv01_1y", "dv01_3y", "vega", "theta"))
    yield from cases(
        "a learned control",
        "shifted-hjm-swaption",
        _SHORT_SWAPTION | _THREE_FACTORS | {"strike": 0.04},
        truths,
        paths=2048,
    )


def study(runs: int, case: Case) -> list[Any]:
    options = {"model": case.model(), **case.options}

    def once(index: int, options: Mapping[str, Any] = options) -> pemc.Result:
        given = {"seed": derive_seed(index, case.label), "workers": 0, **options}
        if case.greek:
            return pemc.greeks(case.problem, case.parameters, names=[case.greek], **given)[
                case.greek
            ]
        return pemc.estimate(case.problem, case.parameters, **given)

    truth, truth_error, as_it_comes = case.truth, 0.0, contextlib.nullcontext()
    if truth is None:
        sizes = {
            "method": "sobol",
            "paths": 2 ** (23 if case.greek else 24),
            "seed": 0,
            "workers": 0,
        }
        with mock.patch(_ADJOINTS, return_value=None):  # Bumps stand in for a formula.
            long = once(0, {"model": None, **sizes})
            if case.hard == _GREEKS and options["method"] == "auto":
                # A control can make one short run nearly as exact as that, so a long run with the
                # control, once it agrees, is the better truth.
                other = once(0, options | {"seed": 0, "paths": 256 * options["paths"]})
                error = np.hypot(long.half_width, other.half_width)
                assert abs(other.value - long.value) < 2 * error, (case.title, long, other)
                long = min(long, other, key=lambda result: result.std_error)
        truth, truth_error = long.value, long.std_error
    with (
        no_models() if case.hard != _GREEKS else as_it_comes,
        poor_policy() if case.is_poor else contextlib.nullcontext(),
    ):
        results = list(map(once, range(runs)))
    errors = np.array([result.value for result in results]) - truth
    covered = np.array([result.ci_low <= truth <= result.ci_high for result in results])
    warned = np.array([any(map(_DOUBT.search, result.warnings)) for result in results])
    # Where an interval is far wider than its standard error, the excess is its bound on bias.
    allowance = np.median([max(r.half_width**2 - 9 * r.std_error**2, 0) for r in results]) ** 0.5
    bias, noise, honest = (
        errors.mean(),
        np.hypot(stats.sem(errors), truth_error),
        (covered | warned).mean(),
    )
    if results[0].lower is not None:  # Bounds may cover always, and their middle may be off.
        passed = covered.mean() >= _COVERAGE[0]
        allowance += np.mean([(r.upper or 0) - (r.lower or 0) for r in results]) / 2
    elif case.hard == _GREEKS:
        passed = covered.mean() >= _COVERAGE[0]
    elif case.hard:
        passed = honest >= _COVERAGE[0]
    else:
        in_band = _COVERAGE[0] <= covered.mean() <= _COVERAGE[1]
        passed = (in_band or warned.mean() > 0.9) and (case.may_warn or not warned.any())
    passed = passed and abs(bias) < _BIAS_SIGMAS * noise + allowance
    shares = (f"{share:.1%}" for share in (covered.mean(), warned.mean(), honest))
    ratio = errors.std() / np.sqrt(np.mean([result.std_error**2 for result in results]))
    return [
        *case.title,
        *shares,
        f"{bias / noise:+.1f}",
        f"{ratio:.2f}",
        "" if passed else "FAILED",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--only", default="")
    given = parser.parse_args()
    chosen = [case for case in cases() if given.only in " ".join(case.title)]
    for case in chosen:  # Train here, not in the actors.
        case.model()
    rows: list[Any] = []
    for hard in ("", _GREEKS, *_HARD):
        task, some = functools.partial(study, given.runs), [c for c in chosen if c.hard == hard]
        done = map_in_order(task, some, workers=None, address=None, seconds=600)
        table(hard or "Ordinary cases", _COLUMNS, (rows.append(row) or row for _, row in done))
    sys.exit(any(row[-1] for row in rows))
