"""The GBM Asian, worst-of notes and their Greeks, and the max-call, in DAL. It has no Heston.

Its Sobol points take no seed and it reports no error, so we measure the error from outside, and
charge it only for one run of the right size.
"""

import functools
import itertools
import json
import os
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from benchmarks import peer_terms as terms, pyfeng_peers
from benchmarks.peer_control import coefficient, geometric_call
from benchmarks.peer_terms import ASSETS, DAYS, SPOT
from benchmarks.peer_timing import STRIKES, Entry, Run, once, over_strikes, scaled, time_to_reach

# It starts its threads when it is imported.
os.environ["DAL_NUM_THREADS"] = "1"
import dal

# Its year has 365 days, so a contract runs for 252 of them at scaled rates.
_RATE, _VOL = terms.RATE * 365 / DAYS, terms.VOL * (365 / DAYS) ** 0.5
_PACE = 365 / 364
# For adjoints: the widths of smoothing to try, and the seconds of a run after which none is longer.
_WIDTHS, _LONGEST = (1.0, 2.0, 4.0, 8.0), 2.0
_BLOCK, _BLOCKS = 2**13, 10
# With several features, it takes none higher.
_DEGREES = (2, 3)


def gbm_asian(half_width: float) -> Run:
    model = dal.BSModelData_New(SPOT, _VOL, _RATE, 0.0)
    products = [_asian(strike) for strike in STRIKES]
    references = [pyfeng_peers.converged_asian(strike) for strike in STRIKES]

    def run(paths: int) -> Run:
        prices = (functools.partial(_price, product, model, paths) for product in products)
        return over_strikes(prices, references)

    return time_to_reach(half_width, (run(2**power - 1) for power in range(12, 18)))


def basket_autocall(half_width: float) -> Run:
    """Ever longer runs share their first points, so their differences price disjoint blocks."""
    names = [f"EQ[S{asset}]" for asset in range(ASSETS)]
    correlations = dal.DoubleMatrix_(np.where(np.eye(ASSETS), 1.0, terms.CORRELATION).tolist())
    spots, vols, dividends = ([level] * ASSETS for level in (SPOT, _VOL, 0.0))
    model = dal.CorrelatedBSModelData_New(names, spots, vols, dividends, _RATE, correlations)
    price = functools.partial(_price, _autocall(names), model)
    counts = _BLOCK * np.arange(1, _BLOCKS + 1)
    values, seconds = np.transpose([once(functools.partial(price, int(n))) for n in counts])
    blocks = np.diff(values * counts, prepend=0) / _BLOCK
    error = 1.96 * blocks.std(ddof=1) / _BLOCKS**0.5
    return scaled(half_width, Run(values[-1], error, seconds[-1]))


def phoenix(vols: Sequence[float], half_width: float, truth: float) -> Iterator[tuple[str, Run]]:
    """The worst-of phoenix of examples/term_sheets.py.

    The error of a size is that of disjoint blocks about `truth`, so it has any bias of smoothing.
    """
    product, model = _worst_of("phoenix", vols)

    def run(size: int, **settings: Any) -> Run:
        counts = size * np.arange(1, 7)
        prices = (functools.partial(_price, product, model, int(n), **settings) for n in counts)
        values, seconds = np.transpose(list(map(once, prices)))
        errors = np.diff(values * counts, prepend=0) / size - truth
        return Run(values[-1], 1.96 * np.sqrt(np.mean(errors**2)), (seconds / counts).min() * size)

    sizes = [2**power for power in range(15, 23)]
    yield "Sobol, Brownian bridge, compiled", time_to_reach(half_width, map(run, sizes))
    # It smooths conditions only along with adjoints.
    fuzzy = functools.partial(run, enable_aad=True, smooth=2.0)
    yield "The same, smoothed over 2", time_to_reach(half_width, map(fuzzy, sizes[:4]))


