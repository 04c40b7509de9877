"""`greeks`: sensitivities, each with its own interval, and the names by which to ask for them."""

import functools
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pemc_ray.core import Greek, InputError, Problem, blame, unknown
from pemc_ray.evaluation import (
    Options,
    Results,
    doubts,
    greeks_of,
    make_job,
    solve,
    takes_options,
    with_inputs,
)
from pemc_ray.problems import Inputs, Risks, gather, inputs_of, quote_dv01s, quote_vegas, resolve
from pemc_ray.workflows._calibration import Calibration
from pemc_ray.workflows._sources import NamedFit

#: The usual Greeks, and those of them that are no curvature.
GROUPS = _ALL, _FIRST_ORDER = "all", "first-order"
#: Families that are made only on request: how their members' names begin, and what they need.
ON_REQUEST = {
    "quote_dv01": ("quote_dv01", "a curve from the user"),
    "quote_vega": (
        "quote_vega",
        "a fit to quotes from this release of `pemc calibrate`, with its values in use",
    ),
    "correlation_pairs": ("correlation_", "a basket of several assets"),
}


@takes_options(without=("adapt", "quantile"))
def greeks(
    problem: str | Problem,
    parameters: Mapping[str, Any] | None = None,
    *,
    names: Sequence[str] | None = None,
    fit: Calibration | str | os.PathLike[str] | None = None,
    **options: Any,
) -> Results:
    """A problem's Greeks, by name, from one run: by adjoints, or else by bumps on shared paths.

    `paths` and `budget` are for each Greek. A tolerance is for the price, and each Greek then takes
    as many paths as the price does.

    >>> delta = greeks("gbm-asian", names=["delta"], paths=2**14, seed=1)["delta"]
    >>> round(delta.value, 2), delta.unit
    (0.55, 'per unit of spot')

    Args:
        names: Greeks or their families, such as "delta", "first-order", "quote_dv01" and
            "quote_vega". By default, all but those of quotes and of pairs of assets.
        fit: A `Calibration` or its file, which fills in `parameters`. "quote_vega" needs one.

    Returns:
        A `Result` for each, with its `unit` and its `derivative`.

    Raises:
        InputError: The problem has no such Greek, or for any reason that `estimate` has.
    """
    problem, checked = resolve(problem), Options.of(options)
    inputs = inputs_of(problem, parameters)
    if fit is not None:
        inputs = gather(problem, *inputs.sources, NamedFit.of(fit).source(problem))
    theta, names = inputs.theta, [names] if isinstance(names, str) else names
    known, chosen = require_greeks(inputs, names)
    job = make_job(problem, checked, theta).at(theta)
    price = solve(job, checked) if checked.to_tolerance else None
    value = price.value if price else None
    # What is wrong with the price is wrong with its slopes.
    warnings = tuple(f"Of the price: {w}" for w in doubts(problem, theta, value)[0])
    found = greeks_of(job, known, chosen, checked, price)
    if not found:
        return Results()
    about = with_inputs(replace(next(iter(found.values())), warnings=warnings), inputs)
    terms: dict[str, Any] = {"terms": about.terms, "origins": about.origins}
    return Results(
        (k, replace(greek, warnings=greek.warnings + about.warnings, **terms))
        for k, greek in found.items()
    )


def family(name: str) -> str:
    """A basket has delta_1, delta_2 and so on, and the name delta stands for them all."""
    asked = (key for key, (start, _) in ON_REQUEST.items() if name.startswith(start))
    return next(asked, None) or re.sub(r"_\d+$", "", name)


def choose(inputs: Inputs, names: Sequence[str] | None) -> tuple[Mapping[str, Greek], list[str]]:
    """The trade's Greeks, and those of them that `names` asks for, or else the usual ones."""
    problem, theta = inputs.problem, inputs.theta
    with blame(theta):
        known = problem.greeks(theta) if problem.greeks else {}
    asked = {*(names or ()), *(known if names is None or _ALL in names else ())}
    if _FIRST_ORDER in asked:
        asked |= {name for name, greek in known.items() if getattr(greek, "order", 1) == 1}
    if isinstance(known, Risks):
        makers: dict[str, Callable[[], Mapping[str, Greek]]] = {**known.others}
        makers["quote_dv01"] = functools.partial(quote_dv01s, inputs, known)
        makers["quote_vega"] = functools.partial(quote_vegas, inputs, known)
        for name in filter({*map(family, asked)}.__contains__, makers):
            known |= makers[name]()
    return known, [name for name in known if {name, family(name)} & asked]


def require_greeks(
    inputs: Inputs, names: Sequence[str] | None
) -> tuple[Mapping[str, Greek], list[str]]:
    """As `choose`, for a trade that must have them all."""
    problem = inputs.problem
    if problem.greeks is None:
        raise InputError(f"{problem.name} defines no Greeks. Sweep a parameter instead.")
    known, chosen = choose(inputs, names)
    for name in names or ():
        if name not in (*GROUPS, *known, *map(family, known)):
            raise no_such_greek(f"{problem.name} Greek", name, known)
    return known, chosen


def no_such_greek(what: str, name: str, known: Mapping[str, Any]) -> InputError:
    if family(name) in ON_REQUEST.keys() - map(family, known):
        return InputError(f"{name} needs {ON_REQUEST[family(name)][1]}. Give one, or leave it out.")
    return unknown(what, name, [*GROUPS, *(k for k in known if k[0] != "_"), *ON_REQUEST])