def risk(
    note: str, vols: Sequence[float], share: float, truths: Mapping[str, float]
) -> Iterator[tuple[str, Run]]:
    """Its adjoints at each width of smoothing, until every Greek is within `share` of its truth.

    Errors are those of disjoint blocks about the truths, so they have the bias of smoothing.
    """
    (product, model), kinds = _worst_of(note, vols), {"delta": "spot", "vega": "vol"}
    names = [name.split("_") for name in truths]
    keys = [f"d_{kinds[greek]}:EQ[S{int(asset) - 1}]" for greek, asset in names]
    units = np.array([_PACE**0.5 if greek == "vega" else 1 for greek, _ in names]) / [
        *truths.values()
    ]

    def runs(width: float) -> Iterator[Run]:
        best = _best(enable_aad=True, smooth=width)

        @functools.cache
        def sums(paths: int) -> tuple[Any, float]:
            started = time.perf_counter()
            found = dal.MonteCarlo_ValueWithSettings(product, model, paths, simulation=best)
            return paths * units * [found[key] for key in keys], (
                time.perf_counter() - started
            ) / paths

        for size in (2**power for power in itertools.count(14)):
            totals, seconds = zip(*(sums(size * k) for k in range(1, 5)), strict=True)
            errors = np.diff(totals, axis=0, prepend=0) / size - 1
            error = 1.96 * np.sqrt(np.mean(errors**2, axis=0)).max()
            yield Run(0.0, error, min(seconds) * size)
            if min(seconds) * size > _LONGEST:
                return

    for width in _WIDTHS:
        yield f"Smoothed over {width:g}", time_to_reach(share, runs(width))


def _worst_of(note: str, vols: Sequence[float]) -> tuple[Any, Any]:
    """The phoenix or the built-in autocall, and a model. A quarter is 91 days, at scaled rates."""
    names = [f"EQ[S{asset}]" for asset in range(len(vols))]
    matrix = dal.DoubleMatrix_(np.where(np.eye(len(vols)), 1.0, 0.5).tolist())
    market = [SPOT] * len(vols), [vol * _PACE**0.5 for vol in vols], [0.0] * len(vols)
    model = dal.CorrelatedBSModelData_New(names, *market, terms.RATE * _PACE, matrix)
    worst = f"worst = MIN({', '.join(f'FIX({name})' for name in names)}) owed = owed + 2"
    if note == "phoenix":
        events = [f"{worst} IF worst >= 80 THEN note PAYS alive * owed owed = 0 END"] * 12
        for quarter in range(3, 11):
            events[quarter] += " IF worst >= 100 THEN note PAYS alive * 100 alive = 0 END"
    else:
        events = [f"{worst} IF worst >= 100 THEN note PAYS alive * (100 + owed) alive = 0 END"] * 4
    events[0], knock_in = f"alive = 1 {events[0]}", 60 if note == "phoenix" else terms.KNOCK_IN
    events[-1] += (
        f" IF worst < {knock_in} THEN note PAYS alive * worst ELSE note PAYS alive * 100 END"
    )
    return _product(events, 91), model


def max_call(assets: int, seconds: float) -> Iterator[tuple[str, Run]]:
    """Its regression takes three features, so it gets the highest prices. A year is 365 days.

    Short runs choose the features and the degree, and it is not charged for those.
    """
    names, pace = [f"EQ[S{asset}]" for asset in range(assets)], 365 / 366
    market = [SPOT] * assets, [0.2 * pace**0.5] * assets, [0.1 * pace] * assets
    matrix = dal.DoubleMatrix_(np.eye(assets).tolist())
    model = dal.CorrelatedBSModelData_New(names, *market, 0.05 * pace, matrix)
    insert = "x = FIX({}) c = MAX(c, MIN(b, x)) b = MAX(b, MIN(a, x)) a = MAX(a, x)"
    event = f"a = 0 b = 0 c = 0 {' '.join(map(insert.format, names))} EXERCISE MAX(a - 100, 0)"

    def run(features: int, degree: int, training: int, paths: int) -> Run:
        chosen = [f"VAR[{name}]" for name in "abc"[:features]]
        own = dal.ScriptProductSettings_(regression_features=chosen)
        product, found = _product([event] * 9, 122, settings=own), {}
        sizes = {"lsmc_training_paths": training, "lsmc_rqmc_replicates": 16}
        best = _best(lsmc_basis_degree=degree, **sizes)

        def price() -> float:
            found.update(dal.ScriptSimulation_Explain(product, model, paths // 16, simulation=best))
            return float(np.mean(found["uncertainty"]["replicate_means"]))

        value, spent = once(price)
        how = f"{features} features, degree {degree}, {training:,} and {paths:,} paths"
        return Run(value, 1.96 * found["uncertainty"]["replicate_mean_se"], spent, how)

    choices = itertools.product(range(2, min(assets, 3) + 1), _DEGREES)
    trials = {choice: run(*choice, 2**17, 2**18) for choice in choices}
    choice = max(trials, key=lambda choice: trials[choice].value)
    # So many paths settle its 20 coefficients. The rest of the time goes to the price.
    short, long = (run(*choice, 2**18, paths).seconds for paths in (2**16, 2**16 + 2**20))
    yield "", run(*choice, 2**18, 2**16 + int(2**20 * (seconds - short) / (long - short)))


def _asian(strike: float) -> Any:
    """A running product spares the control a logarithm at each fixing."""
    events = [f"total = total + spot() growth = growth * spot() / {SPOT}"] * DAYS
    events[0] = f"growth = 1 {events[0]}"
    control = f"MAX({SPOT} * EXP(LOG(growth) / {DAYS}) - {strike}, 0) - {geometric_call(strike)}"
    call = f"MAX(total / {DAYS} - {strike}, 0)"
    events[-1] += f" call PAYS {call} - {coefficient(strike)} * ({control})"
    return _product(events)


def _autocall(names: Sequence[str]) -> Any:
    prices = ", ".join(f"FIX({name})" for name in names)
    events = [f"low = MIN(low, {prices})"] * DAYS
    events[0] = f"alive = 1 low = MIN({prices})"
    for date in range(1, terms.DATES + 1):
        called = f"note PAYS alive * {SPOT + date * terms.COUPON} alive = 0"
        day = date * DAYS // terms.DATES - 1
        events[day] += f" worst = MIN({prices}) IF worst >= {SPOT} THEN {called} END"
    knocked, whole = "note PAYS alive * worst", f"note PAYS alive * {SPOT}"
    events[-1] += f" IF low < {terms.KNOCK_IN} THEN {knocked} ELSE {whole} END"
    return _product(events)


def _product(events: list[str], days: int = 1, **settings: Any) -> Any:
    today = dal.Date_(2023, 1, 1)
    dal.EvaluationDate_Set(today)
    return dal.Product_New(
        [today.AddDays(days * (k + 1)) for k in range(len(events))], events, **settings
    )


def _best(**settings: Any) -> Any:
    return dal.MonteCarloSettings_(use_bb=True, compiled=True, normal_precision="Fast", **settings)


def _price(product: Any, model: Any, paths: int, **settings: Any) -> float:
    best = _best(**settings)
    return float(dal.MonteCarlo_ValueWithSettings(product, model, paths, simulation=best)["PV"])


ENTRIES = (
    Entry("gbm-asian", "Sobol, Brownian bridge, compiled script, control", gbm_asian),
    Entry("basket-autocall", "Sobol, Brownian bridge, compiled script", basket_autocall),
)


if __name__ == "__main__":
    _race: Any = {"phoenix": phoenix, "risk": risk, "max_call": max_call}[sys.argv[1]]
    print(json.dumps(list(_race(*json.loads(sys.argv[2])))))
